"""Channels with a line of sight, whose spherical wavefront also holds in the near field."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.channels.model import PlacedUsers
from simtorch.channels.motion import UserMotion
from simtorch.channels.scattering import Rayleigh
from simtorch.errors import check_number
from simtorch.physics.geometry import Geometry
from simtorch.physics.units import from_db


@dataclass(frozen=True, kw_only=True)
class LineOfSight(PlacedUsers):
    """H_km = sqrt(beta_k) (d_k / d_km) exp(j 2 pi d_km / wavelength), without fading.

    d_km is the distance from atom m to user k, and d_k that from the layer's centre. In a band each
    subcarrier has its own wavelength, so beams squint. See ``PlacedUsers`` for the arguments.
    """

    def draw(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        positions = self.positions(geometry, users, draws)
        amplitude = self.path_gains(geometry, positions).sqrt()[..., None]
        return (amplitude * _spherical_wave(geometry, positions)).expand(len(draws), -1, -1)

    def draw_band(
        self, geometry: Geometry, users: int, draws: Draws, frequencies_hz: Tensor
    ) -> Tensor:
        positions = self.positions(geometry, users, draws)
        amplitude = self.path_gains(geometry, positions).sqrt()[:, None, :, None]
        waves = amplitude * _wave_in_band(geometry, positions, frequencies_hz)
        return waves.expand(len(draws), -1, -1, -1)

    def draw_moving(
        self, geometry: Geometry, users: int, draws: Draws, motion: UserMotion
    ) -> Tensor:
        positions = motion.positions(self.positions(geometry, users, draws), draws)
        amplitude = self.path_gains(geometry, positions).sqrt()[..., None]
        return amplitude * _spherical_wave(geometry, positions)


@dataclass(frozen=True, kw_only=True)
class Rician(Rayleigh):
    """``LineOfSight`` plus ``Rayleigh``, with the same mean power as each.

    Attributes:
        k_factor_db: The power of the line of sight over that of the scattered part.
    """

    k_factor_db: float = 10.0

    def draw_band(
        self, geometry: Geometry, users: int, draws: Draws, frequencies_hz: Tensor
    ) -> Tensor:
        positions, ratio = self.positions(geometry, users, draws), self._k_factor()
        offsets_hz = frequencies_hz - geometry.frequency_hz
        fading = self.across(partial(self._scattered, geometry, users), draws, offsets_hz)
        # The taps' delays count from the arrival of the line of sight.
        flight_s = _distances_wl(geometry, positions)[1][:, None] / geometry.frequency_hz
        fading = fading * torch.exp(2j * math.pi * offsets_hz[:, None, None] * flight_s)
        direct = math.sqrt(ratio) * _wave_in_band(geometry, positions, frequencies_hz)
        amplitude = (self.path_gains(geometry, positions) / (1 + ratio)).sqrt()
        return amplitude[:, None, :, None] * (direct + fading)

    def covariance(self, geometry: Geometry, users: int) -> None:
        return None

    def _with_direct_path(self, geometry: Geometry, positions_m: Tensor, fading: Tensor) -> Tensor:
        ratio = self._k_factor()
        direct = math.sqrt(ratio) * _spherical_wave(geometry, positions_m)
        return (direct + fading) / math.sqrt(1 + ratio)

    def _k_factor(self) -> float:
        return from_db(check_number("k_factor_db", self.k_factor_db, -300, 300))


def _distances_wl(geometry: Geometry, positions_m: Tensor) -> tuple[Tensor, Tensor]:
    """Return users' distances from the atoms, ``[B, K, M]``, and their centre, ``[B, K, 1]``."""
    atoms, users = geometry.atom_positions_wl(), positions_m[..., None, :] / geometry.wavelength_m
    return (users - atoms).norm(dim=-1), (users - atoms.mean(0)).norm(dim=-1)


def _spherical_wave(geometry: Geometry, positions_m: Tensor) -> Tensor:
    distance, from_centre = _distances_wl(geometry, positions_m)
    return torch.polar(from_centre / distance, 2 * math.pi * distance)


def _wave_in_band(geometry: Geometry, positions_m: Tensor, frequencies_hz: Tensor) -> Tensor:
    """Return the spherical wave ``[B, F, K, M]``, with each subcarrier's own wavelength."""
    waves = (_spherical_wave(geometry.at(hz), positions_m) for hz in frequencies_hz.tolist())
    return torch.stack(list(waves), 1)
