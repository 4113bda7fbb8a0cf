"""The checked form of a composed config."""

import json
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import DictConfig, OmegaConf

from simtorch.errors import InputError, check_choice, check_integer, check_number, suggestion
from simtorch.nn.quantizer import check_bits

_PACKAGE = Path(__file__).parents[1]
# A wheel carries conf/ inside the package; a clone has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
DEFAULT_BITS = {"instantaneous": 8, "statistical": 3}
DEFAULT_SCHEMES = {
    ("train", "instantaneous"): ["joint", "gp_gda"],
    ("train", "statistical"): ["exact", "gp_gd"],
    ("evaluate", "instantaneous"): [
        *("joint", "gp_gda", "gp_gda_continuous", "equal_gda", "gp_random", "equal_random")
    ],
    ("evaluate", "statistical"): ["exact", "gp_gd", "equal_random"],
    ("learn", "instantaneous"): ["joint", "gp_gda", "gp_random"],
}
PRECISIONS = {
    **dict.fromkeys(["single", "float32", "complex64", "32"], "single"),
    **dict.fromkeys(["double", "float64", "complex128", "64"], "double"),
}
SECTION_KEYS = {
    "statistical": ["samples", "target_rate", "outage_level"],
    "errors": ["phase_std_deg", "dead_fraction", "estimation_nmse_db"],
    "learn": ["model", "loss", "iterations", "batch_size", "lr", "checkpoint_every"],
    "figure": ["name", "x", "y", "log_y", "only", "same_runs_as"],
}
NAMING_CODE = ("_target_", "objective")
UNRECORDED = ("threads", "figure", "learn")  # they do not bear on a run's results


@dataclass(frozen=True)
class Config:
    """The keys of conf/config.yaml. Values that go to the library are checked there."""

    mode: str
    L: int
    M: int
    K: int
    N: int | None
    power_dbm: float
    noise_dbm: float
    gain_dbi: float
    bits: int | None
    schemes: list[str]
    effort: float
    realizations: int | None
    seed: int
    device: str
    precision: str
    threads: int | None
    chunk_size: int | None
    shards: int
    shard: int
    run: str | None
    hardware: dict[str, Any]
    channel: dict[str, Any]
    atom: dict[str, Any]
    solvers: dict[str, Any]
    statistical: dict[str, Any]
    errors: dict[str, float]
    learn: dict[str, Any]
    figure: dict[str, Any]

    @classmethod
    def checked(cls, values: Mapping[str, Any], command: str) -> "Config":
        """From the composed values, with the defaults that depend on others filled in."""
        check_keys(values, [field.name for field in fields(cls)])
        for section in ("hardware", "channel", "atom", "solvers", *SECTION_KEYS):
            if not isinstance(values[section], Mapping):
                raise InputError(
                    f"{section} is a section. Set its keys, as in {section}.KEY=VALUE."
                )
        for section, keys in SECTION_KEYS.items():
            check_keys(values[section], keys, f"{section}.")
        for name, options in values["solvers"].items():
            if not isinstance(options, Mapping):
                raise InputError(f"solvers.{name} is a section. Set solvers.{name}.OPTION=VALUE.")
        values = with_nulls(values)
        config = cls(**values)
        mode = check_choice("mode", config.mode, [m for c, m in DEFAULT_SCHEMES if c == command])
        config._check_numbers()
        if config.run is not None and command != "evaluate":
            raise InputError("run=DIR is for evaluate.py. To resume a run, give hydra.run.dir=DIR.")
        return replace(
            config,
            bits=DEFAULT_BITS[mode] if values["bits"] == "auto" else check_bits(config.bits),
            schemes=_scheme_list(values["schemes"], DEFAULT_SCHEMES[command, mode]),
            precision=PRECISIONS[check_choice("precision", str(config.precision), PRECISIONS)],
            run=None if config.run is None else str(config.run),
        )

    def recorded(self) -> dict[str, Any]:
        """What a run folder keeps of it, as plain JSON values."""
        values = {key: value for key, value in asdict(self).items() if key not in UNRECORDED}
        for key, value in flattened(values).items():
            try:
                json.dumps(value, allow_nan=False)
            except ValueError:
                raise InputError(f"{key} must be finite, got {value}.") from None
        return dict(json.loads(json.dumps(values)))

    def _check_numbers(self) -> None:
        check_integer("M", self.M)
        check_integer("K (users)", self.K, 1, 64)
        check_integer("seed", self.seed, 0)
        check_number("effort", self.effort, 0.01, 64)
        check_integer("shard", self.shard, 0, check_integer("shards", self.shards) - 1)
        for name in ("realizations", "threads", "chunk_size"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name))
        check_number("errors.phase_std_deg", self.errors["phase_std_deg"], 0)
        check_number("errors.dead_fraction", self.errors["dead_fraction"], 0, 1)
        check_number("errors.estimation_nmse_db", self.errors["estimation_nmse_db"], -300, 0)
        if self.mode == "statistical" and self.shards > 1:
            raise InputError("A statistical run is one policy, so it has no shards. Use shards=1.")


