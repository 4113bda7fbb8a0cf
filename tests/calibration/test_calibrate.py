"""Calibration on simulated benches, whose truth is known."""

import numpy as np
import pytest
import skrf
import torch
from scenarios import random_gaps, write_touchstone
from scipy.io import savemat

from simtorch import Errors, InputError, SIMStack, calibrate, solve
from simtorch.calibration.measurements import checked_measurements
from simtorch.channels import Rayleigh
from simtorch.nn import PassivityWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PROBES_WL = torch.tensor([[x, y, 8.0] for x in (-2, 2) for y in (-1.5, 1.5)])
SIZE = 2, 4, 2


def built(size=SIZE, lengths=True, **options):
    layers, atoms, _ = size
    options["phase_offsets_rad"] = 0.17 * torch.randn(layers, atoms)
    options["amplitudes"] = 1 - 0.1 * torch.rand(layers, atoms)
    if lengths:
        options["gaps_wl"] = 5 / layers + 0.03 * torch.randn(layers)
        options["shifts_wl"] = 0.03 * torch.randn(layers, 2)
    return SIMStack(*size, **options)


def measure(truth, count=40, snr_db=30):
    """The settings, the measurements and the probes' channels."""
    layers, atoms = len(truth.layers), truth.geometry.sizes[-1]
    phases, probes = (
        6.3 * torch.rand(count, layers, atoms),
        torch.randn(4, atoms, dtype=torch.cfloat),
    )
    clean = probes @ truth.beamformer(phases)
    noise = clean.abs().square().mean().sqrt() * 10 ** (-snr_db / 20)
    return phases, clean + noise * torch.randn_like(clean), probes


def error_db(twin, truth, up_to_phases=False):
    phases = 6.3 * torch.rand(30, len(truth.layers), truth.geometry.sizes[-1])
    own, true = twin.beamformer(phases), truth.beamformer(phases)
    own = own * (true * own.conj()).sum((0, 1)).sgn() if up_to_phases else own
    return 20 * float(((own - true).norm() / true.norm()).log10())


def test_the_twin_is_the_truth_and_reports_the_noise(tmp_path):
    drawn, truth = SIMStack(*SIZE), built()
    phases, measured, probes = measure(truth)
    measured[3, 1, 0], before = torch.nan, drawn.beamformer()
    with pytest.warns(UserWarning, match="1 measured values are NaN"):
        twin = calibrate(drawn, phases, measured, receivers=probes, snr_db=30)
    assert error_db(twin, truth) < -38 < -15 < error_db(drawn, truth)
    assert twin.calibration["held_out_error_db"] == pytest.approx(-30, abs=1.5)
    assert torch.equal(drawn.beamformer(), before)
    assert type(twin) is SIMStack
    assert twin.state_dict().keys() == drawn.state_dict().keys()
    twin.save(tmp_path / "twin.npz")
    loaded = SIMStack.load(tmp_path / "twin.npz")
    assert (loaded.calibration, repr(loaded)) == (twin.calibration, repr(twin))
    assert error_db(loaded, twin) < -100


def test_powers_alone_and_probes_at_positions():
    truth, phases = built(), 6.3 * torch.rand(80, 2, 4)
    powers = truth.field_at(PROBES_WL, torch.eye(2), phases[:, None]).mT.abs() ** 2
    twin = calibrate(SIMStack(*SIZE), phases, powers, probes_wl=PROBES_WL)
    assert error_db(twin, truth, up_to_phases=True) < -40


def test_a_multiport_stack_behind_a_cable():
    gaps = random_gaps([2, 4, 4])
    phases, measured, probes = measure(truth := built(lengths=False, networks=gaps))
    twin = calibrate(SIMStack(*SIZE, networks=gaps), phases, 1j * measured, receivers=probes)
    assert error_db(twin, truth, up_to_phases=True) < -35


def test_a_gain_of_the_bench_is_said_and_marks_the_twin():
    gaps = random_gaps([2, 4, 4])
    phases, measured, probes = measure(built(lengths=False, networks=gaps))
    with pytest.warns(UserWarning, match=r"lie \+\d+ dB|not passive") as said:
        calibrate(SIMStack(*SIZE, networks=gaps), phases, 3 * measured, receivers=probes)
    assert [each.category for each in said] == [UserWarning, PassivityWarning]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "powers"), [(100, False), (300, True)])
def test_the_rate_comes_back(count, powers):
    drawn, truth = SIMStack(), built((4, 36, 4))
    phases, measured, probes = measure(truth, count)
    twin = calibrate(drawn, phases, measured.abs() ** 2 if powers else measured, receivers=probes)
    channels = Rayleigh().sample(drawn.geometry, 4, 32, 0)
    designs = [solve(each, channels) for each in (drawn, twin, truth)]
    rates = [
        each.under_errors(truth, channels, Errors(), draws=1).min_rate.mean() for each in designs
    ]
    assert rates[1] > 0.97 * rates[2] > 2 * rates[0]
    assert designs[1].engine == "compiled"


