"""From a user's stack and channels to checked, scaled problems."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws, seeded_with_autograd
from simtorch.channels.model import checked_channels
from simtorch.errors import InputError
from simtorch.metrics.instantaneous import power_gains
from simtorch.nn.optics import Optics
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.progress import Progress
from simtorch.solvers.job import Job
from simtorch.solvers.mimo import MimoProblem
from simtorch.solvers.problem import (
    Link,
    Problem,
    Setting,
    representable,
    zero_unless,
)
from simtorch.solvers.solution import Solution, Status


def solve_chunk(
    job: Job,
    channels: Tensor,
    scheme: Callable[[Any], Solution],
    link: Link,
    bits: int | None,
    draws: Draws,
    progress: Progress = lambda share: None,
) -> Solution:
    """Runs a scheme on ``channels [B, ...]``, with the unusable ones set aside as failed."""
    scaled = scaled_channels(job.stack, channels, link) * math.sqrt(job.subcarriers)
    strength = strengths(channels, link).to(scaled.device)
    usable = representable(job.stacks, strength).flatten(1).all(-1)
    stack, *others = (Optics(each).frozen() for each in job.stacks)
    kind = partial(MimoProblem, receive=others[0], streams=job.users) if others else Problem
    problem = kind(
        stack=stack,
        link=link,
        bits=check_bits(bits),
        draws=draws,
        progress=progress,
        channels=zero_unless(usable, scaled),
        frequencies_hz=job.frequencies_hz,
    )
    solution = run_scheme(scheme, problem)
    status = solution.status.where(usable, Status.FAILED)
    return problem.handed_over(
        replace(solution, phases=zero_unless(usable, solution.phases), status=status)
    )


def run_scheme(scheme: Callable[[Any], Solution], problem: Setting) -> Solution:
    """Calls it, and checks that it returns a solution."""
    with seeded_with_autograd(problem.draws, "scheme", Optics(problem.stack).device):
        solution = scheme(problem)
    if not isinstance(solution, Solution):
        raise InputError(f"A scheme must return problem.solution(...), got {type(solution)}.")
    link, states = problem.link, problem.grid.states(solution.phases)
    return replace(solution, gain_dbi=link.gain_dbi, noise_dbm=link.noise_dbm, states=states)


def strengths(channels: Tensor, link: Link) -> Tensor:
    """``[..., K]``, the SNR of each user if the whole budget left the stack matched to it."""
    return power_gains(channels.to(torch.complex128)).sum(-1) * link.snr


def given_channels(stack: SIMStack, channels: Any, subcarriers: int | None = None) -> Tensor:
    """A user's channels, checked and cut off from autograd."""
    channels = checked_channels(stack.geometry, channels, subcarriers)
    if channels.numel() == 0:
        raise InputError(f"channels must not be empty, got shape {list(channels.shape)}.")
    return channels.detach()


def scaled_channels(stack: SIMStack, channels: Tensor, link: Link) -> Tensor:
    return channels.to(Optics(stack).device, torch.complex128) * math.sqrt(link.snr)
