"""Excel workbooks."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from simtorch.files.content import MAX_TEXT_BYTES, Content, check_size
from simtorch.files.table import Row, Table, number, trimmed


def read_workbook(path: Path) -> Content:
    """A table for each sheet. Formulas give their stored results, and are never evaluated."""
    from openpyxl import load_workbook

    tables = {}
    with (
        warnings.catch_warnings(action="ignore"),  # about styles
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        for sheet in book.worksheets:
            rows = list(_rows(sheet))
            remarks = [row for row in rows if _is_remark(row)]
            tables[sheet.title] = Table([row for row in rows if not _is_remark(row)], remarks)
    return Content(tables=tables)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the sheet short
    cells = 0
    for place, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        check_size(8 * (cells := cells + len(values) + 1), MAX_TEXT_BYTES)
        yield place, trimmed(["" if value is None else str(value) for value in values])


def _is_remark(row: Row) -> bool:
    first = next(iter(row[1]), "")
    return first.startswith(("#", "%")) and number(first) is None and not first[1:].isdigit()
