"""NumPy's .npy and .npz."""

import math
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from simtorch.files.content import PICKLED, Cells, Content, Skipped, check_size


def read_npy(path: Path) -> Content:
    """Return its array. Those of several ``np.save`` calls on one open file are joined."""
    arrays, size = list[Any](), path.stat().st_size
    check_size(size)
    with path.open("rb") as file:
        while file.peek(1)[:1] == b"\x93":  # each array starts with that
            arrays.append(_array(file, size - file.tell()))
    # Batches are put behind each other, and single realisations along a new first axis.
    tails = {getattr(array, "shape", ())[1:] for array in arrays}
    if len(arrays) > 1 and len(tails) == 1 and len(tails.pop()) > 1:
        warnings.warn(
            f"{path} holds {len(arrays)} arrays, which were joined along their first axis. If "
            "that is no axis of realisations or users, save one array.",
            stacklevel=5,
        )
        arrays = [np.concatenate(arrays)]
    return Content.of({"array": Cells(arrays, (len(arrays),))})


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
    start = file.tell()
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        return Skipped(PICKLED, may_be_data=bool(shape))
    check_size(claimed := math.prod(shape) * dtype.itemsize)
    if claimed > size_bytes:
        raise EOFError(f"{size_bytes:,} bytes cannot hold shape {list(shape)}")
    file.seek(start)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array
