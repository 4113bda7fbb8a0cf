"""What a scheme is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_number
from simtorch.metrics.instantaneous import power_gains, rates
from simtorch.metrics.under_errors import TRIALS, Design, Errors, score
from simtorch.nn.grid import Grid
from simtorch.nn.optics import Optics
from simtorch.nn.setting import copied
from simtorch.nn.stack import SIMStack
from simtorch.physics.units import from_db, watts
from simtorch.search.record import Progress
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
    """

    channels: Tensor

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
        beams = self.stack.beamformer(phases, users=self.users)
        return power_gains(beams.mT @ self.working_channels[rows].mT).mT

    def exact_gains(self, phases: Tensor) -> Tensor:
        """``[B, K, K]`` in double precision."""
        return power_gains(self.channels @ self.exact_stack.beamformer(phases, users=self.users))

    def equal_shares(self) -> Tensor:
        """``[B, K]``, the budget split equally among the users who are not blocked."""
        return self.served.double() / self.served.sum(-1, keepdim=True).clamp(min=1)

    def with_budget(self, power_dbm: float) -> "Problem":
        """The same channels and noise, where the budget of 1 stands for this power."""
        factor = math.sqrt(from_db(power_dbm - self.link.power_dbm))
        link = replace(self.link, power_dbm=power_dbm)
        return replace(self, link=link, channels=self.channels * factor)

    def perfect_gains(self, phases: Tensor) -> Tensor:
        """``[B, K]``, roughly each user's gain if the beams of these phases were aimed ideally."""
        beams = self.exact_stack.beamformer(phases, users=self.users)
        gram = beams.mH @ beams
        ridge = 1e-9 * gram.abs().amax((-2, -1), keepdim=True) * torch.eye(self.users).to(gram)
        # Only the part of a beam that is orthogonal to the others can be steered past their users.
        steerable = 1 / torch.linalg.inv_ex(gram + ridge).inverse.diagonal(dim1=-2, dim2=-1).real
        return power_gains(self.channels).sum(-1) * steerable

    def headroom_db(self, phases: Tensor) -> Tensor:
        """``[B]``, how far the noise can rise before such beams would only reach an SNR of 1."""
        return 10 * (1 / (1 / self.perfect_gains(phases)).where(self.served, 0).sum(-1)).log10()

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
            received = self.channels @ self.exact_stack.beamformer(phases)
            precoder = _checked_precoder(precoder, received)
            gains = power_gains(received @ precoder)
        gains = gains.mT if uplink else gains
        split = checked_shares(shares(gains) if callable(shares) else shares, gains.shape[:-1])
        achieved = rates(gains, split, 1.0)
        good = achieved.isfinite().all(-1)
        stopped = good if converged is None else converged
        status = torch.where(stopped, Status.CONVERGED, Status.STEP_LIMIT)
        achieved = achieved.where(good[:, None], 0)
        return Solution(
            phases=phases.where(good[:, None, None], 0),
            power_w=split.where(good[:, None], 0) * watts(self.link.power_dbm),
            rates=achieved,
            min_rate=achieved.amin(-1),
            status=status.where(good, Status.FAILED),
            bits=self.bits,
            history=history or {},
            precoder=None if precoder is None else precoder.where(good[:, None, None], 0),
            uplink=uplink,
        )

    def scored(self, solution: Solution, errors: Errors | None) -> Solution:
        """With its rates under any errors beside the others."""
        if errors is None:
            return solution
        shares = solution.power_w / watts(self.link.power_dbm)
        design = Design(solution.phases, shares, solution.precoder, solution.uplink)
        each, worst = score(errors, self.exact_stack, self.channels, design, self.draws, TRIALS)
        return replace(solution, rates_under_errors=each, min_rate_under_errors=worst)


def checked_shares(shares: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A scheme's shares of the budget in double precision, if they keep to it."""
    if shares.shape != shape or (shares < 0).any() or (shares.sum(-1) > 1 + 1e-6).any():
        raise InputError(
            f"A scheme's power shares must have shape {list(shape)}, none below 0, and add up to "
            f"at most 1. Got shape {list(shares.shape)} and sums up to {shares.sum(-1).max():g}."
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


def depth_log10(stack: SIMStack) -> float:
    """The decades by which the gaps between the layers can multiply a field's power."""
    return 2 * sum(map(math.log10, Optics(stack).hop_norms))


def representable(stack: SIMStack, strength: Tensor) -> Tensor:
    """Where SNRs stay within the stack's precision, for scaled channel powers ``strength``."""
    depth = depth_log10(stack)
    limit = LOG10_RANGE[Optics(stack).dtype]
    return (strength == 0) | (((strength.log10() + depth).abs() < limit) & (abs(depth) < limit))


def check_range(stack: SIMStack, strength: Tensor) -> None:
    """Refuses a job whose typical user is not ``representable``. Outliers only fail themselves."""
    ordinary = strength[strength.isfinite() & (strength > 0)]
    if len(ordinary) and not representable(stack, ordinary.median()):
        single = Optics(stack).dtype == torch.float32
        fix = "Use precision=double (in Python, stack.double())" if single else "Use fewer layers"
        raise InputError(
            f"Gains leave the range of {'single' if single else 'double'} precision: the channels "
            f"give an SNR of {10 * ordinary.median().log10():.0f} dB, and the stack multiplies "
            f"power by up to 1e{depth_log10(stack):.0f}. {fix}, and check the channels' scale."
        )
