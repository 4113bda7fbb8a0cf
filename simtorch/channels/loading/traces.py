"""The curves in a simulator's or an analyser's file, each a part of an S-parameter of one state."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simtorch.channels.loading.atom_table import all_columns
from simtorch.channels.loading.polar import amplitudes_db, phases_deg
from simtorch.errors import InputError
from simtorch.files.columns import Column
from simtorch.files.cst import assignments, is_cst, read_cst
from simtorch.files.formats import read_content, reading
from simtorch.files.headers import Header
from simtorch.files.touchstone import is_touchstone, read_touchstone

NAME_UNIT = "Put the unit into its header, such as [dB], [mag] or [deg]."
HERTZ_IN = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
# HFSS's S(Port2:1,Port1:1), CST's S2,1 and SZmax(1),Zmin(1), and S21
_PORTS = re.compile(
    r"\bSt?\(([\w:]+), ?([\w:]+)\)|\bS(\w+(?:\(\d+\))?),(\w+(?:\(\d+\))?)"
    r"|(?i:(?<![a-z])s_?(\d)(\d))"
)
_BY_WORDS = {"transmission": ("2", "1"), "reflection": ("1", "1"), None: ("2", "1")}
_OTHER_RESULTS = re.compile(r"Ref\.? ?Imp|^\w+\(.*\)")  # such as HFSS's mag(Zo(1))

Settings = dict[str, str]


class Trace(NamedTuple):
    """One curve.

    Attributes:
        file: Where it is from.
        settings: The parameters of its state.
        ports: Where the wave leaves, and where it enters.
        part: ``complex``, ``real``, ``imaginary``, linear ``magnitude``, or ``phase`` in degrees.
        frequencies_hz: ``[F]``, or ``None`` if the file names none.
        values: ``[F]``.
        ohms: The reference impedance where the wave leaves, if the file names one.
    """

    file: Path
    settings: Settings
    ports: tuple[str, str]
    part: str
    frequencies_hz: np.ndarray | None
    values: np.ndarray
    ohms: float | None = None


def read_traces(path: Path) -> list[Trace]:
    """Of a Touchstone file, of CST's text export, or of a table such as HFSS's."""
    with reading(path) as file:
        read = _of_touchstone if is_touchstone(file) else _of_cst if is_cst(file) else _of_table
        if not (traces := list(read(file))):
            raise InputError(
                "None of its columns is named as an S-parameter, a phase or an amplitude. Use "
                "headers such as Freq [GHz], bias [V], dB(S21) and ang_deg(S21)."
            )
        return traces


def side(port: str) -> str:
    """The port without its mode."""
    return re.split(r"[:(]", port)[0]


def _of_touchstone(file: Path) -> Iterator[Trace]:
    network = read_touchstone(file)
    settings = assignments(network.comments)
    for out, into in np.ndindex(network.matrices.shape[1:]):
        ports, values = (str(out + 1), str(into + 1)), network.matrices[:, out, into]
        ohms = float(network.ohms[out])
        yield Trace(file, settings, ports, "complex", network.frequencies_hz, values, ohms)


def _of_cst(file: Path) -> Iterator[Trace]:
    for parameters, (abscissa, *columns) in read_cst(file):
        for column in columns:
            name = column.name
            label = re.search(r" \((.*?)\)(?= ?[\[/]|$)", name)
            settings = parameters or (label and (assignments(label[1]) or {"run": label[1]})) or {}
            name = name.replace(label[0], "") if label else name
            # Without a unit, CST means degrees, and whichever magnitude the plot showed.
            name = re.sub(r"\[Phase\]", "[Phase / deg]", name)
            name = re.sub(r"\[Magnitude\]", "[dB]" if column.values.min() < 0 else "[mag]", name)
            if _part(named := replace(column, name=name)):
                yield from _by_state(file, named, [abscissa], settings)


def _of_table(file: Path) -> Iterator[Trace]:
    """Long, with a column for each swept variable, or wide, with their values in the headers."""
    curves, variables = [], []
    for column in all_columns(read_content(file)).values():
        name, *family = re.split(r" - (?=[$\w]+=)", column.name, maxsplit=1)
        if _part(named := replace(column, name=name)):
            curves.append((named, assignments("".join(family))))
        elif not _OTHER_RESULTS.search(name):
            variables.append(column)
    for column, settings in curves:
        beside = [other for other in variables if len(other.entries) == len(column.entries)]
        yield from _by_state(file, column, beside, settings)


def _by_state(
    file: Path, column: Column, variables: list[Column], settings: Settings
) -> Iterator[Trace]:
    """Cuts a column where the variables beside it change, other than the frequency."""
    part, values = _converted(column)
    frequencies, variables, settings = _frequencies(variables, settings, len(values))
    groups = defaultdict(list)
    for row in range(len(values)):
        groups[tuple(_text(variable, row) for variable in variables)].append(row)
    names = [variable.name or "setting" for variable in variables]
    for key, rows in groups.items():
        own = settings | dict(zip(names, key, strict=True))
        hertz = None if frequencies is None else frequencies[rows]
        if len(rows) > 1 and not variables and (hertz is None or np.ptp(hertz) == 0):
            for row in rows:  # only its place tells a state from the others
                where = own | {"row": str(row + 1)}, _ports(column), part
                yield Trace(file, *where, None if hertz is None else hertz[:1], values[[row]])
        else:
            yield Trace(file, own, _ports(column), part, hertz, values[rows])


def _frequencies(
    variables: list[Column], settings: Settings, count: int
) -> tuple[np.ndarray | None, list[Column], Settings]:
    """In hertz, from a column or from the settings, and what is left of both."""
    columns = [column for column in variables if column.header.says("frequency")]
    others = [column for column in variables if not column.header.says("frequency")]
    if len(columns) > 1:
        raise InputError(
            f"{columns[0].name} and {columns[1].name} both name a frequency. Keep one."
        )
    if columns:
        return columns[0].numbers().real * _hertz_in(columns[0].name), others, settings
    if given := re.match(r"[-+\d.eE]+", settings.get("Freq", "")):
        rest = {name: value for name, value in settings.items() if name != "Freq"}
        return np.full(count, float(given[0]) * _hertz_in(settings["Freq"])), others, rest
    return None, others, settings


def _hertz_in(text: str) -> float:
    if not (unit := re.search(r"([kmgt]?)hz", text.lower())):
        raise InputError(f"{text!r} has no unit of frequency. Write it as in Freq [GHz].")
    return HERTZ_IN[unit[1]]


def _part(column: Column) -> str | None:
    header = column.header
    if not _PORTS.search(column.name) and _OTHER_RESULTS.search(column.name) and not header.subject:
        return None
    if np.iscomplexobj(column.values):
        return "complex"
    if header.says("real", "imaginary"):
        return "real" if header.says("real") else "imaginary"
    if header.phase_rank == 3:
        return "phase"
    return "magnitude" if header.amplitude_rank == 2 and not header.says("frequency") else None


def _converted(column: Column) -> tuple[str, np.ndarray]:
    part, doubt = str(_part(column)), None
    if part == "phase":
        values, doubt = phases_deg(column, NAME_UNIT)
    elif part == "magnitude":
        decibels, doubt = amplitudes_db(column, NAME_UNIT)
        values = 10 ** (decibels / 20)
    else:
        values = column.numbers()
    if doubt:
        warnings.warn(f"Assumed: {doubt} {NAME_UNIT}", stacklevel=1)
    return part, values


def _ports(column: Column) -> tuple[str, str]:
    if named := _PORTS.search(column.name):
        out, into = filter(None, named.groups())
        return out, into
    return _BY_WORDS[Header(column.name).subject]


def _text(column: Column, row: int) -> str:
    """The same for 10 and 10.0."""
    value, cell = column.values[row], str(column.entries[row])
    column.require(np.array([bool(cell)] if cell else list(map(bool, column.entries))), "is empty")
    is_code = re.fullmatch(r"0\d+", cell)  # such as the bits 01
    return f"{value.real:.12g}" if np.isfinite(value) and not is_code else cell
