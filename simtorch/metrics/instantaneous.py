"""SINR and rate for known channels."""

import math

import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_positive
from simtorch.physics.units import intensity


def power_gains(effective: Tensor) -> Tensor:
    """s_kj = |h_k^H v_j|^2, ``[..., K, K]``, from the end-to-end channel ``H @ V``."""
    return intensity(effective)


def split_gains(gains: Tensor) -> tuple[Tensor, Tensor]:
    """The wanted gains ``[..., K]``, and the matrix without them."""
    gains = as_tensor("gains", gains)
    if gains.ndim < 2 or gains.shape[-1] != gains.shape[-2] or gains.is_complex():
        raise InputError(
            f"gains must be real and [..., K, K], got {gains.dtype} {list(gains.shape)}. "
            "Pass power_gains(H @ stack.beamformer(users=K))."
        )
    # Masking, since subtracting the signal from a total would lose a deep null to rounding.
    own = torch.eye(gains.shape[-1], dtype=torch.bool, device=gains.device)
    return gains.diagonal(dim1=-2, dim2=-1), gains.masked_fill(own, 0)


def sinr(gains: Tensor, power_w: Tensor, noise_w: float) -> Tensor:
    """The linear SINR ``[..., K]``: p_k s_kk / (sum over j != k of p_j s_kj + noise).

    Args:
        gains: s, ``[..., K, K]``, with users along the rows and streams along the columns.
        power_w: p, ``[..., K]``, as radiated. Of a solution that is ``radiated_w``, which has the
            antenna gain, and not its ``power_w``.
        noise_w: The noise power that every user sees.
    """
    wanted, leaked = split_gains(as_tensor("gains", gains) / check_positive("noise_w", noise_w))
    power_w = as_tensor("power_w", power_w)
    if power_w.shape[-1:] not in ((1,), wanted.shape[-1:]):
        raise InputError(
            f"power_w must have shape [..., K={wanted.shape[-1]}], got {list(power_w.shape)}."
        )
    return wanted * power_w / ((leaked * power_w[..., None, :]).sum(-1) + 1)


def rates(gains: Tensor, power_w: Tensor, noise_w: float) -> Tensor:
    """log2(1 + SINR), ``[..., K]``, with the arguments of ``sinr``: powers as radiated."""
    return capacity(sinr(gains, power_w, noise_w))


def users_rates(gains: Tensor, shares: Tensor) -> Tensor:
    """``[n, K]`` against a noise of 1, for gains ``[n, K, K]``; of a band's, the mean."""
    return rates(gains, shares, 1.0).reshape(len(gains), -1, gains.shape[-1]).mean(1)


def capacity(ratio: Tensor) -> Tensor:
    """log2(1 + ratio), accurate for a tiny ratio too."""
    return ratio.log1p() / math.log(2)
