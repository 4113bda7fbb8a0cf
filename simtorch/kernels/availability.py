"""Whether the kernels can run on this machine. Numba is loaded only when ``failure`` is called."""

from functools import cache
from threading import Lock

from simtorch.errors import warn

_LOADING = Lock()


def failure() -> str | None:
    """Return why the kernels cannot run, or ``None`` once they are compiled or loaded."""
    with _LOADING:
        return _load()


@cache
def _load() -> str | None:
    try:
        from simtorch.kernels import calls

        calls.machine_code(False)
    except Exception as error:  # Numba fails in many ways beside a NumPy that it does not know
        cause = f"Numba is not usable ({str(error).strip().partition(chr(10))[0].rstrip('.')})"
        warn(
            f"{cause}, so simtorch uses its torch engine, which is about ten times slower. Run "
            "pip install --upgrade numba, or choose engine=torch to do without it."
        )
        return cause
    return None
