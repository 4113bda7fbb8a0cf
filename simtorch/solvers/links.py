"""The stacks and the channels that a user passes, checked and turned into a link."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.channels.model import checked_channels
from simtorch.channels.network import check_access_points
from simtorch.errors import InputError, as_tensor, check_integer
from simtorch.nn.propagation import check_stack
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.band import Frequencies
from simtorch.physics.geometry import MAX_ANTENNAS


def is_list(stack: object) -> bool:
    """True if the user has passed the stacks of a network."""
    return isinstance(stack, list | tuple | nn.ModuleList)


def checked_stacks(given: Any) -> tuple[SIMStack, ...]:
    """Return a network's stacks, or a single stack as the only one."""
    if not is_list(given):
        return (check_stack(given),)
    check_access_points(len(given))
    if odd := [each for each in given if not isinstance(each, SIMStack)]:
        raise InputError(f"Each access point must be a SIMStack, got {type(odd[0]).__name__}.")
    return tuple(given)


def given_channels(stack: SIMStack, channels: Any, subcarriers: int | None = None) -> Tensor:
    """Return a user's channels, checked and cut off from autograd."""
    if hasattr(channels, "channels"):
        others = "errors=" if hasattr(channels, "errors") else "incident= and direct="
        raise InputError(
            f"channels must be an array, got {type(channels).__name__}. Pass its .channels, and to "
            f"solve its other parts as {others}."
        )
    channels = checked_channels(stack.geometry, channels, subcarriers)
    if channels.numel() == 0:
        raise InputError(f"channels must not be empty, got shape {list(channels.shape)}.")
    return channels.detach()


def checked_link(
    stack: SIMStack | Sequence[SIMStack],
    channels: Any,
    band: Frequencies | None,
    incident: Any = None,
    direct: Any = None,
) -> tuple[Topology, torch.Size, Channels]:
    """Return the link, the batch shape, and the channels with one batch axis and no gradient."""
    stacks, is_network = checked_stacks(stack), is_list(stack)
    if is_network and (band or incident is not None or direct is not None):
        other = "frequencies_hz" if band else "incident and direct"
        raise InputError(f"A list of stacks is not supported with {other}. Leave one out.")
    if incident is None and direct is not None:
        raise InputError("direct needs incident, the channel from the same antennas to the stack.")
    if is_network and is_list(channels) and any(hasattr(each, "shape") for each in channels):
        raise InputError(
            "A list of channels may be by access point or by realisation. Pass one array "
            "[..., A, K, M]. For a list by access point, that is torch.stack(channels, -3)."
        )
    behind = given_channels(stacks[0], channels, len(band) if band else None)
    if is_network and behind.shape[-3:-2] != (len(stacks),):
        raise InputError(
            f"For {len(stacks)} access points, channels must have shape [..., A={len(stacks)}, K, "
            f"M={behind.shape[-1]}], got {list(behind.shape)}. Stack theirs with "
            "torch.stack([...], -3), or use simtorch.channels.Network."
        )
    leading, users = behind.shape[:-2], behind.shape[-2]
    given, antennas = Channels(behind), None
    if incident is not None:
        atoms = stacks[0].geometry.sizes[0]
        incident = _checked("incident", incident, leading, {"M": atoms, "N": 0})
        antennas = check_integer("N (the columns of incident)", incident.shape[-1], 1, MAX_ANTENNAS)
        if direct is not None:
            direct = _checked("direct", direct, leading, {"K": users, "N": antennas})
        given = Channels(behind, incident, direct)
    topology = Topology(stacks, users, band, None, is_network, antennas)
    batch = leading[:-1] if band or is_network else leading
    flat = given.map(lambda each: each.reshape(-1, *topology.band_shape, *each.shape[-2:]))
    return topology, batch, flat


def _checked(name: str, given: Any, leading: torch.Size, sizes: dict[str, int]) -> Tensor:
    """Return matrices with the ``leading`` axes of H. A size of 0 may be any."""
    values = as_tensor(name, given).detach()
    fits = values.ndim > 1 and values.shape[:-2] in (leading, (), (1,) * len(leading))
    if not fits or any(
        s not in (0, n) for s, n in zip(sizes.values(), values.shape[-2:], strict=True)
    ):
        axes = [f"{letter}={size}" if size else letter for letter, size in sizes.items()]
        fix = ", or only the last two axes" if leading else ", with H expanded to any batch"
        raise InputError(
            f"{name} must have shape [{', '.join([*map(str, leading), *axes])}] for these "
            f"channels and this stack{fix}, got {list(values.shape)}."
        )
    return values.expand(*leading, -1, -1)
