"""Errors in the hardware and the channel estimate: their moments, and rates by Monte Carlo."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_number
from simtorch.metrics.instantaneous import Design
from simtorch.nn.topology import Topology
from simtorch.physics.units import from_db, intensity

TRIALS = 16  # draws for each realisation, in the score that comes with a robust design
ENTRIES_AT_ONCE, ENTRIES_IN_A_BAND = 2**16, 2**21
# Floors on the coherent power of one atom and of the whole link. Below them a design has nothing
# to go by, and its sums overflow.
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
    """Return ``errors``, if it is an ``Errors``."""
    if not isinstance(errors, Errors):
        raise InputError(
            f"errors must be a simtorch.Errors, as in Errors(phase_std_deg=5), got {errors!r}."
        )
    return errors


def moments(errors: Errors, layers: int) -> Moments:
    """Return the errors' moments in a stack of so many layers."""
    alive, jitter = 1 - errors.dead_fraction, math.radians(errors.phase_std_deg) ** 2
    coherent = max(LEAST_COHERENT, alive * math.exp(-jitter))
    unknown = 0 if errors.estimation_nmse_db is None else from_db(errors.estimation_nmse_db)
    known = max(LEAST_COHERENT, 1 - unknown)
    kept = max(LEAST_KEPT, known * (alive * coherent) ** layers)
    return Moments(kept, 1 / coherent - 1, unknown / known)


@torch.no_grad()
def score(
    errors: Errors, topology: Topology, channels: Tensor, design: Design, draws: Draws, trials: int
) -> Score:
    """Return a fixed design's mean rates, over so many ``trials`` of each ``[n, F, K, M]``."""
    first, (count, band, users) = draws.realizations.start, design.shares.shape
    streams = topology.streams(design.precoder is not None)
    entries = streams * design.phases.shape[-1]
    at_once = max(1, min(ENTRIES_AT_ONCE, ENTRIES_IN_A_BAND // band) // entries)
    exact = None
    if not (errors.phase_std_deg or errors.dead_fraction):
        exact = topology.propagation.beams(design.phases, streams)
    parts = []
    for some in Draws(draws.seed, range(first * trials, (first + count) * trials)).split(at_once):
        rows = torch.tensor(some.realizations) // trials - first
        own = design.rows(rows)
        beams = (
            true_beams(errors, topology, own.phases, streams, some)
            if exact is None
            else exact[rows]
        )
        parts.append(own.rates(_true_channels(errors, channels[rows], some) @ beams))
    achieved = torch.cat(parts).nan_to_num(0).view(count, trials, users)
    return Score(achieved.mean(1), achieved.amin(-1).mean(1))


def true_beams(
    errors: Errors, topology: Topology, phases: Tensor, streams: int, draws: Draws
) -> Tensor:
    """Return V ``[n, F, M, S]``, with one draw of the errors for each of ``phases [n, L, M]``."""
    if errors.phase_std_deg:
        unit = torch.special.ndtri(
            draws.uniform("phase errors", *phases.shape[1:]).clamp(min=2**-54)
        )
        phases = phases + math.radians(errors.phase_std_deg) * unit.to(phases)
    if not errors.dead_fraction:
        return topology.propagation.beams(phases, streams)
    alive = draws.uniform("dead atoms", *phases.shape[1:]) >= errors.dead_fraction
    return topology.propagation.masked_beams(phases, alive.to(phases), streams)


def _true_channels(errors: Errors, estimates: Tensor, draws: Draws) -> Tensor:
    if errors.estimation_nmse_db is None:
        return estimates
    share = from_db(errors.estimation_nmse_db)
    level = intensity(estimates).mean(-1, keepdim=True).sqrt()
    error = level * draws.normal("estimation", *estimates.shape[1:]).to(estimates)
    return math.sqrt(1 - share) * estimates + math.sqrt(share) * error
