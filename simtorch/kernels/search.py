"""The kernels of the search: each reads some rows from tables, works on them, and writes them back.

``descend`` and ``anneal`` also propagate through the stack. ``step`` and ``visit`` are given the
fields, and so serve any stack. A table without columns is one that the call does not have.

A network has one subcarrier, and in its cascades, channels and errors the axis F holds the access
points. The model is then for the sum of their Y, each times its own basis.
"""

from typing import NamedTuple

import numpy as np

from simtorch.kernels import annealing, max_min, newton, scattering
from simtorch.kernels.cascade import Cascade, backward_fields, end_to_end, forward, propagate
from simtorch.kernels.lanes import WIDTH, Lanes, pair, put, single, take
from simtorch.kernels.settings import FROZEN
from simtorch.kernels.states import nearest
from simtorch.kernels.storage import (
    NARROWBAND,
    Batch,
    compiled,
    inlined,
    part,
    read,
    read_complex,
    write,
    write_complex,
)


class Model(NamedTuple):
    """The loss near the present point, as lanes or as tables. ``search.newton.Model`` has more.

    Attributes:
        received: ``[F, R, S]``, Y.
        weights: ``[F, R, S]``, the derivatives in |Y|^2, or the curvatures in Y.
        slopes: ``[F, R, S]``, the gradient in Y. It is empty for a loss of the gains.
        basis: ``[F, S, S]``, or in a network ``[A, S, K]``: the model is for Y times this.
            ``step`` has none, since its Jacobian comes in that basis.
        of_errors: As lanes, ``[P]``, the gradient through the errors' leakage. So is the table of
            ``step``, and that of ``descend`` has the gradient in the leakage.
    """

    received: Lanes
    weights: Lanes
    slopes: Lanes
    basis: Lanes
    of_errors: Lanes


class Link(NamedTuple):
    """The stacks, their channels and errors, and any fused goal.

    Attributes:
        channels: ``[F, L, M, R]``, behind each layer.
        direct: ``[F, R, S]``, the part of Y that passes the stack by, or zeros.
        received: ``[F, R, S]``, Y. Unless this is a network, it is the model's own array.
    """

    stacks: Cascade
    channels: Lanes
    direct: Lanes
    received: Lanes
    errors: scattering.Scattering
    goal: max_min.MaxMin


class Tables(NamedTuple):
    """What goes into a kernel that propagates, and what comes out.

    Attributes:
        channels: ``[F, M, R]``, behind the last layer.
        incident: ``[F, M, S]``, any field that arrives at the first layer in the feed's place.
        direct: That of a ``Link``.
        noises: ``[T, K]``, for a fused goal: in each of T steps.
        received: Y at the result.
        leakage: The errors' covariances there.
        scores: ``[1 + K]``, for a fused goal: the result's loss and powers at the true noise.
    """

    channels: Batch
    incident: Batch
    direct: Batch
    noises: Batch
    received: Batch
    leakage: Batch
    scores: Batch


class Stepper(NamedTuple):
    """The lanes that a Gauss-Newton step works in."""

    jacobian: newton.Jacobian
    motion: newton.Motion
    metric: newton.Metric
    scratch: newton.Scratch


def descend(
    link: Link,
    model: Model,
    stepper: Stepper,
    tables: Tables,
    given: Model,
    rows: newton.Motion,
    schedule: np.ndarray,
    spacing: float,
    start: int,
    stop: int,
) -> None:
    """Take the schedule's steps. Unless the goal is fused, the loss's slopes stay as given."""
    stacks, channels, errors, goal = link.stacks, link.channels, link.errors, link.goal
    (jacobian, motion, _, scratch), (parts, layers, atoms, _) = stepper, channels.shape
    for first in range(start, stop, WIDTH):
        _read_channels(tables, first, link)
        _read_motion(rows, first, motion)
        if len(schedule) and not len(goal.ratios):
            _read_model(given, first, model)
            read_complex(given.of_errors, first, errors.slopes, NARROWBAND)
        for index in range(len(schedule)):
            _observe(link, motion.phases, np.bool_(True))
            _mix(link.received, model.basis, model.received)
            if len(goal.ratios):
                _fuse(link, tables.noises, first, index, model)
                for k, j in np.ndindex(errors.slopes[0].shape):
                    errors.slopes[0, k, j] = model.weights[0, k, j] * int(k != j)
            model.of_errors[:] = 0
            for p in range(parts):
                f, at = p % len(jacobian.left), p // len(jacobian.left) * layers * atoms
                _fill_left(part(stacks, p), channels[p], jacobian.left[f, 0, at:])
                for layer in range(layers if model.basis.size else 0):
                    right = jacobian.right[f, 0, at + layer * atoms :]
                    _change_basis(stacks.arriving[p, layer], model.basis[p], right)
                if errors.covariances.size:
                    own = part(errors, p), part(stacks, p), channels[p]
                    scattering.add_gradient(*own, model.of_errors[at:])
            _step(model, stepper, schedule[index])
            if schedule[index, FROZEN]:
                states = part(stacks.states, NARROWBAND)
                newton.freeze(states, motion, scratch.vectors[0], schedule[index, FROZEN], spacing)
        _write_motion(rows, first, motion)
        _finish(link, motion.phases, model, tables, first)


