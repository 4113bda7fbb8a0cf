"""The exact distribution of a user's SINR under zero-mean Gaussian fading.

Let T = P^1/2 C P^1/2 / noise be the covariance of the K streams as the user receives them, with
eigenvalues a_i, and b_i those of T without the user's own stream (and a zero). The event
SINR > z is a quadratic form with one positive eigenvalue, z / t. In terms of t everything is
explicit:

    ln(1 + z) = sum of ln((1 + t a_i) / (1 + t b_i))
    P(SINR > z) = exp(-t) z / (prod(1 + t a_i) d ln(1 + z) / d ln t)

Only eigenvalues enter, and symmetrically, so the gradient is finite where they repeat. The
numerical inversion for t has the right first derivative, but no higher ones.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_positive

LAST_T = 40.0  # the survival is below exp(-t)
KNOTS = 64
NEWTON_STEPS = 3
TINY = 1e-150


@dataclass(frozen=True)
class SinrDistribution:
    """The distributions of U users' SINRs z, as functions of the rate in nats, ln(1 + z).

    Attributes:
        leaked: b, ``[..., U, K, 1]``.
        surplus: a - b, which is not negative, since the two sets of eigenvalues interlace.
    """

    leaked: Tensor
    surplus: Tensor

    @classmethod
    def of(cls, covariances: Tensor, power_w: Tensor, noise_w: float) -> "SinrDistribution":
        """Build from ``covariances [..., K, K, K]`` and powers ``[..., K]``, as doubles."""
        covariances, power_w = as_tensor("covariances", covariances), as_tensor("power_w", power_w)
        users = power_w.shape[-1]
        if covariances.shape[-3:] != (users,) * 3:
            raise InputError(
                f"covariances must be [..., K, K, K] for K={users} powers, with user k's "
                f"V^H E[h h^H] V at [k], got {list(covariances.shape)}."
            )
        snr = power_w.double() / check_positive("noise_w", noise_w)
        amplitude = snr.clamp(min=TINY).sqrt()[..., None, :]
        received = covariances.to(torch.complex128) * amplitude[..., None] * amplitude[..., None, :]
        # eigvalsh would refuse the whole batch for one bad member, whose result is NaN instead.
        usable = received.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        received = received.where(usable, 0)
        if received.requires_grad:
            received = _DifferentiableOnce.apply(received)
        others = 1 - torch.eye(users, dtype=snr.dtype, device=snr.device)
        total = _at_least(torch.linalg.eigvalsh(received), 0)
        leaked = _at_least(torch.linalg.eigvalsh(received * others[:, None] * others[..., None]), 0)
        surplus = _at_least(total - leaked, TINY)[..., None].where(usable, math.nan)
        return cls(leaked[..., None], surplus)

    def per_user(self) -> "SinrDistribution":
        """Return a batch of K distributions, of one user each."""
        return SinrDistribution(self.leaked.unsqueeze(-3), self.surplus.unsqueeze(-3))

    def survival(self, nats: Tensor) -> Tensor:
        """Return P(ln(1 + SINR) > nats), ``[..., U, n]``, for ``nats [..., n]``."""
        log_knots, rate_knots = self.knots
        wanted = nats[..., None, :].expand(*rate_knots.shape[:-1], -1)
        inside = wanted < rate_knots[..., -1:]
        target = torch.minimum(wanted.clamp(min=TINY**2), rate_knots[..., -1:]).log()
        with torch.no_grad():
            log_t, elasticity = self._invert(target.contiguous(), log_knots, rate_knots.log())
        # This changes no value. It gives ln t the gradient that the implicit function has.
        residual = self._rate_and_slope(log_t)[0].log() - target
        log_t = log_t - (residual - residual.detach()) / elasticity
        rate, slope = self._rate_and_slope(log_t)
        t = log_t.exp()
        # z / prod(1 + t a_i) = (1 - exp(-rate)) / prod(1 + t b_i), which cannot overflow.
        damping = t + (t[..., None, :] * self.leaked).log1p().sum(-2)
        return -torch.expm1(-rate) / slope * torch.exp(-damping) * inside

    @cached_property
    def knots(self) -> tuple[Tensor, Tensor]:
        """An even grid over the relevant ln t, and the rates there: ``[..., U, KNOTS]``."""
        with torch.no_grad():
            strongest = (self.leaked + self.surplus).sum(-2)
            first = math.log(0.03) - strongest.log1p()
            steps = torch.linspace(0, 1, KNOTS, dtype=first.dtype, device=first.device)
            log_t = first + steps * (math.log(LAST_T) - first)
            return log_t, self._rate_and_slope(log_t)[0]

    def _rate_and_slope(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        """Return ln(1 + z) and its derivative in ln t, as sums of positive terms."""
        t = log_t.exp()[..., None, :]
        floor = 1 + t * self.leaked
        excess = t * self.surplus / floor
        return excess.log1p().sum(-2), (excess / ((1 + excess) * floor)).sum(-2)

    def _invert(self, target: Tensor, log_t: Tensor, log_rate: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ln t at which ln(rate) is ``target``, and d ln(rate) / d ln t there."""
        upper = torch.searchsorted(log_rate, target).clamp(1, KNOTS - 1)
        t0, t1 = log_t.gather(-1, upper - 1), log_t.gather(-1, upper)
        r0, r1 = log_rate.gather(-1, upper - 1), log_rate.gather(-1, upper)
        guess = t0 + (t1 - t0) * ((target - r0) / (r1 - r0).clamp(min=TINY)).clamp(max=1)
        low = t0.masked_fill(upper == 1, -math.inf)  # below the knots the rate is linear in t
        for _ in range(NEWTON_STEPS):
            rate, slope = self._rate_and_slope(guess)
            elasticity = (slope / rate).clamp(min=1e-30)
            guess = (guess - (rate.log() - target) / elasticity).clamp(low, t1)
        return guess, elasticity


def _at_least(values: Tensor, floor: float) -> Tensor:
    """Clamp rounding error away, but keep the gradient, which needs every eigenvalue's term."""
    return values.detach().clamp(min=floor) + (values - values.detach())


class _DifferentiableOnce(torch.autograd.Function):
    """The identity, which refuses a second derivative even if the upstream gradient is constant."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return upstream + _RefuseGradient.apply(*ctx.saved_tensors)

    jvp = backward


class _RefuseGradient(torch.autograd.Function):
    """Zeros, whose derivative raises an error."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> NoReturn:
        raise InputError(
            "The exact fading rates and outage have first derivatives only. For higher ones, "
            "average rates(...) over sampled channels."
        )

    jvp = backward
