import math

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import BUDGET_W, NOISE_W
from scipy.integrate import quad

from simtorch import SIMStack, metrics, solve, solve_statistical
from simtorch.channels import LocalScattering, Rayleigh
from simtorch.nn import FormulaLayer


def random_covariances(users, rank):
    factors = torch.randn(users, users, rank, dtype=torch.cdouble)
    return 1e-9 * factors @ factors.mH


def assert_matches_monte_carlo(covariances, power):
    achieved = np.log2(1 + reference.sampled_sinr(covariances, power, NOISE_W, draws=40_000))
    for found, samples in [
        (metrics.mean_min_rate(covariances, power, NOISE_W), achieved.min(1)),
        (metrics.mean_rates(covariances, power, NOISE_W), achieved),
    ]:
        slack = 4.5 * samples.std(0) / len(samples) ** 0.5 + 1e-4 * samples.mean(0)
        assert (abs(found.numpy() - samples.mean(0)) <= slack).all()


def test_sinr_and_rates():
    effective, power = 1e-5 * torch.randn(5, 3, 3, dtype=torch.cdouble), torch.rand(5, 3).double()
    expected = np.log2(1 + reference.sinr(effective.numpy(), power))
    np.testing.assert_allclose(
        metrics.rates(metrics.power_gains(effective), power, NOISE_W), expected
    )


def test_a_deep_null_survives_single_precision():
    gains = torch.tensor([[1.0, 1e-10], [1e-10, 1.0]])
    assert metrics.sinr(gains, torch.ones(2), 1e-10).tolist() == pytest.approx([5e9, 5e9])


def test_fairness_indices():
    found = metrics.fairness(torch.tensor([[1.0, 2, 3], [4, 0, 0], [2, 2, 2], [0, 0, 0]]))
    assert found["min_max"].tolist() == pytest.approx([1 / 3, 0, 1, 1])
    assert found["jain"].tolist() == pytest.approx([6 / 7, 1 / 3, 1, 1])
    assert found["one_minus_gini"].tolist() == pytest.approx([7 / 9, 1 / 3, 1, 1])


@pytest.mark.parametrize(
    ("size", "dbm", "gain", "noise_zeta", "bound", "rate"),
    [
        ((4, 36, 4), 10, 0.0996335, 0.310677, 1.73195, 0.13673),
        ((4, 36, 4), -20, 0.0996335, 310.677, 0.0046289, 0.0044834),
        ((2, 4, 2), 10, 0.00411237, 0.209785, 2.10638, 0.73818),
    ],
)
def test_values_for_zero_phases_and_equal_powers(size, dbm, gain, noise_zeta, bound, rate):
    stack, users = SIMStack(*size).double().requires_grad_(False), size[2]
    covariances = Rayleigh().covariance(stack.geometry, users)(stack.beamformer())
    power = torch.full((users,), 10 ** ((dbm + 5) / 10 - 3) / users, dtype=torch.float64)
    found = [
        covariances[0, 0, 0].real / reference.path_gains(1)[0],
        NOISE_W * metrics.zeta(covariances, power),
        metrics.snr_bound(covariances, power, NOISE_W),
        metrics.mean_min_rate(covariances, power, NOISE_W),
    ]
    np.testing.assert_allclose(found, [gain, noise_zeta, bound, rate], rtol=4e-5)


def test_the_papers_bound_is_monte_carlo_without_interference():
    covariances = random_covariances(3, 3) * torch.eye(3)[:, :, None] * torch.eye(3)
    power = torch.tensor([0.01, 0.02, 0.005], dtype=torch.float64)
    sampled = np.log2(1 + reference.sampled_sinr(covariances, power, NOISE_W).min(1)).mean()
    bound = metrics.snr_bound(covariances, power, NOISE_W).item()
    assert bound == pytest.approx(sampled, rel=0.005)
    assert metrics.mean_min_rate(covariances, power, NOISE_W).item() == pytest.approx(
        bound, rel=1e-6
    )


