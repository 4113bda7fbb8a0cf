"""From a user's file to channels ``[B, K, M]``."""

import logging
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.loading.axes import WORDS, Reading, Wanted, given_reading, with_parts_apart
from simtorch.channels.loading.band import Band
from simtorch.channels.loading.guess import fitting_readings, guessed_reading, is_path_gains
from simtorch.channels.loading.long_form import Headed, long_form
from simtorch.channels.loading.values import check_finite, check_plausible
from simtorch.channels.loading.variables import choose
from simtorch.errors import InputError, check_choice, check_integer
from simtorch.files.content import Content, Skipped
from simtorch.files.formats import read_file
from simtorch.files.matrix import matrix_of
from simtorch.physics.band import checked_frequencies
from simtorch.physics.geometry import Geometry

log = logging.getLogger(__name__)

BETWEEN_STACKS = (
    "Between two stacks, K in this message and in channel.axes stands for the receiving atoms: "
    "set those with receive.M."
)


def load_channels(
    path: str | os.PathLike[str],
    geometry: Geometry,
    users: int | Geometry,
    *,
    variable: str | Sequence[str] | None = None,
    axes: str | None = None,
    index: int | Sequence[int] | None = None,
    conjugate: bool = False,
    order: str = "row",
    dtype: torch.dtype = torch.complex64,
    frequencies_hz: Any = None,
    delays: str | None = None,
) -> Tensor:
    """Channels ``[B, K, M]`` from a file. docs/channels.md has the rules.

    Whatever it has to guess, it says in a warning, with the argument that settles it.

    Args:
        path: A NumPy, PyTorch, HDF5, MATLAB, Octave, Excel or text file.
        geometry: A stack's ``geometry``, whose last layer gives M.
        users: K. Or a receiving stack's ``geometry``, for G ``[B, M_rx, M_tx]``.
        variable: The array's name, or the names of its real and imaginary parts.
        axes: A letter for each axis, such as ``KMB``, where the sizes do not tell. An axis P is
            summed, as paths are, and of an axis I one index is picked.
        index: That index, from 0, or one for each I. The default is the first.
        conjugate: True if the file holds h_k where H has h_k^H.
        order: How its atoms are numbered: ``row`` by row, ``column`` by column, or as ``sionna``
            does, column by column from the top.
        dtype: Of the result.
        frequencies_hz: ``[F]``, a band, which makes them ``[B, F, K, M]``: from an axis F, or from
            paths whose gains are those at the carrier.
        delays: The name of those paths' delays, in seconds, unless it tells that by itself.
    """
    receivers = _atom_order(users, order) if isinstance(users, Geometry) else None
    users = check_integer("K (users)", users if receivers is None else len(receivers))
    atoms, elements = _atom_order(geometry, order), geometry.sizes[-1]
    if not isinstance(conjugate, bool):
        raise InputError(f"channel.conjugate must be true or false, got {conjugate!r}.")
    height, width = geometry.shapes[-1]
    band = _band(geometry, frequencies_hz, delays, conjugate)
    picture = (height, width) if order == "row" else (width, height)
    wanted = Wanted(users, picture, len(band.frequencies_hz) if band else 1, receivers is None)
    name, array, reading, rows = _channels_in(path, wanted, variable, axes, index, band)
    count, spare = divmod(rows.shape[1], users)
    log.info(
        "Read %s %s from %s as %s.", name, list(array.shape), path, reading.in_words(array, wanted)
    )
    check_plausible(rows.reshape(-1, elements), name, path)
    if spare:
        warnings.warn(
            f"{path} lists {rows.shape[1]} users, which make {count} groups of K={users}. "
            f"The last {spare} are left over and not used.",
            stacklevel=2,
        )
    grouped = rows[:, : count * users, atoms].reshape(-1, count, users, elements).astype(complex)
    grouped = grouped if receivers is None else grouped[:, :, receivers]
    channels = torch.from_numpy(np.ascontiguousarray(grouped.swapaxes(0, 1))).to(dtype)
    channels = channels if band else channels[:, 0]
    return channels.conj_physical() if conjugate else channels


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


