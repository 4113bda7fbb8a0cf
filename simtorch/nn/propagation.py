"""The fields through a stack at F frequencies. All code outside ``nn`` sees a stack through this.

Phases are ``[n, L, M]``, and a field is ``[n, F, S, M]``, for S streams or receivers. Without a
band, F is 1. ``waves`` defines the arriving field x_l, the response t_l and the backward field b_l.
A ``source`` is what lights the first layer: so many of the central antennas, with None all of them,
or in their place an incident field.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.nn import operator
from simtorch.nn.constant import cache_of
from simtorch.nn.gaps import Gaps, check_band_memory
from simtorch.nn.grid import Grid
from simtorch.nn.imperfections import MaskedPhases
from simtorch.nn.internals import deep_copy, has_hooks, shallow_copy
from simtorch.nn.layer import MetasurfaceLayer, is_diagonal, is_linear
from simtorch.nn.stack import SIMStack
from simtorch.nn.waves import Derivatives, WaveModel
from simtorch.physics.band import Frequencies

if TYPE_CHECKING:
    from simtorch.kernels.hardware import Hardware

Source = int | Tensor | None


@dataclass(frozen=True)
class Propagation:
    """One stack at ``frequencies_hz``, or with None at the carrier that it is built for."""

    stack: SIMStack
    frequencies_hz: Frequencies | None = None

    def __post_init__(self) -> None:
        check_stack(self.stack)

    @cached_property
    def models(self) -> list[WaveModel]:
        """The wave model at each frequency, with the hardware's present values as constants."""
        return self.stack._models(self.frequencies_hz, fixed=True)

    @property
    def device(self) -> torch.device:
        """Where the stack computes."""
        return self.stack._feed.pairs.device

    @property
    def dtype(self) -> torch.dtype:
        """The real precision that the stack computes in."""
        return self.stack._feed.pairs.dtype

    def cast(self, values: Tensor) -> Tensor:
        """Return ``values`` as complex numbers, in the stack's precision and on its device."""
        return values.to(self.stack._feed.value)

    def grid(self, bits: int | None) -> Grid:
        """Return the phases that the atoms can be set to with so many bits."""
        return Grid(list(self.stack.layers), bits)

    def feed(self, streams: int | None) -> Tensor:
        """Return x_0 ``[F, S, M]`` of the central antennas."""
        return torch.stack([model.feed(streams) for model in self.models])

    def available_feed(self, streams: int | None) -> Tensor:
        """Return ``WaveModel.available_feed`` as ``[F, S, M]``."""
        return torch.stack([model.available_feed(streams) for model in self.models])

    def feed_gram(self, streams: int | None) -> Tensor:
        """Return ``[F, S, S]``, the inner products of the available feeds."""
        feed = self.available_feed(streams)
        return (feed @ feed.mH).to(self.device)

    def first_fields(self, source: Source) -> list[Tensor]:
        """Return x_0 at each frequency, ``[S, M]`` or for an incident field ``[n, S, M]``."""
        if isinstance(source, Tensor):
            return list(self.entering(source).unbind(1))
        return [model.feed(source) for model in self.models]

    def beams(self, phases: Tensor, source: Source = None) -> Tensor:
        """Return V ``[n, F, M, S]``."""
        if self.stack._has_own_beamformer():
            assert not isinstance(source, Tensor)
            return _joined([own.beamformer(phases, users=source) for own in self._retuned], -3)
        checked = self.stack._checked_phases(phases)
        return _joined([model.beams(field, checked) for model, field in self._lit(source)], -3)

    def masked_beams(self, setting: MaskedPhases, source: Source) -> Tensor:
        """Return ``beams``, with what each atom passes multiplied by its mask."""
        with self.stack._masked_beams(setting.masks):
            return self.beams(setting.phases, source)

    def response(self, layer: int, phases: Tensor) -> Tensor:
        """Return t_l ``[n, F, ..., M_l]``, for rows ``[n, ..., M]`` of that layer's phases."""
        return _joined([model.response(layer, phases) for model in self.models], 1)

    def leaving_fields(self, phases: Tensor, source: Source) -> list[Tensor]:
        """Return the field that leaves each layer outwards. The last is V, transposed."""
        return _by_layer(model.leaving(field, phases) for model, field in self._lit(source))

    def arriving_fields(self, phases: Tensor, source: Source) -> list[Tensor]:
        """Return each x_l."""
        return _by_layer(model.arriving(field, phases) for model, field in self._lit(source))

    def backward_fields(self, phases: Tensor, receivers: Tensor) -> list[Tensor]:
        """Return each b_l, where ``receivers`` are the channels behind the last layer."""
        pairs = zip(self.models, receivers.unbind(1), strict=True)
        return _by_layer(model.backward(own, phases) for model, own in pairs)

    def derivatives(self, phases: Tensor, receivers: Tensor, source: Source) -> Derivatives:
        """Return Y and its Jacobian, with an axis F after the first."""
        pairs = zip(self._lit(source), receivers.unbind(1), strict=True)
        each = (model.derivatives(field, own, phases) for (model, field), own in pairs)
        received, left, right = zip(*each, strict=True)
        return Derivatives(_joined(received, 1), _by_layer(left), _by_layer(right))

    def hop(self, layer: int, field: Tensor) -> Tensor:
        """Return a field that leaves the layer, diffracted to the next one."""
        pairs = zip(self.models, field.unbind(1), strict=True)
        return _joined([model.gaps.onward[layer](own) for model, own in pairs], 1)

    @property
    def has_echoes(self) -> bool:
        """True if a layer also changes the fields that arrive at the layers before it."""
        return self.models[0].has_echoes

    @property
    def dense_entries(self) -> int:
        """The entries of the M x M matrices that multiport gaps need for each set of phases."""
        sizes = self.stack.geometry.sizes
        return 2 * sum(size**2 for size in sizes) * self.stack._construction.is_multiport

    @property
    def is_diagonal(self) -> bool:
        """True if each layer only multiplies by its response, as x_l and b_l assume."""
        return all(map(is_diagonal, self.stack.layers))

    @cached_property
    def has_derivatives(self) -> bool:
        """True if x_l, t_l and b_l describe the stack: no code of the user's changes the fields."""
        modules = *self.stack.layers, *self.models[0].gaps.onward
        return self.is_diagonal and not has_hooks(modules) and not self.stack._has_own_beamformer()

    @property
    def takes_any_field(self) -> bool:
        """False if a subclass has its own ``beamformer``, which knows only the stack's feed."""
        return not self.stack._has_own_beamformer()

    def entering(self, incident: Tensor) -> Tensor:
        """Return x_0 for an incident field ``[..., M]``."""
        return self.models[0].gaps.entering(incident)

    def incident_of_feed(self, streams: int) -> Tensor:
        """Return ``[F, S, M]``, the incident field that would act as the central antennas do."""
        gains = self.entering(torch.ones(1))
        return self.feed(streams) / gains.where(gains != 0, 1)

    @property
    def hop_norms(self) -> list[float]:
        """The most by which each of the L - 1 hops can multiply a field, at the carrier."""
        return self.stack._fixed_gaps().hop_norms

    @property
    def largest_norm(self) -> float:
        """The largest norm of any gap's matrix. Above 1, the gap creates energy."""
        return max(max(model.gaps.norms) for model in self.models)

    @property
    def has_bound(self) -> bool:
        """True if ``peak_gains`` are known, and so an upper bound on the rate."""
        return all(model.has_bound() for model in self.models)

    def peak_gains(self) -> list[float]:
        """Return, for each frequency, the largest power gain from the ``available_feed`` to V."""
        if odd := [type(each).__name__ for each in self.stack.layers if not is_diagonal(each)]:
            raise InputError(
                f"There is no bound for {odd[0]}, which has its own forward. Override response "
                "instead."
            )
        return [model.peak_gain() for model in self.models]

    @cached_property
    def why_no_kernels(self) -> str | None:
        """Why the search has to use the torch engine, or None."""
        if not self.has_derivatives:
            return self.stack._why_torch(self.models) or "the layers have hooks"
        return self.models[0].why_no_kernels()

    @cached_property
    def why_torch_propagates(self) -> str | None:
        """Why the search's kernels have to be given the fields, or None."""
        causes = (model.why_search_is_not_compiled() for model in self.models)
        return next(filter(None, causes), None)

    @property
    def is_mirrored(self) -> bool:
        """True if the kernels' products can use the layers' mirror symmetry."""
        return operator.is_mirrored(self.models[0].gaps)

    def hardware(self, source: Source, grid: Grid | None = None) -> "Hardware":
        """Return the stack as the compiled search takes it, with the states that ``grid`` has.

        Of an incident field it takes only the shape, since each row has its own.
        """
        from simtorch.kernels.hardware import side_by_side

        parts = []
        for model, field in self._lit(source):
            feed = field.new_zeros(field.shape[-2:]) if field.ndim > 2 else field
            parts.append(operator.hardware(feed, *operator.factors(model.gaps)))
            if grid is not None and grid.levels:
                table = operator.state_table(model.layers[0], grid.levels[0])
                parts[-1] = replace(parts[-1], table=table[None])
        return side_by_side(parts)

    def check_memory(self) -> None:
        """Refuse a band whose diffraction matrices do not fit, before any is computed."""
        if self.frequencies_hz:
            check_band_memory(self.stack._fixed_gaps(), len(self.frequencies_hz))

    def _lit(self, source: Source) -> Iterator[tuple[WaveModel, Tensor]]:
        return zip(self.models, self.first_fields(source), strict=True)

    @cached_property
    def _retuned(self) -> list[SIMStack]:
        band = self.frequencies_hz
        return [retuned(self.stack, hz) for hz in band] if band else [self.stack]


