import itertools
import math

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W

from simtorch import InputError, SIMStack, solve_statistical
from simtorch.channels import Gaussian, LocalScattering, Rayleigh, Rician
from simtorch.metrics import mean_min_rate
from simtorch.solvers.problem import Link
from simtorch.solvers.statistical.baselines import time_division_rate
from simtorch.solvers.statistical.problem import Scoring, statistical_problem


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_the_papers_policy_reaches_its_bound_but_not_its_rate(engine):
    policy = solve_statistical(SIMStack(), Rayleigh(), "gp_gd", bits=None, engine=engine)
    assert policy.figures["upper_bound"] > 4.4
    assert policy.min_rate < 0.1
    assert (policy.history["noise_zeta"].diff() <= 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "dbm", "bits", "target"), [(4, 10, None, 0.35), (2, 10, 3, 0.92)]
)
def test_exact_rates_in_the_papers_scenario(users, dbm, bits, target):
    stack = SIMStack(antennas=users)
    policy = solve_statistical(stack, Rayleigh(), bits=bits, power_dbm=dbm)
    channels = Rayleigh().sample(stack.geometry, users, 20_000, seed=7).numpy()
    effective = channels @ reference.beamformer(policy.phases, users)
    achieved = np.log2(1 + reference.sinr(effective, policy.power_w * 10**0.5))
    assert policy.min_rate > target
    assert policy.min_rate.item() == pytest.approx(achieved.min(1).mean(), rel=0.01)
    np.testing.assert_allclose(policy.rates, achieved.mean(0), rtol=0.02)


def test_exhaustive_equals_brute_force():
    stack = SIMStack(1, 4, 2).double()
    every = torch.tensor(list(itertools.product([0, math.pi], repeat=4))).view(-1, 1, 1, 4)
    powers = BUDGET_W * torch.tensor([[n, 100 - n] for n in range(1, 100)]).double() / 100
    covariances = LocalScattering().covariance(stack.geometry, 2)(stack.beamformer(every))
    found = solve_statistical(stack, LocalScattering(), "exhaustive").min_rate
    assert found.item() == pytest.approx(
        mean_min_rate(covariances, powers, NOISE_W).max().item(), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(("model", "dbm"), [(Rayleigh(), 20), (LocalScattering(), 10)])
def test_exact_is_near_the_optimum_where_that_is_known(model, dbm):
    best, found = (
        solve_statistical(SIMStack(2, 4, 2), model, scheme, bits=1, power_dbm=dbm).min_rate
        for scheme in ("exhaustive", "exact")
    )
    assert found >= 0.98 * best


def test_covariances_that_are_passed_in():
    stack = SIMStack(2, 9, 2)
    matrices = LocalScattering().covariance(stack.geometry, 2)(torch.eye(9))
    given, modelled = (
        solve_statistical(stack, m, bits=None, effort=0.05)
        for m in (Gaussian(matrices), LocalScattering())
    )
    assert given.min_rate.item() == pytest.approx(modelled.min_rate.item(), rel=1e-3)


def test_samples_are_scored_on_realisations_that_were_not_seen():
    stack = SIMStack(3, 16, 2)
    policy = solve_statistical(
        stack, Rayleigh().sample(stack.geometry, 2, 8, seed=0), bits=None, effort=0.3
    )
    # Four channels can be learnt by heart, and tell nothing about the other four.
    assert policy.history["min_rate"][-1] > 3 * policy.min_rate
    assert policy.figures["min_rate_ci95"] > 0


def test_a_line_of_sight_is_exploited():
    stack, model = SIMStack(3, 16, 2), Rician(k_factor_db=20)
    policy = solve_statistical(stack, model, effort=0.1, samples=200)
    effective = model.sample(stack.geometry, 2, 4000, seed=9).numpy() @ reference.beamformer(
        policy.phases, 2
    )
    fresh = np.log2(1 + reference.sinr(effective, policy.power_w * 10**0.5)).min(1).mean()
    assert policy.min_rate.item() == pytest.approx(fresh, abs=3 * policy.figures["min_rate_ci95"])
    assert policy.min_rate > 3


def test_serving_in_turn_where_the_best_phases_are_known():
    """With white fading and one layer, no phases change a mean gain."""
    problem = statistical_problem(
        SIMStack(1, 4, 2), Gaussian(1e-8 * np.eye(4)), 2, Link(), 3, 0, Scoring()
    )
    snr = 1e-8 * (abs(reference.matrices(1, 2, 2)[1]) ** 2).sum(0) * BUDGET_W / NOISE_W
    sampled = snr * np.random.default_rng(0).exponential(size=(400_000, 2))
    assert time_division_rate(problem) == pytest.approx(
        np.log2(1 + sampled.min(1)).mean() / 2, rel=0.005
    )


@pytest.mark.parametrize(
    ("channels", "options", "message"),
    [
        (torch.ones(3, 4, 36), {}, "at least 4"),
        (torch.full((4, 4, 36), torch.nan), {}, r"NaN.*\[0, 0, 0\]"),
        (torch.zeros(4, 4, 36), {}, "always zero"),
        (Rayleigh(), {"users": 5}, "N=4"),
        (Rayleigh(), {"scheme": "joint"}, "mode=instantaneous"),
        (Rayleigh(), {"scheme": "exhaustive"}, "would not finish"),
    ],
)
def test_bad_arguments_are_named(channels, options, message):
    with pytest.raises(InputError, match=message):
        solve_statistical(SIMStack(), channels, **options)
