"""The most bits for each joule."""

from dataclasses import dataclass, replace

from torch import Tensor

from simtorch.metrics.instantaneous import Consumption
from simtorch.power.limits import Limit
from simtorch.search.plan import ATOMS_IN_ALL_STARTS, HOLDING_VARIABLES
from simtorch.solvers.goal import Goal
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution
from simtorch.solvers.utility import SumRate, Utility


@dataclass(frozen=True, kw_only=True)
class EnergyEfficiency(Consumption, SumRate):
    """Maximises the sum of the rates over what is drawn. ``Consumption`` explains the options.

    ``power_dbm`` is the most that may be spent. There are K radio chains, or N with a precoder.
    """

    takes_band = False
    # It stands in for a sweep of sum_rate over the power, and so gets more than one point's work.
    plan = replace(
        HOLDING_VARIABLES,
        stages=[replace(stage, steps=2 * stage.steps) for stage in HOLDING_VARIABLES.stages],
        starts=4,
        atoms_in_all_starts=2 * ATOMS_IN_ALL_STARTS,
    )

    def __post_init__(self) -> None:
        SumRate.__post_init__(self)
        Consumption.__post_init__(self)

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        def value(achieved: Tensor, power_w: Tensor) -> Tensor:
            return self._efficiency(problem, achieved * (power_w > 0), power_w)

        return Utility(self, problem, limit, value, True)

    def __call__(self, problem: Problem) -> Solution:
        solution = super().__call__(problem)
        efficiency = self._efficiency(problem, solution.rates, solution.power_w)
        return replace(solution, bits_per_joule=efficiency)

    def _efficiency(self, problem: Problem, achieved: Tensor, power_w: Tensor) -> Tensor:
        chains = self.streams(problem.job)
        return self.bits_per_joule(achieved, power_w, chains, sum(problem.stack.geometry.sizes))
