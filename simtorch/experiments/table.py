"""A sweep's runs, or one run, as rows with the keys in which they differ."""

import json
import warnings
from pathlib import Path
from typing import Any

from simtorch.errors import InputError
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.reopen import StoredRun
from simtorch.runs import atom
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import flattened, setting
from simtorch.runs.passivity import CREATES_ENERGY, creates_energy
from simtorch.runs.reuse import edited, stored_code
from simtorch.runs.rows import HOW_TO_ADD, Row, final_rows, realization_rows, step_rows

ROWS = {"scheme": final_rows, "realization": realization_rows, "step": step_rows}
BASELINES = {"no_stack", "water_filling"}  # a run has one, unless it is older than they are
NO_SETTINGS = ("schemes", atom.DOTTED)  # each has its own rows; they follow from atom.file
NEWER = ("solvers.", "engine", "hardware.", "band.", "receive.")  # keys that an older run may lack


class Table:
    """The finished runs in a folder.

    Attributes:
        runs: The content of each one's results.json.
        settings: Each one's config, with dotted keys.
        varied: The keys in which those differ.
    """

    def __init__(self, path: Path) -> None:
        self.runs = _finished_runs(path)
        self.settings = {folder: _settings(run["config"]) for folder, run in self.runs.items()}
        configs = self.settings.values()
        every = dict.fromkeys(key for config in configs for key in config)
        self.varied = [key for key in every if len({config.get(key) for config in configs}) > 1]

    def rows(self, per: str, keys: list[str]) -> list[tuple[RunFolder, Row]]:
        """One for each scheme, or each of its realisations or steps, sorted by those keys."""
        active = {folder: creates_energy(results) for folder, results in self.runs.items()}
        rows = []
        for folder in sorted(
            self.runs, key=lambda f: [_rank(self.settings[f].get(k)) for k in keys]
        ):
            point = {key: self.settings[folder].get(key) for key in keys}
            mark = {CREATES_ENERGY: active[folder]} if any(active.values()) else {}
            with folder.reading("results.json"):
                rows += [
                    (folder, point | row | mark) for row in ROWS[per](folder, self.runs[folder])
                ]
        return rows


def _finished_runs(path: Path) -> dict[RunFolder, dict[str, Any]]:
    own = RunFolder(path)
    runs = {own: own.results()} if own.has("config.json") or own.finished else {}
    for marker in sorted(path.glob("*/config.json")):
        try:
            runs[RunFolder(marker.parent)] = RunFolder(marker.parent).results()
        except InputError as error:
            warnings.warn(f"Left out: {error}", stacklevel=1)
    for folder in runs:
        StoredRun(folder.path).remark_on_damage()
    deeper = sorted([*path.glob("*/*/results.json"), *path.glob("*/*/sweep.json")])
    other = next((each.parent for each in deeper if each.parts[-3] != "replaced"), None)
    if not runs:
        example = f", such as {other}" if other else ""
        raise InputError(
            f"{path} holds no finished run. Give the folder of a run or a sweep{example}."
        )
    if other:
        warnings.warn(f"Left out: runs in deeper folders, such as {other}.", stacklevel=1)
    if without := sum(BASELINES.isdisjoint(results["references"]) for results in runs.values()):
        warnings.warn(
            f"{without} of the {len(runs)} runs have no digital baselines. {HOW_TO_ADD}",
            stacklevel=1,
        )
    for section in edited(*map(stored_code, runs)):
        warnings.warn(
            f"The runs in {path} were made with different versions of the code of {section}. "
            "Repeat the sweep with all its values.",
            stacklevel=1,
        )
    return runs


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    """Flat, with lists as text."""
    flat = {k: v for k, v in flattened(config).items() if not k.startswith(NO_SETTINGS)}
    usual = usual_values()
    flat |= {key: setting(flat, key, usual) for key in usual if key.startswith(NEWER)}
    if flat.get("channel.source"):  # they follow from the file and the band's width
        del flat["band.frequencies_hz"]
    return {
        key: json.dumps(value) if isinstance(value, list) else value for key, value in flat.items()
    }


def _rank(value: Any) -> tuple[int, Any]:
    return (0, value) if isinstance(value, int | float) else (1, str(value))
