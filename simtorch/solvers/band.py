"""Goals for a band: one set of phases, and powers and a precoder for each subcarrier."""

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import users_rates
from simtorch.optim import BatchedLBFGS
from simtorch.physics.units import intensity
from simtorch.power.band import (
    SHARPNESS,
    balanced,
    dual_shares,
    shared_out,
    shares_of,
    smooth_minimum,
    variables_of,
)
from simtorch.power.precoding import beam_gains, mmse_beams
from simtorch.search.objective import Variables
from simtorch.search.plan import HOLDING_LONG
from simtorch.solvers.goal import Goal
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution
from simtorch.solvers.system import System

POWER_STEPS = 200
IDLE = 1e-4  # of its share, at the start, for a user who is not on a subcarrier


class BandRates(Goal):
    """The sum of the users' mean rates, with all the powers as variables.

    Both directions reach the same rates. So with a precoder the variables are the uplink's powers,
    for which the MMSE beams are optimal and count as constant; without one they are the downlink's.

    Args:
        strengths: ``[B, F, K]``, the power of each channel.
    """

    has_duality = True

    def __init__(self, strengths: Tensor, precoded: bool, uplink: bool) -> None:
        self.served, self.precoded, self.is_dual = strengths > 0, precoded, precoded != uplink
        self.variables = {"logits": variables_of(self.first_shares(strengths))}

    def first_shares(self, strengths: Tensor) -> Tensor:
        """In any scale."""
        return torch.ones_like(strengths)

    def value(self, achieved: Tensor) -> Tensor:
        """``[n]``, of the mean rates."""
        return achieved.sum(-1)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        searched = (gains.mT if self.precoded else gains).double()
        return -self.value(users_rates(searched, self._searched(rows, variables))).log()

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        shares = self._searched(rows, variables)
        return dual_shares(gains.mT, shares) if self.is_dual else shares

    def beams(
        self,
        received: Tensor,
        spread: Tensor | None,
        rows: Tensor,
        variables: Variables,
        final: bool,
    ) -> Tensor:
        with torch.no_grad():
            return mmse_beams(received, self._searched(rows, variables), spread)

    def _searched(self, rows: Tensor, variables: Variables) -> Tensor:
        return shares_of(variables["logits"], self.served[rows])


class LeastRate(BandRates):
    """The least of them."""

    plan, headroom, sharpness = HOLDING_LONG, 0.7, SHARPNESS

    def first_shares(self, strengths: Tensor) -> Tensor:
        """Leaning to the weak users."""
        return (strengths.mean(1, keepdim=True) ** -0.25).nan_to_num(0, 0).expand_as(strengths)

    def value(self, achieved: Tensor) -> Tensor:
        return smooth_minimum(achieved, self.sharpness)

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return balanced(gains, super().shares(gains, rows, variables))


def band_goal(kind: type[BandRates], system: System, problem: Problem) -> Goal:
    """With the powers of any earlier solution that is the warm start."""
    goal = kind(intensity(problem.channels).sum(-1), bool(system.precoder), system.uplink)
    warm = system.warm_start
    if not isinstance(warm, Solution) or warm.power_w.shape != problem.served.shape:
        return goal
    shares = warm.power_w.to(problem.channels.device)
    shares = shares / shares.sum((1, 2), keepdim=True).clamp(min=1e-300)
    if warm.uplink != goal.precoded and warm.phases.shape == problem.zero_phases().shape:
        gains = _gains_of(warm, problem)
        shares = dual_shares(gains.mT if warm.uplink else gains, shares)
    goal.warm_variables = {"logits": variables_of(shares)}
    return goal


@torch.no_grad()
def _gains_of(earlier: Solution, problem: Problem) -> Tensor:
    phases, beams = earlier.phases.to(problem.channels.device), earlier.precoder
    if beams is None or beams.shape[-2] != problem.stack.geometry.antennas:
        return problem.exact_gains(phases)
    received = problem.channels @ problem.exact_optics.beams(phases)
    return beam_gains(received, beams.to(received))


@torch.no_grad()
def best_powers(received: Tensor, precoded: bool, uplink: bool) -> tuple[Tensor, Tensor | None]:
    """Return the max-min shares, and any precoder, for a fixed H V ``[B, F, K, N]``.

    Where users cannot be told apart in space, they do best on different subcarriers, and no
    descent from equal powers finds that. So this is the best of several local optima, and of
    giving each subcarrier to one user.
    """
    strengths = intensity(received).sum(-1)
    goal = LeastRate(strengths, precoded, uplink)
    everyone = torch.arange(len(received), device=received.device)

    def through(rows: Tensor, logits: Tensor) -> tuple[Tensor, Tensor | None]:
        if not precoded:
            return intensity(received[rows]), None
        beams = goal.beams(received[rows], None, rows, {"logits": logits}, False)
        return beam_gains(received[rows], beams), beams

    def loss(rows: Tensor, logits: Tensor) -> Tensor:
        rows = rows % len(received)  # the starts lie behind each other
        return goal.loss(through(rows, logits)[0], rows, {"logits": logits})

    def design(logits: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        gains, beams = through(everyone, logits)
        gains = gains.mT if uplink else gains
        shares = goal.shares(gains, everyone, {"logits": logits})
        achieved = users_rates(gains.double(), shares).nan_to_num(0)
        return achieved.where(goal.served.any(1), torch.inf).amin(-1), shares, beams

    together = goal.first_shares(strengths)
    _, apart = shared_out(strengths if precoded else intensity(received.diagonal(0, -2, -1)))
    starts = [together, apart + IDLE * apart.mean((1, 2), True), *_in_groups(together)]
    logits = variables_of(torch.cat(starts)).requires_grad_()
    optimizer = BatchedLBFGS([logits], tolerance=1e-6)
    for _ in range(POWER_STEPS):
        optimizer.step(loss)
    found = *logits.detach().split(len(received)), variables_of(apart)
    least, shares, beams = zip(*map(design, found), strict=True)
    best = torch.stack(least).argmax(0), everyone
    return torch.stack(shares)[best], torch.stack(beams)[best] if precoded else None


def _in_groups(shares: Tensor) -> list[Tensor]:
    """Return the ``shares [n, F, K]`` with only 2, 4, 8 and so on of the users on a subcarrier."""
    _, subcarriers, users = shares.shape
    first = torch.arange(subcarriers)[:, None] * max(users, subcarriers) // subcarriers
    places = ((torch.arange(users) - first) % users).to(shares.device)
    sizes = (2**power for power in range(1, (users - 1).bit_length()))
    return [shares.where(places < size, IDLE * shares) for size in sizes]
