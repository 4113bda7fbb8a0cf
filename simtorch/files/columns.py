"""A table as named columns. Every row below the header is data: none is ever dropped."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simtorch.errors import InputError
from simtorch.files.headers import Header
from simtorch.files.table import Row, Table, hint, number

ROWS_SAMPLED = 200
_UNIT = re.compile(r"(?<=[\d.fF])\s*(dB|deg(?:rees?)?|rad(?:ians?)?|[°º])$", re.IGNORECASE)
_UNIT_ALONE = re.compile(r"\W*(db|deg\w*|rad\w*|[°º]|lin\w*|mag|[kmgt]?hz|[mun]?m|v|pf)?\W*", re.I)
_OTHER_UNIT = re.compile(r"[\[(].*[\])]|\W*([^\W\d][\w.]{0,4}(/\w{1,3})?)?\W*")
_SUMMARY = re.compile(r"(average|avg|mean|median|total|sum|std)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """Its name, which may be empty, and its entries: cells with their lines, or a flat array."""

    name: str
    entries: Sequence[str] | np.ndarray
    lines: Sequence[int] = ()
    shape: tuple[int, ...] = ()  # of the array, as it was stored

    @cached_property
    def header(self) -> Header:
        """What the name says, with any unit that stands in the cells."""
        units = {unit[1] for cell in self._cells if (unit := _UNIT.search(cell))}
        return Header(" ".join([self.name, *sorted(units)]))

    @cached_property
    def values(self) -> np.ndarray:
        """NaN where a cell holds no number."""
        if isinstance(self.entries, np.ndarray):
            return self.entries.astype(np.result_type(self.entries, float))
        values = np.array([np.nan if (v := _quantity(c)) is None else v for c in self.entries])
        return values if values.imag.any() else values.real

    @property
    def varies(self) -> bool:
        """Whether it holds more than one value."""
        return len(set(self.entries)) > 1

    def numbers(self, allowed: float = np.nan) -> np.ndarray:
        """The values, if each is finite or the ``allowed`` one."""
        self.require(np.isfinite(self.values) | (self.values == allowed), "is no finite number")
        return self.values

    def require(self, good: np.ndarray, fault: str) -> None:
        """Names the first entry that is not ``good``."""
        if not good.all():
            at = int(good.argmin())
            place = f"Line {self.lines[at]}" if self.lines else f"Entry {at + 1}"
            fix = "start the line with # if it is a remark" if self.lines else "leave it out"
            raise InputError(
                f"{place}{f' of {self.name}' if self.name else ''}: {str(self.entries[at])[:40]!r} "
                f"{fault}. Correct it, or {fix}.{hint(str(self.entries[at]))}"
            )

    @property
    def _cells(self) -> Sequence[str]:
        return () if isinstance(self.entries, np.ndarray) else self.entries


def columns_of(table: Table) -> list[Column]:
    """The columns that hold anything. There are none if no row has two numbers."""
    names, rows = split_header(table)
    if not rows:
        return []
    width = len(names)
    for line, cells in rows:
        if _SUMMARY.fullmatch(cells[0]):
            raise InputError(f"Line {line}, {cells[0]!r}, sums up the others. Delete it.")
        if any(_quantity(cell) is not None for cell in cells[width:]):
            raise InputError(
                f"Line {line} has {len(cells)} values, but the table has {width} columns. With "
                "decimal commas, part the columns with semicolons."
            )
    lines, padded = (
        [line for line, _ in rows],
        ((cells + [""] * width)[:width] for _, cells in rows),
    )
    columns = zip(names, zip(*padded, strict=True), strict=True)
    return [Column(name, cells, lines) for name, cells in columns if name or any(cells)]


def split_header(table: Table) -> tuple[list[str], list[Row]]:
    """The columns' names, and the rows below them."""
    rows = [row for row in table.rows if row[1] not in ([], ["END"])]  # as Keysight's files end
    numeric = [[_quantity(cell) is not None for cell in cells] for _, cells in rows[:ROWS_SAMPLED]]
    patterns = Counter(tuple(pattern) for pattern in reversed(numeric) if sum(pattern) > 1)
    if not patterns:
        return [], []
    usual = list(patterns.most_common(1)[0][0])
    # The first row with all its numbers. Above it stand titles, the header, and faulty rows.
    last = max(index for index, is_number in enumerate(usual) if is_number) + 1
    first = next(at for at, pattern in enumerate(numeric) if pattern[:last] == usual[:last])

    def known(cells: list[str]) -> int:
        return sum(Header(cell).is_known for cell in cells[: len(usual)])

    headers = [
        at
        for at, (_, cells) in enumerate(rows[:first])
        if not any(numeric[at]) and (known(cells) > 1 or len(cells) == len(usual))
    ]
    if headers:
        at = max(headers, key=lambda at: (known(rows[at][1]) > 0, at))
        if _are_units(rows[at][1]) and at - 1 in headers:
            at -= 1
        names, below = rows[at][1], rows[at + 1 :]
        if _are_units(units := below[0][1]):
            names = names + [""] * (len(units) - len(names))
            # A merged cell's name stands above the first of its units alone.
            for at in range(1, len(names)):
                names[at] = names[at] or names[at - 1]
            padded = zip(names, units + [""] * len(names), strict=False)
            names, below = [f"{name} {unit.strip('-')}".strip() for name, unit in padded], below[1:]
        return names, below
    start = next(
        at
        for at, pattern in enumerate(numeric)
        if pattern[0] or (any(pattern) and len(pattern) == len(usual))
    )
    remarks = [cells for line, cells in table.remarks if line < rows[start][0]]
    named = [cells for cells in remarks if len(cells) == len(usual) and known(cells)]
    return named[-1] if named else [""] * len(usual), rows[start:]


def _are_units(cells: list[str]) -> bool:
    """Return whether some cells are known units or dashes, and the others could be units."""
    known = [bool(_UNIT_ALONE.fullmatch(cell) and re.search(r"[\w°-]", cell)) for cell in cells]
    others = (cell for cell, is_known in zip(cells, known, strict=True) if not is_known)
    return any(known) and all(_OTHER_UNIT.fullmatch(c) and not Header(c).phase_rank for c in others)


def _quantity(cell: str) -> complex | None:
    return number(_UNIT.sub("", cell))
