"""The kernels' entry points. A kernel trusts its arguments, so every shape is checked here.

There are n rows, L layers of M atoms, S streams and K users. If the hardware has a band, the
channels and what is received have its axis F after their first. A point ``[P]`` holds the phases,
and then the goal's variables. ``headroom [n]`` is the natural logarithm of the most that the noise
is raised by. A schedule says which share of that applies when, and ``marks`` after which of its
steps the points are wanted. The last mark is its end.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from simtorch.kernels import (
    annealing,
    cascade,
    descent,
    echoes,
    goals,
    lbfgs,
    objective,
    scattering,
)
from simtorch.kernels.checks import as_table, checked
from simtorch.kernels.compiler import Kernel, compile_all
from simtorch.kernels.hardware import Hardware, factorised
from simtorch.kernels.host import WIDTH
from simtorch.kernels.storage import COMPLEX, REAL, zeros
from simtorch.kernels.threads import DONE, count, share

# In multiply-adds of whole vectors, of which a core does some billions a second.
WORTH_A_THREAD, BETWEEN_INTERRUPTS = 3e6, 1e8
# Each is compiled when it is first needed, so that nobody waits for parts that they do not use.
IDEAL, IMPERFECT, REFLECTING = "ideal hardware", "errors and atoms with states", "reflections"
PRECODED = "precoded_"
SWEEPS = 20  # about as many passes as it takes echoes to settle


def beams(hardware: Hardware, phases: np.ndarray, out: np.ndarray) -> None:
    """Writes V into ``out [n, M, S]``, for ``phases [n, L, M]``."""
    tables = (
        as_table(phases, np.float32, len(phases), *hardware.shape),
        as_table(out, np.complex64, len(phases), *hardware.feed.shape),
    )
    _over_rows(cascade.beams, hardware.room, tables, hardware.cost)


def beams_gradient(
    hardware: Hardware, phases: np.ndarray, upstream: np.ndarray, out: np.ndarray
) -> None:
    """Writes the phases' gradient into ``out``, from torch's gradient ``upstream`` of V."""
    tables = (
        as_table(phases, np.float32, len(phases), *hardware.shape),
        as_table(upstream, np.complex64, len(phases), *hardware.feed.shape),
        as_table(out, np.float32, *phases.shape),
    )
    _over_rows(cascade.beams_gradient, hardware.room, tables, 2 * hardware.cost)


def settled(
    hardware: Hardware, ports: np.ndarray, emitted: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The waves and their last change ``[n]``, for ``ports [n, 3, L M]`` and ``[n, 2, S, L M]``."""
    n, atoms = len(ports), math.prod(hardware.shape)
    shape = n, 2, hardware.feed.shape[1], atoms
    waves, errors = np.empty(shape, np.complex64), np.empty((n, 1), np.float32)
    tables = (
        as_table(ports, np.complex64, n, 3, atoms),
        *(as_table(array, np.complex64, *shape) for array in (emitted, waves)),
        *(errors, checked(np.array(limits, float), np.float64, 2)),
    )
    _over_rows(
        echoes.settle,
        partial(_room_for_echoes, hardware),
        tables,
        SWEEPS * hardware.cost,
        REFLECTING,
    )
    return waves, errors[:, 0]


def _room_for_echoes(hardware: Hardware) -> tuple[cascade.Cascade, echoes.Echoes]:
    stack, _ = hardware.room()
    return stack, echoes.echoes_for(stack)


class Scores(NamedTuple):
    """``[n]``, H V ``[n, K, S]``, ``[n, K, S D]``, and ``[n, P]`` or ``[n, 0]``."""

    losses: np.ndarray
    received: np.ndarray
    spreads: np.ndarray
    gradients: np.ndarray


