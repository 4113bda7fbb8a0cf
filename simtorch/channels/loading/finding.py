"""Finding the channels in a file: which array holds them, and what each of its axes is."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simtorch.channels.loading.axes import WORDS, Reading, Wanted, given_reading, with_parts_apart
from simtorch.channels.loading.groups import refuse_one_user, with_users_joined
from simtorch.channels.loading.guess import fitting_readings, guessed_reading
from simtorch.channels.loading.long_form import Headed, long_form
from simtorch.channels.loading.sources import holds_paths
from simtorch.channels.loading.variables import choose
from simtorch.errors import InputError
from simtorch.files.content import Content, Skipped
from simtorch.files.formats import read_file
from simtorch.files.matrix import matrix_of

BETWEEN_STACKS = (
    "Between two stacks, K in this message and in channel.axes stands for the receiving atoms: "
    "set those with receive.M."
)


class Found(NamedTuple):
    """The variable with the channels, how it is read, and what was assumed to get there."""

    name: str
    array: np.ndarray
    reading: Reading
    content: Content
    rivals: str | None
    doubts: list[str]

    @property
    def has_paths(self) -> bool:
        return "P" in self.reading.letters or holds_paths(self.name, self.content)


def find_channels(
    path: str | os.PathLike[str],
    wanted: Wanted,
    variable: str | Sequence[str] | None,
    axes: str | None,
    index: int | Sequence[int] | None,
    delays: str | None,
    source_is_known: bool,
) -> Found:
    """Read the file and find its channels. ``load_channels`` explains the arguments."""
    content, headed = _read_arrays(path)
    with explained(path, wanted, None):
        if not any(map(str.isdigit, str(variable))):  # or it may name one user's group
            content = with_users_joined(content, wanted.elements, "P" in str(axes).upper())
        name, array, rivals = _chosen(content, wanted, variable, axes, delays)
    header, doubts = headed.get(name), list[str]()
    stated = axes or (header.letters if header and header.is_complete else None)
    if stated and not axes and wanted.subcarriers > 1:
        stated = stated.replace("I", "F", 1)
    with explained(path, wanted, rivals):
        if index is not None and "I" not in str(stated).upper():
            raise InputError("channel.index needs an axis to pick from. Mark it I in channel.axes.")
        if axes and given_reading(array, axes, index, wanted) is None:
            apart = with_parts_apart(array, axes)
            array = apart if given_reading(apart, axes, index, wanted) else array
        if stated is None:
            letters, doubts = guessed_reading(name, array, content, wanted, source_is_known)
            reading = Reading(letters)
            if header:
                doubts.append(
                    f"Its axes are the columns {', '.join(header.names)}. In channel.axes, "
                    "mark any that holds paths P, and any other that is no realisation I."
                )
        elif (given := given_reading(array, stated, index, wanted)) is not None:
            reading = given
        else:
            raise _misfit(array, wanted, stated, by_header=not axes)
    if not axes and index is None and reading.picks:
        doubts = ["channel.index picks another subcarrier."]
    content = replace(content, arrays=content.arrays | (header.beside if header else {}))
    return Found(name, array, reading, content, rivals, doubts)


@contextmanager
def explained(path: str | os.PathLike[str], wanted: Wanted, rivals: str | None) -> Iterator[None]:
    """Add the file's name, and any other variables that fit, to a refusal."""
    try:
        yield
    except InputError as error:
        hints = filter(None, [rivals, None if wanted.groups else BETWEEN_STACKS])
        raise InputError(" ".join([f"Cannot use {path}: {error}", *hints]).strip()) from None


def _chosen(
    content: Content,
    wanted: Wanted,
    variable: str | Sequence[str] | None,
    axes: str | None,
    delays: str | None,
) -> tuple[str, np.ndarray, str | None]:
    """Choose the variable by its lengths, or else by the user's axes, or else by its name."""
    if len(content.arrays) > 1:
        content = replace(content, arrays={n: a for n, a in content.arrays.items() if n != delays})
    name, array, rivals = choose(
        content,
        variable,
        lambda name, array: bool(fitting_readings(name, array, content, wanted)),
        lambda _, array: bool(axes and given_reading(array, axes, None, wanted)),
        lambda name, _: holds_paths(name, content),
    )
    if variable is None:
        refuse_one_user(name, content, wanted.elements)
    return name, array, rivals


def load_matrices(path: str | os.PathLike[str]) -> np.ndarray:
    """``[K, M, M]`` or ``[M, M]``: a file's one array of square matrices, or MATLAB's [M, M, K]."""
    found, (content, _) = [], _read_arrays(path)
    for name, array in content.arrays.items():
        array = array.squeeze()
        if array.ndim == 3 and array.shape[0] == array.shape[1] != array.shape[2]:
            array = array.transpose(2, 0, 1)
        if array.ndim in (2, 3) and array.shape[-1] == array.shape[-2]:
            found.append((name, array))
    if len(found) != 1:
        names = ", ".join(name for name, _ in found) or "none"
        raise InputError(
            f"{path} must hold one array [K, M, M] or [M, M]; it has {names}."
            + content.why_skipped()
        )
    return found[0][1]


def _read_arrays(path: str | os.PathLike[str]) -> tuple[Content, dict[str, Headed | None]]:
    """The content with its tables as arrays, and what their headers say of the axes."""
    content, headed = read_file(path), dict[str, Headed | None]()
    arrays, skipped = dict(content.arrays), dict(content.skipped)
    for name, table in content.tables.items():
        try:
            array, headed[name] = long_form(table) or (matrix_of(table), None)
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
    return content, headed


def _misfit(array: np.ndarray, wanted: Wanted, axes: str, by_header: bool) -> InputError:
    needed = f"K={wanted.users} and M={wanted.elements}"
    if wanted.subcarriers > 1 or "F" in str(axes).upper():
        needed += f", with band.subcarriers={wanted.subcarriers}"
    if by_header:
        found = ", ".join(
            f"{size} {WORDS[axis]}" for axis, size in zip(axes, array.shape, strict=True)
        )
        return InputError(f"Its columns give {found}, which does not fit {needed}. Set K and M.")
    return InputError(
        f"channel.axes={axes} does not fit shape {list(array.shape)} with {needed}. Give a letter "
        "for each axis: B realisations, K users, U a list of users, M atoms (MM their rows and "
        "columns), F subcarriers, C real and imaginary parts, P paths to sum, I any other to pick "
        "one index of."
    )
