"""A user's scheme may have the name of one of ours. Our options must not reach it unasked.

So wherever a ``_target_`` is set, they are marked, and those that nobody then sets are dropped.
"""

import re
from typing import Any

from simtorch.experiments.config.schema import Keys, open_config

UNSET = "_unset_"
# Since the first release, a replacement for one of these schemes gets these options.
HANDED_ON = {
    "joint": ("effort", "starts", "weights"),
    "sum_rate": ("effort", "starts"),
    "maximize": ("effort", "starts", "objective"),
    "exact": ("effort", "starts"),
    "gp_gda": ("rounds", "steps", "shrink", "slope", "tau"),
    "gp_gd": ("rounds", "steps", "shrink", "slope"),
    "exhaustive": ("search_bits",),
}


def marked_overrides(overrides: list[str]) -> list[str]:
    """With the marks first. + may also set one of the keys that a scheme of ours has."""
    targets = (re.match(r"\+{1,2}solvers\.(\w+)(\._target_=|=\{.*_target_)", o) for o in overrides)
    marks = [f"solvers.{t[1]}.{key}={UNSET}" for t in targets if t for key in _marks(t[1])]
    return marks + [re.sub(r"^\+(?=solvers\.\w+\.)", "++", override) for override in overrides]


def marked_file(values: Keys) -> Keys:
    """A config file's nested keys, with the marks among them."""
    if not isinstance(solvers := values.get("solvers"), dict):
        return values
    own = {name: _marks(name) | keys for name, keys in solvers.items() if _has_target(keys)}
    return values | {"solvers": solvers | own}


def _has_target(section: Any) -> bool:
    return isinstance(section, dict) and "_target_" in section


def _marks(scheme: str) -> Keys:
    ours = open_config()["solvers"].get(scheme)
    keys = ours if isinstance(ours, dict) else ()
    return {key: UNSET for key in keys if key not in HANDED_ON.get(scheme, ())}
