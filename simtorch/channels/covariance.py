"""The users' channel covariances, as an operator that need not be written out."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from simtorch.nn.constant import Constant


class Covariance(nn.Module):
    """E[h_k h_k^H] = gain_k R_k.

    Args:
        gains: ``[K]``.
        correlations: One module for each user, or one for all, that takes a field ``[..., M]``
            to R times it.
    """

    def __init__(self, gains: Tensor, correlations: Sequence[nn.Module]) -> None:
        super().__init__()
        self.gains = gains.double()
        self.correlations = nn.ModuleList(correlations)
        self.double()

    def forward(self, beamformer: Tensor) -> Tensor:
        """C_k = V^H E[h_k h_k^H] V, ``[..., K, K, K]`` with k first, for V ``[..., M, K]``."""
        columns = beamformer.mT.to(torch.complex128)
        seen = torch.stack([columns.conj() @ apply(columns).mT for apply in self.correlations], -3)
        return self.gains.to(seen.device)[:, None, None] * seen


class Dense(nn.Module):
    """Multiplies a field ``[..., M]`` by any matrix ``[M, M]``."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.transposed = Constant(matrix.T)

    def forward(self, field: Tensor) -> Tensor:
        return field @ self.transposed.value


def matrix_root(matrices: Tensor) -> Tensor:
    """The Hermitian square root. Cholesky would fail: these matrices are numerically singular."""
    values, vectors = torch.linalg.eigh(matrices)
    return (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mH
