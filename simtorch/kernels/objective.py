"""A loss behind a stack: its value and gradient at a ``point`` of phases and power variables.

``channels [F, L, M, K]`` are the K users' channels behind each of L layers, at F subcarriers. Only
the last layer's are given, and the others are computed where they are needed.
"""

import numpy as np

from simtorch.kernels import scattering
from simtorch.kernels.cascade import Cascade, adjoint, end_to_end, forward
from simtorch.kernels.lanes import WIDTH, Lanes, put, take
from simtorch.kernels.losses import LossState, differentiate, evaluate, power_gradient
from simtorch.kernels.storage import compiled, part, read, read_complex, write, write_complex


@compiled
def read_channels(receivers: np.ndarray, first: int, channels: Lanes) -> None:
    """Load the channels behind the last layer, from the rows of ``receivers`` from ``first`` on."""
    for f in range(len(channels)):
        read_complex(receivers, first, channels[f, channels.shape[1] - 1], f)


@compiled
def loss_at(
    stacks: Cascade, loss_state: LossState, channels: Lanes, noise: Lanes, point: Lanes
) -> Lanes:
    """Return the loss at ``point``. The fields and the loss's state are kept for the gradient."""
    last = len(stacks.hops)
    for f in range(len(channels)):
        stack = part(stacks, f)
        forward(stack, point)
        scattering.compute_covariances(part(loss_state.errors, f), stack, channels[f])
        end_to_end(
            stack.responses[last], stack.arriving[last], channels[f, last], loss_state.received[f]
        )
    return evaluate(loss_state, noise, point[stacks.responses[0].size :])


@compiled
def loss_gradient(stacks: Cascade, loss_state: LossState, channels: Lanes, gradient: Lanes) -> None:
    """Compute the gradient at the point of the last ``loss_at``, by the adjoint pass."""
    atoms = stacks.responses[0].size
    for i in range(atoms):
        gradient[i] = 0
    if len(gradient) > atoms:
        power_gradient(loss_state.shares, gradient[atoms:])
    for f in range(len(channels)):
        stack, state = part(stacks, f), part(loss_state, f)
        rows = channels[f, len(stacks.hops)]
        differentiate(state)
        for m in range(stack.behind.shape[0]):
            for s in range(stack.behind.shape[1]):
                total = rows[m, 0] * state.received[0, s]
                for k in range(1, len(state.received)):
                    total += rows[m, k] * state.received[k, s]
                stack.behind[m, s] = total
        for layer in range(len(stack.hops), -1, -1):
            scattering.add_adjoint_source(state.errors, stack, layer, len(state.beams) > 0)
            adjoint(stack, layer, layer - 1, stack.behind, stack.arriving[layer], gradient)
        scattering.add_backward_gradient(state.errors, stack, channels[f], gradient)


def score(
    stack: Cascade,
    loss_state: LossState,
    channels: Lanes,
    point: Lanes,
    receivers: np.ndarray,
    points: np.ndarray,
    noises: np.ndarray,
    losses: np.ndarray,
    received: np.ndarray,
    covariances: np.ndarray,
    gradients: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Write each row's loss, H V, error covariances, and gradient if ``gradients`` has columns."""
    for first in range(start, stop, WIDTH):
        read_channels(receivers, first, channels)
        read(points, first, point)
        put(losses, first, 0, loss_at(stack, loss_state, channels, take(noises, first, 0), point))
        for f in range(len(channels)):
            write_complex(received, first, loss_state.received[f], f)
            scattering.write_covariances(part(loss_state.errors, f), covariances, first, f)
        if gradients.shape[1]:
            loss_gradient(stack, loss_state, channels, point)
            write(gradients, first, point)
