"""Water-filling: the MIMO capacity between two stacks, and an upper bound for a band."""

import math

import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_integer, check_positive, without_gradient
from simtorch.metrics.instantaneous import capacity
from simtorch.nn.propagation import Propagation
from simtorch.physics.units import intensity

BISECTIONS = 40
WEAKEST = 1e-300


def water_filling(snrs: Tensor) -> Tensor:
    """Return the shares p ``[..., m]`` of a budget of 1 that maximise sum(log(1 + snr p))."""
    floors = 1 / snrs.double().clamp(min=WEAKEST)
    floors = floors - floors.amin(-1, keepdim=True)  # so that a tiny SNR loses no digits
    level = ((1 + floors.sort(-1).values.cumsum(-1)) / _counts(snrs)).amin(-1, keepdim=True)
    return (level - floors).clamp(min=0)


@without_gradient
@torch.no_grad()
def water_filling_rate(channels: Tensor, streams: int, budget_w: float, noise_w: float) -> Tensor:
    """Return the sum rate ``[...]`` of water-filling on the best ``streams`` modes of G.

    Digital arrays with an antenna for each atom reach this rate, and no passive stacks exceed it.

    Args:
        channels: G, ``[..., M_rx, M_tx]``.
        streams: S, the number of streams.
        budget_w: The radiated power, antenna gain included.
        noise_w: The noise power at each receiving antenna.
    """
    channels = as_tensor("channels", channels).to(torch.complex128)
    if channels.ndim < 2:
        raise InputError(f"channels must have shape [..., M_rx, M_tx], got {list(channels.shape)}.")
    usable = channels.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    streams = check_integer("streams", streams)
    gains = torch.linalg.svdvals(channels.where(usable, 0))[..., :streams] ** 2
    snrs = gains * check_positive("budget_w", budget_w) / check_positive("noise_w", noise_w)
    return filled_rate(snrs)


def band_bound(propagation: Propagation, channels: Tensor, precoded: bool) -> Tensor:
    """Bound the worst user's mean rate ``[...]`` over a band, on ``channels [..., F, K, M]``.

    The budget is 1, and so is each subcarrier's noise. A user's strength is its channel power times
    the stack's peak gain at that subcarrier. The bound is the lower of two relaxations:

    - There is no interference, and each beam has all the power that its feed brings.
    - The m weakest users together receive the whole first layer, as well as the best of them.
      Their rates add up to no more than water-filling over the feed's m best modes gives.
    """
    (band, users), device = channels.shape[-3:-1], channels.device
    peaks = torch.tensor(propagation.peak_gains(), dtype=torch.float64)
    strength = intensity(channels).sum(-1) * peaks[:, None].to(device)
    usable = strength.isfinite().all(-1).all(-1) & (strength.amax(-2) > 0).all(-1)
    strength = strength.where(usable[..., None, None], 1)
    streams = propagation.stack.geometry.antennas if precoded else users
    feed = propagation.available_feed(streams).to(device)
    modes = torch.linalg.svdvals(feed).square()

    fed = modes[:, :1] if precoded else intensity(feed).sum(-1)
    bound, _ = common_rate((strength * fed).mT)
    weakest_first = strength.log1p().sum(-2, keepdim=True).argsort(-1)
    best = strength.take_along_dim(weakest_first, -1).cummax(-1).values
    for count in range(1, users + 1):
        together = filled_rate((best[..., count - 1, None] * modes[:, :count]).flatten(-2))
        bound = torch.minimum(bound, together / count)
    return bound / band * usable


def filled_rate(snrs: Tensor) -> Tensor:
    """Return the sum of the rates ``[...]`` at the shares of ``water_filling``."""
    return capacity(snrs * water_filling(snrs)).sum(-1)


def common_rate(snrs: Tensor) -> tuple[Tensor, Tensor]:
    """Solve max-min fairness without interference, by water-filling ``snrs [..., K, F]``.

    Returns:
        An upper bound ``[...]`` on the users' common sum of rates over F, and the shares
        ``[..., K, F]`` of a budget of 1 that reach it but for rounding.
    """
    logs = snrs.clamp(min=WEAKEST).log()
    sums, counts = logs.sort(-1, descending=True).values.cumsum(-1), _counts(snrs)

    def shares_for(rate: Tensor) -> Tensor:
        level = ((rate[..., None, None] * math.log(2) - sums) / counts).amin(-1, keepdim=True)
        return (level + logs).clamp(min=0).expm1() * (-logs).exp()

    high = filled_rate(snrs).amin(-1)
    low = torch.zeros_like(high)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        enough = shares_for(middle).sum((-2, -1)) <= 1
        low, high = middle.where(enough, low), high.where(enough, middle)
    return high, shares_for(low)


def _counts(snrs: Tensor) -> Tensor:
    return torch.arange(1, snrs.shape[-1] + 1, device=snrs.device)
