"""The b-bit phase grid."""

import math

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, as_tensor, check_integer

MAX_BITS = 16
TURN = 2 * math.pi


def check_bits(bits: int | None) -> int | None:
    """Return ``bits``, if it is a usable phase resolution."""
    name = "bits (null or None for continuous phases)"
    return None if bits is None else check_integer(name, bits, 1, MAX_BITS)


def checked_phases(phases: object) -> Tensor:
    """Return real ``phases`` as a tensor, in single precision or more."""
    phases = as_tensor("phases", phases)
    if phases.is_complex():
        raise InputError("phases must be real, in radians. For phasors, pass their .angle().")
    return phases.to(torch.promote_types(phases.dtype, torch.float32))


def quantize(phases: Tensor, bits: int | None) -> Tensor:
    """Return the nearest of the 2^bits phases in [0, 2 pi). ``None`` only wraps into that range.

    The gradient passes straight through, so that a network can be trained at few bits. Half
    precision cannot hold the grid, so it gives single precision.
    """
    phases = checked_phases(phases)
    value = phases.detach()
    bits = check_bits(bits)
    if bits is None:
        wrapped = value % TURN
        rounded = wrapped.masked_fill(wrapped >= TURN, 0)  # a tiny negative phase rounds up to TURN
    else:
        spacing = TURN / 2**bits
        rounded = (value / spacing + 0.5).floor() % 2**bits * spacing
    return rounded + (phases - value)


def nearest_level(phases: Tensor, levels: Tensor) -> Tensor:
    """Return the index of the nearest of ``levels`` on the circle. They rise within [0, 2 pi)."""
    above = (levels + torch.cat([levels[1:], levels[:1] + TURN])) / 2
    wrapped = (phases - (above[-1] - TURN)) % TURN + (above[-1] - TURN)
    return torch.searchsorted(above[:-1], wrapped.contiguous())


class Quantizer(nn.Module):
    """``quantize`` as a module: for ``nn.Sequential``, or as a parametrisation of ``phase``."""

    def __init__(self, bits: int | None) -> None:
        super().__init__()
        self.bits = check_bits(bits)

    def forward(self, phases: Tensor) -> Tensor:
        """Return the quantised phases, in the same shape."""
        return quantize(phases, self.bits)

    def extra_repr(self) -> str:
        return f"bits={self.bits}"
