"""Reading Touchstone files, CST's text export and tables as traces of S-parameters."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simtorch.atom_files.table import all_columns
from simtorch.errors import InputError, warn
from simtorch.files.columns import Column
from simtorch.files.formats import read_content, reading
from simtorch.files.text import decode_text, load_text
from simtorch.files.touchstone import is_touchstone, read_touchstone
from simtorch.physics.units import SPEED_OF_LIGHT

NAME_UNIT = "Put the unit into its header, such as [dB], [mag] or [deg]."
HERTZ_IN = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
METRES_IN = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0}
# For headers that say "transmission", "reflection" or neither, and name no ports
_DEFAULT_PORTS = {"transmission": ("2", "1"), "reflection": ("1", "1"), None: ("2", "1")}
# Results that are no S-parameter, such as HFSS's mag(Zo(1)) and CST's reference impedance
_OTHER_RESULTS = re.compile(r"Ref\.? ?Imp|^\w+\(\w+\(.*\)|^(re|im|mag|dB\d*|c?ang_\w+)\([ZYG]")

_DASHES = re.compile(r"^#?-{8,}\s*$", re.MULTILINE)
_UNIT = r" [fpnuµμmkMG]?(?:[VAFHm]|Hz|[Oo]hms?|deg|mil)\b(?! *=)"
_VALUE = rf"[^\s,;{{}}()]+(?:,\d+\w*)?(?:{_UNIT})?"  # the comma is a decimal one

Settings = dict[str, str]


class AtomTrace(NamedTuple):
    """One S-parameter of one state of an atom against frequency, or one part of that parameter."""

    file: Path
    settings: Settings  # the parameters of the atom's state, such as a bias voltage
    ports: tuple[str, str]  # the output port and the input port: ("2", "1") for S21
    part: str  # complex, real, imaginary, magnitude (linear) or phase (in degrees)
    frequencies_hz: np.ndarray | None  # [F], if the file names any
    values: np.ndarray  # [F]
    ohms: float | None = None  # the output port's reference impedance, as its mean magnitude


def read_traces(path: Path) -> list[AtomTrace]:
    """Read the traces of a Touchstone file, of CST's text export, or of a table such as HFSS's."""
    with reading(path) as file:
        if is_touchstone(file):
            return list(_from_touchstone(file))
        traces = list(_from_cst(file) if _is_cst(file) else _from_table(file))
        if not traces:
            raise InputError(
                "None of its columns is named as an S-parameter, a phase or an amplitude. Use "
                "headers such as Freq [GHz], bias [V], dB(S21) and ang_deg(S21)."
            )
        return traces


def _from_touchstone(path: Path) -> Iterator[AtomTrace]:
    frequencies, matrices, ohms, comments = read_touchstone(path)
    settings, ohms = _assignments(comments), abs(ohms).mean(0)
    for out, into in np.ndindex(matrices.shape[1:]):
        ports, values = (str(out + 1), str(into + 1)), matrices[:, out, into]
        yield AtomTrace(path, settings, ports, "complex", frequencies, values, float(ohms[out]))


def _is_cst(path: Path) -> bool:
    """True if a line of dashes follows a header, as only CST writes it."""
    with path.open("rb") as file:
        head = decode_text(file.read(2**16), "replace")
    return bool(re.search(r"^[^\n]* / [^\n]*\n#?-{8,}\s*$", head, re.MULTILINE))


def _cst_curves(path: Path) -> list[tuple[Settings, list[Column]]]:
    """Return each curve of CST's text export as its run's parameters and its columns, x first.

    The headers are quoted after a #, or in the older form neither.
    """
    lines = load_text(path).splitlines()
    rules = [at for at, line in enumerate(lines) if _DASHES.match(line)]
    has_parameters = [at > 1 and lines[at - 2].startswith("#Parameters") for at in rules]
    starts = [at - 1 - has for at, has in zip(rules, has_parameters, strict=True)]
    curves = []
    for rule, has, end in zip(rules, has_parameters, [*starts[1:], len(lines)], strict=True):
        header = lines[rule - 1].lstrip("#").strip()
        names = re.findall(r'"([^"]*)"', header) or re.split(r"\s{2,}|\t", header)
        places = [at + 1 for at in range(rule + 1, end) if lines[at].strip()]
        values = np.array([_cst_row(lines[at - 1], at, len(names)) for at in places])
        if not places:
            raise InputError(f"The curve of line {rule} has no values. Export it again.")
        columns = [Column(*column, places) for column in zip(names, values.T, strict=True)]
        curves.append((_assignments(lines[rule - 2]) if has else {}, columns))
    return curves


def _assignments(text: str) -> Settings:
    """Return the name=value pairs in which CST and HFSS note the parameters of a run."""
    pairs = re.findall(rf"([$\w]+(?: Pass)?)[ \t]*=[ \t]*('[^']*'|{_VALUE})", text)
    return {name: value.strip("'") for name, value in pairs if name != "Mesh Pass"}


def _cst_row(line: str, place: int, width: int) -> list[float]:
    try:
        values = [float(cell) for cell in line.replace(",", ".").split()]
    except ValueError:
        values = []
    if len(values) != width:
        raise InputError(
            f"Line {place}, {line[:40]!r}, does not hold the {width} numbers that its header "
            "names. Export it again."
        )
    return values


def _from_cst(file: Path) -> Iterator[AtomTrace]:
    for parameters, (abscissa, *columns) in _cst_curves(file):
        for column in columns:
            label = re.search(r" \((.*?)\)(?= ?[\[/]|$)", column.name)
            settings = parameters or (label and (_assignments(label[1]) or {"run": label[1]})) or {}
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
        columns.append((replace(column, name=name), _assignments("".join(family))))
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
    (column,) = columns
    values = column.numbers().real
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
