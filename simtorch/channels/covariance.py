"""Spatial correlation of fading across the last layer, as operators that need no M x M matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from scipy.special import j0, roots_legendre
from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.nn.convolution import GridConvolution
from simtorch.physics.geometry import Pair, Shape, grid, grid_offsets
from simtorch.physics.units import matrix_root

MAX_ENTRIES = 2**26
TAIL_SIGMAS = 6.0
ONE_MATRIX_UP_TO_ATOMS = 144  # up to here, one large product is quicker than many small ones


class Covariance(nn.Module):
    """The users' channel covariances E[h_k h_k^H] = gain_k R_k.

    Args:
        gains: ``[K]``, the users' path gains.
        correlations: One module for each user, or one for all, that multiplies a field
            ``[..., M]`` by the spatial correlation matrix R_k.
    """

    def __init__(self, gains: Tensor, correlations: Sequence[nn.Module]) -> None:
        super().__init__()
        self.gains = gains.double()
        self.correlations = nn.ModuleList(correlations)
        self.double()

    def forward(self, beamformer: Tensor) -> Tensor:
        """Return V^H E[h_k h_k^H] V, ``[..., K, K, K]`` with k first, for V ``[..., M, K]``."""
        columns = beamformer.mT.to(torch.complex128)
        each = [columns.conj() @ apply(columns).mT for apply in self.correlations]
        return self.gains.to(columns.device)[:, None, None] * torch.stack(each, -3)


@dataclass(frozen=True)
class AngularSpectrum:
    """Gaussian fading as a sum of plane waves, in n groups that each share a direction along y."""

    shape: Shape  # the rows and columns of the grid of atoms
    pitch_wl: Pair
    y_cosines: Tensor  # [n], each group's direction cosine along y
    along_x: Tensor  # [n, 2 columns - 1], each group's share of the correlation at each x offset

    def correlation(self) -> GridConvolution:
        """Return the operator of R = E[h h^H], which has ones on its diagonal."""
        y = grid_offsets(self.shape, self.shape, self.pitch_wl)[:, 0, 1]
        kernel = _phasor(y[:, None] * self.y_cosines) @ self.along_x
        return GridConvolution(kernel, self.shape, self.shape)

    def colour(self, white: Tensor) -> Tensor:
        """Return correlated fading h^H, ``[..., M]``, from white noise ``[..., n, columns]``."""
        if white.dtype == torch.complex64 and math.prod(self.shape) <= ONE_MATRIX_UP_TO_ATOMS:
            return (white.flatten(-2) @ self._matrix).conj_physical()
        y = grid(self.shape, self.pitch_wl)[:, 0, 1]
        rows = torch.einsum("nij,...nj->...ni", self._roots.to(white), white)
        along_y = _phasor(y[:, None] * self.y_cosines).to(white)
        return (along_y @ rows).flatten(-2).conj_physical()

    @cached_property
    def _matrix(self) -> Tensor:
        shape = self._roots.shape[:2]
        units = torch.eye(shape.numel(), dtype=torch.complex128).view(-1, *shape)
        return self.colour(units).conj_physical().to(torch.complex64)

    @cached_property
    def _roots(self) -> Tensor:
        index = torch.arange(self.shape[1])
        return matrix_root(self.along_x[:, index[:, None] - index + len(index) - 1])


@lru_cache(maxsize=4)
def isotropic(shape: Shape, pitch_wl: Pair) -> AngularSpectrum:
    """Return the spectrum of equal power from all directions: R = sinc(2 r), to rounding error."""
    offsets = grid_offsets(shape, shape, pitch_wl)
    # On the sphere a direction's y component is uniform, and the ring at each gives a Bessel J0.
    turns = math.pi * float(offsets[0, 0].norm())
    count = _checked_group_count(math.ceil(turns + 5 * turns ** (1 / 3)) + 4, shape)
    y_cosines, weights = map(torch.from_numpy, roots_legendre(count))
    rings = 2 * math.pi * (1 - y_cosines**2).sqrt()[:, None] * offsets[0, :, 0]
    along_x = weights[:, None] / 2 * torch.from_numpy(j0(rings.numpy()))
    return AngularSpectrum(shape, pitch_wl, y_cosines, along_x.to(torch.complex128))


@lru_cache(maxsize=16)
def clustered(
    shape: Shape, pitch_wl: Pair, azimuth: float, elevation: float, spread: float
) -> AngularSpectrum:
    """Return the spectrum of a cluster with Gaussian azimuth and elevation, all in radians."""
    offsets = grid_offsets(shape, shape, pitch_wl)
    # The trapezoid rule is exact once its nodes resolve the Gaussian and the fastest oscillation.
    count = math.ceil(2 * TAIL_SIGMAS * (spread * float(offsets[0, 0].norm()) + 1.5))
    nodes = torch.linspace(-TAIL_SIGMAS, TAIL_SIGMAS, _checked_group_count(count, shape)).double()
    weights = (-(nodes**2) / 2).softmax(0).to(torch.complex128)
    azimuths, elevations = azimuth + spread * nodes, elevation + spread * nodes
    across = azimuths.sin()[:, None] * offsets[0, :, 0]
    along_x = torch.stack([weights @ _phasor(cosine * across) for cosine in elevations.cos()])
    return AngularSpectrum(shape, pitch_wl, elevations.sin(), weights[:, None] * along_x)


def _phasor(path_wl: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * path_wl)


def _checked_group_count(groups: int, shape: Shape) -> int:
    if groups * (shape[0] + shape[1] ** 2) > MAX_ENTRIES:
        raise InputError(
            f"A last layer of shape {list(shape)} is too many wavelengths across for the fading "
            "models. Use a squarer shape or a finer pitch_wl, or bring your own channels."
        )
    return groups
