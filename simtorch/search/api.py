"""``simtorch.optimize``: the search, for a loss of the user's own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import seeded_with_autograd
from simtorch.errors import InputError, as_tensor, check_integer, check_number, per_item, warn
from simtorch.nn.propagation import frozen, nonlinearity, with_engine
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Topology
from simtorch.physics.band import checked_frequencies
from simtorch.progress import Progress, asked_for
from simtorch.search.chunks import concatenated, default_chunk_size, in_chunks
from simtorch.search.minimize import joined_warm_start, minimize, starting_phases
from simtorch.search.objective import Variables, rows_of
from simtorch.search.plan import PLAN, SearchOptions
from simtorch.search.record import Status
from simtorch.search.user_loss import UserLoss

GRID_NOISE = 0.25  # below the schemes', since annealing makes fewer moves on a loss of V


@dataclass(frozen=True)
class Optimum:
    """The best point that ``optimize`` saw of each of B problems.

    Attributes:
        phases: ``[B, L, M]`` in [0, 2 pi), on the grid; for a list of stacks, a tuple of them.
        loss: ``[B]``, the loss there, at the true noise. It is infinite for a problem that failed.
        status: ``[B]``, values of ``Status``.
        variables: Your other variables there, by name.
        history: ``loss`` and ``step``, both ``[B, T]``. Until the phases reach the grid, it is
            the loss of continuous ones.
        bits: The phases' resolution, or ``None`` if they are continuous.
        engine: Which one made the pass through the stacks, and why.
    """

    phases: Any = field(repr=False)
    loss: Tensor
    status: Tensor
    variables: dict[str, Tensor] = field(repr=False)
    history: dict[str, Tensor] = field(repr=False)
    bits: int | None
    engine: str = field(default="torch", repr=False)


@torch.inference_mode(False)
def optimize(
    stack: SIMStack | Sequence[SIMStack],
    loss: Callable[..., Tensor],
    problems: int = 1,
    *,
    bits: int | None = 8,
    variables: Mapping[str, Any] | None = None,
    headroom_db: float | Sequence[float] | Tensor | None = None,
    effort: float = 1.0,
    starts: int | None = None,
    warm_start: Any = None,
    seed: int = 0,
    chunk_size: int | None = None,
    engine: str | None = None,
    frequencies_hz: Any = None,
    progress: bool | Progress = False,
) -> Optimum:
    """Minimise any differentiable loss of the beamformers, for B problems side by side.

    Args:
        stack: The hardware, or a list of stacks. Their own phases are neither read nor changed.
        loss: ``loss(V, rows)`` gives ``[n]``. V is ``[n, M, N]``, or for a list of stacks a tuple
            of them. ``rows [n]`` says which problem each belongs to, so write ``H[rows] @ V``.
            A problem may come several times in a call, or not at all.
        problems: B.
        bits: Phase resolution, or ``None`` for continuous phases.
        variables: Where other variables start, by name, each ``[B, ...]``, real or complex. The
            loss gets them as keyword arguments ``[n, ...]``. They are free, and best of order 1.
        headroom_db: One number, or ``[B]``. With it, the loss gets a keyword argument ``noise
            [n]``, by which to multiply its noise power. That falls from so many decibels to 1,
            which lets beams form before nulls do. About the SINR that you expect is right.
        effort: From 0.01 to 64. The time taken is roughly in proportion.
        starts: Random starts for each problem. The default follows the effort and the size.
        warm_start: An earlier result, with its variables, or phases as the result has them. The
            new result is no worse than these on its grid.
        seed: Picks the random starts.
        chunk_size: Problems worked on at once. The default keeps the working memory small.
        engine: For the pass through the stacks, as in ``solve``. The steps are torch's.
        frequencies_hz: ``[F]``, a band, for which V is ``[n, F, M, N]``.
        progress: As in ``solve``.

    Returns:
        Each problem's best ``phases``, ``variables`` and ``loss``, its ``status``, and a
        ``history``. One whose loss or gradient is NaN is marked ``Status.FAILED``, alone.
    """
    topology, count = checked_topology(stack, engine), check_integer("problems", problems)
    if frequencies_hz is not None:
        band = checked_frequencies(frequencies_hz, topology.stack.geometry.frequency_hz)
        topology = replace(topology, frequencies_hz=band)
    options, bits = SearchOptions(effort=effort, starts=starts), check_bits(bits)
    initial = _checked_variables(variables, warm_start, count, topology)
    warm = _checked_warm_start(warm_start, count, topology)
    headroom = None
    if headroom_db is not None:
        each = per_item("headroom_db", headroom_db, count, "problem")
        headroom = torch.tensor([check_number("headroom_db", db, 0, 200) for db in each])
    plan = replace(PLAN, grid_noise=0.0 if headroom is None else GRID_NOISE)
    antennas = max(each.geometry.antennas for each in topology.stacks)
    several = not isinstance(stack, SIMStack)
    size = default_chunk_size(topology, antennas) if chunk_size is None else chunk_size
    results, found_variables, histories = [], [], []
    with asked_for(progress, "optimize") as report:
        for draws, rows, report_chunk in in_chunks(range(count), size, seed, report):
            own = options if warm is None else replace(options, warm_start=warm[rows])
            own_headroom = None if headroom is None else headroom[rows]
            objective = UserLoss(
                loss, topology, several, rows_of(initial, rows), own_headroom, rows.start
            )
            with seeded_with_autograd(draws, "loss", topology.propagation.device):
                usable = objective.calibrate(starting_phases(topology, draws, 1)[:, 0])
                found = minimize(objective, plan, own, bits, draws, report_chunk)
                phases = topology.grid(bits).nearest(found.phases.double())
                values = objective.value_at(phases, found.variables)
            status = torch.where(found.converged, Status.CONVERGED, Status.STEP_LIMIT)
            status = status.where(usable & (values < math.inf), Status.FAILED)
            results.append({"phases": phases, "loss": values, "status": status})
            found_variables.append(objective.as_given(found.variables))
            histories.append(found.history)
    phases, values, status = concatenated(results).values()
    _report_failures(failed := status == Status.FAILED)
    by_stack = topology.split(phases.masked_fill(failed[:, None, None], 0))
    return Optimum(
        phases=tuple(by_stack) if several else by_stack[0],
        loss=values.masked_fill(failed, math.inf),
        status=status,
        variables=concatenated(found_variables),
        history=concatenated(histories),
        bits=bits,
        engine=topology.engine_note(False),
    )


def checked_topology(given: SIMStack | Sequence[SIMStack], engine: str | None) -> Topology:
    """Return a user's stack or stacks under that engine. Warn if one is not linear."""
    listed = list(given) if isinstance(given, list | tuple | torch.nn.ModuleList) else [given]
    stacks = [stack for stack in listed if isinstance(stack, SIMStack)]
    if not stacks or len(stacks) < len(listed):
        raise InputError(f"stack must be a SIMStack or a list of them, got {type(given).__name__}.")
    for cause in filter(None, map(nonlinearity, stacks)):
        warn(f"{cause} A rate that is computed from V is wrong.")
    return Topology(tuple(with_engine(frozen(stack), engine) for stack in stacks))


