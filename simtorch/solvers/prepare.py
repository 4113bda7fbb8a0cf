"""From a user's stack and channels to checked, scaled problems."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.channels.model import checked_channels
from simtorch.channels.seeding import undisturbed
from simtorch.errors import InputError
from simtorch.metrics.instantaneous import power_gains
from simtorch.nn.optics import Optics
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.search.record import Progress
from simtorch.solvers.problem import (
    Link,
    Problem,
    Setting,
    representable,
)
from simtorch.solvers.solution import Solution, Status


def solve_chunk(
    stack: SIMStack,
    channels: Tensor,
    scheme: Callable[[Any], Solution],
    link: Link,
    bits: int | None,
    draws: Draws,
    progress: Progress = lambda share: None,
) -> Solution:
    """Runs a scheme on ``channels [B, K, M]``, with the unusable ones set aside as failed."""
    scaled = scaled_channels(stack, channels, link)
    usable = representable(stack, strengths(channels, link).to(scaled.device)).all(-1)
    problem = Problem(
        stack=Optics(stack).frozen(),
        link=link,
        bits=check_bits(bits),
        draws=draws,
        progress=progress,
        channels=scaled.where(usable[:, None, None], 0),
    )
    solution = run_scheme(scheme, problem)
    phases = solution.phases.where(usable[:, None, None], 0)
    return replace(
        solution,
        phases=phases,
        states=problem.grid.states(phases),
        status=solution.status.where(usable, Status.FAILED),
    )


def run_scheme(scheme: Callable[[Any], Solution], problem: Setting) -> Solution:
    """Calls it, and checks that it returns a solution."""
    with undisturbed(problem.draws, "scheme", Optics(problem.stack).device):
        solution = scheme(problem)
    if not isinstance(solution, Solution):
        raise InputError(f"A scheme must return problem.solution(...), got {type(solution)}.")
    link, states = problem.link, problem.grid.states(solution.phases)
    return replace(solution, gain_dbi=link.gain_dbi, noise_dbm=link.noise_dbm, states=states)


def strengths(channels: Tensor, link: Link) -> Tensor:
    """``[..., K]``, the SNR of each user if the whole budget left the stack matched to it."""
    return power_gains(channels.to(torch.complex128)).sum(-1) * link.snr


def given_channels(stack: SIMStack, channels: Any) -> Tensor:
    """A user's channels, checked and cut off from autograd."""
    channels = checked_channels(stack.geometry, channels)
    if channels.numel() == 0:
        raise InputError(f"channels must not be empty, got shape {list(channels.shape)}.")
    return channels.detach()


def scaled_channels(stack: SIMStack, channels: Tensor, link: Link) -> Tensor:
    return channels.to(Optics(stack).device, torch.complex128) * math.sqrt(link.snr)
