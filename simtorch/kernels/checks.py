"""A kernel trusts its arguments, so each array passes one of these on its way in."""

import math

import numpy as np


def as_table(array: np.ndarray, dtype: type, rows: int, *shape: int) -> np.ndarray:
    """The same memory as ``[rows, columns]`` of real numbers."""
    table = checked(array, dtype, rows, *shape).reshape(rows, math.prod(shape))
    return table.view(table.real.dtype)


def checked(array: np.ndarray, dtype: type, *shape: int) -> np.ndarray:
    if (array.dtype, array.shape) != (dtype, shape) or not array.flags.c_contiguous:
        raise ValueError(
            f"A kernel needs a contiguous {np.dtype(dtype)} {list(shape)} here, got "
            f"{array.dtype} {list(array.shape)} with strides {array.strides}."
        )
    return array
