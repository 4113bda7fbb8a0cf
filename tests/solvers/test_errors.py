"""Designs for errors, and scores under them, against a Monte Carlo in NumPy."""

import numpy as np
import pytest
import reference
import torch
from scenarios import compiled_scenario, observed, scenario

from simtorch import Errors, InputError, SIMStack, Status, solve, solve_statistical
from simtorch.channels import Rayleigh
from simtorch.metrics.under_errors import moments
from simtorch.power.precoding import beam_gains

BOTH = Errors(phase_std_deg=5, estimation_nmse_db=-20)


def drawn(channels, phases, errors, streams, count=20_000):
    """H V ``[count, K, streams]`` for one realisation."""
    rng, (layers, atoms) = np.random.default_rng(0), phases.shape
    between, beams = reference.matrices(layers, round(atoms**0.5), streams)
    for index, row in enumerate(np.asarray(phases)):
        jitter = np.radians(errors.phase_std_deg) * rng.standard_normal((count, atoms, 1))
        alive = rng.random((count, atoms, 1)) >= errors.dead_fraction
        beams = alive * np.exp(1j * (row[:, None] + jitter)) * (between @ beams if index else beams)
    known = np.asarray(channels)
    share = 0 if errors.estimation_nmse_db is None else 10 ** (errors.estimation_nmse_db / 10)
    white = rng.standard_normal((count, *known.shape, 2)) @ [1, 1j] / 2**0.5
    level = (abs(known) ** 2).mean(-1, keepdims=True) ** 0.5
    return ((1 - share) ** 0.5 * known + share**0.5 * level * white) @ beams


@pytest.mark.parametrize(
    "errors", [Errors(6), Errors(dead_fraction=0.02), Errors(0, 0, -15), Errors(4, 0.01, -20)]
)
def test_the_mean_gains_that_a_design_sees(errors):
    """At a solution, where errors make most of the leaked gains."""
    stack, channels = compiled_scenario(3, 9, 2, 1, antennas=3)
    found, (kept, *variances) = solve(stack, channels, "hybrid", effort=0.1), moments(errors, 3)
    received, spread = observed(stack, channels * kept**0.5, found.phases, variances, False)
    effective = drawn(channels[0], found.phases[0], errors, 3) @ found.precoder[0].numpy()
    sampled = (abs(effective) ** 2).mean(0)
    np.testing.assert_allclose(beam_gains(received, found.precoder, spread)[0], sampled, rtol=0.08)
    assert (beam_gains(received, found.precoder, None)[0].numpy() / sampled).min() < 0.2


@pytest.mark.parametrize("options", [{}, {"precoder": "digital"}, {"direction": "uplink"}])
def test_the_score_is_the_mean_over_draws(options):
    stack, channels = compiled_scenario(2, 9, 2, 2)
    found, errors = solve(stack, channels, effort=0.1, **options), Errors(8, 0.03, -15)
    score = found.under_errors(stack, channels, errors, draws=2000)
    effective = drawn(channels[1], found.phases[1], errors, 2)
    effective = effective if found.precoder is None else effective @ found.precoder[1].numpy()
    effective = effective.swapaxes(1, 2) if found.uplink else effective
    rates = np.log2(1 + reference.sinr(effective, found.radiated_w[1]))
    np.testing.assert_allclose(score.rates[1], rates.mean(0), rtol=0.03)
    np.testing.assert_allclose(score.min_rate[1], rates.min(1).mean(), rtol=0.03)
    torch.testing.assert_close(found.under_errors(stack, channels, Errors()).rates, found.rates)


