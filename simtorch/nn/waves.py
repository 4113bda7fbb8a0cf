"""How waves cross a stack at one frequency: the contract, and the model without reflections.

Layers count from 0 at the antennas. Phases are ``[..., L, M]``; where a method takes None for
them, the layers use their own. A field is ``[..., S, M]``, for S streams or receivers. With x_l the
field that arrives at layer l, t_l its response and b_l the backward field, receiver r gets
sum_m b_l[r, m] t_l[m] x_l[s, m] of stream s, whichever layer l is.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.kernels import availability
from simtorch.nn.convolution import FFT_FROM_ELEMENTS
from simtorch.nn.gaps import Gaps
from simtorch.nn.internals import has_hooks, is_transformed
from simtorch.nn.layer import call_layer, is_diagonal, is_ideal
from simtorch.nn.operator import compiled_beams, plain_beams
from simtorch.nn.states import StateLayer, have_same_states

ENGINES = ("auto", "compiled", "torch")
ECHOES = "there are echoes between the layers"
PHASES_PROBED = 4096  # in the search for a layer's largest amplitude


class Derivatives(NamedTuple):
    """What the receivers get, Y ``[..., R, S]``, and for each layer its derivatives in the phases.

    dY_rs / d phase_m = sum_t left[..., t, r, m] right[..., t, s, m]. Reflections add a second term.
    """

    received: Tensor
    left: list[Tensor]
    right: list[Tensor]


class WaveModel(ABC):
    """The fields in some layers and the gaps between them. A new physical model subclasses this.

    Args:
        layers: The modules, as they respond at this frequency.
        gaps: The diffraction matrices at this frequency.
        engine: The stack's choice among ``ENGINES``.

    Attributes:
        has_echoes: True if a layer also changes the fields that arrive at the layers before it.
    """

    has_echoes = False

    def __init__(self, layers: Sequence[Any], gaps: Gaps, engine: str) -> None:
        self.layers, self.gaps, self.engine = layers, gaps, engine

    def feed(self, streams: int | None) -> Tensor:
        """Return x_0 of that many central antennas, or of all."""
        return self._of_central(self.gaps.feed.value, streams)

    def available_feed(self, streams: int | None) -> Tensor:
        """Return the feed as CPU doubles, with all the power that the layers could draw from it."""
        return self._of_central(torch.view_as_complex(self.gaps.feed.exact), streams)

    @abstractmethod
    def beams(self, field: Tensor, phases: Tensor | None) -> Tensor:
        """Return what leaves the last layer, as columns ``[..., M, S]``, if x_0 is ``field``."""

    @abstractmethod
    def leaving(self, field: Tensor, phases: Tensor | None) -> list[Tensor]:
        """Return the field that leaves each layer outwards, if x_0 is ``field``."""

    @abstractmethod
    def arriving(self, field: Tensor, phases: Tensor) -> list[Tensor]:
        """Return each x_l, if x_0 is ``field``."""

    @abstractmethod
    def backward(self, receivers: Tensor, phases: Tensor) -> list[Tensor]:
        """Return each b_l, where ``receivers`` are the channels behind the last layer."""

    @abstractmethod
    def derivatives(self, field: Tensor, receivers: Tensor, phases: Tensor) -> Derivatives:
        """Return Y and its Jacobian, from one pass each way."""

    @abstractmethod
    def response(self, layer: int, phase: Tensor) -> Tensor:
        """Return t_l ``[..., M_l]``, for that layer's row ``[..., M]`` of the phases."""

    @abstractmethod
    def peak_gain(self) -> float:
        """Return the most by which diagonal layers and their hops can multiply a field's power."""

    @abstractmethod
    def why_torch(self) -> str | None:
        """Return why the compiled kernels do not serve this stack, or None if they do."""

    def has_bound(self) -> bool:
        """True if ``peak_gain`` is known."""
        return all(map(is_diagonal, self.layers))

    def why_layers_are_called(self) -> str | None:
        """Return why a pass has to call each layer, or None if their phases are all it needs."""
        return ECHOES if self.has_echoes else self._why_not_plain(False)

    def leaving_alone(self, field: Tensor, phases: Tensor | None) -> list[Tensor]:
        """Return ``leaving`` for a field ``[..., M]`` that has no axis of streams."""
        return [each[..., 0, :] for each in self.leaving(field[..., None, :], phases)]

    def why_search_is_not_compiled(self) -> str | None:
        """Return why the search's kernels cannot propagate through this stack themselves."""
        return ECHOES if self.has_echoes else self.why_torch()

    def why_pass_is_not_compiled(self) -> str | None:
        """Return why ``beams`` uses no kernel."""
        return (
            self.why_torch() if self.has_echoes else self._why_not_plain(False) or self.why_torch()
        )

    def why_no_kernels(self) -> str | None:
        """Return why no kernel can be used with this stack, not even one that is given fields."""
        like = self.gaps.feed.pairs
        if self.engine == "torch":
            return "it was asked for"
        if like.device.type != "cpu":
            return "the stack is not on the CPU"
        return "the precision is double" if like.dtype != torch.float32 else availability.failure()

    def _of_central(self, feed: Tensor, streams: int | None) -> Tensor:
        if not self.gaps.construction.has_feed:
            raise InputError(
                "This stack has no feed, since the first of its networks is None. Light it with an "
                "incident field: solve(..., incident=G), propagate, or mode=environment."
            )
        return feed if streams is None else feed[self.gaps.geometry.central_antennas(streams)]

    def _probe_phases(self, layer: int) -> tuple[Tensor, ...]:
        """Return blocks of phases ``[n, M_l]`` that cover all that the layer can be set to."""
        if isinstance(self.layers[layer], StateLayer):
            probes = self.layers[layer].levels()
        else:
            probes = torch.arange(PHASES_PROBED, dtype=torch.float64) * math.tau / PHASES_PROBED
        probes = probes.to(self.gaps.feed.pairs)
        return probes[:, None].expand(-1, self.gaps.geometry.sizes[layer]).split(128)

    def _why_not_plain(self, any_atoms: bool) -> str | None:
        if cause := self._why_hops_are_called():
            return cause
        if not any_atoms and not all(map(is_ideal, self.layers)):
            return "the layers are not ideal phase shifters"
        return "the layers have hooks" if has_hooks(self.layers) else None

    def _why_hops_are_called(self) -> str | None:
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed():
            return "a transform is tracing the pass"
        if not self.gaps.is_fixed:
            return "the gaps have gradients"
        if len(set(self.gaps.geometry.shapes)) > 1:
            return "the layers differ in shape"
        return "the layers have hooks" if has_hooks(self.gaps.onward) else None

    def _why_hops_are_not_compiled(self) -> str | None:
        if self.engine != "torch" and self.gaps.feed.pairs.shape[1] >= FFT_FROM_ELEMENTS:
            return f"the layers have {FFT_FROM_ELEMENTS} atoms or more"
        if self.engine != "torch" and any(hop.method == "fft" for hop in self.gaps.onward):
            return "the propagation is by FFT"
        return self.why_no_kernels()


