"""From a user's stack and channels to checked, scaled problems."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.channels.model import ChannelModel, checked_channels
from simtorch.channels.seeding import seeded
from simtorch.errors import InputError, check_integer, check_number
from simtorch.metrics.instantaneous import power_gains
from simtorch.metrics.snr_bound import mean_gains
from simtorch.nn.quantizer import check_bits
from simtorch.nn.setting import copied
from simtorch.nn.stack import SIMStack
from simtorch.solvers.notices import remark_on_hardware
from simtorch.solvers.policy import StatisticalProblem
from simtorch.solvers.problem import (
    Link,
    Problem,
    Progress,
    Setting,
    check_range,
    depth_log10,
    representable,
)
from simtorch.solvers.schemes import Scheme
from simtorch.solvers.solution import Solution, Status

LARGEST_CHUNK = 250
ENTRIES_IN_CHUNK = 2**21
HELD_OUT_FACTOR = 4


def solve_chunk(
    stack: SIMStack,
    channels: Tensor,
    scheme: Scheme,
    options: dict[str, Any],
    link: Link,
    bits: int | None,
    draws: Draws,
    progress: Progress = lambda share: None,
) -> Solution:
    """Runs a scheme on ``channels [B, K, M]``, with the unusable ones set aside as failed."""
    scaled = _scaled(stack, channels, link)
    usable = representable(stack, strengths(channels, link).to(scaled.device)).all(-1)
    problem = Problem(
        stack=_frozen(stack),
        link=link,
        bits=check_bits(bits),
        draws=draws,
        progress=progress,
        channels=scaled.where(usable[:, None, None], 0),
    )
    solution = run_scheme(scheme, problem, options)
    return replace(
        solution,
        phases=solution.phases.where(usable[:, None, None], 0),
        status=solution.status.where(usable, Status.FAILED),
    )


def run_scheme(scheme: Scheme, problem: Setting, options: dict[str, Any]) -> Solution:
    """Calls it with autograd on, in full precision, and with the global generators seeded."""
    device = problem.stack._feed.pairs.device
    with (
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
        seeded(problem.draws, "scheme", device),
    ):
        solution = scheme(problem, **options)
    if not isinstance(solution, Solution):
        raise InputError(f"A scheme must return problem.solution(...), got {type(solution)}.")
    return replace(solution, gain_dbi=problem.link.gain_dbi)


def statistical_problem(
    stack: SIMStack,
    channels: ChannelModel | Tensor | np.ndarray,
    users: int | None,
    link: Link,
    bits: int | None,
    seed: int,
    samples: int,
    target_rate: float,
    outage_level: float,
) -> StatisticalProblem:
    """The checked problem for the arguments of ``solve_statistical``."""
    geometry, covariance, training, held_out = stack.geometry, None, None, None
    if isinstance(channels, ChannelModel):
        users = geometry.antennas if users is None else users
        geometry.central_antennas(users)
        covariance = channels.covariance(geometry, users)
        if covariance is None:
            total = (1 + HELD_OUT_FACTOR) * check_integer("samples", samples)
            with seeded(Draws(seed, range(total)), "channels"):
                drawn = channels.sample(geometry, users, total, seed, torch.complex128)
            drawn = _scaled(stack, drawn, link)
            training, held_out = drawn[:samples], drawn[samples:]
    else:
        training, held_out = _halves(_scaled(stack, given_channels(stack, channels), link), seed)
        if users not in (None, training.shape[1]):
            raise InputError(f"users={users}, but the channels are for K={training.shape[1]}.")
        users = training.shape[1]
    problem = StatisticalProblem(
        stack=_frozen(stack),
        link=link,
        bits=check_bits(bits),
        draws=Draws(seed, range(1)),
        users=users,
        covariance=None if covariance is None else covariance.to(stack._feed.pairs.device),
        training=training,
        held_out=held_out,
        target_rate=check_number("target_rate", target_rate, 0),
        outage_level=check_number("outage_level", outage_level, 0, 1),
    )
    remark_on_hardware(stack, users, bits)
    gains = mean_gains(problem.covariances(problem.beams(problem.random_phases())))
    if (gains == 0).any():
        raise InputError("A user's channel is always zero, so no fixed policy can serve it.")
    check_range(stack, gains / 10 ** depth_log10(stack))
    return problem


def strengths(channels: Tensor, link: Link) -> Tensor:
    """``[..., K]``, the SNR of each user if the whole budget left the stack matched to it."""
    return power_gains(channels.to(torch.complex128)).sum(-1) * link.snr


def default_chunk_size(stack: SIMStack, users: int) -> int:
    """As many realisations as keep the working memory to a few hundred megabytes."""
    sizes = stack.geometry.sizes
    entries = max(576, len(sizes) * max(sizes)) * max(users, 4) + 8 * users**2
    return max(1, min(LARGEST_CHUNK, ENTRIES_IN_CHUNK // entries))


def given_channels(stack: SIMStack, channels: Any) -> Tensor:
    """A user's channels, checked and cut off from autograd."""
    channels = checked_channels(stack.geometry, channels)
    if channels.numel() == 0:
        raise InputError(f"channels must not be empty, got shape {list(channels.shape)}.")
    return channels.detach()


def _scaled(stack: SIMStack, channels: Tensor, link: Link) -> Tensor:
    return channels.to(stack._feed.pairs.device, torch.complex128) * math.sqrt(link.snr)


def _frozen(stack: SIMStack) -> SIMStack:
    """The stack, or a frozen copy if it has parameters that phases do not stand in for."""
    others = any(not name.endswith("phase") for name, _ in stack.named_parameters())
    return copied(stack).requires_grad_(False) if others else stack


def _halves(samples: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Training and held-out samples. Files are often sorted by place, so the split is random."""
    samples = samples.reshape(-1, *samples.shape[-2:])
    if len(samples) < 4:
        raise InputError(
            "Statistical CSI needs at least 4 realisations, half to optimise on and half to "
            f"score, got {len(samples)}. Give more, or use instantaneous CSI."
        )
    if len(bad := (~samples.isfinite()).nonzero()):
        raise InputError(f"The channels hold NaN or infinity, first at {bad[0].tolist()}.")
    order = Draws(seed, range(len(samples))).uniform("split").argsort()
    return samples[order[: len(samples) // 2]], samples[order[len(samples) // 2 :]]
