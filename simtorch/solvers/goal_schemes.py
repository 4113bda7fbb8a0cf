"""The schemes that search for a goal on known channels. Their fields are their options."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice, check_number, check_positive, per_item
from simtorch.metrics.instantaneous import Consumption, capacity
from simtorch.metrics.under_errors import USUAL, moments
from simtorch.nn.imperfections import Errors, EstimateErrors, checked_errors
from simtorch.nn.topology import Topology
from simtorch.physics.units import watts
from simtorch.power.limits import Limit, TotalLimit, UserLimits
from simtorch.search.engines import engine_note
from simtorch.solvers.goal_objective import GoalObjective
from simtorch.solvers.goals import (
    BandMaxMin,
    Goal,
    LeastPower,
    MaxMin,
    Utility,
    UtilityAboveTargets,
)
from simtorch.solvers.network import NetworkObjective
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import SearchScheme
from simtorch.solvers.solution import INSTANTANEOUS, Solution, Status, mode_of

LEVELS_DB = range(0, -101, -2)  # the parts of the budget among which a search picks its start
HIGHEST_RATE = 100
OUR_METRICS = WEIGHTED, OBJECTIVE = "weighted_sum_rate", "objective"
SINR_MARGIN = 1e-9  # so that rounding leaves no rate below its target


@dataclass(frozen=True, kw_only=True)
class GoalScheme(SearchScheme):
    """A scheme that is a ``Goal``, with the options that every goal can be combined with.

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
        if self.precoded:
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
    def precoded(self) -> bool:
        return self.precoder is not None

    @property
    def uplink(self) -> bool:
        """True if the users send."""
        return self.direction == "uplink"

    @property
    def takes_errors(self) -> bool:
        """False if it promises each user a rate, which it cannot under random errors."""
        return True

    @abstractmethod
    def goal(self, problem: Problem, limit: Limit) -> Goal:
        """Return what to search for."""

    def check(self, topology: Topology) -> None:
        self._user_limits_w(topology.users, 0.0)
        in_atoms = self.errors and moments(self.errors, 1).atom_variance
        if isinstance(self.errors, EstimateErrors):
            self.errors.check_fits(*topology.channel_shape[-2:])
            if mode_of(topology) != INSTANTANEOUS or topology.subcarriers > 1:
                raise InputError("An estimate's errors are for one stack's own feed and no band.")
        if in_atoms and not all(each.is_diagonal for each in topology.propagations):
            raise InputError(
                "A design for errors in the atoms needs layers that only override response, and "
                "these have their own forward. Leave phase_std_deg and dead_fraction at 0."
            )

    def __call__(self, problem: Problem) -> Solution:
        return self.judged(problem, self.design(*self.limited(problem)))

    def judged(self, problem: Problem, solution: Solution) -> Solution:
        """Return the solution with the scheme's own results, its rates under errors and a bound."""
        problem, _ = self.limited(problem)
        solution = problem.scored(self.annotated(problem, solution), self.errors)
        # A run's own bound is for power_dbm and no precoder. By duality, it holds for the uplink.
        same_budget = self.user_power_dbm is None or isinstance(self.user_power_dbm, str)
        if same_budget and not self.precoded:
            return solution
        return replace(solution, bound=problem.bound(self.precoder))

    def annotated(self, problem: Problem, solution: Solution) -> Solution:
        """Return the solution with any result or status that only this scheme has."""
        return solution

    def engine(self, topology: Topology) -> str:
        return engine_note(topology, has_steps=True)

    def limited(self, problem: Problem) -> tuple[Problem, Limit]:
        """Return the problem with the budget that the users' limits add up to, and the limit."""
        if (most_w := self._user_limits_w(problem.users, problem.link.power_dbm)) is None:
            return problem, TotalLimit()
        limit = UserLimits((most_w / most_w.sum()).to(problem.channels.device))
        return problem.with_budget(10 * math.log10(most_w.sum()) + 30), limit

    def objective_for(self, problem: Problem, limit: Limit) -> GoalObjective:
        """Return what the search minimises."""
        goal = self.goal(problem, limit)
        kind = NetworkObjective if len(problem.topology.senders) > 1 else GoalObjective
        objective = kind(problem, goal, self.precoded, self.uplink, self.errors)
        if self.warm_start is not None:
            objective.start_from(self.warm_start)
        return objective

    def design(self, problem: Problem, limit: Limit) -> Solution:
        """Return the solution, before it is scored under errors and given a bound."""
        objective, topology = self.objective_for(problem, limit), problem.topology
        found, parts = self.search(problem, objective), (self.precoded, self.uplink, self.errors)
        with torch.no_grad():
            exact = type(objective)(problem, objective.goal, *parts, exact=True)
            rows = torch.arange(len(problem.draws))
            assert exact.channels is not None
            seen = exact.seen(exact.observe(problem.on_grid(found.phases), exact.channels))
            _, shares, precoder = exact.allocation(seen, rows, found.variables, final=True)
        return problem.solution(
            found.phases,
            topology.without_band_axis(shares),
            found.history,
            found.converged,
            precoder=None if precoder is None else topology.without_band_axis(precoder),
            uplink=self.uplink,
        )

    def _user_limits_w(self, users: int, power_dbm: float) -> Tensor | None:
        if self.user_power_dbm is None:
            return None
        if isinstance(self.user_power_dbm, str):
            check_choice("user_power_dbm, which is no number:", self.user_power_dbm, ["equal"])
            return torch.full((users,), watts(power_dbm) / users, dtype=torch.float64)
        each = per_item("user_power_dbm", self.user_power_dbm, users, "user")
        limits = [watts(check_number("user_power_dbm", dbm, -200, 200)) for dbm in each]
        return torch.tensor(limits, dtype=torch.float64)


