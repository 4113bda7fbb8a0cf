"""Metropolis trials of single atoms. ``search/annealing.py`` explains them, and does the same.

Moving one atom adds a term of rank one to the end-to-end channel Y ``[F, R, S]``, so a trial needs
no propagation through the stack. It needs the field ``arriving`` at the atom from the S antennas,
and the channel ``behind`` it to the R receivers. ``Lanes`` hold a value for each of several rows.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade
from simtorch.kernels.elementary import intensity, phasor
from simtorch.kernels.lanes import Lanes, anywhere, floor, single, where
from simtorch.kernels.settings import MODULUS, MULTIPLIER
from simtorch.kernels.states import neighbour
from simtorch.kernels.storage import COMPLEX, DOUBLE, REAL, compiled, inlined, part, zeros


class Chain(NamedTuple):
    """The state of the Markov chain, while it visits one layer of M atoms.

    Attributes:
        residuals: ``[F, R, S]``, E: how far each entry of Y is from the centre of the loss's model.
        costs: ``[F R, 2, S + 1]``, the C for which the model is the sum over receivers of
            (C_0 . |E|^2 + C_0S) / (C_1 . |E|^2 + C_1S).
        others: ``[M]``, the phase that each atom tries.
        changes: ``[F, M]``, what that adds to its response.
        seed: ``[1]``, the state of the random generator.
    """

    residuals: Lanes
    costs: Lanes
    others: Lanes
    changes: Lanes
    seed: Lanes


def chain_for(atoms: int, shape: tuple[int, int, int]) -> Chain:
    """Allocate a chain for layers of so many atoms, and a Y of that shape."""
    band, receivers, streams = shape
    model = zeros(COMPLEX, *shape), zeros(REAL, band * receivers, 2, streams + 1)
    return Chain(*model, zeros(REAL, atoms), zeros(COMPLEX, band, atoms), zeros(DOUBLE, 1))


@compiled
def set_costs(chain: Chain, weights: Lanes) -> None:
    """Fit the model to the loss's derivatives ``weights [F, R, S]`` in |E|^2."""
    band, receivers, streams = weights.shape
    for f in range(band):
        for r in range(receivers):
            above, below = chain.costs[f * receivers + r, 0], chain.costs[f * receivers + r, 1]
            harmful = wanted = single(0)
            for s in range(streams):
                w, gain = weights[f, r, s], intensity(chain.residuals[f, r, s])
                above[s], below[s] = where(w > 0, w, 0), where(w < 0, -w, 0)
                harmful, wanted = harmful + above[s] * gain, wanted + below[s] * gain
            size = where(harmful > wanted, harmful, wanted) + 1e-20
            for s in range(streams):
                below[s] /= size
            above[streams], below[streams] = size - harmful, 1 - wanted / size


@compiled
def propose(chain: Chain, stacks: Cascade, at: int, phases: Lanes, spacing: float) -> None:
    """Draw the level above or below for each atom of layer ``at``, whose phases are given."""
    rotation = phasor(single(spacing))
    for m in range(len(chain.others)):
        up = _next_uniform(chain.seed) < 0.5
        for f in range(len(chain.changes)):
            states, response = part(stacks.states, f), stacks.responses[f, at, m]
            chain.others[m], chain.changes[f, m] = neighbour(
                states, phases[m], response, up, spacing, rotation
            )


@compiled
def sweep(
    chain: Chain,
    behind: Lanes,
    arriving: Lanes,
    responses: Lanes,
    at: int,
    phases: Lanes,
    temperature: Lanes,
) -> Lanes:
    """Give each atom of layer ``at`` a trial of its other phase. Return the number of moves."""
    residuals, costs, others, changes, seed = chain
    band, receivers, streams = residuals.shape
    inverse_temperature, moves, current = 1 / (16 * temperature + 1e-20), single(0), single(0)
    for trial in range(len(others) + 1):  # the first changes nothing, and finds the present value
        m, new = np.uint64(max(trial - 1, 0)), single(0)
        for f in range(band):
            change, x, b = changes[f, m] * min(trial, 1), arriving[f, at, m], behind[f, at, m]
            for r in range(receivers):
                path, row, own = b[r] * change, residuals[f, r], costs[f * receivers + r]
                above, below = own[0, streams], own[1, streams]
                for s in range(streams):
                    gain = intensity(row[s] + path * x[s])
                    above, below = above + own[0, s] * gain, below + own[1, s] * gain
                new += above / below
        if not trial:
            current = new
            continue
        accepted = _is_accepted((new - current) * inverse_temperature, _next_uniform(seed))
        if anywhere(accepted):
            for f in range(band):
                change, x, b = (
                    where(accepted, changes[f, m], 0),
                    arriving[f, at, m],
                    behind[f, at, m],
                )
                for r in range(receivers):
                    path, row = b[r] * change, residuals[f, r]
                    for s in range(streams):
                        row[s] += path * x[s]
                responses[f, at, m] += change
                changes[f, m] -= 2 * change
            before, current = phases[m], where(accepted, new, current)
            phases[m] = where(accepted, others[m], before)
            others[m] = where(accepted, before, others[m])
            moves += where(accepted, 1, 0)
    return moves


@inlined
def _is_accepted(rise: Lanes, uniform: Lanes) -> Lanes:
    """True with probability (1 + rise)^-16, which approximates exp(-16 rise). False for NaN."""
    odds = 1 + where(rise < 0, 0, rise)
    for _ in range(4):
        odds *= odds
    return odds * uniform < 1


@inlined
def _next_uniform(seed: Lanes) -> Lanes:
    product = seed[0] * MULTIPLIER
    seed[0] = product - floor(product * (1 / MODULUS)) * MODULUS
    return single(seed[0] * (1 / MODULUS))
