"""Solving for the waves that bounce between reflecting layers, by sweeps outwards and back.

``reflections`` states the system x = P (S x + e) and its shapes. Here ``ports`` is S, ``emitted``
is e, and each of the n rows is solved on its own.

Plain sweeps suit weak reflections. Stronger ones make them diverge, in a passive stack too, so
rows that are slow go on with the same sweeps inside a Krylov method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.errors import warn
from simtorch.nn import operator

TOLERANCE = {torch.complex64: 1e-5, torch.complex128: 1e-12}
SLOW = 0.5  # plain sweeps are given up once a change is more than this share of the last
CYCLES, SWEEPS_IN_CYCLE = 12, 40

Hop = Callable[[Tensor], Tensor]


class ConvergenceWarning(UserWarning):
    """The reflections between the layers did not settle."""


@dataclass(frozen=True)
class Hops:
    """The layers' sizes, the diffraction between them each way, and any compiled form of it."""

    sizes: Sequence[int]
    onward: Sequence[Hop]
    back: Sequence[Hop]
    factors: operator.Factors | None


def steady_state(hops: Hops, ports: Tensor, emitted: Tensor) -> Tensor:
    """Return x ``[n, 2, R, A]``. A row that does not converge is NaN, with a warning."""
    waves, error = (_plain if hops.factors is None else _compiled)(hops, ports, emitted)
    tolerance = TOLERANCE[emitted.dtype]
    rows = (~(error <= tolerance)).nonzero()[:, 0]
    rows = rows[
        (ports[rows].isfinite().flatten(1).all(1)) & emitted[rows].isfinite().flatten(1).all(1)
    ]
    for _ in range(CYCLES):
        if not len(rows):
            return waves
        own = ports[rows], emitted[rows]
        inward = _krylov_cycle(hops, *own, waves[rows, 1])
        waves[rows] = swept = _sweep(hops, *own, inward)
        rows = rows[~(_change(swept, inward) <= tolerance)]
    if len(rows):
        waves[rows] = torch.nan
        warn(
            f"The reflections between the layers did not converge in {CYCLES * SWEEPS_IN_CYCLE} "
            "sweeps for some phases, whose fields are NaN. The stack resonates, or creates energy. "
            "Use a higher return_loss_db, some loss_db, or diffraction=band_limited.",
            ConvergenceWarning,
        )
    return waves


def _sweep(hops: Hops, ports: Tensor, emitted: Tensor | None, inward: Tensor) -> Tensor:
    """Return x after one sweep: the outward waves from ``inward [n, R, A]``, then new inward."""
    through, last = ports[:, 0].split(list(hops.sizes), -1), len(hops.sizes) - 1
    sides, other = [], inward
    for side, steps, order in (1, hops.onward, range(last)), (0, hops.back, range(last, 0, -1)):
        source = ports[:, 1 + side] * other
        sources = (source if emitted is None else source + emitted[:, side]).split(
            list(hops.sizes), -1
        )
        fields = [torch.zeros_like(sources[0 if side else last])]
        for layer in order:
            hop = steps[layer if side else layer - 1]
            fields.append(hop(torch.addcmul(sources[layer], through[layer], fields[-1])))
        sides.append(other := torch.cat(fields if side else fields[::-1], -1))
    return torch.stack(sides, 1)


def _plain(hops: Hops, ports: Tensor, emitted: Tensor) -> tuple[Tensor, Tensor]:
    """Sweep until each row has converged or proved slow. Return x and its last relative change."""
    waves, error = torch.empty_like(emitted), emitted.real.new_full((len(emitted),), torch.inf)
    rows, inward = torch.arange(len(emitted), device=emitted.device), torch.zeros_like(waves[:, 1])
    while len(rows):
        swept = _sweep(hops, ports, emitted, inward)
        change, inward = _change(swept, inward), swept[:, 1]
        running = (change > TOLERANCE[emitted.dtype]) & (change < SLOW * error[rows])
        error[rows] = change
        if not running.all():
            waves[rows[~running]] = swept[~running]
            rows, ports, emitted, inward = (
                part[running] for part in (rows, ports, emitted, inward)
            )
    return waves, error


def _compiled(hops: Hops, ports: Tensor, emitted: Tensor) -> tuple[Tensor, Tensor]:
    """Do what ``_plain`` does, by its kernel."""
    from simtorch.kernels import calls

    assert hops.factors is not None
    hardware = operator.hardware(emitted.new_zeros(emitted.shape[2], hops.sizes[0]), *hops.factors)
    arrays = ports[:, :, 0].contiguous().numpy(force=True), emitted.contiguous().numpy(force=True)
    waves, error = calls.settled(hardware, *arrays, (TOLERANCE[emitted.dtype], SLOW))
    return torch.from_numpy(waves), torch.from_numpy(error)


def _krylov_cycle(hops: Hops, ports: Tensor, emitted: Tensor, inward: Tensor) -> Tensor:
    """Return better inward waves, by one cycle of generalised conjugate residuals."""
    swept = _sweep(hops, ports, emitted, inward)
    residual, enough = swept[:, 1] - inward, TOLERANCE[emitted.dtype] / 2 * _norm(swept).sum(1)
    steps: list[tuple[Tensor, Tensor]] = []
    while len(steps) < SWEEPS_IN_CYCLE and (running := _norm(residual) > enough).any():
        step = residual * running
        effect = step - _sweep(hops, ports, None, step)[:, 1]
        for earlier, its_effect in steps:
            overlap = torch.linalg.vecdot(its_effect, effect)[..., None]
            step, effect = step - overlap * earlier, effect - overlap * its_effect
        scale = _norm(effect).reciprocal().nan_to_num(0, 0)
        steps.append((step := step * scale, effect := effect * scale))
        length = torch.linalg.vecdot(effect, residual)[..., None]
        inward, residual = inward + length * step, residual - length * effect
    return inward


def _change(swept: Tensor, inward: Tensor) -> Tensor:
    """Return ``[n]``, the largest relative change that a sweep has made to any field."""
    size = _norm(swept).sum(1).clamp(min=torch.finfo(swept.dtype).tiny)
    return (_norm(swept[:, 1] - inward) / size).amax((1, 2))


def _norm(fields: Tensor) -> Tensor:
    return torch.view_as_real(fields).flatten(-2).norm(dim=-1, keepdim=True)
