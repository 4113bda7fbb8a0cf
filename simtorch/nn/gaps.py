"""A stack's fixed matrices: from the antennas to the first layer, and between layers.

The matrix from the antennas is the feed, W1. One between two layers is a hop, W. A multiport gap
also couples the atoms on each of its sides to each other.
"""

import math
import operator
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from simtorch.errors import check_memory, warn
from simtorch.nn.constant import Constant, cache_of, ordinary_tensors
from simtorch.nn.construction import Construction
from simtorch.nn.convolution import Dense, GridConvolution, Weighted, matrix_norm, spectral_norm
from simtorch.nn.networks import gap_matrix
from simtorch.physics import dipoles
from simtorch.physics.band import MAX_SUBCARRIERS, Frequencies
from simtorch.physics.diffraction import feed_matrix, layer_kernel
from simtorch.physics.geometry import Geometry, Shape

PASSIVE_UP_TO = 1.01  # the largest norm of a matrix that still counts as passive
BYTES_PER_ENTRY = 96  # of a hop, in both precisions, both directions and the kernels' form
BYTES_PER_FREQUENCY = 2**16
CURE = "The cure is diffraction=band_limited (hardware.diffraction on the command line)."
CURE_OF_AMPLITUDES = "Check them, or the scale of the measurements that they were fitted to."
CURE_OF_NETWORKS = "Check the simulation's accuracy and the ports' reference impedances."


class PassivityWarning(UserWarning):
    """A gap gives out more power than it takes in."""


class Gaps(NamedTuple):
    """The matrices at one frequency. Each includes the ``gains`` of the layer behind it.

    Attributes:
        construction: What they were computed from.
        feed: W1 transposed, ``[N, M]``.
        onward: The L - 1 hops away from the antennas.
        back: The same hops towards the antennas.
        coupling: Only for multiport gaps: what they return of the waves that leave the L layers'
            fronts, and then of those that leave the backs of all layers but the last.
        norms: Each gap's spectral norm, in which the atoms' amplitudes count only by their
            ``amplification``. Above 1, it creates energy.
        hop_norms: The most by which each hop can multiply a field.
    """

    construction: Construction
    feed: Constant
    onward: nn.ModuleList
    back: nn.ModuleList
    coupling: nn.ModuleList | None
    norms: list[float]
    hop_norms: list[float]

    @property
    def geometry(self) -> Geometry:
        """The stack's, in wavelengths of this frequency."""
        return self.construction.geometry

    @property
    def is_fixed(self) -> bool:
        """False if the matrices have derivatives, and so no norms."""
        return bool(self.norms)

    def entering(self, field: Tensor) -> Tensor:
        """Apply the first layer's gains to an incident field. The feed has them already."""
        field, gains = field.to(self.feed.value), self.construction.gains(0)
        return field * (gains.to(field) if isinstance(gains, Tensor) else gains)

    def placed_like(self, other: Tensor) -> "Gaps":
        """Move the matrices to the device and the precision of a real tensor, and return them."""
        for part in self.feed, self.onward, self.back, self.coupling or self.feed:
            for module in part.modules():
                if isinstance(module, Constant):
                    module.place(other.device, other.dtype)
        return self


def gaps_of(construction: Construction, fixed: bool = True) -> Gaps:
    """Compute the matrices. Unless ``fixed``, they have the derivatives of its ``tensors``."""
    with ordinary_tensors(), torch.device("cpu"):  # the default may be meta, which computes nothing
        gaps = (_multiport if construction.is_multiport else _diffracting)(construction, fixed)
    pairs = enumerate(gaps.norms)
    return gaps._replace(norms=[norm * construction.amplification(at) for at, norm in pairs])