@pytest.mark.parametrize(
    ("options", "count", "change", "keywords", "message"),
    [
        ({}, 3, lambda y: y[:, :1], {}, "too few"),
        ({}, 40, lambda y: y.conj(), {}, "does not explain"),
        ({"return_loss_db": 3, "gaps_wl": 1}, 40, lambda y: y, {"snr_db": 30}, "above the noise"),
        ({}, 40, lambda y: y + 0.05 * y.abs().mean() * torch.randn(40, 1, 1), {}, "is correlated"),
        ({}, 40, lambda y: y / 100, {}, "lie -4. dB"),
    ],
)
@pytest.mark.filterwarnings("ignore:The m")
def test_doubts_are_said(options, count, change, keywords, message):
    phases, measured, probes = measure(built(lengths=False, **options), count)
    drawn, measured = SIMStack(*SIZE, gaps_wl=options.get("gaps_wl")), change(measured)
    keywords = keywords | {"receivers": probes[: measured.shape[1]]}
    with pytest.warns(UserWarning, match=message):
        calibrate(drawn, phases, measured, unknowns=["phase_offsets_rad", "amplitudes"], **keywords)


def test_files_give_what_arrays_give(tmp_path):
    phases, measured, probes = (each.numpy() for each in measure(built(), 11))
    geometry, named = SIMStack(*SIZE).geometry, {"phases": phases, "measured": measured}
    np.savez(tmp_path / "a.npz", receivers=probes, **named)
    last = {name: np.moveaxis(each, 0, -1) for name, each in named.items()}
    savemat(
        tmp_path / "a.mat", {"theta": last["phases"], "measured": last["measured"], "P": probes}
    )
    np.savetxt(tmp_path / "phases.csv", phases.reshape(11, -1), delimiter=",")
    for index, each in enumerate(measured):
        write_touchstone(tmp_path / f"at_{index}", np.pad(each, ((2, 0), (0, 4))))
    expected = checked_measurements(geometry, phases, measured, probes, None, None)
    for given in (
        (*[tmp_path / "a.npz"] * 3, None, None),
        (*[tmp_path / "a.mat"] * 2, probes, None, None),
        (tmp_path / "phases.csv", tmp_path / "at_*.s6p", probes, None, None),
        (phases, measured.conj(), probes, None, True),
        (phases, [skrf.Network(tmp_path / f"at_{n}.s6p") for n in range(11)], probes, None, None),
    ):
        torch.testing.assert_close(checked_measurements(geometry, *given), expected)
    savemat(tmp_path / "one.mat", {"measured": measured[:, 0].T})
    one = checked_measurements(geometry, phases, tmp_path / "one.mat", probes[:1], None, None)
    torch.testing.assert_close(one.values, expected.values[:, :1])
    with pytest.raises(InputError, match=r"needs one array for measured \[n, R=3, N=2\]"):
        checked_measurements(geometry, phases, tmp_path / "a.npz", probes[:3], None, None)
    with pytest.raises(InputError, match="has 6 ports"):
        checked_measurements(geometry, phases, tmp_path / "at_*.s6p", probes[:3], None, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"receivers": None}, "Say where"),
        ({"probes_wl": PROBES_WL}, "Say where"),
        ({"receivers": None, "probes_wl": PROBES_WL / 2}, "must be above 5"),
        ({"receivers": torch.ones(4, 5)}, r"\[R, M=4\]"),
        ({"phases": torch.rand(9, 2, 4)}, "9 settings, and measurements for 10"),
        ({"phases": 300 * torch.rand(10, 2, 4)}, "like degrees"),
        ({"phases": torch.randint(4, (10, 2, 4))}, "numbers of levels"),
        ({"measured": torch.ones(10, 2, 4)}, r"\[n, R=4, N=2\]"),
        ({"measured": -30 * torch.ones(10, 4, 2)}, "linear powers"),
        ({"measured": torch.zeros(10, 4, 2)}, "nothing but zeros"),
        ({"unknowns": ["gaps"]}, "Did you mean 'gaps_wl'"),
        ({"unknowns": []}, "must list some"),
        (
            {"stack": SIMStack(*SIZE, networks=random_gaps([2, 4, 4])), "unknowns": "gaps_wl"},
            "no effect",
        ),
        ({"stack": "stack.npz"}, "one SIMStack"),
    ],
)
def test_refusals(changes, message):
    arguments = {"stack": SIMStack(*SIZE), "phases": torch.rand(10, 2, 4)}
    arguments |= {"measured": torch.ones(10, 4, 2), "receivers": torch.ones(4, 4)}
    with pytest.raises(InputError, match=message):
        calibrate(**arguments | changes)
