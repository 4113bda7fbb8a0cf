"""Several access points, against NumPy, closed forms, a cone program and brute force."""

import itertools
import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import BUDGET_W, NOISE_W
from scenarios import VARACTOR

from simtorch import Errors, InputError, MetasurfaceLayer, SIMStack, Status, solve
from simtorch.channels import Network
from simtorch.nn import StateLayer
from simtorch.solvers import references

STACK = SIMStack(2, 9, 2)
STACKS = [STACK] * 3
H = Network(3).sample(STACK.geometry, 2, 4, seed=0, dtype=torch.cdouble)
SNR = BUDGET_W / NOISE_W


def assert_true_rates_within_limits(found, channels=H):
    expected = reference.network_rates(channels, found.phases, found.power_w, found.precoder)
    np.testing.assert_allclose(found.rates, expected, rtol=1e-6, atol=1e-9)
    assert (found.power_w.sum(-1) <= 0.01 * (1 + 1e-9)).all()


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("joint", {"weights": [1, 3]}),
        ("hybrid", {"bits": 2}),
        ("robust", {"precoder": "digital"}),
        ("sum_rate", {"errors": Errors(5), "bits": 1}),
        ("maximize", {"objective": lambda rates: rates.log().sum(-1), "bits": None}),
    ],
)
def test_each_goal_gives_true_rates_within_each_limit(scheme, options):
    found = solve(STACKS, H, scheme, effort=0.1, **options)
    assert_true_rates_within_limits(found)
    assert (found.mode, found.engine, found.phases.shape) == ("network", "compiled", (4, 3, 2, 9))
    assert (found.rates.sum(-1) > 2 * solve(STACKS, H, "equal_random").rates.sum(-1)).all()
    if "weights" in options:
        np.testing.assert_allclose((2**found.rates - 1) @ np.array([3, -1]), 0, atol=30)


def test_one_user_of_single_layers_gets_all_paths_in_phase():
    stack = SIMStack(1, 16, 1)
    channels = Network(5).sample(stack.geometry, 1, 4, seed=1, dtype=torch.cdouble)
    amplitude = (abs(channels.numpy()) @ abs(reference.matrices(1, 4, 1)[1])).sum((1, 2, 3))
    found = solve([stack] * 5, channels, bits=None)
    np.testing.assert_allclose(found.min_rate, np.log2(1 + SNR * amplitude**2), atol=1e-2)


def test_one_bit_comes_near_brute_force():
    stack, grid = SIMStack(1, 4, 1), list(itertools.product([1, -1], repeat=8))
    channels = Network(2).sample(stack.geometry, 1, 6, seed=2, dtype=torch.cdouble)
    paths = (channels.numpy()[:, :, 0] * reference.matrices(1, 2, 1)[1][:, 0]).reshape(6, 8)
    best = np.log2(1 + SNR * abs(paths @ np.transpose(grid)).max(1) ** 2)
    found = solve([stack] * 2, channels, bits=1).min_rate.numpy()
    assert (found <= best + 1e-6).all()
    assert found.mean() > 0.99 * best.mean()


def cone_program(channels, sinr):
    """The least largest power of any access point that gives all users the SINR."""
    (count, users, antennas), most = channels.shape, cp.Variable()
    beams = cp.Variable((count * antennas, users), complex=True)
    received = np.concatenate(list(channels), 1) @ beams
    limits = [cp.norm(beams[a * antennas :][:antennas], "fro") <= most for a in range(count)]
    for k in range(users):
        others = cp.hstack([*(received[k, j] for j in range(users) if j != k), np.ones(1)])
        limits.append(sinr**0.5 * cp.norm(others) <= cp.real(received[k, k]))
    return cp.Problem(cp.Minimize(most), limits).solve(cp.CLARABEL) ** 2


@pytest.mark.parametrize("power_dbm", [-15, 10])
def test_the_digital_references_are_those_of_a_cone_program(power_dbm):
    found = references(STACKS, H[:2], power_dbm=power_dbm, sum_rates=True)
    scaled = H.numpy() * (SNR * 10 ** (power_dbm / 10 - 1)) ** 0.5
    bare = scaled[..., STACK.geometry.atoms_facing_antennas()]
    for name, channels in {"full_digital": scaled, "no_stack": bare}.items():
        for own, rate in zip(channels, found[name].tolist(), strict=False):
            assert cone_program(own, 2**rate - 1) == pytest.approx(1, abs=2e-3)
        assert (found[f"{name}_sum"] > 2 * found[name] - 1e-2).all()


