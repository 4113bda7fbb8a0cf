"""Atoms that have a set of states, looked up by phase. With ``None`` or no table, they are ideal.

A turn is cut into ``CELLS``, no two states lie in the same or in neighbouring ones, and the table
has a row for each cell.
"""

import math
from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import conjugate, intensity, on_grid, wrapped
from simtorch.kernels.lanes import Lanes, floor, lookup, pair, single, where
from simtorch.kernels.storage import COMPLEX, compiled, inlined, zeros

CELLS = 4096
# The amplitude and its slope in the cell's middle, complex off the carrier, and the nearest state's
# phase. Then the phase and the response of the state above that one, and of the one below.
AMPLITUDE, SLOPE, NEAREST, ABOVE, BELOW, COLUMNS = 0, 2, 4, 5, 8, 11


class States(NamedTuple):
    """The flat ``table``, and ``swell [L, M]``, the slope of each amplitude's logarithm."""

    table: np.ndarray
    swell: Lanes

    def part(self, f: int) -> "States":
        """One subcarrier's."""
        return States(self.table[f], self.swell[f])


def states_for(table: np.ndarray, layers: int, atoms: int) -> States:
    """For a ``table [F, CELLS, COLUMNS]``, or one without cells."""
    flat = table.reshape(len(table), table[0].size)
    return States(flat, zeros(COMPLEX, len(table), layers, atoms))


@compiled
def weaken(states: States | None, point: Lanes, responses: Lanes) -> None:
    """Gives the unit ``responses [L, M]`` their amplitudes."""
    if states is None or not len(states.table):
        return
    layers, atoms = responses.shape
    for layer in range(layers):
        for m in range(atoms):
            row, offset = _cell(point[layer * atoms + m])
            slope = _entry(states.table, row + SLOPE)
            amplitude = _entry(states.table, row + AMPLITUDE) + slope * offset
            responses[layer, m] *= amplitude
            states.swell[layer, m] = slope * conjugate(amplitude) / (intensity(amplitude) + 1e-12)


@compiled
def add_swell(
    states: States | None, layer: int, sign: float, response: Lanes, a: Lanes, b: Lanes, out: Lanes
) -> None:
    """Adds to ``out [M]`` the amplitudes' part in the derivatives of sign Re sum(a response b)."""
    if states is None or not len(states.table):
        return
    for m in range(len(a)):
        total = a[m, 0] * b[m, 0]
        for s in range(1, a.shape[1]):
            total += a[m, s] * b[m, s]
        out[m] += sign * (states.swell[layer, m] * total * response[m]).real


@inlined
def nearest(states: States | None, phase: Lanes, spacing: float) -> Lanes:
    """The nearest phase that an atom can be set to, in the same turn."""
    if states is None or not len(states.table):
        return on_grid(phase, spacing)
    return phase + wrapped(lookup(states.table, _cell(phase)[0] + NEAREST) - phase)


@inlined
def neighbour(
    states: States | None, phase: Lanes, response: Lanes, up: Lanes, spacing: float, turn: Lanes
) -> tuple[Lanes, Lanes]:
    """The phase one level up or down, and what it adds to the response. ``turn`` is one step's."""
    if states is None or not len(states.table):
        sign = where(up, 1, -1)
        return phase + sign * spacing, response * pair(turn.real - 1, sign * turn.imag)
    at = _cell(phase)[0] + where(up, ABOVE, BELOW)
    return lookup(states.table, at), _entry(states.table, at + 1) - response


@inlined
def _entry(table: np.ndarray, at: Lanes) -> Lanes:
    """A complex one."""
    return pair(lookup(table, at), lookup(table, at + 1))


@inlined
def _cell(phase: Lanes) -> tuple[Lanes, Lanes]:
    """Where its row begins, and how far the phase is from its middle."""
    place = single(wrapped(phase) * (CELLS / math.tau))
    below = floor(place)
    cell = where(below < 0, below + CELLS, below)
    return cell * COLUMNS, (place - below - 0.5) * (math.tau / CELLS)
