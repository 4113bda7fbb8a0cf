"""The baseline of a band: a design that knows only the carrier."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.physics.units import intensity, watts
from simtorch.power.limits import Limit
from simtorch.solvers.band import best_powers
from simtorch.solvers.job import Job
from simtorch.solvers.joint import Joint
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Carrier(Joint):
    """``Joint`` for the channel at the carrier, used on the whole band.

    Attributes:
        refit: Whether each subcarrier gets powers, and any precoder, of its own for those phases.
    """

    refit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.refit, bool):
            raise InputError(f"refit must be true or false, got {self.refit!r}.")

    def engine(self, job: Job) -> str:
        return super().engine(replace(job, frequencies_hz=None))

    def design(self, problem: Problem, limit: Limit) -> Solution:
        if not problem.frequencies_hz:
            return super().design(problem, limit)
        band = problem.job.subcarriers
        channels = _at_carrier(problem) / math.sqrt(band)
        design = super().design(replace(problem, channels=channels, frequencies_hz=None), limit)
        if self.refit:
            streams = self.streams(problem.job)
            received = problem.channels @ problem.exact_optics.beams(design.phases, streams)
            shares, beams = best_powers(received.detach(), bool(self.precoder), self.uplink)
        else:
            shares = (
                design.power_w[:, None].expand(-1, band, -1) / watts(problem.link.power_dbm) / band
            )
            beams = (
                None if design.precoder is None else design.precoder[:, None].repeat(1, band, 1, 1)
            )
        solution = problem.solution(design.phases, shares, precoder=beams, uplink=self.uplink)
        return replace(solution, status=torch.maximum(solution.status, design.status))


def _at_carrier(problem: Problem) -> Tensor:
    """``[B, K, M]``, interpolated if no subcarrier lies there."""
    known, carrier = np.array(problem.frequencies_hz), problem.stack.geometry.frequency_hz
    order = known.argsort(kind="stable")
    place = float(np.interp(carrier, known[order], np.arange(len(known))))
    low, high = (_nearest(problem, known, order[at(place)]) for at in (math.floor, math.ceil))
    # A long delay turns a whole row from one subcarrier to the next, and would cancel it.
    overlap = (high * low.conj()).sum(-1, keepdim=True)
    turn = torch.where(intensity(overlap) > 0, overlap.sgn().conj(), 1)
    return low + place % 1 * (high * turn - low)


def _nearest(problem: Problem, known: np.ndarray, index: int) -> Tensor:
    """Each user's channel there, or beside it if that is empty, as an OFDM band's middle is."""
    distances = torch.as_tensor(abs(known - known[index]), device=problem.channels.device)
    chosen = distances[:, None].where(problem.served, math.inf).argmin(1)
    return problem.channels.take_along_dim(chosen[:, None, :, None], 1)[:, 0]
