"""What a scheme is given."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_number
from simtorch.metrics.digital import digital_bound
from simtorch.metrics.instantaneous import power_gains, users_rates
from simtorch.metrics.under_errors import TRIALS, Design, Errors, Moments, score
from simtorch.nn.band_optics import optics_for
from simtorch.nn.grid import Grid
from simtorch.nn.optics import Optics
from simtorch.nn.setting import copied
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies
from simtorch.physics.units import from_db, watts
from simtorch.progress import Progress
from simtorch.search.views import Fields, Gains
from simtorch.solvers.job import Job
from simtorch.solvers.solution import Solution, Status

LOG10_RANGE = {torch.float32: 25, torch.float64: 140}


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


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What both kinds of problem have. Schemes work in units where noise and budget are 1.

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

    @cached_property
    def exact_stack(self) -> SIMStack:
        """The stack in double precision, for scoring."""
        return copied(self.stack).double()

    @cached_property
    def grid(self) -> Grid:
        """What the atoms can be set to: ``bits``, or their own states."""
        return Optics(self.stack).grid(self.bits)

    def zero_phases(self) -> Tensor:
        """``[B, L, M]``, in the stack's precision and on its device."""
        return Optics(self.stack).zero_phases(len(self.draws))

    def on_grid(self, phases: Tensor) -> Tensor:
        """The nearest phases that the atoms can be set to, in double precision."""
        return self.grid.nearest(phases.double())

    def random_phases(self) -> Tensor:
        """``[B, L, M]``, uniform on the grid, and the same for every scheme."""
        zeros = self.zero_phases()
        return self.on_grid(self.draws.phases("phases", *zeros.shape[1:])).to(zeros)


