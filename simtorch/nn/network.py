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
    response = called_with(layer, phase, ones)
    response = response.to(ones.dtype)[..., None, :]
    if has_own_reflections(layer):
        own = layer.reflections(layer.phase if phase is None else phase)
        return torch.cat([response, own.to(response).expand(*response.shape[:-2], 2, -1)], -2)
    rho = 0 if stack.return_loss_db is None else 10 ** (-stack.return_loss_db[index] / 20)
    return ones.new_tensor([math.sqrt(1 - rho**2), 1j * rho, 1j * rho])[:, None] * response


def beams(stack: "SIMStack", feed: Tensor, phases: Tensor | None) -> Tensor:
    """What leaves the last layer, ``[..., R, M]``, with ``feed [..., R, M]`` on the first one."""
    ports, waves = _solved(stack, feed, FRONT, phases)
    last = waves[..., FRONT, :, -ports[-1].shape[-1] :]
    return ports[-1][..., :1, :] * (last if len(ports) > 1 else feed)


def arriving(stack: "SIMStack", field: Tensor, side: int, phases: Tensor) -> list[Tensor]:
    """At that side of each layer, ``[..., R, M_l]``, with ``field`` on that side of the stack."""
    return _by_layer(stack, _solved(stack, field, side, phases)[1], side, field)


def leaving(stack: "SIMStack", feed: Tensor, phases: Tensor | None) -> list[Tensor]:
    """``beams`` for the back of every layer."""
    ports, waves = _solved(stack, feed, FRONT, phases)
    fronts, backs = _by_layer(stack, waves, FRONT, feed), _by_layer(stack, waves, BACK, 0)
    layers = zip(ports, fronts, backs, strict=True)
    return [own[..., :1, :] * front + own[..., 2:, :] * back for own, front, back in layers]


def _solved(
    stack: "SIMStack", field: Tensor, side: int, phases: Tensor | None
) -> tuple[list[Tensor], Tensor]:
    """Each layer's ports, and the waves that come from within the stack."""
    check_layers(stack)
    sizes = stack.geometry.sizes
    rows = (None if phases is None else phases[..., at, :size] for at, size in enumerate(sizes))
    each = [layer_ports(stack, at, row) for at, row in enumerate(rows)]
    batch = torch.broadcast_shapes(*(ports.shape[:-1] for ports in each))
    ports = torch.cat([ports.expand(*batch, -1) for ports in each], -1)[..., None, :]
    # The lit layer passes the field inwards. What it reflects leaves the stack for good.
    passed, rest = each[-side][..., :1, :] * field, sum(sizes) - field.shape[-1]
    padding = (rest, 0, 0, 0, 0, 1) if side == BACK else (0, rest, 0, 0, 1, 0)
    emitted = nn.functional.pad(passed[..., None, :, :], padding)
    factors = None
    if not need_for_torch_sweeps(stack):
        factors = operator.factors(stack._onward, stack.geometry.shapes[0])
    gaps = Gaps(sizes, list(stack._onward), list(stack._back), factors)
    return each, reflections.scattered(gaps, ports, emitted)


def _by_layer(stack: "SIMStack", waves: Tensor, side: int, outside: Tensor | int) -> list[Tensor]:
    """Those of one side, with what comes from outside."""
    fields = list(waves[..., side, :, :].split(list(stack.geometry.sizes), -1))
    fields[-side] = fields[-side] + outside
    return fields
