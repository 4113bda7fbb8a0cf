"""A table as named columns: the quantity and unit that each header names, and the values.

Every row below the header counts as data, so no row is silently dropped.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simtorch.errors import InputError
from simtorch.files.content import Row, TextTable
from simtorch.files.text import merged_cells_hint, number

_ALONE = r"^((index|idx) )?{}( (index|idx|id))?$"  # a lone letter: in "x [m]", m is a unit
# The keywords of ``Header.says``, each with the pattern that finds it in a header's words
_WORDS = {
    # Units. Grad is German for degrees.
    "deg": r"deg|\bgrad\b",
    "rad": r"(?<!g)rad(ian)?s?\b",
    "db": r"\bdb(?![mi]\b)|db\b|decibel|\blog ?mag",
    "linear": r"\blin(ear)?\b",
    "percent": r"percent",
    "neper": r"\bnp\b|neper",
    "pi": r"\bpi\b",
    "watts": r"\bdb ?[mw]\b|\b[mu]? ?w$|watt",
    # Quantities. HFSS writes ang_deg(S...) for a phase, and Theta [deg] for a direction.
    "phase": r"(?<!al)pha|\bph\b|\barg(ument)?\b|\bc?ang (deg|rad) s",
    "angle": r"\bc?ang(le)?\b",
    "symbol": r"\b(theta|phi)\b|[θφϕ]",
    "geometric": r"rotat|incid|orient|scan|azim|elev|twist|tilt",
    "magnitude": r"(?<![a-z])(amp(?!s\b|ere)|mag|abs\b|betrag)",
    "loss": r"loss(?!less)|atten|\bil\b|d(ä|ae)mpf",
    "power": r"ttance|ctance|power|efficien|squared|\bsq\b|intensit",
    "transmission": r"trans(?!ist)|insertion|\bs ?(21|12)|\bil\b",
    "reflection": r"refl|return|\bs ?(11|22)",
    "gain": r"gain|level",
    "cross": r"cross|\bx ?pol|isolat",
    "other": r"delay|swr|\b(m?v|[fpn]f|[pn]s|[mun]m)$",  # a quantity other than an amplitude
    "condition": r"\b(theta|phi|temp\w*|stimulus|f ?0)\b|[θφ]|incid|scan|azim|elev|polari[sz]",
    "real": r"\b(re|real)\b",
    "imaginary": r"\b(im|imag|imaginary)\b",
    "frequency": r"freq|\b[kmgt]?hz\b|\b[gmt] hz\b|^f$",
    "wavelength": r"^(lambda|λ|wl)( ?0)?( in)?( [nuµμmc]?m)?$|wave ?length(?!s)",
    # The axes of a channel file.
    "realization": r"\b(reali[sz]ation|trial|sample|drop|snapshot|batch|run|mc)s?\b|"
    + _ALONE.format("b"),
    "user": r"\b(user|ue|rx|receiver)s?\b(?! ant)|" + _ALONE.format("k"),
    "atom": r"(?<!rx )(?<!ue )\b(atom|elem(ent)?|ant(enna)?)s?\b|" + _ALONE.format("m"),
    "row": r"\b(i?y|row)\b",
    "column": r"\b(i?x|col(umn)?)\b",
    "path": r"\b(path|ray|tap)s?\b(?! ?(loss|gain))",
    "subcarrier": r"\b(sub ?carrier|sc|tone)s?\b",
}
_SIGNS = {"°": "deg", "º": "deg", "∠": "phase", "|": "mag", "%": "percent", "dB": "db"}
_SIGNS |= {"²": "squared", "^2": "squared", "**2": "squared", "π": "pi"}
_CST_PORT = r"((?:\d+|[XYZ]m(?:ax|in))(?:\(\d+\))?)"
_CST = rf"\bS{_CST_PORT},{_CST_PORT}"  # S2,1 and SZmax(1),Zmin(1)
# CST's names, HFSS's S(Port2:1,Port1:1), and S21
_PORTS = re.compile(rf"{_CST}|\bSt?\(([\w:]+), ?([\w:]+)\)|(?i:(?<![a-z])s_?(\d)(\d)(?!\d))")
_SIMULATOR = re.compile(rf"{_CST}|\bc?ang_(deg|rad)\w*\(|\b(arg|re|im)\(St?\(")
_STATED_ANGLE = re.compile(r"\bc?ang_(?:deg|rad)(?=.*\[(?:deg|rad)\])")

ROWS_SAMPLED = 200
_UNIT = re.compile(r"(?<=[\d.fF])\s*(dB|deg(?:rees?)?|rad(?:ians?)?|[°º])$", re.IGNORECASE)
_UNIT_ALONE = re.compile(r"\W*(db|deg\w*|rad\w*|[°º]|lin\w*|mag|[kmgt]?hz|[mun]?m|v|pf)?\W*", re.I)
_OTHER_UNIT = re.compile(r"[\[(].*[\])]|\W*([^\W\d][\w.]{0,4}(/\w{1,3})?)?\W*")
_SUMMARY = re.compile(r"(average|avg|mean|median|total|sum|std)\W*", re.IGNORECASE)

DEGREES_IN = {"deg": 1.0, "rad": 180 / np.pi, "pi": 180.0}
AMPLITUDE_UNITS = ("db", "loss_db", "linear", "power")
MAX_RADIAN_SPAN = 15  # without a unit, a wider span of phases is in degrees
MAX_STATED_RADIAN_SPAN = 60
MAX_LINEAR_MAGNITUDE = 1.06


def port_side(port: str) -> str:
    """Return a port's name without its mode: Zmax for Zmax(1), and Port1 for Port1:2."""
    return re.split(r"[:(]", port)[0]


