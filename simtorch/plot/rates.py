"""Solutions side by side: how they converged, and how their rates are distributed."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_choice
from simtorch.plot.looks import UNDRAWN, Look, Styling
from simtorch.plot.style import axes_or_new
from simtorch.plot.words import SAMPLE_LABELS, axis_label
from simtorch.runs.opened import Run
from simtorch.runs.rows import UNDER_ERRORS
from simtorch.runs.system import headline
from simtorch.solvers.solution import Solution, is_policy

MARKERS_A_LINE = 8
RESULT, NOTICEABLE = "Final result", 0.02
MOST_NAMES_INSIDE = 5


def convergence(
    solutions: Any, *, of: str | None = None, ax: Axes | None = None, **line: Any
) -> Axes:
    """A curve of the history against the step, as its mean over the realisations.

    Until the phases reach their grid, it is that of continuous ones. The paper's schemes round
    only after their last step, so a dotted line leads to a result that is 2% off its curve's end.

    Args:
        solutions: A result of ``solve`` or ``optimize``, several by name, or a run with its bounds.
        of: The curve, or ``sum_rate``. The default is as in ``cdf``, or the first that there is.
        ax: Where to draw. The default is a new figure.
        **line: For Matplotlib, such as ``label`` or ``color``.
    """
    named, own_figure = _named(solutions), ax is None
    histories = {name: _history(each) for name, each in named.items()}
    known = list(dict.fromkeys(key for each in histories.values() for key in each if key != "step"))
    if not known:
        raise InputError(
            "There is no history to draw. Random and exhaustive schemes have none, and a run "
            "folder keeps only the mean of all realisations, so leave its solutions unindexed."
        )
    usual = _usual(solutions)
    of = check_choice("curve", of or (usual if usual in known else known[0]), known)
    curves = {name: history for name, history in histories.items() if of in history}
    bounds = solutions.bounds if isinstance(solutions, Run) and of == "min_rate" else {}
    ax = axes_or_new(ax)
    styles = _styles([*curves, *bounds], line, ax)
    for name, history in curves.items():
        steps = history["step"]
        mean = history[of].double().reshape(-1, *history[of].shape[steps.ndim - 1 :]).nanmean(0)
        if len(mean) != steps.shape[-1]:
            raise InputError(
                f"This history has {steps.shape[-1]} steps and {len(mean)} points of {of}. It "
                "needs a step for each point."
            )
        spaced: dict[str, Any] = {"markevery": math.ceil(len(mean) / MARKERS_A_LINE)}
        x = _array(steps.reshape(-1, len(mean))[0])
        first, *others = ax.plot(x, _array(mean), **spaced | styles[name])
        for other in others:
            other.set_label(None)
        if isinstance(own := named[name], Solution) and of in ("min_rate", "sum_rate"):
            result = own.min_rate if of == "min_rate" else own.rates.sum(-1)
            draw_result(ax, first, float(result.mean()))
    for name, rates in bounds.items():
        ax.axhline(float(rates.mean()), **styles[name]).set_marker("")
    ax.set(xlabel=axis_label("step"), ylabel=axis_label(of))
    return _with_legend(ax, own_figure)


def cdf(solutions: Any, *, of: str | None = None, ax: Axes | None = None, **line: Any) -> Axes:
    """The empirical distribution of a rate over the realisations. A failed one counts with 0.

    Args:
        solutions: A solution or an array of values, several of those by name, or a run with its
            bounds and baselines.
        of: ``min_rate``, the default; ``sum_rate``, the default for a run with two stacks;
            ``user_rate``, of all users together; ``min_rate_under_errors``; or ``bits_per_joule``.
            For arrays alone it is only the axis's label, and may be any text.
        ax: As in ``convergence``, and so is ``**line``.
    """
    named, usual, own_figure = _named(solutions), _usual(solutions), ax is None
    if any(isinstance(each, Solution) for each in named.values()):
        of = check_choice("figure", of or usual, SAMPLE_LABELS)
    of = of or "Value"
    samples = {n: values for n, each in named.items() if (values := _sample(each, of)) is not None}
    if not samples:
        raise InputError(f"None of these solutions has {of}. Choose another with of=.")
    if of == UNDER_ERRORS:
        remark_on_undesigned(name for name in named if name not in samples)
    if isinstance(solutions, Run) and of == usual:
        others = solutions.bounds | solutions.references
        samples = {name: rates for name, rates in others.items() if name not in UNDRAWN} | samples
    ax = axes_or_new(ax)
    for name, style in _styles(list(samples), line, ax).items():
        draw_cdf(ax, _array(samples[name]), style)
    ax.set(xlabel=SAMPLE_LABELS.get(of, of), ylabel="CDF")
    return _with_legend(ax, own_figure)


def draw_cdf(ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
    """One line of ``cdf``."""
    every = math.ceil(values.size / MARKERS_A_LINE)
    spaced: dict[str, Any] = {"markevery": (math.ceil(every / 2), every)}
    ax.ecdf(values.ravel(), **spaced | style)


def draw_result(ax: Axes, curve: Line2D, result: float) -> None:
    """Leads from the end of a convergence curve to its scheme's result, if that is elsewhere."""
    step, last = np.asarray(curve.get_xydata())[-1]
    if not math.isclose(last, result, rel_tol=NOTICEABLE):
        style: dict[str, Any] = {"linestyle": ":", "marker": "*", "markersize": 7}
        ax.plot([step, step], [last, result], color=curve.get_color(), markevery=[1], **style)
        if all(each.get_gid() != RESULT for each in ax.lines):
            ax.plot([], [], color="0.4", label=RESULT, gid=RESULT, **style)


