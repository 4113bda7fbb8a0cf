"""The course that ``joint``, ``sum_rate``, ``maximize`` and ``exact`` all take."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_integer, check_number
from simtorch.solvers.grid import anneal, freeze
from simtorch.solvers.objective import Objective
from simtorch.solvers.problem import Setting, check_working_memory
from simtorch.solvers.search import Search
from simtorch.solvers.solution import Solution

LEAST_EFFORT, MOST_EFFORT = 0.01, 64
COARSE_UP_TO_BITS = 5
FINE_GRID_ROUNDS = 1 / 3  # a fine grid needs only this share of the rounds
TEMPERATURES = (2.3, 0.6)  # over the number of atoms
ONE_BIT_WARMTH = 3.0
WARM_HEADROOM = 0.3


@dataclass(frozen=True)
class Stage:
    """Some L-BFGS steps at one noise, after which only a share of the starts goes on."""

    steps: int
    noise: float
    keep: float = 1.0
    hold_powers: bool = False


@dataclass(frozen=True)
class Plan:
    """A budget, as at an effort of 1.

    Attributes:
        stages: The continuous part.
        starts: Starts for each problem.
        grid_noise: The noise at which a 1-bit grid is approached. Finer grids need less.
        freeze_rounds: Rounds of freezing.
        freeze_steps: L-BFGS steps after each.
        anneal_passes: Passes of annealing, on a coarse grid.
        greedy_passes: Passes at zero temperature, on any grid.
    """

    stages: Sequence[Stage]
    starts: int
    grid_noise: float = 0.0
    freeze_rounds: int = 24
    freeze_steps: int = 20
    anneal_passes: int = 100
    greedy_passes: int = 4

    def at_effort(self, effort: float, starts: int | None) -> "Plan":
        """The plan that takes about ``effort`` times as long."""
        check_number("effort", effort, LEAST_EFFORT, MOST_EFFORT)
        # Up to the default, fewer starts cost less than fewer steps; beyond it, both grow alike.
        wanted = max(1, round(self.starts * (math.sqrt(effort) if effort > 1 else effort)))
        longer = (
            math.sqrt(effort) if effort > 1 else min(1, effort * math.sqrt(self.starts / wanted))
        )
        return replace(
            self,
            stages=[replace(stage, steps=math.ceil(stage.steps * longer)) for stage in self.stages],
            starts=wanted if starts is None else check_integer("starts", starts, 1, 1024),
            freeze_rounds=round(self.freeze_rounds * math.sqrt(longer)),
            freeze_steps=math.ceil(self.freeze_steps * math.sqrt(longer)),
            anneal_passes=round(self.anneal_passes * min(effort, math.sqrt(effort))),
            greedy_passes=math.ceil(self.greedy_passes * math.sqrt(longer)),
        )


def default_starts(setting: Setting) -> int:
    """Small stacks have the worst local optima, and the cheapest starts."""
    return min(16, max(1, 576 // sum(setting.stack.geometry.sizes)))


@torch.no_grad()
def follow(
    plan: Plan,
    setting: Setting,
    objective: Objective,
    headroom_db: Callable[[Tensor], Tensor],
    warm_start: Any = None,
) -> tuple[Search, dict[str, Tensor]]:
    """Runs the plan. Returns the search, at its best point, and the history.

    ``headroom_db`` gives ``[B]`` from phases ``[B, L, M]`` at which the search starts.
    """
    check_working_memory(setting.stack, objective.users, len(setting.draws) * plan.starts)
    phases = _starting_phases(setting, plan.starts)
    headroom = headroom_db(phases[:, 0]).nan_to_num(0, 0, 0)[:, None].repeat(1, plan.starts)
    if warm_start is not None:
        phases[:, 0] = _checked_warm_start(warm_start, phases[:, 0])
        headroom[:, 0] *= WARM_HEADROOM  # much noise would wash out what it knows

    noises, schedule = _grid_schedules(plan, setting.bits, sum(setting.stack.geometry.sizes))
    # Rounding acts as noise, so there is no use in digging nulls below it first.
    floor = min(noises, default=0.0) * 0.9
    stages = [stage for stage in plan.stages if stage.noise >= floor] or plan.stages[:1]
    steps = sum(stage.steps for stage in stages) + len(noises) * plan.freeze_steps
    search = Search(
        objective, phases, headroom, setting.bits, steps + len(schedule), setting.progress
    )
    search.offer()
    # How good a start is in continuous phases says little about how it lands on a coarse grid.
    coarse = setting.bits is not None and setting.bits <= COARSE_UP_TO_BITS
    starts, fewest = plan.starts, math.ceil(plan.starts / 2) if coarse else 1
    for stage in stages:
        search.descend(stage.steps, stage.noise, hold_powers=stage.hold_powers)
        search.offer()
        if warm_start is None:  # starts at different noises cannot be compared yet
            starts = max(fewest, math.ceil(starts * stage.keep))
            search.prune(starts, stage.noise)
    if setting.bits is not None:
        freeze(search, noises, plan.freeze_steps)
        anneal(search, schedule, setting.draws)
        if objective.has_powers:
            search.return_to_best()
            search.descend(plan.freeze_steps, 0.0, free=torch.zeros_like(search.phases))
    return search, search.finish()


def warm_phases(warm_start: Any) -> Tensor:
    """The phases of a warm start, which may be a whole solution."""
    given = warm_start.phases if isinstance(warm_start, Solution) else warm_start
    return as_tensor("warm_start", given, " Pass a solution, or its phases.").detach()


def _grid_schedules(
    plan: Plan, bits: int | None, atoms: int
) -> tuple[list[float], list[tuple[float, float]]]:
    """The noise of each round of freezing, and the temperature and noise of each pass."""
    if bits is None:
        return [], []
    coarse = bits <= COARSE_UP_TO_BITS
    noise = plan.grid_noise * max(0.1, 1 - 0.18 * (bits - 1))
    if coarse:
        noises, passes = np.full(plan.freeze_rounds, noise), plan.anneal_passes
    else:
        noises, passes = np.linspace(noise, 0, round(plan.freeze_rounds * FINE_GRID_ROUNDS)), 0
    temperatures = (
        np.geomspace(*TEMPERATURES, passes) * (ONE_BIT_WARMTH if bits == 1 else 1) / atoms
    )
    falling = np.linspace(noise, -noise / 8, passes).clip(0)
    schedule = list(zip(temperatures.tolist(), falling.tolist(), strict=True))
    return noises.tolist(), schedule + [(0.0, 0.0)] * plan.greedy_passes


def _starting_phases(setting: Setting, starts: int) -> Tensor:
    """``[B, S, L, M]``. Near zero the stack loses little power; later starts range wider."""
    zeros = setting.zero_phases()
    draws = [setting.draws.phases(f"start {start}", *zeros.shape[1:]) for start in range(starts)]
    spreads = torch.tensor([0.15, 0.3, 1.0, 1.0]).repeat(starts)[:starts, None, None]
    return ((torch.stack(draws, dim=1) - math.pi) * spreads).to(zeros)


def _checked_warm_start(warm_start: Any, like: Tensor) -> Tensor:
    phases = warm_phases(warm_start)
    if phases.shape[-2:] != like.shape[-2:] or phases.is_complex():
        raise InputError(
            f"warm_start must be real phases [..., L, M] = [..., {like.shape[1]}, "
            f"{like.shape[2]}], got {phases.dtype} {list(phases.shape)}."
        )
    phases = phases.to(like)
    return phases.where(phases.isfinite(), like)
