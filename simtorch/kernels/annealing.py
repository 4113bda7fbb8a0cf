"""Simulated annealing of discrete phases, with a Metropolis trial for every atom in every pass.

Moving one atom adds a term of rank one to H V, so a trial needs no propagation through the stack.
Passes go inwards and outwards in turn, so the fields ahead of a pass are still valid from the last.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, end_to_end, forward, propagate, set_responses
from simtorch.kernels.elementary import intensity, phasor
from simtorch.kernels.lanes import Lanes, anywhere, double, exp, floor, single, take, where
from simtorch.kernels.losses import COEFFICIENTS, GAINS, LossState, evaluate
from simtorch.kernels.objective import loss_at, read_channels
from simtorch.kernels.scattering import Scattering, compute_covariances
from simtorch.kernels.states import States, nearest, neighbour
from simtorch.kernels.storage import (
    COMPLEX,
    DOUBLE,
    NARROWBAND,
    REAL,
    compiled,
    inlined,
    part,
    read,
    write,
    zeros,
)
from simtorch.kernels.threads import DONE, STOP

MODULUS, MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's generator, exact in doubles
ACCEPTANCE, NOISE, EXACT = range(3)  # the columns of a schedule
PASSES_PER_UPDATE = 8  # in between, the error covariances are taken to be constant
LEAST_ADJUSTMENT = 0.03  # of the temperature's logarithm, in a pass that accepts nothing


class Chain(NamedTuple):
    """The state of the Markov chain.

    Attributes:
        received: ``[F, K, S]``, H V at ``point``.
        coefficients: ``[F, K, K + 1]``, the C that linearise the loss (see ``losses``), with their
            diagonal moved to the last column.
        changes: ``[F]``, what the trial adds to its atom's response.
    """

    point: Lanes
    best: Lanes
    received: Lanes
    coefficients: Lanes
    changes: Lanes
    seed: Lanes


class CurrentLayer(NamedTuple):
    """The current layer's index, and all layers' responses and fields on either side."""

    at: int
    responses: Lanes
    arriving: Lanes
    behind: Lanes


def chain_for(size: int, band: int, users: int, streams: int) -> Chain:
    """Allocate a chain for points of ``size`` variables, F = ``band``, K and S."""
    points = zeros(REAL, size), zeros(REAL, size)
    received = zeros(COMPLEX, band, users, streams)
    coefficients = zeros(REAL, band, users, users + 1)
    return Chain(*points, received, coefficients, zeros(COMPLEX, band), zeros(DOUBLE, 1))


def anneal(
    stack: Cascade,
    loss_state: LossState,
    channels: Lanes,
    chain: Chain,
    receivers: np.ndarray,
    points: np.ndarray,
    headroom: np.ndarray,
    uniform: np.ndarray,
    snapshots: np.ndarray,
    marks: np.ndarray,
    passes: np.ndarray,
    spacing: float,
    control: np.ndarray,
    first: int,
) -> None:
    """Anneal one vector of rows, and save its best point so far after each pass in ``marks``."""
    read_channels(receivers, first, channels)
    read(points, first, chain.point)
    read(points, first, chain.best)
    chain.seed[0] = floor(take(uniform, first, 0) * (MODULUS - 1)) + 1
    atoms, true_noise, mark = stack.responses[0].size, double(1), 0
    best_loss = loss_at(stack, loss_state, channels, true_noise, chain.point)
    temperature = single(0.1 * spacing**2 / atoms)  # low, so that a good start is not lost
    for index in range(len(passes)):
        if control[STOP]:
            return
        if index % 16 == 15:  # rounding errors add up
            for i in range(atoms):
                chain.point[i] = nearest(part(stack.states, NARROWBAND), chain.point[i], spacing)
            for f in range(len(channels)):
                set_responses(part(stack, f), chain.point)
        if index % PASSES_PER_UPDATE == 1 or not passes[index, ACCEPTANCE]:
            _update_covariances(loss_state.errors, stack, channels, chain.point)
        noise = exp(passes[index, NOISE] * take(headroom, first, 0))
        wanted, outwards, exact = passes[index, ACCEPTANCE] * atoms, index % 2, passes[index, EXACT]
        applied = temperature if wanted else single(0)
        moves = _pass(stack, loss_state, channels, chain, outwards, exact, applied, noise, spacing)
        if wanted:
            shortfall = where(moves < 3 * wanted, 1 - moves / wanted, -2)
            temperature *= exp(max(LEAST_ADJUSTMENT, 2 / (index + 4)) * shortfall)
        loss = _exact_loss(loss_state, chain.received, true_noise, chain.point[atoms:])
        if anywhere(loss < best_loss):
            for i in range(atoms):
                chain.best[i] = where(loss < best_loss, chain.point[i], chain.best[i])
            best_loss = where(loss < best_loss, loss, best_loss)
        control[DONE] += 1
        if index + 1 == marks[mark]:
            write(snapshots[mark], first, chain.best)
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
    stacks: Cascade,
    loss_state: LossState,
    channels: Lanes,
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
    band, layers, atoms = stacks.responses.shape
    variables, moves = chain.point[layers * atoms :], single(0)
    for visit in range(layers):
        at = visit if outwards else layers - 1 - visit
        layer = CurrentLayer(at, stacks.responses, stacks.arriving, channels)
        for f in range(band):
            stack, behind = part(stacks, f), channels[f]
            if not visit:
                end_to_end(stack.responses[at], stack.arriving[at], behind[at], chain.received[f])
            elif outwards:
                propagate(stack, at - 1, at - 1, stack.arriving[at - 1], stack.arriving[at])
            else:
                propagate(stack, at + 1, at, behind[at + 1], behind[at])
        loss = _exact_loss(loss_state, chain.received, noise, variables)
        if exact:
            inputs = loss_state, noise, variables, loss
            moves += _try_atoms(
                stacks.states, chain, layer, temperature, spacing, single(0), inputs
            )
        else:
            current = single(0)
            for f in range(band):
                _copy_coefficients(loss_state.matrices[f], chain.coefficients[f])
                current += _linearised_loss(chain, layer, f, 0, 0 * chain.changes[f])
            moves += _try_atoms(stacks.states, chain, layer, temperature, spacing, current, None)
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
    states: States | None,
    chain: Chain,
    layer: CurrentLayer,
    temperature: Lanes,
    spacing: float,
    current: Lanes,
    exact: Lanes,
) -> Lanes:
    """Try one level up or down for each atom of a layer, and return the number of moves."""
    rotation, inverse_temperature = phasor(single(spacing)), 1 / (16 * temperature + 1e-20)
    moves = single(0)
    band, _, atoms = layer.responses.shape
    phases = chain.point[layer.at * atoms :]
    for m in range(atoms):
        uniform, phase, new = _next_uniform(chain.seed), phases[m], single(0)
        for f in range(band):
            response = layer.responses[f, layer.at, m]
            phase, change = neighbour(
                part(states, f), phases[m], response, uniform < 0.5, spacing, rotation
            )
            chain.changes[f] = change
            if exact is None:
                new += _linearised_loss(chain, layer, f, m, change)
            else:
                _update_received(chain.received[f], layer, f, m, change, exact[0].received[f])
        if exact is not None:
            loss_state, noise, variables, before = exact
            new = single(evaluate(loss_state, noise, variables) - before)
        accepted = _is_accepted((new - current) * inverse_temperature, abs(2 * uniform - 1))
        if anywhere(accepted):
            for f in range(band):
                change = where(accepted, chain.changes[f], 0)
                _update_received(chain.received[f], layer, f, m, change, chain.received[f])
                layer.responses[f, layer.at, m] += change
            current, phases[m] = where(accepted, new, current), where(accepted, phase, phases[m])
            moves += where(accepted, 1, 0)
    return moves


@inlined
def _update_received(
    received: Lanes, layer: CurrentLayer, f: int, atom: int, change: Lanes, out: Lanes
) -> None:
    """Write into ``out`` subcarrier f's H V after ``change`` is added to an atom's response."""
    behind, incident = layer.behind[f, layer.at, atom], layer.arriving[f, layer.at, atom]
    for k in range(received.shape[0]):
        path_change = behind[k] * change
        for s in range(received.shape[1]):
            out[k, s] = received[k, s] + path_change * incident[s]


@inlined
def _linearised_loss(chain: Chain, layer: CurrentLayer, f: int, atom: int, change: Lanes) -> Lanes:
    """Return subcarrier f's linearised loss after ``change`` is added to an atom's response."""
    behind, incident = layer.behind[f, layer.at, atom], layer.arriving[f, layer.at, atom]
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


@compiled
def _exact_loss(loss_state: LossState, received: Lanes, noise: Lanes, variables: Lanes) -> Lanes:
    for f in range(received.shape[0]):
        for k in range(received.shape[1]):
            for s in range(received.shape[2]):
                loss_state.received[f, k, s] = received[f, k, s]
    return evaluate(loss_state, noise, variables)
