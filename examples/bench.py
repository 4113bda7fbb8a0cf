"""From a drawing to the atoms' states, on a simulated bench: measure, calibrate, solve, export."""

import csv
import math
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import simtorch
from simtorch.nn import Atom, StateLayer

LAYERS, ATOMS, USERS = 4, 36, 4
PROBES_WL = [[x, y, 10.0] for x in (-1.5, 1.5) for y in (-1.5, 1.5)]  # 5 behind the last layer

# A varactor cell, with 64 bias voltages. For a real one, use simtorch.channels.load_atom.
SHARE = np.arange(64) / 64
CELL = Atom(
    (0.95 - 0.1 * np.sin(np.pi * SHARE)) * np.exp(2j * np.pi * SHARE),
    settings={"bias_v": 16 * SHARE},
)
make_stack = partial(simtorch.SIMStack, LAYERS, ATOMS, USERS, layer=partial(StateLayer, atom=CELL))


class Bench:
    """Stands in for your hardware: a stack that was built with errors, and a noisy analyser."""

    def __init__(self):
        self.stack = make_stack(
            gaps_wl=1.25 + 0.03 * torch.randn(LAYERS),
            shifts_wl=0.03 * torch.randn(LAYERS, 2),
            phase_offsets_rad=math.radians(10) * torch.randn(LAYERS, ATOMS),
            amplitudes=10 ** (-torch.rand(LAYERS, ATOMS) / 20),
        )

    def measure(self, phases, snr_db):
        """What each probe gets from each antenna, ``[n, R, N]``."""
        clean = self.stack.field_at(PROBES_WL, torch.eye(USERS), phases[:, None]).mT
        noise = clean.abs().square().mean().sqrt() * 10 ** (-snr_db / 20)
        return clean + noise * torch.randn_like(clean)


def main(settings=100, realizations=100, picture="bench.png"):
    torch.manual_seed(0)
    drawn, bench = make_stack(), Bench()

    # 1. Choose the settings: a random state for every atom.
    levels = drawn.layers[0].levels()
    phases = levels[torch.randint(len(levels), (settings, LAYERS, ATOMS))]

    # 2. Measure. With a power meter, pass measured.abs() ** 2, for three times the settings.
    measured = bench.measure(phases, snr_db=30)

    # 3. Calibrate. The file can be named in a config: python train.py hardware.file=twin.npz
    twin = simtorch.calibrate(drawn, phases, measured, probes_wl=PROBES_WL, snr_db=30)
    twin.save("twin.npz")
    print(f"Error on settings that were held out: {twin.calibration['held_out_error_db']:.1f} dB")

    # 4. Solve, and score each design on the stack that was built.
    channels = simtorch.channels.Rayleigh().sample(drawn.geometry, USERS, realizations, seed=0)
    models = {"the drawing": drawn, "the calibrated stack": twin, "the truth": bench.stack}
    solutions = {name: simtorch.solve(stack, channels) for name, stack in models.items()}
    figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
    means = {}
    for name, solution in solutions.items():
        rates = solution.under_errors(bench.stack, channels, simtorch.Errors(), draws=1).min_rate
        axes.ecdf(rates, label=f"Designed on {name}")
        means[name] = float(rates.mean())
        print(f"Designed on {name}: {means[name]:.2f} bit/s/Hz")
    axes.set(xlabel="Minimum rate of the built stack (bit/s/Hz)", ylabel="CDF")
    axes.legend(loc="center", fontsize="small")
    figure.savefig(picture, dpi=150)

    # 5. Export the first realisation's states for the controller.
    states = solutions["the calibrated stack"].states[0].numpy()
    with Path("states.csv").open("w", newline="") as file:
        rows = (
            (*at, state, CELL.settings["bias_v"][state]) for at, state in np.ndenumerate(states)
        )
        csv.writer(file).writerows([("layer", "atom", "state", "bias_v"), *rows])
    return means


if __name__ == "__main__":
    main()
    print("Saved twin.npz, states.csv and bench.png.")
