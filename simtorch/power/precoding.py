"""A digital precoder in front of the stack, by uplink-downlink duality. The noise is 1.

``received`` is Y = H V, ``[..., K, N]``. Under a total limit, whatever SINRs a precoder can give
are given by the MMSE receivers of an uplink with the same total power, used as beams. With errors,
``leakage`` is each user's Q_k, ``[..., K, N, N]``: a beam u leaks u^H Q_k u more to it, on average.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from simtorch.metrics.instantaneous import split_gains
from simtorch.physics.units import intensity

SETTLED = 1e-9  # the relative change of the powers at which their rounds end early


def beam_gains(received: Tensor, beams: Tensor, leakage: Tensor | None = None) -> Tensor:
    """Return the mean gains ``[..., K, K]`` of ``beams [..., N, K]``."""
    gains = intensity(received.to(beams) @ beams)
    if leakage is None:
        return gains
    beams = beams[..., None, :, :]
    return with_leaks(gains, (beams.conj() * (leakage.to(beams) @ beams)).real.sum(-2))


def with_leaks(gains: Tensor, from_errors: Tensor) -> Tensor:
    """Add the errors' leakage to the interference. A user's own beam gains nothing from it."""
    return gains + split_gains(from_errors)[1]


def mmse_beams(received: Tensor, uplink_powers: Tensor, leakage: Tensor | None = None) -> Tensor:
    """Return ``[..., N, K]``: (I + Y^H diag(q) Y)^-1 Y^H with unit columns, for q ``[..., K]``.

    With errors, each beam should also avoid the sum of the other users' q_k Q_k. The mean of those
    K sums stands in for each, so that one matrix serves all.
    """
    whitened = received = received.to(torch.complex128)
    users, antennas = received.shape[-2:]
    identity = torch.eye(users, antennas, dtype=torch.float64, device=received.device)
    if leakage is not None:
        covariance = (1 - 1 / users) * (uplink_powers[..., None, None] * leakage.to(received)).sum(
            -3
        )
        covariance = covariance + torch.eye(antennas).to(identity)
        whitened = torch.linalg.solve_ex(covariance, received, left=False).result
    matrix = whitened @ received.mH * uplink_powers[..., None, :] + identity[:, :users]
    beams = torch.linalg.solve_ex(matrix, whitened).result
    power = intensity(beams).sum(-1, keepdim=True)
    blocked = power == 0  # any beam will do
    return torch.where(blocked, identity, beams * power.masked_fill(blocked, 1).rsqrt()).mH


def powers_behind(received: Tensor, beams: Tensor) -> Tensor:
    """Return the q ``[..., K]`` for which ``mmse_beams`` gives these beams, or 0 where any would.

    With W = Y^H A, the matrix A + diag(q) Y W is diagonal, so its other entries give q.
    """
    others = 1 - torch.eye(beams.shape[-1], device=beams.device)
    leaked, mix = received @ beams * others, torch.linalg.pinv(received.mH) @ beams
    return (-(mix * leaked.conj()).real.sum(-1) / intensity(leaked).sum(-1)).nan_to_num(0, 0, 0)


@torch.no_grad()
def dual_powers(
    received: Tensor,
    powers_for: Callable[[Tensor], Tensor],
    rounds: int,
    leakage: Tensor | None = None,
) -> Tensor:
    """Return the uplink's powers, after finding them and their ``mmse_beams`` in turn.

    This algorithm of Schubert and Boche (IEEE Trans. Veh. Technol., 2004) converges faster than
    linearly. ``powers_for`` takes the uplink's gains ``[..., K, K]`` to the goal's powers.
    """
    received = received.to(torch.complex128)
    powers = powers_for(torch.diag_embed(intensity(received).sum(-1)))
    for _ in range(rounds):
        gains = beam_gains(received, mmse_beams(received, powers, leakage), leakage)
        powers, last = powers_for(gains.mT), powers
        if rounds > 1 and not ((powers - last).abs() > SETTLED * last).any():
            break
    return powers
