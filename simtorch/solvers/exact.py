"""The fixed policy with the best true mean minimum rate."""

from dataclasses import replace

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import rates
from simtorch.metrics.snr_bound import mean_gains
from simtorch.solvers.objective import Objective
from simtorch.solvers.plan import Plan, Stage, default_starts, follow
from simtorch.solvers.policy import StatisticalProblem
from simtorch.solvers.solution import Solution

SEARCH_TOLERANCE = 1e-3  # of the coarser of two quadratures; the finer one is used
PLAN = Plan(
    stages=[
        Stage(60, noise=1.0),
        Stage(100, noise=0.5, keep=0.5),
        Stage(200, noise=0.0),
    ],
    starts=1,
    freeze_rounds=16,
    freeze_steps=20,
    anneal_passes=0,
    greedy_passes=6,
)


def exact(
    problem: StatisticalProblem,
    effort: float = 1.0,
    starts: int | None = None,
    warm_start: Tensor | Solution | None = None,
) -> Solution:
    """Maximises the mean minimum rate: the exact one, or else the average of training samples.

    The arguments are ``joint``'s.
    """
    users, samples = problem.users, problem.training
    receivers = (
        None if samples is None else samples.flatten(0, 1)[None].to(problem.stack._feed.value)
    )

    def min_rate(seen: Tensor, logits: Tensor) -> Tensor:
        shares = logits.double().softmax(-1)
        if samples is None:
            return problem.min_rate(seen, shares, SEARCH_TOLERANCE)
        achieved = rates(seen.unflatten(1, (-1, users)), shares[:, None].to(seen), 1.0)
        return achieved.amin(-1).mean(-1, dtype=torch.float64)

    def headroom_db(phases: Tensor) -> Tensor:
        snr = 1 / mean_gains(problem.covariances(problem.beams(phases))).reciprocal().sum(-1)
        return (10 * snr.log10()).clamp(min=0)

    objective = Objective(
        problem.stack,
        users,
        receivers,
        loss=lambda seen, logits, owners: -min_rate(seen, logits).log(),
        report=lambda seen, logits, owners: {"min_rate": min_rate(seen, logits)},
    )
    plan = replace(PLAN, starts=default_starts(problem) if warm_start is None else 1)
    search, history = follow(
        plan.at_effort(effort, starts), problem, objective, headroom_db, warm_start
    )
    return problem.solution(
        search.phases, search.logits.double().softmax(-1), history, search.settled
    )
