"""A search from its starts to its best point on the grid."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor
from simtorch.search.grid import anneal, freeze
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import Budget, Plan, is_coarse
from simtorch.search.record import Progress
from simtorch.search.size import check_working_memory
from simtorch.search.state import Search
from simtorch.search.views import View

WARM_HEADROOM = 0.3  # much noise would wash out what a warm start knows


class Found(NamedTuple):
    """Each problem's best point, whether its descent stopped by itself, and the history."""

    phases: Tensor
    variables: Variables
    settled: Tensor
    history: dict[str, Tensor]


@torch.no_grad()
def minimize(
    objective: Objective,
    plan: Plan,
    budget: Budget,
    bits: int | None,
    draws: Draws,
    progress: Progress = lambda share: None,
) -> Found:
    """Follows the plan for the problems of ``draws``. A warm start is never made worse."""
    view, atoms = objective.view, sum(objective.view.sizes)
    plan, cold = plan.sized(budget, atoms), budget.warm_start is None
    check_working_memory(view.sizes, view.most_streams, len(draws) * plan.starts, view.optics.dtype)
    phases = starting_phases(view, draws, plan.starts)
    headroom = objective.headroom_db(phases[:, 0]).nan_to_num(0, 0, 0)
    headroom = headroom[:, None].repeat(1, plan.starts)
    if not cold:
        phases[:, 0] = _checked_warm_start(budget.warm_start, phases[:, 0])
        headroom[:, 0] *= WARM_HEADROOM

    noises, passes = plan.freezing(bits), plan.annealing(bits, atoms)
    # Rounding acts as noise, so there is no use in digging nulls below it first.
    floor = min(noises, default=0.0) * 0.9
    stages = [stage for stage in plan.stages if stage.noise >= floor] or plan.stages[:1]
    steps = sum(stage.steps for stage in stages) + len(noises) * plan.freeze_steps + len(passes)
    search = Search(objective, phases, headroom, bits, steps, progress)
    search.offer()
    if objective.warm_variables:
        search.offer_with(objective.warm_variables)
    # How good a start is in continuous phases says little about how it lands on a coarse grid.
    starts, fewest = plan.starts, math.ceil(plan.starts / 2) if is_coarse(bits) else 1
    for stage in stages:
        search.descend(stage.steps, stage.noise, hold_variables=stage.hold_variables)
        search.offer()
        if cold:  # starts at different noises cannot be compared yet
            starts = max(fewest, math.ceil(starts * stage.keep))
            search.prune(starts, stage.noise)
    if bits is not None:
        freeze(search, noises, plan.freeze_steps)
        anneal(search, passes, draws)
        if objective.variables:
            search.return_to_best()
            search.descend(plan.freeze_steps, 0.0, free=torch.zeros_like(search.phases))
    search.finish()
    return Found(search.phases, search.variables, search.settled, search.trace.history())


def starting_phases(view: View, draws: Draws, starts: int) -> Tensor:
    """``[B, S, L, M]``. Near zero a stack loses little power; later starts range wider."""
    shape = len(view.sizes), max(view.sizes)
    drawn = torch.stack([draws.phases(f"start {start}", *shape) for start in range(starts)], dim=1)
    spreads = torch.tensor([0.15, 0.3, 1.0, 1.0]).repeat(starts)[:starts, None, None]
    return ((drawn - math.pi) * spreads).to(view.optics.device, view.optics.dtype)


def warm_phases(warm_start: Any) -> Tensor:
    """The phases of a warm start, which may be a whole result."""
    given = getattr(warm_start, "phases", warm_start)
    return as_tensor("warm_start", given, " Pass a solution, or its phases.").detach()


def _checked_warm_start(warm_start: Any, like: Tensor) -> Tensor:
    phases = warm_phases(warm_start)
    if phases.shape[-2:] != like.shape[-2:] or phases.is_complex():
        raise InputError(
            f"warm_start must be real phases [..., L, M] = [..., {like.shape[1]}, "
            f"{like.shape[2]}], got {phases.dtype} {list(phases.shape)}."
        )
    phases = phases.to(like)
    return phases.where(phases.isfinite(), like)