@dataclass(frozen=True, kw_only=True)
class Joint(GoalScheme):
    """Maximises the least SINR_k / weight_k. In a band, SINR_k is 2^R - 1 for the mean rate R.

    Attributes:
        weights: K positive numbers: the users' SINRs come out in these ratios.
    """

    weights: Sequence[float] | Tensor | None = None

    def check(self, topology: Topology) -> None:
        super().check(topology)
        self.relative_weights(topology)

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        weights = self.relative_weights(problem.topology)
        if problem.topology.subcarriers == 1:
            return MaxMin(limit, weights)
        return BandMaxMin(problem.strengths, limit, self.precoded, self.uplink, weights)

    def relative_weights(self, topology: Topology) -> Tensor | None:
        """Return the checked weights ``[K]``, with a largest of 1."""
        if self.weights is None:
            return None
        weights = _positive_per_user("weights", self.weights, topology)
        return weights / weights.max()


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

    direction: str = "uplink"
    user_power_dbm: float | Sequence[float] | str | None = "equal"


@dataclass(frozen=True, kw_only=True)
class SumRate(GoalScheme):
    """Maximises the sum of the rates, which may leave weak users with nothing.

    From a warm start too, the powers start equal, so that a user it left out can come back. The
    warm start's own powers are scored as well.

    Attributes:
        weights: K numbers, by which the users' rates count. Some may be 0.
        least_rate: In bit/s/Hz: one for all users, or K of them, which may be 0. Where no phases
            were found that give these, the status is ``UNREACHABLE``, as for ``min_power``.
    """

    weights: Sequence[float] | Tensor | None = None
    least_rate: float | Sequence[float] | Tensor | None = None

    @property
    def takes_errors(self) -> bool:
        return self.least_rate is None

    def check(self, topology: Topology) -> None:
        super().check(topology)
        self._weights(topology)
        others = {
            "a band": topology.subcarriers > 1,
            "several access points": len(topology.senders) > 1,
            "errors": self.errors is not None,
            "user_power_dbm": self.user_power_dbm is not None,
        }
        self._least_rates(topology)
        if self.least_rate is not None and any(others.values()):
            other = next(name for name in others if others[name])
            raise InputError(f"least_rate is not supported with {other}. Leave one of them out.")

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        weights, least = self._weights(problem.topology), self._least_rates(problem.topology)

        def value(achieved: Tensor, _: Tensor) -> Tensor:
            return (achieved * (weights / weights.max()).to(achieved)).sum(-1)

        if self.least_rate is None:
            return _utility(self, problem, limit, value, False)
        served = problem.reached
        return UtilityAboveTargets(value, served, limit, self.precoded, self.uplink, _sinrs(least))

    def annotated(self, problem: Problem, solution: Solution) -> Solution:
        solution = _with_misses(solution, self._least_rates(problem.topology))
        if self.weights is None:
            return solution
        weighted = solution.rates @ self._weights(problem.topology)
        return replace(solution, metrics={WEIGHTED: weighted}, goal=WEIGHTED)

    def _weights(self, topology: Topology) -> Tensor:
        weights = _per_user("weights", 1 if self.weights is None else self.weights, topology)
        if not weights.any():
            raise InputError("weights are all 0. Give some user a weight above 0.")
        return weights

    def _least_rates(self, topology: Topology) -> Tensor:
        given = 0 if self.least_rate is None else self.least_rate
        return _per_user("least_rate", given, topology, HIGHEST_RATE)


