"""From a folder's solutions to the figures in results.json."""

import platform
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import torch

import simtorch
from simtorch.metrics import fairness
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.passivity import passivity
from simtorch.runs.rows import own_bounds
from simtorch.runs.spending import spending
from simtorch.runs.system import band_of, has_realizations
from simtorch.solvers.solution import Status
from simtorch.solvers.statistical.problem import confidence

LIBRARIES = ("torch", "numba", "numpy", "scipy", "cvxpy", "cvxpylayers", "hydra-core")
POLICY_FIGURES = ("min_rate_ci95", "upper_bound", "outage_probability", "outage_rate")


def summarize(folder: RunFolder, config: dict[str, Any]) -> dict[str, Any]:
    """The content of results.json."""
    schemes = {name: _scheme(folder, name, config) for name in config["schemes"]}
    if has_realizations(config):
        schemes = {name: own | spending(folder, name, config) for name, own in schemes.items()}
    references = {
        name: float(values.mean()) for name, values in folder.arrays("bounds.npz").items()
    }
    bounds = {"digital": references.pop("digital")} if "digital" in references else {}
    bounds |= {name: float(values.mean()) for name, values in own_bounds(folder, schemes).items()}
    if "upper_bound" in schemes.get("gp_gd", {}):
        bounds["paper"] = schemes["gp_gd"]["upper_bound"]
    return {
        "format": FORMAT,
        "config": config,
        "versions": versions(),
        "schemes": schemes,
        "bounds": bounds,
        "references": references,
        **passivity(config),
    } | ({"frequencies_hz": band} if (band := band_of(config)) else {})


def joined_robustness(
    runs: Sequence[dict[str, Any]], counts: Sequence[int]
) -> dict[str, dict[str, float]]:
    """Of all the realisations, from those of shards with so many each."""
    return {
        name: {
            kind: float(np.average([run["robustness"][name][kind] for run in runs], weights=counts))
            for kind in kinds
        }
        for name, kinds in runs[0]["robustness"].items()
    }


def engines(runs: Sequence[dict[str, Any]], schemes: Iterable[str]) -> dict[str, str]:
    """What solved each scheme in those results. Before there was a choice, it was torch."""
    notes = [run.get("engines", {}) for run in runs]
    return {
        name: "; ".join(dict.fromkeys(str(each.get(name, "torch")) for each in notes))
        for name in schemes
    }


def versions() -> dict[str, str]:
    """Of simtorch and of what its results depend on."""
    found = {"simtorch": simtorch.__version__, "python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):  # a run can do without Numba
            found[name] = version(name)
    return found


def _scheme(folder: RunFolder, name: str, config: dict[str, Any]) -> dict[str, Any]:
    keys = ("rates", "min_rate", "status", "bits", "seconds") if has_realizations(config) else ()
    arrays = folder.solution(name, *keys)
    rates, min_rate = torch.from_numpy(arrays["rates"]), torch.from_numpy(arrays["min_rate"])
    figures = {
        "min_rate": float(min_rate.mean()),
        "min_rate_ci95": confidence(min_rate),
        "sum_rate": float(rates.sum(-1).mean()),
        "sum_rate_ci95": confidence(rates.sum(-1)),
        "fairness": {index: float(values.mean()) for index, values in fairness(rates).items()},
        "bits": int(arrays["bits"]) or None,
        "seconds": float(arrays["seconds"]),
        "failed": int((arrays["status"] == Status.FAILED).sum()),
    }
    figures |= {key: float(arrays[key]) for key in POLICY_FIGURES if key in arrays}
    return figures | _of_a_fit(folder, name, rates.any(-1).numpy())


def _of_a_fit(folder: RunFolder, name: str, solved: np.ndarray) -> dict[str, float]:
    """Means over the realisations that were ``solved``, and not blocked, if the scheme is a fit."""
    arrays = folder.extras(name, "nmse", "free_gain_db", "rates_with_free_gain")
    if not arrays or not solved.any():
        return {}
    arrays["sum_rate_with_free_gain"] = arrays.pop("rates_with_free_gain").sum(-1)
    return {key: float(values[solved].mean()) for key, values in arrays.items()}
