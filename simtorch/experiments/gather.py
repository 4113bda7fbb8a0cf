"""A sweep's runs, or one run, as a CSV and a figure."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simtorch.errors import InputError, check_choice
from simtorch.experiments.config.defaults import defaults
from simtorch.experiments.config.schema import Figure
from simtorch.experiments.table import Table
from simtorch.plot.comparison import save_comparison
from simtorch.plot.curves import CDF, Curves
from simtorch.plot.looks import UNDRAWN, Styling
from simtorch.plot.rates import remark_on_undesigned
from simtorch.plot.words import SAMPLE_LABELS
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import flattened
from simtorch.runs.rows import OF_A_FIT, UNDER_ERRORS, Row, compared, telling_figures, values_of
from simtorch.runs.system import headline
from simtorch.runs.writing import write_csv

DRAWABLE = (
    *("min_rate", "min_rate_under_errors", "sum_rate", "min_max", "jain", "one_minus_gini"),
    *("seconds", "failed", "outage_probability", "outage_rate"),
    *("spent_dbm", "unreachable", "bits_per_joule", *OF_A_FIT),
)
DISTRIBUTED = (*SAMPLE_LABELS, "min_max", "jain", "one_minus_gini", "nmse")
WITHIN_A_RUN = {"step": "step", CDF: "realization"}  # these x are no keys, and need other rows


def gather(path: Path, figure: Figure) -> tuple[Path, Curves]:
    """Writes the CSV, PNG and PDF that a config's ``figure`` describes. Returns their stem too."""
    styling, table = check_figure(figure), Table(path)
    x, keys, runs = figure.x, list(table.varied), list(table.runs.values())
    known = next(iter(table.settings.values()))
    if x not in (None, *WITHIN_A_RUN, *keys):
        keys.append(check_choice("figure.x", x, known))
    rows, only = [], figure.only or {}
    for folder, row in table.rows(WITHIN_A_RUN.get(str(x), "scheme"), keys or ["L"]):
        if all((table.settings[folder] | row).get(k) in _listed(v) for k, v in only.items()):
            rows.append(row)
    if not rows:
        why = " A fixed policy has only mean rates: see figure.y=outage_rate." * (x == CDF)
        chosen = f" and only={only}" * bool(only)
        raise InputError(f"No run in {path} has anything to draw for x={x}{chosen}.{why}")
    columns = list(dict.fromkeys(key for row in rows for key in row))
    drawable = [y for y in _drawable(figure) if any(values_of(row, y) for row in rows)]
    usual = [headline(runs[0]["config"])] if x == CDF else telling_figures(runs)
    ys = _listed(figure.y or [y for y in usual if y in drawable] or drawable[:1])
    ys = [check_choice("figure.y", y, drawable) for y in ys]
    stem = path / (CDF if x == CDF and figure.name == Figure.name else str(figure.name))
    write_csv(
        stem.with_name(f"{stem.name}.csv"),
        columns,
        ([_cell(row.get(c, "")) for c in columns] for row in rows),
    )
    x = x or (keys or ["L"])[0]
    panels = _independent(rows, [] if x == CDF else [x], keys)
    drawn = [row for row in rows if "scheme" in only or row["scheme"] not in UNDRAWN]
    remark_on_styling(styling, runs)
    shown = {row["scheme"] for row in rows}
    if absent := [str(name) for name in _listed(only.get("scheme", [])) if name not in shown]:
        warnings.warn(f"There is no line to draw for {', '.join(absent)}.", stacklevel=1)
    if x == CDF and UNDER_ERRORS in ys:
        remark_on_undesigned(r["scheme"] for r in rows if "status" in r and UNDER_ERRORS not in r)
    curves = Curves(drawn, x, ys, panels, figure.log_y, styling)
    curves.save(stem)
    return stem, curves


def draw_run(
    folder: RunFolder, command: str, figure: Figure, alone: bool = True
) -> dict[str, Path]:
    """Draws what is wanted of a finished run, and names the files. A sweep draws its own figure."""
    files, results = {}, folder.results()
    if command == "evaluate":
        styling = check_figure(figure)
        if alone:
            remark_on_styling(styling, [results])
        files["Plot"] = folder.path / "comparison.png"
        save_comparison(results, styling, files["Plot"])
    if alone and figure.x in WITHIN_A_RUN:
        try:
            files["Figure"] = Path(f"{gather(folder.path, figure)[0]}.png")
        except InputError as error:  # the run itself is whole, and its table has to follow
            warnings.warn(f"The figure was not drawn. {error}", stacklevel=1)
    return files


def check_figure(figure: Figure) -> Styling:
    """Refuses what no sweep could draw."""
    for y in _listed(figure.y or []):
        check_choice("figure.y", y, _drawable(figure))
    keys = [*flattened(defaults()), *WITHIN_A_RUN]
    if figure.x is not None and "." not in str(figure.x):
        check_choice("figure.x", figure.x, [key for key in keys if "." not in key])
    if not isinstance(figure.only or {}, Mapping):
        raise InputError("figure.only must map keys to values, as in figure.only={L:[4,8]}.")
    for key, value in {"labels": "Proposed", "colors": "red"}.items():
        if not isinstance(getattr(figure, key), Mapping):
            raise InputError(f"figure.{key} is set by scheme, as in figure.{key}.joint={value}.")
    labels = {name: str(label) for name, label in flattened(figure.labels).items()}
    return Styling(labels, figure.colors, [str(name) for name in _listed(figure.order or [])])


def remark_on_styling(styling: Styling, runs: list[dict[str, Any]]) -> None:
    """Warns of a name that is neither a line of those runs nor could be along an axis."""
    lines = [name for run in runs for names in compared(run) for name in names]
    keys = [key for run in runs for key in flattened(run["config"])]
    styling.remark_on_unknown([*lines, *keys, *DRAWABLE, *DISTRIBUTED, "step"])


def _drawable(figure: Figure) -> tuple[str, ...]:
    return DISTRIBUTED if figure.x == CDF else DRAWABLE


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _independent(rows: list[Row], first: list[str], keys: list[str]) -> list[str]:
    """Those keys that tell more rows apart than the ``first`` and the ones before them do."""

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