def defaults() -> dict[str, Any]:
    """The values of a command without arguments."""
    return deepcopy(_defaults())


@cache
def group_keys() -> dict[str, dict[str, Any]]:
    """The keys that come with a choice of channel or atom: for each, its values by choice."""
    keys: dict[str, dict[str, Any]] = {}
    for path in sorted([*CONF.glob("channel/*.yaml"), *CONF.glob("atom/*.yaml")]):
        for key, value in yaml.safe_load(path.read_text("utf-8")).items():
            if key not in ("defaults", "_target_"):
                keys.setdefault(f"{path.parent.name}.{key}", {})[path.stem] = value
    return keys


def usual_values() -> dict[str, Any]:
    """The default of every dotted key, also of those that come with another choice."""
    of_groups = {key: next(iter(values.values())) for key, values in group_keys().items()}
    return of_groups | flattened(defaults())


def refuse_other_group(key: str) -> None:
    """Explains a key that would be known with another choice of channel or atom."""
    if key in group_keys():
        group = key.partition(".")[0]
        first, *_ = choices = [f"{group}={choice}" for choice in group_keys()[key]]
        raise InputError(
            f"{key} belongs to {' or '.join(choices)}. Add {first}, or in an experiment file the "
            f"line '{first.replace('=', ': ')}', with '{key}: ...' below it. To drop it from such "
            f"a file, add '~{key}'."
        )


def with_nulls(values: Mapping[str, Any]) -> dict[str, Any]:
    """With Python's None as null, for those of our keys that may be null."""
    nullable = {"bits"} | {key for key, value in usual_values().items() if value is None}

    def mapped(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: mapped(f"{key}.{name}", part) for name, part in value.items()}
        return None if key in nullable and value in ("None", "none") else value

    return {key: mapped(key, value) for key, value in values.items()}


@cache
def _defaults() -> dict[str, Any]:
    groups = {"channel": "rayleigh", "atom": "ideal"}
    chosen = {
        group: OmegaConf.load(CONF / group / f"{name}.yaml") for group, name in groups.items()
    }
    config = OmegaConf.merge(OmegaConf.load(CONF / "config.yaml"), chosen)
    keys = [field.name for field in fields(Config)]
    ours = OmegaConf.masked_copy(cast(DictConfig, config), keys)
    return cast(dict[str, Any], OmegaConf.to_container(ours, resolve=True))


def shard_range(realizations: int, shard: int, shards: int) -> range:
    """The realisations that a shard holds."""
    return range(realizations * shard // shards, realizations * (shard + 1) // shards)


def check_keys(given: Iterable[str], known: Iterable[str], prefix: str = "") -> None:
    """Refuses a key that nothing would read, and the lack of one that is needed."""
    given, known = list(given), list(known)
    for key in given:
        if key not in known:
            raise unknown_key(f"{prefix}{key}", [f"{prefix}{name}" for name in known])
    if missing := [f"{prefix}{key}" for key in known if key not in given]:
        raise InputError(
            f"The config lacks {', '.join(missing)}. Make your file an overlay, as "
            "docs/configuration.md shows."
        )


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    """The error for a mistyped key."""
    return InputError(f"Unknown key {key!r}.{suggestion(key, known)} --help lists all keys.")


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _scheme_list(schemes: Any, usual: list[str]) -> list[str]:
    if schemes is None:
        return usual
    names = [schemes] if isinstance(schemes, str) else schemes
    if not isinstance(names, list) or not names or not all(str(n).isidentifier() for n in names):
        raise InputError(
            f"schemes must be a list of names, as in schemes=[{usual[0]}], got {schemes}."
        )
    return list(dict.fromkeys(names))
