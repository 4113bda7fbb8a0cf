"""Matrices between grids of atoms: any dense one, and block-Toeplitz ones, which suit an FFT."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor, nn

from simtorch.errors import check_memory
from simtorch.nn.constant import Constant
from simtorch.physics.geometry import Shape, between_grids

FFT_FROM_ELEMENTS = 900  # atoms in a layer, from which the FFT was measured to be faster
LANCZOS_STEPS = 120


class GridConvolution(nn.Module):
    """The matrix whose entry [i, j] depends only on the offset from atom j to atom i.

    Args:
        kernel: The entry for each offset of ``grid_offsets(source, target, ...)``.
        source: Rows and columns of the grid that the field comes from.
        target: The same for the grid that it reaches.
        method: ``dense``, ``fft``, or ``auto`` for the faster one.
    """

    def __init__(self, kernel: Tensor, source: Shape, target: Shape, method: str = "auto") -> None:
        super().__init__()
        if method == "auto":
            large = math.prod(source) * math.prod(target) >= FFT_FROM_ELEMENTS**2
            method = "fft" if large else "dense"
        self.kernel, self.source, self.target, self.method = kernel, source, target, method
        if method == "dense":
            size_bytes = 100 * math.prod(source) * math.prod(target)
            check_memory(size_bytes, "Dense propagation", "Use propagation=auto.")
            self.operator = Constant(self.matrix().T)
        else:
            padded = [next_fast_len(size, real=True) for size in kernel.shape]
            self.operator = Constant(torch.fft.fft2(kernel, s=padded).T)

    def forward(self, field: Tensor) -> Tensor:
        """Apply the matrix to a field ``[..., M_source]``, which gives ``[..., M_target]``."""
        operator = self.operator.value
        if self.method == "dense":
            return field @ operator
        if field.numel() == 0:  # the FFT refuses an empty batch
            return field.new_zeros(*field.shape[:-1], math.prod(self.target))
        # One axis at a time, so that the rows that are only padding are never transformed.
        (top, left), (height, width) = (size - 1 for size in self.source), self.target
        along_x = torch.fft.fft(field.unflatten(-1, self.source), n=operator.shape[0])
        spectrum = torch.fft.fft(along_x.mT, n=operator.shape[1])
        along_x = torch.fft.ifft(spectrum * operator)[..., top : top + height]
        return torch.fft.ifft(along_x.mT)[..., left : left + width].flatten(-2)

    def matrix(self) -> Tensor:
        """Return the matrix ``[M_target, M_source]``, written out in double precision."""
        return between_grids(self.kernel, self.source, self.target)

    def extra_repr(self) -> str:
        return f"{self.source} -> {self.target}, {self.method}"


class Dense(nn.Module):
    """Multiplies a field ``[..., M_source]`` by any matrix ``[M_target, M_source]``."""

    method = "dense"

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.operator = Constant(matrix.T)

    def forward(self, field: Tensor) -> Tensor:
        return field @ self.operator.value

    def matrix(self) -> Tensor:
        """Return the matrix in double precision."""
        return torch.view_as_complex(self.operator.exact).T


class Weighted(nn.Module):
    """A ``GridConvolution`` with a complex gain for each atom of its target, or of its source."""

    def __init__(self, plain: GridConvolution, gains: Tensor, at_target: bool) -> None:
        super().__init__()
        self.plain, self.gains, self.at_target = plain, Constant(gains), at_target
        self.method = plain.method

    def forward(self, field: Tensor) -> Tensor:
        gains = self.gains.value
        return self.plain(field) * gains if self.at_target else self.plain(field * gains)

    def matrix(self) -> Tensor:
        """Return the matrix ``[M_target, M_source]``, written out in double precision."""
        gains = torch.view_as_complex(self.gains.exact)
        return self.plain.matrix() * (gains[:, None] if self.at_target else gains)


def matrix_norm(matrix: Tensor) -> float:
    """Return a matrix's largest singular value."""
    return float(torch.linalg.matrix_norm(matrix, 2))


def spectral_norm(kernel: Tensor, source: Shape, target: Shape) -> float:
    """Return a ``GridConvolution``'s largest singular value: exact if dense, else to about 1e-4."""
    forward = GridConvolution(kernel, source, target).double()
    if forward.method == "dense":
        return matrix_norm(forward.matrix())
    adjoint = GridConvolution(kernel.flip(0, 1).conj(), target, source).double()

    # Bare Lanczos on W^H W. ARPACK waits for an eigenvector, which takes minutes here, because
    # the singular values of every propagating wave crowd around 1.
    seeded = torch.Generator().manual_seed(0)
    vector = torch.randn(math.prod(source), dtype=torch.complex128, generator=seeded)
    vector, previous = vector / vector.norm(), torch.zeros_like(vector)
    diagonal, beside = [], [0.0]
    for _ in range(LANCZOS_STEPS):
        image = adjoint(forward(vector)) - beside[-1] * previous
        diagonal.append(float(torch.vdot(vector, image).real))
        image = image - diagonal[-1] * vector
        beside.append(float(image.norm()))
        if beside[-1] <= 1e-12 * diagonal[0]:
            break
        vector, previous = image / beside[-1], vector
    return math.sqrt(eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))[-1])
