"""Statistical CSI: one fixed policy for all fading, and how it is scored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.covariance import Covariance
from simtorch.channels.draws import Draws, seeded
from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError, check_integer, check_number
from simtorch.metrics import fading
from simtorch.metrics.instantaneous import power_gains, rates
from simtorch.nn.propagation import frozen
from simtorch.nn.quantizer import check_bits
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Topology
from simtorch.search.api import Optimum
from simtorch.solvers.checks import (
    checked_phases,
    checked_rates,
    checked_results,
    checked_shares,
    stream_shares,
)
from simtorch.solvers.fields import confidence
from simtorch.solvers.links import given_channels
from simtorch.solvers.problem import (
    BaseProblem,
    Link,
    check_range,
    hop_gain_log10,
)
from simtorch.solvers.solution import STATISTICAL, Solution, Status

HELD_OUT_FACTOR = 4  # samples that are scored, for each one that is optimised on


@dataclass(frozen=True)
class Scoring:
    """How a policy is trained and scored. ``solve_statistical`` explains the fields."""

    samples: int = 1000
    target_rate: float = 0.1
    outage_level: float = 0.1

    def __post_init__(self) -> None:
        check_integer("samples", self.samples)
        check_number("target_rate", self.target_rate, 0)
        check_number("outage_level", self.outage_level, 0, 1)


@dataclass(frozen=True, kw_only=True)
class StatisticalProblem(BaseProblem):
    """Max-min fairness with statistical CSI. It is a ``BaseProblem`` with a batch of one policy.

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

    @cached_property
    def topology(self) -> Topology:
        return Topology((self.stack,), self.users)

    def beams(self, phases: Tensor) -> Tensor:
        """Return V, ``[..., M, K]``, in double precision."""
        return self.exact_stack.beamformer(phases, users=self.users)

    def covariances(self, beams: Tensor) -> Tensor:
        """Return ``[..., K, K, K]``, each user's E[y y^H] for unit powers, with a noise of 1."""
        if self.covariance is not None:
            return self.link.snr * self.covariance(beams)
        received = self._second_moment_rows @ beams.to(torch.complex128)[..., None, :, :]
        return received.mH @ received

    def min_rate(self, beams: Tensor, shares: Tensor, tolerance: float = 1e-6) -> Tensor:
        """Return the mean minimum rate ``[...]``: exact, or else over the training samples."""
        if self.training is None:
            return fading.mean_min_rate(self.covariances(beams), shares, 1.0, tolerance)
        return sample_rates(self.training, beams, shares).amin(-1).mean(-1)

    def held_out_min_rate(self, beams: Tensor, shares: Tensor, tolerance: float = 1e-6) -> Tensor:
        """Return the mean minimum rate ``[...]``: exact, or else over the held-out samples."""
        return replace(self, training=self.held_out).min_rate(beams, shares, tolerance)

    def mean_rates(self, beams: Tensor, shares: Tensor) -> Tensor:
        """Return each user's mean rate ``[..., K]``: exact, or else over the held-out samples."""
        if self.held_out is None:
            return fading.mean_rates(self.covariances(beams), shares, 1.0)
        return sample_rates(self.held_out, beams, shares).mean(-2)

    def completed(self, solution: Solution) -> Solution:
        return replace(super().completed(solution), mode=STATISTICAL)

    @torch.no_grad()
    def solution(
        self,
        phases: Tensor | Optimum | None = None,
        shares: Tensor | None = None,
        history: dict[str, Tensor] | None = None,
        converged: Tensor | None = None,
        *,
        rates: Tensor | None = None,
        metrics: Mapping[str, Any] | None = None,
        goal: str | None = None,
        **figures: float,
    ) -> Solution:
        """Quantise ``phases [1, L, M]``, and score them with the budget's ``shares [1, K]``.

        ``rates [S, users]`` are your own on S samples of the fading, such as those of ``held_out``.
        Each of the ``metrics`` is one number. The rest is as in ``Problem.solution``.
        """
        if isinstance(phases, Optimum):
            history = history or phases.history
            converged = phases.status == Status.CONVERGED if converged is None else converged
        phases = checked_phases(phases, self.topology, self.grid, 1, rates is not None)
        if rates is None:
            shares, beams = checked_shares(shares, (1, self.users)), self.beams(phases)
            each, held_out = self.mean_rates(beams, shares), self.held_out
            drawn = None if held_out is None else sample_rates(held_out, beams, shares)[0]
        else:
            shares, drawn = stream_shares(shares, (1,)), checked_rates(rates, None)
            each = drawn.mean(0, keepdim=True)
        if not each.isfinite().all():
            raise InputError("The policy's rates are not finite. Check the scale of the channels.")
        if drawn is None:
            policy = (self.covariances(beams), shares, 1.0)
            min_rate, ci95 = fading.mean_min_rate(*policy), 0.0
            outage = fading.outage_probability(*policy, self.target_rate)
            outage_rate = fading.outage_rate(*policy, self.outage_level)
        else:
            worst = drawn.amin(-1)
            min_rate, ci95 = worst.mean(0, keepdim=True), confidence(worst)
            outage = (worst < self.target_rate).double().mean()
            outage_rate = worst.quantile(self.outage_level)
        status = Status.CONVERGED if converged is None or converged else Status.STEP_LIMIT
        return Solution(
            phases=phases,
            power_w=shares * self.budget_w,
            rates=each,
            min_rate=min_rate,
            status=torch.full_like(min_rate, status).long(),
            bits=self.bits,
            history=history or {},
            figures={
                "min_rate_ci95": ci95,
                "outage_probability": float(outage),
                "outage_rate": float(outage_rate),
                **figures,
            },
            mode=STATISTICAL,
            own_rates=rates is not None,
            **checked_results(metrics, goal, min_rate),
        )

    @cached_property
    def _second_moment_rows(self) -> Tensor:
        """``[K, r, M]``, whose Gram matrices are the training samples' second moments."""
        assert self.training is not None
        by_user = self.training.transpose(0, 1) / math.sqrt(len(self.training))
        return torch.linalg.qr(by_user, mode="r").R


