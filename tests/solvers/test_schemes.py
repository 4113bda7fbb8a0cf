import itertools
import math

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W
from scenarios import scenario

from simtorch import InputError, MetasurfaceLayer, SIMStack, Status, solve
from simtorch.channels import Rayleigh
from simtorch.metrics import power_gains, rates
from simtorch.nn import FormulaLayer, quantize
from simtorch.power import max_min_power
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
