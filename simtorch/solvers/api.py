"""``solve``, ``solve_mimo`` and ``solve_statistical``: the schemes, called from Python."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError, as_tensor, check_integer, warn, without_gradient
from simtorch.nn.propagation import check_stack, with_engine
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.nn.waves import ENGINES
from simtorch.physics.band import Frequencies, checked_frequencies
from simtorch.progress import Progress, asked_for
from simtorch.search.minimize import joined_warm_start, warm_phases
from simtorch.solvers.checks import warn_of_missing_values
from simtorch.solvers.links import checked_link, checked_stacks, is_list
from simtorch.solvers.problem import Link, network_warm_start
from simtorch.solvers.runner import Runner
from simtorch.solvers.scheme import SearchScheme
from simtorch.solvers.schemes import make_scheme, name_of
from simtorch.solvers.solution import MimoSolution, Solution, Status, mapped
from simtorch.solvers.statistical.problem import Scoring, statistical_problem


@without_gradient
@torch.inference_mode(False)
def solve(
    stack: SIMStack | Sequence[SIMStack],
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
    incident: Tensor | np.ndarray | None = None,
    direct: Tensor | np.ndarray | None = None,
    **options: Any,
) -> Solution:
    """Find phases and powers for each of a batch of known channels.

    Args:
        stack: The hardware, which sets the device and precision. Its own phases are not used.
            A list of A stacks is a network of access points: see docs/networks.md.
        channels: H, ``[..., K, M]``, with path loss. Row k is h_k^H. For a network it is
            ``[..., A, K, M]``.
        scheme: A name from docs/solvers.md, or a function of a ``Problem``.
        bits: Phase resolution, or ``None`` for continuous phases.
        power_dbm: The power budget. In a network, each access point has it.
        noise_dbm: The noise power at each user.
        gain_dbi: The antenna gain, which multiplies the transmitted power.
        seed: Picks the random starts, and seeds the global generators for a scheme of your own.
        chunk_size: Realisations solved at once. The default keeps the working memory small.
        engine: ``auto``, ``compiled`` or ``torch``. The default is the stack's, and so ``auto``.
        frequencies_hz: ``[F]``, a band, with H ``[..., F, K, M]``. One set of phases serves it. The
            power and the noise are its totals, and a rate is the mean over its subcarriers.
        progress: ``True`` shows a bar. A function is called with the share that is done.
        incident: G, ``[..., M, N]``, from N distant antennas to the first layer. It puts the stack
            into the environment, where its own antennas take no part: see docs/environment.md.
        direct: D, ``[..., K, N]``, from those antennas to the users, who then get D + H V.
        **options: The scheme's own, such as ``effort``, ``precoder``, ``rate`` or ``warm_start``.

    Returns:
        A solution with the channels' batch shape. A realisation that is not finite is marked
        ``Status.FAILED`` and leaves the others alone.
    """
    stacks, progress, options = _own_arguments(
        checked_stacks(stack), engine, progress, scheme, options
    )
    if frequencies_hz is not None and _wants_frequencies(scheme, channels, frequencies_hz):
        options, frequencies_hz = options | {"frequencies_hz": frequencies_hz}, None
    others, options = _own_channels(scheme, options, incident=incident, direct=direct)
    band, link = _checked_band(frequencies_hz, stacks[0]), Link(power_dbm, noise_dbm, gain_dbi)
    given = checked_link(stacks if is_list(stack) else stacks[0], channels, band, **others)
    return _solve(*given, scheme, options, progress, link, bits, seed, chunk_size)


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
    frequencies_hz: Any = None,
    progress: bool | Progress | None = None,
    **options: Any,
) -> MimoSolution:
    """Find phases and powers for a stack at each end, whose S x S channel is V_rx^T G V_tx.

    Stream s goes to receiving antenna s, and what is left of the others is interference. The
    default link budget is An et al.'s. Arguments that are not listed are as in ``solve``.

    Args:
        transmit: The stack that sends.
        receive: The one that receives. It may differ, or be the same object.
        channels: G, ``[..., M_rx, M_tx]``, between their last layers, with path loss. With
            ``frequencies_hz``, it is ``[..., F, M_rx, M_tx]``.
        scheme: ``sum_rate``, ``joint`` for the least rate, An et al.'s ``fit``, or another of
            docs/systems.md.
        streams: S, on each stack's central antennas. The default is all of the stack with fewer.

    Returns:
        ``phases``, ``receive_phases``, and each stream's ``power_w`` and ``rates``.
    """
    if not all(isinstance(stack, SIMStack) for stack in (transmit, receive)):
        raise InputError("solve_mimo takes two SIMStack objects, and then the channels G.")
    stacks, progress, options = _own_arguments(
        [transmit, receive], engine, progress, scheme, options
    )
    band = _checked_band(frequencies_hz, transmit)
    topology = Topology((stacks[0],), _checked_streams(transmit, receive, streams), band, stacks[1])
    channels = as_tensor("channels", channels, " Use Kronecker().sample.").detach()
    shape = (*[topology.subcarriers] * bool(band), *topology.channel_shape[-2:])
    if channels.shape[-len(shape) :] != shape or not channels.numel():
        raise InputError(
            f"channels must have shape [..., {'F, ' * bool(band)}M_rx, M_tx] = [..., "
            f"{', '.join(map(str, shape))}], with the receiving atoms first, got "
            f"{list(channels.shape)}."
        )
    batch, link = channels.shape[: -len(shape)], Link(power_dbm, noise_dbm, gain_dbi)
    if (warm := options.get("warm_start")) is not None:
        options["warm_start"] = _for_two_stacks(warm, topology, batch)
    given = topology, batch, Channels(channels.reshape(-1, *topology.channel_shape))
    solution = _solve(*given, scheme, options, progress, link, bits, seed, chunk_size)
    return cast(MimoSolution, solution)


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
    """Find one fixed policy for all fading. Arguments that are not listed are as in ``solve``.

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
    (stack,), progress, options = _own_arguments([stack], engine, progress, scheme, options)
    link = Link(power_dbm, noise_dbm, gain_dbi)
    scoring = Scoring(samples, target_rate, outage_level)
    problem = statistical_problem(stack, channels, users, link, bits, seed, scoring)
    runner = Runner(problem.topology, link, bits, seed, statistical=True)
    method = runner.scheme(scheme, options)
    runner.warn_of_unmeasured_phases()
    with asked_for(progress, name_of(scheme)) as report:
        solution = runner.solve_policy(method, problem, report)[0]
        report(1.0)
    return replace(solution, engine=method.engine(problem.topology))


