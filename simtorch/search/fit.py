"""``simtorch.fit``: one stack as near to a matrix as it gets, and what that costs."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor, check_integer, without_gradient
from simtorch.nn.optics import Optics
from simtorch.nn.quantizer import check_bits
from simtorch.nn.setting import copied
from simtorch.nn.stack import SIMStack
from simtorch.search import given
from simtorch.search.course import minimize
from simtorch.search.fitting import FITTING, best_factor, fit_objective, nmse
from simtorch.search.plan import Budget
from simtorch.search.prices import MOST_ATOMS_TRIED
from simtorch.search.record import Status
from simtorch.search.size import default_chunk_size
from simtorch.search.views import Fields, Leaving, View

FEW_ATOMS = 144  # up to here, seeing each as a receiver pays: moves are then cheap to price


@dataclass(frozen=True)
class Fit:
    """A stack's response X, for which ``factor`` X is near the target T. ``...`` is T's batch.

    Attributes:
        phases: ``[..., L, M]`` in [0, 2 pi), on the grid.
        nmse: ``[...]``, |factor X - T|^2 / |T|^2 in the Frobenius norm.
        factor: ``[...]``, complex: what the stack lacks to be T itself.
        gain_db: ``[...]``, 20 log10 |b T|_2, where b T is the part of X along T: the power that
            gets through in T's strongest mode. A lossless device would have 0, at any scale of T.
        status: ``[...]``, values of ``Status``.
        states: ``[..., L, M]``, for atoms with states, as in a ``Solution``.
        bits: The phases' resolution, or ``None`` if they are continuous.
    """

    phases: Tensor = field(repr=False)
    nmse: Tensor
    factor: Tensor = field(repr=False)
    gain_db: Tensor
    status: Tensor
    states: Tensor | None = field(repr=False)
    bits: int | None


@without_gradient
@torch.inference_mode(False)
def fit(
    stack: SIMStack,
    target: Any,
    channels: Any = None,
    *,
    bits: int | None = 8,
    effort: float = 1.0,
    starts: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
    engine: str | None = None,
) -> Fit:
    """Fits the stack to a matrix up to a complex factor, which no passive stack can choose.

    Args:
        stack: The hardware. Its own phases are neither read nor changed.
        target: T, ``[..., M, N]`` like the beamformer V, or ``[..., R, N]`` like ``channels @ V``.
        channels: ``[..., R, M]``, from the last layer to R outputs, if T is wanted there.
        bits: Phase resolution, or ``None`` for continuous phases. The rest is as in ``optimize``.

    Returns:
        Each target's ``phases``, the ``nmse`` that is left, and the stack's ``gain_db``. A target
        that is zero or not finite is marked ``Status.FAILED``, alone.
    """
    stack = Optics(Optics(stack).frozen()).with_engine(engine)
    given.remark_on_linearity([stack])
    budget, bits = Budget(effort=effort, starts=starts), check_bits(bits)
    batch, matrices = _checked(stack, target, channels)
    if channels is None and (atoms := stack.geometry.sizes[-1]) <= FEW_ATOMS:
        matrices.append(torch.eye(atoms).to(matrices[0]).expand(batch.numel(), -1, -1))
    if chunk_size is None:
        chunk_size = default_chunk_size(stack.geometry.sizes, _streams(stack, matrices))
    size, parts = check_integer("chunk_size", chunk_size), []
    for draws in Draws(seed, range(batch.numel())).split(size):
        own = (each[draws.realizations.start : draws.realizations.stop] for each in matrices)
        parts.append(_fitted(stack, budget, bits, draws, *own))
    found = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    _remark_on_failures(found["status"] != Status.FAILED)
    found = {name: each.reshape(batch + each.shape[1:]) for name, each in found.items()}
    return Fit(**found, states=Optics(stack).grid(bits).states(found["phases"]), bits=bits)


def _fitted(
    stack: SIMStack, budget: Budget, bits: int | None, draws: Draws, *matrices: Tensor
) -> dict[str, Tensor]:
    """The fields of a ``Fit``, for targets and then any channels, both ``[n, ...]``."""
    optics = Optics(stack)
    usable = torch.stack([m.isfinite().flatten(1).all(1) & m.flatten(1).any(1) for m in matrices])
    targets, *channels = (each.where(usable.all(0)[:, None, None], 1) for each in matrices)
    view: View = Leaving([stack])
    if channels:
        units = optics.cast(channels[0] / channels[0].abs().amax((1, 2), keepdim=True))
        view = Fields(stack, stack.geometry.antennas, units)
    found = minimize(fit_objective(view, targets), FITTING, budget, bits, draws)

    phases = optics.grid(bits).nearest(found.phases.double())
    response = copied(stack).double().beamformer(phases)
    response = channels[0] @ response if channels else response
    gain = best_factor(targets, response).abs() * torch.linalg.matrix_norm(targets, 2)
    good = usable.all(0) & (gain > 0)
    status = torch.where(found.settled, Status.CONVERGED, Status.STEP_LIMIT)
    return {
        "phases": phases.where(good[:, None, None], 0),
        "nmse": nmse(response, targets).where(good, 1),
        "factor": best_factor(response, targets).where(good, 0),
        "gain_db": 20 * gain.where(good, 0).log10(),
        "status": status.where(good, Status.FAILED),
    }


def _checked(stack: SIMStack, target: Any, channels: Any) -> tuple[torch.Size, list[Tensor]]:
    """The batch's shape, and the target and any channels as doubles with one batch axis."""
    rows, antennas = stack.geometry.sizes[-1], stack.geometry.antennas
    matrices, meaning = [as_tensor("target", target)], "atom of the last layer"
    if channels is not None:
        matrices.append(channels := as_tensor("channels", channels))
        if channels.ndim < 2 or channels.shape[-1] != rows:
            raise InputError(f"channels must be [..., R, M={rows}], got {list(channels.shape)}.")
        rows, meaning = channels.shape[-2], "row of channels"
    if matrices[0].shape[-2:] != (rows, antennas) or not all(map(Tensor.numel, matrices)):
        raise InputError(
            f"target must be [..., {rows}, {antennas}], with a row for each {meaning} and a column "
            f"for each antenna, got {list(matrices[0].shape)}."
        )
    try:
        batch = torch.broadcast_shapes(*(each.shape[:-2] for each in matrices))
    except RuntimeError:
        shapes = " and ".join(str(list(each.shape)) for each in matrices)
        raise InputError(f"target and channels, {shapes}, need one batch shape, or none.") from None
    wide = (each.detach().to(Optics(stack).device, torch.complex128) for each in matrices)
    return batch, [each.expand(*batch, -1, -1).reshape(-1, *each.shape[-2:]) for each in wide]


def _streams(stack: SIMStack, matrices: list[Tensor]) -> int:
    """As many as take the memory that pricing a layer's moves does."""
    trials = len(matrices[0][0]) if len(matrices) > 1 else MOST_ATOMS_TRIED
    return stack.geometry.antennas * trials // 2


def _remark_on_failures(usable: Tensor) -> None:
    fault = "a target or channels that are zero, or hold NaN or infinity"
    if not usable.any():
        raise InputError(f"Nothing can be fitted to {fault}.")
    if not usable.all():
        warnings.warn(
            f"{int((~usable).sum())} of {len(usable)} fits have {fault}. They have zero phases, an "
            "NMSE of 1 and Status.FAILED.",
            stacklevel=4,
        )