class Header:
    """The keywords in a column's header or a variable's name, which give its quantity and unit."""

    def __init__(self, name: str) -> None:
        self.ports: tuple[str, str] | None = None  # an S-parameter's output port and input port
        # Written as HFSS or CST write headers, and not negated
        self.is_from_simulator = bool(_SIMULATOR.search(name)) and not name.startswith("-")
        if named := _PORTS.search(name):
            out, into = filter(None, named.groups())
            self.ports = out, into
            name = name.replace(named[0], " S11 " if port_side(out) == port_side(into) else " S21 ")
        name = _STATED_ANGLE.sub("phase", name)  # HFSS gives ang_deg in the bracket's unit
        for sign, word in _SIGNS.items():
            name = name.replace(sign, f" {word} ")
        words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()
        self.keys = {key for key, pattern in _WORDS.items() if re.search(pattern, words)}
        self.subject = next(filter(self.says, ("reflection", "transmission")), None)
        self.is_spectral = self.says("frequency", "wavelength")

    def says(self, *keys: str) -> bool:
        """True if the header has any of these keywords of ``_WORDS``, such as "deg" or "rad"."""
        return not self.keys.isdisjoint(keys)

    @property
    def phase_rank(self) -> int:
        """How surely the header names a phase, from 0 (not at all) to 3."""
        if self.says("db") and not self.says("deg", "rad"):
            return 0
        angle = self.says("angle", "deg", "rad")
        if self.says("phase") or (angle and self.subject and not self.says("geometric")):
            return 3
        if self.says("angle") and not self.says("geometric"):
            return 2
        return int(angle or self.says("symbol"))

    @property
    def amplitude_rank(self) -> int:
        """2 for an amplitude in any unit, 1 for a cross-polar one or a power in watts, else 0."""
        implied = self.subject or self.says("loss", "power", "gain")
        named = self.says("db", "linear", "magnitude") or (implied and not self.says("other"))
        if not named or self.phase_rank or self.says("real", "imaginary"):
            return 0
        return 1 if self.says("cross", "watts") else 2


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table, or a flattened array. Its name may be empty.

    A method's ``fix`` ends an error message, and tells the user how to give the unit.
    """

    name: str
    entries: Sequence[str] | np.ndarray
    lines: Sequence[int] = ()  # each cell's line in the file
    shape: tuple[int, ...] = ()  # of the array, as it was stored

    @cached_property
    def header(self) -> Header:
        """The parsed name, together with any unit that is written in the cells."""
        cells = () if isinstance(self.entries, np.ndarray) else self.entries
        units = {unit[1] for cell in cells if (unit := _UNIT.search(cell))}
        return Header(" ".join([self.name, *sorted(units)]))

    @cached_property
    def values(self) -> np.ndarray:
        """The entries as numbers, with NaN for a cell that holds none."""
        if isinstance(self.entries, np.ndarray):
            return self.entries.astype(np.result_type(self.entries, float))
        values = np.array([np.nan if (v := _cell_value(c)) is None else v for c in self.entries])
        return values if values.imag.any() else values.real

    @property
    def title(self) -> str:
        return repr(self.name) if self.name else "A column"

    @property
    def varies(self) -> bool:
        """True if the column holds more than one value."""
        return len(set(self.entries)) > 1

    def numbers(self, allowed: float = np.nan) -> np.ndarray:
        """Return the values, and refuse any that is neither finite nor equal to ``allowed``."""
        self.require(np.isfinite(self.values) | (self.values == allowed), "is no finite number")
        return self.values

    def require(self, good: np.ndarray, fault: str) -> None:
        """Refuse the first entry at which ``good`` is False, naming its line and the ``fault``."""
        if not good.all():
            at = int(good.argmin())
            place = f"Line {self.lines[at]}" if self.lines else f"Entry {at + 1}"
            fix = "start the line with # if it is a remark" if self.lines else "leave it out"
            raise InputError(
                f"{place}{f' of {self.name}' if self.name else ''}: {str(self.entries[at])[:40]!r} "
                f"{fault}. Correct it, or {fix}.{merged_cells_hint(str(self.entries[at]))}"
            )

    def phases_deg(self, fix: str, unit: str | None = None) -> tuple[np.ndarray, str | None]:
        """Return the values in degrees, and a sentence on any assumed unit."""
        values, says, caveat = self.numbers().real, self.header.says, None
        self.require(self.values.imag == 0, "is complex")
        if unit is None:
            if says("deg") and says("rad"):
                raise InputError(f"{self.title} mixes degrees and radians. Use one of them.")
            if says("pi"):
                raise InputError(f"{self.title} may be in radians, or in multiples of pi. {fix}")
            span = np.ptp(values)
            unit = "deg" if says("deg") or (span >= MAX_RADIAN_SPAN and not says("rad")) else "rad"
            if unit == "rad" and span > MAX_STATED_RADIAN_SPAN:
                raise InputError(f"{self.title} spans {span:g}, like degrees. {fix}")
            if unit == "rad" and not self.header.phase_rank:
                raise InputError(f"{self.title} spans only {span:g}, and has no unit. {fix}")
            if unit == "rad" and not says("rad"):
                caveat = f"{self.title} has no unit, and its values look like radians."
        return values * DEGREES_IN[unit], caveat

    def amplitudes_db(self, fix: str, unit: str | None = None) -> tuple[np.ndarray, str | None]:
        """Return the values as 20 log10 (-inf for a null), and a sentence on any assumed unit."""
        values, caveat = self.numbers(allowed=-np.inf).real, None
        self.require(self.values.imag == 0, "is complex")
        if unit is None:
            unit, caveat = _amplitude_unit(self, values, fix)
            if re.match(r"\s*db10\w*\(", self.name.lower()):  # HFSS's 10 log10 |S|
                values = 2 * values
            if re.search(r"(?<!re)normali[sz]e", self.name.lower()):
                caveat = f"{self.title} is relative to its peak, which is taken to have no loss."
        if unit in ("db", "loss_db"):
            return values if unit == "db" else 0 - values, caveat
        self.require(values >= 0, "is negative, which only decibels can be")
        values = values / 100 if self.header.says("percent") else values
        with np.errstate(divide="ignore"):
            return (20 if unit == "linear" else 10) * np.log10(values), caveat


def _amplitude_unit(column: Column, values: np.ndarray, fix: str) -> tuple[str, str | None]:
    """Infer one of ``AMPLITUDE_UNITS``, and return it with a sentence if it is uncertain."""
    header, title = column.header, column.title
    if header.says("percent"):
        raise InputError(f"{title} may be a percentage of the amplitude or of the power. {fix}")
    if header.says("watts"):
        raise InputError(f"{title} is a power, and not a ratio to the power that was sent. {fix}")
    if header.says("neper") or (header.says("linear") and header.says("loss", "db")):
        raise InputError(f"The unit of {title} is not clear. Give dB, or ratios from 0 to 1. {fix}")
    if header.says("loss"):  # some write a loss as a negative number
        unclear = not header.says("db") and 0 < values.max() <= 1
        caveat = f"{title} has no unit, and may be a loss in dB." if unclear else None
        return "loss_db" if values.mean() > 0 else "db", caveat
    if header.says("db") or (not header.says("linear") and (values.min() < 0 or not values.any())):
        unclear = header.says("power") and not header.says("db")  # ray tracers mean dBm
        return "db", f"{title} has no unit, and its values look like dB." if unclear else None
    if header.says("power"):
        return "power", None
    if header.says("magnitude", "linear"):
        return "linear", None
    if header.amplitude_rank and values.max() <= MAX_LINEAR_MAGNITUDE:
        return "linear", f"{title} has no unit, and its values look like linear magnitudes."
    raise InputError(
        f"{title} has no unit, and its values, {values.min():g} to {values.max():g}, may be losses "
        f"in dB, magnitudes or powers. {fix}"
    )


def columns_of(table: TextTable) -> list[Column]:
    """Return a table's named or filled columns, or none if no row has two numbers."""
    names, rows = split_header(table)
    if not rows:
        return []
    width = len(names)
    for line, cells in rows:
        if _SUMMARY.fullmatch(cells[0]):
            raise InputError(f"Line {line}, {cells[0]!r}, sums up the others. Delete it.")
        if any(_cell_value(cell) is not None for cell in cells[width:]):
            raise InputError(
                f"Line {line} has {len(cells)} values, but the table has {width} columns. With "
                "decimal commas, part the columns with semicolons."
            )
    lines = [line for line, _ in rows]
    padded = ((cells + [""] * width)[:width] for _, cells in rows)
    columns = zip(names, zip(*padded, strict=True), strict=True)
    return [Column(name, cells, lines) for name, cells in columns if name or any(cells)]


