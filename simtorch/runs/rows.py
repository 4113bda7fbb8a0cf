"""A finished run as the rows of a data frame: by scheme, by realisation or by step.

Bounds and baselines have rows too, with their names in the column ``scheme``.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from simtorch.runs.folder import RunFolder
from simtorch.runs.recorded import has_realizations, shard_range
from simtorch.runs.results import (
    Results,
    Row,
    reference_means,
    reference_samples,
    scheme_means,
    scheme_names,
)
from simtorch.search.record import Status
from simtorch.solvers.fields import (
    CI95,
    MEANS,
    REFERENCES,
    SAMPLES,
    averages,
    confidence,
    fields_among,
    fields_from,
    reference,
    samples,
    total,
)

MOST_STEPS = 200
FINAL = "final_"  # before a curve's name: the scheme's result after rounding


def scheme_rows(folder: RunFolder, results: Results) -> Iterator[Row]:
    """Yield each scheme's averages, with their confidence intervals."""
    names = scheme_names(results)
    for shown, means in scheme_means(results).items():
        stored = sorted(fields_among(means, MEANS), key=lambda f: f.average not in (None, total))
        keys = [field.name + end for field in stored for end in ("", CI95)]  # counts before means
        # results.json has no intervals for the fairness indices.
        rates = {"rates": torch.from_numpy(folder.solution(names[shown], "rates")["rates"])}
        row = {"scheme": shown} | {key: means[key] for key in ("min_rate", "min_rate_ci95")}
        row |= averages(rates, fields_from(rates, MEANS))
        yield row | {key: means[key] for key in keys if key in means and key not in row}
    yield from _reference_rows(folder, reference_means(results), names.values())


def realization_rows(folder: RunFolder, results: Results) -> Iterator[Row]:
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


def step_rows(folder: RunFolder, results: Results) -> Iterator[Row]:
    """Yield the mean minimum and sum rate at each step. The last step also has the results."""
    steps: list[int] = []
    for shown, scheme in scheme_names(results).items():
        history = folder.history(scheme)
        if "min_rate" not in history:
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
    means = reference_means(results)
    levels = {
        n: means[n] for n, each in REFERENCES.items() if n in means and each.beside_convergence
    }
    for row in _reference_rows(folder, levels):
        yield from (row | {"step": int(end(steps))} for end in (min, max) if steps)


ROWS = {"scheme": scheme_rows, "realization": realization_rows, "step": step_rows}


def values_of(row: Row, name: str) -> list[float]:
    """Return a row's values of a field: none, one, or one for each user."""
    if row.get(name) is not None:
        return [row[name]]
    prefix = _user_prefix(name)
    return [value for key, value in row.items() if key.startswith(prefix)]


def _user_prefix(name: str) -> str:
    """Return how the users' columns of a field begin, as in ``rate_of_user_1``."""
    return f"{name.removeprefix('user_')}_of_user_"


def _realization_columns(folder: RunFolder, scheme: str) -> dict[str, Any]:
    arrays = folder.tensors(scheme, lambda field: SAMPLES in field.outputs)
    columns: dict[str, Any] = {}
    with folder.reading(f"solutions/{scheme}.npz"):
        common = samples({key: arrays[key] for key in ("min_rate", "rates")}, SAMPLES)
        for name, values in (common | samples(arrays, SAMPLES)).items():
            if values.ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{_user_prefix(name)}{k}": own for k, own in enumerate(values.T, 1)}
        statuses = [Status(each).name.lower() for each in arrays["status"].tolist()]
    return columns | {"status": np.array(statuses)}


def _reference_rows(
    folder: RunFolder, means: dict[str, float], schemes: Iterable[str] = ()
) -> Iterator[Row]:
    stored = reference_samples(folder, schemes)
    for name, mean in means.items():
        error = confidence(torch.from_numpy(stored[name])) if name in stored else 0.0
        yield {"scheme": name, reference(name).rate: mean, reference(name).rate + CI95: error}


def _thinned_rows(name: str, steps: np.ndarray, curves: dict[str, np.ndarray]) -> Iterator[Row]:
    count = len(curves["min_rate"])
    for at in [*range(0, count - 1, math.ceil(count / MOST_STEPS)), count - 1]:
        values = {y: float(curve[at]) for y, curve in curves.items()}
        yield {"scheme": name, "step": int(steps[at]), **values}
