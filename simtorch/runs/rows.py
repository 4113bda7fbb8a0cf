"""A finished run as rows of a table: a row for each scheme, bound and baseline."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from simtorch.metrics import fairness
from simtorch.runs.folder import RunFolder
from simtorch.runs.shards import shard_range
from simtorch.runs.system import has_realizations, headline
from simtorch.search.record import Status
from simtorch.solvers.baselines import DIGITAL
from simtorch.solvers.statistical.problem import confidence

Row = dict[str, Any]

MOST_STEPS_DRAWN = 200
OF_A_FIT = ("nmse", "sum_rate_with_free_gain", "free_gain_db")
AS_STORED = (
    *("seconds", "failed", "outage_probability", "outage_rate", "unreachable"),
    *("spent_dbm", "spent_dbm_ci95", "bits_per_joule", "bits_per_joule_ci95"),
    *OF_A_FIT,
)
MEANINGS = {
    "digital": "upper bound: no phases and powers of this stack do better",
    "full_digital": "baseline: M digital antennas at the full power",
    "no_stack": "baseline: the N antennas, digital, with no stack",
    "zero_forcing": "reference: zero-forcing with only the power that the stack passes",
    "time_division": "reference: users served in turn",
}
MIMO_MEANINGS = {"water_filling": "reference: digital arrays on the channel's best K modes"}
UNDER_ERRORS = "min_rate_under_errors"
OF_SOME_SCHEMES = (UNDER_ERRORS, "bits_per_joule", "nmse")  # stored for each realisation
OWN_BOUND = "_bound"  # after the name of a scheme for which ``digital`` is none
FINAL = "final_"  # before a curve's name, for the scheme's result
USER = "rate_of_user_"  # before its number, from 1
SAME_DBM = 0.005
HOW_TO_ADD = "evaluate.py run=DIR computes them for the stored solutions."


class Compared(NamedTuple):
    """A run's rows for a table or a figure."""

    schemes: dict[str, str]  # each row's name, and the stored scheme behind it
    others: dict[str, float]  # the mean rates of the bounds and baselines


def compared(results: dict[str, Any]) -> Compared:
    """The rows of results.json. A user's scheme with a baseline's name is not taken for it."""
    taken = {*MEANINGS, "paper", *results["bounds"], *results["references"]}
    schemes = {f"{name} (scheme)" if name in taken else name: name for name in results["schemes"]}
    return Compared(schemes, results["bounds"] | results["references"])


def figures_of(results: dict[str, Any], scheme: str) -> Row:
    """A scheme's, with its rate under all the errors if the run has that."""
    under = results.get("robustness", {}).get(scheme)
    return dict(results["schemes"][scheme]) | ({UNDER_ERRORS: under["all"]} if under else {})


def own_bounds(folder: RunFolder, schemes: Iterable[str]) -> dict[str, np.ndarray]:
    """``[B]``, under the name that each has in ``bounds``."""
    stored = {scheme: folder.extras(scheme, "bound") for scheme in schemes}
    return {scheme + OWN_BOUND: own["bound"] for scheme, own in stored.items() if own}


def bound_samples(folder: RunFolder, schemes: Iterable[str]) -> dict[str, np.ndarray]:
    """Return each bound and baseline ``[B]`` by name, with the schemes' own bounds."""
    return folder.arrays("bounds.npz") | own_bounds(folder, schemes)


def telling_figures(runs: Sequence[dict[str, Any]]) -> list[str]:
    """The rate that they are about, and those other figures that the runs' schemes are about."""
    schemes = [(own, run["config"]) for run in runs for own in run["schemes"].values()]
    telling = {
        **{headline(run["config"]): True for run in runs},
        "nmse": any("nmse" in own for own, _ in schemes),
        UNDER_ERRORS: any("robustness" in run for run in runs),
        "spent_dbm": any(
            abs(own["spent_dbm"] - config["power_dbm"]) > SAME_DBM
            for own, config in schemes
            if "spent_dbm" in own and config["mode"] != "mimo"
        ),
        "unreachable": any(own.get("unreachable") for own, _ in schemes),
        "bits_per_joule": any("bits_per_joule" in own for own, _ in schemes),
    }
    return [name for name, shown in telling.items() if shown]


