"""Rounds of L-BFGS, before each of which some phases may be frozen on the grid."""

import numpy as np

from simtorch.kernels import lbfgs
from simtorch.kernels.cascade import Cascade, backward_fields
from simtorch.kernels.elementary import ONLY, intensity, read, reciprocal, write
from simtorch.kernels.goals import Goal
from simtorch.kernels.lanes import Lanes, anywhere, double, exp, put, single, sqrt, take, where
from simtorch.kernels.objective import gradient_there, loss_at, read_channels
from simtorch.kernels.states import States, nearest
from simtorch.kernels.storage import compiled, part
from simtorch.kernels.threads import DONE, STOP

BISECTIONS = 32
ROUND = np.dtype([("steps", int), ("noise", float), ("frozen", int), ("hold_variables", bool)])


def descend(
    stack: Cascade,
    goal: Goal,
    channels: Lanes,
    descent: lbfgs.Descent,
    receivers: np.ndarray,
    points: np.ndarray,
    headroom: np.ndarray,
    running: np.ndarray,
    snapshots: np.ndarray,
    marks: np.ndarray,
    rounds: np.ndarray,
    spacing: float,
    control: np.ndarray,
    first: int,
) -> None:
    """Takes one vector of rows through the rounds, and keeps its point after each of ``marks``."""
    read_channels(receivers, first, channels)
    read(points, first, descent.point)
    atoms, done, mark = stack.responses[0].size, 0, 0
    for i in range(atoms):
        descent.reach[i] = 1
    for each in rounds:
        noise = exp(each.noise * take(headroom, first, 0))
        if each.frozen:
            _freeze(
                part(stack.states, ONLY),
                descent.point[:atoms],
                descent.reach,
                descent.trial,
                each.frozen,
                spacing,
            )
        loss = loss_at(stack, goal, channels, noise, descent.point)
        gradient_there(stack, goal, channels, descent.new_gradient)
        _precondition(stack, channels, descent)
        for i in range(atoms, len(descent.reach)):
            descent.reach[i] = 0 if each.hold_variables else 1
        lbfgs.begin(descent)
        for step in range(each.steps):
            if control[STOP]:
                return
            if anywhere(lbfgs.is_running(descent)):
                lbfgs.propose(descent, step, *stack.responses.shape[1:])
                new_loss = loss_at(stack, goal, channels, noise, descent.trial)
                gradient_there(stack, goal, channels, descent.new_gradient)
                accepted = lbfgs.conclude(descent, step, single(loss - new_loss))
                loss = where(accepted, new_loss, loss)
            done, control[DONE] = done + 1, control[DONE] + 1
            if done == marks[mark]:
                write(snapshots[mark], first, descent.point)
                mark += 1
    put(running, first, 0, where(lbfgs.is_running(descent), 1, 0))


@compiled
def _freeze(
    states: States | None, phases: Lanes, reach: Lanes, distance: Lanes, count: int, spacing: float
) -> None:
    """Rounds the ``count`` phases that come first, by ``Search.freeze``, and stops them."""
    for i in range(len(phases)):
        away = abs(phases[i] - nearest(states, phases[i], spacing))
        distance[i] = where(reach[i] > 0, where(away < spacing, away, -away), -4)
    limit, step = single(4), 4.0
    for _ in range(BISECTIONS):  # lanes cannot sort, but they can count
        within = single(0)
        for i in range(len(phases)):
            within += where(distance[i] <= limit - step, 1, 0)
        limit, step = where(within >= count, limit - step, limit), step / 2
    for i in range(len(phases)):
        phases[i] = where(distance[i] <= limit, nearest(states, phases[i], spacing), phases[i])
        reach[i] = where(distance[i] <= limit, 0, reach[i])


@compiled
def _precondition(stacks: Cascade, channels: Lanes, descent: lbfgs.Descent) -> None:
    """Gives free atoms longer steps where they matter less, much as ``TorchSearch`` does."""
    band, layers, atoms, _ = channels.shape
    lit, heard, leverage = descent.trial[:atoms], descent.direction[:atoms], descent.gradient
    for i in range(layers * atoms):
        leverage[i] = 0.02
    for f in range(band):
        backward_fields(part(stacks, f), channels[f])
        for layer in range(layers):
            _profile(stacks.arriving[f, layer], lit)
            _profile(channels[f, layer], heard)
            for m in range(atoms):
                leverage[layer * atoms + m] += lit[m] * (heard[m] / band)
    for i in range(layers * atoms):
        descent.reach[i] = where(descent.reach[i] > 0, _three_eighths(1 / leverage[i]), 0)


@compiled
def _three_eighths(x: Lanes) -> Lanes:
    return sqrt(sqrt(x * sqrt(x)))


@compiled
def _profile(fields: Lanes, out: Lanes) -> None:
    """The power at each atom, with a mean of about 1, and the same say for every field."""
    for m in range(len(out)):
        out[m] = 0
    for s in range(fields.shape[1]):
        total = double(0)
        for m in range(len(out)):
            total += intensity(double(fields[m, s]))
        scale = reciprocal(total) * (len(out) / fields.shape[1])
        for m in range(len(out)):
            out[m] += intensity(double(fields[m, s])) * scale
