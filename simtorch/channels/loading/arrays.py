"""A channel file's content as numeric arrays, including its tables of text cells.

A table is either a matrix with optional title, header and row labels, or in long form: a row for
each user and atom, with index columns, as pandas and databases write it.
"""

import os
import re
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from simtorch.channels.loading.axes import DELAYS
from simtorch.errors import InputError, warn
from simtorch.files.columns import Column, Header, columns_of, split_header
from simtorch.files.content import Content, Row, Skipped, TextTable, check_size
from simtorch.files.formats import read_file
from simtorch.files.text import is_imaginary, merged_cells_hint, number

LETTERS = {"realization": "B", "user": "K", "atom": "M", "path": "P", "subcarrier": "I"}
MAX_LONG_FORM_COLUMNS = 32


class IndexColumns(NamedTuple):
    """The index columns of a table in long form, each of which becomes an axis."""

    names: list[str]
    letters: str  # of ``AXIS_MEANINGS``, or ? where a header does not tell
    band_arrays: dict[str, np.ndarray]  # the frequencies or paths' delays in other columns

    @property
    def is_complete(self) -> bool:
        """True if the headers identify every axis, with no letter B, K or M twice."""
        single = self.letters.replace("MM", "M")
        return "?" not in single and all(single.count(axis) < 2 for axis in "BKM")


def read_arrays(path: str | os.PathLike[str]) -> tuple[Content, dict[str, IndexColumns | None]]:
    """Return a file's content with its tables as arrays, and each table's index columns."""
    content, indices_of = read_file(path), dict[str, IndexColumns | None]()
    arrays, skipped = dict(content.arrays), dict(content.skipped)
    for name, table in content.tables.items():
        try:
            array, indices_of[name] = _long_form(table) or (_matrix(table), None)
        except InputError as error:
            if len(content.tables) == 1:
                raise InputError(f"Cannot read {path}: {error}") from None
            array, skipped[name] = None, Skipped(f"is a sheet that cannot be read. {error}")
        if array is not None:
            arrays[name] = array
    content = replace(content, arrays=arrays, tables={}, skipped=skipped)
    if not arrays:
        fix = content.why_skipped() or " Write one user a row, as in 1+2i,3-4i."
        raise InputError(f"Cannot read {path}: It holds no table of numbers.{fix}")
    return content, indices_of


