"""From a user's file to channels ``[B, K, M]``."""

import logging
import os
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.files.axes import choose_reading, readings, user_rows, with_parts_apart
from simtorch.channels.files.formats import read_variables
from simtorch.channels.files.variables import choose
from simtorch.errors import InputError, check_choice, check_integer
from simtorch.physics.geometry import Geometry

log = logging.getLogger(__name__)


def load_channels(
    path: str | os.PathLike[str],
    geometry: Geometry,
    users: int,
    *,
    variable: str | Sequence[str] | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    order: str = "row",
    dtype: torch.dtype = torch.complex64,
) -> Tensor:
    """Channels ``[B, K, M]`` from a file. docs/channels.md has the rules.

    Args:
        path: A NumPy, PyTorch, HDF5, MATLAB, Octave or CSV file.
        geometry: A stack's ``geometry``, whose last layer gives M.
        users: K.
        variable: The array's name, or the names of its real and imaginary parts.
        axes: A letter for each axis, such as ``KMB``, where the sizes do not tell.
        conjugate: True if the file holds h_k where H has h_k^H.
        order: How its atoms are numbered: ``row`` by row, ``column`` by column, or as ``sionna``
            does, column by column from the top.
        dtype: Of the result.
    """
    check_integer("K (users)", users)
    atoms, elements = _atom_order(geometry, order), geometry.sizes[-1]
    if not isinstance(conjugate, bool):
        raise InputError(f"channel.conjugate must be true or false, got {conjugate!r}.")
    variables = read_variables(path)
    try:
        name, array = choose(variables, variable, lambda a: bool(readings(a, users, elements)))
        array = with_parts_apart(array, axes, elements)
        letters = choose_reading(array, axes, users, elements)
        _check_values(name, array)
    except InputError as error:
        raise InputError(f"Cannot use {path}: {error}") from None

    rows = user_rows(array, letters, elements)
    count, spare = divmod(len(rows), users)
    log.info("Read %s %s from %s, with axes %s.", name, list(array.shape), path, letters or "M")
    if spare:
        warnings.warn(
            f"{path} lists {len(rows)} users, which make {count} groups of K={users}. "
            f"The last {spare} are left over and not used.",
            stacklevel=2,
        )
    if np.isrealobj(rows):
        warnings.warn(
            f"The channels in {path} are real. Was the imaginary part lost? If an axis holds the "
            "two parts, mark it C in channel.axes.",
            stacklevel=2,
        )
    grouped = rows[: count * users].reshape(count, users, elements).astype(complex)[..., atoms]
    channels = torch.from_numpy(np.ascontiguousarray(grouped)).to(dtype)
    return channels.conj_physical() if conjugate else channels


def load_matrices(path: str | os.PathLike[str]) -> np.ndarray:
    """``[K, M, M]`` or ``[M, M]``: a file's one array of square matrices, or MATLAB's [M, M, K]."""
    found = []
    for name, array in read_variables(path).items():
        array = array.squeeze()
        if array.ndim == 3 and array.shape[0] == array.shape[1] != array.shape[2]:
            array = array.transpose(2, 0, 1)
        if array.ndim in (2, 3) and array.shape[-1] == array.shape[-2]:
            found.append((name, array))
    if len(found) != 1:
        names = ", ".join(name for name, _ in found) or "none"
        raise InputError(f"{path} must hold one array [K, M, M] or [M, M]; it has {names}.")
    return found[0][1]


def _atom_order(geometry: Geometry, order: str) -> np.ndarray:
    """For each of our atoms, its number in the file."""
    rows, columns = geometry.shapes[-1]
    if check_choice("channel.order", order, ["row", "column", "sionna"]) == "row":
        return np.arange(rows * columns)
    by_column = np.arange(rows * columns).reshape(columns, rows).T
    return (by_column[::-1] if order == "sionna" else by_column).ravel()


def _check_values(name: str, array: np.ndarray) -> None:
    bad = ~np.isfinite(array)
    if bad.any():
        first = np.unravel_index(bad.argmax(), array.shape)
        fault = "NaN" if np.isnan(array[first]) else "infinity"
        raise InputError(
            f"{name} holds {fault} at index {[int(at) for at in first]}, counting from 0 "
            f"({bad.sum()} such values in all). Remove them, or write zeros for a blocked user."
        )
    if not array.any():
        raise InputError(f"{name} is all zeros. Were its numbers rounded when it was saved?")
