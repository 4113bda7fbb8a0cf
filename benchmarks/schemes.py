"""The rate and the CPU time of every scheme, on one thread. Run it on an idle machine.

python benchmarks/schemes.py [--against COMMIT] [TEXT ...]

Only the cases whose name holds one of the texts are run. With a commit, each case also runs in that
version of simtorch, in turns with this one: use it to see that a change has made nothing worse.
"""

import argparse
import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import ExitStack
from functools import partial

import torch
from processes import ROOT
from scipy.stats import sem, t

import simtorch
from simtorch import SIMStack, channels

MANY, FEW = 200, 48


def known(scheme, count, measure="min_rate", stack=None, subcarriers=None, **options):
    """Return a function that solves, and gives each realisation's ``measure``."""
    stack, model = SIMStack(**stack or {}), channels.Rayleigh()
    if subcarriers:
        model = channels.Rayleigh(tap_delays_s=[tap / 4e8 for tap in range(4)])
        options["frequencies_hz"] = stack.geometry.subcarriers_hz(4e8, subcarriers)
    band = {key: options[key] for key in options.keys() & {"frequencies_hz"}}
    H = model.sample(stack.geometry, stack.geometry.antennas, count, seed=0, **band)
    return lambda: MEASURES[measure](simtorch.solve(stack, H, scheme, **options))


def two_stacks(scheme, measure, count=MANY, **options):
    stack = SIMStack()
    G = channels.Kronecker().sample(stack.geometry, stack.geometry, count, seed=0)
    solve = partial(simtorch.solve_mimo, stack, stack, G, scheme, **options)
    return lambda: MEASURES[measure](solve())


def policy(scheme):
    solve = partial(simtorch.solve_statistical, SIMStack(), channels.Rayleigh(), scheme)
    return lambda: solve().min_rate[None]


def own_loss():
    stack = SIMStack()
    H = channels.Rayleigh().sample(stack.geometry, 4, FEW, seed=0)

    def loss(V, rows, noise):
        gains = simtorch.metrics.power_gains(H[rows] @ V) / noise[:, None, None]
        return -simtorch.metrics.rates(gains, torch.full((4,), 0.0079), 1e-12).sum(-1)

    return lambda: -simtorch.optimize(stack, loss, FEW, headroom_db=25).loss


def own_sum_rate():
    stack = SIMStack()
    G = channels.Rayleigh().sample(stack.geometry, 4, MANY, seed=0) * 10 ** (105 / 20)

    def loss(Y, rows, shares):
        return -simtorch.metrics.rates(simtorch.metrics.power_gains(Y), shares, 1.0).sum(-1)

    variables = {"shares": simtorch.Powers(4)}
    return lambda: -simtorch.optimize(stack, loss, MANY, receivers=G, variables=variables).loss


def one_at_a_time(step, correlation=0.0, count=FEW):
    """Return a function that gives ``step(stack)`` a sequence of single channels."""
    stack = SIMStack()
    H = channels.Rayleigh().sample(stack.geometry, 4, count + 1, seed=0)
    for now in range(1, count + 1):
        H[now] = correlation * H[now - 1] + (1 - correlation**2) ** 0.5 * H[now]
    solve = step(stack)
    solve(H[0])
    return lambda: torch.stack([solve(each).min_rate for each in H[1:]])


def warm_solver(stack):
    last = [None]

    def solve(H):
        last[0] = simtorch.solve(stack, H, effort=0.01 if last[0] else 1, warm_start=last[0])
        return last[0]

    return solve


def tracker(**options):
    return partial(one_at_a_time, lambda stack: simtorch.Tracker(stack, **options).step, 0.99, 400)


def dft():
    stack = SIMStack(3, shape=[(6, 6), (6, 6), (2, 2)])
    targets = torch.fft.fft(torch.eye(4)).expand(8, 4, 4)
    return lambda: 10 * simtorch.fit(stack, targets).nmse.log10()


