"""A sweep's runs as one CSV and one figure."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simtorch.errors import InputError, check_choice
from simtorch.experiments.config.defaults import defaults, usual_values
from simtorch.experiments.config.schema import Figure
from simtorch.plot.curves import plot_curves
from simtorch.plot.style import UNDRAWN
from simtorch.runs import atom
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import flattened, setting
from simtorch.runs.passivity import CREATES_ENERGY, creates_energy
from simtorch.runs.reuse import edited, stored_code
from simtorch.runs.rows import HOW_TO_ADD, OF_A_FIT, Row, final_rows, step_rows, telling_figures
from simtorch.runs.writing import write_csv

DRAWABLE = (
    *("min_rate", "min_rate_under_errors", "sum_rate", "min_max", "jain", "one_minus_gini"),
    *("seconds", "failed", "outage_probability", "outage_rate"),
    *("spent_dbm", "unreachable", "bits_per_joule", *OF_A_FIT),
)
BASELINES = {"no_stack", "water_filling"}  # a run has one, unless it is older than they are
NO_SETTINGS = ("schemes", atom.DOTTED)  # each has its own rows; they follow from atom.file
NEWER = ("solvers.", "engine", "hardware.", "band.", "receive.")  # keys that an older run may lack


def gather(path: Path, figure: Figure) -> Path:
    """Writes the CSV, PNG and PDF that a config's ``figure`` describes. Returns their stem."""
    check_figure(figure)
    runs = _finished_runs(path)
    configs = [_settings(results["config"]) for results in runs.values()]
    keys = [
        key
        for key in dict.fromkeys(k for c in configs for k in c)
        if len({c.get(key) for c in configs}) > 1
    ]
    x, only = figure.x, figure.only or {}
    if x not in (None, "step", *keys):
        keys.append(check_choice("figure.x", x, configs[0]))
    active = {folder: creates_energy(results) for folder, results in runs.items()}
    marks = {f: {CREATES_ENERGY: own} if any(active.values()) else {} for f, own in active.items()}
    rows = [
        {key: config.get(key) for key in keys or ["L"]} | row | marks[folder]
        for (folder, results), config in zip(runs.items(), configs, strict=True)
        for row in (step_rows if x == "step" else final_rows)(folder, results)
        if all((config | row).get(key) in _listed(wanted) for key, wanted in only.items())
    ]
    if not rows:
        raise InputError(f"No run in {path} has anything to draw for x={x} and only={only}.")
    rows.sort(key=lambda row: [_sortable(row[key]) for key in keys])
    columns = list(dict.fromkeys(key for row in rows for key in row))
    ys = figure.y or [y for y in telling_figures(list(runs.values())) if y in columns]
    ys = [check_choice("figure.y", y, [c for c in columns if c in DRAWABLE]) for y in _listed(ys)]
    stem = path / str(figure.name)
    write_csv(
        stem.with_name(f"{stem.name}.csv"),
        columns,
        ([_cell(row.get(c, "")) for c in columns] for row in rows),
    )
    x, *panels = _independent(rows, [x or (keys or ["L"])[0], *keys])
    drawn = [row for row in rows if "scheme" in only or row["scheme"] not in UNDRAWN]
    plot_curves(drawn, x, ys, panels, figure.log_y, stem)
    return stem


def check_figure(figure: Figure) -> None:
    """Refuses what no sweep could draw."""
    for y in _listed(figure.y or []):
        check_choice("figure.y", y, DRAWABLE)
    keys = [*flattened(defaults()), "step"]
    if figure.x is not None and "." not in str(figure.x):
        check_choice("figure.x", figure.x, [key for key in keys if "." not in key])
    if not isinstance(figure.only or {}, Mapping):
        raise InputError("figure.only must map keys to values, as in figure.only={L:[4,8]}.")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _finished_runs(path: Path) -> dict[RunFolder, dict[str, Any]]:
    runs = {}
    for marker in sorted([*path.glob("config.json"), *path.glob("*/config.json")]):
        try:
            runs[RunFolder(marker.parent)] = RunFolder(marker.parent).results()
        except InputError as error:
            warnings.warn(f"Left out: {error}", stacklevel=1)
    if not runs:
        raise InputError(f"{path} holds no finished run. Give the folder of a sweep.")
    if without := sum(BASELINES.isdisjoint(results["references"]) for results in runs.values()):
        warnings.warn(
            f"{without} of the {len(runs)} runs have no digital baselines. {HOW_TO_ADD}",
            stacklevel=1,
        )
    for section in edited(*map(stored_code, runs)):
        warnings.warn(
            f"The runs in {path} were made with different versions of the code of {section}. "
            "Repeat the sweep with all its values.",
            stacklevel=1,
        )
    return runs


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    """Flat, with lists as text."""
    flat = {k: v for k, v in flattened(config).items() if not k.startswith(NO_SETTINGS)}
    usual = usual_values()
    flat |= {key: setting(flat, key, usual) for key in usual if key.startswith(NEWER)}
    return {
        key: json.dumps(value) if isinstance(value, list) else value for key, value in flat.items()
    }


def _independent(rows: list[Row], keys: list[str]) -> list[str]:
    """The first key, and those that tell more rows apart than the ones before them do."""

    def distinct(chosen: list[str]) -> int:
        return len({tuple(row[key] for key in chosen) for row in rows})

    kept = keys[:1]
    for key in keys[1:]:
        if distinct([*kept, key]) > distinct(kept):
            kept.append(key)
    return kept


def _sortable(value: Any) -> tuple[int, Any]:
    return (0, value) if isinstance(value, int | float) else (1, str(value))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.9g}"
    return "null" if value is None else value
