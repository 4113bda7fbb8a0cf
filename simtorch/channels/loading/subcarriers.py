"""Wideband channel files: checking their frequencies, and summing paths at each subcarrier."""

import logging
import math
import re
from itertools import combinations

import numpy as np

from simtorch.channels.loading.axes import DELAYS, ChannelArray
from simtorch.channels.loading.sources import SOURCES
from simtorch.channels.loading.variables import find_variable
from simtorch.channels.taps import LONGEST_DELAY_S
from simtorch.errors import InputError, check_memory, warn
from simtorch.files.content import Content
from simtorch.physics.band import Frequencies

log = logging.getLogger(__name__)

HERTZ_PER_UNIT = np.array([1, 1e3, 1e6, 1e9, 1e12])  # Hz to THz
CARRIER_NAME = re.compile(
    r"(^|\.)(f_?[c0]|((carrier|cent(er|re))_?)?freq(uency|uencies|s)?)(_?[kmgt]?hz)?$", re.I
)
SUBCARRIERS_NAME = re.compile(r"freq|hz$|(^|\.)f(_?sc)?$", re.IGNORECASE)
CARRIER_TOLERANCE = 0.01


class Subcarriers:
    """The band that the user asks for, against which a file's frequencies are checked."""

    def __init__(self, frequencies_hz: Frequencies, carrier_hz: float) -> None:
        self.frequencies_hz = np.array(frequencies_hz)
        self.carrier_hz = carrier_hz
        self.count = len(frequencies_hz)
        self.span_hz = np.ptp(frequencies_hz)
        self.spacing_hz = self.span_hz / max(1, self.count - 1)
        # One spacing, plus the rounding of frequencies that were saved in single precision
        self.tolerance_hz = self.spacing_hz + 2e-7 * carrier_hz

    def user_rows(self, found: ChannelArray, delay_name: str | None, conjugate: bool) -> np.ndarray:
        """Return the channels as ``[F, users, M]``, in the file's own sign convention.

        ``delay_name`` and ``conjugate`` are ``delays`` and ``conjugate`` of ``load_channels``.
        """
        count, rows = self.count, found.user_rows(found.array)
        if "F" in found.letters:
            if delay_name is not None:
                raise InputError(
                    "It has subcarriers, so channel.delays has no effect. Leave it out."
                )
            return rows.reshape(count, -1, found.wanted.elements)
        check_memory(48 * count * rows.size, "These channels", "Use fewer subcarriers or users.")
        if (delays := path_delays(found, delay_name)) is None:
            if count > 1:
                warn(
                    f"{found.name} is read as the same on all subcarriers. If an axis holds those, "
                    "mark it F in channel.axes."
                )
            return np.broadcast_to(rows, (count, *rows.shape))
        sign = -1 if conjugate or found.has_name_of_paths else 1
        exponent = sign * 2j * math.pi * delays
        offsets_hz = self.frequencies_hz - self.carrier_hz
        gains = (found.array.squeeze() * np.exp(exponent * offset) for offset in offsets_hz)
        return np.stack([found.user_rows(each) for each in gains])

    def true_frequencies(self, content: Content, source: str) -> np.ndarray:
        """Return the frequencies that the file lists, or else the grid that ``source`` uses."""
        if (own := self._named_frequencies(content)) is None:
            return self._source_grid(source)
        hertz, mismatch = own
        is_far = self._deviation_hz(hertz) > 2 * np.ptp(hertz)
        if is_far or abs(np.ptp(hertz) - self.span_hz) > self.tolerance_hz:
            raise InputError(mismatch)
        return hertz

    def warn_of_other_frequencies(self, content: Content, sources: list[str]) -> None:
        """Warn if the file's subcarriers are more than one spacing from those asked for.

        If the file lists no frequencies, assume the grid of one of the programs in ``sources``.
        """
        if (own := self._named_frequencies(content)) is not None:
            hertz, mismatch = own
            if self._deviation_hz(hertz) > self.tolerance_hz:
                warn(
                    f"{mismatch} The command line takes the file's own if you set channel.source. "
                    "In Python, pass them as frequencies_hz, here and to solve."
                )
            return
        centred = self._deviation_hz(self._source_grid("simtorch")) < 1e-3 * self.tolerance_hz
        distances = [self._deviation_hz(self._source_grid(source)) for source in sources]
        if centred and min(distances, default=0) > self.tolerance_hz:
            warn(
                f"{SOURCES[sources[0]].title}'s subcarriers start at the carrier, and these are "
                f"centred on it. On the command line, channel.source={sources[0]} moves them. In "
                "Python, pass frequencies_hz = carrier + width * arange(F) / F, here and to solve. "
                "If you chose other subcarriers, save their frequencies in the file."
            )

    def _source_grid(self, source: str) -> np.ndarray:
        return self.carrier_hz + self.count * self.spacing_hz * SOURCES[source].offsets(self.count)

    def _deviation_hz(self, hertz: np.ndarray) -> float:
        return float(abs(hertz - self.frequencies_hz).max())

    def _named_frequencies(self, content: Content) -> tuple[np.ndarray, str] | None:
        """Return the file's list that best fits the band, in Hz, and the text for a mismatch."""
        found = [
            (name, values, hertz)
            for name, values in _frequency_lists(content, self.count)
            for hertz in _candidates_hz(values, self.carrier_hz)
        ]
        if not found:
            return None
        errors = [9 * abs(np.ptp(hz) - self.span_hz) + self._deviation_hz(hz) for *_, hz in found]
        name, own, hertz = found[errors.index(min(errors))]
        low, high = self.frequencies_hz[[0, -1]]
        return hertz, (
            f"The file's {name} run from {own[0]:.6g} to {own[-1]:.6g}, and the band from "
            f"{low:.6g} to {high:.6g} Hz, or {low - self.carrier_hz:.6g} to "
            f"{high - self.carrier_hz:.6g} from the carrier. Check band.width_hz and "
            "hardware.frequency_hz."
        )


