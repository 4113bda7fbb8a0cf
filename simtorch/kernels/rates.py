"""The users' rates in nats, summed over a band, and losses on them: those of ``power.band``.

``shares [2, K]`` holds one subcarrier's powers, and the loss's derivatives in them.
"""

import math

from simtorch.kernels.elementary import log1p, reciprocal
from simtorch.kernels.lanes import Lanes, double, exp, log, where
from simtorch.kernels.storage import compiled, inlined


@inlined
def stretch(band: int) -> float:
    """From a variable to its logit."""
    return math.sqrt(band)


@compiled
def leaked(gains: Lanes, factors: Lanes, user: int, noise: Lanes) -> Lanes:
    """The noise, and the others' gains at that user times their factors."""
    for j in range(len(gains)):
        if j != user:
            noise += factors[j] * gains[user, j]
    return noise


@compiled
def add(gains: Lanes, powers: Lanes, noise: Lanes, rates: Lanes) -> None:
    """Those of one subcarrier."""
    for k in range(len(rates)):
        rates[k] += log1p(powers[k] * gains[k, k] / leaked(gains, powers, k, noise))


@compiled
def total(rates: Lanes) -> Lanes:
    """Minus the logarithm of their sum. They become its derivatives, negated."""
    rate = double(0)
    for k in range(len(rates)):
        rate += rates[k]
    for k in range(len(rates)):
        rates[k] = 1 / rate
    return -log(rate)


@compiled
def least(rates: Lanes, sharpness: float) -> Lanes:
    """Likewise for a smooth minimum of those that are not zero."""
    lowest, weights = double(math.inf), double(0)
    for k in range(len(rates)):
        lowest = where((rates[k] > 0) & (rates[k] < lowest), rates[k], lowest)
    for k in range(len(rates)):
        weight = where(rates[k] > 0, exp(sharpness * log(lowest / rates[k])), 0)
        weights += weight
        rates[k] = weight * reciprocal(rates[k])
    for k in range(len(rates)):
        rates[k] /= weights
    return log(weights) / sharpness - log(lowest)


@compiled
def price(gains: Lanes, shares: Lanes, noise: Lanes, worth: Lanes, costs: Lanes) -> None:
    """One subcarrier's ``costs``, as in ``goals``, if the loss falls by ``worth`` for each nat."""
    powers, slopes = shares[0], shares[1]
    for k in range(len(worth)):
        slopes[k] = 0
    for k in range(len(worth)):
        wanted, unwanted = powers[k] * gains[k, k], leaked(gains, powers, k, noise)
        own = worth[k] / (unwanted + wanted)
        cost = own * wanted / unwanted
        for j in range(len(worth)):
            costs[k, j] = cost * gains[k, k] * (noise if j == k else powers[j])
            slopes[j] += gains[k, j] * (-own if j == k else cost)


@compiled
def in_variables(shares: Lanes, gradient: Lanes) -> None:
    """After every ``price``, the loss's derivatives from the whole band's ``shares [F, 2, K]``."""
    (band, _, users), mean = shares.shape, double(0)
    for f in range(band):
        for k in range(users):
            mean += shares[f, 0, k] * shares[f, 1, k]
    for f in range(band):
        for k in range(users):
            gradient[f * users + k] = stretch(band) * shares[f, 0, k] * (shares[f, 1, k] - mean)
