"""Loading channels ``[B, K, M]`` from a file, in simtorch's sign, order of atoms and scale."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.loading.arrays import IndexColumns, read_arrays
from simtorch.channels.loading.axes import ChannelArray, Index, WantedSizes, with_parts_apart
from simtorch.channels.loading.guess_axes import with_guessed_axes, with_network_axes
from simtorch.channels.loading.sources import (
    SOURCES,
    lacks_carrier_phase,
    likely_sources,
    sign_and_order,
)
from simtorch.channels.loading.subcarriers import Subcarriers, path_delays, warn_of_other_carrier
from simtorch.channels.loading.variables import choose_variable, with_users_joined
from simtorch.channels.network import check_access_points
from simtorch.errors import InputError, check_choice, check_integer, check_positive, warn
from simtorch.files.content import Content
from simtorch.files.formats import using
from simtorch.physics.band import Frequencies, checked_frequencies
from simtorch.physics.geometry import Geometry

log = logging.getLogger(__name__)

BETWEEN_STACKS = "In channel.axes, K marks the receiving atoms, of which there are receive.M."

DEEPMIMO_SUBCARRIERS = 512  # DeepMIMO's default
MIN_VALUES = 32  # fewer values may have been typed by hand
MAX_ROUNDING_ERROR = 0.03

# A command first asks a file for its subcarriers, and then reads the channels at those frequencies
# with a second ChannelFile. The arrays wait here in between, so that the file is read only once.
_read_ahead: dict[object, tuple[Content, dict[str, IndexColumns | None]]] = {}


def load_channels(
    path: str | os.PathLike[str],
    geometry: Geometry,
    users: int | Geometry,
    *,
    source: str | None = None,
    variable: str | Sequence[str] | None = None,
    axes: str | None = None,
    index: int | Sequence[int] | None = None,
    conjugate: bool | None = None,
    order: str | None = None,
    power_scale: float | None = None,
    dtype: torch.dtype = torch.complex64,
    frequencies_hz: Any = None,
    delays: str | None = None,
    access_points: int | None = None,
) -> Tensor:
    """Read channels ``[B, K, M]`` from a file. docs/channels.md has the rules.

    Each guess about the file is reported in a warning, with the argument that settles it.

    Args:
        path: A NumPy, PyTorch, HDF5, MATLAB, Octave, Excel or text file.
        geometry: A stack's ``geometry``, whose last layer gives M.
        users: K. Or a receiving stack's ``geometry``, for G ``[B, M_rx, M_tx]``.
        source: The program that made the file: ``sionna``, ``deepmimo``, ``quadriga`` or
            ``quadriga_lib``; or ``simtorch`` for a file in simtorch's conventions. This sets the
            defaults of ``conjugate``, ``order`` and ``power_scale``, and ``frequencies_hz`` are
            checked against that program's subcarriers.
        variable: The array's name, or the names of its real and imaginary parts.
        axes: A letter for each axis, such as ``KMB``, where the sizes do not tell. An axis P is
            summed, as paths are, and of an axis I one index is picked.
        index: The index to pick on an axis I, from 0, or one for each I. The default is 0.
        conjugate: True if the file holds h_k where H has h_k^H, or if a delay lowers its phases.
        order: How the file numbers the atoms: ``row`` by row, ``column`` by column, or as
            ``sionna`` does, column by column from the top.
        power_scale: Multiplies the channels' power. For DeepMIMO's frequency response, give the
            number of subcarriers that was set in DeepMIMO.
        dtype: The result's complex type.
        frequencies_hz: ``[F]``, the subcarriers of a band. The result is then ``[B, F, K, M]``,
            from an axis F, or from paths whose gains are those at the carrier.
        delays: The variable with the paths' delays in seconds, unless it has a name such as tau.
        access_points: A, for a network. The result is then ``[B, A, K, M]``, from an array of that
            shape, from Sionna's with A transmitters, or from the axis A in ``axes``.
    """
    keys = source, variable, axes, index, conjugate, order, power_scale, delays
    file = ChannelFile(path, geometry, users, frequencies_hz, *keys, access_points)
    return file.channels().to(dtype)


@dataclass
class ChannelFile:
    """A channel file, with the checked arguments of ``load_channels``."""

    path: str | os.PathLike[str]
    geometry: Geometry
    users: Any
    frequencies_hz: Any
    source: str | None
    variable: str | Sequence[str] | None
    axes: str | None
    index: Index
    conjugate: Any
    order: Any
    power_scale: float | None
    delays: str | None
    access_points: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Geometry):
            raise InputError("load_channels takes a stack's geometry second: pass stack.geometry.")
        if self.source == "simris":
            raise InputError(
                "SimRIS gives three matrices. Use load_environment, or on the command line "
                "mode=environment."
            )
        self.conjugate, self.order = sign_and_order(self.source, self.conjugate, self.order)
        if not isinstance(self.conjugate, bool):
            raise InputError(f"channel.conjugate must be true or false, got {self.conjugate!r}.")
        if self.power_scale is not None:
            check_positive("channel.power_scale", self.power_scale)
        between = isinstance(self.users, Geometry)
        self.atoms = _atom_order(self.geometry, self.order)
        self.receivers = _atom_order(self.users, self.order) if between else None
        users = check_integer("K (users)", self.users.sizes[-1] if between else self.users)
        self.band, carrier = None, self.geometry.frequency_hz
        if self.frequencies_hz is not None:
            band = checked_frequencies(self.frequencies_hz, carrier)
            self.band = Subcarriers(band, carrier)
        elif self.delays is not None:
            warn("Without a band, channel.delays has no effect.")
        self.uses_carrier = self.band is not None  # whether ``channels`` uses or checks the carrier
        height, width = self.geometry.shapes[-1]
        grid = (height, width) if self.order == "row" else (width, height)
        if self.access_points is not None and (self.band or between):
            raise InputError("access_points is not supported with a band or a receiving stack.")
        count = None if self.access_points is None else check_access_points(self.access_points)
        self.wanted = WantedSizes(users, grid, self.band.count if self.band else 1, between, count)
        self.hint = BETWEEN_STACKS if between else None  # ends each error about the file

    def subcarriers(self) -> Frequencies | None:
        """Return the frequencies of the file's subcarriers, or ``None`` if it has no axis F."""
        found = self._find(keep=True)
        if not self.band or not self.source or "F" not in found.letters:
            return None
        with using(self.path, found.alternatives, self.hint):
            return tuple(self.band.true_frequencies(found.content, self.source).tolist())

    def channels(self) -> Tensor:
        """Return the channels that ``load_channels`` describes, in double precision."""
        found, path, users = self._find(), self.path, self.wanted.users
        elements = self.wanted.elements
        sources = [self.source] if self.source else likely_sources(found)
        with using(self.path, found.alternatives, self.hint):
            check_finite(found.name, found.array)
            lacks_phase = "sionna" in sources and lacks_carrier_phase(found)
            gains = self._with_carrier_phase(found) if lacks_phase else found.array
            if self.band:
                rows = self.band.user_rows(replace(found, array=gains), self.delays, self.conjugate)
            else:
                rows = found.user_rows(gains).reshape(self.access_points or 1, -1, elements)
        _warn_of_guesses(found, path)
        log.info("Read %s from %s as %s.", str(found), path, found.in_words())
        _check_plausible(rows.reshape(-1, elements), found.name, path)
        self._warn_of_conventions(found, sources)
        count, spare = divmod(rows.shape[1], users)
        if spare:
            warn(
                f"{path} lists {rows.shape[1]} users, which make {count} groups of K={users}. "
                f"The last {spare} are left over and not used."
            )
        grouped = rows[:, : count * users, self.atoms].reshape(-1, count, users, elements)
        grouped = grouped if self.receivers is None else grouped[:, :, self.receivers]
        channels = torch.from_numpy(np.ascontiguousarray(grouped.swapaxes(0, 1), complex))
        scale = math.sqrt(self._power_factor(found))
        channels = scale * (channels if self.band or self.access_points else channels[:, 0])
        return channels.conj_physical() if self.conjugate else channels

    def _find(self, keep: bool = False) -> ChannelArray:
        """Find the channels in the file. With ``keep``, the next call need not read it again."""
        version = _file_version(self.path)
        read = _read_ahead.pop(version, None) or read_arrays(self.path)
        _read_ahead.clear()
        if keep:
            _read_ahead[version] = read
        content, indices_of = read
        with using(self.path, self.hint):
            if not any(map(str.isdigit, str(self.variable))):  # a digit may name one user's group
                content = with_users_joined(content, self.wanted.elements, self.axes)
            candidates = content
            if self.band and len(content.arrays) > 1:
                arrays = {name: a for name, a in content.arrays.items() if name != self.delays}
                candidates = replace(content, arrays=arrays)
            found = choose_variable(candidates, self.wanted, self.variable, self.axes)
        indices = indices_of.get(found.name)
        with using(self.path, found.alternatives, self.hint):
            found = self._with_layout(replace(found, content=content), indices)
        arrays = content.arrays | (indices.band_arrays if indices else {})
        return replace(found, content=replace(content, arrays=arrays))

    def _with_layout(self, found: ChannelArray, indices: IndexColumns | None) -> ChannelArray:
        """Apply the user's axes, or else those that a table's headers name, or else a guess."""
        axes, index = self.axes, self.index
        stated = axes or (indices.letters if indices and indices.is_complete else None)
        if stated and not axes and self.wanted.subcarriers > 1:
            stated = stated.replace("I", "F", 1)
        if index is not None and "I" not in str(stated).upper():
            raise InputError("channel.index needs an axis to pick from. Mark it I in channel.axes.")
        if stated is None and self.access_points:
            return with_network_axes(found)
        if stated is None:
            found = with_guessed_axes(found, bool(self.source))
            if indices:
                found.caveats.append(
                    f"Its axes are the columns {', '.join(indices.names)}. In channel.axes, mark "
                    "any that holds paths P, and any other that is no realisation I."
                )
            return found
        given = found.with_axes(stated, index)
        if axes and not given:
            given = replace(found, array=with_parts_apart(found.array, axes)).with_axes(axes, index)
        if not given:
            raise _misfit_error(found.array, self.wanted, stated, by_header=not axes)
        if not axes and index is None and given.picks:
            given.caveats.append("channel.index picks another subcarrier.")
        return given

    def _with_carrier_phase(self, found: ChannelArray) -> np.ndarray:
        """Return Sionna's ``Paths.a`` times exp(-j 2 pi f0 tau), or warn if no source is set."""
        looks = f"{found} in {self.path} has the five axes of Sionna's Paths.a"
        keep = "If it is from cir(), which has that phase, save it with its sixth axis."
        if self.source != "sionna":
            warn(
                f"{looks}, which lacks the carrier's phase, so its paths add up wrongly. "
                f"channel.source=sionna puts that in. {keep}"
            )
            return found.array
        if self.axes is None:
            warn(
                f"{looks}, so it was given the carrier's phase. {keep} If it is read right, "
                f"channel.axes={found.letters} says so."
            )
        self.uses_carrier = True
        gains = found.array[0] + 1j * found.array[1] if found.is_real else found.array
        whole = replace(found, array=gains, letters=found.letters.replace("C", ""))
        delays = path_delays(whole, self.delays)
        assert delays is not None
        gains = gains.squeeze() * np.exp(-2j * math.pi * self.geometry.frequency_hz * delays)
        return np.stack([gains.real, gains.imag]) if found.is_real else gains

    def _power_factor(self, found: ChannelArray) -> float:
        if not (self.source and self._lacks_power_scale(self.source, found)):
            return self.power_scale or 1.0
        count = max(DEEPMIMO_SUBCARRIERS, self.wanted.subcarriers)
        warn(
            f"Assumed that DeepMIMO made {self.path} for {count} subcarriers, by which it divides "
            "the power. Set channel.power_scale to its ofdm.subcarriers, however few of those were "
            "selected, or to 1 for its time domain."
        )
        return count

    def _warn_of_conventions(self, found: ChannelArray, sources: list[str]) -> None:
        """Warn if the sign, order, scale or frequencies are not those that the file points to."""
        if not self.source and sources and not any(self._matches(each, found) for each in sources):
            titles = " or ".join(f"{SOURCES[source].title}'s" for source in sources)
            keys = " or ".join(f"channel.source={source}" for source in sources)
            warn(
                f"{found} in {self.path} looks like {titles}, which does not share simtorch's sign "
                "of phase, order of atoms or scale. Read as it is, it gives a design that fails on "
                f"the true channel. Set {keys}, which includes channel.conjugate=true. If you have "
                "converted it, set channel.source=simtorch."
            )
        wanted_hz = self.geometry.frequency_hz, *(self.band.frequencies_hz if self.band else ())
        self.uses_carrier |= warn_of_other_carrier(found, wanted_hz)
        if self.band and "F" in found.letters:
            self.band.warn_of_other_frequencies(found.content, sources)

    def _matches(self, source: str, found: ChannelArray) -> bool:
        """True if ``conjugate``, ``order`` and ``power_scale`` already match that source."""
        order = _atom_order(self.geometry, SOURCES[source].order)
        scaled = not self._lacks_power_scale(source, found)
        return self.conjugate and np.array_equal(order, self.atoms) and scaled

    def _lacks_power_scale(self, source: str, found: ChannelArray) -> bool:
        return self.power_scale is None and SOURCES[source].divides and not found.has_paths


