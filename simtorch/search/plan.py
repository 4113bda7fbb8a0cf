"""The schedule of a search: how many starts and steps it gets, and at which noise.

A ``noise`` here is a share of the objective's headroom in decibels: 0 is the true noise, and 1
raises it until perfect beams would have an SNR of 1. More noise smooths the loss, so that beams
form before nulls do. The numbers were found by trial, on other channels than the manual's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from simtorch.errors import check_integer, check_number
from simtorch.nn.grid import COARSE_UP_TO_BITS

LEAST_EFFORT, MOST_EFFORT = 0.01, 64
ATOMS_IN_ALL_STARTS = 576  # small stacks have the worst local optima, and the cheapest starts
LOW_SNR_DB, HIGH_SNR_DB = 13, 19


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """What a user sets of any search.

    Attributes:
        effort: From 0.01 to 64. The time taken is roughly in proportion.
        starts: Random starts for each problem. The default follows the effort, size and SNR.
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
    """Some steps down to a noise, after which the best share ``keep`` of the starts goes on.

    Powers that are not held at first would all go to the first good beam.
    """

    steps: int
    noise: float
    keep: float = 1.0
    hold_variables: bool = False


class Rounding(NamedTuple):
    """A plan's schedule for one grid.

    Attributes:
        stages: The part on continuous phases. Rounding errors act as noise, so on a coarse grid it
            stops short of the true one.
        freezing: The noise of each round of freezing.
        annealing: A row for each round of annealing, in the form that the method takes.
        steps: How many the history counts for those two.
    """

    stages: Sequence[Stage]
    freezing: Sequence[float] = ()
    annealing: np.ndarray = np.zeros((0, 0))
    steps: int = 0


