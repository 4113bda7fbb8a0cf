"""One atom, saved as analysers and simulators save it, and read back."""

import numpy as np
import pytest
import skrf

from simtorch import InputError
from simtorch.channels import load_atom

GHZ, BIAS = np.array([27.0, 28.0, 29.0]), [0.5, 2.0, 10.0]
DELAY_NS = np.array([[0.011], [0.02], [0.031]])
S21 = np.array([[0.9], [0.6], [0.8]]) * np.exp(-2j * np.pi * GHZ * DELAY_NS)  # a delay lags
S11, S22 = 0.1j * S21, -0.05 * S21
PARTS = {
    "mag": abs(S21),
    "dB": 20 * np.log10(abs(S21)),
    "deg": np.angle(S21, deg=True),
    "rad": np.angle(S21),
    "re": S21.real,
    "im": S21.imag,
}


def touchstone(folder, state, unit="GHz", gigahertz=GHZ, ohms=50, gain=1, **options):
    frequency = skrf.Frequency.from_f(gigahertz, "GHz")
    frequency.unit = unit
    matrix = gain * np.array([[S11, S21], [S21, S22]])[:, :, state].transpose(2, 0, 1)
    network = skrf.Network(frequency=frequency, s=matrix, z0=ohms)
    network.comments = f"Parameters = {{bias={BIAS[state]}; height=1.5}}"
    path = folder / f"cell_{BIAS[state]:g}V.s2p"
    path.write_text(network.write_touchstone("cell", return_string=True, **options))
    return path


def cst(path, name, values, old=False, biases=BIAS):
    lines = []
    for bias, row in zip(biases, values, strict=False):
        if old:
            lines += [f"    Frequency / GHz        S2,1 (bias={bias})/{name}", "-" * 70]
        else:
            lines += [f"#Parameters = {{bias={bias}; h=1}}"]
            lines += [f'#"Frequency / GHz"\t"SZmax(1),Zmin(1) ({bias}) [{name}]"', "#" + "-" * 50]
        lines += [f"{f}\t{value}" for f, value in zip(GHZ, row, strict=True)] + [""] * old
    path.write_text("\r\n".join(lines))
    return path


def header(part):
    function = {"deg": "ang_deg", "rad": "ang_rad"}.get(part, part)
    return f"{function}(S(Port2:1,Port1:1)) [{part * (function != part)}]"


def hfss(path, parts, wide=False):
    if wide:
        names = [f"{header(part)} - bias='{bias}V'" for part in parts for bias in BIAS]
        names, columns = ["Freq [GHz]", *names], [GHZ, *np.vstack([PARTS[p] for p in parts])]
    else:
        names = ["bias [V]", "Freq [GHz]", *map(header, parts)]
        columns = [np.repeat(BIAS, 3), np.tile(GHZ, 3), *(PARTS[part].ravel() for part in parts)]
    top = ",".join(f'"{name}"' for name in names)
    np.savetxt(path, np.transpose(columns), "%.12g", ",", header=top, comments="")
    return path


def assert_is_the_atom(atom):
    np.testing.assert_allclose(atom.frequencies_hz, GHZ * 1e9)
    np.testing.assert_allclose(atom.transmission, S21.conj(), atol=1e-9)


@pytest.mark.parametrize(
    "options", [{"form": "ri"}, {"form": "db", "unit": "MHz"}, {"form": "ma", "unit": "Hz"}]
)
@pytest.mark.parametrize("naming", ["folder", "pattern", "list"])
def test_touchstone(tmp_path, options, naming):
    paths = [touchstone(tmp_path, state, **options) for state in range(3)]
    atom = load_atom({"folder": tmp_path, "pattern": tmp_path / "cell_*.s2p"}.get(naming, paths))
    assert_is_the_atom(atom)
    np.testing.assert_allclose(atom.ports(28e9)[1:], np.conj([S11, S22])[..., 1], atol=1e-9)
    assert atom.settings == {"file": [path.name for path in paths], "bias": BIAS}


def test_the_options(tmp_path):
    paths = [touchstone(tmp_path, state) for state in range(3)]
    assert not load_atom(paths, reflections=False).reflects
    np.testing.assert_allclose(load_atom(paths, ports=[2, 1]).reflection, S22.conj())
    with pytest.warns(UserWarning, match="set conjugate=True"):
        np.testing.assert_allclose(load_atom(paths, conjugate=False).transmission, S21)


