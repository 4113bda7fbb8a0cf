"""Simulated annealing on the grid, with a Metropolis trial for every atom in every pass.

Moving one atom adds a term of rank one to H V, so a trial takes no pass through the stack. Passes
go inwards and outwards in turn, and each finds the fields ahead of it as the last one left them.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels.cascade import Cascade, cross, forward, receive, respond
from simtorch.kernels.elementary import ONLY, intensity, phasor, read, write
from simtorch.kernels.goals import COSTS, GAINS, Goal, evaluate
from simtorch.kernels.lanes import Lanes, anywhere, double, exp, floor, single, take, where
from simtorch.kernels.objective import loss_at, read_channels
from simtorch.kernels.scattering import Scatter, gather
from simtorch.kernels.states import States, nearest, neighbour
from simtorch.kernels.storage import COMPLEX, DOUBLE, REAL, compiled, inlined, part, zeros
from simtorch.kernels.threads import DONE, STOP

MODULUS, MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's generator, exact in doubles
ACCEPTANCE, NOISE, EXACT = range(3)  # the columns of a schedule
RENEWAL = 8  # passes, for which what errors leak is taken to be constant
LEAST_ADJUSTMENT = 0.03  # of the temperature's logarithm, in a pass that accepts nothing


class Walk(NamedTuple):
    """Where the annealing is.

    Attributes:
        received: ``[F, K, S]``, H V at ``point``.
        costs: ``[F, K, K + 1]``, the goal's, with their diagonal moved to the last column.
        changes: ``[F]``, what the trial adds to its atom's response.
    """

    point: Lanes
    best: Lanes
    received: Lanes
    costs: Lanes
    changes: Lanes
    seed: Lanes


class Layer(NamedTuple):
    """The one that is being visited, with all layers' responses and the fields on their sides."""

    at: int
    responses: Lanes
    arriving: Lanes
    behind: Lanes


def walk_for(size: int, band: int, users: int, streams: int) -> Walk:
    """For points of that size."""
    points = zeros(REAL, size), zeros(REAL, size)
    received, costs = zeros(COMPLEX, band, users, streams), zeros(REAL, band, users, users + 1)
    return Walk(*points, received, costs, zeros(COMPLEX, band), zeros(DOUBLE, 1))


def anneal(
    stack: Cascade,
    goal: Goal,
    channels: Lanes,
    walk: Walk,
    receivers: np.ndarray,
    points: np.ndarray,
    headroom: np.ndarray,
    luck: np.ndarray,
    snapshots: np.ndarray,
    marks: np.ndarray,
    passes: np.ndarray,
    spacing: float,
    control: np.ndarray,
    first: int,
) -> None:
    """Like ``descend``, but what it keeps at each of ``marks`` is its best point until then."""
    read_channels(receivers, first, channels)
    read(points, first, walk.point)
    read(points, first, walk.best)
    walk.seed[0] = floor(take(luck, first, 0) * (MODULUS - 1)) + 1
    atoms, true_noise, mark = stack.responses[0].size, double(1), 0
    least = loss_at(stack, goal, channels, true_noise, walk.point)
    temperature = single(0.1 * spacing**2 / atoms)  # too cold, so that no start is melted unasked
    for index in range(len(passes)):
        if control[STOP]:
            return
        if index % 16 == 15:  # rounding errors add up
            for i in range(atoms):
                walk.point[i] = nearest(part(stack.states, ONLY), walk.point[i], spacing)
            for f in range(len(channels)):
                respond(part(stack, f), walk.point)
        if index % RENEWAL == 1 or not passes[index, ACCEPTANCE]:
            _renew(goal.errors, stack, channels, walk.point)
        noise = exp(passes[index, NOISE] * take(headroom, first, 0))
        wanted, outwards, exact = passes[index, ACCEPTANCE] * atoms, index % 2, passes[index, EXACT]
        heat = temperature if wanted else single(0)
        moves = _pass(stack, goal, channels, walk, outwards, exact, heat, noise, spacing)
        if wanted:
            lack = where(moves < 3 * wanted, 1 - moves / wanted, -2)
            temperature *= exp(max(LEAST_ADJUSTMENT, 2 / (index + 4)) * lack)
        loss = _loss(goal, walk.received, true_noise, walk.point[atoms:])
        if anywhere(loss < least):
            for i in range(atoms):
                walk.best[i] = where(loss < least, walk.point[i], walk.best[i])
            least = where(loss < least, loss, least)
        control[DONE] += 1
        if index + 1 == marks[mark]:
            write(snapshots[mark], first, walk.best)
            mark += 1


@compiled
def _renew(errors: Scatter | None, stacks: Cascade, channels: Lanes, point: Lanes) -> None:
    if errors is not None and errors.spread.size:
        for f in range(len(channels)):
            forward(part(stacks, f), point)
            gather(part(errors, f), part(stacks, f), channels[f])


