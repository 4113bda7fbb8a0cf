"""Layers whose amplitude depends on the phase: by a formula, or by a measured table."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from torch import Tensor, nn

from simtorch.errors import InputError, as_numbers, check_number, warn
from simtorch.nn.constant import Constant
from simtorch.nn.layer import MetasurfaceLayer, phasor

FORMULA_OPTIONS = ("min_amplitude", "offset_rad", "steepness")
TABLE_POINTS = 3600
NULL_DB = -300.0  # stands for an amplitude of 0, since JSON has no infinity
RIPPLE_DB = 0.5  # by which a measurement may make a passive atom look active


class FormulaLayer(MetasurfaceLayer):
    """Amplitude a + (1 - a) ((sin(phase - offset) + 1) / 2)^steepness.

    This is the practical phase-shift model of Abeywickrama, Zhang and Yuen, arXiv:1907.06002.

    Args:
        elements: Atoms in the layer.
        min_amplitude: a, the amplitude at the worst phase.
        offset_rad: Where the amplitude curve sits.
        steepness: At least 1, which keeps the gradient finite.
    """

    def __init__(
        self,
        elements: int,
        min_amplitude: float = 0.2,
        offset_rad: float = 0.43 * math.pi,
        steepness: float = 1.6,
    ) -> None:
        super().__init__(elements)
        self.min_amplitude = check_number("min_amplitude", min_amplitude, 0, 1)
        self.offset_rad = check_number("offset_rad", offset_rad)
        self.steepness = check_number("steepness", steepness, 1)

    def response(self, phase: Tensor) -> Tensor:
        level = ((torch.sin(phase - self.offset_rad) + 1) / 2) ** self.steepness
        return (self.min_amplitude + (1 - self.min_amplitude) * level) * phasor(phase)

    def extra_repr(self) -> str:
        options = (f"{name}={getattr(self, name):.4g}" for name in FORMULA_OPTIONS)
        return ", ".join([super().extra_repr(), *options])


class TableLayer(MetasurfaceLayer):
    """Amplitude interpolated, without overshoot, from measured points.

    The points may come in any order; those of a sweep in one direction are unwrapped. If they span
    more than a turn, a phase can be had at two settings, and the one that loses less is used. If
    they span less, the ends are joined.

    Args:
        elements: Atoms in the layer.
        phase_deg: The measured phases.
        amplitude_db: The transmission at each: 20 log10 of the amplitude, so 0 or less.
        allow_gain: Lets it be above 0, for active atoms.
    """

    def __init__(
        self, elements: int, phase_deg: ArrayLike, amplitude_db: ArrayLike, allow_gain: bool = False
    ) -> None:
        super().__init__(elements)
        points = _measured_points(phase_deg, checked_levels(amplitude_db, allow_gain))
        self._measured_deg = points[0]
        self.amplitude = Constant(torch.from_numpy(_one_turn(*points)))

    def response(self, phase: Tensor) -> Tensor:
        table = self.amplitude.value.real
        position = phase * (TABLE_POINTS / (2 * math.pi))
        below = position.detach().floor()
        index = below.long() % TABLE_POINTS
        low, high = table[index], table[(index + 1) % TABLE_POINTS]
        return (low + (high - low) * (position - below)) * phasor(phase)


def measured_phases_deg(layer: nn.Module) -> np.ndarray | None:
    """Return the phases in a ``TableLayer``'s table, or None if the layer has no record of any."""
    return getattr(layer, "_measured_deg", None)


def checked_levels(amplitude_db: ArrayLike, allow_gain: bool) -> np.ndarray:
    """Return the amplitudes in dB, with ``NULL_DB`` for nulls. Refuse gain unless it is allowed."""
    level = np.asarray(as_numbers("amplitude_db", amplitude_db)).ravel()
    if not isinstance(allow_gain, bool):
        raise InputError(f"allow_gain must be true or false, got {allow_gain!r}.")
    if level.dtype.kind not in "iuf" or not level.size or not (level < np.inf).all():
        raise InputError("amplitude_db must be a list of real numbers, without NaN.")
    if allow_gain or level.max() < 1e-9:
        return level.astype(float).clip(NULL_DB, None if allow_gain else 0)
    if level.max() > RIPPLE_DB or np.median(level) > 0:
        raise InputError(
            f"The amplitudes reach {level.max():+.3g} dB, so the atoms would amplify. Give "
            "20 log10 of each, which is 0 or less. If a file holds losses or magnitudes, set "
            "atom.amplitude_unit=loss_db or linear. For active atoms, set atom.allow_gain=true."
        )
    warn(
        f"{(level > 0).sum()} of the atom's amplitudes are above 1, by up to {level.max():.2g} dB, "
        "and were cut to 1. To keep the gain, set atom.allow_gain=true."
    )
    return level.astype(float).clip(NULL_DB, 0)


def _measured_points(phase_deg: ArrayLike, level: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the phases and levels, sorted by phase. Of points at one phase, the best is kept."""
    phase = np.asarray(as_numbers("phase_deg", phase_deg)).ravel()
    real = phase.dtype.kind in "iuf" and np.isfinite(phase).all()
    if not real or len(phase) != len(level) or len(phase) < 2:
        raise InputError(
            "phase_deg and amplitude_db must be equally long lists of at least two finite real "
            f"numbers, got {len(phase)} and {len(level)} values."
        )
    if np.ptp(phase) < 15:
        raise InputError(f"phase_deg spans only {np.ptp(phase):.3g}. Give degrees, not radians.")
    # Sorting a wrapped sweep of more than a turn would interleave its two branches into a zigzag.
    unwrapped = np.unwrap(phase.astype(float), period=360)
    steps = np.diff(unwrapped)
    if abs(steps).max() < 90 and abs(steps.sum()) > 0.9 * abs(steps).sum():
        phase = unwrapped
    order = np.lexsort((-level, phase))
    distinct, first = np.unique(phase[order], return_index=True)
    return distinct.astype(float), level[order][first]


def _one_turn(phase_deg: np.ndarray, level_db: np.ndarray) -> np.ndarray:
    """Return the amplitudes at ``TABLE_POINTS`` evenly spaced phases in one turn."""
    if np.ptp(phase_deg) < 360:
        phase_deg = np.append(phase_deg, phase_deg[0] + 360)
        level_db = np.append(level_db, level_db[0])
    turns = np.arange(phase_deg[0] // 360, phase_deg[-1] // 360 + 1)
    settings = 360 * (turns[:, None] + np.arange(TABLE_POINTS) / TABLE_POINTS)
    curve = 10 ** (PchipInterpolator(phase_deg, level_db, extrapolate=False)(settings) / 20)
    # In decibels, a null would pull down everything up to its neighbours.
    beside_null = np.interp(settings, phase_deg, level_db <= NULL_DB) > 0
    linear = PchipInterpolator(phase_deg, 10 ** (level_db / 20), extrapolate=False)(settings)
    return np.nanmax(np.where(beside_null, linear, curve), axis=0)
