"""Atom tables give the amplitudes that their headers mean, or a message."""

import json
import math
import warnings

import numpy as np
import pytest
import torch
from reference import results
from saving import save_workbook
from scipy.io import savemat

from simtorch import InputError, SIMStack, solve
from simtorch.channels import load_atom, load_atom_table
from simtorch.nn import TableLayer

DEGREES, DECIBELS = [0, 90, 180, 270], [-6, -1, 0, -2]
LINEAR = [10 ** (level / 20) for level in DECIBELS]
RESPONSE = LINEAR * np.exp(1j * np.radians(DEGREES))


def table(header, *columns, delimiter=","):
    rows = (delimiter.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def load(tmp_path):
    def read(text, **keys):
        (tmp_path / "atom.csv").write_text(text, "utf-8")
        return load_atom_table(tmp_path / "atom.csv", **keys)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        table("amplitude_db,phase_deg", DECIBELS, DEGREES),
        table("phase,Insertion loss (dB)", DEGREES, [6, 1, 0, 2]),
        table("phase,loss_db", DEGREES, DECIBELS),
        table("Phase [rad],|S21|", np.radians(DEGREES), LINEAR),
        table("phaseDeg,transmittance", DEGREES, np.square(LINEAR)),
        table("# phase_deg S21dB", DEGREES, DECIBELS, delimiter=" "),
        table("Unit cell, 28 GHz\n\nphase,magnitude\n(deg),(dB)", DEGREES, DECIBELS),
        table("state,phase_deg,dB\n-,,", range(4), DEGREES, DECIBELS),
        table("C,note,phase,S21\nfF,a.u.,deg,dB", *[range(4)] * 2, DEGREES, DECIBELS),
        table("state,phase,magnitude,I\n-,deg,mag,mA", "abcd", DEGREES, LINEAR, range(4)),
        table(
            'state,"phase\n(deg)",dB', ["a", '"b\n\n""2"", 3"', '5" disc', "d"], DEGREES, DECIBELS
        ),
        table("ang_deg(S21) [rad],dB(S21)", np.radians(DEGREES), DECIBELS),
        table("Phase Shift,deg;dB", DEGREES, DECIBELS, delimiter=";"),
        table("Phase (°)   Insertion loss (dB)", DEGREES, [6, 1, 0, 2], delimiter="  "),
        table("Phase (Grad);Betrag", DEGREES, LINEAR, delimiter=";").replace(".", ","),
        table("phase,amplitude", ["0°", "90 deg", 180, 270], ["-6 dB", -1, 0, -2]),
        table(
            ",bias,phase,S11_dB,S21_dB,note", range(4), [5] * 4, DEGREES, [-9] * 4, DECIBELS, "ab c"
        ),
        table(
            'Freq [GHz],Theta [deg],"mag(S(2,1)) []","ang_deg(S(2,1)) [deg]"',
            *([28, "28.0", "", ""], [0] * 4, LINEAR, DEGREES),
        ),
        table("S21 (dB),S21 (deg),S11 (dB),S11 phase", DECIBELS, DEGREES, [-9] * 4, range(4)),
        table("Bias,S11,,S21,\nV,dB,deg,dB,deg", *[range(4)] * 3, DECIBELS, DEGREES),
        table("phase,S21 Log Mag,Current (amps)", DEGREES, DECIBELS, range(4)) + "END\n",
        table("phase,abs(S21)**2,Bias power (mW)", DEGREES, np.square(LINEAR), range(4)),
    ],
)
def test_columns_are_found_by_their_headers(load, text):
    np.testing.assert_allclose(load(text, conjugate=False), [DEGREES, DECIBELS], atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_variables_sheets_and_complex_responses(tmp_path):
    response = LINEAR * np.exp(1j * np.radians([0, 90, 179, -90]))
    savemat(tmp_path / "a.mat", {"amp_dB": DECIBELS, "phase_deg": DEGREES, "bias": [1, 2, 3, 4]})
    rows = [["phase (deg)", "gain (dB)"], *zip(DEGREES, DECIBELS, strict=True)]
    save_workbook(tmp_path / "a.xlsx", notes=[["Measured twice"]], cell=rows)
    for name in ("a.mat", "a.xlsx"):
        np.testing.assert_allclose(load_atom_table(tmp_path / name), [DEGREES, DECIBELS])
    np.savez(tmp_path / "a.npz", S21=response, S11=response / 9)
    (tmp_path / "a.csv").write_text(
        table("re(S11),im(S11),re(S21),im(S21)", *[range(4)] * 2, response.real, response.imag)
    )
    for name in ("a.npz", "a.csv"):
        expected = [[0, 90, 179, -90], DECIBELS]
        np.testing.assert_allclose(
            load_atom_table(tmp_path / name, conjugate=False), expected, atol=1e-12
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ('"ang_deg(S(2,1)) [deg]","dB(S(2,1)) []"', (DEGREES, DECIBELS)),
        ("cang_rad(S21),mag(S21)", (np.radians(DEGREES), LINEAR)),
        ('"re(S(P2:1,P1:1)) []","im(S(P2:1,P1:1)) []"', (RESPONSE.real, RESPONSE.imag)),
        ('"S2,1 [Phase / deg]","S2,1 [Magnitude / dB]"', (DEGREES, DECIBELS)),
        ('"SZmax(1),Zmin(1) [Phase / deg]","SZmax(1),Zmin(1) [dB]"', (DEGREES, DECIBELS)),
    ],
)
def test_a_simulators_table_has_the_sign_of_its_states(load, tmp_path, header, columns):
    degrees, decibels = load(table(header, *columns))
    found = 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))
    np.testing.assert_allclose(found, RESPONSE.conj(), atol=1e-12)
    np.testing.assert_allclose(
        found, load_atom(tmp_path / "atom.csv").transmission[:, 0], atol=1e-12
    )


