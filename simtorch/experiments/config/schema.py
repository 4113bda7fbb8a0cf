"""Every key of the config, with its type and its default. docs/configuration.md explains them.

Each section is a dataclass. A value that goes to the library is checked by the library.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from inspect import getfullargspec
from typing import Any, Self

from simtorch.channels import Environment, load_atom, load_atom_table
from simtorch.channels.model import FIRST_FOR_TRAINING
from simtorch.channels.network import HEIGHT_M, RADIUS_M
from simtorch.channels.taps import Taps
from simtorch.errors import (
    InputError,
    check_choice,
    check_integer,
    check_number,
    check_options,
    per_item,
)
from simtorch.learning.training import Training
from simtorch.metrics.under_errors import USUAL
from simtorch.nn import SIMStack
from simtorch.nn.imperfections import Errors
from simtorch.physics.band import Frequencies, check_subcarriers
from simtorch.runs.identity import flattened
from simtorch.runs.recorded import STATE_LAYER, band_of, layout_of, shard_range
from simtorch.search.plan import LEAST_EFFORT, MOST_EFFORT, SearchOptions
from simtorch.solvers.pilots import METHODS, SETTINGS, check_slots
from simtorch.solvers.problem import Link
from simtorch.solvers.schemes import BAND, SCHEMES, check_mode_takes
from simtorch.solvers.statistical.problem import Scoring

Keys = dict[str, Any]  # a config's or a section's keys, as plain values

UNRECORDED = ("threads", "figure", "learn")  # a run's results do not depend on these
CODE_KEYS = ("_target_", "objective")  # their values are dotted names of classes or functions
MATRIX_KEYS = ("covariance", "transmit_correlation", "receive_correlation")  # under ``channel``
LISTS_OF_FILES = ("atom.file", "hardware.networks", "receive.hardware.networks")
INPUT_KEYS = (  # all that name files
    *("channel.file", *(f"channel.{key}" for key in MATRIX_KEYS)),
    *(*LISTS_OF_FILES, "hardware.file", "receive.hardware.file"),
)
TAP_KEYS = tuple(each.name for each in fields(Taps))  # under ``channel``
SAME_OPTIONS_AS = {"gp_gda_continuous": "gp_gda", "equal_gda": "gp_gda"}
OPTION_DEFAULTS = {"effort": "${effort}", "objective": "simtorch.solvers.proportional_fairness"}
LOAD_SCHEME = "simtorch.learning.load_scheme"  # the target of a scheme that has a ``folder``
MODEL_KEY = "learn.model._target_"
USUAL_MODEL = "simtorch.learning.UnrolledNewton"
GENERAL_MODEL = "simtorch.learning.UnrolledSolver"  # for any stack, and early releases' default
SECTIONS_OF_MODES = {
    "receive": ("mimo", "a stack at each end"),
    "network": ("network", "several access points"),
    "environment": ("environment", "a stack in the environment"),
}
UNSET = "_unset_"  # a key with this value is dropped from the composed config
# Under ``atom``, the keys that say how to read the files of atom=table and of atom=states.
TABLE_KEYS = ("file", *getfullargspec(load_atom_table).kwonlyargs)
STATE_KEYS = ("file", *getfullargspec(load_atom).kwonlyargs)


def is_ours(target: object) -> bool:
    """True if the dotted name ``target`` lies in simtorch."""
    return str(target).startswith("simtorch.")


def as_dict(section: Any) -> Keys:
    """Return a config or a section as nested dicts, spelt as in a config file."""

    def spelt(pairs: list[tuple[str, Any]]) -> Keys:
        keys = dict(pairs)
        if (target := keys.pop("target", "")) != "":
            keys["_target_"] = target
        options: Keys = keys.pop("options", {})
        return keys | options

    return asdict(section, dict_factory=spelt)


@dataclass(frozen=True)
class TargetConfig:
    """A section that names a class or a function, which may be the user's.

    Attributes:
        target: The dotted name under the key ``_target_``.
        options: The keys that are no field of the section: the target's keyword arguments.
    """

    target: str = ""
    options: Keys = field(default_factory=dict)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        """Return the section for keys that are spelt as in a config file."""
        options = dict(keys)
        typed = {key: options.pop(key) for key in as_dict(cls()) if key in options}
        return cls(options.pop("_target_", ""), options, **typed)

    @property
    def is_users_code(self) -> bool:
        """True if the section has a target outside simtorch."""
        return bool(self.target) and not is_ours(self.target)


@dataclass(frozen=True)
class AtomConfig(TargetConfig):
    """The class of the layers. A file in conf/atom gives it, with the keys that it has."""

    @property
    def has_states(self) -> bool:
        """True with ``atom=states``."""
        return self.target == STATE_LAYER

    def with_options(self, **options: Any) -> Self:
        """Return the section with these options added or replaced."""
        return type(self)(self.target, self.options | options)


@dataclass(frozen=True)
class ChannelConfig(TargetConfig):
    """A channel model from conf/channel, or a ``file`` with the arguments of ``load_channels``."""

    file: str | None = None
    source: str | None = None
    variable: str | list[str] | None = None
    axes: str | None = None
    index: int | list[int] | None = None
    conjugate: bool | None = None
    order: str | None = None
    power_scale: float | None = None
    delays: str | None = None


FILE_KEYS = as_dict(ChannelConfig())  # with their defaults


@dataclass(frozen=True)
class HardwareConfig:
    """``SIMStack``'s keyword arguments but ``layer`` and ``engine``, or a saved stack's file."""

    shape: list[int] | list[list[int]] | None = None
    frequency_hz: float = 28e9
    pitch_wl: float | list[float] = 0.5
    atom_size_wl: float | list[float] | None = None
    thickness_wl: float | None = None
    gaps_wl: float | list[float] | None = None
    antenna_positions_wl: list[list[float]] | None = None
    loss_db: float | list[float] = 0.0
    return_loss_db: float | list[float] | None = None
    diffraction: str = "rayleigh_sommerfeld"
    propagation: str = "auto"
    networks: list[str | None] | None = None
    shifts_wl: list[list[float]] | None = None
    phase_offsets_rad: list[list[float]] | None = None
    amplitudes: list[list[float]] | None = None
    file: str | None = None

    @staticmethod
    def check_keys(keys: Keys) -> None:
        """Refuse keys that a ``hardware`` section cannot pass on to ``SIMStack``."""
        check_options("hardware", SIMStack, {k: keys[k] for k in keys if k != "file"}, given=3)
        if "engine" in keys:
            raise InputError("Unknown key 'hardware.engine'. Did you mean 'engine'?")


@dataclass(frozen=True)
class LearnConfig(Training):
    """The network that ``simtorch learn`` trains, and the settings of the training."""

    errors: bool | None = None  # whether to train under the config's; None is if any of them is set
    model: TargetConfig = field(default_factory=lambda: TargetConfig(USUAL_MODEL, {"steps": 16}))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.errors, bool | None):
            raise InputError(f"errors must be true or false, got {self.errors!r}.")


@dataclass(frozen=True)
class BandConfig:
    """Subcarriers evenly around ``hardware.frequency_hz``, or at the listed ``frequencies_hz``."""

    width_hz: float = 0.0
    subcarriers: int = 1
    frequencies_hz: list[float] | None = None

    def __post_init__(self) -> None:
        check_number("width_hz", self.width_hz, 0)
        check_subcarriers(check_integer("subcarriers", self.subcarriers))
        if (listed := self.frequencies_hz) is None:
            return
        if not isinstance(listed, list) or len(listed) < 2:
            raise InputError("frequencies_hz must list at least two, as in [28e9,28.1e9].")
        count = len(listed) if self.subcarriers == 1 else self.subcarriers
        hertz = per_item("frequencies_hz", listed, count, "of band.subcarriers")
        width = self.width_hz or (max(hertz) - min(hertz)) * count / (count - 1)
        vars(self).update(subcarriers=count, width_hz=width)


@dataclass(frozen=True)
class ReceiveConfig:
    """With ``mode=mimo``, where the receiving stack differs from the transmitting one."""

    L: int | None = None
    M: int | None = None
    N: int | None = None
    hardware: Keys = field(default_factory=dict)  # only the fields of HardwareConfig that differ


@dataclass(frozen=True)
class NetworkConfig:
    """With ``mode=network``, the access points: on a ring, or at the listed ``positions_m``."""

    access_points: int | None = None  # all of positions_m, or else 4
    positions_m: list[list[float]] | None = None
    facing: list[float] | list[list[float]] | None = None
    radius_m: float = RADIUS_M
    height_m: float = HEIGHT_M

    def __post_init__(self) -> None:
        layout_of({"network": asdict(self)})


@dataclass(frozen=True)
class EnvironmentConfig:
    """With ``mode=environment`` and a channel model, the arguments of ``Environment``."""

    incident_gain_db: float = Environment.incident_gain_db
    direct_loss_db: float | None = Environment.direct_loss_db


@dataclass(frozen=True)
class PilotsConfig:
    """With ``slots``, the schemes get only an estimate of the channels."""

    slots: int | None = None
    coherence_symbols: int = 200  # of which the pilots take K in each slot
    phases: str = "designed"
    method: str = "lmmse"
    use_covariance: bool = True

    def __post_init__(self) -> None:
        check_slots(1 if self.slots is None else self.slots)
        check_integer("coherence_symbols", self.coherence_symbols)
        check_choice("pilots.phases", self.phases, SETTINGS)
        check_choice("pilots.method", self.method, METHODS)
        if not isinstance(self.use_covariance, bool):
            raise InputError(f"use_covariance must be true or false, got {self.use_covariance!r}.")

    def data_share(self, users: int) -> float:
        """Return the part of the coherence block that is left for data."""
        if (symbols := (self.slots or 0) * users) >= self.coherence_symbols:
            raise InputError(
                f"{self.slots} slots for K={users} users take {symbols} symbols, which leaves none "
                f"of pilots.coherence_symbols={self.coherence_symbols} for data. Change either."
            )
        return 1 - symbols / self.coherence_symbols


@dataclass(frozen=True)
class FigureConfig:
    """How a sweep or a run is drawn."""

    name: str = "sweep"
    x: str | None = None  # a key, a result, step or cdf; None is the first key that is swept
    y: list[str] | str | None = None  # None is what the schemes pursue, and a rate
    log_y: bool = False
    only: Mapping[str, Any] | None = None
    same_runs_as: str | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)
    colors: Mapping[str, Any] = field(default_factory=dict)
    order: list[str] | None = None
    references: bool = True  # whether bounds and baselines are drawn


def _default_solvers() -> Keys:
    """Return the ``solvers`` section: for each built-in scheme, the fields of its dataclass."""
    sections: Keys = {}
    for name, scheme in (item for schemes in SCHEMES.values() for item in schemes.items()):
        options = [option for option in fields(scheme) if option.name != "warm_start"]
        if name in SAME_OPTIONS_AS:
            sections[name] = f"${{.{SAME_OPTIONS_AS[name]}}}"
        elif options:
            sections[name] = {o.name: OPTION_DEFAULTS.get(o.name, o.default) for o in options}
            if "errors" in sections[name]:  # the key only says whether to design for the config's
                sections[name]["errors"] = sections[name]["errors"] is not None
    return sections


@dataclass(frozen=True)
class Config:
    """The whole config."""

    mode: str = "instantaneous"
    L: int = 4
    M: int = 36
    K: int = 4
    N: int | None = None  # as many as users
    power_dbm: float = Link.power_dbm
    noise_dbm: float = Link.noise_dbm
    gain_dbi: float = Link.gain_dbi
    bits: int | None = 8  # None is continuous; before it is checked, auto follows the mode
    schemes: list[str] = field(default_factory=list)  # before it is checked, None is the default
    effort: float = SearchOptions.effort

    realizations: int | None = None  # 200, or all of a channel file
    seed: int = 0
    device: str = "cpu"
    precision: str = "single"
    engine: str = "auto"
    threads: int | None = None  # this job's share of the cores
    chunk_size: int | None = None
    shards: int = 1
    shard: int = 0
    run: str | None = None  # a run folder whose solutions evaluate.py takes

    hardware: HardwareConfig = field(default_factory=HardwareConfig)
    channel: ChannelConfig = field(default_factory=ChannelConfig)
    atom: AtomConfig = field(default_factory=AtomConfig)
    band: BandConfig = field(default_factory=BandConfig)
    receive: ReceiveConfig = field(default_factory=ReceiveConfig)
    network: NetworkConfig = field(default_factory=NetworkConfig)
    environment: EnvironmentConfig = field(default_factory=EnvironmentConfig)
    pilots: PilotsConfig = field(default_factory=PilotsConfig)
    solvers: dict[str, Keys] = field(default_factory=_default_solvers)
    statistical: Scoring = field(default_factory=Scoring)
    errors: Errors = USUAL
    learn: LearnConfig = field(default_factory=LearnConfig)
    figure: FigureConfig = field(default_factory=FigureConfig)

    def __post_init__(self) -> None:
        check_integer("M", self.M)
        check_integer("K (users)", self.K, 1, 64)
        check_integer("seed", self.seed, 0)
        check_number("effort", self.effort, LEAST_EFFORT, MOST_EFFORT)
        check_integer("shard", self.shard, 0, check_integer("shards", self.shards) - 1)
        for name in ("realizations", "threads", "chunk_size"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name))
        check_integer("realizations", self.realizations or 1, 1, FIRST_FOR_TRAINING)
        if self.mode == "statistical" and self.shards > 1:
            raise InputError("A statistical run is one policy, so it has no shards. Use shards=1.")
        if self.band.subcarriers > 1:
            check_mode_takes(self.mode, BAND, "band.*")
            if self.mode != "instantaneous":
                call = "solve_mimo" if self.mode == "mimo" else "solve"
                raise InputError(
                    f"The commands have no wideband channels for mode={self.mode}. Leave band.* "
                    f"out, or give your own to simtorch.{call}, with frequencies_hz."
                )
        for section, (mode, meaning) in SECTIONS_OF_MODES.items():
            own = getattr(self, section)
            if own != type(own)() and self.mode != mode and self.run is None:
                raise InputError(f"{section}.* is for {meaning}. Add mode={mode}, or leave it out.")
        if self.pilots.slots and (self.mode != "instantaneous" or self.band.subcarriers > 1):
            other = "a band" if self.band.subcarriers > 1 else f"mode={self.mode}"
            raise InputError(f"Pilots are not supported with {other}. Leave pilots.slots out.")

    @property
    def applied_errors(self) -> Errors:
        """The ``errors``. With pilots, which make their own, they have no estimation error."""
        return replace(self.errors, estimation_nmse_db=None) if self.pilots.slots else self.errors

    @property
    def link(self) -> Link:
        """The power, the noise and the antenna gain."""
        return Link(self.power_dbm, self.noise_dbm, self.gain_dbi)

    @property
    def frequencies_hz(self) -> Frequencies | None:
        """The frequencies of the subcarriers, or None if there is only the carrier."""
        return band_of({"band": asdict(self.band), "hardware": asdict(self.hardware)})

    @property
    def indices(self) -> range:
        """The realisations of this shard, once ``realizations`` is filled in."""
        return shard_range(self.realizations or 0, self.shard, self.shards)

    @property
    def stores_channels(self) -> bool:
        """True if the run folder has channels.npy. A fixed policy for a model has none."""
        return self.mode != "statistical" or self.channel.file is not None

    def solver(self, scheme: str) -> TargetConfig:
        """Return a scheme's section under ``solvers``. A built-in scheme has no target."""
        return TargetConfig.from_keys(self.solvers.get(scheme, {}))

    def recorded(self, learning: bool = False) -> Keys:
        """Return the config as a run folder stores it, in plain JSON values."""
        values = {key: value for key, value in as_dict(self).items() if key not in UNRECORDED}
        values |= {"learn": as_dict(self.learn)} if learning else {}
        for key, value in flattened(values).items():
            try:
                json.dumps(value, allow_nan=False)
            except ValueError:
                raise InputError(f"{key} must be finite, got {value}.") from None
        return dict(json.loads(json.dumps(values)))


def designed_for_errors(recorded: Keys) -> list[str]:
    """Return the schemes of a recorded config that are optimised for its ``errors``."""
    own = ((name, recorded["solvers"].get(name, {})) for name in recorded["schemes"])
    ours = ((name, keys) for name, keys in own if keys.get("_target_") in (None, LOAD_SCHEME))
    return [name for name, keys in ours if keys.get("errors") is True]


def base_config() -> Keys:
    """Return the keys that Hydra starts from, before conf/ and the command line change them."""
    return as_dict(Config()) | {"bits": "auto", "schemes": None}