def remark_on_undesigned(schemes: Iterable[str]) -> None:
    """Warns that those are missing from a distribution under errors."""
    if names := ", ".join(dict.fromkeys(schemes)):
        warnings.warn(
            f"Left out: {names}. Only a design for errors keeps each realisation's rate under "
            "them. For any solution, pass solution.under_errors(stack, H, errors).min_rate to "
            "simtorch.plot.cdf.",
            stacklevel=1,
        )


def _usual(solutions: Any) -> str:
    return headline(solutions.config) if isinstance(solutions, Run) else "min_rate"


def _named(solutions: Any) -> dict[Any, Any]:
    """A single one has the name ``None``."""
    given = solutions.solutions if isinstance(solutions, Run) else solutions
    named: dict[Any, Any] = {None: given}
    if isinstance(given, Mapping):
        named = {str(name): each for name, each in given.items()}
    if any(isinstance(each, Solution) and not each.min_rate.numel() for each in named.values()):
        raise InputError("This solution has no realisations. Index it so that some remain.")
    return named


def _styles(names: list[Any], line: dict[str, Any], ax: Axes) -> dict[Any, dict[str, Any]]:
    """Unlike the lines that are there. A single one takes the next colour of the axes."""
    if names == [None]:
        return {None: line}
    line = normalize_kwargs(line, Line2D)
    there = [Look("", to_hex(each.get_color()), str(each.get_marker()), "") for each in ax.lines]
    return {name: look.line() | line for name, look in Styling().looks(names, there).items()}


def _history(solution: Any) -> dict[str, Tensor]:
    if not hasattr(solution, "history"):
        raise InputError(
            f"Expected a solution, a dict of them by name, or a run, got {type(solution).__name__}."
        )
    history = dict(solution.history) if "step" in solution.history else {}
    return history | ({"sum_rate": history["rates"].sum(-1)} if "rates" in history else {})


def _sample(given: Any, of: str) -> Tensor | None:
    if not isinstance(given, Solution):
        values = as_tensor("The rates", given, " Several solutions go in a dict, by name.")
        if values.is_complex() or not values.numel() or not values.isfinite().all():
            raise InputError("The rates must be finite real numbers, and at least one.")
        return values
    if is_policy(given):
        raise InputError(
            "A fixed policy holds only mean rates. For their distribution, pass "
            "solution.under_errors(stack, H, Errors()).min_rate, with samples H of the fading."
        )
    derived = {"sum_rate": given.rates.sum(-1), "user_rate": given.rates}
    return derived[of] if of in derived else getattr(given, of)


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def _with_legend(ax: Axes, own_figure: bool) -> Axes:
    """A long one would cover the curves, so it goes beside them if there is room to be had."""
    lines = sorted(ax.get_legend_handles_labels()[0], key=lambda each: each.get_gid() == RESULT)
    if own_figure and len(lines) > MOST_NAMES_INSIDE:
        ax.legend(handles=lines, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    elif lines:
        ax.legend(handles=lines, fontsize="small")
    return ax
