"""Exporting a run's solutions for MATLAB, spreadsheets and controllers."""

import json
import logging
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from simtorch.atomic import atomic
from simtorch.errors import InputError
from simtorch.nn.saving import saved_arguments
from simtorch.physics.geometry import Shape
from simtorch.physics.units import from_db
from simtorch.runs.folder import PILOTS, USER_POSITIONS, RunFolder
from simtorch.runs.recorded import (
    STACK_FILES,
    band_of,
    layout_of,
    recorded_atom,
    shard_range,
    stored_shapes,
)
from simtorch.runs.results import OWN_RATES
from simtorch.runs.writing import copy_file, refuse_links, write_csv
from simtorch.solvers.fields import METRICS, SAMPLES, fields_among, metric_key, metric_names
from simtorch.solvers.solution import NETWORK

log = logging.getLogger(__name__)

LARGEST_MAT_VARIABLE = 2**31
STATE_COLUMNS = ("realization", "access_point", "layer", "atom", "row", "column", "state")
OF_PILOTS = {"net_rates": "net_rate", "estimate_errors": "estimate_error"}  # the users' columns
IN_MATLAB = {"H": "channels.npy", "G": "incident.npy", "D": "direct.npy", "users_m": USER_POSITIONS}
TAKEN_IN_MATLAB = (
    *("H", "results_json", "atom_states"),
    *("break", "case", "catch", "classdef", "continue", "else", "elseif"),
    *("end", "for", "function", "global", "if", "otherwise", "parfor", "persistent", "return"),
    *("spmd", "switch", "try", "while"),
)

Exported = dict[str, np.ndarray]
Columns = dict[str, list[Any]]
Table = tuple[Sequence[str], Iterable[Sequence[Any]]]  # the header and the rows


def export(path: Path, out: Path | None, formats: Sequence[str]) -> list[Path]:
    """Write run.mat, several CSV files for each scheme, and any saved stack. Return the paths."""
    folder, out = RunFolder(path), out or path / "export"
    results = folder.results()
    config = results["config"]
    refuse_links(path, ["export"] if out == path / "export" else [], deep=False)
    solutions = {scheme: _exported_arrays(folder, scheme, config) for scheme in results["schemes"]}
    with folder.reading("results.json"):
        states = _state_columns(config)
        chosen = (s[f"{end}states"] for s in solutions.values() for end in _stack_prefixes(s))
        if states and any(each.max() >= len(states["amplitude"]) for each in chosen):
            raise ValueError
    written = []
    if "csv" in formats:
        first = shard_range(config["realizations"], config["shard"], config["shards"]).start
        for scheme, solution in solutions.items():
            for name, (header, rows) in _csv_tables(solution, config, states, first):
                written.append(out / f"{scheme}_{name}.csv")
                write_csv(written[-1], header, rows)
        if folder.has(PILOTS):
            written.append(out / "pilot_settings.csv")
            write_csv(written[-1], *_pilot_table(_with_levels(folder.arrays(PILOTS)), config))
    for name in filter(folder.has, STACK_FILES):
        written.append(out / name)
        copy_file(path / name, out / name)
    if "mat" in formats:
        written.append(out / "run.mat")
        _write_mat(written[-1], folder, solutions, states)
    return written


def _exported_arrays(folder: RunFolder, scheme: str, config: dict[str, Any]) -> Exported:
    names = folder.array_names(f"solutions/{scheme}.npz")
    stored = [*(each.name for each in fields_among(names)), *map(metric_key, metric_names(names))]
    needed = "phases", "power_w", "rates", "status", "bits"
    arrays = folder.solution(scheme, *dict.fromkeys([*needed, *stored]))
    with folder.reading("results.json"):
        arrays["radiated_w"] = arrays["power_w"] * from_db(config["gain_dbi"])
        arrays |= {"frequencies_hz": np.array(band)} if (band := band_of(config)) else {}
    return _with_levels(arrays)


def _with_levels(arrays: Exported) -> Exported:
    if (bits := int(arrays["bits"])) and "states" not in arrays:
        for end in _stack_prefixes(arrays):
            steps = arrays[f"{end}phases"] / math.tau * 2**bits
            arrays[f"{end}levels"] = np.rint(steps).astype(int)
    return arrays


