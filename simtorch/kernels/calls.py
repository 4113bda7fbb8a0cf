"""The kernels' entry points. A kernel trusts its arguments, so every shape is checked here.

There are n rows (realisations or starts), F subcarriers, L layers of M atoms, P = L M phases, S
streams and R receivers. The search's calls change their arrays in place.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from simtorch.kernels import (
    annealing,
    cascade,
    max_min,
    multiport,
    newton,
    scattering,
    search,
    settings,
)
from simtorch.kernels.compiler import EntryPoint, compile_all
from simtorch.kernels.hardware import Hardware, as_table, checked, factorised
from simtorch.kernels.lanes import WIDTH
from simtorch.kernels.storage import COMPLEX, REAL, Batch, zeros
from simtorch.kernels.threads import count, share

# The least work for a thread, and the most between checks for Ctrl-C. Both are in multiply-adds of
# whole vectors, of which a core does some billions a second.
WORTH_A_THREAD, BETWEEN_INTERRUPTS = 1e6, 1e8
SWEEPS = 20  # about as many passes as reflections take to converge
GIVEN_FIELDS = search.step, search.visit, cascade.solve_reflections, multiport.solve_multiport
FLOAT, COMPLEX64 = np.float32, np.complex64

Arrays = Sequence[np.ndarray]


def beams(hardware: Hardware, phases: np.ndarray, out: np.ndarray) -> None:
    """Write the beamformer V into ``out [n, M, S]``, for ``phases [n, L, M]``."""
    tables = (
        as_table(phases, np.float32, len(phases), *hardware.shape),
        as_table(out, np.complex64, len(phases), *hardware.feed.shape[1:]),
    )
    _run_on_rows(cascade.beams, hardware.workspace, tables, len(out), hardware.cost)


def beams_gradient(
    hardware: Hardware, phases: np.ndarray, upstream: np.ndarray, out: np.ndarray
) -> None:
    """Write the gradient in the phases into ``out``, from torch's gradient ``upstream`` in V."""
    tables = (
        as_table(phases, np.float32, len(phases), *hardware.shape),
        as_table(upstream, np.complex64, len(phases), *hardware.feed.shape[1:]),
        as_table(out, np.float32, *phases.shape),
    )
    _run_on_rows(cascade.beams_gradient, hardware.workspace, tables, len(out), 2 * hardware.cost)


