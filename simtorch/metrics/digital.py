"""Digital beamforming with known channels: baselines, and an upper bound for a stack."""

import math
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.model import checked_channels
from simtorch.errors import InputError, as_tensor, check_choice, check_positive, without_gradient
from simtorch.metrics.instantaneous import capacity
from simtorch.metrics.water_filling import band_bound
from simtorch.nn.propagation import Propagation, check_stack
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import checked_frequencies

BALANCING_STEPS = 200
BALANCED = 1e-5


@without_gradient
@torch.no_grad()
def digital_rate(channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
    """Return the max-min rate ``[...]`` of a digital array with an antenna for each column of H.

    The precoder is the optimal linear one, found by uplink-downlink duality.

    Args:
        channels: H, ``[..., K, M]``.
        budget_w: The radiated power, antenna gain included, as ``solution.radiated_w`` has it.
        noise_w: The noise power at each user.
    """
    users, usable = _user_gram(channels, budget_w, noise_w)
    reached, _ = _balance(users, users.real.new_ones(1), _diagonal(users))
    return capacity(reached) * usable


def no_stack_rate(stack: SIMStack, channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
    """Return ``digital_rate`` for the stack's N antennas, without its layers.

    The antennas are moved into the last layer's plane, where each has its nearest atom's channel.
    """
    channels = checked_channels(check_stack(stack).geometry, channels)
    return digital_rate(channels[..., stack.geometry.atoms_facing_antennas()], budget_w, noise_w)


@without_gradient
@torch.no_grad()
def digital_bound(
    stack: SIMStack,
    channels: Tensor,
    budget_w: float,
    noise_w: float,
    precoder: str | None = None,
    *,
    frequencies_hz: Any = None,
) -> Tensor:
    """Bound the minimum rate ``[...]`` on ``channels [..., K, M]``, for any phases and powers.

    ``budget_w`` is the radiated power, antenna gain included: 0.0316 for 10 dBm and 5 dBi.

    Behind the feed, the stack is some matrix with norm at most c, the product of its parts' norms.
    The bound is the lower of two relaxations:

    - Beam k has at most c^2 times its feed's power, but any shape. By uplink-downlink duality
      that is max-min digital beamforming.
    - Each user may combine the field on the first layer with weights of its own, of norm
      c |h_k|. This is the tighter one where the feeds are nearly parallel, as with one layer.

    With ``precoder="digital"`` the bound also holds for any precoder on all N antennas. With
    ``frequencies_hz`` it is the bound of docs/wideband.md, for ``channels [..., F, K, M]``,
    and the budget and the noise are the whole band's.
    """
    check_stack(stack)
    if precoder is not None:
        check_choice("precoder", precoder, ["digital"])
    carrier_hz = stack.geometry.frequency_hz
    band = None if frequencies_hz is None else checked_frequencies(frequencies_hz, carrier_hz)
    propagation = Propagation(stack, band)
    if band is not None:
        channels = checked_channels(stack.geometry, channels, len(band)).to(torch.complex128)
        if len(band) > 1:
            snr = check_positive("budget_w", budget_w) / check_positive("noise_w", noise_w)
            return band_bound(propagation, channels * math.sqrt(snr * len(band)), bool(precoder))
        channels = channels[..., 0, :, :]
    users, feeds, usable = _grams(propagation, channels, budget_w, noise_w)
    if precoder is not None:
        return capacity(_precoded_sinr_bound(propagation, users)) * usable
    strength = _diagonal(users)
    _, any_beams = _balance(users, 1 / _diagonal(feeds), strength)
    _, any_weights = _balance(feeds, 1 / strength, strength)
    return capacity(torch.minimum(any_beams, any_weights)) * usable


@without_gradient
@torch.no_grad()
def zero_forcing_rate(stack: SIMStack, channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
    """Return the common rate ``[...]`` of zero-forcing beams with the power that the stack passes.

    ``digital_bound`` explains the arguments and that power. The result is not a bound, and it is
    below ``digital_rate``, which M real antennas reach.
    """
    users, feeds, usable = _grams(Propagation(stack), channels, budget_w, noise_w)
    strength = _diagonal(users)
    correlations = users / (strength[..., None] * strength[..., None, :]).sqrt()
    values, vectors = torch.linalg.eigh(correlations)
    independent = values[..., 0] > 1e-13
    cost = (vectors.abs().square() / values[..., None, :].clamp(min=1e-13)).sum(-1) / strength
    return capacity(1 / (cost / _diagonal(feeds)).sum(-1)) * (usable & independent)


def _precoded_sinr_bound(propagation: Propagation, users: Tensor) -> Tensor:
    """Bound the SINR for the Gram matrix ``users``, if a precoder picks W1's modes, of gains a_i.

    The bound is the lower of two relaxations, where c bounds the stack's norm:

    - The beams have at most c^2 max(a) times the budget, but any shape.
    - Each of the m weakest users receives the whole first layer, as well as the best of them.
      Their mean squared errors 1 / (1 + SINR) add up to at least sum_i 1 / (1 + s a_i p_i), for
      that user's channel power s and the best shares p of m modes.
    """
    feed = propagation.available_feed(None)[0].to(users.device)
    modes = torch.linalg.svdvals(feed).square()
    modes = torch.nn.functional.pad(modes, (0, users.shape[-1])) + 1e-14 * modes[0]
    strength = _diagonal(users)
    _, sinr = _balance(users, 1 / modes[:1], strength)
    for count, best in enumerate(strength.sort(-1).values.unbind(-1), start=1):
        sinr = torch.minimum(sinr, _common_sinr(best[..., None] * modes[:count]))
    return sinr


def _common_sinr(snrs: Tensor) -> Tensor:
    """Return 1 / MSE - 1, for the least mean MSE of 1 / (1 + snr_i p_i) over power shares p.

    ``snrs [..., m]`` are in falling order. The best shares are found by water-filling.
    """
    roots = snrs.rsqrt()
    levels = (1 + roots.square().cumsum(-1)) / roots.cumsum(-1)
    shares = (roots * (levels.amin(-1, keepdim=True) - roots)).clamp(min=0)
    errors = 1 / (1 + snrs * shares)
    return (snrs * shares * errors).sum(-1) / errors.sum(-1)


def _grams(
    propagation: Propagation, channels: Tensor, budget_w: float, noise_w: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return H H^H at full power over the noise, W1^H W1, and a mask of the usable channels."""
    most_w = propagation.peak_gains()[0] * check_positive("budget_w", budget_w)
    channels = checked_channels(propagation.stack.geometry, channels)
    users, usable = _user_gram(channels, most_w, noise_w)
    feed = propagation.available_feed(users.shape[-1])[0].to(users.device)
    return users, feed @ feed.mH, usable


def _user_gram(channels: Tensor, budget_w: float, noise_w: float) -> tuple[Tensor, Tensor]:
    """Return H H^H times power over noise, and a mask: every user's channel is finite, not 0."""
    snr = check_positive("budget_w", budget_w) / check_positive("noise_w", noise_w)
    channels = as_tensor("channels", channels).to(torch.complex128)
    if channels.ndim < 2:
        raise InputError(f"channels must have shape [..., K, M], got {list(channels.shape)}.")
    users = channels @ channels.mH * snr
    usable = users.isfinite().all(-1).all(-1) & (_diagonal(users) > 0).all(-1)
    return users.where(usable[..., None, None], torch.eye(users.shape[-1]).to(users)), usable


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real


def _mmse_sinr(gram: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """Return each stream's SINR behind an MMSE receiver, with a noise level for each stream."""
    values, vectors = torch.linalg.eigh(gram * (power[..., None] * power[..., None, :]).sqrt())
    # Raising the eigenvalues by their rounding error keeps the result on the safe side.
    values = (values + 1e-14 * values[..., -1:]).abs()[..., None, :]
    parts = vectors.abs().square() / (values + noise[..., None])
    return (parts * values).sum(-1) / (parts.sum(-1) * noise)


def _balance(gram: Tensor, noise: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """Bound the max-min ``_mmse_sinr`` from below and above, by moving power to the worst users.

    For any powers, the optimum lies between the worst and the best user's SINR. So both bounds hold
    whether or not the iteration has converged.
    """
    shares = (1 / strength) / (1 / strength).sum(-1, keepdim=True)
    reached, bound = torch.zeros_like(shares[..., 0]), torch.full_like(shares[..., 0], math.inf)
    for _ in range(BALANCING_STEPS):
        sinr = _mmse_sinr(gram, shares, noise).clamp(min=1e-300)
        reached, bound = torch.maximum(reached, sinr.amin(-1)), torch.minimum(bound, sinr.amax(-1))
        unbalanced = sinr.amin(-1) < (1 - BALANCED) * bound
        if not unbalanced.any():
            break
        moved = (shares.log() - 0.7 * sinr.log()).softmax(-1)
        shares = moved.where(unbalanced[..., None], shares)
    return reached, bound
