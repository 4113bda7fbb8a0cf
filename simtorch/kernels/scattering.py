"""The mean interference that independent errors in the atoms and in the channel cause.

An atom's error scatters part of the field x ``[S]`` that arrives there. User k receives that part
with the weight w_k = variance |b_k|^2 |t|^2, where t is the atom's response and b_k its channel to
the user. So a beam u leaks u^H Q_k u more to user k, with the error covariance Q_k = sum over atoms
of w_k x* x^T. With ``errors=None``, or with zero variances, these functions do nothing.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, adjoint, backward_fields
from simtorch.kernels.elementary import conjugate, dot, intensity, reciprocal
from simtorch.kernels.lanes import Lanes, double, single
from simtorch.kernels.states import add_amplitude_gradient
from simtorch.kernels.storage import (
    COMPLEX,
    DOUBLE_COMPLEX,
    REAL,
    Batch,
    compiled,
    write_complex,
    zeros,
)

ATOMS, CHANNEL = range(2)


class Scattering(NamedTuple):
    """The errors' variances and a workspace, for L layers of M atoms, K users and S streams.

    Attributes:
        variances: Of each atom's response, and of each channel entry over the entries' mean power.
        covariances: ``[K, S D]``, each Q_k with D = S, its diagonal with D = 1, or none with D = 0.
        leakage_slopes: ``[K, K]``, the loss's derivatives in the leaked gains.
        weights: ``[L, M, K]``, w.
        weight_slopes: ``[L, M, K]``, the loss's derivatives in w.
        adjoint_field: ``[M, K]``, the adjoint of the channels b.
        source: ``[M, K]``, what one layer adds to ``adjoint_field``.
        precoder: ``[K, S]``, the digital precoder, transposed.
        whitening: ``[S, S]``, workspace for the precoder's whitening matrix.
    """

    variances: np.ndarray
    covariances: Lanes
    leakage_slopes: Lanes
    weights: Lanes
    weight_slopes: Lanes
    adjoint_field: Lanes
    source: Lanes
    precoder: Lanes
    whitening: Lanes

    def part(self, f: int) -> "Scattering":
        variances, covariances, leakage_slopes, weights = self[:4]
        return Scattering(variances, covariances[f], leakage_slopes, weights[f], *self[4:])


def scattering_for(
    variances: np.ndarray, shape: tuple[int, ...], streams: int, width: int
) -> Scattering:
    """Allocate the workspace for ``shape`` (F, L, M, K), with ``width`` = S D."""
    band, layers, atoms, users = shape
    squares = zeros(COMPLEX, band, users, width), zeros(REAL, users, users)
    weights = zeros(REAL, *shape), zeros(REAL, layers, atoms, users)
    fields = zeros(COMPLEX, atoms, users), zeros(COMPLEX, atoms, users)
    precoding = zeros(COMPLEX, users, streams), zeros(DOUBLE_COMPLEX, streams, streams)
    return Scattering(variances, *squares, *weights, *fields, *precoding)


@compiled
def compute_covariances(errors: Scattering | None, stack: Cascade, channels: Lanes) -> None:
    """Compute each user's error covariance Q_k, after the forward pass."""
    if errors is None or not errors.covariances.size:
        return
    (layers, atoms, streams), Q = stack.arriving.shape, errors.covariances
    users, depth = len(Q), Q.shape[1] // streams
    _compute_weights(stack, errors, channels)
    Q[:] = 0
    for layer in range(0 if errors.variances[ATOMS] else layers - 1, layers):
        weights, field = errors.weights[layer], stack.arriving[layer]
        for s in range(streams):
            for r in range(s if depth == 1 else 0, s + 1):
                at = s if depth == 1 else s * streams + r
                for first in range(0, users, 4):  # four sums stay in registers
                    i, j = first, min(first + 1, users - 1)
                    k, n = min(first + 2, users - 1), min(first + 3, users - 1)
                    a, b, c, d = (Q[i, at], Q[j, at], Q[k, at], Q[n, at])
                    for m in range(atoms):
                        z, w = conjugate(field[m, s]) * field[m, r], weights[m]
                        a, b = a + w[np.uint64(i)] * z, b + w[np.uint64(j)] * z
                        c, d = c + w[np.uint64(k)] * z, d + w[np.uint64(n)] * z
                    (Q[i, at], Q[j, at], Q[k, at], Q[n, at]) = a, b, c, d
    for k in range(users):
        for s in range(depth):
            for r in range(s):
                Q[k, r * streams + s] = conjugate(Q[k, s * streams + r])


