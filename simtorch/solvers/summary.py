"""The text that a printed ``Solution`` shows."""

from typing import Any

from torch import Tensor

from simtorch.search.record import Status
from simtorch.solvers.fields import REPR, fields_from

STATUS_WORDS = {
    Status.CONVERGED: "converged",
    Status.STEP_LIMIT: "took all planned steps",
    Status.FAILED: "failed",
    Status.UNREACHABLE: "did not reach the rates",
}


def summary(solution: Any) -> str:
    """Return a heading with a ``Solution``'s sizes, and a line for each of its main results."""
    batch = solution.min_rate.shape
    arrays = {
        name: values.reshape(batch.numel(), *values.shape[len(batch) :])
        for name, values in solution.arrays().items()
    }
    lines = {
        field.heading or field.label: _mean_and_range(field.values(arrays), field.unit)
        for field in fields_from(arrays, REPR)
        if arrays[field.source].numel()
    }
    lines |= {name.replace("_", " "): f"{value:.4g}" for name, value in solution.figures.items()}
    lines["status"] = _status_counts(solution.status)
    width = max(map(len, lines))
    rows = (f"  {name:{width}}  {text}" for name, text in lines.items())
    return "\n".join([f"{type(solution).__name__}: {_heading(solution)}", *rows])


def _heading(solution: Any) -> str:
    batch, (layers, atoms) = solution.min_rate.shape, solution.phases.shape[-2:]
    resolution = "continuous phases" if solution.bits is None else f"{solution.bits}-bit phases"
    parts = [
        batch and f"{' x '.join(map(str, batch))} realisation{'s' * (batch.numel() != 1)}",
        f"K={solution.rates.shape[-1]}",
        solution.mode == "network" and f"A={solution.power_w.shape[-2]}",
        solution.mode == "environment" and "in the environment",
        solution.has_phases and f"L={layers}, M={atoms}",
        solution.has_phases and (resolution if solution.states is None else "atoms with states"),
        solution.own_rates and "rates by the scheme's own formula",
        solution.frequencies_hz and f"F={len(solution.frequencies_hz)}",
        solution.precoder is not None and "digital precoder",
        solution.uplink and "uplink",
    ]
    return ", ".join(part for part in parts if isinstance(part, str))


def _mean_and_range(values: Tensor, unit: str) -> str:
    if not (values := values[values.isfinite()]).numel():
        return "no finite value"
    mean, low, high = (f"{each:.4g}" for each in (values.double().mean(), *values.aminmax()))
    return f"{mean} {unit}".rstrip() + f" on average, from {low} to {high}" * (low != high)


def _status_counts(status: Tensor) -> str:
    if not status.ndim:
        return STATUS_WORDS[Status(int(status))]
    counts = {words: int((status == kind).sum()) for kind, words in STATUS_WORDS.items()}
    return ", ".join(f"{count} {words}" for words, count in counts.items() if count) or "none"
