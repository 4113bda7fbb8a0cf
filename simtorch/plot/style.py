"""The style of figures: their fonts and sizes, and each scheme's colour, marker and place."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from simtorch.atomic import atomic
from simtorch.errors import InputError
from simtorch.plot.labels import verbatim
from simtorch.solvers.fields import OWN_BOUND

CARD_INCHES = 3.8, 2.1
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
ON_SCREEN = RC.copy()
ON_SCREEN |= {"font.family": "DejaVu Sans", "mathtext.fontset": "dejavusans", "font.size": 7}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    """Return the user's axes, or those of a new figure that pyplot and notebooks then show."""
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which the commands do without

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}.")
    return ax


def card(inches: tuple[float, float] = CARD_INCHES) -> Figure:
    """Return a figure of the size of a card in TensorBoard, which blurs a larger picture."""
    return Figure(figsize=inches, dpi=100, layout="constrained")


@rc_context(ON_SCREEN)
def picture(draw: Callable[[], Figure]) -> np.ndarray:
    """Render the figure that ``draw`` returns for a screen, as RGB ``[height, width, 3]``."""
    canvas = FigureCanvasAgg(draw())
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


@rc_context(RC)
def save(figure: Figure, path: Path) -> None:
    """Write a figure in a journal's style, with the same bytes each time."""
    with atomic(path) as file:
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        figure.savefig(file, format=path.suffix[1:], metadata=undated)


class Look(NamedTuple):
    """How one line is drawn. Its marker and dashes identify it in grey print too."""

    label: str
    color: str
    marker: str
    linestyle: str
    hollow: bool = False

    def line(self) -> dict[str, Any]:
        """Return the look as keywords for Matplotlib's ``plot``."""
        keywords = self._asdict()
        hollow = keywords.pop("hollow")
        return keywords | ({"markerfacecolor": "none", "markersize": 5.5} if hollow else {})


# The colours are from the palettes of Okabe and Ito, and of Tol.
LOOKS = {
    "digital": Look("Upper bound for this SIM", "black", "_", "--"),
    "paper": Look("Paper's bound", "black", "|", "--"),
    "full_digital": Look("$M$ digital antennas", "0.35", "3", "-."),
    "no_stack": Look("$N$ digital antennas, no SIM", "0.35", "+", ":"),
    "direct": Look("Direct link alone", "0.35", "x", ":"),
    "zero_forcing": Look("Zero-forcing, SIM's power", "0.55", "1", ":"),
    "time_division": Look("Users in turn", "0.55", "2", ":"),
    "sum_capacity": Look("Sum-rate bound for this SIM", "black", "4", "--"),
    "wmmse": Look("WMMSE, $M$ antennas", "0.35", "1", "-."),
    "wmmse_no_stack": Look("WMMSE, $N$ antennas, no SIM", "0.35", "2", ":"),
    "wmmse_direct": Look("WMMSE, direct link alone", "0.35", "4", ":"),
    "full_digital_sum": Look("Sum rate, $M$ digital antennas", "0.35", "1", "-."),
    "no_stack_sum": Look("Sum rate, $N$ antennas, no SIM", "0.35", "2", ":"),
    "water_filling": Look("Water-filling, no SIM", "black", "_", "--"),
    "joint": Look("Joint", "#0072B2", "o", "-"),
    "exact": Look("Exact", "#0072B2", "h", "-"),
    "gp_gda": Look("GP + GDA", "#D55E00", "s", "-"),
    "gp_gd": Look("GP + GD, true rate", "#D55E00", "P", "-"),
    "gp_gda_continuous": Look("GP + GDA, continuous", "#E69F00", "D", ":", hollow=True),
    "equal_gda": Look("Equal power + GDA", "#009E73", "^", "-.", hollow=True),
    "gp_random": Look("GP + random", "#CC79A7", "v", "--"),
    "equal_random": Look("Equal power + random", "#56B4E9", "x", "-."),
    "exhaustive": Look("Exhaustive", "#009E73", "*", "-.", hollow=True),
    "sum_rate": Look("Sum rate", "#882255", ">", "--"),
    "alternating": Look("Alternating optimisation", "#D55E00", "D", "-"),
    "refinement": Look("Successive refinement", "#009E73", "^", "-."),
    "codebook": Look("Random codebook", "#56B4E9", "P", ":"),
    "hybrid": Look("Hybrid precoding", "#332288", "d", "-"),
    "robust": Look("Robust", "#AA4499", "H", "-"),
    "carrier": Look("Designed for the carrier", "#D55E00", "v", "--", hollow=True),
    "fit": Look("Fit to the singular values", "#E69F00", "s", "-."),
    "learned": Look("Learned", "#999933", "*", "-"),
    "uplink": Look("Uplink", "#44AA99", "<", "--", hollow=True),
    "min_power": Look("Least power", "#999933", "p", "-"),
    "energy_efficiency": Look("Energy efficiency", "#117733", "X", "-"),
}

