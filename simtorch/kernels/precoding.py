"""The digital precoder of ``power.precoding``."""

from simtorch.kernels.elementary import conjugate, intensity, reciprocal
from simtorch.kernels.lanes import Lanes, double, sqrt
from simtorch.kernels.storage import compiled


@compiled
def mmse_beams(received: Lanes, powers: Lanes, noise: Lanes, beams: Lanes, square: Lanes) -> None:
    """Solves (I + Y Y^H diag(q) / noise) X = Y, for q in the ratios of ``powers``, with a sum of 1.

    ``beams`` becomes X with unit rows, and ``square`` Y X^H. The matrix is a positive definite
    one times a diagonal, so elimination needs no pivots.
    """
    users, antennas = received.shape
    total = double(0)
    for k in range(users):
        total += powers[k]
        for n in range(antennas):
            beams[k, n] = received[k, n]
    _times_adjoint(received, beams, square)
    scale = reciprocal(total * noise)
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
def _times_adjoint(a: Lanes, b: Lanes, out: Lanes) -> None:
    for k in range(len(a)):
        for j in range(len(b)):
            total = a[k, 0] * conjugate(b[j, 0])
            for n in range(1, a.shape[1]):
                total += a[k, n] * conjugate(b[j, n])
            out[k, j] = total
