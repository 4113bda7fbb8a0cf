import math

import pytest
import torch
from reference import BUDGET_W, NOISE_W

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.learning import UnrolledSolver, max_min_loss, soft_min_loss, sum_rate_loss
from simtorch.metrics import power_gains


@pytest.mark.parametrize("solver", ["closed_form", "gp"])
def test_max_min_loss(solver):
    gains = torch.diag(torch.tensor([1.0, 3.0, 0.0], dtype=torch.float64)).requires_grad_()
    loss = max_min_loss(gains, 4, 1, solver)
    # The common SINR is 4 / (1/a + 1/b), which is 3; the blocked user is left out.
    assert loss.item() == pytest.approx(-2)
    slopes = torch.autograd.grad(loss, gains)[0].diagonal() * -math.log(2)
    assert slopes.tolist() == pytest.approx([9 / 16, 1 / 16, 0], abs=1e-5)


def test_soft_minimum_and_sum():
    gains, power = torch.diag(torch.tensor([1.0, 7.0])), torch.ones(2)
    assert sum_rate_loss(gains, power, 1).item() == pytest.approx(-4)
    assert soft_min_loss(gains, power, 1, 1e-3).item() == pytest.approx(-1, abs=1e-3)
    assert soft_min_loss(gains, power, 1, 100).item() == pytest.approx(-2, abs=1e-2)


def test_the_unrolled_solver_learns():
    stack = SIMStack(2, 16, 2)
    model = UnrolledSolver(stack, BUDGET_W, NOISE_W, steps=4)
    optimizer = torch.optim.Adam(model.parameters(), 0.05)

    def loss(seed):
        channels = Rayleigh().sample(stack.geometry, 2, 64, seed)
        return max_min_loss(
            power_gains(channels @ stack.beamformer(model(channels))), BUDGET_W, NOISE_W
        )

    with torch.no_grad():
        before = loss(0)
    for seed in range(1, 60):
        optimizer.zero_grad()
        loss(seed).backward()
        optimizer.step()
    assert loss(0) < before - 0.3
