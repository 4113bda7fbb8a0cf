"""The losses as functions of the effective channel H V of K users, in double precision.

Each loss also computes coefficients C that linearise it. With s_kj the power gain from stream j to
user k, the loss changes to first order as sum_k (C_kk + sum_(j != k) C_kj s_kj) / s_kk does. The
gradient and annealing's estimate of a move both follow from C, so a new loss has only to give its
value and its C. In a band, each subcarrier has its own C, and the changes add up.
"""

import math
from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import (
    conjugate,
    copy,
    dot,
    intensity,
    reciprocal,
    squared_norm,
    summed,
)
from simtorch.kernels.lanes import Lanes, double, exp, log, sqrt, where
from simtorch.kernels.scattering import Scattering, add_leakage, store_leakage_slopes
from simtorch.kernels.storage import compiled, inlined, part

KINDS = ("max_min", "sum_rate", "least_rate")  # each with or without a precoder
MAX_MIN, SUM_RATE, LEAST_RATE = range(len(KINDS))
SQUARINGS = 5


class LossState(NamedTuple):
    """The choice of a loss, and its workspace.

    Attributes:
        kind: An index into ``KINDS``. ``MAX_MIN`` is for one subcarrier, and has optimal powers.
            The other losses have the logits of the powers as variables.
        sharpness: Of the smooth minimum in ``LEAST_RATE``.
        weights: ``[K]``, the ratios in which max-min wants the SINRs.
        rates: ``[K]``, in nats summed over the band, and later minus the loss's slopes in them.
        received: ``[K, S]``, H V. ``differentiate`` overwrites it.
        beams: ``[K, S]``, the precoder's conjugate transpose. Without a precoder it is empty.
        effective: ``[K, K]``, H V times any precoder.
        matrices: ``[5, K, K]``: the gains s, the coefficients C, and three for the Perron root.
        shares: ``[2, K]``: the powers, and the loss's derivatives in them.
        errors: The errors that add to the leaked gains, if any.
    """

    kind: int
    sharpness: float
    weights: np.ndarray
    rates: Lanes
    received: Lanes
    beams: Lanes
    effective: Lanes
    matrices: Lanes
    shares: Lanes
    errors: Scattering | None

    def part(self, f: int) -> "LossState":
        received, beams, effective, matrices, shares, errors = self[4:]
        own = received[f], beams[f], effective[f], matrices[f], shares[f], part(errors, f)
        return LossState(*self[:4], *own)


GAINS, COEFFICIENTS, COUPLING, PROJECTOR, SPARE = range(5)


@compiled
def evaluate(state: LossState, noise: Lanes, variables: Lanes) -> Lanes:
    """Return the loss, a logarithm, for all subcarriers' ``state.received``, and compute its C."""
    if state.kind != MAX_MIN:
        _set_powers(state, variables)
        state.rates[:] = 0
    for f in range(len(state.received)):
        subcarrier = part(state, f)
        if len(subcarrier.beams):
            _precode(subcarrier, noise)
        else:
            copy(subcarrier.received, subcarrier.effective)
        _fill_gains(subcarrier)
        if subcarrier.kind == MAX_MIN:
            return _max_min(subcarrier, noise)
        if len(subcarrier.beams):  # by duality, the uplink reaches the same rates
            _transpose(subcarrier.matrices[GAINS])
        _add_rates(subcarrier.matrices[GAINS], subcarrier.shares[0], noise, subcarrier.rates)
    if state.kind == SUM_RATE:
        loss = _sum_rate_loss(state.rates)
    else:
        loss = _least_rate_loss(state.rates, state.sharpness)
    for f in range(len(state.received)):
        gains, coefficients = state.matrices[f, GAINS], state.matrices[f, COEFFICIENTS]
        _rate_coefficients(gains, state.shares[f], noise, state.rates, coefficients)
        if state.beams.shape[1]:
            _to_downlink(gains, coefficients)
    return loss


@compiled
def differentiate(state: LossState) -> None:
    """After ``evaluate``, overwrite ``received`` with the D for which d loss = Re sum(D dHV)."""
    users = len(state.weights)
    gains, coefficients = state.matrices[GAINS], state.matrices[COEFFICIENTS]
    store_leakage_slopes(state.errors, gains, coefficients, state.beams)
    for k in range(users):
        factor, row = reciprocal(gains[k, k]), state.effective[k]
        own = -_noise_and_leakage(gains, coefficients[k], k, coefficients[k, k]) * factor
        for j in range(users):
            row[j] = 2 * factor * (own if j == k else coefficients[k, j]) * conjugate(row[j])
    if len(state.beams):  # being optimal, the beams count as constant
        _times_adjoint(state.effective, state.beams.T, state.received)
    else:
        copy(state.effective, state.received)


