"""Any goal for A access points that all send every stream, each within a power limit of its own.

Each access point's power gets a price, and the prices add up to 1. A limit on the priced sum is an
ordinary total limit, so the goals apply as they are, to a K x K channel that mixes the access
points. A price rises while its access point spends more than its limit, and falls while it spends
less. At the end all powers are scaled until the most loaded one keeps its limit. With a precoder,
this is the duality of Yu and Lan (IEEE Trans. Signal Process., 2007).

Y_a = H_a V_a ``[n, A, K, S]`` is the channel from each access point's S antennas to the K users.
The users get sum_a Y_a B_a of the K streams, where B ``[n, A, S, K]`` is the mixing. A stream's
priced power is sum_a price_a p_a, for the powers p_a that the access points spend on it. The noise
is 1, and so is each limit.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from simtorch.metrics.instantaneous import sinr, users_rates
from simtorch.nn.topology import mixed
from simtorch.physics.units import intensity
from simtorch.power.limits import LEAST_SHARE, SHARPNESS, TotalLimit
from simtorch.search.averaging import SignSteps
from simtorch.search.minimize import warm_phases
from simtorch.search.objective import (
    Observed,
    Precoding,
    Slopes,
    Variables,
    gradients,
    with_gradients,
)
from simtorch.search.plan import Plan
from simtorch.solvers.goal_objective import GoalObjective, mean_gains
from simtorch.solvers.goals import COSTS, Goal, MaxMin, Utility
from simtorch.solvers.solution import Solution

LOG_PRICE_RANGE = 20.0
RIDGE = 1e-12  # so that users who cannot be told apart leave the mixing finite
STEPS_FOR_REFERENCES, STEPS_FOR_WARM_START = 100, 80
EXTRA_HEADROOM_DB = 5.0  # an access point does better than the estimate, by serving few users


class Point(NamedTuple):
    """The network at some values of its variables.

    Attributes:
        mixing: ``[n, A, S, K]``, whose columns have a priced power of 1.
        precoder: ``[n, 1, K, K]``, any digital one in front of the mixing.
        uplink_powers: Those for which its columns are the MMSE receivers.
        gains: ``[n, 1, K, K]``, the users' mean gains.
        shares: ``[n, 1, K]``, the streams' priced powers.
        costs: ``[n, A, K]``, what each access point spends for a priced power of 1 in each stream.
    """

    mixing: Tensor
    precoder: Tensor | None
    uplink_powers: Tensor | None
    gains: Tensor
    shares: Tensor
    costs: Tensor

    @property
    def loads(self) -> Tensor:
        """``[n, A]``, what each access point spends."""
        return (self.costs * self.shares).sum(-1)

    @property
    def excess(self) -> Tensor:
        """``[n, 1, 1]``, the factor by which the powers must fall to keep all limits."""
        return self.loads.amax(-1).clamp(min=1)[:, None, None]


class Cooperation:
    """A goal under the access points' limits, for given channels Y.

    Beside the goal's, it has the variable ``prices [n, A]``, in logarithms. Without a precoder it
    also has ``routes [n, A, K]``, which divide each stream's priced power by a softmax.

    Args:
        goal: One with a total limit.
        precoded: True if a digital precoder feeds all antennas. Else antenna k sends stream k.
        strengths: ``[B, A, K]``, the power of each channel.
    """

    def __init__(self, goal: Goal, precoded: bool, strengths: Tensor) -> None:
        self.goal, self.precoded = goal, precoded
        self.variables = goal.variables | {"prices": torch.zeros_like(strengths[..., 0])}
        if not precoded:
            shares = strengths / strengths.sum(1, keepdim=True).clamp(min=1e-300)
            self.variables["routes"] = shares.clamp(min=LEAST_SHARE).log() / 2
        # If the goal itself counts the power, no access point's is cheaper than the others'.
        self._lowest_price = 0.0 if isinstance(goal.level, Tensor) else -LOG_PRICE_RANGE

    def mixing(self, received: Tensor, variables: Variables) -> Tensor:
        """Return the mixing. Behind a precoder it is a basis, which holds the best beams."""
        logs = variables["prices"].double()
        prices = logs.clamp(self._lowest_price, LOG_PRICE_RANGE).softmax(-1)[..., None]
        if not self.precoded:
            amplitudes = (variables["routes"].log_softmax(1) / 2).exp() * prices.rsqrt()
            return torch.diag_embed(amplitudes.to(received))
        exact = received.to(torch.complex128)
        gram = mixed(exact, matched := exact.mH / prices[..., None])
        powers = gram.diagonal(dim1=-2, dim2=-1).real
        root = torch.linalg.cholesky_ex(gram + torch.diag_embed(RIDGE * powers + (powers == 0))).L
        return torch.linalg.solve_triangular(root.mH, matched, upper=True, left=False).to(received)

    def point(self, seen: Observed, rows: Tensor, variables: Variables, final: bool) -> Point:
        """Return the network at those variables, for Y and any errors' leakage."""
        goal, (received, *leakage) = self.goal, seen
        basis = mixing = self.mixing(received, variables)
        columns = mixing[:, :, None]
        leakage = [(columns.mH @ each @ columns).sum(1, keepdim=True) for each in leakage]
        inner = [mixed(received, mixing), *leakage]
        precoder = powers = None
        if self.precoded:
            powers = goal.uplink_powers(inner, rows, variables, final)
            precoder = goal.precoder(inner, powers)
            basis = mixing.to(precoder) @ precoder
        else:
            inner = [intensity(inner[0]), *(q.diagonal(dim1=-2, dim2=-1).real for q in inner[1:])]
        gains = mean_gains(inner, precoder)
        with torch.set_grad_enabled(variables["prices"].requires_grad):
            shares = goal.shares(gains, rows, variables, final)
        return Point(mixing, precoder, powers, gains, shares, intensity(basis).sum(-2))

    def loss(
        self, point: Point, rows: Tensor, variables: Variables, smooth: bool = False
    ) -> Tensor:
        """Return the goal's loss ``[n]``, with the powers scaled to keep all limits."""
        excess = point.excess
        if smooth:
            excess = pad(point.loads, (0, 1), value=1).norm(SHARPNESS, -1)[:, None, None]
        costs = {COSTS: point.costs.sum(1, keepdim=True) / excess}
        return self.goal.loss(point.gains / excess[..., None], rows, variables | costs)

    @torch.enable_grad()
    def slopes(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool = False
    ) -> tuple[Point, Tensor, Tensor, Variables]:
        """Return the point, its loss at the prices, and the slopes in the gains and variables."""
        moving = with_gradients({n: v for n, v in variables.items() if n != "prices"})
        point = self.point(seen, rows, variables | moving, final)
        costs = {COSTS: point.costs.sum(1, keepdim=True)}
        loss = self.goal.loss(point.gains.requires_grad_(), rows, moving | costs)
        weights, slopes = gradients(loss, point.gains, moving)
        point = Point._make(None if each is None else each.detach() for each in point)
        prices, spare = variables["prices"], 1 - point.loads
        is_free = torch.where(spare > 0, prices > self._lowest_price, prices < LOG_PRICE_RANGE)
        return point, loss.detach(), weights, slopes | {"prices": (spare * is_free).to(prices)}

    @torch.no_grad()
    def fitted(
        self, seen: Observed, variables: Variables, steps: int, final: bool = False
    ) -> tuple[Tensor, Variables]:
        """Return the least loss in so many steps of the variables alone, and those variables."""
        rows, signs = torch.arange(len(seen[0])), SignSteps(variables, 1.0)
        best = {name: values.clone() for name, values in variables.items()}
        least = torch.full_like(variables["prices"][:, 0], math.inf).double()
        for step in range(steps):
            signs.scale = min(1.0, 0.01 ** (2 * step / steps - 1))  # the second half settles
            point, _, _, slopes = self.slopes(seen, rows, variables, final)
            loss = self.loss(point, rows, variables).double()
            better, least = loss < least, least.fmin(loss)
            for name, values in variables.items():
                best[name][better] = values[better]
            variables = signs.moved(variables, slopes)
        return least, best


