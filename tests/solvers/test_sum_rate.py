"""The weights and the least rates of ``sum_rate``."""

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenarios import compiled_scenario

from simtorch import Errors, InputError, Status, Tracker, solve
from simtorch.power.closed_form import power_above_targets

STACK, H = compiled_scenario(2, 16, 3, 4)


@given(st.integers(0, 999))
def test_powers_above_targets_spend_the_budget_and_keep_every_target(seed):
    source = np.random.default_rng(seed)
    gains = torch.from_numpy(source.uniform(0, 3, (3, 3)) + np.diag(source.uniform(50, 500, 3)))
    sinrs, parts = torch.tensor([0.0, 1, 4]).double(), torch.from_numpy(source.dirichlet([1] * 3))
    shares, reachable = power_above_targets(gains, sinrs, parts)
    assert reachable
    assert shares.sum() == pytest.approx(1)
    assert (reference.sinr(gains.sqrt().numpy(), shares, 1) > sinrs.numpy()).all()


@pytest.mark.parametrize(
    "options", [{}, {"bits": 2}, {"direction": "uplink"}, {"precoder": "digital"}]
)
def test_least_rates_are_kept_at_a_cost_between_joint_and_no_limit(options):
    joint, free = (solve(STACK, H, name, effort=0.3, **options) for name in ("joint", "sum_rate"))
    least = 0.5 * joint.min_rate.min().item()
    kept = solve(STACK, H, "sum_rate", least_rate=least, effort=0.3, **options)
    assert free.min_rate.min() < least <= kept.min_rate.min()
    assert joint.rates.sum() < kept.rates.sum() < free.rates.sum()
    assert (kept.power_w.sum(-1) < 0.01 * (1 + 1e-9)).all()


def test_least_rates_and_weights_against_brute_force():
    stack, channels = compiled_scenario(1, 4, 2, 6)
    received = channels.numpy()[:, None] @ reference.every_beamformer(1, 4, 2, bits=2)
    splits = reference.BUDGET_W * np.linspace([0, 1], [1, 0], 2001)
    rates = np.log2(1 + reference.sinr(received[:, :, None], splits))
    best = (rates @ [1, 2] * (rates >= [0.5, 0.2]).all(-1)).max((1, 2))
    found = solve(stack, channels, "sum_rate", bits=2, weights=[1, 2], least_rate=[0.5, 0.2])
    np.testing.assert_allclose(found.metrics["weighted_sum_rate"], best, rtol=0.02)


def test_a_heavier_user_gets_more():
    plain = solve(STACK, H, "sum_rate", effort=0.2)
    heavy = solve(STACK, H, "sum_rate", effort=0.2, weights=[1, 1, 5])
    weights = torch.tensor([1.0, 1, 5]).double()
    torch.testing.assert_close(heavy.metrics["weighted_sum_rate"], heavy.rates @ weights)
    assert (heavy.rates @ weights > plain.rates @ weights).all()


@pytest.mark.parametrize("least_rate", [None, 0])
def test_users_of_no_weight_leave_the_stack_to_the_other(least_rate):
    found = solve(STACK, H, "sum_rate", effort=0.3, weights=[0, 1, 0], least_rate=least_rate)
    with pytest.warns(UserWarning, match="only the central K=1"):
        alone = solve(STACK, H[:, 1:2], effort=0.3)
    torch.testing.assert_close(found.rates[:, 1], alone.min_rate, rtol=0.02, atol=0)


def test_rates_out_of_reach_are_reported_for_that_channel_alone():
    channels = H * torch.tensor([1e-3, 1, 1, 1])[:, None, None]
    with pytest.warns(UserWarning, match="1 of 4 realisations did not reach"):
        found = solve(STACK, channels, "sum_rate", least_rate=[0, 1, 2], effort=0.2)
    assert (found.status == Status.UNREACHABLE).tolist() == [True, False, False, False]
    assert (found.rates[1:] >= torch.tensor([0, 1, 2])).all()
    assert (2 ** found.rates[0, 2] - 1) / (2 ** found.rates[0, 1] - 1) == pytest.approx(3, rel=1e-3)


def test_a_tracker_keeps_them():
    tracker = Tracker(STACK, "sum_rate", least_rate=1.0, weights=[2, 1, 1], effort=0.2)
    steps = [tracker.step(H[0]) for _ in range(2)]
    assert steps[1].min_rate >= 1
    assert steps[1].metrics["weighted_sum_rate"].shape == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"least_rate": -1}, "from 0 to 100"),
        ({"least_rate": [1, 2]}, "one for each user"),
        ({"weights": [0, 0, 0]}, "all 0"),
        ({"least_rate": 1, "errors": Errors(5)}, "not supported with errors"),
        ({"least_rate": 1, "direction": "uplink", "user_power_dbm": 0}, "with user_power_dbm"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        solve(STACK, H, "sum_rate", **options)
