"""HDF5 files, including those that MATLAB (v7.3) and Octave write."""

from pathlib import Path
from typing import Any

import numpy as np

from simtorch.channels.files.common import Cells, check_size

NOT_NUMBERS = (b"char", b"logical")


def read_hdf5(path: Path) -> Any:
    """The file's datasets in nested mappings. Links to other files are not followed."""
    import h5py

    unpacked = 0

    def read(node: Any) -> Any:
        nonlocal unpacked
        if isinstance(node, h5py.Group):
            if "OCTAVE_NEW_FORMAT" in node.attrs and "value" in node:
                value = read(node["value"])
                return value.T if isinstance(value, np.ndarray) else value
            local = (
                n for n in node if not isinstance(node.get(n, getlink=True), h5py.ExternalLink)
            )
            return {name: read(node.get(name)) for name in local if not name.startswith("#")}
        if not isinstance(node, h5py.Dataset) or node.shape is None or node.external:
            return None
        kind = node.attrs.get("MATLAB_class")
        if (
            kind in NOT_NUMBERS
            or node.attrs.get("MATLAB_empty")
            or "MATLAB_object_decode" in node.attrs
        ):
            return None
        check_size(unpacked := unpacked + node.nbytes)
        array = np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):
            return Cells([read(file[reference]) for reference in array.T.flat], array.T.shape)
        # MATLAB stores its column-major arrays with the axes reversed.
        return _complex(array if kind is None else array.T)

    with h5py.File(path, "r", locking=False) as file:
        return read(file)


def _complex(array: np.ndarray) -> Any:
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array