def _solve(
    topology: Topology,
    batch: torch.Size,
    flat: Channels,
    scheme: str | Callable[..., Solution],
    options: dict[str, Any],
    progress: bool | Progress,
    link: Link,
    bits: int | None,
    seed: int,
    chunk_size: int | None,
) -> Solution:
    """Solve for checked channels chunk by chunk, and give the solution that ``batch`` shape."""
    band, warm = topology.frequencies_hz, options.get("warm_start")
    if topology.is_network and warm is not None:
        warm = network_warm_start(warm, topology)
    runner = Runner(topology, link, bits, seed, range(len(flat)), chunk_size)
    method = runner.scheme(scheme, options)
    runner.check_channels(flat)
    runner.warn_of_unmeasured_phases()
    warm = _flat_warm_start(warm, batch, isinstance(method, SearchScheme))
    parts = []
    with asked_for(progress, name_of(scheme)) as report:
        for chunk in runner.chunks(report):
            if warm is not None:
                method = make_scheme(
                    runner.mode, scheme, options | {"warm_start": warm[chunk.rows]}
                )
            parts.append(runner.solve(method, flat[chunk.rows], chunk))
    solution = mapped(parts, lambda each: torch.cat(each).reshape(batch + each[0].shape[1:]))
    _warn_of_status(solution.status)
    warn_of_missing_values(name_of(scheme), solution.metrics)
    if band and len(band) == 1:  # the caller's channels had an axis F, so the result gets one too
        precoder = None if solution.precoder is None else solution.precoder.unsqueeze(-3)
        power_w = solution.power_w.unsqueeze(-2)
        solution = replace(solution, power_w=power_w, precoder=precoder, frequencies_hz=band)
    return replace(solution, engine=method.engine(topology))


def _warn_of_status(status: Tensor) -> None:
    if failed := int((status == Status.FAILED).sum()):
        warn(
            f"{failed} of {status.numel()} realisations hold NaN, infinity or gains out of range. "
            "They have zero rates and Status.FAILED."
        )
    if missed := int((status == Status.UNREACHABLE).sum()):
        warn(
            f"{missed} of {status.numel()} realisations did not reach the rates within power_dbm. "
            "They have Status.UNREACHABLE, and the nearest rates that were found."
        )


