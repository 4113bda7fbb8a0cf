"""What the readers share: the size limit, text decoding, and flattening nested values."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simtorch.errors import InputError

MAX_UNPACKED_BYTES = 2 * 2**30
MAX_TEXT_BYTES = 2**28

Variables = dict[str, np.ndarray]


@dataclass(frozen=True)
class Cells:
    """A cell array, struct array or list: its entries in C order, and its shape."""

    entries: Sequence[Any]
    shape: tuple[int, ...]


def check_size(size_bytes: int, limit: int = MAX_UNPACKED_BYTES) -> None:
    """Refuses a file that unpacks to more than the limit."""
    if size_bytes > limit:
        raise InputError(
            f"It unpacks to {size_bytes / 2**30:,.1f} GiB, and the limit for this format is "
            f"{limit / 2**30:g} GiB. Save only the channels, as .npy, or split them into files."
        )


def decode_text(data: bytes, errors: str = "strict") -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a mark, or else in Windows-1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors)
    if b"\0" in data[:200]:
        little = data[1:200:2].count(0) > data[:200:2].count(0)
        return data.decode("utf-16-le" if little else "utf-16-be", errors)
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Numbers are ASCII in every code page, so a wrong guess can only garble a label.
        return data.decode("cp1252", "replace")


def flatten(value: Any, name: str = "") -> Variables:
    """The numeric arrays in nested mappings and ``Cells``, under names such as ``data.H``.

    Cells whose entries are alike become one array, with the cells' axes first.
    """
    if isinstance(value, Mapping):
        found = [
            flatten(part, f"{name}.{key}" if name else str(key)) for key, part in value.items()
        ]
        return {key: array for part in found for key, array in part.items()}
    if isinstance(value, Cells):
        return _flatten_cells(value, name)
    array = np.asarray(value) if isinstance(value, int | float | complex) else value
    if isinstance(array, np.ndarray) and array.dtype.kind in "iufc" and array.size:
        return {name: array}
    return {}


def _flatten_cells(cells: Cells, name: str) -> Variables:
    parts = [flatten(entry, name) for entry in cells.entries]
    if len(parts) == 1:
        return parts[0]
    variables = {}
    for key in dict.fromkeys(key for part in parts for key in part):
        if all(key in part and part[key].shape == parts[0][key].shape for part in parts):
            stacked = np.stack([part[key] for part in parts])
            variables[key] = stacked.reshape(cells.shape + stacked.shape[1:])
        else:
            numbered = enumerate(parts, start=1)
            variables |= {f"{name}.{n}{key[len(name) :]}": p[key] for n, p in numbered if key in p}
    return variables
