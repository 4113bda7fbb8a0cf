"""The three channels of a stack between a distant base station and the users."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.channels.covariance import isotropic
from simtorch.channels.draws import Draws
from simtorch.channels.model import (
    ChannelModel,
    PlacedUsers,
    checked_draws,
    checked_model,
    draw_in_chunks,
)
from simtorch.channels.scattering import Rayleigh
from simtorch.errors import check_integer, check_number
from simtorch.physics.geometry import MAX_ANTENNAS, Geometry
from simtorch.physics.units import from_db, intensity


class Surroundings(NamedTuple):
    """H ``[B, K, M]``, G ``[B, M, N]`` and any D ``[B, K, N]``, named as ``solve`` takes them."""

    channels: Tensor
    incident: Tensor
    direct: Tensor | None


@dataclass(frozen=True)
class Environment:
    """Rayleigh fading from a base station to the stack and past it, and any model behind it.

    G is correlated across the first layer as under isotropic scattering. The entries of D are
    independent, and so are the base station's antennas.

    Attributes:
        model: The channel model for H, from the last layer to the users.
        antennas: N, the base station's. The default is as many as the stack has of its own.
        incident_gain_db: The mean power of each entry of G. The default is an amplitude of 0.03.
        direct_loss_db: How far each entry of D lies below the user's mean power from one atom.
            ``None`` is no direct link.
    """

    model: ChannelModel = field(default_factory=Rayleigh)
    antennas: int | None = None
    incident_gain_db: float = -30.4576
    direct_loss_db: float | None = 20.0

    def __post_init__(self) -> None:
        checked_model(self.model)
        check_number("incident_gain_db", self.incident_gain_db, -300, 0)
        if self.antennas is not None:
            check_integer("N (antennas)", self.antennas, 1, MAX_ANTENNAS)
        if self.direct_loss_db is not None:
            check_number("direct_loss_db", self.direct_loss_db, -300, 300)

    def sample(
        self,
        geometry: Geometry,
        users: int,
        realizations: int | range,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Surroundings:
        """Draw H, G and D. The arguments are those of ``ChannelModel.sample``, and so is H."""
        draws = checked_draws(self, realizations, seed, geometry, users)
        behind = self.model.sample(geometry, users, draws.realizations, draws.seed, dtype)
        antennas = self.antennas or geometry.antennas
        spectrum = isotropic(geometry.shapes[0], geometry.pitch_wl)

        def draw(some: Draws) -> Tensor:
            shape = len(spectrum.y_cosines), spectrum.shape[1]
            white = torch.stack([some.normal(f"incident {n}", *shape) for n in range(antennas)], 1)
            return from_db(self.incident_gain_db / 2) * spectrum.colour(white).mT

        incident = draw_in_chunks(draw, draws, (geometry.sizes[0], antennas), dtype, "G")
        if self.direct_loss_db is None:
            return Surroundings(behind, incident, None)
        gains = intensity(behind).mean(-1)
        if isinstance(self.model, PlacedUsers):
            gains = self.model.path_gains(geometry, self.model.positions(geometry, users, draws))
        amplitudes = (gains * from_db(-self.direct_loss_db)).sqrt()[..., None]
        direct = amplitudes * draws.normal("direct", users, antennas)
        return Surroundings(behind, incident, direct.to(dtype))
