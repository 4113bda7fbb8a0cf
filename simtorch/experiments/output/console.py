"""Messages instead of tracebacks."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from simtorch.errors import InputError

INTERRUPTED = 130


@contextmanager
def plain_errors() -> Iterator[None]:
    """Ends the process with one message if the fault is not the program's."""
    try:
        yield
    except BaseException as error:
        if (message := explanation(error)) is None or os.environ.get("SIMTORCH_TRACEBACK"):
            raise
        print(
            message if isinstance(error, KeyboardInterrupt) else f"Error: {message}",
            file=sys.stderr,
        )
        raise SystemExit(INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1) from None


def explanation(error: BaseException) -> str | None:
    """What to tell the user, or ``None`` for a bug, whose traceback is worth having."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        notes = getattr(error, "__notes__", ["The same command with the same folder resumes."])
        return f"\nInterrupted. Finished work is kept. {notes[0]}"
    if isinstance(error, OSError) and error.strerror and not isinstance(error, BrokenPipeError):
        return (
            f"Cannot write or read {error.filename or 'the output'}: {error.strerror}. Finished "
            "work is kept. Fix that, or choose another output folder (hydra.run.dir)."
        )
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY):
        return "The memory ran out. Lower chunk_size, starts, L or M."
    if type(error).__name__ in ("TerminatedWorkerError", "UncompletedJobError"):
        return "A job was killed, perhaps for lack of memory. The same command and folder resume."
    return None


@contextmanager
def notices() -> Iterator[None]:
    """Shows the library's log and each distinct warning as a plain line."""
    seen: set[str] = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tqdm.write(f"Warning: {message}", file=sys.stderr)

    logger, handler = logging.getLogger("simtorch"), logging.StreamHandler(sys.stdout)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)


_OUT_OF_MEMORY = ("can't allocate memory", "out of memory")
