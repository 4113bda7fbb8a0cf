"""The inside of a stack, for the rest of the package. Users have the stack's own methods."""

import copy
import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.nn import network, operator
from simtorch.nn.engine import check_engine, has_hooks, have_states, obstacle, reflects
from simtorch.nn.grid import Grid
from simtorch.nn.layer import is_diagonal, is_ideal
from simtorch.nn.setting import called_with, copied, own_phase
from simtorch.nn.stack import SIMStack
from simtorch.physics.units import intensity

if TYPE_CHECKING:
    from simtorch.kernels.hardware import Hardware

PHASES_PROBED, FIELDS_PROBED = 4096, (1e-4, 1e-2, 1.0, 10.0)
ROUNDING = 2e-6


@dataclass(frozen=True)
class Optics:
    """All that code outside ``nn`` may know of a stack, beyond what its users see.

    Layers count from 0. Phases are ``[n, L, M]``, and a field has the atoms on its last axis.
    With x_l the field that arrives at layer l, t_l its response and b_l the backward field,
    receiver r gets sum_m b_l[r, m] t_l[m] x_l[s, m] of stream s, whichever layer l is.
    """

    stack: SIMStack

    def __post_init__(self) -> None:
        check_stack(self.stack)

    @property
    def device(self) -> torch.device:
        """Where the stack computes."""
        return self.stack._feed.pairs.device

    @property
    def dtype(self) -> torch.dtype:
        """The real precision that it computes in."""
        return self.stack._feed.pairs.dtype

    @property
    def hop_norms(self) -> list[float]:
        """The spectral norm of each of the L - 1 matrices W, with the layers' insertion loss."""
        return self.stack._hop_norms

    @property
    def largest_norm(self) -> float:
        """Of those and of the feed's. Above 1, diffraction creates energy."""
        return max(self.stack._norms())

    @property
    def is_diagonal(self) -> bool:
        """Whether each layer only multiplies by its response, as the methods on fields assume."""
        return all(map(is_diagonal, self.stack.layers))

    @property
    def reflects(self) -> bool:
        """Whether the layers do. The fields then hold all echoes, and depend on every layer."""
        return reflects(self.stack)

    @property
    def obstacle(self) -> str | None:
        """Why the compiled kernels do not serve the stack, or ``None`` if they do."""
        return obstacle(self.stack)

    @property
    def is_searchable(self) -> bool:
        """Whether the compiled searches serve it."""
        return not self.obstacle and not self.reflects

    def engine_note(self, has_kernel: bool) -> str:
        """Which engine works on it, and why not a quicker one."""
        if cause := self.obstacle:
            return f"torch, since {cause}"
        if self.reflects:
            return "compiled pass only, since the layers reflect"
        if has_kernel:
            return "compiled"
        if have_states(self.stack):
            return "torch, since the compiled pass is for ideal atoms"
        return "compiled pass only, since the rest has no kernel"

    @torch.no_grad()
    def nonlinearity(self) -> str | None:
        """Return a sentence that names any layer which is not linear in the field."""
        layers = self.stack.layers
        if self.is_diagonal and not has_hooks(layers):
            return None
        exact = copied(self.stack).double()
        for index, (layer, size) in enumerate(zip(exact.layers, exact.geometry.sizes, strict=True)):
            if not _is_linear(layer, (exact.geometry.antennas, size), self.device):
                return (
                    f"Layer {index}, a {type(layer).__name__}, is not linear in the field, so the "
                    "stack has no beamformer: its response to one antenna at a time does not say "
                    "what it does to all streams at once."
                )
        return None

    def check_linear(self) -> None:
        """Refuse a stack for which no rate can be stated."""
        if cause := self.nonlinearity():
            raise InputError(
                f"{cause} Rates need linear layers. Train this one through stack(signals) instead."
            )

    def with_engine(self, engine: str | None) -> SIMStack:
        """The same layers under that engine, or under the stack's own, if it can be had."""
        stack = self.stack
        if engine not in (None, stack.engine):
            stack = copy.copy(stack)
            stack.engine = engine
        check_engine(stack)
        return stack

    def hardware(self, streams: int, grid: Grid | None = None) -> "Hardware":
        """The stack as the kernels take it, if it ``is_searchable``. Its states are the grid's."""
        factors = operator.factors(self.stack._onward, self.stack.geometry.shapes[0])
        hardware = operator.hardware(self.feed(streams), *factors)
        if grid is None or not grid.levels:
            return hardware
        layer: Any = self.stack.layers[0]
        return replace(hardware, table=operator.state_table(layer, grid.levels[0]))

    def grid(self, bits: int | None) -> Grid:
        """What the atoms can be set to, with so many bits."""
        return Grid(list(self.stack.layers), bits)

    def beams(self, phases: Tensor, streams: int | None = None) -> Tensor:
        """V, ``[n, M, streams]``."""
        return self.stack.beamformer(phases, users=streams)

    def cast(self, values: Tensor) -> Tensor:
        """``values`` as complex numbers, in the stack's precision and on its device."""
        return values.to(self.stack._feed.value)

    def zero_phases(self, count: int) -> Tensor:
        """``[count, L, M]``."""
        sizes = self.stack.geometry.sizes
        return self.stack._feed.pairs.new_zeros(count, len(sizes), max(sizes))

    def own_phases(self) -> Tensor:
        """``[L, M]``, what the layers set their atoms to, differentiable."""
        width, empty = max(self.stack.geometry.sizes), self.stack._feed.pairs.new_zeros(0)
        own = [empty if (p := own_phase(layer)) is None else p for layer in self.stack.layers]
        return torch.stack([nn.functional.pad(p, (0, width - len(p))) for p in own])

    def frozen(self) -> SIMStack:
        """The stack, or a frozen copy if it has parameters that phases do not stand in for."""
        others = any(not name.endswith("phase") for name, _ in self.stack.named_parameters())
        return copied(self.stack).requires_grad_(False) if others else self.stack

    def feed(self, streams: int, exact: bool = False) -> Tensor:
        """x_0, ``[streams, M]``, from the central antennas; if ``exact``, as CPU doubles."""
        whole = torch.view_as_complex(self.stack._feed.exact) if exact else self.stack._feed.value
        return whole[self.stack.geometry.central_antennas(streams)]

    def response(self, layer: int, phases: Tensor) -> Tensor:
        """t_l, ``[..., M_l]``, for that layer's row ``[..., M]`` of the phases."""
        size = self.stack.geometry.sizes[layer]
        if self.reflects:
            return network.layer_ports(self.stack, layer, phases[..., :size])[..., 0, :]
        return self.stack.layers[layer].response(phases[..., :size])  # type: ignore[operator]

    def onward(self, layer: int, field: Tensor, phases: Tensor) -> Tensor:
        """x_(l+1), ``[n, streams, M]``, from x_l, if the layers do not reflect."""
        return self.stack._onward[layer](field * self.response(layer, phases[:, layer, None]))

    def leaving_fields(self, phases: Tensor, streams: int) -> list[Tensor]:
        """Each t_l x_l, ``[n, streams, M_l]``. The last is V, transposed."""
        if self.reflects:
            return network.leaving(self.stack, self.feed(streams), phases)
        return list(self.stack._walk(self.feed(streams), phases[:, None]))

    def arriving_fields(self, phases: Tensor, streams: int) -> list[Tensor]:
        """Each x_l, ``[n, streams, M_l]``."""
        if self.reflects:
            return network.arriving(self.stack, self.feed(streams), network.FRONT, phases)
        fields = [self.feed(streams).expand(len(phases), -1, -1)]
        for layer in range(phases.shape[1] - 1):
            fields.append(self.onward(layer, fields[-1], phases))
        return fields

    def backward_fields(self, phases: Tensor, receivers: Tensor) -> list[Tensor]:
        """Each b_l, ``[n, R, M_l]``. The last is ``receivers``, the channels behind the stack."""
        if self.reflects:
            return network.arriving(self.stack, receivers, network.BACK, phases)
        fields = [receivers]
        for layer in range(phases.shape[1] - 1, 0, -1):
            behind = fields[-1] * self.response(layer, phases[:, layer, None])
            fields.append(self.stack._back[layer - 1](behind))
        return fields[::-1]

    def masked_beamformer(self, phases: Tensor, masks: Tensor, streams: int) -> Tensor:
        """V, ``[n, M, streams]``, with what each atom passes times ``masks [n, L, M]``."""
        with ExitStack() as hooks:
            for layer, mask in zip(self.stack.layers, masks.unbind(1), strict=True):
                hooks.enter_context(
                    layer.register_forward_hook(
                        partial(_masked, mask if self.reflects else mask[:, None])
                    )
                )
            return self.stack.beamformer(phases, users=streams)

    @property
    def has_bound(self) -> bool:
        """Whether ``peak_gain`` is known."""
        return self.is_diagonal and (not self.reflects or self._peak_with_echoes() < math.inf)

    def peak_gain(self) -> float:
        """The most by which the layers and the gaps between them can multiply a field's power."""
        if odd := [type(each).__name__ for each in self.stack.layers if not is_diagonal(each)]:
            raise InputError(
                f"There is no bound for {odd[0]}, which has its own forward. Override response "
                "instead."
            )
        if self.reflects:
            if (amplitude := self._peak_with_echoes()) == math.inf:
                raise InputError(
                    "There is no bound for a stack that reflects and creates energy, since it can "
                    "oscillate. Use diffraction=band_limited, and atoms without gain."
                )
            return amplitude**2
        amplitude = math.prod(self.hop_norms)
        for index, layer in enumerate(self.stack.layers):
            if not is_ideal(layer):
                amplitude *= max(
                    float(self.response(index, b).abs().max()) for b in self._probes(index)
                )
        return amplitude**2

    def measured_phases_deg(self) -> list[Tensor]:
        """For each layer that was made from a table of states, the phases in that table."""
        tables = (getattr(layer, "_measured_deg", None) for layer in self.stack.layers)
        return [torch.from_numpy(table) for table in tables if table is not None]

    def _probes(self, layer: int) -> tuple[Tensor, ...]:
        """Blocks of phases ``[n, M_l]`` that cover all that the layer can be set to."""
        every = torch.arange(PHASES_PROBED, dtype=torch.float64) * math.tau / PHASES_PROBED
        probes = self.grid(None).levels.get(layer, every).to(self.device, self.dtype)
        return probes[:, None].expand(-1, self.stack.geometry.sizes[layer]).split(128)

    @torch.no_grad()
    def _peak_with_echoes(self) -> float:
        """The lower of 1, if all is passive, and of the amplitude with every echo in step."""
        amplitude, echo, passive = 1.0, 0.0, max(self.hop_norms, default=0) <= 1 + ROUNDING
        for index, hop in enumerate([1.0, *self.hop_norms]):
            blocks = (network.layer_ports(self.stack, index, b) for b in self._probes(index))
            peaks = torch.stack([_peaks(ports) for ports in blocks]).amax(0)
            through, front, back, gain = peaks.tolist()
            loop, passive = hop**2 * echo * front, passive and gain <= 1 + ROUNDING
            buildup = 1 / (1 - loop) if loop < 1 else math.inf
            amplitude *= hop * through * buildup
            echo = back + (hop * through) ** 2 * echo * buildup
        return min(amplitude, 1.0 if passive else math.inf)


