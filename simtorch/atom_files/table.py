"""Reading an atom's amplitude against its phase, at one frequency, from a table."""

import logging
import os
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simtorch.errors import InputError, check_choice, suggestion, warn
from simtorch.files.columns import AMPLITUDE_UNITS, DEGREES_IN, Column, Header, columns_of
from simtorch.files.content import Content
from simtorch.files.formats import read_file, using
from simtorch.nn.atoms import checked_levels

log = logging.getLogger(__name__)

NAME_PHASE_UNIT = "Set atom.phase_unit to deg, rad or pi."
NAME_SIGN = (
    "Analysers and simulators let it fall, and atom=states takes it so. For their data set "
    "atom.conjugate=true, and otherwise false."
)
NAME_AMPLITUDE_UNIT = f"Set atom.amplitude_unit to one of {', '.join(AMPLITUDE_UNITS)}."

NAME_COLUMNS = "Name the columns with atom.phase_column and atom.amplitude_column."
PHASE_OF, MAGNITUDE_OF = "the phase of ", "the magnitude of "

Columns = dict[str, Column]  # by name, or by sheet.name if there are several sheets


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
    """Return the phases in degrees and amplitudes in dB for a ``TableLayer``, one for each row.

    Columns, or variables, are found by their names and units. docs/model.md has the rules.

    Args:
        path: A file in any format that ``load_channels`` reads.
        phase_column: The name of the phases' column, or its number from 1.
        amplitude_column: The name of the amplitudes' column, or its number from 1.
        phase_unit: ``deg``, ``rad``, or ``pi`` for multiples of pi.
        amplitude_unit: ``db``, ``loss_db``, ``linear`` for a magnitude, or its square ``power``.
        conjugate: Negates the phases, for a table in which a delay lowers the phase. By default
            they are negated only if the headers are written as HFSS or CST write them.
        allow_gain: Allows amplitudes above 1.
    """
    if phase_unit is not None:
        phase_unit = check_choice("atom.phase_unit", str(phase_unit).lower(), DEGREES_IN)
    if amplitude_unit is not None:
        amplitude_unit = str(amplitude_unit).lower()
        check_choice("atom.amplitude_unit", amplitude_unit, AMPLITUDE_UNITS)
    if not isinstance(conjugate, bool | None):
        raise InputError(f"atom.conjugate must be true, false or null, got {conjugate!r}.")
    content = read_file(path)
    with using(path):
        columns = _with_polar_form(all_columns(content))
        phase, amplitude, on_columns = _choose_columns(columns, phase_column, amplitude_column)
        _check_states(columns, phase, amplitude)
        degrees, on_phase = columns[phase].phases_deg(NAME_PHASE_UNIT, phase_unit)
        decibels, on_unit = columns[amplitude].amplitudes_db(NAME_AMPLITUDE_UNIT, amplitude_unit)
        decibels = checked_levels(decibels, allow_gain)
    caveats = {NAME_COLUMNS: on_columns, NAME_PHASE_UNIT: on_phase, NAME_AMPLITUDE_UNIT: on_unit}
    if conjugate is None:
        header = Header(phase.removeprefix(PHASE_OF))
        conjugate = header.is_from_simulator
        if (header.ports or Header(amplitude).ports) and not conjugate:
            caveats[NAME_SIGN] = f"{phase} rises with a delay, as phases do in simtorch."
    degrees = 0 - degrees if conjugate else degrees
    if assumed := " ".join(f"{caveat} {fix}" for fix, caveat in caveats.items() if caveat):
        warn(f"Assumed for {path}: {assumed}")
    unused = [n for n, column in columns.items() if column.varies and n not in (phase, amplitude)]
    log.info(
        "Read %d atom states from %s: %s as phases of %.4g to %.4g degrees, and %s as amplitudes "
        "of %.3g to %.3g. The phases were %s.%s",
        *(len(degrees), path, phase, degrees.min(), degrees.max(), amplitude),
        *(10 ** (np.array([decibels.min(), decibels.max()]) / 20)).round(9),
        "negated, since here a delay raises the phase" if conjugate else "taken as they are",
        f" Not used: {', '.join(unused)}." if unused else "",
    )
    return degrees, decibels


