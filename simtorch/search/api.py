"""``simtorch.optimize``: the search, for a loss of the user's own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws, seeded_with_autograd
from simtorch.errors import (
    InputError,
    as_tensor,
    check_integer,
    check_number,
    per_item,
    warn,
    warn_of_gradient,
)
from simtorch.nn.propagation import frozen, nonlinearity, with_engine
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.band import checked_frequencies
from simtorch.progress import Progress, asked_for
from simtorch.search.chunks import concatenated, default_chunk_size, in_chunks
from simtorch.search.engines import engine_note
from simtorch.search.minimize import joined_warm_start, minimize, starting_phases
from simtorch.search.objective import Variables, rows_of
from simtorch.search.plan import SearchOptions
from simtorch.search.record import Status
from simtorch.search.state import Search
from simtorch.search.user_loss import Powers, Signature, UserLoss

LEAST_WARM_SHARE = 1e-3  # from which a warm start's powers go on, so that any can come back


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
        received: With ``receivers``, Y ``[B, R, N]`` at these phases, as the loss gets it.
    """

    phases: Any = field(repr=False)
    loss: Tensor
    status: Tensor
    variables: dict[str, Tensor] = field(repr=False)
    history: dict[str, Tensor] = field(repr=False)
    bits: int | None
    engine: str = field(default="torch", repr=False)
    _powers: tuple[str, ...] = field(default=(), repr=False)
    received: Tensor | None = field(default=None, repr=False)


