"""The layout of a channel array: which axis holds realisations, users, atoms and so on.

A layout has a letter of ``AXIS_MEANINGS`` for each axis that is longer than 1, as in BKM. MM stands
for the layer's grid of atoms on two axes: its rows, and then its columns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from simtorch.channels.loading.sources import holds_paths
from simtorch.errors import InputError, check_integer
from simtorch.files.content import Content

AXIS_MEANINGS = {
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
class WantedSizes:
    """The sizes that the channels in a file must have.

    Attributes:
        users: K, or the number of receiving atoms between two stacks.
        grid: The last layer's rows and columns, swapped if the file numbers atoms by column.
        subcarriers: F.
        between_stacks: True for a channel between two stacks. A longer list of users makes several
            realisations, but a longer list of receiving atoms does not.
    """

    users: int
    grid: tuple[int, int]
    subcarriers: int = 1
    between_stacks: bool = False

    @property
    def elements(self) -> int:
        """M, the number of atoms in the last layer."""
        return math.prod(self.grid)

    @property
    def users_key(self) -> str:
        """The config key that sets ``users``, for messages."""
        return "receive.M" if self.between_stacks else "K"

    def meaning(self, letter: str) -> str:
        """Return what an axis with that letter holds, for messages."""
        is_receiver = self.between_stacks and letter in "KU"
        return "receiving atoms" if is_receiver else AXIS_MEANINGS[letter]

    def fits(self, letters: str, shape: tuple[int, ...]) -> bool:
        """True if an array of this shape can have the layout ``letters``."""
        sizes = {
            axis: tuple(size for letter, size in zip(letters, shape, strict=True) if letter == axis)
            for axis in AXIS_MEANINGS
        }
        atoms = sizes["M"] == self.grid or (sizes["M"] or (1,)) == (self.elements,)
        listed = math.prod(sizes["B"] + sizes["K"] + sizes["U"])
        expected = sizes["K"] in ((), (self.users,)) and sizes["C"] in ((), (2,))
        in_band = sizes["F"] in ((), (self.subcarriers,))
        is_one_list = self.users == 1 or sizes["U"] in ((), (self.users,))
        enough = listed >= self.users and (is_one_list or not self.between_stacks)
        return atoms and expected and in_band and enough


@dataclass(frozen=True)
class Layout:
    """A letter for each axis that is longer than 1, and the index to pick on each axis I."""

    letters: str
    picks: tuple[int, ...] = ()

    def user_rows(self, array: np.ndarray, elements: int) -> np.ndarray:
        """Return the array as rows of M atoms, ordered by subcarrier, realisation and user."""
        picks = iter(self.picks)
        chosen = tuple(next(picks) if axis == "I" else slice(None) for axis in self.letters)
        letters = self.letters.replace("I", "")
        order = sorted(range(len(letters)), key=lambda at: "PCFBKUM".index(letters[at]))
        array = array.squeeze()[chosen].transpose(order)
        array = array.sum(tuple(range(letters.count("P"))), np.result_type(array, float))
        return (array[0] + 1j * array[1] if "C" in letters else array).reshape(-1, elements)

    def in_words(self, array: np.ndarray, wanted: WantedSizes) -> str:
        """Describe the array's axes for a message, as in "4 users x 36 atoms"."""
        picks, parts = iter(self.picks), []
        names = iter(["rows of atoms", "columns of atoms"] if "MM" in self.letters else ["atoms"])
        for axis, size in zip(self.letters, array.squeeze().shape, strict=True):
            picked = f", at index {next(picks)}" if axis == "I" else ""
            parts.append(f"{size} {next(names) if axis == 'M' else wanted.meaning(axis)}{picked}")
        return " x ".join(f"({part})" if "," in part else part for part in parts) or "one value"


class ChannelArray(NamedTuple):
    """The variable of a file that holds the channels, with the layout of its axes.

    Attributes:
        content: The whole file, which may also hold delays and frequencies.
        alternatives: A sentence on other variables that could be the channels, if there are any.
        caveats: A sentence for each assumption that was made to find the layout.
    """

    name: str
    array: np.ndarray
    layout: Layout
    content: Content
    alternatives: str | None
    caveats: list[str]

    @property
    def has_paths(self) -> bool:
        return "P" in self.layout.letters or holds_paths(self.name, self.content)


def fitting_layouts(shape: tuple[int, ...], real: bool, wanted: WantedSizes) -> list[str]:
    """Return all layouts without F, P and I that fit a shape, which has no axes of length 1."""
    atoms = "M" if wanted.elements > 1 else ""
    orders = [users + atoms + parts for users in ("BK", "U", "") for parts in ("", "C")[: 1 + real]]
    flat = ["".join(order) for layout in orders for order in permutations(layout)]
    every = flat + [letters.replace("M", "MM") for letters in flat if "M" in letters]
    return [each for each in every if len(each) == len(shape) and wanted.fits(each, shape)]


def likeliest(fitting: list[str]) -> list[str]:
    """Return the usual layout if it is among the ``fitting``, or else all equally likely ones."""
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


def given_layout(
    array: np.ndarray, axes: str, index: int | Sequence[int] | None, wanted: WantedSizes
) -> Layout | None:
    """Return the layout that the user's ``axes`` and ``index`` give, or ``None`` if it misfits."""
    letters, shape = str(axes).upper(), array.squeeze().shape
    sizes = array.shape if len(letters) == array.ndim else shape
    # MATLAB drops trailing axes of length 1, and a user may have dropped that of one realisation.
    for absent in "KB" if wanted.users == 1 else "B":
        if len(letters) > len(sizes):
            letters = letters.replace(absent, "")
    if letters[len(sizes) :].strip("PI") or len(letters) < len(sizes):
        return None
    sized = list(zip(letters, [*sizes, *[1] * len(letters)], strict=False))
    picks = _checked_indices(index, [size for axis, size in sized if axis == "I"])
    letters = "".join(axis for axis, size in sized if size > 1)
    if not {"B", "K"} <= set(letters):
        letters = letters.replace("B", "U").replace("K", "U")
    single = letters.replace("MM", "M").replace("P", "").replace("I", "")
    known = set(single) <= set("BKUMFC" if np.isrealobj(array) else "BKUMF")
    one_list = "U" not in letters or "B" not in letters
    sensible = known and one_list and len(set(single)) == len(single)
    return Layout(letters, picks) if sensible and wanted.fits(letters, shape) else None


def with_parts_apart(array: np.ndarray, axes: str) -> np.ndarray:
    """Reshape a real matrix so that its real and imaginary parts lie on an axis C.

    The parts are the two halves of the rows if C comes first in ``axes``, alternate columns if C
    comes last, and otherwise the two halves of the columns.
    """
    letters, matrix = str(axes).upper(), array.squeeze()
    if "C" not in letters or matrix.ndim != 2 or np.iscomplexobj(matrix):
        return array
    rows, columns = matrix.shape
    if letters[0] == "C":
        return array if rows % 2 else matrix.reshape(2, -1, columns)
    shape = (rows, -1, 2) if letters[-1] == "C" else (rows, 2, -1)
    return array if columns % 2 else matrix.reshape(shape)


def _checked_indices(index: int | Sequence[int] | None, sizes: list[int]) -> tuple[int, ...]:
    """Return the index to pick on each axis I that is longer than 1."""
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