def _write_mat(path: Path, folder: RunFolder, solutions: dict[str, Any], states: Columns) -> None:
    # All as doubles: MATLAB rounds whatever an integer enters, such as 2*pi*levels/2^bits.
    channels = {name: folder.mapped(file) for name, file in IN_MATLAB.items() if folder.has(file)}
    structs: dict[str, Exported] = {}
    if folder.has(USER_POSITIONS):
        layout = layout_of(folder.results()["config"])
        channels |= {"access_points_m": layout.positions_m.numpy(), "facing": layout.facing.numpy()}
    if folder.has(PILOTS):
        structs["pilots"] = {k: 1.0 * v for k, v in _with_levels(folder.arrays(PILOTS)).items()}
    for name in filter(folder.has, STACK_FILES):
        structs[name.removesuffix(".npz")] = _stack_struct(folder.path / name)
    for scheme, name in _matlab_names(list(solutions), [*channels, *structs]).items():
        own = solutions[scheme]
        structs[name] = {k: 1.0 * array for k, array in own.items() if not k.startswith(METRICS)}
        for metric, values in _metrics(own).items():
            structs[name][_field_name(metric, structs[name], "metric")] = values
    parts = (channels, *structs.values())
    if max(sum(array.nbytes for array in part.values()) for part in parts) >= LARGEST_MAT_VARIABLE:
        raise InputError("A .mat variable holds at most 2 GiB. Export with --format csv.")
    with atomic(path) as file:
        others = {"results_json": json.dumps(folder.results())} | _states_struct(states)
        savemat(file, {**channels, **structs, **others}, long_field_names=True)


def _stack_struct(path: Path) -> Exported:
    """Return a saved stack's numbers, with gap l's matrices ``[F, P, P]`` as ``gap_l``."""
    arguments = saved_arguments(path)
    networks = arguments.pop("networks", ())
    struct = {k: np.array(v, float) for k, v in arguments.items() if isinstance(v, list | float)}
    for index, pair in enumerate(networks):
        struct |= zip((f"gap_{index}_hz", f"gap_{index}"), pair or (), strict=False)
    return struct


def _matlab_names(schemes: list[str], inputs: Collection[str]) -> dict[str, str]:
    """Return a variable name for each scheme: its own, unless that is taken or invalid."""
    names: dict[str, str] = {}
    for scheme in schemes:
        name = scheme
        is_taken = scheme in (*TAKEN_IN_MATLAB, *inputs)
        if is_taken or not re.fullmatch(r"[A-Za-z]\w{0,62}", scheme, re.ASCII):
            name = "scheme_" + re.sub(r"\W", "_", scheme.lstrip("_")[:40], flags=re.ASCII)
            while name in (*schemes, *names.values()):
                name += "_"
            log.info("In run.mat, the scheme %s is named %s.", scheme, name)
        names[scheme] = name
    return names


def _state_columns(config: dict[str, Any]) -> Columns:
    """Return the settings, amplitude and phase of each of the atom's states, if it has any."""
    if (atom := recorded_atom(config["atom"])) is None:
        return {}
    through = atom.ports(config["hardware"]["frequency_hz"])[0]
    degrees = np.angle(through, deg=True) % 360
    own = {"amplitude": abs(through).tolist(), "phase_deg": degrees.tolist()}
    taken = *STATE_COLUMNS, *own
    return {f"{k} (setting)" if k in taken else k: v for k, v in atom.settings.items()} | own


def _states_struct(states: Columns) -> dict[str, Any]:
    """Return the variable ``atom_states``: a struct of vectors, and of cell arrays for text."""
    fields: dict[str, Any] = {}
    for name, values in states.items():
        column = np.array(values, object if isinstance(values[0], str) else float)
        fields[_field_name(name, fields, "setting")] = column
    return {"atom_states": fields} if states else {}


def _field_name(name: str, taken: Collection[str], fallback: str) -> str:
    """Return the name as a struct's field can have it, and unlike those ``taken``."""
    field = re.sub(r"^[^A-Za-z]+|_$", "", re.sub(r"[^A-Za-z0-9]+", "_", name))[:50] or fallback
    while field in taken:
        field += "_"
    return field


def _metrics(solution: Exported) -> Exported:
    return {name: solution[metric_key(name)] for name in metric_names(solution)}


