"""Optimal powers in closed form.

With D the wanted gains, F the leaked ones and w the weights, the largest common SINR_k / w_k is
1 / rho(A), where A = diag(w) D^-1 (F + noise / budget), and the powers are A's Perron vector.
"""

import torch
from torch import Tensor

from simtorch.errors import as_tensor, check_positive
from simtorch.metrics.instantaneous import split_gains

EXACT, QUICK = 48, 5  # how often a matrix is squared to find its Perron vectors


def max_min_power(
    gains: Tensor, budget_w: float, noise_w: float, weights: Tensor | None = None
) -> Tensor:
    """Return the powers ``[..., K]`` that maximise the least SINR_k / weight_k: problem (P2).

    Differentiable. A user whose wanted gain is zero gets no power, and the others share it.

    Args:
        gains: ``[..., K, K]``, from ``power_gains``.
        budget_w: The total power. All powers are as radiated, with the antenna gain.
        noise_w: The noise power that every user sees.
        weights: ``[..., K]``, positive. The default is all ones.
    """
    gains = as_tensor("gains", gains)
    noise = check_positive("noise_w", noise_w) / check_positive("budget_w", budget_w)
    return (budget_w * perron_vector(coupling_matrix(gains, noise, weights))).to(gains.dtype)


def min_zeta_power(mean_gains: Tensor, budget_w: float) -> Tensor:
    """Return the powers ``[..., K]`` that minimise sum(1 / (p_k mean_gain_k)): problem (P6.1).

    Differentiable. A user whose gain is zero gets no power.
    """
    mean_gains = as_tensor("mean_gains", mean_gains)
    blocked = mean_gains == 0
    need = mean_gains.masked_fill(blocked, 1).rsqrt() * ~blocked
    total = need.sum(-1, keepdim=True)
    return check_positive("budget_w", budget_w) * need / total.masked_fill(total == 0, 1)


def least_power(gains: Tensor, sinrs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least powers ``[..., K]`` that give ``sinrs [K]`` at a noise of 1, and a mask.

    The mask ``[...]`` is true where the powers are feasible: not negative, and within a budget of
    1. Elsewhere they mean nothing. A blocked user gets no power.
    """
    return _least_power(*_target_equations(gains, sinrs))


def power_above_targets(gains: Tensor, sinrs: Tensor, parts: Tensor) -> tuple[Tensor, Tensor]:
    """Return powers that spend the whole budget and give at least ``sinrs``, and the same mask.

    Those powers form a simplex. At its corner k, user k has all that ``least_power`` leaves over,
    but for what keeps the others at their targets. ``parts [..., K]`` mix the corners.
    """
    system, need = _target_equations(gains, sinrs)
    least, reachable = _least_power(system, need)
    system = system.where(reachable[..., None, None], torch.eye(len(sinrs)).to(system))
    corners = torch.linalg.inv_ex(system).inverse.clamp(min=0)
    extra = (corners / corners.sum(-2, keepdim=True) * parts[..., None, :]).sum(-1)
    return least + (1 - least.sum(-1, keepdim=True)) * extra, reachable


def _target_equations(gains: Tensor, sinrs: Tensor) -> tuple[Tensor, Tensor]:
    """Return A and b, for which powers p reach the ``sinrs`` if A p >= b."""
    wanted, leaked = split_gains(gains.double())
    need = sinrs / wanted.masked_fill(wanted == 0, torch.inf)
    return torch.eye(len(sinrs)).to(need) - need[..., None] * leaked, need


def _least_power(system: Tensor, need: Tensor) -> tuple[Tensor, Tensor]:
    power = torch.linalg.solve_ex(system, need[..., None]).result[..., 0] * (need > 0)
    return power, (power >= 0).all(-1) & (power.sum(-1) <= 1)


def coupling_matrix(gains: Tensor, noise: float | Tensor, weights: Tensor | None = None) -> Tensor:
    """Return A, in double precision, for a budget of 1. A blocked user's row is zero."""
    wanted, leaked = split_gains(gains.double())
    need = 1 / wanted.masked_fill(wanted == 0, torch.inf)
    return (leaked + noise) * (need if weights is None else need * weights)[..., None]


def inverse_sinr(gains: Tensor, noise: float | Tensor, weights: Tensor | None = None) -> Tensor:
    """Return rho(A), ``[...]``, quickly. Of its derivatives, only the first is right.

    For Perron vectors u and p, rho = u^T A p / u^T p is stationary in both. So they can be held
    constant, and a small error in them hardly shows.
    """
    matrix = coupling_matrix(gains, noise, weights)
    projector = _perron_projector(matrix.detach(), QUICK)
    return (matrix * projector.mT).sum((-2, -1))


def max_min_slopes(gains: Tensor, noise: float | Tensor, squarings: int) -> tuple[Tensor, Tensor]:
    """Return the largest common SINR ``[...]`` at a budget of 1, and the slopes of its -log.

    Those are the derivatives in the ``gains [..., K, K]``. Both results are differentiable, and in
    the gains' own precision. Blocked users are left out, and if all are blocked the SINR is 0.
    """
    wanted, leaked = split_gains(gains)
    served, heard = wanted != 0, leaked + noise
    # The entries of A would leave the range of single precision, so its largest possible one is 1.
    weakest = wanted.detach().where(served, torch.finfo(gains.dtype).max).amin(-1, keepdim=True)
    loudest, wanted = heard.detach().amax((-2, -1), keepdim=True), wanted.where(served, 1)
    matrix = heard / loudest * (weakest * served / wanted)[..., None]
    parts = matrix * _perron_projector(matrix, squarings).mT
    root = parts.sum((-2, -1), keepdim=True)
    root = root.where(root != 0, torch.inf)
    parts, own = parts / root, torch.eye(wanted.shape[-1], dtype=torch.bool, device=gains.device)
    slopes = torch.where(own, -(parts.sum(-1) / wanted)[..., None], parts / heard)
    return (weakest[..., None] / root / loudest)[..., 0, 0], slopes


def perron_vector(matrix: Tensor, squarings: int = EXACT) -> Tensor:
    """Return the Perron vector ``[..., K]``, which adds up to 1 unless the matrix is zero."""
    vector = (matrix * _perron_projector(matrix, squarings).sum(-1)[..., None, :]).sum(-1)
    total = vector.sum(-1, keepdim=True)
    return vector / total.masked_fill(total == 0, 1)


def _perron_projector(matrix: Tensor, squarings: int) -> Tensor:
    """Return p u^T / u^T p, as the matrix to the power 2^squarings, scaled to a trace of 1."""
    # When interference dominates, -rho is nearly an eigenvalue too. The shift separates them.
    least, interval = (1e-300, 5) if matrix.dtype == torch.float64 else (1e-30, 3)
    scale = (matrix * matrix.mT).detach().sum((-2, -1), keepdim=True).sqrt().clamp(min=least)
    users = matrix.shape[-1]
    power = matrix / scale + torch.eye(users, dtype=matrix.dtype, device=matrix.device) / 4
    power = power.reshape(-1, users, users)
    for remaining in reversed(range(squarings)):
        power = torch.bmm(power, power)
        if remaining % interval == 0:
            power = power / power.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    return power.view(matrix.shape)
