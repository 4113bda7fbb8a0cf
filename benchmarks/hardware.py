"""The table and the figure of docs/hardware.md. About five minutes on one core.

python benchmarks/hardware.py [table] [figure]
"""

import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from rates import mean, row, run, scenario, timed

from simtorch import Errors, SIMStack, solve
from simtorch.metrics import power_gains, rates
from simtorch.nn import Atom, PassivityWarning, StateLayer
from simtorch.nn.gaps import PASSIVE_UP_TO
from simtorch.nn.propagation import Propagation
from simtorch.physics.units import watts
from simtorch.plot.style import LOOKS, RC, save
from simtorch.power import max_min_power

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "hardware.png"
BAND_LIMITED = {"diffraction": "band_limited"}


def states(amplitudes, degrees):
    atom = Atom(np.multiply(amplitudes, np.exp(1j * np.radians(degrees))))
    return {"layer": partial(StateLayer, atom=atom)}


def varactor(range_deg):
    return states(1, np.linspace(0, range_deg, 256, endpoint=False))


CASES = {
    "5° in each phase": ((4, 8), Errors(5)),
    "1% dead atoms": ((4, 8), Errors(dead_fraction=0.01)),
    "Estimate at -20 dB": ((4, 8), Errors(estimation_nmse_db=-20)),
    "5° and -20 dB": ((4, 8), Errors(5, 0, -20)),
    "All three": ((4, 8), Errors(5, 0.01, -20)),
    "Band-limited diffraction": ((4, 8, 16), BAND_LIMITED),
    "Return loss of 15 dB": ((4, 8), {"return_loss_db": 15}),
    "Varactor over 270°": ((4, 8), varactor(270)),
    "Uneven 2-bit cell": ((4, 8), states([0.95, 0.8, 0.9, 0.75], [0, 70, 165, 280])),
}
PANELS = {
    "Phase error (degrees)": {x: (4, Errors(x)) for x in (0, 1, 2, 5, 10, 15)},
    "Dead atoms (%)": {x: (4, Errors(dead_fraction=x / 100)) for x in (0, 0.5, 1, 2, 5)},
    "Estimation NMSE (dB)": {x: (4, Errors(0, 0, x)) for x in (-40, -30, -20, -10)},
    "Layers, band-limited": {x: (x, BAND_LIMITED) for x in (2, 4, 6, 8, 12, 16)},
    "Return loss (dB)": {x: (4, {"return_loss_db": x}) for x in (10, 15, 20, 30, 40)},
    "Phase range (degrees)": {x: (4, varactor(x)) for x in (180, 225, 270, 315, 360)},
}


@cache
def ideal_design(layers, count):
    stack, channels = scenario(layers, count=count)
    return stack, channels, solve(stack, channels)


def compared(layers, flaw, count):
    """Minimum rates ``[count]`` on the same draws, and the milliseconds of the last design.

    They are: ideal; that design with the flaw; the same with new powers; and one for the flaw.
    """
    stack, channels, ideal = ideal_design(layers, count)
    if isinstance(flaw, Errors):
        aware, each_ms = timed(stack, channels, errors=flaw)
        left = [found.under_errors(stack, channels, flaw).min_rate for found in (ideal, aware)]
        return ideal.min_rate, left[0], None, left[1], each_ms
    real = SIMStack(layers, **flaw)
    aware, each_ms = timed(real, channels)
    nearest = Propagation(real).grid(8).nearest(ideal.phases)
    gains = power_gains(channels.cdouble() @ real.double().beamformer(nearest))
    noise_w = watts(ideal.noise_dbm)
    refitted = max_min_power(gains, float(ideal.radiated_w[0].sum()), noise_w)
    left = [rates(gains, powers, noise_w).amin(-1) for powers in (ideal.radiated_w, refitted)]
    return ideal.min_rate, *left, aware.min_rate, each_ms


def table():
    row("Imperfection", "L", "Without it", "Ignored", "New powers", "Designed for", "CPU ms")
    for name, (depths, flaw) in CASES.items():
        for layers in depths:
            ideal, *others, each_ms = compared(layers, flaw, 200)
            mark = "*" * (Propagation(SIMStack(layers)).largest_norm > PASSIVE_UP_TO)
            ignored = ("" if each is None else f"{each.mean():.2f}" for each in others[:2])
            row(name, layers, f"{ideal.mean():.2f}{mark}", *ignored, mean(others[2]), each_ms)


@rc_context(RC)
def figure():
    drawing = Figure(figsize=(7.2, 4.4), layout="constrained")
    lines = {
        "Designed for it": (3, LOOKS["joint"]),
        "Ignored": (1, LOOKS["gp_gda"]),
    }
    panels = drawing.subplots(2, 3, sharey=True).ravel()
    for axes, (label, points) in zip(panels, PANELS.items(), strict=True):
        found = [compared(*point, 50) for point in points.values()]
        for name, (column, style) in lines.items():
            values = [float(each[column].mean()) for each in found]
            axes.plot(list(points), values, color=style.color, marker=style.marker, label=name)
        axes.set(xlabel=label, ylim=(0, 12))
    drawing.supylabel("Minimum rate (bit/s/Hz)", fontsize="medium")
    drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save(drawing, FIGURE)


if __name__ == "__main__":
    warnings.simplefilter("ignore", PassivityWarning)
    flaws = Errors(5), {"return_loss_db": 15}
    run([table, figure], lambda: [compared(2, flaw, 1) for flaw in flaws])
