"""Every cell of the table of combinations, and links that combine several features."""

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W
from scipy.optimize import minimize

from simtorch import Errors, InputError, SIMStack, Status, solve, solve_mimo
from simtorch.channels import Kronecker, Rayleigh
from simtorch.metrics import water_filling_rate
from simtorch.power.limits import UserLimits
from simtorch.power.subcarriers import balanced
from simtorch.solvers import schemes

STACK, RECEIVE = SIMStack(2, 9, 2), SIMStack(2, 4, 2)
BAND = STACK.geometry.subcarriers_hz(4e8, 3)
H = Rayleigh(tap_delays_s=np.arange(4) / 4e8).sample(STACK.geometry, 2, 3, 0, frequencies_hz=BAND)
G = Kronecker(distance_m=100).sample(STACK.geometry, RECEIVE.geometry, 9, 0).view(3, 3, 4, 9)
OPTIONS = {
    schemes.PRECODER: {"precoder": "digital"},
    schemes.UPLINK: {"direction": "uplink"},
    schemes.USER_LIMITS: {"direction": "uplink", "user_power_dbm": [0, 5]},
    schemes.ERRORS: {"errors": Errors(5)},
    schemes.BAND: {"frequencies_hz": BAND},
}
NEEDED = {"maximize": {"objective": lambda rates: rates.amin(-1)}, "min_power": {"rate": 0.01}}
CELLS = [
    (mode, name, feature, feature in family.features and feature in schemes.FEATURES_OF_MODE[mode])
    for family in schemes.FAMILIES
    for mode in family.modes
    for name in list(family.schemes)[:1]
    for feature in OPTIONS
    if mode in ("instantaneous", "mimo")  # test_network and test_environment have their own cells
]


def true_rates(found, channels, band):
    """From the NumPy model, for one stack or two, and channels ``[B, F, ...]``."""
    power_w = found.power_w.reshape(3, len(band), 2)
    precoder = None if found.precoder is None else found.precoder.reshape(3, len(band), -1, 2)
    if found.mode != "mimo":
        return reference.band_rates(channels, band, found.phases, power_w, precoder, found.uplink)
    ends = found.phases, found.receive_phases, 2, None if precoder is None else precoder.shape[2]
    each = [reference.between_stacks(channels[:, f], *ends, float(hz)) for f, hz in enumerate(band)]
    effective = np.stack(each, 1) if precoder is None else np.stack(each, 1) @ precoder.numpy()
    effective = effective.swapaxes(2, 3) if found.uplink else effective
    return np.log2(1 + reference.sinr(effective, power_w, 1e-14 / len(band))).mean(1)


@pytest.mark.parametrize(("mode", "name", "feature", "works"), CELLS)
def test_each_cell_gives_true_rates_or_a_refusal(mode, name, feature, works):
    stacks, call, channels = ((STACK, RECEIVE), solve_mimo, G)
    if mode != "mimo":
        stacks, call, channels = (STACK,), solve, H
    band, given = (BAND, channels) if feature == schemes.BAND else ([28e9], channels[:, 1])
    options = OPTIONS[feature] | NEEDED.get(name, {})
    if not works:
        with pytest.raises(InputError, match=r"precoder|direction|user_power_dbm|errors|band"):
            call(*stacks, given, name, **options)
        return
    found = call(*stacks, given, name, effort=0.01, bits=None, **options)
    expected = true_rates(found, given.reshape(3, len(band), *given.shape[-2:]), band)
    np.testing.assert_allclose(found.rates, expected, rtol=1e-5, atol=1e-9)
    assert found.mode == mode
    assert (found.rates.sum(-1) > 0).all()