def _checked_variables(
    given: Mapping[str, Any] | None, warm_start: Any, count: int, topology: Topology
) -> Variables:
    """Return each variable's start ``[B, ...]``. A warm start's take the place of the given."""
    if not isinstance(given, Mapping | None):
        raise InputError('variables must map names to tensors, as in {"logits": zeros(B, K)}.')
    earlier, checked, like = getattr(warm_start, "variables", {}), {}, topology.propagation
    for name, start in (earlier if given is None else given).items():
        if not str(name).isidentifier() or name == "noise":
            raise InputError(f"A variable cannot be named {name!r}. Name it as an argument.")
        values = as_tensor(f"variables[{name!r}]", earlier.get(name, start)).detach()
        if values.shape[:1] != (count,) or values.numel() == 0:
            raise InputError(
                f"variables[{name!r}] must have a first axis of problems={count}, got shape "
                f"{list(values.shape)}. For one start for all, use .expand({count}, ...)."
            )
        is_complex = values.is_complex()
        checked[name] = like.cast(values) if is_complex else values.to(like.device, like.dtype)
    return checked


def _checked_warm_start(given: Any, count: int, topology: Topology) -> Tensor | None:
    if given is None:
        return None
    each = getattr(given, "phases", given)
    if len(topology.stacks) == 1 and not (isinstance(each, list | tuple) and len(each) == 1):
        each = [each]
    return joined_warm_start(each, count, topology)


def _report_failures(failed: Tensor) -> None:
    if failed.all():
        raise InputError(
            "The loss or its gradient is NaN or infinite for every problem. Check your data, and "
            "guard what can reach 0 in a logarithm, a root or a divisor."
        )
    if failed.any():
        warn(
            f"The loss or its gradient is NaN or infinite for {int(failed.sum())} of {len(failed)} "
            "problems. They have zero phases, an infinite loss and Status.FAILED."
        )
