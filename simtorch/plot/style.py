"""How each scheme and quantity looks in every figure, and how one is saved."""

import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from simtorch.runs.rows import OWN_BOUND
from simtorch.runs.writing import atomic, printable

COLUMN_INCHES = 3.5
LONGEST_LABEL = 48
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


class Look(NamedTuple):
    """Marker and dashes tell the schemes apart without the colours: Okabe and Ito's, and Tol's."""

    label: str
    color: str
    marker: str
    linestyle: str
    hollow: bool = False


LOOKS = {
    "digital": Look("Upper bound for this SIM", "black", "_", "--"),
    "paper": Look("Paper's bound", "black", "|", "--"),
    "full_digital": Look("$M$ digital antennas", "0.35", "3", "-."),
    "no_stack": Look("$N$ digital antennas, no SIM", "0.35", "+", ":"),
    "zero_forcing": Look("Zero-forcing, SIM's power", "0.55", "1", ":"),
    "time_division": Look("Users in turn", "0.55", "2", ":"),
    "water_filling": Look("Water-filling, no SIM", "black", "_", "--"),
    "joint": Look("Joint (ours)", "#0072B2", "o", "-"),
    "exact": Look("Exact (ours)", "#0072B2", "h", "-"),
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
AXIS_LABELS = {
    "L": "Layers $L$",
    "M": "Atoms a layer $M$",
    "K": "Users $K$",
    "N": "Antennas $N$",
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "bits": "Phase resolution (bits)",
    "step": "Step",
    "min_rate": "Mean min. rate (bit/s/Hz)",
    "min_rate_under_errors": "Under errors (bit/s/Hz)",
    "hardware.return_loss_db": "Return loss (dB)",
    "errors.phase_std_deg": "Phase error (degrees)",
    "errors.estimation_nmse_db": "Estimation error (dB)",
    "sum_rate": "Mean sum rate (bit/s/Hz)",
    "min_max": "Min-max index",
    "jain": "Jain's index",
    "one_minus_gini": "1 $-$ Gini index",
    "seconds": "Time (s)",
    "spent_dbm": "Mean power spent (dBm)",
    "unreachable": "Unreachable realisations",
    "bits_per_joule": "Mean efficiency (bit/J)",
    "band.width_hz": "Bandwidth (MHz)",
    "band.subcarriers": "Subcarriers $F$",
    "channel.delay_spread_s": "Delay spread (s)",
    "receive.L": "Receiving layers",
    "receive.M": "Receiving atoms a layer",
    "nmse": "NMSE of the fit",
    "free_gain_db": "Free gain (dB)",
    "sum_rate_with_free_gain": "With free gain (bit/s/Hz)",
    "solvers.min_power.rate": "Target rate (bit/s/Hz)",
}


def look(scheme: str, beside: Collection[str] = ()) -> Look:
    """A scheme's look, ``beside`` those others. One that is not ours gets a look from its name."""
    bounded = {name + OWN_BOUND: name for name in beside if name + OWN_BOUND in beside}
    if scheme in bounded:
        return Look(
            f"Upper bound for {verbatim(bounded[scheme])}", look(bounded[scheme]).color, "_", "--"
        )
    if scheme == "digital" and bounded:
        return LOOKS[scheme]._replace(label="Upper bound, no precoder")
    number = zlib.crc32(scheme.encode(errors="replace"))
    return LOOKS.get(scheme) or Look(verbatim(scheme), f"C{number % 10}", "<pXd8"[number % 5], "-")


def verbatim(value: object) -> str:
    """A label that shows the value, and that Matplotlib does not take for mathematics."""
    text = printable("null" if value is None else str(value))
    shown = text if len(text) <= LONGEST_LABEL else f"...{text[3 - LONGEST_LABEL :]}"
    return shown.replace("$", r"\$")


def save(figure: Figure, path: Path) -> None:
    """Whole or not at all, and with the same bytes each time."""
    with atomic(path) as file:
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        figure.savefig(file, format=path.suffix[1:], metadata=undated)
