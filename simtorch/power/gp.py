"""The paper's geometric programs, as cvxpylayers in log-space.

The solver does not raise when it fails. So every solution is compared with the optimum that the
closed form certifies, and one that falls short is replaced by it, with a warning. The layers
can be differentiated only once, so higher derivatives come from the closed form.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import as_tensor, warn
from simtorch.kernels import threads
from simtorch.metrics.instantaneous import sinr
from simtorch.power.closed_form import coupling_matrix, max_min_power, min_zeta_power

SHORTFALL = 1e-5
NEGLIGIBLE = 1e-12
MOST_THREADS = 4
SOLVER_ARGS = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-11,
}


def max_min_power_gp(
    gains: Tensor, budget_w: float, noise_w: float, weights: Tensor | None = None
) -> Tensor:
    """Return ``max_min_power``, solved as the paper's geometric program (P2.2). Differentiable."""
    gains = as_tensor("gains", gains)
    exact = max_min_power(gains.double(), budget_w, noise_w, weights) / budget_w
    served, noise = exact > 0, noise_w / budget_w
    # With sum(p) = 1, user k's constraint is t sum_j A_kj p_j / p_k <= 1.
    matrix = coupling_matrix(gains, noise, weights) * served[..., None, :]
    # Powers are measured in units that balance the matrix, which may span many decades.
    unit = (matrix.sum(-1) / matrix.sum(-2)).detach().sqrt().where(served, NEGLIGIBLE)
    balanced = matrix * unit[..., None, :] / unit[..., None]
    balanced = balanced / balanced.detach().amax((-2, -1), keepdim=True)
    log_matrix = balanced.clamp(min=NEGLIGIBLE).log().flatten(-2)
    shares = _shares(_solve(_max_min_layer(gains.shape[-1]), log_matrix) + unit.log(), served)
    # The solver leaves a user who needs almost no power a little more than it needs. Giving each
    # what its constraint asks for removes that slack, and cannot lower the least SINR.
    needs = (matrix * shares[..., None, :]).sum(-1)
    shares = needs / needs.sum(-1, keepdim=True).clamp(min=1e-300)

    def least_sinr(power: Tensor) -> Tensor:
        ratio = sinr(gains.double(), power, noise) / (1 if weights is None else weights)
        return ratio.masked_fill(~served, torch.inf).amin(-1)

    return (budget_w * _replace_failures(shares, exact, least_sinr)).to(gains.dtype)


def min_zeta_power_gp(mean_gains: Tensor, budget_w: float) -> Tensor:
    """Return ``min_zeta_power``, solved as the paper's geometric program (P6.1). Differentiable."""
    mean_gains = as_tensor("mean_gains", mean_gains)
    exact = min_zeta_power(mean_gains.double(), budget_w) / budget_w
    served = exact > 0
    cost = served / mean_gains.double().where(served, 1)
    log_cost = (cost / cost.detach().amax(-1, keepdim=True)).clamp(min=NEGLIGIBLE**2).log()
    shares = _shares(_solve(_min_zeta_layer(cost.shape[-1]), log_cost), served)

    def inverse_zeta(power: Tensor) -> Tensor:
        return 1 / (cost / power.where(served, 1)).sum(-1)

    return (budget_w * _replace_failures(shares, exact, inverse_zeta)).to(mean_gains.dtype)


@cache
def _max_min_layer(users: int) -> Any:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    log_power, log_t, log_matrix = cp.Variable(users), cp.Variable(), cp.Parameter(users * users)
    terms = cp.reshape(log_matrix, (users, users), order="C") + log_power[None]
    # One constraint for all users: CVXPY goes through K^4 columns for each that it is given.
    constraint = cp.log_sum_exp(terms, axis=1) + log_t <= log_power
    # These constraints do not change with the powers' scale, so the budget only has to fix it.
    problem = cp.Problem(cp.Maximize(log_t), [constraint, cp.sum(log_power) == 0])
    return CvxpyLayer(problem, [log_matrix], [log_power])


@cache
def _min_zeta_layer(users: int) -> Any:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    log_power, log_cost = cp.Variable(users), cp.Parameter(users)
    objective = cp.Minimize(cp.log_sum_exp(log_cost - log_power))
    problem = cp.Problem(objective, [cp.log_sum_exp(log_power) <= 0])
    return CvxpyLayer(problem, [log_cost], [log_power])


def _solve(layer: Any, parameters: Tensor) -> Tensor:
    """Return the log powers. Non-finite parameters would fail the whole batch, so they become 0."""
    flat = parameters.reshape(-1, parameters.shape[-1]).cpu()
    flat = flat.where(flat.isfinite().all(-1, keepdim=True), 0)
    # Clarabel alone releases the interpreter's lock, so more threads would only wait for that.
    jobs = {"n_jobs_forward": min(threads.count(), MOST_THREADS, max(1, len(flat)))}
    jobs |= {"n_jobs_backward": 1} if flat.requires_grad else {}
    (log_power,) = layer(flat, solver_args=SOLVER_ARGS | jobs)
    return log_power.to(parameters.device).view(*parameters.shape[:-1], -1)


def _shares(log_power: Tensor, served: Tensor) -> Tensor:
    return log_power.masked_fill(~served, -1e4).softmax(-1) * served


def _replace_failures(shares: Tensor, exact: Tensor, merit: Callable[[Tensor], Tensor]) -> Tensor:
    with torch.no_grad():
        good = merit(shares) >= (1 - SHORTFALL) * merit(exact)
        failures = int((~good & (exact > 0).any(-1)).sum())
    if failures:
        warn(
            "The GP solver fell short of the optimum in some realisations; they got the closed "
            "form's powers instead."
        )
    return _HigherOrderFromExact.apply(shares.where(good[..., None], exact), exact)


class _HigherOrderFromExact(torch.autograd.Function):
    """Return ``solved``. A gradient that will itself be differentiated flows into ``exact``."""

    @staticmethod
    def forward(ctx: Any, solved: Tensor, exact: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return solved.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor | None]:
        return (None, upstream) if torch.is_grad_enabled() else (upstream, None)