def _diffracting(construction: Construction, fixed: bool) -> Gaps:
    geometry, method = construction.geometry, construction.propagation
    (to_first, offsets), shapes = construction.offsets_wl(), geometry.shapes
    factors = list(map(construction.loss_factor, range(len(shapes))))

    @cache
    def hop(source: Shape, target: Shape, offset: Any, factor: float) -> tuple[Any, Any, float]:
        kernel, norm = (_fixed_kernel if fixed else _kernel)(geometry, source, target, offset)
        there = GridConvolution(factor * kernel, source, target, method)
        if fixed and source == target and not any(offset[:2]):
            return there, there, factor * norm
        # By reciprocity, the transpose of W is the hop in the other direction.
        back = GridConvolution(there.kernel.flip(0, 1), target, source, method)
        return there, back, factor * norm

    feed = feed_matrix(geometry, to_first)[0]
    gaps = _without_hops(construction, feed * construction.gains(0), None)
    norms = [factors[0] * matrix_norm(feed) if fixed else 0]
    for layer, offset in enumerate(map(tuple, offsets.tolist()) if fixed else offsets, 1):
        there, back, norm = hop(shapes[layer - 1], shapes[layer], offset, factors[layer])
        if isinstance(gains := construction.gains(layer) / factors[layer], Tensor):
            there, back = Weighted(there, gains, True), Weighted(back, gains, False)
        gaps.onward.append(there)
        gaps.back.append(back)
        norms.append(norm)
    if not fixed:
        return gaps
    peaks = construction.value("amplitudes").amax(1).tolist()
    return gaps._replace(norms=norms, hop_norms=[*map(operator.mul, norms, peaks)][1:])


def _multiport(construction: Construction, fixed: bool) -> Gaps:
    geometry = construction.geometry
    ports = 2 * max(geometry.sizes)
    size_bytes = BYTES_PER_ENTRY * len(geometry.sizes) * ports**2
    check_memory(size_bytes, f"Gaps with {ports:,} ports", "Use fewer atoms, or a scalar model.")

    def weighted(matrix: Tensor, near: int, gains: Tensor | float) -> Tensor:
        factors = torch.cat([torch.ones(near), gains * matrix.new_ones(len(matrix) - near)])
        return factors[:, None] * matrix * factors

    blocks, norms = [], []
    for layer, matrix in enumerate(_scattering_matrices(construction)):
        near, factor = len(matrix) - geometry.sizes[layer], construction.loss_factor(layer)
        norms += [matrix_norm(weighted(matrix, near, factor))] if fixed else []
        halves = weighted(matrix, near, construction.gains(layer)).tensor_split([near])
        blocks.append([block for half in halves for block in half.tensor_split([near], 1)])
    at_backs, back, onward, at_fronts = zip(*blocks, strict=True)
    coupling = nn.ModuleList(map(Dense, (*at_fronts, *at_backs[1:])))
    gaps = _without_hops(construction, onward[0].T, coupling)
    gaps.onward.extend(map(Dense, onward[1:]))
    gaps.back.extend(map(Dense, back[1:]))
    return gaps._replace(norms=norms, hop_norms=list(map(matrix_norm, onward[1:] if fixed else ())))


def _scattering_matrices(construction: Construction) -> Iterator[Tensor]:
    """Yield each gap's S, with the ports on the antennas' side first."""
    geometry = construction.geometry
    if not construction.networks:
        to_first, offsets = construction.offsets_wl()
        yield dipoles.feed_network(geometry, to_first)
        for pair, offset in zip(pairwise(geometry.shapes), offsets, strict=True):
            yield dipoles.hop_network(geometry, *pair, offset)
        return
    sides = pairwise((geometry.antennas, *geometry.sizes))
    for network, (near, far) in zip(construction.networks, sides, strict=True):
        if network:
            yield torch.from_numpy(gap_matrix(network, geometry.frequency_hz, near))
        else:
            yield torch.zeros(near + far, near + far, dtype=torch.complex128)


def _without_hops(construction: Construction, feed: Tensor, coupling: nn.ModuleList | None) -> Gaps:
    return Gaps(construction, Constant(feed), nn.ModuleList(), nn.ModuleList(), coupling, [], [])


