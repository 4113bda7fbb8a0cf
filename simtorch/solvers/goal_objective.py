"""A goal as the search's objective: from the end-to-end channel to its gains, and its starts."""

import math
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import sinr, users_rates
from simtorch.metrics.under_errors import moments
from simtorch.nn.imperfections import Errors, EstimateErrors
from simtorch.power.limits import TotalLimit, revived
from simtorch.power.precoding import beam_gains, with_leaks
from simtorch.search.objective import (
    Objective,
    Observed,
    Precoding,
    Slopes,
    Variables,
    gradients,
    rows_innermost,
    with_gradients,
)
from simtorch.search.plan import HOLDING_VARIABLES, Plan
from simtorch.search.selection import channel_gains, headroom_db, own_power, sets_to_try
from simtorch.solvers.goals import Goal, MaxMin, Utility
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution


class GoalObjective(Objective):
    """A goal as the search's objective.

    From the end-to-end channel it gets the gains: it applies any precoder, adds the errors' mean
    leakage, and transposes for the uplink. Errors leave the share ``kept`` of the wanted power.

    Args:
        exact: True to work in double precision, and not in the stack's.
    """

    has_model = True

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        precoded: bool,
        uplink: bool,
        errors: Errors | None,
        exact: bool = False,
    ) -> None:
        topology = problem.topology.exact if exact else problem.topology
        errors = problem.own_errors(errors or Errors())
        self.kept, *variances = moments(errors, len(problem.stack.layers))
        channels = problem.all_channels.map(topology.propagation.cast)
        channels = replace(channels, behind=channels.behind * math.sqrt(self.kept))
        if isinstance(errors, EstimateErrors):
            self.channel_errors = topology.propagation.cast(errors.covariance * self.kept)
        super().__init__(topology, topology.streams(precoded), channels)
        self.problem, self.goal, self.uplink = problem, goal, uplink
        self.variables, self.error_variances = goal.variables, (variances[0], variances[1])
        self.precoded, self.sees_gains = precoded, not precoded
        self.may_have_kinks = goal.may_have_kinks
        plain = type(goal) is MaxMin and isinstance(goal.limit, TotalLimit)
        if plain and not (precoded and self.has_errors):
            given = torch.ones(problem.users) if goal.weights is None else goal.weights
            self.max_min_ratios = given.double().numpy(force=True)

    def plan(self, usual: Plan) -> Plan:
        if not self.topology.suits_newton:
            plan = HOLDING_VARIABLES if self.variables else usual
            # In a tiny stack, annealing does best if it scores every point that it tries.
            return replace(plan, grid_noise=0.0) if self.topology.has_derivatives else plan
        cheapness = max(0.75, (4 / self.topology.users) ** 1.5)  # of a step
        plan = replace(usual, atoms_in_all_starts=round(usual.atoms_in_all_starts * cheapness))
        if self.topology.subcarriers == 1:
            plan = plan.for_layers(len(self.topology.stack.layers))
        if self.channel_errors is not None and not self.precoded:
            plan = plan.longer(3)  # their leakage is large, and a step knows only its slope
        if self.topology.distant_antennas:  # a direct link makes the optima differ more
            plan = replace(plan, starts_at_high_snr=0.5)
        if self.max_min_ratios is None:
            plan = self.goal.plan(plan)
            if self.topology.receive and self.topology.subcarriers == 1 and not self.may_have_kinks:
                plan = plan.longer(0.7, 0.7, 0.7, 1, 1)  # their steps are costly, with all starts
        return self._behind_precoder(plan) if self.precoded else plan

    def _behind_precoder(self, plan: Plan) -> Plan:
        """Return the plan for flatter optima, and for a model that holds for one step only."""
        plan = replace(plan, momentum=0.945, steps_per_call=1)
        if self.topology.subcarriers > 1:
            return plan
        if self.max_min_ratios is None:
            plan = plan.longer(1.6 if self.has_errors else 1.1 if self.may_have_kinks else 0.8)
        else:
            slower = min(3.5, max(1, self.topology.users / 4) ** 2)  # with nearly parallel feeds
            atoms = round(0.75 * plan.atoms_in_all_starts / slower)
            plan = replace(plan, atoms_in_all_starts=atoms, starts_at_high_snr=0.5)
            plan = plan.longer(1.9 * slower)
        # A precoder makes the nulls, so the noise matters little.
        stages = [
            replace(each, noise=min(each.noise, max(each.noise / 2, 0.02))) for each in plan.stages
        ]
        return replace(plan, stages=stages, first_noise=0.3, damping=1.2)

    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        gains = mean_gains(seen, self._precoder(seen, rows, variables, False))
        return self._loss(gains, rows, variables)

    @torch.enable_grad()
    def slopes(
        self, observed: Observed, rows: Tensor, variables: Variables, noises: Tensor
    ) -> Slopes:
        """Return the derivatives. A precoder is about optimal, so it counts as constant in Y."""
        seen, moving = self.seen(observed, noises), with_gradients(variables)
        received, precoding, noises = observed[0], None, noises[:, None]
        if self.precoded:
            powers = self.goal.uplink_powers(seen, rows, moving, False)
            gains = mean_gains(seen, beams := self.goal.precoder(seen, powers))
            with torch.no_grad():
                received = seen[0].to(beams) @ beams * noises.sqrt()[..., None]
                sinrs = sinr(gains.mT, powers, 1.0)
                precoding = Precoding(beams.to(seen[0]).detach(), powers / noises, sinrs)
        else:
            gains = rows_innermost(mean_gains(seen, None))
        loss = self._loss(gains.requires_grad_(), rows, moving)
        weights, of_variables = gradients(loss, gains, moving)
        weights = weights.to(noises) / noises[..., None]
        return Slopes(loss.detach(), received.to(observed[0]), weights, of_variables, precoding)

    def softened(self) -> Objective:
        softened = copy(self)
        softened.goal = self.goal.softened()
        return softened

    def fitted(self, seen: Observed, variables: Variables, steps: int) -> tuple[Tensor, Variables]:
        return super().fitted(seen, revived(variables, self.topology.subcarriers), steps)

    @torch.no_grad()
    def start_from(self, warm_start: Any) -> None:
        """Set ``warm_variables``, if the warm start is a solution with powers for these users."""
        problem, served = self.problem, self.problem.served
        if not (self.variables and isinstance(warm_start, Solution)):
            return
        power_w, received = warm_start.power_w, None
        if (power_w.shape[-1], power_w.numel()) != (served.shape[-1], served.numel()):
            return
        earlier = problem.design_of(warm_start)
        if earlier.precoder is not None and earlier.precoder.shape[-2] != self.topology.antennas:
            earlier = earlier._replace(precoder=None)
        if earlier.phases.shape == problem.zero_phases().shape:
            received = problem.received(earlier.phases, earlier.precoder is not None)
            received = problem.topology.with_band_axis(received)
        self.warm_variables = self.goal.variables_for(earlier, received)

    def curves(self, seen: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        """Return the error-free rates, and for a robust design the least rate at the mean gains."""
        gains, shares, precoder = self.allocation(seen, rows, variables, final=False)
        curves = {}
        if self.has_errors:
            curves["min_rate_at_mean_gains"] = users_rates(gains.to(shares), shares).amin(-1)
            gains = self._directed(mean_gains(seen[:1], precoder)) / self.kept
        rates = users_rates(gains.to(shares), shares)
        curves |= {"min_rate": rates.amin(-1), "rates": rates}
        return self.goal.curves(rates, shares, rows) | curves

    def starts(self, phases: Tensor, count: int) -> tuple[Tensor, Variables]:
        topology, goal, precoded = self.topology, self.goal, self.precoded
        gains = channel_gains(topology, self.problem.strengths, phases) * goal.level
        _, variables = super().starts(phases, count)
        if isinstance(goal, Utility) and goal.may_drop_users and count > 1:
            sets, power = sets_to_try(topology, gains, precoded, goal.value_of_sets, count)
            variables |= goal.variables_for_sets(sets)
        else:
            everyone = gains.new_ones(1, topology.users, dtype=torch.bool)
            power = own_power(topology, everyone, precoded).expand(count, -1)
        return headroom_db(gains[:, None] * power), variables

    def allocation(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the mean gains in the true direction, the goal's shares, and any precoder."""
        precoder = self._precoder(seen, rows, variables, final)
        gains = self._directed(mean_gains(seen, precoder))
        return gains, self.goal.shares(gains, rows, variables, final), precoder

    def _precoder(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor | None:
        if self.sees_gains:
            return None
        return self.goal.precoder(seen, self.goal.uplink_powers(seen, rows, variables, final))

    def _loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        transposed = self.uplink and not self.goal.has_duality
        return self.goal.loss(gains.mT if transposed else gains, rows, variables)

    def _directed(self, gains: Tensor) -> Tensor:
        return gains.mT if self.uplink else gains


def mean_gains(seen: Observed, precoder: Tensor | None) -> Tensor:
    """Return the downlink's gains, including any leakage from errors."""
    if precoder is not None:
        return beam_gains(seen[0], precoder, *seen[1:])
    return with_leaks(*seen) if len(seen) > 1 else seen[0]
