"""The product with W, the diffraction between equal layers, in 3/16 of the plain arithmetic.

W is unchanged by mirroring in x or y, so it does not mix the four parities of a field: even or odd
in x and in y. One quadrant fixes a field of one parity, so W becomes four blocks of M/4 atoms.
Each complex block is three real ones (Gauss): with c = a (x + y),
(a + jb)(x + jy) = c - (a + b) y + j (c + (b - a) x).

A shifted or calibrated layer has no such symmetry. Each atom is then its own image, so that a field
has only the first parity, and W is one block of M atoms.
"""

import math

import numpy as np

from simtorch.kernels.elementary import multiply_add
from simtorch.kernels.lanes import Lanes, pair, single
from simtorch.kernels.storage import REAL, compiled, inlined, zeros

ROWS, STREAMS = 3, 4  # a tile of the product, which with its factors fills AVX2's 16 registers
BLOCKS = 4 * 3
SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


def mirror_images(shape: tuple[int, int]) -> np.ndarray:
    """Return ``[m, 4]``, each atom of one quadrant and its images, which coincide on an axis."""
    atoms = np.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)
    images = np.stack([atoms, atoms[:, ::-1], atoms[::-1], atoms[::-1, ::-1]], axis=-1)
    return np.ascontiguousarray(images[: (shape[0] + 1) // 2, : (shape[1] + 1) // 2].reshape(-1, 4))


def own_images(atoms: int) -> np.ndarray:
    """Return the ``mirror_images`` for a W without symmetry."""
    return np.arange(atoms, dtype=np.uint32).repeat(4).reshape(-1, 4)


def block_count(images: np.ndarray) -> int:
    """Return the real blocks of a W: those of four parities, or of one without symmetry."""
    return BLOCKS if (images != images[:, :1]).any() else BLOCKS // 4


def real_blocks(matrices: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Return each W of ``[H, M, M]`` as blocks ``[count, tiles, m ROWS]``, in reading order."""
    m, copies = len(images), np.bincount(images.ravel())[images[:, 0]]
    quadrant = matrices[:, images[:, 0]][..., images]
    blocks = np.einsum("kq,hijq->hkij", SIGNS, quadrant) / (4 * copies)
    a, b, tiles = blocks.real, blocks.imag, math.ceil(m / ROWS)
    padded = np.zeros((len(matrices), 4, 3, tiles * ROWS, m), np.float32)
    padded[..., :m, :] = np.stack([a, -a - b, b - a], axis=2)
    by_tile = padded.reshape(-1, BLOCKS, tiles, ROWS, m).swapaxes(-2, -1)
    return by_tile.reshape(-1, BLOCKS, tiles, m * ROWS)[:, : block_count(images)].copy()


def scratch_for(images: np.ndarray) -> np.ndarray:
    """Return ``diffract``'s workspace. To stay in cache, a block writes where the last one read."""
    return zeros(REAL, math.ceil(len(images) / ROWS) * ROWS, (1 + BLOCKS) * STREAMS)


@inlined
def diffract(
    blocks: np.ndarray,
    images: np.ndarray,
    scratch: Lanes,
    response: Lanes,
    field: Lanes,
    out: Lanes,
    other: Lanes,
    slopes: Lanes,
) -> None:
    """Compute ``out = W (response field)``, for ``response [M]`` and fields ``[M, S]``.

    ``out`` may be ``field``. Unless ``other`` is ``None``, also add to ``slopes [M]`` the phase
    derivatives of Re sum(response field other), nearly free while the terms are in registers.
    """
    for first in range(0, field.shape[1], STREAMS):
        count = min(STREAMS, field.shape[1] - first)
        for i in range(len(images)):
            a, b, c, d = images[i, 0], images[i, 1], images[i, 2], images[i, 3]
            ta, tb, tc, td = response[a], response[b], response[c], response[d]
            xa, xb, xc, xd, row = field[a], field[b], field[c], field[d], scratch[i]
            if other is not None:
                ga, gb, gc, gd = slopes[a], slopes[b], slopes[c], slopes[d]
                ya, yb, yc, yd = other[a], other[b], other[c], other[d]
            for s in range(count):
                k = np.uint64(first + s)  # Numba would test a signed index for being negative
                p, q, r, u = xa[k] * ta, xb[k] * tb, xc[k] * tc, xd[k] * td
                if other is not None:
                    ga, gb = ga - (p * ya[k]).imag, gb - (q * yb[k]).imag
                    gc, gd = gc - (r * yc[k]).imag, gd - (u * yd[k]).imag
                p, q, r, u = _butterfly(p, q, r, u)
                _store_parity(row, 0, s, p)
                _store_parity(row, 1, s, q)
                _store_parity(row, 2, s, r)
                _store_parity(row, 3, s, u)
            if other is not None:
                slopes[a], slopes[b], slopes[c], slopes[d] = ga, gb, gc, gd
        _multiply(blocks, scratch, len(images))
        for i in range(len(images)):
            a, b, c, d = images[i, 0], images[i, 1], images[i, 2], images[i, 3]
            xa, xb, xc, xd, row = out[a], out[b], out[c], out[d], scratch[i]
            for s in range(count):
                k = np.uint64(first + s)
                xa[k], xb[k], xc[k], xd[k] = _butterfly(
                    _load_parity(row, 0, s),
                    _load_parity(row, 1, s),
                    _load_parity(row, 2, s),
                    _load_parity(row, 3, s),
                )


@inlined
def _butterfly(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return ``SIGNS`` times (a, b, c, d), which converts mirror images to parities and back."""
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@inlined
def _store_parity(row: Lanes, parity: int, stream: int, z: Lanes) -> None:
    at = (1 + 3 * parity) * STREAMS + stream
    row[at], row[at + STREAMS], row[at + 2 * STREAMS] = z.real + z.imag, z.imag, z.real


@inlined
def _load_parity(row: Lanes, parity: int, stream: int) -> Lanes:
    at = 3 * parity * STREAMS + stream
    return pair(row[at] + row[at + STREAMS], row[at] + row[at + 2 * STREAMS])


@compiled
def _multiply(blocks: np.ndarray, scratch: Lanes, size: int) -> None:
    zero = single(0)
    for block in range(len(blocks)):
        to, at = block * STREAMS, (block + 1) * STREAMS
        for tile in range(blocks.shape[1]):
            weights = blocks[block, tile]
            a = b = c = d = zero, zero, zero
            for j in range(size):
                w, x = (weights[ROWS * j], weights[ROWS * j + 1], weights[ROWS * j + 2]), scratch[j]
                a, b = multiply_add(a, w, x[at]), multiply_add(b, w, x[at + 1])
                c, d = multiply_add(c, w, x[at + 2]), multiply_add(d, w, x[at + 3])
            x, y, z = scratch[ROWS * tile], scratch[ROWS * tile + 1], scratch[ROWS * tile + 2]
            (x[to], y[to], z[to]), (x[to + 1], y[to + 1], z[to + 1]) = a, b
            (x[to + 2], y[to + 2], z[to + 2]), (x[to + 3], y[to + 3], z[to + 3]) = c, d
    if len(blocks) < BLOCKS:  # the other parities are zero, but for what the last block has read
        for j in range(size):
            for s in range(STREAMS):
                scratch[j, len(blocks) * STREAMS + s] = zero
