"""Any differentiable function of the users' rates and powers, such as the rates' sum."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.metrics.instantaneous import capacity, rates
from simtorch.nn.optics import Optics
from simtorch.physics.units import watts
from simtorch.power.limits import Limit
from simtorch.power.precoding import mmse_beams, powers_behind
from simtorch.search.objective import Variables, logarithmic
from simtorch.search.plan import HOLDING_VARIABLES
from simtorch.solvers.band import BandRates, band_goal
from simtorch.solvers.goal import Goal
from simtorch.solvers.job import Job
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution
from simtorch.solvers.system import System

Value = Callable[[Tensor, Tensor], Tensor]  # [n], from the rates and the watts, both [n, K]

LEVELS_DB = range(0, -101, -2)  # of the budget, among which a search picks its start
LEAST_SHARE = 1e-30  # stands for none, whose logarithm is not finite


class Utility(Goal):
    """The most ``value``, with the powers as variables.

    A downlink's precoder is the MMSE receiver of some uplink. That uplink's powers are variables
    too, as ratios to the true ones.

    Args:
        may_hold_back: Whether spending less than the limit can be better.
    """

    def __init__(
        self, system: System, problem: Problem, limit: Limit, value: Value, may_hold_back: bool
    ) -> None:
        self.problem, self.limit, self.value = problem, limit, value
        level = self._best_level() if may_hold_back else None
        self.spent_db = 0.0 if level is None else 10 * level.log10()
        self.variables = limit.free(problem.served, level)
        if system.precoder and not system.uplink:
            self.variables["log_ratios"] = torch.zeros(problem.served.shape)
        warm = system.warm_start
        if isinstance(warm, Solution) and warm.power_w.shape == problem.served.shape:
            self.warm_variables = self._variables_of(warm)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        shares = self.shares(gains, rows, variables)
        achieved = rates(gains.double(), shares, 1.0)
        return -logarithmic(self.curves(achieved, shares, rows)["objective"])

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return self.limit.shares(variables, self.problem.served[rows])

    def beams(
        self,
        received: Tensor,
        spread: Tensor | None,
        rows: Tensor,
        variables: Variables,
        final: bool,
    ) -> Tensor:
        shares = self.shares(received, rows, variables)
        if "log_ratios" in variables:
            shares = shares * variables["log_ratios"].double().exp()
        return mmse_beams(received, shares, spread)

    def curves(self, achieved: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        power_w = shares * watts(self.problem.link.power_dbm)
        return {"objective": self.value(achieved.where(self.problem.served[rows], 1), power_w)}

    @torch.no_grad()
    def _variables_of(self, earlier: Solution) -> Variables:
        """Those that give its powers and its precoder, as far as this system can."""
        problem, stack = self.problem, self.problem.exact_stack
        device, budget_w = problem.channels.device, watts(problem.link.power_dbm)
        shares = (earlier.power_w.to(device) / budget_w).clamp(min=LEAST_SHARE)
        variables, beams = self.variables | self.limit.variables(shares), earlier.precoder
        if beams is None or "log_ratios" not in variables:
            return variables
        shapes = problem.zero_phases().shape, stack.geometry.antennas
        if (earlier.phases.shape, beams.shape[1]) == shapes:
            received = problem.channels @ stack.beamformer(earlier.phases.to(device))
            dual = powers_behind(received, beams.to(received)).clamp(min=LEAST_SHARE)
            variables["log_ratios"] = (dual / shares).log()
        return variables

    @torch.no_grad()
    def _best_level(self) -> Tensor:
        """``[B]``, the part of the budget that is best if split equally over perfect beams."""
        problem = self.problem
        rows, equal = torch.arange(len(problem.draws)), problem.equal_shares()
        snrs = problem.perfect_gains(problem.zero_phases()).nan_to_num(0) * equal
        levels = 10 ** (equal.new_tensor(LEVELS_DB) / 10)
        values = [self.curves(capacity(x * snrs), x * equal, rows)["objective"] for x in levels]
        return levels[torch.stack(values).nan_to_num(-torch.inf).argmax(0)]


@dataclass(frozen=True, kw_only=True)
class SumRate(System):
    """Maximises the sum of the rates, which may leave weak users with nothing.

    From a warm start too, the powers start equal, so that a user it left out can come back.
    Its own powers are scored as well.
    """

    plan = HOLDING_VARIABLES
    takes_band = True

    def kernel(self, job: Job) -> str | None:
        if job.frequencies_hz:
            return "precoded_" * bool(self.precoder) + "sum_rate"
        plain = type(self) is SumRate and not (self.precoder or self.uplink or job.receive)
        return "sum_rate" if plain else None

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        if problem.frequencies_hz:
            return band_goal(BandRates, self, problem)
        return Utility(self, problem, limit, lambda achieved, _: achieved.sum(-1), False)


@dataclass(frozen=True, kw_only=True)
class Maximize(SumRate):
    """Maximises your own objective over phases and powers.

    Attributes:
        objective: A differentiable function from the rates ``[n, K]`` to ``[n]``. If it needs a
            second argument, that is ``power_w [n, K]``, and the budget need not be spent. A
            blocked user gets no power, and a constant rate of 1, so that a logarithm stays finite.
    """

    takes_band = False

    objective: Callable[..., Tensor]

    def check(self, job: Job) -> None:
        super().check(job)
        probe = torch.ones(3, job.users, dtype=torch.float64, device=Optics(job.stack).device)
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
        return Utility(self, problem, limit, self._value, _needs_two(self.objective))

    @property
    def _value(self) -> Value:
        if _needs_two(self.objective):
            return self.objective
        return lambda achieved, _: self.objective(achieved)


def proportional_fairness(achieved: Tensor) -> Tensor:
    """The geometric mean of the rates ``[..., K]``: an objective for ``maximize``."""
    return achieved.log().mean(-1).exp()


def _needs_two(function: Callable[..., Tensor]) -> bool:
    """An argument with a default does not count, since it is the function's own setting."""
    try:
        inspect.signature(getattr(function, "forward", function)).bind(None)
    except TypeError:
        return callable(function)
    except ValueError:  # torch's own functions have no signature
        pass
    return False
