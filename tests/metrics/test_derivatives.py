import pytest
import torch

from simtorch import InputError, metrics

COVARIANCES = torch.diag_embed(torch.tensor([[1, 0.2], [0.1, 2]], dtype=torch.cdouble))


def test_the_papers_bound_under_torch_func():
    def bound(power):
        return metrics.snr_bound(COVARIANCES, power.expand(2), 1.0)

    point, slope = torch.tensor(0.3, dtype=torch.float64), torch.func.grad(bound)
    for function, derivative in [(bound, slope), (slope, torch.func.grad(slope))]:
        difference = (function(point + 1e-6) - function(point - 1e-6)) / 2e-6
        assert derivative(point).item() == pytest.approx(difference.item(), rel=1e-6)


def test_exact_fading_rates_refuse_a_second_derivative():
    with pytest.raises(InputError, match="first derivatives only"):
        torch.autograd.functional.hessian(
            lambda power: metrics.mean_min_rate(COVARIANCES, power, 1.0), torch.ones(2).double()
        )
