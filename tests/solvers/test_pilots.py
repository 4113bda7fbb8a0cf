"""Pilots and estimates, against Monte Carlo and the textbook formulas in NumPy."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import reference
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import BUDGET_W, NOISE_W
from scenarios import VARACTOR

from simtorch import Errors, InputError, SIMStack, design_pilots, solve
from simtorch.channels import LineOfSight, LocalScattering, Rayleigh, Rician
from simtorch.nn import StateLayer

STACK, MODEL = SIMStack(2, 9, 2), Rayleigh()
H = MODEL.sample(STACK.geometry, 2, 4000, seed=0, dtype=torch.cdouble)
random_pilots = partial(design_pilots, STACK, phases="random")


def test_the_estimate_and_its_covariance_are_the_textbooks():
    pilots = random_pilots(MODEL, 2, 3)
    estimate, noise = pilots.estimate(H[:5]), NOISE_W / (2 * BUDGET_W)
    sensing = np.concatenate([reference.beamformer(each, 2) for each in pilots.phases], 1)
    for k, gain in enumerate(reference.path_gains(2)):
        prior = np.linalg.inv(gain * reference.correlation(reference.atoms(3, 3)))
        covariance = np.linalg.inv(prior + sensing @ sensing.conj().T / noise)
        np.testing.assert_allclose(estimate.errors.covariance[k], covariance, atol=1e-6 * gain)
        expected = estimate.received[:, :, k].flatten(1).numpy() @ sensing.conj().T @ covariance
        np.testing.assert_allclose(estimate.channels[:, k], expected / noise, atol=1e-4 * gain**0.5)


@pytest.mark.parametrize(
    ("model", "slots", "method"),
    [
        (MODEL, 3, "lmmse"),
        (MODEL, 8, "ls"),
        (LocalScattering(), 2, "lmmse"),
        (Rician(), 3, "lmmse"),
    ],
)
def test_the_errors_are_those_of_monte_carlo(model, slots, method):
    channels = model.sample(STACK.geometry, 2, 4000, seed=1, dtype=torch.cdouble)
    estimate = random_pilots(model, 2, slots).estimate(channels, method=method)
    errors = (estimate.channels - channels).transpose(0, 1)
    nmse = errors.abs().square().sum((1, 2)) / channels.abs().square().sum((0, 2))
    np.testing.assert_allclose(10 * nmse.log10(), estimate.nmse_db, atol=0.2)
    for found, formula in zip(errors.mH @ errors / 4000, estimate.errors.covariance, strict=True):
        assert (found - formula).norm() < 0.08 * formula.norm()


def test_measured_pilots_give_the_same_and_least_squares_is_exact_without_noise():
    pilots = pickle.loads(pickle.dumps(random_pilots(MODEL, 2, 5)))
    simulated = pilots.estimate(H[:6].view(2, 3, 2, 9), seed=3)
    assert simulated.received.shape == (2, 3, 5, 2, 2)
    measured = pilots.estimate(received=simulated.received.numpy())
    torch.testing.assert_close(measured.channels, simulated.channels, rtol=1e-12, atol=0)
    clean = pilots.estimate(received=H[0] @ pilots.beams, method="ls").channels
    torch.testing.assert_close(clean, H[0], rtol=1e-6, atol=0)


@settings(max_examples=10)
@given(slots=st.integers(1, 7), seed=st.integers(0, 99))
def test_more_slots_or_power_never_raise_the_error_and_lmmse_beats_least_squares(slots, seed):
    more = random_pilots(MODEL, 2, slots + 5, seed=seed)
    fewer = partial(design_pilots, STACK, MODEL, phases=more.phases[:slots])
    nmse = fewer().estimate(H[0]).nmse_db
    assert (more.estimate(H[0]).nmse_db < nmse).all()
    assert (fewer(power_dbm=20).estimate(H[0]).nmse_db < nmse).all()
    assert (more.estimate(H[0]).nmse_db < more.estimate(H[0], method="ls").nmse_db).all()


@pytest.mark.parametrize(("bits", "slots"), [(None, 3), (8, 6), (1, 5)])
def test_a_design_beats_the_best_of_many_random_settings(bits, slots):
    pilots = design_pilots(STACK, MODEL, 2, slots, bits=bits, effort=0.2)
    others = (random_pilots(MODEL, 2, slots, bits=bits, seed=seed) for seed in range(20))
    best = min(each.estimate(H[0]).nmse_db.mean() for each in others)
    assert pilots.estimate(H[0]).nmse_db.mean() < best - 0.3
    steps = pilots.phases * 2 ** (bits or 0) / (2 * np.pi)
    assert torch.allclose(steps, steps.round()) == (bits is not None)


def test_real_atoms_get_states():
    stack = SIMStack(2, 9, 2, layer=partial(StateLayer, atom=VARACTOR))
    pilots = design_pilots(stack, MODEL, slots=2, effort=0.05)
    assert torch.equal(pilots.states[:, 1], stack.layers[1].states(pilots.phases[:, 1]))
    torch.testing.assert_close(pilots.beams.cfloat(), stack.beamformer(pilots.phases))


@pytest.mark.parametrize(
    "options", [{}, {"precoder": "digital"}, {"bits": 3}, {"direction": "uplink"}]
)
def test_a_design_for_the_covariance_has_the_better_true_rate_and_knows_it(options):
    true, estimate = H[:64], random_pilots(MODEL, 2, 3).estimate(H[:64])
    both = (
        solve(STACK, estimate.channels, errors=e, effort=0.2, **options)
        for e in (None, estimate.errors)
    )
    naive, aware = both
    rates = [each.under_errors(STACK, true, Errors(), draws=1).min_rate for each in (naive, aware)]
    assert rates[1].mean() > 1.1 * rates[0].mean()
    assert aware.min_rate_under_errors.mean() == pytest.approx(float(rates[1].mean()), rel=0.1)
    expected = aware.under_errors(STACK, estimate.channels, estimate.errors, draws=16).min_rate
    torch.testing.assert_close(expected, aware.min_rate_under_errors)


def test_errors_in_the_atoms_are_added_to_the_estimates():
    estimate = random_pilots(MODEL, 2, 5).estimate(H[:8])
    both = replace(estimate.errors, phase_std_deg=20)
    rates = [solve(STACK, estimate.channels, errors=e, effort=0.1) for e in (estimate.errors, both)]
    assert rates[1].min_rate_under_errors.mean() < rates[0].min_rate_under_errors.mean() - 0.5
    assert both != replace(both, covariance=2 * both.covariance)


def test_measured_pilots_that_are_not_finite_are_named_and_spoil_no_others():
    received = torch.zeros(3, 2, 2, 2)
    received[1, 0, 0, 0] = torch.nan
    with pytest.warns(UserWarning, match="of 1 realisations"):
        estimate = random_pilots(MODEL, 2, 2).estimate(received=received)
    assert estimate.channels.isfinite().all((1, 2)).tolist() == [True, False, True]


def test_samples_stand_in_for_a_model_and_too_few_are_named():
    exact, sampled = (random_pilots(each, slots=3).estimate(H[0]) for each in (MODEL, H))
    torch.testing.assert_close(sampled.nmse_db, exact.nmse_db, atol=0.2, rtol=0)
    with pytest.warns(UserWarning, match="only 12 samples"):
        random_pilots(H[:12], slots=3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.estimate(H, method="ls"), "3 slots of N=2 antennas give 6. Use at least 5"),
        (lambda p: p.estimate(H[:, :1]), r"\[\.\.\., K=2, M=9\]"),
        (lambda p: p.estimate(received=H), r"\[\.\.\., T=3, K=2, N=2\]"),
        (lambda p: p.estimate(), "either channels"),
        (lambda p: p.estimate(H, method="mmse"), "Did you mean 'lmmse'"),
        (lambda p: solve(STACK, H[:2, :1], errors=p.estimate(H).errors), r"\[K, M\] = \[2, 9\]"),
        (lambda p: design_pilots(STACK, MODEL, 2, 10**9), "from 1 to 256"),
        (lambda p: solve(STACK, p.estimate(H)), "Pass its .channels"),
        (lambda p: design_pilots(STACK, LineOfSight()), "known without pilots"),
        (lambda p: design_pilots(STACK, MODEL, phases=0.0), r"\[T, L, M\]"),
        (lambda p: design_pilots(STACK, H, 3), "samples are for K=2"),
        (lambda p: design_pilots(STACK, MODEL, 2, 4, phases=p.phases), r"\[4, 2, 9\]"),
        (
            lambda p: design_pilots(STACK, MODEL, phases=torch.zeros(5, 2, 9)).estimate(
                H, method="ls"
            ),
            "unseen",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(random_pilots(MODEL, 2, 3))
