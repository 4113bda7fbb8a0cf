"""Building the stacks and the source of channels that a config describes."""

import logging
from dataclasses import replace
from typing import Any

import torch

from simtorch.channels import (
    ChannelModel,
    Environment,
    Gaussian,
    Kronecker,
    Network,
    load_atom,
    load_atom_table,
    load_environment,
)
from simtorch.channels.covariance import isotropic
from simtorch.channels.loading.load import ChannelFile
from simtorch.errors import InputError, warn
from simtorch.experiments.config.defaults import defaults, refuse_other_group, with_conventions
from simtorch.experiments.config.schema import (
    FILE_KEYS,
    STATE_KEYS,
    TABLE_KEYS,
    TAP_KEYS,
    AtomConfig,
    Config,
    HardwareConfig,
    TargetConfig,
    as_dict,
    is_ours,
)
from simtorch.experiments.stack_files import built_stack
from simtorch.experiments.user_code import bind_target
from simtorch.nn import SIMStack
from simtorch.nn.atoms import checked_levels
from simtorch.nn.propagation import with_engine
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.units import intensity
from simtorch.progress import Progress
from simtorch.runs.folder import RunFolder
from simtorch.runs.recorded import (
    RECORDED_STATES,
    is_from_files,
    layout_of,
    recorded_atom,
    recorded_states,
)
from simtorch.solvers.pilots import Pilots, design_pilots
from simtorch.solvers.solution import ENVIRONMENT, NETWORK

log = logging.getLogger(__name__)

TABLE_LAYER = "simtorch.nn.TableLayer"

Source = Channels | ChannelModel | Kronecker | Network | Environment  # all channels, or their model


def make_topology(config: Config, stored: RunFolder | None = None) -> Topology:
    """Return the config's link. Its stacks are frozen, and on the config's device.

    Those that the config takes from files come from the ``stored`` run, if there is one.
    """
    stack = _stack(config, 0, stored)
    try:
        receive = _stack(config, 1, stored) if config.mode == "mimo" else None
    except InputError as error:
        raise InputError(
            f"The receiving stack: {error} For this stack the keys begin with receive., as in "
            "receive.M, receive.N and receive.hardware.shape, and its users are the K streams."
        ) from None
    is_network = config.mode == NETWORK
    count = len(layout_of(as_dict(config)).positions_m) if is_network else 1
    distant = stack.geometry.antennas if config.mode == ENVIRONMENT else None
    return Topology((stack,) * count, config.K, config.frequencies_hz, receive, is_network, distant)


def _stack(config: Config, end: int, stored: RunFolder | None) -> SIMStack:
    section = config.atom
    if (atom := recorded_atom(as_dict(section))) is not None:
        options = _without(section.options, RECORDED_STATES, *STATE_KEYS)
        section = replace(section, options=options | {"atom": atom})
    stack = built_stack(config, end, bind_target("atom", section, given=1), stored)
    if config.mode == "mimo":  # elsewhere a user's scheme may serve more users than antennas
        stack.geometry.central_antennas(config.K)
    dtype = torch.float32 if config.precision == "single" else torch.float64
    stack.to(_device(config.device), dtype).requires_grad_(False)
    return with_engine(stack, config.engine)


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


def make_source(config: Config, topology: Topology, stored: RunFolder | None = None) -> Source:
    """Return a ``stored`` run's channels, or all those of ``channel.file``, or else the model."""
    if stored and config.stores_channels:
        return stored.all_channels(len(config.indices), topology)
    channel, usual = config.channel, with_conventions(defaults()["channel"])
    no_taps = [key for key in TAP_KEYS if channel.options.get(key) is None]
    section = TargetConfig(channel.target, _without(channel.options, *no_taps))
    make_model = bind_target("channel", section, defaults=usual)
    path, keys = channel.file, as_dict(channel)
    idle = FILE_KEYS if path is None else as_dict(section)
    if ignored := [key for key in idle if keys[key] != usual.get(key)]:
        instead = "Save taps in the file" if ignored[0] in TAP_KEYS else "Scale the file instead"
        fix = "Give channel.file too" if path is None else f"{instead}, since it replaces the model"
        key = "The choice of channel model" if "_target_" in ignored else f"channel.{ignored[0]}"
        raise InputError(f"{key} would have no effect. {fix}, or leave it out.")
    if path is not None and config.mode == ENVIRONMENT:
        return _environment_file(config, topology)
    if path is not None:
        channels = (file := _channel_file(config, topology)).channels()
        is_set = config.hardware.frequency_hz != HardwareConfig.frequency_hz
        is_set &= not is_from_files(as_dict(config))
        if is_set and not file.uses_carrier and RECORDED_STATES not in config.atom.options:
            warn(
                "hardware.frequency_hz has no effect, since lengths are in wavelengths, and the "
                "file names no frequency to compare it with."
            )
        return Channels(channels)
    if not isinstance(model := make_model(), ChannelModel | Kronecker):
        raise InputError("channel._target_ must be a subclass of simtorch.channels.ChannelModel.")
    if isinstance(model, Kronecker) != bool(topology.receive):
        raise InputError(
            "channel=kronecker is the model for mode=mimo, and for no other. Give both, or "
            "mode=mimo and channel.file."
        )
    if isinstance(model, Kronecker):
        return model
    if config.mode == NETWORK:
        layout = layout_of(as_dict(config))
        return Network(layout.positions_m, model, layout.facing)
    if config.mode == ENVIRONMENT:
        return Environment(model, topology.antennas, **as_dict(config.environment))
    return model


