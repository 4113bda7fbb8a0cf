"""Propagation through a stack of equal layers: forward, adjoint, and with reflections.

A field is ``[M, S]``, for M atoms and S streams or receivers. A hop is the diffraction W from one
layer to the next, and its transpose leads back. ``point`` holds the phases,
layer after layer. ``Lanes`` hold one value for each of several rows.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.diffraction import diffract
from simtorch.kernels.elementary import conjugate, intensity, phasor, wrapped
from simtorch.kernels.lanes import WIDTH, Lanes, anywhere, put, single, sqrt, where
from simtorch.kernels.states import States, add_amplitude_gradient, apply_amplitudes
from simtorch.kernels.storage import Batch, compiled, part, read, read_complex, write, write_complex


class Cascade(NamedTuple):
    """A stack of L layers, and the workspace for one vector of lanes.

    Attributes:
        blocks: The ``real_blocks`` of each distinct W.
        hops: ``[L - 1, 2]``, each hop's index into ``blocks``, outwards and back.
        images: The layers' ``mirror_images``.
        responses: ``[L, M]``, each atom's transmission coefficient.
        arriving: ``[L, M, S]``, the field in front of each layer. The first is the feed's.
        behind: ``[M, S]``, the field behind the current layer: the adjoint's, or the output.
        states: The atoms' states.
    """

    blocks: np.ndarray
    hops: np.ndarray
    images: np.ndarray
    scratch: Lanes
    responses: Lanes
    arriving: Lanes
    behind: Lanes
    states: States

    def part(self, f: int) -> "Cascade":
        blocks, hops, images, scratch, responses, arriving, behind, states = self
        return Cascade(
            blocks[f], hops, images, scratch, responses[f], arriving[f], behind, part(states, f)
        )


@compiled
def set_responses(stack: Cascade, point: Lanes) -> None:
    """Set the atoms' responses from the phases in ``point``."""
    layers, atoms = stack.responses.shape
    for layer in range(layers):
        response = stack.responses[layer]
        for m in range(atoms):  # two loops, since in one each step would wait for the last
            response[m] = wrapped(point[layer * atoms + m])
        for m in range(atoms):
            response[m] = phasor(response[m].real)
    apply_amplitudes(stack.states, point, stack.responses)


@compiled
def propagate(stack: Cascade, layer: int, hop: int, field: Lanes, out: Lanes) -> None:
    """Take a field through a layer, and then through the hop behind it or in front of it."""
    blocks = stack.blocks[stack.hops[hop, layer - hop]]
    diffract(blocks, stack.images, stack.scratch, stack.responses[layer], field, out, None, None)


@compiled
def forward(stack: Cascade, point: Lanes) -> None:
    """Run the forward pass, which fills ``stack.responses`` and ``stack.arriving``."""
    set_responses(stack, point)
    for layer in range(len(stack.hops)):
        propagate(stack, layer, layer, stack.arriving[layer], stack.arriving[layer + 1])


@compiled
def backward_fields(stack: Cascade, fields: Lanes) -> None:
    """Fill ``fields [L, M, R]``, the receivers' channels behind each layer, from the last entry."""
    for layer in range(len(stack.hops), 0, -1):
        propagate(stack, layer, layer - 1, fields[layer], fields[layer - 1])


@compiled
def end_to_end(response: Lanes, arriving: Lanes, behind: Lanes, received: Lanes) -> None:
    """Compute H V into ``received [R, S]``, from any one layer and the fields on its two sides."""
    for r in range(received.shape[0]):
        for s in range(received.shape[1]):
            total = response[0] * behind[0, r] * arriving[0, s]
            for m in range(1, len(response)):
                total += response[m] * behind[m, r] * arriving[m, s]
            received[r, s] = total


@compiled
def adjoint(
    stack: Cascade, layer: int, hop: int, field: Lanes, other: Lanes, gradient: Lanes
) -> None:
    """Add a layer's phase derivatives of Re sum(field response other) to ``gradient``.

    ``field`` then crosses the layer and ``hop``, if that hop exists. Called from the last layer to
    the first, with ``stack.behind`` and ``stack.arriving``, this is the adjoint pass.
    """
    response, slopes = stack.responses[layer], gradient[layer * len(field) :]
    add_amplitude_gradient(stack.states, layer, 1.0, response, field, other, slopes)
    if 0 <= hop < len(stack.hops):
        blocks = stack.blocks[stack.hops[hop, layer - hop]]
        diffract(blocks, stack.images, stack.scratch, response, field, field, other, slopes)
        return
    for m in range(len(field)):
        for s in range(field.shape[1]):
            slopes[m] -= (field[m, s] * response[m] * other[m, s]).imag


