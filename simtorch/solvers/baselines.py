"""What the schemes are compared with: the bound, and systems that have no stack."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from simtorch.metrics import digital_bound, digital_rate, no_stack_rate, zero_forcing_rate
from simtorch.metrics.instantaneous import capacity, power_gains, users_rates
from simtorch.metrics.water_filling import water_filling_rate
from simtorch.power.precoding import beam_gains
from simtorch.solvers.band import best_powers
from simtorch.solvers.job import Job
from simtorch.solvers.problem import zero_unless
from simtorch.solvers.statistical.digital import digital_policy_rate
from simtorch.solvers.statistical.problem import StatisticalProblem
from simtorch.solvers.statistical.turns import time_division_rate

DIGITAL = ("full_digital", "no_stack")
WITHOUT_STACK = (*DIGITAL, "water_filling")


def for_channels(job: Job, snr: float) -> dict[str, Callable[[Tensor], Tensor]]:
    """Each takes known channels to minimum rates ``[B]``, or between two stacks to sum rates."""
    stack, rates = job.stack, dict[str, Callable[..., Tensor]]()
    if job.receive:
        rates["water_filling"] = partial(water_filling_rate, streams=job.users)
    elif job.frequencies_hz:
        rates["full_digital"] = _digital_in_a_band
        rates["no_stack"] = partial(_digital_in_a_band, at=stack.geometry.atoms_facing_antennas())
        if job.optics.has_bound:
            rates["digital"] = partial(digital_bound, stack, frequencies_hz=job.frequencies_hz)
    else:
        rates = {"full_digital": digital_rate, "no_stack": partial(no_stack_rate, stack)}
        if job.optics.has_bound:
            rates["digital"] = partial(digital_bound, stack)
            rates["zero_forcing"] = partial(zero_forcing_rate, stack)
    return {name: partial(rate, budget_w=snr, noise_w=1.0) for name, rate in rates.items()}


def snrs_without_stack(job: Job, channels: Tensor, snr: float) -> Tensor:
    """Return ``[B, K]`` or ``[B, F, K]``: the SNR if the bare antennas spend all on that entry."""
    own = channels[..., job.stack.geometry.atoms_facing_antennas()]
    return power_gains(own).sum(-1) * snr * job.subcarriers


def remark_on_turns(job: Job, channels: Tensor, snr: float, no_stack: float) -> None:
    """Warn if ``no_stack``, which serves all users at once, is far below serving them in turn."""
    if job.frequencies_hz or job.receive:
        return
    alone = capacity(snrs_without_stack(job, channels, snr))
    in_turn = float(alone.amin(-1).nan_to_num(0, 0).mean()) / job.users
    if in_turn > 1.5 * no_stack:
        warnings.warn(
            f"The baseline no_stack has {no_stack:.3g} bit/s/Hz, since it serves all users at "
            f"once, as the schemes do. Serving them in turn, its antennas reach {in_turn:.3g}.",
            stacklevel=1,
        )


def for_fading(problem: StatisticalProblem) -> dict[str, float]:
    """Mean minimum rates with statistical CSI."""
    geometry = problem.stack.geometry
    return {
        "full_digital": digital_policy_rate(problem, torch.arange(geometry.sizes[-1])),
        "no_stack": digital_policy_rate(problem, geometry.atoms_facing_antennas()),
        "time_division": time_division_rate(problem),
    }


def _digital_in_a_band(
    channels: Tensor, budget_w: float, noise_w: float, at: Tensor | slice = slice(None)
) -> Tensor:
    """With antennas ``at`` those atoms, and powers and a precoder for each subcarrier."""
    scaled = channels[..., at] * math.sqrt(budget_w / noise_w * channels.shape[1])
    scaled = zero_unless(scaled.isfinite().flatten(1).all(1), scaled)
    received = torch.linalg.qr(scaled.mH).R.mH  # the users' K dimensions are all that matter
    received = torch.nn.functional.pad(received, (0, received.shape[-2] - received.shape[-1]))
    shares, beams = best_powers(received, precoded=True, uplink=False)
    assert beams is not None
    return users_rates(beam_gains(received, beams), shares).amin(-1).nan_to_num(0)
