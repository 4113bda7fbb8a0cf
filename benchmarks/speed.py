"""Speed and memory, as ratios measured in one run. Run it on an idle machine.

python benchmarks/speed.py [ROW ...]
"""

import sys
import tempfile
import warnings
from statistics import median

import numpy as np
import processes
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
from simtorch.search.newton import Motion
from simtorch.search.newton_search import step_settings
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


def process():
    seconds, peak = map(median, zip(*(processes.train("L=8") for _ in range(3)), strict=True))
    yield "`train.py L=8`: the whole process, on all cores", f"{seconds:.1f} s, {peak:.2f} GB"
    code = ONE_THREAD + "simtorch.SIMStack().beamformer()"
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (processes.process(code, NUMBA_CACHE_DIR=folder) for _ in range(2))
    yield "Python up to its first `beamformer`", f"{warm[0]:.1f} s, {warm[1]:.2f} GB"
    yield "The first compilation", f"{cold[0] - warm[0]:.0f} s"


def step():
    for layers, elements in [(8, 36), (4, 100)]:
        stack, channels = scenario(layers, 1000, elements)
        hardware, coupling = Propagation(stack).hardware(USERS), np.r_[[0.2] * (layers - 1), 0]
        shape, ratios = (1, USERS, USERS), np.ones(USERS)
        search = calls.SearchKernels(shape, coupling, elements, True, hardware, ratios=ratios)
        receivers = (channels * Link().snr ** 0.5).mT[:, None].contiguous().numpy()
        given = (receivers, None, None), np.ones((1000, STEPS, USERS), np.float32), ()
        floor, ratios, shares = bare_products(layers, elements, 1000), [], []
        leaks = 2 * USERS * (USERS - 1)
        products = (2 * layers - 2) * BLOCKS * (elements // 4) ** 2 * USERS
        flops = 1000 * 2 * (products + layers * elements * leaks * (leaks + 1) // 2)
        for _ in range(15):
            motion = Motion.at_rest(torch.rand(1000, layers, elements), USERS**2, 1.0)
            arrays = [each.numpy() for each in motion]
            seconds, _ = timed(search.descend, *given, arrays, step_settings(STEPS), 1.0)
            ratios.append(seconds / STEPS / median(floor() for _ in range(5)))
            shares.append((flops * STEPS / seconds, peak_flops()))
        where, peak = f"L={layers}, M={elements}", median(peak for _, peak in shares)
        yield f"One step of `joint` over the products, {where}", f"{median(ratios):.2f}"
        measured = f"{median(own / peak for own, peak in shares):.0%} of {peak / 1e9:.0f} GFlop/s"
        yield "Its share of the core's peak arithmetic", measured


def passes():
    for layers, elements in [(8, 36), (4, 100)]:
        stack = SIMStack(layers, elements)
        phases = (6 * torch.rand(1000, layers, elements)).requires_grad_()
        upstream = torch.randn_like(stack.beamformer(phases))

        def both_ways(stack=stack, phases=phases, upstream=upstream):
            torch.autograd.grad(stack.beamformer(phases), phases, upstream)

        floor = bare_products(layers, elements, 1000)
        measured = median(timed(both_ways)[0] / floor() for _ in range(100))
        yield (
            f"`beamformer` forward and backward over the products, L={layers}, M={elements}",
            f"{measured:.2f}",
        )


def cores():
    stack, channels = scenario(8, 200)

    def on(count):
        with threads.using(count):
            solve(stack, channels)

    yield (
        "`joint` on two threads against one",
        f"{ratio(lambda: on(1), lambda: on(2), 15):.2f}",
    )


def scipy():
    stack, channels = scenario(8, 200)
    for objective in NumpyObjective, LibraryObjective:
        runs = [timed(solve, stack, channels, bits=None) for _ in range(5)]
        seconds, solution = median(run[0] for run in runs), runs[0][1]
        wanted = solution.min_rate[:10].mean()
        for budget in (0.5, 0.7, 1, 1.4, 2):  # the least with which it comes within 0.02
            runs = [timed(solve_one, objective(stack, h), budget) for h in channels[:10]]
            spent, reached = (sum(values) / 10 for values in zip(*runs, strict=True))
            if reached >= wanted - 0.02:
                break
        measured = f"{spent / (seconds / 200):.0f} (rate {reached:.2f} against {wanted:.2f})"
        yield f"SciPy's L-BFGS-B over `joint`, on {objective.__doc__}", measured


def gda():
    stack, channels = scenario(8, 200)
    solve(stack, channels[:1], "gp_random")  # builds the GP layer
    seconds, paper = timed(lambda: solve(stack, channels, "gp_gda"))
    effort, wanted = 0.01, paper.min_rate.mean()
    while (trial := timed(solve, stack, channels, effort=effort))[1].min_rate.mean() < wanted:
        effort *= 1.15
    yield (
        "`gp_gda` over `joint` up to the same rate",
        f"{seconds / trial[0]:.0f} (rate {wanted:.2f})",
    )
    alone, _ = timed(lambda: solve(stack, channels[:5], "gp_gda", chunk_size=1))
    yield "`gp_gda` one at a time over batched", f"{alone / 5 / (seconds / 200):.0f}"
    gains = torch.rand(5, 64, 64, dtype=torch.float64) + 64 * torch.eye(64)
    first, *later = (timed(max_min_power_gp, each, 1.0, 0.1)[0] for each in gains)
    yield (
        "The GP at K=64, its first solve and each later one",
        f"{first:.1f} s, {median(later):.2f} s",
    )


def fft():
    fast, dense = (SIMStack(4, 4096, propagation=method) for method in ("fft", "dense"))
    phases = 6 * torch.rand(1, 4, 4096)
    error = (fast.beamformer(phases) - dense.beamformer(phases)).norm() / dense.beamformer(
        phases
    ).norm()
    field = torch.randn(16, 4096, dtype=torch.cfloat)
    grid, offset = (64, 64), torch.tensor([0, 0, 1.25], dtype=torch.float64)
    hop = layer_kernel(fast.geometry, grid, grid, offset)
    product, transform = (GridConvolution(hop, grid, grid, way) for way in ("dense", "fft"))
    plain = ratio(lambda: product(field), lambda: transform(field), 20)
    yield "The M x M product over the FFT, M=4096, 16 fields", f"{plain:.0f}"
    yield "Their relative difference", f"{error:.0e}"


def memory():
    code = (
        "stack = simtorch.SIMStack(4, 16384)\n"
        "H = simtorch.channels.Rayleigh().sample(stack.geometry, 4, 1)\n"
        "bound = simtorch.metrics.digital_bound(stack, H, 0.0316, 1e-12)\n"
        "assert simtorch.solve(stack, H).min_rate < bound"
    )
    seconds, peak = processes.process(ONE_THREAD + code)
    yield (
        "Peak memory of channel, `joint` and bound, M=16,384",
        f"{peak:.2f} GB ({seconds:.0f} s)",
    )
    few, many = (
        processes.train(f"realizations={count}", "effort=0.01", "schemes=[joint]")[1]
        for count in (1000, 10_000)
    )
    yield "Peak memory of a run, 10,000 over 1000 realisations", f"{many / few:.2f}"


def scaling():
    def step_time(stack, channels):
        seconds, found = timed(solve, stack, channels, bits=None, effort=0.1, starts=1)
        return seconds / found.history["step"].max()

    for name, small, large in [
        ("realisations (250 to 2500)", scenario(8, 250), scenario(8, 2500)),
        ("layers (6 to 60)", scenario(6, 100, gaps_wl=0.8), scenario(60, 100, gaps_wl=0.8)),
        ("atoms (1024 to 10,240)", scenario(4, 4, 1024), scenario(4, 4, None, shape=(80, 128))),
    ]:
        measured = median(step_time(*large) / step_time(*small) for _ in range(3))
        yield f"A step with ten times the {name}", f"{measured:.1f}"


PARTS = process, step, passes, cores, scipy, gda, fft, memory, scaling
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
        "| Measure | Measured |\n| --- | --- |"
    )
    for name in sys.argv[1:] or ROWS:
        for cells in ROWS[name]():
            print(f"| {' | '.join(cells)} |", flush=True)
