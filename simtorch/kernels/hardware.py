"""The fixed part of a stack, as the kernels take it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from simtorch.kernels import states
from simtorch.kernels.cascade import Cascade, cascade_for
from simtorch.kernels.checks import checked
from simtorch.kernels.diffraction import BLOCKS, ROWS, STREAMS, mirror_images, real_blocks
from simtorch.kernels.storage import REAL, zeros


@dataclass(frozen=True)
class Hardware:
    """``cascade.Cascade`` explains the arrays. For a band, those that differ have a first axis F.

    Attributes:
        feed: ``[M, S]``, the field in front of the first layer.
        table: That of ``kernels.states``. For ideal atoms it has no rows.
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
        """L and M."""
        return len(self.hops) + 1, self.feed.shape[-2]

    @property
    def band(self) -> tuple[int, ...]:
        """(F,), or nothing."""
        return self.feed.shape[:-2]

    @property
    def streams(self) -> int:
        """S."""
        return self.feed.shape[-1]

    @property
    def cost(self) -> int:
        """Roughly the multiply-adds of a pass."""
        (layers, atoms), streams = self.shape, max(self.streams, STREAMS) * math.prod(self.band)
        return layers * (BLOCKS * len(self.images) ** 2 + 32 * atoms) * streams

    def cascade(self, with_states: bool = False) -> Cascade:
        """One thread's, for all the subcarriers."""
        arrays = self.feed, self.blocks, self.table
        feed, blocks, table = arrays if self.band else (array[None] for array in arrays)
        own = states.states_for(table, *self.shape) if with_states else None
        return cascade_for(feed, blocks, self.hops, self.images, own)

    def room(self) -> tuple[Cascade, np.ndarray]:
        """What one thread needs for a pass at one frequency, with its point."""
        return self.cascade().part(0), zeros(REAL, math.prod(self.shape))


def side_by_side(parts: Sequence[Hardware]) -> Hardware:
    """A band, from the same stack at each of its frequencies."""
    feed, blocks, table = map(
        np.stack, zip(*((p.feed, p.blocks, p.table) for p in parts), strict=True)
    )
    return Hardware(feed, blocks, parts[0].hops, parts[0].images, table)


def factorised(shape: tuple[int, int], matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``blocks`` and ``images`` for layers of that shape, and each distinct W ``[H, M, M]``."""
    images, atoms = mirror_images(shape), math.prod(shape)
    return real_blocks(
        checked(matrices, np.complex128, len(matrices), atoms, atoms), images
    ), images
