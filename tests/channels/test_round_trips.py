"""Random arrays and tables, in each format and layout, come back the same or with a message."""

import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from saving import cell, save_hdf5, save_rows, save_v73
from scipy.io import savemat

from simtorch import InputError, SIMStack
from simtorch.channels import load_atom_table, load_channels

IN_ONE_FOLDER = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
GEOMETRIES = {shape: SIMStack(1, shape=shape).geometry for shape in [(2, 2), (2, 3), (3, 3)]}


def save_octave(path, array):
    array = np.atleast_2d(array)
    numbers = (f" ({z.real:.17g},{z.imag:.17g})" for z in array.ravel("F"))
    kind = "complex matrix" if np.iscomplexobj(array) else "matrix"
    header = f"# name: H\n# type: {kind}\n# ndims: {array.ndim}\n {' '.join(map(str, array.shape))}"
    lines = numbers if np.iscomplexobj(array) else (f" {x:.17g}" for x in array.ravel("F"))
    path.write_text("\n".join([header, *lines]) + "\n")


ARRAY_FORMATS = {
    "h.npy": np.save,
    "h.npz": lambda path, array: np.savez(path, channels=array, options={"seed": 1}),
    "tensor.pt": lambda path, array: torch.save(torch.tensor(array.copy()), path),
    "array.pt": lambda path, array: torch.save({"H": array}, path),
    "h.h5": lambda path, array: save_hdf5(path, H=array),
    "v7.mat": lambda path, array: savemat(path, {"H": array}, do_compression=True),
    "v73.mat": save_v73,
    "octave.mat": save_octave,
}
TEXT_FORMATS = st.sampled_from(
    [
        ("t.csv", ",", "utf-8"),
        ("t.csv", ";", "utf-8-sig"),
        ("t.tsv", "\t", "utf-16"),
        ("t.dat", " ", "utf-8"),
        ("t.xlsx", ",", "utf-8"),
    ]
)


@st.composite
def scenes(draw):
    """A layer's shape, and channels for it. Small sizes make equal lengths common."""
    shape = draw(st.sampled_from(list(GEOMETRIES)))
    sizes = draw(st.integers(1, 6)), draw(st.integers(1, 4)), shape[0] * shape[1]
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    return shape, rng.standard_normal((*sizes, 2)) @ [1, 1j] * 10.0 ** draw(st.integers(-9, 0))


