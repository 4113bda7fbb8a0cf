"""Diffraction between equal layers in a quarter of the arithmetic, from their mirror symmetry.

W treats a field and its mirror images alike, so it keeps apart the four kinds of field that are
even or odd in x and in y. One quadrant fixes such a field, and W becomes four blocks of M/4 atoms.
"""

from functools import cache

import torch
from torch import Tensor

from simtorch.physics.geometry import Shape

_SIGNS = ((1, 1, 1, 1), (1, -1, 1, -1), (1, 1, -1, -1), (1, -1, -1, 1))


@cache
def quadrant_order(shape: Shape) -> tuple[Tensor, Tensor]:
    """The atoms ``[4, m]`` of one quadrant and its mirror images, and each atom's place in that.

    With an odd number of rows or columns, the atoms on an axis are in more than one quadrant.
    """
    atoms = torch.arange(shape[0] * shape[1]).view(shape)
    images = torch.stack([atoms, atoms.flip(1), atoms.flip(0), atoms.flip(0, 1)])
    order = images[:, : (shape[0] + 1) // 2, : (shape[1] + 1) // 2].flatten(1)
    place = torch.empty(atoms.numel(), dtype=torch.long)
    place[order.flatten()] = torch.arange(order.numel())
    return order, place


def quadrant_blocks(transposed: Tensor, shape: Shape) -> Tensor:
    """``[4, m, m]``, what the matrix ``[M_source, M_target]`` does to each kind of field."""
    order, _ = quadrant_order(shape)
    copies = order.flatten().bincount()[order[0], None]
    images = transposed[order[:, :, None], order[0]] / copies
    return torch.einsum("sq,qij->sij", transposed.new_tensor(_SIGNS), images) / 4


def write_quadrants(field: Tensor, blocks: Tensor, out: Tensor) -> None:
    """Diffracts ``field [4, ..., m]`` into ``out``. Both are contiguous."""
    signs = field.real.new_tensor(_SIGNS)
    torch.mm(signs, _real_rows(field), out=_real_rows(out))
    kinds = torch.bmm(out.view(4, -1, out.shape[-1]), blocks)
    torch.mm(signs, _real_rows(kinds), out=_real_rows(out))


def _real_rows(field: Tensor) -> Tensor:
    return torch.view_as_real(field).view(4, -1)
