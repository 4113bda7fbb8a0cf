"""The search's steps by the kernels, for the objectives that name one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.search.landing import greedy_for_kernel
from simtorch.search.objective import SOFT, Variables
from simtorch.search.plan import is_coarse
from simtorch.search.state import Search
from simtorch.search.views import Fields

if TYPE_CHECKING:
    from simtorch.kernels import calls

NEGLIGIBLE = 0.01  # of the loss, which is a logarithm
MOST_ENTRIES_WAITING = 2**17  # the history's curves cost less if worked out many at a time
ALL = slice(None)
GREEDY = greedy_for_kernel(4)

Rows = slice | np.ndarray


class CompiledSearch(Search):
    """Python is entered once a stage. No sum of torch's, whose order follows the batch, is used."""

    _unfinished: Rows = ALL

    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        raised = np.array([math.exp(noise * each) for each in self._headroom().tolist()])
        return torch.from_numpy(
            self._kernel.score(self._channels(), self._points(phases), raised)[0]
        )

    def descend(
        self, steps: int, noise: float, hold_variables: bool = False, hold_phases: bool = False
    ) -> None:
        frozen = self.phases[0].numel() if hold_phases else 0
        settled = self._descend([(steps, noise, frozen, hold_variables)])
        if not hold_phases:
            self.settled = settled

    def freeze(self, rounds: Sequence[tuple[int, float]], steps: int) -> None:
        if not is_coarse(self.grid.bits):
            self._finish_the_easy_rows()
        schedule = [(steps, noise, frozen, False) for frozen, noise in rounds]
        self._descend(schedule, self._unfinished)

    def anneal(self, passes: np.ndarray, draws: Draws) -> None:
        luck = draws.uniform("anneal", len(self.problems) // self.count).flatten().numpy()
        rows, steps = self._unfinished, len(passes)
        start = *self._start(rows), luck[rows]
        kernel = replace(self._kernel, sharpness=min(self._kernel.sharpness, SOFT))
        self._adopt(kernel.anneal(*start, passes, *self._course(steps)), rows, steps)

    def record(self) -> None:
        self._note(self.step, *self._leaders(self._points(self.phases)))

    def history(self) -> dict[str, Tensor]:
        self._flush()
        return super().history()

    @cached_property
    def _kernel(self) -> "calls.SearchKernels":
        from simtorch.kernels import calls

        assert self.objective.kernel is not None
        name, weights, sharpness = self.objective.kernel
        hardware = self._view.optics.hardware(self._view.streams, self.grid)
        return calls.SearchKernels(hardware, name, weights, self._view.variances, sharpness)

    @property
    def _view(self) -> Fields:
        return cast(Fields, self.objective.view)

    @cached_property
    def _receivers(self) -> np.ndarray:
        return self._view.receivers.mT.contiguous().numpy(force=True)

    @cached_property
    def _waiting(self) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Points of the history: the step, and each problem's H V, spread and variables."""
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

    def _finish_the_easy_rows(self) -> None:
        """Those that rounding and a few greedy passes cost next to nothing need no more."""
        rounded = self._points(self.grid.nearest(self.phases))
        start = self._channels(), rounded, self._headroom(), np.full(len(rounded), 0.5)
        course = GREEDY, self.grid.spacing, [len(GREEDY)], lambda _: self.report(self.step)
        polished = self._phases(self._kernel.anneal(*start, *course)[0])
        if self.objective.has_errors:  # greedy moves do not see what they do to the spread
            unpolished = self._phases(rounded)
            worse = self.loss(polished) > self.loss(unpolished)
            polished = unpolished.where(worse[:, None, None], polished)
        costly = self.loss(polished) - self.loss(self.phases) > NEGLIGIBLE
        self.phases = self.phases.where(costly[:, None, None], polished)
        self._unfinished = costly.numpy()

    def _start(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._channels()[rows], self._points(self.phases)[rows], self._headroom()[rows]

    def _descend(self, rounds: list[tuple[int, float, int, bool]], rows: Rows = ALL) -> Tensor:
        """Returns which of those rows stopped by themselves."""
        steps = sum(each[0] for each in rounds)
        snapshots, running = self._kernel.descend(*self._start(rows), rounds, *self._course(steps))
        self._adopt(snapshots, rows, steps)
        return torch.from_numpy(~running)

    def _course(self, steps: int) -> tuple[float, list[int], Callable[[float], None]]:
        """The grid's spacing, the marks and the progress, for so many steps from here."""
        marks = self._marks(steps)
        return self.grid.spacing, marks, lambda share: self.report(self.step + share * steps)

    def _marks(self, steps: int) -> list[int]:
        return [*range(self.interval - self.step % self.interval, steps, self.interval), steps]

    def _adopt(self, snapshots: np.ndarray, rows: Rows, steps: int) -> None:
        points, leaders = self._points(self.phases), None
        for mark, snapshot in zip(self._marks(steps), snapshots, strict=True):
            points[rows] = snapshot
            if (self.step + mark) % self.interval == 0:
                if leaders is None or len(snapshot):
                    leaders = self._leaders(points)
                self._note(self.step + mark, *leaders)
        if self.trace.watcher:
            self._flush()
        self.step += steps
        self.phases = self._phases(points)
        self.variables = self._variables(points[:, self.phases[0].numel() :])

    def _leaders(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """H V, the spread and the variables of each problem's best row."""
        scores = self._kernel.score(self._channels(), points, np.ones(len(points)))
        best = self.ranked(torch.from_numpy(scores.losses))[:, 0].numpy()
        return scores.received[best], scores.spreads[best], points[best, self.phases[0].numel() :]

    def _note(
        self, step: int, received: np.ndarray, spread: np.ndarray, variables: np.ndarray
    ) -> None:
        self._waiting.append((step, received, spread, variables))
        if len(self._waiting) * max(received.size, spread.size) > MOST_ENTRIES_WAITING:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        steps, received, spreads, others = zip(*self._waiting, strict=True)
        self._waiting.clear()
        seen = [self._view.observed(torch.from_numpy(np.concatenate(received)))]
        if self.objective.has_errors:
            seen.append(self._view.as_spread(torch.from_numpy(np.concatenate(spreads))))
        problems = torch.arange(self.count).repeat(len(steps))
        curves = self.objective.curves(*seen, problems, self._variables(np.concatenate(others)))
        for index, step in enumerate(steps):
            own = slice(index * self.count, (index + 1) * self.count)
            self.trace.record(step, None, **{name: curve[own] for name, curve in curves.items()})
