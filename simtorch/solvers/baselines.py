"""What the schemes are compared with: the bound, and systems that have no stack."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import warn, without_gradient
from simtorch.metrics import digital_bound, digital_rate, no_stack_rate, zero_forcing_rate
from simtorch.metrics.instantaneous import capacity, link_gains, power_gains, users_rates
from simtorch.metrics.sum_rate import in_users_subspace, sum_rate_bound, wmmse_in_band
from simtorch.metrics.water_filling import water_filling_rate
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.power.limits import TotalLimit
from simtorch.solvers.carrier import best_powers
from simtorch.solvers.fields import SUM_RATE_REFERENCES
from simtorch.solvers.links import checked_link
from simtorch.solvers.network import digital_min_rate, digital_sum_rate
from simtorch.solvers.problem import Link
from simtorch.solvers.solution import ENVIRONMENT, INSTANTANEOUS, MIMO, NETWORK, mode_of
from simtorch.solvers.statistical.baselines import digital_policy_rate, time_division_rate
from simtorch.solvers.statistical.problem import StatisticalProblem

DIGITAL = ("full_digital", "no_stack")

Rate = Callable[..., Tensor]  # of channels, ``budget_w`` and ``noise_w``


@without_gradient
def references(
    stack: SIMStack | Sequence[SIMStack],
    channels: Any,
    *,
    sum_rates: bool = False,
    power_dbm: float = 10.0,
    noise_dbm: float = -90.0,
    gain_dbi: float = 5.0,
    incident: Any = None,
    direct: Any = None,
) -> dict[str, Tensor]:
    """Return the bounds and baselines of a run by name, each ``[...]`` in bit/s/Hz.

    The arguments are those of ``solve``. All are minimum rates, unless ``sum_rates`` adds those.
    """
    topology, batch, flat = checked_link(stack, channels, None, incident, direct)
    rates = for_channels(topology, Link(power_dbm, noise_dbm, gain_dbi).snr, sum_rates)
    return {name: rate(flat).view(batch) for name, rate in rates.items()}


def for_channels(
    topology: Topology, snr: float, with_sum_rates: bool = False
) -> dict[str, Callable[[Channels], Tensor]]:
    """Return functions from channels to minimum rates ``[B]``, and if asked to sum rates too.

    With two stacks there is only the sum rate ``water_filling``.
    """

    def applied(rate: Rate, channels: Channels) -> Tensor:
        given = channels.behind
        if topology.distant_antennas:
            given = torch.zeros_like(given) if channels.direct is None else channels.direct
        return rate(given, budget_w=snr, noise_w=1.0)

    rates = _RATES[mode_of(topology)](topology)
    unwanted = () if with_sum_rates else SUM_RATE_REFERENCES
    return {name: partial(applied, rate) for name, rate in rates.items() if name not in unwanted}


def _of_one_stack(topology: Topology) -> dict[str, Rate]:
    stack, band = topology.stack, topology.frequencies_hz
    own, has_bound = stack.geometry.atoms_facing_antennas(), topology.propagation.has_bound
    in_band = topology.subcarriers > 1
    rates: dict[str, Rate] = {
        "full_digital": _digital_in_a_band if in_band else digital_rate,
        "wmmse": partial(_wmmse, topology),
        "wmmse_no_stack": partial(_wmmse, topology, at=own),
    }
    if has_bound:
        rates["sum_capacity"] = partial(sum_rate_bound, stack, frequencies_hz=band)
    if topology.users <= stack.geometry.antennas:  # these serve all users at once
        bare = partial(_digital_in_a_band, at=own) if in_band else partial(no_stack_rate, stack)
        rates["no_stack"] = bare
        if has_bound:
            rates["digital"] = partial(digital_bound, stack, frequencies_hz=band)
            rates |= {} if in_band else {"zero_forcing": partial(zero_forcing_rate, stack)}
    return rates


def _of_network(topology: Topology) -> dict[str, Rate]:
    facing = torch.stack([each.geometry.atoms_facing_antennas() for each in topology.senders])

    def rate(of: Rate, is_bare: bool, channels: Tensor, budget_w: float, noise_w: float) -> Tensor:
        own = facing.to(channels.device)[None, :, None]
        channels = channels.take_along_dim(own, -1) if is_bare else channels
        return of(channels.to(torch.complex128) * math.sqrt(budget_w / noise_w))

    return {
        "full_digital": partial(rate, digital_min_rate, False),
        "no_stack": partial(rate, digital_min_rate, True),
        "full_digital_sum": partial(rate, digital_sum_rate, False),
        "no_stack_sum": partial(rate, digital_sum_rate, True),
    }


_RATES: dict[str, Callable[[Topology], dict[str, Rate]]] = {
    INSTANTANEOUS: _of_one_stack,
    NETWORK: _of_network,
    ENVIRONMENT: lambda link: {"direct": digital_rate, "wmmse_direct": partial(_wmmse, link)},
    MIMO: lambda link: {"water_filling": partial(water_filling_rate, streams=link.users)},
}


def snrs_without_stack(topology: Topology, channels: Tensor, snr: float) -> Tensor:
    """Return ``[B, K]`` or ``[B, F, K]``: the SNR if the bare antennas spend all on that entry."""
    own = channels[..., topology.stack.geometry.atoms_facing_antennas()]
    return power_gains(own).sum(-1) * snr * topology.subcarriers


def warn_if_time_division_wins(
    topology: Topology, channels: Tensor, snr: float, no_stack: float
) -> None:
    """Warn if ``no_stack``, which serves all users at once, is far below serving them in turn."""
    if topology.subcarriers > 1 or mode_of(topology) != INSTANTANEOUS:
        return
    alone = capacity(snrs_without_stack(topology, channels, snr))
    in_turn = float(alone.amin(-1).nan_to_num(0, 0).mean()) / topology.users
    if in_turn > 1.5 * no_stack:
        warn(
            f"The baseline no_stack has {no_stack:.3g} bit/s/Hz, since it serves all users at "
            f"once, as the schemes do. Serving them in turn, its antennas reach {in_turn:.3g}."
        )


def for_fading(problem: StatisticalProblem) -> dict[str, float]:
    """Return the baselines' mean minimum rates with statistical CSI."""
    geometry = problem.stack.geometry
    return {
        "full_digital": digital_policy_rate(problem, torch.arange(geometry.sizes[-1])),
        "no_stack": digital_policy_rate(problem, geometry.atoms_facing_antennas()),
        "time_division": time_division_rate(problem),
    }


def _wmmse(
    topology: Topology, channels: Tensor, at: Tensor | slice = slice(None), **link: Any
) -> Tensor:
    return wmmse_in_band(topology.with_band_axis(channels[..., at]), **link)


def _digital_in_a_band(
    channels: Tensor, budget_w: float, noise_w: float, at: Tensor | slice = slice(None)
) -> Tensor:
    """Return the max-min rate of antennas ``at`` those atoms, precoded on each subcarrier."""
    received = in_users_subspace(channels[..., at], budget_w, noise_w)
    shares, beams = best_powers(received, TotalLimit(), precoded=True, uplink=False)
    return users_rates(link_gains(received, beams, False), shares).amin(-1).nan_to_num(0)
