"""The schemes of one run side by side."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from simtorch.plot.looks import UNDRAWN, Look, Styling
from simtorch.plot.style import RC, WARNING, card, save
from simtorch.plot.words import axis_label
from simtorch.runs.passivity import MEANING, creates_energy
from simtorch.runs.rows import compared, figures_of, number, telling_figures
from simtorch.runs.system import described, headline

BAR_LABELS: dict[str, Callable[[float], str]] = {
    "spent_dbm": "{:.2f}".format,
    "unreachable": str,
    "bits_per_joule": EngFormatter(places=2),
}


@rc_context(RC)
def save_comparison(results: dict[str, Any], styling: Styling, path: Path) -> None:
    """In a journal's style."""
    save(comparison(results, styling), path)


def comparison(results: dict[str, Any], styling: Styling, brief: bool = False) -> Figure:
    """A bar for each scheme, with its confidence interval, beside bounds and references.

    A ``brief`` one is a ``card``, and has only the rate.
    """
    schemes, others = compared(results)
    rows = {name: figures_of(results, scheme) for name, scheme in schemes.items()}
    config = results["config"]
    rows |= {name: {headline(config): rate} for name, rate in others.items() if name not in UNDRAWN}
    first = [name for name in styling.order if name in rows]
    rows, looks = {name: rows[name] for name in [*first, *rows]}, styling.looks(rows)
    ys = [y for y in telling_figures([results]) if y != "nmse"]  # a lone bar would show nothing
    panels = {
        y: {name: row for name, row in rows.items() if y in row} for y in ys[: 1 if brief else None]
    }
    heights = [0.9 + 0.24 * len(bars) for bars in panels.values()]
    figure = card() if brief else Figure(figsize=(4.5, sum(heights)), layout="constrained")
    ratios = [len(bars) + 0.5 for bars in panels.values()]
    all_axes = figure.subplots(len(panels), squeeze=False, height_ratios=ratios).ravel()
    for axes, (y, bars) in zip(all_axes, panels.items(), strict=True):
        _draw_bars(axes, bars, y, looks, solved=list(schemes))
        axes.margins(x=0.25 if brief else 0.15)
        axes.set_xlabel(styling.labels.get(y, axis_label(y)))
    if not brief:
        all_axes[0].set_title(described(config, ",\n").replace("$", r"\$"))
    if creates_energy(results):
        figure.suptitle(
            MEANING if brief else f"{MEANING}: its rates are too high",
            color=WARNING,
            fontsize="medium",
        )
    return figure


def _draw_bars(
    axes: Axes, rows: dict[str, dict[str, Any]], y: str, looks: dict[str, Look], solved: list[str]
) -> None:
    for place, (name, row) in enumerate(rows.items()):
        fill: dict[str, Any] = (
            {"color": looks[name].color}
            if name in solved
            else {"color": "white", "edgecolor": "0.4", "hatch": "////"}
        )
        drawn = axes.barh(place, row[y], xerr=row.get(f"{y}_ci95") or None, **fill)
        axes.bar_label(drawn, [BAR_LABELS.get(y, number)(row[y])], padding=3)
    axes.set_yticks(range(len(rows)), [looks[name].label for name in rows])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
