"""What the file readers return: arrays and tables of text cells, within limits on size."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simtorch.errors import InputError

Row = tuple[int, list[str]]  # a line's number, and its cells up to the last that is filled

MISSING = r"#(N/A|NUM!|VALUE!|DIV/0!|REF!|NAME\?|NULL!|NV|ZAHL!|WERT!|#+(?=[,;\t]))|N/?A|<NA>|None"
COMPLEX_GAP = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][^\s]*[ijIJ])")
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", ",": ".", "*": None, "'": None})

MAX_UNPACKED_BYTES = 2 * 2**30
MAX_TEXT_BYTES = 2**28
PICKLED = "holds pickled objects, which could run code. Save plain numeric arrays or tensors."

Variables = dict[str, np.ndarray]


@dataclass(frozen=True)
class TextTable:
    """The cells of a text file or a spreadsheet, as strings.

    Attributes:
        rows: All lines but blank ones and comments.
        comments: Lines that start with # or %, without that sign. NumPy puts a header there.
        ends_in_line: True if the last line has no line break, as in a truncated file.
    """

    rows: list[Row]
    comments: list[Row] = field(default_factory=list)
    ends_in_line: bool = False


def trimmed(cells: list[str]) -> list[str]:
    """Strip the space around each cell, and drop the empty cells at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number(cell: str) -> complex | None:
    """Return the cell's value, NaN if it marks a missing value, or ``None`` if it is text."""
    if re.fullmatch(MISSING, cell, re.IGNORECASE):
        return complex("nan")
    text = "".join(COMPLEX_GAP.sub(r"\1", cell).translate(_SPELLING).lower().split())
    text = re.sub(r"(i|im)(\)?)$", r"j\2", text).replace("+-", "-")
    if "d" in text:
        text = re.sub(r"(?<=[\d.])d(?=[+-]\d)", "e", text)  # Fortran's exponent
    if "_" in text or text in ("j", "(j)") or re.search(r"\d\s+\d", cell):
        return None
    if text.startswith("(") and not is_imaginary(text):  # a spreadsheet may mean it as negative
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def is_imaginary(cell: str) -> bool:
    """True if the cell ends in the imaginary unit."""
    return cell.rstrip(")").endswith(tuple("ijIJ"))


def merged_cells_hint(cell: str) -> str:
    """Return advice on merged cells for an error message, or "" if the cell is not empty."""
    return "" if cell else " If cells are merged, give each its value (pandas: merge_cells=False)."


@dataclass(frozen=True)
class Cells:
    """A cell array, struct array or list: its entries in C order, and its shape."""

    entries: Sequence[Any]
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Skipped:
    """A variable that is not read.

    Attributes:
        reason: The cause and the fix, as a sentence that follows the variable's name.
        may_be_data: False if the variable looks like metadata.
    """

    reason: str
    may_be_data: bool = True


@dataclass(frozen=True)
class Content:
    """A file's variables, under names such as ``data.H``.

    Attributes:
        arrays: The numeric variables, with their axes as the saving program saw them.
        tables: A text file's cells, or each sheet's.
        skipped: The variables that are not read, with the reasons.
        from_matlab: True if MATLAB or Octave saved it. Their users put the batch axis last.
        empty: The names of arrays without entries, and of groups without members.
        paths: The names of arrays that are known to hold multipath gains.
    """

    arrays: Variables = field(default_factory=dict)
    tables: dict[str, TextTable] = field(default_factory=dict)
    skipped: dict[str, Skipped] = field(default_factory=dict)
    from_matlab: bool = False
    empty: tuple[str, ...] = ()
    paths: frozenset[str] = frozenset()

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
