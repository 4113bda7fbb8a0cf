"""What the file readers return: arrays and tables of text cells, within limits on size."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simtorch.errors import InputError

MAX_UNPACKED_BYTES = 2 * 2**30
PICKLED = "holds pickled objects, which could run code. Save plain numeric arrays or tensors."

Row = tuple[int, list[str]]  # a line's number, and its cells up to the last that is filled
Variables = dict[str, np.ndarray]


@dataclass(frozen=True)
class TextTable:
    """The cells of a text file or a spreadsheet, as strings."""

    rows: list[Row]  # all lines but blank ones and comments
    comments: list[Row]  # the lines after a # or %, where NumPy puts a header
    ends_in_line: bool = False  # True if the last line has no line break, as in a truncated file


@dataclass(frozen=True)
class Cells:
    """A cell array, struct array or list: its entries in C order, and its shape."""

    entries: Sequence[Any]
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Skipped:
    """A variable that is not read."""

    reason: str  # the cause and the fix, as a sentence that follows the variable's name
    may_be_data: bool = True  # False if the variable looks like metadata


@dataclass(frozen=True)
class Content:
    """A file's variables, under names such as ``data.H``, with the axes that its program saw."""

    arrays: Variables = field(default_factory=dict)
    tables: dict[str, TextTable] = field(default_factory=dict)  # a text file's, or each sheet's
    skipped: dict[str, Skipped] = field(default_factory=dict)
    from_matlab: bool = False  # or from Octave; the users of both put the batch axis last
    empty: tuple[str, ...] = ()  # the names of arrays without entries, and of empty groups
    paths: frozenset[str] = frozenset()  # the names of arrays that are known to hold path gains

    @classmethod
    def of(cls, nested: Mapping[Any, Any], from_matlab: bool = False) -> "Content":
        """Flatten nested mappings and ``Cells`` into variables with dotted names.

        Cells whose entries have one shape become one array, with the cells' axes first.
        """
        flat = _flatten(nested, "")
        arrays = {n: v for n, v in flat.items() if isinstance(v, np.ndarray) and v.size}
        check_size(sum(array.nbytes for array in arrays.values()))
        skipped = {name: value for name, value in flat.items() if isinstance(value, Skipped)}
        empty = tuple(name for name in flat if name not in arrays and name not in skipped)
        return cls(arrays, {}, skipped, from_matlab, empty)

    def named(self, pattern: re.Pattern[str]) -> Variables:
        """Return the arrays in whose names ``pattern`` occurs."""
        return {name: array for name, array in self.arrays.items() if pattern.search(name)}

    def why_skipped(self) -> str:
        """Return why the first few skipped variables were not read, to append to a message."""
        ranked = sorted(self.skipped.items(), key=lambda item: not item[1].may_be_data)
        return "".join(f" {name} {skipped.reason}" for name, skipped in ranked[:3])


def check_size(size_bytes: int, limit: int = MAX_UNPACKED_BYTES) -> None:
    """Refuse a file that unpacks to more than ``limit`` bytes."""
    if size_bytes > limit:
        raise InputError(
            f"It unpacks to {size_bytes / 2**30:,.1f} GiB, and the limit for this format is "
            f"{limit / 2**30:g} GiB. Save only the channels, as .npy, or split them into files."
        )


def _flatten(value: Any, name: str) -> dict[str, Any]:
    if isinstance(value, Mapping):
        found: dict[str, Any] = {} if value else {f"{name}.": np.zeros(0)}
        for key, part in value.items():
            found |= _flatten(part, f"{name}.{key}" if name else str(key))
        return found
    if isinstance(value, Cells):
        return _flatten_cells(value, name)
    array = np.asarray(value) if isinstance(value, int | float | complex) else value
    numeric = isinstance(array, np.ndarray) and array.dtype.kind in "iufc"
    return {name: array} if numeric or isinstance(value, Skipped) else {}


def _flatten_cells(cells: Cells, name: str) -> dict[str, Any]:
    parts = [_flatten(entry, name) for entry in cells.entries]
    if len(parts) == 1:
        return parts[0]
    variables: dict[str, Any] = {}
    for key in dict.fromkeys(key for part in parts for key in part):
        shapes = [getattr(part.get(key), "shape", None) for part in parts]
        if None not in shapes and len(set(shapes)) == 1:
            stacked = np.stack([part[key] for part in parts])
            variables[key] = stacked.reshape(cells.shape + stacked.shape[1:])
            continue
        numbered = enumerate(parts, start=1)
        variables |= {f"{name}.{n}{key[len(name) :]}": p[key] for n, p in numbered if key in p}
        if mismatch := _shape_mismatch(shapes):
            variables[key] = mismatch
    return variables


def _shape_mismatch(shapes: list[Any]) -> Skipped | None:
    """Explain why cell entries of these shapes make no array, if they look meant to make one."""
    filled = [shape for shape in shapes if shape and 0 not in shape]
    usual = max(dict.fromkeys(filled), key=filled.count, default=None)
    if usual is None or None in shapes or max(usual) == 1:
        return None
    place, odd = next((n, shape) for n, shape in enumerate(shapes, start=1) if shape != usual)
    fault, fix = f"has shape {list(odd)}", "Give them all one shape, or a name each"
    if 0 in odd:
        fault, fix = "is empty", "If that is a blocked user, fill it with zeros"
    return Skipped(
        f"makes no array: entry {place} of {len(shapes)}, counting from 1, {fault}, and others "
        f"have shape {list(usual)}. {fix}.",
        may_be_data=2 * filled.count(usual) >= len(shapes),
    )
