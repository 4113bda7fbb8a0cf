"""Imperfect hardware through the commands: from an atom's file to a table of states."""

import numpy as np
import pytest
import reference
from reference import TINY_RUN, results, table
from scipy.io import loadmat

from simtorch.experiments.config.checking import checked

pytestmark = pytest.mark.usefixtures("unrendered")

CELL = """\
bias [V],Freq [GHz],mag(S21),ang_deg(S21)
0,27,0.9,-10
0,29,0.9,-30
1.5,27,0.6,-100
1.5,29,0.8,-120
4,27,0.8,-220
4,29,0.8,-240
"""
AT_28_GHZ = {"0.0": (0.9, 20), "1.5": (0.7, 110), "4.0": (0.8, 230)}
STATES = "atom=states", "atom.file=cell.csv"
ACTIVE = "L=2", "hardware.thickness_wl=0.4"


@pytest.fixture(autouse=True)
def _cell(tmp_path):
    (tmp_path / "cell.csv").write_text(CELL)


def test_the_exported_biases_give_the_reported_rates(execute, command, tmp_path):
    folder, _ = execute("train", "a", *STATES, "schemes=[robust]")
    (tmp_path / "cell.csv").unlink()  # the folder is complete without it
    assert command("export", folder)[0] == 0
    responses = np.zeros((6, 2, 2, 2), complex)
    for row in table(folder / "export" / "robust_states.csv"):
        amplitude, degrees = AT_28_GHZ[row["bias [V]"]]
        assert [float(row["amplitude"]), float(row["phase_deg"])] == pytest.approx(
            [amplitude, degrees]
        )
        place = tuple(int(row[key]) for key in ("realization", "layer", "row", "column"))
        responses[place] = amplitude * np.exp(1j * np.radians(degrees))
    (between, feed), each = reference.matrices(2, 2, 2), responses.reshape(6, 2, 4, 1)
    effective = np.load(folder / "channels.npy") @ (each[:, 1] * (between @ (each[:, 0] * feed)))
    stored = loadmat(folder / "export" / "run.mat", simplify_cells=True)
    rates = np.log2(1 + reference.sinr(effective, stored["robust"]["radiated_w"]))
    expected = results(folder)["schemes"]["robust"]["min_rate"]
    assert rates.min(1).mean() == pytest.approx(expected)
    biases = stored["atom_states"]["bias_V"][stored["robust"]["states"].astype(int)]
    np.testing.assert_allclose(np.interp(biases, [0, 1.5, 4], [0.9, 0.7, 0.8]), abs(each[..., 0]))

    again = "run=a", "schemes=[robust]", "errors.phase_std_deg=0"
    rescored = results(execute("evaluate", "b", *again, scenario=())[0])["robustness"]["robust"]
    assert rescored["phase_errors"] == pytest.approx(expected)


def test_a_sweep_takes_the_states_at_each_frequency(command, tmp_path):
    swept = "hardware.frequency_hz=27e9,29e9", "schemes=[joint]", "hydra.sweep.dir=s"
    code, output = command("train", "-m", *TINY_RUN, *STATES, *swept)
    assert code == 0, output
    assert list(table(tmp_path / "s" / "sweep.csv")[0])[:2] == ["hardware.frequency_hz", "scheme"]
    stored = [results(path.parent) for path in sorted(tmp_path.glob("s/*/results.json"))]
    middle = [np.hypot(*each["config"]["atom"]["states"]["transmission"][1]) for each in stored]
    assert middle == pytest.approx([0.6, 0.8])


def test_a_sweep_over_atoms_names_their_files(command, tmp_path):
    (tmp_path / "other.csv").write_text(CELL.replace("0.9", "0.5"))
    swept = "atom.file=cell.csv,other.csv", "schemes=[joint]", "hydra.sweep.dir=s"
    assert command("train", "-m", *TINY_RUN, "atom=states", *swept)[0] == 0
    rows = [row for row in table(tmp_path / "s" / "sweep.csv") if row["scheme"] == "joint"]
    assert [row["atom.file"] for row in rows] == ["cell.csv", "other.csv"]
    assert float(rows[0]["min_rate"]) > float(rows[1]["min_rate"])


