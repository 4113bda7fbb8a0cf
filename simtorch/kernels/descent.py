"""Rounds of L-BFGS, before each of which some phases may be rounded and frozen.

The steps are those of ``optim.BatchedLBFGS``, with masks in place of branches, and two changes.
Neighbouring layers act much alike, so the loss is stiff where they move together and flat where
they move apart. The initial inverse Hessian allows for that. And a small step may raise the loss by
as much as it promised to lower it, which wastes fewer steps in curved valleys.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, backward_fields
from simtorch.kernels.elementary import intensity, reciprocal, squared_norm
from simtorch.kernels.lanes import Lanes, anywhere, double, exp, put, single, sqrt, take, where
from simtorch.kernels.objective import SearchData, Workspace, load_rows, loss_at, loss_gradient
from simtorch.kernels.states import States, nearest
from simtorch.kernels.storage import NARROWBAND, REAL, Batch, compiled, inlined, part, write, zeros
from simtorch.kernels.threads import DONE, STOP

HISTORY_SIZE = 6
COUPLING = 0.25  # between an atom's phases in neighbouring layers, in the initial inverse Hessian
MOST_RISE = 1e-3  # of the loss in an accepted step
PATIENCE, TOLERANCE = 8, 1e-6  # a lane stops after so many steps in a row that each gain so little
BISECTIONS = 32
ROUND = np.dtype([("steps", int), ("noise", float), ("frozen", int), ("hold_variables", bool)])


class Descent(NamedTuple):
    """The state of L-BFGS. Points and gradients are ``[P]``.

    Attributes:
        units: ``[P]``, the preconditioner: each variable's unit of length, or 0 if it is frozen.
        moves: ``[HISTORY_SIZE, P]``, the last steps. Step i has row i mod HISTORY_SIZE.
        changes: ``[HISTORY_SIZE, P]``, the change of the gradient in each of these steps.
        factors: ``[2, HISTORY_SIZE]``: one over each pair's curvature, and the recursion's alphas.
        state: ``[5]``, indexed by the names below.
    """

    point: Lanes
    gradient: Lanes
    trial: Lanes
    new_gradient: Lanes
    units: Lanes
    direction: Lanes
    moves: Lanes
    changes: Lanes
    factors: Lanes
    state: Lanes


# SLOPE and OVERLAP are the last move times the gradient before it, and after it.
SCALE, LENGTH, SLOPE, OVERLAP, SLOW_STEPS = range(5)


def descent_for(size: int) -> Descent:
    """Allocate the state for points of ``size`` variables."""
    shapes = *[(size,)] * 6, *[(HISTORY_SIZE, size)] * 2, (2, HISTORY_SIZE), (5,)
    return Descent(*(zeros(REAL, *shape) for shape in shapes))


@compiled
def _restart(descent: Descent) -> None:
    """Start L-BFGS afresh from ``descent.point``, whose gradient is in ``new_gradient``."""
    square, state = single(0), descent.state
    for i in range(len(descent.point)):
        descent.gradient[i] = descent.new_gradient[i] * descent.units[i]
        square += descent.gradient[i] * descent.gradient[i]
    state[SCALE], state[LENGTH] = 1 / sqrt(square), 1
    state[SLOW_STEPS] = where((square > 0) & (square < 1e38), 0, PATIENCE)


@inlined
def _is_running(descent: Descent) -> Lanes:
    return descent.state[SLOW_STEPS] < PATIENCE


@compiled
def _propose_step(descent: Descent, step: int, layers: int, atoms: int) -> None:
    """Compute ``descent.trial`` by the two-loop recursion. Each sweep finds the next factor."""
    moves, changes = descent.moves, descent.changes
    gradient, trial = descent.gradient, descent.trial
    inverse, alphas, scale = descent.factors[0], descent.factors[1], descent.state[SCALE]
    used, overlap, rest = min(step, HISTORY_SIZE), descent.state[OVERLAP], gradient
    for age in range(1, used + 1):
        slot = (step - age) % HISTORY_SIZE
        alphas[slot] = inverse[slot] * overlap
        ahead = moves[(slot - 1) % HISTORY_SIZE] if age < used else rest
        overlap = _add_scaled(rest, -alphas[slot], changes[slot], descent.direction, ahead)
        rest = descent.direction
    overlap = _decouple_layers(rest, layers, atoms, trial, changes[(step - used) % HISTORY_SIZE])
    factor = single(0)
    for age in range(used, 0, -1):  # the direction lacks the factor scale until the end
        slot = (step - age) % HISTORY_SIZE
        factor = alphas[slot] / scale - inverse[slot] * overlap
        if age > 1:
            ahead = changes[(slot + 1) % HISTORY_SIZE]
            overlap = _add_scaled(trial, factor, moves[slot], trial, ahead)
    move, newest = moves[step % HISTORY_SIZE], moves[(step - 1) % HISTORY_SIZE] if step else trial
    length, slope, other = -descent.state[LENGTH] * scale, single(0), single(0)
    for i in range(len(move)):
        entry = length * (trial[i] + factor * newest[i])
        move[i], trial[i] = entry, descent.point[i] + descent.units[i] * entry
        slope, other = other, slope + entry * gradient[i]
    descent.state[SLOPE] = slope + other


@compiled
def _accept_step(descent: Descent, step: int, gain: Lanes) -> Lanes:
    """Move to ``descent.trial`` where the loss's ``gain`` suffices, and return those lanes."""
    slot, state, gradient = step % HISTORY_SIZE, descent.state, descent.gradient
    move, changes, slope = descent.moves[slot], descent.changes[slot], state[SLOPE]
    accepted = (
        _is_running(descent) & (slope < 0) & (gain >= slope) & (gain > -MOST_RISE) & (gain < 1e38)
    )
    square, curvature = single(0), single(0)
    for i in range(len(move)):
        change = where(accepted, descent.new_gradient[i] * descent.units[i] - gradient[i], 0)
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
def _add_scaled(x: Lanes, factor: Lanes, y: Lanes, out: Lanes, other: Lanes) -> Lanes:
    """Set ``out = x + factor y``, and return its scalar product with ``other``."""
    a = b = single(0)  # two alternating sums, since one would wait for each addition
    for i in range(len(x)):
        out[i] = value = x[i] + factor * y[i]
        a, b = b, a + value * other[i]
    return a + b