def beams(stack: Cascade, point: Lanes, phases: Batch, out: Batch, start: int, stop: int) -> None:
    """Write the beamformer V of ``phases`` into ``out``, for the rows ``start`` to ``stop``."""
    last = len(stack.hops)
    for first in range(start, stop, WIDTH):
        read(phases, first, point)
        forward(stack, point)
        for m in range(stack.behind.shape[0]):
            for s in range(stack.behind.shape[1]):
                stack.behind[m, s] = stack.responses[last, m] * stack.arriving[last, m, s]
        write_complex(out, first, stack.behind)


def beams_gradient(
    stack: Cascade, point: Lanes, phases: Batch, upstream: Batch, out: Batch, start: int, stop: int
) -> None:
    """Write the gradient in the phases into ``out``, from torch's gradient ``upstream`` in V.

    The forward pass is repeated, which is as quick as storing it.
    """
    for first in range(start, stop, WIDTH):
        read(phases, first, point)
        forward(stack, point)
        read_complex(upstream, first, stack.behind)
        for i in range(stack.behind.size):
            stack.behind.flat[i] = conjugate(stack.behind.flat[i])
        point[:] = 0
        for layer in range(len(stack.hops), -1, -1):
            adjoint(stack, layer, layer - 1, stack.behind, stack.arriving[layer], point)
        write(out, first, point)


FRONT, BACK = range(2)


class Reflections(NamedTuple):
    """The waves between reflecting layers for R excitations, as lanes or as tables.

    Attributes:
        ports: ``[3, L, M]``: the transmission, and the reflections at the front and at the back.
        emitted: ``[2, R, L, M]``, the waves that sources emit, at the front and at the back.
        waves: ``[2, R, L, M]``, the waves that arrive, at the front and at the back.
    """

    ports: Lanes
    emitted: Lanes
    waves: Lanes


def solve_reflections(
    stack: Cascade,
    reflections: Reflections,
    tables: Reflections,
    errors: Batch,
    limits: tuple[float, float],
    start: int,
    stop: int,
) -> None:
    """Find the multiply reflected waves, by sweeping outwards and back until they stop changing.

    A row stops when its relative change is at most ``limits[0]``, or when it converges too slowly:
    the change is at least ``limits[1]`` times the previous one. ``errors`` gets the last change.
    """
    stack.responses[:] = 1  # the ports take their place
    for first in range(start, stop, WIDTH):
        read_complex(tables.ports, first, reflections.ports)
        read_complex(tables.emitted, first, reflections.emitted)
        reflections.waves[:] = 0
        error = single(np.inf)
        active = error > 0
        while anywhere(active):
            _, outward = _half_sweep(stack, reflections, FRONT, active)
            change_power, inward = _half_sweep(stack, reflections, BACK, active)
            change = sqrt(change_power / (outward + inward + 1e-37))
            shrinks = (change > limits[0]) & (change < limits[1] * error)
            error, active = where(active, change, error), active & shrinks
        write_complex(tables.waves, first, reflections.waves)
        put(errors, first, 0, error)


@compiled
def _half_sweep(
    stack: Cascade, reflections: Reflections, side: int, active: Lanes
) -> tuple[Lanes, Lanes]:
    """Update the waves arriving on one side. Return the powers of the change and of the waves."""
    (layers, atoms, fields), field = stack.arriving.shape, stack.behind
    ports, emitted, waves = reflections
    change_power = power = single(0)
    for step in range(layers - 1):
        layer, target = (layers - 1 - step, layers - 2 - step) if side else (step, step + 1)
        for r in range(fields):
            t, rho, source = ports[0, layer], ports[2 - side, layer], emitted[1 - side, r, layer]
            same_side, other_side = waves[side, r, layer], waves[1 - side, r, layer]
            for m in range(atoms):
                field[m, r] = source[m] + t[m] * same_side[m] + rho[m] * other_side[m]
        propagate(stack, layer, min(layer, target), field, field)
        for r in range(fields):
            arriving = waves[side, r, target]
            for m in range(atoms):
                change_power += intensity(field[m, r] - arriving[m])
                power += intensity(field[m, r])
                arriving[m] = where(active, field[m, r], arriving[m])
    return change_power, power
