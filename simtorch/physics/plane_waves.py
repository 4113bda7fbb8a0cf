"""Diffraction by those plane waves that a grid can represent. Lengths are in wavelengths."""

import math

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.physics.geometry import Pair

NODES_IN_PANEL, CYCLES_IN_PANEL = 32, 7  # which leaves an error below 1e-9
NEGLIGIBLE_NEPERS = 30
ENTRIES_AT_ONCE, MOST_ENTRIES = 2**21, 2e10


def band_integral(xs: Tensor, ys: Tensor, z: float, pitch: Pair) -> Tensor:
    """``[len(xs), len(ys)]``, the integral of exp(j 2 pi (u x + v y + z sqrt(1 - u^2 - v^2))).

    It runs over |u| <= 1 / (2 pitch x) and |v| <= 1 / (2 pitch y), for offsets that are not
    negative. The root has a kink on the unit circle, so both integrals are cut where they meet it.
    """
    if ys.max() * len(ys) > xs.max() * len(xs):  # the inner axis costs more
        return band_integral(ys, xs, z, pitch[::-1]).T
    decayed = math.hypot(1, NEGLIGIBLE_NEPERS / (math.tau * z))
    width, height = (min(decayed, 1 / (2 * p)) for p in pitch)
    along_u = _rule(width * float(xs.max()) + z * min(1, math.hypot(width, height)))
    along_v = _rule(height * float(ys.max()) + z * min(1, math.hypot(width, height)))
    leaves = math.sqrt(max(0, 1 - height**2))
    cuts = sorted({0, min(leaves, width), min(1, width), width})
    u, weights = _spread(along_u, torch.tensor(cuts, dtype=torch.float64))
    each = 2 * len(along_v[0]) * (len(ys) + 4) + len(xs)
    if len(u) * each > MOST_ENTRIES:
        raise InputError(
            f"diffraction=band_limited cannot integrate over {max(z, float(xs.max())):,.0f} "
            "wavelengths in reasonable time. Check that the gaps and the pitch are in wavelengths."
        )
    total = torch.zeros(len(xs), len(ys), dtype=torch.complex128)
    for rows in torch.arange(len(u)).split(max(1, ENTRIES_AT_ONCE // each)):
        inner = _along_v(u[rows], ys, z, height, along_v)
        total += (weights[rows] * torch.cos(math.tau * xs[:, None] * u[rows])).to(inner) @ inner
    return 4 * total


def _along_v(u: Tensor, ys: Tensor, z: float, height: float, rule: tuple[Tensor, Tensor]) -> Tensor:
    """``[len(u), len(ys)]``, the integral from v = 0 to ``height``."""
    circle = (1 - u**2).clamp(0, height**2).sqrt()
    v, weights = _spread(rule, torch.stack([0 * u, circle, 0 * u + height], -1))
    square = 1 - u[:, None] ** 2 - v**2
    phase, decay = (math.tau * z * part.clamp(min=0).sqrt() for part in (square, -square))
    waves = torch.stack([phase.cos(), phase.sin()], -1) * (weights * (-decay).exp())[..., None]
    return torch.view_as_complex(torch.cos(math.tau * ys[:, None] * v[:, None]) @ waves)


def _rule(cycles: float) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1]. They crowd at its ends, which makes a square root smooth."""
    panels = 1 + math.ceil(cycles / CYCLES_IN_PANEL)
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(NODES_IN_PANEL))
    angles = (torch.arange(panels)[:, None] + (nodes + 1) / 2) * (math.pi / panels)
    return ((1 - angles.cos()) / 2).flatten(), (angles.sin() * weights).flatten() * (
        math.pi / (4 * panels)
    )


def _spread(rule: tuple[Tensor, Tensor], cuts: Tensor) -> tuple[Tensor, Tensor]:
    """The rule on each interval between ``cuts [..., C]``."""
    lengths = cuts.diff()[..., None]
    return (cuts[..., :-1, None] + lengths * rule[0]).flatten(-2), (lengths * rule[1]).flatten(-2)
