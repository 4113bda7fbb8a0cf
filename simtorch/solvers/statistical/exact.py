"""The fixed policy with the best true mean minimum rate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from simtorch.metrics.fading import mean_gains
from simtorch.metrics.instantaneous import rates
from simtorch.nn.optics import Optics
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import BRIEF
from simtorch.search.views import Beams, Gains, View, amplitude
from simtorch.solvers.scheme import Searching
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.problem import StatisticalProblem

SEARCH_TOLERANCE = 1e-3  # of the coarser of two quadratures; the finer one is used


@dataclass(frozen=True, kw_only=True)
class Exact(Searching):
    """Maximises the mean minimum rate: the exact one, or else the average of training samples."""

    plan = BRIEF

    def __call__(self, problem: StatisticalProblem) -> Solution:
        view: View
        min_rate: Callable[..., Tensor]
        if problem.training is None:
            view, min_rate = Beams([problem.stack], problem.users), partial(_exact_rate, problem)
        else:
            samples = Optics(problem.stack).cast(problem.training.flatten(0, 1)[None])
            view, min_rate = Gains(problem.stack, problem.users, samples), _sampled_rate
        objective = Objective(
            view,
            loss=lambda *seen: -min_rate(*seen).log(),
            curves=lambda *seen: {"min_rate": min_rate(*seen)},
            variables={"logits": torch.zeros(1, problem.users)},
            headroom_db=partial(_headroom_db, problem),
        )
        found = self.search(problem, objective)
        return problem.solution(
            found.phases, _shares(found.variables), found.history, found.settled
        )


def _shares(variables: Variables) -> Tensor:
    return variables["logits"].double().softmax(-1)


def _exact_rate(
    problem: StatisticalProblem, beams: Tensor, noise_db: Tensor, _: Tensor, variables: Variables
) -> Tensor:
    return problem.min_rate(amplitude(noise_db) * beams, _shares(variables), SEARCH_TOLERANCE)


def _sampled_rate(gains: Tensor, _: Tensor, variables: Variables) -> Tensor:
    by_sample = gains.unflatten(1, (-1, gains.shape[-1]))
    achieved = rates(by_sample, _shares(variables)[:, None].to(gains), 1.0)
    return achieved.amin(-1).mean(-1, dtype=torch.float64)


def _headroom_db(problem: StatisticalProblem, phases: Tensor) -> Tensor:
    snr = 1 / mean_gains(problem.covariances(problem.beams(phases))).reciprocal().sum(-1)
    return (10 * snr.log10()).clamp(min=0)