class ForwardOnly(WaveModel):
    """The usual model, in which waves only travel outwards: V = Theta_L W ... Theta_1 W1."""

    def beams(self, field: Tensor, phases: Tensor | None) -> Tensor:
        if self.why_layers_are_called() or (phases is not None and phases.numel() == 0):
            *_, last = self._call_layers(field, None if phases is None else phases[..., None, :, :])
            return last.mT
        if phases is None:
            own = torch.stack([layer.phase for layer in self.layers])
            phases = own.to(self.gaps.feed.pairs.dtype)
        if field.ndim > 2 or self._why_hops_are_not_compiled():  # the kernel's rows share a feed
            return plain_beams(phases, field, self.gaps.onward)
        return compiled_beams(phases, field, self.gaps)

    def leaving(self, field: Tensor, phases: Tensor | None) -> list[Tensor]:
        return self.leaving_alone(field, None if phases is None else phases[..., None, :, :])

    def leaving_alone(self, field: Tensor, phases: Tensor | None) -> list[Tensor]:
        return list(self._call_layers(field, phases))

    def arriving(self, field: Tensor, phases: Tensor) -> list[Tensor]:
        fields = [field.expand(*phases.shape[:-2], -1, -1)]
        for layer, hop in enumerate(self.gaps.onward):
            fields.append(hop(fields[-1] * self.response(layer, phases[..., layer, None, :])))
        return fields

    def backward(self, receivers: Tensor, phases: Tensor) -> list[Tensor]:
        fields = [receivers]
        for layer in range(len(self.layers) - 1, 0, -1):
            behind = fields[-1] * self.response(layer, phases[..., layer, None, :])
            fields.append(self.gaps.back[layer - 1](behind))
        return fields[::-1]

    def derivatives(self, field: Tensor, receivers: Tensor, phases: Tensor) -> Derivatives:
        arriving, behind = self.arriving(field, phases), self.backward(receivers, phases)
        left, rows = [], phases[..., None, :].unbind(-3)
        for layer, (row, own) in enumerate(zip(rows, behind, strict=True)):
            response = partial(self.response, layer)
            slope = 1j * response(row) if is_ideal(self.layers[layer]) else slope_of(response, row)
            left.append((own * slope).unsqueeze(-3))
        received = receivers @ (arriving[-1] * self.response(len(rows) - 1, rows[-1])).mT
        return Derivatives(received, left, [each.unsqueeze(-3) for each in arriving])

    def response(self, layer: int, phase: Tensor) -> Tensor:
        return self.layers[layer].response(phase[..., : self.gaps.geometry.sizes[layer]])

    def peak_gain(self) -> float:
        amplitude = math.prod(self.gaps.hop_norms)
        for index, layer in enumerate(self.layers):
            if not is_ideal(layer):
                blocks = self._probe_phases(index)
                amplitude *= max(float(self.response(index, b).abs().max()) for b in blocks)
        return amplitude**2

    def why_torch(self) -> str | None:
        return (
            self._why_not_plain(have_same_states(self.layers)) or self._why_hops_are_not_compiled()
        )

    def _call_layers(self, field: Tensor, phases: Tensor | None) -> Iterator[Tensor]:
        """Yield the field behind each layer. Every module is called, so hooks take part."""
        rows = None if phases is None else phases.unbind(-2)
        for index, size in enumerate(self.gaps.geometry.sizes):
            if index:
                field = self.gaps.onward[index - 1](field)
            phase = None if rows is None else rows[index][..., :size]
            # A layer that the user put in may have another precision.
            field = call_layer(self.layers[index], phase, field).to(field.dtype)
            yield field


def slope_of(function: Callable[[Tensor], Tensor], phase: Tensor) -> Tensor:
    """Return the derivative of each atom's response in its own phase, by central differences."""
    step = torch.finfo(phase.dtype).eps ** (1 / 3)
    above, below = function(torch.stack([phase + step, phase - step]))
    return (above - below) / (2 * step)
