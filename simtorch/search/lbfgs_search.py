"""The search by L-BFGS and by tried moves. It is slower, but needs only a loss and its gradient."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.nn.topology import Channels
from simtorch.optim import BatchedLBFGS
from simtorch.physics.units import intensity
from simtorch.search.objective import Objective, Observed, rows_of
from simtorch.search.plan import LBFGS, Plan, Rounding, Stage, is_coarse
from simtorch.search.state import Search, freeze_nearest
from simtorch.search.trials import anneal_once

TOLERANCE = 1e-6
STEEPEST_AT_REST = 0.1  # the largest norm of the gradient at which a row counts as converged
HISTORY_SIZE = 4  # of L-BFGS: twice as many pairs gain less than the steps their time would buy
TEMPERATURES = (2.3, 0.6)  # of the first and last pass of annealing, times the number of atoms
ONE_BIT_TEMPERATURE = 3.0  # the factor on both at 1 bit


class LBFGSSearch(Search):
    """The method for any loss and any layers."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._at_rest = torch.zeros_like(self.problems, dtype=torch.bool)

    @staticmethod
    def plan_for(objective: Objective, bits: int | None) -> Plan:
        return objective.plan(LBFGS)

    @staticmethod
    def rounding(plan: Plan, bits: int, objective: Objective) -> Rounding:
        """Return the schedule, in which a pass of annealing is a temperature and a noise."""
        noise = plan.grid_noise * max(0.1, 1 - plan.fall_per_bit * (bits - 1))
        passes, atoms = plan.anneal_passes if is_coarse(bits) else 0, sum(objective.topology.sizes)
        heat = np.geomspace(*TEMPERATURES, passes) * (ONE_BIT_TEMPERATURE if bits == 1 else 1)
        cooling = np.stack([heat / atoms, np.linspace(noise, -noise / 8, passes).clip(0)], 1)
        cooling = np.concatenate([cooling, np.zeros((plan.greedy_passes, 2))])
        freezing = [noise] * plan.freeze_rounds
        if not is_coarse(bits):
            freezing = np.linspace(noise, 0, round(plan.freeze_rounds / 3)).tolist()
        steps = len(freezing) * plan.freeze_steps + len(cooling)
        # Rounding errors act as noise, so a deeper null would not survive them.
        stages = [each for each in plan.stages if each.noise >= 0.9 * min(freezing, default=0)]
        return Rounding(stages or plan.stages[:1], freezing, cooling, steps)

    @property
    def channels(self) -> Channels | None:
        """The rows' channels, if the objective has any."""
        return None if self.objective.channels is None else self.objective.channels[self.problems]

    def observe(self, phases: Tensor | None = None) -> Observed:
        return self.objective.observe(self.phases if phases is None else phases, self.channels)

    def keep_rows(self, rows: Tensor) -> None:
        super().keep_rows(rows)
        self.phases, self._at_rest = self.phases[rows], self._at_rest[rows]

    def descend(self, stage: Stage, last: bool) -> None:
        self._descend(stage.steps, stage.noise, torch.ones_like(self.phases), stage.hold_variables)
        self.keep_rounded()

    def is_stationary(self) -> Tensor:
        return self._at_rest

    def round_to_grid(self, rounding: Rounding, draws: Draws) -> None:
        free, steps = torch.ones_like(self.phases), self.plan.freeze_steps
        for index, noise in enumerate(rounding.freezing):
            # Each round freezes fewer phases, since fewer are left to make up for their errors.
            share = (1 - (index + 1) / (len(rounding.freezing) + 1)) ** 2
            freeze_nearest(self.phases, free, self.grid, round(free[0].numel() * (1 - share)))
            self._descend(steps, noise, free, hold_variables=False)
        self.phases = self.grid.nearest(self.phases)
        self.keep_best()
        mean_changes = self.phases.new_zeros(self.phases.shape[:2])
        for index, (temperature, noise) in enumerate(rounding.annealing.tolist()):
            anneal_once(self, self.channels, index, temperature, noise, mean_changes, draws)
            self.tick()
        self.keep_best()

    def _descend(self, steps: int, noise: float, free: Tensor, hold_variables: bool) -> None:
        """Move the phases where ``free [n, L, M]`` is 1."""
        objective, channels, start = self.objective, self.channels, self.phases
        # Atoms that matter less get longer steps. The full correction, a power of -1/2, overshoots.
        step_scale, noises = free * (self._sensitivity() + 0.02) ** -0.25, self.noises(noise)
        shift = torch.zeros_like(start, requires_grad=True)
        moving = {} if hold_variables else self.variables
        moving = {name: values.clone().requires_grad_() for name, values in moving.items()}

        def loss(rows: Tensor, shifts: Tensor, *trials: Tensor) -> Tensor:
            some = rows if len(rows) < len(start) else slice(None)
            phases = torch.addcmul(start[some], step_scale[some], shifts)
            variables = dict(zip(moving, trials, strict=True)) or rows_of(self.variables, some)
            observed = objective.observe(phases, None if channels is None else channels[some])
            seen = objective.seen(observed, noises[some] if noise else None)
            return objective.loss(seen, self.problems[some], variables)

        optimizer = BatchedLBFGS([shift, *moving.values()], 1.0, HISTORY_SIZE, TOLERANCE)
        for step in range(steps):
            if step == 0 or optimizer.active.any():
                optimizer.step(loss)
            if step == steps - 1 or (self.step + 1) % self.interval == 0:
                self.phases = start + step_scale * shift.detach()
                self.variables |= {name: values.detach().clone() for name, values in moving.items()}
            self.tick()
        self._at_rest = ~optimizer.active
        if not noise and self._at_rest.any():  # L-BFGS also stops at a kink, or short of a NaN
            with torch.enable_grad():
                point = [shift, *moving.values()]
                slopes = torch.autograd.grad(loss(torch.arange(len(start)), *point).sum(), point)
            steepness = torch.cat([each.reshape(len(start), -1) for each in slopes], 1).norm(dim=1)
            self._at_rest &= steepness < STEEPEST_AT_REST

    def _sensitivity(self) -> Tensor:
        """Return ``[n, L, M]``, how much each atom changes Y, with a mean of about 1 in a layer."""
        objective, result, channels = self.objective, torch.ones_like(self.phases), self.channels
        if channels is None or not objective.topology.has_derivatives:
            return result
        layers = objective.topology.layer_fields(
            self.phases, replace(channels, behind=_unit_rows(channels.behind)), objective.streams
        )
        for layer, (_, behind, arriving, _) in enumerate(layers):
            both = _relative_power(arriving) * _relative_power(behind)
            result[:, layer, : both.shape[-1]] = both.mean(1)
        return result.nan_to_num(1)


def _unit_rows(rows: Tensor) -> Tensor:
    return rows / rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)


def _relative_power(fields: Tensor) -> Tensor:
    power = intensity(fields).sum(-2)
    return power / power.mean(-1, keepdim=True)