MEASURES = {
    "min_rate": lambda found: found.min_rate,
    "under_errors": lambda found: found.min_rate_under_errors,
    "sum_rate": lambda found: found.rates.sum(-1),
    "dbm": lambda found: 10 * found.power_w.sum(-1).log10() + 30,
    "mbit_per_j": lambda found: found.bits_per_joule / 1e6,
    "nmse_db": lambda found: 10 * found.nmse.log10(),
}
PRECODER, UPLINK = {"precoder": "digital"}, {"direction": "uplink"}
REFLECTING = {"return_loss_db": 15, "diffraction": "band_limited"}
TINY = {"layers": 2, "elements": 4, "antennas": 2}
CASES = {
    "`joint`": partial(known, "joint", MANY),
    "`joint`, one channel alone": partial(one_at_a_time, lambda s: partial(simtorch.solve, s)),
    "Moving: a warm `solve` at the least effort": partial(one_at_a_time, warm_solver, 0.99, 400),
    "Moving: `Tracker`": tracker(),
    "Moving: `Tracker`, 2 steps": tracker(steps=2),
    "Moving: `Tracker`, 10 steps": tracker(steps=10),
    "Moving: `Tracker`, 3 bits": tracker(bits=3),
    "Moving: `Tracker`, 1 bit": tracker(bits=1),
    "`joint`, L=8": partial(known, "joint", MANY, stack={"layers": 8}),
    "`joint`, M=100": partial(known, "joint", MANY, stack={"elements": 100}),
    "`joint`, 1 bit": partial(known, "joint", MANY, bits=1),
    "`joint`, torch engine": partial(known, "joint", FEW, engine="torch"),
    "`joint`, return loss of 15 dB": partial(known, "joint", MANY, stack=REFLECTING),
    "`joint`, 16 subcarriers": partial(known, "joint", FEW, subcarriers=16),
    "`carrier`, 16 subcarriers": partial(known, "carrier", FEW, subcarriers=16),
    "`hybrid`": partial(known, "hybrid", MANY),
    "`robust` (under errors)": partial(known, "robust", MANY, "under_errors"),
    "`uplink`": partial(known, "uplink", MANY),
    "`sum_rate` (sum rate)": partial(known, "sum_rate", MANY, "sum_rate"),
    "`sum_rate`, precoder (sum rate)": partial(known, "sum_rate", MANY, "sum_rate", **PRECODER),
    "`sum_rate`, uplink (sum rate)": partial(known, "sum_rate", MANY, "sum_rate", **UPLINK),
    "`maximize`, proportional fairness (sum rate)": partial(
        known, "maximize", MANY, "sum_rate", objective=simtorch.solvers.proportional_fairness
    ),
    "`maximize`, the sum rate at 1 bit": partial(
        known, "maximize", FEW, "sum_rate", objective=lambda rates: rates.sum(-1), bits=1
    ),
    "`min_power` (dBm)": partial(known, "min_power", MANY, "dbm"),
    "`energy_efficiency`, 30 dBm (Mbit/J)": partial(
        known, "energy_efficiency", MANY, "mbit_per_j", power_dbm=30
    ),
    "`gp_gda`": partial(known, "gp_gda", FEW),
    "`gp_gda_continuous`": partial(known, "gp_gda_continuous", FEW),
    "`equal_gda`": partial(known, "equal_gda", FEW),
    "`gp_random`": partial(known, "gp_random", MANY),
    "`equal_random`": partial(known, "equal_random", MANY),
    "`exhaustive`, L=2, M=4, K=2": partial(known, "exhaustive", MANY, stack=TINY),
    "Two stacks: `sum_rate` (sum rate)": partial(two_stacks, "sum_rate", "sum_rate"),
    "Two stacks: `joint`": partial(two_stacks, "joint", "min_rate"),
    "Two stacks: `fit` (NMSE in dB)": partial(two_stacks, "fit", "nmse_db", FEW),
    "Statistical CSI, 3 bits: `exact`": partial(policy, "exact"),
    "Statistical CSI, 3 bits: `gp_gd`": partial(policy, "gp_gd"),
    "`optimize` with `receivers` and `Powers` (sum rate)": own_sum_rate,
    "`optimize` on V, equal powers (sum rate)": own_loss,
    "`fit`, a 4 x 4 DFT (NMSE in dB)": dft,
}


def serve():
    """Run each case that is named on a line of the input, in whichever simtorch was imported."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        try:
            solve, start = CASES[line.strip()](), time.process_time()
        except AttributeError:  # an earlier commit lacks the feature
            print(json.dumps([math.nan, 0, 0, math.nan]), flush=True)
            continue
        values = solve().double()
        seconds, count = time.process_time() - start, len(values)
        interval = t.ppf(0.975, count - 1) * sem(values) if count > 1 else 0.0
        print(
            json.dumps([float(values.mean()), interval, count, 1e3 * seconds / count]), flush=True
        )


def server(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve"]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(folder)}, **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="*")
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    names = [name for name in CASES if any(text in name for text in arguments.texts or [""])]
    header = ["Case", "Realisations", "Result", "CPU ms each"]
    with ExitStack() as held:
        servers = [held.enter_context(server(ROOT))]
        if arguments.against:
            folder = held.enter_context(tempfile.TemporaryDirectory())
            archive = subprocess.check_output(["git", "archive", arguments.against], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
            servers.append(held.enter_context(server(folder)))
            header += [f"Result at {arguments.against}", "CPU ms there"]
        print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
        for name in names:
            # The fastest of a few runs leaves out any compiling and first calls.
            runs = zip(
                *([ask(each, name) for each in servers] for _ in range(arguments.repeats)),
                strict=True,
            )
            best = [min(own, key=lambda run: run[-1]) for own in runs]
            cells = [name, str(best[0][2])]
            for mean, interval, _, ms in best:
                cells += [
                    f"{mean:.3f}" + f" ± {interval:.3f}" * bool(interval),
                    f"{ms:.0f}" if ms > 99 else f"{ms:.3g}",
                ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
