"""Whether a run's stack creates energy, which makes its rates too good to be true."""

import warnings
from typing import Any

from simtorch.nn.optics import Optics
from simtorch.nn.stack import PASSIVE_UP_TO, SIMStack

CREATES_ENERGY = "creates_energy"
MEANING = "Stack creates energy"


def passivity(config: dict[str, Any]) -> dict[str, Any]:
    """Its keys for results.json. They follow from the geometry, so any folder has them."""
    placed = config["hardware"].get("antenna_positions_wl") is not None
    antennas = config["N"] or (None if placed else config["K"])
    with warnings.catch_warnings(action="ignore"):
        norm = Optics(
            SIMStack(config["L"], config["M"], antennas, **config["hardware"])
        ).largest_norm
    return {CREATES_ENERGY: norm > PASSIVE_UP_TO, "largest_norm": norm}


def creates_energy(results: dict[str, Any]) -> bool:
    """Also for results that do not say."""
    known = results if CREATES_ENERGY in results else passivity(results["config"])
    return bool(known[CREATES_ENERGY])
