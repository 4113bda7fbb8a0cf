"""Elementary functions of lanes (SIMD vectors), and of small arrays of them."""

import math
from collections.abc import Callable

import numpy as np

from simtorch.kernels.lanes import Lanes, pair, rint, where
from simtorch.kernels.storage import inlined

# 2 pi in parts, the first two so short that their multiples are exact (Cody and Waite).
TAU_PARTS = 201 / 2**5, 127 / 2**16, math.tau - 201 / 2**5 - 127 / 2**16


def _even_polynomial_fit(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, ...]:
    """Return the coefficients, lowest first, of an even function on [-pi, pi] in powers of x^2."""
    fit = np.polynomial.Chebyshev.interpolate(lambda q: function(np.sqrt(q)), 6, [0, math.pi**2])
    return tuple(np.real(fit.convert(kind=np.polynomial.Polynomial).coef).tolist())


SINE_OVER_X, COSINE = _even_polynomial_fit(lambda x: np.sin(x) / x), _even_polynomial_fit(np.cos)


@inlined
def wrapped(phase: Lanes) -> Lanes:
    """Wrap a phase into [-pi, pi]."""
    turns = rint(phase * (1 / math.tau))
    rest = phase - turns * TAU_PARTS[0] - turns * TAU_PARTS[1] - turns * TAU_PARTS[2]
    return where(abs(rest) > 4, 0, rest)  # from a phase so large that it has no digits left


@inlined
def phasor(x: Lanes) -> Lanes:
    """Return exp(j x) to within 6e-7, for x in [-pi, pi]."""
    return pair(_polynomial(COSINE, x * x), x * _polynomial(SINE_OVER_X, x * x))


@inlined
def _polynomial(c: tuple[float, ...], q: Lanes) -> Lanes:
    return c[0] + q * (c[1] + q * (c[2] + q * (c[3] + q * (c[4] + q * (c[5] + q * c[6])))))


@inlined
def intensity(z: Lanes) -> Lanes:
    """Return |z|^2."""
    return z.real * z.real + z.imag * z.imag


@inlined
def conjugate(z: Lanes) -> Lanes:
    return pair(z.real, -z.imag)


@inlined
def reciprocal(x: Lanes) -> Lanes:
    """Return 1 / x where x is positive, and otherwise 0."""
    return where(x <= 0, 0, 1 / x)


@inlined
def multiply_add(sums: Lanes, w: Lanes, x: Lanes) -> Lanes:
    """Return sums + w x, for triples ``sums`` and ``w``."""
    return sums[0] + w[0] * x, sums[1] + w[1] * x, sums[2] + w[2] * x


@inlined
def dot(a: Lanes, b: Lanes) -> Lanes:
    """Return the sum of a_i b_i, without a conjugate."""
    total = a[0] * b[0]
    for i in range(1, len(a)):
        total += a[i] * b[i]
    return total
