"""Tables with a row for each user and atom, as pandas and databases write them."""

import re
from typing import NamedTuple

import numpy as np

from simtorch.channels.loading.polar import amplitudes_db, phases_deg
from simtorch.channels.loading.sources import DELAYS
from simtorch.errors import InputError
from simtorch.files.columns import Column, columns_of, split_header
from simtorch.files.content import check_size
from simtorch.files.headers import Header
from simtorch.files.table import Table

LETTERS = {"realization": "B", "user": "K", "atom": "M", "path": "P", "subcarrier": "I"}
MOST_COLUMNS = 32


class Headed(NamedTuple):
    """What the headers say of the axes: the columns' names, and a letter or ? for each.

    Attributes:
        beside: What its other columns say of a band: its frequencies, or the paths' delays.
    """

    names: list[str]
    letters: str
    beside: dict[str, np.ndarray]

    @property
    def is_complete(self) -> bool:
        """Whether that is a reading."""
        single = self.letters.replace("MM", "M")
        return "?" not in single and all(single.count(axis) < 2 for axis in "BKM")


def long_form(table: Table) -> tuple[np.ndarray, Headed] | None:
    """The array, with an axis for each index column. It is ``None`` for a table of another form."""
    if max((len(cells) for _, cells in table.rows), default=0) > MOST_COLUMNS:
        return None
    headers = [Header(name) for name in split_header(table)[0]]
    parts = [sum(header.says(part) for header in headers) for part in ("real", "imaginary")]
    users, atoms = (sum(header.says(axis) for header in headers) for axis in ("user", "atom"))
    indexed = users == 1 and atoms in (1, 2)
    if not (indexed or (parts == [1, 1] and len(headers) > 2)):
        return None
    columns = columns_of(table)
    if (found := _values(columns)) is None:
        if indexed and len(columns) > 2 and all(c.name and np.isrealobj(c.values) for c in columns):
            raise InputError(
                "It has a row for each user and atom, but its values cannot be told among "
                f"{', '.join(column.name for column in columns)}. Name one pair of columns re and "
                "im, or magnitude and phase_deg."
            )
        return None
    values, used = found
    indices = _index_columns([column for column in columns if not any(column is c for c in used)])
    indices, letters = _with_picture(indices)
    array, beside = _filled(values, indices, used[0]), {}
    for column in (c for c in columns if np.isrealobj(c.values) and np.isfinite(c.values).all()):
        if column.header.says("frequency"):
            beside[column.name] = np.unique(column.values)
        elif DELAYS.search(column.name):
            beside[column.name] = _filled(column.values, indices, used[0]).real
    return array, Headed([column.name for column in indices], letters, beside)


def _values(columns: list[Column]) -> tuple[np.ndarray, list[Column]] | None:
    """The complex values, and the columns that they come from."""
    real, imaginary = (
        [c for c in columns if c.header.says(part)] for part in ("real", "imaginary")
    )
    whole = [column for column in columns if np.iscomplexobj(column.values)]
    phase = [column for column in columns if column.header.says("phase")]
    level = [column for column in columns if column.header.amplitude_rank]
    if len(real) == len(imaginary) == 1:
        return real[0].numbers() + 1j * imaginary[0].numbers(), real + imaginary
    if len(whole) == 1:
        return whole[0].numbers(), whole
    if len(phase) == len(level) == 1:
        fix = "Give headers such as phase_deg and magnitude_db, and values in those units."
        (angle, doubt), (decibels, other) = phases_deg(phase[0], fix), amplitudes_db(level[0], fix)
        if doubt or other:
            raise InputError(f"{doubt or other} {fix}")
        return 10 ** (decibels / 20) * np.exp(1j * np.radians(angle)), level + phase
    return None


def _letter(column: Column) -> str:
    letters = [letter for axis, letter in LETTERS.items() if column.header.says(axis)]
    # A frequency is as good as a subcarrier's number.
    return letters[-1] if letters else "I" if column.header.says("frequency", "wavelength") else "?"


def _with_picture(indices: list[Column]) -> tuple[list[Column], str]:
    """The columns and their letters, with the atoms' rows and columns last and in that order."""
    atoms = [column for column in indices if _letter(column) in "M?"]
    picture = [c for axis in ("row", "column") for c in atoms if c.header.says(axis)]
    rest = [column for column in indices if not any(column is each for each in picture)]
    letters = "".join(map(_letter, rest))
    if len(picture) == len(indices) - len(rest) == 2 and "M" not in letters:
        return rest + picture, letters + "MM"
    return indices, "".join(map(_letter, indices)).replace("MM", "??")


def _index_columns(columns: list[Column]) -> list[Column]:
    """Those that are named as axes, and then as few others as tell all rows apart."""

    def distinct(chosen: list[Column]) -> int:
        return len(set(zip(*(column.entries for column in chosen), strict=True)))

    varying = [column for column in columns if column.varies]
    chosen: list[Column] = []
    for column in sorted(varying, key=lambda c: (_letter(c) == "?", distinct([c]))):
        numbers_rows = _letter(column) == "?" and chosen and distinct([column]) == len(column.lines)
        if distinct([*chosen, column]) > distinct(chosen) and not numbers_rows:
            chosen.append(column)
    return [column for column in varying if any(column is each for each in chosen)]


def _filled(values: np.ndarray, indices: list[Column], located: Column) -> np.ndarray:
    """Each value in its place. Only paths may be absent, since not every user has as many."""
    if not indices:
        return values
    labels, places = zip(*map(_ranks, indices), strict=True)
    shape = tuple(map(len, labels))
    check_size(16 * int(np.prod(shape, dtype=object)))
    first = np.zeros(len(values), dtype=bool)
    first[np.unique(np.ravel_multi_index(places, shape), return_index=True)[1]] = True
    names = " and ".join(column.name for column in indices)
    located.require(first, f"is a second value for the same {names}")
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


def _ranks(column: Column) -> tuple[list[str], np.ndarray]:
    """The distinct labels, UE2 before UE10 and words as they come, and each row's place."""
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
