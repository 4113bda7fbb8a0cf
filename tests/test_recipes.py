"""Each recipe against something independent, and as the sweep that its docstring names."""

import itertools
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import torch
import yaml
from scenarios import compiled_scenario
from scipy.optimize import linprog

from simtorch import SIMStack, solve, solve_statistical
from simtorch.channels import LineOfSight, Rayleigh, Rician

RECIPES = Path(__file__).parents[1] / "examples" / "recipes"
NAMES = sorted(path.stem for path in RECIPES.glob("*.py"))
ANYWHERE = Rayleigh(region_m=[[-20, 20], [-20, 20], [10, 30]])


def recipe(name):
    return SimpleNamespace(**runpy.run_path(str(RECIPES / f"{name}.py")))


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.cdouble)


def test_two_antennas():
    mine, Y, shares = recipe("two_antennas"), 5 * gaussian(1, 4, 4), torch.rand(1, 4).double()
    # The chain rule: MMSE receivers that cancel the user's first stream before its second.
    heard, expected = (Y * shares.sqrt())[0, :2].numpy(), 0
    for stream in 0, 1:
        rest = heard[:, stream + 1 :]
        whitened = np.linalg.solve(np.eye(2) + rest @ rest.conj().T, heard[:, stream])
        expected += np.log2(1 + np.vdot(heard[:, stream], whitened).real)
    assert mine.user_rates(Y, shares)[0, 0] == pytest.approx(expected)

    stack, H = compiled_scenario(2, 16, 4, 3)
    together, apart = solve(stack, H, mine.log_det, effort=0.2), solve(stack, H, "sum_rate")
    assert together.rates.sum() > apart.rates.sum()


@pytest.mark.filterwarnings("ignore:Without a digital precoder")
def test_rate_splitting():
    mine = recipe("rate_splitting")
    stack, H = compiled_scenario(1, 16, 3, 3, antennas=4)
    found = solve(stack, H, mine.splitting, effort=0.2)
    assert (found.min_rate > solve(stack, H).min_rate).all()
    # A linear program shares out the common rate: its variables are the parts and the level.
    heard = abs(reference.end_to_end(H, found.phases, 4)[0]) ** 2 * found.power_w[0].numpy() / 1e-12
    noisy = 1 + heard[:, :3].sum(-1)
    private = np.log2(noisy / (noisy - heard.diagonal()))
    common = np.log2(1 + heard[:, 3] / noisy).min()
    limits = np.block([[-np.eye(3), np.ones((3, 1))], [np.ones(3), 0]])
    best = -linprog([0, 0, 0, -1], limits, [*private, common]).fun
    assert found.min_rate[0] == pytest.approx(best, rel=1e-4)


def test_scheduling_against_brute_force_over_the_subsets():
    stack = SIMStack(3, 16, 2)
    H = ANYWHERE.sample(stack.geometry, 7, 4, seed=0)
    found = solve(stack, H, recipe("scheduling").scheduled)
    every = H[:, list(itertools.combinations(range(7), 2))]
    best = solve(stack, every, "sum_rate").rates.sum(-1).amax(1)
    assert (found.rates.sum(-1) > 0.98 * best).all()
    assert ((found.power_w > 0).sum(-1) <= 2).all()


@pytest.mark.slow
def test_multicast_against_brute_force_over_the_phases():
    stack = SIMStack(1, 4, 2)
    H = ANYWHERE.sample(stack.geometry, 4, 4, seed=0)
    found = solve(stack, H, recipe("multicast").groups, bits=3)
    received = (H.numpy()[:, None] @ reference.every_beamformer(1, 4, 2, 3)).reshape(4, -1, 2, 2, 2)
    splits = reference.BUDGET_W * np.linspace([0, 1], [1, 0], 401)[:, None]
    best = np.log2(1 + reference.sinr(received[:, :, None], splits)).min((3, 4)).max((1, 2))
    assert found.min_rate.mean() == pytest.approx(best.mean(), rel=0.02)


def test_multicast_to_copies_of_a_user_is_max_min_fairness():
    stack, H = compiled_scenario(3, 16, 2, 4)
    found = solve(stack, H[:, [0, 1, 0, 1, 0]], recipe("multicast").groups, effort=0.5)
    assert found.min_rate.mean() / solve(stack, H).min_rate.mean() == pytest.approx(1, abs=0.02)


