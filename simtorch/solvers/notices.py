"""Warnings about a problem that can be solved, but may not be the one that was meant."""

import math
import warnings

import numpy as np
from torch import Tensor

from simtorch.nn.optics import Optics
from simtorch.nn.quantizer import check_bits
from simtorch.search.record import Status
from simtorch.solvers.job import Job
from simtorch.solvers.problem import Link

PLAUSIBLE_SNR_DB = (-30, 80)
MOST_UNMEASURED_DEG = 60


def remark_on_antennas(job: Job, streams: int) -> None:
    """On those that change nothing."""
    if (antennas := job.stack.geometry.antennas) > streams and not job.receive:
        warnings.warn(
            f"Without a digital precoder, only the central K={streams} of the N={antennas} "
            "antennas feed the stack, one for each user, so the others add nothing to its rates.",
            stacklevel=5,
        )


def remark_on_atoms(job: Job, bits: int | None) -> None:
    """On phases that a table of states is far from."""
    tables = [
        table.numpy() for stack in job.stacks for table in Optics(stack).measured_phases_deg()
    ]
    grid = np.linspace(0, 360, 2 ** min(check_bits(bits) or 8, 8), endpoint=False)[:, None]
    # A phase that all atoms of a layer share changes no rate, so the grid may start at any state.
    gaps = [abs((grid + t[0] - t + 180) % 360 - 180).min(1).max() for t in tables]
    if (gap := max(gaps, default=0)) > MOST_UNMEASURED_DEG:
        warnings.warn(
            f"The solver may set phases that are {gap:.0f} degrees from any in the atoms' table, "
            "whose amplitudes are only interpolated. If the atoms have no other states, the rates "
            "are too high: set bits to match them.",
            stacklevel=5,
        )


def remark_on_snr(strengths: Tensor, link: Link) -> None:
    """For users' ``strengths``, whose mean shows a wrong sign, unit or scale."""
    snr_db = mean_snr_db(strengths)
    if snr_db < PLAUSIBLE_SNR_DB[0] or snr_db > PLAUSIBLE_SNR_DB[1]:
        gain_db = snr_db - 10 * math.log10(link.snr)
        cause = "Check their signs."
        if gain_db > 0:
            cause = (
                "That is more power than was sent: the path loss is missing, or a model's is used "
                "below its reference distance of 1 m."
            )
        warnings.warn(
            f"A mean SNR of {snr_db:.0f} dB is implausible. It comes from power_dbm="
            f"{link.power_dbm:g}, noise_dbm={link.noise_dbm:g}, gain_dbi={link.gain_dbi:g} and a "
            f"mean |h|^2 of {gain_db:.0f} dB, which must include the "
            f"path loss, once. {cause} If the channels are normalised to unit power, "
            "scale them, or set noise_dbm to give the SNR that you mean.",
            stacklevel=5,
        )


def mean_snr_db(strengths: Tensor) -> float:
    """Of those that are finite."""
    return float(10 * strengths[strengths.isfinite()].mean().log10())


def remark_on_status(status: Tensor) -> None:
    """On realisations whose rates are not what was asked for."""
    if failed := int((status == Status.FAILED).sum()):
        warnings.warn(
            f"{failed} of {status.numel()} realisations hold NaN, infinity or gains out of range. "
            "They have zero rates and Status.FAILED.",
            stacklevel=5,
        )
    if missed := int((status == Status.UNREACHABLE).sum()):
        warnings.warn(
            f"{missed} of {status.numel()} realisations did not reach the rates within power_dbm. "
            "They have Status.UNREACHABLE, and the nearest rates that were found.",
            stacklevel=5,
        )
