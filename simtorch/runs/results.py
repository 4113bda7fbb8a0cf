"""A run's results: computing results.json, and reading them as means or as a data frame's rows.

Bounds and baselines have rows too, with their names in the column ``scheme``.
"""

import dataclasses
import math
import platform
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import torch

import simtorch
from simtorch.metrics.instantaneous import Consumption
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.recorded import (
    band_of,
    goals,
    has_realizations,
    main_rate,
    passivity,
    shard_range,
    stored_shapes,
)
from simtorch.search.record import Status
from simtorch.solvers.checks import warn_of_missing_values
from simtorch.solvers.fields import (
    CI95,
    FEATURED,
    FIELDS,
    MEANS,
    METRICS,
    OWN_BOUND,
    REFERENCES,
    SAMPLES,
    STACK_BOUNDS,
    SUM_RATE_REFERENCES,
    UNDER_ERRORS,
    Field,
    Output,
    averages,
    confidence,
    fields_from,
    metric_key,
    metric_names,
    own_field,
    reference,
    samples,
)
from simtorch.solvers.goal_schemes import WEIGHTED

Results = dict[str, Any]  # the content of results.json
Row = dict[str, Any]  # results by name, for one line of a table

LIBRARIES = ("torch", "numba", "numpy", "scipy", "cvxpy", "cvxpylayers", "hydra-core")
HOW_TO_ADD_BASELINES = "evaluate.py run=DIR computes them for the stored solutions."
MOST_STEPS = 200
OWN_RATES, WITHOUT_PHASES = "own_rates", "without_phases"  # marks in a scheme's entry
LOSS = "loss"  # the curve of a scheme that returns the result of ``optimize``
FINAL = "final_"  # before a curve's name: the scheme's result after rounding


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
        **passivity(config, folder.path),
    } | ({"frequencies_hz": band} if (band := band_of(config)) else {})


def reference_samples(folder: RunFolder, schemes: Iterable[str]) -> dict[str, np.ndarray]:
    """Return each bound and baseline ``[B]`` by name, with the schemes' own bounds."""
    stored = {scheme: folder.extras(scheme, "bound") for scheme in schemes}
    own = {scheme + OWN_BOUND: arrays["bound"] for scheme, arrays in stored.items() if arrays}
    shadowed = [name for name in SUM_RATE_REFERENCES if name in stored]
    return {n: each for n, each in folder.arrays("bounds.npz").items() if n not in shadowed} | own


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
    taken = (REFERENCES.keys() - SUM_RATE_REFERENCES) | reference_means(results).keys()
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


def reference_names(results: Results) -> list[str]:
    """Return the bounds and baselines, and the user's references without phases, as shown."""
    own = (name for name, row in scheme_means(results).items() if row.get(WITHOUT_PHASES))
    return [*reference_means(results), *own]


def run_fields(runs: Sequence[Results], output: Output = Output.NONE) -> dict[str, Field]:
    """Return by name the fields of ``FIELDS``, and then the metrics that these runs have."""
    entries = (entry for run in runs for entry in run["schemes"].values())
    own = (name for each in entries for name in each.get(METRICS, ()) if not name.endswith(CI95))
    fields = FIELDS | {name: own_field(name) for name in own}
    return {name: field for name, field in fields.items() if output in field.outputs}


def featured_fields(runs: Sequence[Results]) -> list[str]:
    """Return the fields that are shown by default: the goals, a rate, and others that tell more."""
    fields = run_fields(runs, FEATURED)
    rows = [(run["config"], row) for run in runs for row in scheme_means(run).values()]
    notable = [
        name
        for name, field in fields.items()
        if any(name in row and field.featured_if(row[name], config) for config, row in rows)
    ]
    pursued = [name for run in runs for name in goals(run["config"], run["schemes"])]
    pursued = [name for name in pursued if any(name in row for _, row in rows)]
    rates = [main_rate(run["config"], run["schemes"]) for run in runs]
    return list(dict.fromkeys([*pursued, *rates, *notable]))


def compared_field(runs: Sequence[Results]) -> str:
    """Return the first of the ``featured_fields`` that all schemes have."""
    rows = [row for run in runs for row in scheme_means(run).values()]
    return next(name for name in featured_fields(runs) if all(name in row for row in rows))


def _scheme_entry(folder: RunFolder, scheme: str, config: dict[str, Any]) -> Row:
    arrays = folder.tensors(scheme)
    # Every scheme is scored by the consumption model of one, and by the weights of another.
    if (options := _options_of("energy_efficiency", config)) and arrays["power_w"].numel():
        model = Consumption(**{f.name: options[f.name] for f in dataclasses.fields(Consumption)})
        precoder = folder.extras(scheme, "precoder").get("precoder")
        chains = config["K"] if precoder is None else precoder.shape[-2]
        atoms = sum(map(math.prod, stored_shapes(config)))
        rates, watts = arrays["rates"], arrays["power_w"].flatten(1)  # of all subcarriers
        arrays["bits_per_joule"] = model.bits_per_joule(rates, watts, chains, atoms)
    weights = _options_of("sum_rate", config).get("weights")
    if weights is not None and arrays["rates"].shape[-1] == config["K"]:
        weighted = (arrays["rates"] * arrays["rates"].new_tensor(weights)).sum(-1)
        arrays.setdefault(metric_key(WEIGHTED), weighted)
    fields = fields_from(arrays)
    entry: Row = averages(arrays, fields)
    for field in fields:
        if field.group == "fairness":
            del entry[field.name + CI95]
        for key in field.name, field.name + CI95:
            if field.group and key in entry:
                entry.setdefault(field.group, {})[key] = entry.pop(key)
    warn_of_missing_values(scheme, {n: arrays[metric_key(n)] for n in metric_names(arrays)})
    marks = {key: each.item() for key, each in folder.extras(scheme, OWN_RATES, "goal").items()}
    if OWN_RATES in marks and not folder.history(scheme)["phase_map"].size:
        marks[WITHOUT_PHASES] = True
    return entry | {"bits": entry["bits"] or None} | marks


