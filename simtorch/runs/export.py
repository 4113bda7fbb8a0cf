"""A run's solutions for MATLAB, spreadsheets and controllers."""

import json
import logging
import math
import re
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from simtorch.errors import InputError
from simtorch.physics.geometry import Shape
from simtorch.physics.units import from_db
from simtorch.runs.atom import of_section
from simtorch.runs.folder import RunFolder, stored_shapes
from simtorch.runs.shards import shard_range
from simtorch.runs.writing import atomic, refuse_links, write_csv

log = logging.getLogger(__name__)

LARGEST_MAT_VARIABLE = 2**31
PER_REALIZATION = ("status", "bound", "bits_per_joule", "min_rate_under_errors")
PLACE = ("realization", "layer", "atom", "row", "column", "state")
TAKEN_IN_MATLAB = (
    *(
        "H",
        "results_json",
        "atom_states",
        "break",
        "case",
        "catch",
        "classdef",
        "continue",
        "else",
        "elseif",
    ),
    *("end", "for", "function", "global", "if", "otherwise", "parfor", "persistent", "return"),
    *("spmd", "switch", "try", "while"),
)

Columns = dict[str, list[Any]]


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
        if states and any(
            s["states"].max() >= len(states["amplitude"]) for s in solutions.values()
        ):
            raise ValueError
    written = []
    if "csv" in formats:
        config = results["config"]
        shapes = stored_shapes(config)
        sizes = [math.prod(shape) for shape in shapes]
        first = shard_range(config["realizations"], config["shard"], config["shards"]).start
        for scheme, solution in solutions.items():
            written += _write_tables(out, scheme, solution, sizes, first)
            written.append(_write_realizations(out / f"{scheme}_status.csv", solution, first))
            if states:
                table = out / f"{scheme}_states.csv"
                rows = _state_rows(solution["states"], states, shapes, first)
                write_csv(table, [*PLACE, *states], rows)
                written.append(table)
            if "precoder" in solution:
                written.append(_write_precoder(out / f"{scheme}_precoder.csv", solution, first))
    if "mat" in formats:
        written.append(_write_mat(out / "run.mat", folder, solutions, results, states))
    return written


def _solution(folder: RunFolder, scheme: str, config: dict[str, Any]) -> dict[str, np.ndarray]:
    arrays = folder.solution(scheme, "phases", "power_w", "rates", "status", "bits")
    arrays |= folder.extras(
        scheme, "precoder", "uplink", "states", "rates_under_errors", *PER_REALIZATION
    )
    with folder.reading("results.json"):
        arrays["radiated_w"] = arrays["power_w"] * from_db(config["gain_dbi"])
    if (bits := int(arrays["bits"])) and "states" not in arrays:
        arrays["levels"] = np.rint(arrays["phases"] / math.tau * 2**bits).astype(int)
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


def _write_tables(
    out: Path, scheme: str, solution: dict[str, Any], sizes: list[int], first: int
) -> list[Path]:
    kind = "levels" if "levels" in solution else "phases"
    atoms, users = out / f"{scheme}_{kind}.csv", out / f"{scheme}_users.csv"
    write_csv(
        atoms,
        ["realization", "layer", *(f"atom_{atom}" for atom in range(max(sizes)))],
        (
            [index, layer, *row[: sizes[layer]].tolist(), *[""] * (len(row) - sizes[layer])]
            for index, layers in enumerate(solution[kind], start=first)
            for layer, row in enumerate(layers)
        ),
    )
    columns = ("power_w", "rates", "radiated_w")
    write_csv(
        users,
        ["realization", "user", "power_w", "rate", "radiated_w"],
        (
            [first + at[0], at[1], *(float(solution[key][at]) for key in columns)]
            for at in np.ndindex(solution["power_w"].shape)
        ),
    )
    return [atoms, users]


def _write_realizations(path: Path, solution: dict[str, Any], first: int) -> Path:
    columns = {key: solution[key].tolist() for key in PER_REALIZATION if key in solution}
    write_csv(path, ["realization", *columns], zip(count(first), *columns.values()))
    return path


def _state_columns(config: dict[str, Any]) -> Columns:
    """What each of the atom's states is, if it has any."""
    if (atom := of_section(config["atom"])) is None:
        return {}
    through = atom.ports()[0]
    degrees = np.angle(through, deg=True) % 360
    own = {"amplitude": abs(through).tolist(), "phase_deg": degrees.tolist()}
    taken = *PLACE, *own
    return {f"{k} (setting)" if k in taken else k: v for k, v in atom.settings.items()} | own


def _state_rows(
    chosen: np.ndarray, states: Columns, shapes: Sequence[Shape], first: int
) -> Iterator[list[Any]]:
    for (at, layer, atom), state in np.ndenumerate(chosen):
        if state >= 0:
            place = first + at, layer, atom, *divmod(atom, shapes[layer][1]), int(state)
            yield [*place, *(column[state] for column in states.values())]


def _for_matlab(states: Columns) -> dict[str, Any]:
    """A struct of vectors, and of cell arrays for text."""
    fields = {}
    for name, values in states.items():
        field = re.sub(r"^[^A-Za-z]+|_$", "", re.sub(r"[^A-Za-z\d]+", "_", name))[:50] or "setting"
        while field in fields:
            field += "_"
        fields[field] = np.array(values, object if isinstance(values[0], str) else float)
    return {"atom_states": fields} if states else {}


def _write_precoder(path: Path, solution: dict[str, Any], first: int) -> Path:
    entries = np.ndenumerate(solution["precoder"])
    write_csv(
        path,
        ["realization", "antenna", "user", "real", "imag"],
        ([first + at[0], *at[1:], float(value.real), float(value.imag)] for at, value in entries),
    )
    return path
