"""Rayleigh-Sommerfeld diffraction between parallel planes, in double precision."""

import math

import torch
from torch import Tensor

from simtorch.physics.geometry import Geometry, Shape, grid_offsets


def coefficients(offsets_wl: Tensor, geometry: Geometry) -> Tensor:
    """w = (dx dy z / d^2) (1 / (2 pi d) - j) exp(j 2 pi d), with lengths in wavelengths.

    Args:
        offsets_wl: ``[..., 3]``, the (x, y, z) from a source to a target, a distance d apart.
        geometry: Gives the atom's size, dx by dy.

    Returns:
        ``[...]``, the field at the target for a unit field at the source.
    """
    distance = offsets_wl.norm(dim=-1)
    turn = 2 * math.pi * distance
    aperture = math.prod(geometry.atom_size_wl) * offsets_wl[..., 2] / distance**2
    return aperture * (1 / turn - 1j) * torch.exp(1j * turn)


def feed_matrix(geometry: Geometry) -> Tensor:
    """W1, ``[M, N]``, from the antennas to the first layer."""
    offsets = geometry.atom_positions_wl(0)[:, None] - geometry.feed_positions_wl()
    return coefficients(offsets, geometry)


def layer_kernel(geometry: Geometry, source: Shape, target: Shape, gap_wl: float) -> Tensor:
    """The distinct entries of W between two layers, one for each offset between their atoms."""
    offsets = grid_offsets(source, target, geometry.pitch_wl)
    return coefficients(torch.nn.functional.pad(offsets, (0, 1), value=gap_wl), geometry)
