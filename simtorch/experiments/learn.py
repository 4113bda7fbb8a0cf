"""``simtorch learn``: training a network into a folder, and testing it beside the solvers.

The test is an ordinary run in the same folder, whose first scheme is the network.
"""

import logging
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, warn
from simtorch.experiments import ranks
from simtorch.experiments.benchmark import EFFORTS, Timer, time_table
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import (
    GENERAL_MODEL,
    LOAD_SCHEME,
    MODEL_KEY,
    Config,
)
from simtorch.experiments.gather import check_figure, draw_run
from simtorch.experiments.output import report
from simtorch.experiments.output.events import Events
from simtorch.experiments.output.gallery import TRAINING
from simtorch.experiments.run import solve_missing
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.stack_files import keep_stacks
from simtorch.experiments.trained import (
    CHECKPOINT,
    Checkpoint,
    check_stack_of,
    load_weights,
    make_model,
    read_checkpoint,
    write_checkpoint,
)
from simtorch.experiments.user_code import code_hashes
from simtorch.learning.scheme import as_scheme, hash_of
from simtorch.learning.training import Data, DivergedError, Trainer
from simtorch.nn.topology import Channels
from simtorch.progress import meter
from simtorch.runs import reuse
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.identity import flattened
from simtorch.runs.recorded import CREATES_ENERGY, creates_energy
from simtorch.runs.results import Results
from simtorch.runs.writing import write_json
from simtorch.solvers import baselines
from simtorch.solvers.scheme import Scheme

log = logging.getLogger(__name__)

LEARNED = "learned"  # the network's name among the schemes
NOTABLY_LOWER = 0.97


def with_training_defaults(
    scenario: Scenario, folder: RunFolder, given: Collection[str], swept: bool
) -> Config:
    """Return the config with those defaults of ``learn`` that depend on other keys or the folder.

    A folder or a sweep that was begun with other defaults goes on with them.
    """
    config, learn = scenario.config, scenario.config.learn
    begun = ranks.from_first(partial(_begun_keys, folder, swept))
    has_errors = any(key.startswith("errors.") for key in given)
    if learn.errors is None and has_errors and (not begun or "learn.errors" in begun):
        learn = replace(learn, errors=True)
    is_general = begun.get(MODEL_KEY) == GENERAL_MODEL or not scenario.topology.has_derivatives
    if MODEL_KEY not in given and is_general:
        learn = replace(learn, model=replace(learn.model, target=GENERAL_MODEL))
    return replace(config, learn=learn)


def learn_run(scenario: Scenario, folder: RunFolder, swept: Sequence[str] | None) -> None:
    """Train the network, from the folder's checkpoint if there is one, and print the comparison.

    ``swept`` names the keys that vary, if this is a point of a sweep.
    """
    config, schemes = scenario.config, scenario.schemes(scenario.config.schemes)
    _check(config)
    data = _data(scenario)
    torch.manual_seed(config.seed)
    model = make_model(config.learn.model, scenario.stack, scenario.link.snr, config.bits)
    errors = config.errors if config.learn.errors else None
    trainer = Trainer(model, scenario.topology, scenario.link, config.bits, errors, config.learn)
    recorded = config.recorded(learning=True)

    with ExitStack() as lock:

        def claimed() -> tuple[Checkpoint | None, bool]:
            identity = {"command": "learn", "config": recorded, **scenario.fingerprint()}
            lock.enter_context(folder.claim(identity, usual_values()))
            keep_stacks(scenario.config, scenario.topology, folder)
            reuse.set_aside_stale(folder, code_hashes(config, schemes, learning=True))
            reuse.announce(folder, finished := folder.has("report.json") and folder.finished)
            return None if finished else _checkpoint(scenario, folder), finished

        checkpoint, finished = ranks.from_first(claimed)
        if checkpoint is not None:
            load_weights(folder, checkpoint, model)
            with folder.reading(CHECKPOINT) as path:
                trainer.load_state_dict(checkpoint)
            log.info("Reusing the checkpoint of iteration %d in %s.", trainer.iteration, path)
        if not finished:
            _train(trainer, data, folder, checkpoint is None or _is_apart(scenario, checkpoint))
        ranks.leave()
        if not ranks.is_first():
            return
        if not finished:
            learned = {LEARNED: as_scheme(model, errors=errors)}
            _test(scenario.on_channels(data.test), folder, learned | schemes, swept or ())
        if not folder.has("report.json"):
            content = {"format": FORMAT, "config": recorded, **_from_results(folder.results())}
            content |= _report(scenario, trainer, schemes, data)
            write_json(folder.path / "report.json", content)
        files = draw_run(folder, "learn", config.figure, alone=swept is None)
    _print_times(folder, len(data.test), is_unseen=not data.repeated)
    report.show(folder, files | {"Checkpoint": folder.path / CHECKPOINT}, alone=swept is None)


