"""A sweep's curves, or its distributions."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from simtorch.plot.looks import Look, Styling
from simtorch.plot.rates import RESULT, draw_cdf, draw_result
from simtorch.plot.style import CARD_INCHES, COLUMN_INCHES, RC, WARNING, card, save
from simtorch.plot.words import AXIS_UNITS, SAMPLE_LABELS, axis_label, setting_label, value_label
from simtorch.runs.passivity import CREATES_ENERGY, MEANING
from simtorch.runs.rows import FINAL, Row, values_of
from simtorch.solvers.baselines import WITHOUT_STACK

CDF = "cdf"  # as x
MOST_MARKERS, TITLE_LETTERS, LEGEND_LETTERS = 12, 56, 30


@dataclass(frozen=True)
class Curves:
    """A line for each scheme in the ``rows``, and a panel for each y and value of ``panels``."""

    rows: list[Row]
    x: str
    ys: Sequence[str]
    panels: Sequence[str]
    log_y: bool
    styling: Styling

    @rc_context(RC)
    def save(self, stem: Path) -> None:
        """As a PNG and a column-wide PDF."""
        grid = list(product(self._settings(), self.ys))
        columns = 2 if len(grid) > 3 else 1
        inches = COLUMN_INCHES, 1.5 + 1.45 * math.ceil(len(grid) / columns)
        figure = Figure(figsize=inches, layout="constrained")
        handles = self._draw(figure, grid, columns)
        labels = [_wrapped(str(each.get_label())) for each in handles]
        if is_long := max(map(len, labels), default=0) > LEGEND_LETTERS:
            figure.set_figheight(inches[1] + 0.07 * len(labels))
        ncols = 1 if is_long else 2
        figure.legend(handles, labels, loc="outside upper center", ncols=ncols, handlelength=3)
        for suffix in (".png", ".pdf"):
            save(figure, stem.with_name(stem.name + suffix))

    def brief(self) -> Figure:
        """The first y, as a ``card``, which grows if it has many panels."""
        grid = list(product(self._settings(), self.ys[:1]))
        columns = math.ceil(math.sqrt(len(grid)))
        scale = max(1, 0.6 * math.ceil(len(grid) / columns))
        figure = card((scale * CARD_INCHES[0], scale * CARD_INCHES[1]))
        handles = self._draw(figure, grid, columns)
        figure.legend(handles=handles, loc="outside right center", fontsize=6, borderaxespad=0)
        return figure

    def _settings(self) -> list[tuple[Any, ...]]:
        return list(dict.fromkeys(tuple(row[key] for key in self.panels) for row in self.rows))

    def _draw(self, figure: Figure, grid: list[tuple[Any, str]], columns: int) -> list[Line2D]:
        """Returns the lines for the legend."""
        one_y, lines = len({y for _, y in grid}) == 1, math.ceil(len(grid) / columns)
        same_x, same_y = self.x != CDF or one_y, self.x == CDF or one_y
        panels = figure.subplots(
            lines, columns, squeeze=False, sharex=same_x, sharey=same_y
        ).ravel()
        looks = self.styling.looks(row["scheme"] for row in self.rows)
        for index, (axes, (setting, y)) in enumerate(zip(panels, grid, strict=False)):
            self._draw_panel(axes, dict(zip(self.panels, setting, strict=True)), y, looks, columns)
            if same_x and index + columns < len(grid):
                axes.set_xlabel("")
            else:
                axes.tick_params(labelbottom=True)
            if same_y and index % columns:
                axes.set_ylabel("")
        for spare in panels[len(grid) :]:
            spare.remove()
        drawn = {line.get_gid(): line for axes in figure.axes for line in axes.lines}
        return [drawn[name] for name in (*looks, RESULT, MEANING) if name in drawn]

    def _draw_panel(
        self, axes: Axes, setting: dict[str, Any], y: str, looks: dict[str, Look], columns: int
    ) -> None:
        x, names = self.x, self.styling.labels
        inside = [row for row in self.rows if all(row[key] == setting[key] for key in setting)]
        for scheme, look in looks.items():
            points = [row for row in inside if row["scheme"] == scheme and values_of(row, y)]
            if points and x == CDF:
                _draw_distribution(axes, points, y, look)
            elif points:
                # A line is broken where a run lacks it. Steps need not be the same for all.
                lacking = {row[x] for row in inside} - {row[x] for row in points}
                gaps = [{x: at, y: math.nan, "scheme": scheme} for at in lacking if x != "step"]
                _draw_line(axes, points + gaps, x, y, [row[x] for row in self.rows], look)
        parts = [setting_label(key, value, names.get(key)) for key, value in setting.items()]
        fits = len(", ".join(parts)) <= TITLE_LETTERS // columns
        axes.set_title((", " if fits else ",\n").join(parts))
        if x == CDF:
            axes.set(xlabel=names.get(y, SAMPLE_LABELS.get(y, axis_label(y))), ylabel="CDF")
        else:
            axes.set(xlabel=names.get(x, axis_label(x)), ylabel=names.get(y, axis_label(y)))
        axes.set_yscale("log" if self.log_y or (y == "nmse" and x != CDF) else "linear")


def _wrapped(label: str) -> str:
    """To a column's width. Mathematics cannot be broken."""
    return label if "$" in label else textwrap.fill(label, 2 * LEGEND_LETTERS)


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
    (line,) = axes.plot(places, values, gid=points[0]["scheme"], markevery=every, **look.line())
    if np.isnan(values).any():  # a point between two gaps shows only by its marker
        line.set_markevery(1)
    if FINAL + y in points[-1]:
        draw_result(axes, line, points[-1][FINAL + y])
    if points[0]["scheme"] not in WITHOUT_STACK:
        pairs = zip(places, points, strict=True)
        _ring(axes, [(place, row[y]) for place, row in pairs if row.get(CREATES_ENERGY)])


def _ring(axes: Axes, points: list[tuple[float, float]]) -> None:
    """Marks those of stacks that create energy."""
    if points:
        ring: dict[str, Any] = {"markersize": 9, "markerfacecolor": "none", "color": WARNING}
        every = math.ceil(len(points) / MOST_MARKERS)
        axes.plot(*np.transpose(points), "o", label=MEANING, gid=MEANING, markevery=every, **ring)
