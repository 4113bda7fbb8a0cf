"""Arrays as MATLAB's and Octave's windows show them: scaled, in pages and blocks of columns."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from simtorch.errors import InputError
from simtorch.files.content import Content
from simtorch.files.table import COMPLEX_GAP, number

_NAME = re.compile(r"\s*([A-Za-z][\w.]*)(?:\(:,:((?:,\d+)+)\))? =\s*")
_FACTOR = re.compile(r"\s*(1(?:\.0+)?e[+-]\d+)\s*\*\s*")
_COLUMNS = re.compile(r"\s*Columns? (\d+)(?: (?:through|and) (\d+))?:?\s*")


@dataclass
class _Page:
    """One matrix. Each block has its first column's number, its last one's, and its rows."""

    factor: float = 1.0
    blocks: list[tuple[int, int | None, list[list[complex]]]] = field(default_factory=list)

    def matrix(self) -> np.ndarray:
        width = 0
        for first, last, rows in self.blocks:
            widths = {len(row) for row in rows} | (set() if last is None else {last - width})
            if first != width + 1 or len(widths) != 1 or len(rows) != len(self.blocks[0][2]):
                raise _incomplete(f"the block from column {width + 1} on")
            width += widths.pop()
        return self.factor * np.hstack([rows for _, _, rows in self.blocks])


def is_display(lines: list[tuple[int, str]]) -> bool:
    """Whether these numbered lines hold what only such a display has."""
    names = (_NAME.fullmatch(line) for _, line in lines)
    return any(name and name[2] for name in names) or any(
        _FACTOR.fullmatch(line) or _COLUMNS.fullmatch(line) for _, line in lines
    )


def read_display(lines: list[tuple[int, str]]) -> Content:
    """Each array under the name that stands above it."""
    arrays: dict[str, dict[tuple[int, ...], _Page]] = {}
    name, index = "table", tuple[int, ...]()
    for place, line in lines:
        if heading := _NAME.fullmatch(line):
            index = tuple(map(int, re.findall(r"\d+", heading[2] or "")))
            if not (index and heading[1] == "ans" and name != "table"):  # Octave's name for pages
                name = heading[1]
            if index in arrays.get(name, {}):
                raise InputError(f"Line {place} shows {name} a second time. Keep one of them.")
            continue
        if line.lstrip().startswith(">>"):
            continue
        page = arrays.setdefault(name, {}).setdefault(index, _Page())
        if (factor := _FACTOR.fullmatch(line)) and not page.blocks:
            page.factor = float(factor[1])
        elif columns := _COLUMNS.fullmatch(line):
            page.blocks.append((int(columns[1]), int(columns[2] or columns[1]), []))
        else:
            page.blocks = page.blocks or [(1, None, [])]
            page.blocks[-1][2].append(_numbers(place, line))
    warnings.warn(
        "These numbers were pasted from MATLAB's window, which shows only a few digits, and the "
        "fewest of the weakest values. Its save command keeps them all.",
        stacklevel=5,
    )
    return Content.of({name: _stacked(pages) for name, pages in arrays.items()}, from_matlab=True)


def _numbers(place: int, line: str) -> list[complex]:
    values = [number(cell) for cell in COMPLEX_GAP.sub(r"\1", line).split()]
    if None in values:
        raise InputError(
            f"Line {place} is no row of numbers. Correct it, or start it with # if it is a remark."
        )
    return [value for value in values if value is not None]


def _stacked(pages: dict[tuple[int, ...], _Page]) -> np.ndarray:
    matrices = {index: page.matrix() for index, page in pages.items() if page.blocks}
    last = tuple(map(max, zip(*matrices, strict=False)))
    if len(matrices) != np.prod(last) or len({m.shape for m in matrices.values()}) != 1:
        raise _incomplete("a page")
    stacked = np.stack([matrices[index] for index in sorted(matrices)], axis=-1)
    array = stacked.reshape(*stacked.shape[:2], *last)
    return array if array.imag.any() else array.real


def _incomplete(part: str) -> InputError:
    return InputError(f"It lacks {part}, or some of it. Paste all of it, or use MATLAB's save.")
