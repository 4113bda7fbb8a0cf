"""What TensorBoard's HParams tab says of a run."""

from collections.abc import Sequence
from typing import Any

from simtorch.experiments.config.defaults import usual_values
from simtorch.runs.identity import flattened

# The tab needs the same keys in every run, so those that depend on a choice are left out.
MAIN_KEYS = (
    *("mode", "L", "M", "K", "N", "bits", "power_dbm", "noise_dbm", "gain_dbi", "effort"),
    *("realizations", "seed", "precision", "channel.file", "channel", "atom"),
    *("band.width_hz", "band.subcarriers"),
)
FILLED_IN = ("N", "bits", "realizations")


def columns(config: dict[str, Any], scheme: str, swept: Sequence[str]) -> dict[str, Any]:
    """The scheme, the keys that its sweep varies, and the main ones."""
    flat, usual = flattened(config) | {"N": config["N"] or config["K"]}, usual_values()
    shown: dict[str, Any] = {"scheme": scheme}
    for key in (*swept, *MAIN_KEYS):
        value = flat.get(key, flat.get(f"{key}._target_"))
        # A column has one type, so a key that may be null in another run is text in all.
        numeric = key in FILLED_IN or (_is_number(usual.get(key, value)) and _is_number(value))
        shown[key] = value if numeric else str("none" if value is None else value)
    shown.pop("schemes", None)
    return shown


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
