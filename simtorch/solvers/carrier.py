"""A band's baseline: phases for the carrier alone, and the best powers for fixed phases."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.metrics.instantaneous import link_gains, users_rates
from simtorch.optim import BatchedLBFGS
from simtorch.physics.units import intensity
from simtorch.power.limits import Limit, revived
from simtorch.power.subcarriers import one_user_each, unweighted
from simtorch.search.objective import Variables
from simtorch.solvers.goal_schemes import Joint
from simtorch.solvers.goals import BandMaxMin
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution

# Factors on the sharpness, and steps. The smooth minimum's own optimum has unequal rates.
POWER_STAGES = ((1, 200), (8, 40))
IDLE = 1e-4  # of its usual share, at the start, for a user who is not on a subcarrier


@dataclass(frozen=True, kw_only=True)
class Carrier(Joint):
    """``Joint`` for the channel at the carrier, used on the whole band.

    Attributes:
        refit: Whether each subcarrier gets powers, and any precoder, of its own for those phases.
    """

    refit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.refit, bool):
            raise InputError(f"refit must be true or false, got {self.refit!r}.")

    def design(self, problem: Problem, limit: Limit) -> Solution:
        if (band := problem.topology.subcarriers) == 1:
            return super().design(problem, limit)
        channels = _at_carrier(problem) / math.sqrt(band)
        narrow = replace(problem, channels=channels, frequencies_hz=None)
        found = super().design(narrow, limit)
        phases, shares, beams, *_ = narrow.design_of(found)
        if self.refit:
            received = problem.received(phases, self.precoded).detach()
            weights = self.relative_weights(problem.topology)
            shares, beams = best_powers(received, limit, self.precoded, self.uplink, weights)
        else:
            shares = shares.expand(-1, band, -1) / band
            beams = None if beams is None else beams.repeat(1, band, 1, 1)
        solution = problem.solution(phases, shares, precoder=beams, uplink=self.uplink)
        return replace(solution, status=torch.maximum(solution.status, found.status))


@torch.no_grad()
def best_powers(
    received: Tensor, limit: Limit, precoded: bool, uplink: bool, weights: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """Return the max-min shares, and any precoder, for a fixed H V ``[B, F, K, N]``.

    Where users cannot be told apart in space, they do best on different subcarriers, and no
    descent from equal powers finds that. So this is the best of several local optima, and of
    giving each subcarrier to one user.
    """
    strengths, count = intensity(received).sum(-1), len(received)
    goal = BandMaxMin(strengths, limit, precoded, uplink, weights)
    # Without totals, the logits are those of one softmax over all powers.
    first = {n: v for n, v in goal.variables.items() if n != "totals"}
    everyone = torch.arange(count, device=received.device)

    def precoder(rows: Tensor, variables: Variables) -> Tensor | None:
        if not precoded:
            return None
        seen = [received[rows]]
        return goal.precoder(seen, goal.uplink_powers(seen, rows, variables, False))

    def loss(rows: Tensor, *values: Tensor) -> Tensor:
        rows, variables = rows % count, dict(zip(first, values, strict=True))
        transposed = uplink and not goal.has_duality
        gains = link_gains(received[rows], precoder(rows, variables), transposed)
        return goal.loss(gains, rows, variables)

    def scored(variables: Variables) -> tuple[Tensor, Tensor, Tensor | None]:
        gains = link_gains(received, beams := precoder(everyone, variables), uplink)
        shares = goal.shares(gains, everyone, variables, True)
        achieved = unweighted(users_rates(gains.double(), shares), weights).nan_to_num(0)
        return achieved.where(goal.served.any(1), torch.inf).amin(-1), shares, beams

    def variables_of(shares: Tensor) -> Variables:
        repeated = {n: v.repeat(len(shares) // count, 1).double() for n, v in first.items()}
        return repeated | {"logits": limit.variables(shares)["logits"]}

    together = goal.first_shares
    _, apart = one_user_each(strengths if precoded else intensity(received.diagonal(0, -2, -1)))
    starts = [together, apart + IDLE * apart.mean((1, 2), True), *_in_groups(together)]
    moving = variables_of(torch.cat(starts))
    for factor, steps in POWER_STAGES:
        goal.sharpness *= factor
        moving = revived(moving, strengths.shape[1]) if factor > 1 else moving
        moving = {name: values.detach().requires_grad_() for name, values in moving.items()}
        optimizer = BatchedLBFGS(list(moving.values()), tolerance=1e-6)
        for _ in range(steps):
            optimizer.step(loss)
    ends = zip(*(values.detach().split(count) for values in moving.values()), strict=True)
    candidates = *(dict(zip(moving, end, strict=True)) for end in ends), variables_of(apart)
    least, shares, beams = zip(*map(scored, candidates), strict=True)
    best = torch.stack(least).argmax(0), everyone
    return torch.stack(shares)[best], torch.stack(beams)[best] if precoded else None


def _in_groups(shares: Tensor) -> list[Tensor]:
    """Return the ``shares [n, F, K]`` with only 2, 4, 8 and so on of the users on a subcarrier."""
    _, subcarriers, users = shares.shape
    first = torch.arange(subcarriers)[:, None] * max(users, subcarriers) // subcarriers
    places = ((torch.arange(users) - first) % users).to(shares.device)
    sizes = (2**power for power in range(1, (users - 1).bit_length()))
    return [shares.where(places < size, IDLE * shares) for size in sizes]


def _at_carrier(problem: Problem) -> Tensor:
    """Return the channels ``[B, K, M]`` at the carrier, interpolated if no subcarrier is there."""
    known, carrier = np.array(problem.frequencies_hz), problem.stack.geometry.frequency_hz
    order = known.argsort(kind="stable")
    place = float(np.interp(carrier, known[order], np.arange(len(known))))
    low, high = (_nearest(problem, known, order[at(place)]) for at in (math.floor, math.ceil))
    # A long delay rotates a whole row from one subcarrier to the next, so the two would cancel.
    overlap = (high * low.conj()).sum(-1, keepdim=True)
    rotation = torch.where(intensity(overlap) > 0, overlap.sgn().conj(), 1)
    return low + place % 1 * (high * rotation - low)


def _nearest(problem: Problem, known: np.ndarray, index: int) -> Tensor:
    """Return each user's nearest channel that is not zero, as an OFDM band's middle one is."""
    distances = torch.as_tensor(abs(known - known[index]), device=problem.channels.device)
    chosen = distances[:, None].where(problem.served, math.inf).argmin(1)
    return problem.channels.take_along_dim(chosen[:, None, :, None], 1)[:, 0]
