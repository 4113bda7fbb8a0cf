"""What ``torch.save`` writes. Objects other than tensors are unpickled as inert stand-ins."""

import pickle
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.serialization import get_unsafe_globals_in_checkpoint, safe_globals

from simtorch.errors import InputError
from simtorch.files.content import PICKLED, Cells, Content, Skipped, check_size


class _Inert:
    """Takes the place of any class or function, and only keeps what it was given."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Array(_Inert):
    """NumPy's own constructors would accept a buffer of raw pointers, so they are not called."""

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
    **{f"numpy.{core}.multiarray._reconstruct": _Array for core in ("core", "_core")},
}


def read_pytorch(path: Path) -> Content:
    """Its tensors and NumPy arrays, in any nesting of dicts and lists."""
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
    return Content.of(_plain(content if isinstance(content, Mapping) else {"tensor": content}))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return Cells([_plain(part) for part in value], (len(value),))
    if isinstance(value, _Inert):
        return value.value() if isinstance(value, _Array) else Skipped(PICKLED, may_be_data=False)
    if not isinstance(value, torch.Tensor):
        return value
    check_size(value.numel() * value.element_size())
    wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
    return value.to(wider.get(value.dtype, value.dtype)).to_dense().numpy(force=True)
