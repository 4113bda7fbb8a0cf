import itertools
import warnings

import pytest
import torch

from simtorch import SIMStack, solve
from simtorch.channels import LineOfSight, Rayleigh

STACK = SIMStack(2, 4, 2)


def test_batches_are_fresh_repeatable_and_no_test_channels():
    def three(**options):
        return torch.cat(
            list(itertools.islice(Rayleigh().batches(STACK.geometry, 2, 4, **options), 3))
        )

    seeded = three(seed=0)
    every = torch.cat([seeded, three(), three(), Rayleigh().sample(STACK.geometry, 2, 99, seed=0)])
    assert len(every[:, 0, 0].real.unique()) == len(every)
    assert torch.equal(seeded, three(seed=0))


def test_sampling_again_without_a_seed_warns_once():
    geometry = SIMStack(1, shape=(1, 7)).geometry
    with warnings.catch_warnings(record=True, action="always") as caught:
        for options in [{}, {"seed": 0}, {"seed": 0}]:
            first = Rayleigh().sample(geometry, 2, 8, **options)
        Rayleigh().sample(geometry, 2, range(8, 16))
        assert not caught
        for _ in range(3):
            assert torch.equal(Rayleigh().sample(geometry, 2, 4), first[:4])
    assert len(caught) == 1
    assert "batches" in str(caught[0].message)


class Stream(torch.utils.data.IterableDataset):
    def __init__(self):
        self.batches = Rayleigh().batches(SIMStack(1, 4).geometry, 2, 3, seed=0)

    def __iter__(self):
        return itertools.islice(self.batches, 2)


def test_workers_and_ranks_get_other_channels_from_one_seed(monkeypatch):
    alone = list(Stream())
    loader = torch.utils.data.DataLoader(
        Stream(), None, num_workers=2, multiprocessing_context="fork"
    )
    in_workers = list(loader)
    assert torch.equal(in_workers[0], alone[0])
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_rank", lambda: 1)
    drawn = torch.cat([*in_workers, *Stream()])
    assert len(set(drawn[:, 0, 0].tolist())) == len(drawn) == 18


def test_access_points_with_one_seed_are_told_that_they_share_their_fading():
    geometry, first, second = SIMStack(1, 4).geometry, [[0, 0, 9]], [[20, 0, 9]]
    with warnings.catch_warnings(action="error"):
        Rayleigh(positions_m=first).sample(geometry, 1, 2, seed=71)
        Rayleigh(positions_m=second).sample(geometry, 1, 2, seed=72)
    with pytest.warns(UserWarning, match="give each a seed of its own"):
        Rayleigh(positions_m=first).sample(geometry, 1, 2, seed=72)
    list(itertools.islice(Rayleigh(positions_m=first).batches(geometry, 1, 2, seed=73), 3))
    with pytest.warns(UserWarning, match="give each a seed of its own"):
        next(Rayleigh(positions_m=second).batches(geometry, 1, 2, seed=73))


def test_a_path_loss_below_its_reference_distance_is_named():
    stack, near = SIMStack(1), {"positions_m": [[0, 0, 0.2]]}
    with pytest.warns(UserWarning, match="below its reference distance"):
        channels = LineOfSight(**near).sample(stack.geometry, 1, 1, seed=0)
    with pytest.warns(
        UserWarning, match="implausible.*more power than was sent.*reference distance"
    ):
        solve(SIMStack(1, antennas=1), channels, "equal_random")
    with warnings.catch_warnings(action="error"):
        free = LineOfSight(**near, path_loss_exponent=2, reference_gain_db=-61.4)
        assert free.sample(stack.geometry, 1, 1, seed=0).norm() < 1
