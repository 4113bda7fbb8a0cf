"""The cells of a text file or a sheet, and the numbers that people write in them."""

import re
from dataclasses import dataclass, field

Row = tuple[int, list[str]]  # a line's number, and its cells up to the last that is filled

MISSING = r"#(N/A|NUM!|VALUE!|DIV/0!|REF!|NAME\?|NULL!|NV|ZAHL!|WERT!|#+(?=[,;\t]))|N/?A|<NA>|None"
COMPLEX_GAP = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][^\s]*[ijIJ])")
_SPELLING = str.maketrans({"\u2212": "-", "\u2013": "-", ",": ".", "*": None, "'": None})


@dataclass(frozen=True)
class Table:
    """Cells as text.

    Attributes:
        rows: All but blank lines and remarks.
        remarks: Lines that start with # or %, without that. NumPy puts a header there.
        ends_in_line: Whether the last line lacks its end, as in a truncated file.
    """

    rows: list[Row]
    remarks: list[Row] = field(default_factory=list)
    ends_in_line: bool = False


def trimmed(cells: list[str]) -> list[str]:
    """Without the space around each cell, and without empty cells at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number(cell: str) -> complex | None:
    """The cell's value, NaN if it marks a missing one, or ``None`` for text."""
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
    """Whether the cell ends in the imaginary unit."""
    return cell.rstrip(")").endswith(tuple("ijIJ"))


def hint(cell: str) -> str:
    """A sentence to follow a complaint about the cell, if it is empty."""
    return "" if cell else " If cells are merged, give each its value (pandas: merge_cells=False)."
