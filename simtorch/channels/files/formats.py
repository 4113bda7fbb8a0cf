"""Telling a file's format from its content, and reading it without running any code."""

import math
import os
import pickle
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from scipy.io import loadmat
from scipy.sparse import issparse

from simtorch.channels.files.common import MAX_TEXT_BYTES, Cells, Variables, check_size, flatten
from simtorch.channels.files.delimited import read_delimited
from simtorch.channels.files.hdf5 import read_hdf5
from simtorch.channels.files.octave import is_octave_text, read_octave
from simtorch.errors import InputError

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
MAT_COMPRESSED = 15
PICKLED = "It holds pickled objects, which could run code. Save plain numeric arrays or tensors."


def read_variables(path: str | os.PathLike[str]) -> Variables:
    """Every numeric array in the file by name, with its axes as the saving program saw them."""
    path = Path(path).expanduser()
    try:
        if not path.is_file():
            fault = "It is a folder" if path.is_dir() else "There is no such file"
            raise InputError(f"{fault}. Check the path; a relative one starts from {Path.cwd()}.")
        variables = flatten(_reader(path)(path))
        check_size(sum(array.nbytes for array in variables.values()))
        if not variables:
            raise InputError("It holds no numeric array. Save the channels as one.")
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except PermissionError:
        raise InputError(f"Cannot read {path}: You have no permission to. Ask for it.") from None
    except Exception as error:  # each library fails in its own ways on a damaged file
        detail = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"Cannot read {path}: It is truncated or damaged ({detail}). Save or copy it again."
        ) from None
    return variables


def _reader(path: Path) -> Callable[[Path], Any]:
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError("It is empty. Save or copy it again.")
    if is_octave_text(head):  # Octave writes it whatever the suffix
        check_size(path.stat().st_size, MAX_TEXT_BYTES)
        return read_octave
    suffix, kind = path.suffix.lower(), _kind(path, head)
    if kind is not None and suffix in _FORMATS[kind][1]:
        return _FORMATS[kind][0]
    if kind is not None:
        raise InputError(
            f"Despite its name it is {kind}. Rename it to end in {_FORMATS[kind][1][0]}."
        )
    if suffix in (".csv", ".tsv", ".txt"):
        check_size(path.stat().st_size, MAX_TEXT_BYTES)
        return read_delimited
    if head.startswith(b"\x80"):
        raise InputError(PICKLED)
    known = sorted({suffix for _, suffixes in _FORMATS.values() for suffix in suffixes})
    if suffix not in known:
        raise InputError(
            f"Its suffix is unknown. Use one of {', '.join(known)}, .csv, .tsv or .txt."
        )
    advice = "with save -v7" if suffix == ".mat" else "in that format"
    raise InputError(f"Its content is not that of a {suffix} file. Save it again {advice}.")


def _kind(path: Path, head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "a NumPy array"
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            names = archive.namelist()
        if any(name.endswith("data.pkl") for name in names):
            return "a PyTorch file"
        if not all(name.endswith(".npy") for name in names):
            raise InputError("It is a zip archive or a workbook. Unpack it, or save it as CSV.")
        return "a NumPy archive"
    if HDF5_MAGIC in (head[:8], head[512:520]):
        return "an HDF5 file"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "a MATLAB file"
    return (
        "a PyTorch file"
        if head[:1] == b"\x80" and b"l\xfc\x9cF\xf9 j\xa8P\x19" in head[:32]
        else None
    )


def _read_npy(path: Path) -> Any:
    with path.open("rb") as file:
        return {"array": _npy_array(file, path.stat().st_size)}


def _read_npz(path: Path) -> Any:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _npy_array(file, member.file_size)
    return arrays


def _npy_array(file: IO[bytes], size_bytes: int) -> np.ndarray:
    """The header is checked first, since NumPy allocates whatever it claims."""
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError(PICKLED)
    check_size(claimed := math.prod(shape) * dtype.itemsize)
    if claimed > size_bytes:
        raise EOFError(f"{size_bytes:,} bytes cannot hold shape {list(shape)}")
    file.seek(0)
    return _unpacked(np.lib.format.read_array(file, allow_pickle=False))


def _read_torch(path: Path) -> Any:
    check_size(path.stat().st_size)
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(PICKLED) from None
    return _untorched(content if isinstance(content, Mapping) else {"tensor": content})


def _untorched(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _untorched(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return Cells([_untorched(part) for part in value], (len(value),))
    if not isinstance(value, torch.Tensor):
        return value
    check_size(value.numel() * value.element_size())
    wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
    return value.to(wider.get(value.dtype, value.dtype)).to_dense().numpy(force=True)


def _read_matlab(path: Path) -> Any:
    with path.open("rb") as file:
        check_size(_matlab_bytes(file))
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            content = loadmat(file)
    return {name: _unpacked(value) for name, value in content.items() if not name.startswith("__")}


def _matlab_bytes(file: IO[bytes]) -> int:
    """The unpacked size, from the tag that starts each variable."""
    end, total = file.seek(0, os.SEEK_END), 0
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while file.tell() < end:
        kind, size = tag.unpack(file.read(tag.size))
        if (following := file.tell() + size) > end:
            raise EOFError("it ends inside a variable")
        if kind == MAT_COMPRESSED:
            _, size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
        total += size
        file.seek(following)
    return total


def _unpacked(value: Any) -> Any:
    """NumPy's records as mappings, and SciPy's structs and cells as ``Cells``."""
    if issparse(value):
        check_size(math.prod(value.shape) * value.dtype.itemsize)
        return value.toarray()
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names and not value.dtype.hasobject:
        return {name: value[name] for name in value.dtype.names}
    if value.dtype.names:
        fields = value.dtype.names
        return Cells([{n: _unpacked(item[n]) for n in fields} for item in value.flat], value.shape)
    return Cells([*map(_unpacked, value.flat)], value.shape) if value.dtype.hasobject else value


_FORMATS: dict[str, tuple[Callable[[Path], Any], tuple[str, ...]]] = {
    "a NumPy array": (_read_npy, (".npy",)),
    "a NumPy archive": (_read_npz, (".npz",)),
    "a PyTorch file": (_read_torch, (".pt", ".pth")),
    "a MATLAB file": (_read_matlab, (".mat",)),
    "an HDF5 file": (read_hdf5, (".h5", ".hdf5", ".mat")),
}
