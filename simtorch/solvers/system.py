"""The parts that any goal combines with: a precoder, a direction, and a limit on the powers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice, check_number, check_positive, per_item
from simtorch.metrics.digital import digital_bound
from simtorch.metrics.instantaneous import power_gains, rates
from simtorch.nn.optics import Optics
from simtorch.physics.units import watts
from simtorch.power.limits import Limit, TotalLimit, UserLimits
from simtorch.search.objective import Kernel, Objective, Variables
from simtorch.search.views import Fields, Gains
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Job, Searching
from simtorch.solvers.solution import Solution


class Goal(ABC):
    """What a scheme wants of the users' gains ``[n, K, K]``, where noise and budget are 1.

    ``rows [n]`` says which realisation each belongs to.

    Attributes:
        variables: Where those that it has beside the phases start, each ``[B, ...]``.
        weights: ``[K]``, if the users do not all count alike.
        warm_variables: Those of an earlier solution that is the warm start.
        spent_db: ``[B]``, the part of the budget that it starts with.
        has_duality: Whether its loss is the same in both directions. Both then search on the
            downlink's, so that rounding does not lead them to different optima.
    """

    variables: Variables
    weights: Tensor | None = None
    warm_variables: Variables | None = None
    spent_db: Tensor | float = 0.0
    has_duality = False

    @abstractmethod
    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """``[n]``, on a logarithmic scale."""

    @abstractmethod
    def shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """The users' powers ``[n, K]``."""

    @abstractmethod
    def beams(self, received: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        """The precoder ``[n, N, K]`` for H V ``[n, K, N]``; unless ``final``, a quick one."""

    def quick_shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """``shares``, exact enough for the history."""
        return self.shares(gains, rows, variables)

    def curves(self, achieved: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """Its own curves for the history, from the rates and the powers."""
        return {}


@dataclass(frozen=True, kw_only=True)
class System(Searching):
    """A goal for known channels, pursued with these parts.

    Attributes:
        precoder: ``digital`` puts one before the stack, which then uses all N antennas. In the
            uplink it is the combiner. ``None`` gives each user an antenna.
        direction: ``downlink``, or ``uplink``: the users send, and the antennas have the noise.
        user_power_dbm: In the uplink, a limit for each user in place of the total ``power_dbm``.
            One number, K of them, or ``equal`` for equal parts of ``power_dbm``.
    """

    precoder: str | None = None
    direction: str = "downlink"
    user_power_dbm: float | Sequence[float] | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precoder is not None:
            check_choice("precoder", self.precoder, ["digital"])
        check_choice("direction", self.direction, ["downlink", "uplink"])
        if self.user_power_dbm is not None and not self.uplink:
            raise InputError(
                "user_power_dbm and the scheme uplink need direction=uplink. For the downlink, "
                "leave user_power_dbm out, and use joint in place of uplink."
            )

    @property
    def uplink(self) -> bool:
        """Whether the users send."""
        return self.direction == "uplink"

    @abstractmethod
    def goal(self, problem: Problem, limit: Limit) -> Goal:
        """What to search for."""

    def streams(self, job: Job) -> int:
        return job.stack.geometry.antennas if self.precoder else job.users

    def check(self, job: Job) -> None:
        super().check(job)
        self._user_limits_w(job.users, 0.0)

    def __call__(self, problem: Problem) -> Solution:
        problem, limit = self._limited(problem)
        goal, everyone = self.goal(problem, limit), torch.arange(len(problem.draws))

        def gains(uplink: bool, seen: Tensor, *point: Any) -> Tensor:
            if self.precoder:
                beams = goal.beams(seen, *point, final=False)  # type: ignore[misc]
                seen = power_gains(seen.to(beams) @ beams)
            return seen.mT if uplink else seen

        def curves(seen: Tensor, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
            own = gains(self.uplink, seen, rows, variables)
            shares = goal.quick_shares(own, rows, variables)
            achieved = rates(own.to(shares), shares, 1.0)
            common = {"min_rate": achieved.amin(-1), "rates": achieved}
            return goal.curves(achieved, shares, rows) | common

        streams = self.streams(Job(problem.stack, problem.users))
        searched = partial(gains, self.uplink and not goal.has_duality)
        weights = torch.ones(problem.users) if goal.weights is None else goal.weights
        objective = Objective(
            (Fields if self.precoder else Gains)(problem.stack, streams, problem.working_channels),
            lambda seen, *point: goal.loss(searched(seen, *point), *point),
            curves,
            goal.variables,
            lambda phases: (problem.headroom_db(phases) + goal.spent_db).clamp(min=0),
            goal.warm_variables,
            Kernel(self.kernel, weights.double().numpy(force=True)) if self.kernel else None,
        )
        found = self.search(problem, objective)
        best: dict[str, Any] = {"rows": everyone, "variables": found.variables}
        solution = problem.solution(
            found.phases,
            partial(goal.shares, **best),
            found.history,
            found.settled,
            precoder=partial(goal.beams, **best, final=True) if self.precoder else None,
            uplink=self.uplink,
        )
        return replace(solution, bound=self._own_bound(problem))

    def _limited(self, problem: Problem) -> tuple[Problem, Limit]:
        """With the users' limits, if there are any, adding up to the budget."""
        most_w = self._user_limits_w(problem.users, problem.link.power_dbm)
        if most_w is None:
            return problem, TotalLimit()
        limit = UserLimits((most_w / most_w.sum()).to(problem.channels.device))
        return problem.with_budget(10 * math.log10(most_w.sum()) + 30), limit

    def _user_limits_w(self, users: int, power_dbm: float) -> Tensor | None:
        if self.user_power_dbm is None:
            return None
        if isinstance(self.user_power_dbm, str):
            check_choice("user_power_dbm, which is no number:", self.user_power_dbm, ["equal"])
            return torch.full((users,), watts(power_dbm) / users, dtype=torch.float64)
        each = per_item("user_power_dbm", self.user_power_dbm, users, "user")
        limits = [watts(check_number("user_power_dbm", dbm, -200, 200)) for dbm in each]
        return torch.tensor(limits, dtype=torch.float64)

    def _own_bound(self, problem: Problem) -> Tensor | None:
        """Where the run's does not cover it. By duality, the downlink's holds for the uplink."""
        same_budget = self.user_power_dbm is None or isinstance(self.user_power_dbm, str)
        if (same_budget and not self.precoder) or not Optics(problem.stack).is_diagonal:
            return None
        return digital_bound(problem.stack, problem.channels, 1.0, 1.0, precoder=self.precoder)


def positive_per_user(name: str, values: Any, users: int) -> Tensor:
    """``[K]``, from one number or K of them."""
    each = [check_positive(name, value) for value in per_item(name, values, users, "user")]
    return torch.tensor(each, dtype=torch.float64)
