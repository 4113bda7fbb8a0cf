"""One damped Gauss-Newton step in the phases. ``search/newton.py`` explains it, and does the same.

There are F subcarriers, R receivers, S streams and P = L M atoms. An entry is one element of the
end-to-end channel Y ``[F, R, S]``. ``Lanes`` hold one value for each of several rows.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import conjugate, intensity, multiply_add, reciprocal
from simtorch.kernels.lanes import Lanes, anywhere, exp, pair, single, sqrt, where
from simtorch.kernels.settings import (
    ADAPTATION,
    CURVATURE_FLOOR,
    DAMPING,
    ITERATION_LIMIT,
    ITERATIONS,
    LONGEST_STEP,
    MOMENTUM,
    MOST_DIRECT_ENTRIES,
    RIDGE,
    TOLERANCE,
    USUAL_COSINE,
)
from simtorch.kernels.states import States, nearest
from simtorch.kernels.storage import COMPLEX, REAL, compiled, inlined, zeros

TILE = 12  # the Gram matrix is computed in tiles of 3 x 4, which fill AVX2's 16 registers
ATOMS_IN_CACHE, FIELDS_IN_CACHE = 9, 200
BISECTIONS = 24
DAMPING_NOW, DECREMENT, MOST_ITERATIONS = range(3)


class Motion(NamedTuple):
    """What one step hands to the next, as lanes or as tables. See ``search.newton.Motion``."""

    phases: Lanes
    velocity: Lanes
    turn: Lanes
    free: Lanes
    multipliers: Lanes
    control: Lanes


class Jacobian(NamedTuple):
    """dY_frs / d phase_a = sum_t left[f, t, a, r] right[f, t, a, s], for one or two terms t."""

    left: Lanes
    right: Lanes


class Metric(NamedTuple):
    """The inverse of the atoms' own curvature: diag(scale) U^T U diag(scale).

    U subtracts ``coupling[l]`` times the same atom's entry in layer l + 1 from that in layer l.
    """

    scale: Lanes
    coupling: np.ndarray


class Scratch(NamedTuple):
    """The workspace of a step.

    Attributes:
        vectors: ``[2, P]``.
        column: ``[P]``, complex.
        entries: ``[5, F, R, S]``, complex.
        roots: ``[2, F, R, S]``: the square roots of the leaks' curvatures, and a preconditioner.
        rows: ``[P, D]`` and a few spare rows, the Jacobian of the leaks' real and imaginary parts.
            Without a direct solve, D is 0.
        gram: ``[D + 2, D]``, their Gram matrix, the leaks' roots, and the right side.
        leaks: ``[D, 3]``, the indices f, r and s of the entries that leak in any lane.
    """

    vectors: Lanes
    column: Lanes
    entries: Lanes
    roots: Lanes
    rows: Lanes
    gram: Lanes
    leaks: np.ndarray


def motion_for(atoms: int, entries: int) -> Motion:
    """Allocate the lanes of a ``Motion``."""
    return Motion(*(zeros(REAL, size) for size in (*[atoms] * 4, 2 * entries, 3)))


def scratch_for(atoms: int, shape: tuple[int, int, int]) -> Scratch:
    """Allocate the workspace for so many atoms, and a Y of that shape."""
    entries = int(np.prod(shape))
    size = -(-2 * entries // TILE) * TILE if entries <= MOST_DIRECT_ENTRIES else 0
    by_atom = zeros(REAL, 2, atoms), zeros(COMPLEX, atoms)
    by_entry = zeros(COMPLEX, 5, *shape), zeros(REAL, 2, *shape)
    direct = (
        zeros(REAL, atoms + ATOMS_IN_CACHE, size),
        zeros(REAL, size + 2, size),
        np.zeros((size, 3), np.uint32),
    )
    return Scratch(*by_atom, *by_entry, *direct)


@compiled
def set_model(
    received: Lanes, weights: Lanes, slopes: Lanes, of_errors: Lanes, out: Scratch
) -> None:
    """Split the loss's model into a gradient and a sum of squares. ``slopes`` may be empty."""
    pulls, residuals, roots, size = out.entries[0], out.entries[1], out.roots[0], single(0)
    for i in range(weights.size):
        size += abs(weights.flat[i]) * intensity(received.flat[i])
    unit = single(1) if slopes.size else reciprocal(size)
    for i in range(weights.size):
        weight = 2 * unit * weights.flat[i]
        roots.flat[i] = where(weight > 0, sqrt(weight), 0)
        if slopes.size:
            pulls.flat[i], residuals.flat[i] = conjugate(slopes.flat[i]), 0
        else:
            pulls.flat[i] = where(weight > 0, 0, weight * conjugate(received.flat[i]))
            residuals.flat[i] = roots.flat[i] * received.flat[i]
    for a in range(len(of_errors)):
        of_errors[a] *= unit


