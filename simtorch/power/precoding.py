"""A digital precoder in front of the stack, by uplink-downlink duality. The noise is 1.

``received`` is Y = H V, ``[..., K, N]``. Under a total limit, whatever SINRs a precoder can give
are given by the MMSE receivers of an uplink with the same total power, used as beams.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from simtorch.physics.units import intensity


def mmse_beams(received: Tensor, uplink_powers: Tensor) -> Tensor:
    """``[..., N, K]``: (I + Y^H diag(q) Y)^-1 Y^H with unit columns, for q ``[..., K]``."""
    received = received.to(torch.complex128)
    users, antennas = received.shape[-2:]
    identity = torch.eye(users, antennas, dtype=torch.float64, device=received.device)
    matrix = received @ received.mH * uplink_powers[..., None, :] + identity[:, :users]
    beams = torch.linalg.solve_ex(matrix, received).result
    power = intensity(beams).sum(-1, keepdim=True)
    blocked = power == 0  # any beam will do
    return torch.where(blocked, identity, beams * power.masked_fill(blocked, 1).rsqrt()).mH


def powers_behind(received: Tensor, beams: Tensor) -> Tensor:
    """The q ``[..., K]`` for which ``mmse_beams`` gives these. It is 0 where any would.

    With W = Y^H A, the matrix A + diag(q) Y W is diagonal, so its other entries give q.
    """
    others = 1 - torch.eye(beams.shape[-1], device=beams.device)
    leaked, mix = received @ beams * others, torch.linalg.pinv(received.mH) @ beams
    return (-(mix * leaked.conj()).real.sum(-1) / intensity(leaked).sum(-1)).nan_to_num(0, 0, 0)


@torch.no_grad()
def best_beams(received: Tensor, powers_for: Callable[[Tensor], Tensor], rounds: int) -> Tensor:
    """``mmse_beams`` and uplink powers in turn, which converges faster than linearly.

    This is the algorithm of Schubert and Boche (IEEE Trans. Veh. Technol., 2004). ``powers_for``
    takes the uplink's gains ``[..., K, K]`` to the powers that the goal wants.
    """
    received = received.to(torch.complex128)
    beams = mmse_beams(received, powers_for(torch.diag_embed(intensity(received).sum(-1))))
    for _ in range(rounds):
        beams = mmse_beams(received, powers_for(intensity(received @ beams).mT))
    return beams
