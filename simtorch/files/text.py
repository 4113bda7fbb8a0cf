"""Delimited text, as spreadsheets, MATLAB, NumPy, pandas, C++ and Fortran write it."""

import codecs
import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from simtorch.files.content import MAX_TEXT_BYTES, Content, check_size
from simtorch.files.display import is_display, read_display
from simtorch.files.table import COMPLEX_GAP, MISSING, Row, Table, number, trimmed

LINES_SAMPLED = 25  # at each end
_REMARK = re.compile(rf"\s*(?!{MISSING})(#+|%+|sep=)")
_QUOTED = r'(?<![^,;\t|\n])"(?:[^"]|""){0,500}+"(?![^,;\t|\n])'  # a whole cell
_LINE = re.compile(rf"((?:{_QUOTED}|[^\n])*+)\n?")
_NUMBERED = re.compile(r"\s*#\d+[,;\t ]+[-+.\d]")
_REAL = r"[\d.]+(?:[eEdD][+-]?\d+)?|(?i:nan|inf)"
_PAIR = re.compile(rf"\(\s*([+-]?(?:{_REAL}))\s*,\s*([+-]?)({_REAL})\s*\)")
_BRACKETED_UNIT = re.compile(r"\s+(?=[(\[][^\d\s+.-]|\[\]|(?i:dB|deg|rad)\b|°)")


def decode_text(data: bytes, errors: str = "strict") -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a mark, or else in Windows-1252.

    Any system's line end becomes a line feed.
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
    """One table, or the arrays that were pasted from MATLAB's window."""
    check_size(path.stat().st_size, MAX_TEXT_BYTES)
    text = decode_text(path.read_bytes()).rstrip("\x1a")
    every = [(place, line) for place, line in _lines(text) if line.strip()]
    remarks = [
        (place, line[mark.end() :]) for place, line in every if (mark := _REMARK.match(line))
    ]
    lines = [(place, _with_pairs_joined(line)) for place, line in every if not _REMARK.match(line)]
    if labelled := [place for place, line in every if _NUMBERED.match(line)]:
        warnings.warn(
            f"Took line {labelled[0]} of {path}, and any like it, as a remark. If it is data, "
            "remove its #. If not, put a space after that.",
            stacklevel=5,
        )
    if is_display(lines):
        return read_display(lines)
    delimiter = _delimiter([line for _, line in lines[:LINES_SAMPLED] + lines[-LINES_SAMPLED:]])
    rows, remarked = (_rows(part, delimiter) for part in (lines, remarks))
    return Content(tables={"table": Table(rows, remarked, not text.endswith("\n"))})


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line and its number. One with a line break inside a quoted cell stays whole."""
    place = 1
    for line in _LINE.findall(text) if '"' in text else text.split("\n"):
        yield place, line.replace("\n", " ")
        place += 1 + line.count("\n")


def _with_pairs_joined(line: str) -> str:
    """C++ and Fortran write (re,im). Among other numbers, (1,5) could as well be a German -1.5."""
    if "(" not in line or _PAIR.sub("", line).strip(' \t,;|"'):
        return line
    return _PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", line)


def _delimiter(lines: list[str]) -> str:
    """The one that cuts the most lines into numbers alone, or else into some numbers.

    In a tie commas come late: beside another delimiter, they are decimal commas.
    """

    def score(delimiter: str) -> tuple[int, int]:
        rows = (_cells(line, delimiter)[:20] for line in lines if delimiter in line)
        found = [[number(cell) is not None for cell in cells if cell] for cells in rows]
        found = [row for row in found if len(row) > 1]
        return sum(map(all, found)), sum(map(any, found))

    best = max("\t;|, ", key=score)
    return best if any(score(best)) else " "


def _rows(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    return [(place, _cells(line, delimiter)) for place, line in lines]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return trimmed(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
    cells = _BRACKETED_UNIT.sub("", COMPLEX_GAP.sub(r"\1", line)).split()
    if any(number(cell) is not None for cell in cells):
        return cells
    # A header's names may hold single spaces, if quotes or wider gaps part them.
    quoted = [name.strip('"') for name in re.findall(r'"[^"]*"|\S+', line) if '"' in line]
    names = quoted or re.split(r"\s{2,}|\t", line.strip())
    return names if len(names) > 1 else cells
