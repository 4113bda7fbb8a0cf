"""Checking schemes and channels, and solving chunk by chunk, for ``solve`` and the commands."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.draws import seeded_with_autograd
from simtorch.errors import InputError, check_integer, warn
from simtorch.nn.atoms import measured_phases_deg
from simtorch.nn.quantizer import check_bits
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.geometry import central_antennas
from simtorch.progress import Progress
from simtorch.search.chunks import Chunk, check_chunk_memory, default_chunk_size, in_chunks
from simtorch.solvers.problem import (
    BaseProblem,
    Link,
    check_range,
    in_range,
    problem_on,
    zero_unless,
)
from simtorch.solvers.scheme import Custom, Scheme
from simtorch.solvers.schemes import make_scheme
from simtorch.solvers.solution import STATISTICAL, Solution, Status, mode_of

PLAUSIBLE_SNR_DB = (-30, 80)
MOST_UNMEASURED_DEG = 60
ZERO_IF_FAILED = "phases", "power_w", "rates", "min_rate", "net_rates"


@dataclass(frozen=True)
class Runner:
    """Runs schemes on some realisations of one link. Making one checks that the link is solvable.

    Attributes:
        topology: The stacks, the users and the frequencies.
        link: The link budget.
        bits: The phase resolution, or None.
        seed: Picks the random starts.
        indices: The realisations' numbers, on which their random draws depend.
        chunk_size: How many are solved at once. None keeps the working memory small.
        statistical: True if the schemes find one policy for all fading.
    """

    topology: Topology
    link: Link
    bits: int | None
    seed: int
    indices: range = range(1)
    chunk_size: int | None = None
    statistical: bool = False

    def __post_init__(self) -> None:
        check_bits(self.bits)
        check_chunk_memory(self.topology, self.topology.users, min(self.size, len(self.indices)))
        self.topology.check_linear()

    @property
    def mode(self) -> str:
        """Which table of schemes applies."""
        return STATISTICAL if self.statistical else mode_of(self.topology)

    @cached_property
    def size(self) -> int:
        """The most realisations in a chunk."""
        size = default_chunk_size(self.topology) if self.chunk_size is None else self.chunk_size
        return check_integer("chunk_size", size)

    def chunks(self, progress: Progress = lambda share: None) -> Iterator[Chunk]:
        """Yield the realisations in chunks."""
        return in_chunks(self.indices, self.size, self.seed, progress)

    def scheme(self, scheme: str | Callable[..., Solution], options: Mapping[str, Any]) -> Scheme:
        """Return the scheme with its options, checked against the link and the work ahead."""
        topology, count = self.topology, 1 if self.statistical else len(self.indices)
        made = self._made(scheme, options, topology)
        made.check_size(topology, count, min(self.size, count))
        streams, antennas = topology.streams(made.precoded), topology.streams(True)
        if antennas > streams and not topology.receive and not isinstance(made, Custom):
            warn(
                f"Without a digital precoder, only the central K={streams} of the N={antennas} "
                "antennas feed the stack, one for each user, so the others add nothing to its "
                "rates."
            )
        return made

    def _made(self, scheme: Any, options: Mapping[str, Any], topology: Topology) -> Scheme:
        made = make_scheme(self.mode, scheme, options, topology.subcarriers > 1)
        if not isinstance(made, Custom):  # a user's may schedule or group more users
            _check_antennas(topology, made.precoded)
        made.check(topology)
        return made

    def check_channels(self, channels: Channels) -> Tensor:
        """Refuse or warn of ``channels [B, ...]`` of a wrong scale. Return each row's SNR."""
        starts = range(0, len(channels), self.size)
        snrs = torch.cat([self._snrs(channels[at : at + self.size]) for at in starts])
        check_range(self.topology, snrs)
        _warn_of_snr(mean_snr_db(snrs), self.link)
        return snrs

    def warn_of_unmeasured_phases(self) -> None:
        """Warn if the grid has phases far from all of those in a ``TableLayer``'s table."""
        layers = (layer for stack in dict.fromkeys(self.topology.stacks) for layer in stack.layers)
        tables = [table for table in map(measured_phases_deg, layers) if table is not None]
        if not tables:
            return
        grid = np.linspace(0, 360, 2 ** min(self.bits or 8, 8), endpoint=False)[:, None]
        # A phase that all atoms of a layer share changes no rate, so the grid may start anywhere.
        gaps = [abs((grid + t[0] - t + 180) % 360 - 180).min(1).max() for t in tables]
        if (gap := max(gaps)) > MOST_UNMEASURED_DEG:
            warn(
                f"The solver may set phases that are {gap:.0f} degrees from any in the atoms' "
                "table, whose amplitudes are only interpolated. If the atoms have no other states, "
                "the rates are too high: set bits to match them."
            )

    def solve(
        self, scheme: Callable[[Any], Solution], channels: Channels, chunk: Chunk
    ) -> Solution:
        """Run a scheme on one chunk's channels. Those that are not usable fail alone."""
        topology = self.topology
        scaled, snrs = self.link.all_scaled(channels, topology), self._snrs(channels)
        usable = in_range(topology, snrs.to(scaled.behind.device)).flatten(1).all(-1)
        channels, bits = scaled.map(partial(zero_unless, usable)), check_bits(self.bits)
        problem = problem_on(topology, channels, self.link, bits, chunk)
        solution = self._run(scheme, problem)
        status = solution.status.where(usable, Status.FAILED)
        own = {name: each for name, each in solution.arrays().items() if name in ZERO_IF_FAILED}
        zeroed: dict[str, Any] = {name: zero_unless(usable, each) for name, each in own.items()}
        failed = status == Status.FAILED
        metrics = {n: each.masked_fill(failed, math.nan) for n, each in solution.metrics.items()}
        return problem.completed(replace(solution, status=status, metrics=metrics, **zeroed))

    def solve_policy(self, scheme: Scheme, problem: BaseProblem, progress: Progress) -> Solution:
        """Run a scheme for statistical CSI."""
        return problem.completed(self._run(scheme, replace(problem, progress=progress)))

    def _run(self, scheme: Callable[[Any], Solution], problem: BaseProblem) -> Solution:
        """Call a scheme with seeded global generators, and check that it returns a solution."""
        problem = replace(problem, _make_scheme=self._made)
        with seeded_with_autograd(problem.draws, "scheme", self.topology.propagation.device):
            solution = scheme(problem)
        if not isinstance(solution, Solution):
            raise InputError(f"A scheme must return problem.solution(...), got {type(solution)}.")
        return solution

    def _snrs(self, channels: Channels) -> Tensor:
        """Return the SNR of each row of the channels, for the whole budget in a matched beam."""
        return channels.map(lambda each: each.to(torch.complex128)).strengths() * self.link.snr


