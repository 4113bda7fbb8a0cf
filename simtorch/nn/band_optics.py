"""``Optics`` for a band."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from simtorch.nn.band import across
from simtorch.nn.grid import Grid
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies

if TYPE_CHECKING:
    from simtorch.kernels.hardware import Hardware


def optics_for(stack: SIMStack, frequencies_hz: Frequencies | None) -> Optics:
    """At those frequencies, or at the carrier."""
    return Optics(stack) if frequencies_hz is None else BandOptics(stack, frequencies_hz)


@dataclass(frozen=True)
class BandOptics(Optics):
    """Fields, responses and beams have an axis for the F subcarriers after their first one."""

    frequencies_hz: Frequencies

    @cached_property
    def each(self) -> list[Optics]:
        """Those of the subcarriers."""
        return [Optics(stack) for stack in across(self.stack, self.frequencies_hz)]

    @property
    def largest_norm(self) -> float:
        return max(each.largest_norm for each in self.each)

    @property
    def obstacle(self) -> str | None:
        return next(filter(None, (each.obstacle for each in self.each)), None)

    @property
    def has_bound(self) -> bool:
        return all(each.has_bound for each in self.each)

    def hardware(self, streams: int, grid: Grid | None = None) -> "Hardware":
        from simtorch.kernels.hardware import side_by_side

        return side_by_side([each.hardware(streams, grid) for each in self.each])

    def beams(self, phases: Tensor, streams: int | None = None) -> Tensor:
        return torch.stack([each.beams(phases, streams) for each in self.each], 1)

    def masked_beamformer(self, phases: Tensor, masks: Tensor, streams: int) -> Tensor:
        return torch.stack([e.masked_beamformer(phases, masks, streams) for e in self.each], 1)

    def feed(self, streams: int, exact: bool = False) -> Tensor:
        return torch.stack([each.feed(streams, exact) for each in self.each])

    def response(self, layer: int, phases: Tensor) -> Tensor:
        return torch.stack([each.response(layer, phases) for each in self.each], 1)

    def onward(self, layer: int, field: Tensor, phases: Tensor) -> Tensor:
        pairs = zip(self.each, field.unbind(1), strict=True)
        return torch.stack([each.onward(layer, own, phases) for each, own in pairs], 1)

    def leaving_fields(self, phases: Tensor, streams: int) -> list[Tensor]:
        return _by_layer(each.leaving_fields(phases, streams) for each in self.each)

    def arriving_fields(self, phases: Tensor, streams: int) -> list[Tensor]:
        return _by_layer(each.arriving_fields(phases, streams) for each in self.each)

    def backward_fields(self, phases: Tensor, receivers: Tensor) -> list[Tensor]:
        pairs = zip(self.each, receivers.unbind(1), strict=True)
        return _by_layer(each.backward_fields(phases, own) for each, own in pairs)


def _by_layer(by_subcarrier: Iterable[list[Tensor]]) -> list[Tensor]:
    return [torch.stack(fields, 1) for fields in zip(*by_subcarrier, strict=True)]
