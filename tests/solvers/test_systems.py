"""The precoder and the uplink, alone and with each goal."""

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import BUDGET_W, NOISE_W, end_to_end, least_precoded_power
from scenarios import scenario

from simtorch import InputError, SIMStack, Status, solve
from simtorch.metrics import digital_bound, digital_rate
from simtorch.solvers import proportional_fairness

GOALS = {
    "joint": {},
    "sum_rate": {},
    "maximize": {"objective": proportional_fairness},
    "min_power": {"rate": 0.1},
    "energy_efficiency": {},
}
PARTS = {
    "precoder": {"precoder": "digital"},
    "uplink": {"direction": "uplink"},
    "combiner": {"precoder": "digital", "direction": "uplink"},
    "limits": {"precoder": "digital", "direction": "uplink", "user_power_dbm": [0, 20]},
}
SUPPORTED = [(g, p) for g in GOALS for p in PARTS if (g, p) != ("min_power", "limits")]


@pytest.mark.parametrize(("goal", "parts"), SUPPORTED)
def test_each_combination_is_feasible_truly_scored_and_survives_bad_channels(goal, parts):
    options = GOALS[goal] | PARTS[parts]
    antennas = 3 if "precoder" in options else 2
    stack, channels = scenario(2, 4, 2, 5, antennas)
    channels[3, 0], channels[4, 0, 0] = 0, torch.nan
    with pytest.warns(UserWarning, match="1 of 5"):
        found = solve(stack.float(), channels, goal, bits=2, effort=0.01, **options)
    assert (found.status == Status.FAILED).tolist() == [False] * 4 + [True]
    assert found.power_w[3, 0] == 0 < found.rates[3, 1]
    effective = end_to_end(channels, found.phases, antennas, found.precoder, "direction" in options)
    expected = np.log2(1 + reference.sinr(effective, found.power_w))
    np.testing.assert_allclose(found.rates[:4], expected[:4], atol=1e-9)
    if "user_power_dbm" in options:
        assert (found.power_w <= torch.tensor([0.001, 0.1]) * (1 + 1e-6)).all()
    else:
        assert (found.power_w.sum(-1) <= 0.01 * (1 + 1e-9)).all()
    if "precoder" in options:
        np.testing.assert_allclose(found.precoder[:4].norm(dim=1), 1)
        assert (found.min_rate <= found.bound).all()


@pytest.mark.parametrize(("antennas", "weights"), [(3, None), (5, [1, 2, 8])])
def test_the_precoder_is_the_cone_programs(antennas, weights):
    stack, channels = scenario(2, 9, 3, 2, antennas)
    found = solve(stack, channels, "hybrid", bits=2, effort=0.02, weights=weights)
    received = end_to_end(channels, found.phases, antennas) * (0.01 / NOISE_W) ** 0.5
    for own, sinrs in zip(received, 2 ** found.rates.numpy() - 1, strict=True):
        assert least_precoded_power(own, sinrs) == pytest.approx(1, rel=1e-4)
        np.testing.assert_allclose(sinrs / sinrs[0], weights or 1, rtol=1e-6)


def test_hybrid_is_near_brute_force():
    stack, channels = scenario(2, 4, 2, 8, 3)
    every = channels[:, None].numpy() @ reference.every_beamformer(2, 4, 3, 1)
    best = digital_rate(every, BUDGET_W, NOISE_W).amax(1)
    found = solve(stack, channels, "hybrid", bits=1, effort=0.3).min_rate
    assert (found <= best + 1e-4).all()
    assert found.mean() > 0.99 * best.mean()


def test_a_precoder_adds_to_the_rates_of_each_goal():
    stack, channels = scenario(2, 16, 3, 4)
    for goal, measure in [("joint", torch.amin), ("sum_rate", torch.sum)]:
        plain, precoded = (
            measure(solve(stack, channels, goal, effort=0.1, precoder=precoder).rates, -1).mean()
            for precoder in (None, "digital")
        )
        assert precoded > 1.05 * plain


