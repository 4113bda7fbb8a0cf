"""Diffraction between parallel planes, in double precision. Lengths are in wavelengths."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from simtorch.errors import InputError, check_choice, warn_of_gradient
from simtorch.physics.dipoles import DIPOLE, check_dipoles
from simtorch.physics.geometry import Geometry, Pair, Shape, displaced, grid, grid_offsets

MOST_DISTINCT_OFFSETS = 2**20
GAUSS, CYCLES_IN_PANEL = np.polynomial.legendre.leggauss(32), 7  # for an error below 1e-9
NEGLIGIBLE_NEPERS = 30
ENTRIES_AT_ONCE, MOST_ENTRIES = 2**21, 2e10


def rayleigh_sommerfeld(offsets_wl: Tensor, geometry: Geometry) -> Tensor:
    """Return the coefficients w = (dx dy z / d^2) (1 / (2 pi d) - j) exp(j 2 pi d).

    ``offsets_wl [..., 3]`` are the (x, y, z) from a source to a target, a distance d apart, and
    dx by dy is the atom's size. w ``[...]`` is the field at the target for a unit source.
    """
    distance = offsets_wl.norm(dim=-1)
    phase = 2 * math.pi * distance
    aperture = math.prod(geometry.atom_size_wl) * offsets_wl[..., 2] / distance**2
    return aperture * (1 / phase - 1j) * torch.exp(1j * phase)


def band_limited(offsets_wl: Tensor, geometry: Geometry) -> Tensor:
    """Return ``rayleigh_sommerfeld`` without the plane waves that the atoms' pitch would alias."""
    warn_of_gradient("points within a stack with diffraction=band_limited", offsets_wl)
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
            depth = flat[rows[0], 2]
            result[rows] = _plane_wave_integral(xs, ys, depth, geometry.pitch_wl)[i, j]
    return math.prod(geometry.atom_size_wl) * result.view(offsets_wl.shape[:-1])


MODELS = {"rayleigh_sommerfeld": rayleigh_sommerfeld, "band_limited": band_limited}


def check_model(geometry: Geometry) -> None:
    """Refuse an unknown model, and overlapping atoms, which would make ``band_limited`` active."""
    model = check_choice("diffraction", geometry.diffraction, [*MODELS, DIPOLE])
    fill = math.prod(geometry.atom_size_wl) / math.prod(geometry.pitch_wl)
    if model == DIPOLE:
        check_dipoles(geometry)
    elif model == "band_limited" and fill > 1 + 1e-9:
        raise InputError(
            f"Atoms of atom_size_wl={list(geometry.atom_size_wl)} overlap at pitch_wl="
            f"{list(geometry.pitch_wl)}, and would gather the same power twice. With "
            "diffraction=band_limited, make them no larger than the pitch."
        )


def coefficients(offsets_wl: Tensor, geometry: Geometry) -> Tensor:
    """Return the diffraction coefficients for ``offsets_wl [..., 3]``, by the geometry's model."""
    return MODELS[geometry.diffraction](offsets_wl, geometry)


def feed_matrix(geometry: Geometry, offsets_wl: Tensor) -> tuple[Tensor, Tensor | float]:
    """Return W1^T ``[N, M]``, from the antennas to the first layer, and the scale included in it.

    ``offsets_wl [N, 3]`` lead from each antenna to that layer's centre. Antennas off a grid of the
    atoms' pitch can create energy even in the band-limited model. W1 is then scaled to a norm of 1.
    """
    points = displaced(grid(geometry.shapes[0], geometry.pitch_wl), offsets_wl)
    matrix = _on_grids(points, geometry).flatten(1)
    if geometry.diffraction != "band_limited":
        return matrix, 1.0
    factor = 1 / torch.linalg.matrix_norm(matrix, 2).clamp(min=1)
    return factor * matrix, factor


def layer_kernel(geometry: Geometry, source: Shape, target: Shape, offset_wl: Tensor) -> Tensor:
    """Return the distinct entries of W between two layers, one for each offset between atoms.

    ``offset_wl [3]`` leads from the one layer's centre to the other's.
    """
    plane = grid_offsets(source, target, geometry.pitch_wl)
    return _on_grids(displaced(plane, offset_wl[None]), geometry)[0]


