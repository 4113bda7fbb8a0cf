"""The state of a search over phases and other variables, whichever engine takes its steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.nn.grid import Grid
from simtorch.progress import Progress
from simtorch.search.objective import Objective, Variables, picked
from simtorch.search.record import Trace

POINTS_IN_HISTORY = 40


class Search(ABC):
    """S starts for each of B problems, side by side as n = B S rows.

    Steps are taken at a ``noise`` between 0, the true noise, and 1, which raises it by the whole
    of ``headroom_db``. More noise smooths the loss: beams gain strength before nulls are dug.

    Args:
        objective: What to minimise.
        phases: ``[B, S, L, M]``, where to start.
        headroom_db: ``[B, S]``.
        grid: What the result has to lie on.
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
        grid: Grid,
        planned_steps: int,
        progress: Progress,
    ) -> None:
        self.objective, self.grid = objective, grid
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
        self.best_phases = grid.nearest(phases[:, 0])

        self.trace = Trace(self.count)
        self.step, self._planned_steps, self._progress = 0, planned_steps, progress
        self.interval = max(10, planned_steps // POINTS_IN_HISTORY)
        self.record()

    def surroundings(self, noise: float) -> Tensor:
        """Every row's, at that noise: see ``View``."""
        return self.objective.view.surroundings(self.problems, noise * self.headroom_db)

    @abstractmethod
    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        """``[n]``, for those phases and the present variables."""

    @abstractmethod
    def descend(
        self, steps: int, noise: float, hold_variables: bool = False, hold_phases: bool = False
    ) -> None:
        """L-BFGS on what is not held."""

    @abstractmethod
    def freeze(self, rounds: Sequence[tuple[int, float]], steps: int) -> None:
        """Each round fixes the phases nearest to the grid, and re-optimises the rest.

        A round is how many are frozen by then, and its noise. Phases in a stretch without states
        come first, while the most are left to make up for them.
        """

    @abstractmethod
    def anneal(self, passes: np.ndarray, draws: Draws) -> None:
        """Moves single atoms from level to level, by a schedule of ``landing``."""

    @abstractmethod
    def record(self) -> None:
        """Adds the present point to the history."""

    def prune(self, starts: int, noise: float) -> None:
        """Keeps each problem's best ``starts``, as judged at that noise."""
        if starts * self.count < len(self.problems):
            rows = self.ranked(self.loss(self.phases, noise))[:, :starts].flatten()
            self.phases, self.variables = self.phases[rows], picked(self.variables, rows)
            self.headroom_db, self.problems = self.headroom_db[rows], self.problems[rows]
            self.settled = self.settled[rows]

    def offer(self, phases: Tensor | None = None, loss: Tensor | None = None) -> None:
        """Keeps the present point, quantised, where it is the best so far.

        Or those ``phases`` on the grid, whose ``loss`` at the true noise is known.
        """
        phases = self.grid.nearest(self.phases) if phases is None else phases
        loss = self.loss(phases) if loss is None else loss
        rows = self.ranked(loss)[:, 0]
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

    def report(self, step: float) -> None:
        """Tells the progress, at so many steps."""
        self._progress(min(1.0, step / self._planned_steps))

    def finish(self) -> dict[str, Tensor]:
        """Moves to the best point, and returns the history, which ends there."""
        self.offer()
        self.return_to_best()
        self.step += 1
        self.record()
        return self.history()

    def history(self) -> dict[str, Tensor]:
        """The curves until now."""
        return self.trace.history()

    def ranked(self, loss: Tensor) -> Tensor:
        """``[B, S]``, each problem's rows from the best to the worst. NaN sorts last."""
        order = loss.view(self.count, -1).argsort(dim=1, stable=True)
        return order + order.shape[1] * torch.arange(self.count, device=loss.device)[:, None]
