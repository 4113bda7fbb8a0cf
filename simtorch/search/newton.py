"""One damped Gauss-Newton step with momentum, in torch. ``kernels/newton.py`` does the same.

A loss of the gains |Y|^2 is stiff only where a move would fill in a null, and the Jacobian of Y
says which moves do. So a step is made in two parts:

1. A momentum step up the wanted gains, in which each atom is scaled by its own curvature.
2. A correction that keeps the linearised leaks small. By Woodbury's identity, that takes one linear
   solve with an unknown for each leak: a direct one if they are few, else conjugate gradients.

There is no line search. The damping rises when successive changes of the velocity oppose each
other, and falls otherwise. There are n rows, and P = L M phases in each.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simtorch.kernels.settings import (
    ADAPTATION,
    CURVATURE_FLOOR,
    DAMPING,
    ITERATION_LIMIT,
    ITERATIONS,
    LONGEST_STEP,
    MOMENTUM,
    MOST_DIRECT_ENTRIES,
    PRECODED_CURVATURE,
    RIDGE,
    TOLERANCE,
    USUAL_COSINE,
)
from simtorch.nn.topology import Jacobian
from simtorch.physics.units import intensity
from simtorch.search.objective import Slopes


class Motion(NamedTuple):
    """What one step hands to the next. A step changes these in place.

    Attributes:
        phases: ``[n, P]``.
        velocity: ``[n, P]``, the last move.
        turn: ``[n, P]``, the last change of the velocity, in the metric's units.
        free: ``[n, P]``, 0 for a frozen phase and otherwise 1.
        multipliers: ``[n, 2 F R S]``, the last solution of conjugate gradients.
        control: ``[n, 3]``: the damping, twice the gain that the last move promised, and the usual
            limit on the iterations of conjugate gradients.
    """

    phases: Tensor
    velocity: Tensor
    turn: Tensor
    free: Tensor
    multipliers: Tensor
    control: Tensor

    @classmethod
    def at_rest(cls, phases: Tensor, entries: int, damping: float) -> "Motion":
        """Return the start at ``phases [n, L, M]``, for a Y with so many entries."""
        flat = phases.flatten(1).clone(memory_format=torch.contiguous_format)
        zeros = torch.zeros_like(flat), torch.zeros_like(flat)
        control = flat.new_tensor([damping, math.inf, ITERATION_LIMIT]).repeat(len(flat), 1)
        multipliers = flat.new_zeros(len(flat), 2 * entries)
        return cls(flat, *zeros, torch.ones_like(flat), multipliers, control)


class Metric(NamedTuple):
    """The inverse of the atoms' own curvature: diag(scale) U^T U diag(scale).

    Neighbouring layers act much alike, so the loss is stiff where they move together. U allows for
    that: it subtracts ``coupling [P - M]`` times the same atom's entry in the next layer.
    """

    scale: Tensor
    coupling: Tensor

    def whitened(self, rows: Tensor) -> Tensor:
        """Return U diag(scale) times each of the ``rows [n, D, P]``."""
        rows = rows * self.scale[:, None]
        atoms = rows.shape[-1] - len(self.coupling)
        return rows - pad(self.coupling * rows[..., atoms:], (0, atoms))

    def unwhitened(self, vector: Tensor) -> Tensor:
        """Return diag(scale) U^T times a ``vector [n, P]``."""
        size = len(self.coupling)
        shifted = pad(self.coupling * vector[:, :size], (vector.shape[1] - size, 0))
        return (vector - shifted) * self.scale

    def solved(self, gradient: Tensor) -> Tensor:
        return self.unwhitened(self.whitened(gradient[:, None])[:, 0])


class Model(NamedTuple):
    """The loss near the present point.

    Attributes:
        weights: ``[n, F, R, S]``, the derivatives in the gains |Y|^2, unless there is a precoder.
        gradient: Only with a precoder. A change D of Y ``basis`` then adds to the loss
            Re sum(conj(gradient) D), and sum(weights |D|^2) over the positive weights.
        basis: ``[n, F, S, S]``, with ``gradient``: the beams, and zeros for any spare antennas.
            A network always has one, ``[n, A, S, K]``.
    """

    weights: Tensor
    gradient: Tensor | None = None
    basis: Tensor | None = None

    @classmethod
    def of(cls, slopes: Slopes) -> "Model":
        """Return the model. A precoder adapts, and leaves about 1 / (1 + SINR) of a new leak."""
        if slopes.precoding is None:
            return cls(slopes.weights, basis=slopes.mixing)
        (beams, _, sinrs), weights, basis = slopes.precoding, slopes.weights, slopes.basis
        assert basis is not None
        curvatures = weights * (PRECODED_CURVATURE / (1 + sinrs[..., None])).to(weights)
        spare = 0, beams.shape[-2] - beams.shape[-1]
        return cls(
            *(pad(each, spare) for each in (curvatures, 2 * weights * slopes.received, basis))
        )


def step(
    jacobian: Jacobian,
    model: Model,
    of_errors: Tensor | None,
    motion: Motion,
    coupling: Tensor,
    settings: np.ndarray,
) -> None:
    """Move the phases. ``of_errors [n, P]`` is the gradient through the errors' leakage.

    The Jacobian is in the basis of the model, if that has one.
    """
    received, weights, pulls = jacobian.received, model.weights, model.gradient
    unit = weights.new_ones(len(weights), 1)
    if pulls is None:
        unit = _reciprocal((weights.abs() * intensity(received)).sum((1, 2, 3)))[:, None]
        weights = unit[..., None, None] * weights
        pulls = 2 * weights.clamp(max=0) * received
    else:
        received = torch.zeros_like(received)
    roots = (2 * weights.clamp(min=0)).sqrt()
    gradient, curvature = gradient_and_curvature(jacobian, pulls, CURVATURE_FLOOR)
    if of_errors is not None:
        gradient += unit * of_errors
    damping = motion.control[:, :1] * settings[DAMPING]
    metric = Metric(motion.free * (curvature * damping).rsqrt(), coupling)
    move = settings[MOMENTUM] * motion.free * motion.velocity - metric.solved(gradient)
    if (roots > 0).any():
        residuals = roots * (received + linear_change(jacobian, move))
        if received[0].numel() <= MOST_DIRECT_ENTRIES:
            leaks = (roots > 0).any(0).nonzero().T
            move -= direct_correction(jacobian, metric, roots, residuals, leaks)
        else:
            move -= _iterated_correction(jacobian, metric, roots, residuals, motion, settings)
    _advance(motion, move, metric.scale, settings)


def gradient_and_curvature(
    jacobian: Jacobian, pulls: Tensor, floor: float | Tensor
) -> tuple[Tensor, Tensor]:
    """Return each phase's gradient and curvature ``[n, P]``, for the gradient ``pulls`` in Y.

    ``floor`` is the share of the mean curvature that is added to each.
    """
    terms = _terms(jacobian, pulls)
    curvature = (intensity(terms) + 1e-36).sqrt().sum(1)  # differentiable at 0 too
    mean = curvature.sum(1, keepdim=True).clamp(min=1) / curvature.shape[1]
    return terms.real.sum(1), curvature + floor * mean


def phase_gradient(jacobian: Jacobian, gradient: Tensor) -> Tensor:
    """Return the phases' gradient ``[n, P]``, for that in Y."""
    return _terms(jacobian, gradient).real.sum(1)


