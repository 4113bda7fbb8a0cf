"""The goals that schemes search for, each a torch function of the users' power gains.

Gains are ``[n, F, K, K]`` for F subcarriers and K users, with receivers along the rows. Powers are
shares ``[n, F, K]`` of one budget of 1 for the whole band, and each subcarrier has a noise of 1.
The search evaluates n points at once, and ``rows [n]`` says which of B realisations each is for.
A ``Limit`` is the power constraint: a total, or one for each user. ``goal_objective`` computes
the gains from the end-to-end channel, so that no goal has to know of errors or the direction.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from simtorch.metrics.instantaneous import Design, capacity, users_rates
from simtorch.power.closed_form import EXACT, QUICK, least_power, power_above_targets
from simtorch.power.limits import LEAST_SHARE, Limit, UserLimits
from simtorch.power.precoding import dual_powers, mmse_beams, powers_behind
from simtorch.power.subcarriers import (
    BALANCING_STEPS,
    balanced,
    dual_shares,
    smooth_minimum,
    unweighted,
)
from simtorch.search.objective import (
    Observed,
    Variables,
    rows_innermost,
    rows_of,
    signed_log,
)
from simtorch.search.plan import ATOMS_IN_ALL_STARTS, BAND_STAGES, Plan
from simtorch.search.selection import LEFT_OUT

QUICK_ROUNDS, FINAL_ROUNDS = 1, 20  # of finding a precoder and its powers in turn
SQUARINGS_FOR_CURVES = 10  # max-min powers are an eigenvector, found by squaring a matrix
STEPS_FOR_CURVES = 8  # of evening out a band's rates
SHARPNESS, STEERING = 25.0, 1.0  # of a band's smooth minimum; how quickly its offsets move
COSTS = "costs"  # among the variables: the true power of each share, if a network has priced them
UNREACHABLE_PENALTY = 0.01  # a small step in the loss, so that rounding never prefers a miss


class Goal(ABC):
    """What a scheme wants, and the powers and the precoder that go with it.

    Attributes:
        variables: Where its variables beside the phases start, each ``[B, ...]``.
        weights: ``[K]``, the ratios in which the SINRs are wanted, if not all alike.
        level: ``[B, 1]``, the part of the budget that the search starts with.
        may_have_kinks: True if the loss's slopes can change abruptly, as those of a minimum do.
        has_duality: True if the loss is the same in both directions. ``loss`` then always gets
            the downlink's gains, so that uplink and downlink find exactly the same phases.
        has_optimal_precoder: True if no other lowers the loss, so that it adds no gradient.
    """

    variables: Variables
    weights: Tensor | None = None
    level: Tensor | float = 1.0
    has_duality = may_have_kinks = False
    has_optimal_precoder = True

    @abstractmethod
    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """Return ``[n]``, on a logarithmic scale."""

    @abstractmethod
    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        """Return the users' powers. Unless ``final``, they only serve the history."""

    @abstractmethod
    def uplink_powers(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor:
        """Return those whose MMSE receivers make the precoder. Unless ``final``, be quick."""

    def precoder(self, seen: Observed, uplink_powers: Tensor) -> Tensor:
        """Return ``[n, F, N, K]``, for H V and any errors' leakage."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.has_optimal_precoder):
            return mmse_beams(seen[0], uplink_powers, *seen[1:])

    def plan(self, usual: Plan) -> Plan:
        """Return the goal's schedule for Gauss-Newton steps, where no kernel evaluates it."""
        return usual.longer(1.2)

    def softened(self) -> "Goal":
        """Return the goal whose slopes those steps follow."""
        return self

    def curves(self, rates: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """Return the goal's own curves for the history, from the rates and the powers."""
        return {}

    def variables_for(self, earlier: Design, received: Tensor | None) -> Variables | None:
        """Return the variables of an earlier design, whose H V is ``received`` if that is known."""
        return None


class MaxMin(Goal):
    """The least SINR_k / weight_k on one subcarrier, where the best powers have a closed form."""

    def __init__(self, limit: Limit, weights: Tensor | None) -> None:
        self.limit, self.weights, self.variables = limit, weights, {}
        self.has_duality, self.may_have_kinks = limit.has_duality, isinstance(limit, UserLimits)

    def powers(self, gains: Tensor, squarings: int = EXACT) -> Tensor:
        """Return the best shares for the gains of either direction."""
        return self.limit.max_min(gains, self.weights, squarings)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return self.limit.max_min_loss(gains.squeeze(1), self.weights)

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        return self.powers(gains, EXACT if final else SQUARINGS_FOR_CURVES)

    def uplink_powers(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor:
        powers = partial(self.powers, squarings=EXACT if final else QUICK)
        return dual_powers(seen[0], powers, FINAL_ROUNDS if final else QUICK_ROUNDS, *seen[1:])


class LeastPower(MaxMin):
    """The total power for the target ``sinrs``. Out of reach, it is max-min with those weights.

    Both losses are 0 where the targets just take the whole budget. So one search first
    makes the targets reachable, and then cheap.
    """

    def __init__(self, limit: Limit, sinrs: Tensor, budget_dbm: float) -> None:
        super().__init__(limit, sinrs)
        self.sinrs, self.budget_dbm = sinrs, budget_dbm

    def powers(self, gains: Tensor, squarings: int = EXACT) -> Tensor:
        least, reachable = least_power(gains, self.sinrs)
        return least.where(reachable[..., None], super().powers(gains, squarings))

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        least, reachable = least_power(gains.squeeze(1), self.sinrs)
        spent = least.sum(-1).where(reachable, 1).log()
        if reachable.all():
            return spent
        return spent.where(reachable, super().loss(gains, rows, variables) + UNREACHABLE_PENALTY)

    def plan(self, usual: Plan) -> Plan:
        """Return a plan with many starts, since the least power leaves a low SNR."""
        return replace(usual, starts_at_high_snr=1.0).longer(1.6, 1.6, 1.5, 0.9, 1.6)

    def curves(self, rates: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        spent = shares.sum((1, 2)).clamp(min=LEAST_SHARE)
        return {"spent_dbm": self.budget_dbm + 10 * spent.log10()}


class Utility(Goal):
    """A function of the users' mean rates, and maybe of their powers. The powers are variables.

    A precoder's columns are the MMSE receivers for some uplink powers. There are two cases:

    - Only the rates count, under a total limit. By duality, both directions then reach the same
      rates. So the search takes the easier one: the uplink with a precoder, and the downlink
      without. If that is not the link's direction, ``shares`` converts the powers.
    - Otherwise the search is in the link's own direction. A downlink with a precoder then has more
      variables, ``log_ratios``: the logarithms of those uplink powers over the downlink's.

    Args:
        value: Takes the rates and the users' total shares, both ``[n, K]``, to ``[n]``.
        served: ``[B, F, K]``, false where a channel is zero.
        level: For a value that depends on the powers, the part ``[B]`` of the limit to start with.
        may_have_kinks: True unless the value is known to be smooth.
    """

    may_drop_users = True

    def __init__(
        self,
        value: Callable[[Tensor, Tensor], Tensor],
        served: Tensor,
        limit: Limit,
        precoded: bool,
        uplink: bool,
        level: Tensor | None = None,
        may_have_kinks: bool = False,
    ) -> None:
        self.value, self.served, self.limit = value, served, limit
        self.may_have_kinks = may_have_kinks
        self.has_duality = self.has_optimal_precoder = limit.has_duality and level is None
        self.uplink, self.has_blocked_users = uplink, not served.any(1).all()
        self.searches_uplink = precoded if self.has_duality else uplink
        self.level = 1.0 if level is None else level[:, None]
        self.variables = limit.first_variables(served, level)
        if precoded and not self.searches_uplink:
            self.variables["log_ratios"] = torch.zeros(served.shape)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        gains = gains.mT if self.has_duality and self.searches_uplink else gains
        shares = rows_innermost(self._shares(variables, rows))
        return self._loss(users_rates(gains.double(), shares), shares, rows, variables)

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        shares = self._shares(variables, rows)
        return shares if self.searches_uplink == self.uplink else dual_shares(gains.mT, shares)

    def uplink_powers(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor:
        shares, ratios = self._shares(variables, rows), variables.get("log_ratios")
        return shares if ratios is None else shares * ratios.double().exp()

    def curves(self, rates: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        return {"objective": self._value(rates, shares, rows)}

    def variables_for(self, earlier: Design, received: Tensor | None) -> Variables:
        shares = self.limit.filled(earlier.shares) if self.has_duality else earlier.shares
        if received is not None and self.has_duality and earlier.uplink != self.searches_uplink:
            shares = dual_shares(earlier.gains(received), shares)
        found = self.limit.variables(shares)
        variables = {name: found.get(name, values) for name, values in self.variables.items()}
        if received is not None and earlier.precoder is not None and "log_ratios" in variables:
            dual = powers_behind(received, earlier.precoder).clamp(min=LEAST_SHARE)
            variables["log_ratios"] = (dual / shares.clamp(min=LEAST_SHARE)).log()
        return variables

    def plan(self, usual: Plan) -> Plan:
        """Return a plan with a start for each of a few sets of users."""
        if self.may_have_kinks or isinstance(self.level, Tensor):
            usual = usual.for_unknown_loss(self.served.shape[1])
        if isinstance(self.level, Tensor):  # it stands in for a sweep over the power
            return replace(usual, starts_at_high_snr=1.0).longer(1.6)
        plan = replace(usual, first_noise=0.45, damping=0.6, starts=3, fewest_starts=2).longer(1.2)
        plan = replace(plan, atoms_in_all_starts=ATOMS_IN_ALL_STARTS, starts_at_high_snr=0.75)
        return plan if self.may_have_kinks else replace(plan, steps_per_call=2, fit_steps=10)

    def value_of_sets(self, snrs: Tensor, sets: Tensor) -> Tensor:
        """Return ``[B, C]``, the value at the ``snrs [B, C, K]`` of equal powers in each set."""
        shares = sets / sets.sum(-1, keepdim=True) * torch.as_tensor(self.level)[..., None]
        rows = torch.arange(len(snrs), device=snrs.device).repeat_interleave(snrs.shape[1])
        rates, shares = capacity(snrs).flatten(0, 1), shares.flatten(0, 1)[:, None].to(snrs)
        return self._value(rates, shares, rows).view(len(snrs), -1)

    def variables_for_sets(self, sets: Tensor) -> Variables:
        """Return the variables ``[B, C, ...]`` with next to no power outside ``sets [B, C, K]``."""
        rows = torch.arange(len(sets), device=sets.device).repeat_interleave(sets.shape[1])
        first = rows_of(self.variables, rows)
        shares = self.limit.shares(first, self.served[rows])
        factors = torch.where(sets, 1.0, LEFT_OUT).flatten(0, 1)[:, None]
        found = self.limit.variables(shares * factors)
        dividing = "totals" if "totals" in first else "logits"
        name = "roots" if isinstance(self.limit, UserLimits) else dividing
        return {name: found[name].unflatten(0, sets.shape[:2])}

    def _loss(self, rates: Tensor, shares: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return -signed_log(self._value(rates, shares * variables.get(COSTS, 1), rows))

    def _shares(self, variables: Variables, rows: Tensor) -> Tensor:
        return self.limit.shares(variables, self.served[rows])

    def _value(self, rates: Tensor, shares: Tensor, rows: Tensor) -> Tensor:
        # A user without a channel counts with a rate of 1, so that a logarithm stays finite.
        if self.has_blocked_users:
            rates = rates.where(self.served.any(1)[rows], 1)
        return self.value(rates, shares.sum(1))


class UtilityAboveTargets(Utility):
    """A positive ``value`` of the rates on one subcarrier, with each SINR at least its target.

    The variables divide only the power that the targets leave over, so that every point keeps
    them. Where they are out of reach, it is max-min fairness with the targets as weights.
    """

    def __init__(
        self,
        value: Callable[[Tensor, Tensor], Tensor],
        served: Tensor,
        limit: Limit,
        precoded: bool,
        uplink: bool,
        sinrs: Tensor,
    ) -> None:
        super().__init__(value, served, limit, precoded, uplink)
        self.sinrs, self.nearest = sinrs, MaxMin(limit, sinrs)
        self.may_drop_users = not sinrs.all()

    def plan(self, usual: Plan) -> Plan:
        """Return a plan that is long at a low noise, where it shows which targets bind."""
        return replace(usual, starts_at_high_snr=0.5).for_unknown_loss(1).longer(1.2, 1.2, 2, 3, 3)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        gains = gains.mT if self.searches_uplink else gains
        shares, reachable = power_above_targets(gains, self.sinrs, self._shares(variables, rows))
        shares = shares.where(reachable[..., None], 1.0)
        loss = self._loss(users_rates(gains.double(), shares), shares, rows, variables)
        if reachable.all():
            return loss
        return loss.where(reachable[:, 0], self.nearest.loss(gains, rows, variables))

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        if self.searches_uplink == self.uplink:
            return self._powers(gains, rows, variables)
        return dual_shares(gains.mT, self._powers(gains.mT, rows, variables))

    def uplink_powers(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor:
        powers = partial(self._powers, rows=rows, variables=variables)
        return dual_powers(seen[0], powers, FINAL_ROUNDS if final else QUICK_ROUNDS)

    def _powers(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        shares, reachable = power_above_targets(gains, self.sinrs, self._shares(variables, rows))
        if reachable.all():
            return shares
        return shares.where(reachable[..., None], self.nearest.powers(gains))


class BandMaxMin(Utility):
    """Max-min fairness across a band: a smooth minimum of the mean rates, evened out at the end.

    With ``weights``, the effective SINRs 2^rate - 1 are wanted in those ratios.

    Args:
        strengths: ``[B, F, K]``, the power of each channel.
    """

    may_drop_users = is_soft = False
    sharpness = SHARPNESS

    def __init__(
        self, strengths: Tensor, limit: Limit, precoded: bool, uplink: bool, weights: Tensor | None
    ) -> None:
        super().__init__(lambda each, _: each.amin(-1), strengths > 0, limit, precoded, uplink)
        self.precoded = precoded
        # The sharpness of the soft minimum. A precoder keeps the rates from swinging.
        self.weights, self.soft_sharpness = weights, 6.0 if precoded else 1.0
        favouring_the_weak = (strengths.mean(1, keepdim=True) ** -0.15).nan_to_num(0, 0)
        self.first_shares = favouring_the_weak.expand_as(strengths)
        # Users that are alike have to take different subcarriers, and equal powers are a saddle.
        unequal = np.random.default_rng(0).uniform(0.7, 1.3, strengths.shape[1:])
        first = limit.variables(self.first_shares * strengths.new_tensor(unequal))
        self.variables |= {
            name: first[name] for name in self.variables.keys() & {"logits", "totals"}
        }
        self.variables["offsets"] = torch.zeros(strengths[:, 0].shape)

    def plan(self, usual: Plan) -> Plan:
        """Return a long plan, since it takes time to settle who shares which subcarrier."""
        plan = replace(usual, atoms_in_all_starts=ATOMS_IN_ALL_STARTS // 2, starts_at_high_snr=1.0)
        plan = replace(plan, first_noise=0.7, steps_per_call=2, fit_steps=50)
        stages = list(BAND_STAGES)
        if self.precoded:  # the better start shows later
            stages[1] = replace(stages[1], keep=1)
        return replace(plan, stages=stages, damping=0.2 if self.precoded else 0.6)

    def softened(self) -> Goal:
        softened = copy(self)
        softened.is_soft = True
        return softened

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        shares = super().shares(gains, rows, variables, final)
        steps = BALANCING_STEPS if final else STEPS_FOR_CURVES
        return balanced(gains, shares, self.limit, self.weights, steps)

    def curves(self, rates: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        return {}

    def _loss(self, rates: Tensor, shares: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        rates = unweighted(rates, self.weights)
        offsets = STEERING / self.soft_sharpness**1.5 * variables["offsets"]
        steering, offsets = offsets.detach() - offsets, offsets.detach()  # a slope without a value
        if not self.is_soft:
            return 0 * steering.sum(-1) - smooth_minimum(rates, self.sharpness).log()
        # A sharp minimum would make the steps oscillate, and a soft one leaves weak users behind.
        # So each user's rate counts with an offset, which is steered until the rates are equal.
        logs = rates.detach().masked_fill(rates == 0, 1).log()
        excess = logs - logs.sum(-1, keepdim=True) / (rates > 0).sum(-1, keepdim=True).clamp(min=1)
        soft = smooth_minimum(rates * offsets.exp(), self.soft_sharpness)
        return (steering * excess).sum(-1) - soft.log()
