"""Speed and memory, as ratios measured in one run on one thread. Run it on an idle machine.

python benchmarks/speed.py [ROW ...]
"""

import platform
import subprocess
import sys
import tempfile
import time
import warnings
from statistics import median

import torch
from scipy_baseline import LibraryObjective, NumpyObjective, solve_one
from torch.optim.optimizer import register_optimizer_step_post_hook as after_step
from torch.optim.optimizer import register_optimizer_step_pre_hook as before_step

from simtorch import SIMStack, solve
from simtorch.channels import Rayleigh
from simtorch.nn.convolution import GridConvolution
from simtorch.physics.diffraction import layer_kernel

USERS = 4


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def ratio(function, baseline, repeats):
    """The two take turns, so that both meet the same machine."""
    function(), baseline()
    return median(timed(function)[0] / timed(baseline)[0] for _ in range(repeats))


def bare_products(layers, elements, count):
    """Gives their time at their best: into memory that is already there, and in the cache."""
    field = torch.randn(count * USERS, elements, dtype=torch.cfloat)
    matrix, out = torch.randn(elements, elements, dtype=torch.cfloat), torch.empty_like(field)

    def seconds():
        torch.mm(field, matrix, out=out)
        return timed(lambda: [torch.mm(field, matrix, out=out) for _ in range(2 * layers - 2)])[0]

    return seconds


def scenario(layers, count, elements=36, **geometry):
    stack = SIMStack(layers, elements, USERS, **geometry)
    return stack, Rayleigh().sample(stack.geometry, USERS, count, seed=0)


def step_times(job, floor=lambda: 0):
    """The time of each optimizer step in the job, and the ``floor`` just before each."""
    marks, others = [], []

    def start(*_):
        others.append(floor())
        marks.append(time.perf_counter())

    with before_step(start), after_step(lambda *_: marks.append(time.perf_counter())):
        job()
    return [end - begin for begin, end in zip(marks[::2], marks[1::2], strict=True)], others


def peak_memory_gb(code):
    # getrusage would report this process's peak too, which a child inherits. So this needs Linux.
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        f"import torch; torch.set_num_threads(1)\n{code}\n{report}",
    ]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return int(output.split()[-1]) * 1024 / 1e9


def passes():
    for layers, elements, target in [(8, 36, 1.6), (4, 100, 1.2)]:
        stack = SIMStack(layers, elements)
        phases = (6 * torch.rand(1000, layers, elements)).requires_grad_()
        upstream = torch.randn_like(stack.beamformer(phases))

        def both_ways(stack=stack, phases=phases, upstream=upstream):
            torch.autograd.grad(stack.beamformer(phases), phases, upstream)

        floor = bare_products(layers, elements, 1000)
        measured = median(timed(both_ways)[0] / floor() for _ in range(100))
        yield (
            f"Forward and backward over the products, L={layers}, M={elements}",
            f"<= {target}",
            f"{measured:.2f}",
        )


def step():
    stack, channels = scenario(8, 1000)
    steps, floors = step_times(
        lambda: solve(stack, channels, bits=None, effort=0.1, chunk_size=1000),
        bare_products(8, 36, 1000),
    )
    measured = median(own / floor for own, floor in zip(steps, floors, strict=True))
    yield "One step of `joint` over the products, 1000 realisations", "<= 3", f"{measured:.2f}"


def whole():
    stack, channels = scenario(8, 200)
    floors, products = [], bare_products(8, 36, 200)
    with before_step(lambda *_: floors.append(timed(products))):
        seconds, solution = timed(lambda: solve(stack, channels))
    spent, floors = zip(*floors, strict=True)
    seconds -= sum(spent)
    measured = (
        f"{seconds / median(floors):,.0f} ({seconds:.1f} s, rate {solution.min_rate.mean():.2f})"
    )
    yield "A whole `joint` solve over the products, 200 realisations", "<= 8,000", measured


