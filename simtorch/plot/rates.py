"""Solutions side by side: how they converged, and how their rates are distributed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_choice
from simtorch.plot.looks import UNDRAWN, Styling
from simtorch.plot.style import axes_or_new
from simtorch.plot.words import SAMPLE_LABELS, axis_label
from simtorch.runs.opened import Run
from simtorch.runs.system import headline
from simtorch.solvers.solution import Solution

MARKERS_A_LINE = 8


def convergence(
    solutions: Any, *, of: str | None = None, ax: Axes | None = None, **line: Any
) -> Axes:
    """A curve of the history against the step, as its mean over the realisations.

    Until the phases reach their grid, it is that of continuous ones. The paper's schemes round
    only after their last step, so their final rates can be far below their curves.

    Args:
        solutions: A result of ``solve`` or ``optimize``, several by name, or a run with its bounds.
        of: The curve. The default is ``min_rate``, or else the first that there is.
        ax: Where to draw. The default is a new figure.
        **line: For Matplotlib, such as ``label`` or ``color``.
    """
    histories = {name: _history(each) for name, each in _named(solutions).items()}
    known = list(dict.fromkeys(key for each in histories.values() for key in each if key != "step"))
    if not known:
        raise InputError(
            "There is no history to draw. Random and exhaustive schemes have none, and a run "
            "folder keeps only the mean of all realisations, so leave its solutions unindexed."
        )
    of = check_choice("curve", of or ("min_rate" if "min_rate" in known else known[0]), known)
    curves = {name: history for name, history in histories.items() if of in history}
    bounds = solutions.bounds if isinstance(solutions, Run) and of == "min_rate" else {}
    styles = _styles([*curves, *bounds], line)
    ax = axes_or_new(ax)
    for name, history in curves.items():
        steps = history["step"]
        mean = history[of].double().reshape(-1, *history[of].shape[steps.ndim - 1 :]).nanmean(0)
        spaced: dict[str, Any] = {"markevery": math.ceil(len(mean) / MARKERS_A_LINE)}
        ax.plot(_array(steps.reshape(-1, len(mean))[0]), _array(mean), **spaced | styles[name])
    for name, rates in bounds.items():
        ax.axhline(float(rates.mean()), **styles[name]).set_marker("")
    ax.set(xlabel=axis_label("step"), ylabel=axis_label(of))
    return _with_legend(ax)


def cdf(solutions: Any, *, of: str | None = None, ax: Axes | None = None, **line: Any) -> Axes:
    """The empirical distribution of a rate over the realisations. A failed one counts with 0.

    Args:
        solutions: A solution or an array of rates, several of those by name, or a run with its
            bounds and baselines.
        of: ``min_rate``, the default; ``sum_rate``, the default for a run with two stacks;
            ``user_rate``, of all users together; ``min_rate_under_errors``; or ``bits_per_joule``.
        ax: As in ``convergence``, and so is ``**line``.
    """
    named = _named(solutions)
    usual = headline(solutions.config) if isinstance(solutions, Run) else "min_rate"
    of = check_choice("figure", of or usual, SAMPLE_LABELS)
    samples = {n: values for n, each in named.items() if (values := _sample(each, of)) is not None}
    if not samples:
        raise InputError(f"None of these solutions has {of}. Choose another with of=.")
    if isinstance(solutions, Run) and of == usual:
        others = solutions.bounds | solutions.references
        samples = {name: rates for name, rates in others.items() if name not in UNDRAWN} | samples
    ax = axes_or_new(ax)
    for name, style in _styles(list(samples), line).items():
        draw_cdf(ax, _array(samples[name]), style)
    ax.set(xlabel=SAMPLE_LABELS[of], ylabel="CDF")
    return _with_legend(ax)


def draw_cdf(ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
    """One line of ``cdf``."""
    every = math.ceil(values.size / MARKERS_A_LINE)
    spaced: dict[str, Any] = {"markevery": (math.ceil(every / 2), every)}
    ax.ecdf(values.ravel(), **spaced | style)


def _named(solutions: Any) -> dict[Any, Any]:
    """A single one has the name ``None``."""
    if isinstance(solutions, Run):
        return dict(solutions.solutions)
    if isinstance(solutions, Mapping):
        return {str(name): each for name, each in solutions.items()}
    return {None: solutions}


def _styles(names: list[Any], line: dict[str, Any]) -> dict[Any, dict[str, Any]]:
    """A single one takes the next colour of the axes."""
    if names == [None]:
        return {None: line}
    line = normalize_kwargs(line, Line2D)
    return {name: look.line() | line for name, look in Styling().looks(names).items()}


def _history(solution: Any) -> dict[str, Tensor]:
    if not hasattr(solution, "history"):
        raise InputError(
            f"Expected a solution, a dict of them by name, or a run, got {type(solution).__name__}."
        )
    return dict(solution.history) if "step" in solution.history else {}


def _sample(given: Any, of: str) -> Tensor | None:
    if not isinstance(given, Solution):
        values = as_tensor("The rates", given, " Several solutions go in a dict, by name.")
        if values.is_complex() or not values.numel() or not values.isfinite().all():
            raise InputError("The rates must be finite real numbers, and at least one.")
        return values
    if "outage_rate" in given.figures:
        raise InputError(
            "A fixed policy holds only mean rates. For their distribution, pass "
            "solution.under_errors(stack, H, Errors()).min_rate, with samples H of the fading."
        )
    derived = {"sum_rate": given.rates.sum(-1), "user_rate": given.rates}
    return derived[of] if of in derived else getattr(given, of)


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
