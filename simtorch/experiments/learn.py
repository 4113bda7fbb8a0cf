"""Training a network from channels to phases, and comparing it with the solvers."""

import logging
import pickle
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, check_choice, check_integer, check_positive
from simtorch.experiments import baselines, report, reuse
from simtorch.experiments.config import defaults
from simtorch.experiments.folder import FORMAT, RunFolder
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.storage import atomic, write_json
from simtorch.experiments.summary import versions
from simtorch.experiments.targets import from_target
from simtorch.learning import max_min_loss, soft_min_loss, sum_rate_loss
from simtorch.metrics import power_gains
from simtorch.nn import quantize
from simtorch.nn.setting import copied
from simtorch.power import max_min_power
from simtorch.solvers import Problem, Solution, solve
from simtorch.solvers.plan import LEAST_EFFORT
from simtorch.solvers.policy import confidence

log = logging.getLogger(__name__)

LOSSES: dict[str, Callable[[Tensor, float], Tensor]] = {
    "max_min": lambda gains, snr: max_min_loss(gains, snr, 1.0),
    "soft_min": lambda gains, snr: soft_min_loss(gains, _equal_powers(gains, snr), 1.0),
    "sum_rate": lambda gains, snr: sum_rate_loss(gains, _equal_powers(gains, snr), 1.0),
}
VALIDATION_SIZE = 100
TIMING_REPEATS = 3


def learn_run(scenario: Scenario, folder: RunFolder) -> None:
    """Trains, or goes on from the folder's checkpoint, and prints the comparison."""
    config, options = scenario.config, scenario.config.learn
    for name in ("iterations", "batch_size", "checkpoint_every"):
        check_integer(f"learn.{name}", options[name])
    check_positive("learn.lr", options["lr"])
    check_choice("learn.loss", options["loss"], LOSSES)
    scenario.check_schemes(config.schemes)
    data = _Data(scenario)
    torch.manual_seed(config.seed)
    stack = copied(scenario.stack).requires_grad_()
    make_model = from_target("learn.model", options["model"], 3, defaults()["learn"]["model"])
    model = make_model(stack, scenario.link.snr, 1.0)
    model.to(stack._feed.pairs)

    recorded = config.recorded() | {"learn": options}
    with folder.claim({"command": "learn", "config": recorded, "data": scenario.fingerprint()}):
        reuse.set_aside_stale(folder, reuse.code_of(config, config.schemes, learning=True))
        reuse.announce(folder, folder.has("report.json"))
        if not folder.has("report.json"):
            _train(model, scenario, data, folder)
            rows = _compare(model.eval(), scenario, data.test)
            content = {
                "format": FORMAT,
                "config": recorded,
                "versions": versions(),
                "schemes": rows,
                "references": {
                    name: float(rate(data.test).mean())
                    for name, rate in baselines.for_channels(stack, scenario.link.snr).items()
                    if name in baselines.DIGITAL
                },
            }
            write_json(folder.path / "report.json", content)
    _show(folder, len(data.test))