@compiled
def step(
    jacobian: Jacobian,
    gradient: Lanes,
    motion: Motion,
    metric: Metric,
    scratch: Scratch,
    settings: np.ndarray,
) -> None:
    """Move the phases, for the model that ``set_model`` has put into ``scratch``.

    ``gradient [P]`` comes in as what errors add to the model's gradient, and is overwritten.
    """
    pulls, move, curvature = scratch.entries[0], scratch.vectors[0], scratch.vectors[1]
    scale = metric.scale
    curvature[:] = 0
    _add_transposed(jacobian, pulls, scratch.column, gradient, curvature)

    total, damping = single(0), motion.control[DAMPING_NOW] * settings[DAMPING]
    for a in range(len(move)):
        total += curvature[a]
    floor = where(total > 1, total, 1) * (CURVATURE_FLOOR / len(move))
    for a in range(len(move)):
        scale[a] = motion.free[a] / sqrt((curvature[a] + floor) * damping)
    _whiten(metric, gradient)
    _unwhiten(metric, gradient)
    for a in range(len(move)):
        move[a] = settings[MOMENTUM] * motion.free[a] * motion.velocity[a] - gradient[a]
    if scratch.rows.size:
        _solve_directly(jacobian, metric, scratch)
    else:
        most = motion.control[MOST_ITERATIONS] * settings[ITERATIONS]
        _solve_iteratively(jacobian, metric, scratch, motion.multipliers, most, settings[TOLERANCE])
    _advance(motion, move, scale, settings)


@compiled
def _advance(motion: Motion, move: Lanes, scale: Lanes, settings: np.ndarray) -> None:
    """Adapt the damping, and make the move. If that is not finite, take back the last one."""
    phases, velocity, turn, _, multipliers, control = motion
    overlap = now = before = length = decrement = single(0)
    for a in range(len(move)):
        inverse = reciprocal(scale[a])
        change, scaled = (move[a] - velocity[a]) * inverse, move[a] * inverse
        decrement += scaled * scaled
        overlap += change * turn[a]
        now, before = now + change * change, before + turn[a] * turn[a]
        turn[a], length = change, length + move[a] * move[a]
    finite, known = length + now < 1e30, now * before > 1e-36
    excess = where(known, USUAL_COSINE - overlap / sqrt(now * before), 0)
    control[DECREMENT] = decrement * control[DAMPING_NOW] * settings[DAMPING]
    control[DAMPING_NOW] *= where(finite, exp(settings[ADAPTATION] * excess), 2)
    cut = LONGEST_STEP / sqrt(length * (1 / len(move)))
    cut = where(cut < 1, cut, 1)
    for a in range(len(move)):
        phases[a] += where(finite, cut * move[a], -velocity[a])
        velocity[a], turn[a] = where(finite, cut * move[a], 0), where(finite, turn[a], 0)
    for i in range(len(multipliers)):
        multipliers[i] = where(finite, multipliers[i], 0)


@compiled
def freeze(states: States, motion: Motion, distance: Lanes, count: float, spacing: float) -> None:
    """Round the phases nearest to a level and fix them, so that ``count`` are fixed in all."""
    phases, free = motion.phases, motion.free
    for a in range(len(phases)):
        away = abs(phases[a] - nearest(states, phases[a], spacing))
        distance[a] = where(free[a] > 0, where(away < spacing, away, -away), -4)
    limit, width = single(4), 4.0
    for _ in range(BISECTIONS):  # lanes cannot sort, but they can count
        within = other = single(0)
        for a in range(len(phases)):
            within, other = other, within + where(distance[a] <= limit - width, 1, 0)
        limit, width = where(within + other >= count, limit - width, limit), width / 2
    for a in range(len(phases)):
        fixed = distance[a] <= limit
        phases[a] = where(fixed, nearest(states, phases[a], spacing), phases[a])
        free[a], motion.velocity[a] = where(fixed, 0, 1), where(fixed, 0, motion.velocity[a])


