"""Readers for NumPy's .npy and .npz files and for ``torch.save``. None runs pickled code."""

import math
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch.serialization import get_unsafe_globals_in_checkpoint, safe_globals

from simtorch.errors import InputError, warn
from simtorch.files.content import PICKLED, Cells, Content, Skipped, check_size


def read_npy(path: Path) -> Content:
    """Read a .npy file. The arrays of several ``np.save`` calls on one open file are joined."""
    arrays, size = list[Any](), path.stat().st_size
    check_size(size)
    with path.open("rb") as file:
        while file.peek(1)[:1] == b"\x93":  # the first byte of each array
            arrays.append(_read_array(file, size - file.tell()))
    # Batches are concatenated, and single realisations are stacked along a new first axis.
    tails = {getattr(array, "shape", ())[1:] for array in arrays}
    if len(arrays) > 1 and len(tails) == 1 and len(tails.pop()) > 1:
        warn(
            f"{path} holds {len(arrays)} arrays, which were joined along their first axis. If "
            "that is no axis of realisations or users, save one array."
        )
        arrays = [np.concatenate(arrays)]
    return Content.of({"array": Cells(arrays, (len(arrays),))})


def read_npz(path: Path) -> Content:
    """Read the arrays of a .npz file, and skip pickled members."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _read_array(file, member.file_size)
    return Content.of(arrays)


def _read_array(file: IO[bytes], size_bytes: int) -> Any:
    """Read one array. Check its header first, since NumPy allocates any size that is claimed."""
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


class _Inert:
    """A stand-in for any pickled class or function, which only stores its arguments and state."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def value(self) -> Any:
        return Skipped(PICKLED, may_be_data=False)


class _PickledArray(_Inert):
    """A stand-in for a pickled array. NumPy's constructors would accept raw pointers as data."""

    def value(self) -> Any:
        _, shape, dtype, fortran, data = self.state
        if dtype.arguments[0][0] not in "iufc":
            return Skipped(PICKLED, may_be_data=bool(shape)) if isinstance(data, list) else None
        numbers = np.frombuffer(data, np.dtype(dtype.state[1] + dtype.arguments[0]))
        return numbers.reshape(shape, order="F" if fortran else "C")


_NUMPY: dict[str, type] = {
    "numpy.ndarray": _Inert,
    "numpy.dtype": _Inert,
    **{f"numpy.{core}.multiarray.scalar": _Inert for core in ("core", "_core")},
    **{f"numpy.{core}.multiarray._reconstruct": _PickledArray for core in ("core", "_core")},
}


def read_pytorch(path: Path) -> Content:
    """Read the tensors and NumPy arrays of a PyTorch file, in any nesting of dicts and lists."""
    check_size(path.stat().st_size)
    try:
        stand_ins = _NUMPY
        if zipfile.is_zipfile(path):
            foreign = get_unsafe_globals_in_checkpoint(path)
            stand_ins = {name: _NUMPY.get(name, _Inert) for name in foreign}
        with (
            warnings.catch_warnings(action="ignore"),
            safe_globals([(stand_in, name) for name, stand_in in stand_ins.items()]),
        ):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"It {PICKLED}") from None
    return Content.of(_from_torch(content if isinstance(content, Mapping) else {"tensor": content}))


def _from_torch(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _from_torch(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return Cells([_from_torch(part) for part in value], (len(value),))
    if isinstance(value, _Inert):
        return value.value()
    if not isinstance(value, torch.Tensor):
        return value
    check_size(value.numel() * value.element_size())
    wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
    return value.to(wider.get(value.dtype, value.dtype)).to_dense().numpy(force=True)
