"""Files as people save them must give the same channels as a clean one, or a clear message."""

import argparse
import io
import itertools
import pickle
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from saving import (
    DATA,
    GEOMETRY,
    ROWS,
    H,
    cell,
    cells,
    csv_text,
    load,
    save_hdf5,
    save_v73,
    save_workbook,
    saved,
)
from scipy.io import savemat
from scipy.sparse import csc_array

from simtorch import InputError
from simtorch.channels import Gaussian
from simtorch.files.content import check_size
from simtorch.files.formats import read_file

WRITERS = {
    "h.npy": lambda f: np.save(f, H),
    "Süd West.NPY": lambda f: np.save(f, np.asfortranarray(H).astype(">c16")),
    "one.npz": lambda f: np.savez_compressed(f, anything=H),
    "fitting.npz": lambda f: np.savez(f, G=H, fc=28e9, places=np.ones((15, 3)), note="text"),
    "copy.npz": lambda f: np.savez(f, H=H, same=H, phases=np.ones((5, 3, 6))),
    "metadata.npz": lambda f: np.savez(f, G=H, options={"fc": 28e9}, nothing=None),
    "array.pt": lambda f: torch.save({"H": np.asfortranarray(H), "fc": np.float64(28e9)}, f),
    "old.pt": lambda f: torch.save({"H": H}, f, _use_new_zipfile_serialization=False),
    "objects.pt": lambda f: torch.save(
        {"G": torch.tensor(H), "o": argparse.Namespace(a=Path())}, f
    ),
    "v4.mat": lambda f: savemat(f, {"fc": 28.0, "G": ROWS}, format="4"),
    "pairs.dat": lambda f: f.write(
        "".join(
            " ".join(f"({z.real:.17g}, {z.imag:.17g})" for z in r) + "\n" for r in ROWS
        ).encode()
    ),
    "fortran.dat": lambda f: f.write(csv_text(" ").replace("e-", "D-").encode()),
    "sheet.xlsx": lambda f: save_workbook(
        f, notes=[["28 GHz"]], data=[["Channels"], [], *(map(cell, row) for row in ROWS)]
    ),
    "parts.npz": lambda f: np.savez(f, H_re=H.real, H_im=H.imag),
    "words.npz": lambda f: np.savez(f, real=H.real, imag=H.imag),
    "short.mat": lambda f: savemat(f, {"Hr": H.real, "Hi": H.imag}),
    "v5.mat": lambda f: savemat(f, {"H": H.transpose(1, 2, 0)}),
    "v7.Mat": lambda f: savemat(f, {"data": {"fc": 28.0, "inner": {"G": H}}}, do_compression=True),
    "cell.mat": lambda f: savemat(f, {"users": cells([{"channel": row} for row in ROWS])}),
    "tensor.pt": lambda f: torch.save(torch.tensor(H.conj(), requires_grad=True).conj(), f),
    "dict.pth": lambda f: torch.save({"H": torch.view_as_real(torch.tensor(H)), "seed": 1}, f),
    "list.pt": lambda f: torch.save(list(torch.tensor(H)), f, _use_new_zipfile_serialization=False),
    "h.h5": lambda f: save_hdf5(f, **{"scene/H": H, "scene/fc": 28e9}),
    "numpy.csv": lambda f: np.savetxt(f, ROWS, delimiter=",", header="users"),
    "spaces.txt": lambda f: f.write(csv_text("   ", space=" ").encode()),
    "bom.CSV": lambda f: f.write(csv_text(unit="j").encode("utf-8-sig")),
    "wide.tsv": lambda f: f.write(csv_text("\t").replace("\n", "\r\n").encode("utf-16")),
    "remarks.csv": lambda f: f.write(csv_text().replace("\n", ",checked\n").encode()),
    "unmarked.csv": lambda f: f.write(csv_text().encode("utf-16-be")),
    "german.csv": lambda f: f.write(
        ("Kanäle, 28 GHz\n\n" + csv_text(";", decimal=",")).encode("cp1252")
    ),
    "header.csv": lambda f: f.write(
        ("a1,a2,a3,a4,a5,a6\n" + csv_text().replace("\n", ",\n\n")).encode()
    ),
    "pandas.csv": lambda f: f.write(
        (
            ",0,1,2,3,4,5\n"
            + "".join(f"{n},{','.join(map(str, row))}\n" for n, row in enumerate(ROWS))
        ).encode()
    ),
}


