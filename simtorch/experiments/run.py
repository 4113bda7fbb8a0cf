"""Running a scenario into a folder, so that it can be killed at any moment and resumed."""

import math
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor
from tqdm import tqdm

from simtorch.errors import InputError
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import designed_for_errors
from simtorch.experiments.output import board, report
from simtorch.experiments.plugins.source import code_of
from simtorch.experiments.reopen import StoredRun
from simtorch.experiments.robustness import robustness
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.warm_up import warm_up
from simtorch.plot.comparison import plot_comparison
from simtorch.runs import reuse, summary
from simtorch.runs.folder import RunFolder
from simtorch.runs.writing import write_json, write_npy, write_npz
from simtorch.search.record import Progress
from simtorch.solvers import Solution, baselines
from simtorch.solvers.prepare import run_scheme
from simtorch.solvers.scheme import Refinement, Scheme

Task = Callable[[str, int], Any]


def run(command: str, scenario: Scenario, folder: RunFolder, stored: StoredRun | None) -> None:
    """Computes whatever the folder still lacks, and prints its table."""
    config = scenario.config
    taken = [name for name in config.schemes if stored and name in stored.schemes]
    to_solve = scenario.schemes(name for name in config.schemes if name not in taken)
    code = code_of(config, list(to_solve))
    if stored:
        reuse.announce_taken(stored.folder, taken, code)
    data = stored.fingerprint if stored else scenario.fingerprint()
    identity: dict[str, Any] = {"command": command, "config": config.recorded(), "data": data}
    if config.mode != "statistical" and not folder.has("config.json"):
        _check_disk(scenario, folder)

    with folder.claim(identity, usual_values()):
        reuse.set_aside_stale(folder, code)
        reuse.announce(folder, folder.finished)
        if not folder.finished:
            solve = _solve_policies if config.mode == "statistical" else _solve_chunks
            missing = {
                name: each for name, each in to_solve.items() if not folder.has_solution(name)
            }
            warm_up(missing.values(), scenario.job, config.mode)
            solve(scenario, folder, missing)
            engines = {name: each.engine(scenario.job) for name, each in to_solve.items()}
            extras: dict[str, Any] = {"engines": engines}
            if stored:
                engines |= summary.engines([stored.results], taken)
                stored.copy(taken, folder)
            scored = command == "evaluate" or designed_for_errors(identity["config"])
            if scored and config.mode != "mimo":
                extras["robustness"] = robustness(scenario, folder)
            finish(folder, identity, extras)
        folder.drop_chunks()
    report.show(folder)


def finish(folder: RunFolder, identity: dict[str, Any], extras: dict[str, Any]) -> None:
    """Writes what follows from the solutions, and last of all results.json."""
    results = summary.summarize(folder, identity["config"]) | extras
    board.write_run(folder, results)
    if identity["command"] == "evaluate":
        plot_comparison(folder, results)
    write_json(folder.path / "results.json", results)


def _solve_chunks(scenario: Scenario, folder: RunFolder, schemes: dict[str, Scheme]) -> None:
    rates = baselines.for_channels(scenario.job, scenario.link.snr)
    with _progress_bar(len(schemes) * len(scenario.indices)) as task:
        for indices in scenario.chunks():
            chunk = folder.chunk(indices)
            channels = scenario.channels(indices)
            if not chunk.has("channels.npy"):
                write_npy(chunk.path / "channels.npy", channels.numpy())
            if not chunk.has("bounds.npz") or rates.keys() - chunk.names_in("bounds.npz"):
                others = {name: rate(channels).numpy(force=True) for name, rate in rates.items()}
                write_npz(chunk.path / "bounds.npz", others)
            solver = _ChunkSolver(scenario, indices, channels)
            for name, scheme in schemes.items():
                with task(name, len(indices)) as progress:
                    if not chunk.has_solution(name):
                        chunk.write_solution(name, *solver.solve(scheme, progress))
    folder.join([folder.chunk(indices) for indices in scenario.chunks()], list(schemes))


class _ChunkSolver:
    """Solves and times schemes on one chunk. One that another refines is solved once for both."""

    def __init__(self, scenario: Scenario, indices: range, channels: Tensor) -> None:
        self.scenario, self.indices, self.channels = scenario, indices, channels
        self._solved: dict[str, tuple[Solution, float]] = {}

    def solve(self, scheme: Scheme, progress: Progress) -> tuple[Solution, float]:
        if repr(scheme) not in self._solved:
            work: Callable[..., Solution] = scheme
            earlier = 0.0
            if isinstance(scheme, Refinement):
                base, earlier = self.solve(scheme.base, progress)
                work = partial(scheme.refine, solution=base)
            start = time.perf_counter()
            solution = self.scenario.solve(work, self.indices, self.channels, progress)
            self._solved[repr(scheme)] = solution, earlier + time.perf_counter() - start
        return self._solved[repr(scheme)]


def _solve_policies(scenario: Scenario, folder: RunFolder, schemes: dict[str, Scheme]) -> None:
    problem = scenario.statistical_problem
    if scenario.config.channel["file"] is not None:
        write_npy(folder.path / "channels.npy", scenario.channels(scenario.indices).numpy())
    with _progress_bar(len(schemes) + 1) as task:
        for name, scheme in schemes.items():
            with task(name, 1) as progress:
                start = time.perf_counter()
                solution = run_scheme(scheme, replace(problem, progress=progress))
                folder.write_solution(name, solution, time.perf_counter() - start)
        with task("baselines", 1) as progress:
            rates = baselines.for_fading(replace(problem, progress=progress))
            write_npz(folder.path / "bounds.npz", {name: [rate] for name, rate in rates.items()})


@contextmanager
def _progress_bar(total: int) -> Iterator[Task]:
    """Yields ``task(name, size)``, a context that gives a progress callback for that part."""
    with tqdm(total=max(total, 1), bar_format=report.BAR_FORMAT, mininterval=0.5) as bar:

        @contextmanager
        def task(name: str, size: int) -> Iterator[Progress]:
            start = round(bar.n)
            bar.set_description_str(name)

            def advance(share: float) -> None:
                bar.update(start + share * size - bar.n)

            yield advance
            advance(1.0)

        yield task


def _check_disk(scenario: Scenario, folder: RunFolder) -> None:
    schemes, sizes = len(scenario.config.schemes), scenario.job.sizes
    each = 16 * math.prod(scenario.job.channel_shape) + 8 * schemes * len(sizes) * max(sizes)
    needed = 2 * each * len(scenario.indices)  # as chunks, and joined
    free = shutil.disk_usage(folder.path).free
    if needed > free:
        raise InputError(
            f"This run needs about {needed / 1e9:,.0f} GB of disk, and {folder.path} has "
            f"{free / 1e9:,.0f} GB free. Lower realizations, or split it into shards."
        )
