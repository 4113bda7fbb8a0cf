"""The steps of ``optim.BatchedLBFGS``, with masks in place of branches, and two changes.

Neighbouring layers act much alike, so the loss is stiff where they move together and flat where
they move apart. The first guess of the inverse Hessian allows for that. And a small step may raise
the loss by as much as it promised to lower it, which wastes fewer on curved valleys.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.lanes import Lanes, single, sqrt, where
from simtorch.kernels.storage import REAL, compiled, inlined, zeros

HISTORY_SIZE = 6
COUPLING = 0.25
MOST_RISE = 1e-3
PATIENCE = 8
TOLERANCE = 1e-6


class Descent(NamedTuple):
    """Points and gradients are ``[P]``. Moves are in units of ``reach``, the preconditioner.

    Attributes:
        moves: ``[HISTORY_SIZE, P]``, of which step i has row i mod HISTORY_SIZE.
        changes: Likewise, what each did to the gradient.
        factors: ``[2, HISTORY_SIZE]``: one over each pair's curvature, and the recursion's alphas.
        state: ``[5]``, see the names below.
    """

    point: Lanes
    gradient: Lanes
    trial: Lanes
    new_gradient: Lanes
    reach: Lanes
    direction: Lanes
    moves: Lanes
    changes: Lanes
    factors: Lanes
    state: Lanes


# SLOPE and OVERLAP are the last move times the gradient before it, and after it.
SCALE, LENGTH, SLOPE, OVERLAP, SLOW_STEPS = range(5)


def descent_for(size: int) -> Descent:
    """For points of that size."""
    shapes = *[(size,)] * 6, *[(HISTORY_SIZE, size)] * 2, (2, HISTORY_SIZE), (5,)
    return Descent(*(zeros(REAL, *shape) for shape in shapes))


@compiled
def begin(descent: Descent) -> None:
    """Starts from ``point``, whose gradient is in ``new_gradient``."""
    square, state = single(0), descent.state
    for i in range(len(descent.point)):
        descent.gradient[i] = descent.new_gradient[i] * descent.reach[i]
        square += descent.gradient[i] * descent.gradient[i]
    state[SCALE], state[LENGTH] = 1 / sqrt(square), 1
    state[SLOW_STEPS] = where((square > 0) & (square < 1e38), 0, PATIENCE)


@inlined
def is_running(descent: Descent) -> Lanes:
    """The lanes that have not stopped."""
    return descent.state[SLOW_STEPS] < PATIENCE


@compiled
def propose(descent: Descent, step: int, layers: int, atoms: int) -> None:
    """Fills in ``trial``, by the two-loop recursion. Each sweep also finds the next factor."""
    moves, changes, gradient, trial = (
        descent.moves,
        descent.changes,
        descent.gradient,
        descent.trial,
    )
    inverse, alphas, scale = descent.factors[0], descent.factors[1], descent.state[SCALE]
    used, overlap, rest = min(step, HISTORY_SIZE), descent.state[OVERLAP], gradient
    for age in range(1, used + 1):
        slot = (step - age) % HISTORY_SIZE
        alphas[slot] = inverse[slot] * overlap
        ahead = moves[(slot - 1) % HISTORY_SIZE] if age < used else rest
        overlap = _added(rest, -alphas[slot], changes[slot], descent.direction, ahead)
        rest = descent.direction
    overlap = _sharpened(rest, layers, atoms, trial, changes[(step - used) % HISTORY_SIZE])
    factor = single(0)
    for age in range(used, 0, -1):  # the direction lacks the factor scale until the end
        slot = (step - age) % HISTORY_SIZE
        factor = alphas[slot] / scale - inverse[slot] * overlap
        if age > 1:
            overlap = _added(trial, factor, moves[slot], trial, changes[(slot + 1) % HISTORY_SIZE])
    move, newest = moves[step % HISTORY_SIZE], moves[(step - 1) % HISTORY_SIZE] if step else trial
    length, slope, other = -descent.state[LENGTH] * scale, single(0), single(0)
    for i in range(len(move)):
        ahead_by = length * (trial[i] + factor * newest[i])
        move[i], trial[i] = ahead_by, descent.point[i] + descent.reach[i] * ahead_by
        slope, other = other, slope + ahead_by * gradient[i]
    descent.state[SLOPE] = slope + other


@compiled
def conclude(descent: Descent, step: int, gain: Lanes) -> Lanes:
    """Moves to ``trial`` in the lanes where its ``gain`` is enough, and returns those."""
    slot, state, gradient = step % HISTORY_SIZE, descent.state, descent.gradient
    move, changes, slope = descent.moves[slot], descent.changes[slot], state[SLOPE]
    accepted = (
        is_running(descent) & (slope < 0) & (gain >= slope) & (gain > -MOST_RISE) & (gain < 1e38)
    )
    square, curvature = single(0), single(0)
    for i in range(len(move)):
        change = where(accepted, descent.new_gradient[i] * descent.reach[i] - gradient[i], 0)
        square, curvature = square + change * change, curvature + change * move[i]
        changes[i], gradient[i] = change, gradient[i] + change
        descent.point[i] = where(accepted, descent.trial[i], descent.point[i])

    curved = accepted & (curvature > 1e-4 * abs(slope)) & (square > 1e-30)
    descent.factors[0, slot], state[OVERLAP] = where(curved, 1 / curvature, 0), slope + curvature
    state[SCALE] = where(curved, curvature / square, state[SCALE])
    # A failed step is cut to the minimum of the parabola through what is known along it.
    cut = slope / (2 * (slope + gain))
    cut = where(cut > 0.5, 0.5, where(cut > 0.1, cut, 0.1))
    state[LENGTH] = where(curved, 1, state[LENGTH] * where(accepted, 2, cut))
    state[SLOW_STEPS] = where(accepted & (gain > TOLERANCE), 0, state[SLOW_STEPS] + 1)
    return accepted


@compiled
def _added(x: Lanes, factor: Lanes, y: Lanes, out: Lanes, other: Lanes) -> Lanes:
    """``out = x + factor y``, and its scalar product with ``other``."""
    a = b = single(0)  # taking turns, since one sum would wait for each addition
    for i in range(len(x)):
        out[i] = value = x[i] + factor * y[i]
        a, b = b, a + value * other[i]
    return a + b


@compiled
def _sharpened(x: Lanes, layers: int, atoms: int, out: Lanes, other: Lanes) -> Lanes:
    """Like ``_added``, for ``x`` less some of its entries for the same atom one layer away."""
    a = b = single(0)
    for i in range(len(x)):
        value = x[i]
        if atoms <= i < layers * atoms:
            value -= COUPLING * x[np.uint64(i - atoms)]
        if i < (layers - 1) * atoms:
            value -= COUPLING * x[np.uint64(i + atoms)]
        out[i] = value
        a, b = b, a + value * other[i]
    return a + b
