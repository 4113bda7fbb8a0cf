"""Writing a run's files: each whole or not at all, and only where it belongs."""

import csv
import errno
import json
import os
import re
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock, SoftFileLock, Timeout

from simtorch.atomic import atomic
from simtorch.errors import InputError

NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@dataclass(frozen=True)
class StreamedArray:
    """An array of ``count`` rows that arrives in pieces, so that it is never all in memory."""

    count: int
    pieces: Iterable[np.ndarray]


def refuse_links(folder: Path, names: Iterable[str], deep: bool = True) -> None:
    """Refuse a named entry that is a symbolic link, or if ``deep`` has a linked subfolder."""
    for path in (folder / name for name in names):
        walk = os.walk(path) if deep else ()
        inside = (Path(root, name) for root, folders, _ in walk for name in folders)
        if link := next(filter(Path.is_symlink, chain([path], inside)), None):
            raise InputError(
                f"{link} is a link, so writing there could change files elsewhere. Remove the "
                "link, or choose another output folder."
            )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock the folder, and refuse it if another process has locked it."""
    path = folder / ".lock"
    try:
        try:
            lock = FileLock(path).acquire(timeout=0)
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in NO_FLOCK:
                raise
            path = folder / ".busy"  # without flock, this file's existence is the lock
            lock = SoftFileLock(path).acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another process uses {folder}. Let it end. If there is none, as after a crash on a "
            f"file system without locks, delete {path}."
        ) from None
    with lock:
        yield


def copy_file(source: Path, target: Path) -> None:
    with source.open("rb") as original, atomic(target) as copy:
        shutil.copyfileobj(original, copy)


def printable(text: str) -> str:
    """Return the text on one line, with control characters escaped as in Python."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def shortened(text: str, letters: int) -> str:
    """Return printable text, with only its end if it has more than so many letters."""
    text = printable(text)
    return text if len(text) <= letters else f"...{text[3 - letters :]}"


def write_text(path: Path, text: str) -> None:
    with atomic(path, "w") as file:
        file.write(text)


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, which has no NaN."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file with commas and decimal points, in which no text acts as a formula."""
    with atomic(path, "w") as file:
        writer = csv.writer(file, lineterminator="\n")
        for row in chain([header], rows):
            writer.writerow(
                _escape_formula(cell) if isinstance(cell, str) else cell for cell in row
            )


def write_npy(path: Path, array: np.ndarray | StreamedArray) -> None:
    """Write an array in the format of ``numpy.save``."""
    with atomic(path) as file:
        _write_array(file, array)


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays, any of which may be a ``StreamedArray``, in the format of ``numpy.savez``."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def _escape_formula(cell: str) -> str:
    """Put ' before a leading =, +, - or @, also after ';', where some locales start a new cell."""
    if re.fullmatch(r"-[\d.]+(e[+-]\d+)?", cell):
        return cell
    return re.sub(r"""(^|;)(?=[ "]*[=+\-@])""", r"\1'", printable(cell))


def _write_array(file: IO[bytes], array: Any) -> None:
    if not isinstance(array, StreamedArray):
        np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
        return
    for index, piece in enumerate(map(np.ascontiguousarray, array.pieces)):
        if index == 0:
            header = np.lib.format.header_data_from_array_1_0(piece)
            header["shape"] = (array.count, *piece.shape[1:])
            np.lib.format.write_array_header_1_0(file, header)
        file.write(piece.view(np.uint8).data)
