"""The parts that any goal combines with: a precoder, a direction, errors and a limit on power."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice, check_number, check_positive, per_item
from simtorch.metrics.under_errors import Errors, checked_errors, moments
from simtorch.nn.optics import Optics
from simtorch.physics.units import watts
from simtorch.power.limits import Limit, TotalLimit, UserLimits
from simtorch.search.objective import Kernel, Objective
from simtorch.solvers.goal import Goal, Pursuit
from simtorch.solvers.job import Job
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Searching
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class System(Searching):
    """A goal for known channels, pursued with these parts.

    Attributes:
        precoder: ``digital`` puts one before the stack, which then uses all N antennas. In the
            uplink it is the combiner. ``None`` gives each user an antenna.
        direction: ``downlink``, or ``uplink``: the users send, and the antennas have the noise.
        user_power_dbm: In the uplink, a limit for each user in place of the total ``power_dbm``.
            One number, K of them, or ``equal`` for equal parts of ``power_dbm``.
        errors: The goal is pursued at the mean gains under these, and the result scored by draws.
    """

    precoder: str | None = None
    direction: str = "downlink"
    user_power_dbm: float | Sequence[float] | str | None = None
    errors: Errors | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precoder is not None:
            check_choice("precoder", self.precoder, ["digital"])
        if self.errors is not None:
            checked_errors(self.errors)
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
        if job.frequencies_hz:
            self.refuse("a band", "user_power_dbm")
        if job.receive:
            self.refuse("a stack at each end", "precoder", "errors")
            if self.uplink:
                raise InputError("A stack at each end has no direction=uplink. Swap the stacks.")
        if (
            self.errors
            and moments(self.errors, 1).atom_variance
            and not Optics(job.stack).is_diagonal
        ):
            raise InputError(
                "A design for errors in the atoms needs layers that only override response, and "
                "these have their own forward. Leave phase_std_deg and dead_fraction at 0."
            )

    def refuse(self, system: str, *options: str) -> None:
        """Those options, if any is set."""
        for option in options:
            if getattr(self, option) is not None:
                raise InputError(f"{option} is not supported with {system}. Leave it out.")

    def __call__(self, problem: Problem) -> Solution:
        problem, limit = self._limited(problem)
        solution = problem.scored(self.design(problem, limit), self.errors)
        return replace(solution, bound=self._own_bound(problem))

    def design(self, problem: Problem, limit: Limit) -> Solution:
        """Its solution, before that is scored under errors and given a bound."""
        goal, everyone = self.goal(problem, limit), torch.arange(len(problem.draws))
        errors = moments(self.errors or Errors(), len(problem.stack.layers))
        pursuit = Pursuit(goal, bool(self.precoder), self.uplink, errors.kept)
        searched = replace(pursuit, uplink=self.uplink and not goal.has_duality)
        weights = torch.ones(problem.users) if goal.weights is None else goal.weights
        kernel = self.kernel(problem.job)
        objective = Objective(
            problem.view(bool(self.precoder), errors),
            searched.loss,
            pursuit.curves,
            goal.variables,
            lambda phases: (
                goal.headroom * (problem.headroom_db(phases) + goal.spent_db).clamp(min=0)
            ),
            goal.warm_variables,
            Kernel(kernel, weights.double().numpy(force=True), goal.sharpness) if kernel else None,
            soft_loss=searched.soft_loss if goal.sharpness else None,
        )
        found = self.search(problem, objective, goal.plan)
        with torch.no_grad():
            exact = problem.view(bool(self.precoder), errors, exact=True)
            seen = exact.seen(problem.on_grid(found.phases), exact.receivers)
            gains, beams = pursuit.gains(seen, everyone, found.variables, final=True)
            shares = goal.shares(gains, everyone, found.variables)
        return problem.solution(
            found.phases, shares, found.history, found.settled, precoder=beams, uplink=self.uplink
        )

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
        return None if same_budget and not self.precoder else problem.bound(self.precoder)


def positive_per_user(name: str, values: Any, users: int) -> Tensor:
    """``[K]``, from one number or K of them."""
    each = [check_positive(name, value) for value in per_item(name, values, users, "user")]
    return torch.tensor(each, dtype=torch.float64)
