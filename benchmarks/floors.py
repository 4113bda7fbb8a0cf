"""What a time is compared with: the bare products, and the core's peak arithmetic."""

import time

import numba
import numpy as np
import torch

from simtorch.kernels.lanes import WIDTH, put, take

USERS = 4
CHAINS, ROUNDS = 12, 10**6  # enough independent sums to keep every multiplier busy


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def bare_products(layers, elements, count):
    """Gives their time at their best: into memory that is already there, and in the cache."""
    field = torch.randn(count * USERS, elements, dtype=torch.cfloat)
    matrix, out = torch.randn(elements, elements, dtype=torch.cfloat), torch.empty_like(field)

    def seconds():
        torch.mm(field, matrix, out=out)
        return timed(lambda: [torch.mm(field, matrix, out=out) for _ in range(2 * layers - 2)])[0]

    return seconds


def peak_flops():
    """Of single-precision multiply-adds on registers, a second."""
    table = np.random.default_rng(0).uniform(0.5, 0.9, (WIDTH, CHAINS + 1)).astype(np.float32)
    return max(2 * WIDTH * CHAINS * ROUNDS / timed(_chains, table.copy())[0] for _ in range(5))


@numba.njit
def _chains(table):
    x = take(table, 0, CHAINS)
    a, b, c, d = _three(table, 0), _three(table, 3), _three(table, 6), _three(table, 9)
    for _ in range(ROUNDS):
        a, b, c, d = _advanced(a, x), _advanced(b, x), _advanced(c, x), _advanced(d, x)
    for column, each in enumerate((a, b, c, d)):
        put(table, 0, column, each[0] + each[1] + each[2])


@numba.njit(forceinline=True)
def _three(table, first):
    return take(table, 0, first), take(table, 0, first + 1), take(table, 0, first + 2)


@numba.njit(forceinline=True)
def _advanced(sums, x):
    return sums[0] * x + x, sums[1] * x + x, sums[2] * x + x