def _terms(jacobian: Jacobian, gradient: Tensor) -> Tensor:
    """Return ``[n, F T R, P]``, whose real parts add up to the phases' gradient for that in Y."""
    return (jacobian.left * (gradient.conj()[:, :, None] @ jacobian.right)).flatten(1, 3)


def linear_change(jacobian: Jacobian, move: Tensor) -> Tensor:
    """Return what the move adds to Y, to first order."""
    return ((jacobian.left * move[:, None, None, None]) @ jacobian.right.mT).sum(2)


def direct_correction(
    jacobian: Jacobian, metric: Metric, roots: Tensor, residuals: Tensor, leaks: Tensor
) -> Tensor:
    """Return what to take off a move, which leaves the ``residuals`` roots * Y at the leaks.

    ``roots [n, F, R, S]`` are the square roots of twice their weights, and ``leaks [3, D]`` are
    their indices.
    """
    f, r, s = leaks
    left, right = (side.transpose(1, 2) for side in jacobian[1:])
    rows = (left[:, :, f, r] * right[:, :, f, s]).sum(1) * roots[:, f, r, s, None]
    rows, side = metric.whitened(torch.cat([rows.real, rows.imag], 1)), residuals[:, f, r, s]
    gram = rows @ rows.mT
    gram = gram + torch.diag_embed(RIDGE * gram.diagonal(dim1=1, dim2=2) + 1)
    solution = torch.linalg.solve_ex(gram, torch.cat([side.real, side.imag], 1)[..., None]).result
    return metric.unwhitened((solution.mT @ rows)[:, 0])


