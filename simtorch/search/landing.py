"""How each engine gets from continuous phases onto the grid: by freezing, and then annealing."""

from typing import NamedTuple

import numpy as np

from simtorch.nn.grid import COARSE_UP_TO_BITS
from simtorch.search.objective import Objective
from simtorch.search.plan import Plan, is_coarse

TEMPERATURES = (2.3, 0.6)  # of the torch engine, over the number of atoms
ONE_BIT_WARMTH = 3.0
EXACT_COST = 15  # of a kernel's pass with exact prices, in ordinary ones


class Landing(NamedTuple):
    """A schedule for one grid.

    Attributes:
        noise: The continuous part stops short of it. Rounding acts as noise, so there is no use
            in digging nulls below it first.
        freezing: The noise of each round.
        passes: A row for each pass of annealing, in the form that the engine takes.
    """

    noise: float
    freezing: list[float]
    passes: np.ndarray


class Cooling(NamedTuple):
    """The kernel's annealing on one grid. Pairs are for the first pass and the last.

    Attributes:
        passes: For each of the plan's.
        acceptance: The share of the trials that the temperature is steered to accept.
        noise: The share of the headroom. It stays at 0 once there.
        freezes: Whether freezing comes first. Hot annealing would undo it.
    """

    passes: int
    acceptance: tuple[float, float]
    noise: tuple[float, float]
    freezes: bool = True


CONTINUOUS = Landing(0.0, [], np.zeros((0, 0)))
ON_A_FINE_GRID = Cooling(2, (0.03, 0.003), (0.085, -0.05))
# A descent sees what a move does to the errors' spread, and annealing does not.
UNDER_ERRORS = Cooling(5, (0.01, 0.002), (0.4, 0.0))
BY_BITS = {
    1: Cooling(30, (0.3, 0.008), (0.8, 0.03), freezes=False),
    2: Cooling(30, (0.12, 0.006), (0.8, 0.0), freezes=False),
    3: Cooling(20, (0.034, 0.0065), (0.47, 0.03)),
    4: Cooling(10, (0.04, 0.0037), (0.4, -0.2)),
    5: Cooling(5, (0.04, 0.0037), (0.24, -0.2)),
}


def for_torch(plan: Plan, bits: int, atoms: int) -> Landing:
    """A pass is a temperature, relative to the mean price of a move, and a noise."""
    noise = plan.grid_noise * max(0.1, 1 - plan.fall_per_bit * (bits - 1))
    passes = plan.anneal_passes if is_coarse(bits) else 0
    heat = np.geomspace(*TEMPERATURES, passes) * (ONE_BIT_WARMTH if bits == 1 else 1) / atoms
    warm = np.stack([heat, np.linspace(noise, -noise / 8, passes).clip(0)], 1)
    freezing = _freezing(bits, noise, plan.freeze_rounds, fine_share=1 / 3)
    greedy = np.zeros((plan.greedy_passes, 2))
    return Landing(min(freezing, default=0.0), freezing, np.concatenate([warm, greedy]))


def for_kernel(plan: Plan, bits: int, objective: Objective) -> Landing:
    """A pass is an acceptance, a noise, and whether its prices are exact."""
    cooling = BY_BITS.get(bits, ON_A_FINE_GRID)
    if objective.has_errors and 1 < bits <= COARSE_UP_TO_BITS:
        cooling = UNDER_ERRORS._replace(noise=(min(cooling.noise[0], UNDER_ERRORS.noise[0]), 0.0))
    if objective.variables and not cooling.freezes:  # only a descent can fit them to the grid
        first, last = cooling.acceptance
        cooling = cooling._replace(acceptance=(first / 3, last), freezes=True)
    exact = objective.kernel is not None and objective.kernel.needs_exact_prices
    passes = plan.anneal_passes * cooling.passes // (EXACT_COST if exact else 1)
    noises = np.linspace(*cooling.noise, passes).clip(0)
    warm = np.stack([np.geomspace(*cooling.acceptance, passes), noises, np.full(passes, exact)], 1)
    noise, rounds = cooling.noise[0], plan.freeze_rounds if cooling.freezes else 0
    freezing = _freezing(bits, noise, rounds, fine_share=2 / 3)
    schedule = np.concatenate([warm, greedy_for_kernel(plan.greedy_passes)])
    return Landing(noise if is_coarse(bits) else 0.0, freezing, schedule)


def greedy_for_kernel(passes: int) -> np.ndarray:
    """Passes that accept only gains, at the true noise and by exact prices."""
    return np.tile([0.0, 0.0, 1.0], (passes, 1))


def _freezing(bits: int, noise: float, rounds: int, fine_share: float) -> list[float]:
    """A fine grid needs only a share of the rounds, and sheds its noise in them."""
    if is_coarse(bits):
        return [noise] * rounds
    return list(np.linspace(noise, 0, round(rounds * fine_share)).tolist())