def step(
    model: Model,
    stepper: Stepper,
    factors: newton.Jacobian,
    given: Model,
    rows: newton.Motion,
    settings: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Take one step, for a given Jacobian."""
    for first in range(start, stop, WIDTH):
        _read_motion(rows, first, stepper.motion)
        _read_model(given, first, model)
        read_complex(given.received, first, model.received, NARROWBAND)
        read(given.of_errors, first, model.of_errors)
        read_complex(factors.left, first, stepper.jacobian.left, NARROWBAND)
        read_complex(factors.right, first, stepper.jacobian.right, NARROWBAND)
        _step(model, stepper, settings)
        _write_motion(rows, first, stepper.motion)


class Trials(NamedTuple):
    """The tables of annealing. The kernel changes all but the temperatures."""

    phases: Batch
    temperatures: Batch
    seeds: Batch
    moves: Batch  # how many were accepted


def anneal(
    link: Link,
    model: Model,
    chain: annealing.Chain,
    phases: Lanes,
    arriving: Lanes,
    tables: Tables,
    weights: Batch,
    mixing: Batch,
    trials: Trials,
    passes: int,
    spacing: float,
    start: int,
    stop: int,
) -> None:
    """Pass through the layers, inwards and outwards in turn, so that no field is two hops old.

    Without ``weights`` for the chain, the fused goal renews them at every other layer.
    ``arriving`` is the cascade's own, or in a network ``[1, L, M, K]`` for the mixed fields.
    """
    stacks, channels, band = link.stacks, link.channels, len(chain.received)
    parts, layers, atoms = stacks.responses.shape
    all_layers = parts // band * layers
    for first in range(start, stop, WIDTH):
        _read_channels(tables, first, link)
        read(trials.phases, first, phases)
        for a in range(len(phases)):  # rounding errors add up
            phases[a] = nearest(part(stacks.states, NARROWBAND), phases[a], spacing)
        _observe(link, phases, np.bool_(False))
        if mixing.size:
            read_complex(mixing, first, model.basis, NARROWBAND)
            _mix(link.received, model.basis, chain.received)
        if weights.size:
            read(weights, first, chain.weights)
            annealing.set_costs(chain)
        chain.seed[0], moves = take(trials.seeds, first, 0), single(0)
        for index in range(passes * all_layers):
            outwards, visit = index // all_layers % 2, index % all_layers
            p, at = divmod(visit if outwards else all_layers - 1 - visit, layers)
            for f in range(p, p + (band if visit % layers else 0)):
                stack, behind = part(stacks, f), channels[f]
                if outwards:
                    propagate(stack, at - 1, at - 1, stack.arriving[at - 1], stack.arriving[at])
                else:
                    propagate(stack, at + 1, at, behind[at + 1], behind[at])
            if mixing.size:
                _change_basis(stacks.arriving[p, at], model.basis[p], arriving[0, at])
            if not weights.size and visit % 2 == 0:
                _receive(link, NARROWBAND, at)
                _fuse(link, tables.noises, first, NARROWBAND, model)
                annealing.set_costs(chain)
            own = phases[(p * layers + at) * atoms :]
            fields = channels[p:], arriving, stacks.responses[p:]
            annealing.propose(chain, stacks, p, at, own, spacing)
            moves += annealing.sweep(chain, *fields, at, own, take(trials.temperatures, first, 0))
        _write_trials(trials, first, phases, chain.seed, moves)
        _finish(link, phases, model, tables, first)


class Layer(NamedTuple):
    """One layer's fields ``[F, 1, M, R]`` and ``[F, 1, M, S]``, as lanes or as tables.

    As tables, ``responses`` are what each atom's trial adds to them, and ``phases`` those it tries.
    """

    behind: Lanes
    arriving: Lanes
    responses: Lanes
    phases: Lanes


def visit(
    layer: Layer,
    chain: annealing.Chain,
    fields: Layer,
    weights: Batch,
    fitted: Batch,
    received: Batch,
    trials: Trials,
    start: int,
    stop: int,
) -> None:
    """Give each atom of one layer a trial. The ``weights`` are those at the Y ``fitted``."""
    behind, arriving, responses, phases = layer
    for first in range(start, stop, WIDTH):
        read_complex(fields.behind, first, behind, NARROWBAND)
        read_complex(fields.arriving, first, arriving, NARROWBAND)
        read_complex(fields.responses, first, chain.changes, NARROWBAND)
        read(fields.phases, first, chain.others)
        read(trials.phases, first, phases)
        read_complex(fitted, first, chain.received, NARROWBAND)
        read(weights, first, chain.weights)
        annealing.set_costs(chain)
        read_complex(received, first, chain.received, NARROWBAND)
        chain.seed[0], heat = take(trials.seeds, first, 0), take(trials.temperatures, first, 0)
        moves = annealing.sweep(chain, behind, arriving, responses, NARROWBAND, phases, heat)
        _write_trials(trials, first, phases, chain.seed, moves)


@compiled
def _observe(link: Link, phases: Lanes, both_ways: bool) -> None:
    """Compute Y, the errors' covariances, and if asked the channels behind all layers."""
    stacks, channels, errors = link.stacks, link.channels, link.errors
    parts, layers, atoms = stacks.responses.shape
    for p in range(parts):
        stack = part(stacks, p)
        forward(stack, phases[p * layers * atoms % len(phases) :])  # a band shares its phases
        if both_ways or errors.variances[scattering.ATOMS]:
            backward_fields(stack, channels[p])
        if errors.covariances.size:
            scattering.compute_covariances(part(errors, p), stack, channels[p])
        _receive(link, p, layers - 1)


@compiled
def _receive(link: Link, p: int, layer: int) -> None:
    """Compute one subcarrier's or access point's Y, from the fields at a layer."""
    stacks, received = link.stacks, link.received[p]
    fields = stacks.responses[p, layer], stacks.arriving[p, layer], link.channels[p, layer]
    end_to_end(*fields, received)
    for i in range(received.size):
        received.flat[i] += link.direct[p].flat[i]


@compiled
def _mix(received: Lanes, basis: Lanes, out: Lanes) -> None:
    """In a network, write the sum over the access points of Y times the basis into ``out``."""
    if len(received) > len(out):
        out[:] = 0
        for a, r, s in np.ndindex(received.shape):
            for k in range(out.shape[2]):
                out[0, r, k] += received[a, r, s] * basis[a, s, k]


@compiled
def _fuse(link: Link, noises: Batch, first: int, index: int, model: Model) -> Lanes:
    """Return the fused goal's loss, and write its model. Step -1 has the true noise."""
    goal = link.goal
    for k in range(len(goal.noises)):
        goal.noises[k] = (
            take(noises, first, index * len(goal.noises) + k) if index >= 0 else single(1)
        )
    received, weights, slopes, basis, _ = model
    if basis.size:
        return max_min.evaluate_precoded(goal, received[0], weights[0], slopes[0], basis[0])
    return max_min.evaluate(goal, received[0], link.errors.covariances[0], weights[0])


@compiled
def _finish(link: Link, phases: Lanes, model: Model, tables: Tables, first: int) -> None:
    """Write the results into the tables."""
    _observe(link, phases, np.bool_(False))
    write_complex(tables.received, first, link.received)
    write_complex(tables.leakage, first, link.errors.covariances)
    users = len(link.goal.ratios)
    if users:
        loss = _fuse(link, tables.noises, first, np.int64(-1), model)
        put(tables.scores, first, 0, single(loss))
        for k in range(users):
            put(tables.scores, first, 1 + k, single(link.goal.shares[k]))


@compiled
def _fill_left(stack: Cascade, channels: Lanes, left: Lanes) -> None:
    """Write the channels behind each atom, times its response's derivative in its phase."""
    layers, atoms, receivers = channels.shape
    for layer in range(layers):
        for m in range(atoms):
            response = stack.responses[layer, m]
            slope = (
                pair(-response.imag, response.real) + response * stack.states.log_slopes[layer, m]
            )
            behind, out = channels[layer, m], left[layer * atoms + m]
            for r in range(receivers):
                out[r] = behind[r] * slope


@compiled
def _change_basis(field: Lanes, basis: Lanes, out: Lanes) -> None:
    for m in range(len(field)):
        for k in range(basis.shape[1]):
            total = field[m, 0] * basis[0, k]
            for s in range(1, len(basis)):
                total += field[m, s] * basis[s, k]
            out[m, k] = total


@inlined
def _step(model: Model, stepper: Stepper, settings: np.ndarray) -> None:
    jacobian, motion, metric, scratch = stepper
    newton.set_model(model.received, model.weights, model.slopes, model.of_errors, scratch)
    newton.step(jacobian, model.of_errors, motion, metric, scratch, settings)


@compiled
def _read_model(given: Model, first: int, model: Model) -> None:
    read(given.weights, first, model.weights)
    read_complex(given.slopes, first, model.slopes, NARROWBAND)
    read_complex(given.basis, first, model.basis, NARROWBAND)


@compiled
def _read_channels(tables: Tables, first: int, link: Link) -> None:
    if tables.direct.size:
        read_complex(tables.direct, first, link.direct, NARROWBAND)
    for p in range(len(link.channels)):
        read_complex(tables.channels, first, link.channels[p, -1], p)
        if tables.incident.size:
            read_complex(tables.incident, first, link.stacks.arriving[p, 0], p)


@compiled
def _read_motion(rows: newton.Motion, first: int, motion: newton.Motion) -> None:
    for i in range(len(motion)):
        read(rows[i], first, motion[i])


@compiled
def _write_motion(rows: newton.Motion, first: int, motion: newton.Motion) -> None:
    for i in range(len(motion)):
        write(rows[i], first, motion[i])


@compiled
def _write_trials(trials: Trials, first: int, phases: Lanes, seed: Lanes, moves: Lanes) -> None:
    write(trials.phases, first, phases)
    put(trials.seeds, first, 0, seed[0])
    put(trials.moves, first, 0, moves)
