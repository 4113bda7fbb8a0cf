"""A table as one matrix of numbers, without its title, header and row labels."""

import warnings

import numpy as np

from simtorch.errors import InputError
from simtorch.files.labels import column_order, row_order
from simtorch.files.table import Row, Table, hint, is_imaginary, number


def matrix_of(table: Table) -> np.ndarray | None:
    """The matrix, or ``None`` if the table has no row of numbers."""
    rows = _data_rows([row for row in table.rows if row[1]])
    if not rows:
        return None
    header, labelled = _header(table, rows[0]), rows
    rows, first = _without_labels(rows)
    matrix = np.array([_numbers(row, len(rows[0][1])) for row in rows])
    _check_rows(rows, table)
    if table.ends_in_line and _cut_short([cell for _, cells in rows for cell in cells]):
        raise InputError(
            f"It is truncated: line {rows[-1][0]} ends inside a number. Copy it again."
        )
    labels = {header[at]: [cells[at] for _, cells in labelled] for at in range(first)}
    matrix = matrix[row_order(labels, len(rows))][:, column_order(header[first:], matrix)]
    return matrix if matrix.imag.any() else matrix.real


def _data_rows(rows: list[Row]) -> list[Row]:
    """The rows from the first one on that is numbers and not a header."""
    width = max(
        (sum(number(cell) is not None for cell in cells) for _, cells in rows[:50]), default=0
    )
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numeric = [cell for cell in filled if number(cell) is not None]
        is_title = len(numeric) < len(filled) and 2 * len(numeric) <= width
        is_title &= not any(map(is_imaginary, numeric))
        if numeric and not is_title and not (len(numeric) > 2 and _counts_up(numeric)):
            return rows[index:]
    return []


def _without_labels(rows: list[Row]) -> tuple[list[Row], int]:
    """Drops outer columns of text, and leading ones that are empty or number the rows.

    It also returns how many it has dropped in front.
    """
    dropped = 0
    while all(
        len(cells) > 2 and cells[-1][0].isalpha() and number(cells[-1]) is None for _, cells in rows
    ):
        rows = [(line, cells[:-1]) for line, cells in rows]
    while all(len(cells) > 1 for _, cells in rows):
        column = [cells[0] for _, cells in rows]
        named = all(number(cell) is None for cell in column)
        # Whole numbers beside complex ones are labels, even if they do not count up.
        whole = all(map(str.isdigit, column)) and any(map(int, column))
        labels = whole and any(is_imaginary(cell) for _, cells in rows for cell in cells)
        if not (named or labels or _counts_up(column)):
            break
        rows, dropped = [(line, cells[1:]) for line, cells in rows], dropped + 1
    return rows, dropped


def _header(table: Table, first: Row) -> list[str]:
    """A name for each cell of the first row. A header may lack those of the row labels."""
    above = sorted(row for row in table.rows + table.remarks if row[0] < first[0] and row[1])
    names = above[-1][1] if above and len(above[-1][1]) <= len(first[1]) else []
    return [""] * (len(first[1]) - len(names)) + names


def _counts_up(cells: list[str]) -> bool:
    values = [number(cell) for cell in cells]
    return any(values == list(range(first, first + len(cells))) for first in (0, 1))


def _check_rows(rows: list[Row], table: Table) -> None:
    """A row too many or too few would move every later user into another group."""
    (first, cells), last = rows[0], rows[-1][0]
    rest_complex = len(rows) > 1 and all(any(map(is_imaginary, row)) for _, row in rows[1:3])
    plain = [number(cell) for cell in cells if not is_imaginary(cell)]
    if rest_complex and len(plain) == len(cells) and any(v and v == v for v in plain):
        raise InputError(
            f"Line {first} is real and the next are complex. Start it with # if it is a header, "
            "or write its values as in 1+0i."
        )
    empty = [line for line, cells in table.rows if first < line < last and not cells]
    if empty:
        warnings.warn(
            f"Skipped {len(empty)} rows of empty cells, from line {empty[0]} on. If they are users "
            "without a channel, fill them with zeros.",
            stacklevel=2,
        )


def _numbers(row: Row, width: int) -> list[complex]:
    line, cells = row
    values = []
    for column, cell in enumerate(cells, start=1):
        if (value := number(cell)) is None:
            raise InputError(
                f"Line {line}, value {column}: {cell[:40]!r} is not a number such as 1.5e-6+2e-6i. "
                f"Correct it, or start the line with # if it is a remark.{hint(cell)}"
            )
        values.append(value)
    if len(values) != width:
        raise InputError(
            f"Line {line} has {len(values)} values, but the first row has {width}. Each row needs "
            "one for each atom; the file may be truncated."
        )
    return values


def _cut_short(cells: list[str]) -> bool:
    """Whether only the last cell lacks an imaginary part."""
    imaginary = list(map(is_imaginary, cells))
    return len(cells) > 1 and all(imaginary[:-1]) and not imaginary[-1] and number(cells[-1]) != 0
