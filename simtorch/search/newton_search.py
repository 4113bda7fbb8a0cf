"""The search by Gauss-Newton steps and Metropolis trials, for an objective that ``has_model``."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.kernels import settings
from simtorch.nn.grid import Grid
from simtorch.search.annealing import Trials
from simtorch.search.averaging import Averages, SignSteps
from simtorch.search.engines import Reached, engine_for
from simtorch.search.newton import Motion
from simtorch.search.objective import Objective, Observed, Slopes
from simtorch.search.plan import (
    ATOMS_IN_ALL_STARTS,
    COOLING_BY_BITS,
    NEWTON,
    ON_A_FINE_GRID,
    Plan,
    Rounding,
    Stage,
    is_coarse,
)
from simtorch.search.state import NEGLIGIBLE, Search, Starts

ADAPTATION = 0.22  # how quickly the damping follows the steps
TINY_UP_TO_ATOMS = 24
SHARE_IN_ANNEALING = 0.3  # of the newest slopes in their mean, since a round moves far
DEEPENING = (40, 400)  # the factors on the damping in the very last steps
EARLY_STEPS = 30  # in which conjugate gradients get fewer iterations
QUICK_FREEZING = 5  # steps; on a fine grid they are enough for most rows
FREEZING_DAMPING = 0.3  # the least, for a stack of one layer
HOLDS_VARIABLES_ABOVE = 0.5  # the noise, in freezing and annealing
STATIONARY = 1e-5  # the most that the last step of a converged row promised to gain, times two


class NewtonSearch(Search):
    """The method for a loss of what a few receivers get. An engine takes its steps.

    Attributes:
        channels: The rows' channels, as the engine takes them.
        motion: The phases, and what one step hands to the next.
        reached: What the engine has computed at those phases.
        heat: ``[n, 1]``, the temperature of annealing.
    """

    closing_steps = len(DEEPENING)
    start_widths = (0.05, 0.125, 0.325, 0.5, 0.3, 1.0, 0.2, 1.0)

    def __init__(self, objective: Objective, plan: Plan, grid: Grid, starts: Starts) -> None:
        self.engine, self.softened = engine_for(objective, grid), objective.softened()
        super().__init__(objective, plan, grid, starts)
        assert objective.channels is not None
        self.channels = self.engine.arranged(objective.channels[self.problems])
        # One subcarrier's power has a logit that is stretched, and would take too long strides.
        stride = min(1, 2 / math.sqrt(objective.topology.subcarriers))
        self.averages, self.sign_steps = Averages(), SignSteps(self.variables, stride)
        # Deeper nulls need more iterations of conjugate gradients.
        depth_db = self.headroom_db[..., 0].median(1).values.clamp(max=plan.knee_db)
        self.motion.control[:, 2] = (3 + depth_db / 5).round()
        # It starts low, so that a good point is not lost.
        start = 0.1 * grid.spacing**2 / sum(objective.topology.sizes)
        self.heat = torch.full_like(self.headroom_db[:, :1, 0], start)
        self.noise, self.steps_taken, self.rounds_annealed = plan.first_noise, 0, 0
        self._last_loss: Tensor | None = None

    @property
    def phases(self) -> Tensor:
        return self.motion.phases.view(-1, *self.engine.layout)

    @phases.setter
    def phases(self, phases: Tensor) -> None:
        damping = self.plan.damping * math.sqrt(self.engine.layout[0])
        self.motion = Motion.at_rest(phases, math.prod(self.engine.shape), damping)
        self.reached = Reached()

    @staticmethod
    def plan_for(objective: Objective, bits: int | None) -> Plan:
        plan = objective.plan(NEWTON)
        if bits is None or not is_coarse(bits):
            return plan
        # Annealing takes most of the time, and half of the starts get it.
        atoms = min(plan.atoms_in_all_starts, ATOMS_IN_ALL_STARTS)
        share = 1 if bits < 3 or plan.starts_at_high_snr == 1 else 0.5
        return replace(plan, atoms_in_all_starts=atoms, starts_at_high_snr=share, full_from_db=24)

    @staticmethod
    def rounding(plan: Plan, bits: int, objective: Objective) -> Rounding:
        """Return the schedule. A round of annealing is an acceptance, a noise and some passes."""
        cooling = COOLING_BY_BITS.get(bits, ON_A_FINE_GRID.shortened(plan.fine_rounding))
        if objective.has_errors and bits > 1:
            cooling = cooling.under_errors()
        if objective.precoded:
            cooling = cooling.behind_precoder()
        passes = plan.anneal_passes * cooling.passes
        # Torch renews the model once a round. A fused goal or a precoder keeps it right for longer.
        lasts = objective.max_min_ratios is not None or objective.precoded
        rounds = math.ceil(min(passes, (2.5 if lasts else 4) * math.sqrt(passes)))
        if sum(objective.topology.sizes) <= TINY_UP_TO_ATOMS and is_coarse(bits):
            # One move changes too much for the model, so the chain stays warm and is scored often.
            cooling = cooling._replace(acceptance=(0.3, 0.1), noise=0.1)
            rounds = math.ceil(min(passes, 5 * math.sqrt(passes)))
            passes = min(passes, 4 * rounds)
        columns = np.geomspace(*cooling.acceptance, rounds), np.linspace(cooling.noise, 0, rounds)
        warm = np.stack([*columns, np.full(rounds, max(1, round(passes / max(rounds, 1))))], 1)
        annealing = np.concatenate([warm, np.tile([0, 0, 1], (plan.greedy_passes, 1))])
        noise = cooling.noise if is_coarse(bits) else 0.0
        stages = [replace(each, noise=max(each.noise, noise)) for each in plan.stages]
        if noise > plan.holds_above:
            stages = [replace(each, hold_variables=True) for each in stages]
        freezing = [noise] * math.ceil(plan.freeze_steps * cooling.freezing)
        steps = len(freezing) + len(annealing) + QUICK_FREEZING * (not is_coarse(bits))
        return Rounding(stages, freezing, annealing, steps)

    def observe(self, phases: Tensor | None = None) -> Observed:
        return self._reached_at(phases).observed or ()

    def observe_best(self) -> Observed:
        assert self.objective.channels is not None
        channels = self.engine.arranged(self.objective.channels)
        return self.engine.observe(self.best_phases.flatten(1), channels).observed or ()

    def loss(self, phases: Tensor | None = None, noises: Tensor | None = None) -> Tensor:
        if noises is None and self.engine.is_fused:
            loss = self._reached_at(phases).loss
            assert loss is not None
            return loss
        return super().loss(phases, noises)

    def keep_rows(self, rows: Tensor) -> None:
        super().keep_rows(rows)
        self.motion = Motion(*(each[rows] for each in self.motion))
        self.channels, self.heat, self.reached = self.channels[rows], self.heat[rows], Reached()
        self.averages.keep_rows(rows)
        self.sign_steps.keep_rows(rows)

    def is_stationary(self) -> Tensor:
        return self.motion.control[:, 1] < STATIONARY

    def descend(self, stage: Stage, last: bool) -> None:
        """Let the noise fall to the stage's. The ``last`` has no momentum, and more damping."""
        index, schedule = self.steps_taken + np.arange(stage.steps), step_settings(stage.steps)
        if last:
            schedule[:, settings.DAMPING] = np.linspace(1.5, 4, stage.steps)
            schedule[:, settings.ITERATIONS], schedule[:, settings.TOLERANCE] = 2, 1e-4
        else:
            schedule[:, settings.MOMENTUM] = self.plan.momentum * np.minimum(1, (index + 3) / 12)
            schedule[:, settings.ITERATIONS] = np.where(index < EARLY_STEPS, 0.6, 1)
        noises = np.linspace(max(self.noise, stage.noise), stage.noise, stage.steps + 1)[1:]
        at_once = 1 if last else self.plan.steps_per_call
        self.take(schedule, self.noises_for(noises), stage.hold_variables, at_once)
        if last:
            self._deepen_nulls(schedule[-1], stage.noise)
        self.noise, self.steps_taken = stage.noise, self.steps_taken + stage.steps

    def noises_for(self, steps: Sequence[float] | np.ndarray) -> Tensor:
        """Return the receivers' noise powers ``[n, T, R]`` in T steps."""
        return self.noises(np.asarray(steps)).expand(-1, -1, self.engine.shape[1])

    def take(
        self, schedule: np.ndarray, noises: Tensor, hold_variables: bool = False, at_once: int = 1
    ) -> None:
        """Take the steps at the ``noises_for`` them, ``at_once`` with one call of the loss."""
        done, fused = 0, self.engine.is_fused
        while done < len(schedule):
            count = self.interval - self.step % self.interval if fused else at_once
            part, own = schedule[done : done + count], noises[:, done : done + count]
            slopes_at = partial(self._slopes, own, hold_variables)
            self.reached = self.engine.descend(
                self.motion, self.channels, part, slopes_at, own, self.reached.observed
            )
            done += len(part)
            self.tick(len(part), self.reached.loss if fused else self._last_loss)

    def round_to_grid(self, rounding: Rounding, draws: Draws) -> None:
        # The damping sinks while a long search rests at an optimum, and freezing does not adapt it.
        self.motion.control[:, 0].clamp_(min=FREEZING_DAMPING * math.sqrt(self.engine.layout[0]))
        if is_coarse(self.grid.bits):
            self._freeze(rounding.freezing)
        else:  # each further effort is only for the rows that rounding still harms
            before, start = self.loss(), Motion(*map(torch.clone, self.motion))
            harmed = self._freeze([0.0] * QUICK_FREEZING) - before > NEGLIGIBLE
            self.motion = start
            self.keep_rows(harmed)
            if not harmed.any():
                return self.tick(len(rounding.freezing) + len(rounding.annealing))
            self.keep_rows(self._freeze(rounding.freezing) - before[harmed] > NEGLIGIBLE)
        if not len(self.problems):
            return self.tick(len(rounding.annealing))
        return self.anneal(rounding.annealing, self.seeds(draws))

    def seeds(self, draws: Draws) -> Tensor:
        """Return ``[n, 1]``, the state of each row's random generator for annealing."""
        each = [draws.uniform(f"anneal {start}") for start in range(self.shape[1])]
        uniform = torch.stack(each, 1).to(self.heat.device)[self.problems, self.starts, None]
        return (uniform * (settings.MODULUS - 1)).floor() + 1

    def anneal(self, rounds: np.ndarray, seeds: Tensor) -> None:
        """Anneal, at temperatures that are steered to accept each round's share of the trials."""
        phases, atoms = self.motion.phases, sum(self.objective.topology.sizes)
        self.averages.least_share = SHARE_IN_ANNEALING
        moves, each_noise = phases.new_zeros(len(phases), 1), self.noises_for(rounds[:, 1])
        for index, (acceptance, noise, passes) in enumerate(rounds.tolist()):
            trials = Trials(phases, (self.heat * (acceptance > 0)).to(phases), seeds, moves)
            noises = each_noise[:, index, None]
            slopes_at = partial(self._slopes, noises, self._holds_at(noise))
            observed = self.reached.observed
            self.reached = self.engine.anneal(
                trials, self.channels, int(passes), acceptance, slopes_at, noises, observed
            )
            if acceptance:
                shortfall = (1 - moves.double() / (acceptance * atoms * passes)).clamp(min=-2)
                gain = max(min(0.006 * passes, 0.15), 3 / (self.rounds_annealed + 4))
                self.heat = self.heat * (gain * shortfall).exp()
                self.rounds_annealed += 1
            self.keep_best(loss=(loss := self.loss()))
            self.tick(1, loss)

    def _deepen_nulls(self, last: np.ndarray, noise: float) -> None:
        """Take steps that are so damped that only very deep nulls still move the phases."""
        schedule, control = np.tile(last, (len(DEEPENING), 1)), self.motion.control.clone()
        schedule[:, settings.DAMPING] = DEEPENING
        self.take(schedule, self.noises_for([noise] * len(DEEPENING)), hold_variables=True)
        self.motion.control.copy_(control)

    def _freeze(self, noises: Sequence[float]) -> Tensor:
        """Freeze the phases in a step at each noise. Keep the best, and return the loss."""
        if noises:
            schedule = freezing_settings(len(noises), self.motion.phases.shape[1], self.grid.bits)
            self.take(schedule, self.noises_for(noises), self._holds_at(noises[0]))
        else:
            self.phases = self.grid.nearest(self.phases)
        self.keep_best(loss=(loss := self.loss()))
        return loss

    def _holds_at(self, noise: float) -> bool:
        return noise > min(self.plan.holds_above, HOLDS_VARIABLES_ABOVE)

    def _reached_at(self, phases: Tensor | None) -> Reached:
        if phases is not None:
            return self.engine.observe(phases.flatten(1), self.channels)
        if self.reached.observed is None:
            self.reached = self.engine.observe(self.motion.phases, self.channels)
        return self.reached

    def _slopes(self, noises: Tensor, hold_variables: bool, observed: Observed) -> Slopes:
        """Evaluate the loss at the first of the noises, and move the variables unless held."""
        slopes = self.softened.slopes(observed, self.problems, self.variables, noises[:, 0])
        self._last_loss = slopes.loss
        free = self.objective.never_held if hold_variables else slopes.variables
        if moving := {name: each for name, each in slopes.variables.items() if name in free}:
            self.variables = self.sign_steps.moved(self.variables, moving)
            slopes = self.objective.remixed(slopes, self.variables)
        if self.objective.may_have_kinks:
            return self.averages.applied(slopes, noises[:, 0])
        return slopes


def step_settings(steps: int) -> np.ndarray:
    """Return a schedule of plain steps without momentum, in the columns of ``kernels.settings``."""
    schedule = np.zeros((steps, settings.COLUMNS))
    schedule[:, settings.DAMPING], schedule[:, settings.ADAPTATION] = 1, ADAPTATION
    schedule[:, settings.ITERATIONS], schedule[:, settings.TOLERANCE] = 1, 0.02
    return schedule


def freezing_settings(steps: int, phases: int, bits: int | None) -> np.ndarray:
    """Return a schedule after which so many phases are all frozen."""
    schedule, coarse = step_settings(steps), is_coarse(bits)
    # Each step freezes fewer phases, since fewer are left to make up for their errors.
    free = (1 - np.arange(1, steps + 1) / steps) ** 2
    schedule[:, settings.FROZEN] = np.ceil(phases * (1 - free))
    schedule[:, settings.MOMENTUM], schedule[:, settings.DAMPING] = (0.7, 1.3) if coarse else (0, 2)
    schedule[:, settings.ADAPTATION] = 0
    schedule[:, settings.TOLERANCE] = 0.02 if coarse else 1e-3
    return schedule
