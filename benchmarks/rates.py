"""The rates in docs/solvers.md, systems.md and statistical.md. About ten minutes on one core.

python benchmarks/rates.py [joint] [effort] [systems] [efficiency] [statistical]
"""

import sys
import time

import torch

from simtorch import SIMStack, Status, solve, solve_statistical
from simtorch.channels import LocalScattering, Rayleigh
from simtorch.metrics.instantaneous import Consumption
from simtorch.nn.topology import Topology
from simtorch.solvers.baselines import DIGITAL, for_channels, for_fading
from simtorch.solvers.problem import Link
from simtorch.solvers.statistical.problem import Scoring, confidence, statistical_problem


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def mean(values):
    return f"{values.mean():.2f} ± {confidence(values):.2f}"


def timed(stack, channels, *scheme, **options):
    """The solution, and the CPU milliseconds that a realisation took."""
    start = time.process_time()
    solution = solve(stack, channels, *scheme, **options)
    return solution, round(1e3 * (time.process_time() - start) / len(channels), 1)


def scenario(layers, elements=36, users=4, antennas=None, count=200):
    stack = SIMStack(layers, elements, antennas or users)
    return stack, Rayleigh().sample(stack.geometry, users, count, seed=0)


def joint_row(layers=8, elements=36, users=4, dbm=10, bits=8, effort=1, count=200):
    stack, channels = scenario(layers, elements, users, count=count)
    solution, each_ms = timed(stack, channels, bits=bits, power_dbm=dbm, effort=effort)
    rate_of = for_channels(Topology((stack,), users), Link(dbm).snr)
    others = (f"{rate_of[name](channels).mean():.2f}" for name in ("digital", *DIGITAL))
    setting = f"L={layers}, M={elements}, K={users}, {dbm} dBm", bits, effort, count
    row(*setting, mean(solution.min_rate), *others, each_ms)


def joint():
    row(
        "Setting",
        "Bits",
        "Effort",
        "Realisations",
        "`joint`",
        "Bound",
        *DIGITAL,
        "CPU ms a realisation",
    )
    for setting in [{"layers": 1}, {"layers": 4}, {}]:
        joint_row(**setting)
    for setting in [{"elements": 100}, {"dbm": 30}, {"users": 10}]:
        joint_row(layers=4, **setting)
    for bits in (1, 2, 3, 4):
        joint_row(bits=bits)
    joint_row(layers=4, bits=1)


def effort():
    for bits, efforts in [(8, (0.1, 1, 8, 64)), (1, (0.1, 1, 8, 64))]:
        for value in efforts:
            joint_row(bits=bits, effort=value, count=24)


def systems():
    row(
        "Scheme", "Setting", "Minimum rate", "Its own bound", "Spent (dBm)", "Unreachable", "CPU ms"
    )
    cases = [("hybrid", layers, 4, {}) for layers in (1, 2, 4, 8)] + [("hybrid", 4, 8, {})]
    cases += [("hybrid", 4, 4, {"bits": 2}), ("joint", 4, 4, {"direction": "uplink"})]
    cases += [("uplink", 4, 4, {}), ("min_power", 4, 4, {})]
    cases += [("min_power", 4, 4, {"precoder": "digital"}), ("min_power", 4, 4, {"bits": 2})]
    for scheme, layers, antennas, options in cases:
        found, each_ms = timed(*scenario(layers, antennas=antennas), scheme, **options)
        missed = found.status == Status.UNREACHABLE
        spent_dbm = 30 + 10 * found.power_w[~missed].sum(-1).mean().log10()
        bound = "" if found.bound is None else f"{found.bound.mean():.2f}"
        figures = mean(found.min_rate), bound, f"{spent_dbm:.2f}", int(missed.sum()), each_ms
        row(scheme, f"L={layers}, N={antennas}, {options}", *figures)


def efficiency():
    """In Mbit/J. The sweep gets the best of its powers for each realisation."""
    row("Setting", "`energy_efficiency`", "Spent (dBm)", "CPU ms", "Sweep of `sum_rate`", "CPU ms")
    for layers in (1, 4, 8):
        stack, channels = scenario(layers)
        found, each_ms = timed(stack, channels, "energy_efficiency", power_dbm=30)
        sweep = [timed(stack, channels, "sum_rate", power_dbm=dbm) for dbm in range(10, 31, 2)]
        scores = [
            Consumption().bits_per_joule(s.rates, s.power_w, 4, 36 * layers) for s, _ in sweep
        ]
        spent_dbm = 30 + 10 * found.power_w.sum(-1).mean().log10()
        ours = mean(found.bits_per_joule / 1e6), f"{spent_dbm:.1f}", each_ms
        row(
            f"L={layers}",
            *ours,
            mean(torch.stack(scores).amax(0) / 1e6),
            round(sum(t for _, t in sweep)),
        )


def statistical():
    row("Setting", "Paper's bound", "`gp_gd`", "`exact`", "`exact`, 3 bits", "In turn", *DIGITAL)
    settings = [(Rayleigh(), 4, dbm) for dbm in (-40, -30, -20, 0, 10)]
    settings += [(Rayleigh(), 2, 10)] + [(LocalScattering(spread_deg=s), 4, 10) for s in (10, 2)]
    for model, users, dbm in settings:
        stack = SIMStack(antennas=users)
        paper, *ours = (
            solve_statistical(stack, model, scheme, bits=bits, power_dbm=dbm)
            for scheme, bits in [("gp_gd", None), ("exact", None), ("exact", 3)]
        )
        others = for_fading(statistical_problem(stack, model, users, Link(dbm), None, 0, Scoring()))
        rates = [paper.figures["upper_bound"], *(float(p.min_rate) for p in (paper, *ours))]
        rates += [others[name] for name in ("time_division", *DIGITAL)]
        spread = f", spread {model.spread_deg}°" if isinstance(model, LocalScattering) else ""
        row(f"K={users}, {dbm} dBm{spread}", *(f"{rate:.3g}" for rate in rates))


def run(parts, warm_up):
    """Those that the command line names, or all, on one thread and with the kernels loaded."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"Unknown parts {sorted(unknown)}. Choose from: {', '.join(named)}.")
    torch.set_num_threads(1)
    warm_up()
    for name in sys.argv[1:] or named:
        named[name]()


if __name__ == "__main__":
    run([joint, effort, systems, efficiency, statistical], SIMStack().beamformer)
