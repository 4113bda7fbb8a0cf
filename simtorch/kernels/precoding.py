"""The digital precoder of ``power.precoding``."""

from simtorch.kernels.elementary import conjugate, intensity, reciprocal
from simtorch.kernels.lanes import Lanes, double, sqrt
from simtorch.kernels.scattering import Scatter
from simtorch.kernels.storage import compiled


@compiled
def mmse_beams(
    received: Lanes,
    errors: Scatter | None,
    powers: Lanes,
    noise: Lanes,
    beams: Lanes,
    square: Lanes,
) -> None:
    """Solves (I + Y Y^H diag(q) / noise) X = Y, for q in the ratios of ``powers``, with a sum of 1.

    ``beams`` becomes X with unit rows, and ``square`` Y X^H. The matrix is a positive definite
    one times a diagonal, so elimination needs no pivots. With errors, the first Y on each side is
    whitened against their ``spread``.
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
def _whiten(errors: Scatter | None, rows: Lanes, powers: Lanes, scale: Lanes) -> None:
    """Multiplies them by the inverse of I + scale sum_k powers_k Q_k, by operations on columns."""
    if errors is None or not errors.spread.size:
        return
    spread, colour, size = errors.spread, errors.colour, rows.shape[1]
    for s in range(size):
        for r in range(size):
            total = powers[0] * spread[0, s * size + r]
            for k in range(1, len(powers)):
                total += powers[k] * spread[k, s * size + r]
            colour[s, r] = total * scale
        colour[s, s] += 1
    for s in range(size):
        pivot = 1 / colour[s, s].real
        for r in range(size):
            if r != s:
                factor = colour[s, r] * pivot
                for i in range(s + 1, size):
                    colour[i, r] -= factor * colour[i, s]
                for k in range(len(rows)):
                    rows[k, r] -= factor * rows[k, s]
    for s in range(size):
        pivot = 1 / colour[s, s].real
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
