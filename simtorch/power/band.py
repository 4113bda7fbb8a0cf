"""Powers for each subcarrier and user, ``[n, F, K]``, with gains ``[n, F, K, K]``.

They are shares of one budget of 1, and each subcarrier has a noise of 1.
"""

import math

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import sinr, split_gains
from simtorch.metrics.water_filling import common_rate

SHARPNESS = 25.0  # of the smooth minimum; what it leaves uneven, ``balanced`` evens out
BALANCING_STEPS = 40


def shares_of(variables: Tensor, served: Tensor) -> Tensor:
    """From free ``variables [n, F K]``, of which each is a logit over sqrt(F).

    One power moves a mean rate by little, and that stretch gives it longer steps.
    """
    logits = math.sqrt(served.shape[1]) * variables.double()
    return logits.masked_fill(~served.flatten(1), -1e30).softmax(-1).view_as(served) * served


def variables_of(shares: Tensor) -> Tensor:
    """The inverse of ``shares_of``."""
    logits = shares.flatten(1).clamp(min=1e-30).log()
    return (logits - logits.amax(-1, keepdim=True)) / math.sqrt(shares.shape[1])


def smooth_minimum(rates: Tensor, sharpness: float) -> Tensor:
    """``[n]``, (sum of R^-s)^(-1/s) with s the ``sharpness``, over the rates that are not zero."""
    logs = rates.masked_fill(rates == 0, 1).log().masked_fill(rates == 0, 1e3)
    return (-(-sharpness * logs).logsumexp(-1) / sharpness).exp()


def dual_shares(gains: Tensor, shares: Tensor) -> Tensor:
    """Those that give the transposed gains the same SINRs. Each subcarrier keeps its total."""
    wanted, leaked = split_gains(gains.double())
    need = shares * (wanted > 0) / (1 + (leaked * shares[..., None, :]).sum(-1))
    system = torch.eye(need.shape[-1]).to(need) - need[..., None] * leaked.mT
    dual = torch.linalg.solve_ex(system, need[..., None]).result[..., 0].clamp(min=0) * (need > 0)
    return dual * (shares.sum(-1, True) / dual.sum(-1, True).clamp(min=1e-300))


def balanced(gains: Tensor, shares: Tensor) -> Tensor:
    """With each user's powers scaled so that all have the same mean rate. The least never falls."""
    best, least = shares, shares.new_zeros(len(shares), 1, 1)
    for _ in range(BALANCING_STEPS):
        ratios = sinr(gains.double(), shares, 1.0)
        nats, slopes = ratios.log1p().sum(1, True), (ratios / (1 + ratios)).sum(1, True)
        served = nats > 0
        lowest = nats.where(served, math.inf).amin(-1, keepdim=True)
        best, least = shares.where(lowest > least, best), torch.maximum(least, lowest)
        # Half of the step that would bring each user level with the worst, were it alone.
        step = (nats / slopes * (lowest / nats).log() / 2).where(served, 0)
        shares = shares * step.clamp(min=-2).exp()
        shares = shares / shares.sum((1, 2), keepdim=True)
    return best


def shared_out(snrs: Tensor) -> tuple[Tensor, Tensor]:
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
