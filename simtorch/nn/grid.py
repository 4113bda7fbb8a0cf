"""The phases that a stack's atoms can be set to."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from simtorch.nn.quantizer import MAX_BITS, TURN, check_bits, nearest_level, quantize
from simtorch.nn.states import StateLayer

COARSE_UP_TO_BITS = 5


class Grid:
    """Even steps of 2 pi / 2^bits, but for the layers that have states of their own.

    Phases are ``[..., L, M]``, as the stack takes them.

    Attributes:
        levels: For each layer with states, by its place, their phases.
        bits: How fine it is: those of even steps like its coarsest layer's usual one. It is
            ``None`` only if all phases are continuous.
        spacing: That of those even steps.
    """

    def __init__(self, layers: Sequence[nn.Module], bits: int | None) -> None:
        self._layers = {at: each for at, each in enumerate(layers) if isinstance(each, StateLayer)}
        self.levels = {at: layer.levels(bits) for at, layer in self._layers.items()}
        self._even = check_bits(bits) or (MAX_BITS if self.levels else None)
        each = [_equivalent_bits(levels) for levels in self.levels.values()]
        if len(self.levels) < len(layers) and self._even:
            each.append(self._even)
        self.bits = min(each, default=None)
        self.spacing = TURN / 2 ** (self.bits or 0)

    def nearest(self, phases: Tensor) -> Tensor:
        """In [0, 2 pi). The gradient passes straight through."""
        rows = list(quantize(phases, self._even).unbind(-2))
        for at, levels in self.levels.items():
            own, levels = phases[..., at, :], levels.to(rows[at])
            rows[at] = levels[nearest_level(own.detach(), levels)] + (own - own.detach())
        return torch.stack(rows, -2)

    def centres(self, like: Tensor) -> Tensor:
        """``[L, 1]``, the phase that lies opposite each layer's widest stretch without states."""
        centres = like.new_zeros(like.shape[-2], 1)
        for at, levels in self.levels.items():
            width, before = _gaps(levels).max(0)
            centres[at] = float(levels[before] + width / 2 - math.pi)
        return centres

    def count(self, layer: int) -> int:
        """How many levels that layer has."""
        return len(self.levels[layer]) if layer in self.levels else int(2 ** (self._even or 0))

    def level(self, layer: int, numbers: Tensor) -> Tensor:
        """The phases, as doubles, of that layer's levels with those ``numbers``."""
        if layer in self.levels:
            return self.levels[layer].to(numbers.device)[numbers]
        return numbers.double() * (TURN / self.count(layer))

    def moves(self, layer: int, phases: Tensor) -> Tensor:
        """``[n, moves, M]``, the shifts from that layer's ``phases [n, M]`` to the next levels."""
        steps = torch.tensor([1, -1][: self.count(layer) - 1], device=phases.device)[:, None]
        if layer not in self.levels:
            shifts = (steps.double() * (TURN / self.count(layer))).to(phases)
            return shifts.expand(len(phases), -1, phases.shape[-1])
        levels, now = self.levels[layer].to(phases), phases[:, None]
        return levels[(nearest_level(now, levels) + steps) % len(levels)] - now

    def states(self, phases: Tensor) -> Tensor | None:
        """Each atom's, or -1 where there is no atom with states. ``None`` if no layer has any."""
        if not self.levels:
            return None
        states = torch.full_like(phases, -1, dtype=torch.long)
        for at, layer in self._layers.items():
            size = layer.phase.shape[-1]
            states[..., at, :size] = layer.states(phases[..., at, :size])
        return states


def _gaps(levels: Tensor) -> Tensor:
    return levels.diff(append=levels[:1] + TURN)


def _equivalent_bits(levels: Tensor) -> int:
    gaps = _gaps(levels)
    bits = round(math.log2(min(len(levels), TURN / float(gaps.median()))))
    # A stretch without states needs the many rounds of freezing that a coarse grid gets.
    return min(bits, COARSE_UP_TO_BITS) if gaps.max() > TURN / 16 else bits
