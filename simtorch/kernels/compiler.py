"""Compiling the kernels once for each machine, and caching the machine code on disk."""

import getpass
import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import event

from simtorch.kernels.lanes import CPU, FEATURES
from simtorch.kernels.storage import OPTIONS, numba_type

log = logging.getLogger(__name__)

LONGEST_WAIT_S = 90
HOW_TO_KEEP = "To keep them, set NUMBA_CACHE_DIR to a folder that can be written to."
_DISPATCHERS: list[Any] = []  # machine code lives only as long as its dispatcher

EntryPoint = Callable[..., None]


def compile_all(examples: dict[EntryPoint, tuple[Any, ...]]) -> dict[EntryPoint, EntryPoint]:
    """Compile each kernel for the types of its example arguments. The code checks no argument."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    folder = cache_folder()
    notice = _LogOnce(
        "Compiling simtorch's kernels, in up to half a minute. "
        + (f"They are kept in {folder}." if folder else HOW_TO_KEEP)
    )
    with event.install_listener("numba:compile", notice), _locked(folder):
        return {kernel: _compiled(kernel, example, folder) for kernel, example in examples.items()}


def cache_folder() -> Path | None:
    """Return the first writable cache folder, named by a hash of all that the code depends on.

    Numba by itself would notice a change only in the file of the outermost function.
    """
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    digest = hashlib.sha256(repr((sources, CPU, FEATURES, numba.__version__)).encode())
    for root in (_chosen_root, _home_root, _temporary_root):
        with suppress(OSError, RuntimeError, KeyError):  # the last two: a user without a name
            if parent := root():
                folder = parent / f"kernels-{digest.hexdigest()[:16]}"
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _chosen_root() -> Path | None:
    return Path(numba.config.CACHE_DIR, "simtorch") if numba.config.CACHE_DIR else None


def _home_root() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "simtorch")


def _temporary_root() -> Path | None:
    """Return a temporary folder, or ``None`` if another user could have put code into it."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    root = Path(tempfile.gettempdir(), f"simtorch-{user}")
    root.mkdir(0o700, exist_ok=True)
    found = root.lstat()
    private = isinstance(user, str) or (found.st_uid == user and not found.st_mode & 0o022)
    return root if private else None


def _locked(folder: Path | None) -> AbstractContextManager[Any]:
    """Lock the folder, so that one of several jobs compiles and the others then load its work."""
    if folder:
        lock = FileLock(folder / "lock")
        with suppress(OSError, NotImplementedError):  # a timeout, or a file system without locks
            return lock.acquire(2)
        log.warning("Waiting for another job, which is compiling simtorch's kernels.")
        with suppress(OSError, NotImplementedError):
            return lock.acquire(LONGEST_WAIT_S)
    return nullcontext()


def _compiled(kernel: EntryPoint, example: tuple[Any, ...], folder: Path | None) -> EntryPoint:
    signature = tuple(map(numba_type, example))
    if folder:
        cache = folder / kernel.__name__
        for _ in range(2):
            try:
                return _load_or_compile(kernel, signature, cache)
            except numba.NumbaError:
                raise
            except Exception:  # files that Numba cannot read, which are made again, or a full disk
                shutil.rmtree(cache, ignore_errors=True)
    return _dispatcher(kernel, None).compile(signature)


def _load_or_compile(kernel: EntryPoint, signature: tuple[Any, ...], folder: Path) -> EntryPoint:
    """Load or compile the kernel. Numba runs whatever it finds, so its files get a checksum."""
    stored, found = folder / "checksum", _checksum(folder)
    if not stored.exists() or stored.read_bytes() != found:
        shutil.rmtree(folder, ignore_errors=True)
        if any(folder.rglob("*.nb[ci]")):
            raise OSError("damaged files could not be removed")
    dispatcher = _dispatcher(kernel, folder)
    code = dispatcher.compile(signature)
    if dispatcher.stats.cache_misses:
        stored.write_bytes(_checksum(folder))
    return code


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.nb[ci]")):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest().encode()


def _dispatcher(kernel: EntryPoint, folder: Path | None) -> Any:
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(**OPTIONS, nogil=True, cache=folder is not None)(kernel)
    finally:
        numba.config.CACHE_DIR = usual
    _DISPATCHERS.append(dispatcher)
    return dispatcher


class _LogOnce(event.Listener):
    def __init__(self, message: str) -> None:
        self.message = message

    def on_start(self, _: event.Event) -> None:
        if self.message:
            log.warning("%s", self.message)
        self.message = ""

    def on_end(self, _: event.Event) -> None:
        pass
