"""``simtorch.fit``: one stack as near to a matrix as it gets, and what that costs."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor, check_integer
from simtorch.nn.optics import Optics
from simtorch.nn.quantizer import check_bits
from simtorch.nn.setting import copied
from simtorch.nn.stack import SIMStack
from simtorch.search import given
from simtorch.search.course import minimize
from simtorch.search.fitting import FITTING, best_factor, fit_objective, nmse
from simtorch.search.plan import Budget
from simtorch.search.record import Status
from simtorch.search.size import default_chunk_size
from simtorch.search.views import Fields


@dataclass(frozen=True)
class Fit:
    """A stack's response X, for which ``factor`` X is near the target T. ``...`` is T's batch.

    Attributes:
        phases: ``[..., L, M]`` in [0, 2 pi), on the grid.
        nmse: ``[...]``, |factor X - T|^2 / |T|^2 in the Frobenius norm.
        factor: ``[...]``, complex: what the stack lacks to be T itself.
        gain_db: ``[...]``, 20 log10(|T|_2 / |factor|): the power that X passes in T's strongest
            mode. A lossless device would have 0, whatever T's scale.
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
    if not isinstance(stack, SIMStack):
        raise InputError(f"stack must be a SIMStack, got {type(stack).__name__}.")
    stack = Optics(given.stacks(stack)[0]).with_engine(engine)
    optics, antennas, bits = Optics(stack), stack.geometry.antennas, check_bits(bits)
    targets, receivers, batch = _checked(stack, target, channels)
    usable = _is_usable(targets) & _is_usable(receivers)
    targets, receivers = (each.where(usable[:, None, None], 1) for each in (targets, receivers))
    units = optics.cast(receivers / receivers.abs().amax((1, 2), keepdim=True))
    if chunk_size is None:
        chunk_size = default_chunk_size(stack.geometry.sizes, targets[0].numel())
    budget, parts = Budget(effort=effort, starts=starts), []
    for draws in Draws(seed, range(len(targets))).split(check_integer("chunk_size", chunk_size)):
        span = slice(draws.realizations.start, draws.realizations.stop)
        objective = fit_objective(Fields(stack, antennas, units[span]), targets[span])
        parts.append(minimize(objective, FITTING, budget, bits, draws))

    phases = optics.grid(bits).nearest(torch.cat([part.phases for part in parts]).double())
    response = receivers @ copied(stack).double().beamformer(phases)
    factor, settled = best_factor(response, targets), torch.cat([part.settled for part in parts])
    gain_db = 20 * (torch.linalg.matrix_norm(targets, 2) / factor.abs()).log10()
    status = torch.where(settled, Status.CONVERGED, Status.STEP_LIMIT)
    _remark_on_failures(usable := usable & gain_db.isfinite())

    def kept(values: Tensor, otherwise: float) -> Tensor:
        values = values.where(usable.view(-1, *[1] * (values.ndim - 1)), otherwise)
        return values.reshape(batch + values.shape[1:])

    phases = kept(phases, 0)
    return Fit(
        phases=phases,
        nmse=kept(nmse(response, targets), 1),
        factor=kept(factor, 0),
        gain_db=kept(gain_db, -torch.inf),
        status=kept(status, Status.FAILED),
        states=optics.grid(bits).states(phases),
        bits=bits,
    )


def _checked(stack: SIMStack, target: Any, channels: Any) -> tuple[Tensor, Tensor, torch.Size]:
    """Both with one batch axis, in double precision, and the batch's shape."""
    atoms, antennas = stack.geometry.sizes[-1], stack.geometry.antennas
    target = as_tensor("target", target)
    receivers = torch.eye(atoms) if channels is None else as_tensor("channels", channels)
    if receivers.ndim < 2 or receivers.shape[-1] != atoms:
        raise InputError(f"channels must be [..., R, M={atoms}], got {list(receivers.shape)}.")
    if target.shape[-2:] != (receivers.shape[-2], antennas) or not target.numel():
        rows = "atom of the last layer" if channels is None else "row of channels"
        raise InputError(
            f"target must be [..., {receivers.shape[-2]}, {antennas}], with a row for each {rows} "
            f"and a column for each antenna, got {list(target.shape)}."
        )
    try:
        batch = torch.broadcast_shapes(target.shape[:-2], receivers.shape[:-2])
    except RuntimeError:
        raise InputError(
            f"target {list(target.shape)} and channels {list(receivers.shape)} need the same batch "
            "shape, or none."
        ) from None
    device = Optics(stack).device
    wide = (each.detach().to(device, torch.complex128) for each in (target, receivers))
    targets, receivers = (
        each.expand(*batch, -1, -1).reshape(-1, *each.shape[-2:]) for each in wide
    )
    return targets, receivers, batch


def _is_usable(matrices: Tensor) -> Tensor:
    return matrices.isfinite().flatten(1).all(1) & matrices.flatten(1).any(1)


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
