"""One search, from its random starts to each problem's best point on the phase grid."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor
from simtorch.nn.topology import Topology
from simtorch.progress import Progress
from simtorch.search.chunks import check_search_memory
from simtorch.search.compiled_search import CompiledSearch
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import Plan, Rounding, SearchOptions, is_coarse
from simtorch.search.state import Search
from simtorch.search.torch_search import TorchSearch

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
    plan: Plan,
    options: SearchOptions,
    bits: int | None,
    draws: Draws,
    progress: Progress = lambda share: None,
) -> Found:
    """Follow the plan for the problems of ``draws``. A warm start is never made worse."""
    topology, cold = objective.topology, options.warm_start is None
    compiled = objective.compiled_loss is not None and topology.propagation.has_compiled_search
    engine: type[Search] = CompiledSearch if compiled else TorchSearch
    atoms = sum(topology.sizes)
    plan = plan.sized(options, atoms, engine.step_share(atoms), objective.has_errors)
    fields = objective.streams * (1 if compiled else topology.subcarriers)
    check_search_memory(topology, fields, len(draws) * plan.starts)
    phases = starting_phases(topology, draws, plan.starts, engine.first_start_width)
    headroom = objective.headroom_db(phases[:, 0]).nan_to_num(0, 0, 0)
    headroom = headroom[:, None].repeat(1, plan.starts)
    if not cold:
        phases[:, 0] = _checked_warm_start(options.warm_start, phases[:, 0])
        headroom[:, 0] *= WARM_HEADROOM
    grid = topology.grid(bits)
    rounding = Rounding() if grid.bits is None else engine.rounding(plan, grid.bits, objective)
    stages = [each for each in plan.stages if each.noise >= 0.9 * rounding.noise] or plan.stages[:1]
    steps = sum(stage.steps for stage in stages) + len(rounding.freezing) * plan.freeze_steps

    search = engine(objective, phases, headroom, grid, steps + len(rounding.passes), progress)
    search.keep_best()
    if objective.warm_variables:
        search.keep_best_with(objective.warm_variables)
    # How good a start is in continuous phases says little about its loss on a coarse grid.
    starts, fewest = plan.starts, math.ceil(plan.starts / 2) if is_coarse(grid.bits) else 1
    for stage in stages:
        search.descend(stage.steps, stage.noise, hold_variables=stage.hold_variables)
        search.keep_best()
        if cold:  # a warm start has another noise than the rest, so they cannot be compared yet
            starts = max(fewest, math.ceil(starts * stage.keep))
            search.prune(starts, stage.noise)
    if grid.bits is not None:
        _round_to_grid(search, rounding, plan.freeze_steps, draws)
    history = search.finish()
    return Found(search.phases, search.variables, search.converged, history)


def _round_to_grid(search: Search, rounding: Rounding, steps: int, draws: Draws) -> None:
    """Freeze, anneal, and fit any other variables to the result, with ``steps`` to a descent."""
    if noises := rounding.freezing:
        # Each round freezes fewer phases, since fewer are left to make up for their errors.
        free = [(1 - (index + 1) / (len(noises) + 1)) ** 2 for index in range(len(noises))]
        frozen = [round(search.phases[0].numel() * (1 - share)) for share in free]
        search.freeze(list(zip(frozen, noises, strict=True)), steps)
    search.phases = search.grid.nearest(search.phases)
    search.keep_best()
    search.anneal(rounding.passes, draws)
    if search.objective.has_soft_loss:
        search.descend(3 * steps, 0.0, hold_phases=True)
    search.keep_best()
    if search.objective.variables:
        search.return_to_best()
        search.descend(steps, 0.0, hold_phases=True)


def starting_phases(
    topology: Topology, draws: Draws, starts: int, first_width: float = Search.first_start_width
) -> Tensor:
    """Return random phases ``[B, starts, L, M]``. The first start's span that share of a turn.

    A stack loses little power at nearly equal phases, so only the later starts range widely.
    """
    like = topology.zero_phases(0)
    each = [draws.phases(f"start {start}", *like.shape[1:]) for start in range(starts)]
    drawn = torch.stack(each, dim=1)
    widths = torch.tensor([first_width, 0.3, 1, 1]).repeat(starts)[:starts, None, None]
    return ((drawn - math.pi) * widths + topology.grid(None).centres(drawn)).to(like)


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
