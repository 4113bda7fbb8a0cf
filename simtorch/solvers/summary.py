"""A solution in words."""

from typing import TYPE_CHECKING

from torch import Tensor

from simtorch.search.record import Status

if TYPE_CHECKING:
    from simtorch.solvers.solution import Solution

STATUS_WORDS = {
    Status.CONVERGED: "converged",
    Status.STEP_LIMIT: "took all planned steps",
    Status.FAILED: "failed",
    Status.UNREACHABLE: "did not reach the rates",
}


def summary(solution: "Solution") -> str:
    """What it is for, and a line for each of its main figures."""
    batch = solution.min_rate.shape
    lines = {
        "min rate": _spread(solution.min_rate, "bit/s/Hz"),
        "under errors": _spread(solution.min_rate_under_errors, "bit/s/Hz"),
        "upper bound": _spread(solution.bound, "bit/s/Hz"),
        "sum rate": _spread(solution.rates.sum(-1), "bit/s/Hz"),
        "power": _spread(1e3 * solution.power_w.flatten(len(batch)).sum(-1), "mW"),
        "efficiency": _spread(solution.bits_per_joule, "bit/J"),
        **{name.replace("_", " "): f"{value:.4g}" for name, value in solution.figures.items()},
        "status": _statuses(solution.status),
    }
    shown = {name: text for name, text in lines.items() if text}
    width = max(map(len, shown))
    rows = (f"  {name:{width}}  {text}" for name, text in shown.items())
    return "\n".join([f"{type(solution).__name__}: {_heading(solution)}", *rows])


def _heading(solution: "Solution") -> str:
    batch, (layers, atoms) = solution.min_rate.shape, solution.phases.shape[-2:]
    resolution = "continuous phases" if solution.bits is None else f"{solution.bits}-bit phases"
    parts = [
        batch and f"{' x '.join(map(str, batch))} realisation{'s' * (batch.numel() != 1)}",
        f"K={solution.rates.shape[-1]}, L={layers}, M={atoms}",
        resolution if solution.states is None else "atoms with states",
        solution.frequencies_hz and f"F={len(solution.frequencies_hz)}",
        solution.precoder is not None and "digital precoder",
        solution.uplink and "uplink",
    ]
    return ", ".join(part for part in parts if isinstance(part, str))


def _spread(values: Tensor | None, unit: str) -> str:
    if values is None or not values.numel():
        return ""
    mean, low, high = (f"{each:.4g}" for each in (values.mean(), *values.aminmax()))
    return f"{mean} {unit}" + f" on average, from {low} to {high}" * (low != high)


def _statuses(status: Tensor) -> str:
    if not status.ndim:
        return STATUS_WORDS[Status(int(status))]
    counts = {words: int((status == kind).sum()) for kind, words in STATUS_WORDS.items()}
    return ", ".join(f"{count} {words}" for words, count in counts.items() if count) or "none"
