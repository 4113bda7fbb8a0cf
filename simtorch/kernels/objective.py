"""A loss behind a stack: its value and gradient at a ``point`` of phases and power variables."""

from typing import NamedTuple

import numpy as np

from simtorch.kernels import scattering
from simtorch.kernels.cascade import Cascade, adjoint, end_to_end, forward
from simtorch.kernels.lanes import WIDTH, Lanes, put, take
from simtorch.kernels.losses import LossState, differentiate, evaluate, power_gradient
from simtorch.kernels.storage import Batch, compiled, part, read, read_complex, write, write_complex

Given = tuple[Batch, Batch, Batch]  # the rows' channels, points, and noises or headroom


class Workspace(NamedTuple):
    """One thread's stack at F subcarriers, its loss, and the K users' channels behind each layer.

    Only the last layer's channels are given. The others are computed where they are needed.
    """

    stacks: Cascade
    loss_state: LossState
    channels: Lanes  # [F, L, M, K]


class SearchData(NamedTuple):
    """What a descent and annealing both get, for n rows."""

    receivers: Batch  # the channels behind the last layer
    points: Batch  # the starts
    headroom: Batch  # the natural logarithm of the largest factor on the noise
    spacing: float  # of the phase levels
    marks: np.ndarray  # the steps after which the points are saved; the last is the end
    snapshots: np.ndarray  # [marks, n, P], the saved points


class Scores(NamedTuple):
    """The results of ``score``."""

    losses: np.ndarray  # [n]
    received: np.ndarray  # H V, [n, F, K, S]
    spreads: np.ndarray  # the error covariances, [n, F, K, covariance_width]
    gradients: np.ndarray  # [n, P], or [n, 0] unless asked for


@compiled
def load_rows(channels: Lanes, receivers: Batch, points: Batch, first: int, point: Lanes) -> None:
    """Load the last layer's channels and the point, for the rows from ``first`` on."""
    for f in range(len(channels)):
        read_complex(receivers, first, channels[f, -1], f)
    read(points, first, point)


@compiled
def loss_at(workspace: Workspace, noise: Lanes, point: Lanes) -> Lanes:
    """Return the loss at ``point``. The fields and the loss's state are kept for the gradient."""
    stacks, loss_state, channels = workspace
    for f in range(len(channels)):
        stack = part(stacks, f)
        forward(stack, point)
        scattering.compute_covariances(part(loss_state.errors, f), stack, channels[f])
        end_to_end(stack.responses[-1], stack.arriving[-1], channels[f, -1], loss_state.received[f])
    return evaluate(loss_state, noise, point[stacks.responses[0].size :])


@compiled
def loss_gradient(workspace: Workspace, gradient: Lanes) -> None:
    """Compute the gradient at the point of the last ``loss_at``, by the adjoint pass."""
    stacks, loss_state, channels = workspace
    atoms = stacks.responses[0].size
    gradient[:atoms] = 0
    if len(gradient) > atoms:
        power_gradient(loss_state.shares, gradient[atoms:])
    for f in range(len(channels)):
        stack, state, rows = part(stacks, f), part(loss_state, f), channels[f, -1]
        differentiate(state)
        for m in range(stack.behind.shape[0]):
            for s in range(stack.behind.shape[1]):
                total = rows[m, 0] * state.received[0, s]
                for k in range(1, len(state.received)):  # with ``dot``, LLVM would unroll this
                    total += rows[m, k] * state.received[k, s]
                stack.behind[m, s] = total
        for layer in range(len(stack.hops), -1, -1):
            scattering.add_adjoint_source(state.errors, stack, layer, len(state.beams) > 0)
            adjoint(stack, layer, layer - 1, stack.behind, stack.arriving[layer], gradient)
        scattering.add_backward_gradient(state.errors, stack, channels[f], gradient)


def score(
    workspace: Workspace, point: Lanes, given: Given, out: Scores, start: int, stop: int
) -> None:
    """Score the rows ``start`` to ``stop``. The gradient is computed if its table has columns."""
    receivers, points, noises = given
    for first in range(start, stop, WIDTH):
        load_rows(workspace.channels, receivers, points, first, point)
        put(out.losses, first, 0, loss_at(workspace, take(noises, first, 0), point))
        write_complex(out.received, first, workspace.loss_state.received)
        scattering.write_covariances(workspace.loss_state.errors, out.spreads, first)
        if out.gradients.shape[1]:
            loss_gradient(workspace, point)
            write(out.gradients, first, point)
