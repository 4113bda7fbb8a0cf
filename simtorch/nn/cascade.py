"""The tuned pass through a stack of ideal, equal layers, with a hand-written adjoint.

Fields are laid out ``[Q, K, B, M/Q]``, with Q = 4 where the hops work by quadrants and 1
otherwise. Each hop is then one matrix product over all K B fields, and both the phase shifts and
the sum over streams run along contiguous memory. The fields share one allocation: with one for
each layer, the allocator returns the pages, and faulting them in costs as much as the arithmetic.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from simtorch.nn.convolution import GridConvolution
from simtorch.nn.layer import phasor
from simtorch.nn.quadrants import quadrant_order

Hops = Sequence[GridConvolution]


def can_tune(modules: Sequence[nn.Module]) -> bool:
    """False if a transform is tracing the pass, or a hook expects the modules to be called."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    return not nn.modules.module._has_any_global_hook() and not any(
        m._forward_hooks or m._forward_pre_hooks or m._backward_hooks or m._backward_pre_hooks
        for m in modules
    )


def cascade(phases: Tensor, feed: Tensor, hops: Hops) -> Tensor:
    """The field ``[K, B, M]`` behind the last layer, for ``phases [B, L, M]``, ``feed [K, M]``."""
    if torch.is_grad_enabled() and phases.requires_grad:
        return _Cascade.apply(phases, feed, hops)
    return _forward(phases, feed, hops, slots=min(2, phases.shape[1]))[0]


def _forward(phases: Tensor, feed: Tensor, hops: Hops, slots: int) -> tuple[Tensor, ...]:
    """The last field, the shifts ``[L, Q, 1, B, m]``, and the fields behind ``slots`` layers."""
    angles = _tiled(phases, hops).permute(1, 2, 0, 3)[:, :, None]
    angles = angles.clone(memory_format=torch.contiguous_format)
    layers, tiles, _, batch, width = angles.shape
    block = feed.new_empty(layers + slots * len(feed), tiles, batch, width)
    shifts = torch.complex(angles.cos(), angles.sin_(), out=block[:layers, :, None])
    fields = block[layers:].view(slots, tiles, len(feed), batch, width)

    shift, field = shifts.unbind(), fields.unbind()
    current = torch.mul(_tiled(feed, hops).transpose(0, 1)[:, :, None], shift[0], out=field[0])
    for layer, hop in enumerate(hops, start=1):
        hop.write(current, field[layer % slots])
        current = field[layer % slots].mul_(shift[layer])
    last = current.permute(1, 2, 0, 3).clone(memory_format=torch.contiguous_format)
    return _untiled(last, hops), shifts, fields


class _Cascade(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, phases: Tensor, feed: Tensor, hops: Hops) -> Tensor:
        last, shifts, fields = _forward(phases, feed, hops, slots=phases.shape[1])
        ctx.hops = hops
        ctx.save_for_backward(phases, feed, shifts, fields)
        return last

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        phases, feed, shifts, fields = ctx.saved_tensors
        if torch.is_grad_enabled() or _is_vmapped(upstream):
            return _recorded_gradient(phases, feed, ctx.hops, upstream), None, None

        # With a the conjugate of a field's gradient, d/dphase = -Im(sum over streams of a field),
        # and a travels back through W's transpose, which by reciprocity is W.
        shift, field = shifts.unbind(), fields.unbind()
        adjoint, spare = fields.new_empty(2, *fields.shape[1:])
        layers, tiles, _, batch, width = shifts.shape
        gradient = phases.new_empty(batch, layers, tiles, width)
        adjoint.copy_(_tiled(upstream, ctx.hops).permute(2, 0, 1, 3).conj())
        for layer, overlap in reversed(list(enumerate(gradient.permute(1, 2, 0, 3).unbind()))):
            total, *terms = torch.mul(adjoint, field[layer], out=spare).unbind(1)
            for term in terms:  # twice as fast as sum, over so short an axis
                total.add_(term)
            overlap.copy_(total.imag)
            if layer:
                ctx.hops[layer - 1].write(adjoint.mul_(shift[layer]), spare)
                adjoint, spare = spare, adjoint
        return _untiled(gradient.neg_(), ctx.hops), None, None


def _recorded_gradient(phases: Tensor, feed: Tensor, hops: Hops, upstream: Tensor) -> Tensor:
    """The gradient from ordinary operations, for higher derivatives and batched backward passes."""
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        first, *later = phasor(phases).unbind(1)
        field = feed[:, None] * first
        for hop, shift in zip(hops, later, strict=True):
            field = hop(field) * shift
    return torch.autograd.grad(field, phases, upstream, create_graph=higher_order)[0]


def _tiled(values: Tensor, hops: Hops) -> Tensor:
    """``[..., M]`` as ``[..., Q, m]``."""
    if not hops or hops[0].blocks is None:
        return values[..., None, :]
    order = quadrant_order(hops[0].source)[0].to(values.device)
    return _pick(values, order.flatten()).unflatten(-1, order.shape)


def _untiled(tiles: Tensor, hops: Hops) -> Tensor:
    """``[..., Q, m]`` as ``[..., M]``."""
    values = tiles.flatten(-2)
    if tiles.shape[-2] == 1:
        return values.detach()  # autograd would forbid changing a view of ours in place
    return _pick(values, quadrant_order(hops[0].source)[1].to(values.device))


def _pick(values: Tensor, atoms: Tensor) -> Tensor:
    return values.gather(-1, atoms.expand(*values.shape[:-1], -1))


def _is_vmapped(tensor: Tensor) -> bool:
    functorch = torch._C._functorch
    return functorch.is_legacy_batchedtensor(tensor) or functorch.is_batchedtensor(tensor)
