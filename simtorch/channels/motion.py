"""Users in motion: their straight paths, and fading with Jakes' correlation in time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.errors import InputError

MOST_WAVELENGTHS = 1e5  # that a user travels in an episode; the work grows with them


@dataclass(frozen=True)
class UserMotion:
    """How the users move in one episode.

    Attributes:
        times_s: ``[T]``, from 0.
        speeds_mps: ``[K]``.
        wavelength_m: The carrier's.
    """

    times_s: Tensor
    speeds_mps: Tensor
    wavelength_m: float

    def positions(self, start_m: Tensor, draws: Draws) -> Tensor:
        """Return ``[B, T, K, 3]``, from ``start_m [B, K, 3]`` in random directions, z fixed."""
        angles = draws.phases("directions", len(self.speeds_mps))
        directions = torch.stack([angles.cos(), angles.sin(), torch.zeros_like(angles)], -1)
        return start_m[:, None] + self._travelled_m[..., None] * directions[:, None]

    def fading(self, draw: Callable[[Draws], Tensor], draws: Draws) -> Tensor:
        """Return ``[B, T, K, M]``, which a distance d decorrelates by J0(2 pi d / wavelength).

        ``draw`` must return zero-mean Gaussian channels ``[B, K, M]``. The result is a sum of n
        such draws, with the Doppler shifts of evenly spread directions. That is the midpoint rule
        for J0's integral, which is exact to 1e-6 with this n.
        """
        radians = 2 * math.pi * self._travelled_m / self.wavelength_m
        if (longest := float(radians.max())) > 2 * math.pi * MOST_WAVELENGTHS:
            raise InputError(
                f"A user travels {longest / 2 / math.pi:.3g} wavelengths in an episode, and "
                f"{MOST_WAVELENGTHS:g} are the most. Lower steps, speed_mps or interval_s, which "
                "is in seconds."
            )
        count = math.ceil(longest / 2 + 3 * longest ** (1 / 3)) + 2
        cosines = ((torch.arange(count, dtype=torch.float64) + 0.5) * (math.pi / count)).cos()
        first, stop, total = draws.realizations.start, draws.realizations.stop, torch.zeros(())
        for number, some in enumerate(cosines.split(min(max(16, len(self.times_s)), 128))):
            indices = range(first * len(some), stop * len(some))
            waves = draw(replace(draws, realizations=indices, branch=f"waves {number} "))
            shifts = torch.exp(1j * radians[..., None] * some).to(waves) / math.sqrt(count)
            waves = waves.unflatten(0, (-1, len(some)))
            total = total + torch.einsum("tkn,bnkm->btkm", shifts, waves)
        return total

    @property
    def _travelled_m(self) -> Tensor:
        return self.times_s[:, None] * self.speeds_mps