def test_a_seed_picks_the_draws():
    stack, channels = compiled_scenario(2, 9, 2, 3)
    found = solve(stack, channels, "robust", effort=0.1, errors=BOTH)
    first, again, other = (
        found.under_errors(stack, channels, BOTH, draws=16, seed=seed) for seed in (0, 0, 1)
    )
    assert torch.equal(first.rates, again.rates)
    assert not torch.equal(first.rates, other.rates)
    torch.testing.assert_close(found.min_rate_under_errors, first.min_rate)
    expected = reference.rates(channels, found.phases, found.power_w)
    np.testing.assert_allclose(found.rates, expected, rtol=1e-6)


def test_a_fixed_policy_is_scored_on_any_samples():
    stack, channels = scenario(2, 4, 2, 50)
    policy = solve_statistical(stack, Rayleigh(), "equal_random")
    expected = reference.rates(channels, policy.phases[None], policy.power_w[None])
    np.testing.assert_allclose(
        policy.under_errors(stack, channels, Errors(0, 0, -10)).rates, expected
    )


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("joint", {}),
        ("joint", {"bits": 3}),
        ("joint", {"engine": "torch", "bits": None}),
        ("hybrid", {}),
        ("sum_rate", {}),
    ],
)
def test_designing_for_errors_leaves_more(scheme, options):
    stack, channels = compiled_scenario(4, 25, 3, 4)
    left = []
    for errors in (None, BOTH):
        found = solve(stack, channels, scheme, effort=0.2, errors=errors, power_dbm=20, **options)
        score = found.under_errors(stack, channels, BOTH, draws=30)
        left.append(score.rates.mean() if scheme == "sum_rate" else score.min_rate.mean())
        assert found.engine.startswith(options.get("engine", "compiled"))
    assert left[1] > left[0] + 0.3


def test_no_errors_change_nothing():
    stack, channels = compiled_scenario(2, 9, 2, 3)
    plain, told = (solve(stack, channels, effort=0.1, errors=e) for e in (None, Errors()))
    assert torch.equal(plain.phases, told.phases)
    assert plain.min_rate_under_errors is None
    torch.testing.assert_close(told.min_rate_under_errors, plain.min_rate)


@pytest.mark.parametrize("scheme", ["robust", "hybrid"])
def test_a_bad_realisation_stays_alone(scheme):
    stack, channels = compiled_scenario(2, 9, 2, 4)
    good = solve(stack, channels, scheme, effort=0.1, errors=BOTH)
    channels[0, 0, 0], channels[1, 0] = torch.nan, 0
    with pytest.warns(UserWarning):  # noqa: PT030
        found = solve(stack, channels, scheme, effort=0.1, errors=BOTH)
    assert found.status[0] == Status.FAILED != found.status[1]
    assert found.rates_under_errors[1, 0] == 0 < found.rates_under_errors[1, 1]
    assert torch.equal(found.phases[2:], good.phases[2:])


@pytest.mark.parametrize("errors", [Errors(dead_fraction=1), Errors(720), Errors(0, 0, 0)])
def test_the_largest_errors_give_numbers(errors):
    stack, channels = compiled_scenario(2, 9, 2, 2)
    found = solve(stack, channels, effort=0.05, errors=errors)
    assert (found.status != Status.FAILED).all()
    assert (found.min_rate_under_errors < 1).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *_: Errors(-1), "phase_std_deg"),
        (lambda *_: Errors(dead_fraction=5), "dead_fraction"),
        (lambda *_: Errors(estimation_nmse_db=20), "estimation_nmse_db"),
        (lambda *given: solve(*given, errors={"phase_std_deg": 5}), "simtorch.Errors"),
        (lambda *given: solve(*given, "min_power", errors=BOTH), "errors"),
        (lambda *given: solve(*given, "gp_gda", errors=BOTH), "errors"),
        (
            lambda stack, h: solve(stack, h, "equal_random").under_errors(stack, h[1:], BOTH),
            "those that it was solved for",
        ),
        (
            lambda stack, h: solve(stack, h, "equal_random").under_errors(SIMStack(3, 4), h, BOTH),
            "of the size that it was solved for",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(*compiled_scenario(2, 4, 2, 3))
