import copy
import io
import math

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from simtorch import InputError, MetasurfaceLayer, SIMStack
from simtorch.nn import FormulaLayer, PassivityWarning, Quantizer, TableLayer, quantize
from simtorch.nn.propagation import Propagation


def randomised(stack):
    for parameter in stack.parameters():
        nn.init.uniform_(parameter, 0, math.tau)
    return stack


def own_phases(stack):
    return torch.stack([layer.phase.detach() for layer in stack.layers])


@pytest.mark.parametrize("propagation", ["dense", "fft"])
@pytest.mark.parametrize(("layers", "side"), [(1, 1), (1, 6), (4, 6), (3, 9), (2, 10)])
def test_beamformer_is_the_product_of_the_matrices(layers, side, propagation):
    stack = randomised(SIMStack(layers, side**2, 3, propagation=propagation).double())
    expected = reference.beamformer(own_phases(stack), 3)
    np.testing.assert_allclose(stack.beamformer().detach(), expected, atol=1e-13)
    np.testing.assert_allclose(stack.beamformer(own_phases(stack)), expected, atol=1e-13)
    np.testing.assert_allclose(stack.fields(torch.eye(3))[-1].detach().T, expected, atol=1e-13)


@pytest.mark.parametrize("propagation", ["dense", "fft"])
def test_every_part_of_the_geometry_counts(propagation):
    shapes, gaps, losses, pitch = [(2, 3), (5, 4), (3, 3)], [1.0, 2.5, 1.5], [1, 0, 3], (0.4, 0.6)
    antennas = [[0.3, -0.2], [-1.0, 0.7]]
    stack = SIMStack(
        3,
        shape=shapes,
        gaps_wl=gaps,
        pitch_wl=pitch,
        atom_size_wl=0.3,
        loss_db=losses,
        antenna_positions_wl=antennas,
        propagation=propagation,
    ).double()
    phases = torch.rand(3, 20, dtype=torch.float64)
    plane, field = np.pad(antennas, ((0, 0), (0, 1))) * reference.WAVELENGTH, np.eye(2)
    for shape, z, loss, row in zip(shapes, np.cumsum(gaps), losses, phases.numpy(), strict=True):
        before, plane = plane, reference.atoms(*shape, z, pitch)
        shifts = 10 ** (-loss / 20) * np.exp(1j * row[: len(plane), None])
        field = shifts * (reference.diffraction(plane, before, area=0.09) @ field)
    np.testing.assert_allclose(stack.beamformer(phases), field, atol=1e-14)


@given(st.lists(st.integers(0, 3), max_size=3))
def test_any_leading_batch_shape(batch):
    stack = randomised(SIMStack(2, 9, 2))
    signals, phases = torch.randn(*batch, 2, dtype=torch.cfloat), torch.rand(*batch, 2, 9)
    assert stack.beamformer(phases).shape == (*batch, 9, 2)
    torch.testing.assert_close(stack(signals), stack(signals, own_phases(stack)))
    torch.testing.assert_close(
        stack(signals, phases), (stack.beamformer(phases) @ signals[..., None])[..., 0]
    )


def test_spare_antennas_are_the_outer_ones():
    stack = SIMStack(2, 9, 7)
    torch.testing.assert_close(stack.beamformer(users=4), stack.beamformer()[:, 1:5])


@pytest.mark.parametrize(
    "cast",
    [lambda s: s.double(), lambda s: s.to(torch.float64), lambda s: s.double().float().double()],
)
def test_casts_reach_full_double_accuracy(cast):
    expected = reference.beamformer(np.zeros((4, 36)), 4)
    np.testing.assert_allclose(cast(SIMStack()).beamformer().detach(), expected, atol=1e-14)
    assert cast(SIMStack()).float().beamformer().dtype == torch.complex64


@pytest.mark.parametrize("dtype", [torch.float16, torch.complex64])
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_a_refused_cast_leaves_the_stack_whole(dtype):
    stack = SIMStack()
    with pytest.raises(InputError, match="double"):
        stack.to(dtype)
    torch.testing.assert_close(stack.beamformer(), SIMStack().beamformer())


