"""The search's steps by the compiled kernels, for an objective that has a ``compiled_loss``."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.search.objective import SOFT_SHARPNESS, Objective, Variables
from simtorch.search.plan import Plan, Rounding, freezing_noises, is_coarse
from simtorch.search.state import Search

if TYPE_CHECKING:
    from simtorch.kernels import calls

NEGLIGIBLE = 0.01  # a rise of the loss, which is a logarithm
MOST_UNRECORDED_ENTRIES = 2**17  # the history's curves cost less if computed many at a time
# By atoms in all, the share of a plan's steps that reaches the torch engine's rate here.
STEP_SHARES = {216: 1.0, 288: 0.78, 400: 0.9}
EXACT_PASS_COST = 15  # of a pass of annealing that computes each move's loss, in ordinary passes
GREEDY_PASS = (0.0, 0.0, 1.0)  # accepts only gains, at the true noise, by exact losses
ALL = slice(None)

Rows = slice | np.ndarray


class Cooling(NamedTuple):
    """The annealing on one grid. Pairs are for the first pass and the last.

    Attributes:
        passes: For each of the plan's.
        acceptance: The share of the trials that the temperature is steered to accept.
        noise: The share of the headroom. It stays at 0 once there.
        freezes: True if freezing comes first. Hot annealing would undo it.
    """

    passes: int
    acceptance: tuple[float, float]
    noise: tuple[float, float]
    freezes: bool = True


COOLING_BY_BITS = {
    1: Cooling(30, (0.3, 0.008), (0.8, 0.03), freezes=False),
    2: Cooling(30, (0.12, 0.006), (0.8, 0.0), freezes=False),
    3: Cooling(20, (0.034, 0.0065), (0.47, 0.03)),
    4: Cooling(10, (0.04, 0.0037), (0.4, -0.2)),
    5: Cooling(5, (0.04, 0.0037), (0.24, -0.2)),
}
ON_A_FINE_GRID = Cooling(2, (0.03, 0.003), (0.085, -0.05))
# Annealing ignores what a move does to the errors' leakage, so here freezing does most of the work.
UNDER_ERRORS = Cooling(5, (0.01, 0.002), (0.4, 0.0))


class CompiledSearch(Search):
    """The engine that enters Python once a stage.

    The kernels take a row as one point: its phases, followed by the objective's one variable. No
    decision rests on a torch sum, whose rounding would depend on the other rows of the batch.
    """

    first_start_width = 0.05
    _unfinished: Rows = ALL  # the rows that still need freezing and annealing

    @staticmethod
    def step_share(atoms: int) -> float:
        return float(np.interp(atoms, list(STEP_SHARES), list(STEP_SHARES.values())))

    @staticmethod
    def rounding(plan: Plan, bits: int, objective: Objective) -> Rounding:
        """Return the schedule, in which a pass is an acceptance, a noise, and 1 if it is exact."""
        cooling = COOLING_BY_BITS.get(bits, ON_A_FINE_GRID)
        if objective.has_errors and bits > 1 and is_coarse(bits):
            first_noise = min(cooling.noise[0], UNDER_ERRORS.noise[0])
            cooling = UNDER_ERRORS._replace(noise=(first_noise, 0.0))
        if objective.variables and not cooling.freezes:  # only a descent can fit them to the grid
            first, last = cooling.acceptance
            cooling = cooling._replace(acceptance=(first / 3, last), freezes=True)
        # A precoder follows each move, so the loss change cannot be predicted.
        exact = objective.compiled_loss is not None and objective.compiled_loss.precoded
        passes = plan.anneal_passes * cooling.passes // (EXACT_PASS_COST if exact else 1)
        columns = np.geomspace(*cooling.acceptance, passes), np.linspace(*cooling.noise, passes)
        warm = np.stack([*columns, np.full(passes, exact)], 1).clip(0)
        noise, rounds = cooling.noise[0], plan.freeze_rounds if cooling.freezes else 0
        return Rounding(
            noise if is_coarse(bits) else 0.0,
            freezing_noises(bits, noise, rounds, fine_share=2 / 3),
            np.concatenate([warm, np.tile(GREEDY_PASS, (plan.greedy_passes, 1))]),
        )

    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        raised = np.array([math.exp(noise * each) for each in self._headroom().tolist()])
        return torch.from_numpy(
            self._kernel.score(self._channels(), self._points(phases), raised)[0]
        )

    def descend(
        self, steps: int, noise: float, hold_variables: bool = False, hold_phases: bool = False
    ) -> None:
        frozen = self.phases[0].numel() if hold_phases else 0
        converged = self._descend([(steps, noise, frozen, hold_variables)])
        if not hold_phases:
            self.converged = converged

    def freeze(self, rounds: Sequence[tuple[int, float]], steps: int) -> None:
        if not is_coarse(self.grid.bits):
            self._round_where_cheap()
        schedule = [(steps, noise, frozen, False) for frozen, noise in rounds]
        self._descend(schedule, self._unfinished)

    def anneal(self, passes: np.ndarray, draws: Draws) -> None:
        uniform = draws.uniform("anneal", len(self.problems) // self.count).flatten().numpy()
        rows, steps = self._unfinished, len(passes)
        start = *self._start(rows), uniform[rows]
        kernel = replace(self._kernel, sharpness=min(self._kernel.sharpness, SOFT_SHARPNESS))
        self._take_snapshots(
            kernel.anneal(*start, passes, *self._run_arguments(steps)), rows, steps
        )

    def record(self) -> None:
        self._queue_point(self.step, *self._best_rows(self._points(self.phases)))

    def history(self) -> dict[str, Tensor]:
        self._flush()
        return super().history()

    @cached_property
    def _kernel(self) -> "calls.SearchKernels":
        from simtorch.kernels import calls

        objective = self.objective
        assert objective.compiled_loss is not None
        kind, precoded, weights, sharpness = objective.compiled_loss
        hardware = objective.topology.propagation.hardware(objective.streams, self.grid)
        variances = objective.error_variances
        return calls.SearchKernels(hardware, kind, weights, variances, sharpness, precoded)

    @cached_property
    def _receivers(self) -> np.ndarray:
        assert self.objective.channels is not None
        return self.objective.channels.mT.contiguous().numpy(force=True)

    @cached_property
    def _unrecorded(self) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Queued points of the history: the step, and each problem's H V, leakage and variables."""
        return []

    def _channels(self) -> np.ndarray:
        return self._receivers[self.problems.numpy()]

    def _headroom(self) -> np.ndarray:
        return self.headroom_db.double().numpy() * (math.log(10) / 10)

    def _points(self, phases: Tensor) -> np.ndarray:
        return np.concatenate([phases.flatten(1).numpy(), *self.variables.values()], axis=1)

    def _phases(self, points: np.ndarray) -> Tensor:
        return torch.from_numpy(points[:, : self.phases[0].numel()].copy()).view_as(self.phases)

    def _variables(self, columns: np.ndarray) -> Variables:
        return {name: torch.from_numpy(columns.copy()) for name in self.variables}

    def _round_where_cheap(self) -> None:
        """Finish the rows that lose next to nothing by rounding and a few greedy passes."""
        rounded = self._points(self.grid.nearest(self.phases))
        start = self._channels(), rounded, self._headroom(), np.full(len(rounded), 0.5)
        greedy = np.tile(GREEDY_PASS, (4, 1))
        arguments = greedy, self.grid.spacing, [len(greedy)], lambda _: self.report(self.step)
        polished = self._phases(self._kernel.anneal(*start, *arguments)[0])
        if self.objective.has_errors:  # greedy moves do not see what they do to the leakage
            unpolished = self._phases(rounded)
            worse = self.loss(polished) > self.loss(unpolished)
            polished = unpolished.where(worse[:, None, None], polished)
        costly = self.loss(polished) - self.loss(self.phases) > NEGLIGIBLE
        self.phases = self.phases.where(costly[:, None, None], polished)
        self._unfinished = costly.numpy()

    def _start(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._channels()[rows], self._points(self.phases)[rows], self._headroom()[rows]

    def _descend(self, rounds: list[tuple[int, float, int, bool]], rows: Rows = ALL) -> Tensor:
        """Run the rounds on those rows, and return which of them have converged."""
        steps = sum(each[0] for each in rounds)
        snapshots, running = self._kernel.descend(
            *self._start(rows), rounds, *self._run_arguments(steps)
        )
        self._take_snapshots(snapshots, rows, steps)
        return torch.from_numpy(~running)

    def _run_arguments(self, steps: int) -> tuple[float, list[int], Callable[[float], None]]:
        """Return a kernel's last arguments: the grid's spacing, ``_marks`` and the progress."""
        marks = self._marks(steps)
        return self.grid.spacing, marks, lambda share: self.report(self.step + share * steps)

    def _marks(self, steps: int) -> list[int]:
        """Return after which of the next steps the points are wanted, for the history."""
        return [*range(self.interval - self.step % self.interval, steps, self.interval), steps]

    def _take_snapshots(self, snapshots: np.ndarray, rows: Rows, steps: int) -> None:
        points, best = self._points(self.phases), None
        for mark, snapshot in zip(self._marks(steps), snapshots, strict=True):
            points[rows] = snapshot
            if (self.step + mark) % self.interval == 0:
                if best is None or len(snapshot):
                    best = self._best_rows(points)
                self._queue_point(self.step + mark, *best)
        if self.trace.watcher:
            self._flush()
        self.step += steps
        self.phases = self._phases(points)
        self.variables = self._variables(points[:, self.phases[0].numel() :])

    def _best_rows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return H V, the leakage and the variables of each problem's best row."""
        scores = self._kernel.score(self._channels(), points, np.ones(len(points)))
        best = self.ranked(torch.from_numpy(scores.losses))[:, 0].numpy()
        return scores.received[best], scores.spreads[best], points[best, self.phases[0].numel() :]

    def _queue_point(
        self, step: int, received: np.ndarray, leakage: np.ndarray, variables: np.ndarray
    ) -> None:
        self._unrecorded.append((step, received, leakage, variables))
        if len(self._unrecorded) * max(received.size, leakage.size) > MOST_UNRECORDED_ENTRIES:
            self._flush()

    def _flush(self) -> None:
        if not self._unrecorded:
            return
        steps, received, spreads, others = zip(*self._unrecorded, strict=True)
        self._unrecorded.clear()
        objective = self.objective
        observed = [objective.fields_or_gains(torch.from_numpy(np.concatenate(received)))]
        if objective.has_errors:  # the kernels give each Q_r as one complex row
            rows = torch.from_numpy(np.concatenate(spreads))
            observed.append(
                rows.real if objective.sees_gains else rows.unflatten(-1, (objective.streams, -1))
            )
        problems = torch.arange(self.count).repeat(len(steps))
        curves = objective.curves(observed, problems, self._variables(np.concatenate(others)))
        for index, step in enumerate(steps):
            own = slice(index * self.count, (index + 1) * self.count)
            self.trace.record(step, None, **{name: curve[own] for name, curve in curves.items()})
