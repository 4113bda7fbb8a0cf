"""What a run folder's recorded config says of its stacks, band, atoms, realisations and goals.

A key that is newer than the folder has its default.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from simtorch.channels.network import Network, ring
from simtorch.errors import InputError, check_integer
from simtorch.nn.atom import PORTS, Atom, varies_with_frequency
from simtorch.nn.gaps import PASSIVE_UP_TO
from simtorch.nn.propagation import Propagation
from simtorch.nn.saving import saved_arguments
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies, checked_frequencies, subcarriers_hz
from simtorch.physics.geometry import Shape, layer_shapes
from simtorch.solvers.fields import RATES
from simtorch.solvers.schemes import judged_by

Values = Mapping[str, Any]

STATE_LAYER = "simtorch.nn.StateLayer"
RECORDED_STATES = "states"  # in the config's section ``atom``
STATES_PREFIX = f"atom.{RECORDED_STATES}."  # of their keys in a flattened config
STACK_FILES = ("stack.npz", "receive_stack.npz")  # in the folder, for stacks that come from files
CREATES_ENERGY = "creates_energy"
ENERGY_WARNING = "Stack creates energy"


def ends(config: Values) -> list[dict[str, Any]]:
    """Return ``L``, ``M``, ``N`` and ``hardware`` of the transmitter and of any receiving stack."""
    each = [{key: config[key] for key in ("L", "M", "N", "hardware")}]
    if config["mode"] == "mimo":
        own = {key: value for key, value in config["receive"].items() if value is not None}
        each.append(each[0] | own | {"hardware": config["hardware"] | own["hardware"]})
    for end in each:
        if end["N"] is None and end["hardware"].get("antenna_positions_wl") is None:
            end["N"] = config["K"]
    return each


def is_from_files(end: Values) -> bool:
    """True if one of the ``ends`` is a saved stack, or has networks."""
    return bool(end["hardware"].get("file") or end["hardware"].get("networks"))


def stack_arguments(end: Values, index: int, folder: Path | None) -> dict[str, Any]:
    """Return ``SIMStack``'s arguments for one of the ``ends``, from its copy in any ``folder``."""
    if folder and is_from_files(end):
        return saved_arguments(folder / STACK_FILES[index])
    hardware = {key: value for key, value in end["hardware"].items() if key != "file"}
    return {"layers": end["L"], "elements": end["M"], "antennas": end["N"], **hardware}


def stored_shapes(config: Values, end: int = 0) -> tuple[Shape, ...]:
    """Return the rows and columns of each layer of the transmitter (0) or the receiver (1)."""
    own = ends(config)[end]
    return layer_shapes(own["L"], own["M"], own["hardware"]["shape"])


def band_of(config: Values) -> Frequencies | None:
    """Return the subcarriers' frequencies, or ``None`` for a narrowband run."""
    if (count := int(config.get("band", {}).get("subcarriers", 1))) == 1:
        return None
    carrier = config["hardware"]["frequency_hz"]
    listed, width = config["band"].get("frequencies_hz"), config["band"]["width_hz"]
    return checked_frequencies(listed or subcarriers_hz(carrier, width, count), carrier)


def layout_of(config: Values) -> Network:
    """Return the access points of the section ``network``, with the default channel model."""
    keys = config["network"]
    count, listed, facing = keys["access_points"], keys["positions_m"], keys["facing"]
    if listed is None:
        places = ring(4 if count is None else count, keys["radius_m"], keys["height_m"])
        return Network(places, None, facing)
    if not isinstance(listed, list):
        raise InputError("positions_m must list [x, y, z] for each access point.")
    whole = Network(listed, None, facing)
    first = slice(None if count is None else check_integer("access_points", count, 1, len(listed)))
    return Network(whole.positions_m[first], None, whole.facing[first])


def has_realizations(config: Values) -> bool:
    """True if each channel realisation has a solution, and false for one fixed policy."""
    return bool(config["mode"] != "statistical")


