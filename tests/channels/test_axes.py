"""Which variable and which axis is which. A guess must be said, with a key that settles it."""

import itertools
import logging
import re
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from saving import GEOMETRY, ROWS, H, cell, load, save_rows, saved
from scipy.io import savemat

from simtorch import InputError
from simtorch.channels import load_channels

PATHS = 1e-4 * np.random.default_rng(1).standard_normal((15, 6, 7, 2)) @ [1, 1j]
SUMMED = PATHS.sum(-1).reshape(H.shape)


def quietly(path, *arguments, **options):
    with warnings.catch_warnings(action="error"):
        return load(path, *arguments, **options)


def offered(message):
    return re.findall(r"channel\.axes=(\w+)", str(message))


@pytest.mark.filterwarnings("ignore:Assumed")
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


def test_warnings_point_at_the_users_call(tmp_path):
    with pytest.warns(UserWarning, match="are real|left over") as caught:
        load_channels(saved(tmp_path, ROWS[:14].real), GEOMETRY, 3)
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_lists_of_users(tmp_path):
    np.testing.assert_array_equal(load(saved(tmp_path, H[0])), H[:1])
    np.testing.assert_array_equal(load(saved(tmp_path, ROWS), users=1), ROWS[:, None])
    np.testing.assert_array_equal(load(saved(tmp_path, ROWS[0]), users=1), ROWS[:1, None])
    with pytest.warns(UserWarning, match="last 2 are left over"):
        np.testing.assert_array_equal(load(saved(tmp_path, ROWS[:14, None, None, :, None])), H[:4])


def test_two_users_with_their_parts_apart(tmp_path):
    pairs = np.stack([H.real, H.imag], -1)
    for array, expected in [(pairs[:2, :2], H[:2, :2]), (pairs[0, :2], H[:1, :2])]:
        with pytest.warns(UserWarning, match="lengths also fit"):
            np.testing.assert_array_equal(load(saved(tmp_path, array), users=2), expected)


@pytest.mark.parametrize(
    ("order", "numbers"), [("column", [0, 2, 4, 1, 3, 5]), ("sionna", [1, 3, 5, 0, 2, 4])]
)
def test_atom_order_and_conjugation(tmp_path, order, numbers):
    np.testing.assert_array_equal(
        load(saved(tmp_path, H), order=order, conjugate=True), H[..., numbers].conj()
    )


def test_another_variable_that_fits_is_named(tmp_path):
    savemat(tmp_path / "h.mat", {"H": 2 * H.T, "G": H.transpose(1, 2, 0), "D": H[..., :3]})
    with pytest.warns(UserWarning, match=r"also fit G \[3, 6, 5\]: .*variable=G.*variable=H"):
        np.testing.assert_array_equal(load(tmp_path / "h.mat"), 2 * H)
    np.testing.assert_array_equal(quietly(tmp_path / "h.mat", variable="G"), H)
    savemat(tmp_path / "h.mat", {"H": H[:, :2], "G": H})
    with pytest.raises(InputError, match=r"K=2.*channel\.variable=G"):
        load(tmp_path / "h.mat")


@pytest.mark.parametrize(
    ("suffix", "count", "order", "letters"),
    [
        (".mat", 6, (2, 1, 0), "MKB"),
        (".npy", 6, (2, 1, 0), "MKB"),
        (".npy", 3, (1, 0, 2), "KBM"),
        (".mat", 16, (0, 1, 2), "BKM"),
        (".npy", 5, (1, 2, 0), "KMB"),
        (".mat", 5, (0, 2, 1), "BMK"),
    ],
)
def test_a_guessed_order_is_said_and_can_be_settled(tmp_path, suffix, count, order, letters):
    channels, path = PATHS.reshape(-1, 3, 6)[:count], tmp_path / f"h{suffix}"
    array = channels.transpose(order)
    savemat(path, {"H": array}) if suffix == ".mat" else np.save(path, array)
    with pytest.warns(UserWarning, match="Assumed") as caught:
        load(path)
    assert letters in offered(caught[0].message)
    np.testing.assert_array_equal(quietly(path, axes=letters), channels)


