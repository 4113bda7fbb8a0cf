"""Random numbers that depend only on the seed, their purpose, and the realisation's index."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import check_integer


@dataclass(frozen=True)
class Draws:
    """The randomness of some consecutive realisations. All results are on the CPU.

    Each ``branch``, such as a tap, has other numbers for the same purposes.
    """

    seed: int
    realizations: range
    branch: str = ""

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0)

    def __len__(self) -> int:
        return len(self.realizations)

    def split(self, size: int) -> list["Draws"]:
        """The same draws in parts of at most ``size`` realisations."""
        starts = range(0, len(self), size)
        return [replace(self, realizations=self.realizations[at : at + size]) for at in starts]

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        """``[B, *shape]``, uniform in [0, 1). Each ``purpose`` is an independent stream."""
        stream = np.random.PCG64([self.seed, zlib.crc32((self.branch + purpose).encode())])
        # One double takes one step of the generator, so it can jump straight to any realisation.
        stream.advance(self.realizations.start * math.prod(shape))
        return torch.from_numpy(np.random.Generator(stream).random((len(self), *shape)))

    def normal(self, purpose: str, *shape: int) -> Tensor:
        """``[B, *shape]``, complex normal with unit variance (Box and Muller's transform)."""
        radius, angle = self.uniform(purpose, 2, *shape).unbind(1)
        return torch.polar(radius.neg().log1p().neg().sqrt(), 2 * math.pi * angle)

    def phases(self, purpose: str, *shape: int) -> Tensor:
        """``[B, *shape]``, uniform in [0, 2 pi)."""
        return 2 * math.pi * self.uniform(purpose, *shape)

    def shuffled(self) -> Tensor:
        """``[B]``, a random order. Files are often sorted by place, so splits follow this."""
        return self.uniform("split").argsort()
