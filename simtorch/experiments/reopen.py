"""Reopening a finished run, and checking it, for ``evaluate.py run=DIR`` and ``load_run``."""

import hashlib
import json
import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from simtorch import channels, nn
from simtorch.errors import InputError
from simtorch.experiments.assembly import TABLE_LAYER, make_source, make_topology
from simtorch.experiments.config.checking import checked
from simtorch.experiments.config.defaults import default_schemes, defaults, usual_values
from simtorch.experiments.config.schema import (
    CODE_KEYS,
    TABLE_KEYS,
    UNRECORDED,
    AtomConfig,
    BandConfig,
    Config,
    as_dict,
    designed_for_errors,
)
from simtorch.experiments.rescoring import Rescoring
from simtorch.experiments.scenario import Scenario
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Topology
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import flattened
from simtorch.runs.opened import Run, stored_rates, stored_solution
from simtorch.runs.recorded import STATE_LAYER, shard_range
from simtorch.runs.writing import copy_file

# A command that reopens a run sets these keys itself, and takes all others from the run.
COMMAND_KEYS = ("schemes", "solvers", "errors", "device", "engine", "chunk_size", "run")
OUR_TARGETS = {
    f"{module.__name__}.{name}"
    for module in (channels, nn)
    for name in module.__all__
    if name[0].isupper()
}