def gaps_across(carrier: Gaps, band: Frequencies) -> list[Gaps]:
    """Return the matrices of the same hardware at each frequency of the band, from a cache."""
    like, cached, construction = carrier.feed.pairs, cache_of(carrier.feed), carrier.construction
    keys = {hz: (hz, like.device, like.dtype) for hz in band if hz != carrier.geometry.frequency_hz}
    if missing := [hz for hz, key in keys.items() if key not in cached]:
        check_band_memory(carrier, len(keys))
        if len(cached) + len(missing) > max(2 * len(keys), MAX_SUBCARRIERS // 64):
            for key in cached.keys() - keys.values():
                del cached[key]
        made = [gaps_of(construction.at(hz), carrier.is_fixed) for hz in missing]
        cached |= {keys[hz]: gaps.placed_like(like) for hz, gaps in zip(missing, made, strict=True)}
        if carrier.is_fixed and max(carrier.norms) <= PASSIVE_UP_TO:
            worst = max(made, key=lambda gaps: max(gaps.norms))
            warn_if_active(worst, f" at {worst.geometry.frequency_hz / 1e9:.4g} GHz")
    return [cached[keys[hz]] if hz in keys else carrier for hz in band]


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a stack that was pickled before it had a ``Construction``."""
    state, modules = dict(state), state["_modules"]
    geometry, methods = state.pop("geometry"), {hop.method for hop in modules["_onward"]}
    norms = [matrix_norm(torch.view_as_complex(modules["_feed"].exact)), *state["_hop_norms"]]
    if (loss_db := state.pop("_loss_db", None)) is None:  # the first release kept only the matrices
        pairs = zip(gaps_of(Construction(geometry, [0] * len(norms))).norms, norms, strict=True)
        loss_db = [round(20 * math.log10(plain / own), 12) + 0.0 for plain, own in pairs]
    construction = Construction(geometry, loss_db, methods.pop() if len(methods) == 1 else "auto")
    return state | {"_construction": construction, "_coupling": None, "_norms": norms}


def check_band_memory(gaps: Gaps, frequencies: int) -> None:
    """Refuse a band whose matrices, each like ``gaps``, do not fit into memory."""
    parts = nn.ModuleList([*gaps.onward, *(gaps.coupling or ())]).modules()
    entries = sum(part.value.numel() for part in parts if isinstance(part, Constant))
    check_memory(
        frequencies * (BYTES_PER_ENTRY * entries + BYTES_PER_FREQUENCY),
        f"The diffraction at {frequencies:,} frequencies",
        "Use fewer subcarriers, or propagation=fft.",
    )


def warn_if_active(gaps: Gaps, where: str = "") -> None:
    """Warn if a matrix gives out more power than it takes in."""
    if (norm := max(gaps.norms)) > PASSIVE_UP_TO:
        gain_db = 20 * sum(math.log10(each) for each in gaps.norms if each)
        overflow = " Its powers need double precision." if gain_db > 300 else ""
        kind, cure, worst = "a diffraction matrix", CURE, gaps.norms.index(norm)
        if gaps.construction.amplification(worst) > 1:
            kind, cure = f"with its atoms' amplitudes, gap {worst}", CURE_OF_AMPLITUDES
        elif gaps.construction.networks:
            kind, cure = f"networks[{worst}]", CURE_OF_NETWORKS
        warn(
            f"This stack is not passive{where}: {kind} has norm {norm:.3f}, so its rates are "
            f"partly made of energy from nowhere. {cure}{overflow}",
            PassivityWarning,
        )


def _kernel(geometry: Geometry, source: Shape, target: Shape, offset: Any) -> tuple[Tensor, float]:
    return layer_kernel(geometry, source, target, offset), math.nan


@lru_cache(maxsize=16)
def _fixed_kernel(
    geometry: Geometry, source: Shape, target: Shape, offset: tuple[float, ...]
) -> tuple[Tensor, float]:
    kernel = layer_kernel(geometry, source, target, torch.tensor(offset, dtype=torch.float64))
    return kernel, spectral_norm(kernel, source, target)
