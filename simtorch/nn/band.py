"""A stack at another frequency: the same layers, with the diffraction and the states of that one.

It is a stack like any other, so reflections, layers' hooks and the compiled pass serve a band.
"""

import warnings
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

from simtorch.errors import check_memory
from simtorch.nn.constant import ordinary_tensors
from simtorch.nn.gaps import PASSIVE_UP_TO, Diffraction, PassivityWarning, gaps_of
from simtorch.nn.setting import alias
from simtorch.nn.states import StateLayer
from simtorch.physics.band import MAX_SUBCARRIERS, Frequencies

if TYPE_CHECKING:
    from simtorch.nn.stack import SIMStack

BYTES_AN_ENTRY = 96  # of a hop's operator: both precisions, both directions and the kernels' form
BYTES_A_STACK = 2**16

# Beside the stacks, so that they never enter a pickle.
_KEPT: WeakKeyDictionary[nn.Module, dict[Any, Diffraction]] = WeakKeyDictionary()


def across(stack: "SIMStack", frequencies: Frequencies) -> list["SIMStack"]:
    """The stack at each. All share its parameters and hooks."""
    like, carrier = stack._feed.pairs, stack.geometry.frequency_hz
    kept = _KEPT.setdefault(stack._feed, {})
    keys = {hz: (hz, like.device, like.dtype) for hz in frequencies if hz != carrier}
    if new := [hz for hz, key in keys.items() if key not in kept]:
        check_room(stack, len(keys))
        if len(kept) + len(new) > max(2 * len(keys), MAX_SUBCARRIERS // 64):
            for key in kept.keys() - keys.values():
                del kept[key]
        made = _diffractions(stack, new)
        kept |= {keys[hz]: each for hz, each in zip(new, made, strict=True)}
    return [_with(stack, kept[keys[hz]]) if hz in keys else stack for hz in frequencies]


def check_room(stack: "SIMStack", subcarriers: int) -> None:
    """Refuses a band whose matrices cannot fit."""
    hops: set[Any] = set(stack._onward)
    entries = sum(hop.operator.value.numel() for hop in hops)
    check_memory(
        subcarriers * (BYTES_AN_ENTRY * entries + BYTES_A_STACK),
        f"The diffraction at {subcarriers:,} frequencies",
        "Use fewer subcarriers, or propagation=fft.",
    )


def _diffractions(stack: "SIMStack", frequencies: list[float]) -> list[Diffraction]:
    geometry, like = stack.geometry, stack._feed.pairs
    with ordinary_tensors():
        methods = [str(hop.method) for hop in stack._onward]
        with torch.device("cpu"):
            made = [gaps_of(geometry.at(hz), stack._loss_db, methods) for hz in frequencies]
        for each in made:
            each.place(like.device, like.dtype)
    worst = max(made, key=lambda each: max(each.norms))
    if max(stack._norms()) <= PASSIVE_UP_TO < (norm := max(worst.norms)):
        warnings.warn(
            f"This stack is not passive at {worst.geometry.frequency_hz / 1e9:.4g} GHz: a "
            f"diffraction matrix has norm {norm:.3f}. The cure is diffraction=band_limited "
            "(hardware.diffraction on the command line).",
            PassivityWarning,
            stacklevel=4,
        )
    return made


def _with(stack: "SIMStack", gaps: Diffraction) -> "SIMStack":
    twin = alias(stack)
    twin._take(gaps)
    if any(isinstance(layer, StateLayer) for layer in stack.layers):
        hz = gaps.geometry.frequency_hz
        twin.layers = nn.ModuleList(
            layer._at(hz) if isinstance(layer, StateLayer) else layer for layer in stack.layers
        )
    return twin
