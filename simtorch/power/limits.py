"""What the powers may be. They are shares of a budget of 1, against a noise of 1."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.power.closed_form import EXACT, coupling_matrix, inverse_sinr, perron_vector

SHARPNESS = 25.0  # of the smooth maximum over the users' limits; more stalls the search
NEARLY_FULL = 0.1  # a root at which a power has 99% of its limit, and still has a slope


class Limit(ABC):
    """``gains`` are ``[..., K, K]``, and ``weights [K]`` are as in ``max_min_power``.

    Attributes:
        has_duality: Whether the transposed gains reach the same SINRs within it.
    """

    has_duality = False

    @abstractmethod
    def max_min(self, gains: Tensor, weights: Tensor | None, squarings: int = EXACT) -> Tensor:
        """The shares ``[..., K]`` that maximise the least SINR_k / weight_k."""

    @abstractmethod
    def loss(self, gains: Tensor, weights: Tensor | None) -> Tensor:
        """``[...]``, minus the logarithm of that SINR, quick and smooth, for a search."""

    @abstractmethod
    def free(self, served: Tensor, level: Tensor | None) -> dict[str, Tensor]:
        """Variables ``[B, ...]`` for any shares within the limit, and at first equal ones.

        These spend the part ``level [B]`` of the limit. ``None`` says that less is never better
        for all users at once.
        """

    @abstractmethod
    def shares(self, variables: dict[str, Tensor], served: Tensor) -> Tensor:
        """``[n, K]``, which those variables stand for. Users who are not ``served`` get none."""

    @abstractmethod
    def variables(self, shares: Tensor) -> dict[str, Tensor]:
        """The inverse of ``shares``. What passes the limit is turned down to it."""


class TotalLimit(Limit):
    """The shares add up to at most 1."""

    has_duality = True

    def max_min(self, gains: Tensor, weights: Tensor | None, squarings: int = EXACT) -> Tensor:
        return perron_vector(coupling_matrix(gains, 1.0, weights), squarings).to(gains.dtype)

    def loss(self, gains: Tensor, weights: Tensor | None) -> Tensor:
        return inverse_sinr(gains, 1.0, weights).log()

    def free(self, served: Tensor, level: Tensor | None) -> dict[str, Tensor]:
        logits = {"logits": torch.zeros(served.shape)}
        return logits if level is None else logits | {"roots": _root(level)[:, None]}

    def shares(self, variables: dict[str, Tensor], served: Tensor) -> Tensor:
        split = variables["logits"].double().masked_fill(~served, -1e30).softmax(-1) * served
        return split * _level(variables["roots"]) if "roots" in variables else split

    def variables(self, shares: Tensor) -> dict[str, Tensor]:
        return {"logits": shares.log(), "roots": _root(shares.sum(-1, keepdim=True), least=0)}


@dataclass(frozen=True)
class UserLimits(Limit):
    """User k's share is at most ``most[k]``.

    Were limit j the only one, the noise could be written as p_j / most_j, which makes the problem
    a Perron one like the total limit's. The j with the largest root is the one that binds.
    """

    most: Tensor

    def max_min(self, gains: Tensor, weights: Tensor | None, squarings: int = EXACT) -> Tensor:
        matrices = coupling_matrix(gains[..., None, :, :], self._noises(gains), weights)
        vectors = perron_vector(matrices, squarings)
        binding = (matrices @ vectors[..., None]).sum(-2, keepdim=True).argmax(-3)
        vector = vectors.take_along_dim(binding, -2)[..., 0, :]
        return vector / (vector / self.most).amax(-1, keepdim=True).clamp(min=1e-300)

    def loss(self, gains: Tensor, weights: Tensor | None) -> Tensor:
        roots = inverse_sinr(gains[..., None, :, :], self._noises(gains), weights)
        return (SHARPNESS * roots.clamp(min=1e-300).log()).logsumexp(-1) / SHARPNESS

    def free(self, served: Tensor, level: Tensor | None) -> dict[str, Tensor]:
        level = torch.ones(len(served)) if level is None else level
        return {"roots": _root(level)[:, None].expand(served.shape)}

    def shares(self, variables: dict[str, Tensor], served: Tensor) -> Tensor:
        return _level(variables["roots"]) * self.most * served

    def variables(self, shares: Tensor) -> dict[str, Tensor]:
        return {"roots": _root(shares / self.most, least=0)}

    def _noises(self, gains: Tensor) -> Tensor:
        """``[..., K, 1, K]``, for each j. A blocked user's limit never binds."""
        served = gains.diagonal(dim1=-2, dim2=-1) != 0
        return torch.diag_embed(served / self.most)[..., None, :]


def _level(roots: Tensor) -> Tensor:
    """exp(-root^2), which unlike a sigmoid reaches 1."""
    return roots.double().square().neg().exp()


def _root(level: Tensor, least: float = NEARLY_FULL) -> Tensor:
    return level.clamp(max=1).log().neg().sqrt().clamp(min=least)
