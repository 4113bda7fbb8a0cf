"""Waves that bounce between the layers.

Each atom is a reciprocal two-port S. With P the hops in both directions and e what the atoms emit
unprompted, the waves that arrive at them solve x = P (S x + e). That is block-tridiagonal, and is
solved by sweeps, without being written out.

Waves are ``[..., 2, R, A]``: at the atoms' front (the antennas' side) and at their back, for R
fields, with the A atoms of all layers side by side. Two-ports are ``[..., 3, 1, A]``: the
transmission, and the reflections at the front and at the back.
"""

from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.nn.operator import is_vectorized
from simtorch.nn.sweeps import Gaps, settled

NO_GRAPH = (
    "Reflections are followed until they settle, in a number of sweeps that depends on the phases. "
    "So a stack that reflects is no single graph: use fullgraph=False."
)


def scattered(gaps: Gaps, ports: Tensor, emitted: Tensor) -> Tensor:
    """x, differentiable to any order."""
    if torch.compiler.is_compiling():
        torch._dynamo.graph_break(msg=NO_GRAPH)
    return _Settled.apply(gaps, ports.expand(*emitted.shape[:-3], -1, -1, -1), emitted)


class _Settled(torch.autograd.Function):
    """x = G e, with G = (I - P S)^-1 P. By reciprocity G is symmetric, and dx = G (dS x + de)."""

    @staticmethod
    def forward(gaps: Gaps, ports: Tensor, emitted: Tensor) -> Tensor:
        flat = (part.reshape(-1, *part.shape[-3:]).resolve_conj() for part in (ports, emitted))
        return settled(gaps, *flat).view(emitted.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.gaps = inputs[0]
        ctx.save_for_backward(inputs[1], output)
        ctx.save_for_forward(inputs[1], output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor, Tensor]:
        _refuse_vectorized(upstream)
        ports, waves = ctx.saved_tensors
        adjoint = _Settled.apply(ctx.gaps, ports, upstream.conj())
        (a, b), (x, y) = adjoint.unbind(-3), waves.unbind(-3)
        slopes = [part.sum(-2, keepdim=True) for part in (torch.addcmul(a * y, b, x), a * x, b * y)]
        return None, torch.stack(slopes, -3).conj(), adjoint.conj()

    @staticmethod
    def jvp(ctx: Any, _: None, of_ports: Tensor, of_emitted: Tensor) -> Tensor:
        _refuse_vectorized(of_ports, of_emitted)
        ports, waves = ctx.saved_tensors
        more = of_ports[..., :1, :, :] * waves.flip(-3) + of_ports[..., 1:, :, :] * waves
        return _Settled.apply(ctx.gaps, ports, of_emitted + more)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], gaps: Gaps, *parts: Tensor) -> tuple[Tensor, int]:
        batched = (
            part.expand(info.batch_size, *part.shape) if axis is None else part.movedim(axis, 0)
            for part, axis in zip(parts, axes[1:], strict=True)
        )
        return _Settled.apply(gaps, *batched), 0


def _refuse_vectorized(*tensors: Tensor) -> None:
    if any(map(is_vectorized, tensors)):
        raise InputError(
            "Reflections are followed in a loop that vectorize=True and is_grads_batched=True "
            "cannot batch. Leave that out, or use torch.func.jacrev, jacfwd or hessian."
        )
