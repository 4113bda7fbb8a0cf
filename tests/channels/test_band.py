"""Channels across a band and between two stacks, from models and from files."""

import re
import warnings

import numpy as np
import pytest
import reference
import torch
from saving import GEOMETRY, load, saved

from simtorch import InputError, SIMStack
from simtorch.channels import Kronecker, LineOfSight, Rayleigh, Rician, load_channels

SQUARE = SIMStack(1, 4, 1).geometry
OFFSETS = np.linspace(-3e8, 3e8, 7)
BAND = 28e9 + OFFSETS
RANDOM = np.random.default_rng(2)
GAINS = 1e-4 * RANDOM.standard_normal((12, 6, 5, 2)) @ [1, 1j]  # users, atoms and paths
DELAYS = RANDOM.uniform(0, 2e-8, (12, 5))
CFR = np.einsum("ump,upf->umf", GAINS, np.exp(-2j * np.pi * DELAYS[..., None] * OFFSETS))
IN_BAND = CFR.conj().reshape(4, 3, 6, 7).transpose(0, 3, 1, 2)


def quietly(path, **options):
    with warnings.catch_warnings(action="error"):
        return load(path, frequencies_hz=BAND, **{"conjugate": True} | options)


def correlation(model):
    """Of each subcarrier with the carrier, and each one's power."""
    channels = model.sample(SQUARE, 1, 1500, 0, frequencies_hz=BAND).numpy()[:, :, 0]
    channels /= reference.path_gains(1) ** 0.5
    return (channels * channels[:, 3:4].conj()).mean((0, 2)), (abs(channels) ** 2).mean((0, 2))


def test_taps_correlate_the_subcarriers_as_their_profile_says():
    delays, powers = np.array([0, 1e-9, 4e-9]), np.array([4, 2, 1]) / 7
    model = Rayleigh(tap_delays_s=list(delays), tap_powers_db=list(10 * np.log10(powers) + 9))
    found, power = correlation(model)
    expected = np.exp(2j * np.pi * OFFSETS[:, None] * delays) @ powers
    np.testing.assert_allclose(found, expected, atol=0.05)
    np.testing.assert_allclose(power, 1, atol=0.05)


def test_a_delay_spread_alone_is_an_exponential_profile():
    found, _ = correlation(Rayleigh(delay_spread_s=5e-10))
    np.testing.assert_allclose(found, 1 / (1 - 2j * np.pi * OFFSETS * 5e-10), atol=0.07)


@pytest.mark.parametrize("kind", [Rayleigh, Rician])
def test_the_carrier_has_the_narrowband_channel(kind):
    model = kind(delay_spread_s=1e-8, region_m=[[-5, 5], [-5, 5], [5, 9]])
    wide = model.sample(SQUARE, 1, range(2, 5), 0, torch.cdouble, frequencies_hz=BAND)
    np.testing.assert_allclose(wide[:, 3], model.sample(SQUARE, 1, 5, 0, torch.cdouble)[2:])


def test_a_line_of_sight_squints():
    place, model = np.array([6.0, 1, 8]), LineOfSight(positions_m=[[6, 1, 8]])
    channels = model.sample(SQUARE, 1, 1, 0, torch.cdouble, frequencies_hz=BAND)[0, :, 0].numpy()
    distances = np.linalg.norm(place - reference.atoms(2, 2, 5), axis=1)
    expected = np.exp(2j * np.pi * BAND[:, None] * (distances - distances[0]) / 3e8)
    np.testing.assert_allclose(np.exp(1j * np.angle(channels / channels[:, :1])), expected)


@pytest.mark.parametrize("base", [LineOfSight, Rayleigh, Rician])
def test_a_subclass_with_its_own_draw_is_not_passed_over(base):
    class Weak(base):
        def draw(self, *arguments):
            return super().draw(*arguments) / 100

    with pytest.warns(UserWarning, match="no draw_band of its own"):
        wide = Weak().sample(SQUARE, 1, 2, 0, frequencies_hz=BAND)
    assert torch.equal(wide[:, 3], Weak().sample(SQUARE, 1, 2, 0))


def test_kronecker_channels_have_both_correlations():
    receive, own = SIMStack(1, 9, 1).geometry, np.array([[1, 0.6j], [-0.6j, 1]])
    model = Kronecker(distance_m=10, transmit_correlation=np.kron(own, np.eye(2)))
    channels = model.sample(SQUARE, receive, 1500, 0).numpy() / (1e-3 * 10**-3.5) ** 0.5
    adjoint = channels.conj().swapaxes(1, 2)
    isotropic = reference.correlation(reference.atoms(3, 3))
    np.testing.assert_allclose((channels @ adjoint).mean(0) / 4, isotropic, atol=0.05)
    np.testing.assert_allclose((adjoint @ channels).mean(0) / 9, np.kron(own, np.eye(2)), atol=0.04)