def _atom_order(geometry: Geometry, order: str) -> np.ndarray:
    """Return, for each atom in simtorch's order, its index in the file."""
    rows, columns = geometry.shapes[-1]
    if check_choice("channel.order", order, ["row", "column", "sionna"]) == "row":
        return np.arange(rows * columns)
    by_column = np.arange(rows * columns).reshape(columns, rows).T
    return (by_column[::-1] if order == "sionna" else by_column).ravel()


def _warn_of_guesses(found: ChannelArray, path: str | os.PathLike[str]) -> None:
    if found.alternatives:
        warn(
            f"Assumed that {found.name} holds the channels in {path}. {found.alternatives} If "
            f"{found.name} is right, channel.variable={found.name} says so."
        )
    if found.caveats:
        warn(
            f"Assumed that {found} in {path} is {found.in_words()}. {' '.join(found.caveats)} If "
            f"it is read right, channel.axes={found.letters} says so."
        )


def _misfit_error(array: np.ndarray, wanted: WantedSizes, axes: str, by_header: bool) -> InputError:
    key = wanted.users_key
    needed = f"{key}={wanted.users} and M={wanted.elements}"
    if wanted.subcarriers > 1 or "F" in str(axes).upper():
        needed += f", with band.subcarriers={wanted.subcarriers}"
    if wanted.access_points:
        needed += f", with an axis A of {wanted.access_points} access points"
    if by_header:
        sized = zip(axes, array.shape, strict=True)
        found = ", ".join(f"{size} {wanted.meaning(axis)}" for axis, size in sized)
        return InputError(
            f"Its columns give {found}, which does not fit {needed}. Set {key} and M."
        )
    users = wanted.meaning("K")
    return InputError(
        f"channel.axes={axes} does not fit shape {list(array.shape)} with {needed}. Give a letter "
        f"for each axis: B realisations, K {users}, U a list of {users}, M atoms (MM their rows "
        "and columns), F subcarriers, C real and imaginary parts, P paths to sum, I any other to "
        "pick one index of."
    )