@dataclass(frozen=True, kw_only=True)
class Problem(Setting):
    """Max-min fairness with instantaneous CSI, for a batch of realisations. See ``Setting``.

    A scheme is a function that takes one of these and returns its ``solution(...)``.

    Attributes:
        channels: ``[B, K, M]``, complex128, finite, and scaled by the square root of ``link.snr``.
        frequencies_hz: Those of a band. Channels, gains, shares and precoders then have an axis F
            after their first, and the channels are scaled so that each subcarrier's noise is 1.
    """

    channels: Tensor
    frequencies_hz: Frequencies | None = None

    @cached_property
    def job(self) -> Job:
        """What kind of problem it is."""
        return Job(self.stack, self.users, frequencies_hz=self.frequencies_hz)

    @cached_property
    def exact_optics(self) -> Optics:
        """Of ``exact_stack``, across any band."""
        return optics_for(self.exact_stack, self.frequencies_hz)

    @property
    def users(self) -> int:
        """K."""
        return self.channels.shape[-2]

    @cached_property
    def served(self) -> Tensor:
        """``[B, K]``, false for a blocked user, whose channel is all zeros."""
        return (self.channels != 0).any(-1)

    @cached_property
    def working_channels(self) -> Tensor:
        """The channels in the stack's precision."""
        return Optics(self.stack).cast(self.channels)

    def gains(self, phases: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """``[B, K, K]`` in the stack's precision, for all realisations or those in ``rows``."""
        beams = self.job.optics.beams(phases, self.users)
        return power_gains(beams.mT @ self.working_channels[rows].mT).mT

    def exact_gains(self, phases: Tensor) -> Tensor:
        """``[B, K, K]`` in double precision."""
        return power_gains(self.channels @ self.exact_optics.beams(phases, self.users))

    def view(self, precoded: bool, errors: Moments, exact: bool = False) -> Fields:
        """What a search sees, in the stack's precision unless ``exact``."""
        stack = self.exact_stack if exact else self.stack
        channels = (self.channels if exact else self.working_channels) * math.sqrt(errors.kept)
        kind, streams = (Fields, stack.geometry.antennas) if precoded else (Gains, self.users)
        return kind(stack, streams, channels, errors[1:], self.frequencies_hz)

    def bound(self, precoder: str | None) -> Tensor | None:
        """``[B]``, which no minimum rate passes, if there is one for these layers."""
        if not self.job.optics.has_bound:
            return None
        noise, band = self.job.subcarriers, self.frequencies_hz
        return digital_bound(self.stack, self.channels, 1.0, noise, precoder, frequencies_hz=band)

    def equal_shares(self) -> Tensor:
        """``[B, K]``, the budget split equally among the users who are not blocked."""
        axes = tuple(range(1, self.served.ndim))
        return self.served.double() / self.served.sum(axes, keepdim=True).clamp(min=1)

    def with_budget(self, power_dbm: float) -> "Problem":
        """The same channels and noise, where the budget of 1 stands for this power."""
        factor = math.sqrt(from_db(power_dbm - self.link.power_dbm))
        link = replace(self.link, power_dbm=power_dbm)
        return replace(self, link=link, channels=self.channels * factor)

    def perfect_gains(self, phases: Tensor) -> Tensor:
        """``[B, K]``, roughly each user's gain if the beams of these phases were aimed ideally."""
        beams = self.exact_optics.beams(phases, self.users)
        return power_gains(self.channels).sum(-1) * steerable_power(beams)

    def headroom_db(self, phases: Tensor) -> Tensor:
        """``[B]``, how far the noise can rise before such beams would only reach an SNR of 1."""
        needs = (1 / self.perfect_gains(phases)).where(self.served, 0)
        if self.frequencies_hz:  # a faded subcarrier would be left out, and not made up for
            needs = needs.median(1).values * self.job.subcarriers
        return 10 * (1 / needs.sum(-1)).log10()

    @torch.no_grad()
    def solution(
        self,
        phases: Tensor,
        shares: Tensor | Callable[[Tensor], Tensor],
        history: dict[str, Tensor] | None = None,
        converged: Tensor | None = None,
        *,
        precoder: Tensor | Callable[[Tensor], Tensor] | None = None,
        uplink: bool = False,
    ) -> Solution:
        """Quantises the phases and scores them.

        Args:
            phases: ``[B, L, M]``.
            shares: Each user's share ``[B, K]`` of the budget, or a function that finds it from
                the gains of the quantised phases.
            history: Curves for the solution.
            converged: ``[B]``, which realisations stopped by themselves. The default is all.
            precoder: ``[B, N, K]`` with unit columns, or a function that finds it from H V
                ``[B, K, N]`` of the quantised phases.
            uplink: Whether the users send, which transposes the gains.
        """
        phases = self.on_grid(phases)
        if precoder is None:
            gains = self.exact_gains(phases)
        else:
            received = self.channels @ self.exact_optics.beams(phases)
            precoder = _checked_precoder(precoder, received)
            gains = power_gains(received @ precoder)
        gains = gains.mT if uplink else gains
        split = checked_shares(shares(gains) if callable(shares) else shares, gains.shape[:-1])
        achieved = users_rates(gains, split)
        good = achieved.isfinite().all(-1)
        stopped = good if converged is None else converged
        status = torch.where(stopped, Status.CONVERGED, Status.STEP_LIMIT)
        achieved = achieved.where(good[:, None], 0)
        return Solution(
            phases=zero_unless(good, phases),
            power_w=zero_unless(good, split) * watts(self.link.power_dbm),
            rates=achieved,
            min_rate=achieved.amin(-1),
            status=status.where(good, Status.FAILED),
            bits=self.bits,
            history=history or {},
            precoder=None if precoder is None else zero_unless(good, precoder),
            uplink=uplink,
            frequencies_hz=self.frequencies_hz,
        )

    def handed_over(self, solution: Solution) -> Solution:
        """As the user gets it, with the atoms' states."""
        return replace(solution, states=self.grid.states(solution.phases))

    def scored(self, solution: Solution, errors: Errors | None) -> Solution:
        """With its rates under any errors beside the others."""
        if errors is None:
            return solution
        shares = solution.power_w / watts(self.link.power_dbm)
        design = Design(solution.phases, shares, solution.precoder, solution.uplink)
        each, worst = score(errors, self.exact_optics, self.channels, design, self.draws, TRIALS)
        return replace(solution, rates_under_errors=each, min_rate_under_errors=worst)


def zero_unless(good: Tensor, values: Tensor) -> Tensor:
    """``values [B, ...]`` of the realisations that are ``good [B]``."""
    return values.where(good.view(-1, *[1] * (values.ndim - 1)), 0)


def steerable_power(beams: Tensor) -> Tensor:
    """``[..., K]``, of the part of each beam that is orthogonal to the others.

    Only that can be steered past their users.
    """
    gram = beams.mH @ beams
    ridge = 1e-9 * gram.abs().amax((-2, -1), keepdim=True) * torch.eye(gram.shape[-1]).to(gram)
    return 1 / torch.linalg.inv_ex(gram + ridge).inverse.diagonal(dim1=-2, dim2=-1).real


def checked_shares(shares: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A scheme's shares of the budget in double precision, if they keep to it."""
    totals = shares.flatten(1).sum(-1) if shares.ndim > 1 else shares.sum()
    if shares.shape != shape or (shares < 0).any() or (totals > 1 + 1e-6).any():
        raise InputError(
            f"A scheme's power shares must have shape {list(shape)}, none below 0, and add up to "
            f"at most 1. Got shape {list(shares.shape)} and sums up to {totals.max():g}."
        )
    return shares.double()


def _checked_precoder(precoder: Tensor | Callable[[Tensor], Tensor], received: Tensor) -> Tensor:
    beams = (precoder(received) if callable(precoder) else precoder).to(received)
    if beams.shape != received.mT.shape or ((beams.norm(dim=-2) - 1).abs() > 1e-5).any():
        raise InputError(
            f"A scheme's precoder must be [B, N, K] = {list(received.mT.shape)}, with columns of "
            f"norm 1, since the powers are in the shares. Got shape {list(beams.shape)}."
        )
    return beams / beams.norm(dim=-2, keepdim=True)


def depth_log10(stacks: Sequence[SIMStack]) -> float:
    """The decades by which the gaps between the layers can multiply a field's power."""
    return 2 * sum(math.log10(norm) for stack in stacks for norm in Optics(stack).hop_norms)


def representable(stacks: Sequence[SIMStack], strength: Tensor) -> Tensor:
    """Where SNRs stay within the stack's precision, for scaled channel powers ``strength``."""
    depth = depth_log10(stacks)
    limit = LOG10_RANGE[Optics(stacks[0]).dtype]
    return (strength == 0) | (((strength.log10() + depth).abs() < limit) & (abs(depth) < limit))


def check_range(stacks: Sequence[SIMStack], strength: Tensor) -> None:
    """Refuses a job whose typical user is not ``representable``. Outliers only fail themselves."""
    ordinary = strength[strength.isfinite() & (strength > 0)]
    if len(ordinary) and not representable(stacks, ordinary.median()):
        single = Optics(stacks[0]).dtype == torch.float32
        fix = "Use precision=double (in Python, stack.double())" if single else "Use fewer layers"
        raise InputError(
            f"Gains leave the range of {'single' if single else 'double'} precision: the channels "
            f"give an SNR of {10 * ordinary.median().log10():.0f} dB, and the stack multiplies "
            f"power by up to 1e{depth_log10(stacks):.0f}. {fix}, and check the channels' scale."
        )
