"""Choosing an atom's phases and amplitudes among a table's columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simtorch.errors import InputError, suggestion
from simtorch.files.columns import Column

NAME_COLUMNS = "Name the columns with atom.phase_column and atom.amplitude_column."
PHASE_OF, MAGNITUDE_OF = "the phase of ", "the magnitude of "

Columns = dict[str, Column]  # by name, which follows its sheet's where there are several


def with_polar_form(columns: Columns) -> Columns:
    """Each complex response gives both columns, unless one is named as the phase."""
    if any(column.header.phase_rank == 3 for column in columns.values()):
        return columns
    responses = {n: c.numbers() for n, c in columns.items() if np.iscomplexobj(c.values)}
    for subject in ("transmission", "reflection", None):
        alike = {name: c for name, c in columns.items() if c.header.subject == subject}
        real, imaginary = (
            [name for name, column in alike.items() if column.header.says(part)]
            for part in ("real", "imaginary")
        )
        if len(real) == len(imaginary) == 1:
            responses[real[0]] = alike[real[0]].numbers() + 1j * alike[imaginary[0]].numbers()
    found = {name: column for name, column in columns.items() if name not in responses}
    for name, response in responses.items():
        source, degrees = columns[name], np.angle(response, deg=True)
        subject = source.header.subject or ""
        found[PHASE_OF + name] = replace(source, name=f"{subject} phase deg", entries=degrees)
        found[MAGNITUDE_OF + name] = replace(source, name=f"{subject} mag", entries=abs(response))
    return found


def choose_pair(
    columns: Columns, phase_key: str | int | None, level_key: str | int | None
) -> tuple[str, str, str | None]:
    """The names of the phases and of the amplitudes, and what was assumed to find them."""
    phase, level = _named(columns, phase_key), _named(columns, level_key)
    if phase and level and phase != level:
        return phase, level, None
    phase = phase or _best(columns, level, lambda c: c.header.phase_rank * (1 + 3 * c.varies))
    if not level and phase and phase.startswith(PHASE_OF):
        level = MAGNITUDE_OF + phase.removeprefix(PHASE_OF)
    level = level or _best(columns, phase, lambda column: column.header.amplitude_rank)
    if not phase or not level or phase == level:
        return _from_the_rest(columns, phase, level)
    if _differ(columns[phase], columns[level]):
        raise InputError(
            f"Of {phase!r} and {level!r}, one is a reflection and one a transmission. It has "
            f"{_listed(columns)}. {NAME_COLUMNS}"
        )
    doubts = [
        None if phase_key else _doubt_of_phase(columns, phase),
        None if level_key else _doubt_of_level(columns, phase, level),
    ]
    return phase, level, " ".join(filter(None, doubts))


def _named(columns: Columns, key: str | int | None) -> str | None:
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


def _best(columns: Columns, partner: str | None, rank: Callable[[Column], int]) -> str | None:
    """The highest rank above 0, if possible of what the partner describes, or of a transmission."""
    reflecting = partner is not None and columns[partner].header.says("reflection")
    ranks = {
        name: (
            partner is None or not _differ(column, columns[partner]),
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


def _from_the_rest(columns: Columns, phase: str | None, level: str | None) -> tuple[str, str, str]:
    """By elimination, where the headers do not tell."""
    spare = [
        name
        for name, column in columns.items()
        if name not in (phase, level)
        and np.isfinite(column.values).any()
        and not column.header.says("frequency", "wavelength")
    ]
    if len(spare) != [phase, level].count(None) or not spare:
        raise InputError(
            f"Its phases and amplitudes cannot be told among {_listed(columns)}. It needs a row "
            f"for each state. {NAME_COLUMNS}"
        )
    if len(spare) == 2:
        first, second = (np.ptp(columns[name].numbers(allowed=-np.inf)) for name in spare)
        if max(first, 90) < second < np.inf:
            raise InputError(f"Its second column looks like the phases. {NAME_COLUMNS}")
    phase, level = phase or spare[0], level or spare[-1]
    return phase, level, f"{phase} holds the phases, and {level} the amplitudes."


def _doubt_of_phase(columns: Columns, phase: str) -> str | None:
    chosen = columns[phase]
    for name, column in columns.items():
        rival = name != phase and column.header.phase_rank and column.varies
        if rival and not column.header.says("reflection") and not _differ(column, chosen):
            return f"{phase} holds the phases, and {name}, which varies too, does not matter."
    if len(chosen.shape) > 1:
        return f"each of the values of {phase} {list(chosen.shape)} is a state of one atom."
    geometric = chosen.header.says("geometric") and not chosen.header.says("phase")
    return f"{phase} holds the phases." if geometric else None


def _doubt_of_level(columns: Columns, phase: str, level: str) -> str | None:
    header = columns[level].header
    reflected = header.says("reflection") and not columns[phase].header.says("reflection")
    if reflected or header.amplitude_rank == 1:
        return f"{level} is what the atoms let through."
    return None


def _differ(first: Column, second: Column) -> bool:
    return {first.header.subject, second.header.subject} == {"reflection", "transmission"}


def _listed(columns: Columns) -> str:
    return ", ".join(f"{place} {name!r}" for place, name in enumerate(columns, start=1))
