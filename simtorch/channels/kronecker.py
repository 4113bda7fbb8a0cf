"""The Kronecker model of correlated fading between two stacks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.channels.covariance import isotropic
from simtorch.channels.draws import Draws
from simtorch.channels.gaussian import Matrices, checked_root, given_matrices
from simtorch.channels.model import PathLoss, checked_draws, draw_in_chunks
from simtorch.errors import InputError, check_memory, check_positive
from simtorch.physics.geometry import Geometry


@dataclass(frozen=True, kw_only=True)
class Kronecker(PathLoss):
    """G = sqrt(C0 d^-alpha) R_rx^(1/2) W R_tx^(1/2), with independent CN(0, 1) entries in W.

    Attributes:
        distance_m: d. See ``PathLoss`` for C0 and alpha.
        transmit_correlation: R_tx ``[M_tx, M_tx]``, or a file that holds it. The default is that of
            isotropic scattering, sinc(2 r / wavelength).
        receive_correlation: R_rx ``[M_rx, M_rx]``, or a file that holds it, with the same default.
    """

    distance_m: float = 100.0
    transmit_correlation: Matrices | None = None
    receive_correlation: Matrices | None = None

    def __post_init__(self) -> None:
        check_positive("distance_m", self.distance_m)
        super().__post_init__()

    def sample(
        self,
        transmit: Geometry,
        receive: Geometry,
        realizations: int | range,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Draw G ``[B, M_rx, M_tx]`` between the ``geometry`` of two stacks.

        The other arguments are those of ``ChannelModel.sample``.
        """
        if not isinstance(transmit, Geometry) or not isinstance(receive, Geometry):
            raise InputError("Kronecker.sample takes transmit.geometry and receive.geometry first.")
        left = _correlation_root("receive_correlation", self.receive_correlation, receive)
        right = _correlation_root("transmit_correlation", self.transmit_correlation, transmit)
        draws = checked_draws(self, realizations, seed, transmit, receive)
        shape = receive.sizes[-1], transmit.sizes[-1]

        def draw(some: Draws) -> Tensor:
            gain = self._gain_at(self.distance_m, max(shape))
            return gain**0.5 * left @ some.normal("fading", *shape) @ right

        return draw_in_chunks(draw, draws, shape, dtype, "G must be [B, M_rx, M_tx]")


def _correlation_root(name: str, given: Matrices | None, geometry: Geometry) -> Tensor:
    atoms = geometry.sizes[-1]
    check_memory(200 * atoms**2, f"A correlation matrix of {atoms:,} atoms", "Use fewer.")
    if given is None:
        matrix = isotropic(geometry.shapes[-1], geometry.pitch_wl).correlation().matrix()
    elif (matrix := given_matrices(given)).shape != (atoms, atoms):
        raise InputError(f"{name} must be [M, M] = {[atoms, atoms]}, got {list(matrix.shape)}.")
    return checked_root(matrix, name)
