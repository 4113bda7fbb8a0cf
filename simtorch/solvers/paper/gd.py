"""The paper's Algorithm 3, which maximises its bound on the mean minimum rate.

The bound rises as zeta falls, the sum over users of 1 / mean wanted power.
"""

import torch
from torch import Tensor

from simtorch.metrics.fading import mean_gains, rayleigh_capacity, snr_bound, zeta
from simtorch.optim import LineSearchAscent
from simtorch.power import min_zeta_power_gp
from simtorch.search.record import Trace
from simtorch.solvers.paper.gda import ROUND_TOLERANCE, Alternating
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.problem import StatisticalProblem

# The step starts at 1 and only ever shrinks, so the objective's scale decides how far it gets.
# 100 ln(zeta) has the minima of zeta, and makes the first step too long rather than too short.
LOG_ZETA_SCALE = 100.0
TRUE_RATE_EVERY = 10
# From exactly zero the phases would keep the stack's mirror symmetry, and end on a saddle.
NUDGE = 1e-6


class GpGd(Alternating):
    """Powers by a geometric program and gradient descent on zeta in turn, then rounding."""

    def __call__(self, problem: StatisticalProblem) -> Solution:
        return _alternate(problem, self)


class EqualRandomPolicy(Scheme):
    """One draw of random phases, with equal powers."""

    def __call__(self, problem: StatisticalProblem) -> Solution:
        phases = problem.random_phases()
        shares = phases.new_full((1, problem.users), 1 / problem.users, dtype=torch.float64)
        return problem.solution(phases, shares)


def _alternate(problem: StatisticalProblem, options: Alternating) -> Solution:
    steps, total = options.steps, options.rounds * options.steps
    zeros = problem.zero_phases()
    nudge = NUDGE * problem.draws.phases("nudge", *zeros.shape[1:])
    phases, trace = nudge.to(zeros).requires_grad_(), Trace(1)

    def covariances() -> Tensor:
        return problem.covariances(problem.stack.beamformer(phases, users=problem.users))

    def merit() -> Tensor:
        return -LOG_ZETA_SCALE * zeta(covariances(), shares).log()

    reached, converged, step = torch.inf, False, 0
    while step < total and not converged:
        shares = min_zeta_power_gp(mean_gains(covariances().detach()), 1.0)
        ascent = LineSearchAscent([phases], shrink=options.shrink, slope=options.slope)
        for index in range(steps):
            inverse_snr = (-ascent.step(merit).double() / LOG_ZETA_SCALE).exp()
            curves = {"upper_bound": rayleigh_capacity(inverse_snr), "phase_step": ascent.step_size}
            if index % TRUE_RATE_EVERY == 0 or index == steps - 1:
                curves["min_rate"] = problem.min_rate(problem.beams(phases.detach()), shares, 1e-4)
            trace.record(step := step + 1, None, noise_zeta=inverse_snr, **curves)
            problem.progress(step / total)
        converged = abs(float(inverse_snr) - reached) <= ROUND_TOLERANCE * float(inverse_snr)
        reached = float(inverse_snr)

    final = problem.on_grid(phases.detach())
    seen = problem.covariances(problem.beams(final))
    shares = min_zeta_power_gp(mean_gains(seen), 1.0)
    bound = float(snr_bound(seen, shares, 1.0))
    return problem.solution(
        final, shares, trace.history(), torch.tensor(converged), upper_bound=bound
    )
