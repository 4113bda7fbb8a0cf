import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from simtorch.metrics import sinr
from simtorch.power import gp, max_min_power, max_min_power_gp, min_zeta_power, min_zeta_power_gp
from simtorch.power.closed_form import inverse_sinr

pytestmark = pytest.mark.filterwarnings("error:The GP solver")
BOTH = pytest.mark.parametrize("allocate", [max_min_power, max_min_power_gp])


def random_gains(*shape):
    return 1e-9 * torch.rand(*shape, dtype=torch.float64) ** 2


@given(st.integers(1, 8), st.integers(-8, 8), st.integers(0, 999))
def test_closed_form_equalises_and_spends_the_budget(users, decades, seed):
    torch.manual_seed(seed)
    gains = random_gains(users, users) * 10 ** (-6 * torch.rand(users, 1))
    weights, noise = torch.rand(users, dtype=torch.float64) + 0.1, 10.0 ** (decades - 12)
    power = max_min_power(gains, 0.01, noise, weights)
    levels = sinr(gains, power, noise) / weights
    assert power.sum().item() == pytest.approx(0.01)
    assert (levels.max() / levels.min()).item() == pytest.approx(1, abs=1e-7)


@pytest.mark.filterwarnings("error:The GP solver fell short")
def test_the_gp_serves_many_users():
    gains = torch.rand(64, 64, dtype=torch.float64) + 64 * torch.eye(64)
    expected = max_min_power(gains, 1.0, 0.1)
    torch.testing.assert_close(max_min_power_gp(gains, 1.0, 0.1), expected, rtol=1e-4, atol=0)


def test_two_users_against_a_fine_grid():
    gains, share = random_gains(2, 2), torch.linspace(0, 1, 100_001, dtype=torch.float64)
    best = sinr(gains, torch.stack([share, 1 - share], dim=1), 1e-10).amin(1).argmax()
    assert max_min_power(gains, 1, 1e-10)[0].item() == pytest.approx(share[best].item(), abs=2e-5)


@pytest.mark.parametrize("users", [1, 2, 4, 10])
@pytest.mark.parametrize("budget_w", [1e-7, 0.01, 1e3])
def test_gp_equals_the_closed_forms(users, budget_w):
    gains = random_gains(2, 3, users, users)
    gains[..., 0, :] *= 1e-6
    expected = max_min_power(gains, budget_w, 1e-12)
    np.testing.assert_allclose(max_min_power_gp(gains, budget_w, 1e-12), expected, rtol=1e-5)
    means = random_gains(2, 3, users) + 1e-11
    expected = budget_w * means**-0.5 / (means**-0.5).sum(-1, keepdim=True)
    np.testing.assert_allclose(min_zeta_power(means, budget_w), expected, rtol=1e-12)
    np.testing.assert_allclose(min_zeta_power_gp(means, budget_w), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("closed", "layer", "shape"),
    [
        (lambda g: max_min_power(g, 2, 0.1), lambda g: max_min_power_gp(g, 2, 0.1), (2, 3, 3)),
        (lambda g: min_zeta_power(g, 2), lambda g: min_zeta_power_gp(g, 2), (2, 3)),
    ],
)
def test_gradients(closed, layer, shape):
    gains = (torch.rand(shape, dtype=torch.float64) + 0.05).requires_grad_()
    assert torch.autograd.gradcheck(closed, gains)
    found, expected = (torch.autograd.grad(f(gains)[:, 0].sum(), gains)[0] for f in (layer, closed))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("noise", [1e-9, 1.0])
@pytest.mark.parametrize("users", [2, 4])
def test_the_quick_form_has_the_value_and_gradient_of_the_exact_one(users, noise):
    gains = (torch.rand(20, users, users, dtype=torch.float64) + 0.05).requires_grad_()
    exact = 1 / sinr(gains, max_min_power(gains, 1, noise), noise).mean(-1)
    quick = inverse_sinr(gains, noise)
    torch.testing.assert_close(quick, exact, rtol=1e-6, atol=0)
    found, expected = (torch.autograd.grad(v.log().sum(), gains)[0] for v in (quick, exact))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


@BOTH
def test_no_interference_gives_channel_inversion(allocate):
    found = allocate(torch.diag(torch.tensor([1.0, 2.0, 4.0])), 7, 0.1)
    torch.testing.assert_close(found, torch.tensor([4.0, 2.0, 1.0]))


@BOTH
def test_bad_members_leave_the_others_alone(allocate):
    gains = random_gains(4, 3, 3)
    gains[1, 2], gains[2], gains[3] = 0, torch.nan, 0
    power = allocate(gains, 1, 1e-10)
    torch.testing.assert_close(power[0], max_min_power(gains[0], 1, 1e-10))
    torch.testing.assert_close(power[1, :2], max_min_power(gains[1, :2, :2], 1, 1e-10))
    assert power[1, 2] == 0
    assert not power[3].any()


def test_a_failed_solve_is_noticed_and_repaired(monkeypatch):
    monkeypatch.setitem(gp.SOLVER_ARGS, "max_iter", 1)
    gains = random_gains(3, 4, 4)
    with pytest.warns(UserWarning, match="fell short"):
        torch.testing.assert_close(
            max_min_power_gp(gains, 1, 1e-12), max_min_power(gains, 1, 1e-12)
        )
    with pytest.warns(UserWarning, match="fell short"):
        torch.testing.assert_close(min_zeta_power_gp(gains[0], 1), min_zeta_power(gains[0], 1))


@pytest.mark.parametrize(
    ("closed", "layer", "gains"),
    [
        (
            lambda g: max_min_power(g, 1, 0.3),
            lambda g: max_min_power_gp(g, 1, 0.3),
            [[2, 0.3], [0.1, 1]],
        ),
        (lambda g: min_zeta_power(g, 1), lambda g: min_zeta_power_gp(g, 1), [2, 0.5]),
    ],
)
def test_second_derivatives_through_the_gp(closed, layer, gains):
    gains, step = torch.tensor(gains, dtype=torch.float64), 1e-4
    nudge = torch.zeros_like(gains)
    nudge.view(-1)[0] = step
    values = [closed(gains + sign * nudge)[0].square() for sign in (-1, 0, 1)]
    hessian = torch.autograd.functional.hessian(lambda g: layer(g)[0].square(), gains)
    expected = (values[0] - 2 * values[1] + values[2]) / step**2
    assert hessian.flatten()[0].item() == pytest.approx(expected.item(), rel=1e-3)
