"""A fixed complex tensor that follows its module's device and precision."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import torch
from torch import Tensor, nn


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Tensors made inside can enter autograd later, even if ``inference_mode`` is on."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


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
        pairs = self.exact.to(torch.empty(0), copy=True)
        self.register_buffer("pairs", pairs, persistent=False)

    @property
    def value(self) -> Tensor:
        """The tensor, complex, in the module's precision."""
        return torch.view_as_complex(self.pairs)

    def place(self, device: torch.device, dtype: torch.dtype) -> None:
        """Like ``to``, but it also works from the meta device."""
        if (self.pairs.device, self.pairs.dtype) != (device, dtype):
            with ordinary_tensors():
                self.pairs = self.exact.to(device, dtype, copy=True)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.pairs
        super()._apply(fn, recurse)
        if self.pairs is not before:
            self.pairs.copy_(self.exact)
        return self
