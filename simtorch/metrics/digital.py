"""What a fully digital array could do with the power that can leave the stack."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from simtorch.errors import InputError, check_positive
from simtorch.metrics.instantaneous import capacity
from simtorch.nn.layer import is_diagonal, is_ideal
from simtorch.nn.stack import SIMStack

BALANCING_STEPS = 200
BALANCED = 1e-5
PHASES_PROBED = 4096


@torch.no_grad()
def digital_bound(stack: SIMStack, channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
    """A minimum rate ``[...]`` that no phases and powers pass on ``channels [..., K, M]``.

    Behind the feed, the stack is some matrix with norm at most c, the product of its parts' norms.
    The bound is the lower of two relaxations:

    - Beam k has at most c^2 times its feed's power, but any shape. By uplink-downlink duality
      that is max-min digital beamforming.
    - Each user may combine the field on the first layer with weights of its own, of norm
      c |h_k|. This is the tighter one where the feeds are nearly parallel, as with one layer.
    """
    users, feeds, usable = _grams(stack, channels, budget_w, noise_w)
    strength, feed_power = _diagonal(users), _diagonal(feeds)

    def transmitting(shares: Tensor) -> Tensor:
        return _mmse_sinr(users, shares, torch.ones_like(shares) / feed_power)

    def weighted(shares: Tensor) -> Tensor:
        return _mmse_sinr(feeds, shares, 1 / strength)

    start = (1 / strength) / (1 / strength).sum(-1, keepdim=True)
    sinr = torch.minimum(_balance(transmitting, start), _balance(weighted, start))
    return capacity(sinr) * usable


@torch.no_grad()
def zero_forcing_rate(stack: SIMStack, channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
    """The common rate ``[...]`` of digital zero-forcing from M antennas in the last layer's place.

    Its beams get the power that ``digital_bound`` allows. It is a reference, not a bound.
    """
    users, feeds, usable = _grams(stack, channels, budget_w, noise_w)
    strength = _diagonal(users)
    values, vectors = torch.linalg.eigh(
        users / (strength[..., None] * strength[..., None, :]).sqrt()
    )
    independent = values[..., 0] > 1e-13
    cost = (vectors.abs().square() / values[..., None, :].clamp(min=1e-13)).sum(-1) / strength
    return capacity(1 / (cost / _diagonal(feeds)).sum(-1)) * (usable & independent)


def peak_gain(stack: SIMStack) -> float:
    """The most by which the layers and the gaps between them can multiply a field's power."""
    amplitude = math.prod(stack._hop_norms)
    for layer, size in zip(stack.layers, stack.geometry.sizes, strict=True):
        if not is_diagonal(layer):
            raise InputError(
                f"There is no bound for {type(layer).__name__}, which has its own forward. "
                "Override response instead."
            )
        if not is_ideal(layer):
            probes = torch.arange(PHASES_PROBED).to(stack._feed.pairs) * (math.tau / PHASES_PROBED)
            blocks = probes[:, None].expand(-1, size).split(128)
            amplitude *= max(float(layer.response(b).abs().max()) for b in blocks)  # type: ignore[operator]
    return amplitude**2


def _grams(
    stack: SIMStack, channels: Tensor, budget_w: float, noise_w: float
) -> tuple[Tensor, Tensor, Tensor]:
    """H H^H at full power over the noise, W1^H W1, and where every user has a channel."""
    scale = peak_gain(stack) * check_positive("budget_w", budget_w)
    channels = channels.to(torch.complex128)
    users = channels @ channels.mH * (scale / check_positive("noise_w", noise_w))
    usable = users.isfinite().all(-1).all(-1) & (_diagonal(users) > 0).all(-1)
    identity = torch.eye(users.shape[-1]).to(users)
    feed = torch.view_as_complex(stack._feed.exact).to(users.device)
    feed = feed[stack.geometry.central_antennas(users.shape[-1])]
    return users.where(usable[..., None, None], identity), feed @ feed.mH, usable


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real


def _mmse_sinr(gram: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """The best linear receiver's SINR for each stream, each with a noise level of its own."""
    values, vectors = torch.linalg.eigh(gram * (power[..., None] * power[..., None, :]).sqrt())
    # Raising the eigenvalues by their rounding error keeps the result on the safe side.
    values = (values + 1e-14 * values[..., -1:]).abs()[..., None, :]
    parts = vectors.abs().square() / (values + noise[..., None])
    return (parts * values).sum(-1) / (parts.sum(-1) * noise)


def _balance(sinr_of: Callable[[Tensor], Tensor], shares: Tensor) -> Tensor:
    """An upper bound on the max-min SINR, by moving power to the users who are behind.

    Whatever the shares, the best user's SINR is at least the optimum. So the bound holds whether
    or not the iteration has converged.
    """
    bound = torch.full_like(shares[..., 0], math.inf)
    for _ in range(BALANCING_STEPS):
        sinr = sinr_of(shares).clamp(min=1e-300)
        bound = torch.minimum(bound, sinr.amax(-1))
        unbalanced = sinr.amin(-1) < (1 - BALANCED) * bound
        if not unbalanced.any():
            break
        moved = (shares.log() - 0.7 * sinr.log()).softmax(-1)
        shares = moved.where(unbalanced[..., None], shares)
    return bound
