"""NumPy's .npy and .npz."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from simtorch.files.content import PICKLED, Content, Skipped, check_size


def read_npy(path: Path) -> Content:
    """Its one array."""
    with path.open("rb") as file:
        return Content.of({"array": _array(file, path.stat().st_size)})


def read_npz(path: Path) -> Content:
    """Its arrays. Pickled members are passed over."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _array(file, member.file_size)
    return Content.of(arrays)


def _array(file: IO[bytes], size_bytes: int) -> Any:
    """The header is checked first, since NumPy allocates whatever it claims."""
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return Skipped(PICKLED, may_be_data=bool(shape))
    check_size(claimed := math.prod(shape) * dtype.itemsize)
    if claimed > size_bytes:
        raise EOFError(f"{size_bytes:,} bytes cannot hold shape {list(shape)}")
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array
