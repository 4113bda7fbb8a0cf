"""Which engine computes a stack, and why."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import nn

from simtorch.errors import InputError, check_choice
from simtorch.kernels import availability
from simtorch.nn.convolution import FFT_FROM_ELEMENTS
from simtorch.nn.layer import is_ideal, is_plain
from simtorch.nn.operator import is_transformed
from simtorch.nn.states import StateLayer, has_own_reflections

if TYPE_CHECKING:
    from simtorch.nn.stack import SIMStack

ENGINES = ("auto", "compiled", "torch")


def check_engine(stack: "SIMStack") -> None:
    """Refuses an unknown one, and ``compiled`` where it cannot be had."""
    if check_choice("engine", stack.engine, ENGINES) == "compiled" and (cause := obstacle(stack)):
        raise InputError(f"engine=compiled is not possible here: {cause}. Use engine=auto.")


def obstacle(stack: "SIMStack") -> str | None:
    """Why the kernels do not serve it, or ``None`` if they do."""
    from simtorch.nn.stack import SIMStack

    if getattr(stack.beamformer, "__func__", None) is not SIMStack.beamformer:
        return "the stack has its own beamformer"
    if reflects(stack):
        return need_for_torch_sweeps(stack)
    return _need_for_calls(stack, have_states(stack)) or need_for_torch(stack)


def reflects(stack: "SIMStack") -> bool:
    """Whether any of its layers does."""
    return stack.return_loss_db is not None or any(map(has_own_reflections, stack.layers))


def have_states(stack: "SIMStack") -> bool:
    """Whether all its atoms have the same ones, which the compiled searches can look up."""
    first = stack.layers[0]
    return all(
        isinstance(layer, StateLayer) and is_plain(layer, StateLayer) and layer.is_like(first)
        for layer in stack.layers
    )


def need_for_modules(stack: "SIMStack") -> str | None:
    """Why a pass has to call each layer."""
    return "the layers reflect" if reflects(stack) else _need_for_calls(stack, False)


def need_for_torch_sweeps(stack: "SIMStack") -> str | None:
    """Why the kernels do not follow its reflections. Any atoms will do, being only data there."""
    return _need_for_hops(stack) or need_for_torch(stack)


def _need_for_calls(stack: "SIMStack", atoms_are_known: bool) -> str | None:
    if cause := _need_for_hops(stack):
        return cause
    if not atoms_are_known and not all(map(is_ideal, stack.layers)):
        return "the layers are not ideal phase shifters"
    return "the layers have hooks" if has_hooks(stack.layers) else None


def _need_for_hops(stack: "SIMStack") -> str | None:
    if len(stack.layers) != len(stack.geometry.shapes):
        raise InputError("Layers can be replaced, but not added or removed. Make a new stack.")
    if _is_traced():
        return "a transform is tracing the pass"
    if len(set(stack.geometry.shapes)) > 1:
        return "the layers differ in shape"
    return "the layers have hooks" if has_hooks(stack._onward) else None


def need_for_torch(stack: "SIMStack") -> str | None:
    """Why a pass through ideal layers is not the compiled one."""
    like = stack._feed.pairs
    if stack.engine == "torch":
        return "it was asked for"
    if like.device.type != "cpu":
        return "the stack is not on the CPU"
    if like.dtype != torch.float32:
        return "the precision is double"
    if like.shape[1] >= FFT_FROM_ELEMENTS:
        return f"the layers have {FFT_FROM_ELEMENTS} atoms or more"
    if any(hop.method == "fft" for hop in stack._onward):
        return "the propagation is by FFT"
    return availability.failure()


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed()


def has_hooks(modules: Iterable[nn.Module]) -> bool:
    return bool(nn.modules.module._has_any_global_hook()) or any(
        m._forward_hooks or m._forward_pre_hooks or m._backward_hooks or m._backward_pre_hooks
        for m in modules
    )