@compiled
def _compute_weights(stack: Cascade, errors: Scattering, channels: Lanes) -> None:
    """Compute the weights w. An error in the channel acts like one more in the last layer."""
    (layers, atoms, users), variance = channels.shape, errors.variances[ATOMS]
    if variance:
        backward_fields(stack, channels)
    for layer in range(0 if variance else layers - 1, layers):
        for k in range(users):
            channel_error = single(0)
            if layer == layers - 1:
                for m in range(atoms):
                    channel_error += intensity(channels[layer, m, k])
                channel_error *= errors.variances[CHANNEL] / atoms
            for m in range(atoms):
                scattered = variance * intensity(channels[layer, m, k]) + channel_error
                errors.weights[layer, m, k] = scattered * intensity(stack.responses[layer, m])


@compiled
def add_leakage(errors: Scattering | None, beams: Lanes, gains: Lanes) -> None:
    """Add u^H Q_k u to the leaked ``gains [K, K]``. ``beams [K, S]`` has each u^H, or is empty."""
    if errors is None or not errors.covariances.size:
        return
    for k in range(len(gains)):
        own = errors.covariances[k]
        for j in range(len(gains)):
            if j != k:
                gains[k, j] += _quadratic(own, beams[j]) if len(beams) else double(own[j].real)


@compiled
def _quadratic(matrix: Lanes, row: Lanes) -> Lanes:
    """Return row Q row^H, for a flattened Hermitian Q."""
    total, size = double(0), len(row)
    for s in range(size):
        rest = 0.5 * matrix[s * size + s].real * conjugate(row[s])
        for r in range(s):
            rest += matrix[s * size + r] * conjugate(row[r])
        total += (row[s] * rest).real
    return 2 * total


@compiled
def store_leakage_slopes(
    errors: Scattering | None, gains: Lanes, coefficients: Lanes, beams: Lanes
) -> None:
    """Store what the gradient needs of the loss: its slopes in the leaked gains, and the beams."""
    if errors is None:
        return
    for k in range(len(gains)):
        for j in range(len(gains)):
            errors.leakage_slopes[k, j] = coefficients[k, j] * reciprocal(gains[k, k])
        errors.leakage_slopes[k, k] = 0
        for s in range(beams.shape[1] if len(beams) else 0):
            errors.precoder[k, s] = conjugate(beams[k, s])


@compiled
def add_adjoint_source(
    errors: Scattering | None, stack: Cascade, layer: int, precoded: bool
) -> None:
    """Add a layer's scattering to the adjoint ``stack.behind``, and compute ``weight_slopes``."""
    if errors is None or not errors.covariances.size:
        return
    (atoms, streams), users = stack.behind.shape, len(errors.leakage_slopes)
    for m in range(atoms if errors.variances[ATOMS] or layer == len(stack.hops) else 0):
        field, behind = stack.arriving[layer, m], stack.behind[m]
        response = stack.responses[layer, m]
        weights, weight_slopes = errors.weights[layer, m], errors.weight_slopes[layer, m]
        factor = conjugate(response) * (2 / (intensity(response) + 1e-30))
        weight_slopes[:] = 0
        for j in range(users):
            beam = dot(field, errors.precoder[j]) if precoded else field[j]
            power, slope = intensity(beam), single(0)
            for k in range(users):
                slope += errors.leakage_slopes[k, j] * weights[k]
                weight_slopes[k] += errors.leakage_slopes[k, j] * power
            source = factor * conjugate(beam) * slope
            if precoded:
                for s in range(streams):
                    behind[s] += source * errors.precoder[j, s]
            else:
                behind[j] += source


@compiled
def add_backward_gradient(
    errors: Scattering | None, stack: Cascade, channels: Lanes, out: Lanes
) -> None:
    """Add the gradient through the channels b, after every layer's ``add_adjoint_source``."""
    if errors is None or not errors.variances[ATOMS]:
        return
    (layers, atoms, users), variance = channels.shape, errors.variances[ATOMS]
    adjoint_field = errors.adjoint_field
    for layer in range(layers):
        response, fields, source = stack.responses[layer], channels[layer], errors.source
        for m in range(atoms):
            factor = (2 * variance) * conjugate(response[m])
            for k in range(users):
                source[m, k] = factor * conjugate(fields[m, k]) * errors.weight_slopes[layer, m, k]
                adjoint_field[m, k] = adjoint_field[m, k] + source[m, k] if layer else source[m, k]
        # What an atom's amplitude does to its own scattering is in the gradient already.
        slopes = out[layer * atoms :]
        add_amplitude_gradient(stack.states, layer, -1.0, response, source, fields, slopes)
        adjoint(stack, layer, layer, adjoint_field, fields, out)


@compiled
def write_covariances(errors: Scattering | None, table: Batch, first: int) -> None:
    """Store all subcarriers' error covariances in the rows of ``table`` from ``first`` on."""
    if errors is not None:
        write_complex(table, first, errors.covariances)
