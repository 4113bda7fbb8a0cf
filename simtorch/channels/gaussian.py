"""Zero-mean Gaussian fading with the user's own covariances."""

import os
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.channels.covariance import Covariance
from simtorch.channels.draws import Draws
from simtorch.channels.loading.arrays import load_matrices
from simtorch.channels.model import ChannelModel
from simtorch.channels.taps import Taps
from simtorch.errors import InputError, check_options, warn_of_gradient
from simtorch.nn.convolution import Dense
from simtorch.physics.geometry import Geometry
from simtorch.physics.units import matrix_root

ROUNDING = 1e-4  # generous, for matrices that went through single precision

Matrices = ArrayLike | Tensor | str | os.PathLike[str]


class Gaussian(ChannelModel):
    """h_k ~ CN(0, covariance_k), independent between users.

    Args:
        covariance: E[h_k h_k^H] with path loss included: ``[K, M, M]``, one ``[M, M]`` for all
            users, or a file that holds either. It may be singular.
        **taps: For a band, the arguments of ``Taps``.
    """

    _taps = Taps()  # the default for models that an earlier release pickled

    def __init__(self, covariance: Matrices, **taps: Any) -> None:
        check_options("Gaussian", Taps, taps)
        self._taps, matrices = Taps(**taps), given_matrices(covariance)
        if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2]:
            raise InputError(f"covariance must be [K, M, M] or [M, M], got {list(matrices.shape)}.")
        each = enumerate(matrices.reshape(-1, *matrices.shape[-2:]))
        self._roots = torch.stack([checked_root(m, f"User {k}'s covariance") for k, m in each])

    def draw(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        roots = self._checked_roots(geometry, users).expand(users, -1, -1)
        white = draws.normal("fading", users, roots.shape[-1])
        return torch.einsum("bki,kij->bkj", white, roots)

    def draw_band(
        self, geometry: Geometry, users: int, draws: Draws, frequencies_hz: Tensor
    ) -> Tensor:
        offsets_hz = frequencies_hz - geometry.frequency_hz
        return self._taps.across(partial(self.draw, geometry, users), draws, offsets_hz)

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


def given_matrices(given: Matrices) -> Tensor:
    """Return an array, or the matrices in a file, as complex128 on the CPU."""
    values = load_matrices(given) if isinstance(given, str | os.PathLike) else given
    warn_of_gradient("a covariance", values)
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values, dtype=complex))
    return values.detach().to("cpu", torch.complex128)


def checked_root(matrix: Tensor, name: str) -> Tensor:
    """Return the Hermitian square root of ``matrix``, or refuse one that is not a covariance."""
    scale = matrix.abs().max()
    if not scale.isfinite():
        fault = "holds NaN or infinity"
    elif scale == 0:
        fault = "is all zeros, so there is no channel"
    elif (matrix - matrix.mH).abs().max() > ROUNDING * scale:
        fault = "is not Hermitian"
    elif (values := torch.linalg.eigvalsh(matrix))[0] < -ROUNDING * values[-1]:
        fault = "has a negative eigenvalue"
    else:
        return matrix_root((matrix + matrix.mH) / 2)
    raise InputError(f"{name} {fault}. It must be E[h h^H].")
