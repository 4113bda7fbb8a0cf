"""The fixed part of a stack, as the kernels take it."""

import math
from dataclasses import dataclass, field

import numpy as np

from simtorch.kernels import cascade, states
from simtorch.kernels.checks import checked
from simtorch.kernels.diffraction import BLOCKS, ROWS, STREAMS, mirror_images, real_blocks
from simtorch.kernels.storage import REAL, zeros


@dataclass(frozen=True)
class Hardware:
    """``cascade.Cascade`` explains the arrays.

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
        (atoms, streams), m = self.feed.shape, len(self.images)
        checked(self.feed, np.complex64, atoms, max(1, streams))
        checked(self.blocks, np.float32, len(self.blocks), BLOCKS, math.ceil(m / ROWS), m * ROWS)
        checked(self.hops, np.uint32, len(self.hops))
        checked(self.images, np.uint32, m, 4)
        checked(self.table, np.float32, len(self.table) and states.CELLS, states.COLUMNS)
        if self.images.max() >= atoms or (self.hops >= len(self.blocks)).any():
            raise ValueError("The hops and the mirror images must point at blocks and atoms.")

    @property
    def shape(self) -> tuple[int, int]:
        """L and M."""
        return len(self.hops) + 1, len(self.feed)

    @property
    def cost(self) -> int:
        """Roughly the multiply-adds of a pass."""
        (layers, atoms), streams = self.shape, max(self.feed.shape[1], STREAMS)
        return layers * (BLOCKS * len(self.images) ** 2 + 32 * atoms) * streams

    def room(self, with_states: bool = False) -> tuple[cascade.Cascade, np.ndarray]:
        """What one thread needs for a pass, with its point."""
        own = states.states_for(self.table, *self.shape) if with_states else None
        stack = cascade.cascade_for(self.feed, self.blocks, self.hops, self.images, own)
        return stack, zeros(REAL, math.prod(self.shape))


def factorised(shape: tuple[int, int], matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``blocks`` and ``images`` for layers of that shape, and each distinct W ``[H, M, M]``."""
    images, atoms = mirror_images(shape), math.prod(shape)
    return real_blocks(
        checked(matrices, np.complex128, len(matrices), atoms, atoms), images
    ), images
