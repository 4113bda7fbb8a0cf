"""Readers for delimited text, Excel workbooks, and arrays pasted from MATLAB's window.

Delimited text may come from spreadsheets, MATLAB, NumPy, pandas, C++ or Fortran.
"""

import codecs
import csv
import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from simtorch.errors import InputError, warn
from simtorch.files.content import (
    COMPLEX_GAP,
    MAX_TEXT_BYTES,
    MISSING,
    Content,
    Row,
    TextTable,
    check_size,
    number,
    trimmed,
)

LINES_SAMPLED = 25  # at each end
_COMMENT = re.compile(rf"\s*(?!{MISSING})(#+|%+|sep=)")
_QUOTED = r'(?<![^,;\t|\n])"(?:[^"]|""){0,500}+"(?![^,;\t|\n])'  # a whole cell
_LINE = re.compile(rf"((?:{_QUOTED}|[^\n])*+)\n?")
_NUMBERED_ROW = re.compile(r"\s*#\d+[,;\t ]+[-+.\d]")
_REAL = r"[\d.]+(?:[eEdD][+-]?\d+)?|(?i:nan|inf)"
_PAIR = re.compile(rf"\(\s*([+-]?(?:{_REAL}))\s*,\s*([+-]?)({_REAL})\s*\)")
_BRACKETED_UNIT = re.compile(r"\s+(?=[(\[][^\d\s+.-]|\[\]|(?i:dB|deg|rad)\b|°)")

_HEADING = re.compile(r"\s*([A-Za-z][\w.]*)(?:\(:,:((?:,\d+)+)\))? =\s*")
_SCALE_FACTOR = re.compile(r"\s*(1(?:\.0+)?e[+-]\d+)\s*\*\s*")
_COLUMN_RANGE = re.compile(r"\s*Columns? (\d+)(?: (?:through|and) (\d+))?:?\s*")


def load_text(path: Path) -> str:
    """Return a file's decoded text, or refuse a file that is too large."""
    check_size(path.stat().st_size, MAX_TEXT_BYTES)
    return decode_text(path.read_bytes())


def decode_text(data: bytes, errors: str = "strict") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte order mark, or else Windows-1252.

    Every kind of line break becomes a line feed.
    """
    return re.sub(r"\r\n?", "\n", _decoded(data, errors))


def _decoded(data: bytes, errors: str) -> str:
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


def read_text(path: Path) -> Content:
    """Read a text file as one table, or as arrays if it was pasted from MATLAB's window."""
    text = load_text(path).rstrip("\x1a")
    every = [(place, line) for place, line in _numbered_lines(text) if line.strip()]
    comments = [
        (place, line[mark.end() :]) for place, line in every if (mark := _COMMENT.match(line))
    ]
    lines = [
        (place, _join_complex_pairs(line)) for place, line in every if not _COMMENT.match(line)
    ]
    if labelled := [place for place, line in every if _NUMBERED_ROW.match(line)]:
        warn(
            f"Took line {labelled[0]} of {path}, and any like it, as a remark. If it is data, "
            "remove its #. If not, put a space after that."
        )
    if is_display(lines):
        return read_display(lines)
    sampled = lines[:LINES_SAMPLED] + lines[-LINES_SAMPLED:]
    delimiter = _detect_delimiter([line for _, line in sampled])
    rows = [(place, _split_line(line, delimiter)) for place, line in lines]
    comment_rows = [(place, _split_line(line, delimiter)) for place, line in comments]
    return Content(tables={"table": TextTable(rows, comment_rows, not text.endswith("\n"))})


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line's number and text. A line break inside a quoted cell does not end a line."""
    place = 1
    for line in _LINE.findall(text) if '"' in text else text.split("\n"):
        yield place, line.replace("\n", " ")
        place += 1 + line.count("\n")


def _join_complex_pairs(line: str) -> str:
    """Rewrite the (re,im) of C++ and Fortran as re+imj, if the line holds only such pairs.

    Among other numbers, (1,5) could as well be a German spreadsheet's -1.5.
    """
    if "(" not in line or _PAIR.sub("", line).strip(' \t,;|"'):
        return line
    return _PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", line)


