"""The paper's three fairness indices."""

import torch
from torch import Tensor

from simtorch.errors import as_tensor


def fairness(rates: Tensor) -> dict[str, Tensor]:
    """``min_max``, ``jain`` and ``one_minus_gini``, each ``[...]``, for ``rates [..., K]``.

    All are 1 when the rates are equal, which includes all of them being zero.
    """
    rates = as_tensor("rates", rates)
    best = rates.amax(-1, keepdim=True)
    shares = torch.where(best == 0, 1, rates / best.masked_fill(best == 0, 1))
    mean = shares.mean(-1)
    gaps = (shares[..., :, None] - shares[..., None, :]).abs().mean((-2, -1))
    return {
        "min_max": shares.amin(-1),
        "jain": mean**2 / shares.square().mean(-1),
        "one_minus_gini": 1 - gaps / (2 * mean),
    }
