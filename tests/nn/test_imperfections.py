"""Any field in front of the first layer, errors in a differentiable pass, and the Gumbel mix."""

import math
from functools import partial

import numpy as np
import pytest
import reference
import torch
from scenarios import VARACTOR, scenario

from simtorch import Errors, InputError, SIMStack, solve
from simtorch.learning import max_min_loss
from simtorch.metrics import power_gains, rates
from simtorch.nn import Atom, FormulaLayer, GumbelQuantizer, Quantizer, StateLayer
from simtorch.nn.propagation import Propagation

HARDWARE = [{}, {"return_loss_db": 12}, {"layer": FormulaLayer}, {"loss_db": [1, 2]}]


@pytest.mark.parametrize("options", HARDWARE)
def test_the_antennas_own_field_propagates_to_the_beamformer(options):
    stack, phases = SIMStack(2, 9, 2, **options).double(), torch.rand(3, 1, 2, 9)
    in_front = SIMStack(1, 9, 2, thickness_wl=2.5).double().beamformer().T
    torch.testing.assert_close(stack.propagate(in_front, phases), stack.beamformer(phases[:, 0]).mT)


def test_an_image_is_flattened_first():
    stack = SIMStack(2, shape=[(2, 3), (2, 2)])
    assert stack.propagate(np.ones((5, 6))).shape == (5, 4)
    with pytest.raises(InputError, match=r"images \[..., 2, 3\], pass field.flatten"):
        stack.propagate(torch.ones(5, 2, 3))


@pytest.mark.parametrize("call", ["beamformer", "forward", "propagate"])
def test_the_mean_field_under_errors_is_that_of_the_formula(call):
    stack, count = SIMStack(2, 4, 1).double(), 20000
    phases = torch.rand(2, 4, dtype=torch.float64)
    inputs = {"forward": [torch.ones(count, 1)], "propagate": [torch.ones(count, 4)]}
    run = partial(getattr(stack, call), *inputs.get(call, []))
    given = phases if call in inputs else phases.expand(count, -1, -1)
    kept = (0.8 * math.exp(-(math.radians(30) ** 2) / 2)) ** 2
    found, exact = run(given, errors=Errors(30, 0.2)).mean(0), run(given)[0]
    assert (found - kept * exact).norm() < 0.02 * exact.norm()
    torch.testing.assert_close(run(given)[0], exact, rtol=0, atol=0)  # no mask is left behind


@pytest.mark.parametrize("options", HARDWARE)
def test_a_pass_under_errors_has_the_mean_rate_of_the_score(options):
    stack, channels = scenario(2, 9, 2, 1, **options)
    solution, errors = solve(stack, channels[0], effort=0.02), Errors(10, 0.1, -15)
    beams = stack.beamformer(solution.phases.expand(3000, -1, -1), errors=errors)
    gains = power_gains(errors.true_channels(channels.expand(3000, -1, -1)) @ beams)
    found = rates(gains, solution.radiated_w, reference.NOISE_W).amin(-1).mean()
    scored = solution.under_errors(stack, channels[0], errors, draws=3000).min_rate
    assert found.item() == pytest.approx(scored.item(), rel=0.06)
    assert found < 0.9 * solution.min_rate


def test_gradients_pass_through_errors_to_given_and_own_phases():
    stack = SIMStack(2, 4, 2).double()

    def beams(phases):
        torch.manual_seed(1)
        return stack.beamformer(phases, errors=Errors(10, 0.3))

    zeros = torch.zeros(2, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(beams, zeros)
    beams(zeros).real.sum().backward()
    beams(None).real.sum().backward()
    torch.testing.assert_close(torch.stack([each.phase.grad for each in stack.layers]), zeros.grad)


def test_gumbel_learns_at_one_bit_where_straight_through_does_not():
    stack, channels = scenario(3, 16, 2, 8)

    def trained(quantizer):
        phases = torch.zeros(8, 3, 16, requires_grad=True)
        optimizer = torch.optim.Adam([phases], 0.2)
        for step in range(121):
            beams = stack.beamformer(quantizer.train(step < 120)(phases))
            loss = max_min_loss(power_gains(channels @ beams), 0.0316, 1e-12)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        assert set(quantizer(phases).div(math.pi).round(decimals=4).flatten().tolist()) <= {0, 1}
        return -loss.item()

    assert trained(GumbelQuantizer(1)) > trained(Quantizer(1)) + 1.5


@pytest.mark.parametrize("atom", [None, VARACTOR, Atom([0.9, 0.5j, -0.2])])
def test_a_sharp_and_cold_gumbel_mix_is_the_nearest_level(atom, monkeypatch):
    monkeypatch.setattr("simtorch.nn.gumbel.DITHER", 0)
    layer = partial(StateLayer, atom=atom) if atom else FormulaLayer
    stack, bits = SIMStack(2, 4, 2, layer=layer).double(), None if atom else 2
    phases = 20 * torch.rand(5, 2, 4, dtype=torch.float64) - 10
    relaxed = GumbelQuantizer(bits, stack, sharpness=1e9)(phases)
    nearest = Propagation(stack).grid(bits).nearest(phases)
    torch.testing.assert_close(stack.beamformer(relaxed), stack.beamformer(nearest))
    torch.testing.assert_close(stack(torch.ones(2), relaxed), stack(torch.ones(2), nearest))


def test_gumbel_says_what_it_cannot_do():
    with pytest.raises(InputError, match="needs bits"):
        GumbelQuantizer(None)
    with pytest.raises(InputError, match="no parametrisation"):
        GumbelQuantizer(1)(torch.zeros(4))
