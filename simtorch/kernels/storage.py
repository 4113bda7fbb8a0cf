"""Arrays whose entries are lanes, and the decorator for the functions that work on them."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from simtorch.kernels.host import WIDTH
from simtorch.kernels.lanes import Complex, Real

ALIGNMENT = 256  # LLVM aligns a vector to its own size

# Kernels allocate nothing, so they count no references either.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
compiled = numba.njit(**OPTIONS, no_cpython_wrapper=True)
inlined = numba.njit(**OPTIONS, no_cpython_wrapper=True, forceinline=True)

_KINDS: dict[np.dtype, Real | Complex] = {}


def lane_dtype(kind: Real | Complex) -> np.dtype:
    """How NumPy holds one entry of that kind."""
    parts = ("real", "imag") if isinstance(kind, Complex) else ("real",)
    dtype = np.dtype([(part, f"float{kind.bits}", kind.count) for part in parts])
    _KINDS[dtype] = kind
    return dtype


REAL, COMPLEX, DOUBLE, DOUBLE_COMPLEX = (
    lane_dtype(kind(bits, WIDTH)) for bits in (32, 64) for kind in (Real, Complex)
)


def zeros(dtype: np.dtype, *shape: int) -> np.ndarray:
    """An aligned array of lanes."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


def part(whole: Any, f: int) -> Any:
    """Subcarrier f's, of a tuple with a method of that name, or ``None`` of ``None``."""
    return whole and whole.part(f)


@overload(
    part, jit_options={**OPTIONS, "no_cpython_wrapper": True, "forceinline": True}, strict=False
)
def _part(whole: Any, f: Any) -> Any:
    return (lambda whole, f: None) if whole == numba.types.none else whole.instance_class.part


def numba_type(value: Any) -> numba.types.Type:
    """``numba.typeof``, which also knows arrays of lanes, in tuples too."""
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types(list(map(numba_type, value)), type(value))
    if isinstance(value, np.ndarray) and value.dtype in _KINDS:
        return numba.types.Array(_KINDS[value.dtype], value.ndim, "C")
    return numba.typeof(value)
