"""Taking a finished run's scenario and solutions, for ``evaluate.py run=DIR`` and ``load_run``."""

import hashlib
import json
import warnings
from collections.abc import Collection
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from simtorch import channels, nn
from simtorch.errors import InputError
from simtorch.experiments.assembly import (
    TABLE_LAYER,
    make_source,
    make_stacks,
    with_values,
)
from simtorch.experiments.config.checking import checked
from simtorch.experiments.config.defaults import defaults, usual_schemes, usual_values
from simtorch.experiments.config.schema import (
    NAMING_CODE,
    TABLE_KEYS,
    UNRECORDED,
    Band,
    Config,
    designed_for_errors,
)
from simtorch.experiments.damage import Rescoring
from simtorch.experiments.scenario import Scenario
from simtorch.nn.stack import SIMStack
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import flattened, same_but_for_rounding
from simtorch.runs.opened import Run, stored_rates, stored_solution
from simtorch.runs.recorded import STATE_LAYER, band_of, shard_range
from simtorch.runs.writing import copy_file
from simtorch.solvers.job import Job

# These are not taken from the run.
OWN_KEYS = ("schemes", "solvers", "errors", "device", "engine", "chunk_size", "run")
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
        """The run's scenario. ``overridden`` names the keys that the command line set."""
        usual, asked = flattened(defaults()), flattened(asdict(given))
        # An experiment file sets keys too, which shows only in their values.
        bare = checked({"mode": given.mode, "band": asdict(given.band)}, "evaluate")
        usual |= flattened({"bits": bare.bits, "schemes": bare.schemes, "channel": bare.channel})
        changed = {
            key: value
            for key, value in asked.items()
            if key in overridden or value != usual.get(key)
        }
        self._refuse_changes(changed)

        recorded = self.results["config"]
        values = asdict(given) | {
            key: value for key, value in recorded.items() if key not in OWN_KEYS
        }
        values |= {key: changed[key] for key in ("effort", "precision") if key in changed}
        values["errors"] = self._errors(values["errors"], changed)
        config = replace(checked(values, "evaluate"), solvers=self._solvers(given, changed))
        if "schemes" not in changed:
            benchmarks = usual_schemes("evaluate", config.mode, config.band)
            config = replace(config, schemes=list(dict.fromkeys([*self.schemes, *benchmarks])))

        named = [str(section.get("_target_")) for section in (given.atom, given.channel)]
        config = self._safe(config, named, "add {section}._target_={target}")
        scenario = Scenario(config, self._channels(config))
        self._check(config, scenario.job, scenario.source, refuse=True)
        return scenario

    def opened(self, trust: Collection[str]) -> Run:
        """All of it, checked. ``trust`` names the user's code that may be imported for it."""
        folder, results = self.folder, self.results
        config, job, channels = self._rebuilt(trust)
        self._check(config, job, channels, refuse=False)
        return Run(
            folder.path,
            results["config"],
            job.stack.requires_grad_(),
            job.receive and job.receive.requires_grad_(),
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
                config = hardware_config(self.results["config"])
            is_drawn = self._channels(config) is None
            if _foreign_code(config, ()) or (is_drawn and config.channel.get("covariance")):
                return
            with warnings.catch_warnings(action="ignore"):  # given when it was solved
                rebuilt = self._rebuilt(())
            self._check(*rebuilt, refuse=False)
        except InputError as error:  # its table may be all that is wanted
            warnings.warn(f"{self.folder.path} could not be checked: {error}", stacklevel=1)

    def _rebuilt(self, trust: Collection[str]) -> tuple[Config, Job, Any]:
        """Return the run's config, its stacks, and its channels or their model."""
        recorded = self.results["config"]
        with self.folder.reading("results.json"):
            config = self._safe(hardware_config(recorded), trust, "pass trust=[{target!r}]")
        stack, *others = make_stacks(config)
        job = Job(
            stack, config.K, frequencies_hz=band_of(recorded), receive=next(iter(others), None)
        )
        channels = self._channels(config)
        return config, job, make_source(config, job) if channels is None else channels

    def _check(self, config: Config, job: Job, channels: Any, refuse: bool) -> None:
        config = replace(config, solvers=self.results["config"].get("solvers", {}))
        rescoring = Rescoring(self.folder, config, job, channels)
        rescoring.check(self.schemes, refuse)
        if not refuse:  # evaluate.py computes its own
            rescoring.remark_on_baseline()

    def copy(self, schemes: list[str], target: RunFolder) -> None:
        """Puts these schemes' files into another folder."""
        for name in (
            f"{kind}/{scheme}.npz" for scheme in schemes for kind in ("history", "solutions")
        ):
            copy_file(self.folder.path / name, target.path / name)

    def _errors(self, given: dict[str, Any], changed: dict[str, Any]) -> dict[str, Any]:
        """Those that the run's schemes were designed for, unless the user sets others."""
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

    def _as_solved(self, atom: dict[str, Any]) -> dict[str, Any]:
        """Early releases let a table amplify unasked, and stored solutions rely on that."""
        with self.folder.reading("results.json"):
            peak = max(atom["amplitude_db"]) if atom.get("_target_") == TABLE_LAYER else 0
            if peak <= 0 or "allow_gain" in atom:
                return atom
        warnings.warn(
            f"{self.folder.path} was solved with atoms that amplify, by up to {peak:.2g} dB. If "
            "its table held losses, its rates are too high: solve it afresh.",
            stacklevel=1,
        )
        return atom | {"allow_gain": True}

    def _channels(self, config: Config) -> torch.Tensor | None:
        if not _has_channels(config):
            return None
        rows = (config.receive.M or config.M) if config.mode == "mimo" else config.K
        band = [config.band.subcarriers] * (config.band.subcarriers > 1)
        return torch.from_numpy(self.folder.channels(_count(config), *band, rows, config.M))

    def _solvers(self, given: Config, changed: dict[str, Any]) -> dict[str, Any]:
        """The run's options, so that added schemes get its budget, unless the user sets others."""
        recorded, solvers = self.results["config"]["solvers"], {}
        effort = self.results["config"]["effort"]
        for name, options in given.solvers.items():
            newer = {"effort": effort} if "effort" in options and "_target_" not in options else {}
            kept = {
                key: value
                for key, value in recorded.get(name, newer).items()
                if key not in NAMING_CODE and f"solvers.{name}.{key}" not in changed
            }
            solvers[name] = options | kept
        return solvers | {name: recorded[name] for name in self.schemes if name in recorded}

    def _refuse_changes(self, changed: dict[str, Any]) -> None:
        recorded = flattened({"band": asdict(Band())} | self.results["config"])
        unrecorded = () if recorded.get("atom._target_") == STATE_LAYER else TABLE_KEYS
        for key, value in changed.items():
            section, name, *_ = f"{key}.".split(".")
            free = section in (*OWN_KEYS, *UNRECORDED, "effort", "precision")
            binding = self._bears_on(name, key, recorded) if section == "solvers" else not free
            if (
                binding
                and not (section == "atom" and name in unrecorded)
                and recorded.get(key) != value
            ):
                raise InputError(
                    f"The solutions in {self.folder.path} are for {key}={recorded.get(key)}, not "
                    f"{value}. Leave that setting out, or leave run out to solve afresh."
                )

    def _bears_on(self, scheme: str, key: str, recorded: dict[str, Any]) -> bool:
        """Our option does not, if the stored scheme is the user's own under the same name."""
        only_ours = f"solvers.{scheme}._target_" in recorded and key in usual_values()
        return scheme in self.schemes and (key in recorded or not only_ours)

    def _safe(self, config: Config, trusted: Collection[str], how_to_trust: str) -> Config:
        """Ready to be built, unless that would run code which only the folder asks for."""
        for section, target in _foreign_code(config, trusted).items():
            fix = how_to_trust.format(section=section, target=target)
            raise InputError(
                f"{self.folder.path} was made with {target}, and opening a folder never runs code. "
                f"If you trust it, {fix}."
            )
        return replace(config, atom=self._as_solved(config.atom))


def hardware_config(recorded: dict[str, Any]) -> Config:
    """A recorded config without its schemes, and for this machine."""
    return checked({k: v for k, v in recorded.items() if k not in OWN_KEYS}, "evaluate")


def stack_if_ours(recorded: dict[str, Any]) -> SIMStack | None:
    """That of a recorded config, unless building it would run code that the config names."""
    if recorded["atom"].get("_target_") not in OUR_TARGETS:
        return None
    atom = recorded["atom"]
    amplifying = {"allow_gain": True} if atom["_target_"] == TABLE_LAYER else {}
    return make_stacks(hardware_config(recorded | {"atom": amplifying | atom}))[0]


def _foreign_code(config: Config, trusted: Collection[str]) -> dict[str, Any]:
    """Return, by section, the code that rebuilding the run needs and that is not ``trusted``."""
    sections = ["atom"] if _has_channels(config) else ["atom", "channel"]
    targets = {section: getattr(config, section).get("_target_") for section in sections}
    return {s: each for s, each in targets.items() if each not in (*OUR_TARGETS, *trusted)}


def _has_channels(config: Config) -> bool:
    return config.mode != "statistical" or config.channel["file"] is not None


def _count(config: Config) -> int:
    return len(shard_range(config.realizations or 0, config.shard, config.shards))


def schemes_as_begun(config: Config, folder: RunFolder) -> Config:
    """A folder from before ``robust`` was among the usual schemes goes on without it."""
    if not folder.has("config.json"):
        return config
    without = [name for name in config.schemes if name != "robust"]
    with folder.reading("config.json"):
        begun = folder.read_json("config.json")["config"]["schemes"]
    return replace(config, schemes=without) if begun == without else config


def atom_as_begun(config: Config, folder: RunFolder) -> Config:
    """A folder from before HFSS's and CST's tables were negated goes on with its own atoms."""
    if not folder.has("config.json"):
        return config
    with folder.reading("config.json"):
        begun = folder.read_json("config.json")["config"]["atom"]
        atom, phases = config.atom, np.array(begun.get("phase_deg", []), float)
    if phases.any() and atom.get("file") and atom.get("conjugate", False) is None:
        atom = with_values(config)
        if same_but_for_rounding(-phases, atom.get("phase_deg")):
            warnings.warn(
                f"{folder.path} was made with the other sign of the phases in "
                f"{config.atom['file']}, and goes on with that. So its designs are for mirrored "
                "atoms, unless you chose that with atom.conjugate. Solve into a new folder.",
                stacklevel=1,
            )
            atom = atom | {"phase_deg": phases.tolist()}
    return replace(config, atom=atom)
