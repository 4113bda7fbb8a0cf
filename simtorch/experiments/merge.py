"""The command that joins the shards of one Monte Carlo run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from simtorch.errors import InputError
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import FigureConfig
from simtorch.experiments.gather import draw_run
from simtorch.experiments.output import report
from simtorch.experiments.output.gallery import Scene
from simtorch.experiments.reopen import StoredRun, stack_if_ours
from simtorch.experiments.run import finish
from simtorch.runs import reuse
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import STACK_DATA, SUMS, differences
from simtorch.runs.recorded import has_realizations
from simtorch.runs.results import Results, engines


def merge(paths: Sequence[Path], out: Path) -> None:
    """Join the shards into ``out``, which becomes the run that one process would have made."""
    (shards, identity), target = _all_shards(paths), RunFolder(out)
    with target.claim(identity, usual_values()):
        reuse.set_aside_stale(target, reuse.stored_code(shards[0]))
        schemes = identity["config"]["schemes"]
        reuse.announce(target, complete := target.is_complete(schemes))
        for folder in [target] if complete else shards:
            StoredRun(folder.path).warn_of_damage()
        if not complete:
            with shards[0].reading("config.json"):
                stack = stack_if_ours(identity["config"], shards[0])
            target.join_inputs(shards)
            target.join_solutions(shards, schemes)
            runs = [shard.results() for shard in shards]
            extras: dict[str, Any] = {"engines": engines(runs, schemes)}
            if all("robustness" in each for each in runs):
                counts = [len(shard.channels()) for shard in shards]
                extras["robustness"] = _mean_robustness(runs, counts)
            finish(target, identity, extras, Scene(stack, torch.from_numpy(target.channels()[:1])))
        files = draw_run(target, identity["command"], FigureConfig())
    report.show(target, files)


def _all_shards(paths: Sequence[Path]) -> tuple[list[RunFolder], dict[str, Any]]:
    """Return the shards in order, and the whole run's identity. A path may be a sweep of shards."""
    folders = []
    for path in paths:
        inside = [RunFolder(marker.parent) for marker in sorted(path.glob("*/config.json"))]
        shards = [each for each in inside if _shared_identity(each)["config"]["shards"] > 1]
        folders += shards or [RunFolder(path)]
    numbers = [folder.results()["config"]["shard"] for folder in folders]
    identity = _shared_identity(folders[0])
    config = identity["config"]
    for folder in folders[1:]:
        if differing := differences(identity, _shared_identity(folder), usual_values()):
            raise InputError(
                f"{folder.path} and {folders[0].path} are no shards of one run: they differ in "
                f"{', '.join(differing)}."
            )
    if edited := reuse.edited(*map(reuse.stored_code, folders)):
        raise InputError(
            f"The code of {edited[0]} was not the same for all shards. Repeat their commands."
        )
    if not has_realizations(config) or sorted(numbers) != list(range(config["shards"])):
        raise InputError(
            f"Merging needs each of the shards 0 to {config['shards'] - 1} of a run with "
            f"known channels once, got {sorted(numbers)}."
        )
    config["shards"] = 1
    return [folders[numbers.index(number)] for number in range(len(numbers))], identity


def _shared_identity(folder: RunFolder) -> dict[str, Any]:
    identity = folder.read_json("config.json")
    with folder.reading("config.json"):
        config = identity["config"] | {"shard": 0}
        folder.check_names(config["schemes"])
        sums = {key: identity[key] for key in (SUMS, STACK_DATA) if key in identity}
        return {"command": identity["command"], "config": config, "data": identity["data"], **sums}


def _mean_robustness(runs: Sequence[Results], counts: Sequence[int]) -> dict[str, dict[str, float]]:
    """Average the rates under errors of shards that have ``counts`` realisations each."""
    return {
        name: {
            kind: float(np.average([run["robustness"][name][kind] for run in runs], weights=counts))
            for kind in kinds
        }
        for name, kinds in runs[0]["robustness"].items()
    }
