"""Drawing what a config's section ``figure`` describes, from a sweep's runs or from one run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simtorch.errors import InputError, check_choice, suggestion, warn
from simtorch.experiments.config.defaults import defaults, is_key
from simtorch.experiments.config.schema import FigureConfig
from simtorch.experiments.loading import FinishedRuns
from simtorch.plot.figures import CDF, Curves, save_comparison
from simtorch.plot.layouts import save_layouts
from simtorch.plot.rates import warn_of_missing_error_rates
from simtorch.plot.style import Styling
from simtorch.runs.folder import USER_POSITIONS, RunFolder
from simtorch.runs.identity import flattened
from simtorch.runs.recorded import layout_of
from simtorch.runs.results import (
    LOSS,
    Results,
    Row,
    all_means,
    compared_field,
    featured_fields,
    reference_names,
    run_fields,
    values_of,
)
from simtorch.runs.writing import write_csv
from simtorch.solvers.fields import MEANS, SAMPLES, UNDER_ERRORS, names_in, reference
from simtorch.solvers.goal_schemes import OUR_METRICS

MOST_MAPS = 12
WITHIN_A_RUN = {"step": "step", CDF: "realization"}  # the rows for an x that is no config key


def gather(
    path: Path, figure: FigureConfig, finished: FinishedRuns | None = None
) -> tuple[Path, Curves]:
    """Write a figure's CSV, PNG and PDF. Return their path without a suffix, and the figure.

    ``finished`` spares opening the runs in ``path`` again.
    """
    styling, finished = check_figure(figure), finished or FinishedRuns(path)
    x, keys, runs = figure.x, list(finished.varied), list(finished.runs.values())
    known = next(iter(finished.configs.values()))
    is_result = x not in known and x in run_fields(runs, MEANS)
    if x not in (None, *WITHIN_A_RUN, *keys) and not is_result:
        keys.append(check_choice("figure.x", x, [*known, *run_fields(runs, MEANS)]))
    rows, only = [], figure.only or {}
    for folder, row in finished.rows(WITHIN_A_RUN.get(str(x), "scheme"), keys or ["L"]):
        if all((finished.configs[folder] | row).get(k) in _listed(v) for k, v in only.items()):
            rows.append(row)
    if not rows:
        why = " A fixed policy has only mean rates: see figure.y=outage_rate." * (x == CDF)
        chosen = f" and only={only}" * bool(only)
        raise InputError(f"No run in {path} has anything to draw for x={x}{chosen}.{why}")
    columns = list(dict.fromkeys(key for row in rows for key in row))
    fields = run_fields(runs, SAMPLES if x == CDF else MEANS)
    drawable = [y for y in dict.fromkeys([*fields, LOSS]) if any(values_of(row, y) for row in rows)]
    if is_result:
        drawable.remove(check_choice("figure.x", x, drawable))
    usual = [y for y in featured_fields(runs) if y in drawable][: 1 if x == CDF else None]
    ys = _listed(figure.y or usual or drawable[:1])
    ys = [check_choice("figure.y", y, drawable) for y in ys]
    stem = path / (CDF if x == CDF and figure.name == FigureConfig.name else str(figure.name))
    cells = ([_cell(row.get(column, "")) for column in columns] for row in rows)
    write_csv(stem.with_name(f"{stem.name}.csv"), columns, cells)
    x = along = x or (keys or ["L"])[0]
    if is_result:  # the points of a line are those of the key with the most values
        along = max(keys or ["L"], key=lambda key: len({row[key] for row in rows}))
    panels = _independent_keys(rows, [] if x == CDF else [along], keys)
    drawn = [row for row in rows if "scheme" in only or reference(row["scheme"]).drawn]
    hidden = [] if figure.references else [name for run in runs for name in reference_names(run)]
    _warn_of_unknown_names(styling, runs)
    shown = {row["scheme"] for row in rows}
    if absent := [str(name) for name in _listed(only.get("scheme", [])) if name not in shown]:
        warn(f"There is no line to draw for {', '.join(absent)}.")
    if x == CDF and UNDER_ERRORS in ys:
        lacking = (row["scheme"] for row in rows if "status" in row and UNDER_ERRORS not in row)
        warn_of_missing_error_rates(lacking)
    curves = Curves(drawn, x, ys, panels, figure.log_y, styling, is_result, hidden)
    curves.save(stem)
    return stem, curves


def draw_run(
    folder: RunFolder, command: str, figure: FigureConfig, alone: bool = True
) -> dict[str, Path]:
    """Draw a finished run's figures, and return their paths by a short title.

    A run that is not ``alone`` is a point of a sweep, which draws the config's ``figure`` itself.
    """
    files, results = {}, folder.results()
    if command != "train":
        styling = check_figure(figure)
        if alone:
            _warn_of_unknown_names(styling, [results])
        files["Plot"] = folder.path / "comparison.png"
        save_comparison(results, styling, files["Plot"], figure.references)
    if alone:
        files |= draw_layouts(folder.path, {folder: results})
    if alone and not is_key(figure.x):
        try:
            files["Figure"] = Path(f"{gather(folder.path, figure)[0]}.png")
        except InputError as error:  # the run itself is whole, and its table has to follow
            warn(f"The figure was not drawn. {error}")
    return files


def draw_layouts(path: Path, runs: Mapping[RunFolder, Results]) -> dict[str, Path]:
    """Draw a map of each distinct network among the runs, and return its path by a short title."""
    layouts = {}
    for folder in (each for each in runs if each.has(USER_POSITIONS)):
        network, users = layout_of(runs[folder]["config"]), folder.mapped(USER_POSITIONS)
        where = len(network.positions_m), network.positions_m.tolist(), network.facing.tolist()
        layouts[where[0], repr((where, users[0].tolist()))] = network, users
    if not layouts:
        return {}
    save_layouts([layouts[key] for key in sorted(layouts)[:MOST_MAPS]], path / "layout.png")
    return {"Layout": path / "layout.png"}


def check_names(figure: FigureConfig, solvers: Mapping[str, Any]) -> None:
    """Refuse an x or a y that no run of these ``solvers`` can have, before any work is done."""
    if any(isinstance(own, Mapping) and "_target_" in own for own in solvers.values()):
        return  # a user's scheme names its metrics only with its solution
    results = [*names_in(SAMPLES if figure.x == CDF else MEANS), *OUR_METRICS]
    for y in _listed(figure.y or []):
        check_choice("figure.y", y, results)
    keys = [*flattened(defaults()), *WITHIN_A_RUN, *results]
    if figure.x is not None and "." not in str(figure.x):
        check_choice("figure.x", figure.x, [key for key in keys if "." not in key])


def check_figure(figure: FigureConfig) -> Styling:
    """Refuse a figure that no sweep could draw, and return its labels, colours and order."""
    if not isinstance(figure.references, bool):
        raise InputError(f"figure.references must be true or false, got {figure.references!r}.")
    if not isinstance(figure.only or {}, Mapping):
        raise InputError("figure.only must map keys to values, as in figure.only={L:[4,8]}.")
    for key, value in {"labels": "Proposed", "colors": "red"}.items():
        if not isinstance(getattr(figure, key), Mapping):
            raise InputError(f"figure.{key} is set by scheme, as in figure.{key}.joint={value}.")
    labels = {name: str(label) for name, label in flattened(figure.labels).items()}
    return Styling(labels, figure.colors, [str(name) for name in _listed(figure.order or [])])


def _warn_of_unknown_names(styling: Styling, runs: list[Results]) -> None:
    """Warn if the styling names something that is no line of the runs, no key and no result."""
    lines = [name for run in runs for name in all_means(run)]
    keys = [key for run in runs for key in flattened(run["config"])]
    known = [*lines, *keys, *run_fields(runs, MEANS), *names_in(SAMPLES), "step", "y", LOSS]
    for key, names in vars(styling).items():
        for name in names:
            if name not in known:
                remark = f"figure.{key} names {name!r}, which these runs do not have."
                warn(remark + suggestion(name, known))


def summary_field(figure: FigureConfig, runs: list[Results]) -> str:
    """Return the figure's first y of which the runs have means, or else one that compares them."""
    known = {name for run in runs for row in all_means(run).values() for name in row}
    chosen = (y for y in _listed(figure.y or []) if y in known)
    return next(chosen, compared_field(runs))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _independent_keys(rows: list[Row], first: list[str], keys: list[str]) -> list[str]:
    """Return each key that tells more rows apart than ``first`` and the earlier keys do."""

    def distinct(chosen: list[str]) -> int:
        return len({tuple(row[key] for key in [*first, *chosen]) for row in rows})

    kept: list[str] = []
    for key in keys:
        if distinct([*kept, key]) > distinct(kept):
            kept.append(key)
    return kept


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.9g}"
    return "null" if value is None else value
