"""Channels from other programs. data/sources has their real output, and the script that made it."""

import re
import warnings
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import torch
from reference import results
from saving import DATA, GEOMETRY, H, cells, load, saved
from scipy.io import savemat

from simtorch import InputError, SIMStack, load_run
from simtorch.channels import LineOfSight, load_channels
from simtorch.files.formats import read_file

REAL = DATA / "sources"
APERTURE = SIMStack(shape=(3, 4)).geometry
USERS = np.array([[12, -7, 30], [-5, 3, 20], [2, 9, 25], [-8, -4, 15.0]])  # their y, z and x
LIGHT = 299792458
SCENARIO = "L=1", "M=12", "hardware.shape=[3,4]", "schemes=[joint]", "effort=0.01"
BAND = "band.width_hz=1.2e9", "band.subcarriers=6"
RANDOM = np.random.default_rng(3)
COUNTS = [3, 4, 1, 3, 0, 2]  # of each user's paths
GAINS = [1e-4 * RANDOM.standard_normal((1, 6, count, 2)) @ [1, 1j] for count in COUNTS]
DELAYS = [RANDOM.uniform(1e-8, 5e-8, (1, 1, count)) for count in COUNTS]
OFFSETS = np.array([-1e8, 0, 1e8])
RESPONSE = np.array(
    [
        [(g * np.exp(-2j * np.pi * d * offset)).sum(-1)[0] for g, d in zip(GAINS, DELAYS)]  # noqa: B905
        for offset in OFFSETS
    ]
)  # [F, users, M]


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="error"):
        return load(*arguments, **options)


def line_of_sight(geometry, hertz):
    """``[F, K, M]`` in free space. Their users are as many wavelengths away as ours."""
    places = USERS * 3e8 / LIGHT + [0, 0, geometry.thickness_wl * geometry.wavelength_m]
    gain_db = 20 * np.log10(geometry.wavelength_m / (4 * np.pi))
    model = LineOfSight(positions_m=places, reference_gain_db=gain_db, path_loss_exponent=2)
    return model.sample(geometry, 4, 1, 0, torch.cdouble, frequencies_hz=hertz)[0].numpy()


def assert_equal_but_for_a_phase(found, expected, tolerance=2e-3):
    """That phase is one for each user, and the same across the band."""
    turn = np.sign((found * expected.conj()).sum((0, 2), keepdims=True))
    assert abs(found / turn / expected - 1).max() < tolerance


@pytest.mark.filterwarnings("ignore:.*five axes", "ignore:Assumed that DeepMIMO")
@pytest.mark.parametrize(
    "file",
    [
        *("sionna_carrier.npy", "sionna_cir.npz", "sionna_attributes.npz"),
        *("deepmimo_carrier.npy", "quadriga_lib.h5"),
    ],
)
def test_their_line_of_sight_is_ours(file):
    source = re.match("[a-z]+", file)[0]
    found = load_channels(REAL / file, APERTURE, 4, source=source).numpy()
    assert_equal_but_for_a_phase(found, line_of_sight(APERTURE, [28e9]))
    for parts in {}, {"conjugate": True}:
        with pytest.warns(UserWarning, match=f"channel.source={source}"):
            load_channels(REAL / file, APERTURE, 4, **parts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "source", "ends_hz"),
    [
        ("sionna_cfr.npy", "sionna", [-6e8, 4e8]),
        ("sionna_cir.npz", "sionna", [-5e8, 5e8]),
        ("quadriga_lib.h5", "quadriga_lib", [-5e8, 5e8]),
        ("quadriga_lib_band.npy", "quadriga_lib", [0, 12e8]),
        ("deepmimo_band.npy", "deepmimo channel.power_scale=192", [0, 10e8]),
    ],
)
def test_and_so_it_is_in_a_band(run, file, source, ends_hz):
    keys = f"channel.file={REAL / file}", *f"channel.source={source}".split()
    folder, output = run("train", "a", *keys, *BAND, scenario=SCENARIO)
    assert "Warning" not in output
    opened, hertz = load_run(folder), np.array(results(folder)["frequencies_hz"])
    np.testing.assert_allclose(hertz - 28e9, np.linspace(*ends_hz, 6), atol=1)
    assert opened.solutions["joint"].frequencies_hz == tuple(hertz)
    expected = line_of_sight(opened.stack.geometry, hertz)
    if "deepmimo" in source:  # it keeps the carrier's array response across the band
        flight = np.linalg.norm(USERS, axis=1)[:, None] / LIGHT
        expected = expected[:1] * np.exp(2j * np.pi * (hertz - 28e9)[:, None, None] * flight)
    assert_equal_but_for_a_phase(opened.channels[0].numpy(), expected)
    again = run("evaluate", "b", "run=a", "schemes=[joint]", scenario=())[0]
    assert results(again)["frequencies_hz"] == list(hertz)


