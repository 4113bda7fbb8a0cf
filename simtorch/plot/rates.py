"""Plots of solutions' rates: their convergence, and their distribution over the realisations."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_choice, warn
from simtorch.plot.labels import axis_label, result_label
from simtorch.plot.style import Look, Styling, axes_or_new
from simtorch.runs.opened import Run
from simtorch.runs.recorded import main_rate
from simtorch.solvers.fields import FIELDS, SAMPLES, UNDER_ERRORS, field_named, names_in, reference
from simtorch.solvers.solution import STATISTICAL, Solution

MARKERS_A_LINE = 8
FINAL_RESULT = "Final result"
NOTICEABLE_CHANGE = 0.02
MOST_NAMES_INSIDE = 5


def convergence(
    solutions: Any, *, of: str | None = None, ax: Axes | None = None, **line: Any
) -> Axes:
    """Draw a curve of the history against the step, as its mean over the realisations.

    Until the phases are quantised, the curve is that of continuous phases. The paper's schemes
    round only after their last step. A dotted line leads from a curve's end to the final result,
    if the two differ by more than 2%.

    Args:
        solutions: A result of ``solve`` or ``optimize``, several by name, or a run with its bounds.
        of: A curve's name in the history, or ``sum_rate``. The default is as in ``cdf``, or else
            the history's first curve.
        ax: Where to draw. The default is a new figure.
        **line: For Matplotlib, such as ``label`` or ``color``.
    """
    named, own_figure = _by_name(solutions), ax is None
    histories = {name: _curves(each) for name, each in named.items()}
    known = list(dict.fromkeys(key for each in histories.values() for key in each if key != "step"))
    if not known:
        raise InputError(
            "There is no history to draw. Random and exhaustive schemes have none, and a run "
            "folder keeps only the mean of all realisations, so leave its solutions unindexed."
        )
    usual = _default_field(solutions)
    of = check_choice("curve", of or (usual if usual in known else known[0]), known)
    curves = {name: history for name, history in histories.items() if of in history}
    bounds = _references_to_draw(solutions.bounds, of) if isinstance(solutions, Run) else {}
    ax = axes_or_new(ax)
    styles = _line_styles([*curves, *bounds], line, ax)
    for name, history in curves.items():
        steps = history["step"]
        mean = history[of].double().reshape(-1, *history[of].shape[steps.ndim - 1 :]).nanmean(0)
        if len(mean) != steps.shape[-1]:
            raise InputError(
                f"This history has {steps.shape[-1]} steps and {len(mean)} points of {of}. It "
                "needs a step for each point."
            )
        x, every = steps.reshape(-1, len(mean))[0], math.ceil(len(mean) / MARKERS_A_LINE)
        style: dict[str, Any] = {"markevery": every} | styles[name]
        first, *others = ax.plot(x.numpy(force=True), mean.numpy(force=True), **style)
        for other in others:
            other.set_label(None)
        if isinstance(own := named[name], Solution) and of in ("min_rate", "sum_rate"):
            draw_result(ax, first, float(FIELDS[of].values(own.arrays()).mean()))
    for name, rates in bounds.items():
        ax.axhline(float(rates.mean()), **styles[name]).set_marker("")
    ax.set(xlabel=axis_label("step"), ylabel=axis_label(of))
    return _with_legend(ax, own_figure)


def cdf(solutions: Any, *, of: str | None = None, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw a result's empirical distribution over the realisations. A failed one has rate 0.

    Args:
        solutions: A solution or an array of values, several of those by name, or a run with its
            bounds and baselines.
        of: ``min_rate`` or ``sum_rate``, of which the default is the one that a run leads with;
            ``user_rate``, of all users together; ``min_rate_under_errors``; ``bits_per_joule``;
            ``nmse``; a fairness index, such as ``jain``; or one of the ``metrics``. For arrays
            alone it is only the axis's label, and may be any text.
        ax: Where to draw. The default is a new figure.
        **line: For Matplotlib, such as ``label`` or ``color``.
    """
    named, usual, own_figure = _by_name(solutions), _default_field(solutions), ax is None
    if solved := [each for each in named.values() if isinstance(each, Solution)]:
        metrics = dict.fromkeys(name for each in solved for name in each.metrics)
        of = check_choice("figure", of or usual, [*names_in(SAMPLES), *metrics])
    of = of or "Value"
    label = result_label(of, of_mean=False) if solved or of in FIELDS else of
    samples = {n: own for n, each in named.items() if (own := _values_of(each, of)) is not None}
    if not samples:
        raise InputError(f"None of these solutions has {of}. Choose another with of=.")
    if of == UNDER_ERRORS:
        warn_of_missing_error_rates(name for name in named if name not in samples)
    if isinstance(solutions, Run):
        samples = _references_to_draw(solutions.bounds | solutions.references, of) | samples
    ax = axes_or_new(ax)
    for name, style in _line_styles(list(samples), line, ax).items():
        draw_cdf(ax, samples[name].numpy(force=True), style)
    ax.set(xlabel=label, ylabel="CDF")
    return _with_legend(ax, own_figure)


