"""Stacks that a config takes from files: a saved one, or the scattering matrices of its gaps.

A run folder keeps a copy of such a stack, so that it is complete without those files.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import nn

from simtorch.errors import InputError
from simtorch.experiments.config.defaults import defaults
from simtorch.experiments.config.schema import (
    AtomConfig,
    Config,
    HardwareConfig,
    Keys,
    ReceiveConfig,
    as_dict,
)
from simtorch.nn import SIMStack
from simtorch.nn.construction import OF_ATOMS
from simtorch.nn.saving import is_built_in, saved_arguments, saved_atom
from simtorch.nn.topology import Topology
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import STACK_DATA, file_hash, flattened
from simtorch.runs.recorded import (
    RECORDED_STATES,
    STACK_FILES,
    STATE_LAYER,
    ends,
    is_from_files,
    recorded_states,
    stack_arguments,
)

ONLY_IN_THE_FILE = ("networks", *OF_ATOMS)  # too large to be recorded as keys


def with_saved_sizes(config: Config) -> Config:
    """Return the config with the sizes and the keys of the stack in any ``hardware.file``."""
    given = ends(as_dict(config))
    if not any(end["hardware"].get("file") for end in given):
        return config
    usual = flattened(defaults())
    sending = flattened({key: as_dict(config)[key] for key in ("L", "M", "N", "hardware")})
    first = _described(given[0], {k: v for k, v in sending.items() if v != usual[k]}, "")
    first["hardware"], receive = HardwareConfig(**first["hardware"]), config.receive
    if given[1:]:
        receive = ReceiveConfig(**_described(given[1], flattened(as_dict(receive)), "receive."))
    return replace(config, **first, receive=receive)


def _described(end: Keys, chosen: Keys, prefix: str) -> Keys:
    """Return the end's keys as its file has them. Refuse any that were ``chosen`` otherwise."""
    if (path := end["hardware"].get("file")) is None:
        return end
    saved = saved_arguments(str(path))
    (rows, columns), antennas = saved["shape"][-1], len(saved["antenna_positions_wl"])
    hardware = {key: None if key in ONLY_IN_THE_FILE else saved.get(key) for key in end["hardware"]}
    own = {"L": saved["layers"], "M": rows * columns, "N": antennas}
    own |= {"hardware": hardware | {"file": path}}
    for key, value in chosen.items():
        if value not in (flattened(own)[key], None):
            other = " For another receiving stack, set receive.hardware.file=null." * bool(prefix)
            raise InputError(
                f"{path} gives the whole stack, so leave {prefix}{key}={value} out.{other}"
            )
    return own


def with_saved_states(config: Config) -> Config:
    """Return the config with any states of ``hardware.file`` under ``atom``, for the export."""
    if not (path := config.hardware.file) or config.atom.is_users_code:
        return config
    if RECORDED_STATES in config.atom.options:
        return config
    if as_dict(config.atom) != defaults()["atom"]:
        raise InputError(f"{path} has atoms of its own, so leave atom out.")
    if (atom := saved_atom(str(path))) is None:
        return config
    states = recorded_states(atom, config.hardware.frequency_hz, config.frequencies_hz)
    return replace(config, atom=AtomConfig(STATE_LAYER, {RECORDED_STATES: states}))


def built_stack(
    config: Config, end: int, layer: Callable[[int], nn.Module], stored: RunFolder | None
) -> SIMStack:
    """Return the transmitting (0) or the receiving (1) stack, from a ``stored`` copy if need be."""
    own = ends(as_dict(config))[end]
    HardwareConfig.check_keys(own["hardware"])
    if (path := own["hardware"].get("file")) is None:
        return SIMStack(**stack_arguments(own, end, stored.path if stored else None), layer=layer)
    stack = SIMStack.load(stored.path / STACK_FILES[end] if stored else str(path), layer=layer)
    if config.atom.is_users_code and all(map(is_built_in, stack.layers)):
        raise InputError(f"{path} has atoms of its own, so leave atom._target_ out.")
    return stack


def stack_fingerprint(config: Config) -> dict[str, Any]:
    """Return the entry of a run's identity for the files that its stacks come from, if any."""
    each = (end["hardware"] for end in ends(as_dict(config)))
    named = (path for keys in each for path in [keys.get("file"), *(keys.get("networks") or ())])
    paths = dict.fromkeys(path for path in named if isinstance(path, str))
    return {STACK_DATA: "+".join(map(file_hash, paths))} if paths else {}


def keep_stacks(config: Config, topology: Topology, folder: RunFolder) -> None:
    """Save those of the stacks that come from files in the folder, unless it has them."""
    stacks = topology.stack, topology.receive
    for end, name, stack in zip(ends(as_dict(config)), STACK_FILES, stacks, strict=False):
        if stack and is_from_files(end) and not folder.has(name):
            with warnings.catch_warnings(action="ignore"):  # building the stack has given them
                stack.save(folder.path / name)
