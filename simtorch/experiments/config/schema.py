"""Every key of the config, with its type and its default. docs/configuration.md explains them.

A section that configures a part of the library is made from that part's own fields or arguments.
"""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from simtorch.channels import load_atom, load_atom_table, load_channels
from simtorch.channels.model import FIRST_FOR_TRAINING
from simtorch.channels.taps import Taps
from simtorch.errors import InputError, check_integer, check_number, per_item
from simtorch.learning.training import Training
from simtorch.metrics.under_errors import USUAL, Errors
from simtorch.nn import SIMStack
from simtorch.physics.band import check_subcarriers
from simtorch.runs.identity import flattened
from simtorch.search.plan import LEAST_EFFORT, MOST_EFFORT, Budget
from simtorch.solvers.problem import Link
from simtorch.solvers.schemes import SCHEMES
from simtorch.solvers.statistical.prepare import Scoring

Keys = dict[str, Any]  # keyword arguments, which whatever takes them checks

UNRECORDED = ("threads", "figure", "learn")  # they do not bear on a run's results
NAMING_CODE = ("_target_", "objective")
SAME_OPTIONS_AS = {"gp_gda_continuous": "gp_gda", "equal_gda": "gp_gda"}
OPTION_DEFAULTS = {"effort": "${effort}", "objective": "simtorch.solvers.proportional_fairness"}


def keywords(function: Callable[..., Any], *but: str) -> Keys:
    """Its keyword-only arguments, with their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY and p.name not in but}


FILE_KEYS: Keys = {"file": None, **keywords(load_channels, "dtype", "frequencies_hz")}
TABLE_KEYS = ("file", *keywords(load_atom_table))
STATE_KEYS = ("file", *keywords(load_atom))
TAP_KEYS = tuple(field.name for field in fields(Taps))


def _solvers() -> Keys:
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
class Learning(Training):
    """What ``simtorch learn`` trains, and how."""

    model: Keys = field(
        default_factory=lambda: {"_target_": "simtorch.learning.UnrolledSolver", "steps": 16}
    )


@dataclass(frozen=True)
class Band:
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
class Receive:
    """With ``mode=mimo``, where the receiving stack differs from the transmitting one."""

    L: int | None = None
    M: int | None = None
    N: int | None = None
    hardware: Keys = field(default_factory=dict)


@dataclass(frozen=True)
class Figure:
    """How a sweep or a run is drawn."""

    name: str = "sweep"
    x: str | None = None  # the first key that differs; or step, or cdf
    y: list[str] | str | None = None  # the rate, and what else the schemes are about
    log_y: bool = False
    only: Mapping[str, Any] | None = None
    same_runs_as: str | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)
    colors: Mapping[str, Any] = field(default_factory=dict)
    order: list[str] | None = None


@dataclass(frozen=True)
class Config:
    """The whole config. Values that go to the library are checked there."""

    mode: str = "instantaneous"
    L: int = 4
    M: int = 36
    K: int = 4
    N: int | None = None  # as many as users
    power_dbm: float = Link.power_dbm
    noise_dbm: float = Link.noise_dbm
    gain_dbi: float = Link.gain_dbi
    bits: int | None = 8  # None is continuous; before it is checked, auto follows the mode
    schemes: list[str] = field(default_factory=list)  # before it is checked, None is the usual ones
    effort: float = Budget.effort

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

    hardware: Keys = field(default_factory=lambda: keywords(SIMStack, "layer", "engine"))
    channel: Keys = field(default_factory=FILE_KEYS.copy)  # and those of a file in conf/channel
    atom: Keys = field(default_factory=dict)  # those of a file in conf/atom
    band: Band = field(default_factory=Band)
    receive: Receive = field(default_factory=Receive)
    solvers: Keys = field(default_factory=_solvers)
    statistical: Scoring = field(default_factory=Scoring)
    errors: Errors = USUAL
    learn: Learning = field(default_factory=Learning)
    figure: Figure = field(default_factory=Figure)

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
        if self.band.subcarriers > 1 and self.mode != "instantaneous":
            raise InputError(f"A band is not supported with mode={self.mode}. Leave band.* out.")
        if self.receive != Receive() and self.mode != "mimo" and self.run is None:
            raise InputError(
                "receive.* is for a stack at each end. Add mode=mimo, or leave it out."
            )

    @property
    def link(self) -> Link:
        """The power, the noise and the antenna gain."""
        return Link(self.power_dbm, self.noise_dbm, self.gain_dbi)

    def recorded(self) -> Keys:
        """What a run folder keeps of it, as plain JSON values."""
        values = {key: value for key, value in asdict(self).items() if key not in UNRECORDED}
        for key, value in flattened(values).items():
            try:
                json.dumps(value, allow_nan=False)
            except ValueError:
                raise InputError(f"{key} must be finite, got {value}.") from None
        return dict(json.loads(json.dumps(values)))


def designed_for_errors(config: Keys) -> list[str]:
    """Those of a recorded config's schemes that are."""
    own = ((name, config["solvers"].get(name, {})) for name in config["schemes"])
    return [name for name, keys in own if keys.get("errors") is True and "_target_" not in keys]


def open_config() -> Keys:
    """What Hydra lays files and overrides over: no choice of group, and nothing yet filled in."""
    return asdict(Config()) | {"bits": "auto", "schemes": None}
