"""One set of phases for many subcarriers."""

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W
from scipy.optimize import brentq

from simtorch import Errors, InputError, SIMStack, Status, solve
from simtorch.channels import LineOfSight, LocalScattering, Rayleigh, Rician
from simtorch.metrics import digital_bound
from simtorch.nn.topology import Channels, Topology
from simtorch.solvers.baselines import for_channels


def scenario(layers=2, elements=9, users=2, count=3, subcarriers=3):
    stack, model = SIMStack(layers, elements, users), Rayleigh(tap_delays_s=np.arange(4) / 4e8)
    band = stack.geometry.subcarriers_hz(4e8, subcarriers)
    return stack, model.sample(stack.geometry, users, count, 0, frequencies_hz=band), band


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("joint", {"bits": 2}),
        ("joint", {"bits": 2, "engine": "torch"}),
        ("joint", {"direction": "uplink"}),
        ("hybrid", {}),
        ("robust", {}),
        ("sum_rate", {"precoder": "digital"}),
        ("carrier", {}),
        ("carrier", {"refit": True, "precoder": "digital"}),
    ],
)
def test_the_rates_are_true_and_below_the_bound(scheme, options):
    stack, channels, band = scenario()
    found = solve(stack, channels, scheme, frequencies_hz=band, effort=0.02, **options)
    design = found.phases, found.power_w, found.precoder, found.uplink
    np.testing.assert_allclose(found.rates, reference.band_rates(channels, band, *design), 1e-6)
    np.testing.assert_allclose(found.power_w.sum((1, 2)), 0.01)
    precoder = None if found.precoder is None else "digital"
    bound = digital_bound(stack, channels, BUDGET_W, NOISE_W, precoder, frequencies_hz=band)
    assert (found.min_rate < bound).all()
    torch.testing.assert_close(
        found.under_errors(stack, channels, Errors(), draws=1)[0], found.rates
    )


@pytest.mark.parametrize("scheme", ["joint", "sum_rate"])
def test_a_lone_user_gets_water_filling(scheme):
    stack, channels, band = scenario(users=1, subcarriers=6)
    found = solve(stack, channels, scheme, frequencies_hz=band, power_dbm=-25, effort=0.2)
    beams = [[reference.beamformer(each, 1, float(hz)) for hz in band] for each in found.phases]
    floors = NOISE_W / 6 / abs(channels.numpy() @ np.array(beams))[..., 0, 0] ** 2
    levels, used = floors + found.radiated_w[..., 0].numpy(), found.power_w[..., 0].numpy() > 1e-8
    lowest = np.broadcast_to(levels.min(1, keepdims=True), levels.shape)
    np.testing.assert_allclose(levels[used], lowest[used], rtol=0.05)


def test_the_bound_is_reached_by_one_atom_and_so_is_the_digital_baseline():
    stack, channels, band = scenario(1, 1, 1, subcarriers=4)
    channels = 1e4 * channels.cdouble()
    topology, snr = Topology((stack,), 1, frequencies_hz=tuple(band.tolist())), BUDGET_W / NOISE_W
    others = {name: rate(Channels(channels)) for name, rate in for_channels(topology, snr).items()}
    with pytest.warns(UserWarning, match="implausible"):
        found = solve(stack, channels, frequencies_hz=band, effort=0.1)
    np.testing.assert_allclose(found.min_rate, others["digital"], 1e-5)
    equal_powers = (snr * channels.abs().square()).log2().mean((1, 2, 3))
    np.testing.assert_allclose(others["full_digital"], equal_powers, 1e-5)


@pytest.mark.parametrize(("layers", "bits", "least"), [(4, 8, 5.25), (8, 2, 3.5)])
def test_a_design_for_the_band_is_far_ahead_of_one_for_the_carrier(layers, bits, least):
    stack, channels, band = scenario(layers, 36, 4, count=4, subcarriers=16)
    options = {"frequencies_hz": band, "bits": bits, "effort": 1 if bits == 8 else 0.1}
    assert solve(stack, channels, **options).min_rate.mean() > least
    assert solve(stack, channels, "carrier", **options).min_rate.mean() < 1


@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate", "robust"])
def test_one_subcarrier_is_exactly_the_narrow_band(scheme):
    stack, channels, band = scenario(subcarriers=1)
    wide = solve(stack, channels, scheme, frequencies_hz=band, effort=0.02)
    narrow = solve(stack, channels[:, 0], scheme, effort=0.02)
    assert torch.equal(wide.phases, narrow.phases)
    assert torch.equal(wide.power_w[:, 0], narrow.power_w)
    assert torch.equal(wide.rates, narrow.rates)