def test_the_cramer_rao_bound_against_finite_differences():
    mine, geometry = recipe("sensing"), SIMStack(1, 9, 2).geometry
    V, shares = gaussian(9, 2), torch.tensor([0.3, 0.7]).double()

    def echo(angle, real, imaginary):
        sensors = np.exp(1j * np.pi * np.sin(angle) * np.arange(mine.SENSORS))
        atoms = np.exp(-2j * np.pi * np.sin(angle) * reference.atoms(3, 3)[:, 0] * 28e9 / 3e8)
        return (real + 1j * imaginary) * np.outer(sensors, atoms @ (V * shares.sqrt()).numpy())

    truth = np.array([np.radians(mine.ANGLE_DEG), mine.ECHO_SNR**0.5, 0])
    slopes = np.array([echo(*truth + h) - echo(*truth - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    fisher = 2 * np.einsum("aij,bij->ab", slopes.conj(), slopes).real
    found = mine.crb_db((mine.target_rows(geometry) @ V)[None], shares[None])
    assert found.item() == pytest.approx(10 * np.log10(np.linalg.inv(fisher)[0, 0]), abs=1e-5)


def test_sensing_trades_rate_for_the_bound_and_keeps_some():
    mine, (stack, H) = recipe("sensing"), compiled_scenario(2, 16, 2, 3)
    found = [solve(stack, H, mine.rate_only, effort=0.2)]
    found += [solve(stack, H, mine.designed, weight=weight, effort=0.1) for weight in (0.3, 3)]
    for better, worse in itertools.pairwise(found):
        assert better.min_rate.mean() > worse.min_rate.mean()
        assert better.metrics["crb_db"].mean() > worse.metrics["crb_db"].mean()
    assert found[-1].min_rate.min() > 0.5


def test_two_timescales():
    stack, model = SIMStack(2, 9, 2), Rician(positions_m=[[-5, 0, 9], [5, 0, 9]], k_factor_db=3)
    given = {"samples": 100, "bits": 8, "effort": 0.05}
    found = solve_statistical(stack, model, recipe("two_timescales").precoded, **given)
    assert found.min_rate > 1.8 * solve_statistical(stack, model, **given).min_rate
    # At this SNR zero-forcing is all but optimal, and fresh draws have to agree.
    Y = model.sample(stack.geometry, 2, 4000, seed=9).numpy() @ reference.beamformer(
        found.phases, 2
    )
    needs = np.linalg.norm(np.linalg.inv(Y), axis=(1, 2)) ** 2
    expected = np.log2(1 + reference.BUDGET_W / reference.NOISE_W / needs).mean()
    assert found.min_rate == pytest.approx(expected, abs=2 * found.figures["min_rate_ci95"])


def test_counted_symbol_errors_agree_with_the_closed_form():
    mine, (stack, H) = recipe("symbol_errors"), compiled_scenario(3, 16, 2, 3)
    given = {"power_dbm": -8, "effort": 0.2}
    counted = solve(stack, H, mine.simulated, symbols=20_000, **given).metrics["ser"]
    predicted = solve(stack, H, mine.predicted, **given).metrics["ser"]
    assert predicted.min() > 0.01
    assert ((counted - predicted).abs() < 4 * (predicted / 40_000).sqrt()).all()


def test_secrecy_rate():
    mine, (stack, H) = recipe("secrecy_rate"), compiled_scenario(4, 36, 4, 2, antennas=3)
    secret, unaware = (solve(stack, H, each, effort=0.05) for each in (mine.secret, mine.unaware))
    assert (secret.metrics["secrecy_rate"] > unaware.metrics["secrecy_rate"] + 3).all()
    without_eavesdropper = reference.rates(H[:, 1:], secret.phases, secret.power_w).min(-1)
    np.testing.assert_array_less(secret.metrics["secrecy_rate"], without_eavesdropper)


@pytest.mark.slow
def test_direction_finding():
    mine = recipe("direction_finding")
    keys = yaml.safe_load((RECIPES / "experiment" / "direction_finding.yaml").read_text())
    stack = SIMStack(keys["L"], **keys["hardware"])
    H = LineOfSight(positions_m=[[7, -12, 14.4]]).sample(stack.geometry, 1, 2, seed=0)
    true_cosines = np.array([7, -12]) / np.linalg.norm([7, -12, 14.4])
    steps = (H[0, 0, [1, 4]] / H[0, 0, 0]).angle()
    np.testing.assert_allclose(-steps / np.pi, true_cosines, atol=0.01)
    for scheme in mine.fitted, mine.ideal:
        assert solve(stack, H, scheme, power_dbm=40).metrics["error"].max() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_runs_as_a_sweep_beside_a_baseline(name, command, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert (
        f"--config-dir examples/recipes experiment={name}" in (RECIPES / f"{name}.py").read_text()
    )
    keys = yaml.safe_load((RECIPES / "experiment" / f"{name}.yaml").read_text())
    ((key, values),) = keys["hydra"]["sweeper.params"].items()
    few = "statistical.samples=20" if "mode" in keys else "realizations=2"
    small = f"{key}={','.join(values.split(',')[:2])}", few, "effort=0.02", "hydra.sweep.dir=s"
    code, output = command("train", "--config-dir", RECIPES, f"experiment={name}", *small)
    assert code == 0, output
    assert (tmp_path / "s" / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert set(keys["schemes"]) <= {
        row["scheme"] for row in reference.table(tmp_path / "s/sweep.csv")
    }
    assert len(keys["schemes"]) > 1
