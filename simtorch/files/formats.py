"""The entry point for reading a file: detect its format from its bytes, and call the reader."""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from simtorch.errors import InputError
from simtorch.files import matlab
from simtorch.files.content import PICKLED, Content, check_size
from simtorch.files.numpy_torch import read_npy, read_npz, read_pytorch
from simtorch.files.text import read_text, read_workbook

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
OLD_TORCH_MAGIC = b"l\xfc\x9cF\xf9 j\xa8P\x19"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def read_file(path: str | os.PathLike[str]) -> Content:
    """Return a file's arrays and tables, or refuse a file that has neither."""
    with reading(path) as found:
        return read_content(found)


def read_content(path: Path) -> Content:
    """Do the work of ``read_file``, for a caller that is already inside ``reading``."""
    content = _choose_reader(path)(path)
    if not content.arrays and not content.tables:
        raise InputError(f"It holds no numeric array.{content.why_skipped() or ' Save one.'}")
    return content


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a file's path, and turn any failure to read it into an ``InputError`` naming it."""
    path = Path(path).expanduser()
    try:
        if not path.is_file():
            fault = "It is a folder" if path.is_dir() else "There is no such file"
            raise InputError(f"{fault}. Check the path; a relative one starts from {Path.cwd()}.")
        yield path
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except PermissionError:
        raise InputError(f"Cannot read {path}: You have no permission to. Ask for it.") from None
    except Warning:  # one that the caller has made an error
        raise
    except Exception as error:  # each library fails in its own ways on a damaged file
        detail = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"Cannot read {path}: It is truncated or damaged ({detail}). Save or copy it again."
        ) from None


@contextmanager
def using(source: object, *hints: str | None) -> Iterator[None]:
    """Put the name of a file before any ``InputError`` about its content, and ``hints`` after."""
    try:
        yield
    except InputError as error:
        message = " ".join([f"Cannot use {source}: {error}", *filter(None, hints)])
        raise InputError(message.strip()) from None


def _choose_reader(path: Path) -> Callable[[Path], Content]:
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError("It is empty. Save or copy it again.")
    if matlab.is_octave_text(head):  # Octave writes it whatever the suffix
        return matlab.read_octave
    suffix = path.suffix.lower()
    if kind := _detect_format(path, head):
        reader, suffixes = _FORMATS[kind]
        if suffix not in suffixes:
            raise InputError(f"Despite its name it is {kind}. Rename it to end in {suffixes[0]}.")
        return reader
    if head.startswith(b"\x80"):
        raise InputError(f"It {PICKLED}")
    if suffix in TEXT_SUFFIXES:
        return read_text
    known = sorted({suffix for _, suffixes in _FORMATS.values() for suffix in suffixes})
    if suffix not in known:
        listed = ", ".join([*known, *TEXT_SUFFIXES])
        raise InputError(f"Its suffix is unknown. Save it as one of {listed}.")
    advice = "with save -v7" if suffix == ".mat" else "in that format"
    raise InputError(f"Its content is not that of a {suffix} file. Save it again {advice}.")


def _detect_format(path: Path, head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "a NumPy array"
    if head.startswith(b"PK"):
        return _detect_zip_format(path)
    if matlab.is_v5(head) or matlab.is_v4(head):
        return "a MATLAB file"
    if head[:1] == b"\x80" and OLD_TORCH_MAGIC in head[:32]:
        return "a PyTorch file"
    with path.open("rb") as file:
        # An HDF5 file may start with a user block, of 512 bytes or any doubling of that.
        for offset in (0, *(2**bit for bit in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(HDF5_MAGIC)) == HDF5_MAGIC:
                return "an HDF5 file"
    return None


def _detect_zip_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
        if min((member.header_offset for member in archive.infolist()), default=0) > 0:
            raise InputError(
                "It was saved several times into one open file, and only the last would be read. "
                "Save all arrays in one call."
            )
    if any(name.endswith("data.pkl") for name in names):
        return "a PyTorch file"
    if "xl/workbook.xml" in names:
        return "an Excel workbook"
    if not all(name.endswith(".npy") for name in names):
        raise InputError("It is a zip archive of other files. Unpack it, or save it as .xlsx.")
    return "a NumPy archive"


def _read_hdf5(path: Path) -> Content:
    from simtorch.files.hdf5 import read_hdf5  # h5py is slow to import

    return read_hdf5(path)


_FORMATS: dict[str, tuple[Callable[[Path], Content], tuple[str, ...]]] = {
    "a NumPy array": (read_npy, (".npy",)),
    "a NumPy archive": (read_npz, (".npz",)),
    "a PyTorch file": (read_pytorch, (".pt", ".pth")),
    "a MATLAB file": (matlab.read_matlab, (".mat",)),
    "an HDF5 file": (_read_hdf5, (".h5", ".hdf5", ".mat")),
    "an Excel workbook": (read_workbook, (".xlsx", ".xlsm")),
}
