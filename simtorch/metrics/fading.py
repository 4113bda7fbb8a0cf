"""Mean rates and outage for independent, zero-mean Gaussian channels, and the paper's bound.

``mean_min_rate`` explains the arguments ``covariances``, ``power_w`` and ``noise_w``.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import exp1, hyperu, roots_legendre
from torch import Tensor

from simtorch.errors import as_tensor, check_number, check_positive, warn, without_gradient
from simtorch.metrics.survival import SinrDistribution

FIRST_PANELS = 8
MOST_PANELS = 4096
EXP_OVERFLOWS_FROM = 500.0
_NODES, _WEIGHTS = (torch.from_numpy(values) for values in roots_legendre(5))


def sinr_survival(covariances: Tensor, power_w: Tensor, noise_w: float, levels: Tensor) -> Tensor:
    """Return P(SINR_k > z), ``[..., K, n]``, at the linear SINRs z in ``levels [n]``."""
    sinrs = SinrDistribution.of(covariances, power_w, noise_w)
    levels = torch.as_tensor(levels, dtype=torch.float64, device=sinrs.leaked.device)
    return sinrs.survival(torch.atleast_1d(levels).clamp(min=0).log1p())


def mean_min_rate(
    covariances: Tensor, power_w: Tensor, noise_w: float, tolerance: float = 1e-6
) -> Tensor:
    """Return E[min_k log2(1 + SINR_k)], ``[...]``, to a relative ``tolerance``.

    Like all exact fading rates and outages, it has double precision and first derivatives only.

    Args:
        covariances: ``[..., K, K, K]``, with user k's V^H E[h_k h_k^H] V at ``[k]``.
        power_w: ``[..., K]``, as radiated, with the antenna gain.
        noise_w: The noise power at each user.
    """
    return _mean_of_min(SinrDistribution.of(covariances, power_w, noise_w), tolerance)


def mean_rates(
    covariances: Tensor, power_w: Tensor, noise_w: float, tolerance: float = 1e-6
) -> Tensor:
    """Return E[log2(1 + SINR_k)], ``[..., K]``, to a relative ``tolerance``. Differentiable."""
    return _mean_of_min(SinrDistribution.of(covariances, power_w, noise_w).per_user(), tolerance)


def outage_probability(covariances: Tensor, power_w: Tensor, noise_w: float, rate: float) -> Tensor:
    """Return the probability ``[...]`` that some user gets less than ``rate``. Differentiable."""
    sinrs = SinrDistribution.of(covariances, power_w, noise_w)
    nats = sinrs.leaked.new_tensor([check_number("rate", rate, 0) * math.log(2)])
    return (1 - sinrs.survival(nats).prod(-2)[..., 0]).clamp(min=0)


@without_gradient
@torch.no_grad()
def outage_rate(covariances: Tensor, power_w: Tensor, noise_w: float, probability: float) -> Tensor:
    """Return the rate ``[...]`` that all users get, except with the given ``probability``."""
    check_number("probability", probability, 0, 1)
    sinrs = SinrDistribution.of(covariances, power_w, noise_w)
    high = sinrs.knots[1][..., -1:].amin(-2)
    low = torch.zeros_like(high)
    for _ in range(60):
        middle = (low + high) / 2
        met = sinrs.survival(middle).prod(-2) > 1 - probability
        low, high = middle.where(met, low), high.where(met, middle)
    return (low + high)[..., 0] / (2 * math.log(2))


def _mean_of_min(sinrs: SinrDistribution, tolerance: float) -> Tensor:
    """Integrate P(every user's rate > r) over r, halving the panels until the result converges."""
    check_positive("tolerance", tolerance)
    panels = FIRST_PANELS
    with torch.no_grad():
        result = _integral(sinrs, panels)
    unconverged = torch.ones_like(result, dtype=torch.bool)
    while unconverged.any():
        panels *= 2
        finer = _integral(sinrs, panels)
        changed = (finer - result).abs() > tolerance * finer + 1e-100
        result, unconverged = finer.where(unconverged, result), unconverged & changed
        if panels == MOST_PANELS and unconverged.any():
            warn(f"The mean rate did not reach tolerance={tolerance}.")
            break
    return result / math.log(2)


def _integral(sinrs: SinrDistribution, panels: int) -> Tensor:
    """Integrate by Gauss-Legendre, on panels that each hold equally many of the users' knots.

    Knots crowd where a survival function drops steeply, and they move with the phases and powers.
    So an optimiser cannot exploit a drop that lies between two nodes.
    """
    rates = sinrs.knots[1]
    end = rates[..., -1:].amin(-2)
    knots = torch.nn.functional.pad(rates.flatten(-2), (1, 0)).sort(-1).values
    last = ((knots <= end).sum(-1, keepdim=True) - 1).clamp(min=1)
    place = torch.linspace(0, 1, panels + 1, dtype=end.dtype, device=end.device) * last
    below = torch.minimum(place.long(), last - 1)
    edges = torch.lerp(knots.gather(-1, below), knots.gather(-1, below + 1), place - below)
    half = edges.diff(dim=-1)[..., None] / 2
    nodes = edges[..., :-1, None] + half * (1 + _NODES.to(end))
    joint = sinrs.survival(nodes.flatten(-2)).prod(-2)
    return (joint * (half * _WEIGHTS.to(end)).flatten(-2)).sum(-1)


def mean_gains(covariances: Tensor) -> Tensor:
    """Return each user's mean wanted gain, ``[..., K]``, from ``covariances [..., K, K, K]``."""
    return torch.einsum("...kkk->...k", covariances).real


def zeta(covariances: Tensor, power_w: Tensor) -> Tensor:
    """Return the sum over users of 1 / (beta_k p_k v_k^H R v_k), ``[...]``, in 1/W.

    Args:
        covariances: ``[..., K, K, K]``, user k's V^H E[h_k h_k^H] V at ``[k]``.
        power_w: ``[..., K]``, as radiated, with the antenna gain.
    """
    covariances, power_w = as_tensor("covariances", covariances), as_tensor("power_w", power_w)
    return (mean_gains(covariances) * power_w).reciprocal().sum(-1)


def snr_bound(covariances: Tensor, power_w: Tensor, noise_w: float) -> Tensor:
    """Return the paper's bound ``[...]`` on the mean minimum rate, exact without interference.

    The bound is log2(e) exp(x) E1(x), with x = ``noise_w`` times ``zeta``.
    """
    return rayleigh_capacity(noise_w * zeta(covariances, power_w))


def rayleigh_capacity(inverse_snr: Tensor) -> Tensor:
    """Return E[log2(1 + SNR)] for an exponential SNR with the mean 1 / ``inverse_snr``."""
    return _ScaledE1.apply(inverse_snr) / math.log(2)


class _ScaledE1(torch.autograd.Function):
    """exp(x) E1(x), which is Tricomi's U(1, 1, x)."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        values = x.detach().cpu().double().numpy()
        small, large = values.clip(max=EXP_OVERFLOWS_FROM), values.clip(EXP_OVERFLOWS_FROM, 1e300)
        scaled = np.where(values == small, np.exp(small) * exp1(small), hyperu(1, 1, large))
        return torch.from_numpy(scaled).to(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        x, result = ctx.saved_tensors
        return upstream * torch.where(x < 1e4, result - 1 / x, -(result**2))

    jvp = backward  # the function acts on each entry alone

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, int]:
        return _ScaledE1.apply(x), in_dims[0]
