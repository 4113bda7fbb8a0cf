"""A fixed complex tensor that follows its module's device and precision."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


class Constant(nn.Module):
    """Holds a complex tensor that is no part of the ``state_dict``.

    ``.double()`` skips a complex buffer and ``.to(torch.float64)`` drops its imaginary part, so
    the buffer holds real pairs. Each cast refills it from the exact values, which makes
    ``.float().double()`` lossless.
    """

    pairs: Tensor

    def __init__(self, exact: Tensor) -> None:
        super().__init__()
        self.exact = torch.view_as_real(exact.to(torch.complex128).contiguous())
        pairs = self.exact.to(torch.get_default_dtype(), copy=True)
        self.register_buffer("pairs", pairs, persistent=False)

    @property
    def value(self) -> Tensor:
        """The tensor, complex, in the module's precision."""
        return torch.view_as_complex(self.pairs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.pairs
        super()._apply(fn, recurse)
        if self.pairs is not before:
            self.pairs.copy_(self.exact)
        return self
