"""The paper's Algorithms 1 and 2, and the benchmarks that are made of their parts."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import check_integer, check_number, check_positive
from simtorch.metrics.instantaneous import capacity, sinr
from simtorch.optim import LineSearchAscent, SimplexDescent
from simtorch.power import max_min_power_gp
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution, Status, Trace

ROUND_TOLERANCE = 1e-4


@dataclass(frozen=True)
class GdaOptions:
    """The budget, which the paper leaves open, and its kappa_1, nu_1 and tau."""

    rounds: int = 8
    steps: int = 100
    shrink: float = 0.8
    slope: float = 0.3
    tau: float = 10.0

    def __post_init__(self) -> None:
        check_integer("rounds", self.rounds)
        check_integer("steps", self.steps)
        check_positive("tau", self.tau)
        check_number("shrink", self.shrink, 0.01, 0.99)
        check_number("slope", self.slope, 0, 0.99)


def gp_gda(problem: Problem, **options: Any) -> Solution:
    """The paper's scheme: GP powers and GDA phases in turn, then rounding. See ``GdaOptions``."""
    return rounded(problem, gp_gda_continuous(problem, **options))


def gp_gda_continuous(problem: Problem, **options: Any) -> Solution:
    """``gp_gda`` without the rounding."""
    return _alternate(replace(problem, bits=None), GdaOptions(**options), optimise_power=True)


def rounded(problem: Problem, continuous: Solution) -> Solution:
    """The paper's last step: the nearest grid phases, with the powers solved once more."""
    converged = continuous.status == Status.CONVERGED
    return problem.solution(continuous.phases, _gp_shares, continuous.history, converged)


def equal_gda(problem: Problem, **options: Any) -> Solution:
    """``gp_gda`` with equal powers, and the same rounds and steps."""
    return _alternate(problem, GdaOptions(**options), optimise_power=False)


def gp_random(problem: Problem) -> Solution:
    """Random phases with GP powers."""
    return problem.solution(problem.random_phases(), _gp_shares)


def equal_random(problem: Problem) -> Solution:
    """Random phases with equal powers."""
    return problem.solution(problem.random_phases(), problem.equal_shares())


def _gp_shares(gains: Tensor) -> Tensor:
    return max_min_power_gp(gains, budget_w=1.0, noise_w=1.0)


def _alternate(problem: Problem, options: GdaOptions, optimise_power: bool) -> Solution:
    """Algorithm 1. Each round starts from the last one's phases."""
    problem.progress(0.0)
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
    options: GdaOptions,
    trace: Trace,
    first_step: int,
) -> tuple[Tensor, Tensor]:
    """Algorithm 2 on f = sum of lambda_k SINR_k. Returns the phases and the least SINR."""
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
