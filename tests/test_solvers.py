import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W

from simtorch import InputError, MetasurfaceLayer, SIMStack, Status, solve
from simtorch.channels import Rayleigh
from simtorch.metrics import digital_bound, power_gains, rates
from simtorch.nn import FormulaLayer, quantize
from simtorch.power import max_min_power, max_min_power_gp
from simtorch.solvers import proportional_fairness

SHORT = {"rounds": 2, "steps": 8}
SCHEMES = {
    "joint": {"effort": 0.03},
    "sum_rate": {"effort": 0.03},
    "maximize": {"effort": 0.03, "objective": proportional_fairness},
    "gp_gda": SHORT,
    "gp_gda_continuous": SHORT,
    "equal_gda": SHORT,
    "gp_random": {},
    "equal_random": {},
    "exhaustive": {},
}
every_scheme = pytest.mark.parametrize(("scheme", "options"), SCHEMES.items(), ids=SCHEMES)


def scenario(layers, elements, users, count, **options):
    stack = SIMStack(layers, elements, users, **options).double()
    return stack, Rayleigh().sample(stack.geometry, users, count, seed=0, dtype=torch.cdouble)


def optimal_rate(stack, channels, phases):
    gains = power_gains(channels @ stack.beamformer(phases))
    return rates(gains, max_min_power(gains, BUDGET_W, NOISE_W), NOISE_W).amin(-1)


@every_scheme
def test_solutions_are_feasible_and_truly_scored(scheme, options):
    stack, channels = scenario(2, 4, 2, 6)
    solution = solve(
        stack.float(), channels.view(2, 3, 2, 4), scheme, bits=3, chunk_size=4, **options
    )
    phases, power = solution.phases.flatten(0, 1), solution.power_w.flatten(0, 1)
    np.testing.assert_allclose(
        solution.rates.flatten(0, 1), reference.rates(channels, phases, power), atol=1e-9
    )
    np.testing.assert_allclose(power.sum(-1), 0.01)
    assert 0 <= phases.min() <= phases.max() < math.tau
    assert solution.bits == {"gp_gda_continuous": None, "exhaustive": 1}.get(scheme, 3)
    torch.testing.assert_close(quantize(phases, solution.bits), phases, atol=1e-12, rtol=0)
    assert all(curve.shape[:2] == (2, 3) for curve in [solution.status, *solution.history.values()])
    assert not any(layer.phase.any() or layer.phase.grad is not None for layer in stack.layers)


@every_scheme
def test_bad_realisations_leave_the_others_alone(scheme, options):
    stack, channels = scenario(2, 4, 3, 6)
    clean = solve(stack, channels, scheme, **options)
    channels[1, 0, 0], channels[2], channels[3, 1], channels[4] = torch.nan, 0, 0, 1e200
    with pytest.warns(UserWarning, match="2 of 6"):
        solution = solve(stack, channels, scheme, **options)
    torch.testing.assert_close(solution.rates[[0, 5]], clean.rates[[0, 5]], rtol=1e-4, atol=1e-6)
    assert (solution.status == Status.FAILED).tolist() == [False, True, False, False, True, False]
    assert not solution.rates[[1, 2, 4]].any()
    assert solution.rates[3, 1] == solution.power_w[3, 1] == 0
    assert solution.power_w[3].sum().item() == pytest.approx(0.01)
    assert all(values.isfinite().all() for values in [solution.phases, *solution.history.values()])


@pytest.mark.parametrize("scheme", ["joint", "gp_gda"])
def test_the_others_in_a_blocked_users_group_are_still_optimised(scheme):
    stack, channels = scenario(3, 16, 3, 4)
    channels[:, 1] = 0
    options = {"effort": 0.1} if scheme == "joint" else {"rounds": 2, "steps": 40}
    assert solve(stack, channels, scheme, **options).rates[:, [0, 2]].min() > 3


def test_gda_takes_the_steps_of_algorithm_two():
    stack, channels = scenario(2, 9, 2, 1)
    found = solve(stack, channels, "equal_gda", bits=None, rounds=1, steps=6)

    def gammas(phases):
        return reference.sinr(
            channels[0].numpy() @ reference.beamformer(phases, 2), [BUDGET_W / 2] * 2
        )

    phases, weights, mu, epsilon = np.zeros((2, 9)), np.array([0.5, 0.5]), 1.0, 1.0
    for _ in range(6):
        moved = weights - epsilon * gammas(phases)
        first = np.clip((moved[0] - moved[1] + 1) / 2, 0, 1)
        weights = np.array([first, 1 - first])
        nudges = 1e-6 * np.eye(18).reshape(18, 2, 9)
        slope = (
            np.array([weights @ (gammas(phases + d) - gammas(phases - d)) for d in nudges]).reshape(
                2, 9
            )
            / 2e-6
        )
        while (
            weights @ (gammas(phases + mu * slope) - gammas(phases)) < 0.3 * mu * (slope**2).sum()
        ):
            mu *= 0.8
        phases, epsilon = phases + mu * slope, 10 * mu
    np.testing.assert_allclose(np.exp(1j * found.phases[0].numpy()), np.exp(1j * phases), atol=1e-4)
    np.testing.assert_allclose(found.history["lambda"][0, -1], weights, atol=1e-4)


