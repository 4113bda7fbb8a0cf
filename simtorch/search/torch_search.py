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
from simtorch.search.objective import Objective, rows_of
from simtorch.search.plan import Plan, Rounding, freezing_noises, is_coarse
from simtorch.search.state import Search

TOLERANCE = 1e-6
HISTORY_SIZE = 4  # of L-BFGS: twice as many pairs gain less than the steps their time would buy
TEMPERATURES = (2.3, 0.6)  # of the first and last pass of annealing, times the number of atoms
ONE_BIT_TEMPERATURE = 3.0  # the factor on both at 1 bit


class TorchSearch(Search):
    """The engine for all that the kernels do not serve."""

    @staticmethod
    def rounding(plan: Plan, bits: int, objective: Objective) -> Rounding:
        """Return the schedule, in which a pass of annealing is a temperature and a noise."""
        noise = plan.grid_noise * max(0.1, 1 - plan.fall_per_bit * (bits - 1))
        passes, atoms = plan.anneal_passes if is_coarse(bits) else 0, sum(objective.topology.sizes)
        heat = np.geomspace(*TEMPERATURES, passes) * (ONE_BIT_TEMPERATURE if bits == 1 else 1)
        cooling = np.stack([heat / atoms, np.linspace(noise, -noise / 8, passes).clip(0)], 1)
        freezing = freezing_noises(bits, noise, plan.freeze_rounds, fine_share=1 / 3)
        greedy = np.zeros((plan.greedy_passes, 2))
        return Rounding(min(freezing, default=0.0), freezing, np.concatenate([cooling, greedy]))

    @torch.no_grad()
    def loss(self, phases: Tensor, noise: float = 0.0) -> Tensor:
        observed = self.objective.observe(phases, self.scaled_channels(noise))
        return self.objective.loss(observed, self.problems, self.variables)

    def descend(
        self, steps: int, noise: float, hold_variables: bool = False, hold_phases: bool = False
    ) -> None:
        free = torch.full_like(self.phases, not hold_phases)
        converged = self._descend(steps, noise, free, hold_variables)
        if not hold_phases:
            self.converged = converged

    def freeze(self, rounds: Sequence[tuple[int, float]], steps: int) -> None:
        free = torch.ones_like(self.phases, dtype=torch.bool)
        for frozen, noise in rounds:
            rounded = self.grid.nearest(self.phases)
            distance = ((self.phases - rounded + math.pi) % TURN - math.pi).abs()
            priority = distance.where(distance < self.grid.spacing, -distance).where(free, -TURN)
            nearest = priority.flatten(1).argsort(dim=1, stable=True)[:, :frozen]
            free = free.flatten(1).scatter(1, nearest, False).view_as(free)
            self.phases = self.phases.where(free, rounded)
            self._descend(steps, noise, free, hold_variables=False)

    def anneal(self, passes: np.ndarray, draws: Draws) -> None:
        mean_changes = self.phases.new_zeros(self.phases.shape[:2])
        for index, (temperature, noise) in enumerate(passes.tolist()):
            anneal_once(self, index, temperature, noise, mean_changes, draws)
            self._tick()

    @torch.no_grad()
    def record(self) -> None:
        objective = self.objective
        observed = objective.observe(self.phases, self.scaled_channels(0.0))
        rows: Tensor | slice = slice(None)
        if len(self.problems) > self.count:
            rows = self.ranked(objective.loss(observed, self.problems, self.variables))[:, 0]
        best = [part[rows] for part in observed], self.problems[rows], rows_of(self.variables, rows)
        self.trace.record(self.step, None, **objective.curves(*best))

    def _descend(self, steps: int, noise: float, free: Tensor, hold_variables: bool) -> Tensor:
        """Move the phases that are ``free [n, L, M]``. Return which rows have converged."""
        objective, channels, start = self.objective, self.scaled_channels(noise), self.phases
        # Atoms that matter less get longer steps. The full correction, a power of -1/2, overshoots.
        step_scale = free * (objective.sensitivity(start, channels) + 0.02) ** -0.25
        shift = torch.zeros_like(start, requires_grad=True)
        moving = {} if hold_variables else self.variables
        moving = {name: values.clone().requires_grad_() for name, values in moving.items()}

        def loss(rows: Tensor, shifts: Tensor, *trials: Tensor) -> Tensor:
            some = rows if len(rows) < len(start) else slice(None)
            phases = torch.addcmul(start[some], step_scale[some], shifts)
            variables = dict(zip(moving, trials, strict=True)) or rows_of(self.variables, some)
            return objective.loss(
                objective.observe(phases, channels[some]), self.problems[some], variables
            )

        def update() -> None:
            self.phases = start + step_scale * shift.detach()
            self.variables |= {name: values.detach().clone() for name, values in moving.items()}

        optimizer = BatchedLBFGS([shift, *moving.values()], 1.0, HISTORY_SIZE, TOLERANCE)
        for step in range(steps):
            if step == 0 or optimizer.active.any():
                optimizer.step(loss)
            self._tick(update)
        update()
        return ~optimizer.active

    def _tick(self, update: Callable[[], None] = lambda: None) -> None:
        """Count a step. If it goes into the history, call ``update`` first."""
        self.step += 1
        if self.step % self.interval == 0:
            update()
            self.record()
        self.report(self.step)
