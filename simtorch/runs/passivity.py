"""Whether a run's stack creates energy, which makes its rates too good to be true."""

import warnings
from typing import Any

from simtorch.nn.band_optics import optics_for
from simtorch.nn.gaps import PASSIVE_UP_TO
from simtorch.nn.stack import SIMStack
from simtorch.runs.system import band_of, ends

CREATES_ENERGY = "creates_energy"
MEANING = "Stack creates energy"


def passivity(config: dict[str, Any]) -> dict[str, Any]:
    """Its keys for results.json. They follow from the geometry, so any folder has them."""
    with warnings.catch_warnings(action="ignore"):
        stacks = [SIMStack(end["L"], end["M"], end["N"], **end["hardware"]) for end in ends(config)]
        norm = max(optics_for(stack, band_of(config)).largest_norm for stack in stacks)
    return {CREATES_ENERGY: norm > PASSIVE_UP_TO, "largest_norm": norm}


def creates_energy(results: dict[str, Any]) -> bool:
    """Also for results that do not say."""
    known = results if CREATES_ENERGY in results else passivity(results["config"])
    return bool(known[CREATES_ENERGY])