def written(folder, name):
    with (folder / name).open("w+b") as file:
        WRITERS[name](file)
    return folder / name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_channels(tmp_path, name):
    np.testing.assert_array_equal(load(written(tmp_path, name)), H)


@pytest.mark.parametrize(
    "name", ["h.npy", "one.npz", "v5.mat", "v7.Mat", "tensor.pt", "h.h5", "bom.CSV"]
)
def test_a_truncated_file_is_refused(tmp_path, name):
    path = written(tmp_path, name)
    content = path.read_bytes()
    for length in (0, 5, len(content) // 2 + 9, len(content) - 6):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=name):
            load(path)


@pytest.mark.filterwarnings("ignore:Assumed")
def test_matlab_v73_has_matlabs_axes(tmp_path):
    # With three realisations of three users, only the order of the axes tells which is which.
    save_v73(tmp_path / "h.mat", H[:3])
    np.testing.assert_array_equal(load(tmp_path / "h.mat"), H[:3])


def test_several_variables_are_listed(tmp_path):
    np.savez(tmp_path / "h.npz", uplink=H, downlink=2 * H, a=H.real, b=H.imag)
    with pytest.raises(InputError, match=r"uplink \[5, 3, 6\], downlink.*channel\.variable"):
        load(tmp_path / "h.npz")
    with pytest.raises(InputError, match="Did you mean 'uplink'"):
        load(tmp_path / "h.npz", variable="uplnk")
    np.testing.assert_array_equal(load(tmp_path / "h.npz", variable="downlink"), 2 * H)
    np.testing.assert_array_equal(load(tmp_path / "h.npz", variable=["a", "b"]), H)


def test_a_misfit_named_h_is_not_passed_over(tmp_path):
    np.savez(tmp_path / "h.npz", H=H[:, :2], correlation=np.eye(6))
    with pytest.raises(InputError, match="K=2"):
        load(tmp_path / "h.npz")


def test_real_channels_are_remarked_on(tmp_path):
    with pytest.warns(UserWarning, match="imaginary part"):
        load(saved(tmp_path, H.real))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((5, 4, 6)), r"\[5, 4, 6\].*K=4"),
        (np.ones((5, 3, 9)), r"\[5, 3, 9\].*M=9"),
        (np.ones((5, 4, 9)), "K=4 and M=9"),
        (np.ones((2, 6)), "K=2"),
        (np.ones((6, 16)), "M=16.*axes=MU"),
        (np.ones((5, 3, 6, 7)), "subcarrier"),
        (np.where(H[4, 1, 2] == H, np.nan, H), r"NaN at index \[4, 1, 2\]"),
        (np.where(H[0, 2, 5] == H, np.inf, H), r"infinity at index \[0, 2, 5\]"),
        (0 * H, "all zeros"),
        (np.array(["a"]), "no numeric array"),
    ],
)
def test_unusable_arrays_are_explained(tmp_path, array, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path, array))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1+2i,x,3,4,5,6\n" + csv_text(), "Line 1, value 2"),
        (csv_text() + "1,2,,4,5,6\n", "Line 16, value 3"),
        (csv_text() + "1+2i,3\n", "Line 16 has 2"),
        (csv_text() + "1,(2.5),3,4,5,6\n", "Line 16, value 2"),
        ("title\nwords,only\n", "no table"),
    ],
)
def test_bad_cells_are_located(tmp_path, text, message):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "h.csv")