def _begun_keys(folder: RunFolder, swept: bool) -> dict[str, Any]:
    place, name = folder, "config.json"
    if swept and not folder.has(name):
        place, name = RunFolder(folder.path.parent), "sweep.json"
    if not place.has(name):
        return {}
    with place.reading(name):
        return flattened(place.read_json(name)["config"])


def _check(config: Config) -> None:
    check_figure(config.figure)
    if config.shards > 1:
        raise InputError("Training has no shards. Use shards=1.")
    if LEARNED in config.schemes:
        raise InputError(f"The trained network is the scheme {LEARNED}. Give yours another name.")
    if config.learn.batch_size < ranks.count():
        raise InputError(
            f"The {ranks.count()} processes share each batch. Raise learn.batch_size to that."
        )


def _data(scenario: Scenario) -> Data:
    """Return the channels, and warn if the test would not be one of new channels."""

    def drawn(indices: range, dtype: torch.dtype = torch.complex128) -> Tensor:
        return scenario.channels(indices, dtype).behind

    source: Any = drawn
    if isinstance(scenario.source, Channels):
        source = scenario.source.behind
        warn(
            f"Training uses most of {scenario.config.channel.file}, so do not test the model on "
            "a run of that file. report.json lists the test_realizations that were held out."
        )
    dtype = scenario.topology.propagation.dtype.to_complex()
    data = Data(source, len(scenario.indices), scenario.config.seed, dtype)
    if repeated := data.repeated:
        warn(
            f"{repeated} of the {len(data.test)} test channels are training channels too, so the "
            "model's rate says little of new ones. Use a model with fading or channel.region_m, or "
            "a file without repeats."
        )
    return data


def _checkpoint(scenario: Scenario, folder: RunFolder) -> Checkpoint | None:
    """Return the checkpoint to go on from, if there is or should be one."""
    if not any(map(folder.has, (CHECKPOINT, "report.json", "solutions", "chunks"))):
        return None
    check_stack_of(folder, checkpoint := read_checkpoint(folder), scenario.stack)
    if not _is_apart(scenario, checkpoint):
        count = len(scenario.indices)
        warn(
            f"An earlier release trained {folder.path} on realisations {count} and up of seed="
            f"{scenario.config.seed}. Test the model on at most {count} of them, or another seed."
        )
    curves = folder.path / "tensorboard"
    if (curves / LEARNED).exists() and not (curves / TRAINING).exists():
        (curves / LEARNED).rename(curves / TRAINING)  # the test's curves now take that place
    return checkpoint


def _is_apart(scenario: Scenario, checkpoint: Checkpoint) -> bool:
    """True if training saw no realisation that a run can ask for."""
    return isinstance(scenario.source, Channels) or bool(checkpoint.get("apart_from_runs"))


