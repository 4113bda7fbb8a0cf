"""Touchstone files, through scikit-rf's parser. Its ``Network`` would unpickle a file first."""

import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simtorch.errors import InputError
from simtorch.files.content import MAX_TEXT_BYTES, check_size
from simtorch.files.text import decode_text

# Of the option line, each with its default first
OPTIONS = ("GHZ", "MHZ", "KHZ", "HZ"), ("S", "Y", "Z", "H", "G"), ("MA", "DB", "RI")
NOISE_COLUMNS = 5  # a frequency that falls starts a table of noise figures


class Network(NamedTuple):
    """``[F]`` in hertz, S ``[F, ports, ports]`` as stored, and the comments above the data.

    ``ohms [ports]`` are the sizes of the reference impedances, as means over the frequencies.
    """

    frequencies_hz: np.ndarray
    matrices: np.ndarray
    ohms: np.ndarray
    comments: str


def is_touchstone(path: Path) -> bool:
    """By its suffix, which is where the format keeps its number of ports."""
    return re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()) is not None


def read_touchstone(path: Path) -> Network:
    """Of any version, unit and format."""
    from skrf.io import Touchstone  # it is slow to import

    check_size(path.stat().st_size, MAX_TEXT_BYTES)
    text = decode_text(path.read_bytes())
    text = re.sub(r"(?ims)^\s*\[Begin Information\].*?\[End Information\]", "", text)
    source = io.StringIO(_with_safe_order(_with_all_options(text)))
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
    comments = "\n".join(re.findall(r"!(.*)", head))
    return Network(frequencies, matrices, abs(np.asarray(parsed.z0)).mean(0), comments)


def _with_all_options(text: str) -> str:
    """Write out the option line. The format allows any order and omission; scikit-rf does not."""
    if not (line := re.search(r"(?m)^[ \t]*#([^!\n]*)", text)):
        raise InputError("It lacks a line such as '# GHz S MA R 50', so its units are unknown.")
    ohms = re.search(r"(?i)\bR((?:\s*[-+(\d.]\S*)+)", line[1])
    words = (line[1].replace(ohms[0], "") if ohms else line[1]).upper().split()
    chosen = [next((word for word in words if word in kind), kind[0]) for kind in OPTIONS]
    if odd := [word for word in words if word not in (*chosen, "R", "OHM", "OHMS")]:
        raise InputError(
            f"Its option line has {odd[0]}, which is unknown or contradicts the rest. Write it as "
            "in '# GHz S MA R 50'."
        )
    whole = f"# {' '.join(chosen)} R {ohms[1].strip() if ohms else 50} "
    return text[: line.start()] + whole + text[line.end() :]


def _with_safe_order(text: str) -> str:
    """A triangle has no order. Unless it is 12_21, scikit-rf 2.3 mirrors the half that is unset."""
    if not (triangle := re.search(r"(?im)^\s*\[Matrix Format\]\s*(lower|upper).*", text)):
        return text
    unordered = re.sub(r"(?i)\[Two-Port Data Order\].*", "", text)
    return unordered.replace(triangle[0], f"{triangle[0]}\n[Two-Port Data Order] 12_21", 1)
