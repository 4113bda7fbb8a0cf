"""A user's scheme in Python: its metrics, its own rates, and what a problem offers it."""

import pickle

import numpy as np
import pytest
import torch
from scenarios import scenario

from simtorch import (
    Errors,
    InputError,
    Powers,
    SIMStack,
    Status,
    optimize,
    plot,
    solve,
    solve_mimo,
    solve_statistical,
)
from simtorch.channels import Kronecker, Rician
from simtorch.metrics import power_gains, rates

STACK, H = scenario(2, 9, 2, 6)


def flat(problem, **results):
    given = {"phases": problem.zero_phases(), "shares": problem.equal_shares()}
    return problem.solution(**given | results)


def with_strength(problem):
    return flat(problem, metrics={"strength_db": 10 * problem.channels.abs().sum((1, 2)).log10()})


def test_metrics_follow_the_batch_its_chunks_and_its_failures():
    channels = H.clone()
    channels[4] = torch.nan
    with pytest.warns(UserWarning, match="1 of 6"):
        found = solve(STACK, channels.view(2, 3, 2, 9), with_strength, chunk_size=4)
    expected = (10 * channels.abs().sum((1, 2)).log10() + 52.5).view(2, 3)
    torch.testing.assert_close(found.metrics["strength_db"], expected, equal_nan=True)
    one = pickle.loads(pickle.dumps(found[1, 0]))
    torch.testing.assert_close(one.metrics["strength_db"], expected[1, 0])
    assert f"strength_db  {expected.nanmean():.4g} dB on average" in repr(found)
    (line,) = plot.cdf(found, of="strength_db").lines
    np.testing.assert_allclose(line.get_xdata()[1:], np.sort(expected, None)[:5])


@pytest.mark.parametrize("values", [[1, 0] * 3, np.arange(6) % 2 == 0, torch.arange(6) % 2 == 0])
def test_lists_and_masks_are_metrics(values):
    assert solve(STACK, H, flat, metrics={"met": values}).metrics["met"].tolist() == [1, 0] * 3


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ({"metrics": {"a": torch.ones(6, 2)}}, r"'a' must have one value .* \[6\], got \[6, 2\]"),
        ({"metrics": {"a": 1.0}}, r"got \[\]"),
        ({"metrics": {"a": torch.ones(6) * 1j}}, "must be real"),
        ({"metrics": {"a": "text"}}, "array of numbers"),
        ({"metrics": torch.ones(6)}, "must map names"),
        ({"metrics": {"min_rate": torch.ones(6)}}, "Call it 'own_min_rate'"),
        ({"metrics": {"a_ci95": torch.ones(6)}}, "Call it 'own_a'"),
        ({"metrics": {"a\nb": torch.ones(6)}}, "one line"),
        ({"metrics": {1: torch.ones(6)}}, "one line"),
        ({"metrics": {" ": torch.ones(6)}}, "one line"),
        ({"rates": -torch.ones(6, 2)}, "below 0"),
        ({"goal": "crb"}, "Unknown goal"),
        ({"rates": torch.ones(6)}, r"\[B=6, users\]"),
        ({"rates": torch.ones(6, 2), "shares": torch.ones(6, 3)}, "add up to at most 1"),
        ({"rates": torch.ones(6, 2), "phases": torch.full((6, 2, 9), 0.01)}, "on_grid"),
        ({"phases": None}, "gives rates="),
        ({"phases": torch.zeros(5, 2, 9)}, "zero_phases"),
        ({"shares": None}, "equal_shares"),
    ],
)
def test_bad_results_are_refused(results, message):
    with pytest.raises(InputError, match=message):
        solve(STACK, H, flat, **results)


def test_a_metric_of_some_chunks_only_is_refused():
    def sometimes(problem):
        return (with_strength if len(problem.channels) == 2 else flat)(problem)

    with pytest.raises(InputError, match="'strength_db' for some realisations only"):
        solve(STACK, H, sometimes, chunk_size=4)


def test_own_rates_are_kept_marked_and_never_scored_again():
    own = torch.tensor([[1.0, 2, 3]]).repeat(6, 1)
    own[0, 0] = torch.inf
    with pytest.warns(UserWarning, match="1 of 6"):
        found = solve(STACK, H, flat, rates=own)
    assert found.min_rate.tolist() == [0, 1, 1, 1, 1, 1]
    assert found.status[0] == Status.FAILED
    assert "own formula" in repr(found)
    with pytest.raises(InputError, match="own formula"):
        found.under_errors(STACK, H, Errors())


def test_a_reference_without_phases_in_every_mode():
    def reference(problem):
        return problem.solution(rates=torch.tensor([[1.0, 4], [3, 2]]))

    receive = SIMStack(1, 4, 2).double()
    G = Kronecker(distance_m=100).sample(STACK.geometry, receive.geometry, 2, 0)
    for found in solve(STACK, H[:2], reference), solve_mimo(STACK, receive, G, reference):
        assert (found[1].min_rate, found.phases.shape) == (2, (2, 0, 9))
        with pytest.raises(InputError, match="without phases"):
            plot.phases(STACK, found)
    policy = solve_statistical(STACK, Rician(), reference, samples=2)
    assert (policy.min_rate, policy.rates.tolist()) == (1.5, [2, 3])
    assert "L=" not in repr(policy)


def test_a_problem_optimises_and_solves_as_the_library_does_in_any_chunks():
    def loss(Y, rows, shares):
        return -rates(power_gains(Y), shares, 1.0).sum(-1)

    given = {"variables": {"shares": Powers(2)}, "effort": 0.05}

    def mine(problem):
        best = problem.optimize(loss, receivers=problem.channels, **given)
        return problem.solution(best, best.variables["shares"])

    direct = optimize(STACK, loss, receivers=H * 10**5.25, bits=6, seed=3, **given)
    torch.testing.assert_close(direct.received, H * 10**5.25 @ STACK.beamformer(direct.phases))
    found = solve(STACK, H, mine, bits=6, seed=3, chunk_size=4)
    torch.testing.assert_close(found.rates.sum(-1), -direct.loss, rtol=1e-4, atol=0)
    torch.testing.assert_close(found.history["loss"], direct.history["loss"], rtol=1e-3, atol=0)

    inside = solve(STACK, H, lambda problem: problem.solve("joint", effort=0.05), seed=3)
    torch.testing.assert_close(inside.rates, solve(STACK, H, effort=0.05, seed=3).rates)


def test_only_a_users_scheme_may_have_more_users_than_antennas():
    many = torch.cat([H, H.roll(1, 0)], 1)
    found = solve(STACK, many, lambda p: p.solve("joint", p.channels[:, 2:], effort=0.05))
    torch.testing.assert_close(found.rates, solve(STACK, many[:, 2:], effort=0.05).rates)
    with pytest.raises(InputError, match="only in the number of users"):
        solve(STACK, many, lambda p: p.solve("joint", p.channels[:2, :2]))
    for scheme in "joint", lambda problem: problem.solve("joint"), flat:
        with pytest.raises(InputError, match="K=4 users need an antenna each"):
            solve(STACK, many, scheme)
