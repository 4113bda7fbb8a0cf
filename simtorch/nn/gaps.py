"""A stack's fixed diffraction matrices: from the antennas to the first layer, and between layers.

The matrix from the antennas is the feed, W1. One between two layers is a hop, W.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import torch
from torch import nn

from simtorch.errors import check_memory, warn
from simtorch.nn.constant import Constant, cache_of, ordinary_tensors
from simtorch.nn.convolution import GridConvolution, spectral_norm
from simtorch.physics.band import MAX_SUBCARRIERS, Frequencies
from simtorch.physics.diffraction import feed_matrix, layer_kernel
from simtorch.physics.geometry import Geometry, Shape

PASSIVE_UP_TO = 1.01  # the largest norm of a matrix that still counts as passive
BYTES_PER_ENTRY = 96  # of a hop, in both precisions, both directions and the kernels' form
BYTES_PER_FREQUENCY = 2**16
CURE = "The cure is diffraction=band_limited (hardware.diffraction on the command line)."


class PassivityWarning(UserWarning):
    """The diffraction formula gives out more power than it takes in."""


class Gaps(NamedTuple):
    """The matrices at one frequency. Each includes the insertion loss of the layer behind it.

    Attributes:
        geometry: The stack's, in wavelengths of this frequency.
        feed: W1 transposed, ``[N, M]``.
        onward: The L - 1 hops away from the antennas.
        back: The same hops towards the antennas.
        hop_norms: The hops' spectral norms.
    """

    geometry: Geometry
    feed: Constant
    onward: nn.ModuleList
    back: nn.ModuleList
    hop_norms: list[float]

    def norms(self) -> list[float]:
        """Return the spectral norms of the feed and the hops. Above 1, one creates energy."""
        feed = torch.view_as_complex(self.feed.exact)
        return [float(torch.linalg.matrix_norm(feed, 2)), *self.hop_norms]


def gaps_of(geometry: Geometry, loss_db: Sequence[float], methods: Sequence[str]) -> Gaps:
    """Compute the matrices, for each layer's loss and each hop's ``GridConvolution`` method."""

    @cache
    def hop(source: Shape, target: Shape, gap_wl: float, factor: float, how: str) -> nn.Module:
        kernel = factor * layer_kernel(geometry, source, target, gap_wl)
        return GridConvolution(kernel, source, target, how)

    factors, shapes = [10 ** (-db / 20) for db in loss_db], geometry.shapes
    hops = list(
        zip(shapes[:-1], shapes[1:], geometry.gaps_wl[1:], factors[1:], methods, strict=True)
    )
    with ordinary_tensors(), torch.device("cpu"):  # the default may be meta, which computes nothing
        return Gaps(
            geometry,
            Constant(factors[0] * feed_matrix(geometry)[0].T),
            nn.ModuleList(hop(*each) for each in hops),
            # By reciprocity, the transpose of W is the hop in the other direction.
            nn.ModuleList(hop(b, a, *rest) for a, b, *rest in hops),
            [factor * _hop_norm(geometry, a, b, gap) for a, b, gap, factor, _ in hops],
        )


def gaps_across(carrier: Gaps, loss_db: Sequence[float], band: Frequencies) -> list[Gaps]:
    """Return the matrices of the same hardware at each frequency of the band, from a cache."""
    like, cached = carrier.feed.pairs, cache_of(carrier.feed)
    keys = {hz: (hz, like.device, like.dtype) for hz in band if hz != carrier.geometry.frequency_hz}
    if missing := [hz for hz, key in keys.items() if key not in cached]:
        check_band_memory(carrier, len(keys))
        if len(cached) + len(missing) > max(2 * len(keys), MAX_SUBCARRIERS // 64):
            for key in cached.keys() - keys.values():
                del cached[key]
        methods = [str(hop.method) for hop in carrier.onward]
        made = [gaps_of(carrier.geometry.at(hz), loss_db, methods) for hz in missing]
        for hz, gaps in zip(missing, made, strict=True):
            for constant in gaps.feed, *(hop.operator for hop in (*gaps.onward, *gaps.back)):
                constant.place(like.device, like.dtype)
            cached[keys[hz]] = gaps
        worst = max(made, key=lambda gaps: max(gaps.norms()))
        if max(carrier.norms()) <= PASSIVE_UP_TO < (norm := max(worst.norms())):
            warn(
                f"This stack is not passive at {worst.geometry.frequency_hz / 1e9:.4g} GHz: a "
                f"diffraction matrix has norm {norm:.3f}. {CURE}",
                PassivityWarning,
            )
    return [cached[keys[hz]] if hz in keys else carrier for hz in band]


def check_band_memory(gaps: Gaps, frequencies: int) -> None:
    """Refuse a band whose matrices, each like ``gaps``, do not fit into memory."""
    hops: set[Any] = set(gaps.onward)
    entries = sum(hop.operator.value.numel() for hop in hops)
    check_memory(
        frequencies * (BYTES_PER_ENTRY * entries + BYTES_PER_FREQUENCY),
        f"The diffraction at {frequencies:,} frequencies",
        "Use fewer subcarriers, or propagation=fft.",
    )


def warn_if_active(gaps: Gaps) -> None:
    """Warn if a matrix gives out more power than it takes in."""
    if (norm := max(norms := gaps.norms())) > PASSIVE_UP_TO:
        gain_db = 20 * sum(math.log10(each) for each in norms if each)
        overflow = " Its powers need double precision." if gain_db > 300 else ""
        warn(
            f"This stack is not passive: a diffraction matrix has norm {norm:.3f}, so its rates "
            f"are partly made of energy from nowhere. {CURE}{overflow}",
            PassivityWarning,
        )


@lru_cache(maxsize=256)
def _hop_norm(geometry: Geometry, source: Shape, target: Shape, gap_wl: float) -> float:
    return spectral_norm(layer_kernel(geometry, source, target, gap_wl), source, target)
