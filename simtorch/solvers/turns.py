"""Serving the users in turn: the reference that a fixed policy has to be measured against."""

from dataclasses import replace

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.metrics.instantaneous import capacity, power_gains
from simtorch.metrics.snr_bound import mean_gains, rayleigh_capacity
from simtorch.solvers.objective import Objective
from simtorch.solvers.plan import Plan, Stage, follow
from simtorch.solvers.policy import StatisticalProblem

PLAN = Plan(stages=[Stage(200, noise=0.0)], starts=2, freeze_steps=10, anneal_passes=0)


@torch.no_grad()
def time_division_rate(problem: StatisticalProblem) -> float:
    """E[min_k log2(1 + SNR_k) / K] when each user has the whole budget for 1/K of the time.

    All K slots see the same fading, and the stack switches phases between them at no cost. Each
    slot's phases lie on the same grid as a policy's, and maximise that user's mean gain.
    """

    def own_gain(beams: Tensor, owners: Tensor) -> Tensor:
        return mean_gains(problem.covariances(beams)).gather(1, owners[:, None])[:, 0]

    users = problem.users
    objective = Objective(
        problem.stack,
        users,
        receivers=None,
        loss=lambda beams, logits, owners: -own_gain(beams, owners).log(),
        report=lambda beams, logits, owners: {},
        has_powers=False,
    )
    slots = replace(problem, draws=Draws(problem.draws.seed, range(users)))
    search, _ = follow(PLAN, slots, objective, lambda phases: torch.zeros_like(phases[:, 0, 0]))
    beams = problem.beams(search.phases)
    if problem.held_out is None:
        return float(rayleigh_capacity((1 / own_gain(beams, search.owners)).sum())) / users
    snr = power_gains(torch.einsum("skm,kmk->sk", problem.held_out, beams))
    return float(capacity(snr.amin(-1)).mean()) / users