class StoredRun:
    """A finished run, which is only read."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.folder = RunFolder(Path(path).expanduser())
        self.results = self.folder.results()
        self.schemes = list(self.results["schemes"])
        self.fingerprint = hashlib.sha256(json.dumps(self.results).encode()).hexdigest()

    def scenario(self, given: Config, overridden: Collection[str]) -> Scenario:
        """Return the run's scenario for the config of ``evaluate.py run=DIR``.

        ``overridden`` names the keys that the command line has set.
        """
        usual, asked = flattened(defaults()), flattened(as_dict(given))
        # An experiment file sets keys too, which shows only in their values.
        bare = checked({"mode": given.mode, "band": as_dict(given.band)}, "evaluate")
        usual |= flattened({key: as_dict(bare)[key] for key in ("bits", "schemes", "channel")})
        changed = {
            key: value
            for key, value in asked.items()
            if key in overridden or value != usual.get(key)
        }
        self._refuse_changes(changed)

        recorded = self.results["config"]
        values = as_dict(given) | {
            key: value for key, value in recorded.items() if key not in COMMAND_KEYS
        }
        values |= {key: changed[key] for key in ("effort", "precision") if key in changed}
        values["errors"] = self._errors(values["errors"], changed)
        config = replace(checked(values, "evaluate"), solvers=self._solvers(given, changed))
        if "schemes" not in changed:
            benchmarks = default_schemes("evaluate", config.mode, config.band)
            config = replace(config, schemes=list(dict.fromkeys([*self.schemes, *benchmarks])))

        named = [str(section.target) for section in (given.atom, given.channel)]
        config = self._safe_to_build(config, named, "add {section}._target_={target}")
        stored = partial(self._channels, config) if _stores_channels(config) else None
        scenario = Scenario(config, stored)
        self._rescore(config, scenario.topology, scenario.source, refuse=True)
        return scenario

    def recorded(self, config: Config) -> dict[str, Any]:
        """Return ``config.recorded()``, without hardware and channel keys newer than the run."""
        values, own = config.recorded(), self.results["config"]
        for section in own.keys() & {"hardware", "channel"}:
            values[section] = {k: v for k, v in values[section].items() if k in own[section]}
        return values

    def opened(self, trust: Collection[str]) -> Run:
        """Return the whole run, checked. ``trust`` names the user's code that may be imported."""
        folder, results = self.folder, self.results
        config, topology, channels = self._rebuilt(trust)
        self._rescore(config, topology, channels, refuse=False)
        return Run(
            folder.path,
            results["config"],
            topology.stack.requires_grad_(),
            topology.receive and topology.receive.requires_grad_(),
            channels,
            {name: stored_solution(folder, results, name) for name in self.schemes},
            stored_rates(folder, results, "bounds"),
            stored_rates(folder, results, "references"),
            results,
        )

    def remark_on_damage(self) -> None:
        """Warn of damage. A run that needs a user's code, or another file, is not checked."""
        try:
            with self.folder.reading("results.json"):
                config = _scenario_config(self.results["config"])
            if has_channels := _stores_channels(config):
                self.folder.channels()  # their file can be checked without a stack
            needs_file = not has_channels and config.channel.options.get("covariance")
            if needs_file or _untrusted_targets(config, ()):
                return
            with warnings.catch_warnings(action="ignore"):  # they were given when it was solved
                rebuilt = self._rebuilt(())
            self._rescore(*rebuilt, refuse=False)
        except InputError as error:  # the user may want no more than the stored table
            warnings.warn(f"{self.folder.path} could not be checked: {error}", stacklevel=1)

    def _rebuilt(self, trust: Collection[str]) -> tuple[Config, Topology, Any]:
        """Return the run's config, its stacks, and its channels or their model."""
        with self.folder.reading("results.json"):
            config = _scenario_config(self.results["config"])
            config = self._safe_to_build(config, trust, "pass trust=[{target!r}]")
        topology = make_topology(config)
        get_channels = self._channels if _stores_channels(config) else make_source
        return config, topology, get_channels(config, topology)

    def _rescore(self, config: Config, topology: Topology, channels: Any, refuse: bool) -> None:
        config = replace(config, solvers=self.results["config"].get("solvers", {}))
        rescoring = Rescoring(self.folder, config, topology, channels)
        rescoring.check(self.schemes, refuse)
        if not refuse:  # evaluate.py, which refuses, computes the baselines anew
            rescoring.warn_of_old_baseline()

    def copy(self, schemes: list[str], target: RunFolder) -> None:
        """Copy the solutions and histories of the ``schemes`` into another folder."""
        for name in (
            f"{kind}/{scheme}.npz" for scheme in schemes for kind in ("history", "solutions")
        ):
            copy_file(self.folder.path / name, target.path / name)

    def _errors(self, given: dict[str, Any], changed: dict[str, Any]) -> dict[str, Any]:
        """Return the errors that the run's schemes were designed for, with the user's changes."""
        recorded = self.results["config"]
        with self.folder.reading("results.json"):
            if not (designed := designed_for_errors(recorded)):
                return given
            own = {key: recorded["errors"][key] for key in given}
        errors = own | {key: value for key, value in given.items() if f"errors.{key}" in changed}
        if errors != own:
            warnings.warn(
                f"The stored {' and '.join(designed)} was designed for {own}, and is scored under "
                "other errors. Leave run out to design for those.",
                stacklevel=1,
            )
        return errors

    def _with_gain_allowed(self, atom: AtomConfig) -> AtomConfig:
        """Allow a stored table to amplify, as early releases did without ``allow_gain``."""
        with self.folder.reading("results.json"):
            peak = max(atom.options["amplitude_db"]) if atom.target == TABLE_LAYER else 0
            if peak <= 0 or "allow_gain" in atom.options:
                return atom
        warnings.warn(
            f"{self.folder.path} was solved with atoms that amplify, by up to {peak:.2g} dB. If "
            "its table held losses, its rates are too high: solve it afresh.",
            stacklevel=1,
        )
        return atom.with_options(allow_gain=True)

    def _channels(self, config: Config, topology: Topology) -> torch.Tensor:
        count = len(shard_range(config.realizations or 0, config.shard, config.shards))
        return torch.from_numpy(self.folder.channels(count, *topology.channel_shape))

    def _solvers(self, given: Config, changed: dict[str, Any]) -> dict[str, Any]:
        """Return the run's ``solvers`` with the user's changes, so added schemes get its budget."""
        recorded, solvers = self.results["config"]["solvers"], {}
        effort = self.results["config"]["effort"]
        for name, options in given.solvers.items():
            newer = {"effort": effort} if "effort" in options and "_target_" not in options else {}
            kept = {
                key: value
                for key, value in recorded.get(name, newer).items()
                if key not in CODE_KEYS and f"solvers.{name}.{key}" not in changed
            }
            solvers[name] = options | kept
        return solvers | {name: recorded[name] for name in self.schemes if name in recorded}

    def _refuse_changes(self, changed: dict[str, Any]) -> None:
        """Refuse a changed key that the stored solutions depend on."""
        recorded = flattened({"band": as_dict(BandConfig())} | self.results["config"])
        unrecorded = () if recorded.get("atom._target_") == STATE_LAYER else TABLE_KEYS
        for key, value in changed.items():
            section, name, *_ = f"{key}.".split(".")
            free = section in (*COMMAND_KEYS, *UNRECORDED, "effort", "precision")
            binding = self._depends_on(name, key, recorded) if section == "solvers" else not free
            if (
                binding
                and not (section == "atom" and name in unrecorded)
                and recorded.get(key) != value
            ):
                raise InputError(
                    f"The solutions in {self.folder.path} are for {key}={recorded.get(key)}, not "
                    f"{value}. Leave that setting out, or leave run out to solve afresh."
                )

    def _depends_on(self, scheme: str, key: str, recorded: dict[str, Any]) -> bool:
        """True if the run holds a solution of the ``scheme`` that depends on its option ``key``."""
        # A user's scheme with a built-in name does not get the built-in options.
        only_ours = f"solvers.{scheme}._target_" in recorded and key in usual_values()
        return scheme in self.schemes and (key in recorded or not only_ours)

    def _safe_to_build(self, config: Config, trusted: Collection[str], how_to_trust: str) -> Config:
        """Return the config to build, or refuse it if it names code that is not ``trusted``."""
        for section, target in _untrusted_targets(config, trusted).items():
            fix = how_to_trust.format(section=section, target=target)
            raise InputError(
                f"{self.folder.path} was made with {target}, and opening a folder never runs code. "
                f"If you trust it, {fix}."
            )
        return replace(config, atom=self._with_gain_allowed(config.atom))


def _scenario_config(recorded: dict[str, Any]) -> Config:
    """Return a recorded config with the defaults for its schemes, device and engine."""
    return checked({k: v for k, v in recorded.items() if k not in COMMAND_KEYS}, "evaluate")


def stack_if_ours(recorded: dict[str, Any]) -> SIMStack | None:
    """Return the stack of a recorded config, or None if building it would run a user's code."""
    if recorded["atom"].get("_target_") not in OUR_TARGETS:
        return None
    atom = recorded["atom"]
    amplifying = {"allow_gain": True} if atom["_target_"] == TABLE_LAYER else {}
    return make_topology(_scenario_config(recorded | {"atom": amplifying | atom})).stack


def _untrusted_targets(config: Config, trusted: Collection[str]) -> dict[str, Any]:
    """Return, by section, the code that rebuilding the run needs and that is not ``trusted``."""
    sections = ["atom"] if _stores_channels(config) else ["atom", "channel"]
    targets = {section: getattr(config, section).target for section in sections}
    return {s: each for s, each in targets.items() if each not in (*OUR_TARGETS, *trusted)}


def _stores_channels(config: Config) -> bool:
    return config.mode != "statistical" or config.channel.file is not None
