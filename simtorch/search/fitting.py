"""Fitting what is received to a target matrix, up to a complex factor."""

from dataclasses import replace

import torch
from torch import Tensor

from simtorch.physics.units import intensity
from simtorch.search.objective import Objective
from simtorch.search.plan import PLAN
from simtorch.search.views import View

FITTING = replace(PLAN, grid_noise=0.0)  # a fit has no noise to raise
EXACT = 1e-32  # the error of a fit that has none, whose logarithm has to be finite


def best_factor(matrices: Tensor, target: Tensor) -> Tensor:
    """``[...]``, the alpha that brings alpha X nearest to the target, both ``[..., R, S]``."""
    power = intensity(matrices).sum((-2, -1))
    return (matrices.conj() * target).sum((-2, -1)) / power.masked_fill(power == 0, 1)


def nmse(matrices: Tensor, target: Tensor) -> Tensor:
    """``[...]``, |alpha X - T|^2 / |T|^2 in the Frobenius norm, for that alpha."""
    missed = best_factor(matrices, target)[..., None, None] * matrices - target
    power = intensity(target).sum((-2, -1))
    return (intensity(missed).sum((-2, -1)) / power.masked_fill(power == 0, 1)).where(power > 0, 1)


def fit_objective(view: View, targets: Tensor) -> Objective:
    """For a view that sees matrices like ``targets [B, R, S]`` first."""
    norms = torch.linalg.matrix_norm(targets, keepdim=True)
    units = view.optics.cast(targets / norms.masked_fill(norms == 0, 1))
    return Objective(
        view,
        loss=lambda *seen: (nmse(seen[0], units[seen[-2]]) + EXACT).log(),
        curves=lambda *seen: {"nmse": nmse(seen[0], units[seen[-2]])},
        has_steep_prices=True,
    )