def _stack_prefixes(solution: Exported) -> list[str]:
    """Return how the names of the transmitter's arrays begin, and of any receiver's."""
    return [end for end in ("", "receive_") if np.size(solution.get(f"{end}phases", ()))]


def _csv_tables(
    solution: Exported, config: dict[str, Any], states: Columns, first: int
) -> Iterator[tuple[str, Table]]:
    """Yield the name and content of each CSV file. The realisations count from ``first``."""
    network = ["access_point"] * (config["mode"] == NETWORK)
    axes = ["realization", *network]
    for index, end in enumerate(_stack_prefixes(solution)):
        shapes, kind = stored_shapes(config, index), "levels" if "levels" in solution else "phases"
        yield end + kind, _layer_table(solution[end + kind], axes, shapes, first)
        if states:
            chosen = solution[f"{end}states"]
            yield f"{end}states", _state_table(chosen, axes, states, shapes, first)
    band = ["subcarrier"] * ("frequencies_hz" in solution)
    powers = {key: solution[key] for key in ("power_w", "radiated_w")}
    total, radiated = (each.sum(1) if band or network else each for each in powers.values())
    users = {"power_w": total, "rate": solution["rates"], "radiated_w": radiated}
    further = {field.name: solution[field.name] for field in fields_among(solution, SAMPLES)}
    further |= {name: solution[key] for key, name in OF_PILOTS.items() if key in solution}
    further |= _metrics(solution)
    if OWN_RATES in solution:  # its streams need not be its users'
        if total.size:
            yield "streams", _entry_table(["stream"], {key: users[key] for key in powers}, first)
        users = {"rate": users["rate"], OWN_RATES: np.ones(users["rate"].shape, bool)}
        further[OWN_RATES] = users[OWN_RATES][:, 0]
    users |= {name: values for name, values in further.items() if values.ndim == 2}
    yield "users", _entry_table(["user"], users, first)
    if band and total.size:
        hz = np.broadcast_to(solution["frequencies_hz"][:, None], solution["power_w"].shape)
        yield "subcarriers", _entry_table([*band, "user"], {"frequency_hz": hz} | powers, first)
    if network and total.size:
        yield "access_points", _entry_table([*network, "user"], powers, first)
    status = {name: values for name, values in further.items() if values.ndim == 1}
    yield "status", _entry_table([], {"status": solution["status"]} | status, first)
    if "precoder" in solution:
        parts = {"real": solution["precoder"].real, "imag": solution["precoder"].imag}
        yield "precoder", _entry_table([*band, *network, "antenna", "user"], parts, first)


def _entry_table(axes: list[str], columns: Exported, first: int) -> Table:
    """Return a row for each entry of arrays that share a shape: the realisation, and ``axes``."""
    places = np.ndindex(next(iter(columns.values())).shape)
    rows = ([first + at[0], *at[1:], *(c.item(at) for c in columns.values())] for at in places)
    return ["realization", *axes, *columns], rows


def _layer_table(values: np.ndarray, axes: list[str], shapes: Sequence[Shape], first: int) -> Table:
    """Return a row for each layer of ``values [*axes, L, M]``."""
    sizes = [math.prod(shape) for shape in shapes]
    layers = ((at, values[at][: sizes[at[-1]]].tolist()) for at in np.ndindex(values.shape[:-1]))
    rows = ([first + at[0], *at[1:], *row, *[""] * (max(sizes) - len(row))] for at, row in layers)
    return [*axes, "layer", *(f"atom_{atom}" for atom in range(max(sizes)))], rows


def _pilot_table(pilots: Exported, config: dict[str, Any]) -> Table:
    """Return each slot's states, or else its levels, or else its continuous phases."""
    kind = next(name for name in ("states", "levels", "phases") if name in pilots)
    return _layer_table(pilots[kind], ["slot"], stored_shapes(config), 0)


def _state_table(
    chosen: np.ndarray, axes: list[str], states: Columns, shapes: Sequence[Shape], first: int
) -> Table:
    rows = (
        [first + at, *others, layer, atom, *divmod(atom, shapes[layer][1]), int(state)]
        + [column[state] for column in states.values()]
        for (at, *others, layer, atom), state in np.ndenumerate(chosen)
        if state >= 0
    )
    return [*axes, *STATE_COLUMNS[2:], *states], rows
