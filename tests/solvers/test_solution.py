"""Indexing a solution, printing it, and hearing how far it is."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scenarios import compiled_scenario

from simtorch import InputError, Status, optimize, solve, solve_statistical
from simtorch.channels import Rayleigh

STACK, H = compiled_scenario(2, 4, 2, 6)
QUICK = {"joint": {"effort": 0.02}, "gp_gda": {"rounds": 2, "steps": 3}, "gp_random": {}}


@pytest.fixture(scope="module")
def solution():
    return solve(STACK, H.view(2, 3, 2, 4), "hybrid", effort=0.02)


@pytest.mark.parametrize(
    "index", [1, (0, -1), np.s_[:, 1:], (..., 0), [1, 0], np.eye(2, 3, dtype=bool), np.s_[:0]]
)
def test_indexing_is_that_of_the_batch_axes(solution, index):
    part, rows = solution[index], np.arange(6).reshape(2, 3)[index]
    whole, picked = solution.arrays() | solution.history, part.arrays() | part.history
    assert picked.keys() == whole.keys() > {"precoder", "bound", "step"}
    for name, values in whole.items():
        np.testing.assert_array_equal(picked[name], values.flatten(0, 1).numpy()[rows])
    assert repr(part).startswith("Solution")


def test_it_iterates_and_ends(solution):
    assert [float(each.min_rate) for each in solution[1]] == solution.min_rate[1].tolist()
    assert np.array([solution, solution]).shape == (2,)
    with pytest.raises(InputError, match="no batch"):
        solution[0, 0][0]


def test_the_summary_has_the_rates_and_the_statuses_in_words(solution):
    statuses = [Status.CONVERGED] * 3 + [Status.STEP_LIMIT] * 2 + [Status.FAILED]
    mixed = replace(solution, status=torch.tensor(statuses).view(2, 3))
    assert "3 converged, 2 took all planned steps, 1 failed" in repr(mixed)
    assert f"{solution.min_rate.mean():.4g} bit/s/Hz on average" in repr(mixed)
    assert "10 mW" in repr(mixed)
    assert repr(mixed[1, 2]).endswith("  failed")


@pytest.mark.parametrize("scheme", QUICK)
def test_progress_rises_to_one_and_changes_nothing(scheme):
    shares, options = [], QUICK[scheme] | {"chunk_size": 4}
    told = solve(STACK, H, scheme, progress=shares.append, **options)
    assert shares == sorted(shares)
    assert (shares[-1], shares.count(4 / 6) > 0) == (1, True)
    assert scheme == "gp_random" or any(0 < share < 4 / 6 for share in shares)
    assert torch.equal(told.phases, solve(STACK, H, scheme, **options).phases)


def test_a_meter_is_shown_only_on_request(capsys):
    def loss(beams, rows):
        return -beams.abs().square().sum((-2, -1))

    for progress in False, True:
        solve(STACK, H, "gp_random", progress=progress)
        solve_statistical(STACK, Rayleigh(), "equal_random", progress=progress)
        optimize(STACK, loss, effort=0.01, engine="torch", progress=progress)
        assert capsys.readouterr().err.count("100%") == 3 * progress
    with pytest.raises(InputError, match="progress must be"):
        solve(STACK, H, progress="yes")


def test_a_users_scheme_keeps_its_own_option_of_that_name():
    def mine(problem, progress):
        return problem.solution(problem.zero_phases() + progress, problem.equal_shares())

    assert (solve(STACK, H, mine, bits=None, progress=2).phases == 2).all()
