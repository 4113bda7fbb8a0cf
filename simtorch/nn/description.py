"""What a stack prints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import nn

from simtorch.nn.constant import Constant
from simtorch.nn.setting import alias
from simtorch.physics.geometry import antenna_positions

if TYPE_CHECKING:
    from simtorch.nn.stack import SIMStack

HOPS = ("_onward", "_back")


def without_constants(module: nn.Module) -> str:
    """Torch's own picture of it, less the fixed matrices."""
    shown = alias(module)
    vars(shown)["extra_repr"] = module.extra_repr  # which may read those matrices
    for name, part in module.named_children():
        if isinstance(part, Constant) or name in HOPS:
            del shown._modules[name]
    return nn.Module.__repr__(shown)


def of_stack(stack: "SIMStack") -> str:
    """Its geometry, in the words of the constructor."""
    geometry, positions = stack.geometry, stack.geometry.antenna_positions_wl
    in_a_row = positions == antenna_positions(len(positions), None)
    lines: list[dict[str, Any]] = [
        {
            "layers": len(geometry.shapes),
            "shape": _one_or_all(geometry.shapes),
            "antennas": geometry.antennas,
            "frequency_hz": f"{geometry.frequency_hz / 1e9:.9g}e9"
            f" ({geometry.frequency_hz / 1e9:.4g} GHz, wavelength"
            f" {1e3 * geometry.wavelength_m:.4g} mm)",
        },
        {
            "thickness_wl": geometry.thickness_wl,
            "gaps_wl": _one_or_all(geometry.gaps_wl),
            "pitch_wl": _one_or_all(geometry.pitch_wl),
            "atom_size_wl": _one_or_all(geometry.atom_size_wl),
        },
        {} if in_a_row else {"antenna_positions_wl": positions},
        {
            "diffraction": geometry.diffraction,
            "loss_db": _one_or_all(stack._loss_db),
            "return_loss_db": stack.return_loss_db and _one_or_all(stack.return_loss_db),
        },
    ]
    return "\n".join(
        ", ".join(f"{key}={_text(value)}" for key, value in line.items()) for line in lines if line
    )


def _one_or_all(values: Sequence[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else values


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
