"""The arguments of ``optimize``, checked and in the form that the search takes."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.search.course import warm_phases
from simtorch.search.objective import Variables
from simtorch.search.views import View


def stacks(given: SIMStack | Sequence[SIMStack]) -> list[SIMStack]:
    """As a list."""
    listed = list(given) if isinstance(given, list | tuple | torch.nn.ModuleList) else [given]
    if not listed or not all(isinstance(stack, SIMStack) for stack in listed):
        raise InputError(f"stack must be a SIMStack or a list of them, got {type(given).__name__}.")
    optics = [Optics(stack) for stack in listed]  # type: ignore[arg-type]
    if len({(each.device, each.dtype) for each in optics}) > 1:
        raise InputError("The stacks must share one device and precision. Move them with .to(...).")
    return [each.frozen() for each in optics]


def remark_on_linearity(stacks: Sequence[SIMStack]) -> None:
    """Warn that V means little if a layer is not linear."""
    for cause in filter(None, (Optics(stack).nonlinearity() for stack in stacks)):
        warnings.warn(f"{cause} A rate that is computed from V is wrong.", stacklevel=4)


def variables(given: Mapping[str, Any] | None, warm: Any, count: int, view: View) -> Variables:
    """Each ``[B, ...]``, in the stacks' precision. A warm start's take the place of the given."""
    if not isinstance(given, Mapping | None):
        raise InputError('variables must map names to tensors, as in {"logits": zeros(B, K)}.')
    earlier, checked = getattr(warm, "variables", {}), {}
    for name, start in (earlier if given is None else given).items():
        if not str(name).isidentifier() or name == "noise":
            raise InputError(f"A variable cannot be named {name!r}. Name it as an argument.")
        values = as_tensor(f"variables[{name!r}]", earlier.get(name, start)).detach()
        if values.shape[:1] != (count,) or values.numel() == 0:
            raise InputError(
                f"variables[{name!r}] must have a first axis of problems={count}, got shape "
                f"{list(values.shape)}. For one start for all, use .expand({count}, ...)."
            )
        real = values.real.to(view.optics.device, view.optics.dtype)
        checked[name] = view.optics.cast(values) if values.is_complex() else real
    return checked


def warm_start(given: Any, count: int, view: View) -> Tensor | None:
    """``[B, L, M]``, for all the stacks together."""
    if given is None:
        return None
    each = getattr(given, "phases", given)
    if len(view.stacks) == 1 and not (isinstance(each, list | tuple) and len(each) == 1):
        each = [each]
    if not isinstance(each, list | tuple) or len(each) != len(view.stacks):
        raise InputError(f"warm_start must have phases for each of the {len(view.stacks)} stacks.")
    joined = torch.zeros(count, len(view.sizes), max(view.sizes), dtype=torch.float64)
    for part, phases in zip(view.split(joined), map(warm_phases, each), strict=True):
        if phases.shape not in (part.shape, part.shape[1:]) or phases.is_complex():
            raise InputError(
                f"warm_start must be real phases [B, L, M] = {list(part.shape)}, or [L, M] for "
                f"all, got {phases.dtype} {list(phases.shape)}."
            )
        part.copy_(phases)
    return joined
