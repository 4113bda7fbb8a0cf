"""The command that joins the shards of one Monte Carlo run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import Figure
from simtorch.experiments.gather import draw_run
from simtorch.experiments.output import report
from simtorch.experiments.output.gallery import Scene
from simtorch.experiments.reopen import StoredRun, stack_if_ours
from simtorch.experiments.run import finish
from simtorch.runs import reuse, summary
from simtorch.runs.folder import RunFolder
from simtorch.runs.shards import all_shards


def merge(paths: Sequence[Path], out: Path) -> None:
    """Makes ``out`` the run that one process would have made."""
    (shards, identity), target = all_shards(paths, usual_values()), RunFolder(out)
    with target.claim(identity, usual_values()):
        reuse.set_aside_stale(target, reuse.stored_code(shards[0]))
        schemes = identity["config"]["schemes"]
        reuse.announce(target, complete := target.is_complete(schemes))
        for folder in [target] if complete else shards:
            StoredRun(folder.path).remark_on_damage()
        if not complete:
            with shards[0].reading("config.json"):
                stack = stack_if_ours(identity["config"])
            target.join_inputs(shards)
            target.join_solutions(shards, schemes)
            runs = [shard.results() for shard in shards]
            extras: dict[str, Any] = {"engines": summary.engines(runs, schemes)}
            if all("robustness" in each for each in runs):
                counts = [len(shard.channels()) for shard in shards]
                extras["robustness"] = summary.joined_robustness(runs, counts)
            finish(target, identity, extras, Scene(stack, torch.from_numpy(target.channels()[:1])))
        files = draw_run(target, identity["command"], Figure())
    report.show(target, files)
