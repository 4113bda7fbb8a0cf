"""The plain sweeps of ``nn.sweeps``, for waves that bounce between equal layers."""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, cross
from simtorch.kernels.elementary import ONLY, intensity, read_complex, write_complex
from simtorch.kernels.host import WIDTH
from simtorch.kernels.lanes import Lanes, anywhere, put, single, sqrt, where
from simtorch.kernels.storage import COMPLEX, compiled, zeros

FRONT, BACK = range(2)


class Echoes(NamedTuple):
    """With the A atoms of all layers in a row, and R fields.

    Attributes:
        ports: ``[3, A]``: the transmission, and the reflections at the front and at the back.
        emitted: ``[2 R, A]``, at the front and then at the back.
        waves: Likewise, those that arrive.
    """

    ports: Lanes
    emitted: Lanes
    waves: Lanes


def echoes_for(stack: Cascade) -> Echoes:
    """The stack only hops, so its responses become 1."""
    stack.responses["real"] = 1
    atoms, fields = stack.responses.size, stack.behind.shape[1]
    return Echoes(*(zeros(COMPLEX, rows, atoms) for rows in (3, 2 * fields, 2 * fields)))


def settle(
    stack: Cascade,
    echoes: Echoes,
    ports: np.ndarray,
    emitted: np.ndarray,
    waves: np.ndarray,
    errors: np.ndarray,
    limits: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """``limits`` are the change that is small enough, and the shrinkage that is too slow."""
    for first in range(start, stop, WIDTH):
        read_complex(ports, first, echoes.ports, ONLY)
        read_complex(emitted, first, echoes.emitted, ONLY)
        for r in range(echoes.waves.shape[0]):
            for a in range(echoes.waves.shape[1]):
                echoes.waves[r, a] = 0
        error = single(np.inf)
        going = error > 0
        while anywhere(going):
            _, outward = _half_sweep(stack, echoes, FRONT, going)
            moved, inward = _half_sweep(stack, echoes, BACK, going)
            change = sqrt(moved / (outward + inward + 1e-37))
            shrinks = (change > limits[0]) & (change < limits[1] * error)
            error, going = where(going, change, error), going & shrinks
        write_complex(waves, first, echoes.waves, ONLY)
        put(errors, first, 0, error)


@compiled
def _half_sweep(stack: Cascade, echoes: Echoes, side: int, going: Lanes) -> tuple[Lanes, Lanes]:
    """Renews the waves that arrive on that side. Returns the power of the change, and theirs."""
    (layers, atoms, fields), field = stack.arriving.shape, stack.behind
    through, reflected = echoes.ports[0], echoes.ports[2 - side]
    moved = size = single(0)
    for step in range(layers - 1):
        layer, target = (layers - 1 - step, layers - 2 - step) if side else (step, step + 1)
        for r in range(fields):
            own, other = side * fields + r, (1 - side) * fields + r
            at = slice(layer * atoms, (layer + 1) * atoms)
            t, rho, source = through[at], reflected[at], echoes.emitted[other, at]
            passing, turning = echoes.waves[own, at], echoes.waves[other, at]
            for m in range(atoms):
                field[m, r] = source[m] + t[m] * passing[m] + rho[m] * turning[m]
        cross(stack, layer, min(layer, target), field, field)
        for r in range(fields):
            waves = echoes.waves[side * fields + r, target * atoms :]
            for m in range(atoms):
                moved, size = (
                    moved + intensity(field[m, r] - waves[m]),
                    size + intensity(field[m, r]),
                )
                waves[m] = where(going, field[m, r], waves[m])
    return moved, size
