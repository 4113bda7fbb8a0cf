"""Atoms with a finite set of states, whose amplitude is looked up by phase.

The phases from 0 to 2 pi are cut into ``CELLS`` equal cells, and a table has a row for each. No two
states lie in the same cell or in neighbouring ones. With an empty table, the atoms
are ideal phase shifters.
"""

import math
from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import conjugate, dot, intensity, wrapped
from simtorch.kernels.lanes import Lanes, floor, lookup, pair, rint, single, where
from simtorch.kernels.storage import compiled, inlined

CELLS = 4096
# The columns: the amplitude and its slope in the cell's middle (both complex, for frequencies off
# the carrier), the nearest state's phase, and the phase and response of the states above and below.
AMPLITUDE, SLOPE, NEAREST, ABOVE, BELOW, COLUMNS = 0, 2, 4, 5, 8, 11


class States(NamedTuple):
    """The flattened ``table``, and ``log_slopes [L, M]``, each atom's d ln(amplitude) / d phase."""

    table: np.ndarray
    log_slopes: Lanes

    def part(self, f: int) -> "States":
        return States(self.table[f], self.log_slopes[f])


@compiled
def apply_amplitudes(states: States, point: Lanes, responses: Lanes) -> None:
    """Multiply the unit ``responses [L, M]`` by the amplitudes at the phases in ``point``."""
    if not len(states.table):
        return
    layers, atoms = responses.shape
    for layer in range(layers):
        for m in range(atoms):
            row, offset = _cell(point[layer * atoms + m])
            slope = _lookup_complex(states.table, row + SLOPE)
            amplitude = _lookup_complex(states.table, row + AMPLITUDE) + slope * offset
            responses[layer, m] *= amplitude
            power = intensity(amplitude) + 1e-12
            states.log_slopes[layer, m] = slope * conjugate(amplitude) / power


@compiled
def add_amplitude_gradient(
    states: States, layer: int, sign: float, response: Lanes, a: Lanes, b: Lanes, out: Lanes
) -> None:
    """Add to ``out [M]`` the amplitudes' part of d/d phase of sign Re sum(a response b)."""
    if not len(states.table):
        return
    for m in range(len(a)):
        out[m] += sign * (states.log_slopes[layer, m] * dot(a[m], b[m]) * response[m]).real


@compiled
def nearest(states: States, phase: Lanes, spacing: float) -> Lanes:
    """Return the nearest phase that an atom can be set to, without wrapping it."""
    if not len(states.table):
        return rint(phase * (1 / spacing)) * spacing
    return phase + wrapped(lookup(states.table, _cell(phase)[0] + NEAREST) - phase)


@inlined
def neighbour(
    states: States, phase: Lanes, response: Lanes, up: Lanes, spacing: float, rotation: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the phase one level up or down, and the change that it makes to the response.

    ``rotation`` is exp(j spacing), one step of an ideal atom.
    """
    if not len(states.table):
        sign = where(up, 1, -1)
        return phase + sign * spacing, response * pair(rotation.real - 1, sign * rotation.imag)
    at = _cell(phase)[0] + where(up, ABOVE, BELOW)
    return lookup(states.table, at), _lookup_complex(states.table, at + 1) - response


@inlined
def _lookup_complex(table: np.ndarray, at: Lanes) -> Lanes:
    return pair(lookup(table, at), lookup(table, at + 1))


@inlined
def _cell(phase: Lanes) -> tuple[Lanes, Lanes]:
    """Return where a phase's row begins in the table, and its offset from the cell's middle."""
    place = single(wrapped(phase) * (CELLS / math.tau))
    below = floor(place)
    cell = where(below < 0, below + CELLS, below)
    return cell * COLUMNS, (place - below - 0.5) * (math.tau / CELLS)
