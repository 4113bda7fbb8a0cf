"""How each scheme looks in a figure, and in which order they come."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.mathtext import MathTextParser

from simtorch.errors import InputError, suggestion
from simtorch.plot.words import verbatim
from simtorch.runs.rows import OWN_BOUND


class Look(NamedTuple):
    """Marker and dashes tell the schemes apart without the colours: Okabe and Ito's, and Tol's."""

    label: str
    color: str
    marker: str
    linestyle: str
    hollow: bool = False

    def line(self) -> dict[str, Any]:
        """As Matplotlib's keywords."""
        keywords = self._asdict()
        hollow = keywords.pop("hollow")
        return keywords | ({"markerfacecolor": "none", "markersize": 5.5} if hollow else {})


LOOKS = {
    "digital": Look("Upper bound for this SIM", "black", "_", "--"),
    "paper": Look("Paper's bound", "black", "|", "--"),
    "full_digital": Look("$M$ digital antennas", "0.35", "3", "-."),
    "no_stack": Look("$N$ digital antennas, no SIM", "0.35", "+", ":"),
    "zero_forcing": Look("Zero-forcing, SIM's power", "0.55", "1", ":"),
    "time_division": Look("Users in turn", "0.55", "2", ":"),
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
    "hybrid": Look("Hybrid precoding", "#332288", "d", "-"),
    "robust": Look("Robust", "#AA4499", "H", "-"),
    "carrier": Look("Designed for the carrier", "#D55E00", "v", "--", hollow=True),
    "fit": Look("Fit to the singular values", "#E69F00", "s", "-."),
    "uplink": Look("Uplink", "#44AA99", "<", "--", hollow=True),
    "min_power": Look("Least power", "#999933", "p", "-"),
    "energy_efficiency": Look("Energy efficiency", "#117733", "X", "-"),
}
UNDRAWN = ("zero_forcing",)  # beside the digital baselines, it would be taken for one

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
        """Of those that share a figure, in their order. Ours look the same in every figure."""
        first = list(dict.fromkeys([*self.order, *LOOKS]))
        names = sorted(
            dict.fromkeys(schemes), key=lambda n: first.index(n) if n in first else len(first)
        )
        bounded = {name + OWN_BOUND: name for name in names if name + OWN_BOUND in names}
        looks = {name: self._chosen(name, LOOKS[name]) for name in names if name in LOOKS}
        others = sorted(set(names) - looks.keys() - bounded.keys())
        for name, dashes in zip(others, cycle(SPARE_DASHES)):
            usual = _unlike([*beside, *looks.values()], verbatim(name), dashes)
            looks[name] = self._chosen(name, usual)
        for name, scheme in bounded.items():
            own = looks[scheme]
            looks[name] = self._chosen(
                name, Look(f"Upper bound: {own.label}", own.color, "_", "--")
            )
        if bounded and "digital" in looks:
            narrower = LOOKS["digital"]._replace(label="Upper bound, no precoder")
            looks["digital"] = self._chosen("digital", narrower)
        return {name: looks[name] for name in names}

    def remark_on_unknown(self, known: Collection[str]) -> None:
        """Warns of a choice for something that is not among these names."""
        for key in ("labels", "colors", "order"):
            for name in getattr(self, key):
                if name not in known:
                    remark = f"figure.{key} names {name!r}, which these runs do not have."
                    warnings.warn(remark + suggestion(name, known), stacklevel=1)

    def _chosen(self, name: str, usual: Look) -> Look:
        color = to_hex(self.colors[name]) if name in self.colors else usual.color
        return usual._replace(label=self.labels.get(name, usual.label), color=color)


def _unlike(others: Collection[Look], label: str, dashes: str) -> Look:
    """With a marker of its own, and the colour that is farthest from theirs, mainly in grey."""
    taken = np.array([to_rgb(look.color) for look in others] + [(1, 1, 1)])

    def distance(color: str) -> float:
        apart = taken - to_rgb(color)
        return float(min(abs(apart @ LUMA) + 0.05 * np.linalg.norm(apart, axis=1)))

    used = [look.marker for look in others]
    marker = min(SPARE_MARKERS, key=used.count)
    return Look(label, max(SPARE_COLORS, key=distance), marker, dashes)
