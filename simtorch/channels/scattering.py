"""Zero-mean Gaussian fading, from isotropic scattering or from a cluster for each user."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from simtorch.channels.covariance import AngularSpectrum, Covariance, clustered, isotropic
from simtorch.channels.draws import Draws
from simtorch.channels.model import PlacedUsers
from simtorch.channels.motion import UserMotion
from simtorch.channels.taps import Taps
from simtorch.errors import check_number, per_item
from simtorch.physics.geometry import Geometry


@dataclass(frozen=True, kw_only=True)
class Rayleigh(Taps, PlacedUsers):
    """The paper's channels: h_k ~ CN(0, beta_k R), with R_ij = sinc(2 r_ij / wavelength).

    See ``PlacedUsers`` and ``Taps`` for the arguments.
    """

    def draw(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        positions = self.positions(geometry, users, draws)
        amplitude = self.path_gains(geometry, positions).sqrt()[..., None]
        fading = self._scattered(geometry, users, draws)
        return amplitude * self._with_direct_path(geometry, positions, fading)

    def draw_band(
        self, geometry: Geometry, users: int, draws: Draws, frequencies_hz: Tensor
    ) -> Tensor:
        offsets_hz = frequencies_hz - geometry.frequency_hz
        return self.across(partial(self.draw, geometry, users), draws, offsets_hz)

    def draw_moving(
        self, geometry: Geometry, users: int, draws: Draws, motion: UserMotion
    ) -> Tensor:
        positions = motion.positions(self.positions(geometry, users, draws), draws)
        fading = motion.fading(partial(self._scattered, geometry, users), draws)
        amplitude = self.path_gains(geometry, positions).sqrt()[..., None].to(fading.real)
        return amplitude * self._with_direct_path(geometry, positions, fading)

    def covariance(self, geometry: Geometry, users: int) -> Covariance | None:
        if self.region_m is not None:  # a random path gain makes a mixture of Gaussians
            return None
        gains = self.path_gains(geometry, self.positions(geometry, users, Draws(0, range(1)))[0])
        return Covariance(gains, [each.correlation() for each in self._spectra(geometry, users)])

    def _placement(self) -> str:
        return repr((self.positions_m, self.region_m))

    def _with_direct_path(self, geometry: Geometry, positions_m: Tensor, fading: Tensor) -> Tensor:
        return fading

    def _scattered(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        """Return ``[B, K, M]`` with unit mean power. A user's draws do not depend on K."""
        spectra = self._spectra(geometry, users)
        rows = []
        for user in range(users):
            spectrum = spectra[user % len(spectra)]
            white = draws.quick_normal(f"fading {user}", len(spectrum.y_cosines), spectrum.shape[1])
            rows.append(spectrum.colour(white))
        return torch.stack(rows, dim=1)

    def _spectra(self, geometry: Geometry, users: int) -> list[AngularSpectrum]:
        """Return an angular spectrum for each user, or one for all."""
        return [isotropic(geometry.shapes[-1], geometry.pitch_wl)]


@dataclass(frozen=True, kw_only=True)
class LocalScattering(Rayleigh):
    """Each user is reached through a cluster of scatterers, so each has its own covariance.

    Each argument is one number or one for each user. Positions set only the path gains.

    Attributes:
        azimuth_deg: The cluster's angle from the z axis towards x. The default spaces the users
            evenly over a sector of 120 degrees.
        elevation_deg: Its angle towards y.
        spread_deg: The standard deviation of both angles, which are Gaussian.
    """

    azimuth_deg: float | Sequence[float] | None = None
    elevation_deg: float | Sequence[float] = 0.0
    spread_deg: float | Sequence[float] = 10.0

    def _spectra(self, geometry: Geometry, users: int) -> list[AngularSpectrum]:
        sector = [120 * (k + 0.5) / users - 60 for k in range(users)]
        azimuths = sector if self.azimuth_deg is None else self.azimuth_deg
        spreads = per_item("spread_deg", self.spread_deg, users, "user")
        clusters = zip(
            per_item("azimuth_deg", azimuths, users, "user"),
            per_item("elevation_deg", self.elevation_deg, users, "user"),
            [check_number("spread_deg", spread, 0, 90) for spread in spreads],
            strict=True,
        )
        shape, pitch = geometry.shapes[-1], geometry.pitch_wl
        return [clustered(shape, pitch, *map(math.radians, angles)) for angles in clusters]