class NetworkObjective(GoalObjective):
    """A goal as the search's objective, for a network with several access points."""

    never_held = "prices", "routes"  # they decide who serves whom, which the beams depend on

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.sees_gains, self.max_min_ratios = False, None
        self.cooperation = Cooperation(self.goal, self.precoded, self.problem.strengths)
        self.variables = self.cooperation.variables

    @property
    def model_shape(self) -> tuple[int, int, int]:
        return 1, self.topology.users, self.topology.users

    def plan(self, usual: Plan) -> Plan:
        """Return a plan whose steps suit a moving mixing. Its numbers were found by trial.

        So many atoms make up for rounding to a fine grid with little help.
        """
        if not self.topology.suits_newton:
            return super().plan(usual)
        count, plan = len(self.topology.senders), usual
        if self.may_have_kinks or isinstance(self.goal.level, Tensor):
            plan = plan.for_unknown_loss(1).longer(3)
        if isinstance(self.goal, Utility):
            plan = replace(plan, first_noise=0.45, starts_at_high_snr=0.5)
        plan = replace(plan, damping=0.6 / math.sqrt(count), momentum=0.8, fine_rounding=0.15)
        return plan.longer(0.8 * max(1, count / 4) ** 0.2)

    def starts(self, phases: Tensor, count: int) -> tuple[Tensor, Variables]:
        headroom, variables = super().starts(phases, count)
        return headroom + headroom.clamp(max=EXTRA_HEADROOM_DB), variables

    @torch.no_grad()
    def start_from(self, warm_start: Any) -> None:
        """Fit the variables to the warm start's phases, beginning with any powers that it has."""
        problem, variables = self.problem, dict(self.variables)
        if isinstance(warm_start, Solution) and warm_start.power_w.shape == problem.served.shape:
            earlier = problem.design_of(warm_start)
            priced = earlier._replace(shares=earlier.shares.mean(1, keepdim=True))
            variables |= self.goal.variables_for(priced, None) or {}
            if "routes" in variables:
                variables["routes"] = earlier.shares.clamp(min=LEAST_SHARE).log()
        phases = warm_phases(warm_start).to(problem.zero_phases()).nan_to_num(0)
        variables = {name: values.to(phases) for name, values in variables.items()}
        seen = self.observe(problem.on_grid(phases).to(phases), self.channels)
        self.warm_variables = self.cooperation.fitted(seen, variables, STEPS_FOR_WARM_START)[1]
        self.variables = {n: self.warm_variables[n] for n in variables} | self.goal.variables

    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        point = self.cooperation.point(seen, rows, variables, False)
        # L-BFGS finds the prices by the loss's gradient, and would stop at a kink.
        return self.cooperation.loss(point, rows, variables, not self.topology.suits_newton)

    def slopes(
        self, observed: Observed, rows: Tensor, variables: Variables, noises: Tensor
    ) -> Slopes:
        seen, noises, precoding = self.seen(observed, noises), noises[:, None], None
        point, loss, weights, of_variables = self.cooperation.slopes(seen, rows, variables)
        received = mixed(observed[0], point.mixing)
        if point.precoder is not None and (powers := point.uplink_powers) is not None:
            beams, sinrs = point.precoder.to(received), sinr(point.gains.mT, powers, 1.0)
            received = (received.to(point.precoder) @ point.precoder).to(beams)
            precoding = Precoding(beams, powers / noises, sinrs)
        weights = weights.to(noises) / noises[..., None]
        return Slopes(loss, received, weights, of_variables, precoding, point.mixing)

    def remixed(self, slopes: Slopes, variables: Variables) -> Slopes:
        if self.precoded or slopes.mixing is None:  # a precoder keeps the nulls by itself
            return slopes
        return slopes._replace(mixing=self.cooperation.mixing(slopes.mixing, variables))

    def fitted(self, seen: Observed, variables: Variables, steps: int) -> tuple[Tensor, Variables]:
        return self.cooperation.fitted(seen, variables, steps)

    def curves(self, seen: Observed, rows: Tensor, variables: Variables) -> dict[str, Tensor]:
        """Return the rates at the mean gains."""
        point = self.cooperation.point(seen, rows, variables, False)
        shares = point.shares / point.excess
        rates = users_rates(point.gains.to(shares), shares)
        own = self.goal.curves(rates, point.costs * shares, rows)
        return own | {"min_rate": rates.amin(-1), "rates": rates}

    def allocation(
        self, seen: Observed, rows: Tensor, variables: Variables, final: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the mean gains, the shares ``[n, A, K]``, and any precoder ``[n, A, N, K]``."""
        point = self.cooperation.point(seen, rows, variables, final)
        shares = point.costs * point.shares / point.excess
        if point.precoder is None:
            return point.gains, shares, None
        beams = point.mixing.to(point.precoder) @ point.precoder
        norms, any_beam = point.costs[:, :, None].sqrt(), torch.eye(beams.shape[-2], 1).to(beams)
        return point.gains, shares, torch.where(norms == 0, any_beam, beams / norms)


def digital_min_rate(channels: Tensor) -> Tensor:
    """Return the max-min rate ``[B]`` of a precoder, for scaled ``[B, A, K, antennas]``."""
    return _digital_rates(channels, fair=True, final=True).amin(-1)


def digital_sum_rate(channels: Tensor) -> Tensor:
    """Return the sum rate ``[B]`` of a local optimum, or of max-min fairness if that is higher."""
    return torch.maximum(*(_digital_rates(channels, fair, False).sum(-1) for fair in (False, True)))


def _digital_rates(channels: Tensor, fair: bool, final: bool) -> Tensor:
    channels = channels.where(intensity(channels).sum((1, 2, 3), True).isfinite(), 0)
    strengths, rows = intensity(channels).sum(-1), torch.arange(len(channels))
    goal: Goal = MaxMin(TotalLimit(), None)
    if not fair:
        served = strengths.sum(1, keepdim=True) > 0
        goal = Utility(lambda rates, _: rates.sum(-1), served, TotalLimit(), True, False)
    cooperation = Cooperation(goal, True, strengths)
    # No precoder gains from more antennas than the users' channels span.
    seen = [torch.linalg.qr(channels.mH).R.mH]
    first = {name: values.to(strengths) for name, values in cooperation.variables.items()}
    _, variables = cooperation.fitted(seen, first, STEPS_FOR_REFERENCES, final)
    point = cooperation.point(seen, rows, variables, True)
    return users_rates(point.gains, point.shares / point.excess).nan_to_num(0)
