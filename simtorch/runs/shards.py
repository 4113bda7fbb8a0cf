"""Splitting one Monte Carlo run, and finding its parts again."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from simtorch.errors import InputError
from simtorch.runs import reuse
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import SUMS, Values, differences
from simtorch.runs.system import has_realizations


def shard_range(realizations: int, shard: int, shards: int) -> range:
    """The realisations that a shard holds."""
    return range(realizations * shard // shards, realizations * (shard + 1) // shards)


def all_shards(paths: Sequence[Path], usual: Values) -> tuple[list[RunFolder], dict[str, Any]]:
    """The shards in their order, and the whole run's identity. A path may be a sweep of shards."""
    folders = []
    for path in paths:
        inside = [RunFolder(marker.parent) for marker in sorted(path.glob("*/config.json"))]
        folders += [f for f in inside if _identity(f)["config"]["shards"] > 1] or [RunFolder(path)]
    numbers = [folder.results()["config"]["shard"] for folder in folders]
    identity = _identity(folders[0])
    config = identity["config"]
    for folder in folders[1:]:
        if differing := differences(identity, _identity(folder), usual):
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


def _identity(folder: RunFolder) -> dict[str, Any]:
    identity = folder.read_json("config.json")
    with folder.reading("config.json"):
        config = identity["config"] | {"shard": 0}
        folder.check_names(config["schemes"])
        sums = {SUMS: identity[SUMS]} if SUMS in identity else {}
        return {"command": identity["command"], "config": config, "data": identity["data"], **sums}