@compiled
def _whiten(metric: Metric, vector: Lanes) -> None:
    """Multiply by U diag(scale)."""
    scale, coupling = metric
    width = len(vector) // len(coupling)
    for a in range(len(vector)):
        vector[a] *= scale[a]
    for layer in range(len(coupling) - 1):
        own, following = vector[layer * width :], vector[(layer + 1) * width :]
        for m in range(width):
            own[m] -= coupling[layer] * following[m]


@compiled
def _unwhiten(metric: Metric, vector: Lanes) -> None:
    """Multiply by diag(scale) U^T."""
    scale, coupling = metric
    width = len(vector) // len(coupling)
    for layer in range(len(coupling) - 2, -1, -1):
        own, following = vector[layer * width :], vector[(layer + 1) * width :]
        for m in range(width):
            following[m] -= coupling[layer] * own[m]
    for a in range(len(vector)):
        vector[a] *= scale[a]


@inlined
def _four_from(first: int, count: int) -> tuple[Lanes, ...]:
    """Return four indices, of which those past the end repeat the last."""
    last, at = count - 1, np.uint64
    return at(first), at(min(first + 1, last)), at(min(first + 2, last)), at(min(first + 3, last))


@inlined
def _fields(jacobian: Jacobian, index: int) -> tuple[int, int, Lanes, Lanes]:
    """Return the subcarrier, the first atom and the two factors of one of the ``_parts``."""
    _, terms, atoms, _ = jacobian.right.shape
    size, blocks = _block_size(jacobian), -(-atoms // _block_size(jacobian))
    f, t, start = index // (blocks * terms), index // blocks % terms, index % blocks * size
    return f, start, jacobian.left[f, t, start:][:size], jacobian.right[f, t, start:][:size]


@inlined
def _parts(jacobian: Jacobian) -> int:
    """Return into how many parts the Jacobian is cut, so that each stays in the fastest cache."""
    band, terms, atoms, _ = jacobian.right.shape
    return band * terms * -(-atoms // _block_size(jacobian))


@inlined
def _block_size(jacobian: Jacobian) -> int:
    return max(4, FIELDS_IN_CACHE // (jacobian.left.shape[3] + jacobian.right.shape[3]))


@compiled
def _add_transposed(
    jacobian: Jacobian, factors: Lanes, column: Lanes, out: Lanes, sizes: Lanes
) -> None:
    """Add Re(factors dY / d phase) to ``out``, and each receiver's magnitude to any ``sizes``."""
    for index in range(_parts(jacobian)):
        f, start, left, right = _fields(jacobian, index)
        own, own_sizes, streams = out[start:], sizes[start:], right.shape[1]
        for r in range(left.shape[1]):
            row, begun = factors[f, r], False
            for first in range(0, streams, 4):
                i, j, k, n = _four_from(first, streams)
                p, q, u, v = row[i], row[j] * int(j > i), row[k] * int(k > j), row[n] * int(n > k)
                if anywhere((intensity(p) + intensity(q)) + (intensity(u) + intensity(v)) > 0):
                    for a in range(len(right)):
                        x = right[a]
                        total = (p * x[i] + q * x[j]) + (u * x[k] + v * x[n])
                        column[a] = column[a] + total if begun else total
                    begun = True
            for a in range(len(right) * begun):
                z = left[a, r] * column[a]
                own[a] += z.real
                if len(sizes):
                    own_sizes[a] += sqrt(intensity(z))


@compiled
def _multiply(jacobian: Jacobian, move: Lanes, out: Lanes) -> None:
    """Write into ``out`` what the move adds to Y, to first order."""
    out[:] = 0
    for index in range(_parts(jacobian)):
        f, start, left, right = _fields(jacobian, index)
        own, streams = move[start:], right.shape[1]
        for r in range(left.shape[1]):
            row = out[f, r]
            for first in range(0, streams, 4):
                i, j, k, n = _four_from(first, streams)
                p, q, u, v = row[i], row[j], row[k], row[n]
                for a in range(len(right)):
                    z, x = left[a, r] * own[a], right[a]
                    p, q, u, v = p + z * x[i], q + z * x[j], u + z * x[k], v + z * x[n]
                row[i], row[j], row[k], row[n] = p, q, u, v


@compiled
def _solve_directly(jacobian: Jacobian, metric: Metric, scratch: Scratch) -> None:
    """Correct the move so that the leaks stay small, by a Cholesky factorisation."""
    vectors, _, entries, roots, rows, gram, leaks = scratch
    move, correction, side, factors, count = vectors[0], vectors[1], gram[-1], gram[-2], 0
    for f in range(roots.shape[1]):
        for r in range(roots.shape[2]):
            for s in range(roots.shape[3]):
                if anywhere(roots[0, f, r, s] > 0):  # one that leaks in no lane would add zeros
                    leaks[count, 0], leaks[count, 1], leaks[count, 2] = f, r, s
                    count += 1
    if not count:
        return
    gram[:] = 0
    size, layers, width = 2 * count, len(metric.coupling), len(move) // len(metric.coupling)
    for first in range(0, width, ATOMS_IN_CACHE):
        for layer in range(layers - 1, -1, -1):
            start = layer * width + first
            block = rows[start : start + min(ATOMS_IN_CACHE, width - first)]
            own = metric.scale[start:], move[start:], metric.coupling[layer]
            _fill_rows(jacobian, leaks[:count], start, own, rows[len(move) :], block, side)
            _add_gram(block, size, gram)
    for i in range(count):
        at = leaks[i, 0], leaks[i, 1], leaks[i, 2]
        factors[2 * i] = factors[2 * i + 1] = root = roots[0][at]
        side[2 * i] = root * side[2 * i] + entries[1][at].real
        side[2 * i + 1] = root * side[2 * i + 1] + entries[1][at].imag
    _solve_weighted(gram, factors, side[:size])
    for a in range(len(move)):
        row, real, imag = rows[a], single(0), single(0)
        for i in range(count):
            real, imag = real + row[2 * i] * side[2 * i], imag + row[2 * i + 1] * side[2 * i + 1]
        correction[a] = real + imag
    _unwhiten(metric, correction)
    for a in range(len(move)):
        move[a] -= correction[a]


@compiled
def _fill_rows(
    jacobian: Jacobian,
    leaks: np.ndarray,
    start: int,
    own: tuple[Lanes, Lanes, float],
    following: Lanes,
    block: Lanes,
    side: Lanes,
) -> None:
    """Write the leaks' whitened Jacobian for some atoms, and add their move's effect to ``side``.

    ``following`` has the scaled rows of the same atoms in the next layer, and gets this layer's.
    """
    (left, right), (scale, move, coupling) = jacobian, own
    if not coupling:
        following[:] = 0
    for i in range(len(leaks)):
        f, r, s = leaks[i, 0], leaks[i, 1], leaks[i, 2]
        near = left[f, 0, start:]
        far = right[f, 0, start:]
        total = pair(side[2 * i], side[2 * i + 1])
        second_near, second_far = left[f, -1, start:], right[f, -1, start:]
        for m in range(len(block)):
            z = near[m, r] * far[m, s]
            if left.shape[1] > 1:
                z += second_near[m, r] * second_far[m, s]
            total += z * move[m]
            z *= scale[m]
            block[m, 2 * i] = z.real - coupling * following[m, 2 * i]
            block[m, 2 * i + 1] = z.imag - coupling * following[m, 2 * i + 1]
            following[m, 2 * i], following[m, 2 * i + 1] = z.real, z.imag
        side[2 * i], side[2 * i + 1] = total.real, total.imag


@compiled
def _add_gram(rows: Lanes, size: int, gram: Lanes) -> None:
    """Add the lower triangle of rows^T rows, for the first ``size`` columns or a few more."""
    for band in range((size + 2) // 3):
        i = 3 * band
        x, y, z = gram[i], gram[i + 1], gram[i + 2]
        for tile in range((i + 6) // 4):
            j = 4 * tile
            a, b = (x[j], y[j], z[j]), (x[j + 1], y[j + 1], z[j + 1])
            c, d = (x[j + 2], y[j + 2], z[j + 2]), (x[j + 3], y[j + 3], z[j + 3])
            for m in range(len(rows)):
                row = rows[m]
                w = row[i], row[i + 1], row[i + 2]
                a, b = multiply_add(a, w, row[j]), multiply_add(b, w, row[j + 1])
                c, d = multiply_add(c, w, row[j + 2]), multiply_add(d, w, row[j + 3])
            (x[j], y[j], z[j]), (x[j + 1], y[j + 1], z[j + 1]) = a, b
            (x[j + 2], y[j + 2], z[j + 2]), (x[j + 3], y[j + 3], z[j + 3]) = c, d


@compiled
def _solve_weighted(gram: Lanes, factors: Lanes, side: Lanes) -> None:
    """Multiply ``side`` by W (I + W gram W)^-1, for W = diag(factors). ``gram`` is overwritten."""
    for j in range(len(side)):
        own, rest = gram[j], side[j]
        pivot = own[j] * factors[j] * factors[j] * (1 + RIDGE) + 1
        for k in range(j):
            pivot, rest = pivot - own[k] * own[k], rest - own[k] * side[k]
        own[j] = 1 / sqrt(where(pivot > 1, pivot, 1))
        side[j] = rest * own[j]
        for i in range(j + 1, len(side)):
            row, total = gram[i], gram[i, j] * factors[i] * factors[j]
            for k in range(j):
                total -= row[k] * own[k]
            row[j] = total * own[j]
    for j in range(len(side) - 1, -1, -1):
        own = gram[j]
        side[j] *= own[j]
        for k in range(j):
            side[k] -= own[k] * side[j]
        side[j] *= factors[j]


@compiled
def _solve_iteratively(
    jacobian: Jacobian,
    metric: Metric,
    scratch: Scratch,
    multipliers: Lanes,
    most: Lanes,
    tolerance: float,
) -> None:
    """Correct the move by conjugate gradients, which start from the last step's multipliers."""
    vectors, column, entries = scratch.vectors, scratch.column, scratch.entries
    move, correction, roots, diagonal = vectors[0], vectors[1], scratch.roots[0], scratch.roots[1]
    pulls, residuals, solution, direction, effect = (
        entries[0], entries[1], entries[2], entries[3], entries[4],
    )  # fmt: skip
    active = single(0)
    for i in range(roots.size):
        earlier = pair(multipliers[2 * i], multipliers[2 * i + 1])
        solution.flat[i], direction.flat[i] = 0, earlier * reciprocal(roots.flat[i])
        active += roots.flat[i]
    if not anywhere(active > 0):
        return
    _fill_diagonal(jacobian, metric.scale, roots, correction, diagonal)
    _multiply(jacobian, move, effect)
    for i in range(roots.size):
        residuals.flat[i] += roots.flat[i] * effect.flat[i]
    product = single(0)
    for iteration in range(ITERATION_LIMIT):
        for i in range(roots.size):
            pulls.flat[i] = roots.flat[i] * conjugate(direction.flat[i])
        correction[:] = 0
        _add_transposed(jacobian, pulls, column, correction, correction[:0])
        _whiten(metric, correction)
        _unwhiten(metric, correction)
        _multiply(jacobian, correction, effect)
        curvature = slope = single(0)
        for i in range(roots.size):
            effect.flat[i] = direction.flat[i] + roots.flat[i] * effect.flat[i]
            curvature += (conjugate(direction.flat[i]) * effect.flat[i]).real
            slope += (conjugate(direction.flat[i]) * residuals.flat[i]).real
        length, left, last = where(active > 0, slope * reciprocal(curvature), 0), single(0), product
        for a in range(len(move)):
            move[a] -= length * correction[a]
        product = single(0)
        for i in range(roots.size):
            solution.flat[i] += length * direction.flat[i]
            residuals.flat[i] -= length * effect.flat[i]
            left += intensity(residuals.flat[i])
            product += intensity(residuals.flat[i]) * diagonal.flat[i]
        if iteration > 1:
            active = where((left > tolerance) & (most >= iteration + 2), active, 0)
        if not anywhere(active > 0):
            break
        kept = where(active > 0, product * reciprocal(last), 0)
        for i in range(roots.size):
            direction.flat[i] = residuals.flat[i] * diagonal.flat[i] + kept * direction.flat[i]
    for i in range(roots.size):
        weighted = solution.flat[i] * roots.flat[i]
        multipliers[2 * i], multipliers[2 * i + 1] = weighted.real, weighted.imag


@compiled
def _fill_diagonal(
    jacobian: Jacobian, scale: Lanes, roots: Lanes, powers: Lanes, out: Lanes
) -> None:
    """Write Jacobi's preconditioner."""
    out[:] = 0
    for index in range(_parts(jacobian)):
        f, start, left, right = _fields(jacobian, index)
        own = scale[start:]
        for r in range(left.shape[1]):
            for a in range(len(right)):
                powers[a] = intensity(left[a, r] * own[a])
            for s in range(right.shape[1]):
                total, other = out[f, r, s], single(0)
                for a in range(len(right)):
                    total, other = other, total + powers[a] * intensity(right[a, s])
                out[f, r, s] = total + other
    for i in range(out.size):
        out.flat[i] = 1 / (1 + 0.5 * out.flat[i] * roots.flat[i] * roots.flat[i])
