"""Random numbers that depend only on the seed, their purpose, and the realisation's index."""

import math
import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import check_integer


@dataclass(frozen=True)
class Draws:
    """The random numbers of consecutive realisations. All results are on the CPU.

    Each ``branch``, such as a channel tap, has independent numbers for the same purposes. With
    ``single``, a model may compute in single precision, which is quicker.
    """

    seed: int
    realizations: range
    branch: str = ""
    single: bool = False

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0)

    def __len__(self) -> int:
        return len(self.realizations)

    def split(self, size: int) -> list["Draws"]:
        """Return the same draws in parts of at most ``size`` realisations."""
        starts = range(0, len(self), size)
        return [replace(self, realizations=self.realizations[at : at + size]) for at in starts]

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        """Return ``[B, *shape]``, uniform in [0, 1). Each ``purpose`` is an independent stream."""
        stream = np.random.PCG64([self.seed, zlib.crc32((self.branch + purpose).encode())])
        # One double takes one step of the generator, so it can jump straight to any realisation.
        stream.advance(self.realizations.start * math.prod(shape))
        return torch.from_numpy(np.random.Generator(stream).random((len(self), *shape)))

    def normal(self, purpose: str, *shape: int) -> Tensor:
        """Return ``[B, *shape]``, complex normal with unit variance (Box-Muller transform)."""
        radius, angle = self.uniform(purpose, 2, *shape).unbind(1)
        return torch.polar(radius.neg().log1p().neg().sqrt(), 2 * math.pi * angle)

    def quick_normal(self, purpose: str, *shape: int) -> Tensor:
        """Return the numbers of ``normal``, as complex64 if that is all that is wanted."""
        if not self.single:
            return self.normal(purpose, *shape)
        first, second = self.uniform(purpose, 2, *shape).unbind(1)
        radius = first.neg_().add_(1).float().log_().neg_().sqrt_()
        angle = second.float().mul_(2 * math.pi)
        return torch.complex(angle.cos().mul_(radius), angle.sin_().mul_(radius))

    def phases(self, purpose: str, *shape: int) -> Tensor:
        """Return ``[B, *shape]``, uniform in [0, 2 pi)."""
        return 2 * math.pi * self.uniform(purpose, *shape)

    def shuffled(self) -> Tensor:
        """Return a random permutation ``[B]``, to split files that may be sorted by position."""
        return self.uniform("split").argsort()


@contextmanager
def seeded(draws: Draws, purpose: str, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python from ``draws``, for users' code.

    Their earlier states are restored on exit.
    """
    seed = int(Draws(draws.seed, draws.realizations[:1]).uniform(f"global {purpose}") * 2**32)
    devices = [] if device is None or device.type == "cpu" else [device]
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cpu"):
        try:
            (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


@contextmanager
def seeded_with_autograd(draws: Draws, purpose: str, device: torch.device) -> Iterator[None]:
    """Enter ``seeded``, with autograd on and autocast off, whatever the caller had set."""
    with (
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
        seeded(draws, purpose, device),
    ):
        yield
