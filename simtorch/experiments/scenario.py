"""The objects that a config describes. Building them finds bad input before any work starts."""

import hashlib
import logging
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from simtorch.channels import ChannelModel, load_atom_table, load_channels
from simtorch.channels.draws import Draws
from simtorch.channels.seeding import seeded
from simtorch.errors import InputError, check_choice, check_options
from simtorch.experiments.config import Config, defaults, refuse_other_group, shard_range
from simtorch.experiments.targets import from_target, is_ours, located
from simtorch.experiments.warm_up import warm_up
from simtorch.nn import SIMStack
from simtorch.nn.atoms import checked_levels
from simtorch.solvers import exhaustive, notices, prepare
from simtorch.solvers.policy import StatisticalProblem
from simtorch.solvers.problem import Link, Progress, check_range, check_working_memory
from simtorch.solvers.schemes import SCHEMES, Scheme, find_scheme
from simtorch.solvers.solution import Solution

log = logging.getLogger(__name__)

DEFAULT_REALIZATIONS = 200
FILE_KEYS = ("file", "variable", "axes", "index", "conjugate", "order")
TABLE_KEYS = (
    "file",
    "phase_column",
    "amplitude_column",
    "phase_unit",
    "amplitude_unit",
    "allow_gain",
)
TABLE_LAYER = "simtorch.nn.TableLayer"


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
        config = replace(config, atom=_with_table(config.atom))
        self.link = Link(config.power_dbm, config.noise_dbm, config.gain_dbi)
        with seeded(Draws(config.seed, range(1)), "scenario"):
            self.stack = _stack(config)
            self.source = _source(config, self.stack) if stored is None else stored
        total = config.realizations or DEFAULT_REALIZATIONS
        if isinstance(self.source, Tensor) and stored is None:
            total = _realizations_in_file(config, len(self.source))
            self.source = self.source[:total]
        if config.shards > total:
            raise InputError(f"shards={config.shards} is more than the {total} realisations.")
        self.indices = shard_range(total, config.shard, config.shards)
        self.config = replace(config, realizations=total)
        self.chunk_size = config.chunk_size or prepare.default_chunk_size(self.stack, config.K)
        self._first_row = 0 if stored is None else self.indices.start
        check_working_memory(self.stack, config.K, min(self.chunk_size, len(self.indices)))
        self._check_channels()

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
            return hashlib.sha256(Path(path).expanduser().read_bytes()).hexdigest()
        return None

    def solve(
        self,
        scheme: Scheme,
        options: dict[str, Any],
        indices: range,
        channels: Tensor,
        progress: Progress,
    ) -> Solution:
        """One scheme on some realisations, with instantaneous CSI."""
        draws = Draws(self.config.seed, indices)
        return prepare.solve_chunk(
            self.stack, channels, scheme, options, self.link, self.config.bits, draws, progress
        )

    def statistical_problem(self) -> StatisticalProblem:
        """The problem, with statistical CSI."""
        config = self.config
        return prepare.statistical_problem(
            self.stack,
            self.source,
            config.K,
            self.link,
            config.bits,
            config.seed,
            **config.statistical,
        )

    def scheme(self, name: str) -> tuple[Scheme, dict[str, Any]]:
        """The function and the options for a name in ``schemes``."""
        options = dict(self.config.solvers.get(name, {}))
        target = options.pop("_target_", None)
        if isinstance(options.get("objective"), str):
            options["objective"] = located(options["objective"])
        return find_scheme(self.config.mode, located(target) if target else name, options), options

    def warm_up(self, names: list[str]) -> None:
        """Makes the times of those schemes comparable."""
        warm_up((self.scheme(name)[0] for name in names), self.config.mode, self.config.K)

    def check_schemes(self, names: list[str]) -> None:
        """Lets each of our own schemes check its options, by stopping it as it starts to work."""
        config, first = self.config, self.indices[:1]
        schemes = [self.scheme(name) for name in names]
        for name, options in config.solvers.items():
            if "_target_" not in options:
                check_choice(
                    "scheme under solvers", name, {n: 0 for s in SCHEMES.values() for n in s}
                )
        problem = self.statistical_problem() if config.mode == "statistical" else None
        for scheme, options in schemes:
            if scheme is exhaustive.exhaustive:
                exhaustive.check_size(
                    self.stack, options.get("search_bits", 1), config.K, len(self.indices)
                )
            if isinstance(options.get("starts"), int) and problem is None:
                rows = options["starts"] * min(self.chunk_size, len(self.indices))
                check_working_memory(self.stack, config.K, rows)
            if options and scheme in SCHEMES[config.mode].values():
                with suppress(_StartedError):
                    if problem is None:
                        self.solve(scheme, options, first, self.channels(first), _stop)
                    else:
                        scheme(replace(problem, progress=_stop), **options)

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
        notices.remark_on_hardware(self.stack, self.config.K, self.config.bits)
        if blocked := int((strengths == 0).sum()):
            warnings.warn(
                f"Blocked users (all-zero channels): {blocked}. They get no power and rate 0. The "
                "others in their groups are served, and those realisations count with a minimum "
                "rate of 0.",
                stacklevel=1,
            )