def test_a_run_is_not_taken_for_one_with_another_atom(run, command, tmp_path):
    run("train", "a", *STATES, "schemes=[joint]")
    run("evaluate", "b", "run=a", *STATES, "schemes=[joint]", scenario=())
    assert "not x.csv" in command("evaluate", "run=a", "atom=states", "atom.file=x.csv")[1]
    (tmp_path / "cell.csv").write_text(CELL.replace("0.9", "0.5"))
    again = command("train", *TINY_RUN, *STATES, "schemes=[joint]", "hydra.run.dir=a")
    assert "the input data have changed" in again[1]


def test_an_own_scheme_named_robust_stays_its_own(run, module):
    module("mine", "def flat(p): return p.solution(p.zero_phases(), p.equal_shares())")
    folder, _ = run("evaluate", "a", "schemes=[robust]", "+solvers.robust._target_=mine.flat")
    assert not np.load(folder / "solutions" / "robust.npz")["phases"].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*STATES, "hardware.frequency_hz=30e9"], "from 27 to 29 GHz, and not at 30 GHz"),
        (["atom=states"], "atom.file"),
        (["atom.file=cell.csv"], "With atom=states, only the file's own"),
        (["hardware.diffraction=passive"], "band_limited"),
        (["hardware.return_loss_db=-15"], "return_loss_db"),
    ],
)
def test_refusals(command, arguments, message):
    code, output = command("train", *TINY_RUN, *arguments)
    assert code == 1
    assert message in output
    assert "Traceback" not in output


def test_evaluate_shows_the_rates_under_errors(execute):
    folder, output = execute("evaluate", "a")
    found = results(folder)
    assert "under errors" in output
    row = next(line.split() for line in output.splitlines() if line.startswith("robust "))
    assert f"{found['robustness']['robust']['all']:.3f}" in row
    stored = np.load(folder / "solutions" / "robust.npz")["min_rate_under_errors"]
    assert stored.mean() == pytest.approx(found["robustness"]["robust"]["all"], rel=0.03)


def test_errors_that_no_scheme_uses_are_remarked_on(execute):
    for scheme, remarked in ("joint", True), ("robust", False):
        _, output = execute("train", scheme, f"schemes=[{scheme}]", "errors.phase_std_deg=9")
        assert ("has no effect" in output) == remarked


def test_merged_shards_keep_their_rates_under_errors(execute, command, tmp_path):
    whole, _ = execute("train", "whole", "schemes=[robust]", "realizations=5")
    parts = "schemes=[robust]", "realizations=5", "shards=2", "shard=0,1", "hydra.sweep.dir=parts"
    assert command("train", "-m", *TINY_RUN, *parts)[0] == 0
    assert command("merge", "parts", "--out", "merged")[0] == 0
    merged = results(tmp_path / "merged")["robustness"]["robust"]
    assert merged == pytest.approx(results(whole)["robustness"]["robust"])


def test_an_evaluation_from_before_robust_still_belongs_to_its_command(execute):
    usual = checked({}, "evaluate").schemes
    assert "robust" in usual
    execute("evaluate", "old", f"schemes=[{','.join(name for name in usual if name != 'robust')}]")
    assert "Reusing the finished run" in execute("evaluate", "old")[1]


def test_rates_of_a_stack_that_creates_energy_are_marked(command, tmp_path):
    models = "hardware.diffraction=rayleigh_sommerfeld,band_limited"
    arguments = *TINY_RUN, *ACTIVE, models, "schemes=[joint]", "hydra.sweep.dir=s"
    code, output = command("train", "-m", *arguments)
    assert code == 0, output
    passive, active = (results(path.parent) for path in sorted(tmp_path.glob("s/*/results.json")))
    assert (passive["creates_energy"], active["creates_energy"]) == (False, True)
    assert passive["largest_norm"] <= 1 + 1e-6 < active["largest_norm"]
    assert f"{active['schemes']['joint']['min_rate']:.3f}*" in output
    assert f"{active['bounds']['digital']:.3f}*" in output
    assert f"{active['references']['no_stack']:.3f}*" not in output
    assert f"{passive['schemes']['joint']['min_rate']:.3f} " in output
    marks = {
        (r["hardware.diffraction"], r["creates_energy"]) for r in table(tmp_path / "s/sweep.csv")
    }
    assert marks == {("rayleigh_sommerfeld", "True"), ("band_limited", "False")}