@pytest.mark.parametrize(
    ("scheme", "options"), [("joint", {}), ("hybrid", {}), ("carrier", {"refit": True})]
)
def test_weights_set_the_effective_sinrs_in_a_band(scheme, options):
    found = solve(STACK, H, scheme, frequencies_hz=BAND, weights=[1, 4], effort=0.03, **options)
    sinrs = 2 ** true_rates(found, H, BAND) - 1
    np.testing.assert_allclose(sinrs[:, 1] / sinrs[:, 0], 4, rtol=1e-3)
    np.testing.assert_allclose(found.power_w.sum((1, 2)), 0.01)


def test_equal_weights_in_a_band_are_no_weights():
    options = {"frequencies_hz": BAND, "effort": 0.05, "engine": "torch"}
    weighted, plain = solve(STACK, H, weights=[3, 3], **options), solve(STACK, H, **options)
    np.testing.assert_allclose(weighted.min_rate.mean(), plain.min_rate.mean(), rtol=0.02)


@pytest.mark.parametrize(("scheme", "options"), [("joint", {}), ("carrier", {"refit": True})])
def test_limits_for_each_user_in_a_band_get_powers_that_slsqp_cannot_improve(scheme, options):
    most_w, options = np.array([1e-3, 1e-2]), options | {"frequencies_hz": BAND, "effort": 0.1}
    found = solve(STACK, H, scheme, direction="uplink", user_power_dbm=[0, 10], **options)
    spent = found.power_w.sum(1).numpy() / most_w
    np.testing.assert_allclose(spent.max(1), 1)
    beams = np.array([reference.beamformer(found.phases[0], 2, float(hz)) for hz in BAND])
    effective = (10**0.25 * H[0].numpy() @ beams).swapaxes(1, 2)

    def slack(x):  # x holds the shares of each user's limit, and then the common rate
        shares = x[:-1].reshape(3, 2)
        rates = np.log2(1 + reference.sinr(effective, shares * most_w, NOISE_W / 3)).mean(0)
        return np.concatenate([rates - x[-1], 1 - shares.sum(0)])

    start = [*(found.power_w[0].numpy() / most_w).ravel(), 0]
    limits = {"bounds": [(0, 1)] * 6 + [(0, 30)], "constraints": {"type": "ineq", "fun": slack}}
    best = minimize(lambda x: -x[-1], start, method="SLSQP", **limits)
    assert found.min_rate[0] == pytest.approx(best.x[-1], rel=0.01)
    assert (found.min_rate < found.bound).all()


def test_an_own_objective_in_a_band_is_as_good_as_the_built_in_one():
    options = {"frequencies_hz": BAND, "bits": None}
    own = solve(STACK, H, "maximize", objective=lambda rates: rates.sum(-1), **options)
    built_in = solve(STACK, H, "sum_rate", **options)
    assert own.rates.sum().item() == pytest.approx(built_in.rates.sum().item(), rel=0.01)


def test_efficiency_in_a_band_counts_the_power_of_all_subcarriers():
    options = {"frequencies_hz": BAND, "effort": 0.03, "power_dbm": 40}
    found = solve(STACK, H, "energy_efficiency", **options)

    def efficiency(solution):
        drawn_w = solution.power_w.sum((1, 2)) / 0.3 + 2 * 0.25 + 18 * 0.001
        return 1e8 * solution.rates.sum(-1) / drawn_w

    torch.testing.assert_close(found.bits_per_joule, efficiency(found))
    assert (found.bits_per_joule > 3 * efficiency(solve(STACK, H, "sum_rate", **options))).all()


@pytest.mark.parametrize(("scheme", "total"), [("joint", torch.amin), ("sum_rate", torch.sum)])
def test_a_precoder_between_two_stacks_helps_and_stays_below_water_filling(scheme, total):
    transmit, options = SIMStack(2, 9, 4), {"effort": 0.1, "bits": 2}
    plain = solve_mimo(transmit, RECEIVE, G[:, 1], scheme, **options)
    found = solve_mimo(transmit, RECEIVE, G[:, 1], scheme, precoder="digital", **options)
    assert found.precoder.shape == (3, 4, 2)
    np.testing.assert_allclose(found.rates, true_rates(found, G[:, 1:2], [28e9]), 1e-5, 1e-9)
    assert (total(found.rates, -1) > total(plain.rates, -1)).all()
    assert (found.rates.sum(-1) < water_filling_rate(G[:, 1], 2, 0.1, 1e-14)).all()
    again = solve_mimo(
        transmit,
        RECEIVE,
        G[:, 1],
        scheme,
        precoder="digital",
        warm_start=found,
        bits=2,
        effort=0.01,
    )
    assert (total(again.rates, -1) > total(found.rates, -1) - 1e-3).all()