def outcome(load, *arguments, **options):
    """The result, or None if the file is refused, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return load(*arguments, **options), " ".join(str(each.message) for each in caught)
        except InputError as error:
            return None, str(error)


def read(path, shape, channels, **options):
    users = channels.shape[1]
    return outcome(load_channels, path, GEOMETRIES[shape], users, dtype=torch.cdouble, **options)


def assert_same(found, expected):
    assert found is not None
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12 * abs(expected).max())


def assert_same_or_said(found, said, channels):
    if not re.search(r"channel\.axes|\b[KM]=\d", said):
        assert_same(found, channels)


@pytest.mark.parametrize("name", ARRAY_FORMATS)
@IN_ONE_FOLDER
@given(scene=scenes(), data=st.data())
def test_arrays_in_any_layout(tmp_path, name, scene, data):
    shape, channels = scene
    array, axes = channels, ["B", "K", "M"]
    if data.draw(st.booleans(), "as a list"):
        array, axes = array.reshape(-1, array.shape[-1]), ["U", "M"]
    if data.draw(st.booleans(), "with the parts apart"):
        array, axes = np.stack([array.real, array.imag], -1), [*axes, "C"]
    order = data.draw(st.permutations(range(len(axes))))
    array, letters = array.transpose(order), "".join(axes[at] for at in order)
    if data.draw(st.booleans(), "as pictures"):
        at = letters.index("M")
        array = array.reshape(*array.shape[:at], *shape, *array.shape[at + 1 :])
        letters = letters.replace("M", "MM")
    ARRAY_FORMATS[name](tmp_path / name, array)
    assert_same_or_said(*read(tmp_path / name, shape, channels), channels)
    found, said = read(tmp_path / name, shape, channels, axes=letters)
    assert not said
    assert_same(found, channels)


@IN_ONE_FOLDER
@given(scenes(), st.sampled_from("PI"), st.integers(2, 6), st.data())
def test_a_further_axis_is_summed_or_picked(tmp_path, scene, letter, length, data):
    shape, channels = scene
    index = data.draw(st.integers(0, length - 1))
    array = channels[..., None] * np.random.default_rng(0).standard_normal(length)
    array[..., index] = channels - (np.delete(array, index, -1).sum(-1) if letter == "P" else 0)
    np.save(tmp_path / "h.npy", array)
    assert_same_or_said(*read(tmp_path / "h.npy", shape, channels), channels)
    order = data.draw(st.permutations(range(4)))
    np.save(tmp_path / "h.npy", array.transpose(order))
    keys = {"axes": "".join(f"BKM{letter}"[at] for at in order)}
    keys |= {"index": index} if letter == "I" else {}
    assert_same(read(tmp_path / "h.npy", shape, channels, **keys)[0], channels)


@IN_ONE_FOLDER
@given(scenes(), TEXT_FORMATS, st.booleans(), st.booleans(), st.booleans())
def test_a_row_for_each_user(tmp_path, scene, form, titled, headed, labelled):
    (shape, channels), (name, *spelling) = scene, form
    rows = [list(map(cell, row)) for row in channels.reshape(-1, channels.shape[-1])]
    header = [f"atom{m}" for m in range(len(rows[0]))]
    if labelled:
        header, rows = ["user", *header], [[f"UE{n}", *row] for n, row in enumerate(rows)]
    path = save_rows(tmp_path / name, [["Channels"]] * titled + [header] * headed + rows, *spelling)
    assert_same(read(path, shape, channels)[0], channels)


@IN_ONE_FOLDER
@given(scenes(), TEXT_FORMATS, st.permutations(range(5)), st.integers(0, 1), st.randoms())
def test_a_row_for_each_value(tmp_path, scene, form, columns, first, random):
    (shape, channels), (name, *spelling) = scene, form
    rows = [[*np.add(at, first).tolist(), z.real, z.imag] for at, z in np.ndenumerate(channels)]
    random.shuffle(rows)
    rows = [[row[at] for at in columns] for row in [["drop", "user", "atom", "re", "im"], *rows]]
    found, said = read(save_rows(tmp_path / name, rows, *spelling), shape, channels)
    assert not said
    assert_same(found, channels)


PHASES = {"phase_deg": np.array, "Phase (°)": np.array, "arg [rad]": np.radians}
AMPLITUDES = {
    "amplitude_db": np.array,
    "Loss (dB)": np.negative,
    "magnitude": lambda db: 10 ** (db / 20),
    "transmittance": lambda db: 10 ** (db / 10),
}


@settings(IN_ONE_FOLDER, max_examples=100)
@given(TEXT_FORMATS, st.sampled_from(list(PHASES)), st.sampled_from(list(AMPLITUDES)), st.data())
def test_atom_tables(tmp_path, form, phase, amplitude, data):
    degrees = np.array(data.draw(st.lists(st.integers(-400, 400), min_size=2, max_size=9)))
    decibels = np.array([data.draw(st.integers(-300, 0)) / 10 for _ in degrees])
    columns = [
        [phase, *PHASES[phase](degrees).tolist()],
        [amplitude, *AMPLITUDES[amplitude](decibels).tolist()],
        *[["state", *range(len(degrees))]] * data.draw(st.integers(0, 1)),
    ]
    spoilt = data.draw(st.none() | st.integers(1, len(degrees)), "the row with a fault")
    if spoilt:
        columns[data.draw(st.integers(0, 1))][spoilt] = data.draw(st.sampled_from(["n/a", "?"]))
    titles = [["Cell"]] * data.draw(st.integers(0, 1))
    rows = titles + list(zip(*data.draw(st.permutations(columns)), strict=True))
    found, said = outcome(load_atom_table, save_rows(tmp_path / form[0], rows, *form[1:]))
    if spoilt:
        assert found is None
        assert f"Line {len(titles) + 1 + spoilt}" in said
    else:
        assert not said
        np.testing.assert_allclose(found, [degrees, decibels], atol=1e-9)
