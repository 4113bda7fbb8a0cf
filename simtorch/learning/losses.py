"""Negative rates in bit/s/Hz, averaged over the batch."""

import math

from torch import Tensor

from simtorch.errors import check_choice, check_positive
from simtorch.metrics.instantaneous import rates, split_gains
from simtorch.power import max_min_power, max_min_power_gp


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
    solvers = {"closed_form": max_min_power, "gp": max_min_power_gp}
    power_w = solvers[check_choice("solver", solver, solvers)](gains, budget_w, noise_w)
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
