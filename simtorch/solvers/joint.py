"""Max-min fairness over phases and powers together."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from simtorch.errors import check_positive, per_item
from simtorch.metrics.instantaneous import power_gains, rates
from simtorch.power.closed_form import inverse_sinr, max_min_power
from simtorch.solvers.objective import Objective
from simtorch.solvers.plan import Plan, Stage, default_starts, follow
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution

PLAN = Plan(
    stages=[
        Stage(120, noise=1.0, keep=0.5),
        Stage(250, noise=0.85, keep=0.5),
        Stage(250, noise=0.65, keep=0.5),
        Stage(200, noise=0.45, keep=0.5),
        Stage(130, noise=0.22),
        Stage(60, noise=0.0),
    ],
    starts=1,
    grid_noise=0.85,
)


def joint(
    problem: Problem,
    effort: float = 1.0,
    starts: int | None = None,
    weights: Sequence[float] | Tensor | None = None,
    warm_start: Tensor | Solution | None = None,
) -> Solution:
    """Maximises the least SINR_k / weight_k, with the optimal powers worked into the objective.

    Args:
        problem: What to solve.
        effort: From 0.01 to 64. The time taken is roughly in proportion.
        starts: Random starts for each realisation. The default follows the effort and the size.
        weights: K positive numbers: the users' SINRs come out in these ratios.
        warm_start: A solution, or phases ``[..., L, M]``, to start from. The result is no worse.
    """
    ratios = sinr_weights(weights, problem)

    def best_shares(gains: Tensor) -> Tensor:
        return max_min_power(gains, 1.0, 1.0, ratios)

    def loss(gains: Tensor, logits: Tensor, owners: Tensor) -> Tensor:
        return inverse_sinr(gains, 1.0, ratios).log()

    def report(gains: Tensor, logits: Tensor, owners: Tensor) -> dict[str, Tensor]:
        achieved = rates(gains, best_shares(gains), 1.0)
        return {"min_rate": achieved.amin(-1), "rates": achieved}

    objective = Objective(
        problem.stack, problem.users, problem.working_channels, loss, report, has_powers=False
    )
    plan = replace(PLAN, starts=default_starts(problem) if warm_start is None else 1)
    search, history = follow(
        plan.at_effort(effort, starts),
        problem,
        objective,
        lambda phases: headroom_db(problem, phases),
        warm_start,
    )
    return problem.solution(search.phases, best_shares, history, search.settled)


def sinr_weights(weights: Sequence[float] | Tensor | None, problem: Problem) -> Tensor | None:
    """The weights as a tensor, checked, with a largest entry of 1."""
    if weights is None:
        return None
    values = [
        check_positive("weights", w) for w in per_item("weights", weights, problem.users, "user")
    ]
    return torch.tensor(values, dtype=torch.float64, device=problem.channels.device) / max(values)


def headroom_db(problem: Problem, phases: Tensor) -> Tensor:
    """``[B]``, how far the noise can rise before perfect beams would only reach an SNR of 1."""
    beams = problem.exact_stack.beamformer(phases, users=problem.users)
    gram = beams.mH @ beams
    ridge = 1e-9 * gram.abs().amax((-2, -1), keepdim=True) * torch.eye(problem.users).to(gram)
    # Only the part of a beam that is orthogonal to the others can be steered past their users.
    steerable = 1 / torch.linalg.inv_ex(gram + ridge).inverse.diagonal(dim1=-2, dim2=-1).real
    matched = power_gains(problem.channels).sum(-1) * steerable
    snr = 1 / (1 / matched).where(problem.served, 0).sum(-1)
    return (10 * snr.log10()).clamp(min=0)