@dataclass(frozen=True)
class Plan:
    """The schedule at an effort of 1: stages on continuous phases, freezing, and annealing.

    Freezing fixes the phases nearest to the grid in rounds, and re-optimises the others after
    each. Annealing then moves single atoms between adjacent levels.

    Attributes:
        stages: The part on continuous phases.
        starts: For each problem. Before ``sized``, the fewest that a large stack gets.
        fewest_starts: What even a low effort leaves of them.
        atoms_in_all_starts: A small stack gets as many starts as have so many atoms together.
        starts_at_high_snr: The share of them that a problem with a high SNR gets. Local optima
            differ by some percent of the SINR, which is then little of the rate.
        economy: The power of a low effort that the steps follow. A short plan has few to spare.
        freeze_steps: The unit of the steps of freezing.
        anneal_passes: The unit of the passes of annealing.
        greedy_passes: Passes at zero temperature, at the end.
        fit_steps: In the variables alone, for the phases of the result.
        knee_db: Headroom beyond this comes off only in the last stage. The best phases hardly
            depend on it, and momentum would fill in nulls that deep.
        full_from_db: A headroom below this is cut by half of what it lacks. On a coarse grid, noise
            stands in for the rounding errors, which at a low SNR are below the true noise.
        first_noise: For Gauss-Newton, whose noise falls at each step: where it starts.
        damping: For Gauss-Newton: the first one, for a stack of one layer.
        momentum: For Gauss-Newton: the share of the last move that a step repeats.
        steps_per_call: For Gauss-Newton: how many are taken with one evaluation of the loss.
        holds_above: For Gauss-Newton: on a grid whose noise passes this, variables are held until
            annealing has come down to it.
        fine_rounding: For Gauss-Newton: the share of the usual effort for rounding to a fine grid.
        grid_noise: For L-BFGS: the noise at which it rounds to a 1-bit grid.
        fall_per_bit: For L-BFGS: the share of that noise which each further bit takes off.
        freeze_rounds: For L-BFGS, each of which has ``freeze_steps``.
    """

    stages: Sequence[Stage]
    starts: int = 1
    fewest_starts: int = 1
    atoms_in_all_starts: int = ATOMS_IN_ALL_STARTS
    starts_at_high_snr: float = 1.0
    economy: float = 1.0
    freeze_steps: int = 20
    anneal_passes: int = 100
    greedy_passes: int = 4
    fit_steps: int = 20
    knee_db: float = math.inf
    full_from_db: float = 0.0
    first_noise: float = 0.6
    damping: float = 0.15
    momentum: float = 0.91
    steps_per_call: int = 1
    holds_above: float = math.inf
    fine_rounding: float = 1.0
    grid_noise: float = 0.85
    fall_per_bit: float = 0.18
    freeze_rounds: int = 24

    def sized(self, options: SearchOptions, atoms: int) -> "Plan":
        """Return the plan for the options, and so many atoms in all."""
        usual = min(16, max(self.starts, self.atoms_in_all_starts // atoms))
        effort, usual = options.effort, usual if options.warm_start is None else 1
        # Up to the default, fewer starts cost less than fewer steps; beyond it, both grow alike.
        starts = max(min(usual, self.fewest_starts), round(usual * min(effort, math.sqrt(effort))))
        longer = math.sqrt(effort) if effort > 1 else min(1, effort * math.sqrt(usual / starts))
        return replace(
            self.longer(longer if effort > 1 else longer**self.economy),
            starts=options.starts or starts,
            freeze_rounds=round(self.freeze_rounds * math.sqrt(longer)),
            freeze_steps=math.ceil(self.freeze_steps * math.sqrt(longer)),
            anneal_passes=round(self.anneal_passes * min(effort, math.sqrt(effort))),
            greedy_passes=math.ceil(self.greedy_passes * math.sqrt(longer)),
        )

    def longer(self, *factors: float) -> "Plan":
        """Return the plan with its steps times one factor, or times one for each stage."""
        pairs = zip(self.stages, np.broadcast_to(factors, len(self.stages)), strict=True)
        stages = [replace(stage, steps=math.ceil(stage.steps * each)) for stage, each in pairs]
        return replace(self, stages=stages)

    def for_layers(self, layers: int) -> "Plan":
        """Return the plan for a stack of so many layers. A deep one converges more slowly."""
        return self.longer(min(max(layers / 4, 1), 8) ** 0.25)

    def for_unknown_loss(self, subcarriers: int) -> "Plan":
        """Return the plan that holds the powers for longer, on a coarse grid.

        At a raised noise, such a loss may switch off a user whom it needs at the true one. In a
        band, the powers cannot wait, since they divide the subcarriers.
        """
        return replace(self, holds_above=0.25) if subcarriers == 1 else self

    def usable_headroom(self, headroom_db: Tensor) -> Tensor:
        """Return the receivers' headroom ``[..., R]``, all cut alike by ``full_from_db``."""
        least = headroom_db.amin(-1, keepdim=True)
        return headroom_db - least.minimum((self.full_from_db - least) / 2).clamp(min=0)

    def starts_at(self, headroom_db: Tensor) -> Tensor:
        """Return the starts ``[B, 1]`` of problems whose receivers have the headroom ``[B, R]``."""
        place = (headroom_db.amin(-1, keepdim=True) - LOW_SNR_DB) / (HIGH_SNR_DB - LOW_SNR_DB)
        starts = self.starts * self.starts_at_high_snr ** place.clamp(0, 1)
        return starts.round().clamp(min=min(self.starts, self.fewest_starts))


def is_coarse(bits: int | None) -> bool:
    """True if rounding to so many bits costs so much that annealing pays."""
    return bits is not None and bits <= COARSE_UP_TO_BITS


KNEE_NOISE = 0.01  # below it, the headroom beyond the knee comes off
NEWTON = Plan(
    stages=(
        Stage(18, noise=0.4, hold_variables=True),
        Stage(14, noise=0.25, hold_variables=True),
        Stage(20, noise=0.08, keep=0.25),
        Stage(30, noise=KNEE_NOISE, keep=0.5),
        Stage(5, noise=0.0),
    ),
    atoms_in_all_starts=2 * ATOMS_IN_ALL_STARTS,
    starts_at_high_snr=0.18,
    economy=0.5,
    knee_db=32,
)
BAND_STAGES = (
    Stage(18, noise=0.48, hold_variables=True),
    Stage(28, noise=0.3, keep=0.5, hold_variables=True),
    Stage(60, noise=0.1, keep=0.5),
    Stage(80, noise=KNEE_NOISE, keep=0.5),
    Stage(8, noise=0.0),
)
LBFGS = Plan(
    stages=(
        Stage(120, noise=1.0, keep=0.5),
        Stage(250, noise=0.85, keep=0.5),
        Stage(250, noise=0.65, keep=0.5),
        Stage(200, noise=0.45, keep=0.5),
        Stage(130, noise=0.22),
        Stage(60, noise=0.0),
    )
)
# For variables in raised noise. If they are powers, they would all go to the first good beam.
HOLDING_VARIABLES = Plan(
    stages=(
        Stage(90, noise=1.0, keep=0.5, hold_variables=True),
        Stage(160, noise=0.75, hold_variables=True),
        Stage(160, noise=0.55, keep=0.5, hold_variables=True),
        Stage(220, noise=0.35, keep=0.5),
        Stage(200, noise=0.18),
        Stage(150, noise=0.0),
    )
)
# For a loss that is an average over fading: smooth already, and costly to evaluate.
BRIEF = Plan(
    stages=(Stage(60, noise=1.0), Stage(100, noise=0.5, keep=0.5), Stage(200, noise=0.0)),
    grid_noise=0.0,
    freeze_rounds=16,
    anneal_passes=0,
    greedy_passes=6,
)


class Cooling(NamedTuple):
    """How the Gauss-Newton search reaches one grid.

    Attributes:
        freezing: Steps of freezing, in the plan's unit. Hot annealing would undo them.
        passes: Passes of annealing, in the plan's unit.
        acceptance: The share of the trials that the temperature is steered to accept, in the first
            pass and in the last.
        noise: The share of the headroom in the first pass. It falls to 0 in the last.
    """

    freezing: float
    passes: float
    acceptance: tuple[float, float]
    noise: float

    def behind_precoder(self) -> "Cooling":
        """Return it for costlier trials. With nulls from a precoder, less noise is needed."""
        first, noise = min(self.acceptance[0], 0.15), min(self.noise, 0.2)
        acceptance = first, max(self.acceptance[1], first / 7.5)
        return Cooling(self.freezing or 3, self.passes / 4, acceptance, noise)

    def shortened(self, share: float) -> "Cooling":
        """Return it with about that share of the calls of the loss."""
        return self._replace(freezing=self.freezing * share, passes=self.passes * share**2)

    def under_errors(self) -> "Cooling":
        """Return it where freezing does the most, since a trial does not see the leakage change."""
        noise = min(self.noise, 0.35)
        return Cooling(self.freezing or 4, min(self.passes, 5), (0.01, 0.002), noise)


COOLING_BY_BITS = {
    1: Cooling(0, 30, (0.3, 0.005), 0.6),
    2: Cooling(0, 30, (0.12, 0.008), 0.65),
    3: Cooling(4, 20, (0.034, 0.0065), 0.35),
    4: Cooling(4, 10, (0.04, 0.0037), 0.18),
    5: Cooling(4, 8, (0.04, 0.0037), 0.08),
}
ON_A_FINE_GRID = Cooling(1.5, 2, (0.03, 0.003), 0.05)