def test_other_tables_keep_their_sign_unless_told(load):
    for header in "-ang_deg(S21),dB(S21)", "phase_deg,dB(S21)", "S21(DEG),S21(DB)":
        with pytest.warns(UserWarning, match="conjugate=true"):
            assert load(analysers := table(header, DEGREES, DECIBELS))[0].tolist() == DEGREES
    with warnings.catch_warnings(action="error"):
        assert load(analysers, conjugate=True)[0].tolist() == [0, -90, -180, -270]
        assert (
            load(table("Phase Shift,deg;dB", DEGREES, DECIBELS, delimiter=";"))[0].tolist()
            == DEGREES
        )


def test_a_normalised_level_is_said_to_be(load):
    with pytest.warns(UserWarning, match="relative to its peak"):
        found = load(table("phase,dB10normalize(S21)", DEGREES, np.divide(DECIBELS, 2)))
    np.testing.assert_allclose(found, [DEGREES, DECIBELS])


def test_a_column_that_counts_up_is_no_label(load):
    phases, levels = load(table("phase_deg,amplitude_db", range(360), [-1] * 360))
    assert phases.tolist() == list(range(360))
    assert (levels == -1).all()


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (table("", DEGREES, DECIBELS), "atom.phase_column"),
        (table("phase,dB", np.radians(DEGREES), DECIBELS), "atom.phase_unit"),
        (table("phase,transmission", DEGREES, LINEAR), "atom.amplitude_unit"),
        (
            table("Rotation angle (deg),S21 (dB),S21 (deg)", [0, 45, 90, 135], DECIBELS, DEGREES),
            "phase_column",
        ),
        (table("Rotation angle (deg),dB", DEGREES, DECIBELS), "phase_column"),
        (table("phase,Return loss (dB),T", DEGREES, [6, 1, 0, 2], LINEAR), "amplitude_column"),
        (table("phase,Txx,Cross-pol (dB)", DEGREES, LINEAR, DECIBELS), "amplitude_column"),
    ],
)
def test_a_guess_is_said(load, text, key):
    with pytest.warns(UserWarning, match=f"Assumed.*{key}"):
        np.testing.assert_allclose(load(text), [DEGREES, DECIBELS], atol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("phase", "amplitude"), [("c", "a"), (3, 1)])
