"""Splitting a simulator's or an analyser's file into traces of S-parameters against frequency."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from simtorch.atom_files import s_parameters
from simtorch.atom_files.s_parameters import AtomTrace, Settings, assignments
from simtorch.atom_files.table import all_columns
from simtorch.errors import InputError, warn
from simtorch.files.columns import Column
from simtorch.files.formats import read_content, reading
from simtorch.physics.units import SPEED_OF_LIGHT

NAME_UNIT = "Put the unit into its header, such as [dB], [mag] or [deg]."
HERTZ_IN = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
METRES_IN = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0}
# For headers that say "transmission", "reflection" or neither, and name no ports
_DEFAULT_PORTS = {"transmission": ("2", "1"), "reflection": ("1", "1"), None: ("2", "1")}
# Results that are no S-parameter, such as HFSS's mag(Zo(1)) and CST's reference impedance
_OTHER_RESULTS = re.compile(r"Ref\.? ?Imp|^\w+\(\w+\(.*\)|^(re|im|mag|dB\d*|c?ang_\w+)\([ZYG]")


def read_traces(path: Path) -> list[AtomTrace]:
    """Read the traces of a Touchstone file, of CST's text export, or of a table such as HFSS's."""
    with reading(path) as file:
        if s_parameters.is_touchstone(file):
            return list(s_parameters.read_touchstone(file))
        traces = list(_from_cst(file) if s_parameters.is_cst(file) else _from_table(file))
        if not traces:
            raise InputError(
                "None of its columns is named as an S-parameter, a phase or an amplitude. Use "
                "headers such as Freq [GHz], bias [V], dB(S21) and ang_deg(S21)."
            )
        return traces


def _from_cst(file: Path) -> Iterator[AtomTrace]:
    for parameters, (abscissa, *columns) in s_parameters.read_cst(file):
        for column in columns:
            label = re.search(r" \((.*?)\)(?= ?[\[/]|$)", column.name)
            settings = parameters or (label and (assignments(label[1]) or {"run": label[1]})) or {}
            name = column.name.replace(label[0], "") if label else column.name
            # Without a unit, CST means degrees, and whichever magnitude the plot showed.
            name = name.replace("[Phase]", "[Phase / deg]")
            name = name.replace("[Magnitude]", "[dB]" if column.values.min() < 0 else "[mag]")
            if _part(named := replace(column, name=name)):
                yield from _split_by_state(file, [(named, settings)], [abscissa])
            else:
                _warn_of_unused(named, file)


def _from_table(file: Path) -> Iterator[AtomTrace]:
    """Yield a table's traces. Swept variables may have columns, or values in the headers."""
    columns = []
    for column in all_columns(read_content(file)).values():
        name, *family = re.split(r" - (?=[$\w]+=)", column.name, maxsplit=1)
        columns.append((replace(column, name=name), assignments("".join(family))))
    # If S21 has a phase or a magnitude, another such column (a target, say) is not a trace.
    given = {_part(c) for c, _ in columns if c.header.ports and c.header.subject == "transmission"}
    curves, variables = defaultdict(list), []
    for column, settings in columns:
        if (part := _part(column)) and (column.header.subject or part not in given):
            curves[len(column.entries)].append((column, settings))
        elif column.header.ports or _OTHER_RESULTS.search(column.name):
            _warn_of_unused(column, file)
        else:
            variables.append(column)
    for column in variables:
        if curves and len(column.entries) not in curves:
            _warn_of_unused(column, file)
    for count, own in curves.items():
        yield from _split_by_state(file, own, [v for v in variables if len(v.entries) == count])


def _split_by_state(
    file: Path, curves: list[tuple[Column, Settings]], variables: list[Column]
) -> Iterator[AtomTrace]:
    """Yield a trace for each curve and state. All ``variables`` but the frequency set the state."""
    count = len(curves[0][0].entries)
    swept, variables = _split_off_frequencies(variables, any("Freq" in own for _, own in curves))
    is_sweep = swept is not None and np.ptp(swept) > 0
    if swept is not None and is_sweep:
        variables = _swept_settings(variables, swept, file)
    for variable in variables:
        variable.require(np.array([bool(str(cell)) for cell in variable.entries]), "is empty")
    names = [variable.name or "setting" for variable in variables]
    states = _group_rows(list(map(_setting_texts, variables)), count)
    if count > 1 and not variables and not is_sweep:  # only the row number tells the states apart
        names, states = ["row"], {(str(row + 1),): [row] for row in range(count)}
    in_headers = defaultdict(list)  # the pieces of curves that have a column for each frequency
    for column, settings in curves:
        (part, values), hertz = _part_and_values(column), swept
        ports = column.header.ports or _DEFAULT_PORTS[column.header.subject]
        if hertz is None and (given := re.match(r"[-+\d.eE]+", settings.get("Freq", ""))):
            hertz = np.full(count, float(given[0]) * _hertz_per_unit(settings["Freq"]))
            settings = {name: value for name, value in settings.items() if name != "Freq"}
        for key, rows in states.items():
            own = settings | dict(zip(names, key, strict=True))
            sweep = None if hertz is None else hertz[rows]
            trace = AtomTrace(file, own, ports, part, sweep, values[rows])
            if hertz is swept:
                yield trace
            else:
                in_headers[repr((own, ports, part))].append((trace, sweep, trace.values))
    for pieces in in_headers.values():
        traces, sweeps, parts = zip(*pieces, strict=True)
        yield traces[0]._replace(frequencies_hz=np.hstack(sweeps), values=np.hstack(parts))


