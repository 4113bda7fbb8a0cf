"""Any differentiable function of the users' rates, such as their sum."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.metrics.instantaneous import rates
from simtorch.solvers.joint import headroom_db
from simtorch.solvers.objective import Objective
from simtorch.solvers.plan import Plan, Stage, default_starts, follow
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution

# Free powers would collapse onto the best user before the others' beams have formed.
PLAN = Plan(
    stages=[
        Stage(150, noise=0.7, hold_powers=True),
        Stage(150, noise=0.3, hold_powers=True),
        Stage(150, noise=0.0, hold_powers=True),
        Stage(100, noise=0.0, keep=0.5),
        Stage(200, noise=0.0),
    ],
    starts=1,
    grid_noise=0.5,
)


def maximize(
    problem: Problem,
    objective: Callable[[Tensor], Tensor],
    effort: float = 1.0,
    starts: int | None = None,
    warm_start: Tensor | Solution | None = None,
) -> Solution:
    """Maximises your own objective over phases and powers. The other arguments are ``joint``'s.

    A warm start brings its phases only: the powers start equal.

    ``objective`` takes rates ``[n, K]`` to ``[n]`` and is differentiable. A blocked user gets no
    power, and is passed to it with a constant rate of 1, so that a logarithm stays finite.
    """
    _check_objective(objective, problem)

    def shares(logits: Tensor, owners: Tensor) -> Tensor:
        served = problem.served[owners]
        return logits.double().masked_fill(~served, -1e30).softmax(-1) * served

    def report(gains: Tensor, logits: Tensor, owners: Tensor) -> dict[str, Tensor]:
        achieved = rates(gains.double(), shares(logits, owners), 1.0)
        value = objective(achieved.where(problem.served[owners], 1))
        return {"objective": value, "min_rate": achieved.amin(-1), "rates": achieved}

    def loss(gains: Tensor, logits: Tensor, owners: Tensor) -> Tensor:
        # Monotone and logarithmic at both signs, so that tolerances hold whatever the scale.
        return -torch.asinh(1e12 * report(gains, logits, owners)["objective"])

    plan = replace(PLAN, starts=max(2, default_starts(problem)) if warm_start is None else 1)
    search, history = follow(
        plan.at_effort(effort, starts),
        problem,
        Objective(problem.stack, problem.users, problem.working_channels, loss, report),
        lambda phases: headroom_db(problem, phases),
        warm_start,
    )
    split = shares(search.logits, search.owners)
    return problem.solution(search.phases, split, history, search.settled)


def sum_rate(
    problem: Problem,
    effort: float = 1.0,
    starts: int | None = None,
    warm_start: Tensor | Solution | None = None,
) -> Solution:
    """Maximises the sum of the rates, which may leave weak users with nothing."""
    return maximize(problem, lambda achieved: achieved.sum(-1), effort, starts, warm_start)


def proportional_fairness(achieved: Tensor) -> Tensor:
    """The geometric mean of the rates ``[..., K]``: an objective for ``maximize``."""
    return achieved.log().mean(-1).exp()


def _check_objective(objective: Callable[[Tensor], Tensor], problem: Problem) -> None:
    probe = problem.channels.real.new_ones(3, problem.users).requires_grad_()
    try:
        with torch.enable_grad():
            value = objective(probe)
    except (TypeError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"objective failed on rates [n, K], which are its only argument: {error}. Write it "
            "with torch operations, as in lambda rates: rates.log().sum(-1)."
        ) from error
    if not isinstance(value, Tensor) or value.shape != (3,) or not value.requires_grad:
        raise InputError(
            "objective must be a differentiable function from rates [n, K] to one value for each "
            "row, [n]. Reduce over the last axis only, as in rates.log().sum(-1)."
        )