def settled(
    hardware: Hardware, ports: np.ndarray, emitted: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiply reflected waves, and their relative change ``[n]`` in the last sweep.

    ``ports [n, 3, L M]``, ``emitted [n, 2, S, L M]`` and ``limits`` are explained by
    ``cascade.Reflections`` and ``cascade.solve_reflections``.
    """
    n, atoms = len(ports), math.prod(hardware.shape)
    shape = n, 2, hardware.feed.shape[2], atoms
    waves, errors = np.empty(shape, np.complex64), np.empty((n, 1), np.float32)
    tables = cascade.Reflections(
        as_table(ports, np.complex64, n, 3, atoms),
        *(as_table(array, np.complex64, *shape) for array in (emitted, waves)),
    )
    arguments = tables, errors, (float(limits[0]), float(limits[1]))
    workspace, cost = partial(_reflection_workspace, hardware), SWEEPS * hardware.cost
    _run_on_rows(cascade.solve_reflections, workspace, arguments, n, cost)
    return waves, errors[:, 0]


def _reflection_workspace(hardware: Hardware) -> tuple[cascade.Cascade, cascade.Reflections]:
    waves = (zeros(COMPLEX, 2, hardware.feed.shape[2], *hardware.shape) for _ in range(2))
    ports = zeros(COMPLEX, 3, *hardware.shape)
    return hardware.cascade().part(0), cascade.Reflections(ports, *waves)


def multiport_waves(
    blocks: np.ndarray, ports: np.ndarray, fields: np.ndarray, on_front: int, reflects: bool
) -> np.ndarray:
    """Return the waves ``[n, 2, L, R, M]``, for the arguments of ``multiport.solve_multiport``."""
    (n, count, atoms), layers = fields.shape, len(blocks)
    waves = np.empty((n, 2, layers, count, atoms), COMPLEX64)
    shapes = (layers, 3, atoms), (count, atoms), waves.shape[1:]
    pairs = zip((ports, fields, waves), shapes, strict=True)
    tables = tuple(as_table(array, COMPLEX64, n, *shape) for array, shape in pairs)
    arguments = checked(blocks, COMPLEX64, layers, 4, atoms, atoms), tables, on_front, reflects
    workspace = partial(multiport.workspace_for, layers, atoms, count)
    cost = 16 * layers * atoms**2 * (atoms + count)
    _run_on_rows(multiport.solve_multiport, workspace, arguments, n, cost)
    return waves


class SearchKernels:
    """The compiled search for one link. It keeps each thread's workspace from call to call.

    A ``motion`` has the arrays of ``newton.Motion``, and ``trials`` those of ``search.Trials``. A
    ``model`` has those of ``search.Model``, with None for any that the loss does not have.
    ``channels`` are the first three of ``search.Tables``, with None likewise.

    Args:
        shape: (F, R, S), that of the end-to-end channel Y. In a network it is the mixed one's.
        coupling: ``[L]``, see ``newton.Metric``. In a network, L counts the layers of all stacks.
        atoms: M.
        of_gains: True if the models have no ``slopes``. Only a network's then have a ``basis``.
        hardware: The stack or stacks, for ``descend`` and ``anneal``.
        variances: Of the errors in the atoms and in the channel, as in ``scattering.Scattering``.
        width: The size of a receiver's error covariance: S^2, S for its diagonal, or 0.
        ratios: ``[K]``, those of the SINRs if the goal is max-min fairness, which is then fused.
        channel_errors: ``[K, M, M]``, as in ``scattering.Scattering``.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        coupling: np.ndarray,
        atoms: int,
        of_gains: bool,
        hardware: Hardware | None = None,
        variances: tuple[float, float] = (0.0, 0.0),
        width: int = 0,
        ratios: np.ndarray | None = None,
        channel_errors: np.ndarray | None = None,
    ) -> None:
        (band, receivers, streams), layers = shape, len(coupling)
        self.shape, self.atoms, self.size = shape, atoms, layers * atoms
        self.hardware, self.width, self.variances = hardware, width, np.array(variances, float)
        self.coupling, self.of_gains = checked(coupling, np.float64, layers), of_gains
        self.ratios = np.empty(0) if ratios is None else checked(ratios, np.float64, receivers)
        self.channel_errors = np.empty((0, atoms, atoms), COMPLEX64)
        if channel_errors is not None:
            self.channel_errors = checked(channel_errors, COMPLEX64, receivers, atoms, atoms)
        parts, _, feeds = hardware.feed.shape if hardware else (band, atoms, streams)
        self.unmixed, self.is_network = (parts, receivers, feeds), parts > band
        self.has_basis = bool(hardware) and (self.is_network or not of_gains)
        fits = band == 1 and ratios is None if self.is_network else self.unmixed == shape
        fits &= hardware is None or hardware.shape == (layers * band / parts, atoms)
        fits &= receivers <= streams or of_gains
        fits &= width in ((feeds, feeds**2) if channel_errors is not None else (0, feeds, feeds**2))
        if ratios is not None:
            fits &= band == 1 and (receivers == streams >= width if of_gains else not width)
        if not fits or coupling[-1] or not all(shape):
            raise ValueError(f"The stack, the errors or the goal do not fit a Y of shape {shape}.")
        self._cost = 16 * self.size * math.prod(shape) + (2 * hardware.cost if hardware else 0)
        self._workspaces: dict[Any, dict[int, Any]] = {}

    def descend(
        self,
        channels: Sequence[Any],
        noises: np.ndarray,
        model: Sequence[Any],
        motion: Arrays,
        schedule: np.ndarray,
        spacing: float,
    ) -> Arrays:
        """Take the schedule's steps. Return Y, the leakage and the scores of ``search.Tables``."""
        n = len(channels[0])
        steps = len(checked(schedule, np.float64, len(schedule), settings.COLUMNS))
        results, tables = self._tables(channels, noises, steps)
        given = search.Model(*[_absent(n)] * 5)
        if steps and not len(self.ratios):
            given = self._model(n, model, 2 * results[1][0].size)
        arguments = tables, given, self._motion(n, motion), schedule, float(spacing)
        self._run(search.descend, self._for_descent, arguments, n, steps + 0.2)
        return results

    def anneal(
        self,
        channels: Sequence[Any],
        noises: np.ndarray,
        model: Sequence[Any],
        trials: Arrays,
        passes: int,
        spacing: float,
    ) -> Arrays:
        """Make passes, and return what ``descend`` does.

        ``model`` has the ``weights`` of ``annealing.Chain``, and a network's mixing.
        """
        n, (results, tables) = len(channels[0]), self._tables(channels, noises, 1)
        weights = _absent(n) if len(self.ratios) else self._weights(n, model[0])
        mixing = self._basis(n, model[1]) if self.is_network else _absent(n)
        chains = _trials(n, trials, self.size)
        arguments = tables, weights, mixing, chains, int(passes), float(spacing)
        self._run(search.anneal, self._for_annealing, arguments, n, 0.3 + passes / 2)
        return results

    def step(self, jacobian: Arrays, model: Sequence[Any], motion: Arrays, row: np.ndarray) -> None:
        """Take the step of one ``row`` of a schedule, for the arrays of a ``newton.Jacobian``."""
        (band, *sides), (n, _, terms, *_) = self.shape, jacobian[0].shape
        if terms not in (1, 2):
            raise ValueError(f"A Jacobian has one or two terms, got {terms}.")
        pairs = zip(jacobian, sides, strict=True)
        factors = (as_table(each, COMPLEX64, n, band, terms, self.size, k) for each, k in pairs)
        given = self._model(n, model[1:], self.size)._replace(received=self._received(n, model[0]))
        row = checked(row, float, settings.COLUMNS)
        arguments = newton.Jacobian(*factors), given, self._motion(n, motion), row
        self._run(search.step, self._for_steps, arguments, n, 1, terms)

    def visit(self, layer: Arrays, model: Arrays, trials: Arrays) -> None:
        """Sweep a ``search.Layer``. ``model`` is a chain's weights, their Y, and the present Y."""
        (band, *sides), (n, atoms) = self.shape, layer[3].shape
        shapes = *((band, atoms, side) for side in sides), (band, atoms)
        pairs = zip(layer, shapes, strict=False)
        fields = [as_table(each, COMPLEX64, n, *shape) for each, shape in pairs]
        tables = search.Layer._make([*fields, as_table(layer[3], FLOAT, n, atoms)])
        given = self._weights(n, model[0]), self._received(n, model[1]), self._received(n, model[2])
        arguments = tables, *given, _trials(n, trials, atoms)
        self._run(search.visit, self._for_visits, arguments, n, atoms / self.size, atoms)

    def _run(
        self,
        kernel: EntryPoint,
        allocate: Callable[..., tuple[Any, ...]],
        arguments: tuple[Any, ...],
        rows: int,
        steps: float,
        *sizes: int,
    ) -> None:
        kept = self._workspaces.setdefault((kernel, *sizes), {})
        _run_on_rows(kernel, partial(allocate, *sizes), arguments, rows, steps * self._cost, kept)

    def _tables(
        self, channels: Sequence[Any], noises: np.ndarray, count: int
    ) -> tuple[Arrays, search.Tables]:
        (parts, receivers, feeds), users = self.unmixed, len(self.ratios)
        (behind, incident, direct), n = channels, len(channels[0])
        received = np.empty((n, *self.unmixed), COMPLEX64)
        leakage = np.empty((n, parts, receivers, self.width), COMPLEX64)
        tables = search.Tables(
            as_table(behind, COMPLEX64, n, parts, self.atoms, receivers),
            _optional(incident, n, parts, self.atoms, feeds),
            _optional(direct, n, *self.unmixed),
            as_table(noises, FLOAT, n, count, users) if users else _absent(n),
            as_table(received, COMPLEX64, *received.shape),
            as_table(leakage, COMPLEX64, *leakage.shape),
            np.empty((n, 1 + users), FLOAT),
        )
        return (received, leakage, tables.scores), tables

    def _received(self, n: int, received: np.ndarray) -> Batch:
        return as_table(received, COMPLEX64, n, *self.shape)

    def _weights(self, n: int, weights: Any) -> Batch:
        return as_table(weights, FLOAT, n, *self.shape[:2], self.shape[2] if self.of_gains else 2)

    def _basis(self, n: int, basis: np.ndarray) -> Batch:
        return as_table(basis, COMPLEX64, n, self.unmixed[0], self.unmixed[2], self.shape[2])

    def _model(self, n: int, model: Sequence[Any], of_errors: int) -> search.Model:
        """Return the model's tables, without Y."""
        (weights, slopes, basis, errors), absent = model, _absent(n)
        if of_errors:
            errors = np.zeros((n, of_errors), FLOAT) if errors is None else errors
            errors = checked(as_table(errors, errors.dtype, *errors.shape), FLOAT, n, of_errors)
        return search.Model(
            absent,
            as_table(weights, FLOAT, n, *self.shape),
            absent if self.of_gains else as_table(slopes, COMPLEX64, n, *self.shape),
            self._basis(n, basis) if self.has_basis else absent,
            errors if of_errors else absent,
        )

    def _motion(self, n: int, motion: Arrays) -> newton.Motion:
        sizes = *[self.size] * 4, 2 * math.prod(self.shape), 3
        return newton.Motion(*(checked(a, FLOAT, n, k) for a, k in zip(motion, sizes, strict=True)))

    def _link(self, model: search.Model) -> search.Link:
        assert self.hardware is not None
        parts, receivers, feeds = self.unmixed
        shape = parts, *self.hardware.shape, receivers
        given = self.variances, self.channel_errors
        errors = scattering.scattering_for(*given, (*shape, feeds), self.width)
        goal = max_min.max_min_for(self.ratios, self.shape[2])
        received = zeros(COMPLEX, *self.unmixed) if self.is_network else model.received
        channels = zeros(COMPLEX, *shape), zeros(COMPLEX, *self.unmixed), received
        return search.Link(self.hardware.cascade(), *channels, errors, goal)

    def _lanes_of_model(self, atoms: int = 0) -> search.Model:
        (band, _, streams), (parts, _, feeds) = self.shape, self.unmixed
        slopes = zeros(COMPLEX, band * (not self.of_gains), *self.shape[1:])
        basis = zeros(COMPLEX, parts * self.has_basis, feeds, streams)
        received, weights = zeros(COMPLEX, *self.shape), zeros(REAL, *self.shape)
        return search.Model(received, weights, slopes, basis, zeros(REAL, atoms))

    def _stepper(self, terms: int, right: np.ndarray | None = None) -> search.Stepper:
        band, receivers, streams = self.shape
        right = zeros(COMPLEX, band, terms, self.size, streams) if right is None else right
        return search.Stepper(
            newton.Jacobian(zeros(COMPLEX, band, terms, self.size, receivers), right),
            newton.motion_for(self.size, math.prod(self.shape)),
            newton.Metric(zeros(REAL, self.size), self.coupling),
            newton.scratch_for(self.size, self.shape),
        )

    def _for_steps(self, terms: int) -> tuple[Any, ...]:
        return self._lanes_of_model(self.size), self._stepper(terms)

    def _for_descent(self) -> tuple[Any, ...]:
        link = self._link(model := self._lanes_of_model(self.size))
        right = link.stacks.arriving.reshape(self.shape[0], 1, self.size, -1)
        return link, model, self._stepper(1, None if self.has_basis else right)

    def _for_annealing(self) -> tuple[Any, ...]:
        chain = annealing.chain_for(self.atoms, self.shape, not self.of_gains)
        link = self._link(model := self._lanes_of_model())
        chain, arriving = chain._replace(received=model.received), link.stacks.arriving
        if len(self.ratios):  # the chain reads them where the fused goal writes them
            chain = chain._replace(weights=model.weights if self.of_gains else link.goal.duals)
        if self.is_network:
            arriving = zeros(COMPLEX, 1, *arriving.shape[1:3], self.shape[2])
        return link, model, chain, zeros(REAL, self.size), arriving

    def _for_visits(self, atoms: int) -> tuple[Any, ...]:
        band, *sides = self.shape
        fields = (zeros(COMPLEX, band, 1, atoms, side) for side in sides)
        layer = search.Layer._make([*fields, zeros(COMPLEX, band, 1, atoms), zeros(REAL, atoms)])
        return layer, annealing.chain_for(atoms, self.shape, not self.of_gains)

    def examples(self) -> dict[EntryPoint, tuple[Any, ...]]:
        """Return arguments of the types that each of the search's kernels gets."""
        table, doubles = _absent(1), np.empty((1, 1))
        tables, given, motion = search.Tables(*[table] * 7), search.Model(*[table] * 5), [table] * 6
        rows, trials = newton.Motion(*motion), search.Trials(table, table, doubles, table)
        factors, fields = newton.Jacobian(table, table), search.Layer(*[table] * 4)
        return {
            search.descend: (*self._for_descent(), tables, given, rows, doubles, 0.0),
            search.anneal: (*self._for_annealing(), tables, table, table, trials, 0, 0.0),
            search.step: (*self._for_steps(1), factors, given, rows, doubles[0]),
            search.visit: (*self._for_visits(1), fields, table, table, table, trials),
        }


