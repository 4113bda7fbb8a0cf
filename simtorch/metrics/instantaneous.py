"""SINR, rates, fairness and energy efficiency, for known channels."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_number, check_positive
from simtorch.physics.units import intensity


def power_gains(effective: Tensor) -> Tensor:
    """Return s_kj = |h_k^H v_j|^2, ``[..., K, K]``, from the end-to-end channel ``H @ V``."""
    return intensity(effective)


def split_gains(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Return the wanted gains s_kk ``[..., K]``, and the leaked ones: ``gains`` without s_kk."""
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
    """Return the linear SINR ``[..., K]``: p_k s_kk / (sum over j != k of p_j s_kj + noise).

    Args:
        gains: s, ``[..., K, K]``, with users along the rows and streams along the columns.
        power_w: p, ``[..., K]``, as radiated. From a solution, pass ``radiated_w``, which
            includes the antenna gain, and not ``power_w``.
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
    """Return log2(1 + SINR), ``[..., K]``, for the arguments of ``sinr``: powers as radiated."""
    return capacity(sinr(gains, power_w, noise_w))


def users_rates(gains: Tensor, shares: Tensor) -> Tensor:
    """Return rates ``[n, K]`` for a noise of 1 and gains ``[n, (F,) K, K]``, averaged over F."""
    others = 1 - torch.eye(gains.shape[-1], dtype=gains.dtype, device=gains.device)
    heard = gains * shares[..., None, :]
    each = capacity(heard.diagonal(dim1=-2, dim2=-1) / ((heard * others).sum(-1) + 1))
    return each if each.ndim == 2 else each.squeeze(1) if each.shape[1] == 1 else each.mean(1)


def link_gains(received: Tensor, precoder: Tensor | None, uplink: bool) -> Tensor:
    """Return the power gains ``[..., K, K]`` of H V, behind any precoder and in that direction."""
    gains = power_gains(received if precoder is None else received @ precoder)
    return gains.mT if uplink else gains


class Design(NamedTuple):
    """All that a solution sets, for n realisations and F subcarriers.

    Attributes:
        phases: ``[n, L, M]``, of all stacks together.
        shares: ``[n, F, K]``, the powers, in the unit for which the channels have a noise of 1.
        precoder: ``[n, F, N, K]``, if there is one.
        uplink: True if the users send.
        is_network: True if the axis F holds access points, whose signals add up.
    """

    phases: Tensor
    shares: Tensor
    precoder: Tensor | None
    uplink: bool
    is_network: bool = False

    def gains(self, received: Tensor) -> Tensor:
        """Return the power gains for the end-to-end channel H V ``[n, F, K, S]``."""
        return link_gains(received, self.precoder, self.uplink)

    def rates(self, received: Tensor) -> Tensor:
        """Return the users' rates ``[n, K]`` for H V ``[n, F, K, S]``."""
        if not self.is_network:
            return users_rates(self.gains(received), self.shares)
        beams = received if self.precoder is None else received @ self.precoder
        gains = power_gains((beams * self.shares.sqrt()[..., None, :]).sum(1))
        return users_rates(gains, torch.ones_like(self.shares[:, 0]))

    def rows(self, rows: Tensor | slice) -> "Design":
        """Return the design of some realisations."""
        precoder = None if self.precoder is None else self.precoder[rows]
        return self._replace(phases=self.phases[rows], shares=self.shares[rows], precoder=precoder)


def capacity(ratio: Tensor) -> Tensor:
    """Return log2(1 + ratio), which stays accurate for a tiny ratio."""
    return ratio.log1p() / math.log(2)


def fairness(rates: Tensor) -> dict[str, Tensor]:
    """Return the indices ``min_max``, ``jain`` and ``one_minus_gini`` of ``rates [..., K]``.

    Each is ``[...]``. All are 1 when the rates are equal, which includes all of them being zero.
    """
    rates = as_tensor("rates", rates)
    best = rates.amax(-1, keepdim=True)
    relative = torch.where(best == 0, 1, rates / best.masked_fill(best == 0, 1))
    mean = relative.mean(-1)
    gaps = (relative[..., :, None] - relative[..., None, :]).abs().mean((-2, -1))
    return {
        "min_max": relative.amin(-1),
        "jain": mean**2 / relative.square().mean(-1),
        "one_minus_gini": 1 - gaps / (2 * mean),
    }


@dataclass(frozen=True, kw_only=True)
class Consumption:
    """The power supplied: sum(power_w) / eta + chains P_chain + atoms P_atom + P_static.

    The defaults are round figures, not those of any device.

    Attributes:
        bandwidth_hz: Scales only the bits per joule. The noise power stays as given.
        amplifier_efficiency: eta, above 0 and at most 1.
        chain_w: What a radio chain draws, whether or not its user gets any power.
        atom_w: What each atom of each layer draws.
        static_w: What the rest of the transmitter draws.
    """

    bandwidth_hz: float = 100e6
    amplifier_efficiency: float = 0.3
    chain_w: float = 0.25
    atom_w: float = 0.001
    static_w: float = 0.0

    def __post_init__(self) -> None:
        check_positive("bandwidth_hz", self.bandwidth_hz)
        check_positive("amplifier_efficiency", self.amplifier_efficiency)
        check_number("amplifier_efficiency", self.amplifier_efficiency, 0, 1)
        circuits = ("chain_w", "atom_w", "static_w")
        if sum(check_number(name, getattr(self, name), 0) for name in circuits) == 0:
            raise InputError(
                "If the circuits draw nothing, the most efficient power is none at all. Set "
                "chain_w, atom_w or static_w above 0."
            )

    def bits_per_joule(self, rates: Tensor, power_w: Tensor, chains: int, atoms: int) -> Tensor:
        """Return bit/J ``[...]``, for ``rates`` in bit/s/Hz and the powers fed, ``[..., K]``."""
        circuits_w = chains * self.chain_w + atoms * self.atom_w + self.static_w
        drawn_w = power_w.sum(-1) / self.amplifier_efficiency + circuits_w
        return self.bandwidth_hz * rates.sum(-1) / drawn_w
