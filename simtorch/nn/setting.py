"""A layer's ``phase``, whether it is a plain parameter, parametrised or pruned."""

import copy
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune

from simtorch.errors import InputError

Module = TypeVar("Module", bound=nn.Module)


def own_phase(layer: Any) -> Tensor | None:
    """What the layer sets its atoms to when it is called, or ``None`` if it has no phases."""
    for hook in layer._forward_pre_hooks.values():
        if isinstance(hook, prune.BasePruningMethod):
            hook(layer, None)  # pruning brings the attribute up to date only in a call
    return getattr(layer, "phase", None)


def called_with(layer: Any, phase: Tensor | None, field: Tensor) -> Tensor:
    """Return ``layer(field)``, with its atoms set to any ``phase`` in place of their own."""
    try:
        return layer(field) if phase is None else _called_with(layer, phase, field)
    except RuntimeError as error:
        if not re.search("same dtype|scalar type|type .* should be the same", str(error)):
            raise
        raise InputError(
            f"{type(layer).__name__} mixes precisions ({error}). Its field is {field.dtype} here, "
            "since solutions are scored in double precision and a stack can be cast. Make its "
            "constants buffers or attributes, or cast them as in matrix.to(field)."
        ) from error


def _called_with(layer: Any, phase: Tensor, field: Tensor) -> Tensor:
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


@torch.no_grad()
def set_phases(layers: Iterable[Any], phases: Tensor, sizes: Sequence[int]) -> None:
    """Writes ``phases [L, M]`` into the parameters behind them, and warns if that is not enough."""
    for index, (layer, row, size) in enumerate(zip(layers, phases, sizes, strict=True)):
        if own_phase(layer) is None:
            continue
        if parametrize.is_parametrized(layer, "phase"):
            layer.phase = row[:size].clone()
        else:
            getattr(layer, "phase_orig", layer.phase).copy_(row[:size])
        if ((own_phase(layer) - row[:size]) / 2).sin().abs().max() > 1e-5:
            warnings.warn(
                f"Layer {index}'s parametrisation or pruning changes the phases that it was "
                "given. To use them as they are, pass them to beamformer(phases).",
                stacklevel=4,
            )


def phases_in(given: Any) -> Any:
    """Those of a solution for one stack. Anything else is taken for phases."""
    if getattr(given, "receive_phases", None) is not None:
        raise InputError(
            "This solution is for two stacks. Give this one its phases or its receive_phases."
        )
    return getattr(given, "phases", given)


def alias(module: Module) -> Module:
    """Shares its parameters and hooks, but can be given other submodules.

    ``copy.copy`` would share the table of those too, and refuses a parametrised module.
    """
    twin = object.__new__(type(module))
    vars(twin).update(vars(module), _modules=dict(module._modules))
    return twin


def copied(module: Module) -> Module:
    """A deep copy, also of pruned layers, whose computed ``phase`` ``deepcopy`` refuses."""
    computed = [value for part in module.modules() for value in vars(part).values()]
    memo = {id(v): v.detach().clone() for v in computed if isinstance(v, Tensor) and not v.is_leaf}
    return copy.deepcopy(module, memo)