def _absent(n: int) -> Batch:
    return np.empty((n, 0), FLOAT)


def _optional(array: np.ndarray | None, n: int, *shape: int) -> Batch:
    return _absent(n) if array is None else as_table(array, COMPLEX64, n, *shape)


def _trials(n: int, trials: Arrays, atoms: int) -> search.Trials:
    kinds = (FLOAT, atoms), (FLOAT, 1), (np.float64, 1), (FLOAT, 1)
    pairs = zip(trials, kinds, strict=True)
    return search.Trials(*(checked(each, dtype, n, size) for each, (dtype, size) in pairs))


@cache
def machine_code(given_fields: bool) -> dict[EntryPoint, EntryPoint]:
    """Return the kernels, compiled for the argument types that this file passes.

    The ``given_fields`` ones are for the rarer stacks, so nobody else waits for them.
    """
    blocks, images = factorised((1, 1), np.ones((1, 1, 1), complex))
    feed, hops = np.ones((1, 1, 1), COMPLEX64), np.zeros((1, 2), np.uint32)
    hardware, table = Hardware(feed, blocks[None], hops, images), _absent(1)
    waves = cascade.Reflections(table, table, table), table, (0.0, 0.0)
    gaps = feed[None], (table, table, table), 0, False
    examples: dict[Any, tuple[Any, ...]] = {
        **SearchKernels((1, 1, 1), np.zeros(2), 1, True, hardware).examples(),
        cascade.beams: (*hardware.workspace(), table, table),
        cascade.beams_gradient: (*hardware.workspace(), table, table, table),
        cascade.solve_reflections: (*_reflection_workspace(hardware), *waves),
        multiport.solve_multiport: (*multiport.workspace_for(1, 1, 1), *gaps),
    }
    own = (kernel for kernel in examples if (kernel in GIVEN_FIELDS) == given_fields)
    return compile_all({kernel: (*examples[kernel], 0, 1) for kernel in own})


def _run_on_rows(
    kernel: EntryPoint,
    allocate: Callable[[], tuple[Any, ...]],
    arguments: tuple[Any, ...],
    rows: int,
    cost: float,
    kept: dict[int, Any] | None = None,
) -> None:
    """Run a kernel on all rows, at ``cost`` a vector. ``kept`` holds the threads' workspaces."""
    code, vectors = machine_code(kernel in GIVEN_FIELDS)[kernel], math.ceil(rows / WIDTH)
    kept = {} if kept is None else kept
    threads = max(1, min(count(), vectors, int(vectors * cost / WORTH_A_THREAD)))
    span = WIDTH * max(1, math.ceil(min(vectors / threads, BETWEEN_INTERRUPTS / cost)))

    def work(thread: int, tasks: Iterator[int]) -> None:
        if thread not in kept:
            kept[thread] = allocate()
        for start in tasks:
            code(*kept[thread], *arguments, start, min(rows, start + span))

    share(work, range(0, rows, span), threads)