def number(value: float) -> str:
    """Three decimals, or three significant digits where those would show too little."""
    return f"{value:.3f}" if value == 0 or abs(value) >= 0.01 else f"{value:.3g}"


def final_rows(folder: RunFolder, results: dict[str, Any]) -> Iterator[Row]:
    """The figures at the end, each with its interval."""
    schemes, others = compared(results)
    for label, scheme in schemes.items():
        figures = figures_of(results, scheme)
        rates = torch.from_numpy(folder.solution(scheme, "rates")["rates"])
        row = {
            "scheme": label,
            "min_rate": figures["min_rate"],
            "min_rate_ci95": figures["min_rate_ci95"],
        }
        for name, values in {"sum_rate": rates.sum(-1), **fairness(rates)}.items():
            row |= {name: float(values.mean()), f"{name}_ci95": confidence(values)}
        yield row | {key: figures[key] for key in (UNDER_ERRORS, *AS_STORED) if key in figures}
    yield from _others(folder, others, schemes.values(), headline(results["config"]))


def _others(
    folder: RunFolder, rates: dict[str, float], schemes: Iterable[str] = (), y: str = "min_rate"
) -> Iterator[Row]:
    samples = bound_samples(folder, schemes)
    for name, value in rates.items():
        error = confidence(torch.from_numpy(samples[name])) if name in samples else 0.0
        yield {"scheme": name, y: value, f"{y}_ci95": error}


def realization_rows(folder: RunFolder, results: dict[str, Any]) -> Iterator[Row]:
    """The figures of each realisation, and each user's rate. A fixed policy has none."""
    config, (schemes, others) = results["config"], compared(results)
    if not has_realizations(config):
        return
    tables: dict[str, dict[str, Any]] = {}
    for label, scheme in schemes.items():
        stored = folder.solution(scheme, "min_rate", "rates", "status")
        with folder.reading(f"solutions/{scheme}.npz"):
            rates = torch.from_numpy(stored["rates"])
            tables[label] = {
                "min_rate": stored["min_rate"],
                "sum_rate": rates.sum(-1),
                **fairness(rates),
                **{f"{USER}{user}": own for user, own in enumerate(rates.T, start=1)},
                **folder.extras(scheme, *OF_SOME_SCHEMES),
                "status": np.array([Status(each).name.lower() for each in stored["status"]]),
            }
    samples = bound_samples(folder, schemes.values())
    tables |= {name: {headline(config): samples[name]} for name in others if name in samples}
    indices = shard_range(config["realizations"], config["shard"], config["shards"])
    for name, table in tables.items():
        with folder.reading(f"solutions/{schemes[name]}.npz" if name in schemes else "bounds.npz"):
            lines = list(zip(indices, *(each.tolist() for each in table.values()), strict=True))
        for line in lines:
            yield {"scheme": name, **dict(zip(["realization", *table], line, strict=True))}


def values_of(row: Row, column: str) -> list[float]:
    """Its value if it has one, or for ``user_rate`` each user's."""
    if column == "user_rate":
        return [value for key, value in row.items() if key.startswith(USER)]
    return [] if row.get(column) is None else [row[column]]


def step_rows(folder: RunFolder, results: dict[str, Any]) -> Iterator[Row]:
    """The minimum and sum rate at each step of the history. The last step has the results too."""
    (schemes, others), steps = compared(results), list[int]()
    for label, scheme in schemes.items():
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
        *earlier, last = _thinned(label, history["step"], curves)
        yield from (*earlier, last | {FINAL + y: float(mean) for y, mean in final.items()})
        if "upper_bound" in history:
            curves = {"min_rate": history["upper_bound"], "min_rate_ci95": 0 * variance}
            yield from _thinned("paper", history["step"], curves)
    levels = {
        name: others[name] for name in ("digital", *DIGITAL, *MIMO_MEANINGS) if name in others
    }
    for row in _others(folder, levels, y=headline(results["config"])):
        yield from (row | {"step": int(end(steps))} for end in (min, max) if steps)


def _thinned(name: str, steps: np.ndarray, curves: dict[str, np.ndarray]) -> Iterator[Row]:
    count = len(curves["min_rate"])
    for at in [*range(0, count - 1, math.ceil(count / MOST_STEPS_DRAWN)), count - 1]:
        figures = {y: float(curve[at]) for y, curve in curves.items()}
        yield {"scheme": name, "step": int(steps[at]), **figures}
