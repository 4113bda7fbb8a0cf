"""An atom's states at a run's frequencies, as the plain values that a run folder keeps of them."""

from typing import Any

import numpy as np

from simtorch.errors import InputError
from simtorch.nn.atom import PORTS, Atom, varies_with_frequency
from simtorch.physics.band import Frequencies

STATE_LAYER = "simtorch.nn.StateLayer"
KEY = "states"  # under the config's ``atom``
DOTTED = f"atom.{KEY}."  # how their keys start in a flattened config


def stored(atom: Atom, carrier_hz: float, band: Frequencies | None) -> dict[str, Any]:
    """Each complex number is a pair of its real and its imaginary part."""
    ports, values = atom.ports(carrier_hz), dict[str, Any]()
    if band and varies_with_frequency(atom):
        values["frequencies_hz"] = sorted({carrier_hz, *band})
        ports = np.stack([atom.ports(hz) for hz in values["frequencies_hz"]], -1)
    pairs = np.stack([ports.real, ports.imag], -1)[: 3 if atom.reflects else 1].tolist()
    values |= zip(PORTS, pairs, strict=False)
    return values | {"settings": list(atom.settings.items()), "allow_gain": atom.allow_gain}


def of_section(section: dict[str, Any]) -> Atom | None:
    """That of a config's ``atom``, if it has states."""
    if section.get("_target_") != STATE_LAYER:
        return None
    try:
        values = section[KEY]
        ports = {name: np.array(values[name], float) @ [1, 1j] for name in PORTS if name in values}
        rest = {"settings": dict(values["settings"]), "allow_gain": values["allow_gain"]}
        return Atom(frequencies_hz=values.get("frequencies_hz"), **ports, **rest)
    except (TypeError, ValueError, LookupError):
        raise InputError(f"atom.{KEY} is damaged. Give atom.file, or restore the folder.") from None
