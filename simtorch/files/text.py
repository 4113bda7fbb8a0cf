"""Readers for delimited text, Excel workbooks, and arrays pasted from MATLAB's window.

Delimited text may come from spreadsheets, MATLAB, NumPy, pandas, C++ or Fortran. ``number`` reads
a cell as any of those write it.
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
from simtorch.files.content import Content, Row, TextTable, check_size

MAX_TEXT_BYTES = 2**28
LINES_SAMPLED = 25  # at each end
MISSING = r"#(N/A|NUM!|VALUE!|DIV/0!|REF!|NAME\?|NULL!|NV|ZAHL!|WERT!|#+(?=[,;\t]))|N/?A|<NA>|None"
COMPLEX_GAP = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][^\s]*[ijIJ])")
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", ",": ".", "*": None, "'": None})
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


def _trimmed(cells: list[str]) -> list[str]:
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


def load_text(path: Path) -> str:
    """Return a file's decoded text, or refuse a file that is too large."""
    check_size(path.stat().st_size, MAX_TEXT_BYTES)
    return decode_text(path.read_bytes())


def decode_text(data: bytes, errors: str = "strict") -> str:
    """Decode UTF-8, UTF-16, UTF-32 or else Windows-1252, with every line break as a line feed."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", errors)
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors)
    elif b"\0" in data[:200]:  # UTF-16 without a byte order mark
        little = data[1:200:2].count(0) > data[:200:2].count(0)
        text = data.decode("utf-16-le" if little else "utf-16-be", errors)
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            # Numbers are ASCII in every code page, so a wrong guess can only garble a label.
            text = data.decode("cp1252", "replace")
    return re.sub(r"\r\n?", "\n", text)


def read_text(path: Path) -> Content:
    """Read a text file as one table, or as arrays if it was pasted from MATLAB's window."""
    text = load_text(path).rstrip("\x1a")
    every = [(place, line) for place, line in _numbered_lines(text) if line.strip()]
    comments = [(at, line[mark.end() :]) for at, line in every if (mark := _COMMENT.match(line))]
    lines = [(at, _join_complex_pairs(line)) for at, line in every if not _COMMENT.match(line)]
    if labelled := [place for place, line in every if _NUMBERED_ROW.match(line)]:
        warn(
            f"Took line {labelled[0]} of {path}, and any like it, as a remark. If it is data, "
            "remove its #. If not, put a space after that."
        )
    if any(_is_display(line) for _, line in lines):
        return _read_display(lines)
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
        return _trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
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
        yield place, _trimmed(["" if value is None else str(value) for value in values])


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


def _is_display(line: str) -> bool:
    """True if the line is a page heading, scale factor or column range of MATLAB or Octave."""
    is_page = (heading := _HEADING.fullmatch(line)) and heading[2]
    return bool(is_page or _SCALE_FACTOR.fullmatch(line) or _COLUMN_RANGE.fullmatch(line))


def _read_display(lines: list[tuple[int, str]]) -> Content:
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
    stacked = {name: _stack_pages(pages) for name, pages in arrays.items()}
    return Content.of(stacked, from_matlab=True)


def _pasted_row(place: int, line: str) -> list[complex]:
    values: list[Any] = [number(cell) for cell in COMPLEX_GAP.sub(r"\1", line).split()]
    if None in values:
        raise InputError(
            f"Line {place} is no row of numbers. Correct it, or start it with # if it is a remark."
        )
    return values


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
