"""What simtorch.plot puts on the axes, against the model in NumPy."""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
import torch
from reference import WAVELENGTH
from scenarios import scenario

from simtorch import InputError, SIMStack, load_run, plot, solve
from simtorch.channels import LineOfSight

STACK, H = scenario(2, 16, 2, 5)
RUN = Path(__file__).parents[1] / "data" / "format1" / "instantaneous"


@pytest.fixture(scope="module")
def solution():
    return solve(STACK, H, "gp_gda", rounds=1, steps=4)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def marks(ax):
    return [line.get_xdata()[0] for line in ax.lines if len(line.get_xdata()) == 2]


def far_pattern_db(beams, degrees, axis=0, wavelength=WAVELENGTH):
    """Of 4 x 4 atoms, each of which radiates as a cosine."""
    angles, places = np.deg2rad(degrees)[:, None], reference.atoms(4, 4)[:, axis]
    steering = np.cos(angles) * np.exp(-2j * np.pi * np.sin(angles) * places / wavelength)
    levels = 20 * np.log10(abs(steering @ beams))
    return levels - levels.max()


def test_each_draws_onto_the_users_axes_and_leaves_the_style_alone(solution):
    figure, axes = plt.subplots(5)
    open_figures = plt.get_fignums()
    style, before = dict(plt.rcParams), STACK.beamformer()
    for draw, ax in zip([plot.phases, plot.beams, plot.field], axes, strict=False):
        assert draw(STACK, solution, ax=ax) is ax
    for draw, ax in zip([plot.cdf, plot.convergence], axes[3:], strict=True):
        assert draw(solution, ax=ax, label="Mine", c="red") is ax
        assert lines(ax)["Mine"].get_color() == "red"
    figure.canvas.draw()
    assert (plt.get_fignums(), dict(plt.rcParams)) == (open_figures, style)
    assert torch.equal(STACK.beamformer(), before)


def test_phases_are_mapped_by_row_and_column():
    stack, phases = SIMStack(2, shape=[(2, 3), (1, 4)]), np.arange(24.0).reshape(2, 2, 6)
    first, second = plot.phases(stack, phases, realization=1).images
    np.testing.assert_allclose(first.get_array(), phases[1, 0].reshape(2, 3) % (2 * np.pi))
    np.testing.assert_allclose(second.get_array(), phases[1, 1:, :4] % (2 * np.pi))


@pytest.mark.parametrize("axis", [0, 1])
def test_beams_are_the_array_factor(solution, axis):
    drawn = lines(plot.beams(STACK, solution, realization=3, plane_deg=90 * axis))
    degrees = drawn["Stream 1"].get_xdata()
    expected = far_pattern_db(reference.beamformer(solution.phases[3], 2), degrees, axis)
    levels = np.transpose([drawn[f"Stream {k}"].get_ydata() for k in (1, 2)])
    np.testing.assert_allclose(levels, expected, atol=0.01)


def test_beams_follow_the_precoder_and_the_subcarrier():
    band = [26e9, 28e9, 30e9]
    channels = H[:1, None].expand(-1, 3, -1, -1)
    own = solve(STACK, channels, "hybrid", frequencies_hz=band, effort=0.01, engine="torch")[0]
    line = lines(plot.beams(STACK, own, channels[0], subcarrier=2))["Stream 2"]
    beams = reference.beamformer(own.phases, 2, 30e9) @ own.precoder[2].numpy()
    expected = far_pattern_db(beams, line.get_xdata(), wavelength=0.01)
    np.testing.assert_allclose(line.get_ydata(), expected[:, 1], atol=0.01)


def test_users_are_marked_where_they_are():
    angles = np.deg2rad([-35, 20])
    positions = 50 * np.transpose([np.sin(angles), [0, 0], np.cos(angles)])
    channels = LineOfSight(positions_m=positions).sample(STACK.geometry, 2, 1)
    assert marks(plot.beams(STACK, None, channels)) == pytest.approx([-35, 20], abs=0.3)
    turned = plot.beams(STACK, positions_m=positions[:, [1, 0, 2]])
    assert marks(turned) == pytest.approx([-35, 20], abs=0.1)
    assert "towards y" in turned.get_xlabel()
    channels[0, 0] = 0
    assert marks(plot.beams(STACK, None, channels)) == pytest.approx([20], abs=0.3)


def test_the_field_between_two_layers_is_the_first_ones_diffraction(solution):
    (image,) = plot.field(STACK, solution[1], stream=1).images
    levels, (_, depth, low, high) = image.get_array(), image.get_extent()
    x = low + (high - low) * (np.arange(len(levels)) + 0.5) / len(levels)
    column = int(3.5 / depth * levels.shape[1])
    z = depth * (column + 0.5) / levels.shape[1]
    first = reference.matrices(2, 4, 2)[1][:, 1] * np.exp(1j * solution.phases[1, 0].numpy())
    points = WAVELENGTH * np.transpose([x, 0 * x, z + 0 * x])
    expected = 20 * np.log10(abs(reference.diffraction(points, reference.atoms(4, 4, 2.5)) @ first))
    assert np.ptp(levels[:, column] - expected) < 0.01


