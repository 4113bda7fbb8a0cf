"""The schemes that need not spend the budget."""

import numpy as np
import pytest
import reference
import torch
from reference import NOISE_W, end_to_end, least_precoded_power
from scenarios import scenario

from simtorch import InputError, Status, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*did not reach the rates")


def least_w(effective, sinrs):
    """For two users, in closed form. It is infinite where no power will do."""
    gains = abs(effective) ** 2 / NOISE_W
    a, b = sinrs[0] / gains[..., 0, 0], sinrs[1] / gains[..., 1, 1]
    slack = 1 - a * b * gains[..., 0, 1] * gains[..., 1, 0]
    total = a + b + a * b * (gains[..., 0, 1] + gains[..., 1, 0])
    return np.where(slack > 0, total / slack, np.inf)


def test_min_power_is_near_brute_force_and_says_what_is_out_of_reach():
    stack, channels = scenario(2, 4, 2, 12)
    every = 10**0.25 * channels[:, None].numpy() @ reference.every_beamformer(2, 4, 2, 1)
    best = least_w(every, 2 ** np.array([1.3, 0.68]) - 1).min(1)
    reachable = best <= 0.01
    assert 2 < reachable.sum() < 10
    with pytest.warns(UserWarning, match=f"{(~reachable).sum()} of 12 realisations did not"):
        found = solve(stack, channels, "min_power", rate=[1.3, 0.68], bits=1, effort=0.3)
    assert (found.status == Status.UNREACHABLE).tolist() == (~reachable).tolist()
    np.testing.assert_allclose(found.power_w.sum(-1), best.clip(max=0.01), rtol=0.01)
    excess = found.rates[reachable] - torch.tensor([1.3, 0.68], dtype=torch.float64)
    assert 0 <= excess.min() <= excess.max() < 1e-6


def test_min_power_with_a_precoder_is_the_cone_programs():
    stack, channels = scenario(2, 9, 3, 2, 4)
    found = solve(stack, channels, "min_power", rate=[1, 2, 0.5], precoder="digital", effort=0.03)
    received = end_to_end(channels, found.phases, 4) * (0.01 / NOISE_W) ** 0.5
    expected = [0.01 * least_precoded_power(own, [1, 3, 2**0.5 - 1]) for own in received]
    np.testing.assert_allclose(found.power_w.sum(-1), expected, rtol=1e-4)


def test_a_blocked_user_makes_the_rates_unreachable():
    stack, channels = scenario(2, 4, 2, 2)
    channels[0, 1] = 0
    status = solve(stack, channels, "min_power", rate=0.01, effort=0.01).status
    assert (status == Status.UNREACHABLE).tolist() == [True, False]


@pytest.mark.parametrize("most_dbm", [0, 30])
def test_one_users_efficiency_is_the_best_of_all_powers(most_dbm):
    stack, channels = scenario(1, 16, 1, 3)
    model = {"chain_w": 0.02, "atom_w": 0.001, "static_w": 0.01, "amplifier_efficiency": 0.5}
    options = {"bits": None, "power_dbm": most_dbm, "effort": 0.1, "bandwidth_hz": 1e6}
    found = solve(stack, channels, "energy_efficiency", **options, **model)
    gain = (abs(channels.numpy()) @ abs(reference.matrices(1, 4, 1)[1][:, 0])) ** 2 * 10**0.5
    power_w = 1e-3 * 10 ** np.linspace(-3, most_dbm / 10, 5000)
    efficiency = 1e6 * np.log2(1 + gain * power_w / NOISE_W) / (power_w / 0.5 + 0.046)
    np.testing.assert_allclose(found.bits_per_joule, efficiency.max(1), rtol=1e-3)
    np.testing.assert_allclose(found.power_w[:, 0], power_w[efficiency.argmax(1)], rtol=0.02)


def test_efficiency_is_no_worse_than_a_sweep_of_the_sum_rate():
    stack, channels = scenario(2, 9, 2, 6)
    found = solve(stack, channels, "energy_efficiency", power_dbm=30, effort=0.1)
    for dbm in (10, 15, 20):
        rates = solve(stack, channels, "sum_rate", power_dbm=dbm, effort=0.1).rates.sum(-1)
        drawn_w = 1e-3 * 10 ** (dbm / 10) / 0.3 + 2 * 0.25 + 18 * 0.001
        assert found.bits_per_joule.mean() >= 1e8 * rates.mean() / drawn_w


def test_an_objective_may_put_a_price_on_power():
    """With one user, the best power fills the water to 1 / (price ln 2)."""
    stack, channels = scenario(1, 16, 1, 3)

    def profit(rates, power_w):
        return (rates - 400 * power_w).sum(-1)

    found = solve(stack, channels, "maximize", objective=profit, effort=0.1)
    gains = abs(end_to_end(channels, found.phases, 1)[:, 0]) ** 2 / NOISE_W
    np.testing.assert_allclose(found.power_w, 1 / (400 * np.log(2)) - 1 / gains, rtol=0.01)


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        ("min_power", {"rate": 0}, "rate"),
        ("min_power", {"rate": 1e6}, "bit/s/Hz"),
        ("min_power", {"rate": [1, 2, 3]}, "each user"),
        ("energy_efficiency", {"amplifier_efficiency": 30}, "amplifier_efficiency"),
        ("energy_efficiency", {"chain_w": 0, "atom_w": 0}, "draw nothing"),
        ("maximize", {"objective": lambda a, b, c: a}, "objective failed"),
    ],
)
def test_bad_options_are_named(scheme, options, message):
    with pytest.raises(InputError, match=message):
        solve(*scenario(2, 4, 2, 1), scheme, **options)


@pytest.mark.parametrize(
    ("scheme", "system"),
    [
        ("sum_rate", {}),
        ("sum_rate", {"precoder": "digital", "power_dbm": -10}),
        ("energy_efficiency", {"precoder": "digital", "power_dbm": 30}),
        ("energy_efficiency", {"direction": "uplink", "user_power_dbm": [0, 30, 30]}),
    ],
)
def test_a_warm_start_keeps_what_its_powers_and_precoder_gained(scheme, system):
    stack, channels = scenario(2, 9, 3, 4)
    channels[0, 1] = 0
    first = solve(stack, channels, scheme, effort=0.05, **system)
    again = solve(stack, channels, scheme, effort=0.01, warm_start=first, chunk_size=3, **system)
    before, after = (
        found.rates.sum(-1) if scheme == "sum_rate" else found.bits_per_joule
        for found in (first, again)
    )
    assert (after >= before * (1 - 1e-5)).all()


def test_a_warm_start_from_a_larger_budget_keeps_to_the_smaller():
    stack, channels = scenario(2, 4, 2, 2)
    first = solve(stack, channels, power_dbm=20, effort=0.01)
    again = solve(stack, channels, "energy_efficiency", effort=0.01, warm_start=first)
    assert (again.power_w.sum(-1) <= 0.01 * (1 + 1e-9)).all()