@dataclass(frozen=True, kw_only=True)
class Maximize(GoalScheme):
    """Maximises your own objective over phases and powers.

    Attributes:
        objective: A differentiable function from the rates ``[n, K]`` to ``[n]``. If it needs a
            second argument, that is ``power_w [n, K]``, and the budget need not be spent. A
            blocked user gets no power, and a constant rate of 1, so that a logarithm stays finite.
    """

    objective: Callable[..., Tensor]

    def check(self, topology: Topology) -> None:
        super().check(topology)
        probe = topology.zero_phases(0).new_ones(3, topology.users, dtype=torch.float64)
        try:
            with torch.enable_grad():
                value = self._value(probe.requires_grad_(), probe / 100)
        except (TypeError, RuntimeError, ValueError, IndexError) as error:
            raise InputError(
                f"objective failed on rates [n, K], or on rates and power_w: {error}. Write it "
                "with torch operations, as in lambda rates: rates.log().sum(-1)."
            ) from error
        if not isinstance(value, Tensor) or value.shape != (3,) or not value.requires_grad:
            raise InputError(
                "objective must be a differentiable function from rates [n, K] to one value for "
                "each row, [n]. Reduce over the last axis only, as in rates.log().sum(-1)."
            )

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        return _utility(self, problem, limit, self._value, _needs_two(self.objective))

    @torch.no_grad()
    def annotated(self, problem: Problem, solution: Solution) -> Solution:
        power_w, served = problem.topology.with_band_axis(solution.power_w), problem.reached
        value = self._value(solution.rates.where(served.any(1), 1), power_w.sum(1))
        return replace(solution, metrics={OBJECTIVE: value.double()}, goal=OBJECTIVE)

    @property
    def _value(self) -> Callable[[Tensor, Tensor], Tensor]:
        if _needs_two(self.objective):
            return self.objective
        return lambda achieved, _: self.objective(achieved)


@dataclass(frozen=True, kw_only=True)
class EnergyEfficiency(Consumption, GoalScheme):
    """Maximises the sum of the rates over the power drawn. ``Consumption`` explains the options.

    ``power_dbm`` is the most that may be spent. There are K radio chains, or N with a precoder.
    """

    def __post_init__(self) -> None:
        GoalScheme.__post_init__(self)
        Consumption.__post_init__(self)

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        def value(achieved: Tensor, power_w: Tensor) -> Tensor:
            return self._efficiency(problem.topology, achieved * (power_w > 0), power_w)

        return _utility(self, problem, limit, value, True)

    def annotated(self, problem: Problem, solution: Solution) -> Solution:
        topology = problem.topology
        power_w = topology.with_band_axis(solution.power_w).sum(1)
        return replace(solution, bits_per_joule=self._efficiency(topology, solution.rates, power_w))

    def _efficiency(self, topology: Topology, achieved: Tensor, power_w: Tensor) -> Tensor:
        chains = topology.streams(self.precoded)
        return self.bits_per_joule(achieved, power_w, chains, sum(topology.sizes))


