"""From the values that Hydra composed to a ``Config``."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from simtorch.errors import InputError, check_choice, suggestion
from simtorch.experiments.config.defaults import (
    DEFAULT_BITS,
    DEFAULT_SCHEMES,
    between_stacks,
    defaults,
    usual_schemes,
    usual_values,
    with_conventions,
)
from simtorch.experiments.config.own_schemes import UNSET
from simtorch.experiments.config.schema import SAME_OPTIONS_AS, Band, Config, Keys
from simtorch.nn.quantizer import check_bits
from simtorch.solvers.schemes import SCHEMES

Section = TypeVar("Section")

PRECISIONS = {
    **dict.fromkeys(["single", "float32", "complex64", "32"], "single"),
    **dict.fromkeys(["double", "float64", "complex128", "64"], "double"),
}


def checked(given: Mapping[str, Any], command: str) -> Config:
    """With the defaults that depend on others filled in."""
    values = defaults() | with_nulls(given)
    mode = check_choice("mode", values["mode"], [m for c, m in DEFAULT_SCHEMES if c == command])
    if values["run"] is not None and command != "evaluate":
        raise InputError("run=DIR is for evaluate.py. To resume a run, give hydra.run.dir=DIR.")
    channel = _section("channel.", values["channel"])
    values["channel"] = with_conventions(between_stacks(channel) if mode == "mimo" else channel)
    usual = usual_schemes(command, mode, parsed(Band, values["band"], "band."))
    values |= {
        "bits": DEFAULT_BITS[mode] if values["bits"] == "auto" else check_bits(values["bits"]),
        "schemes": _scheme_list(values["schemes"], usual),
        "precision": PRECISIONS[check_choice("precision", str(values["precision"]), PRECISIONS)],
        "run": None if values["run"] is None else str(values["run"]),
    }
    config = parsed(Config, values)
    if (listed := config.band.frequencies_hz) and not config.channel.get("source"):
        width = Band(frequencies_hz=listed).width_hz
        if not math.isclose(config.band.width_hz, width):
            raise InputError(f"band.frequencies_hz cover {width:g} Hz. Leave band.width_hz out.")
    for name, options in config.solvers.items():
        if "_target_" not in _section(f"solvers.{name}.", options):
            check_choice("scheme under solvers", name, {n: 0 for s in SCHEMES.values() for n in s})
    return config


def parsed(kind: type[Section], given: Any, prefix: str = "") -> Section:
    """A section of the schema, and those within it. A key that nothing would read is refused."""
    types = {field.name: field.type for field in fields(kind)}  # type: ignore[arg-type]
    values = _section(prefix, given)
    for key, value in values.items():
        if key not in types:
            raise unknown_key(f"{prefix}{key}", [prefix + name for name in types])
        if isinstance(inner := types[key], type) and is_dataclass(inner):
            values[key] = parsed(inner, value, f"{prefix}{key}.")
        elif inner == Keys:
            values[key] = _section(f"{prefix}{key}.", value)
    try:
        return kind(**values)
    except InputError as error:
        names_its_key = str(error).partition(" ")[0] in types
        raise InputError(f"{prefix * names_its_key}{error}") from None


def with_nulls(values: Mapping[str, Any]) -> Keys:
    """With Python's None as null, for those of our keys that may be null, and no unset keys."""
    nullable = {"bits"} | {key for key, value in usual_values().items() if value is None}

    def mapped(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {n: mapped(f"{key}.{n}", part) for n, part in value.items() if part != UNSET}
        return None if key in nullable and value in ("None", "none") else value

    return {key: mapped(key, value) for key, value in values.items()}


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    """The error for a key that is mistyped, or lacks its section."""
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


def _scheme_list(schemes: Any, usual: list[str]) -> list[str]:
    if schemes is None:
        return usual
    names = [schemes] if isinstance(schemes, str) else schemes
    if not isinstance(names, list) or not names or not all(str(n).isidentifier() for n in names):
        raise InputError(
            f"schemes must be a list of names, as in schemes=[{usual[0]}], got {schemes}."
        )
    return list(dict.fromkeys(names))
