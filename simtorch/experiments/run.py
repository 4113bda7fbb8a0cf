"""Running a scenario into a folder, so that it can be killed at any moment and resumed."""

import logging
import math
import shutil
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from simtorch.errors import InputError
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import designed_for_errors
from simtorch.experiments.damage import Rescoring
from simtorch.experiments.gather import check_figure, draw_run
from simtorch.experiments.output import gallery, report
from simtorch.experiments.output.board import Board
from simtorch.experiments.plugins.source import code_of
from simtorch.experiments.reopen import StoredRun
from simtorch.experiments.robustness import robustness
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.solving import solve_chunks, solve_policies
from simtorch.experiments.warm_up import warm_up
from simtorch.plot.figures import CDF
from simtorch.runs import results, reuse
from simtorch.runs.folder import RunFolder
from simtorch.runs.writing import write_json

log = logging.getLogger(__name__)


def run(
    command: str,
    scenario: Scenario,
    folder: RunFolder,
    stored: StoredRun | None,
    swept: Sequence[str] | None = None,
) -> None:
    """Computes whatever the folder still lacks, and prints its table.

    ``swept`` names the keys that its sweep varies, if it is the point of one.
    """
    config, styling = scenario.config, check_figure(scenario.config.figure)
    if swept is None and config.figure.x == CDF and config.mode == "statistical":
        raise InputError("A fixed policy has only mean rates, so leave figure.x=cdf out.")
    taken = [name for name in config.schemes if stored and name in stored.schemes]
    to_solve = scenario.schemes(name for name in config.schemes if name not in taken)
    code = code_of(config, list(to_solve))
    if stored:
        reuse.announce_taken(stored.folder, taken, code)
    data = {"data": stored.fingerprint} if stored else scenario.fingerprint()
    identity: dict[str, Any] = {"command": command, "config": config.recorded(), **data}
    if config.mode != "statistical" and not folder.has("config.json"):
        _check_disk(scenario, folder)

    with folder.claim(identity, usual_values()):
        reuse.set_aside_stale(folder, code)
        reuse.announce(folder, complete := folder.is_complete(config.schemes))
        if complete:
            try:
                _check_stored(scenario, folder, refuse=False)
            except InputError as error:  # its table may be all that is wanted
                warnings.warn(str(error), stacklevel=1)
        else:
            _check_stored(scenario, folder, refuse=True)
            if swept is None:
                log.info("To watch: %s", report.tensorboard_command(folder.path))
            missing = {n: each for n, each in to_solve.items() if not folder.has_solution(n)}
            warm_up(missing.values(), scenario.job, config.mode)
            solve = solve_policies if config.mode == "statistical" else solve_chunks
            with Board(folder.path, identity["config"], swept or ()) as board:
                solve(scenario, folder, missing, board)
            engines = {name: each.engine(scenario.job) for name, each in to_solve.items()}
            if folder.finished:
                earlier = folder.results()
                engines |= results.engines([earlier], earlier["schemes"])
            if stored:
                engines |= results.engines([stored.results], taken)
                stored.copy(taken, folder)
            extras: dict[str, Any] = {"engines": engines}
            scored = command == "evaluate" or designed_for_errors(identity["config"])
            if scored and config.mode != "mimo":
                extras["robustness"] = robustness(scenario, folder)
            channels = scenario.channels(next(scenario.chunks()))
            scene = gallery.Scene(scenario.stack, channels, swept or (), styling)
            finish(folder, identity, extras, scene)
        folder.drop_chunks()
        files = draw_run(folder, command, config.figure, alone=swept is None)
    report.show(folder, files, alone=swept is None)


def finish(
    folder: RunFolder, identity: dict[str, Any], extras: dict[str, Any], scene: gallery.Scene
) -> None:
    """Writes what follows from the solutions, and last of all results.json."""
    content = results.summarize(folder, identity["config"]) | extras
    gallery.write_run(folder, content, scene)
    write_json(folder.path / "results.json", content)


def _check_stored(scenario: Scenario, folder: RunFolder, refuse: bool) -> None:
    """Check what the folder and its chunks hold, before anything is built on it."""
    config, job = scenario.config, scenario.job
    parts = [(folder, scenario.indices)]
    if config.mode != "statistical":
        parts += [(folder.chunk(indices), indices) for indices in scenario.chunks()]
    for part, indices in parts:
        finished = part.results()["schemes"] if part.finished else ()
        schemes = [name for name in config.schemes if name in finished or part.has_solution(name)]
        if part.has("bounds.npz"):
            part.arrays("bounds.npz")
        channels: Any = scenario.source
        if part.has("channels.npy"):
            channels = torch.from_numpy(part.channels(len(indices), *job.channel_shape))
        elif config.mode != "statistical" and schemes:
            first = indices.start - scenario.indices.start
            channels = torch.from_numpy(folder.channels()[first : first + len(indices)])
        rescoring = Rescoring(part, config, job, channels)
        rescoring.check(schemes, refuse)
        rescoring.remark_on_baseline()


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
