"""One call of a scheme on known channels of any batch shape, chunk by chunk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_integer
from simtorch.nn.band import across
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies
from simtorch.progress import Progress, asked_for, part_of
from simtorch.search.course import warm_phases
from simtorch.solvers import notices
from simtorch.solvers.job import Job
from simtorch.solvers.prepare import solve_chunk, strengths
from simtorch.solvers.problem import Link, check_range
from simtorch.solvers.scheme import Scheme, Searching
from simtorch.solvers.schemes import make_scheme, name_of
from simtorch.solvers.solution import Solution, mapped


@dataclass(frozen=True)
class Call:
    """``solve`` explains the arguments."""

    scheme: str | Callable[..., Solution]
    options: dict[str, Any]
    link: Link
    bits: int | None
    seed: int
    chunk_size: int | None
    progress: bool | Progress

    def solved(self, job: Job, channels: Tensor) -> Solution:
        """For checked channels, whose last axes are the job's ``channel_shape``."""
        method, flat = self._method(job, self.options), channels.reshape(-1, *job.channel_shape)
        batch = channels.shape[: -len(job.channel_shape)]
        size = job.default_chunk_size() if self.chunk_size is None else self.chunk_size
        size = check_integer("chunk_size", size)
        method.check(job := replace(job, realizations=len(flat), at_once=min(size, len(flat))))
        job.check_linear()
        strength = torch.cat([strengths(part, self.link) for part in flat.split(size)])
        check_range(job.stacks, strength)
        notices.remark_on_snr(strength, self.link)
        notices.remark_on_antennas(job, method.streams(job))
        notices.remark_on_atoms(job, self.bits)
        warm_start = _flat_warm_start(self.options.get("warm_start"), batch, method)

        parts = []
        with asked_for(self.progress, name_of(self.scheme)) as progress:
            for draws in Draws(self.seed, range(len(flat))).split(size):
                span = slice(draws.realizations.start, draws.realizations.stop)
                if warm_start is not None:
                    own = {"warm_start": warm_start[span]}
                    method = self._method(job, self.options | own)
                told = part_of(progress, draws.realizations, len(flat))
                parts.append(
                    solve_chunk(job, flat[span], method, self.link, self.bits, draws, told)
                )
                told(1.0)
        solution = mapped(parts, lambda each: torch.cat(each).reshape(batch + each[0].shape[1:]))
        notices.remark_on_status(solution.status)
        return replace(solution, engine=method.engine(job))

    def on_one_subcarrier(self, stack: SIMStack, channels: Tensor, band: Frequencies) -> Solution:
        """That is the narrowband problem at its frequency, with an axis F of length 1."""
        options, warm = self.options, self.options.get("warm_start")
        if isinstance(warm, Solution) and len(warm.frequencies_hz or []) == 1:
            options = options | {"warm_start": _reshaped(warm, Tensor.squeeze, None)}
        job = Job(across(stack, band)[0], channels.shape[-2])
        solution = replace(self, options=options).solved(job, channels[..., 0, :, :])
        return _reshaped(solution, Tensor.unsqueeze, band)

    def _method(self, job: Job, options: dict[str, Any]) -> Scheme:
        mode = "mimo" if job.receive else "instantaneous"
        return make_scheme(mode, self.scheme, options, bool(job.frequencies_hz))


def _reshaped(
    solution: Solution, change: Callable[[Tensor, int], Tensor], band: Frequencies | None
) -> Solution:
    precoder = None if solution.precoder is None else change(solution.precoder, -3)
    power_w = change(solution.power_w, -2)
    return replace(solution, power_w=power_w, precoder=precoder, frequencies_hz=band)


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
        return mapped([replace(warm_start, history={})], lambda values: flat(values[0]))
    return flat(phases)
