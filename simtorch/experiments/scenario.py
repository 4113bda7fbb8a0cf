"""The objects that a config describes. Building them finds bad input before any work starts."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws, seeded
from simtorch.channels.kronecker import Kronecker
from simtorch.channels.model import last_sampled
from simtorch.errors import InputError
from simtorch.experiments.assembly import (
    make_source,
    make_stacks,
    with_atom_data,
    with_subcarriers,
)
from simtorch.experiments.config.schema import MATRIX_KEYS, Config
from simtorch.experiments.user_code import import_target
from simtorch.metrics.under_errors import Errors
from simtorch.progress import Progress
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import channel_fingerprint, file_hash
from simtorch.runs.recorded import shard_range
from simtorch.solvers import notices, prepare
from simtorch.solvers.job import Job
from simtorch.solvers.problem import Problem, check_range
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.schemes import make_scheme
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.prepare import statistical_problem
from simtorch.solvers.statistical.problem import StatisticalProblem

log = logging.getLogger(__name__)

DEFAULT_REALIZATIONS = 200
NARROWEST_HZ = 1e4  # less was meant in another unit


class Scenario:
    """A stack, a link and a source of channels.

    Args:
        config: What to build.
        stored: Reads a run folder's channels for a job, to use instead of the config's.

    Attributes:
        config: The same, with the number of realisations and the atoms' table filled in.
        indices: The realisations of this shard.
        job: What each scheme is given.
    """

    def __init__(self, config: Config, stored: Callable[[Job], Tensor] | None = None) -> None:
        config = with_subcarriers(config) if stored is None else config
        config = with_atom_data(config)
        last_sampled.clear()  # the points of a sweep share their draws on purpose
        self.link = config.link
        with seeded(Draws(config.seed, range(1)), "scenario"):
            self.stack, *others = make_stacks(config)
            receive, band = next(iter(others), None), config.frequencies_hz
            job = Job(self.stack, config.K, frequencies_hz=band, receive=receive)
            job.check_memory(config.K)
            job.check_linear()
            self.source = make_source(config, job) if stored is None else stored(job)
        _remark_on_band(config)
        total = config.realizations or DEFAULT_REALIZATIONS
        if isinstance(self.source, Tensor) and stored is None:
            total = _realizations_in_file(config, len(self.source))
            self.source = self.source[:total]
        if config.shards > total:
            raise InputError(f"shards={config.shards} is more than the {total} realisations.")
        self.indices = shard_range(total, config.shard, config.shards)
        self.config = replace(config, realizations=total)
        self.chunk_size = config.chunk_size or job.default_chunk_size()
        self._first_row = 0 if stored is None else self.indices.start
        count = len(self.indices)
        self.job = replace(job, realizations=count, at_once=min(self.chunk_size, count))
        self.job.check_memory(config.K)
        self._check_channels()
        if config.mode == "statistical":
            self.job = Job(self.stack, self.statistical_problem.users)

    def chunks(self) -> Iterator[range]:
        """The shard's realisations, cut at multiples of the chunk size."""
        first, stop, size = self.indices.start, self.indices.stop, self.chunk_size
        for start in range(first - first % size, stop, size):
            yield range(max(start, first), min(start + size, stop))

    def channels(self, indices: range) -> Tensor:
        """``[B, *job.channel_shape]``, complex128."""
        if isinstance(self.source, Tensor):
            return self.source[indices.start - self._first_row : indices.stop - self._first_row]
        job, seed = self.job, self.config.seed
        other_end: Any = job.other_end
        band = {"frequencies_hz": job.frequencies_hz} if job.frequencies_hz else {}
        with seeded(Draws(seed, indices), "channels"):
            geometry = self.stack.geometry
            return self.source.sample(geometry, other_end, indices, seed, torch.complex128, **band)

    def take_channels(self, folder: RunFolder) -> None:
        """Goes on with those that its earlier schemes had, whatever the model draws today."""
        array = folder.channels(len(self.indices), *self.job.channel_shape)
        self.source, self._first_row = torch.from_numpy(array), self.indices.start

    def fingerprint(self) -> dict[str, Any]:
        """Return the entries of a run's identity for the data that the config only names."""
        if isinstance(self.source, Tensor):
            return channel_fingerprint(self.source.numpy())
        paths = (self.config.channel.options.get(key) for key in MATRIX_KEYS)
        hashes = [file_hash(path) for path in paths if isinstance(path, str)]
        return {"data": "+".join(hashes) or None}

    def solve(
        self,
        scheme: Callable[[Problem], Solution],
        indices: range,
        channels: Tensor,
        progress: Progress,
    ) -> Solution:
        """One scheme on some realisations, with instantaneous CSI."""
        draws, bits = Draws(self.config.seed, indices), self.config.bits
        return prepare.solve_chunk(self.job, channels, scheme, self.link, bits, draws, progress)

    @cached_property
    def statistical_problem(self) -> StatisticalProblem:
        """The problem, with statistical CSI."""
        bits, seed, scoring = self.config.bits, self.config.seed, self.config.statistical
        assert not isinstance(self.source, Kronecker)
        return statistical_problem(
            self.stack, self.source, self.config.K, self.link, bits, seed, scoring
        )

    def schemes(self, names: Iterable[str]) -> dict[str, Scheme]:
        """Those schemes with their options, checked against the work that they will get."""
        schemes, in_a_band = {}, bool(self.job.frequencies_hz)
        for name in names:
            solver = self.config.solver(name)
            target, options = solver.target, solver.options
            if isinstance(options.get("objective"), str):
                options["objective"] = import_target(options["objective"])
            if not target and "errors" in options:
                options["errors"] = self._errors(name, options["errors"])
            function = import_target(target) if target else name
            schemes[name] = make_scheme(self.config.mode, function, options, in_a_band)
            schemes[name].check(self.job)
            notices.remark_on_antennas(self.job, schemes[name].streams(self.job))
        return schemes

    def _errors(self, scheme: str, wanted: object) -> Errors | None:
        if not isinstance(wanted, bool):
            raise InputError(
                f"solvers.{scheme}.errors must be true, to design for those of errors.*, or false. "
                f"Got {wanted!r}."
            )
        return self.config.errors if wanted else None

    def _check_channels(self) -> None:
        from_file = isinstance(self.source, Tensor)
        channels = self.channels(self.indices if from_file else next(self.chunks()))
        strengths = torch.cat([prepare.strengths(part, self.link) for part in channels.split(256)])
        check_range(self.job.stacks, strengths)
        log.info(
            "Channels [%s] = %s, with a mean SNR of %.1f dB (P G |h|^2 / noise).",
            "B, M_rx, M_tx" if self.job.receive else f"B, {'F, ' * (channels.ndim > 3)}K, M",
            [len(self.indices), *channels.shape[1:]],
            notices.mean_snr_db(strengths),
        )
        notices.remark_on_snr(strengths, self.link)
        notices.remark_on_atoms(self.job, self.config.bits)
        silent = (strengths == 0).view(len(strengths), -1, strengths.shape[-1]).all(1)
        if self.job.receive:
            if blocked := int(silent.all(1).sum()):
                remark = f"Blocked links (all-zero channels): {blocked}. They count with rate 0."
                warnings.warn(remark, stacklevel=1)
        elif blocked := int(silent.sum()):
            warnings.warn(
                f"Blocked users (all-zero channels): {blocked}. They get no power and rate 0. The "
                "others in their groups are served, and those realisations count with a minimum "
                "rate of 0.",
                stacklevel=1,
            )


def _remark_on_band(config: Config) -> None:
    width, count = config.band.width_hz, config.band.subcarriers
    if count > 1 and width < NARROWEST_HZ:
        remark = f"The band is {width:g} Hz wide. Set band.width_hz, as in 400e6 for 400 MHz."
        warnings.warn(remark, stacklevel=1)


def _realizations_in_file(config: Config, available: int) -> int:
    if config.realizations is not None and config.realizations > available:
        raise InputError(
            f"realizations={config.realizations}, but {config.channel.file} holds only "
            f"{available}. Leave realizations out to use them all."
        )
    return config.realizations or available
