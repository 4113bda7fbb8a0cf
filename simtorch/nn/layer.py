"""One metasurface."""

import torch
from torch import Tensor, nn

from simtorch.errors import check_integer
from simtorch.nn.description import without_constants


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase), several times faster than ``torch.polar``."""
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
        """Sets the phases to zero, as is needed after ``to_empty``."""
        nn.init.zeros_(self.phase)

    def response(self, phase: Tensor) -> Tensor:
        """Each atom's complex transmission ``[..., M]`` when set to ``phase [..., M]``."""
        return phasor(phase)

    def forward(self, field: Tensor) -> Tensor:
        """The field behind the layer from the field in front of it, both ``[..., M]``."""
        return field * self.response(self.phase)

    def __repr__(self) -> str:
        return without_constants(self)

    def extra_repr(self) -> str:
        return f"elements={self.phase.shape[-1]}"


def is_diagonal(layer: nn.Module) -> bool:
    """Whether all that the layer does is to multiply the field by its ``response``."""
    # In a form that torch.compile follows, which it does not for a method's __func__.
    return type(layer).forward is MetasurfaceLayer.forward and "forward" not in layer.__dict__


def is_ideal(layer: nn.Module) -> bool:
    """Whether the layer multiplies the field by exp(j phase)."""
    return is_plain(layer, MetasurfaceLayer)


def is_plain(layer: nn.Module, kind: type[MetasurfaceLayer]) -> bool:
    """Whether all that the layer does is to multiply the field by that class's ``response``."""
    response = getattr(getattr(layer, "response", None), "__func__", None)
    return is_diagonal(layer) and response is kind.response
