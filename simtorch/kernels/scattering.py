"""What independent errors add to the mean leaked gains, as ``search.views.Fields`` has it.

Errors at an atom scatter a share of the field x that arrives there. User k hears that with the
weight w_k, so a beam u leaks u^H Q_k u more to it, where Q_k = sum over atoms of w_k x* x^T.
With ``None`` for the errors, or no variance, nothing here does anything.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, backward_fields, retrace
from simtorch.kernels.elementary import conjugate, intensity, reciprocal, write_complex
from simtorch.kernels.lanes import Lanes, double, single
from simtorch.kernels.states import add_swell
from simtorch.kernels.storage import COMPLEX, DOUBLE_COMPLEX, REAL, compiled, zeros

ATOMS, CHANNEL = range(2)


class Scatter(NamedTuple):
    """Errors, and room to work out their effect in.

    Attributes:
        variances: Of each atom's response, and of each channel entry over their mean power.
        spread: ``[K, S D]``, each Q_k with D = S, its diagonal with D = 1, or nothing with D = 0.
        prices: ``[K, K]``, the loss's derivatives in the leaked gains.
        heard: ``[L, M, K]``, the weights w.
        worth: ``[L, M, K]``, the loss's derivatives in them.
        ahead: ``[M, K]``, where the backward fields' adjoint travels.
        source: ``[M, K]``, what one layer adds to that.
        mix: ``[K, S]``, the precoder, transposed.
        colour: ``[S, S]``, where the precoder whitens.
    """

    variances: np.ndarray
    spread: Lanes
    prices: Lanes
    heard: Lanes
    worth: Lanes
    ahead: Lanes
    source: Lanes
    mix: Lanes
    colour: Lanes

    def part(self, f: int) -> "Scatter":
        """One subcarrier's."""
        variances, spread, prices, heard, worth, ahead, source, mix, colour = self
        return Scatter(variances, spread[f], prices, heard[f], worth, ahead, source, mix, colour)


def scatter_for(variances: np.ndarray, shape: tuple[int, ...], streams: int, width: int) -> Scatter:
    """For (F, L, M, K), and a ``spread`` of so many columns."""
    users = shape[3]
    squares = zeros(COMPLEX, shape[0], users, width), zeros(REAL, users, users)
    fields = (
        *(zeros(REAL, *shape), zeros(REAL, *shape[1:])),
        *(zeros(COMPLEX, *shape[2:]) for _ in range(2)),
    )
    precoding = zeros(COMPLEX, users, streams), zeros(DOUBLE_COMPLEX, streams, streams)
    return Scatter._make((variances, *squares, *fields, *precoding))


@compiled
def gather(errors: Scatter | None, stack: Cascade, channels: Lanes) -> None:
    """After ``forward``, fills in ``spread``."""
    if errors is None or not errors.spread.size:
        return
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
                share = variance * intensity(channels[layer, m, k]) + level
                errors.heard[layer, m, k] = share * intensity(stack.responses[layer, m])


@compiled
def add_leaks(errors: Scatter | None, beams: Lanes, gains: Lanes) -> None:
    """To ``gains [K, K]``. ``beams [K, S]`` is the precoder's conjugate transpose, or empty."""
    if errors is None or not errors.spread.size:
        return
    for k in range(len(gains)):
        own = errors.spread[k]
        for j in range(len(gains)):
            if j != k:
                gains[k, j] += _quadratic(own, beams[j]) if len(beams) else double(own[j].real)


@compiled
def _quadratic(matrix: Lanes, row: Lanes) -> Lanes:
    """row Q row^H, for a Hermitian Q that is given flat."""
    total, size = double(0), len(row)
    for s in range(size):
        rest = 0.5 * matrix[s * size + s].real * conjugate(row[s])
        for r in range(s):
            rest += matrix[s * size + r] * conjugate(row[r])
        total += (row[s] * rest).real
    return 2 * total


@compiled
def note_prices(errors: Scatter | None, gains: Lanes, costs: Lanes, beams: Lanes) -> None:
    """Takes from a goal what the gradient needs."""
    if errors is None:
        return
    for k in range(len(gains)):
        for j in range(len(gains)):
            errors.prices[k, j] = costs[k, j] * reciprocal(gains[k, k])
        errors.prices[k, k] = 0
        for s in range(beams.shape[1] if len(beams) else 0):
            errors.mix[k, s] = conjugate(beams[k, s])


@compiled
def inject(errors: Scatter | None, stack: Cascade, layer: int, precoded: bool) -> None:
    """Adds that layer's scattering to the adjoint ``behind`` it, and notes its ``worth``."""
    if errors is None or not errors.spread.size:
        return
    (atoms, streams), users = stack.behind.shape, len(errors.prices)
    for m in range(atoms if errors.variances[ATOMS] or layer == len(stack.hops) else 0):
        field, behind, response = (
            stack.arriving[layer, m],
            stack.behind[m],
            stack.responses[layer, m],
        )
        heard, worth = errors.heard[layer, m], errors.worth[layer, m]
        turn = conjugate(response) * (2 / (intensity(response) + 1e-30))
        for k in range(users):
            worth[k] = 0
        for j in range(users):
            beam = field[j]
            if precoded:
                beam = field[0] * errors.mix[j, 0]
                for s in range(1, streams):
                    beam += field[s] * errors.mix[j, s]
            power, price = intensity(beam), single(0)
            for k in range(users):
                price += errors.prices[k, j] * heard[k]
                worth[k] += errors.prices[k, j] * power
            source = turn * conjugate(beam) * price
            if precoded:
                for s in range(streams):
                    behind[s] += source * errors.mix[j, s]
            else:
                behind[j] += source


@compiled
def retrace_channels(errors: Scatter | None, stack: Cascade, channels: Lanes, out: Lanes) -> None:
    """After every ``inject``, adds the gradient that comes through the backward fields."""
    if errors is None or not errors.variances[ATOMS]:
        return
    (layers, atoms, users), variance, ahead = channels.shape, errors.variances[ATOMS], errors.ahead
    for layer in range(layers):
        response, fields, source = stack.responses[layer], channels[layer], errors.source
        for m in range(atoms):
            turn = (2 * variance) * conjugate(response[m])
            for k in range(users):
                source[m, k] = turn * conjugate(fields[m, k]) * errors.worth[layer, m, k]
                ahead[m, k] = ahead[m, k] + source[m, k] if layer else source[m, k]
        # What an atom's amplitude does to its own scattering is in the gradient already.
        add_swell(stack.states, layer, -1.0, response, source, fields, out[layer * atoms :])
        retrace(stack, layer, layer, ahead, fields, out)


@compiled
def write_spread(errors: Scatter | None, table: np.ndarray, first: int, f: int) -> None:
    """As ``write_complex`` does."""
    if errors is not None:
        write_complex(table, first, errors.spread, f)
