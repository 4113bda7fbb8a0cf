"""A bench's settings, readings and probes, from arrays or files, checked against a stack."""

import logging
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.loading.arrays import read_arrays
from simtorch.channels.loading.variables import with_parts_joined
from simtorch.errors import InputError, as_tensor, warn
from simtorch.files.formats import using
from simtorch.files.touchstone import expand_paths, is_touchstone
from simtorch.nn.networks import is_scikit_rf, scattering_of
from simtorch.physics.geometry import Geometry

log = logging.getLogger(__name__)

FEWEST_SETTINGS = 2  # one to fit, and one to hold out


class Measurements(NamedTuple):
    """What R probes read from each of N antennas, under n settings. All are doubles on the CPU.

    Attributes:
        phases: ``[n, L, M]``.
        values: ``[n, R, N]``: complex, or real for the roots of powers. 0 where one is missing.
        known: ``[n, R, N]``, false where one is missing.
        receivers: The probes' channels ``[R, M]``, or None.
        probes_wl: Or else their positions ``[R, 3]``.
    """

    phases: Tensor
    values: Tensor
    known: Tensor
    receivers: Tensor | None
    probes_wl: Tensor | None

    def rows(self, chosen: Tensor) -> "Measurements":
        """Return the measurements of the chosen settings."""
        return Measurements(self.phases[chosen], self.values[chosen], self.known[chosen], *self[3:])

    @property
    def numbers(self) -> int:
        """How many real numbers were measured."""
        return int(self.known.sum()) * (1 + self.values.is_complex())


def checked_measurements(
    geometry: Geometry, phases: Any, measured: Any, receivers: Any, probes_wl: Any, conjugate: Any
) -> Measurements:
    """Return the arguments of ``calibrate`` as tensors, or refuse them."""
    if (receivers is None) == (probes_wl is None):
        raise InputError(
            "Say where the measurements were made, by one of receivers, the probes' channels "
            "[R, M], and probes_wl, their positions [R, 3]."
        )
    if not isinstance(conjugate, bool | None):
        raise InputError(f"conjugate must be True or False, got {conjugate!r}.")
    sizes = geometry.sizes
    if receivers is not None:
        receivers = _array("receivers", receivers, {"M": sizes[-1]}, "R").to(torch.complex128)
    else:
        probes_wl = _array("probes_wl", probes_wl, {"xyz": 3}, "R")
        if probes_wl.is_complex() or not (probes_wl[:, 2] > geometry.thickness_wl).all():
            raise InputError(
                "probes_wl must be real (x, y, z) in wavelengths, behind the last layer. z counts "
                f"from the antennas, so it must be above {geometry.thickness_wl:g}."
            )
    probes = probes_wl if receivers is None else receivers
    phases = _array("phases", phases, {"L": len(sizes), "M": max(sizes)}, "n")
    if phases.is_complex() or not (phases.isfinite().all() and probes.isfinite().all()):
        raise InputError("phases must be real and finite, and the probes must be finite.")
    if phases.abs().max() > 10 * math.tau or (phases == phases.round()).all():
        raise InputError(
            "phases must be in radians, and these look like degrees, or like the numbers of levels "
            "or states. A level n is the phase 2 pi n / 2^bits."
        )
    if networks := _analyser_data(measured):
        values = _from_analyser(networks, geometry, len(probes))
        values = values.conj() if conjugate is False else values
    else:
        values = _array("measured", measured, {"R": len(probes), "N": geometry.antennas}, "n")
        values = values.conj() if conjugate else values
    if len(values) != len(phases) or len(phases) < FEWEST_SETTINGS:
        raise InputError(
            f"There are {len(phases)} settings, and measurements for {len(values)}. Give one for "
            f"each, and at least {FEWEST_SETTINGS}; about 100 are usual."
        )
    return Measurements(phases, *_usable(values.resolve_conj()), receivers, probes_wl)


