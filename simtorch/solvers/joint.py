"""Max-min fairness over phases and powers together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from simtorch.metrics.under_errors import USUAL, Errors
from simtorch.power.closed_form import EXACT, QUICK
from simtorch.power.limits import Limit
from simtorch.power.precoding import best_beams
from simtorch.search.objective import Variables
from simtorch.solvers.band import LeastRate, band_goal
from simtorch.solvers.goal import Goal
from simtorch.solvers.job import Job
from simtorch.solvers.problem import Problem
from simtorch.solvers.system import System, positive_per_user

QUICK_ROUNDS, FINAL_ROUNDS = 1, 20
FOR_CURVES = 10  # squarings


class MaxMin(Goal):
    """The least SINR_k / weight_k, with the optimal powers and precoder worked into the loss.

    Being optimal, the precoder can be held constant in the gradient.
    """

    def __init__(self, limit: Limit, weights: Tensor | None) -> None:
        self.limit, self.weights, self.variables = limit, weights, {}
        self.has_duality = limit.has_duality

    def powers(self, gains: Tensor, squarings: int = EXACT) -> Tensor:
        """``[n, K]``, for the gains of either direction."""
        return self.limit.max_min(gains, self.weights, squarings)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return self.limit.loss(gains, self.weights)

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return self.powers(gains)

    def quick_shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return self.powers(gains, FOR_CURVES)

    def beams(
        self,
        received: Tensor,
        spread: Tensor | None,
        rows: Tensor,
        variables: Variables,
        final: bool,
    ) -> Tensor:
        if final:
            return best_beams(received, self.powers, FINAL_ROUNDS, spread)
        return best_beams(received, partial(self.powers, squarings=QUICK), QUICK_ROUNDS, spread)


@dataclass(frozen=True, kw_only=True)
class Joint(System):
    """Maximises the least SINR_k / weight_k, or in a band the least mean rate.

    Attributes:
        weights: K positive numbers: the users' SINRs come out in these ratios.
    """

    takes_band = True

    weights: Sequence[float] | Tensor | None = None

    def kernel(self, job: Job) -> str | None:
        if self.user_power_dbm is not None or job.receive:
            return None
        return "precoded_" * bool(self.precoder) + (
            "least_rate" if job.frequencies_hz else "max_min"
        )

    def check(self, job: Job) -> None:
        super().check(job)
        if job.frequencies_hz:
            self.refuse("a band", "weights")
        if self.weights is not None:
            positive_per_user("weights", self.weights, job.users)

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        if problem.frequencies_hz:
            return band_goal(LeastRate, self, problem)
        if self.weights is None:
            return MaxMin(limit, None)
        weights = positive_per_user("weights", self.weights, problem.users)
        return MaxMin(limit, (weights / weights.max()).to(problem.channels.device))


@dataclass(frozen=True, kw_only=True)
class Hybrid(Joint):
    """``Joint`` with a digital precoder."""

    precoder: str | None = "digital"


@dataclass(frozen=True, kw_only=True)
class Robust(Joint):
    """``Joint`` for the rate that is left under errors: by default, those of the commands."""

    errors: Errors | None = USUAL


@dataclass(frozen=True, kw_only=True)
class Uplink(Joint):
    """``Joint`` where the users send, each within a limit of its own."""

    takes_band = False

    direction: str = "uplink"
    user_power_dbm: float | Sequence[float] | str | None = "equal"
