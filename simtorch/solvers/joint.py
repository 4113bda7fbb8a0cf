"""Max-min fairness over phases and powers together."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.errors import check_positive, per_item
from simtorch.metrics.instantaneous import power_gains, rates
from simtorch.power.closed_form import inverse_sinr, max_min_power
from simtorch.search.objective import Objective
from simtorch.search.views import Gains
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Job, Searching
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Joint(Searching):
    """Maximises the least SINR_k / weight_k, with the optimal powers worked into the loss.

    Attributes:
        weights: K positive numbers: the users' SINRs come out in these ratios.
    """

    weights: Sequence[float] | Tensor | None = None

    def check(self, job: Job) -> None:
        super().check(job)
        self._ratios(job.users)

    def __call__(self, problem: Problem) -> Solution:
        ratios = self._ratios(problem.users)
        ratios = None if ratios is None else ratios.to(problem.channels.device)

        def best_shares(gains: Tensor) -> Tensor:
            return max_min_power(gains, 1.0, 1.0, ratios)

        def curves(gains: Tensor, *_: object) -> dict[str, Tensor]:
            achieved = rates(gains, best_shares(gains), 1.0)
            return {"min_rate": achieved.amin(-1), "rates": achieved}

        objective = Objective(
            Gains(problem.stack, problem.users, problem.working_channels),
            lambda gains, *_: inverse_sinr(gains, 1.0, ratios).log(),
            curves,
            headroom_db=lambda phases: headroom_db(problem, phases),
        )
        found = self.search(problem, objective)
        return problem.solution(found.phases, best_shares, found.history, found.settled)

    def _ratios(self, users: int) -> Tensor | None:
        if self.weights is None:
            return None
        values = [
            check_positive("weights", w) for w in per_item("weights", self.weights, users, "user")
        ]
        return torch.tensor(values, dtype=torch.float64) / max(values)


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