def _iterated_correction(
    jacobian: Jacobian,
    metric: Metric,
    roots: Tensor,
    residuals: Tensor,
    motion: Motion,
    settings: np.ndarray,
) -> Tensor:
    """Use conjugate gradients with Jacobi's preconditioner, from the last step's multipliers."""
    powers = intensity(jacobian.left) * metric.scale.square()[:, None, None, None]
    diagonal = 1 / (1 + 0.5 * roots.square() * (powers @ intensity(jacobian.right).mT).sum(2))
    multipliers = torch.view_as_complex(motion.multipliers.view(*roots.shape, 2))
    direction, correction = multipliers * _reciprocal(roots), torch.zeros_like(motion.phases)
    product, active = torch.zeros_like(roots[:, :1, :1, :1]), roots.sum((1, 2, 3), True) > 0
    multipliers.zero_()
    for iteration in range(ITERATION_LIMIT):
        move = metric.solved(phase_gradient(jacobian, roots * direction))
        effect = direction + roots * linear_change(jacobian, move)
        length = (_dot(direction, residuals) * _reciprocal(_dot(direction, effect))).where(
            active, 0
        )
        correction += length.flatten(1) * move
        multipliers += length * roots * direction
        residuals = residuals - length * effect
        if iteration > 1:
            most = motion.control[:, 2].view_as(active) * settings[ITERATIONS]
            active &= (_dot(residuals, residuals) > settings[TOLERANCE]) & (most >= iteration + 2)
        if not active.any():
            break
        last, product = product, _dot(residuals, diagonal * residuals)
        direction = (
            diagonal * residuals + (product * _reciprocal(last)).where(active, 0) * direction
        )
    return correction


def _advance(motion: Motion, move: Tensor, scale: Tensor, settings: np.ndarray) -> None:
    """Adapt the damping, and make the move. If that is not finite, take back the last one."""
    phases, velocity, turn, _, multipliers, control = motion
    inverse = _reciprocal(scale)
    change = (move - velocity) * inverse
    now, before, length = (each.square().sum(1, keepdim=True) for each in (change, turn, move))
    cosine = (change * turn).sum(1, keepdim=True) * (now * before).rsqrt()
    finite, excess = length + now < 1e30, (USUAL_COSINE - cosine).where(now * before > 1e-36, 0)
    control[:, 1] = (move * inverse).square().sum(1) * control[:, 0] * settings[DAMPING]
    control[:, :1] *= (settings[ADAPTATION] * excess).exp().where(finite, 2)
    move = move * (LONGEST_STEP * (length / move.shape[1]).rsqrt()).clamp(max=1)
    phases += move.where(finite, -velocity)
    velocity.copy_(move.where(finite, 0))
    turn.copy_(change.where(finite, 0))
    multipliers.masked_fill_(~finite, 0)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum((1, 2, 3), keepdim=True)


def _reciprocal(values: Tensor) -> Tensor:
    return values.reciprocal().masked_fill(values <= 0, 0)
