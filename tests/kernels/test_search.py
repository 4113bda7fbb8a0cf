"""The compiled search: as good as torch's, and the same whatever runs beside it."""

import itertools
import math

import pytest
import torch
from scenarios import compiled_scenario

from simtorch import SIMStack, Status, solve
from simtorch.kernels import threads
from simtorch.metrics import power_gains, rates
from simtorch.power.closed_form import max_min_power

QUICK = {
    "joint": {"effort": 0.1},
    "hybrid": {"effort": 0.1},
    "sum_rate": {"effort": 0.3},
    "uplink": {"effort": 0.1},
    "min_power": {"effort": 0.1, "rate": 1},
    "energy_efficiency": {"effort": 0.1},
    "robust": {"effort": 0.1},
    "gp_gda": {"rounds": 2, "steps": 15},
}
# By bits. The engines anneal with other random numbers, and eight channels average out little.
TOLERANCE = {None: 0.01, 3: 0.05, 1: 0.06}


def merit(solution, scheme):
    return (solution.rates.sum(-1) if scheme == "sum_rate" else solution.min_rate).mean().item()


@pytest.mark.slow
@pytest.mark.parametrize("bits", [None, 3, 1])
@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
def test_the_two_engines_reach_similar_rates(scheme, bits):
    stack, channels = compiled_scenario(3, 25, 3, 8)
    compiled, reference = (
        solve(stack, channels, scheme, bits=bits, effort=0.1, engine=engine)
        for engine in ("compiled", "torch")
    )
    assert (compiled.engine, reference.engine) == ("compiled", "torch, since it was asked for")
    assert merit(compiled, scheme) == pytest.approx(merit(reference, scheme), rel=TOLERANCE[bits])


@pytest.mark.parametrize(("bits", "layers", "shape"), [(1, 2, (2, 3)), (2, 1, (2, 3))])
def test_annealing_finds_what_brute_force_finds(bits, layers, shape):
    stack = SIMStack(layers, shape=shape, antennas=2)
    channels = torch.randn(10, 2, 6, dtype=torch.cdouble) * 1e-3
    levels = [math.tau * level / 2**bits for level in range(2**bits)]
    every = torch.tensor(list(itertools.product(levels, repeat=6 * layers))).view(-1, layers, 6)
    found = solve(stack, channels, bits=bits, gain_dbi=0)
    gains = power_gains(channels[:, None] @ stack.double().beamformer(every))
    best = rates(gains, max_min_power(gains, 0.01, 1e-12), 1e-12).amin(-1).amax(-1)
    torch.testing.assert_close(found.min_rate, best, rtol=1e-4, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "bits"),
    [*itertools.product(list(QUICK)[:-1], [None, 6, 2]), ("gp_gda", 8)],
)
def test_a_result_depends_on_neither_chunks_nor_threads_nor_neighbours(scheme, bits):
    stack, channels = compiled_scenario(2, 25, 3, 19)
    options = {"bits": bits, **QUICK[scheme]}
    expected = solve(stack, channels, scheme, **options)
    with threads.using(3):
        threaded = solve(stack, channels, scheme, **options)
    for found in threaded, solve(stack, channels, scheme, chunk_size=6, **options):
        assert torch.equal(found.phases, expected.phases)
        torch.testing.assert_close(found.rates, expected.rates, rtol=1e-9, atol=1e-9)

    channels[1], channels[2], channels[3, 0], channels[4] = math.nan, 0, 0, 1e15 * channels[4]
    with pytest.warns(UserWarning, match="hold NaN"):
        found = solve(stack, channels, scheme, **options)
    assert found.status[1] == Status.FAILED
    assert torch.equal(found.phases[[0, *range(5, 19)]], expected.phases[[0, *range(5, 19)]])


def test_freezing_wins_back_much_of_what_rounding_costs():
    stack, channels = compiled_scenario(4, 36, 4, 8)
    continuous = solve(stack, channels, bits=None, power_dbm=30)
    spacing = math.tau / 64
    gains = power_gains(
        channels.cfloat() @ stack.beamformer((continuous.phases / spacing).round() * spacing)
    )
    rounded = rates(gains, max_min_power(gains, 10**0.5, 1e-12), 1e-12).amin(-1).mean()
    found = solve(stack, channels, bits=6, power_dbm=30).min_rate.mean()
    assert found - rounded > 0.5 * (continuous.min_rate.mean() - rounded) > 1


@pytest.mark.parametrize("scheme", ["joint", "hybrid"])
def test_weights_reach_the_kernel(scheme):
    stack, channels = compiled_scenario(2, 16, 3, 8)
    weights = torch.tensor([1.0, 1.0, 100.0])
    aware, reference = (
        solve(stack, channels, scheme, bits=None, weights=weights, engine=engine)
        for engine in ("compiled", "torch")
    )
    torch.testing.assert_close(aware.rates.mean(0), reference.rates.mean(0), rtol=0.02, atol=0)


@pytest.mark.parametrize("bits", [None, 8, 2])
@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
def test_a_warm_start_is_never_made_worse_and_a_blocked_user_gets_nothing(scheme, bits):
    stack, channels = compiled_scenario(2, 16, 3, 5)
    channels[0, 1] = 0
    first = solve(stack, channels, scheme, bits=bits, effort=0.3)
    again = solve(stack, channels, scheme, bits=bits, effort=0.01, warm_start=first)
    assert (again.rates.sum(-1) > first.rates.sum(-1) - 1e-3).all()
    assert again.power_w[0, 1] == 0
    assert again.rates[0].sum() > 0.6 * again.rates[1:].sum(-1).mean()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
def test_annealing_serves_the_others_beside_a_blocked_user(scheme):
    stack, channels = compiled_scenario(4, 25, 3, 8)
    channels[:, 1] = 0
    compiled, reference = (
        solve(stack, channels, scheme, bits=1, effort=0.2, engine=engine).rates.sum(-1).mean()
        for engine in ("compiled", "torch")
    )
    assert compiled.item() == pytest.approx(reference.item(), rel=TOLERANCE[1])