def test_the_parts_of_a_source_do_as_well_and_can_replace_its_own():
    with warnings.catch_warnings(action="error"):
        parts = {"conjugate": True, "order": "column"}
        whole = load_channels(REAL / "quadriga_lib.h5", APERTURE, 4, source="quadriga")
        assert torch.equal(load_channels(REAL / "quadriga_lib.h5", APERTURE, 4, **parts), whole)
        by_row = load_channels(
            REAL / "quadriga_lib.h5", APERTURE, 4, source="quadriga", order="row"
        )
        parts = {"conjugate": True, "power_scale": 512}
        load_channels(REAL / "deepmimo_carrier.npy", APERTURE, 4, **parts)
    assert torch.equal(by_row.view(4, 4, 3).mT.flatten(1), whole[0])
    with pytest.warns(UserWarning, match="512 subcarriers.*channel.power_scale"):
        load_channels(REAL / "deepmimo_carrier.npy", APERTURE, 4, source="deepmimo")
    with pytest.raises(InputError, match="Did you mean 'deepmimo'"):
        load_channels(REAL / "deepmimo_carrier.npy", APERTURE, 4, source="DeepMIMO")


@pytest.mark.parametrize("keys", [{"source": "deepmimo"}, {"conjugate": True}])
def test_a_centred_band_is_not_deepmimos(keys):
    def read(hertz):
        file = REAL / "deepmimo_band.npy"
        load_channels(file, APERTURE, 4, frequencies_hz=hertz, power_scale=192, **keys)

    with pytest.warns(UserWarning, match="start at the carrier"):
        read(APERTURE.subcarriers_hz(1.2e9, 6))
    with warnings.catch_warnings(action="error"):
        read(28e9 + 2e8 * np.arange(6))


@pytest.mark.slow
@pytest.mark.parametrize(
    "own",
    [
        {"frequencies": 28e9 + np.array([0, 2e8, 3e8, 6e8])},
        {"f_GHz": np.array([28, 28.2, 28.3, 28.6], np.float32)},
        {"freq_offsets": np.array([0, 200, 300, 600])},
    ],
)
def test_a_files_own_frequencies_are_used_or_checked(run, command, tmp_path, own):
    np.savez(tmp_path / "h.npz", H=np.stack([H[:, :2, :4]] * 4, 1), **own)
    keys = "channel.file=h.npz", "band.width_hz=8e8", "band.subcarriers=4", "realizations=2"
    keys += "schemes=[joint]", "channel.source=simtorch"
    assert f"The file's {next(iter(own))} run from" in run("train", "a", *keys[:-1])[1]
    folder, output = run("train", "b", *keys)
    assert "The file's freq" not in output
    expected = [28e9, 28.2e9, 28.3e9, 28.6e9]
    np.testing.assert_allclose(results(folder)["frequencies_hz"], expected, rtol=1e-7)
    code, output = command(
        "train", "M=4", "K=2", *keys, "hardware.frequency_hz=1e9", "band.width_hz=1e8"
    )
    assert code == 1
    assert "Check band.width_hz" in output