@compiled
def _set_powers(state: LossState, variables: Lanes) -> None:
    """Set the powers to the softmax of sqrt(F) times the variables. Blocked users get none."""
    (band, users, _), total = state.received.shape, double(0)
    for f in range(band):
        for k in range(users):
            share = exp(math.sqrt(band) * double(variables[f * users + k]))
            state.shares[f, 0, k] = where(squared_norm(state.received[f, k]) > 0, share, 0)
            total += state.shares[f, 0, k]
    for k in range(users):
        for f in range(band):
            state.shares[f, 0, k] /= total


@compiled
def _transpose(matrix: Lanes) -> None:
    for k in range(len(matrix)):
        for j in range(k):
            matrix[k, j], matrix[j, k] = matrix[j, k], matrix[k, j]


@compiled
def _to_downlink(gains: Lanes, coefficients: Lanes) -> None:
    """Transpose the uplink's gains back, and convert its coefficients to the same derivatives."""
    for k in range(len(gains)):
        coefficients[k, k] = _noise_and_leakage(gains, coefficients[k], k, coefficients[k, k])
    _transpose(gains)
    _transpose(coefficients)
    for k in range(len(gains)):
        for j in range(len(gains)):
            if j != k:
                coefficients[k, j] *= gains[k, k] * reciprocal(gains[j, j])
                coefficients[k, k] -= coefficients[k, j] * gains[k, j]


@compiled
def _fill_gains(state: LossState) -> None:
    gains = state.matrices[GAINS]
    for k in range(len(gains)):
        for j in range(len(gains)):
            gains[k, j] = intensity(state.effective[k, j])
    add_leakage(state.errors, state.beams, gains)


@compiled
def _max_min(state: LossState, noise: Lanes) -> Lanes:
    """Return log rho(A), where the Perron root rho(A) is 1 over the best common SINR_k / w_k."""
    users = len(state.weights)
    coupling, projector = state.matrices[COUPLING], state.matrices[PROJECTOR]
    _perron_projector(state, noise)
    root = _trace_of_product(coupling, projector)
    for k in range(users):
        factor = state.weights[k] / root
        for j in range(users):
            state.matrices[COEFFICIENTS, k, j] = factor * projector[j, k]
        state.matrices[COEFFICIENTS, k, k] = factor * summed(projector[:, k]) * noise
    return log(root)


@compiled
def _perron_projector(state: LossState, noise: Lanes) -> None:
    """Compute A = diag(w_k / s_kk) (leaked gains + noise), and its Perron projector.

    That is p u^T / u^T p for the Perron vectors p and u, found as a high power of A.
    """
    users, gains, coupling = len(state.weights), state.matrices[GAINS], state.matrices[COUPLING]
    for k in range(users):
        need = state.weights[k] * reciprocal(gains[k, k])
        for j in range(users):
            coupling[k, j] = need * (noise if j == k else noise + gains[k, j])
    power, square = state.matrices[SPARE], state.matrices[PROJECTOR]
    scale = reciprocal(sqrt(_trace_of_product(coupling, coupling)))
    for k in range(users):
        for j in range(users):
            power[k, j] = coupling[k, j] * scale
        power[k, k] += 0.25  # when interference dominates, -rho is nearly an eigenvalue too
    for _ in range(SQUARINGS):  # an odd number, so that the last lands in PROJECTOR
        for k in range(users):
            for j in range(users):
                square[k, j] = dot(power[k], power[:, j])
        power, square = square, power
    trace = double(0)
    for k in range(users):
        trace += power[k, k]
    _scale(power, 1 / trace)


@compiled
def _trace_of_product(a: Lanes, b: Lanes) -> Lanes:
    total = double(0)
    for k in range(len(a)):
        for j in range(len(a)):
            total += a[k, j] * b[j, k]
    return total


@compiled
def _precode(state: LossState, noise: Lanes) -> None:
    """Compute the MMSE beams. ``MAX_MIN`` first finds powers, by one round of SINR balancing."""
    users, powers, gains = len(state.weights), state.shares[0], state.matrices[GAINS]
    if state.kind == MAX_MIN:
        for k in range(users):
            powers[k] = state.weights[k] * reciprocal(squared_norm(state.received[k]))
        _mmse_beams(state, noise)
        _fill_gains(state)
        _transpose(gains)  # for the uplink
        _perron_projector(state, noise)
        powers[:] = 0
        for j in range(users):
            total = summed(state.matrices[PROJECTOR, j])
            for k in range(users):
                powers[k] += state.matrices[COUPLING, k, j] * total
    else:
        noise *= reciprocal(summed(powers))
    _mmse_beams(state, noise)


@compiled
def _noise_and_leakage(gains: Lanes, factors: Lanes, user: int, noise: Lanes) -> Lanes:
    """Return the noise plus the other streams' gains at ``user``, each times its factor."""
    for j in range(len(gains)):
        if j != user:
            noise += factors[j] * gains[user, j]
    return noise


