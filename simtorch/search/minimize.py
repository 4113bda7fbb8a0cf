"""One search, from its random starts to each problem's best point on the phase grid."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor
from simtorch.nn.topology import Topology
from simtorch.progress import Progress
from simtorch.search.chunks import check_search_memory
from simtorch.search.lbfgs_search import LBFGSSearch
from simtorch.search.newton_search import NewtonSearch
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import Plan, Rounding, SearchOptions, is_coarse
from simtorch.search.state import Search, Starts

WARM_HEADROOM = 0.3  # a warm start gets this share of the headroom, since more would undo it


class Found(NamedTuple):
    """Each problem's best point, whether its descent converged, and the history."""

    phases: Tensor
    variables: Variables
    converged: Tensor
    history: dict[str, Tensor]


@torch.no_grad()
def minimize(
    objective: Objective,
    options: SearchOptions,
    bits: int | None,
    draws: Draws,
    progress: Progress = lambda share: None,
    wanted: Tensor | None = None,
) -> Found:
    """Search for the problems of ``draws``, or those ``wanted``. No warm start is made worse."""
    topology, cold = objective.topology, options.warm_start is None
    grid, by_newton = topology.grid(bits), objective.has_model and topology.suits_newton
    method: type[Search] = NewtonSearch if by_newton else LBFGSSearch
    plan = method.plan_for(objective, grid.bits).sized(options, sum(topology.sizes))
    rounding = Rounding(plan.stages)
    if grid.bits is not None:
        rounding = method.rounding(plan, grid.bits, objective)
    starts = _starts(objective, plan, options, draws, method.start_widths)
    if wanted is not None:
        starts = starts._replace(used=starts.used & wanted[:, None])

    search, stages = method(objective, plan, grid, starts), rounding.stages
    steps = sum(stage.steps for stage in stages) + method.closing_steps + rounding.steps
    search.begin(steps, progress)
    if not (cold and by_newton):
        search.keep_rounded()
    if objective.warm_variables:
        search.keep_rounded(objective.warm_variables)
    may_prune = cold  # a warm start has another noise than the rest, so they cannot be compared yet
    for index, stage in enumerate(stages):
        search.descend(stage, index == len(stages) - 1)
        if may_prune and stage.keep < 1:
            # How good a start is in continuous phases says little about its end on a coarse grid.
            may_prune = not is_coarse(grid.bits)
            search.prune(stage.keep if may_prune else 0.5, stage.noise)
    if grid.bits is None:
        search.keep_best()
    if not stages[-1].noise:
        search.note_convergence()
    if grid.bits is not None:
        search.round_to_grid(rounding, draws)
    if objective.variables:
        search.fit_variables()
    return Found(search.best_phases, search.best_variables, search.converged, search.finish())


def _starts(
    objective: Objective, plan: Plan, options: SearchOptions, draws: Draws, widths: Sequence[float]
) -> Starts:
    topology = objective.topology
    fields = objective.streams * topology.subcarriers
    check_search_memory(topology, fields, len(draws) * plan.starts)
    first = starting_phases(topology, draws, 0, widths)
    headroom, variables = objective.starts(first, plan.starts)
    whole, counts = headroom.nan_to_num(0, 0, 0), torch.tensor(plan.starts)
    headroom = plan.usable_headroom(whole)
    if options.warm_start is not None:
        first = _checked_warm_start(options.warm_start, first)
        headroom[:, 0] *= WARM_HEADROOM
    elif options.starts is None:
        counts = plan.starts_at(whole[:, 0])
    most = int(counts.max())
    others = (starting_phases(topology, draws, start, widths) for start in range(1, most))
    return Starts(
        torch.stack([first, *others], 1),
        {name: values[:, :most] for name, values in variables.items()},
        headroom[:, :most],
        torch.arange(most, device=first.device).expand(len(draws), -1) < counts,
    )


def starting_phases(
    topology: Topology, draws: Draws, start: int, widths: Sequence[float]
) -> Tensor:
    """Return that start's random phases ``[B, L, M]``, within its share of a turn."""
    like, width = topology.zero_phases(0), widths[start % len(widths)]
    drawn = draws.phases(f"start {start}", *like.shape[1:])
    return ((drawn - math.pi) * width + topology.grid(None).centres(drawn)).to(like)


def warm_phases(warm_start: Any) -> Tensor:
    """Return the phases of a warm start, which may be a whole result."""
    given = getattr(warm_start, "phases", warm_start)
    return as_tensor("warm_start", given, " Pass a solution, or its phases.").detach()


def joined_warm_start(each: Any, count: int, topology: Topology) -> Tensor:
    """Return ``[count, L, M]`` for all stacks together, from a list of each stack's phases."""
    stacks = len(topology.stacks)
    if not isinstance(each, list | tuple) or len(each) != stacks:
        raise InputError(f"warm_start must have phases for each of the {stacks} stacks.")
    joined = topology.zero_phases(count).double()
    for part, phases in zip(topology.split(joined), map(warm_phases, each), strict=True):
        if phases.shape not in (part.shape, part.shape[1:]) or phases.is_complex():
            raise InputError(
                f"warm_start must be real phases [B, L, M] = {list(part.shape)}, or [L, M] for "
                f"all, got {phases.dtype} {list(phases.shape)}."
            )
        part.copy_(phases)
    return joined


def _checked_warm_start(warm_start: Any, like: Tensor) -> Tensor:
    phases = warm_phases(warm_start)
    if phases.shape[-2:] != like.shape[-2:] or phases.is_complex():
        raise InputError(
            f"warm_start must be real phases [..., L, M] = [..., {like.shape[1]}, "
            f"{like.shape[2]}], got {phases.dtype} {list(phases.shape)}."
        )
    phases = phases.to(like)
    return phases.where(phases.isfinite(), like)
