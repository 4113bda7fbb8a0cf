"""Compiling a kernel once for each machine, and finding it again."""

import getpass
import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import event

from simtorch.kernels.host import CPU, FEATURES
from simtorch.kernels.storage import OPTIONS, numba_type

log = logging.getLogger(__name__)

LONGEST_WAIT_S = 90

Kernel = Callable[..., None]


def compile_all(examples: dict[Kernel, tuple[Any, ...]], purpose: str) -> dict[Kernel, Kernel]:
    """Each kernel as machine code for its example's types. That code checks no argument."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    folder = cache_folder()
    with event.install_listener("numba:compile", _Notice(folder, purpose)), _alone_in(folder):
        return {kernel: _compiled(kernel, example, folder) for kernel, example in examples.items()}


def cache_folder() -> Path | None:
    """The first that can be written to. Its name covers all that the code depends on.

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
    """Only if nobody else can have put code into it."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    root = Path(tempfile.gettempdir(), f"simtorch-{user}")
    root.mkdir(0o700, exist_ok=True)
    found = root.lstat()
    private = isinstance(user, str) or (found.st_uid == user and not found.st_mode & 0o022)
    return root if private else None


@contextmanager
def _alone_in(folder: Path | None) -> Iterator[None]:
    """Of several jobs, one compiles and the others then load its work."""
    lock = FileLock(folder / "lock") if folder else None
    if lock and not _acquired(lock, 2):
        log.warning("Waiting for another job, which is compiling simtorch's kernels.")
        _acquired(lock, LONGEST_WAIT_S)
    try:
        yield
    finally:
        if lock:
            lock.release()


def _acquired(lock: FileLock, seconds: float) -> bool:
    with suppress(OSError, NotImplementedError):  # a timeout, or a file system without locks
        lock.acquire(seconds)
    return lock.is_locked


def _compiled(kernel: Kernel, example: tuple[Any, ...], folder: Path | None) -> Kernel:
    signature = tuple(map(numba_type, example))
    if folder:
        own = folder / kernel.__name__
        for _ in range(2):
            try:
                return _through_cache(kernel, signature, own)
            except numba.NumbaError:
                raise
            except Exception:  # files that Numba cannot read, which are made again, or a full disk
                shutil.rmtree(own, ignore_errors=True)
    return _dispatcher(kernel, None).compile(signature)


def _through_cache(kernel: Kernel, signature: tuple[Any, ...], folder: Path) -> Kernel:
    """Load or compile the kernel. Numba runs whatever it finds, so its files get a checksum."""
    note, before = folder / "checksum", _checksum(folder)
    if not note.exists() or note.read_bytes() != before:
        shutil.rmtree(folder, ignore_errors=True)
        if any(folder.rglob("*.nb[ci]")):
            raise OSError("damaged files could not be removed")
    dispatcher = _dispatcher(kernel, folder)
    code = dispatcher.compile(signature)
    if dispatcher.stats.cache_misses:
        note.write_bytes(_checksum(folder))
    return code


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.nb[ci]")):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest().encode()


def _dispatcher(kernel: Kernel, folder: Path | None) -> Any:
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(**OPTIONS, nogil=True, cache=folder is not None)(kernel)
    finally:
        numba.config.CACHE_DIR = usual
    _KEPT.append(dispatcher)
    return dispatcher


_KEPT: list[Any] = []  # machine code lives only as long as its dispatcher


class _Notice(event.Listener):
    def __init__(self, folder: Path | None, purpose: str) -> None:
        self.folder, self.purpose, self.given = folder, purpose, False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            self.given = True
            log.warning(
                "Compiling simtorch's kernels for %s, in up to half a minute. %s",
                self.purpose,
                f"They are kept in {self.folder}."
                if self.folder
                else "To keep them, set NUMBA_CACHE_DIR to a folder that can be written to.",
            )

    def on_end(self, _: event.Event) -> None:
        pass