def _environment_file(config: Config, topology: Topology) -> Channels:
    channel, usual = config.channel, with_conventions(defaults()["channel"])
    for key in FILE_KEYS.keys() - {"file", "source", "variable", "conjugate"}:
        if channel.source in (None, "simtorch", "simris") and getattr(channel, key) != usual[key]:
            raise InputError(
                f"channel.{key} is not supported with mode=environment, which reads three plain "
                "matrices. Convert the file instead."
            )
    if config.atom.options.get("file") and not channel.conjugate and channel.source != "simtorch":
        warn(
            f"{channel.file} is read as it is, but the phases of simulated and measured atoms are "
            "usually negated on reading. If both files have the engineers' sign, as SimRIS's do, "
            "set channel.conjugate=true, or the chosen states will not work on these channels."
        )
    keys: Any = {"source": channel.source, "variables": channel.variable}
    keys |= {"conjugate": channel.conjugate, "dtype": torch.complex128}
    channels = Channels(*load_environment(str(channel.file), topology.stack.geometry, **keys))
    assert channels.incident is not None
    users, antennas = channels.behind.shape[1], channels.incident.shape[2]
    if (users, antennas) != (topology.users, topology.antennas):
        raise InputError(
            f"{channel.file} is for {users} users and {antennas} antennas, but K={topology.users} "
            f"and N={topology.antennas}. Set K={users} N={antennas}."
        )
    return channels


def make_pilots(config: Config, topology: Topology, source: Source, progress: Progress) -> Pilots:
    """Return the config's pilots, for the statistics of its channels."""
    stack, model = topology.stack, source
    if isinstance(source, Channels):
        # The file's own covariance would give away the very channels that are estimated.
        log.info("The pilots assume isotropic fading, with each user's mean power in the file.")
        geometry, powers = stack.geometry, intensity(source.behind).mean((0, 2))
        correlation = isotropic(geometry.shapes[-1], geometry.pitch_wl).correlation().matrix()
        model = Gaussian(powers.clamp(min=1e-6 * powers.max())[:, None, None] * correlation)
    keys: Any = {"bits": config.bits, "effort": config.effort, "seed": config.seed}
    keys |= {"phases": config.pilots.phases, "progress": progress}
    return design_pilots(stack, model, config.K, config.pilots.slots, **keys, **vars(config.link))


def with_subcarriers(config: Config) -> Config:
    """Return the config with the frequencies that its ``channel.source`` gives a file's band."""
    channel, band = config.channel, config.frequencies_hz
    if not (band and channel.file and channel.source) or config.band.frequencies_hz:
        return config
    # The atoms' states depend on the frequencies, so this stack has ideal atoms.
    ideal = AtomConfig.from_keys(defaults()["atom"])
    topology = make_topology(replace(config, atom=ideal, engine="torch"))
    own = _channel_file(config, topology).subcarriers()
    if own is None:
        return config
    log.info(
        "Taking the file's %d subcarriers to run from %.9g to %.9g Hz.", len(own), own[0], own[-1]
    )
    return replace(config, band=replace(config.band, frequencies_hz=list(own)))


def _channel_file(config: Config, topology: Topology) -> ChannelFile:
    keys = {key: getattr(config.channel, key) for key in FILE_KEYS}
    path, geometry = str(keys.pop("file")), topology.stack.geometry
    keys["access_points"] = len(topology.senders) if topology.is_network else None
    return ChannelFile(path, geometry, topology.other_end, topology.frequencies_hz, **keys)


def with_atom_data(config: Config) -> Config:
    """Return the config with the data of ``atom.file`` in it, so that a run folder is complete."""
    atom = _with_states(config) if config.atom.has_states else _with_table(config.atom)
    return replace(config, atom=atom)


def _with_states(config: Config) -> AtomConfig:
    options = config.atom.options
    if RECORDED_STATES in options:
        return config.atom
    if options.get("file") is None:
        raise InputError("atom=states needs atom.file: Touchstone, CST or HFSS files.")
    loaded = load_atom(options["file"], **{k: options[k] for k in STATE_KEYS[1:] if k in options})
    states = recorded_states(loaded, config.hardware.frequency_hz, config.frequencies_hz)
    return config.atom.with_options(**{RECORDED_STATES: states})


def _with_table(atom: AtomConfig) -> AtomConfig:
    options, gain = _without(atom.options, *TABLE_KEYS), atom.options.get("allow_gain", False)
    if (path := atom.options.get("file")) is not None:
        if is_ours(atom.target) and atom.target != TABLE_LAYER:
            refuse_other_group("atom.file")
        reading = {key: atom.options[key] for key in TABLE_KEYS[1:] if key in atom.options}
        phase_deg, levels = load_atom_table(str(path), **reading)
        options["phase_deg"] = phase_deg.tolist()
    elif atom.target == TABLE_LAYER and "amplitude_db" in options:
        levels = checked_levels(options["amplitude_db"], gain)
    else:
        return atom
    options |= {"amplitude_db": levels.tolist()} | ({"allow_gain": True} if gain else {})
    return replace(atom, options=options)


def _without(options: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in keys}
