"""The commands that take a Hydra config: train, evaluate and learn."""

import atexit
import gc
import os
import sys
import traceback
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any, cast

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from simtorch.experiments import paper, ranks, sweep
from simtorch.experiments.config import hydra_setup
from simtorch.experiments.config.checking import checked
from simtorch.experiments.config.defaults import CONF
from simtorch.experiments.config.idle import given_keys, warn_of_idle_keys
from simtorch.experiments.config.schema import Config
from simtorch.experiments.learn import learn_run, with_training_defaults
from simtorch.experiments.output.console import (
    explanation,
    for_shell,
    notices,
    plain_errors,
    repeat_warnings,
)
from simtorch.experiments.reopen import StoredRun
from simtorch.experiments.run import atom_as_begun, run, schemes_as_begun
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.user_code import look_in
from simtorch.kernels import threads
from simtorch.progress import among_others
from simtorch.runs.folder import RunFolder
from simtorch.runs.writing import refuse_links
from simtorch.solvers.schemes import ERRORS, check_mode_takes
from simtorch.solvers.solution import MIMO

ALL_THREADS = torch.get_num_threads()
# Below this, torch's threads gain little, and on a busy machine wait for each other at every step.
THREADS_FROM_ATOMS = 100

# On import, since a launcher's worker imports this file without calling a command.
hydra_setup.register()
OmegaConf.register_new_resolver("sweep_point", sweep.point_name, replace=True)


def train() -> None:
    """Optimise the schemes, and store their solutions."""
    launch("train")


def evaluate() -> None:
    """Compare solutions with the benchmarks and bounds."""
    launch("evaluate")


def launch(command: str) -> None:
    """Have Hydra compose the config from ``sys.argv``, and run the command on it."""
    task = update_wrapper(partial(_task, command), _task)  # Hydra names the job after its module
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, so that the message can be ours
    atexit.register(gc.freeze)  # a last collection among torch's modules would take a second
    sys.argv[1:] = hydra_setup.for_hydra(sys.argv[1:])
    with plain_errors(), hydra_setup.translated_errors():
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(task)()


def _task(command: str, values: DictConfig) -> None:
    """Run a command on a composed config: a single run, or one point of a sweep."""
    settings = HydraConfig.get()
    folder, sweeping = Path(settings.runtime.output_dir), settings.mode == RunMode.MULTIRUN
    try:
        with notices() as warned, hydra_setup.translated_errors():
            ranks.check_launch(command, sweeping)
            sources = settings.runtime.config_sources
            look_in(each.path for each in sources if each.provider == "command-line")
            if sweeping:
                print(f"\n== {folder.name} ==", flush=True)
                refuse_links(folder.parent, [folder.name], deep=False)
            plain = OmegaConf.to_container(values, resolve=True, throw_on_missing=True)
            config = checked(cast(dict[str, Any], plain), command)
            parallel = sweep.threads_for(settings.launcher) if sweeping else None
            share = parallel or ALL_THREADS
            torch.set_num_threads(
                config.threads or (share if config.M >= THREADS_FROM_ATOMS else 1)
            )
            meters = among_others(folder.name) if parallel else nullcontext()
            with threads.using(config.threads or share), meters, ranks.joined(config.device):
                swept = sweep.swept_in(Path(settings.sweep.dir)) if sweeping else None
                overrides = [*settings.overrides.task, *settings.overrides.hydra]
                execute(
                    command, config, RunFolder(folder), overrides, settings.runtime.choices, swept
                )
            if sweeping:
                sweep.record_warnings(Path(settings.sweep.dir), folder, warned)
            else:
                repeat_warnings(warned)
    except KeyboardInterrupt as interrupt:
        key, path = ("sweep", settings.sweep.dir) if sweeping else ("run", str(folder))
        interrupt.add_note(
            f"To resume, repeat the command with hydra.{key}.dir={for_shell([path])}"
        )
        raise
    except Exception as error:
        if not sweeping:
            with plain_errors():  # here, since Hydra would put a line of its own first
                raise
        # One point's failure must not end the others.
        message = explanation(error) or f"{error!r}\n{traceback.format_exc()}"
        print("Failed; the reason follows at the end of the sweep.", file=sys.stderr)
        sweep.record_failure(Path(settings.sweep.dir), folder, message)
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra makes it before the config can be refused


def execute(
    command: str,
    config: Config,
    folder: RunFolder,
    overrides: Sequence[str],
    choices: Mapping[str, str],
    swept: list[str] | None = None,
) -> None:
    """Carry out train, evaluate or learn on a checked config. This part needs no Hydra.

    ``overrides`` are the typed ``key=value`` arguments, ``choices`` the files chosen from conf/, as
    in ``{"channel": "rician"}``, and ``swept`` the keys that vary, if this is a point of a sweep.
    """
    overridden = {item.partition("=")[0].lstrip("+") for item in overrides}
    stored = None if config.run is None else StoredRun(config.run)
    if stored:
        scenario = stored.scenario(config, overridden)
    else:
        scenario = Scenario(atom_as_begun(config, folder))
    if command == "evaluate" and "schemes" not in overridden:
        scenario.config = schemes_as_begun(scenario.config, folder)
    if scenario.config.mode == MIMO and any(key.startswith("errors.") for key in overridden):
        check_mode_takes(MIMO, ERRORS, "errors.*")
    quick = paper.quick_keys(overrides)
    given = [key for key in given_keys(config, overrides, choices) if key not in quick]
    if command == "learn":
        scenario.config = with_training_defaults(scenario, folder, given, swept is not None)
    warn_of_idle_keys(scenario.config, given, command, swept is not None)
    if command == "learn":
        learn_run(scenario, folder, swept)
    else:
        run(command, scenario, folder, stored, swept)
