"""A goal behind a stack: its loss and gradient at a point.

``channels [L, M, K]`` are the users' channels behind each layer. Only the last is given.
"""

import numpy as np

from simtorch.kernels import scattering
from simtorch.kernels.cascade import Cascade, forward, receive, retrace
from simtorch.kernels.elementary import read, read_complex, write, write_complex
from simtorch.kernels.goals import Goal, differentiate, evaluate
from simtorch.kernels.host import WIDTH
from simtorch.kernels.lanes import Lanes, put, take
from simtorch.kernels.storage import compiled


@compiled
def loss_at(stack: Cascade, goal: Goal, channels: Lanes, noise: Lanes, point: Lanes) -> Lanes:
    """It leaves the fields and the goal's costs as they are there."""
    last = len(stack.hops)
    forward(stack, point)
    scattering.gather(goal.errors, stack, channels)
    receive(stack.responses[last], stack.arriving[last], channels[last], goal.received)
    return evaluate(goal, noise, point[stack.responses.size :])


@compiled
def gradient_there(stack: Cascade, goal: Goal, channels: Lanes, gradient: Lanes) -> None:
    """After ``loss_at``."""
    differentiate(goal, gradient[stack.responses.size :])
    rows, slopes = channels[len(stack.hops)], goal.received
    for m in range(stack.behind.shape[0]):
        for s in range(stack.behind.shape[1]):
            total = rows[m, 0] * slopes[0, s]
            for k in range(1, len(slopes)):
                total += rows[m, k] * slopes[k, s]
            stack.behind[m, s] = total
    for i in range(stack.responses.size):
        gradient[i] = 0
    for layer in range(len(stack.hops), -1, -1):
        scattering.inject(goal.errors, stack, layer, len(goal.beams) > 0)
        retrace(stack, layer, layer - 1, stack.behind, stack.arriving[layer], gradient)
    scattering.retrace_channels(goal.errors, stack, channels, gradient)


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
        read_complex(receivers, first, channels[len(stack.hops)])
        read(points, first, point)
        put(losses, first, 0, loss_at(stack, goal, channels, take(noises, first, 0), point))
        write_complex(received, first, goal.received)
        scattering.write_spread(goal.errors, spreads, first)
        if gradients.shape[1]:
            gradient_there(stack, goal, channels, point)
            write(gradients, first, point)
