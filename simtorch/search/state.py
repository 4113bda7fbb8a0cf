"""The state of a search over phases and other variables, and its continuous steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from simtorch.nn.quantizer import quantize
from simtorch.optim import BatchedLBFGS
from simtorch.search.objective import Objective, Variables, picked
from simtorch.search.record import Progress, Trace

TOLERANCE = 1e-6
HISTORY_SIZE = 4  # twice as many pairs gain less than the steps that their time would buy
POINTS_IN_HISTORY = 40


class Search:
    """S starts for each of B problems, side by side as n = B S rows.

    Steps are taken at a ``noise`` between 0, the true noise, and 1, which raises it by the whole
    of ``headroom_db``. More noise smooths the loss: beams gain strength before nulls are dug.

    Args:
        objective: What to minimise.
        phases: ``[B, S, L, M]``, where to start.
        headroom_db: ``[B, S]``.
        bits: The grid that the result has to lie on.
        planned_steps: How many steps will be taken at most, for the history and the progress.
        progress: Is told the share of them that is done.

    Attributes:
        problems: ``[n]``, the problem that each row belongs to.
        settled: ``[n]``, whether its last descent on all phases stopped by itself.
    """

    def __init__(
        self,
        objective: Objective,
        phases: Tensor,
        headroom_db: Tensor,
        bits: int | None,
        planned_steps: int,
        progress: Progress,
    ) -> None:
        self.objective, self.bits = objective, bits
        self.count, starts = phases.shape[:2]
        self.problems = torch.arange(self.count, device=phases.device).repeat_interleave(starts)
        self.phases = phases.flatten(0, 1).clone()
        self.best_variables = {
            name: values.to(phases, copy=True) for name, values in objective.variables.items()
        }
        self.variables = picked(self.best_variables, self.problems)
        self.headroom_db = headroom_db.flatten().to(phases)
        self.settled = torch.ones_like(self.problems, dtype=torch.bool)
        self.best_loss = phases.new_full((self.count,), math.inf, dtype=torch.float64)
        self.best_phases = quantize(phases[:, 0], bits)

        self.trace = Trace(self.count)
        self._step, self._planned_steps, self._progress = 0, planned_steps, progress
        self._interval = max(10, planned_steps // POINTS_IN_HISTORY)
        self._record()

    def surroundings(self, noise: float) -> Tensor:
        """Every row's, at that noise: see ``View``."""
        return self.objective.view.surroundings(self.problems, noise * self.headroom_db)

    def descend(
        self, steps: int, noise: float, free: Tensor | None = None, hold_variables: bool = False
    ) -> None:
        """L-BFGS on the variables, and the phases that are ``free [n, L, M]``, by default all."""
        view, surroundings, start = self.objective.view, self.surroundings(noise), self.phases
        # Atoms that matter less get longer steps. The full correction, a power of -1/2, overshoots.
        reach = (view.leverage(start, surroundings) + 0.02) ** -0.25
        reach = reach if free is None else reach * free
        shift = torch.zeros_like(start, requires_grad=True)
        moving = {} if hold_variables else self.variables
        moving = {name: values.clone().requires_grad_() for name, values in moving.items()}

        def loss(rows: Tensor, shifts: Tensor, *trials: Tensor) -> Tensor:
            some = rows if len(rows) < len(start) else slice(None)
            seen = view.seen(torch.addcmul(start[some], reach[some], shifts), surroundings[some])
            variables = dict(zip(moving, trials, strict=True)) or picked(self.variables, some)
            return self.objective.loss(*seen, self.problems[some], variables)

        def update() -> None:
            self.phases = start + reach * shift.detach()
            self.variables |= {name: values.detach().clone() for name, values in moving.items()}

        optimizer = BatchedLBFGS([shift, *moving.values()], 1.0, HISTORY_SIZE, TOLERANCE)
        for step in range(steps):
            if step == 0 or optimizer.active.any():
                optimizer.step(loss)
            self.tick(update)
        update()
        if free is None:
            self.settled = ~optimizer.active

    def prune(self, starts: int, noise: float) -> None:
        """Keeps each problem's best ``starts``, as judged at that noise."""
        if starts * self.count < len(self.problems):
            rows = self._ranked(self.loss(self.phases, noise))[:, :starts].flatten()
            self.phases, self.variables = self.phases[rows], picked(self.variables, rows)
            self.headroom_db, self.problems = self.headroom_db[rows], self.problems[rows]
            self.settled = self.settled[rows]

    @torch.no_grad()
    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        """``[n]``, for those phases and the present variables."""
        seen = self.objective.view.seen(phases, self.surroundings(noise))
        return self.objective.loss(*seen, self.problems, self.variables)

    def offer(self, phases: Tensor | None = None, loss: Tensor | None = None) -> None:
        """Keeps the present point, quantised, where it is the best so far.

        Or those ``phases`` on the grid, whose ``loss`` at the true noise is known.
        """
        phases = quantize(self.phases, self.bits) if phases is None else phases
        loss = self.loss(phases) if loss is None else loss
        rows = self._ranked(loss)[:, 0]
        better = (loss[rows] < self.best_loss).nonzero()[:, 0]
        rows = rows[better]
        self.best_loss[better], self.best_phases[better] = loss[rows].double(), phases[rows]
        for name, values in self.variables.items():
            self.best_variables[name][better] = values[rows]

    def offer_with(self, variables: Variables) -> None:
        """Offers the present phases with other variables ``[B, ...]``, without moving to those."""
        present = self.variables
        self.variables = {name: variables[name].to(self.phases)[self.problems] for name in present}
        self.offer()
        self.variables = present

    def return_to_best(self) -> None:
        """Goes on from each problem's best point alone."""
        self.prune(1, 0.0)
        self.phases = self.best_phases.clone()
        self.variables = {name: values.clone() for name, values in self.best_variables.items()}

    def tick(self, update: Callable[[], None] = lambda: None) -> None:
        """Counts a step. If it goes into the history, ``update`` is called first."""
        self._step += 1
        if self._step % self._interval == 0:
            update()
            self._record()
            self._progress(min(1.0, self._step / self._planned_steps))

    def finish(self) -> None:
        """Moves to the best point, where the history ends."""
        self.offer()
        self.return_to_best()
        self._step += 1
        self._record()

    @torch.no_grad()
    def _record(self) -> None:
        objective = self.objective
        seen = objective.view.seen(self.phases, self.surroundings(0.0))
        rows: Tensor | slice = slice(None)
        if len(self.problems) > self.count:
            rows = self._ranked(objective.loss(*seen, self.problems, self.variables))[:, 0]
        best = *(part[rows] for part in seen), self.problems[rows], picked(self.variables, rows)
        self.trace.record(self._step, None, **objective.curves(*best))

    def _ranked(self, loss: Tensor) -> Tensor:
        """``[B, S]``, each problem's rows from the best to the worst. NaN sorts last."""
        order = loss.view(self.count, -1).argsort(dim=1, stable=True)
        return order + order.shape[1] * torch.arange(self.count, device=loss.device)[:, None]
