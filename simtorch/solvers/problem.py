"""What a scheme is given. Channels are scaled so that the noise and the power budget are 1."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, as_tensor, check_number
from simtorch.metrics.digital import digital_bound
from simtorch.metrics.instantaneous import Design, link_gains, power_gains
from simtorch.metrics.under_errors import TRIALS, score
from simtorch.nn.grid import Grid
from simtorch.nn.imperfections import Errors, for_scaled_channels
from simtorch.nn.propagation import frozen
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.band import Frequencies
from simtorch.physics.units import from_db, watts
from simtorch.progress import Progress
from simtorch.search.api import Optimum, optimize
from simtorch.search.chunks import Chunk
from simtorch.search.minimize import warm_phases
from simtorch.search.selection import perfect_gains
from simtorch.solvers.checks import (
    checked_phases,
    checked_precoder,
    checked_rates,
    checked_results,
    checked_shares,
    stream_shares,
)
from simtorch.solvers.solution import INSTANTANEOUS, MimoSolution, Solution, Status, mode_of

LOG10_RANGE = {torch.float32: 25, torch.float64: 140}  # of the SNRs that a precision can work with


@dataclass(frozen=True)
class Link:
    """The link budget. The antenna gain multiplies the transmitted power."""

    power_dbm: float = 10.0
    noise_dbm: float = -90.0
    gain_dbi: float = 5.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(name, value, -300, 300)

    @property
    def snr(self) -> float:
        """The radiated power over the noise, before any path loss."""
        return from_db(self.power_dbm + self.gain_dbi - self.noise_dbm)

    def scaled(self, channels: Tensor, topology: Topology) -> Tensor:
        """Return the channels for a budget of 1 and a noise of 1 on each subcarrier, as doubles."""
        return self.all_scaled(Channels(channels), topology).behind

    def all_scaled(self, channels: Channels, topology: Topology) -> Channels:
        """Return ``scaled`` for all the channels of a link."""
        exact = channels.map(lambda each: each.to(topology.propagation.device, torch.complex128))
        return exact.times(math.sqrt(self.snr)).times(math.sqrt(topology.subcarriers))


@dataclass(frozen=True, kw_only=True)
class BaseProblem(ABC):
    """What the problems with instantaneous and with statistical CSI have in common.

    Attributes:
        stack: The hardware. Its own phases are neither read nor changed.
        link: Power, noise and antenna gain.
        bits: The phase resolution, or ``None``.
        draws: Randomness for each realisation.
        progress: May be called with the share of the work that is done.
    """

    stack: SIMStack
    link: Link
    bits: int | None
    draws: Draws
    progress: Progress = lambda share: None
    _make_scheme: Callable[..., Any] | None = None  # given, since the schemes import this file

    @property
    @abstractmethod
    def topology(self) -> Topology:
        """The stacks, the users and the frequencies."""

    @property
    def exact_stack(self) -> SIMStack:
        """The stack in double precision, for scoring."""
        return self.topology.exact.stack

    @cached_property
    def grid(self) -> Grid:
        """What the atoms can be set to: ``bits``, or their own states."""
        return self.topology.grid(self.bits)

    @property
    def budget_w(self) -> float:
        """The power that a share of 1 stands for."""
        return watts(self.link.power_dbm)

    def optimize(self, loss: Callable[..., Tensor], **options: Any) -> Optimum:
        """Call ``simtorch.optimize`` with this problem's stacks, band, bits and random numbers."""
        topology = self.topology
        if topology.distant_antennas:
            raise InputError(
                "problem.optimize knows no incident channel. Use problem.solve('maximize', ...), "
                "or optimise problem.received(phases) with torch."
            )
        stacks = list(topology.stacks) if topology.receive or topology.is_network else self.stack
        own: dict[str, Any] = {"bits": self.bits, "seed": self.draws, "progress": self.progress}
        own["frequencies_hz"] = topology.frequencies_hz
        return optimize(stacks, loss, len(self.draws), **own | options)

    def solve(self, scheme: str, **options: Any) -> Solution:
        """Run one of our schemes on this problem, as a baseline or as a step of your own."""
        assert self._make_scheme is not None
        if self.topology.is_network and (warm := options.get("warm_start")) is not None:
            is_joined = warm_phases(warm).shape == self.zero_phases().shape
            options["warm_start"] = warm if is_joined else network_warm_start(warm, self.topology)
        solution: Solution = self._make_scheme(scheme, options, self.topology)(self)
        return solution

    def zero_phases(self) -> Tensor:
        """Return zeros ``[B, L, M]``, in the stack's precision and on its device."""
        return self.topology.zero_phases(len(self.draws))

    def on_grid(self, phases: Tensor) -> Tensor:
        """Return the nearest phases that the atoms can be set to, in double precision."""
        return self.grid.nearest(phases.double())

    def random_phases(self) -> Tensor:
        """Return phases ``[B, L, M]`` that are uniform on the grid, and alike for every scheme."""
        zeros = self.zero_phases()
        return self.on_grid(self.draws.phases("phases", *zeros.shape[1:])).to(zeros)

    def completed(self, solution: Solution) -> Solution:
        """Return a scheme's solution as the user gets it: with the link budget and the states."""
        topology, link = self.topology, self.link
        solution = replace(solution, gain_dbi=link.gain_dbi, noise_dbm=link.noise_dbm)
        if topology.is_network or topology.distant_antennas:
            solution = replace(solution, mode=mode_of(topology))
        if not solution.has_phases:
            return MimoSolution.of(solution) if topology.receive else solution
        phases, states = topology.split(solution.phases), self.grid.states(solution.phases)
        first = None if states is None else topology.public_phases(states)
        solution = replace(solution, phases=topology.public_phases(solution.phases), states=first)
        if topology.receive is None:
            return solution
        pairs = zip(topology.propagations, phases, strict=True)
        each = [propagation.grid(self.bits).states(own) for propagation, own in pairs]
        return MimoSolution.of(
            solution, states=each[0], receive_phases=phases[1], receive_states=each[1]
        )


