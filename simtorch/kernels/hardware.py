"""The fixed part of a stack as the kernels take it, and the checks of the arrays that they get."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simtorch.kernels import states
from simtorch.kernels.cascade import Cascade
from simtorch.kernels.diffraction import (
    ROWS,
    STREAMS,
    block_count,
    mirror_images,
    own_images,
    real_blocks,
    scratch_for,
)
from simtorch.kernels.storage import COMPLEX, REAL, Batch, zeros


@dataclass(frozen=True)
class Hardware:
    """A stack of L equal layers. Feed, blocks and table have a first axis of F subcarriers.

    A network has one such stack for each of its A access points, and they take that axis.

    Attributes:
        feed: ``[F, M, S]``, the field of S streams at the first layer's M atoms.
        blocks: Each distinct diffraction matrix W, from ``factorised``.
        hops: ``[L - 1, 2]``, the index into ``blocks`` of each hop, outwards and back.
        images: The atoms' mirror images, from ``factorised``.
        table: The table of ``kernels.states``. For ideal atoms it has no rows.
    """

    feed: np.ndarray
    blocks: np.ndarray
    hops: np.ndarray
    images: np.ndarray
    table: np.ndarray = field(default_factory=lambda: np.empty((1, 0, states.COLUMNS), np.float32))

    def __post_init__(self) -> None:
        (band, atoms, streams), m = self.feed.shape, len(self.images)
        distinct, cells = self.blocks.shape[-4], self.table.shape[-2] and states.CELLS
        count = block_count(checked(self.images, np.uint32, m, 4))
        checked(self.feed, np.complex64, band, atoms, max(1, streams))
        checked(self.blocks, np.float32, band, distinct, count, math.ceil(m / ROWS), m * ROWS)
        checked(self.hops, np.uint32, len(self.hops), 2)
        checked(self.table, np.float32, band, cells, states.COLUMNS)
        if self.images.max() >= atoms or (self.hops >= distinct).any():
            raise ValueError("The hops and the mirror images must point at blocks and atoms.")

    @property
    def shape(self) -> tuple[int, int]:
        """(L, M), the layers and the atoms in each."""
        return len(self.hops) + 1, self.feed.shape[1]

    @property
    def cost(self) -> int:
        """The approximate number of multiply-adds in one forward pass."""
        (band, atoms, streams), layers = self.feed.shape, len(self.hops) + 1
        product = self.blocks.shape[-3] * len(self.images) ** 2
        return band * layers * (product + 32 * atoms) * max(streams, STREAMS)

    def cascade(self) -> Cascade:
        """Allocate one thread's cascade, with the feed's field at the first layer in every lane."""
        band, atoms, streams = self.feed.shape
        shape, table = (band, *self.shape), self.table.reshape(band, -1)
        arriving = zeros(COMPLEX, *shape, streams)
        arriving["real"][:, 0] = self.feed.real[..., None]
        arriving["imag"][:, 0] = self.feed.imag[..., None]
        fields = zeros(COMPLEX, *shape), arriving, zeros(COMPLEX, atoms, streams)
        atom_states = states.States(table, zeros(COMPLEX, *shape))
        scratch = scratch_for(self.images)
        return Cascade(self.blocks, self.hops, self.images, scratch, *fields, atom_states)

    def workspace(self) -> tuple[Cascade, np.ndarray]:
        """Allocate one thread's cascade for the first subcarrier, and a vector for the phases."""
        return self.cascade().part(0), zeros(REAL, math.prod(self.shape))


def side_by_side(parts: Sequence[Hardware]) -> Hardware:
    """Return the hardware of a band or a network, from that at each frequency or access point."""
    first = parts[0]
    if any((part.hops != first.hops).any() for part in parts):  # each hop gets its own blocks
        hops = np.arange(first.hops.size, dtype=np.uint32).reshape(-1, 2)
        parts = [replace(e, blocks=e.blocks.take(e.hops.ravel(), 1), hops=hops) for e in parts]
    arrays = zip(*((part.feed, part.blocks, part.table) for part in parts), strict=True)
    feed, blocks, table = map(np.concatenate, arrays)
    return Hardware(feed, blocks, parts[0].hops, first.images, table)


def factorised(
    shape: tuple[int, int], matrices: np.ndarray, mirrored: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``blocks`` and ``images`` for layers of ``shape``, from each W ``[H, M, M]``."""
    atoms = math.prod(shape)
    images = mirror_images(shape) if mirrored else own_images(atoms)
    checked(matrices, np.complex128, len(matrices), atoms, atoms)
    return real_blocks(matrices, images), images


def as_table(array: np.ndarray, dtype: np.dtype | type, rows: int, *shape: int) -> Batch:
    """Check an array, and return a view of it as ``[rows, columns]`` of real numbers."""
    table = checked(array, dtype, rows, *shape).reshape(rows, math.prod(shape))
    return table.view(table.real.dtype)


def checked(array: np.ndarray, dtype: np.dtype | type, *shape: int) -> np.ndarray:
    """Refuse an array of the wrong type, shape or layout, since a kernel checks nothing."""
    if (array.dtype, array.shape) != (dtype, shape) or not array.flags.c_contiguous:
        raise ValueError(
            f"A kernel needs a contiguous {np.dtype(dtype)} {list(shape)} here, got "
            f"{array.dtype} {list(array.shape)} with strides {array.strides}."
        )
    return array
