"""The figures of docs/networks.md, docs/environment.md and docs/pilots.md.

Run it as ``python benchmarks/links.py [networks environment pilots]``, on an idle machine.
"""

import sys
import time

import torch

from simtorch import Errors, SIMStack, design_pilots, solve
from simtorch.channels import Environment, Network, Rayleigh
from simtorch.solvers import references
from simtorch.solvers.fields import confidence

COUNT, USERS = 200, 4


def timed(call, *arguments, repeats=3, **options):
    """The result, and the least CPU milliseconds a realisation of some calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = call(*arguments, **options)
        times.append(1e3 * (time.process_time() - start) / COUNT)
    return result, min(times)


def mean(rates):
    return f"{rates.mean():.2f} ± {confidence(rates):.2f}"


def networks():
    cases = [(count, layers, 4, {}) for layers in (2, 4) for count in (1, 4, 40)]
    cases += [(4, 2, n, {"precoder": "digital"}) for n in (2, 4)] + [(4, 2, 4, {"bits": 2})]
    for count, layers, antennas, options in cases:
        stack = SIMStack(layers, 36, antennas)
        stacks, channels = [stack] * count, Network(count).sample(stack.geometry, USERS, COUNT, 0)
        found, ms = timed(solve, stacks, channels, **options)
        others = references(stacks, channels).values()
        row = [mean(found.min_rate), *(f"{each.mean():.2f}" for each in others), f"{ms:.2g}"]
        yield f"A={count}, L={layers}, N={antennas}, {options}", *row
    for layers in (2, 4):
        stack = SIMStack(layers)
        channels = Rayleigh().sample(stack.geometry, USERS, COUNT, 0)
        yield f"The paper's channels, L={layers}", f"{timed(solve, stack, channels)[1]:.2g}"


def environment():
    for layers, atoms in [(1, 36), (4, 36), (1, 1024)]:
        stack = SIMStack(layers, atoms)
        drawn = Environment().sample(stack.geometry, USERS, COUNT, 0)._asdict()
        found, ms = timed(solve, stack, **drawn, repeats=2)
        precoded = solve(stack, **drawn, precoder="digital")
        direct = references(stack, **drawn)["direct"]
        rates = map(mean, (found.min_rate, precoded.min_rate, direct))
        yield f"L={layers}, M={atoms}", *rates, f"{ms:.2g}"


def pilots():
    stack, model = SIMStack(), Rayleigh()
    channels = model.sample(stack.geometry, USERS, COUNT, 0)
    for slots, options in [(6, {}), (9, {}), (12, {}), (9, {"bits": 2}), (9, {"phases": "random"})]:
        designed, ms = timed(design_pilots, stack, model, USERS, slots, repeats=1, **options)
        estimate, rates = designed.estimate(channels), []
        for errors in (None, estimate.errors):
            found = solve(stack, estimate.channels, errors=errors, bits=designed.bits)
            rates.append(mean(found.under_errors(stack, channels, Errors(), draws=1).min_rate))
        nmse = f"{estimate.nmse_db.max():.1f}"
        yield f"T={slots}, {options}", nmse, *rates, f"{ms * COUNT / 1e3:.1f} s"


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ["networks", "environment", "pilots"]:
        for row in globals()[name]():
            print("|", " | ".join(row), "|", flush=True)
