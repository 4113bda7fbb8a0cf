"""Which axis is which.

A reading is a string with a letter of ``WORDS`` for each axis that is longer than 1. MM stands for
a picture of the layer: its rows, and then its columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from simtorch.errors import InputError, check_integer

WORDS = {
    "B": "realisations",
    "K": "users",
    "U": "users in a list",
    "M": "atoms",
    "F": "subcarriers",
    "C": "parts, real and imaginary",
    "P": "paths, summed",
    "I": "of something else",
}


@dataclass(frozen=True)
class Wanted:
    """K, the shape of the last layer as the file would draw it, and F.

    Attributes:
        groups: Whether a longer list of users makes several realisations. One of atoms does not.
    """

    users: int
    picture: tuple[int, int]
    subcarriers: int = 1
    groups: bool = True

    @property
    def elements(self) -> int:
        """M."""
        return math.prod(self.picture)

    def fits(self, letters: str, shape: tuple[int, ...]) -> bool:
        """Whether axes of these lengths can be read so."""
        sizes = {
            axis: tuple(size for letter, size in zip(letters, shape, strict=True) if letter == axis)
            for axis in WORDS
        }
        atoms = sizes["M"] == self.picture or (sizes["M"] or (1,)) == (self.elements,)
        listed = math.prod(sizes["B"] + sizes["K"] + sizes["U"])
        expected = sizes["K"] in ((), (self.users,)) and sizes["C"] in ((), (2,))
        in_band = sizes["F"] in ((), (self.subcarriers,))
        whole = self.groups or self.users == 1 or sizes["U"] in ((), (self.users,))
        return atoms and expected and in_band and whole and listed >= self.users


@dataclass(frozen=True)
class Reading:
    """The letters, and the index that is picked on each axis I."""

    letters: str
    picks: tuple[int, ...] = ()

    def user_rows(self, array: np.ndarray, elements: int) -> np.ndarray:
        """``[U, M]``, with the users of each realisation after each other, for each F in turn."""
        picks = iter(self.picks)
        chosen = tuple(next(picks) if axis == "I" else slice(None) for axis in self.letters)
        letters = self.letters.replace("I", "")
        order = sorted(range(len(letters)), key=lambda at: "PCFBKUM".index(letters[at]))
        array = array.squeeze()[chosen].transpose(order)
        array = array.sum(tuple(range(letters.count("P"))), np.result_type(array, float))
        return (array[0] + 1j * array[1] if "C" in letters else array).reshape(-1, elements)

    def in_words(self, array: np.ndarray, wanted: Wanted) -> str:
        """Each axis's length and meaning."""
        picks, parts = iter(self.picks), []
        words = WORDS if wanted.groups else WORDS | dict.fromkeys("KU", "receiving atoms")
        names = iter(["rows of atoms", "columns of atoms"] if "MM" in self.letters else ["atoms"])
        for axis, size in zip(self.letters, array.squeeze().shape, strict=True):
            picked = f", at index {next(picks)}" if axis == "I" else ""
            parts.append(f"{size} {next(names) if axis == 'M' else words[axis]}{picked}")
        return " x ".join(f"({part})" if "," in part else part for part in parts) or "one value"


def readings(shape: tuple[int, ...], real: bool, wanted: Wanted) -> list[str]:
    """All that fit these long axes, without F, P and I."""
    atoms = "M" if wanted.elements > 1 else ""
    layouts = [
        users + atoms + parts for users in ("BK", "U", "") for parts in ("", "C")[: 1 + real]
    ]
    flat = ["".join(order) for layout in layouts for order in permutations(layout)]
    every = flat + [letters.replace("M", "MM") for letters in flat if "M" in letters]
    return [each for each in every if len(each) == len(shape) and wanted.fits(each, shape)]


def likeliest(fitting: list[str]) -> list[str]:
    """The usual reading if that is among them, or else all that are as likely as each other."""
    usual = ("BKM", "UM", "M", "BK", "U", "")
    for pool in ([letters for letters in fitting if "MM" not in letters], fitting):
        plain = {letters: letters.replace("MM", "M") for letters in pool}
        # In a real array, an outer axis of 2 is far more likely the two parts than anything else.
        for preferred in (
            [letters for letters in pool if letters[-1:] == "C" and plain[letters][:-1] in usual],
            [letters for letters in pool if letters[:1] == "C" and plain[letters][1:] in usual],
            [letters for letters in pool if plain[letters] in usual],
            [letters for letters in pool if letters.endswith("C")],
            pool,
        ):
            if preferred:
                return preferred
    return []


def given_reading(
    array: np.ndarray, axes: str, index: int | Sequence[int] | None, wanted: Wanted
) -> Reading | None:
    """The reading that the user's ``axes`` and ``index`` mean, if it fits."""
    letters, shape = str(axes).upper(), array.squeeze().shape
    sizes = array.shape if len(letters) == array.ndim else shape
    # MATLAB drops trailing axes of length 1, and a user may have dropped that of one realisation.
    for absent in "KB" if wanted.users == 1 else "B":
        if len(letters) > len(sizes):
            letters = letters.replace(absent, "")
    if letters[len(sizes) :].strip("PI") or len(letters) < len(sizes):
        return None
    sized = list(zip(letters, [*sizes, *[1] * len(letters)], strict=False))
    picks = _picks(index, [size for axis, size in sized if axis == "I"])
    letters = "".join(axis for axis, size in sized if size > 1)
    if not {"B", "K"} <= set(letters):
        letters = letters.replace("B", "U").replace("K", "U")
    single = letters.replace("MM", "M").replace("P", "").replace("I", "")
    known = set(single) <= set("BKUMFC" if np.isrealobj(array) else "BKUMF")
    one_list = "U" not in letters or "B" not in letters
    sensible = known and one_list and len(set(single)) == len(single)
    return Reading(letters, picks) if sensible and wanted.fits(letters, shape) else None


def has_parts_in_rows(array: np.ndarray, elements: int) -> bool:
    """Whether it looks like a table with a real and an imaginary column for each atom."""
    shape = array.squeeze().shape
    return np.isrealobj(array) and elements > 1 and len(shape) == 2 and shape[1] == 2 * elements


def with_parts_apart(array: np.ndarray, axes: str) -> np.ndarray:
    """A real matrix with its halves, or for a last C its alternate columns, on an axis C."""
    letters, matrix = str(axes).upper(), array.squeeze()
    if "C" not in letters or matrix.ndim != 2 or np.iscomplexobj(matrix):
        return array
    rows, columns = matrix.shape
    if letters[0] == "C":
        return array if rows % 2 else matrix.reshape(2, -1, columns)
    shape = (rows, -1, 2) if letters[-1] == "C" else (rows, 2, -1)
    return array if columns % 2 else matrix.reshape(shape)


def _picks(index: int | Sequence[int] | None, sizes: list[int]) -> tuple[int, ...]:
    """The checked index of each long axis I."""
    given = list(index) if isinstance(index, list | tuple) else [index or 0] * len(sizes)
    if len(given) != len(sizes):
        raise InputError(
            f"channel.index needs one value, or one for each I in channel.axes ({len(sizes)})."
        )
    name = "channel.index, which counts from 0,"
    picks = [
        (check_integer(name, at, 0, size - 1), size) for at, size in zip(given, sizes, strict=True)
    ]
    return tuple(at for at, size in picks if size > 1)
