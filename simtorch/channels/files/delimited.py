"""CSV as spreadsheets, MATLAB, NumPy and pandas write it, with one user a row."""

import csv
import re
import warnings
from pathlib import Path

import numpy as np

from simtorch.channels.files.common import decode_text
from simtorch.errors import InputError

Row = tuple[int, list[str]]  # a line's number, and its cells

_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", ",": ".", "*": None, "'": None})
_MISSING = r"#(N/A|NUM!|VALUE!|DIV/0!|REF!|NAME\?|NULL!|NV|ZAHL!|WERT!|#+(?=[,;\t]))|N/?A|<NA>|None"
_REMARK = re.compile(rf"\s*(?!{_MISSING})(#|%|sep=)")
_COMPLEX_GAP = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][^\s]*[ijIJ])")


def read_delimited(path: Path) -> dict[str, np.ndarray]:
    """The table of numbers, without its title, header, row labels and blank lines."""
    text = decode_text(path.read_bytes()).rstrip("\x1a")
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1)
        if line.strip() and not _REMARK.match(line)
    ]
    # Commas come last: beside another delimiter, they are decimal commas.
    tables = (_data_rows(_split(lines, delimiter)) for delimiter in _delimiters(lines))
    rows = next(filter(None, tables), None)
    if rows is None:
        raise InputError("It holds no table of numbers. Write one user a row, as in 1+2i,3-4i.")
    rows = _without_labels(rows)
    table = np.array([_numbers(row, len(rows[0][1])) for row in rows])
    _check_rows(rows, lines)
    if not text.endswith(("\n", "\r")) and _cut_short(
        [cell for _, cells in rows for cell in cells]
    ):
        raise EOFError(f"line {rows[-1][0]} ends inside a number")
    return {"table": table if table.imag.any() else table.real}


def _delimiters(lines: list[tuple[int, str]]) -> list[str]:
    """Those that the lines with the most digits use, from the least ambiguous on."""
    sample = max(
        (line for _, line in lines[:50]), key=lambda s: sum(map(str.isdigit, s)), default=""
    )
    return [mark for mark in "\t;|," if mark in sample] + [" "]


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        if delimiter == " ":
            cells = _COMPLEX_GAP.sub(r"\1", line).split()
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _data_rows(rows: list[Row]) -> list[Row]:
    """The rows from the first one on that is numbers and not a header."""
    width = max(
        (sum(_number(cell) is not None for cell in cells) for _, cells in rows[:50]), default=0
    )
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numeric = [cell for cell in filled if _number(cell) is not None]
        is_title = len(numeric) < len(filled) and 2 * len(numeric) <= width
        if numeric and not is_title and not (len(numeric) > 2 and _counts_up(numeric)):
            return rows[index:]
    return []


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drops outer columns of text, and leading ones that are empty or number the rows."""
    while all(
        len(cells) > 2 and cells[-1][0].isalpha() and _number(cells[-1]) is None
        for _, cells in rows
    ):
        rows = [(number, cells[:-1]) for number, cells in rows]
    while all(len(cells) > 1 for _, cells in rows):
        column = [cells[0] for _, cells in rows]
        named = all(_number(cell) is None for cell in column)
        # Whole numbers beside complex ones are labels, even if they do not count up.
        whole = all(map(str.isdigit, column)) and any(map(int, column))
        labels = whole and any(_has_unit(cell) for _, cells in rows for cell in cells)
        if not (named or labels or _counts_up(column)):
            break
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _counts_up(cells: list[str]) -> bool:
    values = [_number(cell) for cell in cells]
    return any(values == list(range(first, first + len(cells))) for first in (0, 1))


def _has_unit(cell: str) -> bool:
    return cell.rstrip(")").endswith(tuple("ijIJ"))


def _check_rows(rows: list[Row], lines: list[tuple[int, str]]) -> None:
    """A row too many or too few would move every later user into another group."""
    (first, cells), last = rows[0], rows[-1][0]
    rest_complex = len(rows) > 1 and all(any(map(_has_unit, row)) for _, row in rows[1:3])
    plain = [_number(cell) for cell in cells if not _has_unit(cell)]
    if rest_complex and len(plain) == len(cells) and any(v and v == v for v in plain):
        raise InputError(
            f"Line {first} is real and the next are complex. Start it with # if it is a header, "
            "or write its values as in 1+0i."
        )
    empty = [n for n, line in lines if first < n < last and not line.strip(',;|" \t')]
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
        if (value := _number(cell)) is None:
            raise InputError(
                f"Line {line}, value {column}: {cell[:40]!r} is not a number such as 1.5e-6+2e-6i. "
                "Correct it, or start the line with # if it is a remark."
            )
        values.append(value)
    if len(values) != width:
        raise InputError(
            f"Line {line} has {len(values)} values, but the first row has {width}. Each row needs "
            "one for each atom; the file may be truncated."
        )
    return values


def _number(cell: str) -> complex | None:
    if re.fullmatch(_MISSING, cell):
        return complex("nan")
    text = "".join(_COMPLEX_GAP.sub(r"\1", cell).translate(_SPELLING).lower().split())
    text = re.sub(r"(i|im)(\)?)$", r"j\2", text).replace("+-", "-")
    if "_" in text or text in ("j", "(j)") or re.search(r"\d\s+\d", cell):
        return None
    if text.startswith("(") and not _has_unit(text):  # a spreadsheet may mean it as negative
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def _cut_short(cells: list[str]) -> bool:
    """Whether only the last cell lacks an imaginary part."""
    has_unit = list(map(_has_unit, cells))
    return len(cells) > 1 and all(has_unit[:-1]) and not has_unit[-1] and _number(cells[-1]) != 0
