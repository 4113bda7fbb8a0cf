"""A file's channels across a band: from its subcarriers, or from its paths and their delays."""

import logging
import math
import warnings
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from simtorch.channels.loading.axes import Reading
from simtorch.channels.loading.guess import DELAYS, FREQUENCIES, is_path_gains
from simtorch.channels.loading.variables import find
from simtorch.channels.taps import LONGEST_DELAY_S
from simtorch.errors import InputError, check_memory
from simtorch.files.content import Content
from simtorch.physics.band import Frequencies

log = logging.getLogger(__name__)

HERTZ = (1, 1e3, 1e6, 1e9)  # in the units that a file may have


@dataclass(frozen=True)
class Band:
    """What is asked for. ``delays`` and ``conjugate`` are those of ``load_channels``."""

    frequencies_hz: Frequencies
    carrier_hz: float
    delays: str | None
    conjugate: bool

    def user_rows(
        self, name: str, array: np.ndarray, reading: Reading, content: Content, elements: int
    ) -> np.ndarray:
        """``[F, U, M]``, in the file's own sign convention."""
        count, rows = len(self.frequencies_hz), reading.user_rows(array, elements)
        if (is_path_gains(name) or name.endswith("cfr")) and not self.conjugate:
            warnings.warn(
                f"{name} is a name of Sionna's or QuaDRiGa's, where a delay is exp(-j ...). In the "
                "stack it is exp(+j ...), so set channel.conjugate=true.",
                stacklevel=4,
            )
        if "F" in reading.letters:
            if self.delays is not None:
                raise InputError(
                    "It has subcarriers, so channel.delays has no effect. Leave it out."
                )
            self._compare_frequencies(content)
            return rows.reshape(count, -1, elements)
        check_memory(48 * count * rows.size, "These channels", "Use fewer subcarriers or users.")
        if (delays := self._delays(name, array, reading, content)) is None:
            if count > 1:
                warnings.warn(
                    f"{name} is read as the same on all subcarriers. If an axis holds those, mark "
                    "it F in channel.axes.",
                    stacklevel=4,
                )
            return np.broadcast_to(rows, (count, *rows.shape))
        turn = (-2j if self.conjugate or is_path_gains(name) else 2j) * math.pi * delays
        gains = (array.squeeze() * np.exp(turn * offset) for offset in self._offsets_hz)
        return np.stack([reading.user_rows(each, elements) for each in gains])

    @property
    def _offsets_hz(self) -> np.ndarray:
        return np.array(self.frequencies_hz) - self.carrier_hz

    def _delays(
        self, name: str, array: np.ndarray, reading: Reading, content: Content
    ) -> np.ndarray | None:
        """In seconds, and with the array's long axes, if it holds paths."""
        has_paths = "P" in reading.letters
        names = [n for n, each in content.arrays.items() if DELAYS.search(n) and np.isrealobj(each)]
        if self.delays is not None:
            names = [find(content.arrays, str(self.delays), content, "delays")]
        elif not has_paths and not (names and is_path_gains(name)):
            return None
        placed = {n: _placed(content.arrays[n], array.squeeze().shape, reading) for n in names}
        fitting = {n: delays for n, delays in placed.items() if delays is not None}
        if len(fitting) != 1:
            found = ", ".join(f"{n} {list(content.arrays[n].shape)}" for n in names) or "none"
            raise InputError(
                f"In a band, the paths of {name} {list(array.shape)} need one array of delays, "
                f"with some of its axes in the same order; found {found}. Mark the paths P "
                "in channel.axes, and name the array with channel.delays."
            )
        ((own, delays),) = fitting.items()
        log.info("The paths of %s have the delays %s.", name, own)
        delays = np.where(array.squeeze() == 0, 0, delays)  # absent paths have -1 or NaN
        if not (abs(delays) <= LONGEST_DELAY_S).all():
            raise InputError(
                f"{own} holds a delay of {abs(delays).max():g}. Save delays in seconds, up to "
                f"{LONGEST_DELAY_S:g}."
            )
        return delays

    def _compare_frequencies(self, content: Content) -> None:
        """With any that the file has."""
        offsets, band = self._offsets_hz, self.frequencies_hz
        for name, array in content.arrays.items():
            own = array.squeeze().real.astype(float)
            if not FREQUENCIES.search(name) or own.shape != offsets.shape:
                continue
            are_numbers = (np.diff(own) == 1).all() or "freq" not in name.lower()
            if not are_numbers and not any(self._agrees(unit * own) for unit in HERTZ):
                warnings.warn(
                    f"The file's {name} run from {own[0]:.6g} to {own[-1]:.6g}, and the band from "
                    f"{band[0]:.6g} to {band[-1]:.6g} Hz, or {offsets[0]:.6g} to {offsets[-1]:.6g} "
                    "from the carrier. Check band.width_hz, hardware.frequency_hz and their order.",
                    stacklevel=5,
                )

    def _agrees(self, own_hz: np.ndarray) -> bool:
        """They may be offsets from the carrier or from the band's edge, and a little off ours."""
        band = np.array(self.frequencies_hz)
        shifts, width = band - own_hz, np.ptp(band)
        placed = min(abs(shifts.mean()), abs(own_hz.mean())) <= width
        return bool(placed and np.ptp(shifts) <= width / 10)


def _placed(delays: np.ndarray, shape: tuple[int, ...], reading: Reading) -> np.ndarray | None:
    """With its axes where they are in ``shape``. In doubt, all atoms have the same delays."""
    letters, own = reading.letters, delays.squeeze()
    needed = {at for at, axis in enumerate(letters) if axis == "P"}
    ways = [
        places
        for places in combinations(range(len(shape)), own.ndim)
        if needed <= set(places) and tuple(shape[at] for at in places) == own.shape
    ]
    ways = [way for way in ways if all(letters[at] not in "MC" for at in way)] or ways
    if len(ways) != 1 or np.iscomplexobj(own):
        return None
    return own.astype(float).reshape([n if at in ways[0] else 1 for at, n in enumerate(shape)])
