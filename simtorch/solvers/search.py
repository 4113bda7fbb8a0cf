"""The state of a search over phases and powers, and its continuous steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from simtorch.nn.quantizer import quantize
from simtorch.optim import BatchedLBFGS
from simtorch.solvers.objective import Objective
from simtorch.solvers.solution import Trace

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
    """

    def __init__(
        self,
        objective: Objective,
        phases: Tensor,
        headroom_db: Tensor,
        bits: int | None,
        planned_steps: int,
        progress: Callable[[float], None],
    ) -> None:
        progress(0.0)
        self.objective, self.bits = objective, bits
        self.count, starts = phases.shape[:2]
        self.phases = phases.flatten(0, 1).clone()
        self.logits = phases.new_zeros(len(self.phases), objective.users)
        self.headroom_db = headroom_db.flatten().to(phases)
        self.owners = torch.arange(self.count, device=phases.device).repeat_interleave(starts)
        self.settled = torch.ones_like(self.owners, dtype=torch.bool)

        self.best_loss = phases.new_full((self.count,), math.inf, dtype=torch.float64)
        self.best_phases = quantize(phases[:, 0], bits)
        self.best_logits = self.logits[::starts].clone()

        self.trace = Trace(self.count)
        self._step, self._planned_steps, self._progress = 0, planned_steps, progress
        self._interval = max(10, planned_steps // POINTS_IN_HISTORY)
        self._record()

    def receivers(self, noise: float) -> Tensor:
        """Every row's receivers at that noise."""
        return self.objective.receivers_at(self.owners, noise * self.headroom_db)

    def descend(
        self, steps: int, noise: float, free: Tensor | None = None, hold_powers: bool = False
    ) -> None:
        """L-BFGS on the powers and on the phases that are ``free [n, L, M]``, by default all."""
        objective, receivers, start = self.objective, self.receivers(noise), self.phases
        # Atoms that matter less get longer steps. The full correction, a power of -1/2, overshoots.
        reach = (objective.leverage(start, receivers) + 0.02) ** -0.25
        reach = reach if free is None else reach * free
        shift = torch.zeros_like(start, requires_grad=True)
        logits = self.logits.clone().requires_grad_(objective.has_powers and not hold_powers)

        def loss(rows: Tensor, shifts: Tensor, own_logits: Tensor | None = None) -> Tensor:
            some = rows if len(rows) < len(start) else slice(None)
            seen = objective.seen(torch.addcmul(start[some], reach[some], shifts), receivers[some])
            return objective.loss(
                seen, logits[some] if own_logits is None else own_logits, self.owners[some]
            )

        def update() -> None:
            self.phases, self.logits = start + reach * shift.detach(), logits.detach().clone()

        optimizer = BatchedLBFGS([shift, logits], history_size=HISTORY_SIZE, tolerance=TOLERANCE)
        for step in range(steps):
            running = step == 0 or bool(optimizer.active.any())
            if running:
                optimizer.step(loss)
            self.tick(update)
        update()
        if free is None:
            self.settled = ~optimizer.active

    def prune(self, starts: int, noise: float) -> None:
        """Keeps each problem's best ``starts``, as judged at that noise."""
        if starts * self.count < len(self.owners):
            rows = self._ranked(self.loss(self.phases, noise))[:, :starts].flatten()
            self.phases, self.logits = self.phases[rows], self.logits[rows]
            self.headroom_db, self.owners = self.headroom_db[rows], self.owners[rows]
            self.settled = self.settled[rows]

    @torch.no_grad()
    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        """``[n]``, for those phases and the present powers."""
        seen = self.objective.seen(phases, self.receivers(noise))
        return self.objective.loss(seen, self.logits, self.owners)

    def offer(self, loss: Tensor | None = None) -> None:
        """Keeps the present point, quantised, where it is the best so far.

        ``loss`` may be given if it is known at the true noise and the phases lie on the grid.
        """
        phases = quantize(self.phases, self.bits) if loss is None else self.phases
        loss = self.loss(phases) if loss is None else loss
        rows = self._ranked(loss)[:, 0]
        better = (loss[rows] < self.best_loss).nonzero()[:, 0]
        rows = rows[better]
        self.best_loss[better] = loss[rows].double()
        self.best_phases[better], self.best_logits[better] = phases[rows], self.logits[rows]

    def return_to_best(self) -> None:
        """Goes on from each problem's best point alone."""
        self.prune(1, 0.0)
        self.phases, self.logits = self.best_phases.clone(), self.best_logits.clone()

    def tick(self, update: Callable[[], None] = lambda: None) -> None:
        """Counts a step. If it goes into the history, ``update`` is called first."""
        self._step += 1
        if self._step % self._interval == 0:
            update()
            self._record()
            self._progress(min(1.0, self._step / self._planned_steps))

    def finish(self) -> dict[str, Tensor]:
        """Moves to the best point, and returns the history, which ends there."""
        self.offer()
        self.return_to_best()
        self._step += 1
        self._record()
        return self.trace.history()

    @torch.no_grad()
    def _record(self) -> None:
        seen = self.objective.seen(self.phases, self.receivers(0.0))
        rows: Tensor | slice = slice(None)
        if len(self.owners) > self.count:
            rows = self._ranked(self.objective.loss(seen, self.logits, self.owners))[:, 0]
        curves = self.objective.report(seen[rows], self.logits[rows], self.owners[rows])
        self.trace.record(self._step, None, **curves)

    def _ranked(self, loss: Tensor) -> Tensor:
        """``[B, S]``, each problem's rows from the best to the worst. NaN sorts last."""
        order = loss.view(self.count, -1).argsort(dim=1, stable=True)
        return order + order.shape[1] * torch.arange(self.count, device=loss.device)[:, None]
