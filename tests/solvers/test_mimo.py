"""A stack at each end."""

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch

from simtorch import Errors, InputError, SIMStack, Status, solve_mimo
from simtorch.channels import Kronecker
from simtorch.metrics import water_filling_rate

TRANSMIT, RECEIVE = SIMStack(2, 16, 2), SIMStack(3, 9, 2)
G = Kronecker(distance_m=250).sample(TRANSMIT.geometry, RECEIVE.geometry, 3, 0, torch.cdouble)
BUDGET_W, NOISE_W = 0.1, 1e-14


def true_rates(found, factor=1):
    effective = factor * reference.between_stacks(G, found.phases, found.receive_phases, 2)
    return np.log2(1 + reference.sinr(effective, found.power_w, NOISE_W))


def test_each_goal_wins_by_its_own_measure_and_none_passes_water_filling():
    found = [solve_mimo(TRANSMIT, RECEIVE, G, name, effort=0.1) for name in ("sum_rate", "joint")]
    for each in found:
        np.testing.assert_allclose(each.rates, true_rates(each), 1e-7, 1e-12)
        assert (each.rates.sum(-1) < water_filling_rate(G, 2, BUDGET_W, NOISE_W)).all()
    assert found[0].rates.sum() > found[1].rates.sum()
    assert found[1].min_rate.sum() > found[0].min_rate.sum()


def test_water_filling_is_the_convex_optimum():
    snrs, shares = 1e10 * np.linalg.svd(G[0], compute_uv=False)[:5] ** 2, cp.Variable(5)
    goal = cp.Maximize(cp.sum(cp.log1p(cp.multiply(snrs, shares))) / np.log(2))
    best = cp.Problem(goal, [shares >= 0, cp.sum(shares) <= 1]).solve(cp.CLARABEL)
    assert shares.value.min() < 1e-6
    assert water_filling_rate(G[0], 5, 1e10, 1) == pytest.approx(best, rel=1e-6)


def test_an_exact_fit_has_the_rate_of_water_filling_only_with_its_free_gain():
    found = solve_mimo(TRANSMIT, RECEIVE, G, "fit", bits=None, effort=0.4)
    effective = reference.between_stacks(G, found.phases, found.receive_phases, 2)
    modes = np.linalg.svd(G, compute_uv=False)[:, :2, None] * np.eye(2)
    factor = (modes[:, 0, 0] / effective[:, 0, 0])[:, None, None]
    np.testing.assert_allclose(factor * effective, modes, atol=1e-3 * modes.max())
    assert found.nmse.max() < 1e-8
    np.testing.assert_allclose(found.free_gain_db, 20 * np.log10(abs(factor.ravel())), 1e-3)
    np.testing.assert_allclose(found.rates, true_rates(found), 1e-7)
    np.testing.assert_allclose(found.rates_with_free_gain, true_rates(found, factor), 1e-3)
    digital = water_filling_rate(G, 2, BUDGET_W, NOISE_W)
    np.testing.assert_allclose(found.rates_with_free_gain.sum(-1), digital, 1e-3)


def test_one_bit_finds_the_optimum_of_brute_force():
    stack, between = SIMStack(1, 4, 1), G[:, :4, :4]
    beams = reference.every_beamformer(1, 4, 1, 1)[..., 0]
    gains = abs(np.einsum("ir,brt,jt->bij", beams, between, beams)).max((1, 2)) ** 2
    found = solve_mimo(stack, stack, between, bits=1, effort=0.1)
    np.testing.assert_allclose(found.rates[:, 0], np.log2(1 + gains * BUDGET_W / NOISE_W), 1e-6)


def test_one_solution_can_start_a_batch():
    first = solve_mimo(TRANSMIT, RECEIVE, G[0], bits=None, effort=0.1)
    found = solve_mimo(TRANSMIT, RECEIVE, G, bits=None, effort=0.01, warm_start=first)
    assert found.rates[0].sum() > first.rates.sum() - 1e-5
    with pytest.raises(InputError, match="batch shape"):
        solve_mimo(TRANSMIT, RECEIVE, G[:2], warm_start=found)


@pytest.mark.parametrize("scheme", ["sum_rate", "fit"])
def test_a_bad_realisation_fails_alone(scheme):
    spoilt = torch.stack([torch.nan * G[0], 0 * G[1], G[2]])
    with pytest.warns(UserWarning, match="1 of 3"):
        found = solve_mimo(TRANSMIT, RECEIVE, spoilt, scheme, bits=3, effort=0.01)
    assert (found.status == Status.FAILED).tolist() == [True, False, False]
    assert all(values.isfinite().all() for values in found.arrays().values())
    assert found.rates[:2].sum() == 0 < found.rates[2].sum()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": G.mT}, "receiving atoms first"),
        ({"streams": 3}, "3 streams need an antenna"),
        ({"receive": SIMStack(3, 9, 2, frequency_hz=6e9)}, "the same frequency_hz"),
        ({"errors": Errors(5)}, "errors is not supported with mode=mimo"),
        ({"frequencies_hz": [27e9, 29e9]}, r"F, M_rx, M_tx\] = \[..., 2, 9, 16"),
        ({"scheme": "fit", "channels": G[:2], "frequencies_hz": [27e9, 29e9]}, "one frequency"),
        ({"scheme": "gp_gda"}, "mode=instantaneous"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        solve_mimo(**{"transmit": TRANSMIT, "receive": RECEIVE, "channels": G} | changes)
