"""A sweep's curves, or its distributions."""

import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from simtorch.plot.looks import Look, Styling
from simtorch.plot.rates import draw_cdf
from simtorch.plot.style import COLUMN_INCHES, RC, WARNING, save
from simtorch.plot.words import AXIS_UNITS, SAMPLE_LABELS, axis_label, setting_label, value_label
from simtorch.runs.passivity import CREATES_ENERGY, MEANING
from simtorch.runs.rows import Row, values_of
from simtorch.solvers.baselines import WITHOUT_STACK

CDF = "cdf"  # as x
MOST_MARKERS, TITLE_LETTERS = 12, 56


@rc_context(RC)
def plot_curves(
    rows: list[Row],
    x: str,
    ys: Sequence[str],
    panels: Sequence[str],
    log_y: bool,
    styling: Styling,
    stem: Path,
) -> None:
    """Saves a PNG and a column-wide PDF, with a panel for each y and value of ``panels``."""
    settings = list(dict.fromkeys(tuple(row[key] for key in panels) for row in rows))
    grid = list(product(settings, ys))
    columns = 2 if len(grid) > 3 else 1
    lines = math.ceil(len(grid) / columns)
    figure = Figure(figsize=(COLUMN_INCHES, 1.5 + 1.45 * lines), layout="constrained")
    shared = {"sharex": x != CDF or len(ys) == 1, "sharey": x == CDF or len(ys) == 1}
    all_axes = figure.subplots(lines, columns, squeeze=False, **shared).ravel()  # type: ignore[call-overload]
    looks, names = styling.looks(row["scheme"] for row in rows), styling.labels
    for index, (axes, (setting, y)) in enumerate(zip(all_axes, grid, strict=False)):
        inside = [row for row in rows if tuple(row[key] for key in panels) == setting]
        for scheme, look in looks.items():
            points = [row for row in inside if row["scheme"] == scheme and values_of(row, y)]
            if points and x == CDF:
                _draw_distribution(axes, points, y, look)
            elif points:
                _draw_line(axes, points, x, y, [row[x] for row in rows], look)
        parts = [setting_label(k, v, names.get(k)) for k, v in zip(panels, setting, strict=True)]
        fits = len(", ".join(parts)) <= TITLE_LETTERS // columns
        axes.set_title((", " if fits else ",\n").join(parts))
        if x == CDF:
            axes.set(xlabel=names.get(y, SAMPLE_LABELS.get(y, axis_label(y))), ylabel="CDF")
        else:
            axes.set(xlabel=names.get(x, axis_label(x)), ylabel=names.get(y, axis_label(y)))
        axes.set_yscale("log" if log_y or (y == "nmse" and x != CDF) else "linear")
        if shared["sharex"] and index + columns < len(grid):
            axes.set_xlabel("")
        else:
            axes.tick_params(labelbottom=True)
        if shared["sharey"] and index % columns:
            axes.set_ylabel("")
    for spare in all_axes[len(grid) :]:
        spare.remove()
    drawn = {line.get_gid(): line for axes in figure.axes for line in axes.lines}
    handles = [drawn[name] for name in (*looks, MEANING) if name in drawn]
    figure.legend(handles=handles, loc="outside upper center", ncols=2, handlelength=3)
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_name(stem.name + suffix))


def _draw_distribution(axes: Axes, points: list[Row], y: str, look: Look) -> None:
    values = np.array([value for row in points for value in values_of(row, y)])
    draw_cdf(axes, values, look.line() | {"gid": points[0]["scheme"]})
    if points[0].get(CREATES_ENERGY) and points[0]["scheme"] not in WITHOUT_STACK:
        _ring(axes, [(float(np.median(values)), 0.5)])


def _draw_line(
    axes: Axes, points: list[Row], x: str, y: str, every_x: list[Any], look: Look
) -> None:
    if all(isinstance(value, int | float) for value in every_x):
        points = sorted(points, key=lambda row: row[x])
        places = [row[x] for row in points]
        if x in AXIS_UNITS:
            axes.xaxis.set_major_formatter(lambda value, _: value_label(x, value))
        if all(isinstance(value, int) for value in every_x):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    else:
        labels = list(dict.fromkeys(every_x))
        points = sorted(points, key=lambda row: labels.index(row[x]))
        places = [labels.index(row[x]) for row in points]
        axes.set_xticks(range(len(labels)), [value_label(x, each) for each in labels])
    values = np.array([row[y] for row in points])
    errors = np.array([row.get(f"{y}_ci95") or 0 for row in points])
    axes.fill_between(
        places, values - errors, values + errors, color=look.color, alpha=0.2, linewidth=0
    )
    every = math.ceil(len(places) / MOST_MARKERS)
    axes.plot(places, values, gid=points[0]["scheme"], markevery=every, **look.line())
    if points[0]["scheme"] not in WITHOUT_STACK:
        pairs = zip(places, points, strict=True)
        _ring(axes, [(place, row[y]) for place, row in pairs if row.get(CREATES_ENERGY)])


def _ring(axes: Axes, points: list[tuple[float, float]]) -> None:
    """Marks those of stacks that create energy."""
    if points:
        ring: dict[str, Any] = {"markersize": 9, "markerfacecolor": "none", "color": WARNING}
        every = math.ceil(len(points) / MOST_MARKERS)
        axes.plot(*np.transpose(points), "o", label=MEANING, gid=MEANING, markevery=every, **ring)
