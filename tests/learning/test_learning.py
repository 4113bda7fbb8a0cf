import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import BUDGET_W, NOISE_W

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.learning import UnrolledSolver, max_min_loss, soft_min_loss, sum_rate_loss
from simtorch.metrics import power_gains, rates
from simtorch.power import max_min_power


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


@given(st.integers(1, 6), st.floats(-18, 18), st.floats(0, 6), st.floats(-8, 3), st.integers(0, 99))
def test_single_precision_gives_the_rate_of_the_exact_powers(users, level, spread, leak, seed):
    random = torch.Generator().manual_seed(seed)
    gains = 10 ** (level + spread * torch.rand(8, users, users, generator=random))
    gains = gains * (10**leak + torch.eye(users))
    single, double = gains.requires_grad_(), gains.detach().double().requires_grad_()
    exact = -rates(double, max_min_power(double, 1, 1), 1).mean()
    loss = max_min_loss(single, 1, 1)
    assert loss.dtype == torch.float32
    assert loss.item() == pytest.approx(exact.item(), rel=1e-4, abs=0)
    (loss + exact).backward()
    assert ((single.grad - double.grad) * gains).abs().max() < 1e-2 * (
        double.grad * gains
    ).abs().max() + 1e-6


def test_the_max_min_loss_has_second_derivatives_on_every_path():
    gains = torch.rand(2, 3, 3, dtype=torch.float64, requires_grad=True)
    loss = partial(max_min_loss, budget_w=5, noise_w=1)
    assert torch.autograd.gradcheck(loss, gains)
    assert torch.autograd.gradgradcheck(loss, gains)
    hessian = torch.autograd.functional.hessian(loss, gains)
    torch.testing.assert_close(torch.func.hessian(loss)(gains), hessian)
