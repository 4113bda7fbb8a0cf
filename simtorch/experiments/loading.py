"""Opening finished runs and sweeps: as objects, as rows, or as a data frame."""

import json
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simtorch.errors import InputError, check_choice, warn
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.reopen import StoredRun
from simtorch.runs.folder import RunFolder
from simtorch.runs.identity import flattened, value_or_default
from simtorch.runs.opened import Run
from simtorch.runs.recorded import CREATES_ENERGY, STATES_PREFIX, creates_energy
from simtorch.runs.results import (
    HOW_TO_ADD_BASELINES,
    OWN_RATES,
    ROWS,
    Results,
    Row,
    lacks_baselines,
    reference_names,
    scheme_means,
)
from simtorch.runs.reuse import WEIGHTS, edited, stored_code

if TYPE_CHECKING:
    from pandas import DataFrame

MAIN_KEYS = ("mode", "L", "M", "K", "power_dbm", "bits")
NOT_COLUMNS = ("schemes", STATES_PREFIX)  # schemes are rows, and states follow from atom.file
NEWER_KEYS = (  # an older run may lack them
    *("solvers.", "engine", "hardware.", "band."),
    *("receive.", "network.", "environment.", "pilots."),
)


def load_run(folder: str | PathLike[str], *, trust: str | Collection[str] = ()) -> Run:
    """Open a finished run of ``train.py``, ``evaluate.py`` or ``simtorch learn``.

    Args:
        folder: The run's folder, or that of one point of a sweep. It is only read.
        trust: Opening a folder never runs code that it names. For a run with an atom or a channel
            model of your own, repeat that name here, as in ``["mine.LossyLayer"]``.
    """
    return StoredRun(folder).opened([trust] if isinstance(trust, str) else trust)


def load_dataframe(folder: str | PathLike[str], per: str = "scheme") -> "DataFrame":
    """Return a run, or a sweep's finished runs, as a pandas DataFrame. No stored code is run.

    Args:
        folder: The folder of the run or the sweep.
        per: A row for each ``scheme``, with its means and their intervals; for each scheme
            and ``realization``; or for each scheme and ``step`` of its history, up to 200.

    Returns:
        Columns for the main keys and all that differ, for the results, and for the run's
        ``folder``. Bounds and baselines have rows too, which ``kind`` tells from the schemes'.
        ``bits`` 0 is continuous. If any scheme has rates by its own formula, ``own_rates`` says so.
    """
    import pandas as pd  # here, so that the commands start without it

    check_choice("per", per, ROWS)
    finished = FinishedRuns(Path(folder).expanduser())
    kinds = {
        run: dict.fromkeys(reference_names(own), "reference")
        | dict.fromkeys(own["bounds"], "bound")
        for run, own in finished.runs.items()
    }
    rows = []
    for run, row in finished.rows(per, list(dict.fromkeys([*finished.varied, *MAIN_KEYS]))):
        kind = kinds[run].get(row["scheme"], "scheme")
        rows.append(row | {"kind": kind, "folder": str(run.path)})
    if not rows:
        raise InputError(f"No run in {folder} keeps anything for each {per}. Use per='scheme'.")
    frame = pd.DataFrame([row | {"bits": row["bits"] or 0} for row in rows])  # groupby drops NaN
    return frame[[*frame.columns.drop(["kind", "folder"]), "kind", "folder"]]


class FinishedRuns:
    """A sweep's finished runs, or a single run.

    Attributes:
        runs: The content of each run's results.json.
        configs: Each run's config, with dotted keys.
        varied: The keys in which the configs differ.
    """

    def __init__(self, path: Path) -> None:
        self.runs = _finished_runs(path)
        self.configs = {folder: _flat_config(run["config"]) for folder, run in self.runs.items()}
        configs = self.configs.values()
        every = dict.fromkeys(key for config in configs for key in config)
        self.varied = [key for key in every if len({config.get(key) for config in configs}) > 1]

    def rows(self, per: str, keys: list[str]) -> list[tuple[RunFolder, Row]]:
        """Return rows ``per`` scheme, realization or step, with and sorted by config ``keys``."""
        not_passive = {folder: creates_energy(results) for folder, results in self.runs.items()}
        own_rates = {
            folder: [name for name, row in scheme_means(results).items() if row.get(OWN_RATES)]
            for folder, results in self.runs.items()
        }
        rows = []
        ranks = {run: [_rank(own.get(key)) for key in keys] for run, own in self.configs.items()}
        for folder in sorted(ranks, key=ranks.__getitem__):
            point = {key: self.configs[folder].get(key) for key in keys}
            mark = {CREATES_ENERGY: not_passive[folder]} if any(not_passive.values()) else {}
            with folder.reading("results.json"):
                for row in ROWS[per](folder, self.runs[folder]):
                    if any(own_rates.values()):
                        mark[OWN_RATES] = row["scheme"] in own_rates[folder]
                    rows.append((folder, point | row | mark))
        return rows


def _finished_runs(path: Path) -> dict[RunFolder, Results]:
    own = RunFolder(path)
    stored = [StoredRun(path)] if own.has("config.json") or own.finished else []
    for marker in sorted(path.glob("*/config.json")):
        try:
            stored.append(StoredRun(marker.parent))
        except InputError as error:
            warn(f"Left out: {error}")
    for run in stored:
        run.warn_of_damage()
    runs = {run.folder: run.results for run in stored}
    deeper = sorted([*path.glob("*/*/results.json"), *path.glob("*/*/sweep.json")])
    other = next((each.parent for each in deeper if each.parts[-3] != "replaced"), None)
    if not runs:
        example = f", such as {other}" if other else ""
        raise InputError(
            f"{path} holds no finished run. Give the folder of a run or a sweep{example}."
        )
    if other:
        warn(f"Left out: runs in deeper folders, such as {other}.")
    if without := sum(map(lacks_baselines, runs.values())):
        warn(f"{without} of the {len(runs)} runs have no digital baselines. {HOW_TO_ADD_BASELINES}")
    for what in edited(*(_code_by_source(*run) for run in runs.items())):
        warn(
            f"The runs in {path} were made with different versions of {what}. Repeat the sweep "
            "with all its values."
        )
    return runs


def _code_by_source(folder: RunFolder, results: Results) -> dict[str, str]:
    """Return a run's hashes by what they are of. A sweep may have a network for each point."""
    config, code = flattened(results["config"]), {}
    for section, value in stored_code(folder).items():
        trained = WEIGHTS in value and config.get(f"{section}.folder")
        code[f"the network in {trained}" if trained else f"the code of {section}"] = value
    return code


def _flat_config(config: dict[str, Any]) -> dict[str, Any]:
    """Return a config with dotted keys, defaults for the newer keys, and lists as text."""
    flat = {k: v for k, v in flattened(config).items() if not k.startswith(NOT_COLUMNS)}
    usual = usual_values()
    flat |= {key: value_or_default(flat, key, usual) for key in usual if key.startswith(NEWER_KEYS)}
    if flat.get("channel.source"):  # they follow from the file and the band's width
        del flat["band.frequencies_hz"]
    return {key: json.dumps(own) if isinstance(own, list) else own for key, own in flat.items()}


def _rank(value: Any) -> tuple[int, Any]:
    return (0, value) if isinstance(value, int | float) else (1, str(value))
