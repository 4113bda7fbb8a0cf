"""Running a scenario into a folder, so that it can be killed at any moment and resumed."""

import logging
import shutil
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from simtorch.errors import InputError, warn
from simtorch.experiments.assembly import with_atom_data
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import Config, designed_for_errors
from simtorch.experiments.gather import check_figure, check_names, draw_run
from simtorch.experiments.output import gallery, report
from simtorch.experiments.output.board import Board
from simtorch.experiments.reopen import StoredRun
from simtorch.experiments.rescoring import Rescoring
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.solving import solve_chunks, solve_policies
from simtorch.experiments.stack_files import keep_stacks
from simtorch.experiments.user_code import code_hashes
from simtorch.nn import SIMStack
from simtorch.plot.figures import CDF
from simtorch.power import max_min_power_gp, min_zeta_power_gp
from simtorch.runs import results, reuse
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import same_but_for_rounding
from simtorch.runs.writing import write_json
from simtorch.search.engines import why_no_kernels, why_torch_propagates
from simtorch.search.plan import LEAST_EFFORT
from simtorch.solvers import solve
from simtorch.solvers.runner import Runner
from simtorch.solvers.scheme import Scheme

log = logging.getLogger(__name__)


def run(
    command: str,
    scenario: Scenario,
    folder: RunFolder,
    stored: StoredRun | None,
    swept: Sequence[str] | None = None,
) -> None:
    """Compute whatever the folder still lacks, and print the table of results.

    ``stored`` is the finished run of ``run=DIR``, whose solutions are taken over. ``swept`` names
    the keys that vary, if this is a point of a sweep.
    """
    config = scenario.config
    check_figure(config.figure)
    check_names(config.figure, config.solvers)
    if swept is None and config.figure.x == CDF and config.mode == "statistical":
        raise InputError("A fixed policy has only mean rates, so leave figure.x=cdf out.")
    taken = [name for name in config.schemes if stored and name in stored.schemes]
    to_solve = scenario.schemes(name for name in config.schemes if name not in taken)
    code = code_hashes(config, to_solve)
    if stored:
        reuse.announce_taken(stored.folder, taken, code)
    data = {"data": stored.fingerprint} if stored else scenario.fingerprint()
    recorded = stored.recorded(config) if stored else config.recorded()
    identity: dict[str, Any] = {"command": command, "config": recorded, **data}
    if config.mode != "statistical" and not folder.has("config.json"):
        _check_disk_space(scenario, folder)

    with folder.claim(identity, usual_values()):
        reuse.set_aside_stale(folder, code)
        keep_stacks(config, scenario.topology, folder)
        reuse.announce(folder, complete := folder.is_complete(config.schemes))
        if complete:
            try:
                _check_stored(scenario, folder, refuse=False)
            except InputError as error:  # the user may want no more than the stored table
                warn(str(error))
        else:
            _check_stored(scenario, folder, refuse=True)
            if swept is None:
                log.info("To watch: %s", report.tensorboard_command(folder.path))
            solve_missing(scenario, folder, identity, to_solve, swept or (), stored)
        folder.drop_chunks()
        files = draw_run(folder, command, config.figure, alone=swept is None)
    report.show(folder, files, alone=swept is None)


def solve_missing(
    scenario: Scenario,
    folder: RunFolder,
    identity: dict[str, Any],
    schemes: dict[str, Scheme],
    swept: Sequence[str],
    stored: StoredRun | None = None,
) -> None:
    """Solve those ``schemes`` that a claimed folder lacks, copy the others, and finish the run."""
    config = scenario.config
    missing = {n: each for n, each in schemes.items() if not folder.has_solution(n)}
    warm_up(missing.values(), scenario.runner)
    if stored:
        stored.copy_inputs(folder)
    solve_into = solve_policies if config.mode == "statistical" else solve_chunks
    with Board(folder.path, identity["config"], swept) as board:
        solve_into(scenario, folder, missing, board)
    engines = {name: each.engine(scenario.topology) for name, each in schemes.items()}
    if folder.finished:
        earlier = folder.results()
        engines |= results.engines([earlier], earlier["schemes"])
    if stored:
        taken = [name for name in config.schemes if name not in schemes]
        engines |= results.engines([stored.results], taken)
        stored.copy(taken, folder)
    extras: dict[str, Any] = {"engines": engines}
    scored = identity["command"] == "evaluate" or designed_for_errors(identity["config"])
    if scored and config.mode != "mimo":
        rescoring = _rescoring(scenario, folder, folder, scenario.indices)
        extras["robustness"] = rescoring.under_errors()
    channels = scenario.channels(next(scenario.chunks())).behind
    scene = gallery.Scene(scenario.stack, channels, swept, check_figure(config.figure))
    finish(folder, identity, extras, scene)