def test_a_command_reads_a_band_file_once(run, tmp_path, monkeypatch):
    reader = Mock(wraps=read_file)
    monkeypatch.setattr("simtorch.channels.loading.arrays.read_file", reader)
    np.savez(tmp_path / "h.npz", H=np.stack([H[:, :2, :4]] * 4, 1))
    keys = "channel.file=h.npz", "band.width_hz=8e8", "band.subcarriers=4", "realizations=2"
    run("train", "a", *keys, "schemes=[joint]", "channel.source=sionna")
    assert reader.call_count == 1


def test_a_band_can_be_listed(run, command):
    assert (
        "Leave band.width_hz out"
        in command("train", "band.frequencies_hz=[28e9,29e9]", "band.width_hz=9e9")[1]
    )
    folder, _ = run("train", "a", "band.frequencies_hz=[27.9e9,28e9,28.3e9]", "schemes=[joint]")
    assert load_run(folder).solutions["joint"].frequencies_hz == (27.9e9, 28e9, 28.3e9)


def test_a_files_carrier_is_checked(tmp_path):
    np.savez(tmp_path / "h.npz", H=H, fc=3.5e9)
    with pytest.warns(UserWarning, match=r"fc is 3\.5e\+09.*hardware.frequency_hz"):
        load(tmp_path / "h.npz")
    with pytest.warns(UserWarning, match=r"CenterFrequency is 2\.8e\+10"):
        load_channels(REAL / "quadriga_lib.h5", APERTURE.at(30e9), 4, source="quadriga")
    np.savez(tmp_path / "h.npz", H=np.stack([H, H]), frequencies=[28e9, 39e9])
    quietly(tmp_path / "h.npz", axes="IBKM")
    with pytest.warns(UserWarning, match=r"frequencies\[1\] is 3\.9e\+10"):
        load(tmp_path / "h.npz", axes="IBKM", index=1)


@pytest.mark.parametrize(("in_parts", "name"), [(False, "tau"), (False, "delays"), (True, "tau")])
def test_sionnas_attributes_get_the_carriers_phase(tmp_path, in_parts, name):
    gains, delays = np.stack([GAINS[0], GAINS[3]])[:, None], np.stack([DELAYS[0], DELAYS[3]])[:, 0]
    bare = gains * np.exp(2j * np.pi * 28e9 * delays[:, None, :, None])
    np.savez(
        tmp_path / "h.npz",
        a=np.stack([bare.real, bare.imag]) if in_parts else bare,
        **{name: delays},
    )
    keys = {"users": 2, "order": "row", "conjugate": True, "frequencies_hz": 28e9 + OFFSETS}
    with pytest.warns(UserWarning, match="lacks the carrier's phase"):
        load(tmp_path / "h.npz", **keys)
    found = quietly(tmp_path / "h.npz", source="sionna", axes="C" * in_parts + "UMP", **keys)
    np.testing.assert_allclose(found[0], RESPONSE[:, [0, 3]].conj())


def save_cells(file, gains="channel", delays="ToA"):
    """MATLAB drops a last axis of length 1."""
    shapes = [(1, 6) if count == 1 else (1, 6, count) for count in COUNTS]
    users = [
        {gains: g.reshape(shape), **({delays: d[0]} if delays else {})}
        for g, d, shape in zip(GAINS, DELAYS, shapes, strict=True)
    ]
    savemat(file, {"site": {"user": cells(users)}})


def save_groups(file, name, transposed):
    with h5py.File(file, "w") as content:
        for number, (g, d) in enumerate(zip(GAINS, DELAYS, strict=True), start=8):
            group = content.create_group(name.format(number))
            arrays = {"coeff_re": g.real, "coeff_im": g.imag, "delay": d} if g.size else {}
            group.update({key: array.T if transposed else array for key, array in arrays.items()})


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("h.mat", save_cells),
        ("h.mat", lambda file: save_cells(file, "coeff", "delay")),
        ("h.mat", lambda file: save_cells(file, "gains", "tau")),
        ("h.h5", lambda file: save_groups(file, "channel_{}", True)),
        ("h.h5", lambda file: save_groups(file, "scene/ue{}", False)),
    ],
)
def test_users_with_paths_of_their_own(tmp_path, name, save):
    save(tmp_path / name)
    keys = {"source": "quadriga", "order": "row"}
    np.testing.assert_allclose(
        quietly(tmp_path / name, **keys), RESPONSE[1].conj().reshape(2, 3, 6)
    )
    found = quietly(tmp_path / name, frequencies_hz=28e9 + OFFSETS, **keys)
    np.testing.assert_allclose(found, RESPONSE.conj().reshape(3, 2, 3, 6).swapaxes(0, 1))


