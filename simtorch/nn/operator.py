"""The pass through ideal layers: compiled, as the operator ``simtorch::beams``, and in torch."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.nn.constant import cache_of
from simtorch.nn.gaps import Gaps
from simtorch.nn.internals import is_transformed, is_vectorized
from simtorch.nn.layer import MetasurfaceLayer, phasor
from simtorch.nn.quantizer import TURN, nearest_level

if TYPE_CHECKING:
    from simtorch.kernels.hardware import Hardware


def plain_beams(phases: Tensor, feed: Tensor, hops: Iterable[Callable[[Tensor], Tensor]]) -> Tensor:
    """Return V ``[..., M, S]`` in torch, for ``phases [..., L, M]`` and ``feed [S, M]``."""
    first, *later = phasor(phases)[..., None, :].unbind(-3)
    field = feed * first
    for hop, shift in zip(hops, later, strict=True):
        field = hop(field) * shift
    return field.mT


def compiled_beams(phases: Tensor, feed: Tensor, gaps: Gaps) -> Tensor:
    """Return the V of ``plain_beams``, computed by the kernels."""
    flat = phases.reshape(-1, *phases.shape[-2:])
    beams = torch.ops.simtorch.beams.default(flat, feed, *factors(gaps))
    return beams.view(*phases.shape[:-2], *beams.shape[1:])


class Factors(NamedTuple):
    """A stack's hops as the kernels take them, and each distinct W^T ``[H, M, M]`` as it is."""

    blocks: Tensor
    hops: Tensor
    images: Tensor
    matrices: Tensor


@torch.inference_mode(False)
def factors(gaps: Gaps) -> Factors:
    """Return the ``Factors`` of the hops between layers of one shape, from a cache."""
    hops, shape, cached = gaps.onward, gaps.geometry.shapes[0], cache_of(gaps.onward)
    if Factors not in cached:
        from simtorch.kernels.hardware import factorised

        both = [hop for pair in zip(hops, gaps.back, strict=True) for hop in pair]
        distinct: Sequence[Any] = list(dict.fromkeys(both))
        empty = torch.empty(0, *[shape[0] * shape[1]] * 2, dtype=torch.complex128, device="cpu")
        exact = torch.cat([empty, *(hop.matrix()[None] for hop in distinct)])
        blocks, images = map(torch.from_numpy, factorised(shape, exact.numpy(), is_mirrored(gaps)))
        order = torch.tensor(list(map(distinct.index, both)), dtype=torch.uint32, device="cpu")
        order = order.view(-1, 2)
        cached[Factors] = Factors(blocks, order, images, exact.mT.to(torch.complex64))
    return cached[Factors]


def is_mirrored(gaps: Gaps) -> bool:
    """True if mirroring in x or y leaves the hops as they are. Each then serves both ways."""
    return all(there is back for there, back in zip(gaps.onward, gaps.back, strict=True))


def hardware(feed: Tensor, blocks: Tensor, hops: Tensor, images: Tensor, _: Tensor) -> "Hardware":
    """Return the kernels' description of a stack, from its ``feed [S, M]`` and ``Factors``."""
    from simtorch.kernels.hardware import Hardware

    one_frequency = feed.numpy(force=True).T.copy()[None], blocks.numpy()[None]
    return Hardware(*one_frequency, hops.numpy(), images.numpy())


@torch.no_grad()
def state_table(layer: MetasurfaceLayer, levels: Tensor) -> np.ndarray:
    """Return the kernels' look-up table of a layer whose states have the phases ``levels``."""
    from simtorch.kernels.states import CELLS

    edges = torch.arange(CELLS + 1, dtype=torch.float64) * (TURN / CELLS)
    amplitudes = layer.response(edges) * phasor(-edges)
    nearest = nearest_level(edges[1:] - TURN / CELLS / 2, levels)
    columns = [
        *torch.view_as_real(amplitudes[1:] - amplitudes.diff() / 2).T,
        *torch.view_as_real(amplitudes.diff() * (CELLS / TURN)).T,
        levels[nearest],
    ]
    for step in 1, -1:
        phases = levels[(nearest + step) % len(levels)]
        columns += [phases, *torch.view_as_real(layer.response(phases)).T]
    return torch.stack(columns, 1).float().numpy()


def _beams(phases: Tensor, *fixed: Tensor) -> Tensor:
    from simtorch.kernels import calls

    beams = _empty_beams(phases, *fixed)
    calls.beams(hardware(*fixed), phases.contiguous().numpy(force=True), beams.numpy())
    return beams


def _empty_beams(phases: Tensor, feed: Tensor, *_: Tensor) -> Tensor:
    return feed.new_empty(phases.shape[0], feed.shape[1], feed.shape[0])


def _gradient(upstream: Tensor, phases: Tensor, *fixed: Tensor) -> Tensor:
    from simtorch.kernels import calls

    gradient = _empty_gradient(upstream, phases)
    arrays = (tensor.contiguous().numpy(force=True) for tensor in (phases, upstream, gradient))
    calls.beams_gradient(hardware(*fixed), *arrays)
    return gradient


def _empty_gradient(upstream: Tensor, phases: Tensor, *_: Tensor) -> Tensor:
    return phases.new_empty(phases.shape)


def _backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
    """Return the kernel's gradient, or torch's if it is differentiated again or batched."""
    phases, feed, *fixed = context.saved_tensors
    if torch.is_grad_enabled() or is_transformed() or is_vectorized(upstream):
        gradient = _plain_gradient(upstream, phases, feed, Factors(*fixed))
    else:
        gradient = torch.ops.simtorch.beams_gradient.default(upstream, phases, feed, *fixed)
    return gradient, *[None] * (1 + len(fixed))


def _plain_gradient(upstream: Tensor, phases: Tensor, feed: Tensor, parts: Factors) -> Tensor:
    """Return the gradient of ``plain_beams`` in the phases, by the adjoint pass.

    It is written out, since ``autograd.grad`` fails under ``torch.func.jvp``, and
    ``torch.func.vjp`` under hooks on saved tensors.
    """
    matrices = [parts.matrices[hop] for hop, _ in parts.hops.tolist()]
    shifts = phasor(phases)[..., None, :].unbind(-3)
    fields = [feed * shifts[0]]
    for matrix, shift in zip(matrices, shifts[1:], strict=True):
        fields.append(fields[-1] @ matrix * shift)
    adjoint, slopes = upstream.transpose(-2, -1), []
    for layer in reversed(range(len(fields))):
        slopes.append((adjoint * fields[layer].conj()).imag.sum(-2))
        if layer:
            adjoint = adjoint * shifts[layer].conj() @ matrices[layer - 1].mH
    return torch.stack(slopes[::-1], 1)


# Not custom_op, whose first call imports the whole of torch.compile.
_LIBRARY = torch.library.Library("simtorch", "DEF")
_INPUTS = ", ".join(f"Tensor {name}" for name in ("phases", "feed", *Factors._fields))
_LIBRARY.define(f"beams({_INPUTS}) -> Tensor")
_LIBRARY.define(f"beams_gradient(Tensor upstream, {_INPUTS}) -> Tensor")
_LIBRARY.impl("beams", _beams, "CPU")
_LIBRARY.impl("beams_gradient", _gradient, "CPU")
_LIBRARY.impl("beams", _empty_beams, "Meta")
_LIBRARY.impl("beams_gradient", _empty_gradient, "Meta")
torch.library.register_autograd(
    "simtorch::beams",
    _backward,
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
    lib=_LIBRARY,
)
