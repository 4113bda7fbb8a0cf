"""The waves between multiport gaps. ``nn/multiport.py`` explains them, and does the same in torch.

There is no pivoting, which lanes could not share. A passive stack needs none: each matrix that is
solved is the identity minus a contraction.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.elementary import conjugate, intensity
from simtorch.kernels.lanes import WIDTH, Lanes, pair
from simtorch.kernels.storage import (
    COMPLEX,
    Batch,
    compiled,
    inlined,
    read_complex,
    write_complex,
    zeros,
)

AT_BACKS, ONWARD, BACK, AT_FRONTS = range(4)


class Workspace(NamedTuple):
    """One thread's arrays for ``solve_multiport``, for L layers of M atoms and R fields.

    Attributes:
        ports: ``[L, 3, M]``: the transmission, and the reflections at the front and at the back.
        inward: ``[L, M, M]``, each layer's ``Load.inward``.
        behind: ``[L, M, M]``, each layer's ``Load.behind``.
        matrices: ``[2, M, M]``, to work in.
        fields: ``[R, M]``, those from outside.
        waves: ``[2, L, R, M]``, those that arrive at the fronts and at the backs.
    """

    ports: Lanes
    inward: Lanes
    behind: Lanes
    matrices: Lanes
    fields: Lanes
    waves: Lanes


def workspace_for(layers: int, atoms: int, fields: int) -> tuple[Workspace]:
    squares = ((count, atoms, atoms) for count in (layers, layers, 2))
    shapes = (layers, 3, atoms), *squares, (fields, atoms), (2, layers, fields, atoms)
    return (Workspace(*(zeros(COMPLEX, *shape) for shape in shapes)),)


def solve_multiport(
    work: Workspace,
    blocks: np.ndarray,
    tables: tuple[Batch, Batch, Batch],
    on_front: int,
    reflects: bool,
    start: int,
    stop: int,
) -> None:
    """Find the waves. ``tables`` have the ports, the fields and the waves of a ``Workspace``.

    ``blocks [L, 4, M, M]`` are those of the gap in front of each layer. The first ``on_front``
    fields fall on the first layer, and the others on the last. ``reflects`` is false if the atoms
    only transmit.
    """
    for first in range(start, stop, WIDTH):
        read_complex(tables[0], first, work.ports)
        read_complex(tables[1], first, work.fields)
        _find_loads(work, blocks, reflects)
        work.waves[:] = 0
        for r in range(len(work.fields)):
            if r >= on_front:
                _substitute_inwards(work, blocks, r, reflects)
            _substitute_outwards(work, blocks, r)
        write_complex(tables[2], first, work.waves)


@compiled
def _find_loads(work: Workspace, blocks: np.ndarray, reflects: bool) -> None:
    """Fill in the loads. Those that are zero are left as they were allocated."""
    (layers, atoms, _), system, product = work.inward.shape, work.matrices[0], work.matrices[1]
    for layer in range(layers - 1, -1, -1):
        gap, port, inward = blocks[layer], work.ports[layer], work.inward[layer]
        behind, is_last = work.behind[layer], layer == layers - 1
        if reflects and not is_last:
            for i, j in np.ndindex(system.shape):
                system[i, j] = 1.0 * (i == j) - behind[i, j] * port[2, j]
            _solve(system, behind)
        for i in range(atoms if reflects or not is_last else 0):
            for j in range(atoms):
                system[i, j], inward[i, j] = 1.0 * (i == j), port[0, i] * behind[i, j] * port[0, j]
            inward[i, i] += port[1, i]
            _add_rows(system[i], -1.0, inward[i], gap[AT_FRONTS])
        if reflects or not is_last:
            _solve(system, inward)
        if layer:
            returned, before = atoms if reflects or not is_last else 0, work.behind[layer - 1]
            for i in range(returned):
                product[i] = 0
                _add_rows(product[i], 1.0, inward[i], gap[BACK])
            for i in range(atoms):
                for j in range(atoms):
                    before[i, j] = gap[AT_BACKS, i, j]
                _add_rows(before[i], 1.0, gap[ONWARD, i], product[:returned])


@compiled
def _substitute_inwards(work: Workspace, blocks: np.ndarray, r: int, reflects: bool) -> None:
    """Write the waves that a field on the last layer causes by itself, and leave no field."""
    field, sent, other = work.fields[r], work.matrices[0, 0], work.matrices[1, 0]
    for layer in range(len(blocks) - 1, -1, -1):
        gap, port = blocks[layer], work.ports[layer]
        front, back = work.waves[0, layer, r], work.waves[1, layer, r]
        for m in range(len(field)):
            back[m], other[m] = field[m], field[m] * port[2, m]
        _add_rows(back, 1.0, other, work.behind[layer, : len(field) * reflects])
        for m in range(len(field)):
            sent[m], other[m], field[m] = port[0, m] * back[m], 0, 0
        _add_rows(other, 1.0, sent, gap[AT_FRONTS])
        _add_rows(sent, 1.0, other, work.inward[layer])
        _add_rows(front, 1.0, sent, gap[AT_FRONTS])
        _add_rows(field, 1.0, sent, gap[BACK, : len(field) * (layer > 0)])


@compiled
def _substitute_outwards(work: Workspace, blocks: np.ndarray, r: int) -> None:
    """Add the waves that the field on the first layer, and those written so far, lead to."""
    field, other = work.fields[r], work.matrices[1, 0]
    for layer in range(len(blocks)):
        port, front, back = work.ports[layer], work.waves[0, layer, r], work.waves[1, layer, r]
        other[:] = 0
        _add_rows(other, 1.0, field, work.inward[layer])
        _add_rows(front, 1.0, other, blocks[layer, AT_FRONTS])
        for m in range(len(field)):
            front[m] += field[m]
            other[m], field[m] = port[0, m] * front[m], 0
        if layer < len(blocks) - 1:
            _add_rows(back, 1.0, other, work.behind[layer])
            for m in range(len(field)):
                other[m] += port[2, m] * back[m]
            _add_rows(field, 1.0, other, blocks[layer + 1, ONWARD])


@compiled
def _solve(system: Lanes, sides: Lanes) -> None:
    """Replace ``sides`` by system^-1 sides, by Gaussian elimination. ``system`` is overwritten."""
    atoms = len(system)
    for i in range(atoms):
        row = system[i]
        for k in range(i):
            factor, above = -row[k], system[k]
            for j in range(np.uint64(k + 1), np.uint64(atoms)):
                row[j] = _multiply_add(row[j], factor, above[j])
        _add_rows(sides[i], -1.0, row, sides[:i])
        inverse = conjugate(row[i]) / intensity(row[i])
        for j in range(atoms):
            sides[i, j] *= inverse
        for j in range(i + 1, atoms):
            row[j] *= inverse
    for i in range(atoms - 2, -1, -1):
        _add_rows(sides[i], -1.0, system[i, i + 1 :], sides[i + 1 :])


@compiled
def _add_rows(out: Lanes, sign: float, factors: Lanes, rows: Lanes) -> None:
    """Add ``sign`` times ``factors @ rows`` to ``out``. Either may be the same in all lanes."""
    size, zero = len(out), 0 * out[0]
    for j in range(0, size - 3, 4):  # four sums at once, so that none waits for its last term
        a = b = c = d = zero
        p, q, r, s = np.uint64(j), np.uint64(j + 1), np.uint64(j + 2), np.uint64(j + 3)
        for k in range(len(rows)):
            factor, row = factors[k], rows[k]
            a, b = _multiply_add(a, factor, row[p]), _multiply_add(b, factor, row[q])
            c, d = _multiply_add(c, factor, row[r]), _multiply_add(d, factor, row[s])
        out[p], out[q] = out[p] + sign * a, out[q] + sign * b
        out[r], out[s] = out[r] + sign * c, out[s] + sign * d
    for j in range(size - size % 4, size):
        for k in range(len(rows)):
            out[j] += sign * (factors[k] * rows[k, j])


@inlined
def _multiply_add(total: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """Return total + a b, in four fused operations."""
    real = total.real + a.real * b.real - a.imag * b.imag
    return pair(real, total.imag + a.real * b.imag + a.imag * b.real)
