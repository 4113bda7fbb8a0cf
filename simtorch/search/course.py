"""A search from its starts to its best point on the grid."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor
from simtorch.progress import Progress
from simtorch.search import landing
from simtorch.search.compiled import CompiledSearch
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import Budget, Plan, is_coarse
from simtorch.search.reference import TorchSearch
from simtorch.search.size import check_working_memory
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
    compiled = objective.kernel is not None and view.optics.is_searchable
    plan = plan.sized(budget, atoms, compiled, objective.has_errors)
    cold = budget.warm_start is None
    fields = view.most_streams * (1 if compiled else view.subcarriers)
    check_working_memory(view.sizes, fields, len(draws) * plan.starts, view.optics.dtype)
    phases = starting_phases(view, draws, plan.starts, compiled)
    headroom = objective.headroom_db(phases[:, 0]).nan_to_num(0, 0, 0)
    headroom = headroom[:, None].repeat(1, plan.starts)
    if not cold:
        phases[:, 0] = _checked_warm_start(budget.warm_start, phases[:, 0])
        headroom[:, 0] *= WARM_HEADROOM

    grid = view.grid(bits)
    if (bits := grid.bits) is None:
        land = landing.CONTINUOUS
    elif compiled:
        land = landing.for_kernel(plan, bits, objective)
    else:
        land = landing.for_torch(plan, bits, atoms)
    stages = [stage for stage in plan.stages if stage.noise >= 0.9 * land.noise] or plan.stages[:1]
    steps = sum(stage.steps for stage in stages) + len(land.freezing) * plan.freeze_steps
    kind = CompiledSearch if compiled else TorchSearch
    search = kind(objective, phases, headroom, grid, steps + len(land.passes), progress)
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
        if noises := land.freezing:
            # The shares shrink, because ever fewer phases are left to make up for each one's error.
            free = [(1 - (index + 1) / (len(noises) + 1)) ** 2 for index in range(len(noises))]
            frozen = [round(phases[0, 0].numel() * (1 - share)) for share in free]
            search.freeze(list(zip(frozen, noises, strict=True)), plan.freeze_steps)
        search.phases = grid.nearest(search.phases)
        search.offer()
        search.anneal(land.passes, draws)
        if objective.soft_loss:
            search.descend(3 * plan.freeze_steps, 0.0, hold_phases=True)
        search.offer()
        if objective.variables:
            search.return_to_best()
            search.descend(plan.freeze_steps, 0.0, hold_phases=True)
    history = search.finish()
    return Found(search.phases, search.variables, search.settled, history)


def starting_phases(view: View, draws: Draws, starts: int, compiled: bool = False) -> Tensor:
    """``[B, S, L, M]``. At even phases a stack loses little power; later starts range wider."""
    shape = len(view.sizes), max(view.sizes)
    drawn = torch.stack([draws.phases(f"start {start}", *shape) for start in range(starts)], dim=1)
    spreads = torch.tensor([0.05 if compiled else 0.15, 0.3, 1, 1]).repeat(starts)[
        :starts, None, None
    ]
    phases = (drawn - math.pi) * spreads + view.grid(None).centres(drawn)
    return phases.to(view.optics.device, view.optics.dtype)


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
