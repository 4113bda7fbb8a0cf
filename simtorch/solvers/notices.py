"""Warnings about a problem that can be solved, but may not be the one that was meant."""

import math
import warnings

from torch import Tensor

from simtorch.nn.stack import SIMStack
from simtorch.solvers.problem import Link

PLAUSIBLE_SNR_DB = (-30, 80)


def remark_on_idle_antennas(stack: SIMStack, users: int) -> None:
    """More antennas than users change nothing for a stack."""
    if (antennas := stack.geometry.antennas) > users:
        warnings.warn(
            f"Only the central K={users} of the N={antennas} antennas feed the stack, one for each "
            "user, so the others add nothing to its rates.",
            stacklevel=4,
        )


def remark_on_snr(strengths: Tensor, link: Link) -> None:
    """For users' ``strengths``, whose mean shows a wrong sign, unit or scale."""
    snr_db = mean_snr_db(strengths)
    if snr_db < PLAUSIBLE_SNR_DB[0] or snr_db > PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"A mean SNR of {snr_db:.0f} dB is implausible. It comes from power_dbm="
            f"{link.power_dbm:g}, noise_dbm={link.noise_dbm:g}, gain_dbi={link.gain_dbi:g} and a "
            f"mean |h|^2 of {snr_db - 10 * math.log10(link.snr):.0f} dB, which must include the "
            "path loss, once. Check their signs. If the channels are normalised to unit power, "
            "scale them, or set noise_dbm to give the SNR that you mean.",
            stacklevel=4,
        )


def mean_snr_db(strengths: Tensor) -> float:
    """Of those that are finite."""
    return float(10 * strengths[strengths.isfinite()].mean().log10())
