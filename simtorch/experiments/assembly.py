"""The stack and the source of channels that a config describes."""

import logging
import warnings
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from simtorch.channels import ChannelModel, Kronecker, load_atom, load_atom_table
from simtorch.channels.loading.load import ChannelFile
from simtorch.errors import InputError, check_options
from simtorch.experiments.config.defaults import defaults, refuse_other_group, with_conventions
from simtorch.experiments.config.schema import FILE_KEYS, STATE_KEYS, TABLE_KEYS, TAP_KEYS, Config
from simtorch.experiments.plugins.targets import from_target, is_ours
from simtorch.nn import SIMStack
from simtorch.nn.atoms import checked_levels
from simtorch.nn.optics import Optics
from simtorch.runs.recorded import (
    RECORDED_STATES,
    STATE_LAYER,
    band_of,
    ends,
    recorded_atom,
    recorded_states,
)
from simtorch.solvers.job import Job

log = logging.getLogger(__name__)

TABLE_LAYER = "simtorch.nn.TableLayer"


def make_stacks(config: Config) -> list[SIMStack]:
    """The stack, and then any receiving one, on the config's device and frozen."""
    first, *others = ends(asdict(config))
    stacks = [_stack(config, first)]
    try:
        return stacks + [_stack(config, end) for end in others]
    except InputError as error:
        raise InputError(
            f"The receiving stack: {error} For this stack the keys begin with receive., as in "
            "receive.M, receive.N and receive.hardware.shape, and its users are the K streams."
        ) from None


def _stack(config: Config, end: dict[str, Any]) -> SIMStack:
    check_options("hardware", SIMStack, end["hardware"], given=3)
    options = {k: v for k, v in config.atom.items() if k not in (RECORDED_STATES, *STATE_KEYS)}
    atom = recorded_atom(config.atom)
    layer = from_target("atom", config.atom if atom is None else options | {"atom": atom}, given=1)
    if "engine" in end["hardware"]:
        raise InputError("Unknown key 'hardware.engine'. Did you mean 'engine'?")
    stack = SIMStack(end["L"], end["M"], end["N"], **{**end["hardware"], "layer": layer})
    stack.geometry.central_antennas(config.K)
    dtype = torch.float32 if config.precision == "single" else torch.float64
    stack.to(_device(config.device), dtype).requires_grad_(False)
    return Optics(stack).with_engine(config.engine)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, dtype=torch.complex128, device=device).cpu()
    except Exception as error:  # each backend has its own way of being absent
        reason = str(error).partition("\n")[0].partition(". ")[0][:100]
        raise InputError(
            f"device={name} is not available here ({reason}). Use device=cpu."
        ) from None
    return device


def make_source(config: Config, job: Job) -> ChannelModel | Kronecker | Tensor:
    """The channel model, or all of the file's channels."""
    unset = [key for key in TAP_KEYS if config.channel.get(key) is None]
    for_model = {k: v for k, v in config.channel.items() if k not in (*FILE_KEYS, *unset)}
    usual = with_conventions(defaults()["channel"])
    make_model = from_target("channel", for_model, usual=usual)
    path = config.channel.get("file")
    idle = FILE_KEYS if path is None else for_model
    if ignored := [key for key in idle if config.channel.get(key) != usual.get(key)]:
        instead = "Save taps in the file" if ignored[0] in TAP_KEYS else "Scale the file instead"
        fix = "Give channel.file too" if path is None else f"{instead}, since it replaces the model"
        key = "The choice of channel model" if "_target_" in ignored else f"channel.{ignored[0]}"
        raise InputError(f"{key} would have no effect. {fix}, or leave it out.")
    if path is not None:
        channels = (file := _channel_file(config, job)).channels()
        is_set = config.hardware["frequency_hz"] != defaults()["hardware"]["frequency_hz"]
        if is_set and not file.uses_carrier and RECORDED_STATES not in config.atom:
            warnings.warn(
                "hardware.frequency_hz has no effect, since lengths are in wavelengths, and the "
                "file names no frequency to compare it with.",
                stacklevel=1,
            )
        return channels
    if not isinstance(model := make_model(), ChannelModel | Kronecker):
        raise InputError("channel._target_ must be a subclass of simtorch.channels.ChannelModel.")
    if isinstance(model, Kronecker) != bool(job.receive):
        raise InputError(
            "channel=kronecker is the model for mode=mimo, and for no other. Give both, or "
            "mode=mimo and channel.file."
        )
    return model


def with_subcarriers(config: Config) -> Config:
    """Return the config with the frequencies that its ``channel.source`` gives a file's band."""
    channel, band = config.channel, band_of(asdict(config))
    if not (band and channel.get("file") and channel.get("source")) or config.band.frequencies_hz:
        return config
    # The atoms' states are taken at these frequencies, so they have to wait.
    (stack,) = make_stacks(replace(config, atom=defaults()["atom"], engine="torch"))
    own = _channel_file(config, Job(stack, config.K, frequencies_hz=band)).subcarriers()
    if own is None:
        return config
    log.info(
        "Taking the file's %d subcarriers to run from %.9g to %.9g Hz.", len(own), own[0], own[-1]
    )
    return replace(config, band=replace(config.band, frequencies_hz=list(own)))


def _channel_file(config: Config, job: Job) -> ChannelFile:
    keys = {key: config.channel.get(key) for key in FILE_KEYS}
    path, geometry = str(keys.pop("file")), job.stack.geometry
    return ChannelFile(path, geometry, job.other_end, job.frequencies_hz, **keys)


def with_values(config: Config) -> dict[str, Any]:
    """Its ``atom``, with the values of any files, so that a run folder is complete."""
    atom = config.atom
    if atom.get("_target_") != STATE_LAYER:
        return _with_table(atom)
    if RECORDED_STATES in atom:
        return atom
    if atom.get("file") is None:
        raise InputError("atom=states needs atom.file: Touchstone, CST or HFSS files.")
    loaded = load_atom(atom["file"], **{key: atom[key] for key in STATE_KEYS[1:] if key in atom})
    values = recorded_states(loaded, config.hardware["frequency_hz"], band_of(asdict(config)))
    return atom | {RECORDED_STATES: values}


def _with_table(atom: dict[str, Any]) -> dict[str, Any]:
    rest = {key: value for key, value in atom.items() if key not in TABLE_KEYS}
    target, gain = atom.get("_target_"), atom.get("allow_gain", False)
    if atom.get("file") is not None:
        if is_ours(target) and target != TABLE_LAYER:
            refuse_other_group("atom.file")
        options = {key: atom[key] for key in TABLE_KEYS[1:] if key in atom}
        phase_deg, levels = load_atom_table(str(atom["file"]), **options)
        rest["phase_deg"] = phase_deg.tolist()
    elif target == TABLE_LAYER and "amplitude_db" in atom:
        levels = checked_levels(atom["amplitude_db"], gain)
    else:
        return atom
    return rest | {"amplitude_db": levels.tolist()} | ({"allow_gain": True} if gain else {})
