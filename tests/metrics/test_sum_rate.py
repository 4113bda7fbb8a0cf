import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import BUDGET_W, NOISE_W, matrices, sinr
from scenarios import scenario
from scipy.optimize import minimize

from simtorch import SIMStack, solve
from simtorch.channels import Rayleigh
from simtorch.metrics import sum_rate_bound, wmmse_rate
from simtorch.metrics.sum_rate import wmmse_in_band


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def filled(gains):
    """The rate of water-filling a budget of 1, by bisection."""
    low, high = 0, 1 + 1 / gains.max()
    for _ in range(100):
        level = (low + high) / 2
        low, high = (level, high) if (level - 1 / gains).clip(0).sum() < 1 else (low, level)
    return np.log2(level * gains).clip(0).sum()


@given(st.integers(0, 99), st.integers(1, 5), st.integers(0, 4), st.floats(-20, 50))
def test_wmmse_lies_between_zero_forcing_and_cooperating_users(seed, users, spare, snr_db):
    H = gaussian(seed, users, users + spare) * 10 ** (snr_db / 20)
    zero_forcing = filled(1 / np.linalg.inv(H @ H.conj().T).diagonal().real)
    together = filled(np.linalg.svd(H, compute_uv=False) ** 2)
    assert zero_forcing * (1 - 1e-9) <= wmmse_rate(H, 1.0, 1.0) <= together * (1 + 1e-9)


@pytest.mark.parametrize(("users", "antennas", "snr"), [(3, 3, 3.0), (4, 2, 30.0), (2, 4, 1.0)])
def test_wmmse_is_as_good_as_the_best_of_several_direct_searches(users, antennas, snr):
    def loss(values, H):
        beams = (values.reshape(antennas, users, 2) @ [1, 1j]) / np.linalg.norm(values)
        return -np.log2(1 + sinr(H @ beams, np.full(users, snr), 1)).sum()

    channels, starts = gaussian(1, 3, users, antennas), gaussian(2, 5, 2 * users * antennas).real
    best = [max(-minimize(loss, start, (H,)).fun for start in starts) for H in channels]
    assert wmmse_rate(channels, snr, 1.0).mean() == pytest.approx(np.mean(best), rel=0.01)


def test_wmmse_fills_a_band_and_leaves_bad_channels_alone():
    H = torch.from_numpy(gaussian(0, 3, 4, 1, 2))
    one_user = [filled(4 * each.abs().square().sum((1, 2)).numpy()) / 4 for each in H]
    np.testing.assert_allclose(wmmse_in_band(H, 1.0, 1.0), one_user, rtol=1e-3)

    H = torch.from_numpy(gaussian(0, 4, 3, 3))
    H[0], H[1, 0, 0], H[2, 1] = 0, torch.nan, 0
    alone = [0, 0, wmmse_rate(H[2, ::2], 9.0, 1.0), wmmse_rate(H[3], 9.0, 1.0)]
    np.testing.assert_allclose(wmmse_rate(H, 9.0, 1.0), alone, rtol=1e-5)


@pytest.mark.parametrize("layers", [1, 3])
def test_the_best_matrix_of_the_stacks_norm_reaches_the_bound(layers):
    stack, H = scenario(layers, 9, 3, 1)
    between, feed = matrices(layers, 3, 3)
    scaled = H[0].numpy() * (BUDGET_W / NOISE_W) ** 0.5
    aligned = np.linalg.svd(scaled)[2].conj().T @ np.linalg.svd(feed)[0].conj().T
    through = scaled @ aligned @ feed * np.linalg.norm(between, 2) ** (layers - 1)
    expected = filled(np.linalg.svd(through, compute_uv=False) ** 2)
    assert sum_rate_bound(stack, H, BUDGET_W, NOISE_W).item() == pytest.approx(expected)


@pytest.mark.parametrize("dbm", [-30, 10])
@pytest.mark.parametrize("in_band", [False, True])
def test_no_scheme_passes_the_bound(dbm, in_band):
    stack = SIMStack(2, 9, 3)
    band = {"frequencies_hz": stack.geometry.subcarriers_hz(4e8, 2)} if in_band else {}
    H = Rayleigh().sample(stack.geometry, 3, 4, seed=0, **band)
    found = solve(stack, H, "sum_rate", precoder="digital", power_dbm=dbm, effort=0.2, **band)
    bound = sum_rate_bound(stack, H, 10 ** ((dbm + 5) / 10 - 3), NOISE_W, **band)
    assert (found.rates.sum(-1) < bound).all()
    assert (found.rates.sum(-1) > 0.3 * bound).all()
