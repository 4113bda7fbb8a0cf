"""From a channel model, or samples of one, to a checked problem."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws, seeded
from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError, check_integer, check_number
from simtorch.metrics.fading import mean_gains
from simtorch.nn.optics import Optics
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.solvers.job import Job
from simtorch.solvers.notices import remark_on_antennas, remark_on_atoms
from simtorch.solvers.prepare import given_channels, scaled_channels
from simtorch.solvers.problem import (
    Link,
    check_range,
    depth_log10,
)
from simtorch.solvers.statistical.problem import StatisticalProblem

HELD_OUT_FACTOR = 4


@dataclass(frozen=True)
class Scoring:
    """How a policy is trained and scored. ``solve_statistical`` explains the fields."""

    samples: int = 1000
    target_rate: float = 0.1
    outage_level: float = 0.1

    def __post_init__(self) -> None:
        check_integer("samples", self.samples)
        check_number("target_rate", self.target_rate, 0)
        check_number("outage_level", self.outage_level, 0, 1)


def statistical_problem(
    stack: SIMStack,
    channels: ChannelModel | Tensor | np.ndarray,
    users: int | None,
    link: Link,
    bits: int | None,
    seed: int,
    scoring: Scoring,
) -> StatisticalProblem:
    """The checked problem for the arguments of ``solve_statistical``."""
    Optics(stack).check_linear()
    geometry, covariance, training, held_out = stack.geometry, None, None, None
    if isinstance(channels, ChannelModel):
        users = geometry.antennas if users is None else users
        geometry.central_antennas(users)
        covariance = channels.covariance(geometry, users)
        if covariance is None:
            total = (1 + HELD_OUT_FACTOR) * scoring.samples
            with seeded(Draws(seed, range(total)), "channels"):
                drawn = channels.sample(geometry, users, total, seed, torch.complex128)
            drawn = scaled_channels(stack, drawn, link)
            training, held_out = drawn[: scoring.samples], drawn[scoring.samples :]
    else:
        training, held_out = _halves(
            scaled_channels(stack, given_channels(stack, channels), link), seed
        )
        if users not in (None, training.shape[1]):
            raise InputError(f"users={users}, but the channels are for K={training.shape[1]}.")
        users = training.shape[1]
    problem = StatisticalProblem(
        stack=Optics(stack).frozen(),
        link=link,
        bits=check_bits(bits),
        draws=Draws(seed, range(1)),
        users=users,
        covariance=None if covariance is None else covariance.to(Optics(stack).device),
        training=training,
        held_out=held_out,
        target_rate=scoring.target_rate,
        outage_level=scoring.outage_level,
    )
    remark_on_antennas(Job(stack, users), users)
    remark_on_atoms(Job(stack, users), bits)
    gains = mean_gains(problem.covariances(problem.beams(problem.random_phases())))
    if (gains == 0).any():
        raise InputError("A user's channel is always zero, so no fixed policy can serve it.")
    check_range([stack], gains / 10 ** depth_log10([stack]))
    return problem


def _halves(samples: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Training and held-out samples. The split is random."""
    samples = samples.reshape(-1, *samples.shape[-2:])
    if len(samples) < 4:
        raise InputError(
            "Statistical CSI needs at least 4 realisations, half to optimise on and half to "
            f"score, got {len(samples)}. Give more, or use instantaneous CSI."
        )
    if len(bad := (~samples.isfinite()).nonzero()):
        raise InputError(f"The channels hold NaN or infinity, first at {bad[0].tolist()}.")
    order = Draws(seed, range(len(samples))).shuffled()
    return samples[order[: len(samples) // 2]], samples[order[len(samples) // 2 :]]
