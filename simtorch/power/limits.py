"""Limits on the powers, and free variables that keep within them.

Powers are shares ``[n, F, K]`` of a budget of 1, for F subcarriers that each have a noise of 1.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.power.closed_form import EXACT, coupling_matrix, inverse_sinr, perron_vector

SHARPNESS = 25.0  # of the smooth maximum over the users' limits; more stalls the search
NEARLY_FULL = 0.1  # a root at which a power has 99% of its limit, and still has a gradient
REVIVED_SHARE = 1e-3  # of a user's largest share in the band
LEAST_SHARE = 1e-30  # stands for no power, whose logarithm is not finite


class Limit(ABC):
    """A limit on the powers, with the variables that a search uses for them.

    ``logits [n, F K]`` divide a limit by a softmax. In a band they divide each user's part over the
    subcarriers, and ``totals [n, K]`` divide a total limit over the users. Each of ``roots`` spends
    the part exp(-root^2) of a limit, which unlike a sigmoid reaches 1.

    Attributes:
        has_duality: True if the uplink and the downlink reach the same SINRs within the limit.
    """

    has_duality = False

    @abstractmethod
    def max_min(self, gains: Tensor, weights: Tensor | None, squarings: int = EXACT) -> Tensor:
        """Return the shares that maximise the least SINR_k / weight_k on one subcarrier."""

    @abstractmethod
    def max_min_loss(self, gains: Tensor, weights: Tensor | None) -> Tensor:
        """Return minus the logarithm of that least SINR, in a quick and smooth form."""

    @abstractmethod
    def first_variables(self, served: Tensor, level: Tensor | None) -> dict[str, Tensor]:
        """Return variables for equal shares, which spend the part ``level [B]`` of the limit.

        None says that less power for all users at once is never better.
        """

    @abstractmethod
    def shares(self, variables: dict[str, Tensor], served: Tensor) -> Tensor:
        """Return the shares that the variables stand for, with 0 where not ``served [n, F, K]``."""

    @abstractmethod
    def variables(self, shares: Tensor) -> dict[str, Tensor]:
        """Return the variables for these shares. What passes the limit is turned down to it."""

    @abstractmethod
    def filled(self, shares: Tensor) -> Tensor:
        """Return the shares, all scaled by one factor so that they just reach the limit."""


class TotalLimit(Limit):
    """All shares add up to at most 1."""

    has_duality = True

    def max_min(self, gains: Tensor, weights: Tensor | None, squarings: int = EXACT) -> Tensor:
        return perron_vector(coupling_matrix(gains, 1.0, weights), squarings).to(gains.dtype)

    def max_min_loss(self, gains: Tensor, weights: Tensor | None) -> Tensor:
        return inverse_sinr(gains, 1.0, weights).log()

    def first_variables(self, served: Tensor, level: Tensor | None) -> dict[str, Tensor]:
        logits = {"logits": torch.zeros(served.flatten(1).shape, device=served.device)}
        if served.shape[1] > 1:
            logits["totals"] = torch.zeros(served[:, 0].shape, device=served.device)
        return logits if level is None else logits | {"roots": _root(level)[:, None]}

    def shares(self, variables: dict[str, Tensor], served: Tensor) -> Tensor:
        split = _split(variables["logits"], served, (1,) if "totals" in variables else (1, 2))
        if "totals" in variables:
            split = split * _split(variables["totals"], served.any(1, keepdim=True), (2,))
        return split * _level(variables["roots"]) if "roots" in variables else split

    def variables(self, shares: Tensor) -> dict[str, Tensor]:
        roots, totals = _root(shares.sum((1, 2))[:, None], least=0), _logits(shares.sum(1, True))
        return {"logits": _logits(shares), "totals": totals, "roots": roots}

    def filled(self, shares: Tensor) -> Tensor:
        return shares / shares.sum((1, 2), keepdim=True).clamp(min=1e-300)


@dataclass(frozen=True)
class UserLimits(Limit):
    """User k's shares add up to at most ``most[k]``.

    Were limit j the only one, the noise could be written as p_j / most_j, which makes max-min an
    eigenvalue problem as under a total limit. The j with the largest eigenvalue is the one that
    binds.
    """

    most: Tensor

    def max_min(self, gains: Tensor, weights: Tensor | None, squarings: int = EXACT) -> Tensor:
        matrices = coupling_matrix(gains[..., None, :, :], self._noises(gains), weights)
        vectors = perron_vector(matrices, squarings)
        binding = (matrices @ vectors[..., None]).sum(-2, keepdim=True).argmax(-3)
        return self.filled(vectors.take_along_dim(binding, -2)[..., 0, :])

    def max_min_loss(self, gains: Tensor, weights: Tensor | None) -> Tensor:
        roots = inverse_sinr(gains[..., None, :, :], self._noises(gains), weights)
        return (SHARPNESS * roots.clamp(min=1e-300).log()).logsumexp(-1) / SHARPNESS

    def first_variables(self, served: Tensor, level: Tensor | None) -> dict[str, Tensor]:
        (count, subcarriers, users), ones = served.shape, self.most.new_ones(len(served)).float()
        roots = {"roots": _root(ones if level is None else level)[:, None].expand(count, users)}
        logits = {"logits": ones.new_zeros(count, subcarriers * users)}
        return roots | logits if subcarriers > 1 else roots

    def shares(self, variables: dict[str, Tensor], served: Tensor) -> Tensor:
        split = _split(variables["logits"], served, (1,)) if "logits" in variables else served
        return _level(variables["roots"]) * self.most * split

    def variables(self, shares: Tensor) -> dict[str, Tensor]:
        spent = shares.sum(1).clamp(min=LEAST_SHARE) / self.most
        return {"logits": _logits(shares), "roots": _root(spent, least=0)}

    def filled(self, shares: Tensor) -> Tensor:
        spent = shares.sum(1, keepdim=True) / self.most
        return shares / spent.amax(-1, keepdim=True).clamp(min=1e-300)

    def _noises(self, gains: Tensor) -> Tensor:
        """Return the noise ``[..., K, 1, K]`` for each j. A blocked user's limit never binds."""
        served = gains.diagonal(dim1=-2, dim2=-1) != 0
        return torch.diag_embed(served / self.most)[..., None, :]


