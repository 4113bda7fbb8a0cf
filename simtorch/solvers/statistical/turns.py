"""Serving the users in turn: the reference that a fixed policy has to be measured against."""

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.metrics.fading import mean_gains, rayleigh_capacity
from simtorch.metrics.instantaneous import capacity, power_gains
from simtorch.search.course import minimize
from simtorch.search.objective import Objective
from simtorch.search.plan import Budget, Plan, Stage
from simtorch.search.views import Beams
from simtorch.solvers.statistical.problem import StatisticalProblem

PLAN = Plan([Stage(200, noise=0.0)], grid_noise=0.0, freeze_steps=10, anneal_passes=0)


@torch.no_grad()
def time_division_rate(problem: StatisticalProblem) -> float:
    """E[min_k log2(1 + SNR_k) / K] when each user has the whole budget for 1/K of the time.

    All K slots see the same fading, and the stack switches phases between them at no cost. Each
    slot's phases lie on the same grid as a policy's, and maximise that user's mean gain.
    """

    def own_gain(beams: Tensor, slots: Tensor) -> Tensor:
        return mean_gains(problem.covariances(beams)).gather(1, slots[:, None])[:, 0]

    users = problem.users
    objective = Objective(
        Beams([problem.stack], users), lambda beams, _, slots, __: -own_gain(beams, slots).log()
    )
    draws = Draws(problem.draws.seed, range(users))
    found = minimize(objective, PLAN, Budget(starts=2), problem.bits, draws, problem.progress)
    beams = problem.beams(found.phases)
    if problem.held_out is None:
        gains = own_gain(beams, torch.arange(users, device=beams.device))
        return float(rayleigh_capacity((1 / gains).sum())) / users
    snr = power_gains(torch.einsum("skm,kmk->sk", problem.held_out, beams))
    return float(capacity(snr.amin(-1)).mean()) / users
