"""The baselines of a fixed policy, with the same knowledge: digital arrays, and time division."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.metrics.fading import mean_gains, rayleigh_capacity
from simtorch.metrics.instantaneous import capacity, power_gains
from simtorch.optim import BatchedLBFGS
from simtorch.power import max_min_power
from simtorch.power.precoding import beam_gains, dual_powers, mmse_beams
from simtorch.search.minimize import minimize
from simtorch.search.objective import Objective, Observed, Variables
from simtorch.search.plan import Plan, SearchOptions, Stage
from simtorch.solvers.statistical.exact import SEARCH_TOLERANCE
from simtorch.solvers.statistical.problem import StatisticalProblem

STARTS = 4
STEPS = 60
POWER_ITERATIONS = BALANCING_ROUNDS = 20
NOISES = (1.0, 0.5, 0.0)  # as shares of the decibels from the true noise up to an SNR of 1
ONE_BEAM = Plan([Stage(200, noise=0.0)], grid_noise=0.0, freeze_steps=10, anneal_passes=0)


def digital_policy_rate(problem: StatisticalProblem, atoms: Tensor) -> float:
    """Return the mean minimum rate of one precoder for all fading, on antennas at ``atoms``.

    The precoder has the whole budget, and is the best of a few local optima: from random starts,
    and from ``_for_strongest_paths``. It is optimised and scored as a stack's policy is.
    """
    elements, users = problem.stack.geometry.sizes[-1], problem.users
    device = problem.zero_phases().device
    drawn = Draws(problem.draws.seed, range(STARTS)).normal("precoder", len(atoms), users)
    pairs = torch.view_as_real(drawn / drawn[0].norm()).to(device).requires_grad_()
    ones = pairs.new_ones(users)  # the powers are in the columns' norms

    def placed(precoder: Tensor) -> Tensor:
        whole = precoder.new_zeros(len(precoder), elements, users)
        return whole.index_copy(1, atoms.to(device), precoder)

    def beams(point: Tensor) -> Tensor:
        return placed(torch.view_as_complex(point / point.flatten(1).norm(dim=1).view(-1, 1, 1, 1)))

    def inverse_snr(point: Tensor) -> Tensor:
        return mean_gains(problem.covariances(beams(point))).reciprocal().sum(-1)

    def inverse_rate(powers: Tensor, point: Tensor) -> Tensor:
        return 1 / problem.min_rate(beams(point), powers, SEARCH_TOLERANCE)

    def descend(loss: Callable[[Tensor], Tensor]) -> Tensor:
        optimizer = BatchedLBFGS([pairs], lr=0.3, tolerance=1e-5)
        for _ in range(STEPS):
            reached = optimizer.step(lambda rows, point: loss(point).log())
        return reached

    descend(inverse_snr)
    weakest = float(inverse_snr(pairs.detach()).min().clamp(max=1))
    for noise in NOISES:
        if noise == 0:
            direct = _for_strongest_paths(
                lambda v: problem.covariances(placed(v[None]))[0], drawn[0].to(device)
            )
            pairs = torch.cat([pairs.detach(), torch.view_as_real(direct)[None]]).requires_grad_()
        reached = descend(partial(inverse_rate, ones * weakest**noise))
    best = beams(pairs.detach())[reached.nan_to_num(torch.inf).argmin()]
    return float(problem.held_out_min_rate(best, ones))


def _for_strongest_paths(covariances: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Return the max-min precoder ``[n, K]`` for each user's strongest eigenvector alone.

    For a line of sight that is the optimum, which random starts miss where users are close.

    Args:
        covariances: From beams ``[n, K]`` to the covariances ``[K, K, K]`` of what users receive.
        start: Any such beams.
    """
    beams, users = start, start.shape[1]
    for _ in range(POWER_ITERATIONS):  # the gradient of v^H R v is R v, so no R is written out
        with torch.enable_grad():
            gains = mean_gains(covariances(beams.requires_grad_()))
            (beams,) = torch.autograd.grad(gains.log().sum(), beams)
    basis = torch.linalg.qr(beams).Q
    basis = torch.nn.functional.pad(basis, (0, users - basis.shape[1]))
    values, vectors = torch.linalg.eigh(covariances(basis))
    received = values[:, -1:].sqrt() * vectors[..., -1].conj()
    powers = partial(max_min_power, budget_w=1.0, noise_w=1.0)
    precoder = mmse_beams(received, dual_powers(received, powers, BALANCING_ROUNDS))
    return basis @ (precoder * powers(beam_gains(received, precoder)).sqrt())


@torch.no_grad()
def time_division_rate(problem: StatisticalProblem) -> float:
    """Return E[min_k log2(1 + SNR_k) / K], if each user has the whole budget 1/K of the time.

    All K slots see the same fading, and the stack switches phases between them at no cost. Each
    slot's phases lie on the same grid as a policy's, and maximise that user's mean gain.
    """
    users, objective = problem.users, _MeanGain(problem)
    draws, options = Draws(problem.draws.seed, range(users)), SearchOptions(starts=2)
    found = minimize(objective, options, problem.bits, draws, problem.progress)
    beams = problem.beams(found.phases)
    if problem.held_out is None:
        gains = mean_gains(problem.covariances(beams)).diagonal()
        return float(rayleigh_capacity((1 / gains).sum())) / users
    snr = power_gains(torch.einsum("skm,kmk->sk", problem.held_out, beams))
    return float(capacity(snr.amin(-1)).mean()) / users


class _MeanGain(Objective):
    """K problems, of which the k-th maximises user k's mean gain."""

    def __init__(self, problem: StatisticalProblem) -> None:
        super().__init__(problem.topology, problem.users)
        self.problem = problem

    def plan(self, usual: Plan) -> Plan:
        return ONE_BEAM

    def loss(self, seen: Observed, rows: Tensor, variables: Variables) -> Tensor:
        gains = mean_gains(self.problem.covariances(seen[0].squeeze(1)))
        return -gains.gather(1, rows[:, None])[:, 0].log()
