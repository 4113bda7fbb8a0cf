"""Whether a folder holds the run that is asked for.

An identity is a config, the command, and a hash of the input data. ``usual`` is the default of
each dotted key of the config, which stands in for a key that is newer than the folder.

What is computed from a file, such as an amplitude from decibels, differs in its last bits between
processors. So those values are compared up to rounding, and a run can move to another machine.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simtorch.errors import InputError
from simtorch.nn.atom import PORTS
from simtorch.runs import atom

Values = Mapping[str, Any]

IMMATERIAL = ("format", "chunk_size", "device")  # these only change rounding
SUMS = "data_sums"
COMPUTED = (SUMS, "atom.phase_deg", "atom.amplitude_db", *(atom.DOTTED + port for port in PORTS))
ROUNDING = 1e-10  # of the largest value in a list


def flattened(values: Values, prefix: str = "") -> dict[str, Any]:
    """Nested sections as one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def file_hash(path: str) -> str:
    """Of an input file's content."""
    with Path(path).expanduser().open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def channel_fingerprint(channels: np.ndarray) -> dict[str, Any]:
    """Return an identity's entries for channels ``[B, ...]``: a hash, and two sums.

    The sums are the norm and a fixed random projection. Unlike the hash, they survive rounding.
    """
    values = np.ascontiguousarray(channels).reshape(len(channels), -1).view(float)
    random = np.random.RandomState(0)  # NumPy never changes this generator's stream
    rows, columns = (random.uniform(-1, 1, size) for size in values.shape)
    sums = [float(np.linalg.norm(values)), float(rows @ values @ columns)]
    return {"data": hashlib.sha256(values.data).hexdigest(), SUMS: sums}


def same_but_for_rounding(old: Any, new: Any) -> bool:
    """Return whether two nested lists of numbers have one shape and nearly the same values."""
    try:
        old, new = np.array(old, float), np.array(new, float)
    except (TypeError, ValueError):
        return False
    scale = abs(old[np.isfinite(old)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, 0, ROUNDING * scale)


def setting(config: Values, key: str, usual: Values) -> Any:
    """A flat config's value, or the default of a newer key. One like ${effort} follows that key."""
    value = config.get(key, usual.get(key))
    followed = re.fullmatch(r"\$\{(\w+)\}", str(value))
    return config.get(followed[1], value) if followed else value


def differences(stored: Values, wanted: Values, usual: Values) -> list[str]:
    """The keys in which two identities differ."""
    old, new = _flat(stored), _flat(json.loads(json.dumps(wanted)))
    same = [key for key in COMPUTED if same_but_for_rounding(old.get(key), new.get(key))]
    same += ["data"] if SUMS in same else []
    keys = [key for key in old | new if key not in (*IMMATERIAL, SUMS, *same)]
    return [key for key in keys if setting(old, key, usual) != setting(new, key, usual)]


def refuse_differences(
    path: Path, stored: Values, wanted: Values, usual: Values, begun: Sequence[str] | None = None
) -> None:
    """Raises unless a folder's identity is the wanted one, or it adds to the ``begun`` schemes."""
    old, new = _flat(stored), _flat(wanted)
    differing, schemes = differences(stored, wanted, usual), new.get("schemes") or []
    fix = "Repeat its command to resume it, or choose another folder."
    binding = [key for key in differing if _bears_on(begun or (), key, old)]
    if (
        begun
        and set(begun) <= set(schemes)
        and ("schemes" in differing or set(begun) < set(schemes))
    ):
        differing = binding
    elif begun and schemes and "schemes" in differing and not binding:
        together = ",".join(dict.fromkeys([*begun, *schemes]))
        fix = f"To add a scheme, list them all: 'schemes=[{together}]'. Or choose another folder."
    if differing:
        each = (
            "the input data have changed"
            if key == "data" or key in COMPUTED or key.startswith(atom.DOTTED)
            else f"{key} is {old.get(key)} there and {new.get(key)} here"
            for key in differing[:3]
        )
        shown = "; ".join(dict.fromkeys(each))
        raise InputError(
            f"{path} holds a different configuration ({shown}), and was left untouched. {fix}"
        )


def _bears_on(schemes: Sequence[str], key: str, stored: Values) -> bool:
    """Whether what is stored of those schemes depends on that key."""
    section, _, rest = key.partition(".")
    if section == "errors":
        designed = any(stored.get(f"solvers.{scheme}.errors") is True for scheme in schemes)
        return designed or stored.get("command") == "evaluate"
    return rest.partition(".")[0] in schemes if section == "solvers" else key != "schemes"


def _flat(identity: Values) -> dict[str, Any]:
    return {key.removeprefix("config."): value for key, value in flattened(identity).items()}
