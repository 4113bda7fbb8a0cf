"""Speed and memory, as ratios measured in one run. Run it on an idle machine.

python benchmarks/speed.py [ROW ...]
"""

import math
import sys
import tempfile
import warnings
from functools import partial
from statistics import mean, median

import numpy as np
import releases
import torch
from floors import USERS, bare_products, peak_flops, timed
from scipy_baseline import LibraryObjective, NumpyObjective, solve_one

from simtorch import SIMStack, solve
from simtorch.channels import Rayleigh
from simtorch.kernels import calls, lanes, threads
from simtorch.kernels.diffraction import BLOCKS
from simtorch.nn.convolution import GridConvolution
from simtorch.nn.propagation import Propagation
from simtorch.physics.diffraction import layer_kernel
from simtorch.power import max_min_power_gp
from simtorch.solvers.problem import Link

STEPS = 40
ONE_THREAD = "import torch; torch.set_num_threads(1); import simtorch\n"


def ratio(function, baseline, repeats):
    """The two take turns, so that both meet the same machine."""
    function(), baseline()
    return median(timed(function)[0] / timed(baseline)[0] for _ in range(repeats))


def scenario(layers, count, elements=36, **geometry):
    stack = SIMStack(layers, elements, USERS, **geometry)
    return stack, Rayleigh().sample(stack.geometry, USERS, count, seed=0)


def in_turns(old, new, jobs):
    """The median of the old release's time over the new one's, and a remark on both."""
    pairs = [(old(*topology, **options), new(*topology, **options)) for *topology, options in jobs]
    assert all(math.isclose(a[2], b[2], rel_tol=1e-5) for a, b in pairs), "not the same channels"
    was, now = (mean(run[1] for run in side) for side in zip(*pairs, strict=True))
    each_ms = 1e3 * median(b[0] for _, b in pairs) / jobs[0][2]
    return median(a[0] / b[0] for a, b in pairs), now, was, f"{each_ms:.1f} ms each"


def before():
    cases = {
        "`joint`, 200 realisations": (12, [(8, 36, 200, {})] * 5),
        "The same at L=4, M=100": (5, [(4, 100, 200, {})] * 3),
        "One realisation": (30, [(8, 36, 1, {"first": first}) for first in range(12)]),
    }
    with releases.solver(releases.before()) as old, releases.solver(releases.NOW) as new:
        for name, (target, jobs) in cases.items():
            factor, now, was, each = in_turns(old, new, jobs)
            measured = f"{factor:.1f} ({each}, rate {now:.3f} against {was:.3f})"
            yield f"{name}, speed against before", f"≥ {target}", measured


def bits():
    with releases.solver(releases.before()) as old, releases.solver(releases.NOW) as new:
        for count, target in [(1, 6.5), (2, 8.3), (3, 9.6)]:
            factor, now, was, _ = in_turns(old, new, [(8, 36, 200, {"bits": count})])
            measured = f"{now:.2f} against {was:.2f}, in {1 / factor:.2f}"
            yield f"Rate at bits={count}, and time over before's", f"≥ {target}, in ≤ 0.5", measured
        for count, target in [(1, 7.1), (2, 8.6)]:
            seconds, rate, _ = new(8, 36, 48, bits=count, effort=64)
            measured = f"{rate:.2f} ({seconds / 48:.1f} s each)"
            yield f"Rate at bits={count} and effort=64, 48 realisations", f"≥ {target}", measured


def robust():
    for layers, options in [(4, {}), (8, {}), (4, {"bits": 2}), (4, {"precoder": "digital"})]:
        stack, channels = scenario(layers, 200)
        pair = (partial(solve, stack, channels, name, **options) for name in ("robust", "joint"))
        setting = ", ".join(f"{key}={value}" for key, value in ({"L": layers} | options).items())
        yield f"`robust` over `joint`, {setting}", "≤ 3", f"{ratio(*pair, 5):.1f}"


