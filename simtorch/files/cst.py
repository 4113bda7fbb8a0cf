"""CST's text export of curves: a block of columns for each curve and each run of a sweep."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simtorch.errors import InputError
from simtorch.files.columns import Column
from simtorch.files.content import MAX_TEXT_BYTES, check_size
from simtorch.files.text import decode_text

_RULE = re.compile(r"^#?-{8,}\s*$", re.MULTILINE)
_UNIT = r" [fpnuµμmkMG]?(?:[VAFHm]|Hz|[Oo]hms?|deg|mil)\b(?! *=)"
_VALUE = rf"[^\s,;{{}}()]+(?:,\d+\w*)?(?:{_UNIT})?"  # the comma is a decimal one


class Block(NamedTuple):
    """The parameters of its run, and its columns, of which the first is the abscissa."""

    parameters: dict[str, str]
    columns: list[Column]


def is_cst(path: Path) -> bool:
    """Whether a line of dashes follows a header, as only CST writes it."""
    with path.open("rb") as file:
        head = decode_text(file.read(2**16), "replace")
    return bool(re.search(r"^[^\n]* / [^\n]*\n#?-{8,}\s*$", head, re.MULTILINE))


def read_cst(path: Path) -> list[Block]:
    """Both the form with quoted headers after #, and the older one without."""
    check_size(path.stat().st_size, MAX_TEXT_BYTES)
    lines = decode_text(path.read_bytes()).splitlines()
    rules = [at for at, line in enumerate(lines) if _RULE.match(line)]
    has_parameters = [at > 1 and lines[at - 2].startswith("#Parameters") for at in rules]
    starts = [at - 1 - has for at, has in zip(rules, has_parameters, strict=True)]
    blocks = []
    for rule, has, end in zip(rules, has_parameters, [*starts[1:], len(lines)], strict=True):
        header = lines[rule - 1].lstrip("#").strip()
        names = re.findall(r'"([^"]*)"', header) or re.split(r"\s{2,}|\t", header)
        places = [at + 1 for at in range(rule + 1, end) if lines[at].strip()]
        values = np.array([_row(lines[at - 1], at, len(names)) for at in places])
        if not places:
            raise InputError(f"The curve of line {rule} has no values. Export it again.")
        columns = [Column(*column, places) for column in zip(names, values.T, strict=True)]
        blocks.append(Block(assignments(lines[rule - 2]) if has else {}, columns))
    return blocks


def assignments(text: str) -> dict[str, str]:
    """Each name=value, as CST and HFSS note the parameters of a run."""
    pairs = re.findall(rf"([$\w]+(?: Pass)?)[ \t]*=[ \t]*('[^']*'|{_VALUE})", text)
    return {name: value.strip("'") for name, value in pairs if name != "Mesh Pass"}


def _row(line: str, place: int, width: int) -> list[float]:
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