def load_matrices(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a file's only ``[K, M, M]`` or ``[M, M]``. MATLAB's ``[M, M, K]`` is transposed."""
    content, found = read_arrays(path)[0], {}
    for name, array in content.arrays.items():
        array = array.squeeze()
        if array.ndim == 3 and array.shape[0] == array.shape[1] != array.shape[2]:
            array = array.transpose(2, 0, 1)
        if array.ndim in (2, 3) and array.shape[-1] == array.shape[-2]:
            found[name] = array
    if len(found) != 1:
        names = ", ".join(found) or "none"
        why = content.why_skipped()
        raise InputError(f"{path} must hold one array [K, M, M] or [M, M]; it has {names}.{why}")
    return found.popitem()[1]


def _long_form(table: TextTable) -> tuple[np.ndarray, IndexColumns] | None:
    """Return an array with an axis for each index column, or ``None`` if not in long form."""
    if max((len(cells) for _, cells in table.rows), default=0) > MAX_LONG_FORM_COLUMNS:
        return None
    headers = [Header(name) for name in split_header(table)[0]]
    parts = [sum(header.says(part) for header in headers) for part in ("real", "imaginary")]
    users, atoms = (sum(header.says(axis) for header in headers) for axis in ("user", "atom"))
    indexed = users == 1 and atoms in (1, 2)
    if not (indexed or (parts == [1, 1] and len(headers) > 2)):
        return None
    columns = columns_of(table)
    if (found := _complex_values(columns)) is None:
        if indexed and len(columns) > 2 and all(c.name and np.isrealobj(c.values) for c in columns):
            raise InputError(
                "It has a row for each user and atom, but its values cannot be told among "
                f"{', '.join(column.name for column in columns)}. Name one pair of columns re and "
                "im, or magnitude and phase_deg."
            )
        return None
    values, used = found
    indices, letters = _order_indices(_index_columns([c for c in columns if c not in used]))
    array, band_arrays = _fill_array(values, indices, used[0]), {}
    for column in (c for c in columns if np.isrealobj(c.values) and np.isfinite(c.values).all()):
        if column.header.says("frequency"):
            band_arrays[column.name] = np.unique(column.values)
        elif DELAYS.search(column.name):
            band_arrays[column.name] = _fill_array(column.values, indices, used[0]).real
    return array, IndexColumns([column.name for column in indices], letters, band_arrays)


def _complex_values(columns: list[Column]) -> tuple[np.ndarray, list[Column]] | None:
    """Return each row's complex value, and the columns that the values come from."""
    real = [column for column in columns if column.header.says("real")]
    imaginary = [column for column in columns if column.header.says("imaginary")]
    whole = [column for column in columns if np.iscomplexobj(column.values)]
    phase = [column for column in columns if column.header.says("phase")]
    magnitude = [column for column in columns if column.header.amplitude_rank]
    if len(real) == len(imaginary) == 1:
        return real[0].numbers() + 1j * imaginary[0].numbers(), real + imaginary
    if len(whole) == 1:
        return whole[0].numbers(), whole
    if len(phase) == len(magnitude) == 1:
        fix = "Give headers such as phase_deg and magnitude_db, and values in those units."
        angle, caveat = phase[0].phases_deg(fix)
        decibels, other = magnitude[0].amplitudes_db(fix)
        if caveat or other:
            raise InputError(f"{caveat or other} {fix}")
        return 10 ** (decibels / 20) * np.exp(1j * np.radians(angle)), magnitude + phase
    return None


def _letter(column: Column) -> str:
    letters = [letter for axis, letter in LETTERS.items() if column.header.says(axis)]
    # A column of frequencies indexes the subcarriers too.
    return letters[-1] if letters else "I" if column.header.is_spectral else "?"


def _order_indices(indices: list[Column]) -> tuple[list[Column], str]:
    """Return the index columns and their letters, with the atoms' row and column indices last."""
    atoms = [column for column in indices if _letter(column) in "M?"]
    grid = [c for axis in ("row", "column") for c in atoms if c.header.says(axis)]
    rest = [column for column in indices if column not in grid]
    letters = "".join(map(_letter, rest))
    if len(grid) == len(indices) - len(rest) == 2 and "M" not in letters:
        return rest + grid, letters + "MM"
    return indices, "".join(map(_letter, indices)).replace("MM", "??")


def _index_columns(columns: list[Column]) -> list[Column]:
    """Return the columns that are named as axes, and as few others as tell all rows apart."""

    def distinct(chosen: list[Column]) -> int:
        return len(set(zip(*(column.entries for column in chosen), strict=True)))

    varying = [column for column in columns if column.varies]
    chosen: list[Column] = []
    for column in sorted(varying, key=lambda c: (_letter(c) == "?", distinct([c]))):
        numbers_rows = _letter(column) == "?" and chosen and distinct([column]) == len(column.lines)
        if distinct([*chosen, column]) > distinct(chosen) and not numbers_rows:
            chosen.append(column)
    return [column for column in varying if column in chosen]


def _fill_array(values: np.ndarray, indices: list[Column], value_column: Column) -> np.ndarray:
    """Put each value at its indices. Only paths may be absent, since their number varies."""
    if not indices:
        return values
    labels, places = zip(*map(_labels_and_positions, indices), strict=True)
    shape = tuple(map(len, labels))
    check_size(16 * int(np.prod(shape, dtype=object)))
    first = np.zeros(len(values), dtype=bool)
    first[np.unique(np.ravel_multi_index(places, shape), return_index=True)[1]] = True
    names = " and ".join(column.name for column in indices)
    value_column.require(first, f"is a second value for the same {names}")
    array, given = np.zeros(shape, dtype=complex), np.zeros(shape, dtype=bool)
    array[places], given[places] = values, True
    paths = tuple(at for at, column in enumerate(indices) if _letter(column) == "P")
    if len(absent := np.argwhere(~given.any(paths, keepdims=True))):
        where = zip(indices, labels, absent[0], strict=True)
        place = ", ".join(f"{c.name} {known[at]}" for c, known, at in where if _letter(c) != "P")
        raise InputError(
            f"It has no row for {place}. Give the users the same labels in every realisation, and "
            "a blocked user rows of zeros."
        )
    return array


def _labels_and_positions(column: Column) -> tuple[list[str], np.ndarray]:
    """Return an index column's distinct labels, and each row's position among the labels.

    Labels with numbers are sorted (UE2 before UE10), and other words keep the order of the file.
    """
    column.require(np.array([bool(cell) for cell in column.entries]), "is no index")
    if np.isfinite(column.values).all():
        labels, places = np.unique(column.values, return_inverse=True)
        return [f"{label:g}" for label in labels], places
    if np.isfinite(column.values).any():
        column.numbers()
    names = list(dict.fromkeys(column.entries))
    if all(re.search(r"\d", name) for name in names):
        names.sort(key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
    rank = {name: at for at, name in enumerate(names)}
    return names, np.array([rank[cell] for cell in column.entries])


def _matrix(table: TextTable) -> np.ndarray | None:
    """Return a table's numbers without title, header and labels, or ``None`` if it has none."""
    rows = _data_rows([row for row in table.rows if row[1]])
    if not rows:
        return None
    (line, top), labelled = rows[0], rows
    above = sorted(row for row in table.rows + table.comments if row[0] < line and row[1])
    names = above[-1][1] if above and len(above[-1][1]) <= len(top) else []
    header = [""] * (len(top) - len(names)) + names  # the row labels may have no names
    rows, first = _without_labels(rows)
    matrix = np.array([_parse_row(row, len(rows[0][1])) for row in rows])
    _check_rows(rows, table)
    labels = {header[at]: [cells[at] for _, cells in labelled] for at in range(first)}
    matrix = matrix[_row_order(labels, len(rows))][:, _column_order(header[first:], matrix)]
    return matrix if matrix.imag.any() else matrix.real


def _data_rows(rows: list[Row]) -> list[Row]:
    """Return the rows from the first that holds numbers and is neither a title nor a header."""
    counts = (sum(number(cell) is not None for cell in cells) for _, cells in rows[:50])
    width = max(counts, default=0)
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numeric = [cell for cell in filled if number(cell) is not None]
        is_title = len(numeric) < len(filled) and 2 * len(numeric) <= width
        is_title &= not any(map(is_imaginary, numeric))
        if numeric and not is_title and not (len(numeric) > 2 and _counts_up(numeric)):
            return rows[index:]
    return []


def _without_labels(rows: list[Row]) -> tuple[list[Row], int]:
    """Return the rows without their label columns, and the number of those on the left.

    Labels are outer columns of text, and leading columns that are empty or number the rows.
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


def _counts_up(cells: list[str]) -> bool:
    values = [number(cell) for cell in cells]
    return any(values == list(range(first, first + len(cells))) for first in (0, 1))


def _check_rows(rows: list[Row], table: TextTable) -> None:
    """Refuse a numeric header or a cut-off end, and warn of empty rows, which shift the users."""
    (first, cells), last = rows[0], rows[-1][0]
    rest_complex = len(rows) > 1 and all(any(map(is_imaginary, row)) for _, row in rows[1:3])
    plain = [number(cell) for cell in cells if not is_imaginary(cell)]
    if rest_complex and len(plain) == len(cells) and any(v and v == v for v in plain):
        raise InputError(
            f"Line {first} is real and the next are complex. Start it with # if it is a header, "
            "or write its values as in 1+0i."
        )
    if empty := [line for line, cells in table.rows if first < line < last and not cells]:
        warn(
            f"Skipped {len(empty)} rows of empty cells, from line {empty[0]} on. If they are users "
            "without a channel, fill them with zeros."
        )
    *others, final = (cell for _, row in rows for cell in row)
    ends_real = table.ends_in_line and not is_imaginary(final) and number(final) != 0
    if ends_real and others and all(map(is_imaginary, others)):
        raise InputError(f"It is truncated: line {last} ends inside a number. Copy it again.")


def _parse_row(row: Row, width: int) -> list[complex]:
    line, cells = row
    values = []
    for column, cell in enumerate(cells, start=1):
        if (value := number(cell)) is None:
            raise InputError(
                f"Line {line}, value {column}: {cell[:40]!r} is not a number such as 1.5e-6+2e-6i. "
                f"Correct it, or start the line with # if it is a remark.{merged_cells_hint(cell)}"
            )
        values.append(value)
    if len(values) != width:
        raise InputError(
            f"Line {line} has {len(values)} values, but the first row has {width}. Each row needs "
            "one for each atom; the file may be truncated."
        )
    return values


def _row_order(labels: dict[str, list[str]], count: int) -> np.ndarray:
    """Return the order that puts each realisation's rows together, given the label columns."""
    trials = [cells for name, cells in labels.items() if Header(name).says("realization")]
    users = [cells for name, cells in labels.items() if Header(name).says("user")]
    order = np.arange(count)
    if len(trials) == 1:
        rank = {label: at for at, label in enumerate(dict.fromkeys(trials[0]))}
        order = np.argsort([rank[label] for label in trials[0]], kind="stable")
    listed = [cells[at] for cells in users[:1] for at in order]
    if len(set(listed)) > 1 and any(a == b for a, b in pairwise(listed)):
        warn(
            "Rows that follow each other have the same user's label, and are taken as different "
            "users. Give each realisation's users in turn, or add a column named trial."
        )
    return order


def _column_order(header: list[str], matrix: np.ndarray) -> np.ndarray:
    """Return the order of columns such as atom1, atom10, atom2 (pandas' order) by their numbers.

    If these columns are complex, real columns with other names, such as a distance, are left out.
    """
    width = matrix.shape[1]
    names = enumerate(re.fullmatch(r"(\D*)(\d+)\D*", name) for name in header[:width])
    found = {at: name for at, name in names if name}
    numbers = [int(name[2]) for name in found.values()]
    series = len(set(numbers)) == len(found) > 1 and len({n[1] for n in found.values()}) == 1
    others = [at for at in range(width) if at not in found]
    real = [not column.imag.any() for column in matrix.T]
    are_metadata = all(header[at] and real[at] and matrix[:, at].any() for at in others)
    if series and (not others or (are_metadata and not all(real))):
        return np.array(list(found))[np.argsort(numbers)]
    return np.arange(width)
