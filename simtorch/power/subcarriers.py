"""Powers for each subcarrier and user, ``[n, F, K]``, with gains ``[n, F, K, K]``.

They are shares of one budget of 1, and each subcarrier has a noise of 1.
"""

import math

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import capacity, sinr, split_gains
from simtorch.metrics.water_filling import common_rate
from simtorch.power.limits import Limit

BALANCING_STEPS = 40
NO_WORSE = 1 - 1e-12  # at its own limit, the worst user gains nothing while the others are evened


def smooth_minimum(rates: Tensor, sharpness: float) -> Tensor:
    """Return (sum of R^-s)^(-1/s) for the ``sharpness`` s, over the rates that are not zero."""
    logs = rates.masked_fill(rates == 0, 1).log().masked_fill(rates == 0, 1e3)
    return (-(-sharpness * logs).logsumexp(-1) / sharpness).exp()


def dual_shares(gains: Tensor, shares: Tensor) -> Tensor:
    """Return the shares that give the other direction the same SINRs, at the same total power."""
    wanted, leaked = split_gains(gains.double())
    need = shares * (wanted > 0) / (1 + (leaked * shares[..., None, :]).sum(-1))
    system = torch.eye(need.shape[-1]).to(need) - need[..., None] * leaked.mT
    dual = torch.linalg.solve_ex(system, need[..., None]).result[..., 0].clamp(min=0) * (need > 0)
    return dual * (shares.sum(-1, True) / dual.sum(-1, True).clamp(min=1e-300))


def unweighted(rates: Tensor, weights: Tensor | None) -> Tensor:
    """Return the rates ``[..., K]`` of the effective SINRs 2^R - 1 divided by the weights."""
    return rates if weights is None else capacity((math.log(2) * rates).expm1() / weights)


def balanced(
    gains: Tensor,
    shares: Tensor,
    limit: Limit,
    weights: Tensor | None,
    steps: int = BALANCING_STEPS,
) -> Tensor:
    """Scale each user's powers until all have one ``unweighted`` rate. The least never falls."""
    best, least = shares, shares.new_zeros(len(shares), 1, 1)
    for _ in range(steps):
        ratios = sinr(gains.double(), shares, 1.0)
        rates, slopes = capacity(ratios).mean(1, True), (ratios / (1 + ratios)).mean(1, True)
        served = rates > 0
        lowest = unweighted(rates, weights).where(served, math.inf).amin(-1, keepdim=True)
        best, least = shares.where(lowest >= least * NO_WORSE, best), torch.maximum(least, lowest)
        # Half of the step that would bring each user level with the worst, were it alone.
        wanted = unweighted(lowest, None if weights is None else 1 / weights)
        step = (math.log(2) * rates / slopes * (wanted / rates).log() / 2).where(served, 0)
        shares = limit.filled(shares * step.clamp(min=-2).exp())
    return best


def one_user_each(snrs: Tensor) -> tuple[Tensor, Tensor]:
    """Give each subcarrier to one user, whose SNR there with the whole budget is ``[n, F, K]``.

    Returns:
        The least mean rate ``[n]`` and the max-min shares of the best of three ways: in turn, in
        blocks, and by letting the user who is furthest behind pick next.
    """
    count, subcarriers, users = snrs.shape
    numbers = torch.arange(subcarriers, device=snrs.device).expand(count, -1)
    owners = torch.stack([numbers % users, numbers * users // subcarriers, _picked(snrs)], 1)
    owned = torch.nn.functional.one_hot(owners, users) * snrs[:, None]
    rates, shares = common_rate(owned.mT)
    rate, best = rates.max(1)
    return rate / subcarriers, shares[torch.arange(count), best].mT


def _picked(snrs: Tensor) -> Tensor:
    """Return each subcarrier's user ``[n, F]``, when the one with the least rate picks its best."""
    (count, subcarriers, users), rows = snrs.shape, torch.arange(len(snrs))
    free, rates = (snrs / subcarriers).log1p(), snrs.new_zeros(count, users)
    owners = snrs.new_zeros(count, subcarriers, dtype=torch.long)
    rates += 1e-9 * free.mean(1)  # the weakest picks first
    for _ in range(subcarriers):
        user = rates.argmin(-1)
        gain, subcarrier = free[rows, :, user].max(-1)
        owners[rows, subcarrier], free[rows, subcarrier] = user, -1
        rates[rows, user] += gain
    return owners
