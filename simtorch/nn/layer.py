"""One metasurface, and how a layer of any class is called, set and tested."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from simtorch.errors import InputError, check_integer, warn
from simtorch.nn.constant import constants_in
from simtorch.nn.internals import call_with_phase, own_phase, repr_without

FIELD_STRENGTHS = (1e-4, 1e-2, 1.0, 10.0)  # at which a layer is tested for linearity


def phasor(phase: Tensor) -> Tensor:
    """Return exp(j phase), several times faster than ``torch.polar``."""
    return torch.complex(phase.cos(), phase.sin())


class MetasurfaceLayer(nn.Module):
    """A sheet of atoms, each of which shifts the phase of the field that passes it.

    For other atoms, override ``response``. Solvers then optimise through it.

    Attributes:
        phase: ``[M]``, radians, zero at first.
    """

    def __init__(self, elements: int) -> None:
        super().__init__()
        self.phase = nn.Parameter(torch.zeros(check_integer("elements", elements)))

    def reset_parameters(self) -> None:
        """Set the phases to zero, as is needed after ``to_empty``."""
        nn.init.zeros_(self.phase)

    def response(self, phase: Tensor) -> Tensor:
        """Return each atom's complex transmission ``[..., M]`` when set to ``phase [..., M]``."""
        return phasor(phase)

    def forward(self, field: Tensor) -> Tensor:
        """Return the field behind the layer from the field in front of it, both ``[..., M]``."""
        return field * self.response(self.phase)

    def __repr__(self) -> str:
        return repr_without(self, constants_in(self))

    def extra_repr(self) -> str:
        return f"elements={self.phase.shape[-1]}"


def call_layer(layer: nn.Module, phase: Tensor | None, field: Tensor) -> Tensor:
    """Return ``layer(field)``, with the atoms set to ``phase``, or with None to their own."""
    try:
        return layer(field) if phase is None else call_with_phase(layer, phase, field)
    except RuntimeError as error:
        if not re.search("same dtype|scalar type|type .* should be the same", str(error)):
            raise
        raise InputError(
            f"{type(layer).__name__} mixes precisions ({error}). Its field is {field.dtype} here, "
            "since solutions are scored in double precision and a stack can be cast. Make its "
            "constants buffers or attributes, or cast them as in matrix.to(field)."
        ) from error


@torch.no_grad()
def write_phases(layers: Iterable[Any], phases: Tensor, sizes: Sequence[int]) -> None:
    """Write ``phases [L, M]`` into the layers, and warn if a parametrisation then changes them."""
    for index, (layer, row, size) in enumerate(zip(layers, phases, sizes, strict=True)):
        if own_phase(layer) is None:
            continue
        if parametrize.is_parametrized(layer, "phase"):
            layer.phase = row[:size].clone()
        else:
            getattr(layer, "phase_orig", layer.phase).copy_(row[:size])
        if ((own_phase(layer) - row[:size]) / 2).sin().abs().max() > 1e-5:
            warn(
                f"Layer {index}'s parametrisation or pruning changes the phases that it was "
                "given. To use them as they are, pass them to beamformer(phases)."
            )


def is_diagonal(layer: nn.Module) -> bool:
    """True if the layer only multiplies the field by its ``response``."""
    # In a form that torch.compile follows, which it does not for a method's __func__.
    return type(layer).forward is MetasurfaceLayer.forward and "forward" not in layer.__dict__


def is_ideal(layer: nn.Module) -> bool:
    """True if the layer only multiplies the field by exp(j phase)."""
    return responds_like(layer, MetasurfaceLayer)


def responds_like(layer: nn.Module, kind: type[MetasurfaceLayer]) -> bool:
    """True if the layer only multiplies the field by the ``response`` of the class ``kind``."""
    response = getattr(type(layer), "response", None)
    return is_diagonal(layer) and response is kind.response and "response" not in layer.__dict__


def is_linear(layer: nn.Module, shape: tuple[int, int], device: torch.device) -> bool:
    """Test a double-precision layer for superposition, on random fields of ``shape`` (S, M)."""
    source = torch.Generator().manual_seed(0)
    drawn = torch.randn(2, 1, *shape, dtype=torch.complex128, device="cpu", generator=source)
    x, y = drawn.to(device)
    phases, devices = x.angle()[:, :1], [] if device.type == "cpu" else [device]

    def output(field: Tensor) -> Tensor:
        with torch.random.fork_rng(devices, device_type=device.type):  # the same draws each time
            return call_layer(layer, phases, field)

    if not torch.equal(output(x), output(x)):  # with its own generator, it cannot be tested
        return True
    for scale in FIELD_STRENGTHS:
        expected = scale * (output(x) + (0.6 + 0.8j) * output(y))
        if (output(scale * (x + (0.6 + 0.8j) * y)) - expected).norm() > 1e-4 * expected.norm():
            return False
    return True