@compiled
def _add_rates(gains: Lanes, powers: Lanes, noise: Lanes, rates: Lanes) -> None:
    """Add one subcarrier's rates, in nats, to ``rates``."""
    for k in range(len(rates)):
        sinr = powers[k] * gains[k, k] / _noise_and_leakage(gains, powers, k, noise)
        rates[k] += where(sinr < 1e-8, sinr, log(1 + sinr))


@compiled
def _sum_rate_loss(rates: Lanes) -> Lanes:
    """Return -log(sum of the rates), and overwrite ``rates`` with minus its derivatives."""
    rate = summed(rates)
    rates[:] = 1 / rate
    return -log(rate)


@compiled
def _least_rate_loss(rates: Lanes, sharpness: float) -> Lanes:
    """Return -log(smooth minimum of nonzero rates), and set ``rates`` to minus its derivatives."""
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
def _rate_coefficients(
    gains: Lanes, shares: Lanes, noise: Lanes, rate_slopes: Lanes, coefficients: Lanes
) -> None:
    """Compute one subcarrier's C and power derivatives, from ``rate_slopes`` = -d loss / d rate."""
    powers, slopes = shares[0], shares[1]
    slopes[:] = 0
    for k in range(len(rate_slopes)):
        wanted, unwanted = powers[k] * gains[k, k], _noise_and_leakage(gains, powers, k, noise)
        own = rate_slopes[k] / (unwanted + wanted)
        leakage_slope = own * wanted / unwanted
        for j in range(len(rate_slopes)):
            coefficients[k, j] = leakage_slope * gains[k, k] * (noise if j == k else powers[j])
            slopes[j] += gains[k, j] * (-own if j == k else leakage_slope)


@compiled
def power_gradient(shares: Lanes, gradient: Lanes) -> None:
    """After ``evaluate``, compute the gradient in the power variables from ``shares [F, 2, K]``."""
    (band, _, users), mean = shares.shape, double(0)
    for f in range(band):
        for k in range(users):
            mean += shares[f, 0, k] * shares[f, 1, k]
    for f in range(band):
        for k in range(users):
            gradient[f * users + k] = math.sqrt(band) * shares[f, 0, k] * (shares[f, 1, k] - mean)


@compiled
def _mmse_beams(state: LossState, noise: Lanes) -> None:
    """Compute the MMSE beams for the effective channel Y = ``state.received``.

    Solves (I + Y Y^H diag(q) / noise) X = Y, where q is the powers scaled to a sum of 1. ``beams``
    becomes X with unit rows, and ``effective`` becomes Y X^H. With errors, the first Y on each side
    is whitened against the users' error covariances Q_k.
    """
    powers, beams, square = state.shares[0], state.beams, state.effective
    users, scale = len(powers), reciprocal(summed(powers) * noise)
    copy(state.received, beams)
    _whiten(state.errors, beams, powers, scale * (1 - 1 / users))
    _times_adjoint(beams, state.received, square)
    for k in range(users):
        for j in range(users):
            square[k, j] *= powers[j] * scale
        square[k, k] += 1
    _eliminate(square, beams)
    for k in range(users):
        _scale(beams[k], reciprocal(sqrt(squared_norm(beams[k]))))
    _times_adjoint(state.received, beams, square)


@compiled
def _whiten(errors: Scattering | None, rows: Lanes, powers: Lanes, scale: Lanes) -> None:
    """Multiply ``rows`` from the right by the inverse of I + scale sum_k powers_k Q_k."""
    if errors is None or not errors.covariances.size:
        return
    matrix, size = errors.whitening, rows.shape[1]
    for s in range(size):
        for r in range(size):
            matrix[s, r] = dot(powers, errors.covariances[:, s * size + r]) * scale
        matrix[s, s] += 1
    _eliminate(matrix.T, rows.T)
    for s in range(size):
        pivot = 1 / matrix[s, s].real
        for k in range(len(rows)):
            rows[k, s] *= pivot


@inlined
def _eliminate(matrix: Lanes, rows: Lanes) -> None:
    """Apply to ``rows`` the row operations that would make ``matrix`` diagonal (Gauss-Jordan).

    The matrix must be a positive definite one times a diagonal, so that it needs no pivoting.
    """
    for k in range(len(matrix)):
        pivot = 1 / matrix[k, k].real
        for i in range(len(matrix)):
            if i != k:
                factor = matrix[i, k] * pivot
                for j in range(k + 1, len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
                for n in range(rows.shape[1]):
                    rows[i, n] -= factor * rows[k, n]


@inlined
def _scale(array: Lanes, factor: Lanes) -> None:
    for i in range(array.size):
        array.flat[i] *= factor


@compiled
def _times_adjoint(a: Lanes, b: Lanes, out: Lanes) -> None:
    for k in range(len(a)):
        for j in range(len(b)):
            total = a[k, 0] * conjugate(b[j, 0])
            for n in range(1, a.shape[1]):
                total += a[k, n] * conjugate(b[j, n])
            out[k, j] = total