def _file_version(path: str | os.PathLike[str]) -> object:
    """Return a key that changes when the file does."""
    try:
        status = Path(path).expanduser().stat()
    except (OSError, ValueError):  # reading the file will explain the fault
        return None
    return str(path), status.st_ino, status.st_mtime_ns, status.st_size


def check_finite(name: str, array: np.ndarray) -> None:
    """Refuse a file's array that holds NaN or infinity."""
    bad = ~np.isfinite(array)
    if bad.any():
        first = np.unravel_index(bad.argmax(), array.shape)
        fault = "NaN" if np.isnan(array[first]) else "infinity"
        raise InputError(
            f"{name} holds {fault} at index {[int(at) for at in first]}, counting from 0 "
            f"({bad.sum()} such values in all). Remove them, or write zeros for a blocked user."
        )


def _check_plausible(rows: np.ndarray, name: str, path: str | os.PathLike[str]) -> None:
    """Refuse channels ``rows [users, M]`` that are all zero, and warn if they look misread."""
    if not rows.any():
        raise InputError(
            f"Cannot use {path}: {name} is all zeros. Was it rounded when it was saved?"
        )
    if np.isrealobj(rows):
        warn(
            f"The channels in {path} are real. Was the imaginary part lost? If an axis holds the "
            "two parts, mark it C in channel.axes."
        )
    elif rows.size >= MIN_VALUES and rows.real.min() >= 0 and 2 < abs(rows.imag).max() <= 360:
        warn(
            f"The channels in {path} look like magnitudes and phases that were read as real and "
            "imaginary parts. If so, save them as complex numbers."
        )
    # A fixed number of decimals may have left little of a weak channel.
    parts = abs(np.stack([rows.real, rows.imag]))
    decimals = round(-np.log10(parts[parts > 0].min()))
    if rows.size < MIN_VALUES or not 0 < decimals < 30 or len(np.unique(parts[:, :9])) < 3:
        return
    steps = parts * 10.0**decimals
    strengths = np.sqrt(2 * (steps**2).mean((0, 2)))
    error = 6**-0.5 / strengths[strengths > 0].min()
    if error >= MAX_ROUNDING_ERROR and abs(steps - steps.round()).max() <= 1e-6:
        warn(
            f"The channels in {path} have only {decimals} decimals, an error of about {error:.0%} "
            "for the weakest user. Save them with an exponent, as %.8e does."
        )
