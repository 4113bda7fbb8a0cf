"""Channels with a line of sight. Its wavefront is spherical, so it holds in the near field too."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.channels.model import PlacedUsers
from simtorch.channels.scattering import Rayleigh
from simtorch.errors import check_number
from simtorch.physics.geometry import Geometry
from simtorch.physics.units import from_db


@dataclass(frozen=True, kw_only=True)
class LineOfSight(PlacedUsers):
    """H_km = sqrt(beta_k) (d_k / d_km) exp(j 2 pi d_km / wavelength), without fading.

    d_km is the distance from atom m to user k, and d_k that from the layer's centre.
    See ``PlacedUsers`` for the arguments.
    """

    def draw(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        positions = self.positions(geometry, users, draws)
        amplitude = self.path_gains(geometry, positions).sqrt()[..., None]
        return (amplitude * _spherical_wave(geometry, positions)).expand(len(draws), -1, -1)


@dataclass(frozen=True, kw_only=True)
class Rician(Rayleigh):
    """``LineOfSight`` plus ``Rayleigh``, with the same mean power as each.

    Attributes:
        k_factor_db: The power of the line of sight over that of the scattered part.
    """

    k_factor_db: float = 10.0

    def covariance(self, geometry: Geometry, users: int) -> None:
        return None

    def _fading(self, geometry: Geometry, positions_m: Tensor, draws: Draws) -> Tensor:
        ratio = from_db(check_number("k_factor_db", self.k_factor_db, -300, 300))
        direct = math.sqrt(ratio) * _spherical_wave(geometry, positions_m)
        return (direct + super()._fading(geometry, positions_m, draws)) / math.sqrt(1 + ratio)


def _spherical_wave(geometry: Geometry, positions_m: Tensor) -> Tensor:
    atoms, users = geometry.atom_positions_wl(), positions_m[..., None, :] / geometry.wavelength_m
    distance = (users - atoms).norm(dim=-1)
    return torch.polar((users - atoms.mean(0)).norm(dim=-1) / distance, 2 * math.pi * distance)
