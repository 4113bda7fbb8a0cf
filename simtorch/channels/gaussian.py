"""Zero-mean Gaussian fading with the user's own covariances."""

import os

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.channels.covariance import Covariance, Dense, matrix_root
from simtorch.channels.draws import Draws
from simtorch.channels.loading.load import load_matrices
from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError
from simtorch.physics.geometry import Geometry

ROUNDING = 1e-4  # generous, for matrices that went through single precision


class Gaussian(ChannelModel):
    """h_k ~ CN(0, covariance_k), independent between users.

    Args:
        covariance: E[h_k h_k^H] with path loss included: ``[K, M, M]``, one ``[M, M]`` for all
            users, or a file that holds either. It may be singular.
    """

    def __init__(self, covariance: ArrayLike | Tensor | str | os.PathLike[str]) -> None:
        if isinstance(covariance, str | os.PathLike):
            covariance = load_matrices(covariance)
        if not isinstance(covariance, Tensor):
            covariance = torch.from_numpy(np.array(covariance, dtype=complex))
        matrices = covariance.detach().to("cpu", torch.complex128)
        if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2]:
            raise InputError(f"covariance must be [K, M, M] or [M, M], got {list(matrices.shape)}.")
        matrices = matrices.reshape(-1, *matrices.shape[-2:])
        for user, matrix in enumerate(matrices):
            _check_covariance(matrix, user)
        self._roots = matrix_root((matrices + matrices.mH) / 2)

    def draw(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        roots = self._checked_roots(geometry, users).expand(users, -1, -1)
        white = draws.normal("fading", users, roots.shape[-1])
        return torch.einsum("bki,kij->bkj", white, roots)

    def covariance(self, geometry: Geometry, users: int) -> Covariance:
        roots = self._checked_roots(geometry, users)
        return Covariance(torch.ones(users), [Dense(root @ root) for root in roots])

    def _checked_roots(self, geometry: Geometry, users: int) -> Tensor:
        count, size, _ = self._roots.shape
        if count not in (1, users) or size != geometry.sizes[-1]:
            raise InputError(
                f"covariance is for {count} users and {size} atoms, but K={users} and "
                f"M={geometry.sizes[-1]}. Set K and M to match it."
            )
        return self._roots


def _check_covariance(matrix: Tensor, user: int) -> None:
    scale = matrix.abs().max()
    if not scale.isfinite():
        fault = "holds NaN or infinity"
    elif scale == 0:
        fault = "is all zeros, so no policy can serve that user"
    elif (matrix - matrix.mH).abs().max() > ROUNDING * scale:
        fault = "is not Hermitian"
    elif (values := torch.linalg.eigvalsh(matrix))[0] < -ROUNDING * values[-1]:
        fault = "has a negative eigenvalue"
    else:
        return
    raise InputError(f"User {user}'s covariance {fault}. It must be E[h h^H].")
