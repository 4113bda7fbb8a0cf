"""The state of a search over phases and other variables, whichever method takes its steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.nn.grid import Grid
from simtorch.nn.quantizer import TURN
from simtorch.progress import Progress
from simtorch.search.objective import Objective, Observed, Variables, rows_of
from simtorch.search.plan import KNEE_NOISE, Plan, Rounding, Stage
from simtorch.search.record import Trace

POINTS_IN_HISTORY = 16
MOST_UNRECORDED_ENTRIES = 2**17  # the history's curves cost less if computed many at a time
USUAL_SPREAD_DB = 15  # a receiver's knee is higher by as much as it is stronger, up to this
NEGLIGIBLE = 0.01  # a change of the loss, which is a logarithm


class Starts(NamedTuple):
    """Up to S starts for each of B problems.

    Attributes:
        phases: ``[B, S, L, M]``.
        variables: Each ``[B, S, ...]``.
        headroom_db: ``[B, S, R]`` for R receivers, or ``[B, S, 1]``.
        used: ``[B, S]``, which of these starts are made.
    """

    phases: Tensor
    variables: Variables
    headroom_db: Tensor
    used: Tensor


class Search(ABC):
    """Some starts for each of B problems, side by side as n rows, and the best points so far.

    Steps are taken at a ``noise`` between 0, the true noise, and 1, which raises it by the whole
    of ``headroom_db``. A subclass is a method, which takes the steps.

    Args:
        objective: What to minimise.
        plan: The schedule, sized for this search.
        grid: What the result has to lie on.
        starts: Where to begin.

    Attributes:
        problems: ``[n]``, the problem that each row belongs to.
        start_widths: The share of a turn that each start's random phases span. A stack loses
            little power at nearly equal phases, so only the later starts range widely.
        closing_steps: How many the method takes after the last stage.
        shape: (B, S).
        headroom_db: ``[n, R, 2]``: the parts below the plan's knee, and beyond it.
        starts: ``[n]``, which of that problem's starts it is.
    """

    phases: Tensor
    closing_steps = 0
    start_widths: Sequence[float] = (0.15, 0.3, 1.0, 1.0)

    def __init__(self, objective: Objective, plan: Plan, grid: Grid, starts: Starts) -> None:
        phases, variables, headroom_db, used = starts
        self.objective, self.plan, self.grid, self.shape = objective, plan, grid, used.shape
        self.problems, self.starts = used.nonzero().T
        first = {n: v.to(phases) for n, v in variables.items()}
        self.variables = {name: values[used] for name, values in first.items()}
        self.best_variables = {name: values[:, 0].clone() for name, values in first.items()}
        whole = headroom_db.to(phases).double()
        stronger = (whole - whole.amin(-1, True)).clamp(max=USUAL_SPREAD_DB)
        below = whole.minimum(plan.knee_db + stronger)
        parts = torch.stack([below, whole - below], -1)
        self.phases = phases[used]
        self.headroom_db = parts[used]
        self._first_headroom_db = parts[:, 0]
        self.best_loss = phases.new_full((len(used),), math.inf, dtype=torch.float64)
        self.best_phases = torch.zeros_like(phases[:, 0])
        self._settled_loss = torch.full_like(self.best_loss, math.nan)

        self.trace = Trace(len(used))
        self._unrecorded: list[tuple[int, Tensor, Observed, Variables]] = []
        self.step, self.interval, self._planned_steps = 0, 2**62, 1
        self._progress: Progress = lambda share: None

    @staticmethod
    @abstractmethod
    def plan_for(objective: Objective, bits: int | None) -> Plan:
        """Return this method's plan for a grid of so many bits, at an effort of 1."""

    @staticmethod
    @abstractmethod
    def rounding(plan: Plan, bits: int, objective: Objective) -> Rounding:
        """Return this method's schedule for a grid of so many bits."""

    @abstractmethod
    def observe(self, phases: Tensor | None = None) -> Observed:
        """Return what the rows observe at these phases, or at their present ones."""

    @abstractmethod
    def descend(self, stage: Stage, last: bool) -> None:
        """Take a stage's steps in the phases, and in the variables unless it holds them."""

    @abstractmethod
    def is_stationary(self) -> Tensor:
        """Return ``[n]``, where the last step found next to nothing left to gain."""

    @abstractmethod
    def round_to_grid(self, rounding: Rounding, draws: Draws) -> None:
        """Freeze and anneal, and keep the best points."""

    def observe_best(self) -> Observed:
        """Return what is observed at each problem's best phases."""
        return self.objective.observe(self.best_phases, self.objective.channels)

    def noises(self, noise: float | np.ndarray, headroom_db: Tensor | None = None) -> Tensor:
        """Return the receivers' noise powers ``[n, R]``, or ``[n, T, R]`` for T noises."""
        headroom = self.headroom_db if headroom_db is None else headroom_db
        shares = np.stack([noise, np.minimum(1, np.divide(noise, KNEE_NOISE))], -1)
        exponents = torch.from_numpy(shares * (math.log(10) / 10)).to(headroom.device)
        below, beyond = exponents[..., None, :].unbind(-1)
        parts = headroom[:, None] if below.ndim > 1 else headroom
        logs = torch.addcmul(below * parts[..., 0], beyond, parts[..., 1])
        return logs.exp().to(self.best_phases)

    def loss(self, phases: Tensor | None = None, noises: Tensor | None = None) -> Tensor:
        """Return the loss ``[n]`` of these phases or the present ones, at any ``noises``."""
        seen = self.objective.seen(self.observe(phases), noises)
        return self.objective.loss(seen, self.problems, self.variables)

    def keep_rows(self, rows: Tensor) -> None:
        """Go on with only these rows."""
        self.problems, self.starts = self.problems[rows], self.starts[rows]
        self.variables, self.headroom_db = rows_of(self.variables, rows), self.headroom_db[rows]

    def prune(self, share: float, noise: float) -> None:
        """Keep the best share of each problem's starts, as judged at its first one's noise."""
        if share < 1 and self.shape[1] > 1:
            counts = self.problems.bincount(minlength=self.shape[0])[self.problems]
            if (counts > 1).any():
                noises = self.noises(noise, self._first_headroom_db[self.problems])
                self.keep_rows(self._ranks(self.loss(noises=noises)) < counts * share)

    def keep_best(self, phases: Tensor | None = None, loss: Tensor | None = None) -> None:
        """Remember ``phases`` on the grid or the present ones, where they are the best so far."""
        # Rounded, so that no choice rests on the last digits, which depend on the other rows.
        loss = (self.loss(phases) if loss is None else loss).to(self.best_phases).double()
        better = (self._ranks(loss) == 0) & (loss < self.best_loss[self.problems])
        rows = better.nonzero()[:, 0]
        if len(rows):
            problems, phases = self.problems[rows], self.phases if phases is None else phases
            self.best_loss[problems], self.best_phases[problems] = loss[rows], phases[rows]
            for name, values in self.variables.items():
                self.best_variables[name][problems] = values[rows]

    def keep_rounded(self, variables: Variables | None = None) -> None:
        """Do ``keep_best`` with the phases rounded, and with any other variables ``[B, ...]``."""
        present = self.variables
        if variables:
            self.variables = {n: variables[n].to(self.phases)[self.problems] for n in present}
        self.keep_best(None if self.grid.bits is None else self.grid.nearest(self.phases))
        self.variables = present

    def fit_variables(self) -> None:
        """Fit each problem's variables to its best phases."""
        seen = self.objective.seen(self.observe_best())
        reached, fitted = self.objective.fitted(seen, self.best_variables, self.plan.fit_steps)
        better = reached < self.best_loss
        self.best_loss[better] = reached[better].to(self.best_loss)
        for name, values in self.best_variables.items():
            values[better] = fitted[name][better].to(values)

    def note_convergence(self) -> None:
        """Note the loss of each problem whose best start has come to rest, at the true noise."""
        loss = self.loss().double()
        rows = (self._ranks(loss) == 0) & self.is_stationary()
        self._settled_loss[self.problems[rows]] = loss[rows]

    @property
    def converged(self) -> Tensor:
        """``[B]``, where the best point is as good as a stationary one in continuous phases."""
        return (self.best_loss - self._settled_loss).abs() < NEGLIGIBLE

    def begin(self, planned_steps: int, progress: Progress) -> None:
        """Start the history, and the reports of the share of so many steps that is done."""
        self._planned_steps, self._progress = planned_steps, progress
        self.interval = max(4, planned_steps // POINTS_IN_HISTORY)
        self._record()

    def tick(self, steps: int = 1, loss: Tensor | None = None) -> None:
        """Count steps. A ``loss`` of the rows saves finding out which of them the history shows."""
        done, last = self.step, self.step + steps
        for mark in range(done + self.interval - done % self.interval, last + 1, self.interval):
            self.step = mark
            self._record(loss)
        self.step = last
        self._progress(min(1.0, self.step / self._planned_steps))

    def finish(self) -> dict[str, Tensor]:
        """Return the history, which ends at the best points."""
        observed = self.observe_best()
        everyone = torch.arange(len(self.best_loss), device=self.best_loss.device)
        self._unrecorded.append((self.step + 1, everyone, observed, self.best_variables))
        self._flush()
        return self.trace.history()

    def _ranks(self, loss: Tensor) -> Tensor:
        """Return ``[n]``, each row's place among its problem's, from 0. NaN comes last."""
        if self.shape[1] == 1:
            return self.starts
        table = self.best_loss.new_full(self.shape, math.inf)
        rounded = loss.to(self.best_phases).double()
        table[self.problems, self.starts] = rounded.nan_to_num(1e300, 1e300)
        return table.argsort(dim=1, stable=True).argsort(dim=1)[self.problems, self.starts]

    def _record(self, loss: Tensor | None = None) -> None:
        observed = self.observe() if len(self.problems) else ()
        problems, variables = self.problems, self.variables
        if self.shape[1] > 1 and observed:
            rows = self._ranks(self.loss() if loss is None else loss) == 0
            observed, problems = [part[rows] for part in observed], problems[rows]
            variables = rows_of(variables, rows)
        self._unrecorded.append((self.step, problems, observed, dict(variables)))
        entries = len(self._unrecorded) * sum(part.numel() for part in observed)
        if self.trace.watcher or entries > MOST_UNRECORDED_ENTRIES:
            self._flush()

    def _flush(self) -> None:
        steps, problems, observed, variables = zip(*self._unrecorded, strict=True)
        self._unrecorded.clear()
        curves, sizes = {}, [each.shape[0] for each in problems]
        if any(sizes):
            seen = self.objective.seen(_joined([each for each in observed if each]))
            values = _joined([list(each.values()) for each in variables])
            named = dict(zip(variables[0], values, strict=True))
            curves = self.objective.curves(seen, torch.cat(problems), named)
        parts = {name: curve.float().split(sizes) for name, curve in curves.items()}
        for index, (step, rows) in enumerate(zip(steps, problems, strict=True)):
            points = {name: each[index] for name, each in parts.items() if sizes[index]}
            self.trace.record(step, None if sizes[index] == self.shape[0] else rows, **points)


def freeze_nearest(phases: Tensor, free: Tensor, grid: Grid, count: float) -> None:
    """Round the phases nearest to the grid and zero their ``free``, until ``count`` are frozen.

    Phases far from any state come first, while the most others are left to make up for them.
    """
    shift = (grid.nearest(phases) - phases + math.pi) % TURN - math.pi
    priority = shift.abs().where(shift.abs() < grid.spacing, -shift.abs()).where(free > 0, -TURN)
    nearest = priority.flatten(1).argsort(dim=1, stable=True)[:, : int(count)]
    free.view(len(free), -1).scatter_(1, nearest, 0)
    phases.copy_(phases.where(free > 0, grid.nearest(phases)))


def _joined(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.cat(each) for each in zip(*parts, strict=True)]
