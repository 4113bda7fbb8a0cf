"""The fixed matrices of a stack: from the antennas to the first layer, and across each gap."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import torch
from torch import nn

from simtorch.nn.constant import Constant
from simtorch.nn.convolution import GridConvolution, spectral_norm
from simtorch.physics.diffraction import feed_matrix, layer_kernel
from simtorch.physics.geometry import Geometry, Shape

PASSIVE_UP_TO = 1.01


class PassivityWarning(UserWarning):
    """The diffraction formula gives out more power than it takes in."""


class Diffraction(NamedTuple):
    """W1 transposed, the L - 1 hops in each direction, and the norms of W1 and of each hop."""

    geometry: Geometry
    feed: Constant
    onward: nn.ModuleList
    back: nn.ModuleList
    norms: list[float]

    def place(self, device: torch.device, dtype: torch.dtype) -> None:
        """See ``Constant``."""
        for constant in self.feed, *(hop.operator for hop in (*self.onward, *self.back)):
            constant.place(device, dtype)


def gaps_of(geometry: Geometry, loss_db: Sequence[float], methods: Sequence[str]) -> Diffraction:
    """With each layer's loss, and each hop's ``propagation``.

    A loss is a plain factor, so it costs nothing as part of the matrix before its layer.
    """

    @cache
    def hop(source: Shape, target: Shape, gap_wl: float, factor: float, how: str) -> nn.Module:
        kernel = factor * layer_kernel(geometry, source, target, gap_wl)
        return GridConvolution(kernel, source, target, how)

    factors = [10 ** (-db / 20) for db in loss_db]
    shapes, feed = geometry.shapes, factors[0] * feed_matrix(geometry)[0].T
    hops = list(
        zip(shapes[:-1], shapes[1:], geometry.gaps_wl[1:], factors[1:], methods, strict=True)
    )
    norms = [factor * _hop_norm(geometry, a, b, gap) for a, b, gap, factor, _ in hops]
    return Diffraction(
        geometry,
        Constant(feed),
        nn.ModuleList(hop(*each) for each in hops),
        # By reciprocity, the transpose of W is the hop in the other direction.
        nn.ModuleList(hop(b, a, *rest) for a, b, *rest in hops),
        [float(torch.linalg.matrix_norm(feed, 2)), *norms],
    )


@lru_cache(maxsize=256)
def _hop_norm(geometry: Geometry, source: Shape, target: Shape, gap_wl: float) -> float:
    return spectral_norm(layer_kernel(geometry, source, target, gap_wl), source, target)