def test_the_precoder_is_the_best_for_its_phases():
    found = solve(STACKS, H, "hybrid", effort=0.3)
    beams = np.array([reference.beamformer(each, 2) for each in found.phases[0]])
    needed = cone_program(H[0].numpy() @ beams * SNR**0.5, 2 ** found.min_rate[0].item() - 1)
    assert needed == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_the_least_effort_still_makes_whole_passes(engine):
    assert_true_rates_within_limits(solve(STACKS, H, effort=0.02, engine=engine))


def test_a_list_of_one_is_the_stack_alone():
    alone, listed = solve(STACK, H[:, 0], "hybrid"), solve([STACK], H[:, :1], "hybrid")
    torch.testing.assert_close(listed.rates, alone.rates)
    torch.testing.assert_close(listed.precoder[:, 0], alone.precoder)
    torch.testing.assert_close(listed.phases[:, 0], alone.phases)


@pytest.mark.slow
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_more_access_points_bits_power_or_a_precoder_raise_the_rate(seed):
    channels = Network(3).sample(STACK.geometry, 2, 8, seed)

    def rate(count=3, **options):
        return solve(STACKS[:count], channels[:, :count], effort=0.3, **options).min_rate.mean()

    assert rate(2) < rate(3) < rate(precoder="digital")
    assert rate(bits=2) < rate(3) < rate(power_dbm=13)


def test_a_precoder_serves_more_users_than_one_access_point_has_antennas():
    channels = Network(3).sample(STACK.geometry, 4, 4, seed=0, dtype=torch.cdouble)
    found = solve(STACKS, channels, "hybrid", effort=0.3)
    assert_true_rates_within_limits(found, channels)
    assert found.precoder.shape == (4, 3, 2, 4)
    assert found.min_rate.min() > 2
    with pytest.raises(InputError, match=r"at every access point.*use a digital precoder"):
        solve(STACKS, channels)


@pytest.mark.parametrize("precoder", [None, "digital"])
def test_an_objective_that_counts_the_power_spends_less(precoder):
    def net(rates, power_w):
        return rates.sum(-1) - 1e3 * power_w.sum(-1)

    found = solve(STACKS, H, "maximize", objective=net, precoder=precoder, effort=0.3)
    full = solve(STACKS, H, "sum_rate", precoder=precoder, power_dbm=-2)
    assert_true_rates_within_limits(found)
    value = net(found.rates, found.power_w.sum(1))
    torch.testing.assert_close(found.metrics["objective"], value)
    assert value.mean() > net(full.rates, full.power_w.sum(1)).mean()


class Coupled(MetasurfaceLayer):
    def forward(self, field):
        return super().forward(field + 0.1 * field.roll(1, -1))


@pytest.mark.parametrize(
    ("other", "engine"),
    [
        ({"gaps_wl": [1, 2], "loss_db": 1}, "compiled"),
        ({"layer": partial(StateLayer, atom=VARACTOR)}, "compiled steps only"),
        ({"return_loss_db": 12}, "compiled steps only"),
        ({"layer": Coupled}, "torch"),
    ],
)
def test_stacks_may_differ(other, engine):
    stacks = [STACK, SIMStack(2, 9, 2, **other)]
    found = solve(stacks, H[:, :2], effort=0.1)
    pairs = zip(stacks, found.phases.unbind(1), strict=True)
    beams = torch.stack([each.beamformer(phases) for each, phases in pairs], 1).detach()
    received = (H[:, :2] @ beams.cdouble() * found.radiated_w.sqrt()[:, :, None]).sum(1)
    rates = np.log2(1 + reference.sinr(received.numpy(), np.ones(2)))
    np.testing.assert_allclose(found.rates, rates, rtol=1e-3)
    assert found.engine.partition(",")[0] == engine
    assert found.min_rate.mean() > 1 + solve(STACK, H[:, 0], effort=0.1).min_rate.mean()


def test_real_atoms_come_with_their_states():
    stack = SIMStack(2, 9, 2, layer=partial(StateLayer, atom=VARACTOR))
    found = solve([stack] * 3, H, effort=0.1)
    assert (found.engine, found.states.shape) == ("compiled", (4, 3, 2, 9))
    assert torch.equal(found.states[:, 2, 1], stack.layers[1].states(found.phases[:, 2, 1]))


