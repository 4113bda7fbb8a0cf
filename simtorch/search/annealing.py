"""Metropolis trials of one layer's atoms, in torch. ``kernels/annealing.py`` does the same.

Moving one atom adds a term of rank one to the end-to-end channel Y, so a trial needs no pass
through the stack. It needs no call of the loss either, but only a model of it that has the same
slopes: a sum over the receivers of (leaked power + noise) / wanted power. Unlike a linear model,
that stays close to a loss of the SINRs over many moves. Behind a precoder, the model is a weighted
sum of 1 / SINR in the dual uplink, whose MMSE receivers follow every trial.

The kernel tries one atom after the other. Torch tries several at once, and makes the first move
that is accepted.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.kernels.settings import LEAST_SINR, MODULUS, MULTIPLIER
from simtorch.nn.topology import LayerFields
from simtorch.physics.units import intensity
from simtorch.search.objective import Slopes

FEWEST_AT_ONCE = 6  # trials; more where few are accepted


class Trials(NamedTuple):
    """The state of n Markov chains. Trials change all but the temperatures in place.

    Attributes:
        phases: ``[n, M]`` of one layer, or ``[n, L M]`` of all.
        temperatures: ``[n, 1]``, in units of the loss.
        seeds: ``[n, 1]``, the random generators' states, as doubles.
        moves: ``[n, 1]``, how many of the last call's trials were accepted.
    """

    phases: Tensor
    temperatures: Tensor
    seeds: Tensor
    moves: Tensor


class Visit(NamedTuple):
    """The trials to make in one layer.

    Attributes:
        fields: At that layer.
        changes: ``[n, F, M]``, what each atom's other phase adds to its response.
        others: ``[n, M]``, those phases.
        slopes: The loss's, at this or an earlier point. The model is fitted to them.
        acceptance: The share of the trials that is expected to succeed.
    """

    fields: LayerFields
    changes: Tensor
    others: Tensor
    slopes: Slopes
    acceptance: float


def uniform(seeds: Tensor, count: int) -> Tensor:
    """Return the generators' next numbers ``[n, count]`` in (0, 1), and advance their ``seeds``."""
    states = seeds.long() * _multipliers(count, seeds.device) % MODULUS
    seeds.copy_(states[:, -1:])
    return states.double() / MODULUS


@cache
def _multipliers(count: int, device: torch.device) -> Tensor:
    return torch.tensor([pow(MULTIPLIER, n + 1, MODULUS) for n in range(count)], device=device)


def visit(given: Visit, trials: Trials) -> None:
    """Give each atom of a layer a trial of its other phase."""
    fields, changes, others, slopes, acceptance = given
    atoms, weights = others.shape[1], model_weights(slopes)
    residuals = torch.view_as_real(fields.received.flatten(1, 2)).flatten(2).clone()
    paths = (fields.behind * changes[:, :, None])[:, :, :, None] * fields.arriving[:, :, None]
    paths = torch.view_as_real(paths.flatten(1, 2).mT).flatten(3)  # [n, F R, M, 2 S]
    model = partial(_precoded_model, weights)
    if slopes.precoding is None:
        model = partial(_model, *_costs(weights.flatten(1, 2), intensity(slopes.received)))
    size = min(atoms, max(FEWEST_AT_ONCE, round(0.5 / max(acceptance, 1e-3))))
    blocks = paths.chunk(math.ceil(atoms / size), 2)
    # The most by which each trial may raise the loss, for the kernel's rule of acceptance.
    limits = 16 * trials.temperatures * (uniform(trials.seeds, atoms) ** (-1 / 16) - 1).to(others)
    current, moved, tried = model(residuals[:, :, None]), [], torch.zeros_like(trials.moves)
    for block, most in zip(blocks, limits.chunk(len(blocks), 1), strict=True):
        rise = model(residuals[:, :, None] + block) - current
        accepted = rise < most
        reached = accepted.cumsum(1) <= accepted
        moved.append(chosen := accepted & reached)
        residuals += (chosen.to(block)[:, None, None] @ block)[:, :, 0]
        current = current + rise.where(chosen, 0).sum(1, keepdim=True)
        tried += reached.sum(1, keepdim=True)
    chosen = torch.cat(moved, 1)
    trials.moves.copy_(chosen.sum(1, keepdim=True) * atoms / tried)  # as if none were passed over
    trials.phases.copy_(others.where(chosen, trials.phases))


def model_weights(slopes: Slopes) -> Tensor:
    """Return the loss's derivatives in the gains, or behind a precoder ``[n, F, K, 2]``.

    Those are each user's amplitude in the dual uplink, and the weight of its 1 / SINR.
    """
    if slopes.precoding is None:
        return slopes.weights
    _, powers, sinrs = slopes.precoding
    in_log_sinrs = (slopes.weights * intensity(slopes.received)).diagonal(dim1=-2, dim2=-1)
    return torch.stack([powers.sqrt(), -in_log_sinrs.clamp(max=0) * sinrs], -1).to(slopes.weights)


def _precoded_model(weights: Tensor, residuals: Tensor) -> Tensor:
    """Return ``[n, T]``, for T trials' residuals ``[n, F K, T, 2 S]``."""
    received = torch.view_as_complex(residuals.double().unflatten(-1, (-1, 2)))
    amplitudes, factors = weights[:, :, None].unbind(-1)
    sent = amplitudes[..., None] * received.unflatten(1, weights.shape[1:3]).transpose(2, 3)
    gram = sent @ sent.mH + torch.eye(sent.shape[-2], device=sent.device)
    errors = torch.linalg.inv_ex(gram).inverse.diagonal(dim1=-2, dim2=-1).real
    return (factors * errors / (1 + LEAST_SINR - errors)).sum((1, 3)).to(weights)


def _costs(weights: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factors ``[n, F R, 2 S, 2]`` and the constants of the model's two sums."""
    both = torch.stack([weights, -weights], -1).clamp(min=0)
    sums = gains.flatten(1, 2)[:, :, None] @ both
    size = sums.amax(-1, keepdim=True) + 1e-20
    scale = torch.cat([torch.ones_like(size), 1 / size], -1)
    return (both * scale).repeat_interleave(2, 2), (size - sums) * scale


def _model(costs: Tensor, offsets: Tensor, residuals: Tensor) -> Tensor:
    """Return ``[n, T]``, for T trials' residuals ``[n, F R, T, 2 S]``."""
    above, below = (residuals.square() @ costs + offsets).unbind(-1)
    return (above / below).sum(1)
