"""The defaults of the keys, including those that depend on the mode, the channel or the atom."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf

import simtorch
from simtorch.channels.loading.sources import sign_and_order
from simtorch.errors import InputError
from simtorch.experiments.config.schema import FILE_KEYS, BandConfig, Keys, base_config
from simtorch.runs.identity import flattened

PACKAGE = Path(simtorch.__file__).parent
# A wheel carries conf/ inside the package; a clone has it beside the package.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
WHICH_ATOM = " With atom=table, any phase can be set. With atom=states, only the file's own."
DEFAULT_CHOICES = {"channel": "rayleigh", "atom": "ideal"}
DEFAULT_BITS = {"instantaneous": 8, "statistical": 3, "mimo": 8, "network": 8, "environment": 8}
DEFAULT_SCHEMES = {
    ("train", "instantaneous"): ["joint", "gp_gda"],
    ("train", "statistical"): ["exact", "gp_gd"],
    ("train", "mimo"): ["sum_rate", "fit"],
    ("train", "network"): ["joint", "hybrid"],
    ("train", "environment"): ["joint", "hybrid"],
    ("evaluate", "instantaneous"): [
        *("joint", "robust", "gp_gda", "gp_gda_continuous"),
        *("equal_gda", "gp_random", "equal_random"),
    ],
    ("evaluate", "statistical"): ["exact", "gp_gd", "equal_random"],
    ("evaluate", "mimo"): ["sum_rate", "joint", "fit"],
    ("evaluate", "network"): ["joint", "hybrid", "robust", "equal_random"],
    ("evaluate", "environment"): ["joint", "hybrid", "robust", "gp_gda", "equal_random"],
    ("learn", "instantaneous"): ["joint", "gp_gda", "gp_random"],
}
DEFAULT_BAND_SCHEMES = {"train": ["joint", "carrier"], "evaluate": ["joint", "robust", "carrier"]}


def defaults() -> Keys:
    """Return the nested keys of a command that has no arguments."""
    return deepcopy(_defaults())


def default_schemes(command: str, mode: str, band: BandConfig) -> list[str]:
    """Return the schemes that a command runs if ``schemes`` is not set."""
    if band.subcarriers == 1:
        return DEFAULT_SCHEMES[command, mode]
    if command not in DEFAULT_BAND_SCHEMES:
        raise InputError(f"A band is not supported with {command}. Leave band.* out.")
    return DEFAULT_BAND_SCHEMES[command]


def with_mimo_model(channel: Keys) -> Keys:
    """Return the ``channel`` section with the Kronecker model in place of the default model."""
    usual = defaults()["channel"]
    if channel.get("_target_") != usual["_target_"] or channel.get("file") is not None:
        return channel
    kronecker = yaml.safe_load((CONF / "channel" / "kronecker.yaml").read_text("utf-8"))
    changed = {key: value for key, value in channel.items() if value != usual.get(key)}
    if foreign := sorted(changed.keys() - kronecker.keys() - FILE_KEYS.keys()):
        raise InputError(
            f"channel.{foreign[0]} is not supported with mode=mimo. For the keys that are, such as "
            "channel.distance_m, add channel=kronecker."
        )
    return dict(FILE_KEYS | kronecker | changed)


def with_conventions(channel: Keys) -> Keys:
    """Return the ``channel`` section with its source's sign and order, unless it sets them."""
    given = (channel.get(key) for key in ("source", "conjugate", "order"))
    return channel | dict(zip(("conjugate", "order"), sign_and_order(*given), strict=True))


@cache
def usual_values() -> Mapping[str, Any]:
    """Return the default of every dotted key, including the keys of other channels and atoms."""
    # The last choice decides, so that atom.conjugate is null for a table stored without that key.
    of_groups = {key: [*values.values()][-1] for key, values in _group_keys().items()}
    follow_effort = {k: v for k, v in flattened(base_config()).items() if v == "${effort}"}
    return of_groups | flattened(defaults()) | follow_effort


def is_key(x: object) -> bool:
    """True if a figure's ``x`` is a key of the config, or None for the first that is swept."""
    return x is None or str(x).partition(".")[0] in _defaults()


def refuse_other_group(key: str) -> None:
    """Refuse a key that belongs to another choice of channel or atom, and name that choice."""
    if key in _group_keys():
        group = key.partition(".")[0]
        first, *_ = choices = [f"{group}={choice}" for choice in reversed(_group_keys()[key])]
        raise InputError(
            f"{key} belongs to {' or '.join(choices)}. Add {first}, or in an experiment file the "
            f"line '{first.replace('=', ': ')}', with '{key}: ...' below it. To drop it from such "
            f"a file, add '~{key}'.{WHICH_ATOM * (group == 'atom' and len(choices) > 1)}"
        )


@cache
def _defaults() -> Keys:
    chosen = {g: OmegaConf.load(CONF / g / f"{name}.yaml") for g, name in DEFAULT_CHOICES.items()}
    return cast(Keys, OmegaConf.to_container(OmegaConf.merge(base_config(), chosen), resolve=True))


@cache
def _group_keys() -> dict[str, dict[str, Any]]:
    """Return each key of the files in conf/channel and conf/atom, with its value in each file."""
    keys: dict[str, dict[str, Any]] = {}
    for path in sorted(path for group in DEFAULT_CHOICES for path in CONF.glob(f"{group}/*.yaml")):
        for key, value in yaml.safe_load(path.read_text("utf-8")).items():
            if key not in ("defaults", "_target_"):
                keys.setdefault(f"{path.parent.name}.{key}", {})[path.stem] = value
    return keys
