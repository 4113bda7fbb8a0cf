"""The figures that the commands save: a sweep's curves or CDFs, a run's bars, and a benchmark."""

import math
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from simtorch.errors import warn
from simtorch.plot.labels import AXIS_UNITS, axis_label, panel_label, result_label, value_label
from simtorch.plot.rates import FINAL_RESULT, draw_cdf, draw_result
from simtorch.plot.style import CARD_INCHES, RC, Look, Styling, card, save
from simtorch.runs.recorded import CREATES_ENERGY, ENERGY_WARNING, creates_energy, run_title
from simtorch.runs.results import (
    FINAL,
    Results,
    Row,
    all_means,
    featured_fields,
    reference_names,
    values_of,
)
from simtorch.solvers.fields import CI95, field_named, reference

CDF = "cdf"  # in place of a key along the x axis
COLUMN_INCHES, WARNING_COLOR = 3.5, "#CC0000"
MOST_MARKERS, TITLE_LETTERS, LEGEND_LETTERS = 12, 56, 30
HATCHED: dict[str, Any] = {"color": "white", "edgecolor": "0.4", "hatch": "////"}
RING: dict[str, Any] = {"markersize": 9, "markerfacecolor": "none", "color": WARNING_COLOR}


@dataclass(frozen=True)
class Curves:
    """A figure with a line for each scheme.

    Attributes:
        rows: The data, with the columns ``scheme``, ``x``, ``ys`` and ``panels``.
        x: A config key, a result, ``step`` or ``cdf``.
        ys: The result fields to draw, each in panels of its own.
        panels: Config keys. Each combination of their values gets a panel.
        log_y: Whether the y axes are logarithmic.
        styling: The user's labels, colours and order.
        x_is_result: True if ``x`` is one. A line then joins its points in the order of the rows.
        hidden: Lines that are left out, without changing the looks of the others.
    """

    rows: list[Row]
    x: str
    ys: Sequence[str]
    panels: Sequence[str]
    log_y: bool
    styling: Styling
    x_is_result: bool = False
    hidden: Collection[str] = ()

    @rc_context(RC)
    def save(self, stem: Path) -> None:
        """Write a PNG, and a PDF that is one journal column wide."""
        grid = list(product(self._panel_values(), self.ys))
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
        """Return a small figure of the first y for TensorBoard. It grows with many panels."""
        grid = list(product(self._panel_values(), self.ys[:1]))
        columns = math.ceil(math.sqrt(len(grid)))
        scale = max(1, 0.6 * math.ceil(len(grid) / columns))
        figure = card((scale * CARD_INCHES[0], scale * CARD_INCHES[1]))
        handles = self._draw(figure, grid, columns)
        figure.legend(handles=handles, loc="outside right center", fontsize=6, borderaxespad=0)
        return figure

    def _panel_values(self) -> list[tuple[Any, ...]]:
        return list(dict.fromkeys(tuple(row[key] for key in self.panels) for row in self.rows))

    def _draw(self, figure: Figure, grid: list[tuple[Any, str]], columns: int) -> list[Line2D]:
        """Draw a panel for each entry of the grid, and return the lines for the legend."""
        one_y, lines = len({y for _, y in grid}) == 1, math.ceil(len(grid) / columns)
        same_x, same_y = self.x != CDF or one_y, self.x == CDF or one_y
        panels = figure.subplots(lines, columns, squeeze=False, sharex=same_x, sharey=same_y).flat
        looks = self.styling.looks(row["scheme"] for row in self.rows)
        for index, (axes, (fixed, y)) in enumerate(zip(panels[: len(grid)], grid, strict=True)):
            self._draw_panel(axes, dict(zip(self.panels, fixed, strict=True)), y, looks, columns)
            if same_x and index + columns < len(grid):
                axes.set_xlabel("")
            else:
                axes.tick_params(labelbottom=True)
            if same_y and index % columns:
                axes.set_ylabel("")
        for spare in panels[len(grid) :]:
            spare.remove()
        drawn = {line.get_gid(): line for axes in figure.axes for line in axes.lines}
        return [drawn[name] for name in (*looks, FINAL_RESULT, ENERGY_WARNING) if name in drawn]

    def _draw_panel(
        self, axes: Axes, fixed: dict[str, Any], y: str, looks: dict[str, Look], columns: int
    ) -> None:
        x, names = self.x, self.styling.axis_labels(looks, self.ys[0])
        inside = [row for row in self.rows if all(row[key] == fixed[key] for key in fixed)]
        has_ticks = x != CDF and not self.x_is_result
        places = _places_on_axis(axes, x, [row[x] for row in self.rows]) if has_ticks else {}
        for scheme, look in looks.items():
            points = [row for row in inside if row["scheme"] == scheme and values_of(row, y)]
            if not points or scheme in self.hidden:
                continue
            style = look.line() | {"gid": scheme}
            if x == CDF:
                values = np.array([value for row in points for value in values_of(row, y)])
                draw_cdf(axes, values, style)
                too_high = [(np.median(values), 0.5)] if points[0].get(CREATES_ENERGY) else []
            elif self.x_is_result:
                _draw_trade_off(axes, points, x, y, style)
                too_high = [(p[x], p[y]) for p in points if x in p and p.get(CREATES_ENERGY)]
            else:
                # A line is broken where a run lacks it. Steps need not be the same for all.
                lacking = {row[x] for row in inside} - {row[x] for row in points}
                points += [{x: at, y: math.nan} for at in lacking if x != "step"]
                points.sort(key=lambda row: places[row[x]])
                _draw_line(axes, [places[row[x]] for row in points], points, y, style)
                too_high = [(places[row[x]], row[y]) for row in points if row.get(CREATES_ENERGY)]
            if too_high and reference(scheme).needs_stack:
                (rings,) = axes.plot(*np.transpose(too_high), "o", gid=ENERGY_WARNING, **RING)
                rings.set(label=ENERGY_WARNING, markevery=math.ceil(len(too_high) / MOST_MARKERS))
        parts = [panel_label(key, value, names.get(key)) for key, value in fixed.items()]
        fits = len(", ".join(parts)) <= TITLE_LETTERS // columns
        axes.set_title((", " if fits else ",\n").join(parts))
        if x == CDF:
            axes.set(xlabel=names.get(y, result_label(y, of_mean=False)), ylabel="CDF")
        else:
            along = result_label(x) if self.x_is_result else axis_label(x)
            axes.set(xlabel=names.get(x, along), ylabel=names.get(y, result_label(y)))
        is_log = self.log_y or (field_named(y).logarithmic and x != CDF)
        axes.set_yscale("log" if is_log else "linear")