def all_columns(content: Content) -> Columns:
    """Return the columns of a file's tables or only matrix, or else one for each variable."""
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


def _check_states(columns: Columns, phase: str, amplitude: str) -> None:
    """Refuse columns of unequal length, fewer than two states, or more than one frequency."""
    lines, axes = columns[phase].lines, set(columns[phase].shape)
    counts = [len(columns[name].entries) for name in (phase, amplitude)]
    if counts[0] != counts[1] or counts[0] < 2:
        raise InputError(
            f"{phase} has {counts[0]} values and {amplitude} has {counts[1]}. They must be equally "
            "long, with at least two states."
        )
    for name, column in columns.items():
        aligned = column.lines is lines if lines else set(column.shape) <= axes
        if aligned and name not in (phase, amplitude) and column.header.is_spectral:
            # Cells without a digit, such as merged ones, do not count.
            cells = zip(column.values, map(str, column.entries), strict=True)
            distinct = {v if np.isfinite(v) else c: c for v, c in cells if re.search(r"\d", c)}
            if len(found := list(distinct.values())) > 1:
                raise InputError(
                    f"{name} varies ({found[0]}, {found[1]}), and an atom's table is for one "
                    "frequency or wavelength. Keep only its values, or use atom=states."
                )


def _with_polar_form(columns: Columns) -> Columns:
    """Turn each complex response into a phase and a magnitude, unless a phase column exists."""
    if any(column.header.phase_rank == 3 for column in columns.values()):
        return columns
    responses = {n: c.numbers() for n, c in columns.items() if np.iscomplexobj(c.values)}
    for subject in ("transmission", "reflection", None):
        alike = {name: c for name, c in columns.items() if c.header.subject == subject}
        real = [name for name, column in alike.items() if column.header.says("real")]
        imaginary = [name for name, column in alike.items() if column.header.says("imaginary")]
        if len(real) == len(imaginary) == 1:
            responses[real[0]] = alike[real[0]].numbers() + 1j * alike[imaginary[0]].numbers()
    found = {name: column for name, column in columns.items() if name not in responses}
    for name, response in responses.items():
        source, degrees = columns[name], np.angle(response, deg=True)
        subject = source.header.subject or ""
        found[PHASE_OF + name] = replace(source, name=f"{subject} phase deg", entries=degrees)
        found[MAGNITUDE_OF + name] = replace(source, name=f"{subject} mag", entries=abs(response))
    return found


def _choose_columns(
    columns: Columns, phase_key: str | int | None, amplitude_key: str | int | None
) -> tuple[str, str, str | None]:
    """Return the names of the phase and amplitude columns, and a sentence on what was assumed."""
    phase, amplitude = _find_column(columns, phase_key), _find_column(columns, amplitude_key)
    if phase and amplitude and phase != amplitude:
        return phase, amplitude, None
    phase = phase or _best_ranked(
        columns, amplitude, lambda c: c.header.phase_rank * (1 + 3 * c.varies)
    )
    if not amplitude and phase and phase.startswith(PHASE_OF):
        amplitude = MAGNITUDE_OF + phase.removeprefix(PHASE_OF)
    amplitude = amplitude or _best_ranked(columns, phase, lambda c: c.header.amplitude_rank)
    if not phase or not amplitude or phase == amplitude:
        return _by_elimination(columns, phase, amplitude)
    if _subjects_differ(columns[phase], columns[amplitude]):
        raise InputError(
            f"Of {phase!r} and {amplitude!r}, one is a reflection and one a transmission. It has "
            f"{_listed(columns)}. {NAME_COLUMNS}"
        )
    caveats = [None if phase_key else _phase_caveat(columns, phase)]
    header = columns[amplitude].header
    reflected = header.says("reflection") and not columns[phase].header.says("reflection")
    if not amplitude_key and (reflected or header.amplitude_rank == 1):
        caveats.append(f"{amplitude} is what the atoms let through.")
    return phase, amplitude, " ".join(filter(None, caveats))


