"""The objects that a config describes. Building them finds bad input before any work starts."""

import hashlib
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.channels.seeding import seeded
from simtorch.errors import InputError
from simtorch.experiments.assembly import make_source, make_stack, with_values
from simtorch.experiments.config.schema import Config
from simtorch.experiments.plugins.targets import located
from simtorch.metrics.under_errors import Errors
from simtorch.runs.identity import file_hash
from simtorch.runs.shards import shard_range
from simtorch.search.record import Progress
from simtorch.search.size import default_chunk_size
from simtorch.solvers import notices, prepare
from simtorch.solvers.problem import Link, Problem, check_range
from simtorch.solvers.scheme import Job, Scheme
from simtorch.solvers.schemes import make_scheme
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.prepare import statistical_problem
from simtorch.solvers.statistical.problem import StatisticalProblem

log = logging.getLogger(__name__)

DEFAULT_REALIZATIONS = 200


class Scenario:
    """A stack, a link and a source of channels.

    Args:
        config: What to build.
        stored: Channels from a run folder, to use instead of the config's.

    Attributes:
        config: The same, with the number of realisations and the atoms' table filled in.
        indices: The realisations of this shard.
    """

    def __init__(self, config: Config, stored: Tensor | None = None) -> None:
        config = replace(config, atom=with_values(config))
        self.link = Link(config.power_dbm, config.noise_dbm, config.gain_dbi)
        with seeded(Draws(config.seed, range(1)), "scenario"):
            self.stack = make_stack(config)
            self.source = make_source(config, self.stack) if stored is None else stored
        total = config.realizations or DEFAULT_REALIZATIONS
        if isinstance(self.source, Tensor) and stored is None:
            total = _realizations_in_file(config, len(self.source))
            self.source = self.source[:total]
        if config.shards > total:
            raise InputError(f"shards={config.shards} is more than the {total} realisations.")
        self.indices = shard_range(total, config.shard, config.shards)
        self.config = replace(config, realizations=total)
        self.chunk_size = config.chunk_size or default_chunk_size(
            self.stack.geometry.sizes, config.K
        )
        self._first_row = 0 if stored is None else self.indices.start
        count = len(self.indices)
        self._job = Job(self.stack, config.K, count, min(self.chunk_size, count))
        self._job.check_memory(config.K)
        self._check_channels()
        if config.mode == "statistical":
            self._job = Job(self.stack, self.statistical_problem.users)

    def chunks(self) -> Iterator[range]:
        """The shard's realisations, cut at multiples of the chunk size."""
        first, stop, size = self.indices.start, self.indices.stop, self.chunk_size
        for start in range(first - first % size, stop, size):
            yield range(max(start, first), min(start + size, stop))

    def channels(self, indices: range) -> Tensor:
        """``[B, K, M]``, complex128."""
        if isinstance(self.source, Tensor):
            return self.source[indices.start - self._first_row : indices.stop - self._first_row]
        geometry, config = self.stack.geometry, self.config
        with seeded(Draws(config.seed, indices), "channels"):
            return self.source.sample(geometry, config.K, indices, config.seed, torch.complex128)

    def fingerprint(self) -> str | None:
        """A hash of the data that the config only names."""
        if isinstance(self.source, Tensor):
            return hashlib.sha256(self.source.contiguous().numpy().data).hexdigest()
        if isinstance(path := self.config.channel.get("covariance"), str):
            return file_hash(path)
        return None

    def solve(
        self,
        scheme: Callable[[Problem], Solution],
        indices: range,
        channels: Tensor,
        progress: Progress,
    ) -> Solution:
        """One scheme on some realisations, with instantaneous CSI."""
        draws, bits = Draws(self.config.seed, indices), self.config.bits
        return prepare.solve_chunk(self.stack, channels, scheme, self.link, bits, draws, progress)

    @cached_property
    def statistical_problem(self) -> StatisticalProblem:
        """The problem, with statistical CSI."""
        bits, seed, scoring = self.config.bits, self.config.seed, self.config.statistical
        return statistical_problem(
            self.stack, self.source, self.config.K, self.link, bits, seed, scoring
        )

    def schemes(self, names: Iterable[str]) -> dict[str, Scheme]:
        """Those schemes with their options, checked against the work that they will get."""
        schemes = {}
        for name in names:
            options = dict(self.config.solvers.get(name, {}))
            target = options.pop("_target_", None)
            if isinstance(options.get("objective"), str):
                options["objective"] = located(options["objective"])
            if not target and "errors" in options:
                options["errors"] = self._errors(name, options["errors"])
            function = located(target) if target else name
            schemes[name] = make_scheme(self.config.mode, function, options)
            schemes[name].check(self._job)
            notices.remark_on_antennas(self.stack, schemes[name].streams(self._job))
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
        check_range(self.stack, strengths)
        log.info(
            "Channels [B, K, M] = %s, with a mean SNR of %.1f dB (P G |h|^2 / noise).",
            [len(self.indices), *channels.shape[1:]],
            notices.mean_snr_db(strengths),
        )
        notices.remark_on_snr(strengths, self.link)
        notices.remark_on_atoms(self.stack, self.config.bits)
        if blocked := int((strengths == 0).sum()):
            warnings.warn(
                f"Blocked users (all-zero channels): {blocked}. They get no power and rate 0. The "
                "others in their groups are served, and those realisations count with a minimum "
                "rate of 0.",
                stacklevel=1,
            )


def _realizations_in_file(config: Config, available: int) -> int:
    if config.realizations is not None and config.realizations > available:
        raise InputError(
            f"realizations={config.realizations}, but {config.channel['file']} holds only "
            f"{available}. Leave realizations out to use them all."
        )
    return config.realizations or available
