"""The calls that solve without Hydra."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError, as_tensor, without_gradient
from simtorch.nn.engine import ENGINES
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import checked_frequencies
from simtorch.progress import Progress, asked_for
from simtorch.search import given
from simtorch.solvers.call import Call
from simtorch.solvers.job import Job
from simtorch.solvers.mimo import MimoSolution, checked_streams, joined_warm_start
from simtorch.solvers.prepare import given_channels, run_scheme
from simtorch.solvers.problem import Link
from simtorch.solvers.schemes import make_scheme, name_of
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.prepare import Scoring, statistical_problem


@without_gradient
@torch.inference_mode(False)
def solve(
    stack: SIMStack,
    channels: Tensor | np.ndarray,
    scheme: str | Callable[..., Solution] = "joint",
    *,
    bits: int | None = 8,
    power_dbm: float = 10.0,
    noise_dbm: float = -90.0,
    gain_dbi: float = 5.0,
    seed: int = 0,
    chunk_size: int | None = None,
    engine: str | None = None,
    frequencies_hz: Any = None,
    progress: bool | Progress | None = None,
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
        seed: Picks the random starts, and seeds the global generators for a scheme of your own.
        chunk_size: Realisations solved at once. The default keeps the working memory small.
        engine: ``auto``, ``compiled`` or ``torch``. The default is the stack's, and so ``auto``.
        frequencies_hz: ``[F]``, a band, with H ``[..., F, K, M]``. One set of phases serves it. The
            power and the noise are its totals, and a rate is the mean over its subcarriers.
        progress: ``True`` shows a bar. A function is called with the share that is done.
        **options: The scheme's own, such as ``effort``, ``precoder``, ``rate`` or ``warm_start``.

    Returns:
        A solution with the channels' batch shape. A realisation that is not finite is marked
        ``Status.FAILED`` and leaves the others alone.
    """
    stack, options = _with_engine(stack, engine, scheme, options)
    if frequencies_hz is not None and _wants_frequencies(scheme, channels, frequencies_hz):
        options, frequencies_hz = options | {"frequencies_hz": frequencies_hz}, None
    progress, options = _with_progress(progress, scheme, options)
    link = Link(power_dbm, noise_dbm, gain_dbi)
    call = Call(scheme, options, link, bits, seed, chunk_size, progress)
    if frequencies_hz is None:
        channels = given_channels(stack, channels)
        return call.solved(Job(stack, channels.shape[-2]), channels)
    band = checked_frequencies(frequencies_hz, stack.geometry.frequency_hz)
    channels = given_channels(stack, channels, len(band))
    if len(band) > 1:
        return call.solved(Job(stack, channels.shape[-2], frequencies_hz=band), channels)
    return call.on_one_subcarrier(stack, channels, band)


@without_gradient
@torch.inference_mode(False)
def solve_mimo(
    transmit: SIMStack,
    receive: SIMStack,
    channels: Tensor | np.ndarray,
    scheme: str | Callable[..., Solution] = "sum_rate",
    *,
    streams: int | None = None,
    bits: int | None = 8,
    power_dbm: float = 20.0,
    noise_dbm: float = -110.0,
    gain_dbi: float = 0.0,
    seed: int = 0,
    chunk_size: int | None = None,
    engine: str | None = None,
    progress: bool | Progress | None = None,
    **options: Any,
) -> MimoSolution:
    """Phases and powers for a stack at each end, whose S x S channel is V_rx^T G V_tx.

    Stream s goes to receiving antenna s, and what is left of the others is interference. The
    default link budget is An et al.'s. Arguments that are not listed are as in ``solve``.

    Args:
        transmit: The stack that sends.
        receive: The one that receives. It may differ, or be the same object.
        channels: G, ``[..., M_rx, M_tx]``, between their last layers, with path loss.
        scheme: ``sum_rate``, ``joint`` for the least rate, ``maximize``, or An et al.'s ``fit``.
        streams: S, on each stack's central antennas. The default is all of the stack with fewer.

    Returns:
        ``phases``, ``receive_phases``, and each stream's ``power_w`` and ``rates``.
    """
    if options.pop("frequencies_hz", None) is not None:
        raise InputError(
            "A band is not supported with a stack at each end. Leave frequencies_hz out."
        )
    if not all(isinstance(stack, SIMStack) for stack in (transmit, receive)):
        raise InputError("solve_mimo takes two SIMStack objects, and then the channels G.")
    transmit, receive = given.stacks([transmit, receive])
    receive, _ = _with_engine(receive, engine, scheme, options)
    transmit, options = _with_engine(transmit, engine, scheme, options)
    job = Job(transmit, checked_streams(transmit, receive, streams), receive=receive)
    channels = as_tensor("channels", channels, " Use Kronecker().sample.").detach()
    if channels.shape[-2:] != job.channel_shape or not channels.numel():
        rows, columns = job.channel_shape
        raise InputError(
            f"channels must have shape [..., M_rx, M_tx] = [..., {rows}, {columns}], with the "
            f"receiving atoms first, got {list(channels.shape)}."
        )
    if (warm := options.get("warm_start")) is not None:
        options["warm_start"] = joined_warm_start(warm, job, channels.shape[:-2])
    progress, options = _with_progress(progress, scheme, options)
    link = Link(power_dbm, noise_dbm, gain_dbi)
    call = Call(scheme, options, link, bits, seed, chunk_size, progress)
    return cast(MimoSolution, call.solved(job, channels))