class _Data:
    """Test, validation and training channels, which never overlap.

    A model gives fresh channels for every batch. A file is split at random into 20, 10 and 70%.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, count = scenario, len(scenario.indices)
        self.pool: Tensor | None = None
        if scenario.config.shards > 1:
            raise InputError("Training has no shards. Use shards=1.")
        if not isinstance(scenario.source, Tensor):
            self.first = count + VALIDATION_SIZE
            self.test, self.validation = map(
                scenario.channels, (range(count), range(count, self.first))
            )
        elif count < 10:
            raise InputError(f"Training needs a file with at least 10 realisations, got {count}.")
        else:
            order = Draws(scenario.config.seed, range(count)).uniform("split").argsort()
            parts = scenario.source[order].tensor_split([count // 5, count // 5 + count // 10])
            self.test, self.validation, self.pool = parts

    def batch(self, iteration: int) -> Tensor:
        """It depends on the iteration alone, so a resumed run sees what an unbroken one does."""
        size = self.scenario.config.learn["batch_size"]
        if self.pool is None:
            return self.scenario.channels(
                range(self.first + iteration * size, self.first + (iteration + 1) * size)
            )
        picks = Draws(self.scenario.config.seed, range(iteration, iteration + 1)).uniform(
            "batch", size
        )
        return self.pool[(picks[0] * len(self.pool)).long()]


def _train(model: nn.Module, scenario: Scenario, data: _Data, folder: RunFolder) -> None:
    options, snr = scenario.config.learn, scenario.link.snr
    optimizer = torch.optim.Adam(model.parameters(), options["lr"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options["iterations"])
    parts: dict[str, Any] = {"model": model, "optimizer": optimizer, "schedule": schedule}
    done = _resume(folder, parts) if folder.has("checkpoint.pt") else 0

    def gains(channels: Tensor) -> Tensor:
        channels = channels.to(scenario.stack._feed.value)
        phases = quantize(model(channels), scenario.config.bits)
        return power_gains(channels @ scenario.stack.beamformer(phases, users=scenario.config.K))

    bar = tqdm(
        range(done + 1, options["iterations"] + 1),
        "training",
        options["iterations"],
        initial=done,
        bar_format=report.BAR_FORMAT,
        mininterval=0.5,
    )
    with (
        SummaryWriter(str(folder.path / "tensorboard" / "learned"), purge_step=done + 1) as writer,
        bar,
    ):
        for iteration in bar:
            loss = LOSSES[options["loss"]](gains(data.batch(iteration - 1)), snr)
            optimizer.zero_grad()
            loss.backward()
            if not nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
                raise InputError(f"Training diverged at iteration {iteration}. Lower learn.lr.")
            optimizer.step()
            schedule.step()
            writer.add_scalar("training/loss", loss.item(), iteration)
            if iteration % options["checkpoint_every"] == 0 or iteration == options["iterations"]:
                with torch.no_grad():
                    model.eval()
                    rate = -max_min_loss(gains(data.validation), snr, 1.0)
                    model.train()
                writer.add_scalar("validation/min_rate", rate.item(), iteration)
                writer.flush()
                states = {name: part.state_dict() for name, part in parts.items()}
                with atomic(folder.path / "checkpoint.pt") as file:
                    progress = {"iteration": iteration, "random": torch.get_rng_state()}
                    torch.save({"format": FORMAT, **progress, **states}, file)


def _resume(folder: RunFolder, parts: dict[str, Any]) -> int:
    with folder.reading("checkpoint.pt") as path:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            for name, part in parts.items():
                part.load_state_dict(checkpoint[name])
        except (RuntimeError, pickle.UnpicklingError) as error:
            raise ValueError from error
        torch.set_rng_state(checkpoint["random"])
        log.info("Reusing the checkpoint of iteration %d in %s.", checkpoint["iteration"], path)
        return int(checkpoint["iteration"])


def _compare(model: nn.Module, scenario: Scenario, channels: Tensor) -> dict[str, dict[str, float]]:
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

    scenario.warm_up(["joint", *config.schemes])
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
    for name in config.schemes:
        scheme, options = scenario.scheme(name)
        rows[name] = measure(scheme, **options)
    return rows


def _show(folder: RunFolder, count: int) -> None:
    content = folder.read_json("report.json")
    rows = [
        [
            name,
            *map(
                report.number,
                (row["min_rate"], row["min_rate_ci95"], 1e3 * row["seconds_per_channel"]),
            ),
        ]
        for name, row in content["schemes"].items()
    ]
    rows += report.baseline_rows(content.get("references", {}))
    print(f"\nOn {count} channels that training did not see. Rates are in bit/s/Hz.\n")
    print(report.table(["scheme", "min rate", "+/- 95%", "ms a channel"], rows), end="\n\n")
    print(report.locations(folder.path, {"Checkpoint": folder.path / "checkpoint.pt"}))


def _equal_powers(gains: Tensor, budget_w: float) -> Tensor:
    return torch.full_like(gains[..., 0], budget_w / gains.shape[-1])