@pytest.mark.parametrize("inverse_snr", [1e-9, 0.3, 499, 501, 1e5, 1e12])
def test_the_papers_bound_does_not_overflow(inverse_snr):
    power = torch.tensor([1 / inverse_snr], dtype=torch.float64, requires_grad=True)
    bound = metrics.snr_bound(torch.ones(1, 1, 1), power, 1.0)
    snr, options = 1 / inverse_snr, {"a": -40, "b": 4, "epsabs": 0, "limit": 200}
    value = quad(lambda u: math.log1p(snr * math.exp(u)) * math.exp(u - math.exp(u)), **options)[0]
    slope = quad(lambda u: math.exp(2 * u - math.exp(u)) / (1 + snr * math.exp(u)), **options)[0]
    assert bound.item() * math.log(2) == pytest.approx(value, rel=1e-7, abs=0)
    assert torch.autograd.grad(bound, power)[0].item() * math.log(2) == pytest.approx(
        slope, rel=1e-6, abs=0
    )


@pytest.mark.parametrize("dbm", [-40, 0, 40])
@pytest.mark.parametrize(
    ("users", "rank"), [(1, 1), (2, 1), (2, 2), (3, 2), (4, 4), (5, 1), (6, 9), (7, 3), (8, 8)]
)
def test_exact_rate_equals_monte_carlo(users, rank, dbm):
    power = torch.rand(users, dtype=torch.float64).softmax(0) * 10 ** (dbm / 10 - 3)
    assert_matches_monte_carlo(random_covariances(users, rank), power)


@pytest.mark.parametrize(("model", "dbm"), [(Rayleigh(), 40), (LocalScattering(), 20)])
def test_exact_rate_of_an_optimised_policy(model, dbm):
    stack = SIMStack(3, 16, 3).double()
    policy = solve_statistical(stack, model, bits=None, power_dbm=dbm, starts=1, effort=0.3)
    covariances = model.covariance(stack.geometry, 3)(stack.beamformer(policy.phases))
    power = policy.power_w * 10**0.5
    assert_matches_monte_carlo(covariances, power)
    fine = metrics.mean_min_rate(covariances, power, NOISE_W, tolerance=1e-9).item()
    assert policy.min_rate.item() == pytest.approx(fine, rel=1e-6)
    assert policy.history["min_rate"][-1].item() == pytest.approx(fine, rel=1e-3)


def test_exact_rate_at_a_sheer_cliff():
    """Where all streams arrive alike, each SINR is x / ((K - 1) x + noise), x exponential."""
    found = metrics.mean_min_rate(torch.ones(3, 3, 3), torch.ones(3), 1e-4).item()
    expected = quad(
        lambda u: math.log2(1 + 1 / (2 + 3e-4 / math.exp(u))) * math.exp(u - math.exp(u)),
        -40,
        4,
        limit=200,
    )[0]
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "base", [torch.eye(3), torch.ones(3, 3), torch.diag(torch.tensor([1.0, 1, 2]))]
)
def test_gradient_at_repeated_eigenvalues(base):
    values, vectors = torch.linalg.eigh(base.double())
    root = (vectors * values.clamp(min=0).sqrt()).to(torch.cdouble).repeat(3, 1, 1).requires_grad_()
    power = torch.ones(3, dtype=torch.float64, requires_grad=True)

    def rate(factor, power_w):
        return metrics.mean_min_rate(factor @ factor.mH, power_w, 0.1, tolerance=1e-10)

    assert torch.autograd.gradcheck(rate, (root, power), eps=1e-5, atol=1e-6, fast_mode=True)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(-60, 60), st.integers(0, 999))
