"""The kernels' entry points. A kernel trusts its arguments, so every shape is checked here.

There are n rows (realisations or starts), L layers of M atoms, S streams and K users. If the
hardware has a band, the channels and H V have an axis of F subcarriers after the rows. A point
``[P]`` holds the phases, and then the loss's power variables.

A search may raise the noise at first. ``headroom [n]`` is the natural logarithm of the largest
factor, and a schedule says which share of it applies when. ``marks`` are the steps after which the
points are saved, and the last mark is the schedule's end.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from simtorch.kernels import annealing, cascade, descent, losses, objective, scattering
from simtorch.kernels.compiler import EntryPoint, compile_all
from simtorch.kernels.hardware import Hardware, as_table, checked, factorised
from simtorch.kernels.lanes import WIDTH
from simtorch.kernels.storage import COMPLEX, REAL, zeros
from simtorch.kernels.threads import DONE, count, share

# The least work for a thread, and the most between checks for Ctrl-C. Both are in multiply-adds of
# whole vectors, of which a core does some billions a second.
WORTH_A_THREAD, BETWEEN_INTERRUPTS = 3e6, 1e8
# Each build is compiled on first use, so that nobody waits for parts that they do not use.
IDEAL, IMPERFECT, REFLECTING = "ideal hardware", "errors and atoms with states", "reflections"
SWEEPS = 20  # about as many passes as reflections take to converge


def beams(hardware: Hardware, phases: np.ndarray, out: np.ndarray) -> None:
    """Write the beamformer V into ``out [n, M, S]``, for ``phases [n, L, M]``."""
    tables = (
        as_table(phases, np.float32, len(phases), *hardware.shape),
        as_table(out, np.complex64, len(phases), *hardware.feed.shape),
    )
    _run_on_rows(cascade.beams, hardware.workspace, tables, hardware.cost)


def beams_gradient(
    hardware: Hardware, phases: np.ndarray, upstream: np.ndarray, out: np.ndarray
) -> None:
    """Write the gradient in the phases into ``out``, from torch's gradient ``upstream`` in V."""
    tables = (
        as_table(phases, np.float32, len(phases), *hardware.shape),
        as_table(upstream, np.complex64, len(phases), *hardware.feed.shape),
        as_table(out, np.float32, *phases.shape),
    )
    _run_on_rows(cascade.beams_gradient, hardware.workspace, tables, 2 * hardware.cost)


