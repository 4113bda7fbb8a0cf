"""Touchstone files, through scikit-rf's parser. Its ``Network`` would unpickle a file first."""

import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simtorch.errors import InputError
from simtorch.files.content import MAX_TEXT_BYTES, check_size
from simtorch.files.text import decode_lines

NOISE_COLUMNS = 5  # a frequency that falls starts a table of noise figures


class Network(NamedTuple):
    """``[F]`` in hertz, S ``[F, ports, ports]`` as stored, the reference, and the comments."""

    frequencies_hz: np.ndarray
    matrices: np.ndarray
    ohms: str
    comments: str


def is_touchstone(path: Path) -> bool:
    """By its suffix, which is where the format keeps its number of ports."""
    return re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()) is not None


def read_touchstone(path: Path) -> Network:
    """Of any version, unit and format."""
    from skrf.io import Touchstone  # it is slow to import

    check_size(path.stat().st_size, MAX_TEXT_BYTES)
    text = decode_lines(path.read_bytes())
    source = io.StringIO(text)
    source.name = path.name
    if not re.search(r"^\s*#", text, re.MULTILINE):
        raise InputError("It lacks a line such as '# GHz S MA R 50', so its units are unknown.")
    with warnings.catch_warnings(action="ignore"):
        parsed = Touchstone(source)
    frequencies, matrices = parsed.get_sparameter_arrays()
    if not len(frequencies) or not np.isfinite(matrices).all():
        raise InputError("It holds no data, or some that are not finite. Export it again.")
    if parsed.noise is not None and parsed.noise.shape[1] != NOISE_COLUMNS:
        raise InputError("Its frequencies do not rise. Sort them, or give each state a file.")
    return Network(frequencies, matrices, f"{np.real(parsed.resistance)}", parsed.comments or "")
