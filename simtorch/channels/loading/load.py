"""From a user's file to channels ``[B, K, M]``, in simtorch's sign, order of atoms and scale."""

import logging
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.loading.axes import Reading, Wanted
from simtorch.channels.loading.band import Band, path_delays, remark_on_carrier
from simtorch.channels.loading.finding import Found, explained, find_channels
from simtorch.channels.loading.sources import (
    DEEPMIMO_SUBCARRIERS,
    SOURCES,
    lacks_carrier_phase,
    recognised,
    sign_and_order,
)
from simtorch.channels.loading.values import check_finite, check_plausible
from simtorch.errors import InputError, check_choice, check_integer, check_positive
from simtorch.physics.band import Frequencies, checked_frequencies
from simtorch.physics.geometry import Geometry

log = logging.getLogger(__name__)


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
) -> Tensor:
    """Channels ``[B, K, M]`` from a file. docs/channels.md has the rules.

    Whatever it has to guess, it says in a warning, with the argument that settles it.

    Args:
        path: A NumPy, PyTorch, HDF5, MATLAB, Octave, Excel or text file.
        geometry: A stack's ``geometry``, whose last layer gives M.
        users: K. Or a receiving stack's ``geometry``, for G ``[B, M_rx, M_tx]``.
        source: The program that made them: ``sionna``, ``deepmimo``, ``quadriga`` or
            ``quadriga_lib``; or ``simtorch`` for a file in our conventions. It gives the defaults
            of ``conjugate``, ``order`` and ``power_scale``, and ``frequencies_hz`` are checked
            against its subcarriers.
        variable: The array's name, or the names of its real and imaginary parts.
        axes: A letter for each axis, such as ``KMB``, where the sizes do not tell. An axis P is
            summed, as paths are, and of an axis I one index is picked.
        index: That index, from 0, or one for each I. The default is the first.
        conjugate: True if the file holds h_k where H has h_k^H, or if a delay lowers its phases.
        order: How its atoms are numbered: ``row`` by row, ``column`` by column, or as ``sionna``
            does, column by column from the top.
        power_scale: Multiplies their power. For DeepMIMO's frequency response, it is the number of
            subcarriers that was set there.
        dtype: Of the result.
        frequencies_hz: ``[F]``, a band, which makes them ``[B, F, K, M]``: from an axis F, or from
            paths whose gains are those at the carrier.
        delays: The name of those paths' delays, in seconds, unless it tells that by itself.
    """
    keys = source, variable, axes, index, conjugate, order, power_scale, delays
    file = ChannelFile(path, geometry, users, frequencies_hz, *keys)
    return file.channels().to(dtype)