def _on_grids(offsets: Tensor, geometry: Geometry) -> Tensor:
    """Return the ``coefficients`` on grids ``[n, rows, columns, 3]``, with any derivatives."""
    differentiable = offsets.requires_grad or unpack_dual(offsets).tangent is not None
    if geometry.diffraction != "band_limited" or not differentiable:
        return coefficients(offsets, geometry)
    # band_limited merges equal offsets, whose derivatives may differ.
    axes = ((each[0, :, 0], each[:, 0, 1], each[0, 0, 2]) for each in offsets)
    integrals = [_plane_wave_integral(*each, geometry.pitch_wl).T for each in axes]
    return math.prod(geometry.atom_size_wl) * torch.stack(integrals)


def _plane_wave_integral(xs: Tensor, ys: Tensor, depth: Tensor, pitch: Pair) -> Tensor:
    """Integrate exp(j 2 pi (u x + v y + z sqrt(1 - u^2 - v^2))), as ``[len(xs), len(ys)]``.

    The range is |u| <= 1 / (2 pitch x) and |v| <= 1 / (2 pitch y), and z is the ``depth``. The root
    has a kink on the unit circle, so both integrals are cut where they meet it.
    """
    x, y, z = (float(each.detach().abs().max()) for each in (xs, ys, depth))
    if y * len(ys) > x * len(xs):  # the inner axis costs more
        return _plane_wave_integral(ys, xs, depth, pitch[::-1]).T
    decayed = math.hypot(1, NEGLIGIBLE_NEPERS / (math.tau * z))
    width, height = (min(decayed, 1 / (2 * p)) for p in pitch)
    along_u = _quadrature(width * x + z * min(1, math.hypot(width, height)))
    along_v = _quadrature(height * y + z * min(1, math.hypot(width, height)))
    circle_exit = math.sqrt(max(0, 1 - height**2))
    cuts = sorted({0, min(circle_exit, width), min(1, width), width})
    u, weights = _on_intervals(along_u, torch.tensor(cuts, dtype=torch.float64))
    entries = 2 * len(along_v[0]) * (len(ys) + 4) + len(xs)
    if len(u) * entries > MOST_ENTRIES:
        raise InputError(
            f"diffraction=band_limited cannot integrate over {max(z, x):,.0f} "
            "wavelengths in reasonable time. Check that the gaps and the pitch are in wavelengths."
        )
    total = torch.zeros(len(xs), len(ys), dtype=torch.complex128)
    for rows in torch.arange(len(u)).split(max(1, ENTRIES_AT_ONCE // entries)):
        inner = _along_v(u[rows], ys, depth, height, along_v)
        outer = weights[rows] * torch.cos(math.tau * xs[:, None] * u[rows])
        total = total + outer.to(inner) @ inner
    return 4 * total


def _along_v(
    u: Tensor, ys: Tensor, z: Tensor, height: float, rule: tuple[Tensor, Tensor]
) -> Tensor:
    """Return the inner integral from v = 0 to ``height``, ``[len(u), len(ys)]``."""
    circle = (1 - u**2).clamp(0, height**2).sqrt()
    v, weights = _on_intervals(rule, torch.stack([0 * u, circle, 0 * u + height], -1))
    square = 1 - u[:, None] ** 2 - v**2
    phase, decay = (math.tau * z * part.clamp(min=0).sqrt() for part in (square, -square))
    waves = torch.stack([phase.cos(), phase.sin()], -1) * (weights * (-decay).exp())[..., None]
    return torch.view_as_complex(torch.cos(math.tau * ys[:, None] * v[:, None]) @ waves)


def _quadrature(cycles: float) -> tuple[Tensor, Tensor]:
    """Return nodes and weights on [0, 1], crowded at the ends to make a square root smooth."""
    panels = 1 + math.ceil(cycles / CYCLES_IN_PANEL)
    nodes, weights = map(torch.from_numpy, GAUSS)
    angles = (torch.arange(panels)[:, None] + (nodes + 1) / 2) * (math.pi / panels)
    weights = (angles.sin() * weights).flatten() * (math.pi / (4 * panels))
    return ((1 - angles.cos()) / 2).flatten(), weights


def _on_intervals(rule: tuple[Tensor, Tensor], cuts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rule's nodes and weights on each interval between ``cuts [..., C]``."""
    lengths = cuts.diff()[..., None]
    return (cuts[..., :-1, None] + lengths * rule[0]).flatten(-2), (lengths * rule[1]).flatten(-2)
