"""The layout of a channel array: which axis holds realisations, users, atoms and so on.

A layout has a letter of ``AXIS_MEANINGS`` for each axis that is longer than 1, as in BKM. MM stands
for the layer's grid of atoms on two axes: its rows, and then its columns.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simtorch.errors import InputError, check_integer
from simtorch.files.content import Content

DELAYS = re.compile(r"(^|[._])(taus?|toa)($|_)|delay", re.IGNORECASE)
AXIS_MEANINGS = {
    "B": "realisations",
    "K": "users",
    "U": "users in a list",
    "M": "atoms",
    "F": "subcarriers",
    "A": "access points",
    "C": "parts, real and imaginary",
    "P": "paths, summed",
    "I": "of something else",
}

Index = int | Sequence[int] | None  # as ``load_channels`` takes it


@dataclass(frozen=True)
class WantedSizes:
    """The sizes that the channels in a file must have."""

    users: int  # K, or the number of receiving atoms between two stacks
    grid: tuple[int, int]  # the last layer's shape, swapped if the file numbers atoms by column
    subcarriers: int
    between_stacks: bool
    access_points: int | None = None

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
        # A longer list of users makes several realisations, but one of receiving atoms does not.
        is_one_list = self.users == 1 or sizes["U"] in ((), (self.users,))
        enough = listed >= self.users and (is_one_list or not self.between_stacks)
        in_network = (sizes["A"] or (1,)) == (self.access_points or 1,)
        return atoms and expected and in_band and enough and in_network


@dataclass(frozen=True)
class ChannelArray:
    """A variable that may hold the channels, with the layout of its axes once that is known."""

    name: str
    array: np.ndarray
    content: Content  # the whole file, which may also hold delays and frequencies
    wanted: WantedSizes
    alternatives: str | None = None  # sentences on other variables that could be the channels
    letters: str = ""  # the layout
    picks: tuple[int, ...] = ()  # the index to pick on each axis I
    caveats: list[str] = field(default_factory=list)  # a sentence for each guess about the layout

    def __str__(self) -> str:
        return f"{self.name} {list(self.array.shape)}"

    @property
    def sizes(self) -> tuple[int, ...]:
        """The array's shape without the axes of length 1."""
        return self.array.squeeze().shape

    @property
    def is_real(self) -> bool:
        return np.isrealobj(self.array)

    @property
    def has_name_of_paths(self) -> bool:
        """True if the variable is named as Sionna's, QuaDRiGa's or DeepMIMO's path gains are."""
        group, dot, own = self.name.rpartition(".")
        has_arrival_times = f"{group}{dot}ToA" in self.content.arrays
        return own in ("a", "coeff") or (own == "channel" and has_arrival_times)

    @property
    def has_paths(self) -> bool:
        """True if an axis P, the variable's name or delays in its group mark it as path gains."""
        names = {self.name, f"{self.name}_re", f"{self.name}_real"}
        return "P" in self.letters or bool(names & self.content.paths) or self.has_name_of_paths

    def user_rows(self, values: np.ndarray) -> np.ndarray:
        """Return ``values`` in this layout as rows of M atoms, in the order F, A, B and K."""
        picks = iter(self.picks)
        chosen = tuple(next(picks) if axis == "I" else slice(None) for axis in self.letters)
        letters = self.letters.replace("I", "")
        order = sorted(range(len(letters)), key=lambda at: "PCFABKUM".index(letters[at]))
        values = values.squeeze()[chosen].transpose(order)
        values = values.sum(tuple(range(letters.count("P"))), np.result_type(values, float))
        values = values[0] + 1j * values[1] if "C" in letters else values
        return values.reshape(-1, self.wanted.elements)

    def in_words(self) -> str:
        """Describe the array's axes for a message, as in "4 users x 36 atoms"."""
        picks, parts = iter(self.picks), []
        names = iter(["rows of atoms", "columns of atoms"] if "MM" in self.letters else ["atoms"])
        for axis, size in zip(self.letters, self.sizes, strict=True):
            meaning = next(names) if axis == "M" else self.wanted.meaning(axis)
            picked = f", at index {next(picks)}" if axis == "I" else ""
            parts.append(f"{size} {meaning}{picked}")
        return " x ".join(f"({part})" if "," in part else part for part in parts) or "one value"

    def with_axes(self, axes: str, index: Index = None) -> "ChannelArray | None":
        """Apply the layout that the user's ``axes`` and ``index`` give, or return ``None``."""
        letters = str(axes).upper()
        sizes = self.array.shape if len(letters) == self.array.ndim else self.sizes
        # MATLAB drops trailing axes of length 1, and a user may drop that of one realisation.
        for absent in "KB" if self.wanted.users == 1 else "B":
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
        known = set(single) <= set("BKUMFAC" if self.is_real else "BKUMFA")
        one_list = "U" not in letters or "B" not in letters
        sensible = known and one_list and len(set(single)) == len(single)
        fits = sensible and self.wanted.fits(letters, self.sizes)
        return replace(self, letters=letters, picks=picks) if fits else None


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


def _checked_indices(index: Index, sizes: list[int]) -> tuple[int, ...]:
    """Return the index to pick on each axis I that is longer than 1."""
    given = list(index) if isinstance(index, list | tuple) else [index or 0] * len(sizes)
    if len(given) != len(sizes):
        raise InputError(
            f"channel.index needs one value, or one for each I in channel.axes ({len(sizes)})."
        )
    name = "channel.index, which counts from 0,"
    picks = [check_integer(name, at, 0, size - 1) for at, size in zip(given, sizes, strict=True)]
    return tuple(at for at, size in zip(picks, sizes, strict=True) if size > 1)
