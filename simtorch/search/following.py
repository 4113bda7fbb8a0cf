"""A search that never ends: it keeps its state, and takes a few steps for each new channel."""

import math

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.kernels import settings
from simtorch.nn.topology import Channels
from simtorch.search.engines import Reached
from simtorch.search.minimize import minimize
from simtorch.search.newton_search import NewtonSearch, freezing_settings, step_settings
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import KNEE_NOISE, NEWTON, SearchOptions, is_coarse
from simtorch.search.state import Starts

DAMPING, MOMENTUM = 0.7, 0.7  # the damping is for one layer, and does not adapt to a moving channel
NOISE_BY_BITS = {1: 0.3, 2: 0.25, 3: 0.15, 4: 0.08, 5: 0.05}
STEPS_FOR_MEANS = 40
ACCEPTANCES, PASSES_FOR_A_STEP = (0.03, 0.012), 5


class Follower(NewtonSearch):
    """One row for each problem, which starts at the result of a whole search.

    Args:
        objective: What to minimise. Only its channels change later.
        options: Those of the whole search.
        bits: The phases' resolution.
        draws: The problems' random numbers.
        steps: In each call of ``advance``.
        wanted: ``[B]``, the problems to search for. The others get their state from ``take_over``.
    """

    @torch.no_grad()
    def __init__(
        self,
        objective: Objective,
        options: SearchOptions,
        bits: int | None,
        draws: Draws,
        steps: int,
        wanted: Tensor,
    ) -> None:
        found = minimize(objective, options, bits, draws, wanted=wanted)
        grid = objective.topology.grid(bits)
        headroom = objective.starts(found.phases, 1)[0].nan_to_num(0, 0, 0)
        variables = {name: values[:, None] for name, values in found.variables.items()}
        start = found.phases[:, None], variables, headroom, torch.ones_like(wanted[:, None])
        super().__init__(objective, NEWTON, grid, Starts(*start))
        damping = DAMPING * (2 if objective.precoded else 1)
        self.motion.control[:, 0] = damping * math.sqrt(self.engine.layout[0])
        band, users, streams = self.engine.shape
        self.averages.settle(self.phases, (band, users, users if objective.precoded else streams))
        self._seeds = self.seeds(draws)
        phases = self.motion.phases.shape[1]
        self._schedule, noises, self._rounds = _schedules(steps, phases, grid.bits)
        self._noises = self.noises_for(noises).contiguous()
        self._found = found
        if objective.may_have_kinks:  # the running means need some steps to form
            for _ in range(math.ceil(STEPS_FOR_MEANS / len(self._schedule))):
                self.motion.free.fill_(1)
                self.take(self._schedule, self._noises)
            self._go_back(torch.ones_like(wanted))
        self._fresh: Tensor | None = wanted

    def take_over(self, earlier: "Follower", rows: Tensor) -> None:
        """Give those rows the whole state that they have in an earlier follower."""
        for own, old in zip(self._state(), earlier._state(), strict=True):  # noqa: SLF001
            own[rows] = old[rows]

    def advance(self, channels: Tensor) -> tuple[Tensor, Variables, Reached]:
        """Step for new channels. Return the phases, the variables, and what is known there."""
        self.channels = self.engine.arranged(Channels(channels.to(self.channels.behind)))
        self.reached = Reached()
        self.motion.free.fill_(1)
        if not len(self._rounds):
            self.take(self._schedule, self._noises)
        else:  # on a coarse grid the steps may well end lower than the last phases
            self.best_loss.fill_(math.inf)
            self.keep_best()
            self.take(self._schedule, self._noises)
            self.keep_best()
            self.rounds_annealed = 8  # which keeps the temperature quick to adapt
            self.anneal(self._rounds, self._seeds)
            self.phases.copy_(self.best_phases)
            self.variables = {n: v.clone() for n, v in self.best_variables.items()}
            self.reached = Reached()
        if self._fresh is not None:  # their whole search was for these very channels
            self._go_back(self._fresh)
            self._fresh = None
        return self.phases, self.variables, self._reached_at(None)

    def _go_back(self, rows: Tensor) -> None:
        """Put those rows at rest at the result of the whole search."""
        self.phases[rows], self.motion.velocity[rows] = self._found.phases[rows], 0
        self.variables = {name: values.clone() for name, values in self.variables.items()}
        for name, values in self.variables.items():
            values[rows] = self._found.variables[name][rows]
        self.reached = Reached()

    def _state(self) -> list[Tensor]:
        assert self.averages.means is not None
        means = self.averages.means.movedim(-1, 0)
        own = self.heat, self._seeds, self._noises, self.headroom_db, means
        return [*self.motion, *self.variables.values(), *self.sign_steps.last.values(), *own]


def _schedules(steps: int, phases: int, bits: int | None) -> tuple[np.ndarray, ...]:
    """Return one call's Gauss-Newton steps, their noises, and its rounds of annealing."""
    if bits is not None and is_coarse(bits):
        noise = NOISE_BY_BITS[bits]
        rounds = [*([each, noise, PASSES_FOR_A_STEP * steps] for each in ACCEPTANCES), [0, 0, 2]]
        freezing = freezing_settings(3 * steps, phases, bits)
        return freezing, np.full(len(freezing), noise), np.array(rounds)
    schedule, last = step_settings(steps), math.ceil(0.3 * steps)
    if bits is not None:
        schedule[-last:] = freezing_settings(last, phases, bits)
    schedule[:-last, settings.MOMENTUM], schedule[-last:, settings.DAMPING] = MOMENTUM, 1.3
    schedule[:, settings.ADAPTATION] = 0
    return schedule, KNEE_NOISE * (np.arange(steps) < steps // 2), np.zeros((0, 3))