@pytest.mark.parametrize("scheme", ["joint", "hybrid", "carrier"])
def test_a_bad_realisation_and_a_blocked_user_leave_the_others_alone(scheme):
    stack, channels, band = scenario()
    options = {"frequencies_hz": band, "effort": 0.02}
    clean = solve(stack, channels, scheme, **options)
    channels[0, 2, 0, 0], channels[1, :, 0] = torch.nan, 0
    with pytest.warns(UserWarning, match="1 of 3"):
        found = solve(stack, channels, scheme, **options)
    assert found.status[0] == Status.FAILED
    assert found.power_w[1, :, 0].sum() == 0 < found.rates[1, 1]
    assert torch.equal(found.phases[2], clean.phases[2])


def test_the_carrier_is_taken_from_beside_an_empty_subcarrier():
    stack, channels, band = scenario()
    channels[:, 1] = 0
    found = solve(stack, channels, "carrier", frequencies_hz=band, effort=0.02)
    beside = solve(stack, channels[:, 0], effort=0.02)
    torch.testing.assert_close(found.phases, beside.phases)


def test_a_users_scheme_gets_the_band_unless_it_has_such_an_option():
    def open_ended(problem, **options):
        return problem.solution(problem.zero_phases(), problem.equal_shares())

    stack, channels, band = scenario()
    found = solve(stack, channels, open_ended, frequencies_hz=band)
    expected = reference.band_rates(
        channels, band, np.zeros((3, 2, 9)), np.full((3, 3, 2), 0.01 / 6)
    )
    np.testing.assert_allclose(found.rates, expected, 1e-6)
    with pytest.warns(UserWarning, match="there is no band"):
        found = solve(stack, channels, lambda p, frequencies_hz: open_ended(p), frequencies_hz=band)
    assert found.phases.shape == (3, 3, 2, 9)


def test_a_warm_start_is_not_made_worse():
    stack, channels, band = scenario()
    first = solve(stack, channels, frequencies_hz=band, effort=0.3)
    again = solve(stack, channels, frequencies_hz=band, effort=0.01, warm_start=first, seed=1)
    assert (again.min_rate > first.min_rate - 0.01).all()


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        ("gp_gda", {}, "'gp_gda' is for one frequency"),
        ("min_power", {}, "'min_power' is for one frequency"),
        ("joint", {"frequencies_hz": [27e9, 29e9]}, r"F=2, K, M=9"),
    ],
)
def test_refusals(scheme, options, message):
    stack, channels, band = scenario()
    with pytest.raises(InputError, match=message):
        solve(stack, channels, scheme, **{"frequencies_hz": band} | options)


def in_turn(strengths):
    """``[B]``, if user k has every K-th subcarrier, with equal powers on them and equal rates."""
    users, least = strengths.shape[-1], []
    for snrs in strengths.astype(float) * BUDGET_W / NOISE_W * strengths.shape[1]:
        own = [snrs[k::users, k] for k in range(users)]

        def share(rate, each):
            return brentq(
                lambda p: np.log2(1 + p * each / len(each)).sum() - rate, 0, 1e99, maxiter=999
            )

        least.append(brentq(lambda rate: sum(share(rate, e) for e in own) - 1, 0, 150) / len(snrs))  # noqa: B023
    return np.array(least)


@pytest.mark.parametrize(
    "model",
    [
        LineOfSight(),
        Rician(k_factor_db=35, delay_spread_s=1e-8),
        LocalScattering(azimuth_deg=0, spread_deg=0.1, delay_spread_s=1e-8),
    ],
)
@pytest.mark.parametrize("elements", [1, 16])
def test_digital_baselines_are_not_below_sharing_out_the_subcarriers(model, elements):
    stack = SIMStack(1, elements, 3)
    band = stack.geometry.subcarriers_hz(4e8, 6)
    channels = model.sample(stack.geometry, 3, 2, 0, torch.cdouble, frequencies_hz=band)
    rate_of = for_channels(
        Topology((stack,), 3, frequencies_hz=tuple(band.tolist())), BUDGET_W / NOISE_W
    )
    atoms = {"full_digital": slice(None), "no_stack": stack.geometry.atoms_facing_antennas()}
    for name, at in atoms.items():
        strengths = channels[..., at].abs().square().sum(-1).numpy()
        found = rate_of[name](Channels(channels)).numpy()
        np.testing.assert_array_less(in_turn(strengths) - 1e-6, found)
        alone = np.log2(1 + strengths.max(1) * BUDGET_W / NOISE_W).min(1)
        np.testing.assert_array_less(found, alone)


def test_new_powers_for_the_carriers_phases_are_not_below_that_either():
    stack, band = SIMStack(1, 4, 3), 28e9 + 1e6 * np.arange(6)
    channels = LineOfSight().sample(stack.geometry, 3, 1, 0, frequencies_hz=band)
    found = solve(stack, channels, "carrier", frequencies_hz=band, refit=True, effort=0.02)
    received = channels @ stack.beamformer(found.phases, frequencies_hz=band).detach()
    assert found.min_rate.item() > in_turn(received.diagonal(0, 2, 3).abs().square().numpy()) - 1e-4