@pytest.mark.parametrize(
    "arrays",
    [
        {"H": CFR[:, None, None, :, None], "frequencies": OFFSETS - 5e7},  # Sionna's cfr
        {"channel": CFR[:, None], "freq_ghz": BAND / 1e9},  # DeepMIMO
        {"H": IN_BAND.conj(), "subcarriers": np.arange(7)},
        {"H": np.stack([CFR.real, CFR.imag], -1)},
        {"a": GAINS[:, None, None, ..., None], "tau": DELAYS[:, None]},  # Sionna's cir
        {"coeff": GAINS, "delay": DELAYS[:, None].repeat(6, 1)},  # QuaDRiGa
    ],
)
def test_files(tmp_path, arrays):
    np.savez(tmp_path / "h.npz", **arrays)
    np.testing.assert_allclose(quietly(tmp_path / "h.npz", source="simtorch"), IN_BAND)


def test_named_paths_in_our_own_convention_of_which_some_are_absent(tmp_path):
    gains, delays = np.dstack([GAINS, 0 * GAINS]), np.hstack([DELAYS, np.nan * DELAYS])
    np.savez(tmp_path / "h.npz", g=gains.conj(), t=delays)
    found = quietly(tmp_path / "h.npz", axes="UMP", delays="t", conjugate=False)
    np.testing.assert_allclose(found, IN_BAND)


def test_a_table_with_a_column_of_subcarriers(tmp_path):
    rows = [f"{u},{m},{f},{h.real},{h.imag}" for (u, m, f), h in np.ndenumerate(CFR)]
    (tmp_path / "h.csv").write_text("\n".join(["user,atom,subcarrier,re,im", *rows]))
    np.testing.assert_allclose(quietly(tmp_path / "h.csv"), IN_BAND)


def test_a_table_with_a_column_of_delays(tmp_path):
    entries = np.ndenumerate(GAINS)
    rows = [f"{u},{m},{p},{DELAYS[u, p]},{h.real},{h.imag}" for (u, m, p), h in entries]
    (tmp_path / "h.csv").write_text("\n".join(["user,atom,path,delay,re,im", *rows]))
    np.testing.assert_allclose(quietly(tmp_path / "h.csv"), IN_BAND)


def test_the_axes_choose_the_variable(tmp_path):
    np.savez(tmp_path / "h.npz", a=np.stack([0 * GAINS, GAINS], -1), tau=DELAYS)
    np.testing.assert_allclose(
        quietly(tmp_path / "h.npz", axes="UMPI", index=1, source="simtorch"), IN_BAND
    )


@pytest.mark.parametrize(
    ("arrays", "options", "kind", "message"),
    [
        ({"H": CFR[..., :5]}, {}, InputError, "set band.subcarriers=5"),
        ({"H": CFR[..., 0]}, {}, InputError, "flat, set channel.axes=UM"),
        ({"H": GAINS}, {"axes": "UMP"}, InputError, "channel.delays"),
        ({"a": GAINS, "tau": 1e9 * DELAYS}, {}, InputError, "in seconds"),
        ({"H": CFR[..., 0]}, {"axes": "UM"}, UserWarning, "the same on all subcarriers"),
        ({"H": CFR, "freq": OFFSETS / 4}, {}, UserWarning, "band.width_hz"),
        ({"H": IN_BAND[0]}, {}, UserWarning, "realisations of flat fading"),
        ({"H": CFR[:3]}, {}, UserWarning, "no subcarriers, set channel.axes=KMB"),
        ({"H": CFR, "freq": OFFSETS + 3.5e9}, {}, UserWarning, "hardware.frequency_hz"),
        ({"cfr": CFR}, {"conjugate": False}, UserWarning, "conjugate=true"),
        ({"a": GAINS, "tau": DELAYS}, {"conjugate": False}, UserWarning, "conjugate=true"),
    ],
)
def test_what_a_band_cannot_take_for_granted(tmp_path, arrays, options, kind, message):
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.raises(kind, match=message):
        quietly(tmp_path / "h.npz", **options)


def test_a_file_between_two_stacks(tmp_path):
    between = GAINS[:4].transpose(2, 0, 1)
    found = load_channels(saved(tmp_path, GAINS[:4]), GEOMETRY, SQUARE, axes="KMB", order="column")
    np.testing.assert_allclose(found, between[:, [0, 2, 1, 3]][..., [0, 2, 4, 1, 3, 5]], 1e-6)
    with pytest.raises(InputError, match=r"receive\.M"):  # twelve atoms are no three stacks
        load_channels(saved(tmp_path, GAINS[..., 0]), GEOMETRY, SQUARE)


@pytest.mark.parametrize(
    ("names", "axes", "message"),
    [
        ("G", None, "does not fit receive.M=4 and M=6. As it is, it would fit with receive.M=3"),
        ("G", "KM", "with receive.M=4 and M=6. .* K receiving atoms"),
        ("GW", None, "No variable fits receive.M and M.* all receiving atoms"),
    ],
)
def test_messages_between_two_stacks_name_the_receiving_atoms(tmp_path, names, axes, message):
    np.savez(tmp_path / "g.npz", **dict.fromkeys(names, GAINS[:3, :, 0]))
    with pytest.raises(InputError, match=message) as refusal:
        load_channels(tmp_path / "g.npz", GEOMETRY, SQUARE, axes=axes)
    assert not re.search("K=|K and M|users", str(refusal.value))
