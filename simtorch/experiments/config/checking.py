"""Turning the plain values that Hydra has composed into a checked ``Config``."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_origin

from simtorch.errors import InputError, check_choice, suggestion
from simtorch.experiments.config.defaults import (
    DEFAULT_BITS,
    DEFAULT_SCHEMES,
    default_schemes,
    defaults,
    usual_values,
    with_conventions,
    with_mimo_model,
)
from simtorch.experiments.config.schema import (
    LOAD_SCHEME,
    SAME_OPTIONS_AS,
    UNSET,
    BandConfig,
    Config,
    HardwareConfig,
    Keys,
    TargetConfig,
)
from simtorch.nn.quantizer import check_bits
from simtorch.solvers.schemes import SCHEMES

Section = TypeVar("Section")

PRECISIONS = {
    **dict.fromkeys(["single", "float32", "complex64", "32"], "single"),
    **dict.fromkeys(["double", "float64", "complex128", "64"], "double"),
}


def checked(given: Mapping[str, Any], command: str) -> Config:
    """Return the ``Config`` for a command, with the defaults that depend on other keys."""
    values = defaults() | with_nulls(given)
    mode = values["mode"]
    supported = [each for of_command, each in DEFAULT_SCHEMES if of_command == command]
    if mode not in supported and mode in list(DEFAULT_BITS):
        raise InputError(f"mode={mode} is not supported with {command}. Use mode={supported[0]}.")
    check_choice("mode", mode, supported)
    if values["run"] is not None and command != "evaluate":
        raise InputError("run=DIR is for evaluate.py. To resume a run, give hydra.run.dir=DIR.")
    channel = _section("channel.", values["channel"])
    values["channel"] = with_conventions(with_mimo_model(channel) if mode == "mimo" else channel)
    schemes = default_schemes(command, mode, parsed(BandConfig, values["band"], "band."))
    values |= {
        "bits": DEFAULT_BITS[mode] if values["bits"] == "auto" else check_bits(values["bits"]),
        "schemes": _scheme_list(values["schemes"], schemes),
        "precision": PRECISIONS[check_choice("precision", str(values["precision"]), PRECISIONS)],
        "run": None if values["run"] is None else str(values["run"]),
    }
    config = parsed(Config, values)
    if command == "learn" and config.pilots.slots:
        raise InputError(
            "simtorch learn trains on known channels. Leave pilots.slots out, and afterwards run "
            "the network as a scheme with pilots."
        )
    if (listed := config.band.frequencies_hz) and not config.channel.source:
        width = BandConfig(frequencies_hz=listed).width_hz
        if not math.isclose(config.band.width_hz, width):
            raise InputError(f"band.frequencies_hz cover {width:g} Hz. Leave band.width_hz out.")
    for name, options in config.solvers.items():
        if "folder" in _section(f"solvers.{name}.", options) and "_target_" not in options:
            config.solvers[name] = {"_target_": LOAD_SCHEME, **options}
        elif "_target_" not in options:
            check_choice("scheme under solvers", name, {n: 0 for s in SCHEMES.values() for n in s})
    return config


def parsed(kind: type[Section], given: Any, prefix: str = "") -> Section:
    """Return the ``given`` keys as the dataclass ``kind``, and refuse keys that it lacks.

    ``prefix`` is the section's place in the config, such as ``band.``, for messages.
    """
    values = _section(prefix, given)
    if issubclass(kind, TargetConfig):
        return kind.from_keys(values)
    if kind is HardwareConfig:
        HardwareConfig.check_keys(values)
    types = {field.name: field.type for field in fields(kind)}  # type: ignore[arg-type]
    for key, value in values.items():
        if key not in types:
            raise unknown_key(f"{prefix}{key}", [prefix + name for name in types])
        if isinstance(inner := types[key], type) and is_dataclass(inner):
            values[key] = parsed(inner, value, f"{prefix}{key}.")
        elif get_origin(inner) is dict:
            values[key] = _section(f"{prefix}{key}.", value)
    try:
        return kind(**values)
    except InputError as error:
        names_its_key = str(error).partition(" ")[0] in types
        raise InputError(f"{prefix * names_its_key}{error}") from None


def with_nulls(values: Mapping[str, Any]) -> Keys:
    """Return the keys without ``UNSET`` ones, and with "None" as null where a key may be null."""
    nullable = {"bits"} | {key for key, value in usual_values().items() if value is None}

    def mapped(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {n: mapped(f"{key}.{n}", part) for n, part in value.items() if part != UNSET}
        return None if key in nullable and value in ("None", "none") else value

    return {key: mapped(key, value) for key, value in values.items()}


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    """Return the error for a key that is mistyped, or lacks its section."""
    for follower, leader in SAME_OPTIONS_AS.items():
        if key.startswith(f"solvers.{follower}."):
            instead = key.replace(follower, leader)
            return InputError(f"{follower} has the options of {leader}. Set {instead} instead.")
    known = list(known)
    whole = [name for name in known if name.endswith(f".{key}")]
    hint = f" Did you mean {' or '.join(map(repr, whole))}?" if whole else suggestion(key, known)
    return InputError(f"Unknown key {key!r}.{hint} --help lists all keys.")


def _section(prefix: str, values: Any) -> Keys:
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix[:-1]} is a section. Set its keys, as in {prefix}KEY=VALUE.")
    return dict(values)


def _scheme_list(schemes: Any, default: list[str]) -> list[str]:
    if schemes is None:
        return default
    names = [schemes] if isinstance(schemes, str) else schemes
    if not isinstance(names, list) or not names or not all(str(n).isidentifier() for n in names):
        raise InputError(
            f"schemes must be a list of names, as in schemes=[{default[0]}], got {schemes}."
        )
    return list(dict.fromkeys(names))