def _checked_band(frequencies_hz: Any, stack: SIMStack) -> Frequencies | None:
    carrier_hz = stack.geometry.frequency_hz
    return None if frequencies_hz is None else checked_frequencies(frequencies_hz, carrier_hz)


def _checked_streams(transmit: SIMStack, receive: SIMStack, streams: int | None) -> int:
    antennas = transmit.geometry.antennas, receive.geometry.antennas
    if check_integer("streams", min(antennas) if streams is None else streams) > min(antennas):
        raise InputError(
            f"{streams} streams need an antenna each at both ends, and the stacks have "
            f"{antennas[0]} and {antennas[1]}. Add antennas, or send fewer streams."
        )
    return streams or min(antennas)


def _for_two_stacks(warm: Any, topology: Topology, batch: torch.Size) -> Any:
    """Return a warm start, a solution or a pair of phases, with both stacks' layers together."""
    is_solution = isinstance(warm, MimoSolution)
    pair = (warm.phases, warm.receive_phases) if is_solution else warm
    batch = warm.min_rate.shape if is_solution else batch
    pair = map(warm_phases, pair if isinstance(pair, list | tuple) else [])
    flat = [each.flatten(0, -3) if each.ndim > 2 else each for each in pair]
    joined = joined_warm_start(flat, batch.numel(), topology)
    joined = joined.view(batch + joined.shape[1:])
    return replace(warm, phases=joined, receive_phases=None) if is_solution else joined


def _flat_warm_start(warm: Any, batch: torch.Size, whole: bool) -> Solution | Tensor | None:
    """Return a warm start with one batch axis: a ``whole`` solution, or else only its phases."""
    if warm is None:
        return None
    phases = warm_phases(warm)
    if phases.ndim < 2 or phases.shape[:-2] not in ((), batch):
        raise InputError(
            f"warm_start must be [L, M], or that after the channels' batch shape {list(batch)}, "
            f"got a batch {list(phases.shape[:-2])}."
        )

    def flat(values: Tensor) -> Tensor:
        own = values.shape[phases.ndim - 2 :]
        return values.expand(batch + own).reshape(batch.numel(), *own)

    if whole and isinstance(warm, Solution):
        return mapped([replace(warm, history={})], lambda values: flat(values[0]))
    return flat(phases)


def _own_arguments(
    stacks: Sequence[SIMStack],
    engine: str | None,
    progress: bool | Progress | None,
    scheme: Any,
    options: dict[str, Any],
) -> tuple[list[SIMStack], bool | Progress, dict[str, Any]]:
    """Return the stacks under the engine, the progress, and the scheme's options.

    A user's scheme may be older than our ``engine`` and ``progress``. If it takes an option of
    either name, it still gets that.
    """
    if engine is not None and _takes(scheme, "engine"):
        options, engine = options | {"engine": engine}, engine if engine in ENGINES else None
    if progress is not None and _takes(scheme, "progress"):
        options, progress = options | {"progress": progress}, None
    each = {stack: with_engine(stack, engine) for stack in dict.fromkeys(map(check_stack, stacks))}
    return [each[stack] for stack in stacks], False if progress is None else progress, options


def _own_channels(
    scheme: Any, options: dict[str, Any], **given: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the ``given`` channels that are for ``solve``, and the scheme's options.

    A user's scheme that has an option named ``incident`` or ``direct`` gets them as options.
    """
    given = {name: each for name, each in given.items() if each is not None}
    if not (own := [name for name in given if _takes(scheme, name)]):
        return given, options
    warn(
        f"Your scheme takes {own[0]} as an option of its own, so the stack is not in the "
        "environment. For that, drop the argument, and read problem.incident and problem.direct."
    )
    return {}, options | given


def _wants_frequencies(scheme: Any, channels: Any, frequencies_hz: Any) -> bool:
    """True if ``frequencies_hz`` is meant as an option of a user's scheme, and not as a band."""
    if not _takes(scheme, "frequencies_hz"):
        return False
    is_band = tuple(np.shape(channels)[-3:-2]) == tuple(np.shape(frequencies_hz))
    if wanted := "frequencies_hz" in inspect.signature(scheme).parameters or not is_band:
        warn(
            "frequencies_hz goes to your scheme as an option, so there is no band. For one, give "
            "channels [..., F, K, M], drop that argument, and read problem.frequencies_hz."
        )
    return wanted


def _takes(scheme: Any, option: str) -> bool:
    """True if the scheme is a user's function that takes the option."""
    with suppress(TypeError):
        return bool(inspect.signature(scheme).bind_partial(**{option: None}))
    return False
