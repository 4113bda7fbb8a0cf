"""Solving for the waves of ``reflections``, by sweeps outwards and back. Each row is on its own.

Plain sweeps suit weak reflections. Stronger ones make them diverge, in a passive stack too, so
rows that are slow go on with the same sweeps inside a Krylov method.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.nn import operator

TOLERANCE = {torch.complex64: 1e-5, torch.complex128: 1e-12}
SLOW = 0.5  # a plain sweep's change over the one before
CYCLES, SWEEPS_IN_CYCLE = 12, 40

Hop = Callable[[Tensor], Tensor]


class ConvergenceWarning(UserWarning):
    """The reflections between the layers did not settle."""


@dataclass(frozen=True)
class Gaps:
    """The layers' sizes, and the hops from each to the next and back, also for any kernel."""

    sizes: Sequence[int]
    onward: Sequence[Hop]
    back: Sequence[Hop]
    factors: operator.Factors | None


def settled(gaps: Gaps, ports: Tensor, emitted: Tensor) -> Tensor:
    """x ``[n, 2, R, A]``. A row that does not converge is NaN, with a warning."""
    waves, error = (_plain if gaps.factors is None else _compiled)(gaps, ports, emitted)
    tolerance = TOLERANCE[emitted.dtype]
    rows = (~(error <= tolerance)).nonzero()[:, 0]
    rows = rows[
        (ports[rows].isfinite().flatten(1).all(1)) & emitted[rows].isfinite().flatten(1).all(1)
    ]
    for _ in range(CYCLES):
        if not len(rows):
            return waves
        own = ports[rows], emitted[rows]
        behind = _accelerated(gaps, *own, waves[rows, 1])
        waves[rows] = swept = _sweep(gaps, *own, behind)
        rows = rows[~(_change(swept, behind) <= tolerance)]
    if len(rows):
        waves[rows] = torch.nan
        warnings.warn(
            f"The reflections between the layers did not converge in {CYCLES * SWEEPS_IN_CYCLE} "
            "sweeps for some phases, whose fields are NaN. The stack resonates, or creates energy. "
            "Use a higher return_loss_db, some loss_db, or diffraction=band_limited.",
            ConvergenceWarning,
            stacklevel=1,
        )
    return waves


def _sweep(gaps: Gaps, ports: Tensor, emitted: Tensor | None, behind: Tensor) -> Tensor:
    """The outward waves that follow from the inward ones ``[n, R, A]``, then new inward ones."""
    through, last = ports[:, 0].split(list(gaps.sizes), -1), len(gaps.sizes) - 1
    sides, other = [], behind
    for side, hops, order in (1, gaps.onward, range(last)), (0, gaps.back, range(last, 0, -1)):
        source = ports[:, 1 + side] * other
        sources = (source if emitted is None else source + emitted[:, side]).split(
            list(gaps.sizes), -1
        )
        fields = [torch.zeros_like(sources[0 if side else last])]
        for layer in order:
            hop = hops[layer if side else layer - 1]
            fields.append(hop(torch.addcmul(sources[layer], through[layer], fields[-1])))
        sides.append(other := torch.cat(fields if side else fields[::-1], -1))
    return torch.stack(sides, 1)


def _plain(gaps: Gaps, ports: Tensor, emitted: Tensor) -> tuple[Tensor, Tensor]:
    """The waves, and their last relative change, once each row has converged or proved slow."""
    waves, error = torch.empty_like(emitted), emitted.real.new_full((len(emitted),), torch.inf)
    rows, behind = torch.arange(len(emitted), device=emitted.device), torch.zeros_like(waves[:, 1])
    while len(rows):
        swept = _sweep(gaps, ports, emitted, behind)
        change, behind = _change(swept, behind), swept[:, 1]
        going = (change > TOLERANCE[emitted.dtype]) & (change < SLOW * error[rows])
        error[rows] = change
        if not going.all():
            waves[rows[~going]] = swept[~going]
            rows, ports, emitted, behind = (part[going] for part in (rows, ports, emitted, behind))
    return waves, error


def _compiled(gaps: Gaps, ports: Tensor, emitted: Tensor) -> tuple[Tensor, Tensor]:
    """``_plain``, by its kernel."""
    from simtorch.kernels import calls

    assert gaps.factors is not None
    hardware = operator.hardware(emitted.new_zeros(emitted.shape[2], gaps.sizes[0]), *gaps.factors)
    arrays = ports[:, :, 0].contiguous().numpy(force=True), emitted.contiguous().numpy(force=True)
    waves, error = calls.settled(hardware, *arrays, (TOLERANCE[emitted.dtype], SLOW))
    return torch.from_numpy(waves), torch.from_numpy(error)


def _accelerated(gaps: Gaps, ports: Tensor, emitted: Tensor, behind: Tensor) -> Tensor:
    """Better inward waves, by one cycle of generalised conjugate residuals for each field."""
    swept = _sweep(gaps, ports, emitted, behind)
    residual, enough = swept[:, 1] - behind, TOLERANCE[emitted.dtype] / 2 * _norm(swept).sum(1)
    steps: list[tuple[Tensor, Tensor]] = []
    while len(steps) < SWEEPS_IN_CYCLE and (going := _norm(residual) > enough).any():
        step = residual * going
        effect = step - _sweep(gaps, ports, None, step)[:, 1]
        for earlier, its_effect in steps:
            overlap = torch.linalg.vecdot(its_effect, effect)[..., None]
            step, effect = step - overlap * earlier, effect - overlap * its_effect
        scale = _norm(effect).reciprocal().nan_to_num(0, 0)
        steps.append((step := step * scale, effect := effect * scale))
        length = torch.linalg.vecdot(effect, residual)[..., None]
        behind, residual = behind + length * step, residual - length * effect
    return behind


def _change(swept: Tensor, behind: Tensor) -> Tensor:
    """``[n]``, the most by which a sweep has moved a field, over that field's size."""
    size = _norm(swept).sum(1).clamp(min=torch.finfo(swept.dtype).tiny)
    return (_norm(swept[:, 1] - behind) / size).amax((1, 2))


def _norm(fields: Tensor) -> Tensor:
    return torch.view_as_real(fields).flatten(-2).norm(dim=-1, keepdim=True)