def _swept_settings(variables: list[Column], hertz: np.ndarray, file: Path) -> list[Column]:
    """Return the columns that keep their value along a sweep of the frequency, as settings do."""
    texts, count = list(map(_setting_texts, variables)), len(hertz)
    needed, settings = list(texts), []
    for own in sorted(texts, key=lambda each: -len(set(each))):
        others = [each for each in needed if each is not own]
        steps = (np.sign(np.diff(hertz[rows])) for rows in _group_rows(others, count).values())
        if all(abs(each.sum()) == len(each) for each in steps):  # each group is still one sweep
            needed = others
    for column, own in zip(variables, texts, strict=True):
        if len(_group_rows([*needed, own], count)) > len(_group_rows(needed, count)):
            _warn_of_unused(column, file)
            continue
        settings.append(column)
        rows_with = Counter(own)
        if np.median(sizes := np.array([rows_with[text] for text in own])) > 1 and all(own):
            column.require(sizes > 1, "is a setting that no other frequency has")
    return settings


def _group_rows(columns: list[list[str]], count: int) -> dict[tuple[str, ...], list[int]]:
    """Return the rows that have each combination of the columns' values."""
    groups = defaultdict(list)
    for row, *key in zip(range(count), *columns, strict=True):
        groups[tuple(key)].append(row)
    return groups


def _warn_of_unused(column: Column, file: Path) -> None:
    if column.varies:
        warn(
            f"{column.name or 'A column without a name'} in {file} varies, and is left out: it is "
            "neither the magnitude or the phase of an S-parameter, nor a setting, which keeps its "
            "value along a sweep of the frequency. If it is one, correct its header or its values."
        )


def _split_off_frequencies(
    variables: list[Column], are_in_headers: bool
) -> tuple[np.ndarray | None, list[Column]]:
    """Return the frequencies in Hz, from frequencies or wavelengths, and the other columns."""
    columns = [column for column in variables if column.header.says("frequency")]
    if not columns and not are_in_headers:
        columns = [each for each in variables if each.header.says("wavelength") and each.varies]
    # Beside a frequency that is swept, one that is not is a setting, such as a design frequency.
    columns = [column for column in columns if column.varies] or columns
    if len(columns) > 1:
        raise InputError(
            f"{columns[0].name} and {columns[1].name} both name a frequency. Keep one."
        )
    if not columns:
        return None, variables
    column, values = columns[0], columns[0].numbers().real
    others = [each for each in variables if each is not column]
    if column.header.says("frequency"):
        return values * _hertz_per_unit(column.name), others
    if not (unit := re.search(r"(?<![a-z])([nuµμmc]?)m(?![a-z])", column.name.lower())):
        raise InputError(f"The wavelength {column.name!r} has no unit. Write it as in lambda [mm].")
    column.require(values > 0, "is no wavelength")
    return SPEED_OF_LIGHT / (values * METRES_IN[unit[1]]), others


def _hertz_per_unit(text: str) -> float:
    if not (unit := re.search(r"([kmgt]?)hz", text.lower())):
        raise InputError(f"{text!r} has no unit of frequency. Write it as in Freq [GHz].")
    return HERTZ_IN[unit[1]]


def _part(column: Column) -> str | None:
    """Return which ``AtomTrace.part`` of an S-parameter the column holds, or ``None``."""
    header = column.header
    if not header.subject and _OTHER_RESULTS.search(column.name):
        return None
    if np.iscomplexobj(column.values):
        return "complex"
    if header.says("real", "imaginary"):
        return "real" if header.says("real") else "imaginary"
    if header.phase_rank == 3:
        return "phase"
    return "magnitude" if header.amplitude_rank == 2 and not header.says("frequency") else None


def _part_and_values(column: Column) -> tuple[str, np.ndarray]:
    part, caveat = str(_part(column)), None
    if part == "phase":
        values, caveat = column.phases_deg(NAME_UNIT)
    elif part == "magnitude":
        decibels, caveat = column.amplitudes_db(NAME_UNIT)
        values = 10 ** (decibels / 20)
    else:
        values = column.numbers()
    if caveat:
        warn(f"Assumed: {caveat} {NAME_UNIT}")
    return part, values


def _setting_texts(column: Column) -> list[str]:
    """Return each entry as text that is the same for 10 and 10.0. Bit patterns such as 01 stay."""
    cells = list(map(str, column.entries))
    plain = {}
    for cell, value in dict(zip(cells, column.values, strict=True)).items():
        is_number = np.isfinite(value) and not re.fullmatch(r"0\d+", cell)
        plain[cell] = f"{value.real:.12g}" if is_number else cell
    return [plain[cell] for cell in cells]