def finish(
    folder: RunFolder, identity: dict[str, Any], extras: dict[str, Any], scene: gallery.Scene
) -> None:
    """Write the pictures and then results.json, whose presence marks the run as finished."""
    content = results.summarize(folder, identity["config"]) | extras
    gallery.write_run(folder, content, scene)
    write_json(folder.path / "results.json", content)


def _check_stored(scenario: Scenario, folder: RunFolder, refuse: bool) -> None:
    """Score the solutions in the folder and its chunks again, and warn of damage or refuse it."""
    config, parts = scenario.config, [(folder, scenario.indices)]
    if config.mode != "statistical":
        parts += [(folder.chunk(indices), indices) for indices in scenario.chunks()]
    for part, indices in parts:
        finished = part.results()["schemes"] if part.finished else ()
        schemes = [name for name in config.schemes if name in finished or part.has_solution(name)]
        if part.has("bounds.npz"):
            part.arrays("bounds.npz")
        if schemes or part.has("channels.npy"):
            _rescoring(scenario, folder, part, indices).check(schemes, refuse)


def _rescoring(scenario: Scenario, whole: RunFolder, part: RunFolder, indices: range) -> Rescoring:
    """Return a folder or a chunk with its stored channels, which may lie in the ``whole`` run."""
    channels = scenario.source
    if part.has("channels.npy"):
        channels = part.all_channels(len(indices), scenario.topology)
    elif scenario.config.mode != "statistical":
        first = indices.start - scenario.indices.start
        channels = whole.all_channels(len(scenario.indices), scenario.topology)
        channels = channels[first : first + len(indices)]
    return Rescoring(part, scenario.config, scenario.topology, channels)


def _check_disk_space(scenario: Scenario, folder: RunFolder) -> None:
    schemes, sizes = len(scenario.config.schemes), scenario.topology.sizes
    each = 16 * scenario.topology.channel_entries + 8 * schemes * len(sizes) * max(sizes)
    needed = 2 * each * len(scenario.indices)  # as chunks, and joined
    free = shutil.disk_usage(folder.path).free
    if needed > free:
        raise InputError(
            f"This run needs about {needed / 1e9:,.0f} GB of disk, and {folder.path} has "
            f"{free / 1e9:,.0f} GB free. Lower realizations, or split it into shards."
        )


def warm_up(schemes: Iterable[Scheme], runner: Runner) -> None:
    """Pay for the schemes' imports and first calls before any scheme is timed.

    Otherwise the scheme that comes first would seem several times slower than it is.
    """
    topology = runner.topology
    for scheme in schemes:
        # Asking for the engine loads the kernels.
        _solve_tiny_problem("torch" if scheme.engine(topology).startswith("torch") else "auto")
        if why_torch_propagates(topology) and not why_no_kernels(topology):
            _solve_tiny_problem("auto", return_loss_db=20)
        if scheme.uses_gp:
            _solve_tiny_gp(runner.mode, topology.users)


@cache
def _solve_tiny_problem(engine: str, return_loss_db: float | None = None) -> None:
    with warnings.catch_warnings(action="ignore"):
        stack = SIMStack(2, 9, 2, engine=engine, return_loss_db=return_loss_db)
        solve(stack, 1e-4 * torch.eye(2, 9), "sum_rate", effort=LEAST_EFFORT)


@cache
def _solve_tiny_gp(mode: str, users: int) -> None:
    if mode == "statistical":
        min_zeta_power_gp(torch.ones(users), 1.0)
    else:
        max_min_power_gp(torch.eye(users).repeat(2, 1, 1), 1.0, 1.0)  # a batch starts threads


def schemes_as_begun(config: Config, folder: RunFolder) -> Config:
    """Return the config without ``robust``, if the folder was begun before that was a default."""
    if not folder.has("config.json"):
        return config
    without = [name for name in config.schemes if name != "robust"]
    with folder.reading("config.json"):
        begun = folder.read_json("config.json")["config"]["schemes"]
    return replace(config, schemes=without) if begun == without else config


def atom_as_begun(config: Config, folder: RunFolder) -> Config:
    """Return the config with the sign of the atoms' phases that the folder was begun with.

    Early releases did not negate the phases in HFSS's and CST's tables.
    """
    if not folder.has("config.json"):
        return config
    with folder.reading("config.json"):
        begun = folder.read_json("config.json")["config"]["atom"]
        options, phases = config.atom.options, np.array(begun.get("phase_deg", []), float)
    if phases.any() and options.get("file") and options.get("conjugate", False) is None:
        config = with_atom_data(config)
        if same_but_for_rounding(-phases, config.atom.options.get("phase_deg")):
            warn(
                f"{folder.path} was made with the other sign of the phases in "
                f"{options['file']}, and goes on with that. So its designs are for mirrored "
                "atoms, unless you chose that with atom.conjugate. Solve into a new folder."
            )
            return replace(config, atom=config.atom.with_options(phase_deg=phases.tolist()))
    return config