def check_stack(stack: object) -> SIMStack:
    """Return ``stack``, if it is one ``SIMStack``."""
    if not isinstance(stack, SIMStack):
        fix = " A list of them is for solve and optimize, and a stack at each end for solve_mimo."
        raise InputError(
            f"stack must be one SIMStack, got {type(stack).__name__}."
            + fix * isinstance(stack, list | tuple)
        )
    return stack


def with_engine(stack: SIMStack, engine: str | None) -> SIMStack:
    """Return the same layers under that engine, or with None their own. Refuse one that fails."""
    if engine not in (None, check_stack(stack).engine):
        stack = shallow_copy(stack)
        stack.engine = engine
    stack._check_engine()
    return stack


def frozen(stack: SIMStack) -> SIMStack:
    """Return a stack in which given phases are all that has a gradient: a copy, if need be."""
    others = any(not name.endswith("phase") for name, _ in stack.named_parameters())
    return deep_copy(stack).requires_grad_(False) if others else stack


def doubled(stack: SIMStack) -> SIMStack:
    """Return a copy in double precision. Plain stacks take their matrices from a cache."""
    plain = type(stack) is SIMStack and not stack._adjustable
    plain &= all(type(each) is MetasurfaceLayer for each in stack.layers)
    extras = (len(each._parameters) != 1 or each._buffers or each._modules for each in stack.layers)
    if not plain or any(extras) or has_hooks([stack, *stack.layers, *stack._onward, *stack._back]):
        return deep_copy(stack).double()
    cached, device = cache_of(stack._feed), stack._feed.pairs.device
    gaps = cached.get(Gaps)
    if gaps is None or (gaps.feed.pairs.device, gaps.feed.pairs.dtype) != (device, torch.float64):
        gaps = cached[Gaps] = deep_copy(stack).double()._fixed_gaps()
    twin = shallow_copy(stack)
    twin._set_gaps(gaps)
    twin.layers = nn.ModuleList(map(shallow_copy, stack.layers))
    for layer in twin.layers:
        phase = layer.get_parameter("phase")
        own = nn.Parameter(phase.detach().to(torch.float64, copy=True), phase.requires_grad)
        layer._parameters = {"phase": own}
    return twin


