"""Diffraction between parallel planes, in double precision."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice, remark_on_gradient
from simtorch.physics.geometry import Geometry, Shape, grid_offsets
from simtorch.physics.plane_waves import band_integral

MOST_DISTINCT_OFFSETS = 2**20


def rayleigh_sommerfeld(offsets_wl: Tensor, geometry: Geometry) -> Tensor:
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


def band_limited(offsets_wl: Tensor, geometry: Geometry) -> Tensor:
    """The same without the plane waves that sampling at the pitch would fold onto others."""
    remark_on_gradient("points within a stack with diffraction=band_limited", offsets_wl)
    flat = offsets_wl.detach().reshape(-1, 3).abs()
    result = torch.empty(len(flat), dtype=torch.complex128)
    depths, counts = flat[:, 2].unique(return_counts=True)
    groups = list(flat[:, 2].argsort(stable=True).split(counts.tolist())) if len(depths) else []
    while groups:
        rows = groups.pop()
        (xs, i), (ys, j) = (flat[rows, axis].unique(return_inverse=True) for axis in (0, 1))
        if len(xs) * len(ys) > max(MOST_DISTINCT_OFFSETS, len(rows)):
            groups += rows[j.argsort()].chunk(2)
        else:
            result[rows] = band_integral(xs, ys, float(flat[rows[0], 2]), geometry.pitch_wl)[i, j]
    return math.prod(geometry.atom_size_wl) * result.view(offsets_wl.shape[:-1])


MODELS = {"rayleigh_sommerfeld": rayleigh_sommerfeld, "band_limited": band_limited}


def check_model(geometry: Geometry) -> None:
    """Refuses an unknown one, and atoms with which the passive one would not be."""
    model = MODELS[check_choice("diffraction", geometry.diffraction, MODELS)]
    fill = math.prod(geometry.atom_size_wl) / math.prod(geometry.pitch_wl)
    if model is band_limited and fill > 1 + 1e-9:
        raise InputError(
            f"Atoms of atom_size_wl={list(geometry.atom_size_wl)} overlap at pitch_wl="
            f"{list(geometry.pitch_wl)}, and would gather the same power twice. With "
            "diffraction=band_limited, make them no larger than the pitch."
        )


def coefficients(offsets_wl: Tensor, geometry: Geometry) -> Tensor:
    """By the geometry's own model."""
    return MODELS[geometry.diffraction](offsets_wl, geometry)


@lru_cache(maxsize=8)
def feed_matrix(geometry: Geometry) -> tuple[Tensor, float]:
    """W1, ``[M, N]``, from the antennas to the first layer, and the factor that is part of it.

    Antennas off a grid of the atoms' pitch can create energy in the band-limited model too. They
    are then weakened until they do not.
    """
    offsets = geometry.atom_positions_wl(0)[:, None] - geometry.feed_positions_wl()
    matrix, factor = coefficients(offsets, geometry), 1.0
    if geometry.diffraction == "band_limited":
        factor /= max(1, float(torch.linalg.matrix_norm(matrix, 2)))
    return factor * matrix, factor


@lru_cache(maxsize=8)
def layer_kernel(geometry: Geometry, source: Shape, target: Shape, gap_wl: float) -> Tensor:
    """The distinct entries of W between two layers, one for each offset between their atoms."""
    offsets = grid_offsets(source, target, geometry.pitch_wl)
    return coefficients(torch.nn.functional.pad(offsets, (0, 1), value=gap_wl), geometry)
