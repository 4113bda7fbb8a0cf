"""Arrays whose entries are lanes (SIMD vectors), and the decorators for functions of them."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from simtorch.kernels.lanes import WIDTH, Complex, Lanes, Real, pair, put, take

Batch = np.ndarray  # in annotations: a table of real numbers, with a row for each realisation
NARROWBAND: Any = np.int64(0)  # subcarrier 0; a literal 0 would make Numba compile a second time
ALIGNMENT = 256  # LLVM aligns a vector to its own size

# Kernels allocate nothing, so they count no references.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED = {**OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
compiled = numba.njit(**OPTIONS, no_cpython_wrapper=True)
inlined = numba.njit(**_INLINED)

_LANE_TYPES = {  # each NumPy dtype that stores one vector of lanes, and its type in Numba
    np.dtype([(part, f"float{bits}", WIDTH) for part in parts]): kind(bits)
    for bits in (32, 64)
    for kind, parts in ((Real, ["real"]), (Complex, ["real", "imag"]))
}
REAL, COMPLEX, DOUBLE, DOUBLE_COMPLEX = _LANE_TYPES


def zeros(dtype: np.dtype, *shape: int) -> np.ndarray:
    """Return an aligned array of zeros, whose entries are vectors of lanes."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


def part(whole: Any, f: int) -> Any:
    """Return ``whole.part(f)``, the data of subcarrier f, also in compiled code."""
    return whole.part(f)


@overload(part, jit_options=_INLINED, strict=False)
def _part(whole: Any, f: Any) -> Any:
    return whole.instance_class.part


def numba_type(value: Any) -> numba.types.Type:
    """Return ``numba.typeof(value)``, extended to arrays of lanes and tuples that hold them."""
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types(list(map(numba_type, value)), type(value))
    if isinstance(value, np.ndarray) and value.dtype in _LANE_TYPES:
        return numba.types.Array(_LANE_TYPES[value.dtype], value.ndim, "C")
    return numba.typeof(value)


@compiled
def read(table: Batch, first: int, values: Lanes) -> None:
    """Fill contiguous ``values`` from ``table [n, P]``, with row ``first + i`` in lane i."""
    for column in range(values.size):
        values.flat[column] = take(table, first, column)


@compiled
def write(table: Batch, first: int, values: Lanes) -> None:
    """Store ``values [P]`` in ``table [n, P]``, with lane i in row ``first + i``."""
    for column in range(len(values)):
        put(table, first, column, values[column])


@compiled
def read_complex(table: Batch, first: int, values: Lanes, f: int = 0) -> None:
    """Fill contiguous complex ``values`` from subcarrier f of rows that are ``[F, ..., 2]``."""
    for i in range(values.size):
        column = 2 * (f * values.size + i)
        values.flat[i] = pair(take(table, first, column), take(table, first, column + 1))


@compiled
def write_complex(table: Batch, first: int, values: Lanes) -> None:
    """Store contiguous complex ``values`` in rows that are ``[..., 2]``, real and imaginary."""
    for i in range(values.size):
        put(table, first, 2 * i, values.flat[i].real)
        put(table, first, 2 * i + 1, values.flat[i].imag)
