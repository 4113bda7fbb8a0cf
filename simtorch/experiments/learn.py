"""The command that trains a network into a folder, and compares it with the solvers."""

import logging
import pickle
import time
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.atomic import atomic
from simtorch.errors import InputError
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import Learning
from simtorch.experiments.output import report
from simtorch.experiments.output.console import wrapped
from simtorch.experiments.output.events import Events
from simtorch.experiments.plugins.source import code_of
from simtorch.experiments.plugins.targets import from_target
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.warm_up import warm_up
from simtorch.learning.training import Data, Trainer
from simtorch.nn.optics import Optics
from simtorch.nn.setting import copied
from simtorch.power import max_min_power
from simtorch.progress import meter
from simtorch.runs import reuse
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.passivity import creates_energy, passivity
from simtorch.runs.rows import number
from simtorch.runs.summary import versions
from simtorch.runs.writing import write_json
from simtorch.search.plan import LEAST_EFFORT
from simtorch.solvers import Problem, Solution, baselines, solve
from simtorch.solvers.joint import Joint
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.statistical.problem import confidence

log = logging.getLogger(__name__)

TIMING_REPEATS = 3


def learn_run(scenario: Scenario, folder: RunFolder) -> None:
    """Trains, or goes on from the folder's checkpoint, and prints the comparison."""
    config, snr = scenario.config, scenario.link.snr
    schemes = scenario.schemes(config.schemes)
    if config.shards > 1:
        raise InputError("Training has no shards. Use shards=1.")
    source = scenario.source if isinstance(scenario.source, Tensor) else scenario.channels
    data = Data(source, len(scenario.indices), config.seed)
    torch.manual_seed(config.seed)
    stack = copied(scenario.stack).requires_grad_()
    model = from_target("learn.model", config.learn.model, 3, Learning().model)(stack, snr, 1.0)
    model.to(Optics(stack).device, Optics(stack).dtype)

    recorded = config.recorded() | {"learn": asdict(config.learn)}
    identity = {"command": "learn", "config": recorded, "data": scenario.fingerprint()}
    with folder.claim(identity, usual_values()):
        reuse.set_aside_stale(folder, code_of(config, config.schemes, learning=True))
        reuse.announce(folder, folder.has("report.json"))
        if not folder.has("report.json"):
            _train(Trainer(model, scenario.stack, snr, config.bits, config.learn), data, folder)
            rate_of = baselines.for_channels(scenario.job, snr)
            content = {
                "format": FORMAT,
                "config": recorded,
                "versions": versions(),
                "schemes": _compare(model.eval(), scenario, schemes, data.test),
                "references": {n: float(rate_of[n](data.test).mean()) for n in baselines.DIGITAL},
            }
            write_json(folder.path / "report.json", content | passivity(recorded))
    _show(folder, len(data.test))


def _train(trainer: Trainer, data: Data, folder: RunFolder) -> None:
    if folder.has("checkpoint.pt"):
        _resume(trainer, folder)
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
                    torch.save({"format": FORMAT, **trainer.state_dict()}, file)


def _resume(trainer: Trainer, folder: RunFolder) -> None:
    with folder.reading("checkpoint.pt") as path:
        try:
            trainer.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))
        except (RuntimeError, pickle.UnpicklingError) as error:
            raise ValueError from error
    log.info("Reusing the checkpoint of iteration %d in %s.", trainer.iteration, path)


def _compare(
    model: nn.Module, scenario: Scenario, schemes: dict[str, Scheme], channels: Tensor
) -> dict[str, dict[str, float]]:
    """Each scheme's rate and time on the test channels. Times include the powers and the score."""
    config, link = scenario.config, scenario.link

    def learned(problem: Problem) -> Solution:
        with torch.no_grad():
            phases = model((problem.channels / link.snr**0.5).to(problem.working_channels))
        return problem.solution(phases, lambda gains: max_min_power(gains, 1.0, 1.0))

    def measure(scheme: Any, repeats: int = 1, **options: Any) -> dict[str, float]:
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            solution = solve(
                scenario.stack,
                channels,
                scheme,
                bits=config.bits,
                seed=config.seed,
                **vars(link),
                **options,
            )
            times.append(time.perf_counter() - start)
        return {
            "min_rate": float(solution.min_rate.mean()),
            "min_rate_ci95": confidence(solution.min_rate),
            "seconds_per_channel": min(times) / len(channels),
        }

    warm_up([Joint(), *schemes.values()], scenario.job, config.mode)
    rows = {"learned": measure(learned, TIMING_REPEATS)}
    # The least effort that takes at least as long, so that the solver is never short of time.
    effort = LEAST_EFFORT
    while True:
        rows["joint_same_time"] = measure("joint", TIMING_REPEATS, effort=effort) | {
            "effort": effort
        }
        seconds = [row["seconds_per_channel"] for row in rows.values()]
        if seconds[1] >= seconds[0] or effort >= 1:
            break
        effort *= 1.25
    return rows | {name: measure(scheme) for name, scheme in schemes.items()}


def _show(folder: RunFolder, count: int) -> None:
    content = folder.read_json("report.json")
    mark = "*" * creates_energy(content)
    rows = [
        [
            name,
            number(row["min_rate"]) + mark,
            *map(number, (row["min_rate_ci95"], 1e3 * row["seconds_per_channel"])),
        ]
        for name, row in content["schemes"].items()
    ]
    rows += report.baseline_rows(content.get("references", {}), mark)
    print(f"\nOn {count} channels that training did not see. Rates are in bit/s/Hz.\n")
    print(report.table(["scheme", "min rate", "+/- 95%", "ms a channel"], rows), end="\n\n")
    if mark:
        print(wrapped(report.ENERGY), end="\n\n")
    print(report.locations(folder.path, {"Checkpoint": folder.path / "checkpoint.pt"}))
