"""A goal behind a stack: its loss and gradient at a point.

``channels [F, L, M, K]`` are the users' channels behind each layer. Only the last is given.
"""

import numpy as np

from simtorch.kernels import rates, scattering
from simtorch.kernels.cascade import Cascade, forward, receive, retrace
from simtorch.kernels.elementary import read, read_complex, write, write_complex
from simtorch.kernels.goals import Goal, differentiate, evaluate
from simtorch.kernels.host import WIDTH
from simtorch.kernels.lanes import Lanes, put, take
from simtorch.kernels.storage import compiled, part


@compiled
def read_channels(receivers: np.ndarray, first: int, channels: Lanes) -> None:
    """Those behind the last layer."""
    for f in range(len(channels)):
        read_complex(receivers, first, channels[f, channels.shape[1] - 1], f)


@compiled
def loss_at(stacks: Cascade, goals: Goal, channels: Lanes, noise: Lanes, point: Lanes) -> Lanes:
    """It leaves the fields and the goal's costs as they are there."""
    last = len(stacks.hops)
    for f in range(len(channels)):
        stack = part(stacks, f)
        forward(stack, point)
        scattering.gather(part(goals.errors, f), stack, channels[f])
        receive(stack.responses[last], stack.arriving[last], channels[f, last], goals.received[f])
    return evaluate(goals, noise, point[stacks.responses[0].size :])


@compiled
def gradient_there(stacks: Cascade, goals: Goal, channels: Lanes, gradient: Lanes) -> None:
    """After ``loss_at``."""
    atoms = stacks.responses[0].size
    for i in range(atoms):
        gradient[i] = 0
    if len(gradient) > atoms:
        rates.in_variables(goals.shares, gradient[atoms:])
    for f in range(len(channels)):
        stack, goal, rows = part(stacks, f), part(goals, f), channels[f, len(stacks.hops)]
        differentiate(goal)
        for m in range(stack.behind.shape[0]):
            for s in range(stack.behind.shape[1]):
                total = rows[m, 0] * goal.received[0, s]
                for k in range(1, len(goal.received)):
                    total += rows[m, k] * goal.received[k, s]
                stack.behind[m, s] = total
        for layer in range(len(stack.hops), -1, -1):
            scattering.inject(goal.errors, stack, layer, len(goal.beams) > 0)
            retrace(stack, layer, layer - 1, stack.behind, stack.arriving[layer], gradient)
        scattering.retrace_channels(goal.errors, stack, channels[f], gradient)


def score(
    stack: Cascade,
    goal: Goal,
    channels: Lanes,
    point: Lanes,
    receivers: np.ndarray,
    points: np.ndarray,
    noises: np.ndarray,
    losses: np.ndarray,
    received: np.ndarray,
    spreads: np.ndarray,
    gradients: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """For those rows, the loss, H V, the spread and, if its table has columns, the gradient."""
    for first in range(start, stop, WIDTH):
        read_channels(receivers, first, channels)
        read(points, first, point)
        put(losses, first, 0, loss_at(stack, goal, channels, take(noises, first, 0), point))
        for f in range(len(channels)):
            write_complex(received, first, goal.received[f], f)
            scattering.write_spread(part(goal.errors, f), spreads, first, f)
        if gradients.shape[1]:
            gradient_there(stack, goal, channels, point)
            write(gradients, first, point)
