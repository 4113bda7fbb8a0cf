"""The digital arrays that every table and figure compares with."""

import numpy as np
import pytest
import torch
from reference import BUDGET_W, NOISE_W, least_precoded_power

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.metrics import digital_rate, no_stack_rate

SNR = BUDGET_W / NOISE_W


@pytest.mark.parametrize(("users", "antennas", "budget_w"), [(3, 5, 0.1), (3, 3, 30), (3, 2, 5)])
def test_the_digital_rate_needs_just_the_whole_budget(users, antennas, budget_w):
    channels = np.random.default_rng(0).standard_normal((users, antennas, 2)) @ [1, 1j]
    sinr = 2 ** digital_rate(channels, budget_w, 1).item() - 1
    assert least_precoded_power(channels, [sinr] * users) == pytest.approx(budget_w, rel=1e-3)


def test_a_bad_realisation_has_no_digital_rate_and_changes_no_other():
    channels = torch.eye(2, 3).repeat(3, 1, 1)
    channels[1, 0], channels[2, 0, 0] = 0, torch.nan
    assert digital_rate(channels, 6, 1).tolist() == pytest.approx([2, 0, 0])


@pytest.mark.parametrize(
    ("options", "atoms"),
    [
        ({"antennas": 3}, [3, 4, 5]),
        ({"antenna_positions_wl": [[-0.5, -0.5], [0.6, 0.4]]}, [0, 8]),
        ({"antennas": 12}, list(range(9))),
    ],
)
def test_without_the_stack_each_antenna_sees_its_nearest_atom(options, atoms):
    stack = SIMStack(1, 9, **options)
    H = Rayleigh().sample(stack.geometry, 2, 4, seed=0)
    torch.testing.assert_close(no_stack_rate(stack, H, SNR, 1), digital_rate(H[..., atoms], SNR, 1))