def scipy():
    stack, channels = scenario(8, 200)
    for objective, target in [(LibraryObjective, ">= 30"), (NumpyObjective, "")]:
        seconds, solution = timed(lambda: solve(stack, channels, bits=None))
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
        ">= 10",
        f"{seconds / trial[0]:.0f} (rate {wanted:.2f})",
    )
    alone, _ = timed(lambda: solve(stack, channels[:5], "gp_gda", chunk_size=1))
    yield "`gp_gda` one at a time over batched", ">= 30", f"{alone / 5 / (seconds / 200):.0f}"


def fft():
    fast, dense = (SIMStack(4, 4096, propagation=method) for method in ("fft", "dense"))
    phases = 6 * torch.rand(1, 4, 4096)
    error = (fast.beamformer(phases) - dense.beamformer(phases)).norm() / dense.beamformer(
        phases
    ).norm()
    tuned = ratio(lambda: dense.beamformer(phases), lambda: fast.beamformer(phases), 20)
    field = torch.randn(16, 4096, dtype=torch.cfloat)
    hop, grid = layer_kernel(fast.geometry, (64, 64), (64, 64), 1.25), (64, 64)
    product, transform = (GridConvolution(hop, grid, grid, way) for way in ("dense", "fft"))
    plain = ratio(lambda: product(field), lambda: transform(field), 20)
    yield "The M x M product over the FFT, M=4096, 16 fields", ">= 20", f"{plain:.0f}"
    yield "`beamformer`, dense by quadrants over FFT, one realisation", "", f"{tuned:.0f}"
    yield "Their relative difference", "<= 1e-5", f"{error:.0e}"


def memory():
    code = (
        "import simtorch; stack = simtorch.SIMStack(4, 16384)\n"
        "H = simtorch.channels.Rayleigh().sample(stack.geometry, 4, 1)\n"
        "bound = simtorch.metrics.digital_bound(stack, H, 0.0316, 1e-12)\n"
        "assert simtorch.solve(stack, H).min_rate < bound"
    )
    seconds, peak = timed(lambda: peak_memory_gb(code))
    yield (
        "Peak memory of channel, `joint` and bound, M=16,384",
        "< 2 GB",
        f"{peak:.2f} GB ({seconds:.0f} s)",
    )
    peaks = []
    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            arguments = [
                "",
                f"realizations={count}",
                "effort=0.01",
                "schemes=[joint]",
                f"hydra.run.dir={folder}",
            ]
            peaks.append(
                peak_memory_gb(
                    f"import sys, simtorch.experiments.cli as c; sys.argv = {arguments}; c.train()"
                )
            )
    yield "Peak memory of a run, 10,000 over 1000 realisations", "", f"{peaks[1] / peaks[0]:.2f}"


def scaling():
    def step_time(stack, channels):
        steps, _ = step_times(lambda: solve(stack, channels, bits=None, effort=0.02, starts=1))
        return median(steps) * -(-len(channels) // 250)

    for name, target, small, large in [
        ("realisations (250 to 2500)", 12, scenario(8, 250), scenario(8, 2500)),
        ("layers (6 to 60)", 12, scenario(6, 100, gaps_wl=0.8), scenario(60, 100, gaps_wl=0.8)),
        ("atoms (1024 to 10,240)", 15, scenario(4, 4, 1024), scenario(4, 4, None, shape=(80, 128))),
    ]:
        measured = median(step_time(*large) / step_time(*small) for _ in range(3))
        yield f"A step with ten times the {name}", f"<= {target}", f"{measured:.1f}"


ROWS = {row.__name__: row for row in (passes, step, whole, scipy, gda, fft, memory, scaling)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"Unknown rows {sorted(unknown)}. Choose from: {', '.join(ROWS)}.")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "This stack is not passive")
    print(
        f"{platform.machine()}, torch {torch.__version__}\n\n"
        "| Measure | Target | Measured |\n| --- | --- | --- |"
    )
    for name in sys.argv[1:] or ROWS:
        for cells in ROWS[name]():
            print(f"| {' | '.join(cells)} |", flush=True)
