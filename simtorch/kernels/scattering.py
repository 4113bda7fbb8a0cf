"""The mean leakage that independent errors in the atoms and in the channel cause, and its gradient.

An atom's error scatters part of the field x ``[S]`` that arrives there. User k receives that part
with the weight w_k = variance |b_k|^2 |t|^2, where t is the atom's response and b_k its channel to
the user. So a beam u leaks u^H Q_k u more to user k, with the error covariance Q_k = sum over atoms
of w_k x* x^T. ``channels [L, M, K]`` are the b of all layers. A channel error with the
covariance C_k adds V^H C_k V to Q_k, for the beamformer V.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, adjoint
from simtorch.kernels.elementary import conjugate, intensity
from simtorch.kernels.lanes import Lanes, single
from simtorch.kernels.states import add_amplitude_gradient
from simtorch.kernels.storage import COMPLEX, REAL, compiled, zeros

ATOMS, CHANNEL = range(2)


class Scattering(NamedTuple):
    """The errors' variances and a workspace, for L layers of M atoms, K users and S streams.

    Attributes:
        variances: Of each atom's response, and of each channel entry over the entries' mean power.
        channel_errors: ``[K, M, M]``, each C_k, or none with K = 0. All lanes share them.
        products: ``[K, M, S]``, each C_k V.
        covariances: ``[K, S D]``, each Q_k with D = S, its diagonal with D = 1, or none with D = 0.
        slopes: The loss's gradient in those, which is Hermitian.
        weights: ``[L, M, K]``, w.
        weight_slopes: ``[L, M, K]``, the loss's derivatives in w.
        fields: ``[2, M, K]``, the adjoint of the channels b, and what one layer adds to it.
    """

    variances: np.ndarray
    channel_errors: np.ndarray
    products: Lanes
    covariances: Lanes
    slopes: Lanes
    weights: Lanes
    weight_slopes: Lanes
    fields: Lanes

    def part(self, f: int) -> "Scattering":
        variances, given, products, covariances, slopes, weights, weight_slopes, fields = self
        own = products[f], covariances[f], slopes[f], weights[f]
        return Scattering(variances, given, own[0], own[1], own[2], own[3], weight_slopes, fields)


def scattering_for(
    variances: np.ndarray, channel_errors: np.ndarray, shape: tuple[int, ...], width: int
) -> Scattering:
    """Allocate the workspace for ``shape`` (F, L, M, K, S), with ``width`` = S D."""
    band, layers, atoms, users, streams = shape
    atoms *= width > 0
    given = variances, channel_errors, zeros(COMPLEX, band, len(channel_errors), atoms, streams)
    squares = zeros(COMPLEX, band, users, width), zeros(COMPLEX, band, users, width)
    weights = zeros(REAL, band, layers, atoms, users), zeros(REAL, layers, atoms, users)
    return Scattering(*given, *squares, *weights, zeros(COMPLEX, 2, atoms, users))


@compiled
def compute_covariances(errors: Scattering, stack: Cascade, channels: Lanes) -> None:
    """Compute each user's Q_k. An error in the channel acts like one more in the last layer."""
    (layers, atoms, streams), Q = stack.arriving.shape, errors.covariances
    users, depth, variance = len(Q), Q.shape[1] // streams, errors.variances[ATOMS]
    Q[:] = 0
    for layer in range(0 if variance else layers - 1, layers):
        weights, field = errors.weights[layer], stack.arriving[layer]
        for k in range(users):
            of_channel = single(0)
            for m in range(atoms if layer == layers - 1 else 0):
                of_channel += intensity(channels[layer, m, k]) * (errors.variances[CHANNEL] / atoms)
            for m in range(atoms):
                scattered = variance * intensity(channels[layer, m, k]) + of_channel
                weights[m, k] = scattered * intensity(stack.responses[layer, m])
            for s in range(streams):
                for r in range(s if depth == 1 else 0, s + 1):
                    at = s if depth == 1 else s * streams + r
                    total = Q[k, at]
                    for m in range(atoms):
                        total += weights[m, k] * (conjugate(field[m, s]) * field[m, r])
                    if r < s:
                        Q[k, r * streams + s] = conjugate(total)
                    Q[k, at] = total
    _add_channel_errors(errors, stack)


