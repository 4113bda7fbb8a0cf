"""Operations on modules that need torch's private interfaces. Check these on a new torch release.

The only others are the overrides of ``_apply`` and ``_load_from_state_dict`` in ``Constant`` and
``SIMStack``.
"""

import copy
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize, prune

Module = TypeVar("Module", bound=nn.Module)


def own_phase(layer: Any) -> Tensor | None:
    """Return the layer's ``phase`` after any parametrisation or pruning, or None if it has none."""
    for hook in layer._forward_pre_hooks.values():
        if isinstance(hook, prune.BasePruningMethod):
            hook(layer, None)  # pruning brings the attribute up to date only in a call
    return getattr(layer, "phase", None)


def call_with_phase(layer: Any, phase: Tensor, field: Tensor) -> Tensor:
    """Return ``layer(field)`` with ``phase`` in place of its plain, parametrised or pruned one."""
    if "phase" in layer._parameters or "phase" in layer._buffers:
        return torch.func.functional_call(layer, {"phase": phase}, field)
    with ExitStack() as undo:
        if parametrize.is_parametrized(layer, "phase"):
            undo.enter_context(layer.parametrizations.phase.register_forward_hook(lambda *_: phase))
            # Within parametrize.cached(), the hook would be passed over, or its result kept.
            undo.callback(setattr, parametrize, "_cache", parametrize._cache)
            parametrize._cache = {}
        elif "phase" in vars(layer):
            undo.callback(setattr, layer, "phase", layer.phase)
            undo.enter_context(
                layer.register_forward_pre_hook(lambda *_: setattr(layer, "phase", phase))
            )
        return layer(field)


def has_hooks(modules: Iterable[nn.Module]) -> bool:
    """True if calling any of the modules would run a forward or backward hook."""
    return bool(nn.modules.module._has_any_global_hook()) or any(
        m._forward_hooks or m._forward_pre_hooks or m._backward_hooks or m._backward_pre_hooks
        for m in modules
    )


def shallow_copy(module: Module) -> Module:
    """Return a module that shares this one's parameters and hooks, but can get other submodules.

    ``copy.copy`` would share the table of submodules too, and refuses a parametrised module.
    """
    twin = object.__new__(type(module))
    vars(twin).update(vars(module), _modules=dict(module._modules))
    return twin


def deep_copy(module: Module) -> Module:
    """Return a deep copy, also of pruned layers, whose computed ``phase`` ``deepcopy`` refuses."""
    computed = [value for part in module.modules() for value in vars(part).values()]
    memo = {id(v): v.detach().clone() for v in computed if isinstance(v, Tensor) and not v.is_leaf}
    return copy.deepcopy(module, memo)


def repr_without(module: nn.Module, hidden: Iterable[str]) -> str:
    """Return torch's ``repr`` of the module, without the submodules of the ``hidden`` names."""
    shown = shallow_copy(module)
    vars(shown)["extra_repr"] = module.extra_repr  # which may read the hidden ones
    for name in hidden:
        del shown._modules[name]
    return nn.Module.__repr__(shown)


def is_transformed() -> bool:
    """True inside ``torch.func`` or forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def wants_gradient(*tensors: Tensor) -> bool:
    """True if autograd records what is computed from any of the tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def is_vectorized(tensor: Tensor) -> bool:
    """True if the tensor is batched by ``torch.autograd``'s own ``vectorize=True``."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def break_graph(reason: str) -> None:
    """End ``torch.compile``'s graph here. With ``fullgraph=True``, the user sees the reason."""
    if torch.compiler.is_compiling():
        torch._dynamo.graph_break(msg=reason)