def test_wrong_names_are_refused(tmp_path):
    for source, suffix in itertools.permutations(["h.npy", "one.npz", "v5.mat", "tensor.pt"], 2):
        with pytest.raises(InputError, match=f"Rename it to end in {Path(source).suffix}"):
            load(written(tmp_path, source).rename(tmp_path / suffix))
    with pytest.raises(InputError, match="no such file"):
        load(tmp_path / "absent.npy")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("h.npy", lambda f, trap: np.save(f, np.array([trap]))),
        ("h.npz", lambda f, trap: np.savez(f, H=np.array([trap]))),
        ("h.pt", lambda f, trap: torch.save(trap, f)),
        ("h.pkl", lambda f, trap: pickle.dump(trap, f)),
    ],
)
def test_loading_never_runs_code(tmp_path, name, write):
    with (tmp_path / name).open("wb") as file:
        write(file, Trap(tmp_path / "sprung"))
    with pytest.raises(InputError, match="pickled"):
        load(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_small_files_that_unpack_to_too_much(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with h5py.File(tmp_path / "h.h5", "w") as content:
        content.create_dataset("H", (10**11, 3, 6), "c16", chunks=(1, 3, 6))
    torch.save(torch.ones(1).expand(10**12), tmp_path / "h.pt")
    for name in ("h.npz", "h.h5", "h.pt"):
        with pytest.raises(InputError, match="limit"):
            load(tmp_path / name)
    savemat(tmp_path / "h.mat", {"H": np.zeros((10**4, 6))}, do_compression=True)
    monkeypatch.setattr(check_size, "__defaults__", (10**5,))
    monkeypatch.setattr("simtorch.files.matlab.loadmat", None)
    with pytest.raises(InputError, match="limit"):
        load(tmp_path / "h.mat")


def test_covariances_in_matlabs_order(tmp_path):
    matrices = H[:3].conj().transpose(0, 2, 1) @ H[:3]
    savemat(tmp_path / "r.mat", {"R": matrices.transpose(1, 2, 0)})
    found = Gaussian(tmp_path / "r.mat").covariance(GEOMETRY, 3)(torch.eye(6))
    np.testing.assert_allclose(found, matrices, atol=1e-20)


@pytest.mark.parametrize("header", ["0.0,1.0,2.0,3.0,4.0,5.0", "1+0i,2+0i,3+0i,4+0i,5+0i,6+0i"])
def test_numbers_that_only_label_are_no_channels(tmp_path, header):
    labelled = "".join(f"{7 * n + 3},{line}\n" for n, line in enumerate(csv_text().splitlines()))
    for text in (f"{header}\n{csv_text()}", labelled):
        (tmp_path / "h.csv").write_text(text)
        np.testing.assert_array_equal(load(tmp_path / "h.csv"), H)


def test_a_sparse_h_is_not_passed_over(tmp_path):
    savemat(tmp_path / "h.mat", {"H": csc_array(ROWS), "feed": np.ones((6, 3))})
    np.testing.assert_array_equal(load(tmp_path / "h.mat"), H)


def test_an_unread_variable_is_never_passed_over_silently(tmp_path):
    ragged = cells([ROWS[0], ROWS[1, :2]])
    np.savez(tmp_path / "h.npz", H=ragged, estimate=H)
    with pytest.raises(InputError, match="H holds pickled objects"):
        load(tmp_path / "h.npz")
    np.savez(tmp_path / "h.npz", paths=ragged, estimate=H)
    with pytest.warns(UserWarning, match="paths holds pickled.*channel.variable=estimate"):
        np.testing.assert_array_equal(load(tmp_path / "h.npz"), H)
    good = [list(map(cell, row)) for row in ROWS]
    save_workbook(tmp_path / "h.xlsx", new=[*good, ["1+2i", "oops"]], old=good)
    with pytest.warns(UserWarning, match="new is a sheet that cannot be read. Line 16"):
        load(tmp_path / "h.xlsx")


def test_pickled_metadata_is_not_unpickled(tmp_path):
    np.savez(tmp_path / "h.npz", H=H, note=np.array(Trap(tmp_path / "sprung")))
    torch.save({"H": H, "note": Trap(tmp_path / "sprung")}, tmp_path / "h.pt")
    for name in ("h.npz", "h.pt"):
        np.testing.assert_array_equal(load(tmp_path / name), H)
    assert not (tmp_path / "sprung").exists()


def test_an_empty_cell_is_named(tmp_path):
    savemat(tmp_path / "h.mat", {"users": cells([*ROWS[:7], np.zeros((0, 0)), *ROWS[8:]])})
    with pytest.raises(InputError, match="entry 8 of 15, counting from 1, is empty"):
        load(tmp_path / "h.mat")


def test_matlab_objects_are_named_as_such(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    reference = matrix(
        13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24))
    )
    table = matrix(17, *(element(1, name) for name in (b"T", b"MCOS", b"table")), reference)
    savemat(tmp_path / "h.mat", {})
    (tmp_path / "h.mat").write_bytes((tmp_path / "h.mat").read_bytes() + table)
    with pytest.raises(InputError, match="is a MATLAB object"):
        load(tmp_path / "h.mat")


def test_octaves_compact_types():
    found = read_file(DATA / "octave_compact.txt").arrays
    np.testing.assert_allclose(found["tenths"], [[0, 0.1, 0.2, 0.3]])
    np.testing.assert_array_equal(found["falling"], [[270, 180, 90, 0]])
    np.testing.assert_array_equal(found["diagonal"], 1e-8 * np.eye(3))
    np.testing.assert_array_equal(found["turned"], (1 + 2j) * np.eye(2))
    np.testing.assert_array_equal(found["few"], [[1, 0, 2j], [0, 3, 0]])
    np.testing.assert_array_equal(found["places"], [[1, 3]])


def test_a_display_with_factors_pages_and_blocks_of_columns(tmp_path):
    def page(number, factor):
        lines = [f"H(:,:,{number}) =", f"   {factor:.1e} *"]
        for title, block in [("1 through 4", slice(4)), ("5 through 6", slice(4, 6))]:
            lines.append(f"  Columns {title}")
            for row in H[number - 1, :, block] / factor:
                signed = (f"{z.real:8.4f} {'+-'[int(z.imag < 0)]} {abs(z.imag):.4f}i" for z in row)
                lines.append("  ".join(signed))
        return lines

    lines = [">> H", *page(1, 1e-3), *page(2, 1e-4)]
    (tmp_path / "h.txt").write_text("\n\n".join(lines))
    with pytest.warns(UserWarning, match="only a few digits"):
        np.testing.assert_allclose(load(tmp_path / "h.txt"), H[:2], atol=1e-7, rtol=0)
    (tmp_path / "h.txt").write_text("\n".join(lines[:-1]))
    with pytest.warns(UserWarning, match="digits"), pytest.raises(InputError, match="column 5"):
        load(tmp_path / "h.txt")


@pytest.mark.filterwarnings("error")
def test_awkward_hdf5_files_are_read(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w", userblock_size=4096) as content:
        content["scene/data"], content["scene/up"] = H, content["/"]
        content["H"], content["loop"] = h5py.SoftLink("/scene/data"), h5py.SoftLink("/loop")
        other = content.create_dataset(
            "log", (8,), "f8", chunks=(8,), compression=32123, allow_unknown_filter=True
        )
        other.id.write_direct_chunk((0,), bytes(5))
        content.flush()
        np.testing.assert_array_equal(load(tmp_path / "h.h5"), H)
    with h5py.File(tmp_path / "h.h5"):
        np.testing.assert_array_equal(load(tmp_path / "h.h5"), H)


def test_a_sparse_matrix_in_v73(tmp_path):
    matrix = csc_array(ROWS * (abs(ROWS) > 5e-5))
    with h5py.File(tmp_path / "h.mat", "w", userblock_size=512) as content:
        content["H/data"] = np.rec.fromarrays(
            [matrix.data.real, matrix.data.imag], names="real,imag"
        )
        content["H/ir"], content["H/jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        content["H"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(15))
    np.testing.assert_array_equal(load(tmp_path / "h.mat"), matrix.toarray().reshape(H.shape))


@pytest.mark.parametrize("kind", ["virtual", "link", "soft link", "external"])
def test_hdf5_data_in_other_files_is_refused_by_name(tmp_path, kind):
    save_hdf5(tmp_path / "other.h5", G=H)
    with h5py.File(tmp_path / "h.h5", "w") as content:
        content["estimate"] = H
        if kind == "virtual":
            layout = h5py.VirtualLayout(H.shape, H.dtype)
            layout[:] = h5py.VirtualSource("absent.h5", "G", H.shape)
            content.create_virtual_dataset("H", layout)
        elif kind == "external":
            content.create_dataset("H", (3, 6), "f8", external=[(tmp_path / "other.h5", 0, 144)])
        elif kind == "link":
            content["H"] = h5py.ExternalLink("other.h5", "/G")
        else:
            content["root"] = h5py.ExternalLink("other.h5", "/")
            content["H"] = h5py.SoftLink("/root/G")
    with pytest.raises(InputError, match=r"H is a (link to another file|virtual or external)"):
        load(tmp_path / "h.h5")
    np.testing.assert_array_equal(load(tmp_path / "h.h5", variable="estimate"), H)
