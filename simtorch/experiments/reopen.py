"""Reopening a finished run, and checking it, for ``evaluate.py run=DIR`` and ``load_run``."""

import hashlib
import json
import warnings
from collections.abc import Collection
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from simtorch import channels, nn
from simtorch.errors import InputError, warn
from simtorch.experiments.assembly import TABLE_LAYER, make_source, make_topology
from simtorch.experiments.config.checking import checked
from simtorch.experiments.config.defaults import default_schemes, defaults, usual_values
from simtorch.experiments.config.schema import (
    CODE_KEYS,
    TABLE_KEYS,
    UNRECORDED,
    BandConfig,
    Config,
    as_dict,
    designed_for_errors,
)
from simtorch.experiments.rescoring import Rescoring
from simtorch.experiments.scenario import Scenario
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Channels
from simtorch.runs.folder import PILOTS, USER_POSITIONS, RunFolder
from simtorch.runs.identity import flattened
from simtorch.runs.opened import Run, stored_rates, stored_solution
from simtorch.runs.recorded import STATE_LAYER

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
        self.values = self.results["config"]  # of the keys, as recorded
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
        changed = {k: v for k, v in asked.items() if k in overridden or v != usual.get(k)}
        self._refuse_changes(changed)

        values = as_dict(given) | {k: v for k, v in self.values.items() if k not in COMMAND_KEYS}
        values |= {key: changed[key] for key in ("effort", "precision") if key in changed}
        values["errors"] = self._errors(values["errors"], changed)
        config = replace(checked(values, "evaluate"), solvers=self._solvers(given, changed))
        if "schemes" not in changed:
            antennas = config.N or len(config.hardware.antenna_positions_wl or ()) or config.K
            benchmarks = default_schemes("evaluate", config.mode, config.band)
            benchmarks = benchmarks if antennas >= config.K else []  # each user needs one
            config = replace(config, schemes=list(dict.fromkeys([*self.schemes, *benchmarks])))

        named = [str(section.target) for section in (given.atom, given.channel)]
        config = self._safe_to_build(config, named, "add {section}._target_={target}")
        scenario = Scenario(config, self.folder)
        rescoring = Rescoring(self.folder, config, scenario.topology, scenario.source)
        rescoring.check_solutions(self.schemes, refuse=True)  # the baselines are computed anew
        return scenario

    def recorded(self, config: Config) -> dict[str, Any]:
        """Return ``config.recorded()``, without hardware and channel keys newer than the run."""
        values, own = config.recorded(), self.values
        for section in own.keys() & {"hardware", "channel"}:
            values[section] = {k: v for k, v in values[section].items() if k in own[section]}
        return values

    def opened(self, trust: Collection[str]) -> Run:
        """Return the whole run, checked. ``trust`` names the user's code that may be imported."""
        folder, results = self.folder, self.results
        rebuilt = self._rebuilt(trust)
        rebuilt.check(self.schemes, refuse=False)
        topology, source = rebuilt.topology, rebuilt.channels
        stored = source.arrays() if isinstance(source, Channels) else {"behind": source}
        return Run(
            folder.path,
            self.values,
            topology.stack.requires_grad_(),
            topology.receive and topology.receive.requires_grad_(),
            stored.pop("behind"),
            {name: stored_solution(folder, results, name) for name in self.schemes},
            stored_rates(folder, results, "bounds"),
            stored_rates(folder, results, "references"),
            results,
            pilots=folder.pilots(),
            **stored,
        )

    def warn_of_damage(self) -> None:
        """Warn of damage. A run that needs a user's code, or another file, is not checked."""
        try:
            with self.folder.reading("results.json"):
                config = _scenario_config(self.values)
            if config.stores_channels:
                self.folder.channels()  # their file can be checked without a stack
            needs_file = not config.stores_channels and config.channel.options.get("covariance")
            if needs_file or _untrusted_targets(config, ()):
                return
            with warnings.catch_warnings(action="ignore"):  # they were given when it was solved
                rebuilt = self._rebuilt(())
            rebuilt.check(self.schemes, refuse=False)
        except InputError as error:  # the user may want no more than the stored table
            warn(f"{self.folder.path} could not be checked: {error}")

    def copy(self, schemes: list[str], target: RunFolder) -> None:
        """Copy the solutions and histories of the ``schemes`` into another folder."""
        for scheme in schemes:
            target.copy_from(self.folder, f"history/{scheme}.npz", f"solutions/{scheme}.npz")

    def copy_inputs(self, target: RunFolder) -> None:
        """Copy what the stored channels do not give: any pilots, and the users' positions."""
        if self.values.get("pilots", {}).get("slots"):
            self.folder.arrays(PILOTS)  # other pilots would give the added schemes other estimates
        target.copy_from(self.folder, PILOTS, USER_POSITIONS)

    def _rebuilt(self, trust: Collection[str]) -> Rescoring:
        """Return the folder with its config, its stacks, and its channels or their model."""
        with self.folder.reading("results.json"):
            config = _scenario_config(self.values)
            config = self._safe_to_build(config, trust, "pass trust=[{target!r}]")
        topology = make_topology(config, self.folder)
        source = make_source(config, topology, self.folder)
        config = replace(config, solvers=self.values.get("solvers", {}))
        return Rescoring(self.folder, config, topology, source)

    def _errors(self, given: dict[str, Any], changed: dict[str, Any]) -> dict[str, Any]:
        """Return the errors that the run's schemes were designed for, with the user's changes."""
        with self.folder.reading("results.json"):
            if not (designed := designed_for_errors(self.values)):
                return given
            own = {key: self.values["errors"][key] for key in given}
        errors = own | {key: value for key, value in given.items() if f"errors.{key}" in changed}
        if errors != own:
            warn(
                f"The stored {' and '.join(designed)} was designed for {own}, and is scored under "
                "other errors. Leave run out to design for those."
            )
        return errors

    def _solvers(self, given: Config, changed: dict[str, Any]) -> dict[str, Any]:
        """Return the run's ``solvers`` with the user's changes, so added schemes get its budget."""
        recorded, solvers = self.values["solvers"], {}
        effort = self.values["effort"]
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
        recorded = flattened({"band": as_dict(BandConfig())} | self.values)
        for key, value in changed.items():
            section, name, *_ = f"{key}.".split(".")
            if section == "solvers":
                # A user's scheme with a built-in name does not get the built-in options.
                only_ours = f"solvers.{name}._target_" in recorded and key in usual_values()
                binding = name in self.schemes and (key in recorded or not only_ours)
            elif section == "atom":
                binding = name not in TABLE_KEYS or recorded.get("atom._target_") == STATE_LAYER
            else:
                binding = section not in (*COMMAND_KEYS, *UNRECORDED, "effort", "precision")
            if binding and recorded.get(key) != value:
                raise InputError(
                    f"The solutions in {self.folder.path} are for {key}={recorded.get(key)}, not "
                    f"{value}. Leave that setting out, or leave run out to solve afresh."
                )

    def _safe_to_build(self, config: Config, trusted: Collection[str], how_to_trust: str) -> Config:
        """Return the config to build, or refuse it if it names code that is not ``trusted``."""
        for section, target in _untrusted_targets(config, trusted).items():
            fix = how_to_trust.format(section=section, target=target)
            raise InputError(
                f"{self.folder.path} was made with {target}, and opening a folder never runs code. "
                f"If you trust it, {fix}."
            )
        # Early releases let a table amplify without allow_gain.
        atom = config.atom
        with self.folder.reading("results.json"):
            peak = max(atom.options["amplitude_db"]) if atom.target == TABLE_LAYER else 0
            if peak <= 0 or "allow_gain" in atom.options:
                return config
        warn(
            f"{self.folder.path} was solved with atoms that amplify, by up to {peak:.2g} dB. If "
            "its table held losses, its rates are too high: solve it afresh."
        )
        return replace(config, atom=atom.with_options(allow_gain=True))


def _scenario_config(recorded: dict[str, Any]) -> Config:
    """Return a recorded config with the defaults for its schemes, device and engine."""
    return checked({k: v for k, v in recorded.items() if k not in COMMAND_KEYS}, "evaluate")


def stack_if_ours(recorded: dict[str, Any], folder: RunFolder) -> SIMStack | None:
    """Return the stack of a recorded config, or None if building it would run a user's code."""
    if recorded["atom"].get("_target_") not in OUR_TARGETS:
        return None
    atom = recorded["atom"]
    amplifying = {"allow_gain": True} if atom["_target_"] == TABLE_LAYER else {}
    return make_topology(_scenario_config(recorded | {"atom": amplifying | atom}), folder).stack


def _untrusted_targets(config: Config, trusted: Collection[str]) -> dict[str, Any]:
    """Return, by section, the code that rebuilding the run needs and that is not ``trusted``."""
    sections = ["atom"] if config.stores_channels else ["atom", "channel"]
    targets = {section: getattr(config, section).target for section in sections}
    return {s: each for s, each in targets.items() if each not in (*OUR_TARGETS, *trusted)}
