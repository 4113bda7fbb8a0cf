"""A stack whose layers reflect, as the network of two-ports that ``reflections`` solves."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.nn import operator, reflections
from simtorch.nn.engine import need_for_torch_sweeps, reflects
from simtorch.nn.layer import is_diagonal
from simtorch.nn.setting import called_with
from simtorch.nn.states import has_own_reflections
from simtorch.nn.sweeps import Gaps

if TYPE_CHECKING:
    from simtorch.nn.stack import SIMStack

FRONT, BACK = range(2)


def check_layers(stack: "SIMStack") -> None:
    """Refuses those that cannot reflect as the stack says."""
    if stack.return_loss_db is not None and any(map(has_own_reflections, stack.layers)):
        raise InputError(
            "These atoms have reflections of their own. Leave return_loss_db out, or load them "
            "without (atom.reflections=false on the command line)."
        )
    if reflects(stack) and not all(map(is_diagonal, stack.layers)):
        raise InputError(
            "Reflections need layers that only override response, and these have their own "
            "forward. Leave return_loss_db out."
        )


def layer_ports(stack: "SIMStack", index: int, phase: Tensor | None) -> Tensor:
    """``[..., 3, M]`` for ``phase [..., M]``, or for the layer's own. Its hooks take part."""
    layer: Any = stack.layers[index]
    ones = stack._feed.value.new_ones(stack.geometry.sizes[index])
    response = layer(ones) if phase is None else called_with(layer, phase, ones)
    response = response.to(ones.dtype)[..., None, :]
    if has_own_reflections(layer):
        own = layer.reflections(layer.phase if phase is None else phase)
        return torch.cat([response, own.to(response).expand(*response.shape[:-2], 2, -1)], -2)
    rho = 0 if stack.return_loss_db is None else 10 ** (-stack.return_loss_db[index] / 20)
    return ones.new_tensor([math.sqrt(1 - rho**2), 1j * rho, 1j * rho])[:, None] * response


def outward_fields(stack: "SIMStack", feed: Tensor, phases: Tensor | None) -> list[Tensor]:
    """What leaves each layer's back, ``[..., M_l]``, with ``feed [..., M]`` on the first one."""
    if phases is not None and phases.shape[-3:-2] != (1,):  # each field has phases of its own
        fields = outward_fields(stack, feed[..., None, :], phases[..., None, :, :])
        return [field[..., 0, :] for field in fields]
    if feed.ndim == 1:
        return [
            field[..., 0, :] if phases is None else field
            for field in outward_fields(stack, feed[None], phases)
        ]
    ports, waves = solved(stack, feed, FRONT, None if phases is None else phases[..., 0, :, :])
    return by_layer(stack, reflections.leaving(ports, waves)[..., BACK, :, :])


def solved(
    stack: "SIMStack", field: Tensor, side: int, phases: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The two-ports and the arriving waves, for ``field [..., R, M]`` on that side of the stack."""
    check_layers(stack)
    sizes = stack.geometry.sizes
    rows = (None if phases is None else phases[..., at, :size] for at, size in enumerate(sizes))
    each = [layer_ports(stack, at, row) for at, row in enumerate(rows)]
    batch = torch.broadcast_shapes(*(ports.shape[:-1] for ports in each))
    ports = torch.cat([ports.expand(*batch, -1) for ports in each], -1)[..., None, :]
    rest = sum(sizes) - field.shape[-1]
    padding = (rest, 0, 0, 0, 1, 0) if side == BACK else (0, rest, 0, 0, 0, 1)
    incident = nn.functional.pad(field[..., None, :, :], padding)
    factors = None
    if not need_for_torch_sweeps(stack):
        factors = operator.factors(stack._onward, stack.geometry.shapes[0])
    gaps = Gaps(sizes, list(stack._onward), list(stack._back), factors)
    return ports, reflections.arriving(gaps, ports, incident)


def by_layer(stack: "SIMStack", values: Tensor) -> list[Tensor]:
    """From all atoms side by side."""
    return list(values.split(list(stack.geometry.sizes), -1))