def test_a_design_for_errors_keeps_more_under_them():
    errors = Errors(10, 0.02, -15)
    plain, robust = solve(STACKS, H), solve(STACKS, H, errors=errors)
    scores = [each.under_errors(STACKS, H, errors).min_rate.mean() for each in (plain, robust)]
    assert scores[0] < scores[1] < robust.min_rate.mean()
    assert robust.min_rate_under_errors.mean() == pytest.approx(float(scores[1]), rel=0.1)
    torch.testing.assert_close(plain.under_errors(STACKS, H, Errors()).rates, plain.rates)


@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
def test_a_bad_realisation_a_blocked_user_and_an_idle_access_point_stay_apart(scheme):
    channels = H.clone()
    channels[0, 1, 0, 0], channels[1, :, 0], channels[2, 1] = torch.nan, 0, 0
    with pytest.warns(UserWarning, match="1 of 4"):
        found = solve(STACKS, channels, scheme, effort=0.3)
    assert (found.status == Status.FAILED).tolist() == [True, False, False, False]
    assert found.power_w[1, :, 0].sum() == 0 < found.rates[1, 1]
    without = solve(STACKS[:2], H[:, ::2], scheme, effort=0.3)
    assert found.rates[2].sum() == pytest.approx(float(without.rates[2].sum()), rel=0.04)
    torch.testing.assert_close(found.rates[3], solve(STACKS, H, scheme, effort=0.3).rates[3])


@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
def test_a_warm_start_is_not_lost(scheme):
    first = solve(STACKS, H, scheme, bits=3)
    again = solve(
        STACKS, H, scheme, bits=3, effort=0.01, warm_start=pickle.loads(pickle.dumps(first))
    )
    total = torch.sum if scheme == "sum_rate" else torch.amin
    assert (total(again.rates, -1) > total(first.rates, -1) - 0.02).all()


def test_a_users_scheme_gives_shares_for_each_access_point():
    def scheme(problem, factor=1):
        found = problem.solve("joint", effort=0.1)
        return problem.solution(found.phases, factor * found.power_w / problem.budget_w)

    torch.testing.assert_close(solve(STACKS, H, scheme).rates, solve(STACKS, H, effort=0.1).rates)
    with pytest.raises(InputError, match=r"shape \[4, 3, 2\].*at most 1"):
        solve(STACKS, H, scheme, factor=1.5)


def test_a_users_scheme_takes_the_phases_of_an_earlier_solution():
    earlier = solve(STACKS, H, effort=0.1)

    def scheme(problem):
        assert problem.received(earlier.phases).shape == (4, 3, 2, 2)
        return problem.solve("joint", warm_start=earlier, effort=0.01)

    assert (solve(STACKS, H, scheme).min_rate > earlier.min_rate - 0.02).all()


@pytest.mark.parametrize(
    ("stacks", "channels", "options", "message"),
    [
        (STACKS, H[:, :2], {}, r"\[\.\.\., A=3, K, M=9\], got \[4, 2, 2, 9\]"),
        (STACKS, H[0, 0], {}, "A=3"),
        (STACKS, list(H[:3].unbind(1)), {}, r"torch.stack\(channels, -3\)"),
        (STACKS, H, {"user_power_dbm": 0}, "user_power_dbm is not supported with mode=network"),
        (STACKS, H[..., :4], {}, "M=9"),
        ([STACK, SIMStack(3, 9, 2)], H[:, :2], {}, "must have one size"),
        ([STACK, SIMStack(2, 9, 2, frequency_hz=3e9)], H[:, :2], {}, "same frequency_hz"),
        ([STACK, None], H[:, :2], {}, "must be a SIMStack"),
        ([], H, {}, "from 1 to 256"),
        ([STACK] * 257, None, {}, "from 1 to 256"),
        (STACKS, H, {"direction": "uplink"}, "not supported with mode=network"),
        (STACKS, H, {"frequencies_hz": [27e9, 28e9, 29e9]}, "not supported with frequencies_hz"),
        (STACKS, H, {"scheme": "gp_gda"}, "With mode=network, choose from"),
        (STACKS, H, {"scheme": "sum_rate", "least_rate": 1}, "several access points"),
        (STACKS, H, {"warm_start": torch.zeros(2, 9)}, r"\[\.\.\., 3, 2, 9\]"),
    ],
)
def test_refusals(stacks, channels, options, message):
    with pytest.raises(InputError, match=message):
        solve(stacks, channels, **options)


def test_its_solution_is_not_taken_for_one_stacks():
    found = solve(STACKS, H, "equal_random")
    assert "A=3, L=2, M=9" in repr(found)
    with pytest.raises(InputError, match="one access point's phases"):
        STACK.set_phases(found[0])
    with pytest.raises(InputError, match="a list of stacks for a network"):
        found.under_errors(STACK, H, Errors())