def test_a_delay_turns_the_phase_as_a_gap_does(tmp_path, caplog):
    """The diffraction across a gap d carries exp(+j 2 pi d / wavelength)."""
    with caplog.at_level("INFO"):
        atom = load_atom(hfss(tmp_path / "cell.csv", ["mag", "deg"]))
    through = atom.ports(28.3e9)[0]
    np.testing.assert_allclose(through / abs(through), np.exp(2j * np.pi * 28.3 * DELAY_NS[:, 0]))
    assert "phases were negated" in caplog.text


@pytest.mark.parametrize(
    ("old", "names"),
    [
        (False, {"dB": "Magnitude", "deg": "Phase"}),
        (False, {"mag": "Magnitude", "deg": "Phase"}),
        (False, {"re": "Real Part", "im": "Imaginary Part"}),
        (True, {"dB": "abs,dB", "deg": "arg,degrees"}),
    ],
)
def test_cst(tmp_path, old, names):
    atom = load_atom([cst(tmp_path / f"{p}.txt", name, PARTS[p], old) for p, name in names.items()])
    assert_is_the_atom(atom)
    assert atom.settings == {"bias": BIAS}
    assert not atom.reflects


@pytest.mark.parametrize("end", ["\r", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_any_line_ends_and_encoding(tmp_path, end, encoding):
    halves = [cst(tmp_path / f"{part}.txt", part, PARTS[part]) for part in ("dB", "deg")]
    for paths in halves, [touchstone(tmp_path, state) for state in range(3)]:
        for path in paths:
            path.write_text(path.read_text(), encoding, newline=end)
        assert_is_the_atom(load_atom(paths))


def test_halves_are_paired_by_their_settings(tmp_path):
    magnitudes = cst(tmp_path / "a.txt", "Magnitude", PARTS["dB"])
    phases = cst(tmp_path / "b.txt", "Phase", PARTS["deg"][::-1], biases=BIAS[::-1])
    assert_is_the_atom(load_atom([magnitudes, phases]))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("parts", [["mag", "deg"], ["dB", "rad"], ["re", "im"]])
def test_hfss(tmp_path, parts, wide):
    atom = load_atom(hfss(tmp_path / "cell.csv", parts, wide))
    assert_is_the_atom(atom)
    assert atom.settings == ({"bias": [f"{b}V" for b in BIAS]} if wide else {"bias [V]": BIAS})


def test_a_reflection_alone_is_read_with_a_warning(tmp_path):
    path = hfss(tmp_path / "cell.csv", ["mag", "deg"])
    path.write_text(path.read_text().replace("Port2", "Port1"))
    with pytest.warns(UserWarning, match="is a reflection"):
        assert_is_the_atom(load_atom(path))


def version_2(folder, state, keywords, entries, option="# GHz S RI R 50", remark=""):
    columns = [part for entry in entries for part in (entry[state].real, entry[state].imag)]
    rows = (" ".join(map(str, row)) for row in zip(GHZ, *columns, strict=True))
    head = "[Version] 2.0", option, remark, "[Number of Ports] 2", *keywords, "[Network Data]"
    path = folder / f"cell_{state}.ts"
    path.write_text("\n".join([*head, *rows, "[End]"]))
    return path


@pytest.mark.parametrize("half", ["Lower", "Upper"])
@pytest.mark.parametrize("order", ["12_21", "21_12"])
def test_touchstone_with_half_a_matrix(tmp_path, half, order):
    keywords = f"[Two-Port Data Order] {order}", f"[Matrix Format] {half}"
    assert_is_the_atom(
        load_atom([version_2(tmp_path, s, keywords, [S11, S21, S22]) for s in range(3)])
    )


@pytest.mark.parametrize(
    ("remarks", "settings"),
    [
        (["! C = 500 fF", "! C = 1.2 pF"], {"C": ["500 fF", "1.2 pF"]}),
        (["! bias=0, temp=25", "! bias=2, temp=25"], {"bias": [0, 2]}),
        (["! bias\t=\t0", "! bias\t=\t2"], {"bias": [0, 2]}),
        (["! a=1 V=2", "! a=3 V=4"], {"a": [1, 3], "V": [2, 4]}),
        (["! bias=0,5V", "! bias=1,5V"], {"bias": ["0,5V", "1,5V"]}),
    ],
)
def test_settings_in_comments(tmp_path, remarks, settings):
    for state, remark in enumerate(remarks):
        version_2(tmp_path, state, [], [S11, S21, S21, S22], remark=remark)
    assert load_atom(tmp_path).settings == {"file": ["cell_0.ts", "cell_1.ts"]} | settings


def test_negative_biases_are_sorted_as_numbers(tmp_path):
    names = ["cell_-10V.s2p", "cell_-5V.s2p", "cell_2V.s2p"]
    for state, name in enumerate(names):
        touchstone(tmp_path, state).rename(tmp_path / name)
    assert load_atom(tmp_path).settings["file"] == names


def test_hfss_db10(tmp_path, monkeypatch):
    monkeypatch.setitem(PARTS, "dB10", 10 * np.log10(abs(S21)))
    assert_is_the_atom(load_atom(hfss(tmp_path / "cell.csv", ["dB10", "deg"])))


def test_doubtful_ports_are_remarked_on(tmp_path):
    with pytest.warns(UserWarning, match="next to nothing"):
        load_atom([touchstone(tmp_path, state, gain=1e-4) for state in range(3)])
    with pytest.warns(UserWarning, match="is a reflection"):
        load_atom([touchstone(tmp_path, state, gain=2) for state in range(3)], ports=[1, 1])


def long_table(path, columns, order=slice(None)):
    """With a row for each state and frequency. A column is a part's name, or anything [3, 3]."""
    cells = [
        np.broadcast_to(PARTS.get(c, c) if isinstance(c, str) else c, (3, 3))
        for c in columns.values()
    ]
    rows = np.array([each.ravel().astype(str) for each in cells]).T[order]
    path.write_text("\n".join(map(",".join, [columns, *rows])), "utf-8")
    return path


SWEEP = {"bias [V]": np.c_[BIAS], "Freq [GHz]": GHZ}
CURVES = {"dB(S21)": "dB", "ang_deg(S21)": "deg"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "order", [slice(None), [0, 3, 6, 1, 4, 7, 2, 5, 8], [4, 0, 8, 2, 3, 7, 1, 5, 6]]
)
@pytest.mark.parametrize(
    "columns",
    [
        {"bias(V)": np.c_[BIAS], "Freq(Hz)": 1e9 * GHZ, "S21(DB)": "dB", "S21(DEG)": "deg"},
        SWEEP | {"Magnitude(dB)": "dB", "Phase(deg)": "deg"},
        SWEEP | {"Magnitude (dB)": "dB", "Phase (deg)": "deg", "S11 (dB)": -30, "S11 (deg)": 0},
        *(
            {name: np.c_[BIAS], "Freq [GHz]": GHZ} | CURVES
            for name in ("Bias level [V]", "Target phase [deg]", "Transistor bias [V]")
        ),
        SWEEP | {"S43(DB)": "dB", "S43(DEG)": "deg"},
        SWEEP | {"S_31 re": "re", "S_31 im": "im"},
        SWEEP | {"mag(S21)": "mag", "ang_deg(S21) [rad]": "rad"},
        SWEEP | CURVES | {"design frequency [GHz]": 28, "lambda [mm]": 10.7},
        {"r": np.c_[BIAS], "lambda (mm)": 300 / GHZ} | CURVES,
        {"r": np.c_[BIAS], "Wavelength [µm]": 3e5 / GHZ} | CURVES,
    ],
)
def test_headers_of_analysers_and_other_programs(tmp_path, columns, order):
    atom = load_atom(long_table(tmp_path / "cell.csv", columns, order))
    (biases,) = atom.settings.values()
    atom.transmission = atom.transmission[np.argsort(biases)]
    assert_is_the_atom(atom)


@pytest.mark.parametrize(
    "others",
    [
        {"Delay(ns)": np.arange(9).reshape(3, 3) / 7},
        {"T": [[25, 25, 26], [26, 25, 26], [26, 26, 25]], "index": np.arange(9).reshape(3, 3)},
        {"mag(Zo(1)) [ohm]": [376, 377, 378]},
        {"lambda [mm]": 300 / GHZ},
        {"dB(GainTotal)": GHZ, "S21 Group Delay (ns)": DELAY_NS},
    ],
)
def test_a_column_that_is_left_out_is_named(tmp_path, others):
    with pytest.warns(UserWarning, match="varies, and is left out") as said:
        atom = load_atom(long_table(tmp_path / "cell.csv", SWEEP | others | CURVES))
    assert sorted(str(each.message).split(" in ")[0] for each in said) == sorted(others)
    assert atom.settings == {"bias [V]": BIAS}
    assert_is_the_atom(atom)


@pytest.mark.parametrize("column", [{"Theta [deg]": [0, 20, 40]}, {"x": 1e9 * GHZ}])
def test_a_setting_that_cannot_be_chosen_is_remarked_on(tmp_path, column):
    with pytest.warns(UserWarning, match="is taken as a setting"):
        load_atom(long_table(tmp_path / "cell.csv", {"bias": np.c_[BIAS]} | column | CURVES))


def test_hfss_with_a_column_for_each_frequency(tmp_path):
    names = [f"{header(part)} - Freq='{f:g}GHz'" for part in ("dB", "deg") for f in GHZ]
    top = ",".join(f'"{name}"' for name in ["bias", *names])
    rows = np.c_[BIAS, PARTS["dB"], PARTS["deg"]]
    np.savetxt(tmp_path / "cell.csv", rows, "%.12g", ",", header=top, comments="")
    assert_is_the_atom(load_atom(tmp_path / "cell.csv"))


def test_a_second_copy_of_an_export_changes_nothing(tmp_path):
    for name, part in {"a": "dB", "b": "deg", "c": "deg"}.items():
        cst(tmp_path / f"{name}.txt", part, PARTS[part])
    assert_is_the_atom(load_atom(tmp_path / "*.txt"))
    cst(tmp_path / "c.txt", "deg", PARTS["deg"] + 5)
    with pytest.raises(InputError, match=r"b\.txt and .*c\.txt have the phase"):
        load_atom(tmp_path / "*.txt")


@pytest.mark.parametrize(
    "head",
    [
        "#",
        "# GHz MA R 50",
        "# r 50 ma s ghz ! any order",
        "# S",
        "[Version] 2.1\n# MA\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
        "[Begin Information]\n[Vendor] 12\n[End Information]\n[Network Data]",
    ],
)
def test_touchstone_options_in_any_order_or_none(tmp_path, head):
    for state, (size, angle) in enumerate(zip(PARTS["mag"], PARTS["deg"], strict=True)):
        rows = (f"{f} 0 0 {m} {a} {m} {a} 0 0" for f, m, a in zip(GHZ, size, angle, strict=True))
        (tmp_path / f"{state}.s2p").write_text("\n".join([head, *rows]))
    assert_is_the_atom(load_atom(tmp_path))


def edited(path, old, new):
    path.write_text(path.read_text().replace(old, new))
    return path


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda at: touchstone(at, 0), "2 to 4096 states"),
        (lambda at: [touchstone(at, 0)] * 2, "once"),
        (lambda at: at / "nothing_*.s2p", "nothing_"),
        (
            lambda at: [touchstone(at, 0), touchstone(at, 1, gigahertz=GHZ + 1)],
            "frequencies do not match.*cell_0.5V.*cell_2V",
        ),
        (lambda at: [touchstone(at, 0), touchstone(at, 1, ohms=377)], "references do not match"),
        (lambda at: [touchstone(at, 0), touchstone(at, 1, gain=3)], "state 1 .*cell_2V.* active"),
        (lambda at: [touchstone(at, 0), edited(touchstone(at, 1), "#", "!")], "units are unknown"),
        (lambda at: [touchstone(at, 0), edited(touchstone(at, 1), "28.0", "x")], "cell_2V"),
        (lambda at: edited(touchstone(at, 0), " S ", " Y "), "Y-parameters"),
        (
            lambda at: [
                version_2(at, state, [f"[Reference] 50 {ohms}"], [S11, S21, S21, S22])
                for state, ohms in enumerate([50, 377])
            ],
            "references do not match: at port 2",
        ),
        (lambda at: cst(at / "a.txt", "Phase", PARTS["deg"]), "only the phase"),
        (lambda at: edited(touchstone(at, 0), "GHz", "GHz MHz"), "option line has MHZ"),
        (
            lambda at: edited(long_table(at / "a.csv", SWEEP | CURVES), "2.0,28", "2.O,28"),
            r"Line 6 of bias \[V\]: '2.O'",
        ),
        (
            lambda at: long_table(at / "a.csv", SWEEP | CURVES | {"Freq [GHz]": GHZ + DELAY_NS}),
            r"frequencies do not match: .*bias \[V\]=0.5 .*bias \[V\]=2 ",
        ),
        (
            lambda at: long_table(at / "a.csv", {"lambda": 300 / GHZ} | CURVES),
            "wavelength 'lambda' has no unit",
        ),
        (
            lambda at: [
                cst(at / "a.txt", "Magnitude", PARTS["dB"]),
                cst(at / "b.txt", "Phase", PARTS["deg"][:2]),
            ],
            "state 2 .*bias=10.* only the magnitude",
        ),
        (lambda at: edited(cst(at / "a.txt", "Phase", PARTS["deg"]), "28.0\t", ""), "Line 5"),
        (lambda at: edited(hfss(at / "a.csv", ["mag", "deg"]), "[GHz]", ""), "unit of frequency"),
        (
            lambda at: edited(hfss(at / "a.csv", ["mag", "deg"]), "\n10,", "\n2,"),
            "several values for one state",
        ),
    ],
)
def test_refusals(tmp_path, save, message):
    with pytest.raises(InputError, match=message):
        load_atom(save(tmp_path)).ports(28e9)
