"""Exact mean rates and outage for independent, zero-mean Gaussian channels.

Every function takes the first three arguments of ``mean_min_rate``.
"""

import math
import warnings

import torch
from scipy.special import roots_legendre
from torch import Tensor

from simtorch.errors import check_number, check_positive, without_gradient
from simtorch.metrics.survival import SinrLaw

FIRST_PANELS = 8
MOST_PANELS = 4096
_NODES, _WEIGHTS = (torch.from_numpy(values) for values in roots_legendre(5))


def sinr_survival(covariances: Tensor, power_w: Tensor, noise_w: float, levels: Tensor) -> Tensor:
    """P(SINR_k > z), ``[..., K, n]``, at the linear SINRs ``levels [n]``."""
    law = SinrLaw.of(covariances, power_w, noise_w)
    levels = torch.as_tensor(levels, dtype=torch.float64, device=law.leaked.device)
    return law.survival(torch.atleast_1d(levels).clamp(min=0).log1p())


def mean_min_rate(
    covariances: Tensor, power_w: Tensor, noise_w: float, tolerance: float = 1e-6
) -> Tensor:
    """E[min_k log2(1 + SINR_k)], ``[...]``, to a relative ``tolerance``.

    Like the other figures of fading, it is in double precision, and has first derivatives only.

    Args:
        covariances: ``[..., K, K, K]``, with user k's V^H E[h_k h_k^H] V at ``[k]``.
        power_w: ``[..., K]``, as radiated, with the antenna gain.
        noise_w: The noise power at each user.
    """
    return _mean_of_min(SinrLaw.of(covariances, power_w, noise_w), tolerance)


def mean_rates(
    covariances: Tensor, power_w: Tensor, noise_w: float, tolerance: float = 1e-6
) -> Tensor:
    """E[log2(1 + SINR_k)], ``[..., K]``, to a relative ``tolerance``. Differentiable."""
    return _mean_of_min(SinrLaw.of(covariances, power_w, noise_w).apart(), tolerance)


def outage_probability(covariances: Tensor, power_w: Tensor, noise_w: float, rate: float) -> Tensor:
    """The probability ``[...]`` that some user gets less than ``rate``. Differentiable."""
    law = SinrLaw.of(covariances, power_w, noise_w)
    nats = law.leaked.new_tensor([check_number("rate", rate, 0) * math.log(2)])
    return (1 - law.survival(nats).prod(-2)[..., 0]).clamp(min=0)


@without_gradient
@torch.no_grad()
def outage_rate(covariances: Tensor, power_w: Tensor, noise_w: float, probability: float) -> Tensor:
    """The rate ``[...]`` that all users get, except with the given ``probability``."""
    check_number("probability", probability, 0, 1)
    law = SinrLaw.of(covariances, power_w, noise_w)
    high = law.knots[1][..., -1:].amin(-2)
    low = torch.zeros_like(high)
    for _ in range(60):
        middle = (low + high) / 2
        met = law.survival(middle).prod(-2) > 1 - probability
        low, high = middle.where(met, low), high.where(met, middle)
    return (low + high)[..., 0] / (2 * math.log(2))


def _mean_of_min(law: SinrLaw, tolerance: float) -> Tensor:
    """The integral of all users' joint survival, with panels halved until it stops changing."""
    check_positive("tolerance", tolerance)
    panels = FIRST_PANELS
    with torch.no_grad():
        result = _integral(law, panels)
    unsettled = torch.ones_like(result, dtype=torch.bool)
    while unsettled.any():
        panels *= 2
        finer = _integral(law, panels)
        changed = (finer - result).abs() > tolerance * finer + 1e-100
        result, unsettled = finer.where(unsettled, result), unsettled & changed
        if panels == MOST_PANELS and unsettled.any():
            warnings.warn(f"The mean rate did not reach tolerance={tolerance}.", stacklevel=3)
            break
    return result / math.log(2)


def _integral(law: SinrLaw, panels: int) -> Tensor:
    """Gauss-Legendre on panels that each hold as many of the users' knots.

    Knots crowd where a survival function falls off a cliff, and they move with the policy. So an
    optimiser finds no gap between nodes to hide a cliff in.
    """
    rates = law.knots[1]
    end = rates[..., -1:].amin(-2)
    knots = torch.nn.functional.pad(rates.flatten(-2), (1, 0)).sort(-1).values
    last = ((knots <= end).sum(-1, keepdim=True) - 1).clamp(min=1)
    place = torch.linspace(0, 1, panels + 1, dtype=end.dtype, device=end.device) * last
    below = torch.minimum(place.long(), last - 1)
    edges = torch.lerp(knots.gather(-1, below), knots.gather(-1, below + 1), place - below)
    half = edges.diff(dim=-1)[..., None] / 2
    nodes = edges[..., :-1, None] + half * (1 + _NODES.to(end))
    joint = law.survival(nodes.flatten(-2)).prod(-2)
    return (joint * (half * _WEIGHTS.to(end)).flatten(-2)).sum(-1)