def _band(
    geometry: Geometry, frequencies_hz: Any, delays: str | None, conjugate: bool
) -> Band | None:
    if frequencies_hz is not None:
        carrier = geometry.frequency_hz
        return Band(checked_frequencies(frequencies_hz, carrier), carrier, delays, conjugate)
    if delays is not None:
        warnings.warn("Without a band, channel.delays has no effect.", stacklevel=3)
    return None


def _channels_in(
    path: str | os.PathLike[str],
    wanted: Wanted,
    variable: str | Sequence[str] | None,
    axes: str | None,
    index: int | Sequence[int] | None,
    band: Band | None,
) -> tuple[str, np.ndarray, Reading, np.ndarray]:
    """The variable's name, its array, how it is read, and its rows ``[F, U, M]``."""
    content, headed = _read_arrays(path)
    rivals, doubts = None, list[str]()
    try:
        name, array, rivals = _chosen(content, wanted, variable, axes, band)
        header = headed.get(name)
        stated = axes or (header.letters if header and header.is_complete else None)
        if stated and not axes and wanted.subcarriers > 1:
            stated = stated.replace("I", "F", 1)
        if index is not None and "I" not in str(stated).upper():
            raise InputError("channel.index needs an axis to pick from. Mark it I in channel.axes.")
        if axes and given_reading(array, axes, index, wanted) is None:
            apart = with_parts_apart(array, axes)
            array = apart if given_reading(apart, axes, index, wanted) else array
        if stated is None:
            letters, doubts = guessed_reading(name, array, content, wanted)
            reading = Reading(letters)
            if header:
                doubts.append(
                    f"Its axes are the columns {', '.join(header.names)}. In channel.axes, mark "
                    "any that holds paths P, and any other that is no realisation I."
                )
        elif (given := given_reading(array, stated, index, wanted)) is not None:
            reading = given
        else:
            raise _misfit(array, wanted, stated, by_header=not axes)
        if not axes and index is None and reading.picks:
            doubts = ["channel.index picks another subcarrier."]
        check_finite(name, array)
        if band:
            beside = replace(content, arrays=content.arrays | (header.beside if header else {}))
            rows = band.user_rows(name, array, reading, beside, wanted.elements)
        else:
            rows = reading.user_rows(array, wanted.elements)[None]
    except InputError as error:
        hints = filter(None, [rivals, None if wanted.groups else BETWEEN_STACKS])
        raise InputError(" ".join([f"Cannot use {path}: {error}", *hints]).strip()) from None
    if rivals:
        warnings.warn(
            f"Assumed that {name} holds the channels in {path}. {rivals} If {name} is right, "
            f"channel.variable={name} says so.",
            stacklevel=3,
        )
    if doubts:
        warnings.warn(
            f"Assumed that {name} {list(array.shape)} in {path} is "
            f"{reading.in_words(array, wanted)}. {' '.join(doubts)} If it is read right, "
            f"channel.axes={reading.letters} says so.",
            stacklevel=3,
        )
    return name, array, reading, rows


def _chosen(
    content: Content,
    wanted: Wanted,
    variable: str | Sequence[str] | None,
    axes: str | None,
    band: Band | None,
) -> tuple[str, np.ndarray, str | None]:
    """By its lengths, or else by the user's axes, or else by a ray tracer's name for it."""
    if band and len(content.arrays) > 1:
        content = replace(
            content, arrays={n: a for n, a in content.arrays.items() if n != band.delays}
        )
    return choose(
        content,
        variable,
        lambda name, array: bool(fitting_readings(name, array, content, wanted)),
        lambda _, array: bool(axes and given_reading(array, axes, None, wanted)),
        lambda name, _: is_path_gains(name),
    )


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


def _atom_order(geometry: Geometry, order: str) -> np.ndarray:
    """For each of our atoms, its number in the file."""
    rows, columns = geometry.shapes[-1]
    if check_choice("channel.order", order, ["row", "column", "sionna"]) == "row":
        return np.arange(rows * columns)
    by_column = np.arange(rows * columns).reshape(columns, rows).T
    return (by_column[::-1] if order == "sionna" else by_column).ravel()
