"""A gap between two planes of thin dipoles, as a scattering matrix. Lengths are in wavelengths.

The dipoles lie along y, and carry sinusoidal currents. Each is tuned and matched as it would be
alone. Their mutual impedances come from the induced-EMF method: with k = 2 pi, the half-length h, a
lateral distance rho and an offset y along the axis, they are proportional to

    integral over |t| <= h of [g(y + t - h) + g(y + t + h) - 2 cos(kh) g(y + t)] sin k(h - |t|),

where g(s) = -j exp(jkr) / r and r^2 = rho^2 + s^2. The resistances are then the overlaps of the
dipoles' far fields, which makes the gap passive whatever the reactances are.
"""

import math

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.physics.geometry import Geometry, Pair, Shape, between_grids, displaced, grid_offsets

DIPOLE = "dipole"
RESONANT_WL, LONGEST_WL = 0.47, 1.0
SLENDERNESS = 235  # the length over the radius, which matters only where two dipoles touch
GAUSS = np.polynomial.legendre.leggauss(24)


def usual_size(pitch_wl: Pair) -> Pair:
    """Return the default ``atom_size_wl``: resonant dipoles, or shorter ones that still fit."""
    return pitch_wl[0], RESONANT_WL * min(1, 2 * pitch_wl[1])


def check_dipoles(geometry: Geometry) -> None:
    """Refuse dipoles that overlap, or that are too long for a sinusoidal current."""
    if (length := geometry.atom_size_wl[1]) > min(geometry.pitch_wl[1], LONGEST_WL):
        raise InputError(
            f"With diffraction=dipole, atom_size_wl along y is the dipoles' length, {length:g}. It "
            f"can be at most the pitch, {geometry.pitch_wl[1]:g}, and one wavelength."
        )


def feed_network(geometry: Geometry, offsets_wl: Tensor) -> Tensor:
    """Return S of the N antennas and the first layer, whose centre is ``offsets_wl [N, 3]`` off."""
    shape, length = geometry.shapes[0], geometry.atom_size_wl[1]
    points = displaced(grid_offsets((1, 1), shape, geometry.pitch_wl), offsets_wl)
    antennas = impedances(offsets_wl - offsets_wl[:, None], length)
    across = impedances(points, length).flatten(1).T
    return _scattering(antennas, across, _between(geometry, shape, shape, 0 * offsets_wl[0]))


def hop_network(geometry: Geometry, source: Shape, target: Shape, offset_wl: Tensor) -> Tensor:
    """Return S of two layers, where ``offset_wl [3]`` leads from one's centre to the other's."""
    first, second = (_between(geometry, each, each, torch.zeros(3)) for each in (source, target))
    return _scattering(first, _between(geometry, source, target, offset_wl), second)


def impedances(offsets_wl: Tensor, length_wl: float) -> Tensor:
    """Return the mutual impedances at ``offsets_wl [..., 3]``, over a dipole's own resistance."""
    own = _induced_emf(torch.zeros(3, dtype=torch.float64), length_wl / 2)
    return _induced_emf(offsets_wl, length_wl / 2) / own.real


def _between(geometry: Geometry, source: Shape, target: Shape, offset_wl: Tensor) -> Tensor:
    points = displaced(grid_offsets(source, target, geometry.pitch_wl), offset_wl)
    return between_grids(impedances(points, geometry.atom_size_wl[1]), source, target)


def _scattering(first: Tensor, across: Tensor, second: Tensor) -> Tensor:
    """Return (Z - 1) / (Z + 1), for the impedances within each plane and ``across`` the gap."""
    whole = torch.cat([torch.cat([first, across.T], 1), torch.cat([across, second], 1)])
    one = torch.eye(len(whole), dtype=whole.dtype)
    return one - 2 * torch.linalg.inv(whole * (1 - one) + 2 * one)  # tuning leaves a diagonal of 1


def _induced_emf(offsets: Tensor, half: float) -> Tensor:
    """Return the integral of the module's docstring, for ``offsets [..., 3]``."""
    k, (nodes, weights) = math.tau, map(torch.from_numpy, GAUSS)
    x, y, z = offsets[..., None, None, None].unbind(-4)
    # The last three axes: the three terms, the two arms of the dipole, and the nodes along each.
    centres = y + y.new_tensor([-half, half, 0])[:, None, None]
    factors = y.new_tensor([1, 1, -2 * math.cos(k * half)])[:, None, None] * weights / 2
    arms, shares = y.new_tensor([[-half], [half]]), (nodes + 1) / 2
    squares = x**2 + z**2

    distances = (squares + (centres + arms * shares) ** 2 + 1e-300).sqrt()
    resistances = k * half * torch.sinc(2 * distances) * torch.sin(k * half * (1 - shares))
    # With s = rho sinh(u), the reactance's integrand has no peak where the dipoles are close.
    rho = squares.clamp(min=(2 * half / SLENDERNESS) ** 2).sqrt()
    first, last = (centres / rho).asinh(), ((centres + arms) / rho).asinh()
    u = first + (last - first) * shares
    currents = torch.sin(k * (half - arms.sign() * (rho * u.sinh() - centres)))
    reactances = -torch.cos(k * rho * u.cosh()) * currents * (last - first) * arms.sign()
    return (factors * torch.complex(resistances, reactances)).sum((-3, -2, -1))