class _StartedError(Exception):
    """A scheme has accepted its options."""


def _stop(share: float) -> None:
    raise _StartedError


def _stack(config: Config) -> SIMStack:
    antennas = config.N
    if antennas is None and config.hardware.get("antenna_positions_wl") is None:
        antennas = config.K
    check_options("hardware", SIMStack, config.hardware, given=3)
    layer = from_target("atom", config.atom, given=1)
    stack = SIMStack(config.L, config.M, antennas, **{**config.hardware, "layer": layer})
    stack.geometry.central_antennas(config.K)
    dtype = torch.float32 if config.precision == "single" else torch.float64
    return stack.to(_device(config.device), dtype).requires_grad_(False)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, dtype=torch.complex128, device=device).cpu()
    except Exception as error:  # each backend has its own way of being absent
        reason = str(error).partition("\n")[0].partition(". ")[0][:100]
        raise InputError(
            f"device={name} is not available here ({reason}). Use device=cpu."
        ) from None
    return device


def _source(config: Config, stack: SIMStack) -> ChannelModel | Tensor:
    for_model = {key: value for key, value in config.channel.items() if key not in FILE_KEYS}
    usual = defaults()["channel"]
    make_model = from_target("channel", for_model, usual=usual)
    path, *explanations = (config.channel.get(key) for key in FILE_KEYS)
    idle = FILE_KEYS if path is None else for_model
    if ignored := [key for key in idle if config.channel.get(key) != usual.get(key)]:
        fix = (
            "Give channel.file too"
            if path is None
            else "Scale the file instead, since it replaces the model"
        )
        key = "The choice of channel model" if "_target_" in ignored else f"channel.{ignored[0]}"
        raise InputError(f"{key} would have no effect. {fix}, or leave it out.")
    if path is not None:
        options: dict[str, Any] = dict(zip(FILE_KEYS[1:], explanations, strict=True))
        return load_channels(str(path), stack.geometry, config.K, dtype=torch.complex128, **options)
    if not isinstance(model := make_model(), ChannelModel):
        raise InputError("channel._target_ must be a subclass of simtorch.channels.ChannelModel.")
    return model


def _realizations_in_file(config: Config, available: int) -> int:
    if config.realizations is not None and config.realizations > available:
        raise InputError(
            f"realizations={config.realizations}, but {config.channel['file']} holds only "
            f"{available}. Leave realizations out to use them all."
        )
    return config.realizations or available


def _with_table(atom: dict[str, Any]) -> dict[str, Any]:
    """The table's values in place of its file, so that a run folder is complete without it."""
    rest = {key: value for key, value in atom.items() if key not in TABLE_KEYS}
    target, gain = atom.get("_target_"), atom.get("allow_gain", False)
    if atom.get("file") is not None:
        if is_ours(target) and target != TABLE_LAYER:
            refuse_other_group("atom.file")
        options = {key: atom[key] for key in TABLE_KEYS[1:] if key in atom}
        phase_deg, levels = load_atom_table(str(atom["file"]), **options)
        rest["phase_deg"] = phase_deg.tolist()
    elif target == TABLE_LAYER and "amplitude_db" in atom:
        levels = checked_levels(atom["amplitude_db"], gain)
    else:
        return atom
    return rest | {"amplitude_db": levels.tolist()} | ({"allow_gain": True} if gain else {})