def test_one_users_paths_do_not_become_the_users(tmp_path):
    save_cells(tmp_path / "h.mat", "g", None)
    with pytest.raises(InputError, match="axes=UMP"):
        load(tmp_path / "h.mat", 4)
    np.testing.assert_allclose(
        quietly(tmp_path / "h.mat", 6, axes="UMP", source="simtorch")[0], RESPONSE[1]
    )
    one = quietly(tmp_path / "h.mat", 1, variable="user.1.g", axes="MP")
    np.testing.assert_allclose(one[0, 0], RESPONSE[1, 0])


def test_quadriga_libs_one_user(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as content:
        arrays = {"coeff_re": GAINS[1].real, "coeff_im": GAINS[1].imag, "delay": DELAYS[1]}
        content.create_group("channel_1").update({key: a.T for key, a in arrays.items()})
    np.testing.assert_allclose(quietly(tmp_path / "h.h5", 1, source="simtorch"), RESPONSE[1:2, 1:2])


@pytest.mark.parametrize("shape", [(3, 1, 2, 6, 4, 1), (3, 2, 1, 6, 4, 1), (3, 2, 6, 4)])
@pytest.mark.parametrize("band", [None, 28e9 + OFFSETS])
def test_other_transmitters_and_antennas_do_not_become_realisations_unsaid(tmp_path, shape, band):
    gains = 1e-4 * RANDOM.standard_normal((*shape, 2)) @ [1, 1j]
    np.savez(tmp_path / "h.npz", a=gains, tau=np.zeros((3, 2, 4)))
    with pytest.warns(UserWarning, match="axis of 2 .*axes=UIMP channel.index=0"):
        load(tmp_path / "h.npz", source="sionna", frequencies_hz=band)


def test_snapshots_are_realisations(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as content:
        for snapshot, user in np.ndindex(H.shape[:2]):
            group = content.create_group(f"channel_{user + 1}/Snap_{snapshot}")
            gains = np.stack([H[snapshot, user] / 2] * 2)[..., None]
            group.update(coeff_re=gains.real, coeff_im=gains.imag, delay=0 * gains.real)
    np.testing.assert_allclose(quietly(tmp_path / "h.h5", source="simtorch"), H)


@pytest.mark.parametrize("paths", [1, 5, 6])
@pytest.mark.parametrize("other_end", [6, GEOMETRY])
def test_as_many_receivers_as_atoms(tmp_path, paths, other_end):
    gains = 1e-4 * RANDOM.standard_normal((6, 6, paths, 2)) @ [1, 1j]
    np.savez(tmp_path / "h.npz", coeff=gains, delay=abs(gains))
    with warnings.catch_warnings(action="ignore"):  # equal lengths allow another order
        found = load(tmp_path / "h.npz", other_end, source="simtorch")
    np.testing.assert_allclose(found[0], gains.sum(-1))


def test_arrays_that_were_appended_to_one_file(tmp_path):
    def appended(save, parts, name="h.npy"):
        with (tmp_path / name).open("wb") as file:
            for part in parts:
                save(file, part)
        return tmp_path / name

    np.testing.assert_array_equal(quietly(appended(np.save, H)), H)
    with pytest.warns(UserWarning, match="joined along their first axis"):
        np.testing.assert_array_equal(load(appended(np.save, [H[:2], H[2:]])), H)
    for save in np.savez, lambda file, part: torch.save(torch.from_numpy(part), file):
        with pytest.raises(InputError, match="several times"):
            load(appended(save, H, "h.npz"))
    with pytest.raises(InputError, match="truncated"):
        load(
            appended(
                lambda file, part: file.write(part), [saved(tmp_path, H).read_bytes(), b"\x93NU"]
            )
        )