def retuned(stack: SIMStack, frequency_hz: float) -> SIMStack:
    """Return the stack at another frequency, for users' code and plots, which take no band."""
    (model,), twin = stack._models((frequency_hz,), fixed=True), shallow_copy(stack)
    twin._adjustable = ()
    twin._set_gaps(model.gaps)
    twin.layers = nn.ModuleList(model.layers)
    return twin


def carrier_model(stack: SIMStack) -> WaveModel:
    """Return the wave model at the carrier. Unlike a ``Propagation``, torch.compile traces this."""
    return stack._models()[0]


def own_phases(stack: SIMStack) -> Tensor:
    """Return the phases ``[L, M]`` that the layers set their atoms to, differentiable."""
    return check_stack(stack)._own_phases()


@torch.no_grad()
def nonlinearity(stack: SIMStack) -> str | None:
    """Return a sentence that names any layer which is not linear in the field."""
    if all(map(is_diagonal, stack.layers)) and not has_hooks(stack.layers):
        return None
    exact, geometry = deep_copy(stack).double(), stack.geometry
    for index, (layer, size) in enumerate(zip(exact.layers, geometry.sizes, strict=True)):
        if not is_linear(layer, (geometry.antennas, size), stack._feed.pairs.device):
            return (
                f"Layer {index}, a {type(layer).__name__}, is not linear in the field, so the "
                "stack has no beamformer: its response to one antenna at a time does not say "
                "what it does to all streams at once."
            )
    return None


def _joined(by_frequency: Sequence[Tensor], axis: int) -> Tensor:
    if len(by_frequency) == 1:  # a view costs no copy
        return by_frequency[0].unsqueeze(axis)
    return torch.stack(list(by_frequency), axis)


def _by_layer(by_frequency: Iterable[list[Tensor]]) -> list[Tensor]:
    return [_joined(fields, 1) for fields in zip(*by_frequency, strict=True)]
