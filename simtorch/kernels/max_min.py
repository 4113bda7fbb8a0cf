"""The loss of max-min fairness on one subcarrier, as ``solvers.goals.MaxMin`` has it in torch.

This is the one goal with a kernel. Torch evaluates all others, at a cost that would be most of the
time for a single channel, or with a precoder. There are K users and S streams.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import conjugate, intensity, reciprocal
from simtorch.kernels.lanes import Lanes, double, exp, log, sqrt
from simtorch.kernels.settings import PRECODED_CURVATURE
from simtorch.kernels.storage import DOUBLE, DOUBLE_COMPLEX, REAL, compiled, inlined, zeros

SQUARINGS = 5
GAINS, COUPLING, SPARE, PROJECTOR = range(4)


class MaxMin(NamedTuple):
    """The goal and its workspace. For any other goal, K is 0.

    Attributes:
        ratios: ``[K]``, in which the SINRs are wanted.
        noises: ``[K]``, at each user.
        shares: ``[K]``, the best powers.
        matrices: ``[4, K, K]``: the gains over the noise, A, a spare, and A's Perron projector.
        fields: ``[3, K, S]``: Y over the noise, the precoder's adjoint, and their product.
        duals: ``[1, K, 2]``, with a precoder: the ``weights`` of ``annealing.Chain``.
    """

    ratios: np.ndarray
    noises: Lanes
    shares: Lanes
    matrices: Lanes
    fields: Lanes
    duals: Lanes


def max_min_for(ratios: np.ndarray, streams: int) -> MaxMin:
    """Allocate the workspace."""
    users = len(ratios)
    matrices = zeros(DOUBLE, 4, users, users), zeros(DOUBLE_COMPLEX, 3, users, streams)
    by_user = zeros(REAL, users), zeros(DOUBLE, users)
    return MaxMin(ratios, *by_user, *matrices, zeros(REAL, 1, users, 2))


@compiled
def evaluate(goal: MaxMin, received: Lanes, leakage: Lanes, weights: Lanes) -> Lanes:
    """Return the loss, and write its derivatives in the gains |Y|^2 into ``weights [K, K]``.

    Any ``leakage [K, K]`` from errors adds to the leaked gains.
    """
    users, gains = len(goal.ratios), goal.matrices[GAINS]
    for k in range(users):
        factor = 1 / double(goal.noises[k])
        for j in range(users):
            gain = intensity(received[k, j])
            if leakage.size and j != k:
                gain += leakage[k, j].real
            gains[k, j] = factor * gain
    loss = _balance(goal.ratios, goal.matrices, goal.shares)
    for k in range(users):
        for j in range(users):
            weights[k, j] = goal.matrices[SPARE, k, j] / goal.noises[k]
    return loss


@compiled
def evaluate_precoded(
    goal: MaxMin, received: Lanes, weights: Lanes, slopes: Lanes, basis: Lanes
) -> Lanes:
    """Return the loss behind the best precoder, and write a ``search.newton.Model``."""
    ratios, noises, shares, matrices, fields, duals = goal
    (users, streams), scaled, beams, effective = received.shape, fields[0], fields[1], fields[2]
    for k in range(users):
        factor, power = 1 / sqrt(double(noises[k])), double(0)
        for s in range(streams):
            scaled[k, s] = factor * received[k, s]
            power += intensity(scaled[k, s])
        shares[k] = ratios[k] * reciprocal(power)
    loss = double(0)
    for downlink in range(2):  # first, one round of balancing the dual uplink
        _mmse_beams(scaled, shares, beams, effective)
        for k in range(users):
            duals[0, k, 0] = sqrt(shares[k] / noises[k])
            for j in range(users):
                matrices[GAINS, k, j] = intensity(effective[k, j] if downlink else effective[j, k])
        loss = _balance(ratios, matrices, shares)
    for k in range(users):  # being optimal, the beams count as constant
        own, sinr, factor = matrices[SPARE, k], ratios[k] * exp(-loss), 1 / double(noises[k])
        duals[0, k, 1] = -own[k] * matrices[GAINS, k, k] * sinr
        for j in range(users):
            slopes[k, j] = (2 * own[j] * sqrt(factor)) * effective[k, j]
            weights[k, j] = own[j] * factor * PRECODED_CURVATURE / (1 + sinr)
        for s in range(streams):
            basis[s, k] = conjugate(beams[k, s])
    return loss


@compiled
def _balance(ratios: np.ndarray, matrices: Lanes, shares: Lanes) -> Lanes:
    """Return log rho(A). Write the best powers, and into ``SPARE`` the derivatives in the gains.

    A = diag(ratio_k / s_kk) (leaked gains + 1), and 1 / rho(A) is the best common SINR.
    """
    users, gains, coupling = len(ratios), matrices[GAINS], matrices[COUPLING]
    for k in range(users):
        need = ratios[k] * reciprocal(gains[k, k])
        for j in range(users):
            coupling[k, j] = need if j == k else need * (1 + gains[k, j])
    slopes, projector = matrices[SPARE], matrices[PROJECTOR]
    _fill_projector(coupling, slopes, projector)
    root, spent = _trace_of_product(coupling, projector), double(0)
    for k in range(users):
        factor = reciprocal(root * gains[k, k])
        own = share = double(0)
        for j in range(users):
            slopes[k, j] = ratios[k] * factor * projector[j, k]
            own += coupling[k, j] * projector[j, k]
            for i in range(users):
                share += coupling[k, j] * projector[j, i]
        slopes[k, k], shares[k], spent = -own * factor, share, spent + share
    for k in range(users):
        shares[k] /= spent
    return log(root)


@compiled
def _fill_projector(matrix: Lanes, power: Lanes, square: Lanes) -> None:
    """Write p u^T / u^T p for the Perron vectors p and u into ``square``, as a high power."""
    users, scale = len(matrix), reciprocal(sqrt(_trace_of_product(matrix, matrix)))
    for k in range(users):
        for j in range(users):
            power[k, j] = matrix[k, j] * scale
        power[k, k] += 0.25  # when interference dominates, -rho is nearly an eigenvalue too
    for _ in range(SQUARINGS):  # an odd number, so that the last lands in the right array
        for k in range(users):
            for j in range(users):
                total = double(0)
                for i in range(users):
                    total += power[k, i] * power[i, j]
                square[k, j] = total
        power, square = square, power
    trace = double(0)
    for k in range(users):
        trace += power[k, k]
    scale = 1 / trace
    for i in range(power.size):
        power.flat[i] *= scale


@inlined
def _trace_of_product(a: Lanes, b: Lanes) -> Lanes:
    total = double(0)
    for k in range(len(a)):
        for j in range(len(a)):
            total += a[k, j] * b[j, k]
    return total


@compiled
def _mmse_beams(received: Lanes, powers: Lanes, beams: Lanes, square: Lanes) -> None:
    """Solve (I + Y Y^H diag(q)) X = Y, where q is the uplink's powers scaled to a sum of 1.

    ``beams`` becomes X with unit rows, and ``square`` becomes Y X^H.
    """
    (users, streams), spent = received.shape, double(0)
    for k in range(users):
        spent += powers[k]
        for s in range(streams):
            beams[k, s] = received[k, s]
    _times_adjoint(received, beams, square)
    for j in range(users):
        share = powers[j] * reciprocal(spent)
        for k in range(users):
            square[k, j] *= share
        square[j, j] += 1
    for k in range(users):  # Gauss-Jordan; a positive matrix times a diagonal needs no pivoting
        pivot = 1 / square[k, k].real
        for i in range(users):
            if i != k:
                factor = square[i, k] * pivot
                for j in range(k + 1, users):
                    square[i, j] -= factor * square[k, j]
                for s in range(streams):
                    beams[i, s] -= factor * beams[k, s]
    for k in range(users):
        power = double(0)
        for s in range(streams):
            power += intensity(beams[k, s])
        scale = reciprocal(sqrt(power))
        for s in range(streams):
            beams[k, s] *= scale
    _times_adjoint(received, beams, square)


@compiled
def _times_adjoint(a: Lanes, b: Lanes, out: Lanes) -> None:
    for k in range(len(a)):
        for j in range(len(b)):
            total = a[k, 0] * conjugate(b[j, 0])
            for s in range(1, a.shape[1]):
                total += a[k, s] * conjugate(b[j, s])
            out[k, j] = total
