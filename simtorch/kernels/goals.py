"""The losses, from what K users receive. They are worked out in double precision.

Each leaves behind its ``costs`` C. With s the gains, the loss then changes, to first order, as
sum_k (C_kk + sum_(j != k) C_kj s_kj) / s_kk does. The gradient and the prices of annealing both
follow from that, so a new goal has only to give its value and its costs. In a band, each subcarrier
has its own, and the changes add up.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels import rates
from simtorch.kernels.elementary import conjugate, intensity, reciprocal
from simtorch.kernels.lanes import Lanes, double, exp, log, sqrt, where
from simtorch.kernels.precoding import mmse_beams
from simtorch.kernels.rates import leaked
from simtorch.kernels.scattering import Scatter, add_leaks, note_prices
from simtorch.kernels.storage import COMPLEX, DOUBLE, DOUBLE_COMPLEX, compiled, part, zeros

KINDS = ("max_min", "sum_rate", "least_rate")  # each also with a precoder, as precoded_...
MAX_MIN, SUM_RATE, LEAST_RATE = range(len(KINDS))
SQUARINGS = 5


class Goal(NamedTuple):
    """A loss, and room to work it out in.

    Attributes:
        kind: One of the three above. ``MAX_MIN`` is for one subcarrier. The others are those of
            ``power.band``, whose variables are the logits of the powers.
        sharpness: Of ``LEAST_RATE``.
        weights: ``[K]``, the ratios in which max-min wants the SINRs.
        rates: ``[K]``, over the whole band, and then the loss's derivatives in them, negated.
        received: ``[K, S]``, H V. ``differentiate`` replaces it.
        beams: ``[K, S]``, the precoder's conjugate transpose. Without one it is empty.
        effective: ``[K, K]``, what the users receive of each other's signals.
        real: ``[5, K, K]``: the gains, the costs, and three that the Perron root needs.
        shares: ``[2, K]``: powers, and the loss's derivative in them.
        errors: What they add to the leaked gains.
    """

    kind: int
    sharpness: float
    weights: np.ndarray
    rates: Lanes
    received: Lanes
    beams: Lanes
    effective: Lanes
    real: Lanes
    shares: Lanes
    errors: Scatter | None

    def part(self, f: int) -> "Goal":
        """One subcarrier's."""
        kind, sharpness, weights, totals, received, beams, effective, real, shares, errors = self
        own = received[f], beams[f], effective[f], real[f], shares[f], part(errors, f)
        return Goal(kind, sharpness, weights, totals, *own)


GAINS, COSTS, COUPLING, PROJECTOR, SPARE = range(5)


def goal_for(
    kind: tuple[int, float],
    precoded: bool,
    weights: np.ndarray,
    shape: tuple[int, int, int],
    errors: Scatter | None,
) -> Goal:
    """Of that kind and sharpness, for (F, K, S)."""
    band, users, streams = shape
    return Goal(
        *kind,
        weights,
        zeros(DOUBLE, users),
        zeros(COMPLEX, *shape),
        zeros(DOUBLE_COMPLEX, band, users * precoded, streams),
        zeros(DOUBLE_COMPLEX, band, users, users),
        zeros(DOUBLE, band, 5, users, users),
        zeros(DOUBLE, band, 2, users),
        errors,
    )


@compiled
def evaluate(goals: Goal, noise: Lanes, variables: Lanes) -> Lanes:
    """The loss for the whole band's ``received``, on a logarithmic scale."""
    if goals.kind != MAX_MIN:
        _share_out(goals, variables)
    for f in range(len(goals.received)):
        goal = part(goals, f)
        if len(goal.beams):
            _precode(goal, noise)
        else:
            for k in range(len(goal.weights)):
                for j in range(len(goal.weights)):
                    goal.effective[k, j] = goal.received[k, j]
        _fill_gains(goal)
        if goal.kind == MAX_MIN:
            return _max_min(goal, noise)
        if len(goal.beams):  # by duality, the uplink reaches the same rates
            _transpose(goal.real[GAINS])
        rates.add(goal.real[GAINS], goal.shares[0], noise, goal.rates)
    if goals.kind == SUM_RATE:
        loss = rates.total(goals.rates)
    else:
        loss = rates.least(goals.rates, goals.sharpness)
    for f in range(len(goals.received)):
        gains, costs = goals.real[f, GAINS], goals.real[f, COSTS]
        rates.price(gains, goals.shares[f], noise, goals.rates, costs)
        if goals.beams.shape[1]:
            _from_uplink(gains, costs)
    return loss


