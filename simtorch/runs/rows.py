"""A finished run as rows of a table: a row for each scheme, bound and baseline."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from simtorch.metrics import fairness
from simtorch.runs.folder import RunFolder
from simtorch.solvers.baselines import DIGITAL
from simtorch.solvers.statistical.problem import confidence

Row = dict[str, Any]

MOST_STEPS_DRAWN = 200
MEANINGS = {
    "digital": "upper bound: no phases and powers of this stack do better",
    "full_digital": "baseline: M digital antennas at the full power",
    "no_stack": "baseline: the N antennas, digital, with no stack",
    "zero_forcing": "reference: zero-forcing with only the power that the stack passes",
    "time_division": "reference: users served in turn",
}
HOW_TO_ADD = "evaluate.py run=DIR computes them for the stored solutions."


class Compared(NamedTuple):
    """A run's rows for a table or a figure."""

    schemes: dict[str, str]  # each row's name, and the stored scheme behind it
    others: dict[str, float]  # the mean rates of the bounds and baselines


def compared(results: dict[str, Any]) -> Compared:
    """The rows of results.json. A user's scheme with a baseline's name is not taken for it."""
    taken = {*MEANINGS, "paper"}
    schemes = {f"{name} (scheme)" if name in taken else name: name for name in results["schemes"]}
    return Compared(schemes, results["bounds"] | results["references"])


def number(value: float) -> str:
    """Three decimals, or three significant digits where those would show too little."""
    return f"{value:.3f}" if value == 0 or abs(value) >= 0.01 else f"{value:.3g}"


def final_rows(folder: RunFolder, results: dict[str, Any]) -> Iterator[Row]:
    """The figures at the end, each with its interval."""
    schemes, others = compared(results)
    for label, scheme in schemes.items():
        figures = results["schemes"][scheme]
        rates = torch.from_numpy(folder.solution(scheme, "rates")["rates"])
        row = {
            "scheme": label,
            "min_rate": figures["min_rate"],
            "min_rate_ci95": figures["min_rate_ci95"],
        }
        for name, values in {"sum_rate": rates.sum(-1), **fairness(rates)}.items():
            row |= {name: float(values.mean()), f"{name}_ci95": confidence(values)}
        shown = ("seconds", "failed", "outage_probability", "outage_rate")
        yield row | {key: figures[key] for key in shown if key in figures}
    yield from _others(folder, others)


def _others(folder: RunFolder, rates: dict[str, float]) -> Iterator[Row]:
    samples = folder.arrays("bounds.npz")
    for name, value in rates.items():
        error = confidence(torch.from_numpy(samples[name])) if name in samples else 0.0
        yield {"scheme": name, "min_rate": value, "min_rate_ci95": error}


def step_rows(folder: RunFolder, results: dict[str, Any]) -> Iterator[Row]:
    """The minimum rate at each step of the history."""
    (schemes, others), steps = compared(results), list[int]()
    for label, scheme in schemes.items():
        history = folder.history(scheme)
        if "min_rate" not in history:
            continue
        steps += history["step"].tolist()
        count = len(folder.solution(scheme, "status")["status"])
        variance = (history["min_rate_squared"] - history["min_rate"] ** 2).clip(0)
        lines = {
            label: (
                history["min_rate"],
                1.96 * np.sqrt(variance / max(count - 1, 1)) * (count > 1),
            )
        }
        if "upper_bound" in history:
            lines["paper"] = (history["upper_bound"], 0 * variance)
        last = len(variance) - 1
        for name, (values, errors) in lines.items():
            for at in [*range(0, last, math.ceil(len(values) / MOST_STEPS_DRAWN)), last]:
                figures = {"min_rate": float(values[at]), "min_rate_ci95": float(errors[at])}
                yield {"scheme": name, "step": int(history["step"][at]), **figures}
    for row in _others(folder, {name: others[name] for name in DIGITAL if name in others}):
        yield from (row | {"step": int(end(steps))} for end in (min, max) if steps)
