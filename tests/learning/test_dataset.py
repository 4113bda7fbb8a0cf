import pickle
from itertools import islice

import pytest
import torch
from reference import BUDGET_W, NOISE_W
from torch.utils.data import DataLoader

from simtorch import InputError, SIMStack
from simtorch.channels import Rayleigh
from simtorch.learning import ChannelDataset
from simtorch.metrics import power_gains, rates

STACK = SIMStack(2, 9, 2)


def distinct(*batches):
    return len(set(torch.cat(batches)[:, 0, 0].tolist()))


def test_workers_share_the_length_and_repeat_nothing():
    data = ChannelDataset(STACK, Rayleigh(), length=135, seed=0)
    loader = DataLoader(data, batch_size=None, num_workers=2)
    first, second = (torch.stack(list(loader)) for _ in range(2))
    assert first.shape == (len(data), 2, 9)
    assert distinct(first, Rayleigh().sample(STACK.geometry, 2, 200, seed=0)) == 335
    assert torch.equal(first, second)


def test_ranks_differ_even_in_a_spawned_worker(monkeypatch):
    data = ChannelDataset(STACK, Rayleigh(), seed=0)
    with monkeypatch.context() as patch:
        patch.setattr(torch.distributed, "is_initialized", lambda: True)
        patch.setattr(torch.distributed, "get_rank", lambda: 1)
        second, sent = torch.stack(list(islice(data, 70))), pickle.dumps(data)
    assert distinct(torch.stack(list(islice(data, 70))), second) == 140
    assert torch.equal(next(iter(pickle.loads(sent))), second[0])


def test_labels_solve_their_channels():
    data = ChannelDataset(STACK, Rayleigh(), labels="joint", effort=0.02, seed=0)
    channels, phases, shares = next(iter(DataLoader(data, batch_size=5)))
    found = rates(power_gains(channels @ STACK.beamformer(phases)), shares * BUDGET_W, NOISE_W)
    torch.testing.assert_close(found[:, 0], found[:, 1], rtol=1e-3, atol=0)
    assert found.mean() > 4
    random = list(ChannelDataset(STACK, Rayleigh(), length=65, labels="equal_random"))
    assert not torch.equal(random[0][1], random[64][1])


@pytest.mark.parametrize(
    ("options", "said"),
    [({"bits": 2}, "Add labels"), ({"users": 3}, "antennas"), ({"labels": "jiont"}, "joint")],
)
def test_bad_input_shows_before_any_worker_starts(options, said):
    with pytest.raises(InputError, match=said):
        ChannelDataset(STACK, Rayleigh(), **options)
