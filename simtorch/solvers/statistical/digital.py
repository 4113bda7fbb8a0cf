"""Digital arrays with statistical CSI: the baselines for a fixed policy, with its knowledge."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.metrics.fading import mean_gains
from simtorch.optim import BatchedLBFGS
from simtorch.power import max_min_power
from simtorch.power.precoding import beam_gains, best_beams
from simtorch.solvers.statistical.exact import SEARCH_TOLERANCE
from simtorch.solvers.statistical.problem import StatisticalProblem, sample_rates

STARTS = 4
STEPS = 60
POWER_ITERATIONS = BALANCING_ROUNDS = 20
NOISES = (1.0, 0.5, 0.0)  # as shares of the decibels from the true noise up to an SNR of 1


def digital_policy_rate(problem: StatisticalProblem, atoms: Tensor) -> float:
    """The mean minimum rate of one precoder for all fading, from antennas at those ``atoms``.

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
    if problem.held_out is None:
        return float(problem.min_rate(best, ones))
    return float(sample_rates(problem.held_out, best, ones).amin(-1).mean())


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
    precoder = best_beams(received, powers, BALANCING_ROUNDS)
    return basis @ (precoder * powers(beam_gains(received, precoder)).sqrt())
