"""References for the sum rate: weighted MMSE precoding, and an upper bound for a stack.

Inside, channels are ``[B, F, K, A]`` for F subcarriers, K users and A antennas. They are scaled
so that each subcarrier has a noise of 1, and the whole band a budget of 1.
"""

import math
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.model import checked_channels
from simtorch.errors import InputError, as_tensor, check_integer, check_positive, without_gradient
from simtorch.metrics.instantaneous import capacity, sinr
from simtorch.metrics.water_filling import filled_rate, water_filling
from simtorch.nn.propagation import Propagation, check_stack
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import checked_frequencies
from simtorch.physics.units import intensity

WMMSE_STEPS, WMMSE_TOLERANCE = 200, 1e-6


@without_gradient
@torch.no_grad()
def wmmse_rate(
    channels: Tensor, budget_w: float, noise_w: float, *, steps: int = WMMSE_STEPS
) -> Tensor:
    """Return the sum rate ``[...]`` of a digital array with an antenna for each column of H.

    The precoder is a local optimum, by the weighted MMSE iteration of Shi et al. (IEEE Trans.
    Signal Process., 2011). It is the better of two runs: from regularised zero-forcing, and from
    water-filled zero-forcing to the users that pay.

    Args:
        channels: H, ``[..., K, M]``.
        budget_w: The radiated power, antenna gain included.
        noise_w: The noise power at each user.
        steps: The most iterations. They stop once one gains less than 1e-6 of the rate.
    """
    channels = as_tensor("channels", channels)
    if channels.ndim < 2:
        raise InputError(f"channels must have shape [..., K, M], got {list(channels.shape)}.")
    flat = channels.reshape(channels.shape[:-2].numel(), 1, *channels.shape[-2:])
    rate = wmmse_in_band(flat, budget_w, noise_w, check_integer("steps", steps))
    return rate.view(channels.shape[:-2])


def wmmse_in_band(
    channels: Tensor, budget_w: float, noise_w: float, steps: int = WMMSE_STEPS
) -> Tensor:
    """Return ``wmmse_rate [B]``, averaged over the subcarriers of ``channels [B, F, K, A]``."""
    received = in_users_subspace(channels, budget_w, noise_w)
    band, users = received.shape[1:3]
    ridge = band * users * torch.eye(users).to(received)
    regularised = torch.linalg.solve(received @ received.mH + ridge, received).mH
    starts = torch.cat([_unit_columns(regularised), _zero_forcing_start(received)])
    rates = _wmmse(received.repeat(2, 1, 1, 1), _within_budget(starts), steps)
    return rates.view(2, len(received)).amax(0)


@without_gradient
@torch.no_grad()
def sum_rate_bound(
    stack: SIMStack,
    channels: Tensor,
    budget_w: float,
    noise_w: float,
    *,
    frequencies_hz: Any = None,
) -> Tensor:
    """Bound the sum rate ``[...]`` of a stack, for any phases, powers and digital precoder.

    The users may even decode together. Behind the feed W1, the stack is a matrix G of norm at most
    c. The capacity of H G W1 is then at most that of water-filling on the products c h_i w_i of
    the ordered singular values of H and W1. ``digital_bound`` explains the arguments.
    """
    geometry, band = check_stack(stack).geometry, None
    if frequencies_hz is not None:
        band = checked_frequencies(frequencies_hz, geometry.frequency_hz)
    channels = checked_channels(geometry, channels, len(band) if band else None)
    channels, propagation = channels if band else channels.unsqueeze(-3), Propagation(stack, band)
    of_users = torch.linalg.svdvals(_scaled(channels, budget_w, noise_w)).square()
    of_feed = torch.linalg.svdvals(propagation.available_feed(None)).square()
    of_feed = (of_feed * of_feed.new_tensor(propagation.peak_gains())[:, None]).to(of_users)
    modes = min(of_users.shape[-1], of_feed.shape[-1])
    snrs = of_users[..., :modes] * of_feed[:, :modes]
    return filled_rate(snrs.flatten(-2)) / channels.shape[-3]


def in_users_subspace(channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
    """Return the scaled channels as ``[B, F, K, K]``, on which a precoder gives the same rates."""
    received = torch.linalg.qr(_scaled(channels, budget_w, noise_w).mH).R.mH
    return torch.nn.functional.pad(received, (0, received.shape[-2] - received.shape[-1]))


def _scaled(channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
    """Return the scaled channels as doubles, with zeros for a realisation that is not finite."""
    snr = check_positive("budget_w", budget_w) / check_positive("noise_w", noise_w)
    channels = channels.to(torch.complex128) * math.sqrt(snr * channels.shape[-3])
    usable = intensity(channels).sum((-3, -2, -1), keepdim=True).isfinite()
    return channels.where(usable, 0)


def _wmmse(channels: Tensor, beams: Tensor, steps: int) -> Tensor:
    """Return the sum rate ``[B]`` that the iteration reaches from ``beams [B, F, A, K]``."""
    best, rows = beams.real.new_zeros(len(beams)), torch.arange(len(beams), device=beams.device)
    identity = torch.eye(channels.shape[-1]).to(channels)
    for _ in range(steps + 1):
        fields = channels @ beams
        sinrs = sinr(gains := intensity(fields), gains.new_ones(1), 1.0)
        rate = capacity(sinrs).sum(-1).mean(-1).nan_to_num(0)
        rising = rate > (1 + WMMSE_TOLERANCE) * best[rows]
        best[rows] = best[rows].maximum(rate)
        receivers = fields.diagonal(dim1=-2, dim2=-1) / (1 + gains.sum(-1))
        rows, channels, sinrs, receivers = (x[rising] for x in (rows, channels, sinrs, receivers))
        if not len(rows):
            break
        # The budget is always spent, which gives its multiplier without a bisection.
        weights = ((1 + sinrs) * intensity(receivers))[..., None]
        matrix = channels.mH @ (weights * channels) + weights.sum((1, 2), keepdim=True) * identity
        wanted = channels.mH * ((1 + sinrs) * receivers)[..., None, :]
        beams = _within_budget(torch.linalg.solve_ex(matrix, wanted).result)
    return best


def _zero_forcing_start(channels: Tensor) -> Tensor:
    """Return water-filled zero-forcing beams, after leaving out one user after another.

    Each time, it is the one with the least gain. The set with the best sum rate is kept.
    """
    served, best = intensity(channels).sum(-1) > 0, channels.real.new_zeros(channels.shape[:2])
    chosen, band = torch.zeros_like(channels), channels.shape[1]
    for _ in range(channels.shape[-2]):
        own = channels * served[..., None]
        beams = _unit_columns(torch.linalg.pinv(own)) * served[..., None, :]
        gains = intensity(own @ beams) / band
        wanted = gains.diagonal(dim1=-2, dim2=-1)
        shares = water_filling(wanted)
        rate = capacity(sinr(gains, shares, 1.0)).sum(-1)
        chosen = (beams * shares.sqrt()[..., None, :]).where((rate > best)[..., None, None], chosen)
        weakest = wanted.where(served, torch.inf).argmin(-1, keepdim=True)
        served, best = served.scatter(-1, weakest, False), best.maximum(rate)
    return chosen


def _unit_columns(beams: Tensor) -> Tensor:
    return beams * intensity(beams).sum(-2, keepdim=True).clamp(min=1e-300).rsqrt()


def _within_budget(beams: Tensor) -> Tensor:
    return beams * intensity(beams).sum((1, 2, 3), keepdim=True).clamp(min=1e-300).rsqrt()