def _usable(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values to fit, and a mask of those that were measured."""
    known = values.isfinite()
    if not (values := values.where(known, 0)).any():
        raise InputError("measured holds nothing but zeros, NaN or infinity.")
    if not known.all():
        warn(f"{int((~known).sum())} measured values are NaN or infinite, and are left out.")
    if values.is_complex() and values.imag.any():
        return values, known
    if (values.real < 0).sum() > known.sum() / 4:  # a few may be, once noise is subtracted
        raise InputError(
            "measured is real, which stands for powers, but many values are negative. Give linear "
            "powers, which are 10 ** (dB / 10), or complex values."
        )
    return values.real.clamp(min=0).sqrt(), known


def _analyser_data(given: Any) -> Sequence[Any]:
    """Return scikit-rf's networks, or the Touchstone files of a list, a pattern or a folder.

    For anything else, the list is empty.
    """
    each = given if isinstance(given, list | tuple) else [given]
    if not each or not all(isinstance(one, str | os.PathLike) for one in each):
        return each if all(map(is_scikit_rf, each)) else []
    paths = expand_paths(each)
    if len(paths) > 1 and not all(map(is_touchstone, paths)):
        raise InputError(
            "measured must be one file of arrays, or a Touchstone file for each setting."
        )
    return paths if is_touchstone(paths[0]) else []


def _from_analyser(networks: Sequence[Any], geometry: Geometry, probes: int) -> Tensor:
    """Return the transmissions from the antennas to the probes, of one network for each setting."""
    antennas, hz = geometry.antennas, geometry.frequency_hz
    data = [scattering_of(each, f"measured[{at}]", hz) for at, each in enumerate(networks)]
    for each in data:
        if (ports := each.matrices.shape[1]) != antennas + probes:
            raise InputError(
                f"{each.source} has {ports} ports. A measurement has the N={antennas} antennas, "
                f"and then the R={probes} probes."
            )
    log.info("Read %d measurements, from %s to %s.", len(data), data[0].source, data[-1].source)
    return torch.from_numpy(np.stack([each.at(hz)[antennas:, :antennas] for each in data]))


def _array(name: str, given: Any, sizes: dict[str, int], first: str) -> Tensor:
    """Return doubles with an axis ``first`` and then the ``sizes``, from an array or a file."""
    wanted = f"[{first}, {', '.join(f'{axis}={size}' for axis, size in sizes.items())}]"
    if isinstance(given, str | os.PathLike):
        given = _from_file(name, given, tuple(sizes.values()), wanted)
    values = as_tensor(name, given).detach().cpu()
    if values.shape[1:] != tuple(sizes.values()) or not len(values):
        raise InputError(f"{name} must have shape {wanted}, got {list(values.shape)}.")
    return values.to(torch.promote_types(values.dtype, torch.float64))


def _from_file(name: str, path: Any, shape: tuple[int, ...], wanted: str) -> np.ndarray:
    """Return the file's array of that name, or else the only one that fits the ``shape``."""
    content = read_arrays(path)[0]
    arrays, _ = with_parts_joined(content.arrays)
    named = {key: array for key, array in arrays.items() if key.rpartition(".")[2] == name}
    # MATLAB's users put the settings on the last axis, and a matrix of probes has them first.
    last = content.from_matlab and len(shape) > 1
    fitting = {key: _arranged(array, shape, last) for key, array in (named or arrays).items()}
    found = [array for array in fitting.values() if array is not None]
    with using(path):
        if len(found) != 1:
            listed = ", ".join(f"{key} {list(array.shape)}" for key, array in arrays.items())
            fix = f"Give one the name {name}" if found else "Check the shape"
            raise InputError(
                f"It needs one array for {name} {wanted}, but has {listed}. {fix}. Complex values "
                f"look like 1+2i, or are two arrays such as a_re and a_im.{content.why_skipped()}"
            )
    return found[0]


def _arranged(array: np.ndarray, shape: tuple[int, ...], last: bool) -> np.ndarray | None:
    """Return ``[n, *shape]``, with n the first or the last axis, or the rows of a table."""
    orders = [array, np.moveaxis(array, -1, 0)] if array.ndim else []
    for each in orders[::-1] if last else orders:
        if each.shape[1:] == shape:
            return each
    # With one probe or one antenna, a matrix has lost only that axis, and may have either order.
    for each in (orders[::-1] if last else orders) if 1 in shape else orders[:1]:
        if each.shape[1:] == (math.prod(shape),):
            return each.reshape(-1, *shape)
    return None
