"""Gaussian fading on a grid as a sum of plane waves, which needs no M x M matrix."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from scipy.special import j0, roots_legendre
from torch import Tensor

from simtorch.channels.covariance import matrix_root
from simtorch.errors import InputError
from simtorch.nn.convolution import GridConvolution
from simtorch.physics.geometry import Pair, Shape, grid, grid_offsets

MAX_ENTRIES = 2**26
TAIL_SIGMAS = 6.0


@dataclass(frozen=True)
class AngularSpectrum:
    """Waves in n groups. Those of a group share their direction's y component.

    Attributes:
        shape: Rows and columns of the grid.
        pitch_wl: Its pitch.
        slopes: ``[n]``, each group's y component.
        along_x: ``[n, 2 columns - 1]``, each group's share of the correlation at each x offset.
    """

    shape: Shape
    pitch_wl: Pair
    slopes: Tensor
    along_x: Tensor

    def correlation(self) -> GridConvolution:
        """R = E[h h^H], with ones on its diagonal."""
        y = grid_offsets(self.shape, self.shape, self.pitch_wl)[:, 0, 1]
        kernel = _wave(y[:, None] * self.slopes) @ self.along_x
        return GridConvolution(kernel, self.shape, self.shape)

    def colour(self, white: Tensor) -> Tensor:
        """h^H, ``[..., M]``, from white noise ``[..., n, columns]``."""
        y = grid(self.shape, self.pitch_wl)[:, 0, 1]
        rows = torch.einsum("nij,...nj->...ni", self._roots, white)
        return (_wave(y[:, None] * self.slopes) @ rows).flatten(-2).conj_physical()

    @cached_property
    def _roots(self) -> Tensor:
        index = torch.arange(self.shape[1])
        return matrix_root(self.along_x[:, index[:, None] - index + len(index) - 1])


@lru_cache(maxsize=4)
def isotropic(shape: Shape, pitch_wl: Pair) -> AngularSpectrum:
    """Equal power from all directions, for which R = sinc(2 r), to rounding error."""
    offsets = grid_offsets(shape, shape, pitch_wl)
    # On the sphere a direction's y component is uniform, and the ring at each gives a Bessel J0.
    turns = math.pi * float(offsets[0, 0].norm())
    count = _affordable(math.ceil(turns + 5 * turns ** (1 / 3)) + 4, shape)
    slopes, weights = map(torch.from_numpy, roots_legendre(count))
    rings = 2 * math.pi * (1 - slopes**2).sqrt()[:, None] * offsets[0, :, 0]
    along_x = weights[:, None] / 2 * torch.from_numpy(j0(rings.numpy()))
    return AngularSpectrum(shape, pitch_wl, slopes, along_x.to(torch.complex128))


@lru_cache(maxsize=16)
def clustered(
    shape: Shape, pitch_wl: Pair, azimuth: float, elevation: float, spread: float
) -> AngularSpectrum:
    """Azimuth and elevation are Gaussian around the given ones. All angles are in radians."""
    offsets = grid_offsets(shape, shape, pitch_wl)
    # The trapezoid rule is exact once its nodes resolve both the bell and the fastest fringe.
    count = math.ceil(2 * TAIL_SIGMAS * (spread * float(offsets[0, 0].norm()) + 1.5))
    nodes = torch.linspace(-TAIL_SIGMAS, TAIL_SIGMAS, _affordable(count, shape)).double()
    weights = (-(nodes**2) / 2).softmax(0).to(torch.complex128)
    azimuths, elevations = azimuth + spread * nodes, elevation + spread * nodes
    across = azimuths.sin()[:, None] * offsets[0, :, 0]
    along_x = torch.stack([weights @ _wave(cosine * across) for cosine in elevations.cos()])
    return AngularSpectrum(shape, pitch_wl, elevations.sin(), weights[:, None] * along_x)


def _wave(path_wl: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * path_wl)


def _affordable(groups: int, shape: Shape) -> int:
    if groups * (shape[0] + shape[1] ** 2) > MAX_ENTRIES:
        raise InputError(
            f"A last layer of shape {list(shape)} is too many wavelengths across for the fading "
            "models. Use a squarer shape or a finer pitch_wl, or bring your own channels."
        )
    return groups
