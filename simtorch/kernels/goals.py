"""The losses, from what K users receive. They are worked out in double precision.

Each leaves behind its ``costs`` C. With s the gains, the loss then changes, to first order, as
sum_k (C_kk + sum_(j != k) C_kj s_kj) / s_kk does. The gradient and the prices of annealing both
follow from that, so a new goal has only to give its value and its costs.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import conjugate, intensity, log1p, reciprocal
from simtorch.kernels.lanes import Lanes, double, exp, log, sqrt, where
from simtorch.kernels.precoding import mmse_beams
from simtorch.kernels.scattering import Scatter, add_leaks, note_prices
from simtorch.kernels.storage import COMPLEX, DOUBLE, DOUBLE_COMPLEX, compiled, zeros

KINDS = ("max_min", "precoded_max_min", "sum_rate")
MAX_MIN, PRECODED_MAX_MIN, SUM_RATE = range(len(KINDS))
SQUARINGS = 5


class Goal(NamedTuple):
    """A loss, and room to work it out in.

    Attributes:
        kind: One of the three above. The variables of ``SUM_RATE`` are the logits of the powers.
        weights: ``[K]``, the ratios in which max-min wants the SINRs.
        received: ``[K, S]``, H V. ``differentiate`` replaces it.
        beams: ``[K, S]``, the precoder's conjugate transpose. Without one it is empty.
        effective: ``[K, K]``, what the users receive of each other's signals.
        real: ``[5, K, K]``: the gains, the costs, and three that the Perron root needs.
        shares: ``[2, K]``: powers, and the loss's derivative in them.
        errors: What they add to the leaked gains.
    """

    kind: int
    weights: np.ndarray
    received: Lanes
    beams: Lanes
    effective: Lanes
    real: Lanes
    shares: Lanes
    errors: Scatter | None


GAINS, COSTS, COUPLING, PROJECTOR, SPARE = range(5)


def goal_for(kind: int, weights: np.ndarray, streams: int, errors: Scatter | None) -> Goal:
    """For as many users as ``weights``."""
    users = len(weights)
    return Goal(
        kind,
        weights,
        zeros(COMPLEX, users, streams),
        zeros(DOUBLE_COMPLEX, users * (kind == PRECODED_MAX_MIN), streams),
        zeros(DOUBLE_COMPLEX, users, users),
        zeros(DOUBLE, 5, users, users),
        zeros(DOUBLE, 2, users),
        errors,
    )


@compiled
def evaluate(goal: Goal, noise: Lanes, variables: Lanes) -> Lanes:
    """The loss for ``received``, on a logarithmic scale."""
    if goal.kind == PRECODED_MAX_MIN:
        _precode(goal, noise)
    else:
        for k in range(len(goal.weights)):
            for j in range(len(goal.weights)):
                goal.effective[k, j] = goal.received[k, j]
    _fill_gains(goal)
    if goal.kind == SUM_RATE:
        return _sum_rate(goal, noise, variables)
    return _max_min(goal, noise)


@compiled
def differentiate(goal: Goal, in_variables: Lanes) -> None:
    """After ``evaluate``, makes ``received`` the D for which the loss changes by Re sum(D dHV)."""
    users, gains, costs = len(goal.weights), goal.real[GAINS], goal.real[COSTS]
    note_prices(goal.errors, gains, costs, goal.beams)
    for k in range(users):
        factor, row = reciprocal(gains[k, k]), goal.effective[k]
        own = -_leaked(gains, costs[k], k, costs[k, k]) * factor
        for j in range(users):
            row[j] = 2 * factor * (own if j == k else costs[k, j]) * conjugate(row[j])
        for s in range(goal.received.shape[1]):
            if goal.kind == PRECODED_MAX_MIN:  # being optimal, the beams count as constant
                total = row[0] * conjugate(goal.beams[0, s])
                for j in range(1, users):
                    total += row[j] * conjugate(goal.beams[j, s])
                goal.received[k, s] = total
            else:
                goal.received[k, s] = row[s]
    if goal.kind == SUM_RATE:
        shares, slopes, mean = goal.shares[0], goal.shares[1], double(0)
        for k in range(users):
            mean += shares[k] * slopes[k]
        for k in range(users):
            in_variables[k] = shares[k] * (slopes[k] - mean)


@compiled
def _leaked(gains: Lanes, factors: Lanes, user: int, noise: Lanes) -> Lanes:
    for j in range(len(gains)):
        if j != user:
            noise += factors[j] * gains[user, j]
    return noise


@compiled
def _fill_gains(goal: Goal) -> None:
    gains = goal.real[GAINS]
    for k in range(len(gains)):
        for j in range(len(gains)):
            gains[k, j] = intensity(goal.effective[k, j])
    add_leaks(goal.errors, goal.beams, gains)


@compiled
def _max_min(goal: Goal, noise: Lanes) -> Lanes:
    """log rho(A), as in ``power.closed_form.inverse_sinr``."""
    users, coupling, projector = len(goal.weights), goal.real[COUPLING], goal.real[PROJECTOR]
    _perron_projector(goal, noise)
    root = _trace_of_product(coupling, projector)
    for k in range(users):
        factor, total = goal.weights[k] / root, double(0)
        for j in range(users):
            goal.real[COSTS, k, j] = factor * projector[j, k]
            total += projector[j, k]
        goal.real[COSTS, k, k] = factor * total * noise
    return log(root)


@compiled
def _perron_projector(goal: Goal, noise: Lanes) -> None:
    """A from the gains, and p u^T / u^T p of its Perron vectors as a high power of it."""
    users, gains, coupling = len(goal.weights), goal.real[GAINS], goal.real[COUPLING]
    for k in range(users):
        need = goal.weights[k] * reciprocal(gains[k, k])
        for j in range(users):
            coupling[k, j] = need * (noise if j == k else noise + gains[k, j])
    power, square = goal.real[SPARE], goal.real[PROJECTOR]
    scale = reciprocal(sqrt(_trace_of_product(coupling, coupling)))
    for k in range(users):
        for j in range(users):
            power[k, j] = coupling[k, j] * scale
        power[k, k] += 0.25  # when interference dominates, -rho is nearly an eigenvalue too
    for _ in range(SQUARINGS):  # an odd number, so that the last lands in PROJECTOR
        for k in range(users):
            for j in range(users):
                total = power[k, 0] * power[0, j]
                for i in range(1, users):
                    total += power[k, i] * power[i, j]
                square[k, j] = total
        power, square = square, power
    trace = double(0)
    for k in range(users):
        trace += power[k, k]
    scale = 1 / trace
    for k in range(users):
        for j in range(users):
            power[k, j] *= scale


@compiled
def _trace_of_product(a: Lanes, b: Lanes) -> Lanes:
    total = double(0)
    for k in range(len(a)):
        for j in range(len(a)):
            total += a[k, j] * b[j, k]
    return total


@compiled
def _precode(goal: Goal, noise: Lanes) -> None:
    """One round of ``power.precoding.best_beams``."""
    users, powers, gains = len(goal.weights), goal.shares[0], goal.real[GAINS]
    for k in range(users):
        strength = double(0)
        for s in range(goal.received.shape[1]):
            strength += intensity(double(goal.received[k, s]))
        powers[k] = goal.weights[k] * reciprocal(strength)
    mmse_beams(goal.received, goal.errors, powers, noise, goal.beams, goal.effective)
    _fill_gains(goal)
    for k in range(users):  # the uplink's are transposed
        for j in range(k):
            gains[k, j], gains[j, k] = gains[j, k], gains[k, j]
    _perron_projector(goal, noise)
    for k in range(users):
        powers[k] = 0
    for j in range(users):
        total = double(0)
        for i in range(users):
            total += goal.real[PROJECTOR, j, i]
        for k in range(users):
            powers[k] += goal.real[COUPLING, k, j] * total
    mmse_beams(goal.received, goal.errors, powers, noise, goal.beams, goal.effective)


@compiled
def _sum_rate(goal: Goal, noise: Lanes, logits: Lanes) -> Lanes:
    """Minus the logarithm of the sum of the rates in nats."""
    users, gains, costs = len(goal.weights), goal.real[GAINS], goal.real[COSTS]
    shares, slopes, total = goal.shares[0], goal.shares[1], double(0)
    for k in range(users):
        shares[k] = where(gains[k, k] > 0, exp(double(logits[k])), 0)
        total += shares[k]
    for k in range(users):
        shares[k], slopes[k] = shares[k] / total, 0
    rate = double(0)
    for k in range(users):
        wanted, unwanted = shares[k] * gains[k, k], _leaked(gains, shares, k, noise)
        rate += log1p(wanted / unwanted)
        cost = wanted / (unwanted * (unwanted + wanted))
        for j in range(users):
            costs[k, j] = cost * gains[k, k] * (noise if j == k else shares[j])
            slopes[j] += gains[k, j] * (-1 / (unwanted + wanted) if j == k else cost)
    scale = 1 / rate
    for k in range(users):
        slopes[k] *= scale
        for j in range(users):
            costs[k, j] *= scale
    return -log(rate)
