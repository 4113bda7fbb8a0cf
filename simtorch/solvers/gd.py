"""The paper's Algorithm 3, which optimises its bound on the mean minimum rate."""

import torch
from torch import Tensor

from simtorch.errors import check_integer
from simtorch.metrics.snr_bound import mean_gains, rayleigh_capacity, snr_bound, zeta
from simtorch.nn.quantizer import quantize
from simtorch.optim import LineSearchAscent
from simtorch.power import min_zeta_power_gp
from simtorch.solvers.gda import ROUND_TOLERANCE
from simtorch.solvers.policy import StatisticalProblem
from simtorch.solvers.solution import Solution, Trace

# The step starts at 1 and only ever shrinks, so the objective's scale decides how far it gets.
# 100 ln(zeta) has the minima of zeta, and makes the first step too long rather than too short.
LOG_ZETA_SCALE = 100.0
TRUE_RATE_EVERY = 10


def gp_gd(
    problem: StatisticalProblem,
    rounds: int = 8,
    steps: int = 100,
    shrink: float = 0.8,
    slope: float = 0.3,
) -> Solution:
    """GP powers and gradient descent on zeta in turn, then rounding.

    ``shrink`` and ``slope`` are the paper's kappa_2 and nu_2.
    """
    total = check_integer("rounds", rounds) * check_integer("steps", steps)
    problem.progress(0.0)
    phases, trace = problem.zero_phases().requires_grad_(), Trace(1)

    def covariances() -> Tensor:
        return problem.covariances(problem.stack.beamformer(phases, users=problem.users))

    def merit() -> Tensor:
        return -LOG_ZETA_SCALE * zeta(covariances(), shares).log()

    reached, converged, step = torch.inf, False, 0
    while step < total and not converged:
        shares = min_zeta_power_gp(mean_gains(covariances().detach()), 1.0)
        ascent = LineSearchAscent([phases], shrink=shrink, slope=slope)
        for index in range(steps):
            inverse_snr = (-ascent.step(merit).double() / LOG_ZETA_SCALE).exp()
            curves = {"upper_bound": rayleigh_capacity(inverse_snr), "phase_step": ascent.step_size}
            if index % TRUE_RATE_EVERY == 0 or index == steps - 1:
                curves["min_rate"] = problem.min_rate(problem.beams(phases.detach()), shares, 1e-4)
            trace.record(step := step + 1, None, noise_zeta=inverse_snr, **curves)
            problem.progress(step / total)
        converged = abs(float(inverse_snr) - reached) <= ROUND_TOLERANCE * float(inverse_snr)
        reached = float(inverse_snr)

    final = quantize(phases.detach().double(), problem.bits)
    seen = problem.covariances(problem.beams(final))
    shares = min_zeta_power_gp(mean_gains(seen), 1.0)
    bound = float(snr_bound(seen, shares, 1.0))
    return problem.solution(
        final, shares, trace.history(), torch.tensor(converged), upper_bound=bound
    )


def equal_random_policy(problem: StatisticalProblem) -> Solution:
    """One draw of random phases, with equal powers."""
    phases = problem.random_phases()
    shares = phases.new_full((1, problem.users), 1 / problem.users, dtype=torch.float64)
    return problem.solution(phases, shares)
