"""Small functions of lanes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simtorch.kernels.lanes import Lanes, log, pair, put, rint, take, where
from simtorch.kernels.storage import compiled, inlined

ONLY: Any = np.int64(0)  # the index without a band. A literal 0 would be compiled for separately.
# 2 pi in parts, the first two so short that their multiples are exact (Cody and Waite).
TURN = 201 / 2**5, 127 / 2**16, math.tau - 201 / 2**5 - 127 / 2**16


def _in_squares(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, ...]:
    """An even function on [-pi, pi] as a polynomial in x^2, from its lowest power up."""
    fit = np.polynomial.Chebyshev.interpolate(lambda q: function(np.sqrt(q)), 6, [0, math.pi**2])
    return tuple(np.real(fit.convert(kind=np.polynomial.Polynomial).coef).tolist())


SINE_OVER_X, COSINE = _in_squares(lambda x: np.sin(x) / x), _in_squares(np.cos)


@inlined
def wrapped(phase: Lanes) -> Lanes:
    """Into [-pi, pi]."""
    turns = rint(phase * (1 / math.tau))
    rest = phase - turns * TURN[0] - turns * TURN[1] - turns * TURN[2]
    return where(abs(rest) > 4, 0, rest)  # from a phase so large that it has no digits left


@inlined
def phasor(x: Lanes) -> Lanes:
    """exp(j x) to 6e-7, for a ``wrapped`` phase."""
    return pair(_polynomial(COSINE, x * x), x * _polynomial(SINE_OVER_X, x * x))


@inlined
def _polynomial(c: tuple[float, ...], q: Lanes) -> Lanes:
    return c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * (c[5] + q * c[6])))))


@inlined
def intensity(z: Lanes) -> Lanes:
    """|z|^2."""
    return z.real * z.real + z.imag * z.imag


@inlined
def conjugate(z: Lanes) -> Lanes:
    """z*."""
    return pair(z.real, -z.imag)


@inlined
def reciprocal(x: Lanes) -> Lanes:
    """1 / x where x is positive, and otherwise 0."""
    return where(x <= 0, 0, 1 / x)


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x), for doubles that are not negative."""
    return where(x < 1e-8, x, log(1 + x))


@inlined
def on_grid(phase: Lanes, spacing: float) -> Lanes:
    """The nearest multiple of the spacing."""
    return rint(phase * (1 / spacing)) * spacing


@compiled
def read(table: np.ndarray, first: int, values: Lanes) -> None:
    """Fills ``values [P]`` from the rows of ``table [n, P]`` that begin at ``first``."""
    for column in range(len(values)):
        values[column] = take(table, first, column)


@compiled
def write(table: np.ndarray, first: int, values: Lanes) -> None:
    """The reverse of ``read``."""
    for column in range(len(values)):
        put(table, first, column, values[column])


@compiled
def read_complex(table: np.ndarray, first: int, values: Lanes, f: int) -> None:
    """``read`` for complex ``values [A, B]``, part f of rows that are ``[F, A, B, 2]``."""
    for a in range(values.shape[0]):
        for b in range(values.shape[1]):
            column = 2 * (f * values.size + a * values.shape[1] + b)
            values[a, b] = pair(take(table, first, column), take(table, first, column + 1))


@compiled
def write_complex(table: np.ndarray, first: int, values: Lanes, f: int) -> None:
    """The reverse of ``read_complex``."""
    for a in range(values.shape[0]):
        for b in range(values.shape[1]):
            column = 2 * (f * values.size + a * values.shape[1] + b)
            put(table, first, column, values[a, b].real)
            put(table, first, column + 1, values[a, b].imag)
