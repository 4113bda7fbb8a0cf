"""Joining the shards of one Monte Carlo run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from simtorch.errors import InputError
from simtorch.experiments import report, reuse
from simtorch.experiments.folder import RunFolder, differences
from simtorch.experiments.run import finish
from simtorch.physics.geometry import layer_shapes


def merge(paths: Sequence[Path], out: Path) -> None:
    """Makes ``out`` the run that one process would have made. A path may be a sweep of shards."""
    folders = []
    for path in paths:
        inside = [RunFolder(marker.parent) for marker in sorted(path.glob("*/config.json"))]
        folders += [f for f in inside if _identity(f)["config"]["shards"] > 1] or [RunFolder(path)]
    numbers = [folder.results()["config"]["shard"] for folder in folders]
    identity = _identity(folders[0])
    config = identity["config"]
    for folder in folders[1:]:
        if differing := differences(identity, _identity(folder)):
            raise InputError(
                f"{folder.path} and {folders[0].path} are no shards of one run: they differ in "
                f"{', '.join(key.removeprefix('config.') for key in differing)}."
            )
    codes = list(map(reuse.stored_code, folders))
    if edited := reuse.edited(*codes):
        raise InputError(
            f"The code of {edited[0]} was not the same for all shards. Repeat their commands."
        )
    if config["mode"] != "instantaneous" or sorted(numbers) != list(range(config["shards"])):
        raise InputError(
            f"Merging needs each of the shards 0 to {config['shards'] - 1} of an instantaneous "
            f"run once, got {sorted(numbers)}."
        )

    config["shards"], target = 1, RunFolder(out)
    with target.claim(identity):
        reuse.set_aside_stale(target, codes[0])
        reuse.announce(target, target.finished)
        if not target.finished:
            target.join([folders[numbers.index(n)] for n in range(len(numbers))], config["schemes"])
            finish(
                target,
                identity,
                layer_shapes(config["L"], config["M"], config["hardware"]["shape"]),
                {},
            )
    report.show(target)


def _identity(folder: RunFolder) -> dict[str, Any]:
    identity = folder.read_json("config.json")
    with folder.reading("config.json"):
        config = identity["config"] | {"shard": 0}
        folder.check_names(config["schemes"])
        return {"command": identity["command"], "config": config, "data": identity["data"]}
