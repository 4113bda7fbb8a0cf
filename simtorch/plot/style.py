"""Where a picture goes: onto a user's axes, or in a journal's style into a file or an array."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from simtorch.atomic import atomic
from simtorch.errors import InputError

COLUMN_INCHES, CARD_INCHES = 3.5, (3.8, 2.1)
WARNING = "#CC0000"
RC: dict[Any, Any] = {
    "font.size": 8,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "text.usetex": False,  # TeX would run what a stored value says
    "axes.titlesize": 8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": 220,
}
ON_SCREEN: dict[Any, Any] = RC | {
    "font.family": "DejaVu Sans",
    "mathtext.fontset": "dejavusans",
    "font.size": 7,
}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    """The user's axes, or those of a new figure, which pyplot and notebooks then show."""
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which the commands do without

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}.")
    return ax


def card(inches: tuple[float, float] = CARD_INCHES) -> Figure:
    """For a screen. TensorBoard blurs a picture that is larger than its card."""
    return Figure(figsize=inches, dpi=100, layout="constrained")


@rc_context(ON_SCREEN)
def picture(draw: Callable[[], Figure]) -> np.ndarray:
    """That ``card``, as RGB ``[height, width, 3]``."""
    canvas = FigureCanvasAgg(draw())
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


@rc_context(RC)
def save(figure: Figure, path: Path) -> None:
    """Whole or not at all, and with the same bytes each time."""
    with atomic(path) as file:
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        figure.savefig(file, format=path.suffix[1:], metadata=undated)
