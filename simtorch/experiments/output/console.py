"""The commands' terminal output: errors without tracebacks, warnings, and line widths."""

import logging
import os
import shlex
import shutil
import subprocess
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from simtorch.errors import InputError

INTERRUPTED, PIPE_CLOSED = 130, 141
OTHER_RUN_FOLDER = "choose another output folder (hydra.run.dir)"
NARROWEST, WIDEST = 60, 96
OUT_OF_MEMORY = ("can't allocate memory", "out of memory")


@contextmanager
def plain_errors(elsewhere: str = OTHER_RUN_FOLDER) -> Iterator[None]:
    """End the process with one message if the fault is not the program's.

    ``elsewhere`` says how this command is made to write to another folder.
    """
    try:
        yield
    except BaseException as error:
        if isinstance(error, BrokenPipeError) and _output_is_closed():
            raise SystemExit(PIPE_CLOSED) from None
        message = explanation(error, elsewhere)
        if message is None or os.environ.get("SIMTORCH_TRACEBACK"):
            raise
        is_interrupt = isinstance(error, KeyboardInterrupt)
        print(message if is_interrupt else f"Error: {message}", file=sys.stderr)
        raise SystemExit(INTERRUPTED if is_interrupt else 1) from None


def explanation(error: BaseException, elsewhere: str = OTHER_RUN_FOLDER) -> str | None:
    """Return the message for an error, or ``None`` for a bug, whose traceback is worth having."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        notes = getattr(error, "__notes__", ["The same command with the same folder resumes."])
        return f"\nInterrupted. Finished work is kept. {notes[0]}"
    if isinstance(error, OSError) and error.strerror and not isinstance(error, BrokenPipeError):
        return (
            f"Cannot write or read {error.filename or 'the output'}: {error.strerror}. Finished "
            f"work is kept. Fix that, or {elsewhere}."
        )
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in OUT_OF_MEMORY):
        return "The memory ran out. Lower chunk_size, starts, L or M."
    if type(error).__name__ in ("TerminatedWorkerError", "UncompletedJobError"):
        return "A job was killed, perhaps for lack of memory. The same command and folder resume."
    return None


@contextmanager
def notices() -> Iterator[list[str]]:
    """Print the library's log and each distinct warning as a plain line. Yield the warnings."""
    seen: list[str] = []

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            tqdm.write(f"Warning: {message}", file=sys.stderr)

    logger, handler = logging.getLogger("simtorch"), logging.StreamHandler(sys.stdout)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield seen
    finally:
        logger.removeHandler(handler)


def repeat_warnings(messages: Sequence[str]) -> None:
    """Print warnings again on standard output, since they have scrolled away above the results."""
    if messages:
        heading = "Warnings from above:" if len(messages) > 1 else "The warning from above:"
        items = (wrapped(f"- {message}", "  ") for message in messages)
        print("", heading, *items, sep="\n", flush=True)


def for_shell(words: Sequence[str]) -> str:
    """Return a command line that this system's shell splits into the given words."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def width() -> int:
    """Return the number of columns to print in, which is smaller in a narrow terminal."""
    return max(NARROWEST, min(WIDEST, shutil.get_terminal_size((WIDEST, 0)).columns))


def wrapped(text: str, indent: str = "") -> str:
    """Wrap text to the terminal's width, and keep paths and options whole."""
    return textwrap.fill(
        text, width(), subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _output_is_closed() -> bool:
    """True if the reader has left, as ``head`` does. Any further output is then dropped."""
    try:
        print(flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return True
    return False