@dataclass(frozen=True)
class Search:
    """A goal of that ``kind``, for the users whose channels are ``receivers [n, M, K]``.

    ``scattering.Scatter`` explains the errors' ``variances``.
    """

    hardware: Hardware
    kind: str
    weights: np.ndarray
    variances: tuple[float, float] = (0.0, 0.0)
    sharpness: float = 0.0

    @property
    def build(self) -> str:
        """Which code serves it."""
        return IMPERFECT if any(self.variances) or self.hardware.table.size else IDEAL

    @property
    def spread_width(self) -> int:
        """S D."""
        return any(self.variances) * self.hardware.streams ** (2 if self.precoded else 1)

    @property
    def precoded(self) -> bool:
        """Whether a digital precoder is part of the goal."""
        return self.kind.startswith(PRECODED)

    @property
    def shape(self) -> tuple[int, int, int]:
        """F, K and S."""
        return math.prod(self.hardware.band), len(self.weights), self.hardware.streams

    @property
    def size(self) -> int:
        """P."""
        variables = 0 if self.kind.endswith("max_min") else math.prod(self.shape[:2])
        return math.prod(self.hardware.shape) + variables

    def score(
        self, receivers: np.ndarray, points: np.ndarray, noises: np.ndarray, gradient: bool = False
    ) -> Scores:
        """At those points, with the gradients only if asked."""
        n = len(points)
        received, spreads = (
            np.empty((n, *self.hardware.band, len(self.weights), width), np.complex64)
            for width in (self.hardware.streams, self.spread_width)
        )
        losses, gradients = np.empty((n, 1)), np.empty((n, self.size * gradient), np.float32)
        tables = (
            *self._tables(receivers, points),
            as_table(noises, np.float64, n),
            losses,
            as_table(received, np.complex64, *received.shape),
            as_table(spreads, np.complex64, *spreads.shape),
            gradients,
        )
        room = partial(self.room, partial(zeros, REAL, self.size))
        _over_rows(objective.score, room, tables, self.hardware.cost, self.build)
        return Scores(losses[:, 0], received, spreads, gradients)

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
        """The points ``[marks, n, P]``, and which rows had not stopped by themselves at the end.

        A round is its steps, its share of the headroom, how many phases are frozen by then, and
        whether the variables are held.
        """
        schedule, running = np.array(rounds, descent.ROUND), np.empty((len(points), 1), np.float32)
        if not (schedule["steps"] > 0).all():
            raise ValueError("Every round needs a step.")
        tables = (
            *self._tables(receivers, points),
            as_table(headroom, np.float64, len(points)),
            running,
        )
        course = schedule, spacing, marks, schedule["steps"].sum(), progress
        own = partial(lbfgs.descent_for, self.size)
        return self._follow(descent.descend, own, tables, *course), running[:, 0] > 0

    def anneal(
        self,
        receivers: np.ndarray,
        points: np.ndarray,
        headroom: np.ndarray,
        luck: np.ndarray,
        passes: np.ndarray,
        spacing: float,
        marks: Sequence[int],
        progress: Callable[[float], None],
    ) -> np.ndarray:
        """The best points ``[marks, n, P]`` so far. ``luck [n]`` is uniform in [0, 1).

        A row of ``passes`` is the share of trials to accept, a share of the headroom, and 1 for
        exact prices.
        """
        each = (as_table(values, np.float64, len(points)) for values in (headroom, luck))
        course = checked(passes, np.float64, len(passes), 3), spacing, marks, len(passes), progress
        own = partial(annealing.walk_for, self.size, *self.shape)
        return self._follow(
            annealing.anneal, own, (*self._tables(receivers, points), *each), *course
        )

    def _tables(self, receivers: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = len(points), *self.hardware.feed.shape[:-1], len(self.weights)
        return as_table(receivers, np.complex64, *shape), as_table(
            points, np.float32, shape[0], self.size
        )

    def room(self, own: Callable[[], Any]) -> tuple[Any, ...]:
        """What one thread needs: the stack, the goal, the channels, and the kernel's ``own``."""
        (band, users, streams), hardware = self.shape, self.hardware
        kind = goals.KINDS.index(self.kind.removeprefix(PRECODED))
        if not users or (users != streams and not self.precoded):
            raise ValueError(f"No goal {self.kind} for {users} users and {streams} streams.")
        if band != 1 and (kind == goals.MAX_MIN or not band):
            raise ValueError(f"No goal {self.kind} for {band} subcarriers.")
        shape, errors = (band, *hardware.shape, users), None
        if self.build == IMPERFECT:
            variances = checked(np.array(self.variances, float), np.float64, 2)
            errors = scattering.scatter_for(variances, shape, streams, self.spread_width)
        weights = checked(self.weights, np.float64, users)
        goal = goals.goal_for(
            (kind, float(self.sharpness)), self.precoded, weights, self.shape, errors
        )
        return hardware.cascade(self.build == IMPERFECT), goal, zeros(COMPLEX, *shape), own()

    def _follow(
        self,
        kernel: Kernel,
        own: Callable[[], Any],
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
        course = snapshots, np.array(marks, np.int64), schedule, float(spacing)

        def work(tasks: Iterator[int], control: np.ndarray) -> None:
            room = self.room(own)
            for first in tasks:
                code(*room, *tables, *course, control, first)

        share(work, firsts, lambda done: progress(done / (steps * len(firsts))))
        return snapshots


@cache
def machine_code(build: str) -> dict[Kernel, Kernel]:
    """Of its kernels, compiled for arguments like those that the functions above pass."""
    blocks, images = factorised((1, 1), np.ones((1, 1, 1), complex))
    hardware = Hardware(np.ones((1, 1), np.complex64), blocks, np.zeros(1, np.uint32), images)
    search = Search(hardware, "max_min", np.ones(1), (build == IMPERFECT, 0))
    *room, point = search.room(partial(zeros, REAL, 1))
    single, double, rows = np.empty((1, 1), np.float32), np.empty((1, 1)), (0, 1)
    course = single[None], np.empty(1, np.int64)
    end = 1.0, np.empty(2 * DONE, np.int64), 0
    passes: dict[Kernel, tuple[Any, ...]] = {
        cascade.beams: (*hardware.room(), single, single, *rows),
        cascade.beams_gradient: (*hardware.room(), single, single, single, *rows),
    }
    searches: dict[Kernel, tuple[Any, ...]] = {
        objective.score: (*room, point, single, single, double, double, *[single] * 3, *rows),
        descent.descend: (
            *(*room, lbfgs.descent_for(1), single, single, double, single),
            *(*course, np.empty(1, descent.ROUND), *end),
        ),
        annealing.anneal: (
            *(*room, annealing.walk_for(1, 1, 1, 1), single, single, double, double),
            *(*course, double, *end),
        ),
    }
    sweeps: dict[Kernel, tuple[Any, ...]] = {
        echoes.settle: (*_room_for_echoes(hardware), *[single] * 4, double[0], *rows)
    }
    examples = {IDEAL: passes | searches, IMPERFECT: searches, REFLECTING: sweeps}
    return compile_all(examples[build], build)


def _over_rows(
    kernel: Kernel,
    room: Callable[[], tuple[Any, ...]],
    tables: tuple[np.ndarray, ...],
    cost: int,
    build: str = IDEAL,
) -> None:
    """For kernels that spend little on each row: a short job stays on the calling thread."""
    code, rows = machine_code(build)[kernel], len(tables[0])
    vectors = math.ceil(rows / WIDTH)
    threads = max(1, min(count(), int(vectors * cost / WORTH_A_THREAD)))
    span = WIDTH * max(1, math.ceil(min(vectors / threads, BETWEEN_INTERRUPTS / cost)))

    def work(tasks: Iterator[int], _: object = None) -> None:
        own = room()
        for start in tasks:
            code(*own, *tables, start, min(rows, start + span))

    if threads > 1:
        share(work, range(0, rows, span))
    else:
        work(iter(range(0, rows, span)))