@dataclass
class ChannelFile:
    """A file and the arguments of ``load_channels``, checked.

    Attributes:
        uses_carrier: Whether ``channels`` has needed the stack's frequency, or checked it.
    """

    path: str | os.PathLike[str]
    geometry: Geometry
    users: Any
    frequencies_hz: Any
    source: str | None
    variable: str | Sequence[str] | None
    axes: str | None
    index: int | Sequence[int] | None
    conjugate: Any
    order: Any
    power_scale: float | None
    delays: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Geometry):
            raise InputError("load_channels takes a stack's geometry second: pass stack.geometry.")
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
            self.band = Band(band, carrier, self.delays, self.conjugate)
        elif self.delays is not None:
            warnings.warn("Without a band, channel.delays has no effect.", stacklevel=4)
        self.uses_carrier = self.band is not None
        height, width = self.geometry.shapes[-1]
        picture = (height, width) if self.order == "row" else (width, height)
        subcarriers = len(self.band.frequencies_hz) if self.band else 1
        self.wanted = Wanted(users, picture, subcarriers, not between)

    def subcarriers(self) -> Frequencies | None:
        """Return where the file's subcarriers truly lie, or ``None`` if it holds paths."""
        found = self._found()
        if not self.band or not self.source or "F" not in found.reading.letters:
            return None
        with explained(self.path, self.wanted, found.rivals):
            return tuple(self.band.true_frequencies(found.content, self.source).tolist())

    def channels(self) -> Tensor:
        """Return them in double precision."""
        found, path, users = self._found(), self.path, self.wanted.users
        name, array, reading, content = found[:4]
        elements, words = self.wanted.elements, reading.in_words(array, self.wanted)
        with explained(self.path, self.wanted, found.rivals):
            check_finite(name, array)
            gains = self._with_carrier_phase(found)
            if self.band:
                rows = self.band.user_rows(name, gains, reading, content, elements)
            else:
                rows = reading.user_rows(gains, elements)[None]
        self._remark_on_guesses(found, words)
        log.info("Read %s %s from %s as %s.", name, list(array.shape), path, words)
        check_plausible(rows.reshape(-1, elements), name, path)
        self._remark_on_conventions(found)
        count, spare = divmod(rows.shape[1], users)
        if spare:
            warnings.warn(
                f"{path} lists {rows.shape[1]} users, which make {count} groups of K={users}. "
                f"The last {spare} are left over and not used.",
                stacklevel=3,
            )
        grouped = rows[:, : count * users, self.atoms].reshape(-1, count, users, elements)
        grouped = grouped if self.receivers is None else grouped[:, :, self.receivers]
        channels = torch.from_numpy(np.ascontiguousarray(grouped.swapaxes(0, 1), complex))
        channels = (channels if self.band else channels[:, 0]) * math.sqrt(self._scale(found))
        return channels.conj_physical() if self.conjugate else channels

    def _found(self) -> Found:
        keys = self.variable, self.axes, self.index, self.delays if self.band else None
        return find_channels(self.path, self.wanted, *keys, source_is_known=bool(self.source))

    def _with_carrier_phase(self, found: Found) -> np.ndarray:
        """Return the array, times exp(-j 2 pi f0 tau) if it is Sionna's ``Paths.a``."""
        name, array, reading, content = found[:4]
        if not (
            "sionna" in self._sources(found)
            and found.has_paths
            and lacks_carrier_phase(array, content)
        ):
            return array
        looks = f"{name} {list(array.shape)} in {self.path} has the five axes of Sionna's Paths.a"
        keep = "If it is from cir(), which has that phase, save it with its sixth axis."
        if self.source != "sionna":
            warnings.warn(
                f"{looks}, which lacks the carrier's phase, so its paths add up wrongly. "
                f"channel.source=sionna puts that in. {keep}",
                stacklevel=4,
            )
            return array
        if self.axes is None:
            warnings.warn(
                f"{looks}, so it was given the carrier's phase. {keep} If it is read right, "
                f"channel.axes={reading.letters} says so.",
                stacklevel=4,
            )
        self.uses_carrier, in_parts = True, np.isrealobj(array)
        gains = array[0] + 1j * array[1] if in_parts else array
        whole = Reading(reading.letters.replace("C", ""))
        delays = path_delays(name, gains, whole, content, self.delays)
        assert delays is not None
        gains = gains.squeeze() * np.exp(-2j * math.pi * self.geometry.frequency_hz * delays)
        return np.stack([gains.real, gains.imag]) if in_parts else gains

    def _scale(self, found: Found) -> float:
        """Return the factor on the channels' power."""
        if self.power_scale is not None or not (self.source and _is_divided(self.source, found)):
            return self.power_scale or 1.0
        count = max(DEEPMIMO_SUBCARRIERS, self.wanted.subcarriers)
        warnings.warn(
            f"Assumed that DeepMIMO made {self.path} for {count} subcarriers, by which it divides "
            "the power. Set channel.power_scale to its ofdm.subcarriers, however few of those were "
            "selected, or to 1 for its time domain.",
            stacklevel=4,
        )
        return count

    def _remark_on_guesses(self, found: Found, words: str) -> None:
        name, array, reading, _, rivals, doubts = found
        if rivals:
            warnings.warn(
                f"Assumed that {name} holds the channels in {self.path}. {rivals} If {name} is "
                f"right, channel.variable={name} says so.",
                stacklevel=4,
            )
        if doubts:
            warnings.warn(
                f"Assumed that {name} {list(array.shape)} in {self.path} is {words}. "
                f"{' '.join(doubts)} If it is read right, channel.axes={reading.letters} says so.",
                stacklevel=4,
            )

    def _remark_on_conventions(self, found: Found) -> None:
        """Warn if the sign, order, scale or frequencies are not those that the file points to."""
        (name, array, reading, content), sources = found[:4], self._sources(found)
        if (
            not self.source
            and sources
            and not any(self._follows(source, found) for source in sources)
        ):
            titles = " or ".join(f"{SOURCES[source].title}'s" for source in sources)
            keys = " or ".join(f"channel.source={source}" for source in sources)
            warnings.warn(
                f"{name} {list(array.shape)} in {self.path} looks like {titles}, which does not "
                "share simtorch's sign of phase, order of atoms or scale. Read as it is, it gives "
                f"a design that fails on the true channel. Set {keys}, which includes "
                "channel.conjugate=true. If you have converted it, set channel.source=simtorch.",
                stacklevel=4,
            )
        band = self.band.frequencies_hz if self.band else ()
        wanted_hz = self.geometry.frequency_hz, *band
        self.uses_carrier |= remark_on_carrier(content, array, reading, wanted_hz)
        if self.band and "F" in reading.letters:
            self.band.remark_on_frequencies(content, sources)

    def _sources(self, found: Found) -> list[str]:
        """Return the source that is given, or else those that the file looks like."""
        if self.source:
            return [self.source]
        return recognised(found.name, found.array, found.content, self.wanted.elements)

    def _follows(self, source: str, found: Found) -> bool:
        """Return whether the arguments give that source's conventions one by one."""
        order = _atom_order(self.geometry, SOURCES[source].order)
        scaled = self.power_scale is not None or not _is_divided(source, found)
        return self.conjugate and np.array_equal(order, self.atoms) and scaled


def _is_divided(source: str, found: Found) -> bool:
    return SOURCES[source].divides and not found.has_paths


def _atom_order(geometry: Geometry, order: str) -> np.ndarray:
    """For each of our atoms, its number in the file."""
    rows, columns = geometry.shapes[-1]
    if check_choice("channel.order", order, ["row", "column", "sionna"]) == "row":
        return np.arange(rows * columns)
    by_column = np.arange(rows * columns).reshape(columns, rows).T
    return (by_column[::-1] if order == "sionna" else by_column).ravel()
