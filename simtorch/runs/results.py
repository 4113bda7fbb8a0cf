"""results.json: computing it from a folder's solutions, and looking things up in it."""

import dataclasses
import math
import platform
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
from torch import Tensor

import simtorch
from simtorch.metrics.instantaneous import Consumption
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.recorded import band_of, has_realizations, main_rate, passivity, stored_shapes
from simtorch.solvers.fields import (
    CI95,
    FEATURED,
    OWN_BOUND,
    REFERENCES,
    UNDER_ERRORS,
    averages,
    fields_among,
    fields_from,
    reference,
)

Results = dict[str, Any]  # the content of results.json
Row = dict[str, Any]  # results by name, for one line of a table

LIBRARIES = ("torch", "numba", "numpy", "scipy", "cvxpy", "cvxpylayers", "hydra-core")
HOW_TO_ADD_BASELINES = "evaluate.py run=DIR computes them for the stored solutions."


def summarize(folder: RunFolder, config: dict[str, Any]) -> Results:
    """Return the content of results.json for a folder whose schemes are all solved."""
    schemes = {name: _scheme_entry(folder, name, config) for name in config["schemes"]}
    means = {name: float(each.mean()) for name, each in reference_samples(folder, schemes).items()}
    if "upper_bound" in schemes.get("gp_gd", {}):
        means["paper"] = schemes["gp_gd"]["upper_bound"]
    bounds = {name: mean for name, mean in means.items() if reference(name).kind == "upper bound"}
    return {
        "format": FORMAT,
        "config": config,
        "versions": versions(),
        "schemes": schemes,
        "bounds": bounds,
        "references": {name: mean for name, mean in means.items() if name not in bounds},
        **passivity(config),
    } | ({"frequencies_hz": band} if (band := band_of(config)) else {})


def reference_samples(folder: RunFolder, schemes: Iterable[str]) -> dict[str, np.ndarray]:
    """Return each bound and baseline ``[B]`` by name, with the schemes' own bounds."""
    stored = {scheme: folder.extras(scheme, "bound") for scheme in schemes}
    own = {scheme + OWN_BOUND: arrays["bound"] for scheme, arrays in stored.items() if arrays}
    return folder.arrays("bounds.npz") | own


def versions() -> dict[str, str]:
    """Return the versions of simtorch, Python and the libraries that results depend on."""
    found = {"simtorch": simtorch.__version__, "python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):  # a run can do without Numba
            found[name] = version(name)
    return found


def engines(runs: Sequence[Results], schemes: Iterable[str]) -> dict[str, str]:
    """Return the engines that solved each scheme in these runs. Without an entry, it was torch."""
    notes = [run.get("engines", {}) for run in runs]
    return {
        name: "; ".join(dict.fromkeys(str(each.get(name, "torch")) for each in notes))
        for name in schemes
    }


def scheme_names(results: Results) -> dict[str, str]:
    """Map the name that each scheme is shown under to the name that it is stored under.

    They differ for a user's scheme that is named like a bound or a baseline.
    """
    taken = {*REFERENCES, *reference_means(results)}
    return {f"{name} (scheme)" if name in taken else name: name for name in results["schemes"]}


def scheme_means(results: Results) -> dict[str, Row]:
    """Return each scheme's averages, unnested and by the name that the scheme is shown under."""
    rows: dict[str, Row] = {}
    for shown, scheme in scheme_names(results).items():
        row = rows[shown] = {}
        for key, value in results["schemes"][scheme].items():
            row |= value if isinstance(value, dict) else {key: value}
        if under_errors := results.get("robustness", {}).get(scheme):
            row[UNDER_ERRORS] = under_errors["all"]
    return rows


def reference_means(results: Results) -> dict[str, float]:
    """Return the mean rate of each bound and baseline."""
    return dict(results["bounds"] | results["references"])


def all_means(results: Results) -> dict[str, Row]:
    """Return the schemes' averages, and then each bound's and baseline's as a row of one field."""
    rates = reference_means(results).items()
    return scheme_means(results) | {name: {reference(name).rate: rate} for name, rate in rates}


def lacks_baselines(results: Results) -> bool:
    """True if the run is from a release that computed no rates of systems without a stack."""
    return all(reference(name).needs_stack for name in results["references"])


def featured_fields(runs: Sequence[Results]) -> list[str]:
    """Return the fields that are shown by default: the main rate, and others that tell more."""
    notable = {
        field.name
        for run in runs
        for row in scheme_means(run).values()
        for field in fields_among(row, FEATURED)
        if field.featured_if(row[field.name], run["config"])
    }
    rates = [main_rate(run["config"]) for run in runs]
    return list(dict.fromkeys([*rates, *(field.name for field in fields_among(notable))]))


def _scheme_entry(folder: RunFolder, scheme: str, config: dict[str, Any]) -> Row:
    arrays = folder.tensors(scheme, lambda field: field.average is not None)
    if has_realizations(config):
        arrays |= _energy_efficiency(folder, scheme, arrays, config)
    fields = [
        f for f in fields_from(arrays) if has_realizations(config) or not f.known_channels_only
    ]
    entry: Row = averages(arrays, fields)
    for field in fields:
        if field.group:
            entry.pop(field.name + CI95, None)
            entry.setdefault(field.group, {})[field.name] = entry.pop(field.name)
    return entry | {"bits": entry["bits"] or None}


def _energy_efficiency(
    folder: RunFolder, scheme: str, arrays: dict[str, Tensor], config: dict[str, Any]
) -> dict[str, Tensor]:
    """Score any scheme by the consumption model of ``energy_efficiency``, if the run has that."""
    options = config["solvers"].get("energy_efficiency", {})
    if "energy_efficiency" not in config["schemes"] or "_target_" in options:
        return {}
    model = Consumption(**{f.name: options[f.name] for f in dataclasses.fields(Consumption)})
    precoder = folder.extras(scheme, "precoder").get("precoder")
    chains = config["K"] if precoder is None else precoder.shape[1]
    atoms = sum(map(math.prod, stored_shapes(config)))
    efficiency = model.bits_per_joule(arrays["rates"], arrays["power_w"], chains, atoms)
    return {"bits_per_joule": efficiency}
