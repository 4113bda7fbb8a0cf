"""From a user's arguments to a problem, and from its chunks to one solution."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError, check_integer, check_number
from simtorch.metrics.instantaneous import power_gains
from simtorch.metrics.snr_bound import mean_gains
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.solvers.policy import StatisticalProblem
from simtorch.solvers.problem import (
    Link,
    Problem,
    Progress,
    check_range,
    check_working_memory,
    depth_log10,
    representable,
)
from simtorch.solvers.schemes import Scheme, find_scheme
from simtorch.solvers.solution import Solution, Status

LARGEST_CHUNK = 250
ENTRIES_IN_CHUNK = 2**21
HELD_OUT_FACTOR = 4


@torch.inference_mode(False)
def solve(
    stack: SIMStack,
    channels: Tensor | np.ndarray,
    scheme: str | Scheme = "joint",
    *,
    bits: int | None = 8,
    power_dbm: float = 10.0,
    noise_dbm: float = -90.0,
    gain_dbi: float = 5.0,
    seed: int = 0,
    chunk_size: int | None = None,
    **options: Any,
) -> Solution:
    """Phases and powers for each of a batch of known channels.

    Args:
        stack: The hardware, which sets the device and precision. Its own phases are not used.
        channels: H, ``[..., K, M]``, with path loss. Row k is h_k^H.
        scheme: A name from docs/solvers.md, or a function of a ``Problem``.
        bits: Phase resolution, or ``None`` for continuous phases.
        power_dbm: The power budget.
        noise_dbm: The noise power at each user.
        gain_dbi: The antenna gain, which multiplies the transmitted power.
        seed: Picks the random starts.
        chunk_size: Realisations solved at once. The default keeps the working memory small.
        **options: The scheme's own, such as ``effort``, ``weights`` or ``warm_start``.

    Returns:
        A solution with the channels' batch shape. A realisation that is not finite is marked
        ``Status.FAILED`` and leaves the others alone.
    """
    function, link = (
        find_scheme("instantaneous", scheme, options),
        Link(power_dbm, noise_dbm, gain_dbi),
    )
    channels = _checked_channels(stack, channels)
    batch, flat = channels.shape[:-2], channels.reshape(-1, *channels.shape[-2:])
    if chunk_size is None:
        chunk_size = default_chunk_size(stack, flat.shape[1])
    parts_of_flat = flat.split(check_integer("chunk_size", chunk_size))
    check_working_memory(stack, flat.shape[1], len(parts_of_flat[0]))
    check_range(stack, torch.cat([strengths(part, link) for part in parts_of_flat]))
    warm_start = _flat_warm_start(options.get("warm_start"), batch)

    parts = []
    for draws in Draws(seed, range(len(flat))).split(chunk_size):
        span = slice(draws.realizations.start, draws.realizations.stop)
        own = options if warm_start is None else {**options, "warm_start": warm_start[span]}
        parts.append(solve_chunk(stack, flat[span], function, own, link, bits, draws))
    solution = _mapped(parts, lambda values: torch.cat(values).reshape(batch + values[0].shape[1:]))
    if failed := int((solution.status == Status.FAILED).sum()):
        warnings.warn(
            f"{failed} of {len(flat)} realisations hold NaN, infinity or gains out of range. They "
            "have zero rates and Status.FAILED.",
            stacklevel=2,
        )
    return solution


@torch.inference_mode(False)
def solve_statistical(
    stack: SIMStack,
    channels: ChannelModel | Tensor | np.ndarray,
    scheme: str | Scheme = "exact",
    *,
    users: int | None = None,
    bits: int | None = 3,
    power_dbm: float = 10.0,
    noise_dbm: float = -90.0,
    gain_dbi: float = 5.0,
    seed: int = 0,
    samples: int = 1000,
    target_rate: float = 0.1,
    outage_level: float = 0.1,
    **options: Any,
) -> Solution:
    """One fixed policy for all fading. Arguments that are not listed are as in ``solve``.

    Args:
        stack: The hardware.
        channels: A channel model, or samples ``[S, K, M]``. Zero-mean Gaussian models are scored
            exactly. Of samples, a random half is optimised on and the other half is scored.
        scheme: ``exact``, ``gp_gd``, ``equal_random`` or ``exhaustive``.
        users: K, for a model. The default is one for each antenna.
        samples: How many to optimise on, for a model that is not Gaussian. Four times as many
            others are scored.
        target_rate: The rate that ``figures["outage_probability"]`` refers to.
        outage_level: The probability that ``figures["outage_rate"]`` refers to.

    Returns:
        A solution without batch axes.
    """
    function, link = (
        find_scheme("statistical", scheme, options),
        Link(power_dbm, noise_dbm, gain_dbi),
    )
    problem = statistical_problem(
        stack, channels, users, link, bits, seed, samples, target_rate, outage_level
    )
    with torch.enable_grad():
        return _mapped([function(problem, **options)], lambda values: values[0][0])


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
    with torch.enable_grad():
        solution = scheme(problem, **options)
    if not isinstance(solution, Solution):
        raise InputError(f"A scheme must return problem.solution(...), got {type(solution)}.")
    return replace(
        solution,
        phases=solution.phases.where(usable[:, None, None], 0),
        status=solution.status.where(usable, Status.FAILED),
    )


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
            drawn = _scaled(
                stack, channels.sample(geometry, users, total, seed, torch.complex128), link
            )
            training, held_out = drawn[:samples], drawn[samples:]
    else:
        training, held_out = _halves(_scaled(stack, _checked_channels(stack, channels), link), seed)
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


def _checked_channels(stack: SIMStack, channels: Any) -> Tensor:
    if not isinstance(channels, Tensor):
        array = np.asarray(channels)
        if array.dtype.kind not in "iufc":
            raise InputError(
                f"channels must be numbers [..., K, M], got {type(channels).__name__}. Use a "
                "model's sample method, or load_channels for a file."
            )
        channels = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    elements = stack.geometry.sizes[-1]
    if channels.ndim < 2 or channels.shape[-1] != elements or channels.numel() == 0:
        raise InputError(
            f"channels must have shape [..., K, M={elements}] and not be empty, "
            f"got {list(channels.shape)}."
        )
    stack.geometry.central_antennas(channels.shape[-2])
    return channels.detach()


def _scaled(stack: SIMStack, channels: Tensor, link: Link) -> Tensor:
    return channels.to(stack._feed.pairs.device, torch.complex128) * math.sqrt(link.snr)


def _frozen(stack: SIMStack) -> SIMStack:
    """The stack, or a frozen copy if it has parameters that phases do not stand in for."""
    others = any(not name.endswith("phase") for name, _ in stack.named_parameters())
    return copy.deepcopy(stack).requires_grad_(False) if others else stack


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


def _flat_warm_start(phases: Any, batch: torch.Size) -> Tensor | None:
    if phases is None:
        return None
    phases = torch.as_tensor(phases).detach()
    if phases.ndim < 2 or phases.shape[:-2] not in ((), batch):
        raise InputError(
            f"warm_start must be [L, M], or that after the channels' batch shape {list(batch)}, "
            f"got {list(phases.shape)}."
        )
    return phases.expand(*batch, -1, -1).reshape(-1, *phases.shape[-2:])


def _mapped(parts: list[Solution], combine: Callable[[list[Tensor]], Tensor]) -> Solution:
    """One solution whose every tensor is ``combine`` of the parts' tensors."""
    names = ("phases", "power_w", "rates", "min_rate", "status")
    fields: dict[str, Any] = {
        name: combine([getattr(part, name) for part in parts]) for name in names
    }
    history = {name: combine([part.history[name] for part in parts]) for name in parts[0].history}
    return replace(parts[0], history=history, **fields)