@dataclass(frozen=True, kw_only=True)
class Problem(BaseProblem):
    """A batch of B realisations with known channels, scaled so that noise and budget are 1.

    A scheme is a function that takes one of these and returns its ``solution(...)``. It also has
    the attributes of ``BaseProblem``.

    Attributes:
        channels: ``[B, K, M]``, complex128, finite, and scaled by the square root of ``link.snr``.
        frequencies_hz: Those of a band. Channels, gains, shares and precoders then have an axis F
            after their first, and the channels are scaled so that each subcarrier's noise is 1.
        receive: A stack at the other end. The channels are then ``[B, M_rx, M_tx]``, and in phases
            its layers follow the transmitter's.
        streams: With such a stack, how many of its antennas take the place of the K users.
        access_points: The stacks of a network, of which ``stack`` is the first. Channels, shares
            and precoders then have an axis A after their first, and each access point has a budget
            of 1. In phases, their layers follow each other.
        incident: For a stack in the environment, G ``[B, M, N]``, which is not scaled.
        direct: Its direct link D ``[B, K, N]``, if there is one, scaled like the channels.
    """

    channels: Tensor
    frequencies_hz: Frequencies | None = None
    receive: SIMStack | None = None
    streams: int | None = None
    access_points: tuple[SIMStack, ...] = ()
    incident: Tensor | None = None
    direct: Tensor | None = None

    @cached_property
    def topology(self) -> Topology:
        senders, distant = self.access_points or (self.stack,), self.incident
        kind = bool(self.access_points), None if distant is None else distant.shape[-1]
        return Topology(senders, self.users, self.frequencies_hz, self.receive, *kind)

    @property
    def users(self) -> int:
        """K."""
        return self.streams or self.channels.shape[-2]

    @cached_property
    def all_channels(self) -> Channels:
        """All the channels of the link, always with an axis F."""
        return Channels(self.channels, self.incident, self.direct).map(self.topology.with_band_axis)

    @cached_property
    def served(self) -> Tensor:
        """``[B, K]``, false for a blocked user, whose channel is all zeros."""
        return self.topology.without_band_axis(self.strengths) > 0

    @property
    def reached(self) -> Tensor:
        """``[B, F, K]``, that is ``served`` on each subcarrier, or by any access point."""
        return (self.strengths.sum(1, True) if self.access_points else self.strengths) > 0

    @cached_property
    def working_channels(self) -> Tensor:
        """The channels in the stack's precision."""
        return self.topology.without_band_axis(self._working.behind)

    @cached_property
    def _working(self) -> Channels:
        return self.all_channels.map(self.topology.propagation.cast)

    def gains(self, phases: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Return ``[B, K, K]`` in the stack's precision, for all realisations or some ``rows``."""
        received = self.topology.received(phases, self._working[rows], self.users)
        return power_gains(self.topology.without_band_axis(received))

    def exact_gains(self, phases: Tensor) -> Tensor:
        """Return the power gains ``[B, K, K]`` in double precision."""
        return power_gains(self.received(phases))

    def received(self, phases: Tensor, precoded: bool = False) -> Tensor:
        """Return H V ``[B, K, S]`` in double precision, where S is N if ``precoded``, or K.

        Any direct link is added. In a network it is ``[B, A, K, S]``, for each access point.
        """
        exact = self.topology.exact
        fields = exact.received(
            exact.inner_phases(phases), self.all_channels, exact.streams(precoded)
        )
        return exact.without_band_axis(fields)

    @cached_property
    def modes(self) -> Tensor:
        """``[B, K]``, the largest singular values of the channel between two stacks."""
        values = torch.linalg.svdvals(self.channels)
        return torch.nn.functional.pad(values, (0, self.users))[..., : self.users]

    @cached_property
    def strengths(self) -> Tensor:
        """``[B, F, K]``, the power of each user's channel, or of each of the ``modes``.

        It is 0 only for an all-zero channel, whose user gets no power. So a mode beyond the
        channel's rank is raised to a tiny value. In a network, F is A.
        """
        if self.receive is None:
            return self.all_channels.strengths()
        powers = self.topology.with_band_axis(self.modes) ** 2
        return powers.maximum(1e-32 * powers[..., :1])

    def equal_shares(self) -> Tensor:
        """Return ``[B, K]``, the budget split equally among the users who are not blocked."""
        axes = tuple(range(1 + self.topology.is_network, self.served.ndim))
        return self.served.double() / self.served.sum(axes, keepdim=True).clamp(min=1)

    def with_budget(self, power_dbm: float) -> "Problem":
        """Return the same channels and noise, where the budget of 1 stands for this power."""
        factor = math.sqrt(from_db(power_dbm - self.link.power_dbm))
        link = replace(self.link, power_dbm=power_dbm)
        scaled = Channels(self.channels, self.incident, self.direct).times(factor)
        return replace(self, link=link, channels=scaled.behind, direct=scaled.direct)

    def solve(self, scheme: str, channels: Tensor | None = None, **options: Any) -> Solution:
        """Run one of our schemes on this problem, or on other ``channels`` in the same scale.

        Those may be some of its users, such as ``problem.channels[:, :2]``.
        """
        own = self.channels
        channels = own if channels is None else as_tensor("channels", channels).detach().to(own)
        if self.direct is not None and channels is not own:
            raise InputError(
                "problem.solve takes no other channels, since they would lack their direct link. "
                "Write dataclasses.replace(problem, channels=..., direct=...).solve(scheme)."
            )
        if (channels.shape[:-2], channels.shape[-1:]) != (own.shape[:-2], own.shape[-1:]):
            raise InputError(
                f"channels may differ from problem.channels, {list(own.shape)}, only in the number "
                f"of users, got {list(channels.shape)}."
            )
        return BaseProblem.solve(replace(self, channels=channels), scheme, **options)

    def perfect_gains(self, phases: Tensor) -> Tensor:
        """Estimate the power gains ``[B, K]`` that a search from these phases can reach."""
        exact = self.topology.exact
        return exact.without_band_axis(perfect_gains(exact, self.strengths, phases))

    def headroom_db(self, phases: Tensor) -> Tensor:
        """Return ``[B]``, how far the noise can rise until ``perfect_gains`` give an SNR of 1."""
        needs = self.topology.with_band_axis((1 / self.perfect_gains(phases)).where(self.served, 0))
        # The median, since a faded subcarrier would be left out, and not made up for.
        return 10 * (1 / (needs.median(1).values * needs.shape[1]).sum(-1)).log10()

    def bound(self, precoder: str | None) -> Tensor | None:
        """Return ``[B]``, which no minimum rate passes, or None if this link has no such bound."""
        if mode_of(self.topology) != INSTANTANEOUS or not self.topology.propagation.has_bound:
            return None
        band, noise = self.frequencies_hz, self.topology.subcarriers
        channels = self.channels if band is None else self.all_channels.behind
        return digital_bound(self.stack, channels, 1.0, noise, precoder, frequencies_hz=band)

    @torch.no_grad()
    def solution(
        self,
        phases: Tensor | Optimum | None = None,
        shares: Tensor | Callable[[Tensor], Tensor] | None = None,
        history: dict[str, Tensor] | None = None,
        converged: Tensor | None = None,
        *,
        precoder: Tensor | Callable[[Tensor], Tensor] | None = None,
        uplink: bool = False,
        rates: Tensor | None = None,
        metrics: Mapping[str, Any] | None = None,
        goal: str | None = None,
    ) -> Solution:
        """Quantise the phases, score them, and return the solution.

        Args:
            phases: ``[B, L, M]``, or the result of ``optimize``, with its history and status.
                A reference without a stack has none, and gives ``rates``.
            shares: Each user's share ``[B, K]`` of the budget, or a function that finds it from
                the gains of the quantised phases. With ``rates``, they are those of any number of
                streams, and may be left out.
            history: Curves for the solution.
            converged: ``[B]``, which realisations stopped by themselves. The default is all.
            precoder: ``[B, N, K]`` with unit columns, or a function that finds it from H V
                ``[B, K, N]`` of the quantised phases.
            uplink: Whether the users send, which transposes the gains.
            rates: ``[B, users]`` by a formula of your own, in place of our score.
            metrics: Your own results by name, each ``[B]``. Compute them for phases on the grid.
            goal: What the scheme pursues, and its run then leads with: ``min_rate``,
                ``sum_rate``, or the name of a metric.
        """
        good = torch.ones(len(self.draws), dtype=torch.bool, device=self.channels.device)
        if isinstance(phases, Optimum):
            history, good = history or phases.history, phases.status != Status.FAILED
            converged = phases.status == Status.CONVERGED if converged is None else converged
        phases = checked_phases(phases, self.topology, self.grid, len(good), rates is not None)
        topology, one_budget = self.topology, 1 + self.topology.is_network
        if rates is None:
            received = self.received(phases, precoder is not None)
            precoder = precoder(received) if callable(precoder) else precoder
            beams = checked_precoder(precoder, received.mT.shape)
            shares = shares(link_gains(received, beams, uplink)) if callable(shares) else shares
            split = checked_shares(shares, received.shape[:-1], one_budget)
            with_axis = topology.with_band_axis
            banded = with_axis(split), None if beams is None else with_axis(beams)
            design = Design(phases, *banded, uplink, topology.is_network)
            achieved = design.rates(with_axis(received))
        else:
            achieved = checked_rates(rates, len(good)).to(good.device)
            split = stream_shares(shares, self.served.shape[:-1], one_budget).to(good.device)
            shape = *split.shape[:-1], topology.antennas, split.shape[-1]
            beams = checked_precoder(precoder, shape)
        good = good & achieved.isfinite().all(-1) & split.isfinite().flatten(1).all(1)
        good = good & phases.isfinite().flatten(1).all(1)
        stopped = good if converged is None else converged
        status = torch.where(stopped, Status.CONVERGED, Status.STEP_LIMIT)
        achieved = achieved.where(good[:, None], 0)
        return Solution(
            phases=zero_unless(good, phases),
            power_w=zero_unless(good, split) * self.budget_w,
            rates=achieved,
            min_rate=achieved.amin(-1),
            status=status.where(good, Status.FAILED),
            bits=self.bits,
            history=history or {},
            precoder=None if beams is None else zero_unless(good, beams),
            uplink=uplink,
            frequencies_hz=self.frequencies_hz,
            own_rates=rates is not None,
            has_direct_link=self.direct is not None,
            **checked_results(metrics, goal, achieved[:, 0]),
        )

    def design_of(self, solution: Solution) -> Design:
        """Return what a solution sets, with its powers as shares of this problem's budget."""
        return solution.design(self.topology, 1 / self.budget_w)

    def own_errors(self, errors: Errors) -> Errors:
        """Return the errors in the scale of this problem's channels."""
        return for_scaled_channels(errors, self.link.snr * self.topology.subcarriers)

    def scored(self, solution: Solution, errors: Errors | None) -> Solution:
        """Return the solution with its mean rates under the errors, if there are any."""
        if errors is None:
            return solution
        design, exact = self.design_of(solution), self.topology.exact
        errors = self.own_errors(errors)
        each, worst = score(errors, exact, self.all_channels, design, self.draws, TRIALS)
        return replace(solution, rates_under_errors=each, min_rate_under_errors=worst)


def problem_on(
    topology: Topology, channels: Channels, link: Link, bits: int | None, chunk: Chunk
) -> Problem:
    """Return the problem for one chunk's scaled channels: the inverse of ``Problem.topology``."""
    topology = topology.with_stacks(frozen)
    return Problem(
        stack=topology.stack,
        link=link,
        bits=bits,
        draws=chunk.draws,
        progress=chunk.progress,
        channels=channels.behind,
        frequencies_hz=topology.frequencies_hz,
        receive=topology.receive,
        streams=topology.users if topology.receive else None,
        access_points=topology.senders if topology.is_network else (),
        incident=channels.incident,
        direct=channels.direct,
    )


def network_warm_start(warm: Any, topology: Topology) -> Any:
    """Return a warm start, a solution or phases, with all access points' layers together."""
    phases, shape = warm_phases(warm), topology.public_phases(topology.zero_phases(0)).shape[1:]
    if phases.shape[-3:] != shape:
        raise InputError(
            f"warm_start must have phases [..., A, L, M] = [..., {str(list(shape))[1:]}, got "
            f"{list(phases.shape)}."
        )
    joined = phases.flatten(-3, -2)
    return replace(warm, phases=joined, states=None) if isinstance(warm, Solution) else joined


def zero_unless(good: Tensor, values: Tensor) -> Tensor:
    """Return ``values [B, ...]``, with zeros for the realisations that are not ``good [B]``."""
    return values.where(good.view(-1, *[1] * (values.ndim - 1)), 0)


def hop_gain_log10(topology: Topology) -> float:
    """Return the most decades by which the gaps between the layers can multiply a power."""
    return 2 * sum(math.log10(norm) for each in topology.propagations for norm in each.hop_norms)


def in_range(topology: Topology, snrs: Tensor) -> Tensor:
    """Return where the channels' SNRs, times the hops' gain, suit the stacks' precision."""
    decades, limit = hop_gain_log10(topology), LOG10_RANGE[topology.propagation.dtype]
    return (snrs == 0) | (((snrs.log10() + decades).abs() < limit) & (abs(decades) < limit))


def check_range(topology: Topology, snrs: Tensor) -> None:
    """Refuse channels whose median SNR is not ``in_range``. Outliers only fail themselves."""
    ordinary = snrs[snrs.isfinite() & (snrs > 0)]
    if len(ordinary) and not in_range(topology, ordinary.median()):
        single = topology.propagation.dtype == torch.float32
        fix = "Use precision=double (in Python, stack.double())" if single else "Use fewer layers"
        raise InputError(
            f"Gains leave the range of {'single' if single else 'double'} precision: the channels "
            f"give an SNR of {10 * ordinary.median().log10():.0f} dB, and the stack multiplies "
            f"power by up to 1e{hop_gain_log10(topology):.0f}. {fix}, and check the channels' "
            "scale."
        )
