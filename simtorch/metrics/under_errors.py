"""Errors in the hardware and the channel estimate: their moments, and rates by Monte Carlo."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.metrics.instantaneous import Design
from simtorch.nn.imperfections import Errors, MaskedPhases, with_atom_errors, with_estimation_error
from simtorch.nn.propagation import Source
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.units import from_db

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


USUAL = Errors(5, 0.01, -20)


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
    errors: Errors,
    topology: Topology,
    channels: Channels,
    design: Design,
    draws: Draws,
    trials: int,
) -> Score:
    """Return a fixed design's mean rates, over so many ``trials`` of each realisation."""
    first, (count, band, users) = draws.realizations.start, design.shares.shape
    streams = topology.streams(design.precoder is not None)
    entries = streams * design.phases.shape[-1]
    at_once = max(1, min(ENTRIES_AT_ONCE, ENTRIES_IN_A_BAND // band) // entries)
    exact = None
    if not (errors.phase_std_deg or errors.dead_fraction):
        exact = topology.sent(MaskedPhases(design.phases), channels.source(streams))
    parts = []
    for some in Draws(draws.seed, range(first * trials, (first + count) * trials)).split(at_once):
        rows = torch.tensor(some.realizations) // trials - first
        own, known = design.rows(rows), channels[rows]
        beams = (
            true_beams(errors, topology, own.phases, known.source(streams), some)
            if exact is None
            else exact[rows]
        )
        white = partial(_white, some, known.behind.shape[1:])
        true = replace(known, behind=with_estimation_error(errors, known.behind, white))
        parts.append(own.rates(true.received(beams)))
    achieved = torch.cat(parts).nan_to_num(0).view(count, trials, users)
    return Score(achieved.mean(1), achieved.amin(-1).mean(1))


def true_beams(
    errors: Errors, topology: Topology, phases: Tensor, source: Source, draws: Draws
) -> Tensor:
    """Return V ``[n, F, M, S]``, with one draw of the errors for each of ``phases [n, L, M]``."""
    shape = phases.shape[1:]
    true = with_atom_errors(
        errors,
        MaskedPhases(phases),
        lambda: torch.special.ndtri(draws.uniform("phase errors", *shape).clamp(min=2**-54)),
        lambda: draws.uniform("dead atoms", *shape),
    )
    return topology.sent(true, source)


def _white(draws: Draws, shape: tuple[int, ...], purpose: str) -> Tensor:
    return draws.normal(purpose, *shape)
