"""A finished run as the library's own objects."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.nn.stack import SIMStack
from simtorch.runs.folder import CHANNEL_FILES, MARKS, NOT_CURVES, RunFolder
from simtorch.runs.recorded import (
    ENERGY_WARNING,
    band_of,
    creates_energy,
    has_realizations,
    run_title,
)
from simtorch.runs.results import OWN_RATES, all_means, compared_field, engines, reference_samples
from simtorch.solvers.fields import (
    field_named,
    fields_among,
    metric_key,
    metric_names,
    number,
    words_and_unit,
)
from simtorch.solvers.pilots import Pilots
from simtorch.solvers.solution import MIMO, MimoSolution, Solution


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """What a run folder holds.

    Attributes:
        folder: The folder's path.
        config: The run's keys and their values, in nested dicts.
        stack: The hardware, on the CPU, with zero phases. In a network, each access point has it.
        receive: With ``mode=mimo``, the receiving stack.
        channels: H, ``[B, K, M]``, with any band's or network's axis. With statistical CSI from
            a model, that model.
        solutions: Each scheme's ``Solution``. Their histories are means over the realisations,
            with one row. A fixed policy has no batch axis.
        bounds: The upper bounds by name, each ``[B]``, or with statistical CSI one number.
        references: The baselines by name, with the same shapes as the bounds.
        results: The content of results.json.
        incident: With ``mode=environment``, G ``[B, M, N]``.
        direct: Likewise D ``[B, K, N]``, if there is a direct link.
        pilots: With ``pilots.slots``, the ``Pilots``.
    """

    folder: Path
    config: dict[str, Any]
    stack: SIMStack
    receive: SIMStack | None
    channels: Any
    solutions: dict[str, Solution]
    bounds: dict[str, Tensor]
    references: dict[str, Tensor]
    results: dict[str, Any]
    incident: Tensor | None = None
    direct: Tensor | None = None
    pilots: Pilots | None = None

    def __repr__(self) -> str:
        rate = compared_field([self.results])
        rows = all_means(self.results)
        means = {name: row[rate] for name, row in rows.items() if rate in row}
        kinds = dict.fromkeys(self.bounds, "bound") | dict.fromkeys(self.references, "reference")
        kinds |= {name: "own formula" for name, row in rows.items() if row.get(OWN_RATES)}
        width = max(map(len, means))
        lines = [
            f"  {name:{width}}  {number(mean):>7}  {kinds.get(name, '')}".rstrip()
            for name, mean in means.items()
        ]
        unit = f" in {unit}" if (unit := field_named(rate).unit) else ""
        heading = f"{run_title(self.config)}. Mean {words_and_unit(rate)[0]}{unit}:"
        caveat = [f"{ENERGY_WARNING}, so these rates are too high."] * creates_energy(self.results)
        return "\n".join([f"Run in {self.folder}", heading, *lines, *caveat])


def as_solution(arrays: dict[str, np.ndarray], mode: str) -> Solution:
    """Return the arrays of solutions/SCHEME.npz as a ``Solution``, with their batch axis."""
    kind = MimoSolution if mode == MIMO else Solution
    names = (field.name for field in fields(kind) if field.name in arrays)
    tensors: dict[str, Any] = {n: torch.from_numpy(arrays[n]) for n in names if arrays[n].ndim}
    figures = {f.name: float(arrays[f.name]) for f in fields_among(arrays) if f.per == "policy"}
    tensors |= {key: arrays[key].item() for key in MARKS if key in arrays}
    metrics = {name: torch.from_numpy(arrays[metric_key(name)]) for name in metric_names(arrays)}
    bits = int(arrays["bits"]) or None
    return kind(**tensors, bits=bits, figures=figures, metrics=metrics, mode=mode)


def stored_solution(folder: RunFolder, results: dict[str, Any], scheme: str) -> Solution:
    """Return a scheme's solution as ``solve`` gave it, but with only the mean history."""
    config, arrays, history = results["config"], folder.solution(scheme), folder.history(scheme)
    with folder.reading(f"history/{scheme}.npz"):
        curves = {n: torch.from_numpy(c)[None] for n, c in history.items() if n not in NOT_CURVES}
    with folder.reading(f"solutions/{scheme}.npz"):
        solution = replace(
            as_solution(arrays, config["mode"]),
            history=curves,
            gain_dbi=config["gain_dbi"],
            noise_dbm=config["noise_dbm"],
            engine=engines([results], [scheme])[scheme],
            frequencies_hz=band_of(config),
            has_direct_link=folder.has(CHANNEL_FILES["direct"]),
        )
    return solution if has_realizations(config) else solution[0]


def stored_rates(folder: RunFolder, results: dict[str, Any], section: str) -> dict[str, Tensor]:
    """Return the rates of the section ``bounds`` or ``references`` of results.json, by name."""
    config = results["config"]
    samples = reference_samples(folder, results["schemes"])
    if not has_realizations(config):
        with folder.reading("results.json"):
            means = results[section].items()
            return {name: torch.tensor(mean, dtype=torch.float64) for name, mean in means}
    count = len(folder.channels())
    with folder.reading("bounds.npz"):
        return {name: torch.from_numpy(samples[name].reshape(count)) for name in results[section]}
