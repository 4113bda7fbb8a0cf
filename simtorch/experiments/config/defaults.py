"""What the keys are when nobody sets them, with those that come with a channel or an atom."""

from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf

import simtorch
from simtorch.channels.loading.sources import sign_and_order
from simtorch.errors import InputError
from simtorch.experiments.config.schema import FILE_KEYS, Band, Keys, open_config
from simtorch.runs.identity import flattened

PACKAGE = Path(simtorch.__file__).parent
# A wheel carries conf/ inside the package; a clone has it beside the package.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
WHICH_ATOM = " With atom=table, any phase can be set. With atom=states, only the file's own."
GROUPS = {"channel": "rayleigh", "atom": "ideal"}
DEFAULT_BITS = {"instantaneous": 8, "statistical": 3, "mimo": 8}
DEFAULT_SCHEMES = {
    ("train", "instantaneous"): ["joint", "gp_gda"],
    ("train", "statistical"): ["exact", "gp_gd"],
    ("train", "mimo"): ["sum_rate", "fit"],
    ("evaluate", "instantaneous"): [
        *("joint", "robust", "gp_gda", "gp_gda_continuous"),
        *("equal_gda", "gp_random", "equal_random"),
    ],
    ("evaluate", "statistical"): ["exact", "gp_gd", "equal_random"],
    ("evaluate", "mimo"): ["sum_rate", "joint", "fit"],
    ("learn", "instantaneous"): ["joint", "gp_gda", "gp_random"],
}
IN_A_BAND = {"train": ["joint", "carrier"], "evaluate": ["joint", "robust", "carrier"]}


def defaults() -> Keys:
    """The values of a command without arguments."""
    return deepcopy(_defaults())


def usual_schemes(command: str, mode: str, band: Band) -> list[str]:
    """Those that are run when none is named."""
    if band.subcarriers == 1:
        return DEFAULT_SCHEMES[command, mode]
    if command not in IN_A_BAND:
        raise InputError(f"A band is not supported with {command}. Leave band.* out.")
    return IN_A_BAND[command]


def between_stacks(channel: Keys) -> Keys:
    """For ``mode=mimo``: if nobody chose another model or a file, Kronecker's in its place."""
    usual = _defaults()["channel"]
    if channel.get("_target_") != usual["_target_"] or channel.get("file") is not None:
        return channel
    own = yaml.safe_load((CONF / "channel" / "kronecker.yaml").read_text("utf-8"))
    changed = {key: value for key, value in channel.items() if value != usual.get(key)}
    if foreign := sorted(changed.keys() - own.keys() - FILE_KEYS.keys()):
        raise InputError(
            f"channel.{foreign[0]} is not supported with mode=mimo. For the keys that are, such as "
            "channel.distance_m, add channel=kronecker."
        )
    return dict(FILE_KEYS | own | changed)


def with_conventions(channel: Keys) -> Keys:
    """Return the ``channel`` section with its source's sign and order, unless it sets them."""
    given = (channel.get(key) for key in ("source", "conjugate", "order"))
    return channel | dict(zip(("conjugate", "order"), sign_and_order(*given), strict=True))


def usual_values() -> Keys:
    """The default of every dotted key, also of those that come with another choice."""
    # The last choice decides, so that atom.conjugate is null for a table stored without that key.
    of_groups = {key: [*values.values()][-1] for key, values in _group_keys().items()}
    return of_groups | flattened(_defaults()) | _following_effort()


def refuse_other_group(key: str) -> None:
    """Explains a key that would be known with another choice of channel or atom."""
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
    chosen = {g: OmegaConf.load(CONF / g / f"{name}.yaml") for g, name in GROUPS.items()}
    return cast(Keys, OmegaConf.to_container(OmegaConf.merge(open_config(), chosen), resolve=True))


@cache
def _following_effort() -> Keys:
    return {key: value for key, value in flattened(open_config()).items() if value == "${effort}"}


@cache
def _group_keys() -> dict[str, dict[str, Any]]:
    """For each key that comes with a choice of channel or atom, its values by choice."""
    keys: dict[str, dict[str, Any]] = {}
    for path in sorted(path for group in GROUPS for path in CONF.glob(f"{group}/*.yaml")):
        for key, value in yaml.safe_load(path.read_text("utf-8")).items():
            if key not in ("defaults", "_target_"):
                keys.setdefault(f"{path.parent.name}.{key}", {})[path.stem] = value
    return keys
