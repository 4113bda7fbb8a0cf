"""Fixed complex tensors that follow their module's device and precision, and a cache for them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

_CACHES: WeakKeyDictionary[nn.Module, dict[Any, Any]] = WeakKeyDictionary()


def cache_of(module: nn.Module) -> dict[Any, Any]:
    """Return a dict for what is derived from the module. It never enters a pickle or a copy."""
    return _CACHES.setdefault(module, {})


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Make tensors that can enter autograd later, even if ``inference_mode`` is on."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


class Constant(nn.Module):
    """A complex tensor that is no part of the ``state_dict``.

    ``.double()`` skips a complex buffer and ``.to(torch.float64)`` drops its imaginary part, so
    the buffer holds real pairs. Each cast refills it from the ``exact`` values, which makes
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
        """Move and cast the tensor. Unlike ``to``, this also works from the meta device."""
        if (self.pairs.device, self.pairs.dtype) != (device, dtype):
            with ordinary_tensors():
                self.pairs = self.exact.to(device, dtype, copy=True)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.pairs
        super()._apply(fn, recurse)
        if self.pairs is not before:
            self.pairs.copy_(self.exact)
        return self


def constants_in(module: nn.Module) -> list[str]:
    """Return the names of the module's children that are a ``Constant``."""
    return [name for name, child in module.named_children() if isinstance(child, Constant)]
