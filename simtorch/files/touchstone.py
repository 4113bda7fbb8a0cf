"""Touchstone files: finding a set of them, and reading one's S-parameters."""

import glob
import io
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simtorch.errors import InputError
from simtorch.files.text import load_text

SAME_OHMS = 0.02  # the share by which two reference impedances may differ
# Touchstone's option line: the unit, the parameter and the format, each with its default first
OPTIONS = ("GHZ", "MHZ", "KHZ", "HZ"), ("S", "Y", "Z", "H", "G"), ("MA", "DB", "RI")
NOISE_COLUMNS = 5  # of the noise data, which start where the frequency falls

File = str | os.PathLike[str]


class Touchstone(NamedTuple):
    """The S-parameters of P ports, with the file's own sign: a delay lowers the phase."""

    frequencies_hz: np.ndarray  # [F]
    matrices: np.ndarray  # [F, P, P]
    ohms: np.ndarray  # [F, P], each port's reference impedance
    comments: str  # those above the data


def is_touchstone(path: Path) -> bool:
    """True if the suffix is .ts or .sNp, where N is the number of ports."""
    return re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()) is not None


def read_touchstone(path: Path) -> Touchstone:
    """Read a file of any version, unit and format. The caller must be inside ``reading``.

    This calls scikit-rf's parser directly: its ``Network`` would first try to unpickle the file.
    """
    import skrf  # it is slow to import

    text = load_text(path)
    text = re.sub(r"(?ims)^\s*\[Begin Information\].*?\[End Information\]", "", text)
    source = io.StringIO(_with_two_port_order(_with_all_options(text)))
    source.name = path.name
    with warnings.catch_warnings(action="ignore"):
        parsed = skrf.io.Touchstone(source)
    if parsed.parameter not in ("s", "z"):  # scikit-rf 2.3 scales the others as if they were Z
        raise InputError(f"It holds {str(parsed.parameter).upper()}-parameters. Export S instead.")
    frequencies, matrices = parsed.get_sparameter_arrays()
    if not len(frequencies) or not np.isfinite(matrices).all():
        raise InputError("It holds no data, or some that are not finite. Export it again.")
    if parsed.noise is not None and parsed.noise.shape[1] != NOISE_COLUMNS:
        raise InputError("Its frequencies do not rise. Sort them, or give each state a file.")
    head = re.split(r"^\s*[-+.\d]", text, maxsplit=1, flags=re.MULTILINE)[0]
    comments = "\n".join(re.findall(r"!(.*)", head))
    return Touchstone(frequencies, matrices, np.asarray(parsed.z0), comments)


def expand_paths(files: File | Sequence[File]) -> list[Path]:
    """Return the files in the order given, with patterns and folders sorted by their numbers.

    A folder stands for its Touchstone files.
    """
    paths: list[Path] = []
    for given in files if isinstance(files, list | tuple) else [files]:
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"Files must be paths, got {given!r}.")
        path = Path(given).expanduser()
        if path.is_dir():
            found = [each for each in path.iterdir() if is_touchstone(each) and each.name[0] != "."]
        else:
            found = [path] if path.exists() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        paths += sorted(found, key=lambda each: natural_key(str(each))) or [path]
    if not paths or len(set(paths)) < len(paths):
        raise InputError("Name each of the files once.")
    return paths


def natural_key(text: str) -> list[Any]:
    """Return a key that sorts texts by the numbers in them."""
    parts = re.split(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)", text)  # cell_-5 is negative, cell-5 not
    return [float(part) if at % 2 else part for at, part in enumerate(parts)]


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
