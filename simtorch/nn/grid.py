"""The phases that a stack's atoms can be set to."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from simtorch.nn.quantizer import MAX_BITS, TURN, check_bits, nearest_level, quantize
from simtorch.nn.states import StateLayer

COARSE_UP_TO_BITS = 5  # up to here, plain rounding costs much of the rate


class Grid:
    """Even steps of 2 pi / 2^bits, or for a layer with states the phases of those states.

    Phases are ``[..., L, M]``, as the stack takes them. A level is one phase that can be set.

    Attributes:
        levels: The phases of each layer that has states, by the layer's index.
        bits: The resolution of the coarsest layer. For states, it is that of even steps of their
            median size. It is ``None`` only if all phases are continuous.
        spacing: 2 pi / 2^bits.
    """

    def __init__(self, layers: Sequence[nn.Module], bits: int | None) -> None:
        self._layers = {at: each for at, each in enumerate(layers) if isinstance(each, StateLayer)}
        self.levels = {at: layer.levels(bits) for at, layer in self._layers.items()}
        self._even_bits = check_bits(bits) or (MAX_BITS if self.levels else None)
        each = [_equivalent_bits(levels) for levels in self.levels.values()]
        if len(self.levels) < len(layers) and self._even_bits:
            each.append(self._even_bits)
        self.bits = min(each, default=None)
        self.spacing = TURN / 2 ** (self.bits or 0)

    def nearest(self, phases: Tensor) -> Tensor:
        """Return the nearest levels, in [0, 2 pi). The gradient passes straight through."""
        rows = list(quantize(phases, self._even_bits).unbind(-2))
        for at, levels in self.levels.items():
            own, levels = phases[..., at, :], levels.to(rows[at])
            rows[at] = levels[nearest_level(own.detach(), levels)] + (own - own.detach())
        return torch.stack(rows, -2)

    def between(self, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the levels below and above each phase, and its place between them from 0 to 1."""
        wanted, spacing = phases.detach(), TURN / 2 ** (self._even_bits or 0)
        lower = (wanted / spacing).floor() * spacing
        upper = lower + spacing
        for at, levels in self.levels.items():
            own, levels = wanted[..., at, :], levels.to(wanted)
            wrapped = (own - levels[0]) % TURN + levels[0]
            number = torch.searchsorted(levels, wrapped.contiguous(), right=True) - 1
            lower[..., at, :] = own - wrapped + levels[number]
            upper[..., at, :] = lower[..., at, :] + _steps_between(levels)[number]
        return lower, upper, (phases - lower) / (upper - lower)

    def centres(self, like: Tensor) -> Tensor:
        """Return ``[L, 1]``, the phase opposite each layer's widest range without states, or 0."""
        centres = like.new_zeros(like.shape[-2], 1)
        for at, levels in self.levels.items():
            width, before = _steps_between(levels).max(0)
            centres[at] = float(levels[before] + width / 2 - math.pi)
        return centres

    def count(self, layer: int) -> int:
        """Return how many levels the layer has."""
        return len(self.levels[layer]) if layer in self.levels else int(2 ** (self._even_bits or 0))

    def level(self, layer: int, numbers: Tensor) -> Tensor:
        """Return the phases, as doubles, of the layer's levels with the given ``numbers``."""
        if layer in self.levels:
            return self.levels[layer].to(numbers.device)[numbers]
        return numbers.double() * (TURN / self.count(layer))

    def moves(self, layer: int, phases: Tensor) -> Tensor:
        """Return the shifts ``[n, 1 or 2, M]`` from ``phases [n, M]`` to the adjacent levels."""
        steps = torch.tensor([1, -1][: self.count(layer) - 1], device=phases.device)[:, None]
        if layer not in self.levels:
            shifts = (steps.double() * (TURN / self.count(layer))).to(phases)
            return shifts.expand(len(phases), -1, phases.shape[-1])
        levels, now = self.levels[layer].to(phases), phases[:, None]
        return levels[(nearest_level(now, levels) + steps) % len(levels)] - now

    def states(self, phases: Tensor) -> Tensor | None:
        """Return each atom's state number, or -1 if it has no states; None if no layer has any."""
        if not self.levels:
            return None
        states = torch.full_like(phases, -1, dtype=torch.long)
        for at, layer in self._layers.items():
            size = layer.phase.shape[-1]
            states[..., at, :size] = layer.states(phases[..., at, :size])
        return states


def _steps_between(levels: Tensor) -> Tensor:
    return levels.diff(append=levels[:1] + TURN)


def _equivalent_bits(levels: Tensor) -> int:
    steps = _steps_between(levels)
    bits = round(math.log2(min(len(levels), TURN / float(steps.median()))))
    # A wide range of phases without a state makes rounding as costly as a coarse grid does.
    return min(bits, COARSE_UP_TO_BITS) if steps.max() > TURN / 16 else bits