def _wrapped(label: str) -> str:
    """Wrap a legend's label to the column's width, unless it has mathematics."""
    return label if "$" in label else textwrap.fill(label, 2 * LEGEND_LETTERS)


def _places_on_axis(axes: Axes, x: str, values: list[Any]) -> dict[Any, Any]:
    """Set the ticks for the values of the key ``x``, and return where each lies on the axis."""
    if not all(isinstance(value, int | float) for value in values):
        places = {value: place for place, value in enumerate(dict.fromkeys(values))}
        axes.set_xticks(range(len(places)), [value_label(x, value) for value in places])
        return places
    if x in AXIS_UNITS:
        axes.xaxis.set_major_formatter(lambda value, _: value_label(x, value))
    if all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return {value: value for value in values}


def _draw_line(axes: Axes, at: list[float], rows: list[Row], y: str, style: dict[str, Any]) -> None:
    values = np.array([row[y] for row in rows])
    errors = np.array([row.get(y + CI95) or 0 for row in rows])
    axes.fill_between(at, values - errors, values + errors, color=style["color"], alpha=0.2, lw=0)
    # A point between two gaps shows only by its marker.
    every = 1 if np.isnan(values).any() else math.ceil(len(at) / MOST_MARKERS)
    (line,) = axes.plot(at, values, markevery=every, **style)
    if "step" in rows[-1] and FINAL + y in rows[-1]:
        draw_result(axes, line, rows[-1][FINAL + y])


def _draw_trade_off(axes: Axes, rows: list[Row], x: str, y: str, style: dict[str, Any]) -> None:
    """Draw one result against another, with bars for both intervals. Without x, y is a level."""
    if points := [row for row in rows if x in row]:
        at, values = ([row[name] for row in points] for name in (x, y))
        across, up = ([row.get(name + CI95, 0) for row in points] for name in (x, y))
        axes.errorbar(at, values, up, across, fmt="none", color=style["color"], alpha=0.4, lw=0.8)
        axes.plot(at, values, **style)
    elif np.allclose([row[y] for row in rows], rows[0][y], rtol=1e-3, atol=0):
        axes.axhline(rows[0][y], **style)
    else:
        warn(f"Left out of the figure: {style['gid']}, which has no {x}, and more than one {y}.")