def check_stack(stack: object) -> SIMStack:
    """Return ``stack``, if it is one."""
    if not isinstance(stack, SIMStack):
        fix = " For a stack at each end use solve_mimo, and for others simtorch.optimize."
        raise InputError(
            f"stack must be one SIMStack, got {type(stack).__name__}."
            + fix * isinstance(stack, list | tuple)
        )
    return stack


def _is_linear(layer: nn.Module, shape: tuple[int, int], device: torch.device) -> bool:
    """Test superposition on fields of several strengths. A random layer repeats its draws."""
    source = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, 1, *shape, dtype=torch.complex128, device="cpu", generator=source).to(
        device
    )
    phases = x.angle()[:, :1]

    def passed(field: Tensor) -> Tensor:
        with torch.random.fork_rng(
            [] if device.type == "cpu" else [device], device_type=device.type
        ):
            return called_with(layer, phases, field)

    if not torch.equal(passed(x), passed(x)):  # with its own generator, it cannot be tested
        return True
    for scale in FIELDS_PROBED:
        expected = scale * (passed(x) + (0.6 + 0.8j) * passed(y))
        if (passed(scale * (x + (0.6 + 0.8j) * y)) - expected).norm() > 1e-4 * expected.norm():
            return False
    return True


def _peaks(ports: Tensor) -> Tensor:
    """Of ``[n, 3, M]``, the largest of each magnitude, and of the two-ports' norms."""
    through, front, back = ports.to(torch.complex128).unbind(1)
    first, second = (intensity(through) + intensity(side) for side in (front, back))
    overlap = front.conj() * through + through.conj() * back
    gain = (first + second) / 2 + ((first - second).square() / 4 + intensity(overlap)).sqrt()
    return torch.cat([ports.abs().amax((0, 2)), gain.max().sqrt()[None]])


def _masked(mask: Tensor, layer: nn.Module, inputs: object, field: Tensor) -> Tensor:
    return field * mask[..., : field.shape[-1]]
