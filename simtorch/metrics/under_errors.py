"""Imperfect hardware and channel knowledge: their means for a design, and draws for its score."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_number
from simtorch.metrics.instantaneous import power_gains, users_rates
from simtorch.nn.optics import Optics
from simtorch.physics.units import from_db, intensity

TRIALS = 16  # for each realisation, of the score that comes with a design
ENTRIES_AT_ONCE, ENTRIES_IN_A_BAND = 2**16, 2**21
# With less of a wave left in step, a design has nothing to go by, and its sums leave their range.
LEAST_COHERENT, LEAST_KEPT = 0.1, 1e-6


class Moments(NamedTuple):
    """What errors do to the mean gains, to first order.

    Attributes:
        kept: The factor on all of them.
        atom_variance: Of each atom's response, over its mean squared.
        channel_variance: Of each channel entry, over the mean power of the known part.
    """

    kept: float
    atom_variance: float
    channel_variance: float


class Design(NamedTuple):
    """What is set for n realisations: ``[n, L, M]``, ``[n, K]`` over the noise, ``[n, N, K]``.

    In a band the last two have an axis F after their first, and the noise is one subcarrier's.
    """

    phases: Tensor
    snrs: Tensor
    precoder: Tensor | None = None
    uplink: bool = False


class Score(NamedTuple):
    """Means over the errors: of each user's rate ``[..., K]``, and of the worst one's ``[...]``."""

    rates: Tensor
    min_rate: Tensor


@dataclass(frozen=True)
class Errors:
    """Independent errors, of which there are none unless told.

    Attributes:
        phase_std_deg: Each phase is off by a Gaussian error with this deviation.
        dead_fraction: Each atom lets nothing through with this probability.
        estimation_nmse_db: e, in decibels. The true channel is sqrt(1 - e) times the known one,
            plus white Gaussian error with e times its mean power.
    """

    phase_std_deg: float = 0.0
    dead_fraction: float = 0.0
    estimation_nmse_db: float | None = None

    def __post_init__(self) -> None:
        check_number("phase_std_deg", self.phase_std_deg, 0)
        check_number("dead_fraction", self.dead_fraction, 0, 1)
        if self.estimation_nmse_db is not None:
            check_number("estimation_nmse_db", self.estimation_nmse_db, -300, 0)


USUAL = Errors(5, 0.01, -20)


def checked_errors(errors: object) -> Errors:
    """``errors``, if that is what they are."""
    if not isinstance(errors, Errors):
        raise InputError(
            f"errors must be a simtorch.Errors, as in Errors(phase_std_deg=5), got {errors!r}."
        )
    return errors


def moments(errors: Errors, layers: int) -> Moments:
    """For a stack of so many layers."""
    alive, jitter = 1 - errors.dead_fraction, math.radians(errors.phase_std_deg) ** 2
    coherent = max(LEAST_COHERENT, alive * math.exp(-jitter))
    unknown = 0 if errors.estimation_nmse_db is None else from_db(errors.estimation_nmse_db)
    known = max(LEAST_COHERENT, 1 - unknown)
    kept = max(LEAST_KEPT, known * (alive * coherent) ** layers)
    return Moments(kept, 1 / coherent - 1, unknown / known)


@torch.no_grad()
def score(
    errors: Errors, optics: Optics, channels: Tensor, design: Design, draws: Draws, trials: int
) -> Score:
    """By so many ``trials`` for each of the known ``channels [n, K, M]``. Nothing is adjusted."""
    first, (count, *band, users) = draws.realizations.start, design.snrs.shape
    streams = users if design.precoder is None else design.precoder.shape[-2]
    entries = streams * design.phases.shape[-1]
    at_once = max(1, min(ENTRIES_AT_ONCE, ENTRIES_IN_A_BAND // math.prod(band)) // entries)
    exact = None
    if not (errors.phase_std_deg or errors.dead_fraction):
        exact = optics.beams(design.phases, streams)
    parts = []
    for some in Draws(draws.seed, range(first * trials, (first + count) * trials)).split(at_once):
        rows = torch.tensor(some.realizations) // trials - first
        phases = design.phases[rows]
        beams = true_beams(errors, optics, phases, streams, some) if exact is None else exact[rows]
        received = _true_channels(errors, channels[rows], some) @ beams
        gains = power_gains(
            received if design.precoder is None else received @ design.precoder[rows]
        )
        parts.append(users_rates(gains.mT if design.uplink else gains, design.snrs[rows]))
    achieved = torch.cat(parts).nan_to_num(0).view(count, trials, users)
    return Score(achieved.mean(1), achieved.amin(-1).mean(1))


def true_beams(
    errors: Errors, optics: Optics, phases: Tensor, streams: int, draws: Draws
) -> Tensor:
    """V, ``[n, M, streams]``, one draw for each of the intended ``phases [n, L, M]``."""
    if errors.phase_std_deg:
        unit = torch.special.ndtri(
            draws.uniform("phase errors", *phases.shape[1:]).clamp(min=2**-54)
        )
        phases = phases + math.radians(errors.phase_std_deg) * unit.to(phases)
    if not errors.dead_fraction:
        return optics.beams(phases, streams)
    alive = draws.uniform("dead atoms", *phases.shape[1:]) >= errors.dead_fraction
    return optics.masked_beamformer(phases, alive.to(phases), streams)


def _true_channels(errors: Errors, estimates: Tensor, draws: Draws) -> Tensor:
    if errors.estimation_nmse_db is None:
        return estimates
    share = from_db(errors.estimation_nmse_db)
    level = intensity(estimates).mean(-1, keepdim=True).sqrt()
    error = level * draws.normal("estimation", *estimates.shape[1:]).to(estimates)
    return math.sqrt(1 - share) * estimates + math.sqrt(share) * error
