"""Run folders and sweeps, from Python."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path

import pandas as pd

from simtorch.errors import InputError, check_choice
from simtorch.experiments.reopen import StoredRun
from simtorch.experiments.table import ROWS, Table
from simtorch.runs.opened import Run

MAIN_KEYS = ("mode", "L", "M", "K", "power_dbm", "bits")
KINDS = {"bounds": "bound", "references": "reference"}


def load_run(folder: str | PathLike[str], *, trust: str | Collection[str] = ()) -> Run:
    """Opens a finished run of ``train.py`` or ``evaluate.py``. The folder is only read.

    Args:
        folder: Its folder, or that of one point of a sweep.
        trust: Opening a folder never runs code that it names. For a run with an atom or a channel
            model of your own, repeat that name here, as in ``["mine.LossyLayer"]``.
    """
    return StoredRun(folder).opened([trust] if isinstance(trust, str) else trust)


def load_dataframe(folder: str | PathLike[str], per: str = "scheme") -> pd.DataFrame:
    """A run, or a sweep's finished runs, as a pandas DataFrame. It runs no code of theirs.

    Args:
        folder: Of the run or the sweep.
        per: A row for each ``scheme``, with its means and their intervals; for each of its
            ``realization``; or for up to 200 of its history's ``step``.

    Returns:
        Columns for the main keys and all that differ, for the figures, and for the run's
        ``folder``. Bounds and baselines have rows too, which ``kind`` tells from the schemes'.
        ``bits`` 0 is continuous.
    """
    check_choice("per", per, ROWS)
    table = Table(Path(folder).expanduser())
    rows = []
    for run, row in table.rows(per, list(dict.fromkeys([*table.varied, *MAIN_KEYS]))):
        kinds = [kind for part, kind in KINDS.items() if row["scheme"] in table.runs[run][part]]
        rows.append(row | {"kind": kinds[0] if kinds else "scheme", "folder": str(run.path)})
    if not rows:
        raise InputError(f"No run in {folder} keeps anything for each {per}. Use per='scheme'.")
    frame = pd.DataFrame([row | {"bits": row["bits"] or 0} for row in rows])  # groupby drops NaN
    return frame[[*frame.columns.drop(["kind", "folder"]), "kind", "folder"]]
