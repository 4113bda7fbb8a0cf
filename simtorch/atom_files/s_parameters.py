"""Readers for S-parameters: Touchstone files, and CST's text export of curves."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simtorch.errors import InputError
from simtorch.files.columns import Column
from simtorch.files.text import decode_text, load_text

# Touchstone's option line: the unit, the parameter and the format, each with its default first
OPTIONS = ("GHZ", "MHZ", "KHZ", "HZ"), ("S", "Y", "Z", "H", "G"), ("MA", "DB", "RI")
NOISE_COLUMNS = 5  # of the noise data, which start where the frequency falls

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


def is_touchstone(path: Path) -> bool:
    """True if the suffix is .ts or .sNp, where N is the number of ports."""
    return re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()) is not None


def read_touchstone(path: Path) -> Iterator[AtomTrace]:
    """Read a Touchstone file of any version, unit and format, keeping its sign of phase.

    This calls scikit-rf's parser directly: its ``Network`` would first try to unpickle the file.
    """
    from skrf.io import Touchstone  # it is slow to import

    text = load_text(path)
    text = re.sub(r"(?ims)^\s*\[Begin Information\].*?\[End Information\]", "", text)
    source = io.StringIO(_with_two_port_order(_with_all_options(text)))
    source.name = path.name
    with warnings.catch_warnings(action="ignore"):
        parsed = Touchstone(source)
    if parsed.parameter not in ("s", "z"):  # scikit-rf 2.3 scales the others as if they were Z
        raise InputError(f"It holds {str(parsed.parameter).upper()}-parameters. Export S instead.")
    frequencies, matrices = parsed.get_sparameter_arrays()
    if not len(frequencies) or not np.isfinite(matrices).all():
        raise InputError("It holds no data, or some that are not finite. Export it again.")
    if parsed.noise is not None and parsed.noise.shape[1] != NOISE_COLUMNS:
        raise InputError("Its frequencies do not rise. Sort them, or give each state a file.")
    head = re.split(r"^\s*[-+.\d]", text, maxsplit=1, flags=re.MULTILINE)[0]
    settings = assignments("\n".join(re.findall(r"!(.*)", head)))
    ohms = abs(np.asarray(parsed.z0)).mean(0).tolist()
    for out, into in np.ndindex(matrices.shape[1:]):
        ports, values = (str(out + 1), str(into + 1)), matrices[:, out, into]
        yield AtomTrace(path, settings, ports, "complex", frequencies, values, ohms[out])


def _with_all_options(text: str) -> str:
    """Complete the option line. Touchstone allows any order and omission; scikit-rf does not."""
    if not (line := re.search(r"(?m)^[ \t]*#([^!\n]*)", text)):
        raise InputError("It lacks a line such as '# GHz S MA R 50', so its units are unknown.")
    ohms = re.search(r"(?i)\bR((?:\s*[-+(\d.]\S*)+)", line[1])
    words = (line[1].replace(ohms[0], "") if ohms else line[1]).upper().split()
    chosen = [next((word for word in words if word in kind), kind[0]) for kind in OPTIONS]
    if unknown := [word for word in words if word not in (*chosen, "R", "OHM", "OHMS")]:
        raise InputError(
            f"Its option line has {unknown[0]}, which is unknown or contradicts the rest. "
            "Write it as in '# GHz S MA R 50'."
        )
    whole = f"# {' '.join(chosen)} R {ohms[1].strip() if ohms else 50} "
    return text[: line.start()] + whole + text[line.end() :]


def _with_two_port_order(text: str) -> str:
    """Set the data order of a triangular matrix to 12_21.

    The order means nothing for a triangle, but with another, scikit-rf 2.3 mirrors the unset half.
    """
    if not (triangle := re.search(r"(?im)^\s*\[Matrix Format\]\s*(lower|upper).*", text)):
        return text
    unordered = re.sub(r"(?i)\[Two-Port Data Order\].*", "", text)
    return unordered.replace(triangle[0], f"{triangle[0]}\n[Two-Port Data Order] 12_21", 1)


def is_cst(path: Path) -> bool:
    """True if a line of dashes follows a header, as only CST writes it."""
    with path.open("rb") as file:
        head = decode_text(file.read(2**16), "replace")
    return bool(re.search(r"^[^\n]* / [^\n]*\n#?-{8,}\s*$", head, re.MULTILINE))


def read_cst(path: Path) -> list[tuple[Settings, list[Column]]]:
    """Return each curve of CST's text export as its run's parameters and its columns, x first.

    The headers are quoted after a #, or in the older form neither.
    """
    lines = load_text(path).splitlines()
    rules = [at for at, line in enumerate(lines) if _DASHES.match(line)]
    has_parameters = [at > 1 and lines[at - 2].startswith("#Parameters") for at in rules]
    starts = [at - 1 - has for at, has in zip(rules, has_parameters, strict=True)]
    blocks = []
    for rule, has, end in zip(rules, has_parameters, [*starts[1:], len(lines)], strict=True):
        header = lines[rule - 1].lstrip("#").strip()
        names = re.findall(r'"([^"]*)"', header) or re.split(r"\s{2,}|\t", header)
        places = [at + 1 for at in range(rule + 1, end) if lines[at].strip()]
        values = np.array([_cst_row(lines[at - 1], at, len(names)) for at in places])
        if not places:
            raise InputError(f"The curve of line {rule} has no values. Export it again.")
        columns = [Column(*column, places) for column in zip(names, values.T, strict=True)]
        blocks.append((assignments(lines[rule - 2]) if has else {}, columns))
    return blocks


def assignments(text: str) -> Settings:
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
