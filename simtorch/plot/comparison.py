"""The schemes of one run side by side."""

from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from simtorch.plot.style import (
    AXIS_LABELS,
    RC,
    UNDRAWN,
    look,
    save,
    verbatim,
)
from simtorch.runs.folder import RunFolder
from simtorch.runs.rows import compared, number


@rc_context(RC)
def plot_comparison(folder: RunFolder, results: dict[str, Any]) -> None:
    """Saves a bar for each scheme, with its confidence interval, beside bounds and references."""
    schemes, others = compared(results)
    solved = {name: results["schemes"][scheme] for name, scheme in schemes.items()}
    bars = {name: (f["min_rate"], f["min_rate_ci95"]) for name, f in solved.items()}
    bars |= {name: (value, 0) for name, value in others.items() if name not in UNDRAWN}
    figure = Figure(figsize=(4.5, 0.9 + 0.24 * len(bars)), layout="constrained")
    axes = figure.subplots()
    for name, (value, error) in bars.items():
        style = look(name)
        fill: dict[str, Any] = (
            {"color": style.color}
            if name in solved
            else {"color": "white", "edgecolor": "0.4", "hatch": "////"}
        )
        drawn = axes.barh(style.label, value, xerr=error or None, **fill)
        axes.bar_label(drawn, [number(value)], padding=3)
    config = results["config"]
    title = (
        ", ".join(f"${key}$ = {verbatim(config[key])}" for key in "LMK")
        + f", {config['power_dbm']:g} dBm"
    )
    axes.set(title=f"{config['mode'].capitalize()} CSI, {title}", xlabel=AXIS_LABELS["min_rate"])
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.grid(False, axis="y")
    save(figure, folder.path / "comparison.png")
