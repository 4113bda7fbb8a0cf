"""Checks of what a scheme returns: phases, powers, a precoder, and its own rates and metrics."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_choice, warn
from simtorch.nn.grid import Grid
from simtorch.nn.topology import Topology
from simtorch.solvers.fields import CI95, FIELDS, RATES

OFF_GRID_RAD, ROUNDING = 1e-4, 1e-4
LONGEST_NAME = 48
# Beside FIELDS, these are columns of the data frames, keys of results.json, or a figure's x.
TAKEN = (
    *("scheme", "kind", "folder", "realization", "step", "cdf", "creates_energy"),
    *("fairness", "metrics", "goal", "without_phases"),
)


def checked_phases(
    given: Any, topology: Topology, grid: Grid, count: int, own_rates: bool
) -> Tensor:
    """Return phases ``[count, L, M]`` on the grid, with no layers for a reference without any."""
    zeros = topology.zero_phases(count).double()
    if given is None and own_rates:
        return zeros[:, :0]
    phases = getattr(given, "phases", given)
    phases = topology.join(list(phases)) if isinstance(phases, tuple) else phases
    phases = as_tensor("A scheme's phases", phases, " A reference without any gives rates=.")
    phases = topology.inner_phases(phases)
    if phases.shape not in (zeros.shape, zeros.shape[1:], zeros[:1].shape):
        raise InputError(
            f"A scheme's phases must have the shape of problem.zero_phases(), {list(zeros.shape)}, "
            f"got {list(phases.shape)}."
        )
    rounded = grid.nearest(phases.double().expand_as(zeros))
    if own_rates and ((rounded - phases).cos() < math.cos(OFF_GRID_RAD)).any():
        raise InputError(
            "A scheme that gives its own rates must compute them for phases that the atoms can be "
            "set to. Round them first, with problem.on_grid(phases)."
        )
    return rounded


def stream_shares(shares: Any, batch: tuple[int, ...], first_axis: int = 1) -> Tensor:
    """Return the checked shares ``[*batch, S]`` of any number of streams, which is 0 for None."""
    shares = torch.zeros(*batch, 0) if shares is None else as_tensor("With rates=, shares", shares)
    return checked_shares(shares, (*batch, *shares.shape[-1:]), first_axis)


def checked_shares(shares: Any, shape: tuple[int, ...], first_axis: int = 1) -> Tensor:
    """Return a scheme's shares as doubles, if those from ``first_axis`` on keep to one budget."""
    shares = as_tensor("A scheme's power shares", shares, " Equal ones are problem.equal_shares().")
    totals = shares.flatten(first_axis).sum(-1) if shares.ndim > first_axis else shares.sum()
    if shares.shape != shape or (shares < 0).any() or (totals > 1 + 1e-6).any():
        raise InputError(
            f"A scheme's power shares must have shape {list(shape)}, none below 0, and add up to "
            f"at most 1. Got shape {list(shares.shape)} and sums up to {totals.max():g}."
        )
    return shares.double()


def checked_precoder(precoder: Any, shape: tuple[int, ...]) -> Tensor | None:
    """Return any precoder in double precision, if it has that shape and unit columns."""
    if precoder is None:
        return None
    beams = as_tensor("A scheme's precoder", precoder).to(torch.complex128)
    if beams.shape != shape or ((beams.norm(dim=-2) - 1).abs() > 1e-5).any():
        raise InputError(
            f"A scheme's precoder must be [B, N, K] = {list(shape)}, with columns of "
            f"norm 1, since the powers are in the shares. Got shape {list(beams.shape)}."
        )
    return beams / beams.norm(dim=-2, keepdim=True)


def checked_results(metrics: Any, goal: str | None, like: Tensor) -> dict[str, Any]:
    """Return a ``Solution``'s keywords for these, with each metric ``like`` a ``[B]`` of rates."""
    if not isinstance(metrics, Mapping | None):
        raise InputError(
            f'metrics must map names to values, as in {{"crb_db": values}}, got '
            f"{type(metrics).__name__}."
        )
    checked = {}
    for name, given in (metrics or {}).items():
        check_metric_name(name)
        values = _real(f"The metric {name!r}", given).to(like)
        if values.shape != like.shape and (values.shape, like.shape) != ((), (1,)):
            raise InputError(
                f"The metric {name!r} must have one value for each realisation of this problem, "
                f"[B] = {list(like.shape)}, got {list(values.shape)}. Reduce it over any users, as "
                "in .amin(-1), or give each user's a name of its own."
            )
        checked[name] = values.reshape(like.shape)
    if goal is not None:
        check_choice("goal", goal, [*RATES, *checked])
    return {"metrics": checked, "goal": goal}


def check_metric_name(name: Any, taken: Collection[str] = ()) -> None:
    """Refuse a name that is no short text, or that one of our columns or ``taken`` has."""
    is_line = isinstance(name, str) and name.isprintable() and len(name) <= LONGEST_NAME
    if not (is_line and name.strip()):
        raise InputError(
            f"A metric's name must be one line of 1 to {LONGEST_NAME} characters, as in 'crb_db', "
            f"got {name!r}."
        )
    if name in (*FIELDS, *TAKEN, *taken) or name.endswith(CI95) or "_of_user_" in name:
        other = f"own_{name}".replace("_of_user_", "_user_").removesuffix(CI95)
        raise InputError(
            f"A metric cannot be named {name!r}, since simtorch's tables use that name or form "
            f"for a key or a result. Call it {other!r}."
        )


def checked_rates(given: Any, count: int | None) -> Tensor:
    """Return a scheme's own rates ``[count, users]`` as doubles. With None, any count will do."""
    rates = _real("A scheme's rates", given)
    if rates.ndim != 2 or not rates.numel() or count not in (None, len(rates)):
        rows = "samples" if count is None else f"B={count}"
        raise InputError(
            f"A scheme's rates must be [{rows}, users], got {list(rates.shape)}. For a single "
            "user, write rates[:, None]."
        )
    if (rates < -ROUNDING).any():
        raise InputError(
            f"A scheme's rates cannot be below 0, got {rates.nan_to_num(0).min():g}. Clamp them, "
            "or report such a figure among the metrics."
        )
    return rates.clamp(min=0)


def check_same_metrics(names: Collection[Collection[str]]) -> None:
    """Refuse a scheme whose chunks or shards do not all have the same metrics."""
    everywhere = set.intersection(*map(set, names))
    if odd := [name for own in names for name in own if name not in everywhere]:
        raise InputError(
            f"A scheme returned the metric {odd[0]!r} for some realisations only. Always return "
            "it, with NaN where it has no value."
        )


def warn_of_missing_values(scheme: str, metrics: Mapping[str, Tensor]) -> None:
    """Warn of values that are not finite, since means and distributions leave them out."""
    for name, values in metrics.items():
        if missing := int((~values.isfinite()).sum()):
            warn(
                f"The metric {name!r} of {scheme} is NaN or infinite in {missing} of "
                f"{values.numel()} realisations. Its mean and its CDF leave those out."
            )


def _real(what: str, given: Any) -> Tensor:
    is_mask = isinstance(given, np.ndarray) and given.dtype == bool
    values = as_tensor(what, 1.0 * given if is_mask else given).detach()
    if values.is_complex():
        raise InputError(f"{what} must be real, got {values.dtype}. Take .abs() or .real.")
    return values.to(torch.float64, copy=True)
