import pytest
import torch
from reference import BUDGET_W, NOISE_W
from scenarios import scenario
from torch import nn

from simtorch import Errors, InputError, Status, solve, solve_mimo, solve_statistical
from simtorch.channels import Kronecker, Rayleigh
from simtorch.learning import as_scheme
from simtorch.metrics import power_gains, rates

STACK, H = scenario(2, 9, 2, 4)


class Dense(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(36, 18), nn.BatchNorm1d(18), nn.Dropout(0.5))

    def forward(self, channels):
        scaled = channels / channels.abs().amax((1, 2), keepdim=True)
        return self.layers(torch.view_as_real(scaled).flatten(1)).view(-1, 2, 9)


@pytest.mark.parametrize("errors", [None, Errors(8, 0.05, -15)])
def test_the_solvers_phases_get_the_solvers_rates(errors):
    best, seen = solve(STACK, H, errors=errors, effort=0.02), []
    found = solve(STACK, H, as_scheme(lambda h: seen.append(h) or best.phases, errors=errors))
    torch.testing.assert_close(seen[0], H, atol=0, rtol=1e-12)
    for name in ("phases", "power_w", "rates", "min_rate_under_errors"):
        torch.testing.assert_close(getattr(found, name), getattr(best, name))


def test_a_networks_own_shares_are_used():
    phases, shares = torch.rand(4, 2, 9), torch.tensor([0.25, 0.5]).expand(4, 2)
    found = solve(STACK, H, as_scheme(lambda h: (phases, shares)), bits=None)
    expected = rates(power_gains(H @ STACK.beamformer(phases)), shares * BUDGET_W, NOISE_W)
    torch.testing.assert_close(found.rates, expected, rtol=1e-3, atol=0)


def test_a_module_is_evaluated_in_its_own_precision_and_left_as_it_was():
    network, channels = Dense(), H.clone()
    whole = solve(STACK, H, as_scheme(network))
    channels[1] = torch.nan
    with pytest.warns(UserWarning, match="1 of 4"):
        found = solve(STACK, channels, as_scheme(network), chunk_size=3)
    assert found.status[1] == Status.FAILED
    torch.testing.assert_close(found.rates[[0, 2, 3]], whole.rates[[0, 2, 3]])
    assert network.layers[2].training
    assert not network.layers[1].running_mean.any()


def test_a_modules_own_train_method_is_called():
    class Noisy(nn.Module):
        noise = 1

        def train(self, mode=True):
            self.noise = int(mode)
            return super().train(mode)

        def forward(self, channels):
            return self.noise * torch.rand(4, 2, 9)

    network = Noisy()
    assert not solve(STACK, H, as_scheme(lambda h: network(h))).phases.any()
    assert network.noise == 1


def test_other_links():
    band = [27.9e9, 28.1e9]
    wide = Rayleigh().sample(STACK.geometry, 2, 4, 0, frequencies_hz=band)
    phases, shares = torch.rand(4, 2, 9), torch.full((4, 2, 2), 0.25)
    found = solve(STACK, wide, as_scheme(lambda h: (phases, shares)), frequencies_hz=band)
    assert found.power_w.sum().item() == pytest.approx(0.04)
    with pytest.raises(InputError, match=r"In a band, a network must return a pair"):
        solve(STACK, wide, as_scheme(lambda h: phases), frequencies_hz=band)
    between = Kronecker().sample(STACK.geometry, STACK.geometry, 4, seed=0)
    found = solve_mimo(STACK, STACK, between, as_scheme(lambda g: phases.repeat(1, 2, 1)))
    torch.testing.assert_close(found.phases, found.receive_phases)
    with pytest.raises(InputError, match="no scheme for statistical CSI"):
        solve_statistical(STACK, Rayleigh(), as_scheme(lambda h: phases))


@pytest.mark.parametrize(
    ("output", "said"),
    [
        (torch.zeros(4, 18), r"\[4, 2, 9\].*Got torch.float32 \[4, 18\]"),
        (torch.zeros(2, 9), r"Got torch.float32 \[2, 9\]"),
        (torch.zeros(4, 2, 9, dtype=torch.cfloat), "real phases"),
        ({"phases": 0}, "type dict"),
        ((torch.zeros(4, 2, 9), torch.ones(4, 2)), "add up to at most 1"),
        ((torch.zeros(4, 2, 9), [0.5, 0.5]), "shares must be real"),
    ],
)
def test_a_wrong_output_is_named(output, said):
    with pytest.raises(InputError, match=said):
        solve(STACK, H, as_scheme(lambda h: output))


def test_a_network_that_is_not_wrapped_is_told_how():
    with pytest.raises(InputError, match="as_scheme"):
        solve(STACK, H, Dense())
    with pytest.raises(InputError, match="load_scheme"):
        as_scheme("outputs/learned")
