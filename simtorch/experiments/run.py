"""Running a scenario into a folder, so that it can be killed at any moment and resumed."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor
from tqdm import tqdm

from simtorch.errors import InputError
from simtorch.experiments import baselines, board, report, reuse, summary
from simtorch.experiments.folder import RunFolder
from simtorch.experiments.plots import plot_comparison
from simtorch.experiments.robustness import robustness
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.storage import write_json, write_npy, write_npz
from simtorch.experiments.stored import StoredRun
from simtorch.solvers import Solution, gda
from simtorch.solvers.prepare import run_scheme
from simtorch.solvers.problem import Progress
from simtorch.solvers.schemes import Scheme

Task = Callable[[str, int], Any]


def run(command: str, scenario: Scenario, folder: RunFolder, stored: StoredRun | None) -> None:
    """Computes whatever the folder still lacks, and prints its table."""
    config = scenario.config
    taken = [name for name in config.schemes if stored and name in stored.schemes]
    to_solve = [name for name in config.schemes if name not in taken]
    scenario.check_schemes(to_solve)
    code = reuse.code_of(config, to_solve)
    if stored:
        reuse.announce_taken(stored.folder, taken, code)
    data = stored.fingerprint if stored else scenario.fingerprint()
    identity = {"command": command, "config": config.recorded(), "data": data}
    if config.mode == "instantaneous" and not folder.has("config.json"):
        _check_disk(scenario, folder)

    with folder.claim(identity):
        reuse.set_aside_stale(folder, code)
        reuse.announce(folder, folder.finished)
        if not folder.finished:
            solve = _solve_chunks if config.mode == "instantaneous" else _solve_policies
            missing = [name for name in to_solve if not _done(folder, name)]
            scenario.warm_up(missing)
            solve(scenario, folder, missing)
            extras = {}
            if stored:
                stored.copy(taken, folder)
                extras["robustness"] = robustness(scenario, folder)
            finish(folder, identity, scenario.stack.geometry.shapes, extras)
        folder.drop_chunks()
    report.show(folder)


def finish(
    folder: RunFolder, identity: dict[str, Any], shapes: Any, extras: dict[str, Any]
) -> None:
    """Writes what follows from the solutions, and last of all results.json."""
    results = summary.summarize(folder, identity["config"]) | extras
    board.write_run(folder, results, shapes)
    if identity["command"] == "evaluate":
        plot_comparison(folder, results)
    write_json(folder.path / "results.json", results)


def _solve_chunks(scenario: Scenario, folder: RunFolder, schemes: list[str]) -> None:
    rates = baselines.for_channels(scenario.stack, scenario.link.snr)
    with _progress_bar(len(schemes) * len(scenario.indices)) as task:
        for indices in scenario.chunks():
            chunk = folder.chunk(indices)
            channels = scenario.channels(indices)
            if not chunk.has("channels.npy"):
                write_npy(chunk.path / "channels.npy", channels.numpy())
            if not chunk.has("bounds.npz") or rates.keys() - chunk.arrays("bounds.npz").keys():
                others = {name: rate(channels).numpy(force=True) for name, rate in rates.items()}
                write_npz(chunk.path / "bounds.npz", others)
            solver = _ChunkSolver(scenario, indices, channels)
            for name in schemes:
                with task(name, len(indices)) as progress:
                    if not _done(chunk, name):
                        chunk.write_solution(name, *solver.solve(name, progress))
    folder.join([folder.chunk(indices) for indices in scenario.chunks()], schemes)


class _ChunkSolver:
    """Times schemes on one chunk. gp_gda only rounds gp_gda_continuous, so that runs once."""

    def __init__(self, scenario: Scenario, indices: range, channels: Tensor) -> None:
        self.scenario, self.indices, self.channels = scenario, indices, channels
        self._continuous: dict[str, tuple[Solution, float]] = {}

    def solve(self, name: str, progress: Progress) -> tuple[Solution, float]:
        scheme, options = self.scenario.scheme(name)
        if scheme not in (gda.gp_gda, gda.gp_gda_continuous):
            return self._timed(scheme, options, progress)
        key = repr(sorted(options.items()))
        if key not in self._continuous:
            self._continuous[key] = self._timed(gda.gp_gda_continuous, options, progress)
        continuous, seconds = self._continuous[key]
        if scheme is gda.gp_gda_continuous:
            return continuous, seconds
        solution, rounding = self._timed(gda.rounded, {"continuous": continuous}, progress)
        return solution, seconds + rounding

    def _timed(
        self, scheme: Scheme, options: dict[str, Any], progress: Progress
    ) -> tuple[Solution, float]:
        start = time.perf_counter()
        solution = self.scenario.solve(scheme, options, self.indices, self.channels, progress)
        return solution, time.perf_counter() - start


def _solve_policies(scenario: Scenario, folder: RunFolder, schemes: list[str]) -> None:
    problem = scenario.statistical_problem()
    if scenario.config.channel["file"] is not None:
        write_npy(folder.path / "channels.npy", scenario.channels(scenario.indices).numpy())
    with _progress_bar(len(schemes) + 1) as task:
        for name in schemes:
            with task(name, 1) as progress:
                scheme, options = scenario.scheme(name)
                start = time.perf_counter()
                solution = run_scheme(scheme, replace(problem, progress=progress), options)
                folder.write_solution(name, solution, time.perf_counter() - start)
        with task("baselines", 1) as progress:
            rates = baselines.for_fading(replace(problem, progress=progress))
            write_npz(folder.path / "bounds.npz", {name: [rate] for name, rate in rates.items()})


def _done(folder: RunFolder, scheme: str) -> bool:
    return folder.has(f"solutions/{scheme}.npz") and folder.has(f"history/{scheme}.npz")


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
    config, sizes = scenario.config, scenario.stack.geometry.sizes
    each = 16 * config.K * sizes[-1] + 8 * len(config.schemes) * len(sizes) * max(sizes)
    needed = 2 * each * len(scenario.indices)  # as chunks, and joined
    free = shutil.disk_usage(folder.path).free
    if needed > free:
        raise InputError(
            f"This run needs about {needed / 1e9:,.0f} GB of disk, and {folder.path} has "
            f"{free / 1e9:,.0f} GB free. Lower realizations, or split it into shards."
        )