@rc_context(RC)
def save_comparison(results: Results, styling: Styling, path: Path, references: bool) -> None:
    """Write a run's bar chart in a journal's style."""
    save(comparison(results, styling, references=references), path)


def comparison(
    results: Results, styling: Styling, brief: bool = False, references: bool = True
) -> Figure:
    """Draw a bar for each scheme, with its confidence interval, and for each bound and baseline.

    A ``brief`` figure fits a card in TensorBoard, and has only what the run leads with.
    """
    rows = {name: row for name, row in all_means(results).items() if reference(name).drawn}
    hatched, looks = reference_names(results), styling.looks(rows)
    names = [*(name for name in styling.order if name in rows), *rows]
    # A run may have nothing but references.
    names = [name for name in names if references or name not in hatched] or names
    rows = {name: rows[name] for name in names}
    ys = [y for y in featured_fields([results]) if any(y in row for row in rows.values())]
    # Bars start at 0, which a logarithmic axis does not have.
    ys = [y for y in ys if not field_named(y).logarithmic][: 1 if brief else None]
    panels = {y: {name: row for name, row in rows.items() if y in row} for y in ys}
    heights = [0.9 + 0.24 * len(bars) for bars in panels.values()]
    figure = card() if brief else Figure(figsize=(4.5, sum(heights)), layout="constrained")
    ratios = [len(bars) + 0.5 for bars in panels.values()]
    all_axes = figure.subplots(len(panels), squeeze=False, height_ratios=ratios).ravel()
    for axes, (y, bars) in zip(all_axes, panels.items(), strict=True):
        for place, (name, row) in enumerate(bars.items()):
            fill = HATCHED if name in hatched else {"color": looks[name].color}
            drawn = axes.barh(place, row[y], xerr=row.get(y + CI95) or None, **fill)
            axes.bar_label(drawn, [field_named(y).printed(row[y])], padding=3)
        axes.set_yticks(range(len(bars)), [looks[name].label for name in bars])
        axes.invert_yaxis()
        axes.grid(False, axis="y")
        axes.margins(x=0.25 if brief or axes.get_xlim()[0] < 0 else 0.15)
        axes.set_xlabel(styling.axis_labels(rows, ys[0]).get(y, result_label(y)))
    if not brief:
        all_axes[0].set_title(run_title(results["config"], ",\n").replace("$", r"\$"))
    if creates_energy(results):
        warning = ENERGY_WARNING if brief else f"{ENERGY_WARNING}: its rates are too high"
        figure.suptitle(warning, color=WARNING_COLOR, fontsize="medium")
    return figure


@rc_context(RC)
def save_rate_against_time(
    rows: Sequence[tuple[str, Row]], batch: int, title: str, too_high: bool, stem: Path
) -> None:
    """Write a PNG and a PDF with a line through each scheme's rows, for a batch and for one."""
    figure = Figure(figsize=(2 * COLUMN_INCHES, 2.9), layout="constrained")
    looks = Styling().looks(name for name, _ in rows)
    panels = {
        "seconds_per_channel": f"Time for each channel in a batch of {batch} (ms)",
        "seconds_for_one_channel": "Time for one channel alone (ms)",
    }
    for axes, (key, label) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        for name, look in looks.items():
            own = [row for scheme, row in rows if scheme == name]
            times, rates = [1e3 * row[key] for row in own], [row["min_rate"] for row in own]
            style = look.line() | ({"linestyle": "", "markersize": 6} if len(own) == 1 else {})
            axes.errorbar(times, rates, [row["min_rate" + CI95] for row in own], **style)
            for at in {0, len(own) - 1} if "effort" in own[0] else ():
                shift, side = ((2, -10), "left") if at == 0 else ((2, 6), "right")
                text, place = f"effort {own[at]['effort']:g}", (times[at], rates[at])
                axes.annotate(text, place, shift, textcoords="offset points", ha=side, fontsize=7)
        axes.set(xscale="log", xlabel=label)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
    figure.axes[0].set_ylabel(axis_label("min_rate"))
    figure.axes[0].margins(y=0.12)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=min(len(looks), 3))
    warning = f". {ENERGY_WARNING}: its rates are too high" * too_high
    figure.suptitle(
        title + warning, color=WARNING_COLOR if too_high else "black", fontsize="medium"
    )
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_suffix(suffix))
