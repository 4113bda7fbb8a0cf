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
from simtorch.search.objective import Objective, Variables, rows_of
from simtorch.search.plan import Plan, Rounding
from simtorch.search.record import Trace

POINTS_IN_HISTORY = 40


class Search(ABC):
    """S starts for each of B problems, side by side as n = B S rows, and the best points so far.

    Steps are taken at a ``noise`` between 0, the true noise, and 1, which raises it by the whole
    of ``headroom_db``. A subclass is an engine, which takes the steps.

    Args:
        objective: What to minimise.
        phases: ``[B, S, L, M]``, where to start.
        headroom_db: ``[B, S]``.
        grid: What the result has to lie on.
        planned_steps: How many steps will be taken at most, for the history and the progress.
        progress: Is told the share of them that is done.

    Attributes:
        problems: ``[n]``, the problem that each row belongs to.
        converged: ``[n]``, whether a row's last descent on all phases stopped by itself.
        first_start_width: The share of a turn that the first start's random phases span.
    """

    first_start_width = 0.15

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
        self.variables = rows_of(self.best_variables, self.problems)
        self.headroom_db = headroom_db.flatten().to(phases)
        self.converged = torch.ones_like(self.problems, dtype=torch.bool)
        self.best_loss = phases.new_full((self.count,), math.inf, dtype=torch.float64)
        self.best_phases = grid.nearest(phases[:, 0])

        self.trace = Trace(self.count)
        self.step, self._planned_steps, self._progress = 0, planned_steps, progress
        self.interval = max(10, planned_steps // POINTS_IN_HISTORY)
        self.record()

    @staticmethod
    def step_share(atoms: int) -> float:
        """Return the share of a plan's steps that this engine needs, for so many atoms in all."""
        return 1.0

    @staticmethod
    @abstractmethod
    def rounding(plan: Plan, bits: int, objective: Objective) -> Rounding:
        """Return this engine's schedule for a grid of so many bits."""

    def scaled_channels(self, noise: float) -> Tensor:
        """Return every row's channels, scaled down to act as that noise."""
        return self.objective.scaled_channels(self.problems, noise * self.headroom_db)

    @abstractmethod
    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        """Return the loss ``[n]`` of these phases, with the present variables."""

    @abstractmethod
    def descend(
        self, steps: int, noise: float, hold_variables: bool = False, hold_phases: bool = False
    ) -> None:
        """Take L-BFGS steps in the phases and variables that are not held."""

    @abstractmethod
    def freeze(self, rounds: Sequence[tuple[int, float]], steps: int) -> None:
        """In each round, fix the phases nearest to the grid, and re-optimise the rest.

        A round is the number of phases frozen by then, and its noise. Phases far from any state
        are frozen first, while the most others are left to make up for them.
        """

    @abstractmethod
    def anneal(self, passes: np.ndarray, draws: Draws) -> None:
        """Move single atoms between adjacent levels, in the passes of ``rounding``."""

    @abstractmethod
    def record(self) -> None:
        """Add the present point to the history."""

    def prune(self, starts: int, noise: float) -> None:
        """Keep each problem's best ``starts``, as judged at that noise."""
        if starts * self.count < len(self.problems):
            rows = self.ranked(self.loss(self.phases, noise))[:, :starts].flatten()
            self.phases, self.variables = self.phases[rows], rows_of(self.variables, rows)
            self.headroom_db, self.problems = self.headroom_db[rows], self.problems[rows]
            self.converged = self.converged[rows]

    def keep_best(self, phases: Tensor | None = None, loss: Tensor | None = None) -> None:
        """Remember the present point, rounded to the grid, where it is the best so far.

        Other ``phases`` on the grid may be given instead, with their ``loss`` at the true noise.
        """
        phases = self.grid.nearest(self.phases) if phases is None else phases
        loss = self.loss(phases) if loss is None else loss
        rows = self.ranked(loss)[:, 0]
        better = (loss[rows] < self.best_loss).nonzero()[:, 0]
        rows = rows[better]
        self.best_loss[better], self.best_phases[better] = loss[rows].double(), phases[rows]
        for name, values in self.variables.items():
            self.best_variables[name][better] = values[rows]

    def keep_best_with(self, variables: Variables) -> None:
        """Do ``keep_best`` with other variables ``[B, ...]``, without moving to them."""
        present = self.variables
        self.variables = {name: variables[name].to(self.phases)[self.problems] for name in present}
        self.keep_best()
        self.variables = present

    def return_to_best(self) -> None:
        """Go on from each problem's best point alone."""
        self.prune(1, 0.0)
        self.phases = self.best_phases.clone()
        self.variables = {name: values.clone() for name, values in self.best_variables.items()}

    def report(self, step: float) -> None:
        """Report the progress after so many steps."""
        self._progress(min(1.0, step / self._planned_steps))

    def finish(self) -> dict[str, Tensor]:
        """Move to the best point, and return the history, which ends there."""
        self.keep_best()
        self.return_to_best()
        self.step += 1
        self.record()
        return self.history()

    def history(self) -> dict[str, Tensor]:
        """Return the curves recorded so far."""
        return self.trace.history()

    def ranked(self, loss: Tensor) -> Tensor:
        """Return ``[B, S]``, each problem's rows from the best to the worst. NaN sorts last."""
        order = loss.view(self.count, -1).argsort(dim=1, stable=True)
        return order + order.shape[1] * torch.arange(self.count, device=loss.device)[:, None]