def _check_antennas(topology: Topology, precoded: bool) -> None:
    users, antennas, count = topology.users, topology.antennas, len(topology.senders)
    if count == 1:
        central_antennas(antennas, users)
    elif users > antennas * (count if precoded else 1):
        fix = "serve fewer users" if precoded else "use a digital precoder"
        needs = "in the network" if precoded else "at every access point"
        raise InputError(
            f"K={users} users need an antenna each {needs}, but the {count} access points have "
            f"only N={antennas} each. Raise N (antennas), or {fix}."
        )


def mean_snr_db(snrs: Tensor) -> float:
    """Return the mean of the finite SNRs, in decibels."""
    return float(10 * snrs[snrs.isfinite()].mean().log10())


def _warn_of_snr(snr_db: float, link: Link) -> None:
    """Warn of a mean SNR that points to a wrong sign, unit or scale."""
    if snr_db < PLAUSIBLE_SNR_DB[0] or snr_db > PLAUSIBLE_SNR_DB[1]:
        gain_db = snr_db - 10 * math.log10(link.snr)
        cause = "Check their signs."
        if gain_db > 0:
            cause = (
                "That is more power than was sent: the path loss is missing, or a model's is used "
                "below its reference distance of 1 m."
            )
        warn(
            f"A mean SNR of {snr_db:.0f} dB is implausible. It comes from power_dbm="
            f"{link.power_dbm:g}, noise_dbm={link.noise_dbm:g}, gain_dbi={link.gain_dbi:g} and a "
            f"mean |h|^2 of {gain_db:.0f} dB, which must include the "
            f"path loss, once. {cause} If the channels are normalised to unit power, "
            "scale them, or set noise_dbm to give the SNR that you mean."
        )
