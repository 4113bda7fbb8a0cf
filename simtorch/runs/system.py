"""What a recorded config says of its system. One from before a key existed has its default."""

from typing import Any

from simtorch.physics.band import Frequencies, checked_frequencies, subcarriers_hz
from simtorch.physics.geometry import Shape, layer_shapes
from simtorch.runs.identity import Values


def ends(config: Values) -> list[dict[str, Any]]:
    """``L``, ``M``, ``N`` and ``hardware`` of its stack, and then of any receiving one."""
    each = [{key: config[key] for key in ("L", "M", "N", "hardware")}]
    if config["mode"] == "mimo":
        own = {key: value for key, value in config["receive"].items() if value is not None}
        each.append(each[0] | own | {"hardware": config["hardware"] | own["hardware"]})
    for end in each:
        if end["N"] is None and end["hardware"].get("antenna_positions_wl") is None:
            end["N"] = config["K"]
    return each


def stored_shapes(config: Values, end: int = 0) -> tuple[Shape, ...]:
    """The rows and columns of each layer of one of its ``ends``."""
    own = ends(config)[end]
    return layer_shapes(own["L"], own["M"], own["hardware"]["shape"])


def subcarriers(config: Values) -> int:
    """F."""
    return int(config.get("band", {}).get("subcarriers", 1))


def band_of(config: Values) -> Frequencies | None:
    """Its subcarriers' frequencies, if there are several."""
    if (count := subcarriers(config)) == 1:
        return None
    carrier = config["hardware"]["frequency_hz"]
    listed, width = config["band"].get("frequencies_hz"), config["band"]["width_hz"]
    return checked_frequencies(listed or subcarriers_hz(carrier, width, count), carrier)


def has_realizations(config: Values) -> bool:
    """Whether each has a solution of its own, and not all one policy."""
    return bool(config["mode"] != "statistical")


def headline(config: Values) -> str:
    """The rate that it is about, and that its bounds and references are."""
    return "sum_rate" if config["mode"] == "mimo" else "min_rate"


def described(config: Values, before_band: str = ", ") -> str:
    """In a few words, for a heading."""
    (first, *others), power = ends(config), f"{config['power_dbm']:g} dBm"
    stack = f"L={first['L']}, M={first['M']}"
    if others:
        other = f"L={others[0]['L']}, M={others[0]['M']}"
        return f"MIMO: {stack} to {other}, {config['K']} streams, {power}"
    text = f"{config['mode'].capitalize()} CSI: {stack}, K={config['K']}, {power}"
    if subcarriers(config) > 1:
        width_mhz = config["band"]["width_hz"] / 1e6
        text += f"{before_band}{subcarriers(config)} subcarriers over {width_mhz:g} MHz"
    return text