def _detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that cuts the most lines into only numbers, or else into some numbers.

    Commas lose a tie with tabs, semicolons and bars: beside those they are decimal commas.
    """

    def score(delimiter: str) -> tuple[int, int]:
        rows = (_split_line(line, delimiter)[:20] for line in lines if delimiter in line)
        found = [[number(cell) is not None for cell in cells if cell] for cells in rows]
        found = [row for row in found if len(row) > 1]
        return sum(map(all, found)), sum(map(any, found))

    best = max("\t;|, ", key=score)
    return best if any(score(best)) else " "


def _split_line(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
    cells = _BRACKETED_UNIT.sub("", COMPLEX_GAP.sub(r"\1", line)).split()
    if any(number(cell) is not None for cell in cells):
        return cells
    # A header's names may hold single spaces, if quotes or wider gaps part them.
    quoted = [name.strip('"') for name in re.findall(r'"[^"]*"|\S+', line) if '"' in line]
    names = quoted or re.split(r"\s{2,}|\t", line.strip())
    return names if len(names) > 1 else cells


def read_workbook(path: Path) -> Content:
    """Read each Excel sheet as a table. Formulas give their stored results, and never run."""
    from openpyxl import load_workbook

    tables = {}
    with (
        warnings.catch_warnings(action="ignore"),  # about styles
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        for sheet in book.worksheets:
            rows = list(_sheet_rows(sheet))
            comments = [row for row in rows if _is_comment(row)]
            tables[sheet.title] = TextTable([row for row in rows if not _is_comment(row)], comments)
    return Content(tables=tables)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the sheet short
    cells = 0
    for place, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        check_size(8 * (cells := cells + len(values) + 1), MAX_TEXT_BYTES)
        yield place, trimmed(["" if value is None else str(value) for value in values])


def _is_comment(row: Row) -> bool:
    first = next(iter(row[1]), "")
    return first.startswith(("#", "%")) and number(first) is None and not first[1:].isdigit()


@dataclass
class _Page:
    """One matrix as MATLAB shows it: a common scale factor, and blocks of columns.

    A block holds the numbers of its first and last columns, and its rows.
    """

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
    """True if the lines have a page heading, scale factor or column range of MATLAB or Octave."""
    names = (_HEADING.fullmatch(line) for _, line in lines)
    marks = (_SCALE_FACTOR.fullmatch(line) or _COLUMN_RANGE.fullmatch(line) for _, line in lines)
    return any(name and name[2] for name in names) or any(marks)


def read_display(lines: list[tuple[int, str]]) -> Content:
    """Read arrays that were pasted from MATLAB's or Octave's window, each under its heading."""
    arrays: dict[str, dict[tuple[int, ...], _Page]] = {}
    name, index = "table", tuple[int, ...]()
    for place, line in lines:
        if heading := _HEADING.fullmatch(line):
            index = tuple(map(int, re.findall(r"\d+", heading[2] or "")))
            if not (index and heading[1] == "ans" and name != "table"):  # Octave's name for pages
                name = heading[1]
            if index in arrays.get(name, {}):
                raise InputError(f"Line {place} shows {name} a second time. Keep one of them.")
            continue
        if line.lstrip().startswith(">>"):
            continue
        page = arrays.setdefault(name, {}).setdefault(index, _Page())
        if (factor := _SCALE_FACTOR.fullmatch(line)) and not page.blocks:
            page.factor = float(factor[1])
        elif columns := _COLUMN_RANGE.fullmatch(line):
            page.blocks.append((int(columns[1]), int(columns[2] or columns[1]), []))
        else:
            page.blocks = page.blocks or [(1, None, [])]
            page.blocks[-1][2].append(_pasted_row(place, line))
    warn(
        "These numbers were pasted from MATLAB's window, which shows only a few digits, and the "
        "fewest of the weakest values. Its save command keeps them all."
    )
    return Content.of(
        {name: _stack_pages(pages) for name, pages in arrays.items()}, from_matlab=True
    )


def _pasted_row(place: int, line: str) -> list[complex]:
    values = [number(cell) for cell in COMPLEX_GAP.sub(r"\1", line).split()]
    if None in values:
        raise InputError(
            f"Line {place} is no row of numbers. Correct it, or start it with # if it is a remark."
        )
    return [value for value in values if value is not None]


def _stack_pages(pages: dict[tuple[int, ...], _Page]) -> np.ndarray:
    matrices = {index: page.matrix() for index, page in pages.items() if page.blocks}
    last = tuple(map(max, zip(*matrices, strict=False)))
    if len(matrices) != np.prod(last) or len({m.shape for m in matrices.values()}) != 1:
        raise _incomplete("a page")
    stacked = np.stack([matrices[index] for index in sorted(matrices)], axis=-1)
    array = stacked.reshape(*stacked.shape[:2], *last)
    return array if array.imag.any() else array.real


def _incomplete(part: str) -> InputError:
    return InputError(f"It lacks {part}, or some of it. Paste all of it, or use MATLAB's save.")