def statistical_problem(
    stack: SIMStack,
    channels: ChannelModel | Tensor | np.ndarray,
    users: int | None,
    link: Link,
    bits: int | None,
    seed: int,
    scoring: Scoring,
) -> StatisticalProblem:
    """Return the checked problem for the arguments of ``solve_statistical``."""
    (topology := Topology((stack,))).check_linear()
    geometry, covariance, training, held_out = stack.geometry, None, None, None
    if isinstance(channels, ChannelModel):
        users = geometry.antennas if users is None else users
        geometry.central_antennas(users)
        covariance = channels.covariance(geometry, users)
        if covariance is None:
            total = (1 + HELD_OUT_FACTOR) * scoring.samples
            with seeded(Draws(seed, range(total)), "channels"):
                drawn = channels.sample(geometry, users, total, seed, torch.complex128)
            drawn = link.scaled(drawn, topology)
            training, held_out = drawn[: scoring.samples], drawn[scoring.samples :]
    else:
        training, held_out = _halves(link.scaled(given_channels(stack, channels), topology), seed)
        if users not in (None, training.shape[1]):
            raise InputError(f"users={users}, but the channels are for K={training.shape[1]}.")
        users = training.shape[1]
    problem = StatisticalProblem(
        stack=frozen(stack),
        link=link,
        bits=check_bits(bits),
        draws=Draws(seed, range(1)),
        users=users,
        covariance=None if covariance is None else covariance.to(topology.propagation.device),
        training=training,
        held_out=held_out,
        target_rate=scoring.target_rate,
        outage_level=scoring.outage_level,
    )
    gains = fading.mean_gains(problem.covariances(problem.beams(problem.random_phases())))
    if (gains == 0).any():
        raise InputError("A user's channel is always zero, so no fixed policy can serve it.")
    check_range(topology, gains / 10 ** hop_gain_log10(topology))
    return problem


def _halves(samples: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Split the samples at random into a training half and a held-out half."""
    samples = samples.reshape(-1, *samples.shape[-2:])
    if len(samples) < 4:
        raise InputError(
            "Statistical CSI needs at least 4 realisations, half to optimise on and half to "
            f"score, got {len(samples)}. Give more, or use instantaneous CSI."
        )
    if len(bad := (~samples.isfinite()).nonzero()):
        raise InputError(f"The channels hold NaN or infinity, first at {bad[0].tolist()}.")
    order = Draws(seed, range(len(samples))).shuffled()
    return samples[order[: len(samples) // 2]], samples[order[len(samples) // 2 :]]


def sample_rates(channels: Tensor, beams: Tensor, shares: Tensor) -> Tensor:
    """Return the rates ``[..., S, K]`` of policies on ``channels [S, K, M]``."""
    received = (channels.flatten(0, 1) @ beams.to(channels)).unflatten(-2, channels.shape[:2])
    return rates(power_gains(received), shares[..., None, :], 1.0)
