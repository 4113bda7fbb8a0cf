"""The two calls that solve without Hydra."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError, check_integer
from simtorch.nn.engine import ENGINES
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.search.course import warm_phases
from simtorch.search.size import default_chunk_size
from simtorch.solvers.notices import (
    remark_on_antennas,
    remark_on_atoms,
    remark_on_snr,
    remark_on_status,
)
from simtorch.solvers.prepare import given_channels, run_scheme, solve_chunk, strengths
from simtorch.solvers.problem import Link, check_range
from simtorch.solvers.scheme import Job, Scheme, Searching
from simtorch.solvers.schemes import make_scheme
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.prepare import Scoring, statistical_problem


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
        **options: The scheme's own, such as ``effort``, ``precoder``, ``rate`` or ``warm_start``.

    Returns:
        A solution with the channels' batch shape. A realisation that is not finite is marked
        ``Status.FAILED`` and leaves the others alone.
    """
    stack, options = _with_engine(stack, engine, scheme, options)
    method = make_scheme("instantaneous", scheme, options)
    link = Link(power_dbm, noise_dbm, gain_dbi)
    channels = given_channels(stack, channels)
    batch, flat = channels.shape[:-2], channels.reshape(-1, *channels.shape[-2:])
    if chunk_size is None:
        chunk_size = default_chunk_size(stack.geometry.sizes, flat.shape[1])
    parts_of_flat = flat.split(check_integer("chunk_size", chunk_size))
    method.check(job := Job(stack, flat.shape[1], len(flat), len(parts_of_flat[0])))
    strength = torch.cat([strengths(part, link) for part in parts_of_flat])
    check_range(stack, strength)
    remark_on_snr(strength, link)
    remark_on_antennas(stack, method.streams(job))
    remark_on_atoms(stack, bits)
    warm_start = _flat_warm_start(options.get("warm_start"), batch, method)

    parts = []
    for draws in Draws(seed, range(len(flat))).split(chunk_size):
        span = slice(draws.realizations.start, draws.realizations.stop)
        if warm_start is not None:
            own = options | {"warm_start": _part_of(warm_start, span)}
            method = make_scheme("instantaneous", scheme, own)
        parts.append(solve_chunk(stack, flat[span], method, link, bits, draws))
    solution = _mapped(parts, lambda values: torch.cat(values).reshape(batch + values[0].shape[1:]))
    remark_on_status(solution.status)
    return replace(solution, engine=method.engine(stack))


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
    method = make_scheme("statistical", scheme, options)
    link, scoring = (
        Link(power_dbm, noise_dbm, gain_dbi),
        Scoring(samples, target_rate, outage_level),
    )
    problem = statistical_problem(stack, channels, users, link, bits, seed, scoring)
    method.check(Job(stack, problem.users))
    solution = _mapped([run_scheme(method, problem)], lambda values: values[0][0])
    return replace(solution, engine=method.engine(stack))


def _with_engine(
    stack: SIMStack, engine: str | None, scheme: Any, options: dict[str, Any]
) -> tuple[SIMStack, dict[str, Any]]:
    """A user's scheme that takes an option of that name gets it, and may have its own values."""
    if engine is not None and callable(scheme):
        with suppress(TypeError):
            inspect.signature(scheme).bind_partial(engine=engine)
            options, engine = options | {"engine": engine}, engine if engine in ENGINES else None
    return Optics(stack).with_engine(engine), options


def _flat_warm_start(
    warm_start: Any, batch: torch.Size, method: Scheme
) -> Solution | Tensor | None:
    """With one batch axis. Our schemes get a solution whole, and a user's gets its phases."""
    if warm_start is None:
        return None
    phases = warm_phases(warm_start)
    if phases.ndim < 2 or phases.shape[:-2] not in ((), batch):
        raise InputError(
            f"warm_start must be [L, M], or that after the channels' batch shape {list(batch)}, "
            f"got {list(phases.shape)}."
        )

    def flat(values: Tensor) -> Tensor:
        own = values.shape[phases.ndim - 2 :]
        return values.expand(batch + own).reshape(batch.numel(), *own)

    if isinstance(warm_start, Solution) and isinstance(method, Searching):
        return _mapped([replace(warm_start, history={})], lambda values: flat(values[0]))
    return flat(phases)


def _part_of(warm_start: Solution | Tensor, span: slice) -> Solution | Tensor:
    if isinstance(warm_start, Tensor):
        return warm_start[span]
    return _mapped([warm_start], lambda values: values[0][span])


def _mapped(parts: list[Solution], combine: Callable[[list[Tensor]], Tensor]) -> Solution:
    """One solution whose every tensor is ``combine`` of the parts' tensors."""
    fields: dict[str, Any] = {
        name: combine([getattr(part, name) for part in parts]) for name in parts[0].arrays()
    }
    history = {name: combine([part.history[name] for part in parts]) for name in parts[0].history}
    return replace(parts[0], history=history, **fields)