def revived(variables: dict[str, Tensor], subcarriers: int) -> dict[str, Tensor]:
    """Return the variables with a little of each user's power on every subcarrier.

    A share that has fallen to nothing has no gradient in its logit, and could not come back.
    """
    if subcarriers == 1:
        return variables
    logits = variables["logits"].unflatten(1, (subcarriers, -1))
    least = logits.amax(1, keepdim=True) + math.log(REVIVED_SHARE) / math.sqrt(subcarriers)
    return variables | {"logits": logits.maximum(least).flatten(1)}


def _split(logits: Tensor, served: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return the softmax ``[n, F, K]`` of sqrt(F) times the logits, over the entries ``served``.

    The factor is there since one subcarrier's power moves a mean rate little.
    """
    stretched = math.sqrt(served.shape[1]) * logits.double().view(served.shape)
    parts = stretched.clamp(-300, 300).exp() * served
    return parts / (parts.sum(axes, keepdim=True) + 1e-300)


def _logits(shares: Tensor) -> Tensor:
    logs = shares.flatten(1).clamp(min=LEAST_SHARE).log()
    return (logs - logs.amax(-1, keepdim=True)) / math.sqrt(shares.shape[1])


def _level(roots: Tensor) -> Tensor:
    return roots.double().square().neg().exp()[:, None]


def _root(level: Tensor, least: float = NEARLY_FULL) -> Tensor:
    return level.clamp(min=LEAST_SHARE, max=1).log().neg().sqrt().clamp(min=least)
