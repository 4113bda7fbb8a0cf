"""A stored solution as the tables that are exported."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from simtorch.physics.geometry import Shape
from simtorch.runs.system import stored_shapes

PER_REALIZATION = (
    *("status", "bound", "bits_per_joule", "min_rate_under_errors"),
    *("nmse", "free_gain_db"),
)
PLACE = ("realization", "layer", "atom", "row", "column", "state")

Arrays = dict[str, np.ndarray]
Columns = dict[str, list[Any]]
Table = tuple[Sequence[str], Iterable[Sequence[Any]]]  # its header, and its rows


def ends_of(solution: Arrays) -> list[str]:
    """How the names of each stack's arrays and tables begin."""
    return [end for end in ("", "receive_") if f"{end}phases" in solution]


def tables(
    solution: Arrays, config: dict[str, Any], states: Columns, first: int
) -> Iterator[tuple[str, Table]]:
    """Each with its name. The realisations count from ``first``."""
    for index, end in enumerate(ends_of(solution)):
        shapes, kind = stored_shapes(config, index), "levels" if "levels" in solution else "phases"
        yield end + kind, _atoms(solution[end + kind], shapes, first)
        if states:
            yield f"{end}states", _states(solution[f"{end}states"], states, shapes, first)
    band = ["subcarrier"] * ("frequencies_hz" in solution)
    powers = {key: solution[key] for key in ("power_w", "radiated_w")}
    total, radiated = (each.sum(1) if band else each for each in powers.values())
    users = {"power_w": total, "rate": solution["rates"], "radiated_w": radiated}
    yield "users", _entries(["user"], users, first)
    if band:
        hz = np.broadcast_to(solution["frequencies_hz"][:, None], solution["power_w"].shape)
        yield "subcarriers", _entries([*band, "user"], {"frequency_hz": hz} | powers, first)
    status = {key: solution[key].tolist() for key in PER_REALIZATION if key in solution}
    yield "status", (["realization", *status], zip(count(first), *status.values()))
    if "precoder" in solution:
        parts = {"real": solution["precoder"].real, "imag": solution["precoder"].imag}
        yield "precoder", _entries([*band, "antenna", "user"], parts, first)


def _entries(axes: list[str], columns: Arrays, first: int) -> Table:
    """A row for each entry of arrays of one shape, which have these ``axes`` after their first."""
    places = np.ndindex(next(iter(columns.values())).shape)
    rows = ([first + at[0], *at[1:], *(float(c[at]) for c in columns.values())] for at in places)
    return ["realization", *axes, *columns], rows


def _atoms(values: np.ndarray, shapes: Sequence[Shape], first: int) -> Table:
    sizes = [math.prod(shape) for shape in shapes]
    rows = (
        [index, layer, *row[: sizes[layer]].tolist(), *[""] * (len(row) - sizes[layer])]
        for index, layers in enumerate(values, start=first)
        for layer, row in enumerate(layers)
    )
    return ["realization", "layer", *(f"atom_{atom}" for atom in range(max(sizes)))], rows


def _states(chosen: np.ndarray, states: Columns, shapes: Sequence[Shape], first: int) -> Table:
    rows = (
        [first + at, layer, atom, *divmod(atom, shapes[layer][1]), int(state)]
        + [column[state] for column in states.values()]
        for (at, layer, atom), state in np.ndenumerate(chosen)
        if state >= 0
    )
    return [*PLACE, *states], rows