@compiled
def differentiate(goal: Goal) -> None:
    """After ``evaluate``, makes ``received`` the D for which the loss changes by Re sum(D dHV)."""
    users, gains, costs = len(goal.weights), goal.real[GAINS], goal.real[COSTS]
    note_prices(goal.errors, gains, costs, goal.beams)
    for k in range(users):
        factor, row = reciprocal(gains[k, k]), goal.effective[k]
        own = -leaked(gains, costs[k], k, costs[k, k]) * factor
        for j in range(users):
            row[j] = 2 * factor * (own if j == k else costs[k, j]) * conjugate(row[j])
        for s in range(goal.received.shape[1]):
            if len(goal.beams):  # being optimal, the beams count as constant
                total = row[0] * conjugate(goal.beams[0, s])
                for j in range(1, users):
                    total += row[j] * conjugate(goal.beams[j, s])
                goal.received[k, s] = total
            else:
                goal.received[k, s] = row[s]


@compiled
def _share_out(goals: Goal, variables: Lanes) -> None:
    """Starts an evaluation. Nothing goes to a user who receives nothing."""
    (band, users, _), total = goals.received.shape, double(0)
    for f in range(band):
        for k in range(users):
            share = exp(rates.stretch(band) * double(variables[f * users + k]))
            goals.shares[f, 0, k] = where(_strength(goals.received[f, k]) > 0, share, 0)
            total += goals.shares[f, 0, k]
    for k in range(users):
        goals.rates[k] = 0
        for f in range(band):
            goals.shares[f, 0, k] /= total


@compiled
def _strength(row: Lanes) -> Lanes:
    total = double(0)
    for s in range(len(row)):
        total += intensity(double(row[s]))
    return total


@compiled
def _transpose(matrix: Lanes) -> None:
    for k in range(len(matrix)):
        for j in range(k):
            matrix[k, j], matrix[j, k] = matrix[j, k], matrix[k, j]


@compiled
def _from_uplink(gains: Lanes, costs: Lanes) -> None:
    """Transposes the gains back, and gives the costs that make the same derivatives of those."""
    for k in range(len(gains)):
        costs[k, k] = leaked(gains, costs[k], k, costs[k, k])
    _transpose(gains)
    _transpose(costs)
    for k in range(len(gains)):
        for j in range(len(gains)):
            if j != k:
                costs[k, j] *= gains[k, k] * reciprocal(gains[j, j])
                costs[k, k] -= costs[k, j] * gains[k, j]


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
    """MMSE beams for the powers, which for ``MAX_MIN`` take a round of ``best_beams`` to find."""
    users, powers, gains = len(goal.weights), goal.shares[0], goal.real[GAINS]
    if goal.kind == MAX_MIN:
        for k in range(users):
            powers[k] = goal.weights[k] * reciprocal(_strength(goal.received[k]))
        mmse_beams(goal.received, goal.errors, powers, noise, goal.beams, goal.effective)
        _fill_gains(goal)
        _transpose(gains)  # for the uplink
        _perron_projector(goal, noise)
        for k in range(users):
            powers[k] = 0
        for j in range(users):
            total = double(0)
            for i in range(users):
                total += goal.real[PROJECTOR, j, i]
            for k in range(users):
                powers[k] += goal.real[COUPLING, k, j] * total
    else:
        total = double(0)
        for k in range(users):
            total += powers[k]
        noise *= reciprocal(total)
    mmse_beams(goal.received, goal.errors, powers, noise, goal.beams, goal.effective)
