"""A finished run as the library's own objects."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from simtorch.nn.stack import SIMStack
from simtorch.runs.folder import RunFolder
from simtorch.runs.passivity import MEANING, creates_energy
from simtorch.runs.rows import bound_samples, compared, number
from simtorch.runs.summary import POLICY_FIGURES, engines
from simtorch.runs.system import band_of, described, has_realizations, headline
from simtorch.solvers.mimo import MimoSolution
from simtorch.solvers.solution import Solution

NO_CURVES = ("phase_map", "min_rate_squared")


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """What a run folder holds.

    Attributes:
        folder: Where it is.
        config: Its keys and their values, in nested dicts.
        stack: Its hardware, on the CPU, with zero phases.
        receive: With ``mode=mimo``, the receiving stack.
        channels: H, ``[B, K, M]``, with any band's axis. With statistical CSI from a model, that
            model.
        solutions: Each scheme's ``Solution``. Their histories are means over the realisations,
            with one row. A fixed policy has no batch axis.
        bounds: The upper bounds by name, each ``[B]``, or with statistical CSI one number.
        references: The baselines, likewise.
        results: The content of results.json.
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

    def __repr__(self) -> str:
        rate, (schemes, others) = headline(self.config), compared(self.results)
        means = {name: self.results["schemes"][own][rate] for name, own in schemes.items()} | others
        kinds = dict.fromkeys(self.bounds, "bound") | dict.fromkeys(self.references, "reference")
        width = max(map(len, means))
        lines = [
            f"  {name:{width}}  {number(mean):>7}  {kinds.get(name, '')}".rstrip()
            for name, mean in means.items()
        ]
        heading = f"{described(self.config)}. Mean {rate.replace('_', ' ')} in bit/s/Hz:"
        doubt = [f"{MEANING}, so these rates are too high."] * creates_energy(self.results)
        return "\n".join([f"Run in {self.folder}", heading, *lines, *doubt])


def stored_solution(folder: RunFolder, results: dict[str, Any], scheme: str) -> Solution:
    """As ``solve`` gave it, but for the history."""
    config, arrays, history = results["config"], folder.solution(scheme), folder.history(scheme)
    kind = MimoSolution if config["mode"] == "mimo" else Solution
    with folder.reading(f"history/{scheme}.npz"):
        curves = {n: torch.from_numpy(c)[None] for n, c in history.items() if n not in NO_CURVES}
    with folder.reading(f"solutions/{scheme}.npz"):
        names = (field.name for field in fields(kind) if field.name in arrays)
        tensors: dict[str, Any] = {n: torch.from_numpy(arrays[n]) for n in names if arrays[n].ndim}
        solution = kind(
            **tensors,
            bits=int(arrays["bits"]) or None,
            history=curves,
            figures={key: float(arrays[key]) for key in POLICY_FIGURES if key in arrays},
            gain_dbi=config["gain_dbi"],
            noise_dbm=config["noise_dbm"],
            uplink="uplink" in arrays,
            engine=engines([results], [scheme])[scheme],
            frequencies_hz=band_of(config),
        )
    return solution if has_realizations(config) else solution[0]


def stored_rates(folder: RunFolder, results: dict[str, Any], section: str) -> dict[str, Tensor]:
    """Those of the ``bounds`` or of the ``references``."""
    config = results["config"]
    samples = bound_samples(folder, results["schemes"])
    if not has_realizations(config):
        with folder.reading("results.json"):
            means = results[section].items()
            return {name: torch.tensor(mean, dtype=torch.float64) for name, mean in means}
    count = len(folder.channels())
    with folder.reading("bounds.npz"):
        return {name: torch.from_numpy(samples[name].reshape(count)) for name in results[section]}
