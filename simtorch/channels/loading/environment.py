"""Loading the three matrices of a stack in the environment from one file, such as SimRIS's."""

import logging
import os
from collections.abc import Sequence

import numpy as np
import torch

from simtorch.channels.environment import Surroundings
from simtorch.channels.loading.arrays import read_arrays
from simtorch.channels.loading.load import check_finite
from simtorch.errors import InputError, check_choice, warn
from simtorch.files.content import Content
from simtorch.files.formats import using
from simtorch.physics.geometry import Geometry

log = logging.getLogger(__name__)

ROLES = "the users' channel", "the incident one", "the direct one"
NAMES = {"simtorch": ("H", "G", "D"), "simris": ("G", "H", "D")}


def load_environment(
    path: str | os.PathLike[str],
    geometry: Geometry,
    *,
    source: str | None = None,
    variables: Sequence[str] | None = None,
    conjugate: bool = False,
    dtype: torch.dtype = torch.complex64,
) -> Surroundings:
    """Read H ``[B, K, M]``, G ``[B, M, N]`` and any D ``[B, K, N]`` from one file.

    The realisations are on the first or the last axis. If both fit, it is the last in a MATLAB or
    Octave file, and else the first. A matrix without that axis serves all of them.

    Args:
        path: A file of named arrays, in a format that ``load_channels`` reads.
        geometry: A stack's ``geometry``, which gives M.
        source: ``simris`` for a file of SimRIS 2, whose H is the incident channel and whose G is
            the users'. Or ``simtorch``. The default is whichever fits the arrays' shapes.
        variables: Instead, the names of the users' channel, the incident one and any direct one.
        conjugate: True if a delay lowers the file's phases, as it does those of measured atoms.
        dtype: The result's complex type.
    """
    if not isinstance(geometry, Geometry):
        raise InputError("load_environment takes a stack's geometry second: pass stack.geometry.")
    if not isinstance(conjugate, bool):
        raise InputError(f"conjugate must be true or false, got {conjugate!r}.")
    is_list = isinstance(variables, Sequence) and not isinstance(variables, str)
    if variables is not None and (source or not is_list or len(variables) not in (2, 3)):
        raise InputError(
            "Give either a source, or the names of the users' channel, the incident one and any "
            "direct one, as in [H,G,D]."
        )
    content = read_arrays(path)[0]
    with using(path):
        if variables is None:
            source = _source_of(content, geometry) if source is None else source
            variables = _names(check_choice("source", source, NAMES), content)
            if len(variables) < 3:
                warn(f"{path} has no D, so there is no direct link. The variables can name one.")
        matrices = _matrices(content, geometry, variables)
    roles = (f"{name} as {role}" for name, role in zip(variables, ROLES, strict=False))
    log.info("Read from %s: %s.", path, ", ".join(roles))
    count = max(map(len, matrices))
    arrays = (np.array(each.conj() if conjugate else each, complex, order="C") for each in matrices)
    tensors = (torch.from_numpy(each).to(dtype).expand(count, -1, -1) for each in arrays)
    behind, incident, *direct = map(torch.Tensor.contiguous, tensors)
    return Surroundings(behind, incident, direct[0] if direct else None)


def _names(source: str, content: Content) -> Sequence[str]:
    return NAMES[source][: 3 if "D" in content.arrays else 2]


def _source_of(content: Content, geometry: Geometry) -> str:
    """Return the source whose names fit the shapes, or ours if none does."""
    for last in content.from_matlab, not content.from_matlab:
        named = {source: _arrays(content, _names(source, content)) for source in NAMES}
        fitting = [source for source in NAMES if _batch_first(named[source], geometry, last)]
        if len(fitting) > 1:
            raise InputError(
                "Its H and G have the same shape, so either may be the incident channel. Set the "
                "source: simris if H is, or simtorch if G is."
            )
        if fitting:
            return fitting[0]
    return "simtorch"


def _arrays(content: Content, names: Sequence[str]) -> list[np.ndarray]:
    if missing := [name for name in names if name not in content.arrays]:
        raise InputError(
            f"It has no array {missing[0]}, but only {', '.join(content.arrays)}. Name the users' "
            f"channel, the incident one and any direct one as the variables.{content.why_skipped()}"
        )
    for name in names:
        check_finite(name, content.arrays[name])
    return [content.arrays[name] for name in names]


def _matrices(content: Content, geometry: Geometry, names: Sequence[str]) -> list[np.ndarray]:
    """Return the named arrays with the realisations first, or refuse shapes that do not fit."""
    arrays = _arrays(content, names)
    for last in content.from_matlab, not content.from_matlab:
        if each := _batch_first(arrays, geometry, last):
            return each
    shapes = ", ".join(f"{n} {list(a.shape)}" for n, a in zip(names, arrays, strict=True))
    raise InputError(
        f"{shapes} do not fit the users' channel [K, M={geometry.sizes[-1]}], the incident one "
        f"[M={geometry.sizes[0]}, N] and the direct one [K, N], with any realisations on a first "
        "or a last axis. Check M and the order of the variables, keep axes of length 1, and for no "
        "direct link name only two variables."
    )


def _batch_first(arrays: list[np.ndarray], geometry: Geometry, last: bool) -> list[np.ndarray]:
    """Return H, G and any D with their ``last`` or first axis as the first, or [] if that fails."""
    if any(array.ndim not in (2, 3) for array in arrays):
        return []
    each = [a[None] if a.ndim == 2 else np.moveaxis(a, -1, 0) if last else a for a in arrays]
    users, antennas, count = each[0].shape[1], each[1].shape[2], max(map(len, each))
    wanted = (users, geometry.sizes[-1]), (geometry.sizes[0], antennas), (users, antennas)
    fits = all(a.shape in ((1, *s), (count, *s)) for a, s in zip(each, wanted, strict=False))
    return each if fits else []
