"""The schedule of a search: how many starts and steps it gets, and at which noise.

A ``noise`` here is a share of the objective's headroom in decibels: 0 is the true noise, and 1 the
most that it is raised. More noise smooths the loss, so that beams form before nulls do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from simtorch.errors import check_integer, check_number
from simtorch.nn.grid import COARSE_UP_TO_BITS

LEAST_EFFORT, MOST_EFFORT = 0.01, 64
ATOMS_IN_ALL_STARTS = 576  # small stacks have the worst local optima, and the cheapest starts
STEPS_UNDER_ERRORS = 0.7  # errors limit the null depth, so this share of the steps suffices


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """What a user sets of any search.

    Attributes:
        effort: From 0.01 to 64. The time taken is roughly in proportion.
        starts: Random starts for each problem. The default follows the effort and the size.
        warm_start: An earlier result, or phases ``[..., L, M]``, to start from.
    """

    effort: float = 1.0
    starts: int | None = None
    warm_start: Any = None

    def __post_init__(self) -> None:
        check_number("effort", self.effort, LEAST_EFFORT, MOST_EFFORT)
        if self.starts is not None:
            check_integer("starts", self.starts, 1, 1024)


@dataclass(frozen=True)
class Stage:
    """Some L-BFGS steps at one noise, after which the best share ``keep`` of the starts goes on."""

    steps: int
    noise: float
    keep: float = 1.0
    hold_variables: bool = False


class Rounding(NamedTuple):
    """The schedule that takes continuous phases onto one grid.

    Attributes:
        noise: Stages below this noise are left out. Rounding errors act as noise, so a deeper
            null would not survive them.
        freezing: The noise of each round of freezing.
        passes: A row for each pass of annealing, in the form that the engine takes.
    """

    noise: float = 0.0
    freezing: Sequence[float] = ()
    passes: np.ndarray = np.zeros((0, 0))


@dataclass(frozen=True)
class Plan:
    """The schedule at an effort of 1: stages on continuous phases, freezing, and annealing.

    Freezing fixes the phases nearest to the grid in rounds, and re-optimises the others after
    each. Annealing then moves single atoms between adjacent levels.

    Attributes:
        stages: The part on continuous phases.
        starts: For each problem. Before ``sized``, the fewest that a large stack gets.
        atoms_in_all_starts: A small stack gets as many starts as have so many atoms together.
        grid_noise: The noise at which the torch engine rounds to a 1-bit grid.
        fall_per_bit: The share of that noise which each further bit takes off.
        freeze_rounds: Rounds of freezing.
        freeze_steps: L-BFGS steps after each.
        anneal_passes: Passes of annealing, on a coarse grid.
        greedy_passes: Passes at zero temperature, on any grid.
    """

    stages: Sequence[Stage] = (
        Stage(120, noise=1.0, keep=0.5),
        Stage(250, noise=0.85, keep=0.5),
        Stage(250, noise=0.65, keep=0.5),
        Stage(200, noise=0.45, keep=0.5),
        Stage(130, noise=0.22),
        Stage(60, noise=0.0),
    )
    starts: int = 1
    atoms_in_all_starts: int = ATOMS_IN_ALL_STARTS
    grid_noise: float = 0.85
    fall_per_bit: float = 0.18
    freeze_rounds: int = 24
    freeze_steps: int = 20
    anneal_passes: int = 100
    greedy_passes: int = 4

    def sized(self, options: SearchOptions, atoms: int, step_share: float, errors: bool) -> "Plan":
        """Return the plan for the options, so many atoms in all, and a loss with any errors.

        The engine needs only ``step_share`` of the stages' steps.
        """
        usual = min(16, max(self.starts, self.atoms_in_all_starts // atoms))
        effort, usual = options.effort, usual if options.warm_start is None else 1
        # Up to the default, fewer starts cost less than fewer steps; beyond it, both grow alike.
        starts = max(1, round(usual * min(effort, math.sqrt(effort))))
        longer = math.sqrt(effort) if effort > 1 else min(1, effort * math.sqrt(usual / starts))
        steps = min(longer, step_share * max(1, longer)) * (STEPS_UNDER_ERRORS if errors else 1)
        return replace(
            self,
            stages=[replace(stage, steps=math.ceil(stage.steps * steps)) for stage in self.stages],
            starts=options.starts or starts,
            freeze_rounds=round(self.freeze_rounds * math.sqrt(longer)),
            freeze_steps=math.ceil(self.freeze_steps * math.sqrt(longer)),
            anneal_passes=round(self.anneal_passes * min(effort, math.sqrt(effort))),
            greedy_passes=math.ceil(self.greedy_passes * math.sqrt(longer)),
        )


def is_coarse(bits: int | None) -> bool:
    """True if rounding to so many bits costs so much that annealing pays."""
    return bits is not None and bits <= COARSE_UP_TO_BITS


def freezing_noises(bits: int, noise: float, rounds: int, fine_share: float) -> list[float]:
    """Return each round's noise. A fine grid takes ``fine_share`` of the rounds, and ends at 0."""
    if is_coarse(bits):
        return [noise] * rounds
    return list(np.linspace(noise, 0, round(rounds * fine_share)).tolist())


PLAN = Plan()
# For powers as variables: if free from the start, they would all go to the first good beam.
HOLDING_VARIABLES = Plan(
    stages=(
        Stage(90, noise=1.0, hold_variables=True),
        Stage(180, noise=0.75, hold_variables=True),
        Stage(180, noise=0.48, keep=0.5),
        Stage(150, noise=0.25, keep=0.5),
        Stage(150, noise=0.0),
    ),
    starts=2,
    freeze_rounds=18,
)
# For a band's powers: in raised noise they would give each user its own subcarriers, and the
# phases would form no nulls.
HOLDING_BAND_POWERS = Plan(
    [replace(stage, hold_variables=stage.noise > 0.4) for stage in PLAN.stages]
)
# For a loss that the true noise only shifts: descents end early, so starts are cheap and kept.
MORE_STARTS = Plan(
    stages=[replace(stage, keep=0.5 if stage.noise < 0.8 else 1.0) for stage in PLAN.stages],
    atoms_in_all_starts=2 * ATOMS_IN_ALL_STARTS,
)
# For a loss that is an average over fading: smooth already, and costly to evaluate.
BRIEF = Plan(
    stages=(Stage(60, noise=1.0), Stage(100, noise=0.5, keep=0.5), Stage(200, noise=0.0)),
    grid_noise=0.0,
    freeze_rounds=16,
    anneal_passes=0,
    greedy_passes=6,
)
