"""Negative rates in bit/s/Hz, averaged over the batch, in the precision of the gains."""

import math
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import as_tensor, check_choice, check_positive
from simtorch.metrics.instantaneous import capacity, rates, split_gains
from simtorch.nn.internals import is_transformed
from simtorch.power import max_min_power_gp
from simtorch.power.closed_form import EXACT, max_min_slopes

SQUARINGS_IN_SINGLE = 19  # of the coupling matrix; more would only square its rounding errors


def max_min_loss(
    gains: Tensor, budget_w: float, noise_w: float, solver: str = "closed_form"
) -> Tensor:
    """Return minus the batch's mean max-min rate, with optimal powers.

    The minimum leaves out a blocked user, whose rate no phases can change.

    Args:
        gains: ``[..., K, K]``, which is ``power_gains(H @ stack.beamformer(phases))``.
        budget_w: The total radiated power, with the antenna gain: 0.0316 for 10 dBm and 5 dBi.
        noise_w: The noise power at each user.
        solver: How the powers are found: ``closed_form``, or ``gp`` for the geometric program.
    """
    if check_choice("solver", solver, ["closed_form", "gp"]) == "closed_form":
        snr = check_positive("budget_w", budget_w) / check_positive("noise_w", noise_w)
        gains = as_tensor("gains", gains)
        return -max_min_rate(gains.to(torch.promote_types(gains.dtype, torch.float32)) * snr).mean()
    power_w = max_min_power_gp(gains, budget_w, noise_w)
    # These powers make the served users' rates equal, so their mean is the minimum without a kink.
    served = (power_w > 0).sum(-1).clamp(min=1)
    return -(rates(gains, power_w, noise_w).sum(-1) / served).mean()


def soft_min_loss(
    gains: Tensor, power_w: Tensor, noise_w: float, temperature: float = 0.1
) -> Tensor:
    """Return minus the batch's mean smooth minimum rate, at the radiated ``power_w [..., K]``.

    The smooth minimum is at most ``temperature`` ln(K) above the true one, and leaves out blocked
    users. ``max_min_loss`` explains the other arguments.
    """
    served = split_gains(gains)[0] != 0
    served = served | ~served.any(-1, keepdim=True)
    scaled = rates(gains, power_w, noise_w) / -check_positive("temperature", temperature)
    log_sum = scaled.masked_fill(~served, -math.inf).logsumexp(-1)
    return temperature * (log_sum - served.sum(-1).to(scaled).log()).mean()


def sum_rate_loss(gains: Tensor, power_w: Tensor, noise_w: float) -> Tensor:
    """Return minus the batch's mean sum rate, for ``gains [..., K, K]`` and radiated powers."""
    return -rates(gains, power_w, noise_w).sum(-1).mean()


def max_min_rate(snrs: Tensor) -> Tensor:
    """Return the served users' common rate ``[...]``, for gains at a budget and a noise of 1."""
    is_traced = is_transformed() or torch.compiler.is_compiling()
    return _rate_and_slopes(snrs)[0] if is_traced else _MaxMinRate.apply(snrs)


class _MaxMinRate(torch.autograd.Function):
    """The max-min rate, with a gradient that need not go back through the power iteration."""

    @staticmethod
    def forward(context: Any, snrs: Tensor) -> Tensor:
        rate, slopes = _rate_and_slopes(snrs)
        context.save_for_backward(snrs, slopes)
        return rate

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Tensor:
        snrs, slopes = context.saved_tensors
        if torch.is_grad_enabled():  # a second derivative needs the slopes' own graph
            slopes = _rate_and_slopes(snrs)[1]
        return upstream[..., None, None] * slopes


def _rate_and_slopes(snrs: Tensor) -> tuple[Tensor, Tensor]:
    squarings = EXACT if snrs.dtype == torch.float64 else SQUARINGS_IN_SINGLE
    ratio, slopes = max_min_slopes(snrs, 1.0, squarings)
    return capacity(ratio), slopes * (ratio / (1 + ratio) / -math.log(2))[..., None, None]
