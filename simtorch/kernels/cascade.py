"""The pass through a stack, and its adjoint.

A field is ``[M, S]``, for S streams or receivers. A point holds the phases, layer after layer,
and then any other variables. W is symmetric, so one hop serves both directions.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.diffraction import diffract, scratch_for
from simtorch.kernels.elementary import (
    ONLY,
    conjugate,
    phasor,
    read,
    read_complex,
    wrapped,
    write,
    write_complex,
)
from simtorch.kernels.host import WIDTH
from simtorch.kernels.lanes import Lanes
from simtorch.kernels.states import States, add_swell, weaken
from simtorch.kernels.storage import COMPLEX, compiled, part, zeros


class Cascade(NamedTuple):
    """A stack, and room for one vector of lanes in it.

    Attributes:
        blocks: The ``real_blocks`` of each distinct W.
        hops: ``[L - 1]``, which of them each hop has.
        images: The layers' ``mirror_images``.
        responses: ``[L, M]``, what each atom multiplies by.
        arriving: ``[L, M, S]``, the field in front of each layer. The first is the feed's.
        behind: ``[M, S]``, where the adjoint travels.
        states: Those of the atoms.
    """

    blocks: np.ndarray
    hops: np.ndarray
    images: np.ndarray
    scratch: Lanes
    responses: Lanes
    arriving: Lanes
    behind: Lanes
    states: States | None

    def part(self, f: int) -> "Cascade":
        """One subcarrier's."""
        blocks, hops, images, scratch, responses, arriving, behind, states = self
        return Cascade(
            blocks[f], hops, images, scratch, responses[f], arriving[f], behind, part(states, f)
        )


def cascade_for(
    feed: np.ndarray,
    blocks: np.ndarray,
    hops: np.ndarray,
    images: np.ndarray,
    states: States | None,
) -> Cascade:
    """With ``feed [F, M, S]`` in every lane."""
    arriving = zeros(COMPLEX, len(feed), len(hops) + 1, *feed.shape[1:])
    arriving["real"][:, 0], arriving["imag"][:, 0] = feed.real[..., None], feed.imag[..., None]
    responses, behind = zeros(COMPLEX, *arriving.shape[:3]), zeros(COMPLEX, *feed.shape[1:])
    return Cascade(blocks, hops, images, scratch_for(images), responses, arriving, behind, states)


@compiled
def respond(stack: Cascade, point: Lanes) -> None:
    """Sets the atoms to the point's phases."""
    layers, atoms = stack.responses.shape
    for layer in range(layers):
        response = stack.responses[layer]
        for m in range(atoms):  # as one loop, the steps would wait for each other
            response[m] = wrapped(point[layer * atoms + m])
        for m in range(atoms):
            response[m] = phasor(response[m].real)
    weaken(stack.states, point, stack.responses)


@compiled
def cross(stack: Cascade, layer: int, hop: int, field: Lanes, out: Lanes) -> None:
    """Takes a field through that layer and then that hop: its own onwards, or the one before."""
    blocks = stack.blocks[stack.hops[hop]]
    diffract(blocks, stack.images, stack.scratch, stack.responses[layer], field, out, None, None)


@compiled
def forward(stack: Cascade, point: Lanes) -> None:
    """Fills in ``responses`` and ``arriving``."""
    respond(stack, point)
    for layer in range(len(stack.hops)):
        cross(stack, layer, layer, stack.arriving[layer], stack.arriving[layer + 1])


@compiled
def backward_fields(stack: Cascade, fields: Lanes) -> None:
    """Fills in ``fields [L, M, R]``, the receivers' channels behind each layer, from the last."""
    for layer in range(len(stack.hops), 0, -1):
        cross(stack, layer, layer - 1, fields[layer], fields[layer - 1])


@compiled
def receive(response: Lanes, arriving: Lanes, behind: Lanes, received: Lanes) -> None:
    """``received [R, S]``, from any one layer's response and the fields on its two sides."""
    for r in range(received.shape[0]):
        for s in range(received.shape[1]):
            total = response[0] * behind[0, r] * arriving[0, s]
            for m in range(1, len(response)):
                total += response[m] * behind[m, r] * arriving[m, s]
            received[r, s] = total


@compiled
def retrace(
    stack: Cascade, layer: int, hop: int, field: Lanes, other: Lanes, gradient: Lanes
) -> None:
    """Adds that layer's derivatives of Re sum(field response other), and crosses any such hop.

    From the last layer to the first, with ``behind`` and ``arriving``, this is the adjoint pass.
    """
    response, slopes = stack.responses[layer], gradient[layer * len(field) :]
    add_swell(stack.states, layer, 1.0, response, field, other, slopes)
    if 0 <= hop < len(stack.hops):
        blocks = stack.blocks[stack.hops[hop]]
        diffract(blocks, stack.images, stack.scratch, response, field, field, other, slopes)
        return
    for m in range(len(field)):
        for s in range(field.shape[1]):
            slopes[m] -= (field[m, s] * response[m] * other[m, s]).imag


def beams(
    stack: Cascade, point: Lanes, phases: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """V into those rows of ``out``, from the same rows of ``phases``."""
    last = len(stack.hops)
    for first in range(start, stop, WIDTH):
        read(phases, first, point)
        forward(stack, point)
        for m in range(stack.behind.shape[0]):
            for s in range(stack.behind.shape[1]):
                stack.behind[m, s] = stack.responses[last, m] * stack.arriving[last, m, s]
        write_complex(out, first, stack.behind, ONLY)


def beams_gradient(
    stack: Cascade,
    point: Lanes,
    phases: np.ndarray,
    upstream: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The gradient in the phases from torch's in V. Redoing the pass is as quick as storing it."""
    for first in range(start, stop, WIDTH):
        read(phases, first, point)
        forward(stack, point)
        read_complex(upstream, first, stack.behind, ONLY)
        for m in range(stack.behind.shape[0]):
            for s in range(stack.behind.shape[1]):
                stack.behind[m, s] = conjugate(stack.behind[m, s])
        for i in range(len(point)):
            point[i] = 0
        for layer in range(len(stack.hops), -1, -1):
            retrace(stack, layer, layer - 1, stack.behind, stack.arriving[layer], point)
        write(out, first, point)
