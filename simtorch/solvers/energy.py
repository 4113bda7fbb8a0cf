"""The most bits for each joule."""

from dataclasses import dataclass, replace

from torch import Tensor

from simtorch.errors import InputError, check_number, check_positive
from simtorch.power.limits import Limit
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Job
from simtorch.solvers.solution import Solution
from simtorch.solvers.system import Goal
from simtorch.solvers.utility import SumRate, Utility


@dataclass(frozen=True, kw_only=True)
class EnergyEfficiency(SumRate):
    """Maximises B sum(rates) / (sum(power_w) / eta + chains P_chain + atoms P_atom + P_static).

    ``power_dbm`` is the most that may be spent. There are K radio chains, or N with a precoder.
    The defaults are round figures, not those of any device.

    Attributes:
        bandwidth_hz: B. It only scales the result: ``noise_dbm`` stays as given.
        amplifier_efficiency: eta, above 0 and at most 1.
        chain_w: What a radio chain draws, whether or not its user gets any power.
        atom_w: What each atom of each layer draws.
        static_w: All the rest.
    """

    bandwidth_hz: float = 100e6
    amplifier_efficiency: float = 0.3
    chain_w: float = 0.25
    atom_w: float = 0.001
    static_w: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("bandwidth_hz", self.bandwidth_hz)
        check_positive("amplifier_efficiency", self.amplifier_efficiency)
        check_number("amplifier_efficiency", self.amplifier_efficiency, 0, 1)
        circuits = ("chain_w", "atom_w", "static_w")
        if sum(check_number(name, getattr(self, name), 0) for name in circuits) == 0:
            raise InputError(
                "If the circuits draw nothing, the most efficient power is none at all. Set "
                "chain_w, atom_w or static_w above 0."
            )

    def goal(self, problem: Problem, limit: Limit) -> Goal:
        def value(achieved: Tensor, power_w: Tensor) -> Tensor:
            return self._bits_per_joule(problem, achieved * (power_w > 0), power_w)

        return Utility(self, problem, limit, value, True)

    def __call__(self, problem: Problem) -> Solution:
        solution = super().__call__(problem)
        efficiency = self._bits_per_joule(problem, solution.rates, solution.power_w)
        return replace(solution, bits_per_joule=efficiency)

    def _bits_per_joule(self, problem: Problem, achieved: Tensor, power_w: Tensor) -> Tensor:
        chains = self.streams(Job(problem.stack, problem.users))
        atoms = sum(problem.stack.geometry.sizes)
        circuits_w = chains * self.chain_w + atoms * self.atom_w + self.static_w
        drawn_w = power_w.sum(-1) / self.amplifier_efficiency + circuits_w
        return self.bandwidth_hz * achieved.sum(-1) / drawn_w
