"""Imperfect hardware and channel knowledge, drawn at random."""

import math
from dataclasses import dataclass

from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import check_number
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.physics.units import from_db, intensity


@dataclass(frozen=True)
class Errors:
    """Independent errors, of which there are none unless told.

    Attributes:
        phase_std_deg: Each phase is off by a Gaussian error with this deviation.
        dead_fraction: Each atom lets nothing through with this probability.
        estimation_nmse_db: e, in decibels. The true channel is sqrt(1 - e) times the known one,
            plus white Gaussian error with e times its mean power.
    """

    phase_std_deg: float = 0.0
    dead_fraction: float = 0.0
    estimation_nmse_db: float | None = None

    def __post_init__(self) -> None:
        check_number("phase_std_deg", self.phase_std_deg, 0)
        check_number("dead_fraction", self.dead_fraction, 0, 1)
        if self.estimation_nmse_db is not None:
            check_number("estimation_nmse_db", self.estimation_nmse_db, -300, 0)

    def true_channels(self, estimates: Tensor, draws: Draws) -> Tensor:
        """``[n, K, M]``, one draw for each of the known ``estimates``."""
        if self.estimation_nmse_db is None:
            return estimates
        share = from_db(self.estimation_nmse_db)
        level = intensity(estimates).mean(-1, keepdim=True).sqrt()
        error = level * draws.normal("estimation", *estimates.shape[1:]).to(estimates)
        return math.sqrt(1 - share) * estimates + math.sqrt(share) * error

    def true_beams(self, stack: SIMStack, phases: Tensor, streams: int, draws: Draws) -> Tensor:
        """V, ``[n, M, streams]``, one draw for each of the intended ``phases [n, L, M]``."""
        unit = math.sqrt(2) * draws.normal("phase errors", *phases.shape[1:]).real.to(phases)
        alive = draws.uniform("dead atoms", *phases.shape[1:]) >= self.dead_fraction
        actual = phases + math.radians(self.phase_std_deg) * unit
        return Optics(stack).masked_beamformer(actual, alive.to(phases), streams)
