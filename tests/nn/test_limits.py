"""No gradient is dropped unsaid, and no rate is given for a stack that has none."""

import warnings

import numpy as np
import pytest
import torch
from scenarios import CHANNELS
from torch import nn
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian

import simtorch
from simtorch import InputError, MetasurfaceLayer, SIMStack, metrics, solve
from simtorch.channels import Gaussian, LineOfSight, Rayleigh
from simtorch.nn import Atom, FormulaLayer, TableLayer

H = torch.from_numpy(CHANNELS)
PLAIN = SIMStack(2, 4, 2)
MIXING = torch.eye(4, dtype=torch.complex64) + 0.1j * torch.ones(4, 4)


@pytest.mark.parametrize(
    ("value", "use"),
    [
        (1.0, lambda x: SIMStack(2, 4, gaps_wl=[x, 2]).beamformer()),
        (4.0, lambda x: SIMStack(2, 4, thickness_wl=x).beamformer()),
        (0.6, lambda x: SIMStack(2, 4, pitch_wl=x).beamformer()),
        ([0.4, 0.3], lambda x: SIMStack(2, 4, atom_size_wl=x).beamformer()),
        (1.0, lambda x: SIMStack(2, 4, loss_db=x).beamformer()),
        (15.0, lambda x: SIMStack(2, 4, return_loss_db=x).beamformer()),
        (0.5, lambda x: FormulaLayer(1, x).response(torch.ones(1))),
        ([-1.0, -2.0], lambda x: TableLayer(1, [0, 90], x).response(torch.ones(1))),
        ([0.5, -0.5], lambda x: torch.tensor(Atom(x).transmission)),
        ([[1, 0, 5.0]], lambda x: LineOfSight(positions_m=x).sample(PLAIN.geometry, 1, 1, 0)),
        (np.eye(4).tolist(), lambda x: Gaussian(x).sample(PLAIN.geometry, 1, 1, 0)),
        (1.0, lambda x: metrics.digital_rate(x * H, 1, 1e-9)),
        (1.0, lambda x: metrics.digital_bound(PLAIN, channels=x * H, budget_w=1, noise_w=1e-9)),
        (1.0, lambda x: metrics.zero_forcing_rate(PLAIN, H, x, 1e-9)),
        (1.0, lambda x: metrics.water_filling_rate(x * H, 2, 1, 1e-9)),
        (1.0, lambda x: metrics.rates(torch.eye(2), torch.ones(2), x)),
        (1.0, lambda x: solve(PLAIN, x * H, "equal_random").rates),
    ],
)
def test_a_gradient_that_is_not_passed_on_is_said(value, use):
    parameter = nn.Parameter(torch.tensor(value))
    with pytest.warns(UserWarning, match="There is no gradient in"):
        found = use(parameter)
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(found, use(value), rtol=1e-5, atol=1e-9)
        with torch.no_grad():
            use(parameter)


def layer_with(function):
    class Own(MetasurfaceLayer):
        def forward(self, field):
            return function(super().forward(field))

    return Own


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x / (1 + x.abs()),
        lambda x: x * (1 - 1e-3 * x.abs() ** 2),
        lambda x: x * (x.abs() > 1e-3),
        lambda x: x.abs() + 0j,
        lambda x: x + 1e-3,
        torch.conj,
    ],
)
@pytest.mark.parametrize("as_hook", [False, True])
def test_a_layer_that_is_not_linear_gets_no_rate(function, as_hook):
    stack = SIMStack(2, 4, 2)
    if as_hook:
        stack.layers[1].register_forward_hook(lambda _, __, field: function(field))
    else:
        stack.layers[1] = layer_with(function)(4)
    for call in (
        lambda: solve(stack, H, "equal_random"),
        lambda: simtorch.solve_statistical(stack, Rayleigh()),
        lambda: simtorch.solve_mimo(PLAIN, stack, torch.eye(4)),
        lambda: solve(PLAIN, H, "equal_random").under_errors(stack, H, simtorch.Errors()),
    ):
        with pytest.raises(InputError, match=r"Layer 1, a \w+, is not linear"):
            call()


def test_a_loss_of_such_a_stack_is_remarked_on():
    stack = SIMStack(1, 4, 1, layer=layer_with(lambda x: x / (1 + x.abs())))
    with pytest.warns(UserWarning, match="not linear"):
        simtorch.optimize(stack, lambda V, rows: V[:, 0, 0].real, bits=None, effort=0.01)


