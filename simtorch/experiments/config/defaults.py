"""What the keys are when nobody sets them, with those that come with a channel or an atom."""

from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf

import simtorch
from simtorch.errors import InputError
from simtorch.experiments.config.schema import Keys, open_config
from simtorch.runs.identity import flattened

PACKAGE = Path(simtorch.__file__).parent
# A wheel carries conf/ inside the package; a clone has it beside the package.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
WHICH_ATOM = " With atom=table, any phase can be set. With atom=states, only the file's own."
GROUPS = {"channel": "rayleigh", "atom": "ideal"}
DEFAULT_BITS = {"instantaneous": 8, "statistical": 3}
DEFAULT_SCHEMES = {
    ("train", "instantaneous"): ["joint", "gp_gda"],
    ("train", "statistical"): ["exact", "gp_gd"],
    ("evaluate", "instantaneous"): [
        *("joint", "robust", "gp_gda", "gp_gda_continuous"),
        *("equal_gda", "gp_random", "equal_random"),
    ],
    ("evaluate", "statistical"): ["exact", "gp_gd", "equal_random"],
    ("learn", "instantaneous"): ["joint", "gp_gda", "gp_random"],
}


def defaults() -> Keys:
    """The values of a command without arguments."""
    return deepcopy(_defaults())


def usual_values() -> Keys:
    """The default of every dotted key, also of those that come with another choice."""
    of_groups = {key: next(iter(values.values())) for key, values in _group_keys().items()}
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
