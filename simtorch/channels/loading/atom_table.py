"""Reading a measured atom response."""

import logging
import os
import re
import warnings

import numpy as np

from simtorch.channels.loading.atom_columns import (
    NAME_COLUMNS,
    PHASE_OF,
    Columns,
    choose_pair,
    with_polar_form,
)
from simtorch.channels.loading.polar import AMPLITUDE_UNITS, DEGREES_IN, amplitudes_db, phases_deg
from simtorch.errors import InputError, check_choice
from simtorch.files.columns import Column, columns_of
from simtorch.files.content import Content
from simtorch.files.formats import read_file
from simtorch.files.headers import Header
from simtorch.nn.atoms import checked_levels

log = logging.getLogger(__name__)

NAME_PHASE_UNIT = "Set atom.phase_unit to deg, rad or pi."
NAME_SIGN = (
    "Analysers and simulators let it fall, and atom=states takes it so. For their data set "
    "atom.conjugate=true, and otherwise false."
)
NAME_AMPLITUDE_UNIT = f"Set atom.amplitude_unit to one of {', '.join(AMPLITUDE_UNITS)}."


def load_atom_table(
    path: str | os.PathLike[str],
    *,
    phase_column: str | int | None = None,
    amplitude_column: str | int | None = None,
    phase_unit: str | None = None,
    amplitude_unit: str | None = None,
    conjugate: bool | None = None,
    allow_gain: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The phases in degrees and the amplitudes in dB for a ``TableLayer``, one for each row.

    Columns, or variables, are found by their names and units. docs/model.md has the rules.

    Args:
        path: A file in any format that ``load_channels`` reads.
        phase_column: Its name, or its number from 1, where the headers do not tell.
        amplitude_column: Likewise.
        phase_unit: ``deg``, ``rad``, or ``pi`` for multiples of that.
        amplitude_unit: ``db``, ``loss_db``, ``linear`` for a magnitude, or its square ``power``.
        conjugate: Negates the phases, for a table in which a delay lowers the phase. By default
            that is done under HFSS's and CST's own headers, and nowhere else.
        allow_gain: Lets amplitudes pass 1.
    """
    if phase_unit is not None:
        phase_unit = check_choice("atom.phase_unit", str(phase_unit).lower(), DEGREES_IN)
    if amplitude_unit is not None:
        amplitude_unit = check_choice(
            "atom.amplitude_unit", str(amplitude_unit).lower(), AMPLITUDE_UNITS
        )
    if not isinstance(conjugate, bool | None):
        raise InputError(f"atom.conjugate must be true, false or null, got {conjugate!r}.")
    content = read_file(path)
    try:
        columns = with_polar_form(all_columns(content))
        phase, level, guess = choose_pair(columns, phase_column, amplitude_column)
        _check_states(columns, phase, level)
        degrees, of_phase = phases_deg(columns[phase], NAME_PHASE_UNIT, phase_unit)
        decibels, of_level = amplitudes_db(columns[level], NAME_AMPLITUDE_UNIT, amplitude_unit)
        decibels = checked_levels(decibels, allow_gain)
    except InputError as error:
        raise InputError(f"Cannot use {path}: {error}") from None
    doubts = {NAME_COLUMNS: guess, NAME_PHASE_UNIT: of_phase, NAME_AMPLITUDE_UNIT: of_level}
    if conjugate is None:
        header = Header(phase.removeprefix(PHASE_OF))
        conjugate = header.is_simulators
        if (header.ports or Header(level).ports) and not conjugate:
            doubts[NAME_SIGN] = f"{phase} rises with a delay, as phases do in simtorch."
    degrees = 0 - degrees if conjugate else degrees
    if assumed := " ".join(f"{doubt} {fix}" for fix, doubt in doubts.items() if doubt):
        warnings.warn(f"Assumed for {path}: {assumed}", stacklevel=2)
    unused = [n for n, column in columns.items() if column.varies and n not in (phase, level)]
    log.info(
        "Read %d atom states from %s: %s as phases of %.4g to %.4g degrees, and %s as amplitudes "
        "of %.3g to %.3g. The phases were %s.%s",
        *(len(degrees), path, phase, degrees.min(), degrees.max(), level),
        *(10 ** (np.array([decibels.min(), decibels.max()]) / 20)).round(9),
        "negated, since here a delay raises the phase" if conjugate else "taken as they are",
        f" Not used: {', '.join(unused)}." if unused else "",
    )
    return degrees, decibels


def all_columns(content: Content) -> Columns:
    """Those of all tables, or of the one matrix, or else the variables."""
    groups = {name: found for name, table in content.tables.items() if (found := columns_of(table))}
    arrays = {name: array.squeeze() for name, array in content.arrays.items() if array.size > 1}
    if len(arrays) == 1 and (matrix := next(iter(arrays.values()))).ndim == 2:
        in_rows = len(matrix) == 2 < matrix.shape[1]
        groups = {"": [Column("", values) for values in (matrix if in_rows else matrix.T)]}
    elif arrays:
        return {
            n: Column(n.rpartition(".")[2], a.ravel(), shape=a.shape) for n, a in arrays.items()
        }
    if not groups:
        fix = content.why_skipped() or " Write a row for each state, under phase_deg,amplitude_db."
        raise InputError(f"It holds no table of phases and amplitudes.{fix}")
    columns: Columns = {}
    for group, members in groups.items():
        prefix = f"{group}." if len(groups) > 1 else ""
        for place, column in enumerate(members, start=1):
            name = prefix + (column.name or f"column {place}")
            columns[f"{name} (column {place})" if name in columns else name] = column
    return columns


def _check_states(columns: Columns, phase: str, level: str) -> None:
    """Refuses what is no list of one atom's states."""
    lines, count = columns[phase].lines, len(columns[phase].entries)
    if count != len(columns[level].entries) or count < 2:
        raise InputError(
            f"{phase} has {count} values and {level} has {len(columns[level].entries)}. They must "
            "be equally long, with at least two states."
        )
    for name, column in columns.items():
        along = column.lines is lines if lines else set(column.shape) <= set(columns[phase].shape)
        beside = along and name not in (phase, level)
        is_spectral = column.header.says("frequency", "wavelength")
        if beside and is_spectral and len(found := _distinct(column)) > 1:
            raise InputError(
                f"{name} varies ({found[0]}, {found[1]}), and an atom's table is for one "
                "frequency or wavelength. Keep only its values, or use atom=states."
            )


def _distinct(column: Column) -> list[str]:
    """A cell for each value. Those without a digit are left out, such as merged ones."""
    cells = zip(column.values, map(str, column.entries), strict=True)
    by_value = {v if np.isfinite(v) else cell: cell for v, cell in cells if re.search(r"\d", cell)}
    return list(by_value.values())