@dataclass(frozen=True, kw_only=True)
class MinPower(GoalScheme):
    """Minimises the total power, of which ``power_dbm`` is the most that may be spent.

    Where no phases were found that reach the rates within that, the status is ``UNREACHABLE``,
    and the whole budget brings all SINRs to the same fraction of their targets.

    Attributes:
        rate: In bit/s/Hz: one for all users, or K of them.
    """

    rate: float | Sequence[float] | Tensor = 3.0

    @property
    def takes_errors(self) -> bool:
        return False

    def check(self, topology: Topology) -> None:
        super().check(topology)
        highest = _positive_per_user("rate", self.rate, topology).max().item()
        check_number("rate, in bit/s/Hz,", highest, 0, HIGHEST_RATE)

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        targets = _positive_per_user("rate", self.rate, problem.topology)
        return LeastPower(limit, _sinrs(targets), problem.link.power_dbm)

    def annotated(self, problem: Problem, solution: Solution) -> Solution:
        return _with_misses(solution, _positive_per_user("rate", self.rate, problem.topology))


def proportional_fairness(achieved: Tensor) -> Tensor:
    """Return the geometric mean of the rates ``[..., K]``: an objective for ``maximize``."""
    return achieved.log().mean(-1).exp()


def _sinrs(rates: Tensor) -> Tensor:
    return (math.log(2) * rates).expm1() * (1 + SINR_MARGIN)


def _with_misses(solution: Solution, targets: Tensor) -> Solution:
    """Return the solution with the status ``UNREACHABLE`` where a rate is below its target."""
    missed = (solution.rates < targets).any(-1) & (solution.status != Status.FAILED)
    return replace(solution, status=torch.where(missed, Status.UNREACHABLE, solution.status))


def _utility(
    scheme: GoalScheme,
    problem: Problem,
    limit: Limit,
    value: Callable[[Tensor, Tensor], Tensor],
    powers_count: bool,
) -> Utility:
    """Return the goal of maximising ``value(rates, power_w)``."""
    served = problem.reached
    budget_w = watts(problem.link.power_dbm)

    def of_shares(achieved: Tensor, shares: Tensor) -> Tensor:
        return value(achieved, shares * budget_w)

    level = _best_level(problem, of_shares) if powers_count else None
    is_own = isinstance(scheme, Maximize)
    return Utility(of_shares, served, limit, scheme.precoded, scheme.uplink, level, is_own)


@torch.no_grad()
def _best_level(problem: Problem, value: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Return ``[B]``, the part of the budget that is best if split equally over ideal beams."""
    equal = problem.topology.with_band_axis(problem.equal_shares())
    gains = problem.topology.with_band_axis(problem.perfect_gains(problem.zero_phases()))
    snrs = gains.nan_to_num(0) * equal
    levels, totals = 10 ** (equal.new_tensor(LEVELS_DB) / 10), equal.sum(1)
    values = [value(capacity(x * snrs).mean(1).where(totals > 0, 1), x * totals) for x in levels]
    return levels[torch.stack(values).nan_to_num(-torch.inf).argmax(0)]


def _needs_two(function: Callable[..., Tensor]) -> bool:
    """True if the function needs a second argument. One that has a default does not count."""
    try:
        inspect.signature(getattr(function, "forward", function)).bind(None)
    except TypeError:
        return callable(function)
    except ValueError:  # torch's own functions have no signature
        pass
    return False


def _per_user(name: str, values: Any, topology: Topology, most: float = math.inf) -> Tensor:
    each = [check_number(name, x, 0, most) for x in per_item(name, values, topology.users, "user")]
    return torch.tensor(each, dtype=torch.float64, device=topology.propagation.device)


def _positive_per_user(name: str, values: Any, topology: Topology) -> Tensor:
    each = [check_positive(name, value) for value in per_item(name, values, topology.users, "user")]
    return _per_user(name, each, topology)
