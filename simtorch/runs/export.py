"""A run's solutions for MATLAB, spreadsheets and controllers."""

import json
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from simtorch.atomic import atomic
from simtorch.errors import InputError
from simtorch.physics.units import from_db
from simtorch.runs.atom import of_section
from simtorch.runs.folder import RunFolder
from simtorch.runs.shards import shard_range
from simtorch.runs.system import band_of
from simtorch.runs.tables import PER_REALIZATION, PLACE, Columns, ends_of, tables
from simtorch.runs.writing import refuse_links, write_csv

log = logging.getLogger(__name__)

LARGEST_MAT_VARIABLE = 2**31
OTHER_ARRAYS = ("precoder", "uplink", "rates_under_errors", "rates_with_free_gain")
TAKEN_IN_MATLAB = (
    *("H", "results_json", "atom_states"),
    *("break", "case", "catch", "classdef", "continue", "else", "elseif"),
    *("end", "for", "function", "global", "if", "otherwise", "parfor", "persistent", "return"),
    *("spmd", "switch", "try", "while"),
)


def export(path: Path, out: Path | None, formats: Sequence[str]) -> list[Path]:
    """Writes run.mat, and some CSV files for each scheme. Returns their paths."""
    folder, out = RunFolder(path), out or path / "export"
    results = folder.results()
    refuse_links(path, ["export"] if out == path / "export" else [], deep=False)
    solutions = {
        scheme: _solution(folder, scheme, results["config"]) for scheme in results["schemes"]
    }
    with folder.reading("results.json"):
        states = _state_columns(results["config"])
        chosen = (s[f"{end}states"] for s in solutions.values() for end in ends_of(s))
        if states and any(each.max() >= len(states["amplitude"]) for each in chosen):
            raise ValueError
    written = []
    if "csv" in formats:
        config = results["config"]
        first = shard_range(config["realizations"], config["shard"], config["shards"]).start
        for scheme, solution in solutions.items():
            for name, (header, rows) in tables(solution, config, states, first):
                written.append(out / f"{scheme}_{name}.csv")
                write_csv(written[-1], header, rows)
    if "mat" in formats:
        written.append(_write_mat(out / "run.mat", folder, solutions, results, states))
    return written


def _solution(folder: RunFolder, scheme: str, config: dict[str, Any]) -> dict[str, np.ndarray]:
    arrays = folder.solution(scheme, "phases", "power_w", "rates", "status", "bits")
    of_stacks = "states", "receive_phases", "receive_states"
    arrays |= folder.extras(scheme, *of_stacks, *OTHER_ARRAYS, *PER_REALIZATION)
    with folder.reading("results.json"):
        arrays["radiated_w"] = arrays["power_w"] * from_db(config["gain_dbi"])
        arrays |= {"frequencies_hz": np.array(band)} if (band := band_of(config)) else {}
    if (bits := int(arrays["bits"])) and "states" not in arrays:
        for end in ends_of(arrays):
            steps = arrays[f"{end}phases"] / math.tau * 2**bits
            arrays[f"{end}levels"] = np.rint(steps).astype(int)
    return arrays


def _write_mat(
    path: Path,
    folder: RunFolder,
    solutions: dict[str, Any],
    results: dict[str, Any],
    states: Columns,
) -> Path:
    # All as doubles: MATLAB rounds whatever an integer enters, such as 2*pi*levels/2^bits.
    structs = {
        name: {key: 1.0 * array for key, array in solutions[scheme].items()}
        for scheme, name in _matlab_names(list(solutions)).items()
    }
    channels = {"H": folder.channels()} if folder.has("channels.npy") else {}
    parts = (channels, *structs.values())
    if max(sum(array.nbytes for array in part.values()) for part in parts) >= LARGEST_MAT_VARIABLE:
        raise InputError("A .mat variable holds at most 2 GiB. Export with --format csv.")
    with atomic(path) as file:
        others = {"results_json": json.dumps(results)} | _for_matlab(states)
        savemat(file, {**channels, **structs, **others}, long_field_names=True)
    return path


def _matlab_names(schemes: list[str]) -> dict[str, str]:
    """Each scheme's own name, unless that is taken or is none in MATLAB."""
    names: dict[str, str] = {}
    for scheme in schemes:
        name = scheme
        if scheme in TAKEN_IN_MATLAB or not re.fullmatch(r"[A-Za-z]\w{0,62}", scheme, re.ASCII):
            name = "scheme_" + re.sub(r"\W", "_", scheme.lstrip("_")[:40], flags=re.ASCII)
            while name in (*schemes, *names.values()):
                name += "_"
            log.info("In run.mat, the scheme %s is named %s.", scheme, name)
        names[scheme] = name
    return names


def _state_columns(config: dict[str, Any]) -> Columns:
    """What each of the atom's states is, if it has any."""
    if (atom := of_section(config["atom"])) is None:
        return {}
    through = atom.ports(config["hardware"]["frequency_hz"])[0]
    degrees = np.angle(through, deg=True) % 360
    own = {"amplitude": abs(through).tolist(), "phase_deg": degrees.tolist()}
    taken = *PLACE, *own
    return {f"{k} (setting)" if k in taken else k: v for k, v in atom.settings.items()} | own


def _for_matlab(states: Columns) -> dict[str, Any]:
    """A struct of vectors, and of cell arrays for text."""
    fields = {}
    for name, values in states.items():
        field = re.sub(r"^[^A-Za-z]+|_$", "", re.sub(r"[^A-Za-z\d]+", "_", name))[:50] or "setting"
        while field in fields:
            field += "_"
        fields[field] = np.array(values, object if isinstance(values[0], str) else float)
    return {"atom_states": fields} if states else {}