@pytest.mark.parametrize("paths", [3, 6, 7])
def test_path_gains_beside_their_delays_are_summed(tmp_path, paths):
    gains, expected = PATHS[..., :paths], PATHS[..., :paths].sum(-1).reshape(H.shape)
    np.savez(tmp_path / "h.npz", a=gains[:, None, None, :, :, None], tau=np.ones((15, 1, paths)))
    snapshots = gains.reshape(5, 3, 6, paths).transpose(1, 2, 3, 0)
    savemat(tmp_path / "h.mat", {"c": {"coeff": snapshots, "delay": abs(snapshots)}})
    for name, letters in [("h.npz", "UMP"), ("h.mat", "KMPB")]:
        with pytest.warns(UserWarning, match=f"{paths} paths, summed.*axes={letters} says so"):
            np.testing.assert_allclose(load(tmp_path / name), expected)
        np.testing.assert_allclose(
            quietly(tmp_path / name, axes=letters, source="simtorch"), expected
        )


@pytest.mark.parametrize("beside", ["delays_s", "frequencies"])
def test_an_axis_as_long_as_the_delays_or_frequencies_is_doubted(tmp_path, beside):
    savemat(tmp_path / "h.mat", {"H": PATHS[:3], beside: np.ones(7)})
    with pytest.warns(UserWarning, match="axis of 7 .*axes=UMI.*axes=UMP"):
        load(tmp_path / "h.mat")


def test_subcarriers_do_not_become_users_unsaid(tmp_path):
    with pytest.warns(UserWarning, match="axis of 3 holds subcarriers.*axes=UMI channel.index=0"):
        load(saved(tmp_path, PATHS[:, None, :, :3]))
    path = saved(tmp_path, PATHS[:, None])
    with pytest.raises(InputError, match="axes=UMI") as refusal:
        load(path)
    assert "K=7" not in str(refusal.value)
    for axes, index in [("UMI", 4), ("UIMI", [0, 4])]:
        np.testing.assert_array_equal(
            quietly(path, axes=axes, index=index, source="simtorch"), PATHS[..., 4].reshape(H.shape)
        )
    np.testing.assert_allclose(quietly(path, axes="UMP", source="simtorch"), SUMMED)
    with pytest.raises(InputError, match="from 0 to 6"):
        load(path, axes="UMI", index=7)


def test_each_axis_is_said_in_words(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "simtorch"):
        load(saved(tmp_path, PATHS.reshape(5, 3, 2, 3, 7)), axes="BKMMP")
    words = "5 realisations x 3 users x 2 rows of atoms x 3 columns of atoms x (7 paths, summed)"
    assert words in caplog.text


def test_parts_in_front_are_no_realisations(tmp_path):
    for users in (2, 3):
        parts = np.stack([H[0, :users].real, H[0, :users].imag])[:, :, None, None, :, None]
        with pytest.warns(UserWarning, match="axes=CUM says so"):
            np.testing.assert_array_equal(load(saved(tmp_path, parts), users), H[:1, :users])


def test_users_as_pictures(tmp_path):
    pictures = ROWS.reshape(15, 2, 3)
    np.testing.assert_array_equal(
        quietly(saved(tmp_path, pictures), users=5), ROWS.reshape(3, 5, 6)
    )
    np.testing.assert_array_equal(quietly(saved(tmp_path, H.reshape(5, 3, 2, 3))), H)
    turned = saved(tmp_path, pictures.transpose(0, 2, 1))
    np.testing.assert_array_equal(quietly(turned, axes="UMM", order="column"), H)
    with pytest.raises(InputError, match="does not fit"):
        load(turned, axes="UMM")
    with pytest.raises(InputError, match=r"ambiguous.*M=16"):
        load(saved(tmp_path, np.ones((2, 3, 16), complex)))


def long_rows(*header):
    places = itertools.product(range(5), range(3), range(6))
    return [header, *([b, k, m, H[b, k, m].real, H[b, k, m].imag] for b, k, m in places)]


