"""Steering vectors, the total beam pattern, the transfer matrix, and users in a field's picture."""

import numpy as np
import pytest
import reference
import torch
from matplotlib.figure import Figure
from scenarios import scenario

from simtorch import InputError, SIMStack, plot, solve
from simtorch.channels import LineOfSight, Rayleigh


def places(angles_deg, plane_deg, distance_m):
    angles, plane = np.radians(angles_deg), np.radians(plane_deg)
    across = np.sin(angles)
    return distance_m * np.stack(
        [across * np.cos(plane), across * np.sin(plane), np.cos(angles)], 1
    )


def test_a_steering_vector_is_the_channel_of_a_distant_user():
    geometry = SIMStack(2, shape=(3, 4)).geometry
    model = LineOfSight(positions_m=places([-50, 20], 30, 1e4))
    H = model.sample(geometry, 2, 1, seed=0, dtype=torch.cdouble)[0]
    steering = geometry.steering([-50, 20], 30)
    torch.testing.assert_close(steering / steering[:, :1], H / H[:, :1], rtol=0, atol=1e-4)
    torch.testing.assert_close(geometry.steering(torch.tensor([20.0]), [30])[0], steering[1])
    with pytest.raises(InputError, match="finite real"):
        geometry.steering(torch.nan)


@pytest.mark.parametrize("options", [{}, {"precoder": "digital"}])
@pytest.mark.parametrize("in_band", [False, True])
def test_the_beam_pattern_is_what_a_distant_receiver_gets(options, in_band):
    stack = SIMStack(2, 9, 2)
    band = {"frequencies_hz": [27e9, 29e9]} if in_band else {}
    H = Rayleigh().sample(stack.geometry, 2, 2, seed=0, **band)
    found = solve(stack, H, effort=0.02, **options, **band)
    pattern = found.beam_pattern(stack, [-30, 0, 45], plane_deg=90)
    at, hz = ((1, 1), 29e9) if in_band else (1, 28e9)
    distances = np.linalg.norm(
        places([-30, 0, 45], 90, 1e4)[:, None] - reference.atoms(3, 3), axis=-1
    )
    fields = np.exp(2j * np.pi * distances * hz / 3e8) @ reference.beamformer(
        found.phases[1], 2, hz
    )
    fields = fields if found.precoder is None else fields @ found.precoder[at].numpy()
    np.testing.assert_allclose(pattern[at], abs(fields) ** 2 @ found.radiated_w[at].numpy(), 1e-3)


def test_the_drawn_total_is_that_pattern_times_an_atoms_own():
    stack, H = scenario(2, 16, 2, 1)
    found = solve(stack, H, effort=0.05)
    total = plot.beams(stack, found, total=True, ax=Figure().add_subplot()).lines[0]
    angles = total.get_xdata()
    expected = found.beam_pattern(stack, angles)[0].numpy() * np.cos(np.radians(angles)) ** 2
    assert total.get_label() == "Total"
    np.testing.assert_allclose(
        total.get_ydata(), 10 * np.log10(expected / expected.max()), atol=0.01
    )


@pytest.mark.parametrize("hardware", [{}, {"return_loss_db": 10, "loss_db": 1}])
def test_the_transfer_matrix_is_the_stack_without_its_feed(hardware):
    stack, phases = SIMStack(3, 9, 2, **hardware).double(), torch.rand(2, 3, 9).double()
    feed = torch.from_numpy(reference.matrices(3, 3, 2)[1])
    torch.testing.assert_close(stack.transfer_matrix(phases) @ feed, stack.beamformer(phases))
    torch.testing.assert_close(stack.transfer_matrix() @ feed, stack.beamformer())
    assert SIMStack(2, shape=[(2, 3), (2, 2)]).transfer_matrix().shape == (4, 6)


def test_a_field_marks_near_users_and_points_at_far_ones():
    stack = SIMStack(2, 9, 2)
    users = np.array([[0, 2, 8], [0, -1000, 1005]]) * reference.WAVELENGTH
    axes = plot.field(stack, positions_m=users, ax=Figure().add_subplot())
    near, far, _ = axes.texts
    assert axes.get_ylabel() == "y (wavelengths)"
    assert (near.get_text(), *near.xy) == ("User 1", pytest.approx(8), pytest.approx(2))
    assert far.xy[1] == pytest.approx(5 - far.xy[0])
    assert far.xy[1] == pytest.approx(axes.get_ylim()[0], rel=0.02)

    H = stack.geometry.steering([30, 0]) * torch.tensor([[1], [0]])  # the second is blocked
    arrow, _ = plot.field(stack, None, H, ax=Figure().add_subplot()).texts
    assert arrow.xy[1] / (arrow.xy[0] - 5) == pytest.approx(np.tan(np.radians(30)), rel=1e-4)

    axes = plot.field(stack, None, stack.geometry.steering([30, 31]), ax=Figure().add_subplot())
    assert [each.get_text() for each in axes.texts] == ["", "Users 1, 2", ""]


def test_a_solution_with_own_rates_is_drawn_with_any_number_of_users():
    stack, H = scenario(2, 9, 4, 1, antennas=2)
    found = solve(stack, H, lambda p: p.solution(p.zero_phases(), rates=torch.ones(1, 2)))
    marks = [line for line in plot.beams(stack, found, H).lines if line.get_marker() == "v"]
    assert len(marks) == 4 + 1  # and the legend's
    assert sum(not each.get_text() for each in plot.field(stack, found, H).texts) == 4