# For other schemes: hues at even steps of lightness, so that grey print keeps them apart.
SPARE_COLORS = (
    *("#1B0C5A", "#7A0019", "#00552E", "#8A2BA8", "#9C5A00", "#008B9A"),
    *("#F0527A", "#69A81F", "#9B9BFF", "#F0A830", "#5FDCC8", "#E3D24A"),
)
SPARE_MARKERS = "DPXv^<>*phdso8"
SPARE_DASHES = ("-", "--", "-.", ":")
LUMA = np.array([0.299, 0.587, 0.114])


@dataclass(frozen=True)
class Styling:
    """A user's choices for a figure.

    Attributes:
        labels: For schemes, and for the keys and results along the axes.
        colors: For schemes.
        order: The schemes that come first.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    colors: Mapping[str, Any] = field(default_factory=dict)
    order: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, color in self.colors.items():
            if not is_color_like(color):
                raise InputError(
                    f"figure.colors.{name} must be a colour, such as red or '#0072B2', got "
                    f"{color!r}. In a YAML file, # needs those quotes."
                )
        for name, label in self.labels.items():
            try:
                if label.replace(r"\$", "").count("$") > 1:
                    MathTextParser("path").parse(label)
            except ValueError:
                raise InputError(
                    f"figure.labels.{name} has mathematics that Matplotlib cannot set: {label}. "
                    r"For a dollar sign, write \$."
                ) from None

    def looks(self, schemes: Iterable[str], beside: Collection[Look] = ()) -> dict[str, Look]:
        """Return a look for each of a figure's schemes, in the legend's order.

        Built-in schemes look the same in every figure. Any other differs from the rest, and from
        the lines that it is drawn ``beside``.
        """
        given = dict.fromkeys(schemes)
        names = list(dict.fromkeys(name for name in [*self.order, *LOOKS, *given] if name in given))
        own_bounds = {name + OWN_BOUND: name for name in names if name + OWN_BOUND in names}
        looks = {name: self._customized(name, LOOKS[name]) for name in names if name in LOOKS}
        others = sorted(set(names) - looks.keys() - own_bounds.keys())
        for name, dashes in zip(others, cycle(SPARE_DASHES)):
            usual = _distinct_look([*beside, *looks.values()], verbatim(name), dashes)
            looks[name] = self._customized(name, usual)
        for name, scheme in own_bounds.items():
            usual = Look(f"Upper bound: {looks[scheme].label}", looks[scheme].color, "_", "--")
            looks[name] = self._customized(name, usual)
        if own_bounds and "digital" in looks:
            narrower = LOOKS["digital"]._replace(label="Upper bound, no precoder")
            looks["digital"] = self._customized("digital", narrower)
        return {name: looks[name] for name in names}

    def axis_labels(self, schemes: Collection[str], first_y: str) -> dict[str, str]:
        """Return the labels of keys and results. The label ``y`` is that of the first result.

        A name such as ``sum_rate`` may be a scheme's too, and its label is then only the line's.
        """
        named = {name: label for name, label in self.labels.items() if name not in schemes}
        return named | ({first_y: named["y"]} if "y" in named else {})

    def _customized(self, name: str, usual: Look) -> Look:
        color = to_hex(self.colors[name]) if name in self.colors else usual.color
        return usual._replace(label=self.labels.get(name, usual.label), color=color)


def _distinct_look(others: Collection[Look], label: str, dashes: str) -> Look:
    """Return the least used marker, and the colour farthest from the others', mainly in grey."""
    taken = np.array([to_rgb(look.color) for look in others] + [(1, 1, 1)])

    def distance(color: str) -> float:
        apart = taken - to_rgb(color)
        return float(min(abs(apart @ LUMA) + 0.05 * np.linalg.norm(apart, axis=1)))

    used = [look.marker for look in others]
    marker = min(SPARE_MARKERS, key=used.count)
    return Look(label, max(SPARE_COLORS, key=distance), marker, dashes)