def test_everything_follows_the_device():
    for stack in (SIMStack(2, 100), SIMStack(2, 9, propagation="fft")):
        assert stack.to("meta").beamformer().device.type == "meta"


def test_state_dict_holds_the_phases_and_loads_safely():
    stack, other, file = randomised(SIMStack(2, 9)), SIMStack(2, 9), io.BytesIO()
    assert list(stack.state_dict()) == ["layers.0.phase", "layers.1.phase"]
    torch.save(stack.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    clone = copy.deepcopy(stack)
    randomised(stack)
    torch.testing.assert_close(other.beamformer(), clone.beamformer())
    assert not torch.allclose(stack.beamformer(), clone.beamformer())


@pytest.mark.filterwarnings("error")
def test_only_an_active_stack_warns():
    SIMStack(8)
    with pytest.warns(PassivityWarning, match="1.017"):
        SIMStack(10)
    with pytest.warns(PassivityWarning, match=r"3\.487.*double"):
        SIMStack(40)


def test_the_norm_of_a_large_layer_is_found_without_its_matrix():
    stack = SIMStack(4, 900)
    assert max(buffer.numel() for buffer in stack.buffers()) < 900 * 20
    exact = np.linalg.norm(reference.matrices(4, 30, 4)[0], 2)
    assert Propagation(stack).hop_norms[0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layers": 0}, "L .* from 1 to 64"),
        ({"layers": 65}, "L .* from 1 to 64"),
        ({"layers": 2.5}, "whole number"),
        ({"elements": 32}, r"shape=\[4,8\]"),
        ({"elements": 129**2}, "16384"),
        ({"elements": 36, "shape": (2, 3)}, "M=6"),
        ({"shape": [(2, 3), (2, 3)]}, "each of the L=4"),
        ({"pitch_wl": 0}, "above 0"),
        ({"gaps_wl": [1, 2]}, "each layer"),
        ({"gaps_wl": 1, "thickness_wl": 5}, "adds up to 4"),
        ({"loss_db": -1}, "loss_db"),
        ({"frequency_hz": math.nan}, "finite"),
        ({"antennas": 3, "antenna_positions_wl": [[0, 0]]}, "N=3"),
        ({"propagation": "ftt"}, "fft"),
    ],
)
def test_bad_geometry_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        SIMStack(**arguments)


def test_bad_shapes_are_named():
    with pytest.raises(InputError, match="L=4, M=36"):
        SIMStack().beamformer(torch.zeros(36, 4))
    with pytest.raises(InputError, match="N=4"):
        SIMStack()(torch.zeros(3))


def test_field_at_any_plane():
    stack, signals = randomised(SIMStack(2, 9, 2).double()), torch.eye(2)
    first, second = (field.detach().numpy() for field in stack.fields(signals))
    points = torch.tensor(
        [[0.3, 0.1, 1.0], [0.2, -0.4, 4.0], [5.0, 1.0, 90.0]], dtype=torch.float64
    )
    sources = [
        (reference.atoms(1, 2), np.eye(2)),
        (reference.atoms(3, 3, 2.5), first),
        (reference.atoms(3, 3, 5), second),
    ]
    found = stack.field_at(points, signals).detach()
    for point, value, (plane, field) in zip(points.numpy(), found.T, sources, strict=True):
        expected = field @ reference.diffraction(point[None] * reference.WAVELENGTH, plane)[0]
        np.testing.assert_allclose(value, expected, rtol=1e-9)
    arriving = stack.field_at(stack.geometry.atom_positions_wl(1), signals)
    np.testing.assert_allclose(stack.layers[1](arriving).detach(), second, atol=1e-14)


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.Adam, torch.optim.LBFGS])
def test_trains_in_a_sequential_with_a_frozen_layer(optimizer):
    stack = SIMStack(2, 9, 2)
    stack.layers[0].requires_grad_(False)
    model, inputs = nn.Sequential(nn.Linear(3, 2), stack), torch.randn(8, 3)
    trainer = optimizer(model.parameters(), lr=0.05)

    def closure():
        trainer.zero_grad()
        loss = (model(inputs) - 0.1).abs().square().sum()
        loss.backward()
        return loss

    losses = [trainer.step(closure).item() for _ in range(5)]
    assert losses[-1] < losses[0]
    assert not stack.layers[0].phase.any()
    assert stack.layers[1].phase.any()