@without_gradient
@torch.inference_mode(False)
def solve_statistical(
    stack: SIMStack,
    channels: ChannelModel | Tensor | np.ndarray,
    scheme: str | Callable[..., Solution] = "exact",
    *,
    users: int | None = None,
    bits: int | None = 3,
    power_dbm: float = 10.0,
    noise_dbm: float = -90.0,
    gain_dbi: float = 5.0,
    seed: int = 0,
    samples: int = Scoring.samples,
    target_rate: float = Scoring.target_rate,
    outage_level: float = Scoring.outage_level,
    engine: str | None = None,
    progress: bool | Progress | None = None,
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
    stack, options = _with_engine(stack, engine, scheme, options)
    progress, options = _with_progress(progress, scheme, options)
    method = make_scheme("statistical", scheme, options)
    link, scoring = (
        Link(power_dbm, noise_dbm, gain_dbi),
        Scoring(samples, target_rate, outage_level),
    )
    problem = statistical_problem(stack, channels, users, link, bits, seed, scoring)
    method.check(job := Job(stack, problem.users))
    with asked_for(progress, name_of(scheme)) as told:
        solution = run_scheme(method, replace(problem, progress=told))[0]
        told(1.0)
    return replace(solution, engine=method.engine(job))


def _with_engine(
    stack: SIMStack, engine: str | None, scheme: Any, options: dict[str, Any]
) -> tuple[SIMStack, dict[str, Any]]:
    """A user's scheme that takes an option of that name gets it, and may have its own values."""
    if engine is not None and _takes(scheme, "engine"):
        options, engine = options | {"engine": engine}, engine if engine in ENGINES else None
    return Optics(stack).with_engine(engine), options


def _with_progress(
    progress: bool | Progress | None, scheme: Any, options: dict[str, Any]
) -> tuple[bool | Progress, dict[str, Any]]:
    """Likewise, it is the option of a user's scheme that takes one."""
    if progress is not None and _takes(scheme, "progress"):
        return False, options | {"progress": progress}
    return False if progress is None else progress, options


def _wants_frequencies(scheme: Any, channels: Any, frequencies_hz: Any) -> bool:
    """Whether they are an option of a user's scheme: if it names one, or if they are no band."""
    if not _takes(scheme, "frequencies_hz"):
        return False
    is_band = tuple(np.shape(channels)[-3:-2]) == tuple(np.shape(frequencies_hz))
    if wanted := "frequencies_hz" in inspect.signature(scheme).parameters or not is_band:
        warnings.warn(
            "frequencies_hz goes to your scheme as an option, so there is no band. For one, give "
            "channels [..., F, K, M], drop that argument, and read problem.frequencies_hz.",
            stacklevel=4,
        )
    return wanted


def _takes(scheme: Any, option: str) -> bool:
    """Whether a user's scheme does. It may be older than our argument of that name."""
    with suppress(TypeError):
        return bool(inspect.signature(scheme).bind_partial(**{option: None}))
    return False
