"""``simtorch learn``: training a network into a folder, and comparing it with the solvers."""

import logging
import time
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.atomic import atomic
from simtorch.errors import InputError, warn
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import LearnConfig, as_dict
from simtorch.experiments.output import report
from simtorch.experiments.output.console import wrapped
from simtorch.experiments.output.events import Events
from simtorch.experiments.run import warm_up
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.user_code import bind_target, code_hashes
from simtorch.learning.training import Data, Trainer
from simtorch.nn.internals import deep_copy
from simtorch.power import max_min_power
from simtorch.progress import meter
from simtorch.runs import reuse
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.recorded import creates_energy, passivity
from simtorch.runs.results import versions
from simtorch.runs.writing import write_json
from simtorch.search.plan import LEAST_EFFORT
from simtorch.solvers import Problem, Solution, baselines, solve
from simtorch.solvers.fields import number
from simtorch.solvers.goal_schemes import Joint
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.statistical.problem import confidence

log = logging.getLogger(__name__)

TIMING_REPEATS = 3
EFFORTS = LEAST_EFFORT, 0.015, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2, 0.3, 0.5, 1.0
TIMES = {"seconds_per_channel": "ms each in a batch", "seconds_for_one_channel": "ms for one alone"}


def learn_run(scenario: Scenario, folder: RunFolder, alone: bool) -> None:
    """Train the network, from the folder's checkpoint if there is one, and print the comparison.

    A run that is not ``alone`` is a point of a sweep, which explains the tables at its end.
    """
    config, snr = scenario.config, scenario.link.snr
    schemes = scenario.schemes(config.schemes)
    if config.shards > 1:
        raise InputError("Training has no shards. Use shards=1.")
    source = scenario.source if isinstance(scenario.source, Tensor) else scenario.channels
    count = len(scenario.indices)
    data = Data(source, count, config.seed)
    _warn_of_overlap(data, scenario)
    torch.manual_seed(config.seed)
    stack = deep_copy(scenario.stack).requires_grad_()
    make_model = bind_target("learn.model", config.learn.model, 3, LearnConfig().model.options)
    model = make_model(stack, snr, 1.0)
    model.to(scenario.topology.zero_phases(0))

    recorded = config.recorded() | {"learn": as_dict(config.learn)}
    identity = {"command": "learn", "config": recorded, **scenario.fingerprint()}
    with folder.claim(identity, usual_values()):
        reuse.set_aside_stale(folder, code_hashes(config, config.schemes, learning=True))
        from_file, finished = isinstance(scenario.source, Tensor), folder.has("report.json")
        reuse.announce(folder, finished)
        checkpoint = None
        if folder.has("checkpoint.pt") and not (from_file and finished):
            with folder.reading("checkpoint.pt") as path:
                checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
        apart = from_file or checkpoint is None or bool(checkpoint.get("apart_from_runs"))
        if not apart:
            warn(
                f"An earlier release trained {folder.path} on realisations {count} and up of seed="
                f"{config.seed}. Test the model on at most {count} of them, or on another seed."
            )
        if not finished:
            trainer = Trainer(model, scenario.stack, snr, config.bits, config.learn)
            if checkpoint is not None:
                with folder.reading("checkpoint.pt") as path:
                    trainer.load_state_dict(checkpoint)
                log.info("Reusing the checkpoint of iteration %d in %s.", trainer.iteration, path)
            _train(trainer, data, folder, apart)
            rate_of = baselines.for_channels(scenario.topology, snr)
            content = {
                "format": FORMAT,
                "config": recorded,
                "versions": versions(),
                **_compare(model.eval(), scenario, schemes, data.test),
                "test_realizations": data.tested,
                "references": {n: float(rate_of[n](data.test).mean()) for n in baselines.DIGITAL},
            }
            write_json(folder.path / "report.json", content | passivity(recorded))
    _print_report(folder, len(data.test), is_unseen=not data.repeated, alone=alone)


def _warn_of_overlap(data: Data, scenario: Scenario) -> None:
    if repeated := data.repeated:
        warn(
            f"{repeated} of the {len(data.test)} test channels are training channels too, so the "
            "model's rate says little of new ones. Use a model with fading or channel.region_m, or "
            "a file without repeats."
        )
    if isinstance(scenario.source, Tensor):
        warn(
            f"Training uses most of {scenario.config.channel.file}, so do not test the model on "
            "a run of that file. report.json lists the test_realizations that were held out."
        )


