"""Reading a measured atom response."""

import logging
import os
import re
import warnings
from collections.abc import Callable

import numpy as np

from simtorch.channels.loading.polar import AMPLITUDE_UNITS, PHASE_UNITS, amplitudes_db, phases_deg
from simtorch.errors import InputError, check_choice, suggestion
from simtorch.files.columns import Column, columns_of
from simtorch.files.content import Content
from simtorch.files.formats import read_file
from simtorch.files.headers import Header
from simtorch.nn.atoms import checked_levels

log = logging.getLogger(__name__)

NAME_COLUMNS = "Name the columns with atom.phase_column and atom.amplitude_column."
NAME_PHASE_UNIT = "Set atom.phase_unit to deg or rad."
NAME_AMPLITUDE_UNIT = f"Set atom.amplitude_unit to one of {', '.join(AMPLITUDE_UNITS)}."

Columns = dict[str, Column]  # by name, which follows its sheet's where there are several


def load_atom_table(
    path: str | os.PathLike[str],
    *,
    phase_column: str | int | None = None,
    amplitude_column: str | int | None = None,
    phase_unit: str | None = None,
    amplitude_unit: str | None = None,
    allow_gain: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The phases in degrees and the amplitudes in dB for a ``TableLayer``, one for each row.

    Columns, or variables, are found by their names and units. docs/model.md has the rules.

    Args:
        path: A file in any format that ``load_channels`` reads.
        phase_column: Its name, or its number from 1, where the headers do not tell.
        amplitude_column: Likewise.
        phase_unit: ``deg`` or ``rad``.
        amplitude_unit: ``db``, ``loss_db``, ``linear`` for a magnitude, or its square ``power``.
        allow_gain: Lets amplitudes pass 1.
    """
    if phase_unit is not None:
        phase_unit = check_choice("atom.phase_unit", str(phase_unit).lower(), PHASE_UNITS)
    if amplitude_unit is not None:
        amplitude_unit = check_choice(
            "atom.amplitude_unit", str(amplitude_unit).lower(), AMPLITUDE_UNITS
        )
    content = read_file(path)
    try:
        columns = _columns(content)
        phase, level, guess = _pair(columns, phase_column, amplitude_column)
        _check_states(columns, phase, level)
        degrees, of_phase = phases_deg(columns[phase], NAME_PHASE_UNIT, phase_unit)
        decibels, of_level = amplitudes_db(columns[level], NAME_AMPLITUDE_UNIT, amplitude_unit)
        decibels = checked_levels(decibels, allow_gain)
    except InputError as error:
        raise InputError(f"Cannot use {path}: {error}") from None
    doubts = {NAME_COLUMNS: guess, NAME_PHASE_UNIT: of_phase, NAME_AMPLITUDE_UNIT: of_level}
    if assumed := " ".join(f"{doubt} {fix}" for fix, doubt in doubts.items() if doubt):
        warnings.warn(f"Assumed for {path}: {assumed}", stacklevel=2)
    log.info(
        "Read %d atom states from %s: %s as phases of %.4g to %.4g degrees, and %s as amplitudes "
        "of %.3g to %.3g.",
        *(len(degrees), path, phase, degrees.min(), degrees.max(), level),
        *(10 ** (np.array([decibels.min(), decibels.max()]) / 20)).round(9),
    )
    return degrees, decibels


def _columns(content: Content) -> Columns:
    """Those of all tables, or of the one matrix, or else the variables."""
    groups = {name: found for name, table in content.tables.items() if (found := columns_of(table))}
    arrays = {name: array.squeeze() for name, array in content.arrays.items() if array.size > 1}
    if len(arrays) == 1 and (matrix := next(iter(arrays.values()))).ndim == 2:
        groups = {"": [Column("", values) for values in matrix.T]}
    elif arrays:
        own = {name: Column(name.rpartition(".")[2], a.ravel()) for name, a in arrays.items()}
        return _with_polar_form(own)
    if not groups:
        fix = content.why_skipped() or " Write a row for each state, under phase_deg,amplitude_db."
        raise InputError(f"It holds no table of phases and amplitudes.{fix}")
    columns: Columns = {}
    for group, members in groups.items():
        prefix = f"{group}." if len(groups) > 1 else ""
        for place, column in enumerate(members, start=1):
            name = prefix + (column.name or f"column {place}")
            columns[f"{name} (column {place})" if name in columns else name] = column
    return _with_polar_form(columns)


def _with_polar_form(columns: Columns) -> Columns:
    """A complex response gives both columns, where there is no phase otherwise."""
    if any(column.header.phase_rank for column in columns.values()):
        return columns
    real, imaginary = (
        [name for name, column in columns.items() if column.header.says(part)]
        for part in ("real", "imaginary")
    )
    values = {n: c.numbers() for n, c in columns.items() if np.iscomplexobj(c.values)}
    if len(real) == len(imaginary) == 1:
        parts = [columns[name].numbers() for name in real + imaginary]
        values[real[0]] = parts[0] + 1j * parts[-1]
    for name, response in values.items():
        kind = "reflection" if Header(name).says("reflection") else "transmission"
        columns = columns | {
            f"the phase of {name}": Column(f"{kind} phase deg", np.angle(response, deg=True)),
            f"the magnitude of {name}": Column(f"{kind} magnitude", abs(response)),
        }
    return {name: column for name, column in columns.items() if name not in values}


def _pair(
    columns: Columns, phase_key: str | int | None, level_key: str | int | None
) -> tuple[str, str, str | None]:
    """The names of the phases and of the amplitudes, and what was assumed to find them."""
    phase = _find(columns, phase_key, lambda c: c.header.phase_rank * (1 + 3 * c.varies))
    others = {name: column for name, column in columns.items() if name != phase}
    level = _find(columns if level_key else others, level_key, lambda c: c.header.is_amplitude)
    if phase and level and phase != level:
        return phase, level, None
    spare = [
        name
        for name, column in columns.items()
        if name not in (phase, level)
        and np.isfinite(column.values).any()
        and not column.header.says("frequency")
    ]
    if len(spare) != [phase, level].count(None) or not spare:
        raise InputError(
            f"Its phases and amplitudes cannot be told among {_listed(columns)}. {NAME_COLUMNS}"
        )
    if len(spare) == 2:
        first, second = (np.ptp(columns[name].numbers(allowed=-np.inf)) for name in spare)
        if max(first, 90) < second < np.inf:
            raise InputError(f"Its second column looks like the phases. {NAME_COLUMNS}")
    phase, level = phase or spare[0], level or spare[-1]
    return phase, level, f"{phase} holds the phases, and {level} the amplitudes."


def _find(columns: Columns, key: str | int | None, rank: Callable[[Column], int]) -> str | None:
    """The column that ``key`` names, or else the one of the highest rank above 0."""
    if key is not None:
        numbered = {str(place): name for place, name in enumerate(columns, start=1)}
        wanted = str(key).lower()
        matches = (
            [name for name in columns if name.lower() == wanted]
            or [name for place, name in numbered.items() if place == wanted]
            or [name for name in columns if wanted in name.lower() and not wanted.isdigit()]
        )
        if len(matches) != 1:
            raise InputError(
                f"{key!r} names no single column.{suggestion(wanted, columns)} Give a name or a "
                f"number among {_listed(columns)}."
            )
        return matches[0]
    ranks = {
        name: (rank(column), not column.header.says("reflection"))
        for name, column in columns.items()
        if rank(column)
    }
    best = [name for name, value in ranks.items() if value == max(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"{' and '.join(map(repr, best))} fit alike, among {_listed(columns)}. {NAME_COLUMNS}"
        )
    return best[0] if best else None


def _check_states(columns: Columns, phase: str, level: str) -> None:
    """Refuses what is no list of one atom's states."""
    lines, count = columns[phase].lines, len(columns[phase].entries)
    if count != len(columns[level].entries) or count < 2:
        raise InputError(
            f"{phase} has {count} values and {level} has {len(columns[level].entries)}. They must "
            "be equally long, with at least two states."
        )
    for name, column in columns.items():
        beside = name not in (phase, level) and lines and column.lines is lines
        if beside and column.header.says("frequency") and len(found := _distinct(column)) > 1:
            raise InputError(
                f"{name} varies ({found[0]}, {found[1]}), and an atom's table is for one "
                "frequency. Keep only its rows."
            )


def _distinct(column: Column) -> list[str]:
    """A cell for each value. Those without a digit are left out, such as merged ones."""
    cells = zip(column.values, map(str, column.entries), strict=True)
    by_value = {v if np.isfinite(v) else cell: cell for v, cell in cells if re.search(r"\d", cell)}
    return list(by_value.values())


def _listed(columns: Columns) -> str:
    return ", ".join(f"{place} {name!r}" for place, name in enumerate(columns, start=1))
