"""The objects that a config describes. Building them finds bad input before any work starts."""

import copy
import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws, seeded
from simtorch.channels.model import ChannelModel, PlacedUsers, last_sampled
from simtorch.channels.network import Network
from simtorch.errors import InputError, check_options, warn
from simtorch.experiments.assembly import (
    make_source,
    make_topology,
    with_atom_data,
    with_subcarriers,
)
from simtorch.experiments.config.schema import LOAD_SCHEME, MATRIX_KEYS, Config
from simtorch.experiments.stack_files import stack_fingerprint, with_saved_sizes, with_saved_states
from simtorch.experiments.trained import load_scheme
from simtorch.experiments.user_code import import_target
from simtorch.nn.imperfections import Errors
from simtorch.nn.topology import Channels, side_by_side
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import channel_fingerprint, file_hash
from simtorch.solvers.pilots import check_least_squares, check_size
from simtorch.solvers.runner import Runner, mean_snr_db
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.statistical.problem import StatisticalProblem, statistical_problem

log = logging.getLogger(__name__)

DEFAULT_REALIZATIONS = 200
NARROWEST_HZ = 1e4  # a narrower band was probably meant in another unit


class Scenario:
    """A stack, a link and a source of channels.

    Args:
        config: What to build.
        stored: A run folder, whose channels are used instead of the config's.

    Attributes:
        config: The same, with the number of realisations and the atoms' data filled in.
        indices: The realisations of this shard.
        source: The channel model, or all the channels.
        runner: Checks and solves the schemes, as it does for ``simtorch.solve``.
    """

    def __init__(self, config: Config, stored: RunFolder | None = None) -> None:
        if stored is None:
            config = with_saved_states(with_subcarriers(with_saved_sizes(config)))
        config = with_atom_data(config)
        last_sampled.clear()  # the points of a sweep share their draws on purpose
        with seeded(Draws(config.seed, range(1)), "scenario"):
            self.topology = topology = make_topology(config, stored)
            self.stack, self.link = topology.stack, config.link
            statistical = config.mode == "statistical"
            runner = Runner(topology, self.link, config.bits, config.seed, statistical=statistical)
            self.source = make_source(config, topology, stored)
        if config.band.subcarriers > 1 and (width := config.band.width_hz) < NARROWEST_HZ:
            remark = f"The band is {width:g} Hz wide. Set band.width_hz, as in 400e6 for 400 MHz."
            warn(remark)
        total = config.realizations or DEFAULT_REALIZATIONS
        if isinstance(self.source, Channels) and stored is None:
            total = config.realizations or len(self.source)
            if total > len(self.source):
                raise InputError(
                    f"realizations={total}, but {config.channel.file} holds only "
                    f"{len(self.source)}. Leave realizations out to use them all."
                )
            self.source = self.source[:total]
        if config.shards > total:
            raise InputError(f"shards={config.shards} is more than the {total} realisations.")
        self.config = replace(config, realizations=total)
        self.indices = self.config.indices
        self.runner = replace(runner, indices=self.indices, chunk_size=config.chunk_size)
        self._first_row = 0 if stored is None else self.indices.start
        self._check_channels()
        if slots := config.pilots.slots:
            config.pilots.data_share(config.K)
            check_size(self.stack, config.K, slots)
            if config.pilots.method == "ls":
                check_least_squares(slots, topology.channel_shape[-1], topology.antennas)
        if statistical:
            self.statistical_problem  # noqa: B018 - building it checks it

    def chunks(self) -> Iterator[range]:
        """Yield the realisations of each chunk of this shard."""
        return (chunk.draws.realizations for chunk in self.runner.chunks())

    def channels(self, indices: range, dtype: torch.dtype = torch.complex128) -> Channels:
        """Return those realisations' channels. A file's keep their type, whatever ``dtype``."""
        if isinstance(self.source, Channels):
            return self.source[indices.start - self._first_row : indices.stop - self._first_row]
        seed, frequencies_hz = self.config.seed, self.topology.frequencies_hz
        other_end: Any = self.topology.other_end
        band = {"frequencies_hz": frequencies_hz} if frequencies_hz else {}
        with seeded(Draws(seed, indices), "channels"):
            drawn = self.source.sample(self.stack.geometry, other_end, indices, seed, dtype, **band)
        return Channels(drawn) if isinstance(drawn, Tensor) else Channels(*drawn)

    def user_positions(self, indices: range) -> Tensor | None:
        """Return ``[B, K, 3]``, if the users are those of a network, and have positions."""
        if isinstance(network := self.source, Network) and isinstance(network.model, PlacedUsers):
            return network.user_positions(self.config.K, indices, self.config.seed)
        return None

    def on_channels(self, channels: Tensor) -> "Scenario":
        """Return the same link, with these as all its realisations."""
        other, indices = copy.copy(self), range(len(channels))
        other.source, other.indices = Channels(channels), indices
        other.config = replace(self.config, realizations=len(channels))
        other.runner = replace(self.runner, indices=indices)
        return other

    def take_channels(self, folder: RunFolder) -> None:
        """Go on with the folder's stored channels, whatever the model would draw now."""
        self.source = make_source(self.config, self.topology, folder)
        self._first_row = self.indices.start

    def fingerprint(self) -> dict[str, Any]:
        """Return the entries of a run's identity for the data that the config only names."""
        if isinstance(self.source, Channels):
            arrays = [each.flatten(1) for each in self.source.arrays().values()]
            of_channels = channel_fingerprint(side_by_side(arrays).numpy())
        else:
            paths = (self.config.channel.options.get(key) for key in MATRIX_KEYS)
            hashes = [file_hash(path) for path in paths if isinstance(path, str)]
            of_channels = {"data": "+".join(hashes) or None}
        return of_channels | stack_fingerprint(self.config)

    @cached_property
    def statistical_problem(self) -> StatisticalProblem:
        """The problem, with statistical CSI."""
        bits, seed, scoring = self.config.bits, self.config.seed, self.config.statistical
        source = self.source.behind if isinstance(self.source, Channels) else self.source
        assert isinstance(source, Tensor | ChannelModel)
        return statistical_problem(
            self.stack, source, self.config.K, self.link, bits, seed, scoring
        )

    def schemes(self, names: Iterable[str]) -> dict[str, Scheme]:
        """Return the named schemes with the config's options, checked against the work ahead."""
        schemes = {}
        for name in names:
            solver = self.config.solver(name)
            target, options = solver.target, solver.options
            if isinstance(options.get("objective"), str):
                options["objective"] = import_target(options["objective"])
            if target in ("", LOAD_SCHEME) and "errors" in options:
                options["errors"] = self._errors(name, options["errors"])
            function = import_target(target) if target else name
            if target == LOAD_SCHEME:
                check_options(f"solvers.{name}", load_scheme, options)
                function, options = load_scheme(**options), {}
            schemes[name] = self.runner.scheme(function, options)
        return schemes

    def _errors(self, scheme: str, wanted: object) -> Errors | None:
        if not isinstance(wanted, bool):
            raise InputError(
                f"solvers.{scheme}.errors must be true, to design for those of errors.*, or false. "
                f"Got {wanted!r}."
            )
        return self.config.applied_errors if wanted else None

    def _check_channels(self) -> None:
        from_file = isinstance(self.source, Channels)
        channels = self.channels(self.indices if from_file else next(self.chunks()))
        snrs, topology = self.runner.check_channels(channels), self.topology
        axis = "A, " if topology.is_network else "F, "
        log.info(
            "Channels [%s] = %s, with a mean SNR of %.1f dB (P G |h|^2 / noise).",
            "B, M_rx, M_tx" if topology.receive else f"B, {axis * len(topology.band_shape)}K, M",
            [len(self.indices), *topology.channel_shape],
            mean_snr_db(snrs),
        )
        self.runner.warn_of_unmeasured_phases()
        is_zero = (snrs == 0).view(len(snrs), -1, snrs.shape[-1]).all(1)
        if self.topology.receive:
            if blocked := int(is_zero.all(1).sum()):
                remark = f"Blocked links (all-zero channels): {blocked}. They count with rate 0."
                warn(remark)
        elif blocked := int(is_zero.sum()):
            warn(
                f"Blocked users (all-zero channels): {blocked}. They get no power and rate 0. The "
                "others in their groups are served, and those realisations count with a minimum "
                "rate of 0."
            )
