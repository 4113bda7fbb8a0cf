"""Which engine computes a stack, and why."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import nn
from torch.autograd import forward_ad

from simtorch.errors import InputError, check_choice
from simtorch.kernels import availability
from simtorch.nn.convolution import FFT_FROM_ELEMENTS
from simtorch.nn.layer import is_ideal
from simtorch.nn.network import reflects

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
    return need_for_modules(stack) or need_for_torch(stack)


def need_for_modules(stack: "SIMStack") -> str | None:
    """Why a pass has to call each layer."""
    layers = list(stack.layers)
    if len(layers) != len(stack.geometry.shapes):
        raise InputError("Layers can be replaced, but not added or removed. Make a new stack.")
    if _is_traced():
        return "a transform is tracing the pass"
    if reflects(stack):
        return "the layers reflect"
    if not all(map(is_ideal, layers)):
        return "the layers are not ideal phase shifters"
    if len(set(stack.geometry.shapes)) > 1:
        return "the layers differ in shape"
    if _has_hooks([*layers, *stack._onward]):
        return "the layers have hooks"
    return None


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
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _has_hooks(modules: Iterable[nn.Module]) -> bool:
    return bool(nn.modules.module._has_any_global_hook()) or any(
        m._forward_hooks or m._forward_pre_hooks or m._backward_hooks or m._backward_pre_hooks
        for m in modules
    )
