"""The search's steps in torch, for any loss, layer, precision and device."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.nn.quantizer import TURN
from simtorch.optim import BatchedLBFGS
from simtorch.search.annealing import anneal_once
from simtorch.search.objective import picked
from simtorch.search.state import Search

TOLERANCE = 1e-6
HISTORY_SIZE = 4  # twice as many pairs gain less than the steps that their time would buy


class TorchSearch(Search):
    """The reference for ``CompiledSearch``."""

    @torch.no_grad()
    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        seen = self.objective.view.seen(phases, self.surroundings(noise))
        return self.objective.loss(*seen, self.problems, self.variables)

    def descend(
        self, steps: int, noise: float, hold_variables: bool = False, hold_phases: bool = False
    ) -> None:
        free = torch.full_like(self.phases, not hold_phases)
        settled = self._descend(steps, noise, free, hold_variables)
        if not hold_phases:
            self.settled = settled

    def freeze(self, rounds: Sequence[tuple[int, float]], steps: int) -> None:
        free = torch.ones_like(self.phases, dtype=torch.bool)
        for frozen, noise in rounds:
            rounded = self.grid.nearest(self.phases)
            distance = ((self.phases - rounded + math.pi) % TURN - math.pi).abs()
            turn = distance.where(distance < self.grid.spacing, -distance).where(free, -TURN)
            nearest = turn.flatten(1).argsort(dim=1, stable=True)[:, :frozen]
            free = free.flatten(1).scatter(1, nearest, False).view_as(free)
            self.phases = self.phases.where(free, rounded)
            self._descend(steps, noise, free, hold_variables=False)

    def anneal(self, passes: np.ndarray, draws: Draws) -> None:
        mean_prices = self.phases.new_zeros(self.phases.shape[:2])
        for index, (temperature, noise) in enumerate(passes.tolist()):
            anneal_once(self, index, temperature, noise, mean_prices, draws)
            self._tick()

    @torch.no_grad()
    def record(self) -> None:
        objective = self.objective
        seen = objective.view.seen(self.phases, self.surroundings(0.0))
        rows: Tensor | slice = slice(None)
        if len(self.problems) > self.count:
            rows = self.ranked(objective.loss(*seen, self.problems, self.variables))[:, 0]
        best = *(part[rows] for part in seen), self.problems[rows], picked(self.variables, rows)
        self.trace.record(self.step, None, **objective.curves(*best))

    def _descend(self, steps: int, noise: float, free: Tensor, hold_variables: bool) -> Tensor:
        """Moves the phases that are ``free [n, L, M]``. Returns the rows that stopped."""
        view, surroundings, start = self.objective.view, self.surroundings(noise), self.phases
        # Atoms that matter less get longer steps. The full correction, a power of -1/2, overshoots.
        reach = free * (view.leverage(start, surroundings) + 0.02) ** -0.25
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
            self._tick(update)
        update()
        return ~optimizer.active

    def _tick(self, update: Callable[[], None] = lambda: None) -> None:
        """Counts a step. If it goes into the history, ``update`` is called first."""
        self.step += 1
        if self.step % self.interval == 0:
            update()
            self.record()
        self.report(self.step)
