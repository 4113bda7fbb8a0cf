"""The kernels' entry points. A kernel trusts its arguments, so every shape is checked here.

There are n rows (realisations or starts), F subcarriers, L layers of M atoms, S streams and K
users. A point ``[P]`` holds the phases, and then the loss's power variables.

A search may raise the noise at first, and a schedule says which share of that ``headroom`` applies
when. ``objective.SearchData`` explains the arguments that ``descend`` and ``anneal`` share.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from simtorch.kernels import annealing, cascade, descent, losses, objective, scattering
from simtorch.kernels.compiler import EntryPoint, compile_all
from simtorch.kernels.hardware import Hardware, as_table, checked, factorised
from simtorch.kernels.lanes import WIDTH
from simtorch.kernels.objective import Given, Scores, SearchData, Workspace
from simtorch.kernels.storage import COMPLEX, DOUBLE, DOUBLE_COMPLEX, REAL, zeros
from simtorch.kernels.threads import DONE, count, share
from simtorch.progress import Progress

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
    _run_on_rows(cascade.solve_reflections, workspace, arguments, n, cost, REFLECTING)
    return waves, errors[:, 0]


def _reflection_workspace(hardware: Hardware) -> tuple[cascade.Cascade, cascade.Reflections]:
    waves = (zeros(COMPLEX, 2, hardware.feed.shape[2], *hardware.shape) for _ in range(2))
    ports = zeros(COMPLEX, 3, *hardware.shape)
    return hardware.cascade().part(0), cascade.Reflections(ports, *waves)


@dataclass(frozen=True)
class SearchKernels:
    """The compiled search steps for one loss. The channels are ``receivers [n, F, M, K]``.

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
        return any(self.variances) * self.shape[2] ** (2 if self.precoded else 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(F, K, S), the subcarriers, users and streams."""
        return len(self.hardware.feed), len(self.weights), self.hardware.feed.shape[2]

    @property
    def size(self) -> int:
        """P, the number of phases and power variables in a point."""
        variables = 0 if self.kind == "max_min" else math.prod(self.shape[:2])
        return math.prod(self.hardware.shape) + variables

    def score(
        self, receivers: np.ndarray, points: np.ndarray, noises: np.ndarray, gradient: bool = False
    ) -> Scores:
        """Evaluate the loss at ``points [n, P]`` and ``noises [n]``, and its gradient if asked."""
        n, given = len(points), self._tables(receivers, points, noises)
        scores = Scores(
            losses=np.empty(n),
            received=np.empty((n, *self.shape), np.complex64),
            spreads=np.empty((n, *self.shape[:2], self.covariance_width), np.complex64),
            gradients=np.empty((n, self.size * gradient), np.float32),
        )
        out = Scores(*(as_table(array, array.dtype, *array.shape) for array in scores))
        buffers = partial(self.buffers, objective.score)
        _run_on_rows(objective.score, buffers, (given, out), n, self.hardware.cost, self.build)
        return scores

    def descend(
        self,
        receivers: np.ndarray,
        points: np.ndarray,
        headroom: np.ndarray,
        rounds: Sequence[tuple[int, float, int, bool]],
        spacing: float,
        marks: list[int],
        progress: Progress,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run L-BFGS. Return the points ``[marks, n, P]``, and which rows have not converged.

        A round is its number of steps, its share of the headroom, how many phases are frozen by
        then, and whether the power variables are held.
        """
        schedule, running = np.array(rounds, descent.ROUND), np.empty((len(points), 1), np.float32)
        if not (schedule["steps"] > 0).all():
            raise ValueError("Every round needs a step.")
        given = self._tables(receivers, points, headroom)
        data = _search_data(given, spacing, marks, schedule["steps"].sum())
        self._run_schedule(descent.descend, data, (schedule, running), progress)
        return data.snapshots, running[:, 0] > 0

    def anneal(
        self,
        receivers: np.ndarray,
        points: np.ndarray,
        headroom: np.ndarray,
        uniform: np.ndarray,
        passes: np.ndarray,
        spacing: float,
        marks: list[int],
        progress: Progress,
    ) -> np.ndarray:
        """Anneal the phases, and return the best points ``[marks, n, P]`` up to each mark.

        ``uniform [n]``, in [0, 1), seeds each row. A row of ``passes`` is the share of trials to
        accept, a share of the headroom, and 1 to use the exact loss and not its linearisation.
        """
        data = _search_data(self._tables(receivers, points, headroom), spacing, marks, len(passes))
        checked(passes, np.float64, len(passes), 3)
        seeds = as_table(uniform, np.float64, len(points))
        self._run_schedule(annealing.anneal, data, (passes, seeds), progress)
        return data.snapshots

    def _tables(self, receivers: np.ndarray, points: np.ndarray, noises: np.ndarray) -> Given:
        n, shape = len(points), (*self.hardware.feed.shape[:2], len(self.weights))
        receivers = as_table(receivers, np.complex64, n, *shape)
        return receivers, as_table(points, np.float32, n, self.size), as_table(noises, float, n)

    def buffers(self, kernel: EntryPoint) -> tuple[Workspace, Any]:
        """Allocate one thread's workspace, and the kernel's own state."""
        band, users, streams = self.shape
        if not users or (users != streams and not self.precoded):
            raise ValueError(f"No goal {self.kind} for {users} users and {streams} streams.")
        if band != 1 and (self.kind == "max_min" or not band):
            raise ValueError(f"No goal {self.kind} for {band} subcarriers.")
        shape, errors = (band, *self.hardware.shape, users), None
        if self.build == IMPERFECT:
            variances = checked(np.array(self.variances, float), np.float64, 2)
            errors = scattering.scattering_for(variances, shape, streams, self.covariance_width)
        loss_state = losses.LossState(
            kind=losses.KINDS.index(self.kind),
            sharpness=float(self.sharpness),
            weights=checked(self.weights, np.float64, users),
            rates=zeros(DOUBLE, users),
            received=zeros(COMPLEX, *self.shape),
            beams=zeros(DOUBLE_COMPLEX, band, users * self.precoded, streams),
            effective=zeros(DOUBLE_COMPLEX, band, users, users),
            matrices=zeros(DOUBLE, band, 5, users, users),
            shares=zeros(DOUBLE, band, 2, users),
            errors=errors,
        )
        stacks = self.hardware.cascade(self.build == IMPERFECT)
        workspace = Workspace(stacks, loss_state, zeros(COMPLEX, *shape))
        if kernel is annealing.anneal:
            return workspace, annealing.chain_for(self.size, *self.shape)
        if kernel is descent.descend:
            return workspace, descent.descent_for(self.size)
        return workspace, zeros(REAL, self.size)

    def _run_schedule(
        self, kernel: EntryPoint, data: SearchData, own: tuple[Any, ...], progress: Progress
    ) -> None:
        code, firsts = machine_code(self.build)[kernel], range(0, len(data.points), WIDTH)

        def work(tasks: Iterator[int], control: np.ndarray) -> None:
            buffers = self.buffers(kernel)
            for first in tasks:
                code(*buffers, data, *own, control, first)

        share(work, firsts, lambda done: progress(done / (int(data.marks[-1]) * len(firsts))))


def _search_data(given: Given, spacing: float, marks: list[int], steps: int) -> SearchData:
    if not (marks and marks[-1] == steps and (np.diff([0, *marks]) > 0).all()):
        raise ValueError(f"The marks must rise to the schedule's {steps} steps, got {marks}.")
    snapshots = np.empty((len(marks), *given[1].shape), np.float32)
    return SearchData(*given, float(spacing), np.array(marks, np.int64), snapshots)


@cache
def machine_code(build: str) -> dict[EntryPoint, EntryPoint]:
    """Return a build's kernels, compiled for the argument types that this file passes."""
    blocks, images = factorised((1, 1), np.ones((1, 1, 1), complex))
    feed, hops = np.ones((1, 1, 1), np.complex64), np.zeros(1, np.uint32)
    hardware = Hardware(feed, blocks[None], hops, images)
    single, double, rows = np.empty((1, 1), np.float32), np.empty((1, 1)), (0, 1)
    if build == REFLECTING:
        tables = cascade.Reflections(single, single, single)
        example = *_reflection_workspace(hardware), tables, single, (0.0, 0.0), *rows
        return compile_all({cascade.solve_reflections: example}, build)
    search = SearchKernels(hardware, "max_min", np.ones(1), (build == IMPERFECT, 0))
    given, end = (single, single, double), (np.empty(2 * DONE, np.int64), 0)
    data = _search_data(given, 1.0, [1], 1)
    arguments: dict[EntryPoint, tuple[Any, ...]] = {
        objective.score: (given, Scores(double, single, single, single), *rows),
        descent.descend: (data, np.empty(1, descent.ROUND), single, *end),
        annealing.anneal: (data, double, double, *end),
    }
    examples = {kernel: (*search.buffers(kernel), *rest) for kernel, rest in arguments.items()}
    if build == IDEAL:
        examples[cascade.beams] = *hardware.workspace(), single, single, *rows
        examples[cascade.beams_gradient] = *hardware.workspace(), single, single, single, *rows
    return compile_all(examples, build)


def _run_on_rows(
    kernel: EntryPoint,
    workspace: Callable[[], tuple[Any, ...]],
    arguments: tuple[Any, ...],
    rows: int,
    cost: int,
    build: str = IDEAL,
) -> None:
    """Run a kernel that spends little on each row. A short job stays on the calling thread."""
    code, vectors = machine_code(build)[kernel], math.ceil(rows / WIDTH)
    threads = max(1, min(count(), int(vectors * cost / WORTH_A_THREAD)))
    span = WIDTH * max(1, math.ceil(min(vectors / threads, BETWEEN_INTERRUPTS / cost)))

    def work(tasks: Iterator[int], _: object = None) -> None:
        buffers = workspace()
        for start in tasks:
            code(*buffers, *arguments, start, min(rows, start + span))

    if threads > 1:
        share(work, range(0, rows, span))
    else:
        work(iter(range(0, rows, span)))