@given(st.integers(1, 3), st.integers(0, 3), st.floats(-8, 3), st.integers(0, 999))
def test_the_precoded_bound_holds_for_any_passive_medium(users, spare, decades, seed):
    """Behind one layer's feed, any unitary matrix is allowed. Those that align modes do best."""
    stack, rng = SIMStack(1, 9, users + spare).double(), np.random.default_rng(seed)
    channels = rng.standard_normal((users, 9, 2)) @ [1, 1j] * 10 ** rng.uniform(-1, 1, (users, 1))
    feed = reference.matrices(1, 3, users + spare)[1]
    aligning = np.linalg.svd(channels)[2].conj().T, np.linalg.svd(feed)[0].conj().T
    turns = np.tile(np.eye(9, dtype=complex), (20, 1, 1))
    turns[1:, :users, :users] = np.linalg.qr(rng.standard_normal((19, users, users, 2)) @ [1, 1j]).Q
    reached = digital_rate(channels @ aligning[0] @ turns @ aligning[1] @ feed, 1, 10**decades)
    bound = digital_bound(stack, channels, 1, 10**decades, precoder="digital")
    assert reached.max() <= bound * (1 + 1e-6)
    assert users > 1 or reached.max() == pytest.approx(bound.item(), rel=1e-6)


@pytest.mark.parametrize("precoder", [None, "digital"])
def test_under_a_total_limit_the_uplink_equals_the_downlink(precoder):
    stack, channels = scenario(2, 9, 3, 4)
    down, up = (
        solve(stack, channels, bits=3, effort=0.03, precoder=precoder, direction=direction)
        for direction in ("downlink", "uplink")
    )
    torch.testing.assert_close(up.min_rate, down.min_rate, rtol=1e-8, atol=0)
    assert not torch.allclose(up.power_w, down.power_w, rtol=0.01)


@pytest.mark.parametrize("limits_dbm", ["equal", [0.0, 13, 10]])
def test_uplink_powers_are_the_geometric_programs(limits_dbm):
    stack, channels = scenario(2, 9, 3, 2)
    found = solve(stack, channels, "uplink", effort=0.03, user_power_dbm=limits_dbm)
    most_w = (
        np.full(3, 0.01 / 3) if limits_dbm == "equal" else 1e-3 * 10 ** (np.r_[limits_dbm] / 10)
    )
    gains = abs(end_to_end(channels, found.phases, 3, uplink=True)) ** 2 * most_w / NOISE_W
    for own, rate in zip(gains, found.min_rate.tolist(), strict=True):
        shares, sinr = cp.Variable(3, pos=True), cp.Variable(pos=True)
        limits = [
            sinr * (1 + sum(own[k, j] * shares[j] for j in range(3) if j != k))
            <= own[k, k] * shares[k]
            for k in range(3)
        ]
        best = cp.Problem(cp.Maximize(sinr), [*limits, shares <= 1]).solve(cp.CLARABEL, gp=True)
        assert rate == pytest.approx(np.log2(1 + best), rel=1e-5)
    np.testing.assert_allclose((found.power_w.numpy() / most_w).max(1), 1)


def test_the_uplink_with_limits_is_near_brute_force():
    stack, channels = scenario(2, 4, 2, 8)
    every = (channels[:, None].numpy() @ reference.every_beamformer(2, 4, 2, 1)).swapaxes(2, 3)
    ratios = np.geomspace(1e-3, 1e3, 2000)  # one of the two users is at its limit
    shares = np.minimum(np.c_[ratios, 1 / ratios], 1)
    best = reference.sinr(every[:, :, None], shares * BUDGET_W / 2).min(-1).max((1, 2))
    found = solve(stack, channels, "uplink", bits=1, effort=0.3).min_rate
    np.testing.assert_allclose(found, np.log2(1 + best), rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precoder": "analog"}, "digital"),
        ({"direction": "up"}, "uplink"),
        ({"user_power_dbm": 3}, "direction=uplink"),
        ({"scheme": "uplink", "user_power_dbm": [1, 2, 3]}, "each user"),
        ({"scheme": "uplink", "user_power_dbm": "same"}, "equal"),
        ({"scheme": "gp_gda", "precoder": "digital"}, "gp_gda.*precoder"),
        ({"scheme": "min_power", "direction": "uplink", "user_power_dbm": 3}, "total limit only"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        solve(*scenario(2, 4, 2, 1), **options)
