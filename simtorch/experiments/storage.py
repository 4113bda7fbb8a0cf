"""Files that are either whole or absent, whenever the process dies."""

import csv
import json
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np


@dataclass(frozen=True)
class Rows:
    """An array of ``count`` rows that arrives in pieces, so that it is never all in memory."""

    count: int
    pieces: Iterable[np.ndarray]


@contextmanager
def atomic(path: Path, mode: str = "wb") -> Iterator[IO[Any]]:
    """A file that takes the name ``path`` once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.tmp")
    text = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        with draft.open(mode, **text) as file:  # type: ignore[call-overload]
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """As UTF-8."""
    with atomic(path, "w") as file:
        file.write(text)


def write_json(path: Path, content: Any) -> None:
    """As strict JSON, which has no NaN."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """With commas and decimal points."""
    with atomic(path, "w") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def write_npy(path: Path, array: np.ndarray | Rows) -> None:
    """As ``numpy.save`` would."""
    with atomic(path) as file:
        _write_array(file, array)


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """As ``numpy.savez`` would; values may be ``Rows``."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def _write_array(file: IO[bytes], array: Any) -> None:
    if not isinstance(array, Rows):
        np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
        return
    for index, piece in enumerate(map(np.ascontiguousarray, array.pieces)):
        if index == 0:
            header = np.lib.format.header_data_from_array_1_0(piece)
            header["shape"] = (array.count, *piece.shape[1:])
            np.lib.format.write_array_header_1_0(file, header)
        file.write(piece.view(np.uint8).data)
