"""How a run reads in a terminal and in a log file."""

import io
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from reference import TINY_RUN, results
from saving import DATA
from scenarios import CHANNELS

from simtorch import progress
from simtorch.experiments.output import report
from simtorch.runs.folder import RunFolder
from simtorch.solvers.fields import REFERENCES

pytestmark = pytest.mark.usefixtures("unrendered")

STORED = DATA / "037fa7b"


def test_a_warning_comes_again_below_the_table(command, run, tmp_path):
    np.save(tmp_path / "h.npy", CHANNELS / abs(CHANNELS).mean())
    doubtful = "channel.file=h.npy", "schemes=gp_random"
    sweep = command("train", *TINY_RUN, *doubtful, "-m", "L=1,2", "hydra.sweep.dir=s")[1]
    for output in run("train", "a", *doubtful)[1], sweep:
        below = output.rpartition("from above:")[2]
        assert "implausible" in below.partition("Warning:")[0]
        assert "min rate" not in below
    assert "L=1 and L=2" in below


def test_a_figure_that_cannot_be_drawn_leaves_the_table(run):
    output = run("train", "a", "schemes=gp_random", "figure.x=step")[1]
    assert "not drawn" in output.partition("min rate")[2]


def test_the_table_fits_80_columns_and_a_log_has_no_control_codes(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    output = run("evaluate", "a", "mode=statistical", "schemes=[equal_random]")[1]
    lines = [line for line in output.splitlines() if not line.startswith("Warning: ")]  # stderr's
    assert max(len(line) for line in lines if "tensorboard" not in line) <= 80
    assert output.replace("\n", "").isprintable()


@pytest.mark.parametrize("name", ["table", "states", "band", "mimo", "statistical"])
def test_a_run_explains_each_baseline_in_one_line(monkeypatch, capsys, name):
    monkeypatch.setenv("COLUMNS", "80")
    report.show(folder := RunFolder(STORED / name), {})
    lines = capsys.readouterr().out.splitlines()
    for each, rate in folder.results()["references"].items():
        (line,) = (line for line in lines if each in line)
        assert line.endswith(f"{rate:.3f}  {REFERENCES[each].kind}: {REFERENCES[each].meaning}")


@pytest.mark.slow
def test_a_sweep_of_networks_explains_its_tables_once(command):
    short = "learn.iterations=1", "learn.model.steps=1", "schemes=[equal_random]"
    code, output = command("learn", *TINY_RUN, *short, "hardware.thickness_wl=0.4", "-m", "L=1,2")
    assert code == 0
    assert output.count("\nno_stack ") == 3
    for explanation in REFERENCES["no_stack"].meaning, "* This stack creates energy":
        assert output.count(explanation) == 1
        assert explanation in output.rpartition("Checkpoint:")[2]


def summary_of(points, capsys, name="min_rate"):
    report.show_sweep(points, name)
    return [line.split() for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("columns", [60, 80, 200])
def test_a_summary_has_every_rate_in_any_width(monkeypatch, capsys, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    stored = results(STORED / "states")
    report.show_sweep({f"L={L},channel.file={'x' * 48}": stored for L in (10, 2)}, "min_rate")
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= columns
    rows = [line.split() for line in lines if "xxx" in line]
    assert [row[0] for row in rows[:2]] == ["2", "10"]
    rates = [own["min_rate"] for own in stored["schemes"].values()]
    rates += [*stored["bounds"].values(), *stored["references"].values()]
    shown = [float(cell) for row in rows[::2] for cell in row[2:]]
    assert sorted(shown) == pytest.approx(sorted(rates), abs=5e-4)


def test_a_summary_of_many_points_keeps_its_ends(capsys):
    stored = results(STORED / "table")
    lines = summary_of({f"seed={seed}": stored for seed in range(300)}, capsys)
    seeds = [int(line[0]) for line in lines if line and line[0].isdigit()]
    assert seeds == [*range(25), *range(275, 300)]
    assert ["simtorch.load_dataframe", "gives", "all", "300", "points."] in lines


def test_a_summary_has_columns_only_for_what_has_its_field(capsys):
    points = {"renamed": results(STORED / "table"), "mode=mimo": results(STORED / "mimo")}
    header = ["mode", "point", "sum_rate", "fit", "joint", "water_filling"]
    assert header in summary_of(points, capsys, "sum_rate")


@pytest.mark.parametrize(("seconds_a_call", "lines"), [(0.001, 1), (0.02, 4), (60, 20)])
def test_a_log_gets_few_lines_of_progress(monkeypatch, capsys, seconds_a_call, lines):
    monkeypatch.setattr(progress.time, "monotonic", itertools.count(0, seconds_a_call).__next__)
    with progress.meter() as show:
        for share in np.arange(999) / 999:
            show("joint", share)
    shown = capsys.readouterr().err.splitlines()
    assert len(shown) == lines
    assert "100%" in shown[-1]


@pytest.fixture
def terminal():
    return type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()


def test_parallel_points_write_lines_under_their_names(command, monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", terminal)
    jobs = "hydra/launcher=joblib", "hydra.launcher.n_jobs=1"
    command("train", *TINY_RUN, "schemes=gp_random", "-m", "L=1,2", *jobs)
    ends = [line.split()[0] for line in terminal.getvalue().splitlines() if "100% after" in line]
    assert ends == ["L=1:", "L=2:"]
    assert "\r" not in terminal.getvalue()


def test_a_terminal_gets_one_bar(monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", terminal)
    with progress.meter() as show:
        show("joint", 0.5)
        show("gp_gda", 0.7)
    assert terminal.getvalue().count("\n") == 1
    assert "gp_gda" in terminal.getvalue()
    assert "100%" in terminal.getvalue().rpartition("\r")[2]


def test_a_reader_that_has_left_causes_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    code = "from simtorch.experiments.output.console import *\n"
    code += "with plain_errors(): print(flush=True)"
    done = subprocess.run([sys.executable, "-c", code], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