@compiled
def _add_channel_errors(errors: Scattering, stack: Cascade) -> None:
    """Add V^H C_k V to each Q_k, and keep the ``products``."""
    (users, atoms, streams), beams, Q = errors.products.shape, stack.behind, errors.covariances
    for m, s in np.ndindex((atoms if users else 0, streams)):
        beams[m, s] = stack.responses[-1, m] * stack.arriving[-1, m, s]
    for k, m, s in np.ndindex(errors.products.shape):
        row, total, other = errors.channel_errors[k, m], 0 * beams[0, s], 0 * beams[0, s]
        for i in range(atoms):  # two sums, so that neither waits for its last term
            total, other = other, total + beams[i, s] * row[i]
        errors.products[k, m, s] = product = total + other
        if Q.shape[1] == streams:
            Q[k, s] += conjugate(beams[m, s]) * product
        for r in range(0 if Q.shape[1] == streams else streams):
            Q[k, r * streams + s] += conjugate(beams[m, r]) * product


@compiled
def add_gradient(errors: Scattering, stack: Cascade, channels: Lanes, out: Lanes) -> None:
    """Add to ``out [L M]`` the loss's gradient through the covariances, by two adjoint passes."""
    (layers, atoms, users), variance = channels.shape, errors.variances[ATOMS]
    stack.behind[:] = 0
    streams = stack.behind.shape[1]
    for k, m, s in np.ndindex(errors.products.shape):
        own, slopes = errors.products[k, m], errors.slopes[k]
        y = slopes[s] * own[s if len(slopes) == streams else 0]
        for r in range(1, 0 if len(slopes) == streams else streams):
            y += slopes[r * streams + s] * own[r]
        stack.behind[m, s] += 2 * conjugate(y)
    for layer in range(layers - 1, -1, -1):
        if variance or layer == layers - 1:
            _add_source(errors, stack.responses[layer], stack.arriving[layer], layer, stack.behind)
        adjoint(stack, layer, layer - 1, stack.behind, stack.arriving[layer], out)
    field, source = errors.fields[0], errors.fields[1]
    field[:] = 0
    for layer in range(layers if variance else 0):
        response, behind = stack.responses[layer], channels[layer]
        for m in range(atoms):
            factor = (2 * variance) * conjugate(response[m])
            for k in range(users):
                source[m, k] = factor * conjugate(behind[m, k]) * errors.weight_slopes[layer, m, k]
                field[m, k] += source[m, k]
        # What an atom's amplitude does to its own scattering is in the gradient already.
        gradient = out[layer * atoms :]
        add_amplitude_gradient(stack.states, layer, -1.0, response, source, behind, gradient)
        adjoint(stack, layer, layer, field, behind, out)


@compiled
def _add_source(errors: Scattering, response: Lanes, field: Lanes, layer: int, out: Lanes) -> None:
    """Add a layer's scattering to the adjoint field ``out``, and compute its ``weight_slopes``."""
    (atoms, streams), slopes = field.shape, errors.slopes
    diagonal = slopes.shape[1] == streams
    for m in range(atoms):
        x = field[m]
        weights = errors.weights[layer, m]
        weight_slopes = errors.weight_slopes[layer, m]
        factor = conjugate(response[m]) * (2 / (intensity(response[m]) + 1e-30))
        weight_slopes[:] = 0
        for s in range(streams):
            source = 0 * factor
            for k in range(len(slopes)):
                y = conjugate(slopes[k, s] * (x[s] if diagonal else x[0]))
                for r in range(1, 0 if diagonal else streams):
                    y += conjugate(slopes[k, r * streams + s] * x[r])
                source += weights[k] * y
                weight_slopes[k] += (y * x[s]).real
            out[m, s] += factor * source
