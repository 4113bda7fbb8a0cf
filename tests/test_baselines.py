"""The digital arrays that every table and figure compares with."""

import csv
import json

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from matplotlib.figure import Figure
from reference import BUDGET_W, NOISE_W, TINY_RUN, results
from scipy.special import exp1

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.metrics import digital_rate, no_stack_rate

SNR = BUDGET_W / NOISE_W


def least_power(channels, sinr):
    """With unit noise, as the second-order cone program of Wiesel, Eldar and Shamai (2006)."""
    precoder = cp.Variable(channels.shape[::-1], complex=True)
    limits = [
        cp.norm(cp.hstack([row @ precoder, np.ones(1)]))
        <= (1 + 1 / sinr) ** 0.5 * cp.real(row @ precoder[:, k])
        for k, row in enumerate(channels)
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(precoder)), limits).solve(cp.CLARABEL)


@pytest.mark.parametrize(("users", "antennas", "budget_w"), [(3, 5, 0.1), (3, 3, 30), (3, 2, 5)])
def test_the_digital_rate_needs_just_the_whole_budget(users, antennas, budget_w):
    channels = np.random.default_rng(0).standard_normal((users, antennas, 2)) @ [1, 1j]
    sinr = 2 ** digital_rate(channels, budget_w, 1).item() - 1
    assert least_power(channels, sinr) == pytest.approx(budget_w, rel=1e-3)


def test_a_bad_realisation_has_no_digital_rate_and_changes_no_other():
    channels = torch.eye(2, 3).repeat(3, 1, 1)
    channels[1, 0], channels[2, 0, 0] = 0, torch.nan
    assert digital_rate(channels, 6, 1).tolist() == pytest.approx([2, 0, 0])


@pytest.mark.parametrize(
    ("options", "atoms"),
    [
        ({"antennas": 3}, [3, 4, 5]),
        ({"antenna_positions_wl": [[-0.5, -0.5], [0.6, 0.4]]}, [0, 8]),
        ({"antennas": 12}, list(range(9))),
    ],
)
def test_without_the_stack_each_antenna_sees_its_nearest_atom(options, atoms):
    stack = SIMStack(1, 9, **options)
    H = Rayleigh().sample(stack.geometry, 2, 4, seed=0)
    torch.testing.assert_close(no_stack_rate(stack, H, SNR, 1), digital_rate(H[..., atoms], SNR, 1))


@pytest.fixture
def drawn(monkeypatch):
    """The labels of the bars and in the legend of each figure that is saved."""
    labels = []

    def note(figure, *_, **__):
        texts = [
            *figure.axes[0].get_yticklabels(),
            *(t for each in figure.legends for t in each.texts),
        ]
        labels.append(" ".join(text.get_text() for text in texts))

    monkeypatch.setattr(Figure, "savefig", note)
    return labels


def test_tables_and_figures_show_both(command, tmp_path, drawn):
    code, output = command(
        "evaluate", *TINY_RUN, "-m", "L=1,2", "schemes=joint", "hydra.sweep.dir=s"
    )
    rows = list(csv.DictReader((tmp_path / "s" / "sweep.csv").read_text().splitlines()))
    H = np.load(tmp_path / "s" / "L=1" / "channels.npy")
    stored = results(tmp_path / "s" / "L=1")["references"]
    assert code == 0
    for name, seen in [("full_digital", H), ("no_stack", H[..., :2])]:
        rate = digital_rate(seen, SNR, 1).mean().item()
        assert stored[name] == pytest.approx(rate)
        assert output.count(f"{rate:.3f}  baseline") == 2
        assert [float(r["min_rate"]) for r in rows if r["scheme"] == name] == pytest.approx(
            [rate] * 2
        )
    assert f"{stored['zero_forcing']:.3f}  reference: zero-forcing with only the power" in output
    assert command("gather", "s", "--x", "step")[0] == 0
    assert len(drawn) == 6
    for labels in drawn:
        assert "$M$ digital antennas" in labels
        assert "no SIM" in labels
        assert "forcing" not in labels


def test_learning_shows_both(run):
    folder, output = run(
        "learn", "a", "learn.iterations=1", "learn.model.steps=1", "schemes=gp_random"
    )
    H = Rayleigh().sample(SIMStack(2, 4).geometry, 2, 6, seed=0)
    stored = json.loads((folder / "report.json").read_text())["references"]
    assert stored["full_digital"] == pytest.approx(digital_rate(H, SNR, 1).mean().item())
    assert f"{stored['no_stack']:.3f}  baseline" in output


def test_one_user_with_statistical_csi_gets_the_strongest_eigenbeam(run):
    folder, _ = run(
        "train", "a", "mode=statistical", "K=1", "power_dbm=-30", "schemes=equal_random"
    )
    strongest = np.linalg.eigvalsh(reference.correlation(reference.atoms(2, 2)))[-1]
    for name, gain in [("full_digital", strongest), ("no_stack", 1)]:
        inverse = 1 / (1e-4 * SNR * reference.path_gains(1)[0] * gain)
        ergodic = np.exp(inverse) * exp1(inverse) / np.log(2)
        assert results(folder)["references"][name] == pytest.approx(ergodic, rel=2e-3)
