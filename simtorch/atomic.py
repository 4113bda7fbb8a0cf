"""Atomic writing: a file is complete or absent, even if the process is killed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def atomic(path: Path, mode: str = "wb") -> Iterator[IO[Any]]:
    """Open a temporary file, and rename it to ``path`` once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.tmp")
    text = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        # Create the draft afresh: a symbolic link at its path would redirect the write.
        draft.unlink(missing_ok=True)
        with draft.open(mode.replace("w", "x"), **text) as file:  # type: ignore[call-overload]
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            draft.replace(path)
        except PermissionError as error:  # Windows cannot replace a file that is open
            cause = "It is read-only, or open in another program such as Excel"
            raise PermissionError(error.errno, cause, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