def _train(trainer: Trainer, data: Data, folder: RunFolder, apart_from_runs: bool) -> None:
    done, total = trainer.iteration, trainer.options.iterations
    with (
        Events(folder.path / "tensorboard" / "learned", done + 1) as events,
        meter(done / max(total, 1)) as show,
    ):
        for iteration in range(done + 1, total + 1):
            show("training", (iteration - 1) / total)
            events.scalar("training/loss", trainer.step(data), iteration)
            events.flush()
            if iteration % trainer.options.checkpoint_every == 0 or iteration == total:
                rate = trainer.min_rate(data.validation)
                events.scalar("validation/min_rate", rate, iteration)
                events.flush()
                with atomic(folder.path / "checkpoint.pt") as file:
                    notes = {"format": FORMAT, "apart_from_runs": apart_from_runs}
                    torch.save(notes | trainer.state_dict(), file)


def _compare(
    model: nn.Module, scenario: Scenario, schemes: dict[str, Scheme], channels: Tensor
) -> dict[str, Any]:
    """Return the rates and times of the network, the ``schemes``, and ``joint`` at rising efforts.

    The times include the power allocation and the scoring.
    """
    config, link = scenario.config, scenario.link
    keys: dict[str, Any] = {key: getattr(config, key) for key in ("bits", "seed", "chunk_size")}

    def learned(problem: Problem) -> Solution:
        with torch.no_grad():
            phases = model((problem.channels / link.snr**0.5).to(problem.working_channels))
        return problem.solution(phases, lambda gains: max_min_power(gains, 1.0, 1.0))

    def fastest(scheme: Any, some: Tensor, repeats: int, **options: Any) -> tuple[float, Solution]:
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            solution = solve(scenario.stack, some, scheme, **keys, **vars(link), **options)
            times.append(time.perf_counter() - start)
        return min(times), solution

    def measure(scheme: Any, repeats: int = 1, **options: Any) -> dict[str, float]:
        together, solution = fastest(scheme, channels, repeats, **options)
        alone, _ = fastest(scheme, channels[:1], repeats, **options)
        return options | {
            "min_rate": float(solution.min_rate.mean()),
            "min_rate_ci95": confidence(solution.min_rate),
            "seconds_per_channel": together / len(channels),
            "seconds_for_one_channel": alone,
        }

    warm_up([Joint(), *schemes.values()], scenario.runner)
    own, by_effort = measure(learned, TIMING_REPEATS), list[dict[str, float]]()
    # The solver's rate rises steeply with its time, so one effort would flatter the model.
    for effort in EFFORTS:
        by_effort.append(measure("joint", TIMING_REPEATS, effort=effort))
        is_slower = by_effort[-1]["seconds_per_channel"] >= own["seconds_per_channel"]
        if is_slower and by_effort[-1]["min_rate"] >= own["min_rate"]:
            break
    as_slow = (row for row in by_effort if row["seconds_per_channel"] >= own["seconds_per_channel"])
    rows = {"learned": own, "joint_same_time": next(as_slow, by_effort[-1])}
    rows |= {name: measure(scheme) for name, scheme in schemes.items()}
    return {"schemes": rows, "joint_by_effort": by_effort}


def _print_report(folder: RunFolder, count: int, is_unseen: bool, alone: bool) -> None:
    content = folder.read_json("report.json")
    mark, figures = "*" * creates_energy(content), content["schemes"]
    if by_effort := content.get("joint_by_effort"):
        efforts = {f"joint, effort={row['effort']:g}": row for row in by_effort}
        figures = {"learned": figures["learned"], **efforts, **figures}
        del figures["joint_same_time"]
    times = [key for key in TIMES if key in figures["learned"]]
    rows = []
    for name, row in figures.items():
        others = [row["min_rate_ci95"], *(1e3 * row[key] for key in times)]
        rows.append([name, number(row["min_rate"]) + mark, *map(number, others)])
    rows += report.baseline_rows(content.get("references", {}), mark, alone)
    which = " that training did not see" * is_unseen
    print(f"\nOn {count} channels{which}. Rates are in bit/s/Hz.\n")
    header = ["scheme", "min rate", "+/- 95%", *(TIMES[key] for key in times)]
    print(report.table(header, rows), end="\n\n")
    if mark and alone:
        print(wrapped(report.ENERGY), end="\n\n")
    print(report.locations(folder.path, {"Checkpoint": folder.path / "checkpoint.pt"}))
