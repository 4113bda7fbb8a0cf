import pytest
import torch
from reference import NOISE_W

from simtorch import SIMStack, metrics, solve
from simtorch.channels import Rayleigh

STACK = SIMStack(2, 4, 2)
H = Rayleigh().sample(STACK.geometry, 2, 3, seed=0)


def test_autocast_does_not_change_a_solution():
    stack = SIMStack(2, 4, 2)
    with torch.autocast("cpu"):
        inside = solve(stack, H, effort=0.05)
    assert torch.equal(inside.phases, solve(stack, H, effort=0.05).phases)


def test_a_solution_is_a_warm_start():
    stack = SIMStack(2, 4, 2)
    first = solve(stack, H, effort=0.05)
    assert (solve(stack, H, effort=0.01, warm_start=first).min_rate >= first.min_rate - 1e-4).all()


def test_radiated_powers_give_the_solutions_rates_and_bound():
    solution = solve(STACK, H, effort=0.05, gain_dbi=20, power_dbm=0)
    assert solution.radiated_w.sum(-1).tolist() == pytest.approx([0.1] * 3)
    gains = metrics.power_gains(H @ STACK.beamformer(solution.phases))
    found = metrics.rates(gains, solution.radiated_w, NOISE_W)
    torch.testing.assert_close(found.double(), solution.rates, rtol=1e-3, atol=0)
    assert (metrics.digital_bound(STACK, H, 0.1, NOISE_W) > solution.min_rate).all()


def test_solving_leaves_the_callers_generator_alone():
    state = torch.get_rng_state()
    solve(STACK, H, lambda p: p.solution(torch.rand_like(p.zero_phases()), p.equal_shares()))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("argument", "stack", "options", "message"),
    [
        ("N=4", SIMStack(2, 4, 4), {}, "K=2 of the N=4"),
        ("noise_dbm=90", STACK, {"noise_dbm": 90}, "implausible.*noise_dbm=90"),
    ],
)
def test_a_doubtful_setting_is_remarked_on(run, argument, stack, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        solve(stack, H, "equal_random", **options)
    assert str(caught[0].message)[:14] in run("train", "a", argument, "schemes=equal_random")[1]
