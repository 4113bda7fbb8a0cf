"""The least power that gives each user its rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simtorch.errors import InputError, check_number
from simtorch.power.closed_form import EXACT, least_power
from simtorch.power.limits import Limit
from simtorch.search.objective import Variables
from simtorch.search.plan import MORE_STARTS
from simtorch.solvers.goal import Goal
from simtorch.solvers.job import Job
from simtorch.solvers.joint import MaxMin
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution, Status
from simtorch.solvers.system import System, positive_per_user

HIGHEST_RATE = 100
MARGIN = 1e-9  # on the SINRs, so that rounding leaves no rate below its target
OUT_OF_REACH = 0.01  # added to the loss, so that its rounding never prefers a miss


class LeastPower(MaxMin):
    """The total power for the SINRs ``weights``. Out of reach, it is max-min with those weights.

    The two losses meet at 0, where the targets just take the whole budget. So one search first
    makes them reachable, and then cheap.
    """

    def __init__(self, limit: Limit, sinrs: Tensor, budget_dbm: float) -> None:
        super().__init__(limit, sinrs)
        self.sinrs, self.budget_dbm = sinrs, budget_dbm

    def powers(self, gains: Tensor, squarings: int = EXACT) -> Tensor:
        least, reachable = least_power(gains, self.sinrs)
        return least.where(reachable[:, None], super().powers(gains, squarings))

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        least, reachable = least_power(gains, self.sinrs)
        spent = least.sum(-1).where(reachable, 1).log()
        if reachable.all():
            return spent
        return spent.where(reachable, super().loss(gains, rows, variables) + OUT_OF_REACH)

    def curves(self, achieved: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        return {"spent_dbm": self.budget_dbm + 10 * shares.sum(-1).clamp(min=1e-30).log10()}


@dataclass(frozen=True, kw_only=True)
class MinPower(System):
    """Minimises the total power, of which ``power_dbm`` is the most that may be spent.

    Where no phases were found that reach the rates within that, the status is ``UNREACHABLE``,
    and the whole budget brings all SINRs to the same fraction of their targets.

    Attributes:
        rate: In bit/s/Hz: one for all users, or K of them.
    """

    plan = MORE_STARTS

    rate: float | Sequence[float] | Tensor = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.user_power_dbm is not None:
            raise InputError("min_power has a total limit only. Leave user_power_dbm out.")
        if self.errors is not None:
            raise InputError(
                "min_power promises each rate, which it cannot under random errors. Leave errors "
                "out, and score its solution under them."
            )

    def check(self, job: Job) -> None:
        super().check(job)
        highest = positive_per_user("rate", self.rate, job.users).max().item()
        check_number("rate, in bit/s/Hz,", highest, 0, HIGHEST_RATE)

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        sinrs = (math.log(2) * self._rates(problem)).expm1() * (1 + MARGIN)
        return LeastPower(limit, sinrs, problem.link.power_dbm)

    def __call__(self, problem: Problem) -> Solution:
        solution = super().__call__(problem)
        missed = (solution.rates < self._rates(problem)).any(-1)
        missed &= solution.status != Status.FAILED
        return replace(solution, status=torch.where(missed, Status.UNREACHABLE, solution.status))

    def _rates(self, problem: Problem) -> Tensor:
        return positive_per_user("rate", self.rate, problem.users).to(problem.channels.device)
