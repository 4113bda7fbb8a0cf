"""The rates that docs/solvers.md and docs/statistical.md give. About ten minutes on one core.

python benchmarks/rates.py [joint] [statistical] [effort]
"""

import sys
import time

import torch

from simtorch import SIMStack, solve, solve_statistical
from simtorch.channels import LocalScattering, Rayleigh
from simtorch.solvers.baselines import DIGITAL, for_channels, for_fading
from simtorch.solvers.problem import Link
from simtorch.solvers.statistical.prepare import Scoring, statistical_problem
from simtorch.solvers.statistical.problem import confidence


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def joint_row(layers=8, elements=36, users=4, dbm=10, bits=8, effort=1, count=200):
    stack = SIMStack(layers, elements, users)
    channels = Rayleigh().sample(stack.geometry, users, count, seed=0)
    start = time.process_time()
    rates = solve(stack, channels, bits=bits, power_dbm=dbm, effort=effort).min_rate
    each_ms = 1e3 * (time.process_time() - start) / count
    rate_of = for_channels(stack, Link(dbm).snr)
    others = (f"{rate_of[name](channels).mean():.2f}" for name in ("digital", *DIGITAL))
    setting = f"L={layers}, M={elements}, K={users}, {dbm} dBm", bits, effort, count
    row(*setting, f"{rates.mean():.2f} ± {confidence(rates):.2f}", *others, f"{each_ms:.0f}")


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


def effort():
    for bits, efforts in [(8, (0.1, 1, 8, 64)), (1, (1, 64))]:
        for value in efforts:
            joint_row(bits=bits, effort=value, count=24)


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


TABLES = {table.__name__: table for table in (joint, effort, statistical)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"Unknown tables {sorted(unknown)}. Choose from: {', '.join(TABLES)}.")
    torch.set_num_threads(1)
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
