"""The fixed policy with the best true mean minimum rate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.metrics.fading import mean_gains
from simtorch.metrics.instantaneous import rates
from simtorch.nn.topology import Channels
from simtorch.search.objective import Objective, Observed, Variables
from simtorch.search.plan import BRIEF, Plan
from simtorch.solvers.scheme import SearchScheme
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.problem import StatisticalProblem

SEARCH_TOLERANCE = 1e-3  # between two quadratures of the mean rate; the finer one is used


@dataclass(frozen=True, kw_only=True)
class Exact(SearchScheme):
    """Maximises the mean minimum rate: the exact one, or else the average of training samples."""

    def __call__(self, problem: StatisticalProblem) -> Solution:
        found = self.search(problem, _MeanMinRate(problem))
        shares = found.variables["logits"].double().softmax(-1)
        return problem.solution(found.phases, shares, found.history, found.converged)


class _MeanMinRate(Objective):
    """Sees the beams, or with samples the gains of all their users as S K receivers."""

    def __init__(self, problem: StatisticalProblem) -> None:
        topology, samples = problem.topology, problem.training
        channels = None
        if samples is not None:
            channels = Channels(topology.propagation.cast(samples.flatten(0, 1)[None, None]))
        super().__init__(topology, problem.users, channels)
        self.problem, self.sees_gains = problem, samples is not None
        self.variables = {"logits": torch.zeros(1, problem.users)}

    def plan(self, usual: Plan) -> Plan:
        return BRIEF

    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        return -self.curves(seen, rows, variables)["min_rate"].log()

    def curves(self, seen: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        own, shares = seen[0].squeeze(1), variables["logits"].double().softmax(-1)
        if not self.sees_gains:
            return {"min_rate": self.problem.min_rate(own, shares, SEARCH_TOLERANCE)}
        achieved = rates(own.unflatten(1, (-1, self.streams)), shares[:, None].to(own), 1.0)
        return {"min_rate": achieved.amin(-1).mean(-1, dtype=torch.float64)}

    def headroom_db(self, phases: Tensor) -> Tensor:
        gains = mean_gains(self.problem.covariances(self.problem.beams(phases)))
        return (10 * (1 / gains.reciprocal().sum(-1, True)).log10()).clamp(min=0)
