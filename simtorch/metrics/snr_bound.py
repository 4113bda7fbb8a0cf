"""The paper's bound on the mean minimum rate, which leaves out interference."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import exp1, hyperu
from torch import Tensor

from simtorch.errors import as_tensor

EXP_OVERFLOWS_FROM = 500.0


def mean_gains(covariances: Tensor) -> Tensor:
    """Each user's mean wanted gain, ``[..., K]``, from ``covariances [..., K, K, K]``."""
    return torch.einsum("...kkk->...k", covariances).real


def zeta(covariances: Tensor, power_w: Tensor) -> Tensor:
    """The sum over users of 1 / (beta_k p_k v_k^H R v_k), ``[...]``, in 1/W.

    Args:
        covariances: ``[..., K, K, K]``, user k's V^H E[h_k h_k^H] V at ``[k]``.
        power_w: ``[..., K]``, as radiated, with the antenna gain.
    """
    covariances, power_w = as_tensor("covariances", covariances), as_tensor("power_w", power_w)
    return (mean_gains(covariances) * power_w).reciprocal().sum(-1)


def snr_bound(covariances: Tensor, power_w: Tensor, noise_w: float) -> Tensor:
    """log2(e) exp(x) E1(x) with x = noise zeta, ``[...]``: exact if nobody interferes."""
    return rayleigh_capacity(noise_w * zeta(covariances, power_w))


def rayleigh_capacity(inverse_snr: Tensor) -> Tensor:
    """The mean of log2(1 + SNR) for an exponential SNR with mean 1 / ``inverse_snr``."""
    return _ScaledE1.apply(inverse_snr) / math.log(2)


class _ScaledE1(torch.autograd.Function):
    """exp(x) E1(x), which is Tricomi's U(1, 1, x)."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        values = x.detach().cpu().double().numpy()
        small, large = values.clip(max=EXP_OVERFLOWS_FROM), values.clip(EXP_OVERFLOWS_FROM, 1e300)
        scaled = np.where(values == small, np.exp(small) * exp1(small), hyperu(1, 1, large))
        return torch.from_numpy(scaled).to(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        x, result = ctx.saved_tensors
        return upstream * torch.where(x < 1e4, result - 1 / x, -(result**2))

    jvp = backward  # the function acts on each entry alone

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, int]:
        return _ScaledE1.apply(x), in_dims[0]
