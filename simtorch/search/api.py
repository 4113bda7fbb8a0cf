"""``simtorch.optimize``: the search, for a loss of the user's own."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws, seeded_with_autograd
from simtorch.errors import InputError, check_integer, check_number, per_item
from simtorch.nn.optics import Optics
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import checked_frequencies
from simtorch.progress import Progress, asked_for, part_of
from simtorch.search import given
from simtorch.search.course import minimize, starting_phases
from simtorch.search.objective import Variables
from simtorch.search.plan import PLAN, Budget
from simtorch.search.record import Status
from simtorch.search.size import default_chunk_size
from simtorch.search.user_loss import UserLoss
from simtorch.search.views import Beams

GRID_NOISE = 0.25  # below the schemes', since annealing by trial has fewer moves to shed it in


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
    """Minimises any differentiable loss of the beamformers, for B problems side by side.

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
            which lets beams form before nulls are dug. About the SINR that you expect is right.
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
    stacks = [Optics(each).with_engine(engine) for each in given.stacks(stack)]
    given.remark_on_linearity(stacks)
    if frequencies_hz is not None:
        frequencies_hz = checked_frequencies(frequencies_hz, stacks[0].geometry.frequency_hz)
    view, count = Beams(stacks, None, frequencies_hz), check_integer("problems", problems)
    budget, bits = Budget(effort=effort, starts=starts), check_bits(bits)
    initial = given.variables(variables, warm_start, count, view)
    warm = given.warm_start(warm_start, count, view)
    headroom = None
    if headroom_db is not None:
        each = per_item("headroom_db", headroom_db, count, "problem")
        headroom = torch.tensor([check_number("headroom_db", db, 0, 200) for db in each])
    whole = UserLoss(loss, view, not isinstance(stack, SIMStack), initial, headroom)
    plan = replace(PLAN, grid_noise=0.0 if headroom is None else GRID_NOISE)
    if chunk_size is None:
        chunk_size = default_chunk_size(view.sizes, view.most_streams, view.subcarriers)

    parts, chunks = [], Draws(seed, range(count)).split(check_integer("chunk_size", chunk_size))
    with asked_for(progress, "optimize") as whole_progress:
        for draws in chunks:
            span = slice(draws.realizations.start, draws.realizations.stop)
            own = budget if warm is None else replace(budget, warm_start=warm[span])
            told = part_of(whole_progress, draws.realizations, count)
            with seeded_with_autograd(draws, "loss", view.optics.device):
                part = whole.of(draws.realizations)
                objective, usable = part.objective(starting_phases(view, draws, 1)[:, 0])
                found = minimize(objective, plan, own, bits, draws, told)
                phases = view.grid(bits).nearest(found.phases.double())
                parts.append((phases, part.at(phases, found.variables), usable, found))
            told(1.0)
    return _optimum(whole, parts, bits)


def _optimum(loss: UserLoss, parts: list[Any], bits: int | None) -> Optimum:
    *tensors, found = zip(*parts, strict=True)
    phases, values, usable = map(torch.cat, tensors)
    failed = ~(usable & (values < math.inf))
    if failed.all():
        raise InputError(
            "The loss or its gradient is NaN or infinite for every problem. Check your data, and "
            "guard what can reach 0 in a logarithm, a root or a divisor."
        )
    if failed.any():
        warnings.warn(
            f"The loss or its gradient is NaN or infinite for {int(failed.sum())} of {len(failed)} "
            "problems. They have zero phases, an infinite loss and Status.FAILED.",
            stacklevel=4,
        )
    settled = torch.cat([part.settled for part in found])
    status = torch.where(settled, Status.CONVERGED, Status.STEP_LIMIT)
    each = loss.view.split(phases.masked_fill(failed[:, None, None], 0))
    return Optimum(
        phases=tuple(each) if loss.several else each[0],
        loss=values.masked_fill(failed, math.inf),
        status=status.masked_fill(failed, Status.FAILED),
        variables=loss.as_given(_joined([part.variables for part in found])),
        history=_joined([part.history for part in found]),
        bits=bits,
        engine="; ".join(
            dict.fromkeys(Optics(each).engine_note(False) for each in loss.view.stacks)
        ),
    )


def _joined(parts: list[Variables]) -> Variables:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
