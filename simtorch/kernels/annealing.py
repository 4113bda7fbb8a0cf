"""Simulated annealing of discrete phases, with a Metropolis trial for every atom in every pass.

Moving one atom adds a term of rank one to H V, so a trial needs no propagation through the stack.
It needs the field ``incident`` on the atom from the S antennas, and the channel ``behind`` it to
the K users. Passes go inwards (to the antennas) and outwards in turn, so each layer's two are
still valid or one hop away. ``Lanes`` are SIMD vectors, with an independent problem in each lane.
A point holds the L M phases, and then any power variables.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, end_to_end, forward, propagate, set_responses
from simtorch.kernels.elementary import copy, intensity, phasor
from simtorch.kernels.lanes import Lanes, anywhere, double, exp, floor, single, take, where
from simtorch.kernels.losses import COEFFICIENTS, GAINS, evaluate
from simtorch.kernels.objective import SearchData, Workspace, load_rows, loss_at
from simtorch.kernels.scattering import Scattering, compute_covariances
from simtorch.kernels.states import nearest, neighbour
from simtorch.kernels.storage import (
    COMPLEX,
    DOUBLE,
    NARROWBAND,
    REAL,
    Batch,
    compiled,
    inlined,
    part,
    write,
    zeros,
)
from simtorch.kernels.threads import DONE, STOP

MODULUS, MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's generator, exact in doubles
ACCEPTANCE, NOISE, EXACT = range(3)  # the columns of a schedule
PASSES_PER_ROUNDING = 16  # after which the phases are put back on the grid, as rounding errors grow
PASSES_PER_UPDATE = 8  # in between, the error covariances are taken to be constant
LEAST_ADJUSTMENT = 0.03  # the least step of the controller that steers the temperature's logarithm


class Chain(NamedTuple):
    """The state of the Markov chain.

    Attributes:
        point: The present one.
        best: The point with the least loss so far, at the true noise.
        received: ``[F, K, S]``, Y = H V at ``point``.
        coefficients: ``[F, K, K + 1]``, the C for which the loss changes, to first order, as
            sum_k (C_kK + sum_(j != k) C_kj |Y_kj|^2) / |Y_kk|^2 does: the linearised loss.
        changes: ``[F]``, what the trial adds to its atom's response.
        seed: The state of the random generator.
    """

    point: Lanes
    best: Lanes
    received: Lanes
    coefficients: Lanes
    changes: Lanes
    seed: Lanes


def chain_for(size: int, band: int, users: int, streams: int) -> Chain:
    """Allocate a chain for points of ``size`` variables, F = ``band``, K and S."""
    points = zeros(REAL, size), zeros(REAL, size)
    received = zeros(COMPLEX, band, users, streams)
    coefficients = zeros(REAL, band, users, users + 1)
    return Chain(*points, received, coefficients, zeros(COMPLEX, band), zeros(DOUBLE, 1))


def anneal(
    workspace: Workspace,
    chain: Chain,
    data: SearchData,
    passes: np.ndarray,
    uniform: Batch,
    control: np.ndarray,
    first: int,
) -> None:
    """Anneal one vector of problems, from row ``first`` of ``data`` on.

    A row of ``passes`` has the share of trials to accept, the share of the headroom by which to
    raise the noise, and 1 if each trial computes the exact loss. ``uniform`` seeds each problem.
    ``control`` counts the passes done, and can stop them. After each pass in ``data.marks``, the
    best point so far goes into ``data.snapshots``.
    """
    stack, loss_state, channels = workspace
    load_rows(channels, data.receivers, data.points, first, chain.point)
    copy(chain.point, chain.best)
    chain.seed[0] = floor(take(uniform, first, 0) * (MODULUS - 1)) + 1
    atoms, spacing, true_noise, mark = stack.responses[0].size, data.spacing, double(1), 0
    best_loss = loss_at(workspace, true_noise, chain.point)
    temperature = single(0.1 * spacing**2 / atoms)  # low, so that a good start is not lost
    for index in range(len(passes)):
        if control[STOP]:
            return
        if index % PASSES_PER_ROUNDING == PASSES_PER_ROUNDING - 1:
            for i in range(atoms):
                chain.point[i] = nearest(part(stack.states, NARROWBAND), chain.point[i], spacing)
            for f in range(len(channels)):
                set_responses(part(stack, f), chain.point)
        if index % PASSES_PER_UPDATE == 1 or not passes[index, ACCEPTANCE]:
            _update_covariances(loss_state.errors, stack, channels, chain.point)
        noise = exp(passes[index, NOISE] * take(data.headroom, first, 0))
        wanted, outwards, exact = passes[index, ACCEPTANCE] * atoms, index % 2, passes[index, EXACT]
        applied = temperature if wanted else single(0)
        moves = _pass(workspace, chain, outwards, exact, applied, noise, spacing)
        if wanted:
            shortfall = where(moves < 3 * wanted, 1 - moves / wanted, -2)
            temperature *= exp(max(LEAST_ADJUSTMENT, 2 / (index + 4)) * shortfall)
        copy(chain.received, loss_state.received)
        loss = evaluate(loss_state, true_noise, chain.point[atoms:])
        if anywhere(loss < best_loss):
            for i in range(atoms):
                chain.best[i] = where(loss < best_loss, chain.point[i], chain.best[i])
            best_loss = where(loss < best_loss, loss, best_loss)
        control[DONE] += 1
        if index + 1 == data.marks[mark]:
            write(data.snapshots[mark], first, chain.best)
            mark += 1


@compiled
def _update_covariances(
    errors: Scattering | None, stacks: Cascade, channels: Lanes, point: Lanes
) -> None:
    if errors is not None and errors.covariances.size:
        for f in range(len(channels)):
            forward(part(stacks, f), point)
            compute_covariances(part(errors, f), part(stacks, f), channels[f])


@inlined
def _pass(
    workspace: Workspace,
    chain: Chain,
    outwards: int,
    exact: float,
    temperature: Lanes,
    noise: Lanes,
    spacing: float,
) -> Lanes:
    """Try every atom once, and return the number of accepted moves.

    Unless ``exact``, trials use the loss as linearised on entering each layer.
    """
    stacks, loss_state, channels = workspace
    band, layers, atoms = stacks.responses.shape
    variables, moves = chain.point[layers * atoms :], single(0)
    for visit in range(layers):
        at = visit if outwards else layers - 1 - visit
        for f in range(band):
            stack, behind = part(stacks, f), channels[f]
            if not visit:
                end_to_end(stack.responses[at], stack.arriving[at], behind[at], chain.received[f])
            elif outwards:
                propagate(stack, at - 1, at - 1, stack.arriving[at - 1], stack.arriving[at])
            else:
                propagate(stack, at + 1, at, behind[at + 1], behind[at])
        copy(chain.received, loss_state.received)
        loss = evaluate(loss_state, noise, variables)
        if exact:
            moves += _try_atoms(workspace, chain, at, temperature, spacing, (noise, loss))
        else:
            moves += _try_atoms(workspace, chain, at, temperature, spacing, None)
    return moves


@inlined
def _copy_coefficients(matrices: Lanes, coefficients: Lanes) -> None:
    for k in range(len(coefficients)):
        served = matrices[GAINS, k, k] > 0  # a blocked user's term would be infinite
        for j in range(len(coefficients)):
            coefficients[k, j] = where(served, matrices[COEFFICIENTS, k, j], 0)
        coefficients[k, -1], coefficients[k, k] = coefficients[k, k], 0


@compiled
def _try_atoms(
    workspace: Workspace, chain: Chain, at: int, temperature: Lanes, spacing: float, exact: Lanes
) -> Lanes:
    """Try one level up or down for each atom of layer ``at``, and return the number of moves.

    ``exact`` is the noise and the loss so far, or ``None`` to use the linearised loss.
    """
    stacks, loss_state, channels = workspace
    rotation, inverse_temperature = phasor(single(spacing)), 1 / (16 * temperature + 1e-20)
    band, layers, atoms = stacks.responses.shape
    phases, variables = chain.point[at * atoms :], chain.point[layers * atoms :]
    moves = current = single(0)
    if exact is None:
        for f in range(band):
            _copy_coefficients(loss_state.matrices[f], chain.coefficients[f])
            behind, incident = channels[f, at, 0], stacks.arriving[f, at, 0]
            current += _linearised_loss(chain, f, behind, incident, 0 * chain.changes[f])
    for m in range(atoms):
        uniform, phase, new = _next_uniform(chain.seed), phases[m], single(0)
        for f in range(band):
            states, response = part(stacks.states, f), stacks.responses[f, at, m]
            phase, change = neighbour(states, phases[m], response, uniform < 0.5, spacing, rotation)
            chain.changes[f] = change
            behind, incident = channels[f, at, m], stacks.arriving[f, at, m]
            if exact is None:
                new += _linearised_loss(chain, f, behind, incident, change)
            else:
                _add_path(chain.received[f], behind, incident, change, loss_state.received[f])
        if exact is not None:
            noise, before = exact
            new = single(evaluate(loss_state, noise, variables) - before)
        accepted = _is_accepted((new - current) * inverse_temperature, abs(2 * uniform - 1))
        if anywhere(accepted):
            for f in range(band):
                change = where(accepted, chain.changes[f], 0)
                behind, incident = channels[f, at, m], stacks.arriving[f, at, m]
                _add_path(chain.received[f], behind, incident, change, chain.received[f])
                stacks.responses[f, at, m] += change
            current, phases[m] = where(accepted, new, current), where(accepted, phase, phases[m])
            moves += where(accepted, 1, 0)
    return moves


@inlined
def _add_path(received: Lanes, behind: Lanes, incident: Lanes, change: Lanes, out: Lanes) -> None:
    """Write into ``out`` H V after ``change`` is added to an atom between these two fields."""
    for k in range(received.shape[0]):
        path_change = behind[k] * change
        for s in range(received.shape[1]):
            out[k, s] = received[k, s] + path_change * incident[s]


@inlined
def _linearised_loss(chain: Chain, f: int, behind: Lanes, incident: Lanes, change: Lanes) -> Lanes:
    """Return subcarrier f's linearised loss for the H V that ``_add_path`` would give."""
    total, users = single(0), len(behind)
    for k in range(users):
        path_change = behind[k] * change
        received, coefficients = chain.received[f, k], chain.coefficients[f, k]
        unwanted = coefficients[users]
        for j in range(users):
            unwanted += coefficients[j] * intensity(received[j] + path_change * incident[j])
        total += unwanted / (intensity(received[k] + path_change * incident[k]) + 1e-37)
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
