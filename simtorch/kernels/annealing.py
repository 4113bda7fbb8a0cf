"""Metropolis trials of single atoms. ``search/annealing.py`` explains them, and does the same.

Moving one atom adds a term of rank one to the end-to-end channel Y ``[F, R, S]``, so a trial needs
no propagation through the stack. It needs the field ``arriving`` at the atom from the S antennas,
and the channel ``behind`` it to the R receivers. ``Lanes`` hold a value for each of several rows.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade
from simtorch.kernels.elementary import conjugate, intensity, phasor
from simtorch.kernels.lanes import Lanes, anywhere, floor, single, sqrt, where
from simtorch.kernels.settings import LEAST_SINR, MODULUS, MULTIPLIER
from simtorch.kernels.states import neighbour
from simtorch.kernels.storage import COMPLEX, DOUBLE, REAL, compiled, inlined, part, zeros


class Chain(NamedTuple):
    """The state of the Markov chain, while it visits one layer of M atoms.

    Attributes:
        received: ``[F, R, S]``, Y.
        weights: ``[F, R, S]``, the loss's derivatives in |Y|^2. Behind a precoder, ``[F, R, 2]``:
            each user's amplitude in the dual uplink, and the weight of its 1 / SINR.
        costs: ``[F R, 2, S + 1]``, the C for which the model is the sum over receivers of
            (C_0 . |Y|^2 + C_0S) / (C_1 . |Y|^2 + C_1S). Behind a precoder it is empty.
        rows: ``[R, S + R]``, the workspace behind a precoder, and otherwise empty.
        others: ``[M]``, the phase that each atom tries.
        changes: ``[F, M]``, what that adds to its response.
        seed: ``[1]``, the state of the random generator.
    """

    received: Lanes
    weights: Lanes
    costs: Lanes
    rows: Lanes
    others: Lanes
    changes: Lanes
    seed: Lanes


def chain_for(atoms: int, shape: tuple[int, int, int], precoded: bool) -> Chain:
    """Allocate a chain for layers of so many atoms, and a Y of that shape."""
    band, receivers, streams = shape
    model = (
        zeros(COMPLEX, *shape),
        zeros(REAL, band, receivers, 2 if precoded else streams),
        zeros(REAL, 0 if precoded else band * receivers, 2, streams + 1),
        zeros(COMPLEX, receivers * precoded, streams + receivers),
    )
    return Chain(*model, zeros(REAL, atoms), zeros(COMPLEX, band, atoms), zeros(DOUBLE, 1))


@compiled
def set_costs(chain: Chain) -> None:
    """Fit any ``costs`` to the chain's Y and weights."""
    band, receivers, streams = chain.received.shape
    for f in range(band if chain.costs.size else 0):
        for r in range(receivers):
            above, below = chain.costs[f * receivers + r, 0], chain.costs[f * receivers + r, 1]
            harmful = wanted = single(0)
            for s in range(streams):
                w, gain = chain.weights[f, r, s], intensity(chain.received[f, r, s])
                above[s], below[s] = where(w > 0, w, 0), where(w < 0, -w, 0)
                harmful, wanted = harmful + above[s] * gain, wanted + below[s] * gain
            size = where(harmful > wanted, harmful, wanted) + 1e-20
            for s in range(streams):
                below[s] /= size
            above[streams], below[streams] = size - harmful, 1 - wanted / size


@compiled
def propose(chain: Chain, stacks: Cascade, a: int, at: int, phases: Lanes, spacing: float) -> None:
    """Draw the level above or below for each of the ``phases`` of layer ``at`` in stack ``a``."""
    rotation = phasor(single(spacing))
    for m in range(len(chain.others)):
        up = _next_uniform(chain.seed) < 0.5
        for f in range(len(chain.changes)):
            states, response = part(stacks.states, a + f), stacks.responses[a + f, at, m]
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
    received, weights, costs, rows, others, changes, seed = chain
    band, receivers, streams = received.shape
    inverse_temperature, moves, current = 1 / (16 * temperature + 1e-20), single(0), single(0)
    for trial in range(len(others) + 1):  # the first changes nothing, and finds the present value
        m, new = np.uint64(max(trial - 1, 0)), single(0)
        for f in range(band):
            change, x, b = changes[f, m] * min(trial, 1), arriving[f, at, m], behind[f, at, m]
            if rows.size:
                new += _precoded_model(received[f], weights[f], rows, b, change, x)
                continue
            for r in range(receivers):
                path, row, own = b[r] * change, received[f, r], costs[f * receivers + r]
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
                change = where(accepted, changes[f, m], 0)
                x = arriving[f, at, m]
                b = behind[f, at, m]
                for r in range(receivers):
                    path, row = b[r] * change, received[f, r]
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
def _precoded_model(
    received: Lanes, weights: Lanes, rows: Lanes, b: Lanes, change: Lanes, x: Lanes
) -> Lanes:
    """Return the weighted sum of 1 / SINR on one subcarrier, after adding change b x^T to Y.

    For Z = diag(amplitudes) Y, the MMSE receivers' errors are the diagonal of (I + Z Z^H)^-1.
    Gram-Schmidt on the rows of [Z, I] leaves a root of that inverse in place of I. Forming Z Z^H
    would lose too many digits in single precision.
    """
    users, streams = received.shape
    for k in range(users):
        row, own, path, power = rows[k], received[k], b[k] * change, single(1)
        for s in range(streams):
            row[s] = weights[k, 0] * (own[s] + path * x[s])
        for j in range(k):
            other, overlap = rows[j], row[0] * conjugate(rows[j, 0])
            for s in range(1, streams + j):
                overlap += row[s] * conjugate(other[s])
            for s in range(streams + j):
                row[s] -= overlap * other[s]
            row[streams + j] = -1 * overlap * other[streams + j]
        for s in range(streams + k):
            power += intensity(row[s])
        scale = 1 / sqrt(power)
        for s in range(streams + k):
            row[s] *= scale
        row[streams + k] = scale
    total = single(0)
    for k in range(users):
        error = single(0)
        for j in range(k, users):
            error += intensity(rows[j, streams + k])
        total += weights[k, 1] * error / (1 + LEAST_SINR - error)
    return total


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