def test_keys_name_what_the_headers_do_not(load, phase, amplitude):
    text = table("a,b,c", [6, 1, 0, 2], [1, 2, 4, 8], np.radians(DEGREES))
    with pytest.raises(InputError, match=r"1 'a', 2 'b', 3 'c'.*atom\.phase_column"):
        load(text)
    units = {"phase_unit": "rad", "amplitude_unit": "loss_db"}
    found = load(text, phase_column=phase, amplitude_column=amplitude, **units)
    np.testing.assert_allclose(found, [DEGREES, DECIBELS])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("phase,dB\n0,n/a\n90,-1\n180,-2\n", r"atom\.csv: Line 2"),
        ("phase,dB\n0\n90,-1\n180,-2\n", "Line 2"),
        ("phase,dB\nlow,high\n90,-1\n180,-2\n", "Line 2"),
        ("phase,dB\n0,-1\n90,NaN\n180,-2\n", "Line 3"),
        ("0,low\n90,-1\n180,-2\n", "Line 1"),
        ("phase,dB\n0,-1,5\n90,-1,25\n", "Line 2 has 3 values"),
        ("phase_deg,dB\n0,-1\n1.5 rad,-1\n180,-2\n", "mixes degrees and radians"),
        (table("phase,linear", DEGREES, DECIBELS), "Line 2.*negative"),
        (table("phase_rad,dB", DEGREES, DECIBELS), "like degrees"),
        (table("phase,gain_db", DEGREES, [0, 1.5, 2.8, 1.2]), "would amplify.*loss_db"),
        (table("phase,gain_db", DEGREES, [0, 0.2, 0.3, 0.1]), "would amplify"),
        (table("phase,magnitude", DEGREES, [1, 1.5, 0.5, 1]), "would amplify"),
        (table("", DEGREES, [1, 0.6, 0, 0.7]), "atom.amplitude_unit"),
        (table("", DECIBELS, DEGREES), "second column looks like the phases"),
        (table("phase,amplitude (%)", DEGREES, [90, 80, 70, 60]), "percentage"),
        (table("phase,dB,mag", DEGREES, DECIBELS, LINEAR), "'dB' and 'mag' fit alike"),
        (table("Freq,phase,dB", [27, 27, 28, 28], DEGREES, DECIBELS), "one frequency"),
        (table("Freq,phase,dB", ["27 GHz"] * 3 + ["28 GHz"], DEGREES, DECIBELS), "27 GHz, 28 GHz"),
        (table("Frequency / GHz,dB", [26, 27, 28, 29], DECIBELS), "cannot be told"),
        (table("λ (nm),phase,dB", [900, 900, 950, 950], DEGREES, DECIBELS), r"λ \(nm\) varies"),
        (table("phase,dB,note", DEGREES, [0, 0, "x", 0], ['"a\nb"'] * 4), "Line 6"),
        (table("f,phase,dB", [27, 27, 28, 28], DEGREES, DECIBELS), "one frequency"),
        (table('"dB(S(P1:1,P1:1))","ang_deg(S(P2:1,P1:1))"', DECIBELS, DEGREES), "one is a refl"),
        (table("phase,Received power (dBm)", DEGREES, DECIBELS), "not a ratio"),
        (table("Phase (π rad),dB", [0, 0.5, 1, 1.5], DECIBELS), "multiples of pi"),
        (table("state,phase,dB", [1, 2, 3, "Mean"], DEGREES, DECIBELS), "Line 5, 'Mean'"),
    ],
)
def test_what_could_be_misread_is_refused(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_multiples_of_pi_and_percentages(load):
    text = table("phase/pi,T (%)", [0, 0.5, 1, 1.5], 100 * np.square(LINEAR))
    found = load(text, phase_unit="pi", amplitude_column=2, amplitude_unit="power")
    np.testing.assert_allclose(found, [DEGREES, DECIBELS], atol=1e-12)


def test_arrays_over_frequency_are_no_states(tmp_path):
    np.savez(tmp_path / "a.npz", freq=[27, 28], phase_deg=[DEGREES] * 2, mag_db=[DECIBELS] * 2)
    with pytest.raises(InputError, match="one frequency"):
        load_atom_table(tmp_path / "a.npz")


def test_a_state_labelled_like_a_remark_is_not_dropped_unsaid(load):
    with pytest.warns(UserWarning, match="line 2 .* remove its #"):
        load(table("state,phase,dB", ["#1", 2, 3, 4], DEGREES, DECIBELS))


def test_phases_that_a_table_lacks_are_remarked_on():
    stack = SIMStack(1, 4, 1, layer=lambda size: TableLayer(size, [40, 220], [-1, -2]))
    with warnings.catch_warnings(action="error"):
        solve(stack, 1e-4 * torch.ones(1, 4), "equal_random", bits=1)
    with pytest.warns(UserWarning, match="90 degrees from any.*set bits"):
        solve(stack, 1e-4 * torch.ones(1, 4), "equal_random", bits=2)


def amplitudes(layer, degrees):
    return layer.double().response(torch.tensor(degrees).double().deg2rad()).abs().tolist()


def test_a_null_stays_a_null_and_does_not_spread(load):
    layer = TableLayer(1, *load(table("phase_deg,magnitude", DEGREES, [1, 0.6, 0, 0.7])))
    assert amplitudes(layer, DEGREES) == pytest.approx([1, 0.6, 0, 0.7], abs=1e-9)
    assert 0.15 < amplitudes(layer, [135])[0] < 0.45


def test_a_layer_amplifies_only_when_asked_to():
    with pytest.raises(InputError, match="allow_gain"):
        TableLayer(1, DEGREES, [0, 2, -1, -1])
    with pytest.warns(UserWarning, match="cut to 1"):
        assert max(amplitudes(TableLayer(1, DEGREES, [0, 0.1, -1, -1]), range(360))) < 1 + 1e-12
    active = TableLayer(1, DEGREES, [0, 20 * math.log10(2), -1, -1], allow_gain=True)
    assert amplitudes(active, [90]) == pytest.approx([2])


def test_tables_on_the_command_line(run, tmp_path):
    (tmp_path / "a.csv").write_text(table('x,"S(2,1) [a.u.]"', DEGREES, [1, 2, 0, 0.5]))
    keys = ["atom.phase_column=1", "atom.amplitude_column=S(2,1) [a.u.]", "atom.allow_gain=true"]
    arguments = ["atom=table", "atom.file=a.csv", "atom.amplitude_unit=linear", *keys]
    folder, output = run("train", "a", "schemes=[gp_random]", *arguments)
    stored = results(folder)
    assert "amplitudes of 0 to 2" in output
    assert stored["config"]["atom"]["amplitude_db"] == pytest.approx(
        [0, 6.0206, -300, -6.0206], 1e-4
    )

    # Format 1 could hold such a table without the key.
    del stored["config"]["atom"]["allow_gain"]
    (folder / "results.json").write_text(json.dumps(stored))
    later = ["run=a", "schemes=[gp_random]", "errors.phase_std_deg=0"]
    again, output = run("evaluate", "b", *later, scenario=[])
    assert "atoms that amplify" in output
    assert results(again)["robustness"]["gp_random"]["phase_errors"] == pytest.approx(
        stored["schemes"]["gp_random"]["min_rate"], rel=1e-4
    )
