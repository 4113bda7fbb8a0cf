"""The fixed part of a stack as the kernels take it, and the checks of the arrays that they get."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from simtorch.kernels import states
from simtorch.kernels.cascade import Cascade, cascade_for
from simtorch.kernels.diffraction import BLOCKS, ROWS, STREAMS, mirror_images, real_blocks
from simtorch.kernels.storage import REAL, zeros


@dataclass(frozen=True)
class Hardware:
    """A stack of L equal layers. In a band, feed, blocks and table have a first axis F.

    Attributes:
        feed: ``[M, S]``, the field of S streams at the first layer's M atoms.
        blocks: Each distinct diffraction matrix W, from ``factorised``.
        hops: ``[L - 1]``, the index into ``blocks`` of each gap between layers.
        images: The atoms' mirror images, from ``factorised``.
        table: The table of ``kernels.states``. For ideal atoms it has no rows.
    """

    feed: np.ndarray
    blocks: np.ndarray
    hops: np.ndarray
    images: np.ndarray
    table: np.ndarray = field(default_factory=lambda: np.empty((0, states.COLUMNS), np.float32))

    def __post_init__(self) -> None:
        (*band, atoms, streams), m = self.feed.shape, len(self.images)
        distinct, cells = self.blocks.shape[-4], self.table.shape[-2] and states.CELLS
        checked(self.feed, np.complex64, *band, atoms, max(1, streams))
        checked(self.blocks, np.float32, *band, distinct, BLOCKS, math.ceil(m / ROWS), m * ROWS)
        checked(self.hops, np.uint32, len(self.hops))
        checked(self.images, np.uint32, m, 4)
        checked(self.table, np.float32, *band, cells, states.COLUMNS)
        if self.images.max() >= atoms or (self.hops >= distinct).any():
            raise ValueError("The hops and the mirror images must point at blocks and atoms.")

    @property
    def shape(self) -> tuple[int, int]:
        """(L, M), the layers and the atoms in each."""
        return len(self.hops) + 1, self.feed.shape[-2]

    @property
    def band(self) -> tuple[int, ...]:
        """(F,) for F subcarriers, and () for a narrowband link."""
        return self.feed.shape[:-2]

    @property
    def streams(self) -> int:
        return self.feed.shape[-1]

    @property
    def cost(self) -> int:
        """The approximate number of multiply-adds in one forward pass."""
        (layers, atoms), streams = self.shape, max(self.streams, STREAMS) * math.prod(self.band)
        return layers * (BLOCKS * len(self.images) ** 2 + 32 * atoms) * streams

    def cascade(self, with_states: bool = False) -> Cascade:
        """Allocate one thread's cascade, for all subcarriers."""
        arrays = self.feed, self.blocks, self.table
        feed, blocks, table = arrays if self.band else (array[None] for array in arrays)
        atom_states = states.states_for(table, *self.shape) if with_states else None
        return cascade_for(feed, blocks, self.hops, self.images, atom_states)

    def workspace(self) -> tuple[Cascade, np.ndarray]:
        """Allocate one thread's cascade for a single frequency, and a vector for the phases."""
        return self.cascade().part(0), zeros(REAL, math.prod(self.shape))


def side_by_side(parts: Sequence[Hardware]) -> Hardware:
    """Return the hardware for a band, from that of the same stack at each frequency."""
    feed, blocks, table = map(
        np.stack, zip(*((p.feed, p.blocks, p.table) for p in parts), strict=True)
    )
    return Hardware(feed, blocks, parts[0].hops, parts[0].images, table)


def factorised(shape: tuple[int, int], matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``blocks`` and ``images`` for layers of ``shape``, from each W ``[H, M, M]``."""
    images, atoms = mirror_images(shape), math.prod(shape)
    return real_blocks(
        checked(matrices, np.complex128, len(matrices), atoms, atoms), images
    ), images


def as_table(array: np.ndarray, dtype: type, rows: int, *shape: int) -> np.ndarray:
    """Check an array, and return a view of it as ``[rows, columns]`` of real numbers."""
    table = checked(array, dtype, rows, *shape).reshape(rows, math.prod(shape))
    return table.view(table.real.dtype)


def checked(array: np.ndarray, dtype: type, *shape: int) -> np.ndarray:
    """Refuse an array of the wrong type, shape or layout, since a kernel checks nothing."""
    if (array.dtype, array.shape) != (dtype, shape) or not array.flags.c_contiguous:
        raise ValueError(
            f"A kernel needs a contiguous {np.dtype(dtype)} {list(shape)} here, got "
            f"{array.dtype} {list(array.shape)} with strides {array.strides}."
        )
    return array