def settled(
    hardware: Hardware, ports: np.ndarray, emitted: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiply reflected waves, and their relative change ``[n]`` in the last sweep.

    ``ports [n, 3, L M]``, ``emitted [n, 2, S, L M]`` and ``limits`` are explained by
    ``cascade.Reflections`` and ``cascade.solve_reflections``.
    """
    n, atoms = len(ports), math.prod(hardware.shape)
    shape = n, 2, hardware.feed.shape[1], atoms
    waves, errors = np.empty(shape, np.complex64), np.empty((n, 1), np.float32)
    tables = (
        as_table(ports, np.complex64, n, 3, atoms),
        *(as_table(array, np.complex64, *shape) for array in (emitted, waves)),
        *(errors, checked(np.array(limits, float), np.float64, 2)),
    )
    workspace = partial(_reflection_workspace, hardware)
    _run_on_rows(cascade.solve_reflections, workspace, tables, SWEEPS * hardware.cost, REFLECTING)
    return waves, errors[:, 0]


def _reflection_workspace(hardware: Hardware) -> tuple[cascade.Cascade, cascade.Reflections]:
    stack, _ = hardware.workspace()
    return stack, cascade.reflections_for(stack)


class Scores(NamedTuple):
    """The results of ``SearchKernels.score``."""

    losses: np.ndarray  # [n]
    received: np.ndarray  # H V, [n, K, S]
    spreads: np.ndarray  # the error covariances, [n, K, covariance_width]
    gradients: np.ndarray  # [n, P], or [n, 0] unless asked for


@dataclass(frozen=True)
class SearchKernels:
    """The compiled search steps for one loss. The users' channels are ``receivers [n, M, K]``.

    Attributes:
        kind: One of ``losses.KINDS``.
        weights: ``[K]``, the ratios in which max-min wants the SINRs.
        variances: Of the errors in the atoms and in the channel, as in ``scattering.Scattering``.
        sharpness: Of the smooth minimum in ``least_rate``.
        precoded: True if the loss includes a digital precoder.
    """

    hardware: Hardware
    kind: str
    weights: np.ndarray
    variances: tuple[float, float] = (0.0, 0.0)
    sharpness: float = 0.0
    precoded: bool = False

    @property
    def build(self) -> str:
        """The name of the compiled code that this search needs."""
        return IMPERFECT if any(self.variances) or self.hardware.table.size else IDEAL

    @property
    def covariance_width(self) -> int:
        """The size of a user's error covariance: S^2 if precoded, S if not, 0 if no errors."""
        return any(self.variances) * self.hardware.streams ** (2 if self.precoded else 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(F, K, S), the subcarriers, users and streams."""
        return math.prod(self.hardware.band), len(self.weights), self.hardware.streams

    @property
    def size(self) -> int:
        """P, the number of phases and power variables in a point."""
        variables = 0 if self.kind == "max_min" else math.prod(self.shape[:2])
        return math.prod(self.hardware.shape) + variables

    def score(
        self, receivers: np.ndarray, points: np.ndarray, noises: np.ndarray, gradient: bool = False
    ) -> Scores:
        """Evaluate the loss at ``points [n, P]`` and ``noises [n]``, and its gradient if asked."""
        n = len(points)
        received, spreads = (
            np.empty((n, *self.hardware.band, len(self.weights), width), np.complex64)
            for width in (self.hardware.streams, self.covariance_width)
        )
        values, gradients = np.empty((n, 1)), np.empty((n, self.size * gradient), np.float32)
        tables = (
            *self._tables(receivers, points),
            as_table(noises, np.float64, n),
            values,
            as_table(received, np.complex64, *received.shape),
            as_table(spreads, np.complex64, *spreads.shape),
            gradients,
        )
        workspace = partial(self.workspace, partial(zeros, REAL, self.size))
        _run_on_rows(objective.score, workspace, tables, self.hardware.cost, self.build)
        return Scores(values[:, 0], received, spreads, gradients)

    def descend(
        self,
        receivers: np.ndarray,
        points: np.ndarray,
        headroom: np.ndarray,
        rounds: Sequence[tuple[int, float, int, bool]],
        spacing: float,
        marks: Sequence[int],
        progress: Callable[[float], None],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run L-BFGS. Return the points ``[marks, n, P]``, and which rows have not converged.

        A round is its number of steps, its share of the headroom, how many phases are frozen by
        then, and whether the power variables are held. ``spacing`` is that of the phase levels.
        """
        schedule, running = np.array(rounds, descent.ROUND), np.empty((len(points), 1), np.float32)
        if not (schedule["steps"] > 0).all():
            raise ValueError("Every round needs a step.")
        headroom = as_table(headroom, np.float64, len(points))
        tables = *self._tables(receivers, points), headroom, running
        timing = schedule, spacing, marks, schedule["steps"].sum(), progress
        allocate_state = partial(descent.descent_for, self.size)
        snapshots = self._run_schedule(descent.descend, allocate_state, tables, *timing)
        return snapshots, running[:, 0] > 0

    def anneal(
        self,
        receivers: np.ndarray,
        points: np.ndarray,
        headroom: np.ndarray,
        uniform: np.ndarray,
        passes: np.ndarray,
        spacing: float,
        marks: Sequence[int],
        progress: Callable[[float], None],
    ) -> np.ndarray:
        """Anneal the phases, and return the best points ``[marks, n, P]`` up to each mark.

        ``uniform [n]``, in [0, 1), seeds each row. A row of ``passes`` is the share of trials to
        accept, a share of the headroom, and 1 to use the exact loss and not its linearisation.
        """
        each = (as_table(values, np.float64, len(points)) for values in (headroom, uniform))
        timing = checked(passes, np.float64, len(passes), 3), spacing, marks, len(passes), progress
        allocate_state = partial(annealing.chain_for, self.size, *self.shape)
        tables = *self._tables(receivers, points), *each
        return self._run_schedule(annealing.anneal, allocate_state, tables, *timing)

    def _tables(self, receivers: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = len(points), *self.hardware.feed.shape[:-1], len(self.weights)
        receivers = as_table(receivers, np.complex64, *shape)
        return receivers, as_table(points, np.float32, len(points), self.size)

    def workspace(self, allocate_state: Callable[[], Any]) -> tuple[Any, ...]:
        """Allocate one thread's stack, loss state and channels, and the kernel's own state."""
        (band, users, streams), hardware = self.shape, self.hardware
        kind = losses.KINDS.index(self.kind)
        if not users or (users != streams and not self.precoded):
            raise ValueError(f"No goal {self.kind} for {users} users and {streams} streams.")
        if band != 1 and (kind == losses.MAX_MIN or not band):
            raise ValueError(f"No goal {self.kind} for {band} subcarriers.")
        shape, errors = (band, *hardware.shape, users), None
        if self.build == IMPERFECT:
            variances = checked(np.array(self.variances, float), np.float64, 2)
            errors = scattering.scattering_for(variances, shape, streams, self.covariance_width)
        weights = checked(self.weights, np.float64, users)
        loss_state = losses.loss_state_for(
            (kind, float(self.sharpness)), self.precoded, weights, self.shape, errors
        )
        stack = hardware.cascade(self.build == IMPERFECT)
        return stack, loss_state, zeros(COMPLEX, *shape), allocate_state()

    def _run_schedule(
        self,
        kernel: EntryPoint,
        allocate_state: Callable[[], Any],
        tables: tuple[np.ndarray, ...],
        schedule: np.ndarray,
        spacing: float,
        marks: Sequence[int],
        steps: int,
        progress: Callable[[float], None],
    ) -> np.ndarray:
        if not (marks and marks[-1] == steps and (np.diff([0, *marks]) > 0).all()):
            raise ValueError(f"The marks must rise to the schedule's {steps} steps, got {marks}.")
        code, firsts = machine_code(self.build)[kernel], range(0, len(tables[0]), WIDTH)
        snapshots = np.empty((len(marks), *tables[1].shape), np.float32)
        timing = snapshots, np.array(marks, np.int64), schedule, float(spacing)

        def work(tasks: Iterator[int], control: np.ndarray) -> None:
            workspace = self.workspace(allocate_state)
            for first in tasks:
                code(*workspace, *tables, *timing, control, first)

        share(work, firsts, lambda done: progress(done / (steps * len(firsts))))
        return snapshots


@cache
def machine_code(build: str) -> dict[EntryPoint, EntryPoint]:
    """Return a build's kernels, compiled for the argument types that this file passes."""
    blocks, images = factorised((1, 1), np.ones((1, 1, 1), complex))
    hardware = Hardware(np.ones((1, 1), np.complex64), blocks, np.zeros(1, np.uint32), images)
    search = SearchKernels(hardware, "max_min", np.ones(1), (build == IMPERFECT, 0))
    *workspace, point = search.workspace(partial(zeros, REAL, 1))
    single, double, rows = np.empty((1, 1), np.float32), np.empty((1, 1)), (0, 1)
    timing = single[None], np.empty(1, np.int64)
    end = 1.0, np.empty(2 * DONE, np.int64), 0
    passes: dict[EntryPoint, tuple[Any, ...]] = {
        cascade.beams: (*hardware.workspace(), single, single, *rows),
        cascade.beams_gradient: (*hardware.workspace(), single, single, single, *rows),
    }
    searches: dict[EntryPoint, tuple[Any, ...]] = {
        objective.score: (*workspace, point, single, single, double, double, *[single] * 3, *rows),
        descent.descend: (
            *(*workspace, descent.descent_for(1), single, single, double, single),
            *(*timing, np.empty(1, descent.ROUND), *end),
        ),
        annealing.anneal: (
            *(*workspace, annealing.chain_for(1, 1, 1, 1), single, single, double, double),
            *(*timing, double, *end),
        ),
    }
    waves = *_reflection_workspace(hardware), *[single] * 4, double[0], *rows
    sweeps: dict[EntryPoint, tuple[Any, ...]] = {cascade.solve_reflections: waves}
    examples = {IDEAL: passes | searches, IMPERFECT: searches, REFLECTING: sweeps}
    return compile_all(examples[build], build)


def _run_on_rows(
    kernel: EntryPoint,
    workspace: Callable[[], tuple[Any, ...]],
    tables: tuple[np.ndarray, ...],
    cost: int,
    build: str = IDEAL,
) -> None:
    """Run a kernel that spends little on each row. A short job stays on the calling thread."""
    code, rows = machine_code(build)[kernel], len(tables[0])
    vectors = math.ceil(rows / WIDTH)
    threads = max(1, min(count(), int(vectors * cost / WORTH_A_THREAD)))
    span = WIDTH * max(1, math.ceil(min(vectors / threads, BETWEEN_INTERRUPTS / cost)))

    def work(tasks: Iterator[int], _: object = None) -> None:
        buffers = workspace()
        for start in tasks:
            code(*buffers, *tables, start, min(rows, start + span))

    if threads > 1:
        share(work, range(0, rows, span))
    else:
        work(iter(range(0, rows, span)))