def split_header(table: TextTable) -> tuple[list[str], list[Row]]:
    """Return the columns' names, and the data rows below the header."""
    rows = [row for row in table.rows if row[1] not in ([], ["END"])]  # as Keysight's files end
    numeric = [
        [_cell_value(cell) is not None for cell in cells] for _, cells in rows[:ROWS_SAMPLED]
    ]
    patterns = Counter(tuple(pattern) for pattern in reversed(numeric) if sum(pattern) > 1)
    if not patterns:
        return [], []
    usual = list(patterns.most_common(1)[0][0])
    # The first row with all its numbers. Above it stand titles, the header, and faulty rows.
    last = max(index for index, is_number in enumerate(usual) if is_number) + 1
    first = next(at for at, pattern in enumerate(numeric) if pattern[:last] == usual[:last])

    def known(cells: list[str]) -> int:
        return sum(bool(Header(cell).keys) for cell in cells[: len(usual)])

    headers = [
        at
        for at, (_, cells) in enumerate(rows[:first])
        if not any(numeric[at]) and (known(cells) > 1 or len(cells) == len(usual))
    ]
    if headers:
        at = max(headers, key=lambda at: (known(rows[at][1]) > 0, at))
        if _is_row_of_units(rows[at][1]) and at - 1 in headers:
            at -= 1
        names, below = rows[at][1], rows[at + 1 :]
        if _is_row_of_units(units := below[0][1]):
            names = names + [""] * (len(units) - len(names))
            # A merged cell's name stands above the first of its units alone.
            for at in range(1, len(names)):
                names[at] = names[at] or names[at - 1]
            padded = zip(names, units + [""] * len(names), strict=False)
            names, below = [f"{name} {unit.strip('-')}".strip() for name, unit in padded], below[1:]
        return names, below
    start = next(
        at
        for at, pattern in enumerate(numeric)
        if pattern[0] or (any(pattern) and len(pattern) == len(usual))
    )
    comments = [cells for line, cells in table.comments if line < rows[start][0]]
    named = [cells for cells in comments if len(cells) == len(usual) and known(cells)]
    return named[-1] if named else [""] * len(usual), rows[start:]


def _is_row_of_units(cells: list[str]) -> bool:
    """True if some cells are known units or dashes, and all the others could be units."""
    known = [bool(_UNIT_ALONE.fullmatch(cell) and re.search(r"[\w°-]", cell)) for cell in cells]
    others = (cell for cell, is_known in zip(cells, known, strict=True) if not is_known)
    return any(known) and all(_OTHER_UNIT.fullmatch(c) and not Header(c).phase_rank for c in others)


def _cell_value(cell: str) -> complex | None:
    return number(_UNIT.sub("", cell))