def process():
    arguments, pairs = ("mode=instantaneous", "L=8"), []
    for _ in range(3):
        old = releases.train(*arguments, release=releases.before())
        pairs.append((*old, *releases.train(*arguments)))
    _, old_gb, seconds, new_gb = map(median, zip(*pairs, strict=True))
    measured = f"{median(pair[0] / pair[2] for pair in pairs):.1f} ({seconds:.0f} s)"
    yield "`train.py L=8`, the whole process on all cores, speed against before", "≥ 2", measured
    yield "Its peak memory over before's", "≤ 1", f"{new_gb / old_gb:.2f} ({new_gb:.2f} GB)"
    code = ONE_THREAD + "simtorch.SIMStack().beamformer()"
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (releases.process(code, NUMBA_CACHE_DIR=folder)[0] for _ in range(2))
    yield "The first compilation", "< 30 s", f"{cold - warm:.0f} s"


def step():
    for layers, elements, target in [(8, 36, "≤ 0.6"), (4, 100, "")]:
        stack, channels = scenario(layers, 1000, elements)
        search = calls.SearchKernels(Propagation(stack).hardware(USERS), "max_min", np.ones(USERS))
        receivers = (channels * Link().snr ** 0.5).mT.contiguous().numpy()
        start = receivers, torch.rand(1000, search.size).numpy(), np.zeros(1000)
        course = [(STEPS, 0.0, 0, False)], 1.0, [STEPS], lambda _: None
        floor, ratios, shares = bare_products(layers, elements, 1000), [], []
        flops = 1000 * (2 * layers - 2) * BLOCKS * (elements // 4) ** 2 * USERS * 2
        for _ in range(15):
            seconds, (_, running) = timed(search.descend, *start, *course)
            assert running.mean() > 0.99, "a lane that has stopped would make a step look cheap"
            ratios.append(seconds / STEPS / median(floor() for _ in range(5)))
            shares.append((flops * STEPS / seconds, peak_flops()))
        where, peak = f"L={layers}, M={elements}", median(peak for _, peak in shares)
        yield f"One step of `joint` over the products, {where}", target, f"{median(ratios):.2f}"
        measured = f"{median(own / peak for own, peak in shares):.0%} of {peak / 1e9:.0f} GFlop/s"
        yield "Its share of the core's peak arithmetic", "", measured


def passes():
    for layers, elements, target in [(8, 36, 0.9), (4, 100, 1.2)]:
        stack = SIMStack(layers, elements)
        phases = (6 * torch.rand(1000, layers, elements)).requires_grad_()
        upstream = torch.randn_like(stack.beamformer(phases))

        def both_ways(stack=stack, phases=phases, upstream=upstream):
            torch.autograd.grad(stack.beamformer(phases), phases, upstream)

        floor = bare_products(layers, elements, 1000)
        measured = median(timed(both_ways)[0] / floor() for _ in range(100))
        yield (
            f"`beamformer` forward and backward over the products, L={layers}, M={elements}",
            f"≤ {target}",
            f"{measured:.2f}",
        )


def cores():
    stack, channels = scenario(8, 200)

    def on(count):
        with threads.using(count):
            solve(stack, channels)

    yield (
        "`joint` on two threads against one",
        "≥ 1.6",
        f"{ratio(lambda: on(1), lambda: on(2), 15):.2f}",
    )


def scipy():
    stack, channels = scenario(8, 200)
    for objective, target in [(NumpyObjective, "≥ 80"), (LibraryObjective, "≥ 30")]:
        runs = [timed(solve, stack, channels, bits=None) for _ in range(5)]
        seconds, solution = median(run[0] for run in runs), runs[0][1]
        wanted = solution.min_rate[:10].mean()
        for budget in (0.5, 0.7, 1, 1.4, 2):  # the least with which it comes within 0.02
            runs = [timed(solve_one, objective(stack, h), budget) for h in channels[:10]]
            spent, reached = (sum(values) / 10 for values in zip(*runs, strict=True))
            if reached >= wanted - 0.02:
                break
        measured = f"{spent / (seconds / 200):.0f} (rate {reached:.2f} against {wanted:.2f})"
        yield f"SciPy's L-BFGS-B over `joint`, on {objective.__doc__}", target, measured


def gda():
    stack, channels = scenario(8, 200)
    solve(stack, channels[:1], "gp_random")  # builds the GP layer
    seconds, paper = timed(lambda: solve(stack, channels, "gp_gda"))
    effort, wanted = 0.01, paper.min_rate.mean()
    while (trial := timed(solve, stack, channels, effort=effort))[1].min_rate.mean() < wanted:
        effort *= 1.15
    yield (
        "`gp_gda` over `joint` up to the same rate",
        "≥ 10",
        f"{seconds / trial[0]:.0f} (rate {wanted:.2f})",
    )
    alone, _ = timed(lambda: solve(stack, channels[:5], "gp_gda", chunk_size=1))
    yield "`gp_gda` one at a time over batched", "≥ 30", f"{alone / 5 / (seconds / 200):.0f}"
    gains = torch.rand(5, 64, 64, dtype=torch.float64) + 64 * torch.eye(64)
    first, *later = (timed(max_min_power_gp, each, 1.0, 0.1)[0] for each in gains)
    yield (
        "The GP at K=64, its first solve and each later one",
        "",
        f"{first:.1f} s, {median(later):.2f} s",
    )


def fft():
    fast, dense = (SIMStack(4, 4096, propagation=method) for method in ("fft", "dense"))
    phases = 6 * torch.rand(1, 4, 4096)
    error = (fast.beamformer(phases) - dense.beamformer(phases)).norm() / dense.beamformer(
        phases
    ).norm()
    field = torch.randn(16, 4096, dtype=torch.cfloat)
    hop, grid = layer_kernel(fast.geometry, (64, 64), (64, 64), 1.25), (64, 64)
    product, transform = (GridConvolution(hop, grid, grid, way) for way in ("dense", "fft"))
    plain = ratio(lambda: product(field), lambda: transform(field), 20)
    yield "The M x M product over the FFT, M=4096, 16 fields", "≥ 20", f"{plain:.0f}"
    yield "Their relative difference", "≤ 1e-5", f"{error:.0e}"


def memory():
    code = (
        "stack = simtorch.SIMStack(4, 16384)\n"
        "H = simtorch.channels.Rayleigh().sample(stack.geometry, 4, 1)\n"
        "bound = simtorch.metrics.digital_bound(stack, H, 0.0316, 1e-12)\n"
        "assert simtorch.solve(stack, H).min_rate < bound"
    )
    seconds, peak = releases.process(ONE_THREAD + code)
    yield (
        "Peak memory of channel, `joint` and bound, M=16,384",
        "< 2 GB",
        f"{peak:.2f} GB ({seconds:.0f} s)",
    )
    few, many = (
        releases.train(f"realizations={count}", "effort=0.01", "schemes=[joint]")[1]
        for count in (1000, 10_000)
    )
    yield "Peak memory of a run, 10,000 over 1000 realisations", "", f"{many / few:.2f}"


def scaling():
    def step_time(stack, channels):
        seconds, found = timed(solve, stack, channels, bits=None, effort=0.1, starts=1)
        return seconds / found.history["step"].max()

    for name, target, small, large in [
        ("realisations (250 to 2500)", 12, scenario(8, 250), scenario(8, 2500)),
        ("layers (6 to 60)", 12, scenario(6, 100, gaps_wl=0.8), scenario(60, 100, gaps_wl=0.8)),
        ("atoms (1024 to 10,240)", 15, scenario(4, 4, 1024), scenario(4, 4, None, shape=(80, 128))),
    ]:
        measured = median(step_time(*large) / step_time(*small) for _ in range(3))
        yield f"A step with ten times the {name}", f"≤ {target}", f"{measured:.1f}"


PARTS = before, bits, robust, process, step, passes, cores, scipy, gda, fft, memory, scaling
ROWS = {row.__name__: row for row in PARTS}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"Unknown rows {sorted(unknown)}. Choose from: {', '.join(ROWS)}.")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "This stack is not passive")
    SIMStack().beamformer()  # fills the kernels' cache
    print(
        f"{lanes.CPU}, {lanes.WIDTH} lanes, torch {torch.__version__}\n\n"
        "| Measure | Target | Measured |\n| --- | --- | --- |"
    )
    for name in sys.argv[1:] or ROWS:
        for cells in ROWS[name]():
            print(f"| {' | '.join(cells)} |", flush=True)
