"""Readers for MATLAB's .mat files up to v7 (v7.3 is HDF5), and for Octave's text format."""

import math
import os
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque
from scipy.sparse import coo_array, issparse

from simtorch.files.content import Cells, Content, Skipped, check_size
from simtorch.files.text import decode_text, load_text

COMPRESSED = 15
MATLAB_OBJECT = Skipped(
    "is a MATLAB object, such as a table, which only MATLAB can open. Save its numbers as a plain "
    "array or struct, as with table2array.",
    may_be_data=False,
)

_NUMERIC = re.compile(r"(float |sparse )?(complex |u?int\d+ )?(diagonal |null_)?(matrix|scalar)")
_OCTAVE_NOT_DATA = re.compile("string|bool|function")
_OCTAVE_FIELD = re.compile(r"^# (\w+): (.*)\n?", re.MULTILINE)


def is_v5(head: bytes) -> bool:
    """True if a file that starts with these bytes is a .mat file of v5 to v7."""
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def is_v4(head: bytes) -> bool:
    """True if these bytes are a plausible header of a v4 variable. That format has no signature."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, length = struct.unpack(f"{order}5I", head[:20].ljust(20, b"\xff"))
        if 0 <= kind - machine <= 52 and is_complex in (0, 1) and 1 < length <= 256:
            return head[19 + length : 20 + length] == b"\0"
    return False


def read_matlab(path: Path) -> Content:
    """Read the numeric arrays of a .mat file, including those in structs and cells."""
    with path.open("rb") as file:
        check_size(_unpacked_bytes(file) if is_v5(file.read(128)) else path.stat().st_size)
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            content = loadmat(file)
    variables = {
        "A variable" if name == "None" else name: _from_scipy(value)  # SciPy's name for any object
        for name, value in content.items()
        if not name.startswith("__")
    }
    return Content.of(variables, from_matlab=True)


def dense(matrix: Any) -> np.ndarray:
    """Return a sparse matrix as a dense array, or refuse one that would be too large."""
    check_size(math.prod(matrix.shape) * matrix.dtype.itemsize)
    return np.asarray(matrix.toarray())


def _unpacked_bytes(file: IO[bytes]) -> int:
    """Return a v5 file's uncompressed size, from the tag that starts each variable."""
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


def _from_scipy(value: Any) -> Any:
    """Convert what ``loadmat`` returns: structs and cells to ``Cells``, and sparse to dense."""
    if issparse(value):
        return dense(value)
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return MATLAB_OBJECT
    if not isinstance(value, np.ndarray):
        return value
    if fields := value.dtype.names:
        structs = [{name: _from_scipy(item[name]) for name in fields} for item in value.flat]
        return Cells(structs, value.shape)
    return Cells([*map(_from_scipy, value.flat)], value.shape) if value.dtype.hasobject else value


def is_octave_text(head: bytes) -> bool:
    """True if a file that starts with these bytes is in Octave's text format."""
    return re.search(r"^# name: .*\s+# type: ", decode_text(head, "replace"), re.M) is not None


def read_octave(path: Path) -> Content:
    """Read the output of Octave's plain ``save``, for which Python has no maintained reader."""
    text = load_text(path)
    if not text.endswith("\n"):
        raise EOFError("it ends inside a line")
    blocks = iter(re.split(r"^# name: (?=.*\s+# type: )", text, flags=re.MULTILINE)[1:])
    return Content.of(dict(_octave_variable(block, blocks) for block in blocks), from_matlab=True)


def _octave_variable(block: str, following: Iterator[str]) -> tuple[str, Any]:
    """Return a block's name and value. The members of a struct or cell are ``following`` blocks."""
    name, _, rest = block.partition("\n")
    fields, words = dict(_OCTAVE_FIELD.findall(rest)), re.sub(r"(?m)^#.*", "", rest).split()
    kind = fields["type"].removeprefix("global ")
    order: Literal["C", "F"]
    if "ndims" in fields:
        count = int(fields["ndims"])
        shape, words, order = tuple(map(int, words[:count])), words[count:], "F"
    else:
        shape, order = (int(fields.get("rows", 1)), int(fields.get("columns", 1))), "C"

    def members(count: int) -> list[tuple[str, Any]]:
        return [_octave_variable(next(following), following) for _ in range(count)]

    def numbers(words: list[str], count: int) -> np.ndarray:
        if len(words) != count:
            raise EOFError(f"{name} has {len(words)} of its {count} values")
        parts = re.sub(r"[(),]", " ", " ".join(words)).replace("NA", "NaN").split()
        return np.array(parts, dtype=float).view(complex if "complex" in kind else float)

    if kind.endswith("struct"):
        return name, dict(members(int(fields["length"])))
    if kind == "cell":
        entries = [value for _, value in members(math.prod(shape))]
        places = np.arange(len(entries)).reshape(shape, order="F")
        return name, Cells([entries[place] for place in places.flat], shape)
    if kind == "lazy_index":
        return name, members(1)[0][1]
    if kind in ("range", "double_range"):
        first, limit, step = numbers(words[:3], 3)
        count = max(0, math.floor((limit - first) / step + 1e-9) + 1) if step else 0
        check_size(8 * count)
        return name, first + step * np.arange(count)[None]
    if not _NUMERIC.fullmatch(kind):
        reason = f"has the type {kind}, which is not read. Save it as a full matrix."
        return name, None if _OCTAVE_NOT_DATA.search(kind) else Skipped(reason, may_be_data=False)
    if "diagonal" in kind:
        diagonal = numbers(words, min(shape))
        return name, dense(coo_array((diagonal, np.diag_indices(min(shape))), shape))
    if "sparse" in kind:
        indices = tuple(np.array([words[0::3], words[1::3]], dtype=int) - 1)
        return name, dense(coo_array((numbers(words[2::3], int(fields["nnz"])), indices), shape))
    return name, numbers(words, math.prod(shape)).reshape(shape, order=order)