@compiled
def _decouple_layers(x: Lanes, layers: int, atoms: int, out: Lanes, other: Lanes) -> Lanes:
    """Set ``out`` to x minus ``COUPLING`` times x in the adjacent layers. Return out . other."""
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


def descend(
    workspace: Workspace,
    descent: Descent,
    data: SearchData,
    rounds: np.ndarray,
    running: Batch,
    control: np.ndarray,
    first: int,
) -> None:
    """Run the rounds for one vector of rows, and save its point at each of the marks."""
    stack, _, channels = workspace
    load_rows(channels, data.receivers, data.points, first, descent.point)
    atoms, done, mark = stack.responses[0].size, 0, 0
    descent.units[:atoms] = 1
    for each in rounds:
        noise = exp(each.noise * take(data.headroom, first, 0))
        if each.frozen:
            states, phases = part(stack.states, NARROWBAND), descent.point[:atoms]
            _freeze(states, phases, descent.units, descent.trial, each.frozen, data.spacing)
        loss = loss_at(workspace, noise, descent.point)
        loss_gradient(workspace, descent.new_gradient)
        _precondition(stack, channels, descent)
        descent.units[atoms:] = 0 if each.hold_variables else 1
        _restart(descent)
        for step in range(each.steps):
            if control[STOP]:
                return
            if anywhere(_is_running(descent)):
                _propose_step(descent, step, *stack.responses.shape[1:])
                new_loss = loss_at(workspace, noise, descent.trial)
                loss_gradient(workspace, descent.new_gradient)
                accepted = _accept_step(descent, step, single(loss - new_loss))
                loss = where(accepted, new_loss, loss)
            done, control[DONE] = done + 1, control[DONE] + 1
            if done == data.marks[mark]:
                write(data.snapshots[mark], first, descent.point)
                mark += 1
    put(running, first, 0, where(_is_running(descent), 1, 0))


@compiled
def _freeze(
    states: States | None, phases: Lanes, units: Lanes, distance: Lanes, count: int, spacing: float
) -> None:
    """Round the phases nearest to a level and freeze them, so that ``count`` are frozen in all.

    Phases far from any state come first, while the most others are left to make up for them.
    """
    for i in range(len(phases)):
        away = abs(phases[i] - nearest(states, phases[i], spacing))
        distance[i] = where(units[i] > 0, where(away < spacing, away, -away), -4)
    limit, step = single(4), 4.0
    for _ in range(BISECTIONS):  # lanes cannot sort, but they can count
        within = single(0)
        for i in range(len(phases)):
            within += where(distance[i] <= limit - step, 1, 0)
        limit, step = where(within >= count, limit - step, limit), step / 2
    for i in range(len(phases)):
        phases[i] = where(distance[i] <= limit, nearest(states, phases[i], spacing), phases[i])
        units[i] = where(distance[i] <= limit, 0, units[i])


@compiled
def _precondition(stacks: Cascade, channels: Lanes, descent: Descent) -> None:
    """Give free atoms longer steps where they affect the received fields less."""
    band, layers, atoms, _ = channels.shape
    incident, collected = descent.trial[:atoms], descent.direction[:atoms]
    sensitivity = descent.gradient
    sensitivity[:] = 0.02
    for f in range(band):
        backward_fields(part(stacks, f), channels[f])
        for layer in range(layers):
            _power_profile(stacks.arriving[f, layer], incident)
            _power_profile(channels[f, layer], collected)
            for m in range(atoms):
                sensitivity[layer * atoms + m] += incident[m] * (collected[m] / band)
    for i in range(layers * atoms):
        x = 1 / sensitivity[i]
        descent.units[i] = where(descent.units[i] > 0, sqrt(sqrt(x * sqrt(x))), 0)  # x^(3/8)


@compiled
def _power_profile(fields: Lanes, out: Lanes) -> None:
    """Compute the power at each atom, with a mean of about 1 and every field weighted equally."""
    out[:] = 0
    for s in range(fields.shape[1]):
        scale = reciprocal(squared_norm(fields[:, s])) * (len(out) / fields.shape[1])
        for m in range(len(out)):
            out[m] += intensity(double(fields[m, s])) * scale