def test_replaced_layers_are_used():
    class Halving(MetasurfaceLayer):
        def forward(self, field):
            return super().forward(field) / 2

    stack, phases = SIMStack(3, 9), torch.rand(5, 3, 9)
    phases[:, 2] = 0
    expected = stack.beamformer(phases) / 2
    stack.layers[1], stack.layers[2] = Halving(9), nn.Identity()
    torch.testing.assert_close(stack.beamformer(phases), expected)
    stack.layers.append(Halving(9))
    with pytest.raises(InputError, match="not added"):
        stack.beamformer()


@given(st.floats(-50, 50), st.integers(1, 10))
def test_quantiser_picks_the_nearest_level(phase, bits):
    levels = torch.arange(2**bits, dtype=torch.float64) * math.tau / 2**bits
    chosen = quantize(torch.tensor(phase, dtype=torch.float64), bits)
    assert (chosen - levels).abs().min() < 1e-12
    assert torch.cos(chosen - phase) >= torch.cos(levels - phase).max() - 1e-12


@pytest.mark.parametrize("bits", [None, 3])
def test_a_phase_that_rounds_up_to_a_turn_is_zero(bits):
    assert quantize(torch.tensor(-1e-9), bits) == 0


def test_straight_through_gradient_is_the_one_at_the_grid_point():
    stack, plain = randomised(SIMStack(2, 9)), SIMStack(2, 9)
    rounded = quantize(own_phases(stack), 2).requires_grad_()
    for layer in stack.layers:
        nn.utils.parametrize.register_parametrization(layer, "phase", Quantizer(2))
    found = torch.autograd.grad(stack.beamformer().real.sum(), list(stack.parameters()))
    (expected,) = torch.autograd.grad(plain.beamformer(rounded).real.sum(), rounded)
    torch.testing.assert_close(torch.stack(found), expected)


def test_formula_atoms():
    phases = torch.tensor([0.93, -0.07, 0.43]) * math.pi
    response = FormulaLayer(3).response(phases)
    torch.testing.assert_close(response.abs(), torch.tensor([1, 0.2, 0.2 + 0.8 * 0.5**1.6]))
    torch.testing.assert_close(response.angle(), phases)


def test_table_atoms_take_the_better_setting_and_wrap():
    layer = TableLayer(1, [400, -20, 40, 200, 100], [-1, -6, -5, -3, -2]).double()
    phases = torch.tensor([40, 200, 100, -160, 820], dtype=torch.float64).deg2rad()
    found_db = 20 * layer.response(phases).abs().log10()
    np.testing.assert_allclose(found_db, [-1, -3, -2, -3, -2], atol=1e-9)
    assert torch.autograd.gradcheck(layer.response, (phases + 0.01).requires_grad_())


def test_a_wrapped_sweep_of_more_than_a_turn_is_not_interleaved():
    sweep = -np.arange(0, 500, 17)
    layer = TableLayer(1, (sweep + 180) % 360 - 180, sweep / 100).double()
    phases_deg = torch.linspace(-350, -1, 50, dtype=torch.float64)
    found_db = 20 * layer.response(phases_deg.deg2rad()).abs().log10()
    np.testing.assert_allclose(found_db, phases_deg / 100, atol=1e-6)


@pytest.mark.parametrize(
    ("phases", "levels", "message"),
    [
        ([0, 3, 6], [0, -1, 0], "radians"),
        ([0, 90], [0.9, 0.8], "20 log10"),
        ([0, 90], [0], "equally"),
    ],
)
def test_bad_tables_are_named(phases, levels, message):
    with pytest.raises(InputError, match=message):
        TableLayer(1, phases, levels)
