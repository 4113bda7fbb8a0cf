from functools import partial

import pytest
import torch
from reference import BUDGET_W, NOISE_W
from scenarios import VARACTOR, scenario

from simtorch import InputError, SIMStack, solve
from simtorch.channels import Rayleigh
from simtorch.learning import EquivariantNetwork, UnrolledNewton, as_scheme, max_min_loss
from simtorch.metrics import power_gains
from simtorch.nn import FormulaLayer, StateLayer

MODELS = [UnrolledNewton, EquivariantNetwork]
HARDWARE = {
    "ideal": {},
    "formula": {"layer": FormulaLayer},
    "states": {"layer": partial(StateLayer, atom=VARACTOR)},
    "fft": {"propagation": "fft"},
    "shapes": {"shape": [(2, 3), (3, 3)]},
    "reflecting": {"return_loss_db": 15},
}


def loss_of(model, stack, channels):
    beams = stack.beamformer(model(channels), users=channels.shape[-2])
    return max_min_loss(power_gains(channels @ beams), BUDGET_W, NOISE_W)


def shaken(model):
    """With weights that are not zero, so that every part has an effect."""
    for weight in model.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return model


@pytest.mark.parametrize("kind", MODELS)
def test_training_raises_the_rate_on_other_channels(kind):
    stack, channels = scenario(2, 16, 2, 64)
    stack, channels = stack.float(), channels.cfloat()
    model = kind(stack, BUDGET_W, NOISE_W, steps=3)
    before, batches = loss_of(model, stack, channels), Rayleigh().batches(stack.geometry, 2, 16)
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(40):
        optimizer.zero_grad()
        loss_of(model, stack, next(batches)).backward()
        optimizer.step()
    assert loss_of(model, stack, channels) < before - 0.3
    assert not any(weight.any() for weight in stack.parameters())


@pytest.mark.parametrize("hardware", ["ideal", "states", "shapes", "reflecting"])
def test_untrained_steps_come_near_the_solver(hardware):
    stack, channels = scenario(2, None, 2, 8, **{"shape": (3, 3)} | HARDWARE[hardware])
    found = solve(stack, channels, as_scheme(UnrolledNewton(stack, BUDGET_W, NOISE_W)))
    assert found.min_rate.mean() > 0.6 * solve(stack, channels, effort=0.05).min_rate.mean()


def test_freezing_beats_rounding():
    stack, channels = scenario(3, 25, 3, 24)
    models = (UnrolledNewton(stack, BUDGET_W, NOISE_W, bits=bits) for bits in (3, None))
    frozen, rounded = (solve(stack, channels, as_scheme(m), bits=3).min_rate.mean() for m in models)
    assert frozen > rounded + 0.5


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("options", [{}, {"return_loss_db": 15}])
def test_the_gradient_in_the_weights_is_that_of_finite_differences(kind, options):
    stack, channels = scenario(2, 9, 2, 2, **options)
    model = shaken(kind(stack, BUDGET_W, NOISE_W, steps=2))
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    slopes = torch.autograd.grad(loss_of(model, stack, channels), weights)
    directions, losses = [torch.randn_like(weight) for weight in weights], []
    for step in 1e-6, -2e-6:
        for weight, direction in zip(weights, directions, strict=True):
            weight.data += step * direction
        losses.append(loss_of(model, stack, channels).item())
    along = sum((a * b).sum() for a, b in zip(slopes, directions, strict=True))
    assert along.item() == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-3)


def test_the_order_of_users_and_their_antennas_does_not_matter():
    places, order = torch.tensor([[0, 0], [0.5, 0], [0, 0.7]]), [2, 0, 1]
    stack, channels = scenario(2, 9, 3, 4, antenna_positions_wl=places)
    model = shaken(EquivariantNetwork(stack, BUDGET_W, NOISE_W, steps=3))
    other = SIMStack(2, 9, antenna_positions_wl=places[order]).double()
    other = EquivariantNetwork(other, BUDGET_W, NOISE_W, steps=3)
    other.load_state_dict(model.state_dict())
    torch.testing.assert_close(other(channels[:, order]), model(channels))
    assert not torch.allclose(model(channels[:, order]), model(channels), atol=0.01)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("users", [1, 3, 5])
def test_any_users_blocked_or_bad_leave_the_rest_alone(kind, users):
    stack, channels = scenario(2, 9, users, 4, antennas=5)
    model, channels = shaken(kind(stack.float(), BUDGET_W, NOISE_W, steps=2)), channels.cfloat()
    channels[1, 0], channels[2] = 0, 0
    loss_of(model, stack, channels).backward()
    assert all(w.grad.isfinite().all() for w in model.parameters() if w.requires_grad)
    alone = model(channels[0])
    channels[3] = torch.nan
    torch.testing.assert_close(model(channels)[0], alone, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("hardware", [*HARDWARE][:-1])
def test_they_trace_as_one_graph(kind, hardware):
    stack = SIMStack(2, antennas=2, **{"shape": (3, 3)} | HARDWARE[hardware])
    options = {"bits": 2} if kind is UnrolledNewton else {}
    model = shaken(kind(stack, BUDGET_W, NOISE_W, steps=3, **options))
    channels = Rayleigh().sample(stack.geometry, 2, 5, seed=0)
    torch.compiler.reset()
    batch = ({0: torch.export.Dim.DYNAMIC},)
    exported = torch.export.export(model, (channels[:3],), dynamic_shapes=batch).module()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for same in torch.inference_mode()(model), exported, compiled, torch.func.vmap(model):
        torch.testing.assert_close(same(channels), model(channels), atol=2e-3, rtol=0)
    rates = (solve(stack, channels, as_scheme(each)).min_rate for each in (exported, model))
    torch.testing.assert_close(*rates)


@pytest.mark.parametrize("kind", MODELS)
def test_a_stack_without_a_jacobian_is_sent_to_the_general_model(kind):
    stack = SIMStack(2, 4, 2)
    stack.layers[0].register_forward_hook(lambda *_: None)
    with pytest.raises(InputError, match="use UnrolledSolver"):
        kind(stack, 1, 1)
