"""The paper's Algorithms 1 and 2, and the benchmarks that are made of their parts.

Powers come from a geometric program (GP), and phases from gradient descent-ascent (GDA).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simtorch.errors import check_integer, check_number, check_positive
from simtorch.metrics.instantaneous import capacity, sinr
from simtorch.optim import LineSearchAscent, SimplexDescent
from simtorch.power import max_min_power_gp
from simtorch.search.record import Trace
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Refinement, Scheme
from simtorch.solvers.solution import Solution, Status

ROUND_TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Alternating(Scheme):
    """The numbers of rounds and steps, which the paper leaves open, and its kappa and nu.

    In the line search, ``shrink`` (kappa) cuts a step that gains less than ``slope`` (nu) of the
    first-order prediction.
    """

    uses_gp = True

    rounds: int = 8
    steps: int = 100
    shrink: float = 0.8
    slope: float = 0.3

    def __post_init__(self) -> None:
        check_integer("rounds", self.rounds)
        check_integer("steps", self.steps)
        check_number("shrink", self.shrink, 0.01, 0.99)
        check_number("slope", self.slope, 0, 0.99)


@dataclass(frozen=True, kw_only=True)
class Gda(Alternating):
    """The options of GDA. ``tau`` is the user weights' step size over the phases' step size."""

    tau: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("tau", self.tau)


class GpGdaContinuous(Gda):
    """GP powers and continuous GDA phases in turn."""

    def __call__(self, problem: Problem) -> Solution:
        return _alternate(replace(problem, bits=None), self, optimise_power=True)


class GpGda(Gda, Refinement):
    """The paper's scheme: GP and GDA in turn, then rounding the phases and one more GP."""

    @property
    def base(self) -> Scheme:
        return GpGdaContinuous(**vars(self))

    def refine(self, problem: Problem, solution: Solution) -> Solution:
        converged = solution.status == Status.CONVERGED
        return problem.solution(solution.phases, _gp_shares, solution.history, converged)


class EqualGda(Gda):
    """``GpGda`` with equal powers, and the same rounds and steps."""

    uses_gp = False

    def __call__(self, problem: Problem) -> Solution:
        return _alternate(problem, self, optimise_power=False)


class GpRandom(Scheme):
    """Random phases with GP powers."""

    uses_gp = True

    def __call__(self, problem: Problem) -> Solution:
        return problem.solution(problem.random_phases(), _gp_shares)


class EqualRandom(Scheme):
    """Random phases with equal powers."""

    def __call__(self, problem: Problem) -> Solution:
        return problem.solution(problem.random_phases(), problem.equal_shares())


def _gp_shares(gains: Tensor) -> Tensor:
    return max_min_power_gp(gains, budget_w=1.0, noise_w=1.0)


def _alternate(problem: Problem, options: Gda, optimise_power: bool) -> Solution:
    """Run Algorithm 1: powers and phases in turn. Each round starts from the last one's phases."""
    phases = problem.zero_phases()
    trace = Trace(len(phases))
    worst = phases.new_zeros(len(phases))
    running = torch.ones_like(worst, dtype=torch.bool)
    shares = problem.equal_shares().to(phases)
    for first_step in range(0, options.rounds * options.steps, options.steps):
        rows = running.nonzero()[:, 0]
        if len(rows) and optimise_power:
            shares[rows] = _gp_shares(problem.gains(phases[rows], rows))
        phases[rows], reached = _gda(
            problem, rows, phases[rows], shares[rows], options, trace, first_step
        )
        running[rows] = (reached - worst[rows]).abs() > ROUND_TOLERANCE * reached
        worst[rows] = reached
    final_shares = _gp_shares if optimise_power else problem.equal_shares()
    return problem.solution(phases, final_shares, trace.history(), converged=~running)


def _gda(
    problem: Problem,
    rows: Tensor,
    phases: Tensor,
    shares: Tensor,
    options: Gda,
    trace: Trace,
    first_step: int,
) -> tuple[Tensor, Tensor]:
    """Run Algorithm 2 on f = sum of lambda_k SINR_k. Return the phases and the least SINR."""
    served = problem.served[rows]
    weights = problem.equal_shares()[rows].to(phases).requires_grad_()
    descent = SimplexDescent([weights])
    ascent = LineSearchAscent([phases.requires_grad_()], shrink=options.shrink, slope=options.slope)
    running, epsilon = torch.ones_like(rows, dtype=torch.bool), phases.new_ones(len(rows))
    with torch.no_grad():
        sinrs = sinr(problem.gains(phases, rows), shares, 1.0)
    trials: list[tuple[Tensor, Tensor, Tensor]] = []

    def f_of_weights() -> Tensor:
        # A blocked user must not look like the worst one, or it would draw all the weight.
        return (weights * sinrs.where(served, sinrs.amax(-1, keepdim=True))).sum(-1)

    def f_of_phases(some: Tensor, trial: Tensor) -> Tensor:
        values = sinr(problem.gains(trial, rows[some]), shares[some], 1.0)
        f = (weights.detach()[some] * values).sum(-1)
        trials.append((some, f.detach(), values.detach()))
        return f

    for step in range(first_step + 1, first_step + options.steps + 1):
        if not running.any():
            trace.record(step)
            continue
        descent.step(f_of_weights, lr=epsilon * running)
        reached = ascent.step(f_of_phases)
        # The line search has already worked out the SINRs at the point that it took.
        some, f, values = map(torch.cat, zip(*trials, strict=True))
        taken = f == reached[some]
        sinrs[some[taken]] = values[taken]
        trials.clear()
        running, rates = ascent.active, capacity(sinrs)
        epsilon = options.tau * ascent.step_size
        curves = {"min_rate": rates.amin(-1), "rates": rates, "lambda": weights}
        sizes = {"phase_step": ascent.step_size, "lambda_step": epsilon}
        trace.record(step, rows, **curves, **sizes)
        problem.progress(step / (options.rounds * options.steps))
    return phases.detach(), sinrs.where(served, torch.inf).amin(-1)