def _train(trainer: Trainer, data: Data, folder: RunFolder, apart_from_runs: bool) -> None:
    done, total = trainer.iteration, trainer.options.iterations
    if not ranks.is_first():
        with suppress(DivergedError):  # the first process gets the same, and reports it
            trainer.min_rate(data.validation)  # so that a faulty model stops all of them alike
            for _ in range(done, total):
                trainer.step(data)
        return
    saved, curves = done, folder.path / "tensorboard" / TRAINING
    try:
        with Events(curves, done + 1) as events, meter(done / total) as show:
            first_rate = rate = trainer.min_rate(data.validation)
            for iteration in range(done + 1, total + 1):
                show("training", (iteration - 1) / total)
                events.scalar("training/loss", trainer.step(data), iteration)
                if iteration % trainer.options.checkpoint_every == 0 or iteration == total:
                    rate = trainer.min_rate(data.validation)
                    events.scalar("validation/min_rate", rate, iteration)
                    state = trainer.state_dict() | {"apart_from_runs": apart_from_runs}
                    write_checkpoint(folder, state, trainer.topology.stack)
                    saved = iteration
                events.flush()
    except DivergedError as error:
        kept = f" {folder.path / CHECKPOINT} is kept, from iteration {saved}." if saved else ""
        raise InputError(
            f"Training diverged. {error}{kept} Lower learn.lr in a new folder, and check that the "
            "model divides by nothing that can be zero."
        ) from None
    if rate < NOTABLY_LOWER * first_rate and trainer.options.loss != "sum_rate":
        warn(
            f"Training lowered the rate on the validation channels from {first_rate:.3g} to "
            f"{rate:.3g}. Try a lower learn.lr, or a larger learn.batch_size."
        )


def _test(
    scenario: Scenario, folder: RunFolder, schemes: dict[str, Scheme], swept: Sequence[str]
) -> None:
    """Make the folder a finished run of the schemes, on the scenario of the test channels."""
    own = {"_target_": LOAD_SCHEME, "folder": ".", "errors": bool(scenario.config.learn.errors)}
    solvers = scenario.config.solvers | {LEARNED: own}
    scenario.config = replace(scenario.config, schemes=list(schemes), solvers=solvers)
    config = scenario.config.recorded(learning=True)
    solve_missing(scenario, folder, {"command": "learn", "config": config}, schemes, swept)
    folder.drop_chunks()


def _report(
    scenario: Scenario, trainer: Trainer, schemes: dict[str, Scheme], data: Data
) -> dict[str, Any]:
    """Return the rates and times of the network, and of ``joint`` at efforts that rise to its."""
    config = scenario.config
    timer = Timer(
        scenario.stack,
        data.test,
        scenario.link,
        config.bits,
        trainer.errors,
        config.seed,
        config.chunk_size,
    )
    own, by_effort = timer.network(trainer.model), []
    # The solver's rate rises steeply with its time, so one effort would flatter the model.
    for effort in (effort for effort in EFFORTS if effort <= 1):
        by_effort.append(row := timer.joint(effort))
        if all(row[key] >= own[key] for key in ("min_rate", "seconds_per_channel")):
            break
    as_slow = (row for row in by_effort if row["seconds_per_channel"] >= own["seconds_per_channel"])
    rows = {LEARNED: own, "joint_same_time": next(as_slow, by_effort[-1])}
    rows |= {name: timer.measure(scheme, repeats=1) for name, scheme in schemes.items()}
    return {
        "weights_sha256": hash_of(trainer.model.state_dict()),
        "schemes": rows,
        "joint_by_effort": by_effort,
        "test_realizations": data.tested,
    }


def _from_results(results: Results) -> dict[str, Any]:
    """Return the entries that report.json shares with results.json."""
    shared = {key: results[key] for key in ("versions", CREATES_ENERGY, "largest_norm")}
    return shared | {"references": {n: results["references"][n] for n in baselines.DIGITAL}}


def _print_times(folder: RunFolder, count: int, is_unseen: bool) -> None:
    content = folder.read_json("report.json")
    with folder.reading("report.json"):
        rows = [(LEARNED, content["schemes"][LEARNED])]
        rows += [("joint", row) for row in content.get("joint_by_effort", ())]
        table = time_table(rows, "*" * creates_energy(content))
        errors = ", under the errors" * bool(content["config"]["learn"].get("errors"))
    print(f"\nOn {count} channels{' that training did not see' * is_unseen}{errors}:\n\n{table}")