def warn_of_other_carrier(found: ChannelArray, wanted_hz: Frequencies) -> bool:
    """Warn if the file's carrier, or the picked subcarrier, is not the stack's frequency.

    Return True if the file names a carrier or that subcarrier's frequency.
    """
    low, high = (1 - CARRIER_TOLERANCE) * min(wanted_hz), (1 + CARRIER_TOLERANCE) * max(wanted_hz)
    named = {
        name: (values.flat[0], HERTZ_PER_UNIT * values.flat[0])
        for name, values in found.content.named(CARRIER_NAME).items()
        if np.isrealobj(values) and values.min() == values.max() > 0
    }
    axes = zip(found.letters, found.sizes, strict=True)
    for size, pick in zip((n for axis, n in axes if axis == "I"), found.picks, strict=True):
        for name, values in _frequency_lists(found.content, size):
            named[f"{name}[{pick}]"] = values[pick], _candidates_hz(values, wanted_hz[0])[:, pick]
    for name, (value, hertz) in named.items():
        if not ((low <= hertz) & (hertz <= high)).any():
            warn(
                f"The file's {name} is {value:.6g}, and the stack is built for {wanted_hz[0]:.6g} "
                "Hz. Set hardware.frequency_hz (in Python, the stack's frequency_hz) to match."
            )
            break
    return bool(named)


def path_delays(found: ChannelArray, given: str | None) -> np.ndarray | None:
    """Return the paths' delays in seconds, shaped as the squeezed gains, or ``None`` if no paths.

    ``given`` is the user's name for the variable that holds the delays.
    """
    content = found.content
    names = [name for name, each in content.named(DELAYS).items() if np.isrealobj(each)]
    if given is not None:
        names = [find_variable(content.arrays, str(given), content, "delays")]
    elif "P" not in found.letters and not (names and found.has_paths):
        return None
    placed = {name: _align_delays(content.arrays[name], found) for name in names}
    fitting = {n: delays for n, delays in placed.items() if delays is not None}
    if len(fitting) != 1:
        listed = ", ".join(f"{n} {list(content.arrays[n].shape)}" for n in names) or "none"
        raise InputError(
            f"The paths of {found} need one array of delays, with some of its axes in the same "
            f"order; found {listed}. Mark the paths P in channel.axes, and name the array with "
            "channel.delays."
        )
    ((own, delays),) = fitting.items()
    log.info("The paths of %s have the delays %s.", found.name, own)
    delays = np.where(found.array.squeeze() == 0, 0, delays)  # absent paths have -1 or NaN
    if not (abs(delays) <= LONGEST_DELAY_S).all():
        raise InputError(
            f"{own} holds a delay of {abs(delays).max():g}. Save delays in seconds, up to "
            f"{LONGEST_DELAY_S:g}."
        )
    return delays


def _frequency_lists(content: Content, count: int) -> list[tuple[str, np.ndarray]]:
    """Return the file's lists of ``count`` frequencies, but no lists of subcarrier indices."""
    lists = ((name, array.squeeze()) for name, array in content.named(SUBCARRIERS_NAME).items())
    return [
        (name, values.real.astype(float))
        for name, values in lists
        if values.shape == (count,)
        and np.ptp(values.real) > 0
        and ("hz" in name.lower() or not (np.diff(values) == 1).all())
    ]


def _candidates_hz(values: np.ndarray, carrier_hz: float) -> np.ndarray:
    """Return ``[candidates, F]``: the values in each unit, as absolute and as carrier offsets."""
    scaled = HERTZ_PER_UNIT[:, None] * values
    return np.concatenate([scaled, carrier_hz + scaled])


def _align_delays(delays: np.ndarray, found: ChannelArray) -> np.ndarray | None:
    """Reshape the delays to broadcast against the gains. If in doubt, all atoms share a delay."""
    letters, shape, own = found.letters, found.sizes, delays.squeeze()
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