def shard_range(realizations: int, shard: int, shards: int) -> range:
    """Return the indices of the realisations that one shard of a run holds."""
    return range(realizations * shard // shards, realizations * (shard + 1) // shards)


def goals(config: Values, entries: Values | None = None) -> list[str]:
    """Return the results that a run's schemes pursue, in their order. Without any, it is a rate.

    ``entries`` are the schemes' in results.json, where a user's scheme may name its goal.
    """
    names = []
    for scheme, entry in (entries or {name: {} for name in config["schemes"]}).items():
        is_ours = "_target_" not in config.get("solvers", {}).get(scheme, {})
        names += [entry.get("goal"), *judged_by(config["mode"], scheme) * is_ours]
    names += ["sum_rate"] * (config["mode"] == "mimo")  # the only reference is a sum rate
    names = list(dict.fromkeys(filter(None, names))) or ["min_rate"]
    if not config.get("pilots", {}).get("slots"):
        return names
    return [each for name in names for each in [f"net_{name}"] * (name in RATES) + [name]]


def main_rate(config: Values, entries: Values | None = None) -> str:
    """Return the rate that leads the run's table of rates: the first among its ``goals``."""
    return next((name for name in goals(config, entries) if name in RATES), "min_rate")


def run_title(config: Values, before_band: str = ", ") -> str:
    """Return the run's mode, sizes and power in a few words."""
    (first, *others), power = ends(config), f"{config['power_dbm']:g} dBm"
    stack = f"L={first['L']}, M={first['M']}"
    if others:
        other = f"L={others[0]['L']}, M={others[0]['M']}"
        return f"MIMO: {stack} to {other}, {config['K']} streams, {power}"
    kind = f"{config['mode'].capitalize()} CSI"
    if config["mode"] == "network":
        count = len(layout_of(config).positions_m)
        kind, power = f"{count} access point{'s' * (count > 1)}", power + " each" * (count > 1)
    elif config["mode"] == "environment":
        kind = "In the environment"
    elif slots := config.get("pilots", {}).get("slots"):
        kind = f"CSI from {slots} pilot slot{'s' * (slots > 1)}"
    text = f"{kind}: {stack}, K={config['K']}, {power}"
    if (count := config.get("band", {}).get("subcarriers", 1)) > 1:
        width_mhz = config["band"]["width_hz"] / 1e6
        text += f"{before_band}{count} subcarriers over {width_mhz:g} MHz"
    return text


def passivity(config: Values, folder: Path | None = None) -> dict[str, Any]:
    """Return the entries of results.json that tell whether the run's stacks create energy."""
    with warnings.catch_warnings(action="ignore"):
        stacks = [
            SIMStack(**stack_arguments(end, at, folder)) for at, end in enumerate(ends(config))
        ]
        norm = max(Propagation(stack, band_of(config)).largest_norm for stack in stacks)
    return {CREATES_ENERGY: norm > PASSIVE_UP_TO, "largest_norm": norm}


def creates_energy(results: Values) -> bool:
    """True if a run's stack is not passive. Where results.json does not say, the geometry does."""
    known = results if CREATES_ENERGY in results else passivity(results["config"])
    return bool(known[CREATES_ENERGY])


def recorded_states(atom: Atom, carrier_hz: float, band: Frequencies | None) -> dict[str, Any]:
    """Return an atom's states at the run's frequencies, with complex numbers as [real, imag]."""
    ports, values = atom.ports(carrier_hz), dict[str, Any]()
    if band and varies_with_frequency(atom):
        values["frequencies_hz"] = sorted({carrier_hz, *band})
        ports = np.stack([atom.ports(hz) for hz in values["frequencies_hz"]], -1)
    pairs = np.stack([ports.real, ports.imag], -1)[: 3 if atom.reflects else 1].tolist()
    values |= zip(PORTS, pairs, strict=False)
    return values | {"settings": list(atom.settings.items()), "allow_gain": atom.allow_gain}


def recorded_atom(section: Values) -> Atom | None:
    """Rebuild the atom from a config's section ``atom``, or return ``None`` if it has no states."""
    if section.get("_target_") != STATE_LAYER:
        return None
    try:
        values = section[RECORDED_STATES]
        ports = {name: np.array(values[name], float) @ [1, 1j] for name in PORTS if name in values}
        rest = {"settings": dict(values["settings"]), "allow_gain": values["allow_gain"]}
        return Atom(frequencies_hz=values.get("frequencies_hz"), **ports, **rest)
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"atom.{RECORDED_STATES} is damaged. Give atom.file, or restore the folder."
        ) from None
