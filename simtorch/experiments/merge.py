"""Joining the shards of one Monte Carlo run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from simtorch.errors import InputError
from simtorch.experiments import report
from simtorch.experiments.config import flattened
from simtorch.experiments.folder import RunFolder
from simtorch.experiments.run import finish
from simtorch.physics.geometry import layer_shapes


def merge(paths: Sequence[Path], out: Path) -> None:
    """Makes ``out`` the run that one process would have made. A path may be a sweep of shards."""
    found = [marker.parent for path in paths for marker in sorted(path.glob("*/config.json"))]
    given = [path for path in paths if not any(path.glob("*/config.json"))]
    folders = [RunFolder(path) for path in given + found if path.resolve() != out.resolve()]
    if not folders:
        raise InputError(
            "There is nothing to merge. Give the shards' folders, and a new one as --out."
        )
    numbers = [folder.results()["config"]["shard"] for folder in folders]
    identity = _identity(folders[0])
    config, first = identity["config"], flattened(identity)
    for folder in folders[1:]:
        other = flattened(_identity(folder))
        if differing := sorted(key for key in first | other if first.get(key) != other.get(key)):
            raise InputError(
                f"{folder.path} and {folders[0].path} are no shards of one run: they differ in "
                f"{', '.join(key.removeprefix('config.') for key in differing)}."
            )
    if config["mode"] != "instantaneous" or sorted(numbers) != list(range(config["shards"])):
        raise InputError(
            f"Merging needs each of the shards 0 to {config['shards'] - 1} of an instantaneous "
            f"run once, got {sorted(numbers)}."
        )

    config["shards"], target = 1, RunFolder(out)
    with target.claim(identity):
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
        return {"command": identity["command"], "config": config, "data": identity["data"]}
