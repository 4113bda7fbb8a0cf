import itertools
import warnings

import torch

from simtorch import SIMStack
from simtorch.channels import Rayleigh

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
