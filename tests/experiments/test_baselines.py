import json

import numpy as np
import pytest
import reference
from reference import BUDGET_W, NOISE_W, results
from scipy.special import exp1

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.metrics import digital_rate

SNR = BUDGET_W / NOISE_W


def test_learning_shows_both(execute):
    folder, output = execute(
        "learn", "a", "learn.iterations=1", "learn.model.steps=1", "schemes=gp_random"
    )
    H = Rayleigh().sample(SIMStack(2, 4).geometry, 2, 6, seed=0)
    stored = json.loads((folder / "report.json").read_text())["references"]
    assert stored["full_digital"] == pytest.approx(digital_rate(H, SNR, 1).mean().item())
    assert f"{stored['no_stack']:.3f}  baseline" in output


@pytest.mark.full_baselines
def test_one_user_with_statistical_csi_gets_the_strongest_eigenbeam(execute):
    folder, _ = execute(
        "train", "a", "mode=statistical", "K=1", "power_dbm=-30", "schemes=equal_random"
    )
    strongest = np.linalg.eigvalsh(reference.correlation(reference.atoms(2, 2)))[-1]
    for name, gain in [("full_digital", strongest), ("no_stack", 1)]:
        inverse = 1 / (1e-4 * SNR * reference.path_gains(1)[0] * gain)
        ergodic = np.exp(inverse) * exp1(inverse) / np.log(2)
        assert results(folder)["references"][name] == pytest.approx(ergodic, rel=2e-3)


@pytest.mark.full_baselines
def test_without_fading_the_statistical_baselines_are_those_for_known_channels(execute):
    keys = "channel=line_of_sight", "M=16", "K=4", "schemes=[equal_random]", "statistical.samples=4"
    known, fixed = (
        results(execute("train", mode, *keys, f"mode={mode}")[0])["references"]
        for mode in ("instantaneous", "statistical")
    )
    for name in "full_digital", "no_stack":
        assert fixed[name] == pytest.approx(known[name], rel=1e-3)


def test_a_baseline_far_below_serving_the_users_in_turn_says_so(execute):
    _, output = execute(
        "train", "a", "channel=line_of_sight", "M=16", "K=4", "schemes=[equal_random]"
    )
    snr = 4 * reference.path_gains(4).min() * BUDGET_W / NOISE_W
    assert f"in turn, its antennas reach {np.log2(1 + snr) / 4:.3g}" in output
