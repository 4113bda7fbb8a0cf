"""Solving a scenario's schemes into a folder, chunk by chunk, with progress and live curves."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from simtorch.errors import InputError
from simtorch.experiments.assembly import make_pilots
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import as_dict
from simtorch.experiments.output.board import Board
from simtorch.experiments.scenario import Scenario
from simtorch.nn.topology import Channels
from simtorch.progress import Progress, meter, part_of
from simtorch.runs.folder import PILOTS, RunFolder
from simtorch.runs.recorded import goals
from simtorch.runs.writing import write_npz
from simtorch.search.chunks import Chunk
from simtorch.solvers import Solution, baselines
from simtorch.solvers.checks import check_metric_name
from simtorch.solvers.from_pilots import FromPilots
from simtorch.solvers.runner import Runner
from simtorch.solvers.scheme import Refinement, Scheme


def solve_chunks(
    scenario: Scenario, folder: RunFolder, schemes: dict[str, Scheme], board: Board
) -> None:
    """Solve what the folder lacks, on known channels. Its own channels and bounds are kept."""
    config = scenario.config
    # A user's scheme names its goal only with its solution, so it may be the sum rate.
    has_users_code = any(config.solver(name).is_users_code for name in config.schemes)
    with_sum_rates = has_users_code or "sum_rate" in goals(as_dict(config))
    rates = baselines.for_channels(scenario.topology, scenario.link.snr, with_sum_rates)
    if config.pilots.slots and schemes:
        schemes = _from_pilots(scenario, folder, schemes)
    if folder.has("channels.npy"):
        scenario.take_channels(folder)
    lacks_inputs = not folder.has_bounds(rates)
    parts = {indices: folder.chunk(indices) for indices in scenario.chunks()}
    total = max(1, len(schemes) * len(scenario.indices))
    done = sum(len(at) for at in parts for name in schemes if parts[at].has_solution(name))
    with meter(done / total) as show:
        for number, chunk in enumerate(scenario.runner.chunks()):
            indices = chunk.draws.realizations
            part, channels = parts[indices], scenario.channels(indices)
            if lacks_inputs and not (part.has("channels.npy") and part.has_bounds(rates)):
                part.write_channels(channels, scenario.user_positions(indices))
                others = {name: rate(channels).numpy(force=True) for name, rate in rates.items()}
                write_npz(part.path / "bounds.npz", others)
            if number == 0 and not folder.finished:
                bounds = (part if lacks_inputs else folder).arrays("bounds.npz")
                board.add_bounds({name: float(each.mean()) for name, each in bounds.items()})
                if "no_stack" in bounds and board.rate == "min_rate":
                    no_stack = bounds["no_stack"][: len(channels)].mean()
                    baselines.warn_if_time_division_wins(
                        scenario.topology, channels.behind, scenario.link.snr, no_stack
                    )
            solver = _ChunkSolver(scenario.runner, chunk, channels, board.clock)
            for name, scheme in schemes.items():
                if not part.has_solution(name):
                    own = range(done, done := done + len(indices))
                    progress = part_of(partial(show, name), own, total)
                    progress(0)
                    with board.following(name) if number == 0 else nullcontext():
                        solved = solver.solve(scheme, progress)
                    _store(part, name, *solved)
                board.add(name, part)
    if lacks_inputs:
        folder.join_inputs(list(parts.values()))
    folder.join_solutions(list(parts.values()), list(schemes))


def solve_policies(
    scenario: Scenario, folder: RunFolder, schemes: dict[str, Scheme], board: Board
) -> None:
    """Solve the schemes with statistical CSI, and any baselines that the folder lacks."""
    problem, total = scenario.statistical_problem, len(schemes) + 1
    if scenario.config.channel.file is not None:
        folder.write_channels(scenario.channels(scenario.indices))
    with meter() as show:
        for number, (name, scheme) in enumerate(schemes.items()):
            progress = part_of(partial(show, name), range(number, number + 1), total)
            with board.following(name):
                start = board.clock()
                solution = scenario.runner.solve_policy(scheme, problem, progress)
                _store(folder, name, solution, board.clock() - start)
            board.add(name, folder)
        if not folder.has_bounds(baselines.DIGITAL):
            progress = part_of(partial(show, "baselines"), range(total - 1, total), total)
            rates = baselines.for_fading(replace(problem, progress=progress))
            write_npz(folder.path / "bounds.npz", {name: [rate] for name, rate in rates.items()})


def _from_pilots(
    scenario: Scenario, folder: RunFolder, schemes: dict[str, Scheme]
) -> dict[str, Scheme]:
    """Return the schemes behind the folder's pilots, which are designed if it has none yet."""
    config, keys = scenario.config, scenario.config.pilots
    if (pilots := folder.pilots()) is None:
        with meter() as show:
            progress = partial(show, "pilots")
            pilots = make_pilots(config, scenario.topology, scenario.source, progress)
        write_npz(folder.path / PILOTS, pilots.arrays())
    options: Any = {"method": keys.method, "use_covariance": keys.use_covariance}
    wrapped = partial(FromPilots, pilots=pilots, data_share=keys.data_share(config.K), **options)
    return {name: wrapped(scheme=scheme) for name, scheme in schemes.items()}


def _store(folder: RunFolder, scheme: str, solution: Solution, seconds: float) -> None:
    keys = {each for key in usual_values() for each in (key, key.partition(".")[0])}
    for name in solution.metrics:  # they share a data frame's columns with the config's keys
        check_metric_name(name, taken=keys)
    folder.write_solution(scheme, solution, seconds)


@dataclass
class _ChunkSolver:
    """Solves and times schemes on one chunk. One that another refines is solved once for both."""

    runner: Runner
    chunk: Chunk
    channels: Channels
    clock: Callable[[], float]
    solved: dict[str, tuple[Solution, float]] = field(default_factory=dict)

    def solve(self, scheme: Scheme, progress: Progress) -> tuple[Solution, float]:
        if repr(scheme) not in self.solved:
            work: Callable[..., Solution] = scheme
            earlier = 0.0
            if isinstance(scheme, Refinement):
                base, earlier = self.solve(scheme.base, part_of(progress, range(1), 2))
                work = partial(scheme.refine, solution=base)
                progress = part_of(progress, range(1, 2), 2)
            chunk = self.chunk._replace(progress=progress)
            start = self.clock()
            solution = self.runner.solve(work, self.channels, chunk)
            if not solution.own_rates and solution.rates.shape[-1] != self.runner.topology.users:
                raise InputError(
                    f"A scheme's solution must be for all K={self.runner.topology.users} users, "
                    f"and this is for {solution.rates.shape[-1]}. To report only some, return "
                    "problem.solution(found.phases, rates=found.rates)."
                )
            self.solved[repr(scheme)] = solution, earlier + self.clock() - start
        return self.solved[repr(scheme)]