def test_convergence_and_cdf_show_the_solutions_numbers(solution):
    line = plot.convergence(solution).lines[0]
    np.testing.assert_allclose(line.get_ydata(), solution.history["min_rate"].mean(0), rtol=1e-6)
    np.testing.assert_array_equal(line.get_xdata(), solution.history["step"][0])
    for of, values in {"min_rate": solution.min_rate, "user_rate": solution.rates}.items():
        x, y = lines(plot.cdf({"gp_gda": solution}, of=of))["GP + GDA"].get_data()
        np.testing.assert_allclose(x[1:], np.sort(values, axis=None))
        np.testing.assert_allclose(y, np.linspace(0, 1, values.numel() + 1))


def test_a_curve_leads_to_its_result_after_rounding():
    coarse = solve(STACK, H, "gp_gda", rounds=1, steps=30, bits=1)
    curve, drop, key = plot.convergence(coarse).lines
    assert drop.get_ydata() == pytest.approx([curve.get_ydata()[-1], coarse.min_rate.mean().item()])
    assert key.get_label() == "Final result"


def test_a_second_call_looks_unlike_the_first(solution):
    first, second = plot.cdf({"b": solution}, ax=plot.cdf({"a": solution})).lines
    assert first.get_color() != second.get_color()
    assert first.get_marker() != second.get_marker()
    assert plot.convergence({"a": solution}, of="rates").get_legend_handles_labels()[1] == ["a"]


def test_one_that_has_no_rates_under_errors_is_not_dropped_in_silence(solution):
    both = {"a": solution, "b": replace(solution, min_rate_under_errors=solution.min_rate)}
    with pytest.warns(UserWarning, match="Left out: a"):
        assert list(lines(plot.cdf(both, of="min_rate_under_errors"))) == ["b"]


def test_a_run_brings_its_bound():
    run, bound = load_run(RUN), "Upper bound for this SIM"
    assert list(lines(plot.cdf(run))) == [bound, "Joint", "GP + GDA"]
    level = lines(plot.convergence(run))[bound].get_ydata()[0]
    assert level == pytest.approx(run.results["bounds"]["digital"])


@pytest.mark.parametrize(
    ("draw", "said"),
    [
        (lambda own: plot.phases(own, STACK), "first argument is the SIMStack"),
        (lambda own: plot.phases(SIMStack(3, 16), own), r"shape \[..., 3, 16\]"),
        (lambda own: plot.beams(STACK, own, realization=5), "realization"),
        (lambda own: plot.beams(STACK, own, subcarrier=0), "needs a solution for a band"),
        (lambda own: plot.beams(STACK, own, positions_m=[[0, 0, 1]]), "each of 2 streams"),
        (lambda own: plot.beams(STACK, own[3], H), "Index both alike"),
        (lambda own: plot.beams(STACK, own[2:], H, realization=1), "Index both alike"),
        (lambda own: plot.cdf(own[own.status < 0]), "no realisations"),
        (lambda own: plot.convergence({"a": own[:0]}), "no realisations"),
        (lambda own: plot.field(STACK, own, stream=2), "stream"),
        (lambda own: plot.cdf(own, ax=plt.subplots(2)[1]), "one Matplotlib Axes"),
        (lambda own: plot.cdf([own, own]), "in a dict"),
        (lambda own: plot.cdf([1.0, np.nan]), "finite"),
        (lambda own: plot.cdf(load_run(RUN.with_name("statistical"))), "fixed policy"),
        (lambda own: plot.convergence(own, of="rate"), "rates"),
        (lambda own: plot.convergence(solve(STACK, H, "gp_random")), "no history"),
    ],
)
def test_a_slip_is_explained(solution, draw, said):
    with pytest.raises(InputError, match=said):
        draw(solution)


def test_plain_values_are_not_called_rates(solution):
    assert plot.cdf({"CRB": [1, 2, 3]}).get_xlabel() == "Value"
    assert plot.cdf([1, 2, 3], of="CRB (dB)").get_xlabel() == "CRB (dB)"
    assert plot.cdf({"own": solution, "other": [1, 2]}).get_xlabel().startswith("Minimum rate")


def test_a_pattern_at_the_users_says_that_it_is_not_their_channel(solution):
    assert "differ" in plot.beams(STACK, solution, positions_m=[[1, 0, 2], [-1, 0, 2]]).get_title()
    assert not plot.beams(STACK, solution).get_title()