@pytest.mark.parametrize("draw", [torch.rand, np.random.default_rng(0).random])
def test_a_linear_layer_may_mix_its_atoms_and_be_random(draw):
    layer = layer_with(lambda x: x.roll(1, -1) * torch.as_tensor(draw(x.shape[-1])))
    assert solve(SIMStack(2, 4, 2, layer=layer), H, "equal_random").min_rate.min() > 0


@pytest.mark.parametrize("keep", ["buffer", "parameter", "attribute"])
def test_a_layers_complex_constant_follows_the_precision(keep):
    class Coupled(MetasurfaceLayer):
        def __init__(self, elements):
            super().__init__(elements)
            if keep == "buffer":
                self.register_buffer("mixing", MIXING.clone())
            else:
                self.mixing = nn.Parameter(MIXING.clone()) if keep == "parameter" else MIXING

        def forward(self, field):
            return super().forward(field) @ self.mixing

    stack = SIMStack(1, 4, 2, layer=Coupled)
    found, expected = (
        solve(s, h, "equal_random") for s, h in ((stack, H), (SIMStack(1, 4, 2), H @ MIXING.T))
    )
    torch.testing.assert_close(found.rates, expected.rates, rtol=1e-4, atol=0)
    torch.testing.assert_close(stack.to(torch.float64).layers[0].mixing, MIXING.cdouble())


def test_one_that_cannot_is_explained():
    with pytest.raises(InputError, match=r"Own mixes precisions.*matrix.to\(field\)"):
        solve(SIMStack(2, 4, 2, layer=layer_with(lambda x: x @ MIXING)), H, "equal_random")


@pytest.mark.parametrize("call", [simtorch.design_pilots, simtorch.solve_statistical, simtorch.fit])
def test_several_stacks_are_no_stack(call):
    with pytest.raises(InputError, match="must be one SIMStack, got list"):
        call([PLAIN, PLAIN], H)


def test_second_derivatives_while_saved_tensors_are_offloaded():
    phases, found = torch.rand(3, 2, 4, requires_grad=True), []
    for stack in PLAIN, SIMStack(2, 4, 2, engine="torch"):
        with torch.autograd.graph.save_on_cpu():
            loss = stack.beamformer(phases).abs().sum()
            (gradient,) = torch.autograd.grad(loss, phases, create_graph=True)
            found += torch.autograd.grad(gradient.square().sum(), phases)
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-6)


def test_transforms_of_the_compiled_backward_pass():
    phases = torch.rand(2, 4, requires_grad=True)
    beams = torch.view_as_real(PLAIN.beamformer(phases))
    upstream, tangent = torch.randn(2, *beams.shape)

    def pulled_back(weights):
        return torch.autograd.grad(beams, phases, weights, retain_graph=True)[0]

    expected = pulled_back(tangent)  # it is linear, so it is its own derivative
    torch.testing.assert_close(torch.func.jvp(pulled_back, (upstream,), (tangent,))[1], expected)
    with forward_ad.dual_level():
        dual = pulled_back(forward_ad.make_dual(upstream, tangent))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, expected)


def test_what_reflections_cannot_do_has_its_true_cause():
    stack = SIMStack(2, 4, 2, return_loss_db=10)
    for strategy in "reverse-mode", "forward-mode":
        with pytest.raises(InputError, match=r"vectorize=True.*torch\.func\.jacrev"):
            jacobian(
                lambda p: stack.beamformer(p).real,
                torch.rand(2, 4),
                vectorize=True,
                strategy=strategy,
            )
    with pytest.raises(Exception, match="stack that reflects is no single graph"):
        torch.compile(stack.beamformer, fullgraph=True, backend="eager")(torch.rand(2, 4))


@pytest.mark.parametrize("diffraction", ["rayleigh_sommerfeld", "band_limited"])
def test_the_field_does_not_depend_on_the_default_device(diffraction):
    stack = SIMStack(2, 4, 2, diffraction=diffraction)
    arguments = torch.tensor([[0, 0, 1.0], [0, 1, 3], [1, 0, 9]]), torch.eye(2)
    with torch.device("meta"):
        found = stack.field_at(*arguments)
    torch.testing.assert_close(found, stack.field_at(*arguments))