def _options_of(scheme: str, config: dict[str, Any]) -> dict[str, Any]:
    """Return a built-in scheme's options, if the run has that scheme."""
    options = config["solvers"].get(scheme, {})
    return options if scheme in config["schemes"] and "_target_" not in options else {}


def _scheme_rows(folder: RunFolder, results: Results) -> Iterator[Row]:
    """Yield each scheme's averages, with their confidence intervals."""
    names = scheme_names(results)
    columns = [name + suffix for name in run_fields([results], MEANS) for suffix in ("", CI95)]
    for shown, means in scheme_means(results).items():
        # results.json has no intervals for the fairness indices.
        rates = {"rates": torch.from_numpy(folder.solution(names[shown], "rates")["rates"])}
        row = means | averages(rates, fields_from(rates))
        yield {"scheme": shown} | {key: row[key] for key in columns if key in row}
    yield from _reference_rows(folder, results)


def _realization_rows(folder: RunFolder, results: Results) -> Iterator[Row]:
    """Yield each scheme's results in each realisation. A fixed policy has none."""
    config, names = results["config"], scheme_names(results)
    if not has_realizations(config):
        return
    tables = {shown: _realization_columns(folder, scheme) for shown, scheme in names.items()}
    stored = reference_samples(folder, names.values())
    tables |= {n: {reference(n).rate: stored[n]} for n in reference_means(results) if n in stored}
    indices = shard_range(config["realizations"], config["shard"], config["shards"])
    for name, table in tables.items():
        with folder.reading(f"solutions/{names[name]}.npz" if name in names else "bounds.npz"):
            lines = list(zip(indices, *(each.tolist() for each in table.values()), strict=True))
        for line in lines:
            yield {"scheme": name, **dict(zip(["realization", *table], line, strict=True))}


def _step_rows(folder: RunFolder, results: Results) -> Iterator[Row]:
    """Yield the mean minimum and sum rate at each step, or else the loss of ``optimize``.

    The last step of the rates also has the results.
    """
    steps: list[int] = []
    for shown, scheme in scheme_names(results).items():
        history = folder.history(scheme)
        if "min_rate" not in history:
            if {LOSS, "step"} <= history.keys():
                yield from _thinned_rows(shown, history["step"], {LOSS: history[LOSS]})
            continue
        steps += history["step"].tolist()
        stored = folder.solution(scheme, "min_rate", "rates")
        count = len(stored["min_rate"])
        final = {"min_rate": stored["min_rate"].mean(), "sum_rate": stored["rates"].sum(-1).mean()}
        variance = (history["min_rate_squared"] - history["min_rate"] ** 2).clip(0)
        errors = 1.96 * np.sqrt(variance / max(count - 1, 1)) * (count > 1)
        curves = {"min_rate": history["min_rate"], "min_rate_ci95": errors}
        if "rates" in history:
            curves["sum_rate"] = history["rates"].sum(-1)
        *earlier, last = _thinned_rows(shown, history["step"], curves)
        yield from (*earlier, last | {FINAL + y: float(mean) for y, mean in final.items()})
        if "upper_bound" in history:
            curves = {"min_rate": history["upper_bound"], "min_rate_ci95": 0 * variance}
            yield from _thinned_rows("paper", history["step"], curves)
    for row in _reference_rows(folder, results):
        if steps and (row["scheme"] in STACK_BOUNDS or not reference(row["scheme"]).needs_stack):
            yield from (row | {"step": int(end(steps))} for end in (min, max))


ROWS = {"scheme": _scheme_rows, "realization": _realization_rows, "step": _step_rows}


def values_of(row: Row, name: str) -> list[float]:
    """Return a row's finite values of a field: none, one, or one for each user."""
    if row.get(name) is not None:
        return [row[name]] if math.isfinite(row[name]) else []
    prefix = _user_prefix(name)
    return [value for key, value in row.items() if key.startswith(prefix) and name in FIELDS]


def _user_prefix(name: str) -> str:
    """Return how the users' columns of a field begin, as in ``rate_of_user_1``."""
    return f"{name.removeprefix('user_')}_of_user_"


def _realization_columns(folder: RunFolder, scheme: str) -> dict[str, Any]:
    arrays = folder.tensors(scheme)
    columns: dict[str, Any] = {}
    with folder.reading(f"solutions/{scheme}.npz"):
        for name, values in samples(arrays, SAMPLES).items():
            if values.ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{_user_prefix(name)}{k}": own for k, own in enumerate(values.T, 1)}
        statuses = [Status(each).name.lower() for each in arrays["status"].tolist()]
    return columns | {"status": np.array(statuses)}


def _reference_rows(folder: RunFolder, results: Results) -> Iterator[Row]:
    stored = reference_samples(folder, results["schemes"])
    for name, mean in reference_means(results).items():
        error = confidence(torch.from_numpy(stored[name])) if name in stored else 0.0
        yield {"scheme": name, reference(name).rate: mean, reference(name).rate + CI95: error}


def _thinned_rows(name: str, steps: np.ndarray, curves: dict[str, np.ndarray]) -> Iterator[Row]:
    count = len(steps)
    for at in [*range(0, count - 1, math.ceil(count / MOST_STEPS)), count - 1]:
        values = {y: float(curve[at]) for y, curve in curves.items()}
        yield {"scheme": name, "step": int(steps[at]), **values}