@inlined
def _pass(
    stacks: Cascade,
    goal: Goal,
    channels: Lanes,
    walk: Walk,
    outwards: int,
    exact: float,
    temperature: Lanes,
    noise: Lanes,
    spacing: float,
) -> Lanes:
    """How many moves it made. Unless ``exact``, prices follow the costs on entering each layer."""
    band, layers, atoms = stacks.responses.shape
    variables, moves = walk.point[layers * atoms :], single(0)
    for visit in range(layers):
        at = visit if outwards else layers - 1 - visit
        layer = Layer(at, stacks.responses, stacks.arriving, channels)
        for f in range(band):
            stack, behind = part(stacks, f), channels[f]
            if not visit:
                receive(stack.responses[at], stack.arriving[at], behind[at], walk.received[f])
            elif outwards:
                cross(stack, at - 1, at - 1, stack.arriving[at - 1], stack.arriving[at])
            else:
                cross(stack, at + 1, at, behind[at + 1], behind[at])
        loss = _loss(goal, walk.received, noise, variables)
        if exact:
            pricing = goal, noise, variables, loss
            moves += _visit(stacks.states, walk, layer, temperature, spacing, single(0), pricing)
        else:
            price = single(0)
            for f in range(band):
                _take_costs(goal.real[f], walk.costs[f])
                price += _price(walk, layer, f, 0, 0 * walk.changes[f])
            moves += _visit(stacks.states, walk, layer, temperature, spacing, price, None)
    return moves


@inlined
def _take_costs(real: Lanes, costs: Lanes) -> None:
    for k in range(len(costs)):
        served = real[GAINS, k, k] > 0  # a blocked user's price would be infinite
        for j in range(len(costs)):
            costs[k, j] = where(served, real[COSTS, k, j], 0)
        costs[k, -1], costs[k, k] = costs[k, k], 0


@compiled
def _visit(
    states: States | None,
    walk: Walk,
    layer: Layer,
    temperature: Lanes,
    spacing: float,
    price: Lanes,
    exact: Lanes,
) -> Lanes:
    """Tries one level up or down for each atom, and counts the moves."""
    turn, coldness, moves = phasor(single(spacing)), 1 / (16 * temperature + 1e-20), single(0)
    band, _, atoms = layer.responses.shape
    phases = walk.point[layer.at * atoms :]
    for m in range(atoms):
        luck, phase, new = _uniform(walk.seed), phases[m], single(0)
        for f in range(band):
            response = layer.responses[f, layer.at, m]
            phase, change = neighbour(
                part(states, f), phases[m], response, luck < 0.5, spacing, turn
            )
            walk.changes[f] = change
            if exact is None:
                new += _price(walk, layer, f, m, change)
            else:
                _moved(walk.received[f], layer, f, m, change, exact[0].received[f])
        if exact is not None:
            goal, noise, variables, before = exact
            new = single(evaluate(goal, noise, variables) - before)
        accepted = _is_accepted((new - price) * coldness, abs(2 * luck - 1))
        if anywhere(accepted):
            for f in range(band):
                change = where(accepted, walk.changes[f], 0)
                _moved(walk.received[f], layer, f, m, change, walk.received[f])
                layer.responses[f, layer.at, m] += change
            price, phases[m] = where(accepted, new, price), where(accepted, phase, phases[m])
            moves += where(accepted, 1, 0)
    return moves


@inlined
def _moved(received: Lanes, layer: Layer, f: int, atom: int, change: Lanes, out: Lanes) -> None:
    """One subcarrier's H V once that atom's response has changed."""
    behind, lit = layer.behind[f, layer.at, atom], layer.arriving[f, layer.at, atom]
    for k in range(received.shape[0]):
        heard = behind[k] * change
        for s in range(received.shape[1]):
            out[k, s] = received[k, s] + heard * lit[s]


@inlined
def _price(walk: Walk, layer: Layer, f: int, atom: int, change: Lanes) -> Lanes:
    """Its sum of the goal's costs after such a change."""
    behind, lit = layer.behind[f, layer.at, atom], layer.arriving[f, layer.at, atom]
    total, users = single(0), len(behind)
    for k in range(users):
        heard, received, costs = behind[k] * change, walk.received[f, k], walk.costs[f, k]
        unwanted = costs[users]
        for j in range(users):
            unwanted += costs[j] * intensity(received[j] + heard * lit[j])
        total += unwanted / (intensity(received[k] + heard * lit[k]) + 1e-37)
    return total


@inlined
def _is_accepted(rise: Lanes, luck: Lanes) -> Lanes:
    """With probability (1 + rise)^-16, which stands for exp(-16 rise). Never if it is NaN."""
    odds = 1 + where(rise < 0, 0, rise)
    for _ in range(4):
        odds *= odds
    return odds * luck < 1


@inlined
def _uniform(seed: Lanes) -> Lanes:
    product = seed[0] * MULTIPLIER
    seed[0] = product - floor(product * (1 / MODULUS)) * MODULUS
    return single(seed[0] * (1 / MODULUS))


@compiled
def _loss(goal: Goal, received: Lanes, noise: Lanes, variables: Lanes) -> Lanes:
    for f in range(received.shape[0]):
        for k in range(received.shape[1]):
            for s in range(received.shape[2]):
                goal.received[f, k, s] = received[f, k, s]
    return evaluate(goal, noise, variables)
