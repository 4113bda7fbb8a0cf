"""Copies of a stack whose lengths and atoms' deviations have other values, or are parameters."""

from collections.abc import Callable

from torch import Tensor, nn

from simtorch.nn.construction import Construction
from simtorch.nn.gaps import gaps_of, warn_if_active
from simtorch.nn.internals import deep_copy, shallow_copy
from simtorch.nn.propagation import check_stack
from simtorch.nn.stack import SIMStack


def adjustable(stack: SIMStack, *names: str) -> SIMStack:
    """Return a copy in which the named arguments are parameters, and attributes of those names.

    Args:
        stack: The hardware, such as a calibrated or a loaded stack.
        *names: Among ``gaps_wl``, ``shifts_wl``, ``antenna_positions_wl``, ``phase_offsets_rad``
            and ``amplitudes``. The default is all, or with ``networks`` the last two.
    """
    construction = construction_of(stack)
    twin = _with_constants(stack, deep_copy)
    twin._adjustable = tuple(construction.checked_names(names))
    for name in twin._adjustable:
        value = construction.value(name).detach().to(twin._feed.pairs, copy=True)
        setattr(twin, name, nn.Parameter(value))
    return twin


def construction_of(stack: SIMStack) -> Construction:
    """Return what the stack's matrices are computed from, with any gradients."""
    return check_stack(stack)._construction.with_gradients(stack._adjusted())


def following(stack: SIMStack, values: dict[str, Tensor]) -> SIMStack:
    """Return a stack with the same layers, whose passes have the gradients of these values."""
    twin = _with_constants(stack, shallow_copy)
    vars(twin).update(values, _adjustable=tuple(values))
    return twin


def with_values(stack: SIMStack, values: dict[str, Tensor]) -> SIMStack:
    """Return a copy that has these values as constants."""
    twin = _with_constants(stack, deep_copy)
    gaps = gaps_of(twin._construction.with_values(values))
    twin._set_gaps(gaps.placed_like(twin._feed.pairs))
    warn_if_active(gaps)
    return twin


def _with_constants(stack: SIMStack, copy: Callable[[SIMStack], SIMStack]) -> SIMStack:
    """Return a copy in which all that was adjustable stays as it is now."""
    stack._fixed_gaps()
    twin = copy(stack)
    twin._parameters = dict(twin._parameters)
    for name in twin._adjustable:
        delattr(twin, name)
    twin._adjustable = ()
    return twin