def _find_column(columns: Columns, key: str | int | None) -> str | None:
    """Return the name of the column that ``key`` gives by name, number or part of a name."""
    if key is None:
        return None
    wanted = str(key).lower()
    matches = (
        [name for name in columns if name.lower() == wanted]
        or [name for place, name in enumerate(columns, start=1) if str(place) == wanted]
        or [name for name in columns if wanted in name.lower() and not wanted.isdigit()]
    )
    if len(matches) != 1:
        raise InputError(
            f"{key!r} names no single column.{suggestion(wanted, columns)} Give a name or a "
            f"number among {_listed(columns)}."
        )
    return matches[0]


def _best_ranked(
    columns: Columns, partner: str | None, rank: Callable[[Column], int]
) -> str | None:
    """Return the column with the highest ``rank`` above 0, and refuse a tie.

    Prefer a column that describes the same wave as ``partner``, or else the transmission.
    """
    reflecting = partner is not None and columns[partner].header.says("reflection")
    ranks = {
        name: (
            partner is None or not _subjects_differ(column, columns[partner]),
            rank(column),
            column.header.says("reflection") == reflecting,
        )
        for name, column in columns.items()
        if rank(column) and name != partner
    }
    best = [name for name, value in ranks.items() if value == max(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"{' and '.join(map(repr, best))} fit alike, among {_listed(columns)}. {NAME_COLUMNS}"
        )
    return best[0] if best else None


def _by_elimination(
    columns: Columns, phase: str | None, amplitude: str | None
) -> tuple[str, str, str]:
    """Take the remaining numeric columns for the phase or amplitude that no header names."""
    others = {name: column for name, column in columns.items() if name not in (phase, amplitude)}
    numeric = (name for name, column in others.items() if np.isfinite(column.values).any())
    spare = [name for name in numeric if not others[name].header.is_spectral]
    if len(spare) != [phase, amplitude].count(None) or not spare:
        raise InputError(
            f"Its phases and amplitudes cannot be told among {_listed(columns)}. It needs a row "
            f"for each state. {NAME_COLUMNS}"
        )
    if len(spare) == 2:
        first, second = (np.ptp(columns[name].numbers(allowed=-np.inf)) for name in spare)
        if max(first, 90) < second < np.inf:
            raise InputError(f"Its second column looks like the phases. {NAME_COLUMNS}")
    phase, amplitude = phase or spare[0], amplitude or spare[-1]
    return phase, amplitude, f"{phase} holds the phases, and {amplitude} the amplitudes."


def _phase_caveat(columns: Columns, phase: str) -> str | None:
    chosen = columns[phase]
    for name, column in columns.items():
        is_other_wave = column.header.says("reflection") or _subjects_differ(column, chosen)
        if name != phase and column.header.phase_rank and column.varies and not is_other_wave:
            return f"{phase} holds the phases, and {name}, which varies too, does not matter."
    if len(chosen.shape) > 1:
        return f"each of the values of {phase} {list(chosen.shape)} is a state of one atom."
    geometric = chosen.header.says("geometric") and not chosen.header.says("phase")
    return f"{phase} holds the phases." if geometric else None


def _subjects_differ(first: Column, second: Column) -> bool:
    """True if one column describes a reflection, and the other a transmission."""
    return {first.header.subject, second.header.subject} == {"reflection", "transmission"}


def _listed(columns: Columns) -> str:
    return ", ".join(f"{place} {name!r}" for place, name in enumerate(columns, start=1))