def draw_cdf(ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
    """Draw the empirical CDF of the values, with evenly spaced markers."""
    every = math.ceil(values.size / MARKERS_A_LINE)
    spaced: dict[str, Any] = {"markevery": (math.ceil(every / 2), every)}
    ax.ecdf(values.ravel(), **spaced | style)


def draw_result(ax: Axes, curve: Line2D, result: float) -> None:
    """Draw a dotted line from a convergence curve's end to the final result, if they differ."""
    step, last = np.asarray(curve.get_xydata())[-1]
    if not math.isclose(last, result, rel_tol=NOTICEABLE_CHANGE):
        style: dict[str, Any] = {"linestyle": ":", "marker": "*", "markersize": 7}
        ax.plot([step, step], [last, result], color=curve.get_color(), markevery=[1], **style)
        if all(each.get_gid() != FINAL_RESULT for each in ax.lines):
            ax.plot([], [], color="0.4", label=FINAL_RESULT, gid=FINAL_RESULT, **style)


def warn_of_missing_error_rates(schemes: Iterable[str]) -> None:
    """Warn that these schemes are missing from a CDF of the rate under errors."""
    if names := ", ".join(dict.fromkeys(schemes)):
        warn(
            f"Left out: {names}. Only a design for errors keeps each realisation's rate under "
            "them. For any solution, pass solution.under_errors(stack, H, errors).min_rate to "
            "simtorch.plot.cdf."
        )


def _default_field(solutions: Any) -> str:
    if not isinstance(solutions, Run):
        return "min_rate"
    return main_rate(solutions.config, solutions.results["schemes"])


def _references_to_draw(rates: dict[str, Tensor], field: str) -> dict[str, Tensor]:
    return {n: own for n, own in rates.items() if reference(n).drawn and reference(n).rate == field}


def _by_name(solutions: Any) -> dict[Any, Any]:
    """Return a run's or a dict's solutions by name. A lone solution gets the name ``None``."""
    given = solutions.solutions if isinstance(solutions, Run) else solutions
    named: dict[Any, Any] = {None: given}
    if isinstance(given, Mapping):
        named = {str(name): each for name, each in given.items()}
    if any(isinstance(each, Solution) and not each.min_rate.numel() for each in named.values()):
        raise InputError("This solution has no realisations. Index it so that some remain.")
    return named


def _line_styles(names: list[Any], line: dict[str, Any], ax: Axes) -> dict[Any, dict[str, Any]]:
    """Return styles unlike those on the axes. A lone solution takes the axes' next colour."""
    if names == [None]:
        return {None: line}
    line = normalize_kwargs(line, Line2D)
    there = [Look("", to_hex(each.get_color()), str(each.get_marker()), "") for each in ax.lines]
    return {name: look.line() | line for name, look in Styling().looks(names, there).items()}


def _curves(solution: Any) -> dict[str, Tensor]:
    if not hasattr(solution, "history"):
        raise InputError(
            f"Expected a solution, a dict of them by name, or a run, got {type(solution).__name__}."
        )
    history = dict(solution.history) if "step" in solution.history else {}
    return history | ({"sum_rate": history["rates"].sum(-1)} if "rates" in history else {})


def _values_of(given: Any, of: str) -> Tensor | None:
    if not isinstance(given, Solution):
        values = as_tensor("The rates", given, " Several solutions go in a dict, by name.")
        if values.is_complex() or not values.numel() or not values.isfinite().all():
            raise InputError("The rates must be finite real numbers, and at least one.")
        return values
    if given.mode == STATISTICAL:
        raise InputError(
            "A fixed policy holds only mean rates. For their distribution, pass "
            "solution.under_errors(stack, H, Errors()).min_rate, with samples H of the fading."
        )
    arrays, field = given.arrays(), field_named(of)
    if field.source not in arrays:
        return None
    values = field.values(arrays)
    return values[finite] if (finite := values.isfinite()).any() else None


def _with_legend(ax: Axes, own_figure: bool) -> Axes:
    """Add the legend. In a figure of our own, a long legend goes beside the curves."""
    lines, _ = ax.get_legend_handles_labels()
    lines.sort(key=lambda each: each.get_gid() == FINAL_RESULT)
    if own_figure and len(lines) > MOST_NAMES_INSIDE:
        ax.legend(handles=lines, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    elif lines:
        ax.legend(handles=lines, fontsize="small")
    return ax