@torch.inference_mode(False)
def optimize(
    stack: SIMStack | Sequence[SIMStack],
    loss: Callable[..., Tensor],
    problems: int | None = None,
    *,
    receivers: Any = None,
    bits: int | None = 8,
    variables: Mapping[str, Any] | None = None,
    headroom_db: float | Sequence[float] | Tensor | None = None,
    effort: float = 1.0,
    starts: int | None = None,
    warm_start: Any = None,
    seed: int | Draws = 0,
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
        problems: B. The default is that of ``receivers``, or 1.
        receivers: ``[B, R, M]`` or ``[R, M]``, the channels from the last layer to R receivers,
            scaled so that the noise and the power budget are 1. The loss then gets Y =
            ``receivers[rows] @ V``, ``[n, R, N]``, in place of V. The search raises the noise by
            itself, by scaling Y down. If only |Y| matters, it is also many times faster.
        bits: Phase resolution, or ``None`` for continuous phases.
        variables: Where other variables start, by name, each ``[B, ...]``, real or complex. The
            loss gets them as keyword arguments ``[n, ...]``. They are free, and best of order 1.
            ``Powers(K)`` in place of a start gives shares ``[n, K]`` that add up to 1.
        headroom_db: One number, or ``[B]``: by how much the noise is raised at first, which lets
            beams form before nulls do. About the SINR that you expect is right. With ``receivers``
            it replaces the search's own estimate. Without, the loss gets a keyword argument
            ``noise [n]``, by which to multiply its noise power.
        effort: From 0.01 to 64. The time taken is roughly in proportion.
        starts: Random starts for each problem. The default follows the effort and the size.
        warm_start: An earlier result, with its variables, or phases as the result has them. The
            new result is no worse than these on its grid.
        seed: Picks the random starts.
        chunk_size: Problems worked on at once. The default keeps the working memory small.
        engine: As in ``solve``.
        frequencies_hz: ``[F]``, a band, for which V, Y and ``receivers`` get an axis F second.
            Each subcarrier's own noise is then 1, and the budget of 1 is the whole band's.
        progress: As in ``solve``.

    Returns:
        Each problem's best ``phases``, ``variables`` and ``loss``, its ``status``, and a
        ``history``. One whose loss or gradient is NaN is marked ``Status.FAILED``, alone.
    """
    topology = checked_topology(stack, engine)
    if problems is None:
        shape = [] if receivers is None else list(as_tensor("receivers", receivers).shape)
        problems = shape[0] if len(shape) == 3 + (frequencies_hz is not None) else 1
    count = check_integer("problems", problems)
    if frequencies_hz is not None:
        band = checked_frequencies(frequencies_hz, topology.stack.geometry.frequency_hz)
        topology = replace(topology, frequencies_hz=band)
    options, bits = SearchOptions(effort=effort, starts=starts), check_bits(bits)
    initial, powers = _checked_variables(variables, warm_start, count, topology)
    several = not isinstance(stack, SIMStack)
    if receivers is not None:
        receivers = _checked_receivers(receivers, count, topology)
        topology, several = replace(topology, users=receivers.shape[-2]), False
    signature = Signature(loss, several, receivers is None and headroom_db is not None, powers)
    warm = _checked_warm_start(warm_start, count, topology)
    headroom = None
    if headroom_db is not None:
        each = per_item("headroom_db", headroom_db, count, "problem")
        headroom = torch.tensor([check_number("headroom_db", db, 0, 200) for db in each])
    antennas = max(each.geometry.antennas for each in topology.stacks)
    size = default_chunk_size(topology, antennas) if chunk_size is None else chunk_size
    objectives, device = [], topology.propagation.device
    # Inside a scheme the problems are some realisations of a run, with their own random numbers.
    whole = seed if isinstance(seed, Draws) else Draws(seed, range(count))
    for draws, rows, _ in in_chunks(whole.realizations, size, whole.seed):
        own_headroom = None if headroom is None else headroom[rows]
        channels = None if receivers is None else topology.propagation.cast(receivers[rows])
        own = signature, topology, channels, rows_of(initial, rows), own_headroom, rows.start
        objectives.append(objective := UserLoss(*own))
        if warm is not None and powers:
            objective.warm_variables, least = dict(objective.variables), math.log(LEAST_WARM_SHARE)
            objective.variables |= {name: initial[name][rows].clamp(min=least) for name in powers}
        with seeded_with_autograd(draws, "loss", device):
            objective.calibrate(starting_phases(topology, draws, 0, Search.start_widths))
    has_model = all(each.has_model for each in objectives)  # one method, whatever the chunks
    results, found_variables, histories = [], [], []
    with asked_for(progress, "optimize") as report:
        chunks = in_chunks(whole.realizations, size, whole.seed, report)
        for (draws, rows, report_chunk), objective in zip(chunks, objectives, strict=True):
            objective.has_model = has_model
            own_options = options if warm is None else replace(options, warm_start=warm[rows])
            with seeded_with_autograd(draws, "loss", device):
                found = minimize(objective, own_options, bits, draws, report_chunk)
                phases = topology.grid(bits).nearest(found.phases.double())
                values = objective.value_at(phases, found.variables)
            stuck = values == objective.flat_value
            status = torch.where(found.converged & ~stuck, Status.CONVERGED, Status.STEP_LIMIT)
            status = status.where(objective.usable & (values < math.inf), Status.FAILED)
            results.append({"phases": phases, "loss": values, "status": status, "stuck": stuck})
            found_variables.append(objective.as_given(found.variables))
            histories.append(found.history)
    phases, values, status, stuck = concatenated(results).values()
    _report_failures(failed := status == Status.FAILED, may_refuse=whole is not seed)
    if stuck.any():
        warn(
            f"The loss of {int(stuck.sum())} of {count} problems is flat at the start, and the "
            "search found nothing lower. Unless that is its least value, take out any relu or "
            "clamp that hides its slope, and apply it to the result."
        )
    by_stack, received = topology.split(phases.masked_fill(failed[:, None, None], 0)), None
    if receivers is not None:
        with torch.no_grad():
            channels = topology.propagation.cast(receivers)
            received = topology.received(by_stack[0], Channels(channels), antennas)
        received = received if topology.frequencies_hz else received.squeeze(1)
    return Optimum(
        phases=tuple(by_stack) if not isinstance(stack, SIMStack) else by_stack[0],
        loss=values.masked_fill(failed, math.inf),
        status=status,
        variables=concatenated(found_variables),
        history=concatenated(histories),
        bits=bits,
        engine=engine_note(topology, has_model),
        _powers=powers,
        received=received,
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


def _checked_receivers(given: Any, count: int, topology: Topology) -> Tensor:
    """Return ``[B, F, R, M]``."""
    if len(topology.stacks) > 1:
        raise InputError(
            "receivers are for one stack. With a list of stacks, leave them out, and multiply each "
            "V by its channels in the loss."
        )
    warn_of_gradient("receivers", given)
    receivers, atoms = as_tensor("receivers", given).detach(), topology.sizes[-1]
    band = [topology.subcarriers] * bool(topology.frequencies_hz)
    batch_and_band = list(receivers.shape[:-2])
    fits = receivers.ndim > 1 and batch_and_band in ([count, *band], band) and receivers.numel()
    if not fits or receivers.shape[-1] != atoms:
        axes, sizes = "F, " * bool(band), "".join(f"{size}, " for size in [count, *band])
        raise InputError(
            f"receivers must be [B, {axes}R, M] = [{sizes}R, {atoms}] for problems={count}, or "
            f"[{axes}R, M] for all, got {list(receivers.shape)}."
        )
    rows = receivers.shape[-2:]
    return receivers.reshape(-1, topology.subcarriers, *rows).expand(count, -1, -1, -1)


def _checked_variables(
    given: Mapping[str, Any] | None, warm_start: Any, count: int, topology: Topology
) -> tuple[Variables, tuple[str, ...]]:
    """Return each variable's start ``[B, ...]``, and the names of the ``Powers``, as logarithms.

    A warm start's variables take the place of the given.
    """
    if not isinstance(given, Mapping | None):
        raise InputError('variables must map names to starts, as in {"shares": Powers(K)}.')
    earlier, checked, like = getattr(warm_start, "variables", {}), {}, topology.propagation
    powers = getattr(warm_start, "_powers", ())
    if given is not None:
        powers = tuple(name for name, start in given.items() if isinstance(start, Powers))
    for name, start in (earlier if given is None else given).items():
        if not str(name).isidentifier() or name == "noise":
            raise InputError(f"A variable cannot be named {name!r}. Name it as an argument.")
        if start is Powers:
            raise InputError(f"variables[{name!r}] needs the number of shares: write Powers(K).")
        start = torch.ones(count, *start.shape) if isinstance(start, Powers) else start
        values = as_tensor(f"variables[{name!r}]", earlier.get(name, start)).detach()
        if name in powers:
            if values.shape != start.shape or values.is_complex() or (values < 0).any():
                raise InputError(
                    f"The warm start's {name} must be shares {list(start.shape)}, none below 0, "
                    f"got {list(values.shape)}. To start them anew, pass only its phases."
                )
            values = values.clamp(min=1e-30).log()
        if values.shape[:1] != (count,) or values.numel() == 0:
            raise InputError(
                f"variables[{name!r}] must have a first axis of problems={count}, got shape "
                f"{list(values.shape)}. For one start for all, use .expand({count}, ...)."
            )
        is_complex = values.is_complex()
        checked[name] = like.cast(values) if is_complex else values.to(like.device, like.dtype)
    return checked, powers


def _checked_warm_start(given: Any, count: int, topology: Topology) -> Tensor | None:
    if given is None:
        return None
    each = getattr(given, "phases", given)
    if len(topology.stacks) == 1 and not (isinstance(each, list | tuple) and len(each) == 1):
        each = [each]
    return joined_warm_start(each, count, topology)


def _report_failures(failed: Tensor, may_refuse: bool) -> None:
    if failed.all() and may_refuse:
        raise InputError(
            "The loss or its gradient is NaN or infinite for every problem. Check your data, and "
            "guard what can reach 0 in a logarithm, a root or a divisor."
        )
    if failed.any():
        warn(
            f"The loss or its gradient is NaN or infinite for {int(failed.sum())} of {len(failed)} "
            "problems. They have zero phases, an infinite loss and Status.FAILED."
        )
