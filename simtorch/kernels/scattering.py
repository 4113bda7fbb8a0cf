"""What independent errors add to the mean leaked gains, as ``search.views.Fields`` has it.

Errors at an atom scatter a share of the field x that arrives there. User k hears that with the
weight w_k, so a beam u leaks u^H Q_k u more to it, where Q_k = sum over atoms of w_k x* x^T.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, backward_fields, retrace
from simtorch.kernels.elementary import conjugate, intensity
from simtorch.kernels.lanes import Lanes, pair, single
from simtorch.kernels.storage import COMPLEX, REAL, compiled, zeros

ATOMS, CHANNEL = range(2)


class Scatter(NamedTuple):
    """Errors, and room to work out their effect in.

    Attributes:
        variances: Of each atom's response, and of each channel entry over their mean power.
        spread: ``[K, S D]``, each Q_k with D = S, its diagonal with D = 1, or nothing with D = 0.
        prices: ``[K, K]``, the loss's derivatives in the leaked gains.
        heard: ``[L, M, K]``, the weights w.
        echoes: ``[L, M, K]``, the loss's derivatives in the backward fields' intensities.
        ahead: ``[M, K]``, where the backward fields' adjoint travels.
    """

    variances: np.ndarray
    spread: Lanes
    prices: Lanes
    heard: Lanes
    echoes: Lanes
    ahead: Lanes


def scatter_for(variances: np.ndarray, shape: tuple[int, int], users: int, width: int) -> Scatter:
    """For L layers of M atoms, and a ``spread`` of so many columns."""
    each = *(shape if width else (0, 0)), users
    squares = zeros(COMPLEX, users, width), zeros(REAL, users, users)
    fields = zeros(REAL, *each), zeros(REAL, *each), zeros(COMPLEX, *each[1:])
    return Scatter(variances, *squares, *fields)


@compiled
def gather(stack: Cascade, errors: Scatter, channels: Lanes) -> None:
    """After ``forward``, fills in ``spread``."""
    (layers, atoms, streams), spread = stack.arriving.shape, errors.spread
    users, depth = len(spread), spread.shape[1] // streams
    _listen(stack, errors, channels)
    for k in range(users):
        for at in range(spread.shape[1]):
            spread[k, at] = 0
    for layer in range(0 if errors.variances[ATOMS] else layers - 1, layers):
        heard, field = errors.heard[layer], stack.arriving[layer]
        for s in range(streams):
            for r in range(s if depth == 1 else 0, s + 1):
                at = s if depth == 1 else s * streams + r
                for first in range(0, users, 4):  # four sums stay in registers
                    i, j = first, min(first + 1, users - 1)
                    k, n = min(first + 2, users - 1), min(first + 3, users - 1)
                    a, b, c, d = spread[i, at], spread[j, at], spread[k, at], spread[n, at]
                    for m in range(atoms):
                        z, w = conjugate(field[m, s]) * field[m, r], heard[m]
                        a, b = a + w[np.uint64(i)] * z, b + w[np.uint64(j)] * z
                        c, d = c + w[np.uint64(k)] * z, d + w[np.uint64(n)] * z
                    spread[i, at], spread[j, at], spread[k, at], spread[n, at] = a, b, c, d
    for k in range(users):
        for s in range(depth):
            for r in range(s):
                spread[k, r * streams + s] = conjugate(spread[k, s * streams + r])


@compiled
def _listen(stack: Cascade, errors: Scatter, channels: Lanes) -> None:
    """Fills in ``heard``. An error in the channel acts like one more in the last layer."""
    (layers, atoms, users), variance = channels.shape, errors.variances[ATOMS]
    if variance:
        backward_fields(stack, channels)
    for layer in range(0 if variance else layers - 1, layers):
        for k in range(users):
            level = single(0)
            if layer == layers - 1:
                for m in range(atoms):
                    level += intensity(channels[layer, m, k])
                level *= errors.variances[CHANNEL] / atoms
            for m in range(atoms):
                errors.heard[layer, m, k] = variance * intensity(channels[layer, m, k]) + level


@compiled
def adjoint(stack: Cascade, errors: Scatter, channels: Lanes, beams: Lanes, out: Lanes) -> None:
    """``cascade.adjoint`` for a loss that also follows ``spread``, by its ``prices``.

    ``beams [K, S]`` is the precoder's conjugate transpose, or empty.
    """
    (layers, atoms, users), variance = channels.shape, errors.variances[ATOMS]
    for i in range(layers * atoms):
        out[i] = 0
    for layer in range(layers - 1, -1, -1):
        if variance or layer == layers - 1:
            _inject(stack, errors, layer, beams)
        retrace(stack, layer, layer - 1, stack.behind, stack.arriving[layer], out)
    for layer in range(layers if variance else 0):
        for m in range(atoms):
            turn = (2 * variance) * conjugate(stack.responses[layer, m])
            for k in range(users):
                source = turn * conjugate(channels[layer, m, k]) * errors.echoes[layer, m, k]
                errors.ahead[m, k] = errors.ahead[m, k] + source if layer else source
        retrace(stack, layer, layer, errors.ahead, channels[layer], out)


@compiled
def _inject(stack: Cascade, errors: Scatter, layer: int, beams: Lanes) -> None:
    """Adds to ``behind`` what that layer's scattering makes of its field, and notes the echoes."""
    (atoms, streams), users = stack.behind.shape, len(errors.prices)
    for m in range(atoms):
        field, behind = stack.arriving[layer, m], stack.behind[m]
        heard, echoes = errors.heard[layer, m], errors.echoes[layer, m]
        turn = 2 * conjugate(stack.responses[layer, m])
        for k in range(users):
            echoes[k] = 0
        for j in range(users):
            beam = field[j]
            if len(beams):
                beam = pair(single(0), single(0))
                for s in range(streams):
                    beam += field[s] * conjugate(single(beams[j, s]))
            power, price = intensity(beam), single(0)
            for k in range(users):
                price += errors.prices[k, j] * heard[k]
                echoes[k] += errors.prices[k, j] * power
            source = turn * conjugate(beam) * price
            if len(beams):
                for s in range(streams):
                    behind[s] += source * conjugate(single(beams[j, s]))
            else:
                behind[j] += source
