"""Fitting what is received to a target matrix, up to a complex factor."""

from dataclasses import replace

import torch
from torch import Tensor

from simtorch.physics.units import intensity
from simtorch.search.objective import Objective, Variables
from simtorch.search.plan import PLAN
from simtorch.search.views import View

# The noise falls from 5 dB above the power at even phases, and a grid stops it 6 dB lower a bit.
HEADROOM_DB, NOISE = 140.0, 10**-13.5
FITTING = replace(PLAN, grid_noise=0.92, fall_per_bit=0.047)
EXACT = 1e-32  # the error of a fit that has none, whose logarithm has to be finite


def best_factor(matrices: Tensor, target: Tensor, noise: float = 0.0) -> Tensor:
    """``[...]``, the alpha that brings alpha X nearest to the target, both ``[..., R, S]``."""
    power = intensity(matrices).sum((-2, -1)) + noise
    return (matrices.conj() * target).sum((-2, -1)) / power.masked_fill(power == 0, 1)


def nmse(matrices: Tensor, target: Tensor) -> Tensor:
    """``[...]``, |alpha X - T|^2 / |T|^2 in the Frobenius norm, for that alpha."""
    missed = best_factor(matrices, target)[..., None, None] * matrices - target
    power = intensity(target).sum((-2, -1))
    return (intensity(missed).sum((-2, -1)) / power.masked_fill(power == 0, 1)).where(power > 0, 1)


def fit_objective(view: View, targets: Tensor) -> Objective:
    """For a view that sees matrices like ``targets [B, R, S]``.

    The loss is the error after a factor that amplifies some noise too, which falls to next to
    nothing. So the search finds a fit that passes much power, and rounding harms such a one less.
    """
    units = view.optics.cast(targets / _norms(targets))
    even = units.real.new_zeros(len(targets), len(view.sizes), max(view.sizes))
    everyone = torch.arange(len(targets), device=even.device)
    with torch.no_grad():
        scales = _norms(view.seen(even, view.surroundings(everyone, even[:, 0, 0]))[0])

    def loss(received: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        matrices, target = received / scales[rows], units[rows]
        factor = best_factor(matrices, target, NOISE)
        missed = intensity(factor[:, None, None] * matrices - target).sum((-2, -1))
        return (missed + NOISE * intensity(factor) + EXACT).log()

    return Objective(
        view,
        loss,
        curves=lambda received, rows, _: {"nmse": nmse(received, units[rows])},
        headroom_db=lambda phases: phases.new_full((len(phases),), HEADROOM_DB),
        has_steep_prices=True,
    )


def _norms(matrices: Tensor) -> Tensor:
    norms = torch.linalg.matrix_norm(matrices, keepdim=True)
    return norms.masked_fill(norms == 0, 1)
