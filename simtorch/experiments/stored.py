"""Taking a finished run's scenario and solutions, for ``evaluate.py run=DIR``."""

import hashlib
import json
import shutil
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from simtorch import channels, nn
from simtorch.errors import InputError
from simtorch.experiments.config import DEFAULT_SCHEMES, Config, flattened
from simtorch.experiments.folder import RunFolder
from simtorch.experiments.scenario import Scenario
from simtorch.experiments.storage import atomic

FREE_KEYS = ("schemes", "effort", "solvers", "errors", "device", "precision", "chunk_size", "run")
OUR_TARGETS = {
    f"{module.__name__}.{name}"
    for module in (channels, nn)
    for name in module.__all__
    if name[0].isupper()
}


class StoredRun:
    """A finished run, which is only read."""

    def __init__(self, path: str) -> None:
        self.folder = RunFolder(Path(path).expanduser())
        self.results = self.folder.results()
        self.schemes = list(self.results["schemes"])
        self.fingerprint = hashlib.sha256(json.dumps(self.results).encode()).hexdigest()

    def scenario(self, given: Config, overridden: Collection[str]) -> Scenario:
        """The run's scenario. ``overridden`` names the keys that the command line set."""
        stored = {
            key: value for key, value in self.results["config"].items() if key not in FREE_KEYS
        }
        self._refuse_changes(asdict(given), stored, overridden)
        values = asdict(given) | stored
        if "precision" not in overridden:
            values["precision"] = self.results["config"].get("precision", given.precision)
        config = Config.checked(values, "evaluate")
        if "schemes" not in overridden:
            usual = DEFAULT_SCHEMES["evaluate", config.mode]
            config = replace(config, schemes=list(dict.fromkeys([*self.schemes, *usual])))
        solved_with = self.results["config"].get("solvers", {})
        options = {name: solved_with[name] for name in self.schemes if name in solved_with}
        config = replace(config, solvers=config.solvers | options)

        has_channels = config.mode == "instantaneous" or config.channel["file"] is not None
        self._refuse_foreign_code(given, config, ["atom"] if has_channels else ["atom", "channel"])
        array = self._channels(config) if has_channels else None
        scenario = Scenario(config, None if array is None else torch.from_numpy(array))
        self._check_solutions(scenario)
        return scenario

    def copy(self, schemes: list[str], target: RunFolder) -> None:
        """Puts these schemes' files into another folder."""
        for name in (
            f"{kind}/{scheme}.npz" for scheme in schemes for kind in ("history", "solutions")
        ):
            with (self.folder.path / name).open("rb") as source, atomic(target.path / name) as copy:
                shutil.copyfileobj(source, copy)

    def _channels(self, config: Config) -> np.ndarray:
        array, total = self.folder.channels(), config.realizations or 0
        first, stop = (total * n // config.shards for n in (config.shard, config.shard + 1))
        with self.folder.reading("channels.npy"):
            if array.shape != (stop - first, config.K, config.M) or array.dtype != np.complex128:
                raise ValueError
        return array

    def _check_solutions(self, scenario: Scenario) -> None:
        count = len(scenario.indices) if scenario.config.mode == "instantaneous" else 1
        shape = (count, scenario.config.L, max(scenario.stack.geometry.sizes))
        for scheme in self.schemes:
            self.folder.history(scheme)
            with self.folder.reading(f"solutions/{scheme}.npz"):
                arrays = self.folder.solution(scheme)
                finite = all(np.isfinite(array).all() for array in arrays.values())
                if not finite or arrays["phases"].shape != shape or len(arrays["power_w"]) != count:
                    raise ValueError

    def _refuse_changes(
        self, given: dict[str, Any], stored: dict[str, Any], overridden: Collection[str]
    ) -> None:
        old = flattened(stored)
        for key, value in flattened(given).items():
            is_set = key in overridden or key.removesuffix("._target_") in overridden
            if is_set and key.split(".")[0] in stored and old.get(key) != value:
                raise InputError(
                    f"The solutions in {self.folder.path} are for {key}={old.get(key)}, not "
                    f"{value}. Leave {key} out, or leave run out to solve afresh."
                )

    def _refuse_foreign_code(self, given: Config, stored: Config, sections: list[str]) -> None:
        for section in sections:
            target = getattr(stored, section).get("_target_")
            if target not in OUR_TARGETS and target != getattr(given, section).get("_target_"):
                raise InputError(
                    f"{self.folder.path} was made with {target}, and opening a folder never runs "
                    f"code. If you trust it, add {section}._target_={target}."
                )
