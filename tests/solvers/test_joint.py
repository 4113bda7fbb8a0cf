import math

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W
from scenarios import scenario

from simtorch import InputError, MetasurfaceLayer, SIMStack, solve
from simtorch.channels import Rayleigh
from simtorch.metrics import digital_bound, power_gains, rates
from simtorch.nn import FormulaLayer
from simtorch.power import max_min_power, max_min_power_gp


def optimal_rate(stack, channels, phases):
    gains = power_gains(channels @ stack.beamformer(phases))
    return rates(gains, max_min_power(gains, BUDGET_W, NOISE_W), NOISE_W).amin(-1)


@pytest.mark.parametrize(("layers", "elements", "bits"), [(3, 4, 1), (1, 9, 1), (2, 4, 2)])
def test_joint_is_near_the_optimum_where_that_is_known(layers, elements, bits):
    stack, channels = scenario(layers, elements, 2, 10)
    best = solve(stack, channels, "exhaustive", search_bits=bits).min_rate
    found = solve(stack.float(), channels, bits=bits).min_rate
    assert (found <= best + 1e-6).all()
    assert found.mean() >= 0.98 * best.mean()


def test_joints_powers_are_the_gps_and_follow_the_weights():
    stack, channels = scenario(2, 9, 3, 4)
    weights = torch.tensor([1.0, 2.0, 8.0], dtype=torch.float64)
    solution = solve(stack, channels, effort=0.05, weights=weights)
    gains = power_gains(channels @ stack.beamformer(solution.phases))
    np.testing.assert_allclose(
        solution.power_w * 10**0.5, max_min_power_gp(gains, BUDGET_W, NOISE_W, weights), rtol=1e-5
    )
    sinr = 2**solution.rates - 1
    np.testing.assert_allclose(sinr / sinr[:, :1], weights.expand(4, -1), rtol=1e-6)


@pytest.mark.parametrize("bits", [None, 2])
def test_a_warm_start_is_never_made_worse(bits):
    stack, channels = scenario(3, 16, 3, 6)
    first = solve(stack, channels, bits=bits, effort=0.3)
    again = solve(stack, channels, bits=bits, effort=0.01, warm_start=first.phases, chunk_size=4)
    assert (again.min_rate >= first.min_rate - 1e-6).all()
    assert solve(stack, channels, bits=bits, effort=0.01).min_rate.mean() < first.min_rate.mean()


def test_more_starts_find_more():
    stack, channels = scenario(1, 16, 3, 16)
    one, many = (solve(stack, channels, effort=0.05, starts=n).min_rate.mean() for n in (1, 8))
    assert many > one


@pytest.mark.filterwarnings("ignore:A mean SNR")
@pytest.mark.parametrize("dbm", [-40, 10, 60])
def test_one_user_and_one_layer_is_phase_alignment(dbm):
    stack, channels = scenario(1, 16, 1, 4)
    aligned = (abs(channels[:, 0].numpy()) @ abs(reference.matrices(1, 4, 1)[1][:, 0])) ** 2
    expected = np.log2(1 + aligned * 10 ** (dbm / 10 - 2.5) / NOISE_W)
    found = solve(stack.float(), channels, bits=None, power_dbm=dbm, effort=0.1).min_rate
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:A mean SNR")
@pytest.mark.parametrize("dbm", [-40, 60])
@pytest.mark.parametrize("weakest", [1, 1e-3])
@pytest.mark.parametrize("users", [2, 3])
def test_extreme_links_in_single_precision(users, weakest, dbm):
    stack, channels = scenario(4, 16, users, 4)
    channels[:, 0] *= weakest
    solution = solve(stack.float(), channels, bits=None, power_dbm=dbm, effort=0.2)
    bound = digital_bound(stack, channels, 10 ** (dbm / 10 - 2.5), NOISE_W)
    np.testing.assert_allclose(
        solution.rates, reference.rates(channels, solution.phases, solution.power_w), rtol=1e-5
    )
    np.testing.assert_allclose(solution.rates.amax(-1), solution.min_rate, rtol=1e-5)
    assert (solution.min_rate <= bound).all()
    assert (solution.min_rate > 0.2 * bound).all()


def test_identical_users_share_the_interference_limit():
    stack, channels = scenario(4, 16, 3, 3)
    found = solve(stack, channels[:, :1].expand(-1, 3, -1), effort=0.1).min_rate
    np.testing.assert_allclose(found, math.log2(1.5), rtol=2e-3)


class Coupled(MetasurfaceLayer):
    def forward(self, field):
        return super().forward(0.8 * field + 0.2 * field.roll(1, -1))


class Uncoupled(MetasurfaceLayer):
    """Ideal, but with its own ``forward``, so that it is searched by the same method."""

    def forward(self, field):
        return super().forward(field)


@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("layer", [FormulaLayer, Coupled])
def test_solvers_optimise_through_the_hardware(layer, bits):
    real, channels = scenario(2, 9, 2, 16, layer=layer)
    ideal = SIMStack(2, 9, 2, layer=Uncoupled if layer is Coupled else MetasurfaceLayer)
    blind = solve(ideal, channels, bits=bits, effort=0.2).phases
    aware = solve(real, channels, bits=bits, effort=0.2)
    torch.testing.assert_close(aware.min_rate, optimal_rate(real, channels, aware.phases))
    assert aware.min_rate.mean() > 1.05 * optimal_rate(real, channels, blind).mean()


@pytest.mark.parametrize("propagation", ["dense", "fft"])
def test_layers_of_different_sizes(propagation):
    stack = SIMStack(
        3, antennas=2, shape=[(2, 2), (4, 5), (3, 3)], gaps_wl=[1, 2, 1.5], propagation=propagation
    )
    channels = Rayleigh().sample(stack.geometry, 2, 4, seed=0)
    found, random = (
        solve(stack, channels, bits=2, **o).min_rate
        for o in ({"effort": 0.1}, {"scheme": "gp_random"})
    )
    assert found.mean() > 3 * random.mean()


@pytest.mark.filterwarnings("ignore:This stack is not passive")
def test_a_deep_stack_asks_for_double_precision_and_then_works():
    stack, channels = scenario(64, 9, 2, 2)
    solution = solve(stack, channels, effort=0.02)
    np.testing.assert_allclose(
        solution.rates, reference.rates(channels, solution.phases, solution.power_w), rtol=1e-4
    )
    with pytest.raises(InputError, match="precision=double"):
        solve(stack.float(), channels)
