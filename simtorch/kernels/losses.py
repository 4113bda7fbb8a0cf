"""The losses as functions of the effective channel H V of K users, in double precision.

Each loss also computes coefficients C that linearise it. With s_kj the power gain from stream j to
user k, the loss changes to first order as sum_k (C_kk + sum_(j != k) C_kj s_kj) / s_kk does. The
gradient and annealing's estimate of a move both follow from C, so a new loss has only to give its
value and its C. In a band, each subcarrier has its own C, and the changes add up.
"""

import math
from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import conjugate, intensity, log1p, reciprocal
from simtorch.kernels.lanes import Lanes, double, exp, log, sqrt, where
from simtorch.kernels.scattering import Scattering, add_leakage, store_leakage_slopes
from simtorch.kernels.storage import COMPLEX, DOUBLE, DOUBLE_COMPLEX, compiled, inlined, part, zeros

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


def loss_state_for(
    kind: tuple[int, float],
    precoded: bool,
    weights: np.ndarray,
    shape: tuple[int, int, int],
    errors: Scattering | None,
) -> LossState:
    """Allocate the state for a loss's (kind, sharpness), and ``shape`` (F, K, S)."""
    band, users, streams = shape
    return LossState(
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
def evaluate(state: LossState, noise: Lanes, variables: Lanes) -> Lanes:
    """Return the loss, a logarithm, for all subcarriers' ``state.received``, and compute its C."""
    if state.kind != MAX_MIN:
        _set_powers(state, variables)
    for f in range(len(state.received)):
        subcarrier = part(state, f)
        if len(subcarrier.beams):
            _precode(subcarrier, noise)
        else:
            for k in range(len(subcarrier.weights)):
                for j in range(len(subcarrier.weights)):
                    subcarrier.effective[k, j] = subcarrier.received[k, j]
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
        for s in range(state.received.shape[1]):
            if len(state.beams):  # being optimal, the beams count as constant
                total = row[0] * conjugate(state.beams[0, s])
                for j in range(1, users):
                    total += row[j] * conjugate(state.beams[j, s])
                state.received[k, s] = total
            else:
                state.received[k, s] = row[s]


@compiled
def _set_powers(state: LossState, variables: Lanes) -> None:
    """Zero the rates, and set the powers to the variables' softmax. Blocked users get none."""
    (band, users, _), total = state.received.shape, double(0)
    for f in range(band):
        for k in range(users):
            share = exp(_logit_scale(band) * double(variables[f * users + k]))
            state.shares[f, 0, k] = where(_squared_norm(state.received[f, k]) > 0, share, 0)
            total += state.shares[f, 0, k]
    for k in range(users):
        state.rates[k] = 0
        for f in range(band):
            state.shares[f, 0, k] /= total


@compiled
def _squared_norm(row: Lanes) -> Lanes:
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
        factor, total = state.weights[k] / root, double(0)
        for j in range(users):
            state.matrices[COEFFICIENTS, k, j] = factor * projector[j, k]
            total += projector[j, k]
        state.matrices[COEFFICIENTS, k, k] = factor * total * noise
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
def _precode(state: LossState, noise: Lanes) -> None:
    """Compute the MMSE beams. ``MAX_MIN`` first finds powers, by one round of SINR balancing."""
    users, powers, gains = len(state.weights), state.shares[0], state.matrices[GAINS]
    if state.kind == MAX_MIN:
        for k in range(users):
            powers[k] = state.weights[k] * reciprocal(_squared_norm(state.received[k]))
        _mmse_beams(state.received, state.errors, powers, noise, state.beams, state.effective)
        _fill_gains(state)
        _transpose(gains)  # for the uplink
        _perron_projector(state, noise)
        for k in range(users):
            powers[k] = 0
        for j in range(users):
            total = double(0)
            for i in range(users):
                total += state.matrices[PROJECTOR, j, i]
            for k in range(users):
                powers[k] += state.matrices[COUPLING, k, j] * total
    else:
        total = double(0)
        for k in range(users):
            total += powers[k]
        noise *= reciprocal(total)
    _mmse_beams(state.received, state.errors, powers, noise, state.beams, state.effective)


@inlined
def _logit_scale(band: int) -> float:
    """Return the factor from a power variable to its logit, for ``band`` subcarriers."""
    return math.sqrt(band)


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
        rates[k] += log1p(powers[k] * gains[k, k] / _noise_and_leakage(gains, powers, k, noise))


@compiled
def _sum_rate_loss(rates: Lanes) -> Lanes:
    """Return -log(sum of the rates), and overwrite ``rates`` with minus its derivatives."""
    rate = double(0)
    for k in range(len(rates)):
        rate += rates[k]
    for k in range(len(rates)):
        rates[k] = 1 / rate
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
    for k in range(len(rate_slopes)):
        slopes[k] = 0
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
            gradient[f * users + k] = (
                _logit_scale(band) * shares[f, 0, k] * (shares[f, 1, k] - mean)
            )


@compiled
def _mmse_beams(
    received: Lanes,
    errors: Scattering | None,
    powers: Lanes,
    noise: Lanes,
    beams: Lanes,
    square: Lanes,
) -> None:
    """Compute the MMSE beams for the effective channel Y = ``received [K, N]``.

    Solves (I + Y Y^H diag(q) / noise) X = Y, where q is ``powers`` scaled to a sum of 1. ``beams``
    becomes X with unit rows, and ``square`` becomes Y X^H. The matrix is a positive definite one
    times a diagonal, so elimination needs no pivots. With errors, the first Y on each side is
    whitened against the users' error covariances Q_k.
    """
    users, antennas = received.shape
    total = double(0)
    for k in range(users):
        total += powers[k]
        for n in range(antennas):
            beams[k, n] = received[k, n]
    scale = reciprocal(total * noise)
    _whiten(errors, beams, powers, scale * (1 - 1 / users))
    _times_adjoint(beams, received, square)
    for k in range(users):
        for j in range(users):
            square[k, j] *= powers[j] * scale
        square[k, k] += 1
    for k in range(users):
        pivot = 1 / square[k, k].real
        for i in range(users):
            if i != k:
                factor = square[i, k] * pivot
                for j in range(k + 1, users):
                    square[i, j] -= factor * square[k, j]
                for n in range(antennas):
                    beams[i, n] -= factor * beams[k, n]
    for k in range(users):
        total = double(0)
        for n in range(antennas):
            total += intensity(beams[k, n])
        scale = reciprocal(sqrt(total))
        for n in range(antennas):
            beams[k, n] *= scale
    _times_adjoint(received, beams, square)


@compiled
def _whiten(errors: Scattering | None, rows: Lanes, powers: Lanes, scale: Lanes) -> None:
    """Multiply ``rows`` by the inverse of I + scale sum_k powers_k Q_k, by column operations."""
    if errors is None or not errors.covariances.size:
        return
    covariances, matrix, size = errors.covariances, errors.whitening, rows.shape[1]
    for s in range(size):
        for r in range(size):
            total = powers[0] * covariances[0, s * size + r]
            for k in range(1, len(powers)):
                total += powers[k] * covariances[k, s * size + r]
            matrix[s, r] = total * scale
        matrix[s, s] += 1
    for s in range(size):
        pivot = 1 / matrix[s, s].real
        for r in range(size):
            if r != s:
                factor = matrix[s, r] * pivot
                for i in range(s + 1, size):
                    matrix[i, r] -= factor * matrix[i, s]
                for k in range(len(rows)):
                    rows[k, r] -= factor * rows[k, s]
    for s in range(size):
        pivot = 1 / matrix[s, s].real
        for k in range(len(rows)):
            rows[k, s] *= pivot


@compiled
def _times_adjoint(a: Lanes, b: Lanes, out: Lanes) -> None:
    for k in range(len(a)):
        for j in range(len(b)):
            total = a[k, 0] * conjugate(b[j, 0])
            for n in range(1, a.shape[1]):
                total += a[k, n] * conjugate(b[j, n])
            out[k, j] = total
