"""Any differentiable function of the users' rates, such as their sum."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.metrics.instantaneous import rates
from simtorch.nn.optics import Optics
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import HOLDING_VARIABLES
from simtorch.search.views import Gains
from simtorch.solvers.joint import headroom_db
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Job, Searching
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class SumRate(Searching):
    """Maximises the sum of the rates, which may leave weak users with nothing."""

    plan = HOLDING_VARIABLES

    def value(self, achieved: Tensor) -> Tensor:
        """``[n]``, from the rates ``[n, K]``."""
        return achieved.sum(-1)

    def __call__(self, problem: Problem) -> Solution:
        def shares(rows: Tensor, variables: Variables) -> Tensor:
            served = problem.served[rows]
            return variables["logits"].double().masked_fill(~served, -1e30).softmax(-1) * served

        def curves(gains: Tensor, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
            achieved = rates(gains.double(), shares(rows, variables), 1.0)
            value = self.value(achieved.where(problem.served[rows], 1))
            return {"objective": value, "min_rate": achieved.amin(-1), "rates": achieved}

        objective = Objective(
            Gains(problem.stack, problem.users, problem.working_channels),
            lambda *seen: -torch.asinh(1e12 * curves(*seen)["objective"]),
            curves,
            {"logits": torch.zeros(problem.served.shape)},
            lambda phases: headroom_db(problem, phases),
        )
        found = self.search(problem, objective)
        split = shares(torch.arange(len(found.phases)), found.variables)
        return problem.solution(found.phases, split, found.history, found.settled)


@dataclass(frozen=True, kw_only=True)
class Maximize(SumRate):
    """Maximises your own objective over phases and powers."""

    objective: Callable[[Tensor], Tensor]

    def value(self, achieved: Tensor) -> Tensor:
        return self.objective(achieved)

    def check(self, job: Job) -> None:
        super().check(job)
        probe = torch.ones(3, job.users, dtype=torch.float64, device=Optics(job.stack).device)
        try:
            with torch.enable_grad():
                value = self.objective(probe.requires_grad_())
        except (TypeError, RuntimeError, ValueError, IndexError) as error:
            raise InputError(
                f"objective failed on rates [n, K], which are its only argument: {error}. Write it "
                "with torch operations, as in lambda rates: rates.log().sum(-1)."
            ) from error
        if not isinstance(value, Tensor) or value.shape != (3,) or not value.requires_grad:
            raise InputError(
                "objective must be a differentiable function from rates [n, K] to one value for "
                "each row, [n]. Reduce over the last axis only, as in rates.log().sum(-1)."
            )


def proportional_fairness(achieved: Tensor) -> Tensor:
    """The geometric mean of the rates ``[..., K]``: an objective for ``maximize``."""
    return achieved.log().mean(-1).exp()
