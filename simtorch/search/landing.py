"""How each engine gets from continuous phases onto the grid: by freezing, and then annealing."""

import math
from typing import NamedTuple

import numpy as np

from simtorch.search.plan import Plan, is_coarse

FINE_GRID_ROUNDS = 1 / 3  # a fine grid needs only this share of the rounds
TEMPERATURES = (2.3, 0.6)  # of the torch engine, over the number of atoms
ONE_BIT_WARMTH = 3.0
EXACT_UP_TO_ATOMS = 24  # among so few, one move changes too much for prices to first order
EXACT_COST = 3


class Landing(NamedTuple):
    """A schedule for one grid.

    Attributes:
        noise: The continuous part stops short of it. Rounding acts as noise, so there is no use
            in digging nulls below it first.
        freezing: The noise of each round.
        steps: L-BFGS steps after each round.
        passes: A row for each pass of annealing, in the form that the engine takes.
    """

    noise: float
    freezing: list[float]
    steps: int
    passes: np.ndarray


class Cooling(NamedTuple):
    """The kernel's annealing of one coarse grid. Pairs are for the first pass and the last.

    Attributes:
        passes: For each of the plan's.
        acceptance: The share of the trials that the temperature is steered to accept.
        noise: The share of the headroom. It stays at 0 once there.
        freezes: Whether freezing comes first. Hot annealing would undo it.
    """

    passes: int
    acceptance: tuple[float, float]
    noise: tuple[float, float]
    freezes: bool


COOLING = {
    1: Cooling(30, (0.3, 0.008), (0.8, 0.03), False),
    2: Cooling(30, (0.12, 0.006), (0.8, 0.0), False),
    3: Cooling(20, (0.034, 0.0065), (0.47, 0.03), True),
    4: Cooling(10, (0.04, 0.0037), (0.4, -0.2), True),
    5: Cooling(5, (0.04, 0.0037), (0.24, -0.2), True),
}
CONTINUOUS = Landing(0.0, [], 0, np.zeros((0, 3)))
T = dict(r=1 / 2, s=1 / 2, g=1 / 2, pre=True)


def for_torch(plan: Plan, bits: int, atoms: int) -> Landing:
    """A pass is a temperature, relative to the mean price of a move, and a noise."""
    noise, passes = _grid_noise(plan, bits), plan.anneal_passes if is_coarse(bits) else 0
    heat = np.geomspace(*TEMPERATURES, passes) * (ONE_BIT_WARMTH if bits == 1 else 1) / atoms
    falling = np.linspace(noise, -noise / 8, passes).clip(0)
    schedule = np.concatenate([np.stack([heat, falling], 1), np.zeros((plan.greedy_passes, 2))])
    freezing = [noise] * plan.freeze_rounds if is_coarse(bits) else _falling(plan, noise, 1)
    return Landing(min(freezing, default=0.0), freezing, plan.freeze_steps, schedule)


def for_kernel(plan: Plan, bits: int, atoms: int, exact: bool) -> Landing:
    """A pass is an acceptance, a noise, and whether its prices are ``exact``."""
    if not is_coarse(bits):
        care = 1 if bits < 8 else T["r"]
        greedy = np.tile([0, 0, 1.0], (math.ceil(plan.greedy_passes * care), 1))
        freezing = _falling(plan, _grid_noise(plan, bits), care)
        return Landing(0.0, freezing, math.ceil(plan.freeze_steps * care), greedy)
    cooling, exact = COOLING[bits], exact or atoms <= EXACT_UP_TO_ATOMS
    passes = plan.anneal_passes * cooling.passes // (EXACT_COST if exact else 1)
    acceptance, noise = (
        np.geomspace(*cooling.acceptance, passes),
        np.linspace(*cooling.noise, passes),
    )
    hot = np.stack([acceptance, noise.clip(0), np.full(passes, exact)], 1)
    schedule = np.concatenate([hot, np.tile([0, 0, 1.0], (plan.greedy_passes, 1))])
    freezing = [cooling.noise[0]] * plan.freeze_rounds * cooling.freezes
    return Landing(cooling.noise[0], freezing, plan.freeze_steps, schedule)


def _grid_noise(plan: Plan, bits: int) -> float:
    return plan.grid_noise * max(0.1, 1 - 0.18 * (bits - 1))


def _falling(plan: Plan, noise: float, care: float) -> list[float]:
    return list(np.linspace(noise, 0, round(plan.freeze_rounds * FINE_GRID_ROUNDS * care)).tolist())
