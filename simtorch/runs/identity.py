"""Checking whether a folder holds the run that is asked for.

An identity is a config, the command, and a hash of the input data. ``usual`` is the default of
each dotted key of the config, which stands in for a key that is newer than the folder.

What is computed from a file, such as an amplitude from decibels, differs in its last bits between
processors. So those values are compared up to rounding, and a run can move to another machine.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simtorch.errors import InputError
from simtorch.nn.atom import PORTS
from simtorch.runs.recorded import STATES_PREFIX, Values

IMMATERIAL = ("format", "chunk_size", "device")  # these only change rounding
SUMS, STACK_DATA = "data_sums", "stack_data"
COMPUTED = (SUMS, "atom.phase_deg", "atom.amplitude_db", *(STATES_PREFIX + port for port in PORTS))
ROUNDING = 1e-10  # of the largest value in a list


def flattened(values: Values, prefix: str = "") -> dict[str, Any]:
    """Return nested sections as one mapping with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def file_hash(path: str) -> str:
    with Path(path).expanduser().open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def channel_fingerprint(channels: np.ndarray) -> dict[str, Any]:
    """Return an identity's entries for channels ``[B, ...]``: a hash, and two sums.

    The sums are the norm and a fixed random projection. Unlike the hash, they survive rounding.
    """
    values = np.ascontiguousarray(channels).reshape(len(channels), -1).view(float)
    random = np.random.RandomState(0)  # NumPy never changes this generator's stream
    rows, columns = (random.uniform(-1, 1, size) for size in values.shape)
    sums = [float(np.linalg.norm(values)), float(rows @ values @ columns)]
    return {"data": hashlib.sha256(values.data).hexdigest(), SUMS: sums}


def same_but_for_rounding(old: Any, new: Any) -> bool:
    """True if two nested lists of numbers have one shape and nearly the same values."""
    try:
        old, new = np.array(old, float), np.array(new, float)
    except (TypeError, ValueError):
        return False
    scale = abs(old[np.isfinite(old)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, 0, ROUNDING * scale)


def value_or_default(config: Values, key: str, usual: Values) -> Any:
    """Return a flat config's value or else the default, resolving a reference like ${effort}."""
    value = config.get(key, usual.get(key))
    followed = re.fullmatch(r"\$\{(\w+)\}", str(value))
    return config.get(followed[1], value) if followed else value


def differences(stored: Values, wanted: Values, usual: Values) -> list[str]:
    """Return the keys in which two identities differ."""
    old, new = _flat_identity(stored), _flat_identity(json.loads(json.dumps(wanted)))
    same = [key for key in COMPUTED if same_but_for_rounding(old.get(key), new.get(key))]
    same += ["data"] if SUMS in same else []
    keys = [key for key in old | new if key not in (*IMMATERIAL, SUMS, *same)]
    return [k for k in keys if value_or_default(old, k, usual) != value_or_default(new, k, usual)]


def refuse_differences(
    path: Path, stored: Values, wanted: Values, usual: Values, begun: Sequence[str] = ()
) -> None:
    """Refuse a folder unless the wanted run is the stored one, or adds to its ``begun`` schemes."""
    old, new = _flat_identity(stored), _flat_identity(wanted)
    differing, schemes = differences(stored, wanted, usual), new.get("schemes") or []
    fix = "Repeat its command to resume it, or choose another folder."
    conflicts = [key for key in differing if _affects(begun, key, old)]
    is_other_list = "schemes" in differing or set(begun) < set(schemes)
    if begun and set(begun) <= set(schemes) and is_other_list:
        differing = conflicts
    elif begun and schemes and "schemes" in differing and not conflicts:
        together = ",".join(dict.fromkeys([*begun, *schemes]))
        fix = f"To add a scheme, list them all: 'schemes=[{together}]'. Or choose another folder."
    if differing:
        each = (
            "the input data have changed"
            if key in ("data", STACK_DATA, *COMPUTED) or key.startswith(STATES_PREFIX)
            else f"{key} is {old.get(key)} there and {new.get(key)} here"
            for key in differing[:3]
        )
        shown = "; ".join(dict.fromkeys(each))
        raise InputError(
            f"{path} holds a different configuration ({shown}), and was left untouched. {fix}"
        )


def _affects(schemes: Sequence[str], key: str, stored: Values) -> bool:
    """True if the stored results of these schemes depend on the config key."""
    section, _, rest = key.partition(".")
    if section == "errors":
        designed = any(stored.get(f"solvers.{scheme}.errors") is True for scheme in schemes)
        return designed or stored.get("command") == "evaluate"
    return rest.partition(".")[0] in schemes if section == "solvers" else key != "schemes"


def _flat_identity(identity: Values) -> dict[str, Any]:
    return {key.removeprefix("config."): value for key, value in flattened(identity).items()}
