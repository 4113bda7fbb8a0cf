"""Statistical CSI: one fixed policy for all fading, and how it is scored."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from simtorch.channels.covariance import Covariance
from simtorch.errors import InputError
from simtorch.metrics import fading
from simtorch.metrics.instantaneous import power_gains, rates
from simtorch.physics.units import watts
from simtorch.solvers.fields import confidence
from simtorch.solvers.problem import Setting, checked_shares
from simtorch.solvers.solution import Solution, Status


@dataclass(frozen=True, kw_only=True)
class StatisticalProblem(Setting):
    """Max-min fairness with statistical CSI. See ``Setting``; its batch is one policy.

    Gaussian fading is given by ``covariance`` and scored exactly. Any other is given by samples.

    Attributes:
        users: K.
        covariance: The users' covariances, or ``None``.
        training: ``[S, K, M]``, scaled like ``Problem.channels``: all that a scheme may look at.
        held_out: Other such samples, which only the final score sees.
        target_rate: The rate below which a user is in outage.
        outage_level: The outage probability at which the outage rate is taken.
    """

    users: int
    covariance: Covariance | None = None
    training: Tensor | None = None
    held_out: Tensor | None = None
    target_rate: float = 0.1
    outage_level: float = 0.1

    def beams(self, phases: Tensor) -> Tensor:
        """V, ``[..., M, K]``, in double precision."""
        return self.exact_stack.beamformer(phases, users=self.users)

    def covariances(self, beams: Tensor) -> Tensor:
        """``[..., K, K, K]``, each user's E[y y^H] for unit powers, with a noise of 1."""
        if self.covariance is not None:
            return self.link.snr * self.covariance(beams)
        received = self._second_moment_rows @ beams.to(torch.complex128)[..., None, :, :]
        return received.mH @ received

    def min_rate(self, beams: Tensor, shares: Tensor, tolerance: float = 1e-6) -> Tensor:
        """The mean minimum rate ``[...]``: exact, or else over the training samples."""
        if self.training is None:
            return fading.mean_min_rate(self.covariances(beams), shares, 1.0, tolerance)
        return sample_rates(self.training, beams, shares).amin(-1).mean(-1)

    @torch.no_grad()
    def solution(
        self,
        phases: Tensor,
        shares: Tensor,
        history: dict[str, Tensor] | None = None,
        converged: Tensor | None = None,
        **figures: float,
    ) -> Solution:
        """Quantises ``phases [1, L, M]`` and scores them with the budget's ``shares [1, K]``."""
        phases = self.on_grid(phases)
        shares, beams = checked_shares(shares, (1, self.users)), self.beams(phases)
        if self.held_out is None:
            policy = (self.covariances(beams), shares, 1.0)
            min_rate, each, ci95 = fading.mean_min_rate(*policy), fading.mean_rates(*policy), 0.0
            outage = fading.outage_probability(*policy, self.target_rate)
            outage_rate = fading.outage_rate(*policy, self.outage_level)
        else:
            achieved = sample_rates(self.held_out, beams, shares)
            worst = achieved.amin(-1)
            min_rate, each, ci95 = worst.mean(-1), achieved.mean(-2), confidence(worst[0])
            outage = (worst < self.target_rate).double().mean()
            outage_rate = worst.quantile(self.outage_level)
        if not each.isfinite().all():
            raise InputError("The policy's rates are not finite. Check the scale of the channels.")
        stopped = converged is None or bool(converged)
        return Solution(
            phases=phases,
            power_w=shares * watts(self.link.power_dbm),
            rates=each,
            min_rate=min_rate,
            status=torch.full_like(
                min_rate, Status.CONVERGED if stopped else Status.STEP_LIMIT
            ).long(),
            bits=self.bits,
            history=history or {},
            figures={
                "min_rate_ci95": ci95,
                "outage_probability": float(outage),
                "outage_rate": float(outage_rate),
                **figures,
            },
        )

    @cached_property
    def _second_moment_rows(self) -> Tensor:
        """``[K, r, M]``, whose Gram matrices are the training samples' second moments."""
        assert self.training is not None
        by_user = self.training.transpose(0, 1) / math.sqrt(len(self.training))
        return torch.linalg.qr(by_user, mode="r").R


def sample_rates(channels: Tensor, beams: Tensor, shares: Tensor) -> Tensor:
    """The rates ``[..., S, K]`` of policies on ``channels [S, K, M]``."""
    received = (channels.flatten(0, 1) @ beams.to(channels)).unflatten(-2, channels.shape[:2])
    return rates(power_gains(received), shares[..., None, :], 1.0)
