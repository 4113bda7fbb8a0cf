"""MATLAB's .mat up to v7. Its v7.3 is HDF5."""

import math
import os
import struct
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque
from scipy.sparse import issparse

from simtorch.files.content import Cells, Content, Skipped, check_size

COMPRESSED = 15
MATLAB_OBJECT = Skipped(
    "is a MATLAB object, such as a table, which only MATLAB can open. Save its numbers as a plain "
    "array or struct, as with table2array.",
    may_be_data=False,
)


def is_v5(head: bytes) -> bool:
    """Whether a file that starts with these bytes has the format of v5 to v7."""
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def is_v4(head: bytes) -> bool:
    """It has no signature, so this checks that the first variable's header makes sense."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, length = struct.unpack(f"{order}5I", head[:20].ljust(20, b"\xff"))
        if 0 <= kind - machine <= 52 and is_complex in (0, 1) and 1 < length <= 256:
            return head[19 + length : 20 + length] == b"\0"
    return False


def read_matlab(path: Path) -> Content:
    """Its numeric arrays, also those in structs and cells."""
    with path.open("rb") as file:
        check_size(_unpacked_bytes(file) if is_v5(file.read(128)) else path.stat().st_size)
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            content = loadmat(file)
    variables = {
        "A variable" if name == "None" else name: _plain(value)  # SciPy's name for any object
        for name, value in content.items()
        if not name.startswith("__")
    }
    return Content.of(variables, from_matlab=True)


def dense(matrix: Any) -> np.ndarray:
    """A sparse matrix written out, if it is not too large for that."""
    check_size(math.prod(matrix.shape) * matrix.dtype.itemsize)
    return np.asarray(matrix.toarray())


def _unpacked_bytes(file: IO[bytes]) -> int:
    """From the tag that starts each variable."""
    end, total = file.seek(0, os.SEEK_END), 0
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while file.tell() < end:
        kind, size = tag.unpack(file.read(tag.size))
        if (following := file.tell() + size) > end:
            raise EOFError("it ends inside a variable")
        if kind == COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
        total += size
        file.seek(following)
    return total


def _plain(value: Any) -> Any:
    """SciPy's structs and cells as ``Cells``."""
    if issparse(value):
        return dense(value)
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return MATLAB_OBJECT
    if not isinstance(value, np.ndarray):
        return value
    if fields := value.dtype.names:
        return Cells([{n: _plain(item[n]) for n in fields} for item in value.flat], value.shape)
    return Cells([*map(_plain, value.flat)], value.shape) if value.dtype.hasobject else value