@pytest.mark.parametrize("options", [{"weights": [1, 2]}, OPTIONS[schemes.USER_LIMITS]])
def test_a_bad_realisation_and_a_blocked_user_fail_alone_in_those_bands(options):
    channels = H.clone()
    channels[0, 1, 0, 0], channels[1, :, 0] = torch.nan, 0
    with pytest.warns(UserWarning, match="1 of 3"):
        found = solve(STACK, channels, frequencies_hz=BAND, effort=0.02, **options)
    assert (found.status == Status.FAILED).tolist() == [True, False, False]
    assert found.power_w[1, :, 0].sum() == 0 < found.rates[1, 1]
    assert 0 < found.min_rate[2] < np.log2(1 + BUDGET_W / NOISE_W)


def test_a_users_scheme_and_beamformer_get_the_frequency_without_knowing_of_bands():
    class Halved(SIMStack):
        def beamformer(self, phases=None, *, users=None):
            return super().beamformer(phases, users=users) / 2

    def scheme(problem):
        seen.append(problem.stack.beamformer().detach())
        return problem.solution(problem.zero_phases(), problem.equal_shares())

    seen, zeros = [], np.zeros((3, 2, 9))
    solve(STACK, H[:, :1], scheme, frequencies_hz=[25e9])
    np.testing.assert_allclose(seen[0], reference.beamformer(zeros[0], 2, 25e9), atol=1e-6)
    found = solve(Halved(2, 9, 2), H, scheme, frequencies_hz=BAND)
    expected = reference.band_rates(H / 2, BAND, zeros, found.power_w)
    np.testing.assert_allclose(found.rates, expected, rtol=1e-5)


def test_weights_hold_where_the_worst_user_is_at_its_own_limit():
    """The other user then has to be turned down although that helps nobody."""
    gains = torch.tensor([[3.0, 0], [0, 900]], dtype=torch.double).expand(1, 2, 2, 2)
    limit, weights = UserLimits(torch.tensor([0.5, 0.5]).double()), torch.tensor([0.5, 1])
    shares = balanced(gains, torch.full((1, 2, 2), 0.25).double(), limit, weights)
    np.testing.assert_allclose(gains[0, 0].diagonal() * shares[0, 0], [0.75, 1.5], rtol=1e-4)


def test_a_users_scheme_for_two_stacks_has_the_modes_and_the_link():
    def scheme(problem):
        zeros = problem.zero_phases()
        seen.extend([problem.modes, problem.received(zeros)])
        return problem.solution(zeros[:, :layers], problem.equal_shares())

    seen, layers, scale, zeros = [], 4, 1e13**0.5, np.zeros((3, 2, 9))
    solve_mimo(STACK, RECEIVE, G[:, 1], scheme)
    expected = reference.between_stacks(G[:, 1], zeros, zeros[..., :4], 2)
    np.testing.assert_allclose(seen[0], scale * torch.linalg.svdvals(G[:, 1])[:, :2], rtol=1e-5)
    np.testing.assert_allclose(seen[1], scale * expected, rtol=1e-5)
    layers = 2
    with pytest.raises(InputError, match=r"zero_phases\(\), \[3, 4, 9\], got \[3, 2, 9\]"):
        solve_mimo(STACK, RECEIVE, G[:, 1], scheme)
    with pytest.raises(InputError, match="Unknown scheme"):
        solve(STACK, H[:, 1], ["joint"])
