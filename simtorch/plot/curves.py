"""A sweep's curves."""

import math
import textwrap
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from simtorch.plot.style import (
    AXIS_LABELS,
    COLUMN_INCHES,
    LOOKS,
    RC,
    WARNING,
    Look,
    look,
    save,
    verbatim,
)
from simtorch.runs.passivity import CREATES_ENERGY, MEANING
from simtorch.runs.rows import Row
from simtorch.solvers.baselines import WITHOUT_STACK

MOST_MARKERS, TITLE_LETTERS = 12, 56


@rc_context(RC)
def plot_curves(
    rows: list[Row], x: str, ys: Sequence[str], panels: Sequence[str], log_y: bool, stem: Path
) -> None:
    """Saves a PNG and a column-wide PDF, with a panel for each y and value of ``panels``."""
    settings = list(dict.fromkeys(tuple(row[key] for key in panels) for row in rows))
    grid = list(product(settings, ys))
    columns = 2 if len(grid) > 3 else 1
    lines = math.ceil(len(grid) / columns)
    figure = Figure(figsize=(COLUMN_INCHES, 1.5 + 1.45 * lines), layout="constrained")
    shared = {"sharex": True, "sharey": len(ys) == 1}
    all_axes = figure.subplots(lines, columns, squeeze=False, **shared).ravel()  # type: ignore[call-overload]
    order = {name: place for place, name in enumerate(LOOKS)}
    schemes = sorted({row["scheme"] for row in rows}, key=lambda name: (order.get(name, 99), name))
    for axes, (setting, y) in zip(all_axes, grid, strict=False):
        inside = [row for row in rows if tuple(row[key] for key in panels) == setting]
        for scheme in schemes:
            points = [row for row in inside if row["scheme"] == scheme and row.get(y) is not None]
            if points:
                _draw_line(axes, points, x, y, [row[x] for row in rows], look(scheme, schemes))
        title = ", ".join(
            f"{verbatim(key)} = {verbatim(value)}"
            for key, value in zip(panels, setting, strict=True)
        )
        title = textwrap.fill(title, TITLE_LETTERS // columns, break_long_words=False)
        axes.set(title=title, xlabel=AXIS_LABELS.get(x, verbatim(x)), ylabel=AXIS_LABELS.get(y, y))
        axes.set_yscale("log" if log_y or y == "nmse" else "linear")
        if x == "band.width_hz":
            axes.xaxis.set_major_formatter(lambda hz, _: f"{hz / 1e6:g}")
        if len(ys) == 1 or columns == 1:
            axes.label_outer()
    for spare in all_axes[len(grid) :]:
        spare.remove()
    handles = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    handles = dict(sorted(handles.items(), key=lambda item: item[0] == MEANING))
    figure.legend(
        handles.values(), handles.keys(), loc="outside upper center", ncols=2, handlelength=3
    )
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_name(stem.name + suffix))


def _draw_line(
    axes: Axes, points: list[Row], x: str, y: str, every_x: list[Any], style: Look
) -> None:
    if all(isinstance(value, int | float) for value in every_x):
        points = sorted(points, key=lambda row: row[x])
        places = [row[x] for row in points]
        if all(isinstance(value, int) for value in every_x):
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    else:
        labels = list(dict.fromkeys(every_x))
        points = sorted(points, key=lambda row: labels.index(row[x]))
        places = [labels.index(row[x]) for row in points]
        axes.set_xticks(range(len(labels)), list(map(verbatim, labels)))
    values = np.array([row[y] for row in points])
    errors = np.array([row.get(f"{y}_ci95") or 0 for row in points])
    axes.fill_between(
        places, values - errors, values + errors, color=style.color, alpha=0.2, linewidth=0
    )
    axes.plot(
        places,
        values,
        label=style.label,
        color=style.color,
        marker=style.marker,
        linestyle=style.linestyle,
        markerfacecolor="none" if style.hollow else style.color,
        markersize=5.5 if style.hollow else 4,
        markevery=math.ceil(len(places) / MOST_MARKERS),
    )
    if points[0]["scheme"] not in WITHOUT_STACK:
        pairs = zip(places, points, strict=True)
        _ring(axes, [(place, row[y]) for place, row in pairs if row.get(CREATES_ENERGY)])


def _ring(axes: Axes, points: list[tuple[float, float]]) -> None:
    """Marks those of stacks that create energy."""
    if points:
        ring: dict[str, Any] = {"markersize": 9, "markerfacecolor": "none", "color": WARNING}
        every = math.ceil(len(points) / MOST_MARKERS)
        axes.plot(*np.transpose(points), "o", label=MEANING, markevery=every, **ring)