def test_long_tables(tmp_path):
    path, rows = tmp_path / "h.csv", long_rows("trial", "user", "atom", "re", "im")[1:]
    rows = [
        [n, m + 1, f"UE{5 * k + 4}", b, m / 2, cell(x + 1j * y)]
        for n, (b, k, m, x, y) in enumerate(rows)
    ]
    save_rows(path, [["", "element", "ue", "drop", "x [m]", "h"], *rows[::-1]])
    np.testing.assert_array_equal(quietly(path), H)
    with pytest.warns(UserWarning, match="columns tau, user, atom.*paths P"):
        np.testing.assert_array_equal(
            load(save_rows(path, long_rows("tau", "user", "atom", "Re", "Im"))), H
        )
    np.testing.assert_allclose(quietly(path, axes="PKM"), H.sum(0, keepdims=True))
    polar = [[k, m, 20 * np.log10(abs(z)), np.angle(z)] for (k, m), z in np.ndenumerate(ROWS)]
    save_rows(path, [["user", "antenna", "gain_dB", "phase_rad"], *polar])
    np.testing.assert_allclose(quietly(path), H)


def test_long_tables_with_paths_or_subcarriers(tmp_path):
    rows = [[*place, z.real, z.imag] for place, z in np.ndenumerate(PATHS)]
    fewer = [row for row in rows if row[0] or row[2] < 2]
    path = save_rows(tmp_path / "h.csv", [["user", "atom", "path", "re", "im"], *fewer])
    np.testing.assert_allclose(quietly(path)[0, :2], [PATHS[0, :, :2].sum(-1), SUMMED[0, 1]])
    save_rows(path, [["user", "atom", "subcarrier", "re", "im"], *rows])
    with pytest.warns(UserWarning, match=r"at index 0.*channel\.index"):
        load(path)
    np.testing.assert_array_equal(quietly(path, index=2), PATHS[..., 2].reshape(H.shape))


def test_faults_of_a_long_table_are_located(tmp_path):
    rows, path = long_rows("trial", "user", "atom", "re", "im"), tmp_path / "h.csv"
    for faulty, message in [
        (rows[:9] + rows[10:], "no row for trial 0, user 1, atom 2"),
        ([*rows, rows[3]], "Line 92 .* second value"),
        ([row[:-1] for row in rows], "cannot be told among trial, user, atom, re"),
        ([rows[0], [0, 0, 0, "n/a", 1], *rows[2:]], "Line 2 of re"),
    ]:
        with pytest.raises(InputError, match=message):
            load(save_rows(path, faulty))
    with pytest.raises(InputError, match="5 realisations, 3 users, 6 atoms"):
        load(save_rows(path, rows), users=5)


def test_a_header_that_numbers_the_atoms_gives_their_order(tmp_path):
    order = [0, 4, 5, 1, 2, 3]
    rows = [["user", *(f"h_{2 * m + 2}" for m in order)]]
    rows += [[k, *map(cell, row[order])] for k, row in enumerate(ROWS)]
    np.testing.assert_array_equal(quietly(save_rows(tmp_path / "h.csv", rows)), H)


def test_row_labels_give_the_groups(tmp_path):
    rows = [[b, k, 2.5 + b, *map(cell, H[b, k])] for k in range(3) for b in range(5)]
    rows.insert(0, ["trial", "user", "distance_m", *range(6)])
    np.testing.assert_array_equal(quietly(save_rows(tmp_path / "h.csv", rows)), H)
    with pytest.warns(UserWarning, match="same user's label"):
        load(save_rows(tmp_path / "h.csv", [row[1:] for row in rows]))


def test_atoms_by_x_and_y_and_users_by_name(tmp_path):
    names = ["near", "middle", "far"]
    rows = [[names[k], m % 3, m // 3, cell(z)] for (k, m), z in np.ndenumerate(H[0])]
    path = save_rows(tmp_path / "h.csv", [["user", "atom_x", "atom_y", "h"], *rows])
    np.testing.assert_array_equal(quietly(path), H[:1])


def test_parts_in_one_matrix(tmp_path):
    for axes, matrix in [
        ("CUM", np.vstack([ROWS.real, ROWS.imag])),
        ("MCU", np.hstack([ROWS.real.T, ROWS.imag.T])),
        ("MUC", ROWS.T.copy().view(float)),
    ]:
        np.testing.assert_array_equal(quietly(saved(tmp_path, matrix), axes=axes), H)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.stack([abs(H), np.angle(H)], -1), "magnitudes and phases"),
        (H.round(4), "only 4 decimals"),
    ],
)
def test_values_that_look_spoilt(tmp_path, array, message):
    with pytest.warns(UserWarning, match=message):
        load(saved(tmp_path, array))
    quietly(saved(tmp_path, H.round(7)))
