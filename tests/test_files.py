"""Files as people save them must give the same channels as a clean one, or a clear message."""

import io
import itertools
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.sparse import csc_array

from simtorch import InputError, SIMStack
from simtorch.channels import Gaussian, load_atom_table, load_channels
from simtorch.channels.files import common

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
        content["H"] = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
        content["H"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def cells(arrays):
    holder = np.empty((len(arrays), 1), dtype=object)
    holder[:, 0] = list(arrays)
    return holder


def csv_text(delimiter=",", unit="i", space="", decimal="."):
    def cell(z):
        text = f"{z.real:.17g}{space}{'-' if z.imag < 0 else '+'}{space}{abs(z.imag):.17g}{unit}"
        return text.replace(".", decimal)

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in ROWS)


WRITERS = {
    "h.npy": lambda f: np.save(f, H),
    "Süd West.NPY": lambda f: np.save(f, np.asfortranarray(H).astype(">c16")),
    "one.npz": lambda f: np.savez_compressed(f, anything=H),
    "fitting.npz": lambda f: np.savez(f, G=H, fc=28e9, places=np.ones((15, 3)), note="text"),
    "named.npz": lambda f: np.savez(f, H=H, estimate=2 * H),
    "parts.npz": lambda f: np.savez(f, H_re=H.real, H_im=H.imag),
    "words.npz": lambda f: np.savez(f, real=H.real, imag=H.imag),
    "short.mat": lambda f: savemat(f, {"Hr": H.real, "Hi": H.imag}),
    "v5.mat": lambda f: savemat(f, {"H": H.transpose(1, 2, 0)}),
    "v7.Mat": lambda f: savemat(f, {"data": {"fc": 1.0, "inner": {"G": H}}}, do_compression=True),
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


def test_matlab_v73_has_matlabs_axes(tmp_path):
    # With three realisations of three users, only the order of the axes tells which is which.
    save_v73(tmp_path / "h.mat", H[:3])
    np.testing.assert_array_equal(load(tmp_path / "h.mat"), H[:3])


@pytest.mark.parametrize(
    ("variable", "axes"), [(None, "KMB"), ("first", None), ("scene.G", "KMB"), ("list", None)]
)
def test_octaves_text_format(variable, axes):
    index = np.arange(24).reshape(2, 6, 2, order="F").transpose(2, 0, 1) + 1
    expected = (index + 1j / index)[: 1 if variable == "first" else 2]
    np.testing.assert_allclose(
        load(DATA / "octave.mat", 2, variable=variable, axes=axes), expected, rtol=1e-7
    )


def test_truncated_octave_text(tmp_path):
    text = (DATA / "octave.mat").read_text()
    (tmp_path / "h.mat").write_text(text[: text.index(" (9,")])
    with pytest.raises(InputError, match="8 of its 24"):
        load(tmp_path / "h.mat", 2)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.permutations(range(3)), st.lists(st.integers(0, 3), max_size=3), st.booleans())
def test_axes_are_matched_by_their_sizes(tmp_path, order, extra, as_pairs):
    array = H.transpose(order)
    for axis in extra:
        array = np.expand_dims(array, axis)
    array = np.stack([array.real, array.imag], -1) if as_pairs else array
    np.testing.assert_array_equal(load(saved(tmp_path, array)), H)


def test_ambiguous_axes_are_asked_for(tmp_path):
    path = saved(tmp_path, H[:3].transpose(1, 2, 0))
    with pytest.raises(InputError, match=r"channel\.axes=BMK or channel\.axes=KMB"):
        load(path)
    np.testing.assert_array_equal(load(path, axes="KMB"), H[:3])
    np.testing.assert_array_equal(
        load(saved(tmp_path, H[:3].transpose(1, 0, 2)), axes="kbm"), H[:3]
    )
    np.testing.assert_array_equal(load(saved(tmp_path, H[0].T), axes="MKB"), H[:1])


def test_lists_of_users(tmp_path):
    np.testing.assert_array_equal(load(saved(tmp_path, H[0])), H[:1])
    np.testing.assert_array_equal(load(saved(tmp_path, ROWS), users=1), ROWS[:, None])
    np.testing.assert_array_equal(load(saved(tmp_path, ROWS[0]), users=1), ROWS[:1, None])
    with pytest.warns(UserWarning, match="last 2 are left over"):
        np.testing.assert_array_equal(load(saved(tmp_path, ROWS[:14, None, None, :, None])), H[:4])


def test_two_users_with_their_parts_apart(tmp_path):
    pairs = np.stack([H.real, H.imag], -1)
    np.testing.assert_array_equal(load(saved(tmp_path, pairs[:2, :2]), users=2), H[:2, :2])
    np.testing.assert_array_equal(load(saved(tmp_path, pairs[0, :2]), users=2), H[:1, :2])


@pytest.mark.parametrize(
    ("order", "numbers"), [("column", [0, 2, 4, 1, 3, 5]), ("sionna", [1, 3, 5, 0, 2, 4])]
)
def test_atom_order_and_conjugation(tmp_path, order, numbers):
    np.testing.assert_array_equal(
        load(saved(tmp_path, H), order=order, conjugate=True), H[..., numbers].conj()
    )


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
        return Path.touch, (self.path,)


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
    monkeypatch.setattr(common.check_size, "__defaults__", (10**5,))
    monkeypatch.setattr("simtorch.channels.files.formats.loadmat", None)
    with pytest.raises(InputError, match="limit"):
        load(tmp_path / "h.mat")


def test_atom_tables(tmp_path):
    savemat(tmp_path / "atom.mat", {"amp_dB": [-1.0, -2, -3], "phase_deg": [0.0, 90, 180]})
    (tmp_path / "atom.csv").write_text("Phase (°);Gain (dB)\n0;-1\n90;-2,0\n180;-3\n", "cp1252")
    for name in ("atom.mat", "atom.csv"):
        np.testing.assert_array_equal(
            load_atom_table(tmp_path / name), [[0, 90, 180], [-1, -2, -3]]
        )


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


@pytest.mark.parametrize(
    ("row", "message"),
    [("#N/A," * 6, r"NaN at index \[0, 0\]"), ("NA," * 6, "NaN"), ("0.5,1,1.5,2,2.5,3", "header")],
)
def test_no_row_is_dropped_or_added_silently(tmp_path, row, message):
    (tmp_path / "h.csv").write_text(f"{row}\n{csv_text()}")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "h.csv")


def test_rows_of_empty_cells_are_remarked_on(tmp_path):
    (tmp_path / "h.csv").write_text(csv_text().replace("\n", "\n,,,,,\n", 1))
    with pytest.warns(UserWarning, match="from line 2"):
        np.testing.assert_array_equal(load(tmp_path / "h.csv"), H)


def test_both_parts_in_one_row(tmp_path):
    for axes, table in [("UMC", ROWS.view(float)), ("UCM", np.hstack([ROWS.real, ROWS.imag]))]:
        with pytest.raises(InputError, match=f"axes={axes}"):
            load(saved(tmp_path, table))
        np.testing.assert_array_equal(load(saved(tmp_path, table), axes=axes), H)


def test_a_sparse_h_is_not_passed_over(tmp_path):
    savemat(tmp_path / "h.mat", {"H": csc_array(ROWS), "feed": np.ones((6, 3))})
    np.testing.assert_array_equal(load(tmp_path / "h.mat"), H)
