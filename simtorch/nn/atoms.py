"""Layers whose atoms lose more at some phases than at others."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from simtorch.errors import InputError, check_number
from simtorch.nn.constant import Constant
from simtorch.nn.layer import MetasurfaceLayer, phasor

TABLE_POINTS = 3600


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


class TableLayer(MetasurfaceLayer):
    """Amplitude interpolated, without overshoot, from measured points.

    The points may come in any order; those of a sweep in one direction are unwrapped. If they span
    more than a turn, a phase can be had at two settings, and the one that loses less is used. If
    they span less, the ends are joined.

    Args:
        elements: Atoms in the layer.
        phase_deg: The measured phases.
        amplitude_db: The transmission at each: 20 log10 of the amplitude, so 0 or less.
    """

    def __init__(self, elements: int, phase_deg: ArrayLike, amplitude_db: ArrayLike) -> None:
        super().__init__(elements)
        amplitude = 10 ** (_one_turn_db(*_measured_points(phase_deg, amplitude_db)) / 20)
        self.amplitude = Constant(torch.from_numpy(amplitude))

    def response(self, phase: Tensor) -> Tensor:
        table = self.amplitude.value.real
        position = phase * (TABLE_POINTS / (2 * math.pi))
        below = position.detach().floor()
        index = below.long() % TABLE_POINTS
        low, high = table[index], table[(index + 1) % TABLE_POINTS]
        return (low + (high - low) * (position - below)) * phasor(phase)


def _measured_points(phase_deg: ArrayLike, amplitude_db: ArrayLike) -> tuple[np.ndarray, ...]:
    """The points sorted by phase, with the best of any that share one."""
    phase, level = (np.asarray(values).ravel() for values in (phase_deg, amplitude_db))
    real = all(v.dtype.kind in "iuf" and np.isfinite(v).all() for v in (phase, level))
    if not real or len(phase) != len(level) or len(phase) < 2:
        raise InputError(
            "phase_deg and amplitude_db must be equally long lists of at least two finite real "
            f"numbers, got {len(phase)} and {len(level)} values."
        )
    if level.min() > 0 or level.max() > 3:
        raise InputError(
            f"amplitude_db reaches {level.max():g}, a gain. Give 20 log10 of the amplitude, and "
            "put the phases first."
        )
    if np.ptp(phase) < 15:
        raise InputError(f"phase_deg spans only {np.ptp(phase):.3g}. Give degrees, not radians.")
    # Sorting a wrapped sweep of more than a turn would interleave its two branches into a zigzag.
    unwrapped = np.unwrap(phase.astype(float), period=360)
    steps = np.diff(unwrapped)
    if abs(steps).max() < 90 and abs(steps.sum()) > 0.9 * abs(steps).sum():
        phase = unwrapped
    order = np.lexsort((-level.astype(float), phase))
    distinct, first = np.unique(phase[order], return_index=True)
    return distinct.astype(float), level[order][first].astype(float)


def _one_turn_db(phase_deg: np.ndarray, level_db: np.ndarray) -> np.ndarray:
    if np.ptp(phase_deg) < 360:
        phase_deg = np.append(phase_deg, phase_deg[0] + 360)
        level_db = np.append(level_db, level_db[0])
    turns = np.arange(phase_deg[0] // 360, phase_deg[-1] // 360 + 1)
    settings = 360 * (turns[:, None] + np.arange(TABLE_POINTS) / TABLE_POINTS)
    curve = PchipInterpolator(phase_deg, level_db, extrapolate=False)
    return np.nanmax(curve(settings), axis=0)
