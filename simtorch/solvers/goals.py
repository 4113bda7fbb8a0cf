"""The goals that schemes search for, each a torch function of the users' power gains.

Gains are ``[n, F, K, K]`` for F subcarriers and K users, with receivers along the rows. Powers are
shares ``[n, F, K]`` of one budget of 1 for the whole band, and each subcarrier has a noise of 1.
The search evaluates n points at once, and ``rows [n]`` says which of B realisations each is for.
A ``Limit`` is the power constraint: a total, or one for each user. ``GoalObjective`` computes the
gains from the end-to-end channel, so that no goal has to know of errors or the direction.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import partial

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import Design, users_rates
from simtorch.metrics.under_errors import Errors, moments
from simtorch.power.closed_form import EXACT, QUICK, least_power
from simtorch.power.limits import LEAST_SHARE, Limit
from simtorch.power.precoding import beam_gains, best_beams, mmse_beams, powers_behind, with_leaks
from simtorch.power.subcarriers import balanced, dual_shares, smooth_minimum, unweighted
from simtorch.search.objective import SOFT_SHARPNESS, Objective, Observed, Variables, signed_log
from simtorch.search.plan import HOLDING_BAND_POWERS, Plan
from simtorch.solvers.problem import Problem

QUICK_ROUNDS, FINAL_ROUNDS = 1, 20  # of finding a precoder and its powers in turn
SQUARINGS_FOR_CURVES = 10  # max-min powers are an eigenvector, found by squaring a matrix
UNREACHABLE_PENALTY = 0.01  # a small step in the loss, so that rounding never prefers a miss


class Goal(ABC):
    """What a scheme wants, and the powers and the precoder that go with it.

    Attributes:
        variables: Where its variables beside the phases start, each ``[B, ...]``.
        weights: ``[K]``, the ratios in which the SINRs are wanted, if not all alike.
        spent_db: ``[B]``, the power that the search starts with, over the budget.
        headroom: Scales the decibels by which the search raises the noise at first.
        sharpness: Of the smooth minimum in the loss, or 0 if it has none.
        plan: The search's schedule, in place of the scheme's.
        has_duality: True if the loss is the same in both directions. ``loss`` then always gets
            the downlink's gains, so that uplink and downlink find exactly the same phases.
    """

    variables: Variables
    weights: Tensor | None = None
    spent_db: Tensor | float = 0.0
    headroom, sharpness = 1.0, 0.0
    plan: Plan | None = None
    has_duality = False

    @abstractmethod
    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """Return ``[n]``, on a logarithmic scale."""

    @abstractmethod
    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        """Return the users' powers. Unless ``final``, they only serve the history."""

    @abstractmethod
    def precoder(
        self, observed: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor:
        """Return ``[n, F, N, K]``, for H V and any errors' leakage. Unless ``final``, be quick."""

    def curves(self, rates: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """Return the goal's own curves for the history, from the rates and the powers."""
        return {}

    def variables_for(self, earlier: Design, received: Tensor | None) -> Variables | None:
        """Return the variables of an earlier design, whose H V is ``received`` if that is known."""
        return None


class MaxMin(Goal):
    """The least SINR_k / weight_k on one subcarrier, where the best powers have a closed form.

    The precoder is optimal too, so it counts as constant in the gradient.
    """

    def __init__(self, limit: Limit, weights: Tensor | None) -> None:
        self.limit, self.weights, self.variables = limit, weights, {}
        self.has_duality = limit.has_duality

    def powers(self, gains: Tensor, squarings: int = EXACT) -> Tensor:
        """Return the best shares for the gains of either direction."""
        return self.limit.max_min(gains, self.weights, squarings)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        return self.limit.max_min_loss(gains.squeeze(1), self.weights)

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        return self.powers(gains, EXACT if final else SQUARINGS_FOR_CURVES)

    def precoder(
        self, observed: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor:
        powers = partial(self.powers, squarings=EXACT if final else QUICK)
        return best_beams(
            observed[0], powers, FINAL_ROUNDS if final else QUICK_ROUNDS, *observed[1:]
        )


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
    """

    def __init__(
        self,
        value: Callable[[Tensor, Tensor], Tensor],
        served: Tensor,
        limit: Limit,
        precoded: bool,
        uplink: bool,
        level: Tensor | None = None,
    ) -> None:
        self.value, self.served, self.limit = value, served, limit
        self.has_duality = limit.has_duality and level is None
        self.uplink = uplink
        self.searches_uplink = precoded if self.has_duality else uplink
        self.spent_db = 0.0 if level is None else 10 * level.log10()
        self.variables = limit.first_variables(served, level)
        if precoded and not self.searches_uplink:
            self.variables["log_ratios"] = torch.zeros(served.shape)

    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        gains = gains.mT if self.has_duality and self.searches_uplink else gains
        shares = self.limit.shares(variables, self.served[rows])
        return self._loss(users_rates(gains.double(), shares), shares, rows)

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        shares = self.limit.shares(variables, self.served[rows])
        return shares if self.searches_uplink == self.uplink else dual_shares(gains.mT, shares)

    def precoder(
        self, observed: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor:
        # MMSE receivers maximise each uplink SINR, so with duality they add no gradient.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.has_duality):
            shares = self.limit.shares(variables, self.served[rows])
            if "log_ratios" in variables:
                shares = shares * variables["log_ratios"].double().exp()
            return mmse_beams(observed[0], shares, *observed[1:])

    def curves(self, rates: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        return {"objective": self._value(rates, shares, rows)}

    def variables_for(self, earlier: Design, received: Tensor | None) -> Variables:
        shares = self.limit.filled(earlier.shares) if self.has_duality else earlier.shares
        if received is not None and self.has_duality and earlier.uplink != self.searches_uplink:
            shares = dual_shares(earlier.gains(received), shares)
        variables = self.variables | self.limit.variables(shares)
        if received is not None and earlier.precoder is not None and "log_ratios" in variables:
            dual = powers_behind(received, earlier.precoder).clamp(min=LEAST_SHARE)
            variables["log_ratios"] = (dual / shares.clamp(min=LEAST_SHARE)).log()
        return variables

    def _loss(self, rates: Tensor, shares: Tensor, rows: Tensor) -> Tensor:
        return -signed_log(self._value(rates, shares, rows))

    def _value(self, rates: Tensor, shares: Tensor, rows: Tensor) -> Tensor:
        # A user without a channel counts with a rate of 1, so that a logarithm stays finite.
        return self.value(rates.where(self.served[rows].any(1), 1), shares.sum(1))


class BandMaxMin(Utility):
    """Max-min fairness across a band: a smooth minimum of the mean rates, evened out at the end.

    With ``weights``, the effective SINRs 2^rate - 1 are wanted in those ratios.

    Args:
        strengths: ``[B, F, K]``, the power of each channel.
    """

    plan, headroom, sharpness = HOLDING_BAND_POWERS, 0.7, 25.0  # the numbers were found by trial

    def __init__(
        self, strengths: Tensor, limit: Limit, precoded: bool, uplink: bool, weights: Tensor | None
    ) -> None:
        super().__init__(lambda each, _: each.amin(-1), strengths > 0, limit, precoded, uplink)
        self.weights = weights
        favouring_the_weak = (strengths.mean(1, keepdim=True) ** -0.25).nan_to_num(0, 0)
        self.first_shares = favouring_the_weak.expand_as(strengths)
        self.variables["logits"] = limit.variables(self.first_shares)["logits"]

    def shares(self, gains: Tensor, rows: Tensor, variables: Variables, final: bool) -> Tensor:
        shares = super().shares(gains, rows, variables, final)
        return balanced(gains, shares, self.limit, self.weights)

    def curves(self, rates: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        return {}

    def _loss(self, rates: Tensor, shares: Tensor, rows: Tensor) -> Tensor:
        return -smooth_minimum(unweighted(rates, self.weights), self.sharpness).log()


class GoalObjective(Objective):
    """A goal as the search's objective.

    From the end-to-end channel it gets the gains: it applies any precoder, adds the errors' mean
    leakage, and transposes for the uplink. Errors leave the share ``kept`` of the wanted power.

    Args:
        exact: True to work in double precision, and not in the stack's.
    """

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
        self.kept, *variances = moments(errors or Errors(), len(problem.stack.layers))
        channels = topology.propagation.cast(problem.band_channels) * math.sqrt(self.kept)
        super().__init__(topology, topology.streams(precoded), channels)
        self.problem, self.goal, self.uplink = problem, goal, uplink
        self.variables, self.error_variances = goal.variables, (variances[0], variances[1])
        self.sees_gains, self.has_soft_loss = not precoded, goal.sharpness > 0

    def loss(self, observed: Observed, rows: Tensor, variables: Variables) -> Tensor:
        gains = _mean_gains(observed, self._precoder(observed, rows, variables, False))
        transposed = self.uplink and not self.goal.has_duality
        return self.goal.loss(gains.mT if transposed else gains, rows, variables)

    def soft_loss(self, observed: Observed, rows: Tensor, variables: Variables) -> Tensor:
        softened = copy(self)
        softened.goal = copy(self.goal)
        softened.goal.sharpness = SOFT_SHARPNESS
        return softened.loss(observed, rows, variables)

    def curves(self, observed: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        """Return the error-free rates, and for a robust design the least rate at the mean gains."""
        gains, shares, precoder = self.allocation(observed, rows, variables, final=False)
        curves = {}
        if self.has_errors:
            curves["min_rate_at_mean_gains"] = users_rates(gains.to(shares), shares).amin(-1)
            gains = self._directed(_mean_gains(observed[:1], precoder)) / self.kept
        rates = users_rates(gains.to(shares), shares)
        curves |= {"min_rate": rates.amin(-1), "rates": rates}
        return self.goal.curves(rates, shares, rows) | curves

    def headroom_db(self, phases: Tensor) -> Tensor:
        usual = self.problem.headroom_db(phases) + self.goal.spent_db
        return self.goal.headroom * usual.clamp(min=0)

    def allocation(
        self, observed: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the mean gains in the true direction, the goal's shares, and any precoder."""
        precoder = self._precoder(observed, rows, variables, final)
        gains = self._directed(_mean_gains(observed, precoder))
        return gains, self.goal.shares(gains, rows, variables, final), precoder

    def _precoder(
        self, observed: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> Tensor | None:
        return None if self.sees_gains else self.goal.precoder(observed, rows, variables, final)

    def _directed(self, gains: Tensor) -> Tensor:
        return gains.mT if self.uplink else gains


def _mean_gains(observed: Observed, precoder: Tensor | None) -> Tensor:
    """Return the downlink's gains, including any leakage from errors."""
    if precoder is not None:
        return beam_gains(observed[0], precoder, *observed[1:])
    return with_leaks(*observed) if len(observed) > 1 else observed[0]