def test_exact_rate_never_passes_the_papers_bound(users, rank, dbm, seed):
    torch.manual_seed(seed)
    policy = (
        random_covariances(users, rank),
        torch.rand(users).double() * 10 ** (dbm / 10 - 3),
        NOISE_W,
    )
    assert 0 < metrics.mean_min_rate(*policy) <= metrics.snr_bound(*policy) * (1 + 1e-6)


def test_exact_rate_is_batched_and_isolates_bad_members():
    covariances, power = random_covariances(2, 2).repeat(3, 1, 1, 1), torch.full((3, 2), 0.01)
    covariances[1], power[2, 0] = torch.nan, 0
    found = metrics.mean_min_rate(covariances, power, NOISE_W)
    assert found[0].item() == pytest.approx(
        metrics.mean_min_rate(covariances[0], power[0], NOISE_W).item()
    )
    assert found[1].isnan()
    assert 0 <= found[2] < 1e-9


def test_distribution_and_outage_equal_monte_carlo():
    policy = random_covariances(3, 2), torch.tensor([0.01, 0.02, 0.005]).double(), NOISE_W
    sampled, levels = reference.sampled_sinr(*policy), np.array([0, 0.01, 0.3, 2, 1e9])
    survival = metrics.sinr_survival(*policy, torch.tensor(levels))
    np.testing.assert_allclose(survival, (sampled[..., None] > levels).mean(0), atol=0.006)
    worst = np.log2(1 + sampled.min(1))
    assert metrics.outage_probability(*policy, 0.1).item() == pytest.approx(
        (worst < 0.1).mean(), abs=0.006
    )
    assert metrics.outage_rate(*policy, 0.2).item() == pytest.approx(
        np.quantile(worst, 0.2), rel=0.03
    )


def test_digital_figures_for_orthogonal_users():
    stack, strengths = SIMStack(4, 36, 3), torch.tensor([1e-7, 2e-7, 5e-8], dtype=torch.float64)
    channels = strengths.sqrt()[:, None] * torch.eye(3, 36)
    between, feed = reference.matrices(4, 6, 3)
    beams = (abs(feed) ** 2).sum(0) * np.linalg.norm(between, 2) ** 6
    expected = math.log2(1 + BUDGET_W / NOISE_W / (1 / (strengths.numpy() * beams)).sum())
    assert metrics.zero_forcing_rate(stack, channels, BUDGET_W, NOISE_W).item() == pytest.approx(
        expected
    )
    assert (
        expected - 1 < metrics.digital_bound(stack, channels, BUDGET_W, NOISE_W) <= expected + 1e-4
    )


def test_identical_users_cannot_be_separated():
    stack = SIMStack(8, 36, 3)
    channels = Rayleigh().sample(stack.geometry, 1, 1, seed=0).expand(-1, 3, -1)
    assert metrics.zero_forcing_rate(stack, channels, BUDGET_W, NOISE_W) == 0
    assert metrics.digital_bound(stack, channels, BUDGET_W, NOISE_W).item() == pytest.approx(
        math.log2(1.5), abs=1e-3
    )


@pytest.mark.filterwarnings(
    "ignore:This stack is not passive", "ignore:A mean SNR", "ignore:Only the central"
)
@pytest.mark.parametrize("dbm", [-30, 10, 50])
@pytest.mark.parametrize(
    "options",
    [
        {"layers": 1},
        {"layers": 3, "antennas": 5},
        {"layers": 3, "thickness_wl": 0.8},
        {"layers": 2, "layer": FormulaLayer, "loss_db": 2},
    ],
)
def test_no_result_passes_the_bound(options, dbm):
    stack = SIMStack(elements=9, **{"antennas": 2, **options})
    channels = Rayleigh().sample(stack.geometry, 2, 8, seed=0)
    reached = solve(stack, channels, bits=None, power_dbm=dbm, effort=0.05).min_rate
    assert (
        reached <= metrics.digital_bound(stack, channels, 10 ** (dbm / 10 - 2.5), NOISE_W)
    ).all()