def test_rates_in_the_papers_scenario():
    stack = SIMStack()
    channels = Rayleigh().sample(stack.geometry, 4, 1000, seed=0)
    assert solve(stack, channels, "equal_random").min_rate.mean().item() == pytest.approx(
        0.113, rel=0.1
    )
    assert solve(stack, channels[:500], "gp_random").min_rate.mean().item() == pytest.approx(
        0.263, rel=0.1
    )
    assert solve(stack, channels[:16], "gp_gda").min_rate.mean() > 4.3
    assert solve(stack, channels[:16], "joint").min_rate.mean() > 8.1
    assert solve(SIMStack(8), channels[:16], "joint", bits=1, effort=0.5).min_rate.mean() > 4.5


@pytest.mark.parametrize("layer", [MetasurfaceLayer, FormulaLayer])
def test_exhaustive_equals_brute_force(layer):
    stack, channels = scenario(2, 4, 2, 3, layer=layer)
    every = torch.tensor(list(itertools.product([0, math.pi], repeat=8))).view(-1, 1, 2, 4)
    expected = optimal_rate(stack, channels, every).amax(0)
    torch.testing.assert_close(
        solve(stack, channels, "exhaustive").min_rate, expected, rtol=1e-5, atol=0
    )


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


def test_each_objective_wins_by_its_own_measure():
    stack, channels = scenario(2, 16, 3, 8)
    found = [
        solve(stack, channels, scheme, power_dbm=0, effort=0.2, **options).rates
        for scheme, options in [
            ("joint", {}),
            ("sum_rate", {}),
            ("maximize", {"objective": lambda r: r.log().sum(-1)}),
        ]
    ]
    for winner, measure in enumerate(
        [lambda r: r.amin(-1), lambda r: r.sum(-1), proportional_fairness]
    ):
        assert np.argmax([measure(each).mean() for each in found]) == winner


class Coupled(MetasurfaceLayer):
    def forward(self, field):
        return super().forward(0.8 * field + 0.2 * field.roll(1, -1))


@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("layer", [FormulaLayer, Coupled])
def test_solvers_optimise_through_the_hardware(layer, bits):
    real, channels = scenario(2, 9, 2, 4, layer=layer)
    blind = solve(SIMStack(2, 9, 2), channels, bits=bits, effort=0.1).phases
    aware = solve(real, channels, bits=bits, effort=0.1)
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


def test_the_chunk_size_changes_no_draw():
    stack, channels = scenario(2, 9, 2, 5)
    whole, parts = (solve(stack, channels, bits=2, effort=0.03, chunk_size=n) for n in (5, 2))
    torch.testing.assert_close(whole.rates, parts.rates, rtol=1e-5, atol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_solves_where_gradients_are_off(mode):
    stack, channels = scenario(2, 4, 2, 2)
    expected = solve(stack, channels, effort=0.02).rates
    with mode():
        torch.testing.assert_close(solve(stack, channels.clone(), effort=0.02).rates, expected)


@pytest.mark.filterwarnings("ignore:This stack is not passive")
def test_a_deep_stack_asks_for_double_precision_and_then_works():
    stack, channels = scenario(64, 9, 2, 2)
    solution = solve(stack, channels, effort=0.02)
    np.testing.assert_allclose(
        solution.rates, reference.rates(channels, solution.phases, solution.power_w), rtol=1e-4
    )
    with pytest.raises(InputError, match="precision=double"):
        solve(stack.float(), channels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "jiont"}, "Did you mean 'joint'"),
        ({"scheme": "exact"}, "mode=statistical"),
        ({"efort": 2}, "Did you mean 'effort'"),
        ({"scheme": "gp_gda", "step": 2}, "Did you mean 'steps'"),
        ({"effort": 0}, "effort"),
        ({"bits": 0}, "bits"),
        ({"weights": [1, 2]}, "each user"),
        ({"weights": [1, 0, 1, 1]}, "above 0"),
        ({"warm_start": torch.zeros(3, 4, 36)}, "warm_start"),
        ({"power_dbm": math.inf}, "power_dbm"),
        ({"scheme": "exhaustive"}, "would not finish"),
        ({"scheme": "maximize", "objective": torch.sum}, "last axis"),
        ({"channels": torch.ones(2, 36, 4)}, "M=36"),
        ({"channels": torch.ones(2, 5, 36)}, "N=4"),
        ({"channels": "file.npy"}, "load_channels"),
        ({"scheme": lambda p: p.solution(p.zero_phases(), 2 * p.equal_shares())}, "at most 1"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        solve(SIMStack(), **{"channels": 1e-4 * torch.ones(2, 4, 36), **options})


def test_importing_the_library_loads_no_heavy_tool():
    heavy = {"hydra", "tensorboard", "matplotlib", "cvxpy"}
    code = f"import simtorch, sys; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
