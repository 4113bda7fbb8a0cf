"""The tables of docs/wideband.md. About five minutes on one core.

python benchmarks/band.py [rates] [scaling]
"""

from statistics import median

import processes
import torch
from rates import mean, row, run, timed

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.nn.topology import Topology
from simtorch.solvers.baselines import for_channels
from simtorch.solvers.problem import Link

CASES = {
    "L=4, 2 GHz, flat": (4, 2e9, 1),
    "L=4, 400 MHz, four taps": (4, 400e6, 4),
    "L=8, 400 MHz, four taps": (8, 400e6, 4),
}
MEMORY = """
import torch
from band import scenario, timed
torch.set_num_threads(1)
timed(*scenario(4, 400e6, 4, 1, 2)[:2], frequencies_hz=[27.9e9, 28.1e9], effort=0.01)
if {0}:
    stack, channels, band = scenario(4, 400e6, 4, 16, {0})
    timed(stack, channels, frequencies_hz=band)
"""


def scenario(layers, width_hz, taps, count, subcarriers=16):
    stack, model = SIMStack(layers), Rayleigh(tap_delays_s=[t / width_hz for t in range(taps)])
    band = stack.geometry.subcarriers_hz(width_hz, subcarriers)
    return stack, model.sample(stack.geometry, 4, count, seed=0, frequencies_hz=band), band


def rates():
    row(
        "Setting",
        "Bits",
        "`carrier`",
        "With `refit`",
        "`joint`",
        "`hybrid`",
        "Bound",
        "No stack",
        "ms",
    )
    for bits, count in (8, 200), (2, 48), (1, 48):
        for name, case in CASES.items():
            stack, channels, band = scenario(*case, count)
            designs = [("carrier", {}), ("carrier", {"refit": True}), ("joint", {}), ("hybrid", {})]
            found = [
                timed(stack, channels, scheme, bits=bits, frequencies_hz=band, **options)
                for scheme, options in designs
            ]
            rate_of = for_channels(
                Topology((stack,), 4, frequencies_hz=tuple(band.tolist())), Link().snr
            )
            others = (rate_of[each](channels.cdouble()).mean() for each in ("digital", "no_stack"))
            cells = (mean(solution.min_rate) for solution, _ in found)
            row(name, bits, *cells, *(f"{each:.2f}" for each in others), round(found[2][1]))


def scaling():
    def each_ms(subcarriers):
        stack, channels, band = scenario(4, 400e6, 4, 16, subcarriers)
        return timed(stack, channels, frequencies_hz=band)[1]

    def peak_mb(subcarriers):
        return 1e3 * processes.process(MEMORY.format(subcarriers), processes.ROOT / "benchmarks")[1]

    times = [
        median(each) for each in zip(*([each_ms(16), each_ms(160)] for _ in range(3)), strict=True)
    ]
    idle = peak_mb(0)
    memory = [peak_mb(subcarriers) - idle for subcarriers in (16, 160)]
    row("", "F=16", "F=160", "Ratio")
    for name, (few, many) in {
        "CPU ms a realisation": times,
        "Added peak memory (MB)": memory,
    }.items():
        row(name, round(few), round(many), f"{many / few:.1f}")


if __name__ == "__main__":
    run([rates, scaling], lambda: timed(SIMStack(), 1e-4 * torch.eye(4, 36)[None]))
