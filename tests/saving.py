"""Small channels, and ways to save them as other programs do."""

from pathlib import Path

import h5py
import numpy as np
import openpyxl
import torch

from simtorch import SIMStack
from simtorch.channels import load_channels

GEOMETRY = SIMStack(shape=(2, 3)).geometry
H = 1e-4 * np.random.default_rng(0).standard_normal((5, 3, 6, 2)) @ [1, 1j]
ROWS = H.reshape(-1, 6)
DATA = Path(__file__).parent / "data"


def load(path, users=3, **options):
    return load_channels(path, GEOMETRY, users, dtype=torch.cdouble, **options).numpy()


def saved(folder, array):
    np.save(folder / "h.npy", array)
    return folder / "h.npy"


def save_hdf5(file, **datasets):
    with h5py.File(file, "w") as content:
        for name, array in datasets.items():
            content[name] = array


def save_v73(path, array):
    """MATLAB's layout: a text header, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as content:
        records = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
        content["H"] = records if np.iscomplexobj(array) else array.T
        content["H"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def cells(arrays):
    holder = np.empty((len(arrays), 1), dtype=object)
    holder[:, 0] = list(arrays)
    return holder


def save_workbook(file, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(file)


def save_rows(path, rows, delimiter=",", encoding="utf-8"):
    """Cells as a workbook or as text, by the suffix. Semicolons bring decimal commas."""
    if path.suffix == ".xlsx":
        save_workbook(path, data=rows)
        return path
    cells = [[str(c).replace(".", ",") if delimiter == ";" else str(c) for c in r] for r in rows]
    quoted = [[f'"{c}"' if delimiter in c else c for c in row] for row in cells]
    path.write_text("".join(delimiter.join(row) + "\n" for row in quoted), encoding)
    return path


def cell(value):
    return f"{value.real:.17g}{value.imag:+.17g}i"


def csv_text(delimiter=",", unit="i", space="", decimal="."):
    def spelt(z):
        text = f"{z.real:.17g}{space}{'-' if z.imag < 0 else '+'}{space}{abs(z.imag):.17g}{unit}"
        return text.replace(".", decimal)

    return "".join(delimiter.join(map(spelt, row)) + "\n" for row in ROWS)
