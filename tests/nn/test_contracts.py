"""What torch promises of a module holds for ours, with one answer on every path."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W
from torch.nn.utils import parametrize, prune

from simtorch import SIMStack, metrics, solve
from simtorch.channels import Rayleigh
from simtorch.learning import UnrolledSolver
from simtorch.nn import FormulaLayer, MetasurfaceLayer, Quantizer, quantize

PHASES = torch.from_numpy(np.random.default_rng(0).uniform(0, 6, (2, 4)))
H = Rayleigh().sample(SIMStack(2, 4).geometry, 2, 3, seed=0, dtype=torch.cdouble)


def quantised(layer):
    parametrize.register_parametrization(layer, "phase", Quantizer(1))


def pruned(layer):
    prune.custom_from_mask(layer, "phase", torch.tensor([1, 0, 1, 0]))


def hooked(layer):
    layer.register_forward_hook(lambda *_: None)


def stack_with(*changes, layer=MetasurfaceLayer):
    stack = SIMStack(2, 4, 2, layer=layer).double()
    for each, row in zip(stack.layers, PHASES, strict=True):
        each.phase.data.copy_(row)
        for change in changes:
            change(each)
    return stack


@pytest.mark.parametrize("cache", [nullcontext, parametrize.cached])
@pytest.mark.parametrize("hooks", [[], [hooked]])
@pytest.mark.parametrize(
    ("change", "own"),
    [
        (quantised, math.pi * (PHASES.cos() < 0).double()),
        (pruned, PHASES * torch.tensor([1, 0, 1, 0])),
    ],
)
def test_explicit_phases_are_what_the_atoms_are_set_to(change, own, hooks, cache):
    stack, given = stack_with(change, *hooks), (PHASES + 1).requires_grad_()
    with cache():
        found = [stack.beamformer(), stack.beamformer(given), stack.beamformer()]
    for beams, phases in zip(found, [own, PHASES + 1, own], strict=True):
        np.testing.assert_allclose(beams.detach(), reference.beamformer(phases, 2), atol=1e-12)
    slopes = [
        torch.autograd.grad(v.real.sum(), given) for v in (found[1], stack_with().beamformer(given))
    ]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("change", [quantised, pruned])
def test_a_changed_stack_is_solved_and_trained(change):
    stack = stack_with(change, layer=FormulaLayer)
    solution = solve(stack, H, effort=0.05)
    beams = stack_with(layer=FormulaLayer).beamformer(solution.phases)
    torch.testing.assert_close(
        metrics.rates(metrics.power_gains(H @ beams), solution.radiated_w, NOISE_W), solution.rates
    )

    model = UnrolledSolver(stack, BUDGET_W, NOISE_W, steps=2).double()
    for _ in range(2):
        model(H).sum().backward()
    assert all(parameter.grad.any() for parameter in stack.parameters())


@pytest.mark.parametrize(
    "context", [nullcontext, torch.inference_mode, lambda: torch.device("meta")]
)
def test_a_stack_built_anywhere_takes_assigned_doubles(context):
    with context():
        stack = SIMStack(2, 4, 2)
    stack.load_state_dict(stack_with().state_dict(), assign=True)
    beams = stack.beamformer()
    np.testing.assert_allclose(beams.detach(), reference.beamformer(PHASES, 2), atol=1e-12)
    beams.real.sum().backward()
    assert stack.layers[0].phase.grad.any()


def test_a_stack_comes_back_from_meta():
    with torch.device("meta"):
        stack = SIMStack(2, 4, 2)
    for layer in stack.to_empty(device="cpu").layers:
        layer.reset_parameters()
    np.testing.assert_allclose(
        stack.beamformer().detach(), reference.beamformer(0 * PHASES, 2), atol=1e-6
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_lands_on_the_grid(dtype):
    levels = quantize(torch.linspace(-7, 7, 99).to(dtype), 8).double() * 256 / math.tau
    assert (levels - levels.round()).abs().max() < 1e-4


def test_stored_arrays_go_into_a_default_stack_and_the_metrics():
    stack, channels, power_w = SIMStack(2, 4, 2), H.numpy(), np.full((3, 2), 0.005)
    phases = UnrolledSolver(stack, BUDGET_W, NOISE_W, steps=1)(channels).detach().numpy()
    effective = channels @ stack.beamformer(phases).detach().numpy()
    np.testing.assert_allclose(
        metrics.rates(metrics.power_gains(effective), power_w * 10**0.5, NOISE_W),
        reference.rates(channels, phases, power_w),
        rtol=1e-3,
    )
    assert metrics.digital_bound(stack, channels, BUDGET_W, NOISE_W).shape == (3,)
