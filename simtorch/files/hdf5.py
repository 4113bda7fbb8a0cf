"""The reader for HDF5 files, including those that MATLAB (v7.3) and Octave write."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_array

from simtorch.errors import InputError
from simtorch.files.content import Cells, Content, Skipped, check_size
from simtorch.files.matlab import MATLAB_OBJECT, dense

NOT_NUMBERS = (b"char", b"logical", "char", "logical")
NODE_BYTES = 2**10  # counted for each node, since links can multiply a small file's nodes
MAX_LINK_DEPTH = 16
_COPY_DATA = "Copy the data into this file, or give the file that holds them."
LINKED = Skipped(f"is a link to another file, which is not followed. {_COPY_DATA}")
VIRTUAL = Skipped(f"is a virtual or external dataset, with its data in other files. {_COPY_DATA}")


def read_hdf5(path: Path) -> Content:
    """Read the datasets in all groups of an HDF5 file. Links to other files are not followed."""
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError("Another program is writing to it. Close it there.") from None
        file = h5py.File(path, "r")  # HDF5 needs the same locking for all of a process's handles
    with file:
        reader = _Reader()
        return Content.of(reader.read(file["/"], ()), reader.from_matlab)


class _Reader:
    """Reads HDF5 nodes recursively, and limits their total size. ``parents`` breaks cycles."""

    unpacked = 0  # bytes so far
    from_matlab = False

    def read(self, node: Any, parents: tuple[Any, ...]) -> Any:
        if not isinstance(node, h5py.Group | h5py.Dataset):
            return node if isinstance(node, Skipped) else None
        if node.id in parents:
            return None
        self.unpacked += NODE_BYTES
        check_size(self.unpacked)
        self.from_matlab |= "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.attrs
        if "MATLAB_object_decode" in node.attrs:
            return MATLAB_OBJECT
        if node.attrs.get("MATLAB_class") in NOT_NUMBERS:
            return None
        read = self._group if isinstance(node, h5py.Group) else self._dataset
        return read(node, (*parents, node.id))

    def _group(self, group: Any, parents: tuple[Any, ...]) -> Any:
        names = [name for name in group if not name.startswith("#")]
        members = {name: self.read(_resolve(group, name), parents) for name in names}
        if "OCTAVE_NEW_FORMAT" in group.attrs and "value" in members:
            value = members["value"]
            return value.T if isinstance(value, np.ndarray) else value
        if "MATLAB_sparse" in group.attrs:
            starts, shape = members["jc"], (group.attrs["MATLAB_sparse"], len(members["jc"]) - 1)
            entries = members.get("data", np.zeros(0)), members.get("ir", np.zeros(0, int))
            matrix = csc_array((*entries, starts), shape=tuple(map(int, shape)))
            matrix.check_format()
            return dense(matrix)
        if (carrier := group.attrs.get("CenterFrequency")) is not None:  # quadriga-lib saves it so
            members.setdefault("CenterFrequency", np.asarray(carrier))
        return members

    def _dataset(self, dataset: Any, parents: tuple[Any, ...]) -> Any:
        if dataset.is_virtual or dataset.external:
            return VIRTUAL
        if dataset.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if dataset.shape is None or h5py.check_vlen_dtype(dataset.dtype):
            return None
        self.unpacked += dataset.nbytes
        check_size(self.unpacked)
        try:
            array = np.asarray(dataset[()])
        except OSError:
            settings = dataset.id.get_create_plist()
            filters = (settings.get_filter(at)[0] for at in range(settings.get_nfilters()))
            if all(map(h5py.h5z.filter_avail, filters)):
                raise
            reason = "is compressed with a filter that is not installed. Save it with gzip."
            return Skipped(reason, may_be_data=dataset.ndim > 1)
        if h5py.check_ref_dtype(dataset.dtype):
            targets = (dataset.file[reference] if reference else None for reference in array.T.flat)
            return Cells([self.read(target, parents) for target in targets], array.T.shape)
        # MATLAB stores its column-major arrays with the axes reversed.
        array = array.T if "MATLAB_class" in dataset.attrs else array
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        return {name: array[name] for name in array.dtype.names} if array.dtype.names else array


def _resolve(group: Any, path: str, links: int = 0) -> Any:
    """Return the node at ``path``. Go step by step, or a soft link could lead to another file."""
    node = group.file["/"] if path.startswith("/") else group
    for name in filter(None, path.split("/")):
        if not isinstance(node, h5py.Group):
            return node
        link = node.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            node = _resolve(node, link.path, links + 1) if links < MAX_LINK_DEPTH else None
        else:
            node = LINKED if isinstance(link, h5py.ExternalLink) else node.get(name)
    return node
