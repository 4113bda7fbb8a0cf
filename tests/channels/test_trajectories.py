import math

import numpy as np
import pytest
import torch
from scipy.special import j0

from simtorch import InputError, SIMStack
from simtorch.channels import ChannelModel, Gaussian, LineOfSight, Rayleigh, Rician

GEOMETRY = SIMStack(1, 4).geometry
WAVELENGTH = GEOMETRY.wavelength_m


def correlation(channels):
    """Of each step with the first, for each user."""
    products = (channels * channels[:, :1].conj()).mean((0, 3))
    return products / products[0].real


@pytest.mark.parametrize("model", [Rayleigh(), Gaussian(np.eye(4))])
@pytest.mark.parametrize("speeds", [[0, 1], [2, 9]])
def test_fading_has_jakes_correlation(model, speeds):
    found = correlation(model.trajectories(GEOMETRY, 2, 1000, 20, speeds, 1e-3))
    jakes = j0(2 * math.pi * 1e-3 * np.outer(range(20), speeds) / WAVELENGTH)
    np.testing.assert_allclose(found, jakes, atol=0.07)


@pytest.mark.parametrize("model", [Rayleigh(), Rician(k_factor_db=0)])
def test_a_step_has_the_statistics_of_a_sample(model):
    steps = model.trajectories(GEOMETRY, 2, 4000, 3, 0.01)[:, 0]
    samples = model.sample(GEOMETRY, 2, 4000, seed=1)
    for moment in (
        lambda h: h.mean(0) * 1e-4,
        lambda h: (h[..., None] * h.conj()[..., None, :]).mean(0),
    ):
        scale = samples.abs().square().mean()
        torch.testing.assert_close(
            moment(steps) / scale, moment(samples) / scale, atol=0.12, rtol=0
        )


def test_the_line_of_sight_is_that_of_where_the_user_is():
    start = [0.5, 0, 2]
    moving = LineOfSight(positions_m=[start]).trajectories(GEOMETRY, 1, 1, 3, 2, 0.25)[0, :, 0]
    angles = np.linspace(0, 2 * np.pi, 2000)
    for step, radius in enumerate([0, 0.5, 1]):
        circle = start + radius * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
        fixed = LineOfSight(positions_m=circle).sample(GEOMETRY, 2000, 1, seed=0)[0]
        turned = fixed * (moving[step, 0].sgn() / fixed[:, :1].sgn())  # the grid misses that phase
        assert (turned - moving[step]).norm(dim=1).min() < 0.01 * moving[step].norm()
    assert correlation(moving[None, :, None])[2].abs() < 0.999


def test_rician_is_the_moving_line_of_sight_plus_the_moving_fading():
    direct, fading, both = (
        model.trajectories(GEOMETRY, 2, 3, 5, 3, dtype=torch.cdouble)
        for model in (LineOfSight(), Rayleigh(), Rician(k_factor_db=0))
    )
    torch.testing.assert_close(both, (direct + fading) / math.sqrt(2), atol=1e-16, rtol=1e-9)


def test_an_episode_depends_on_its_index_and_the_seed_alone():
    draw = Rician(region_m=[[0, 1], [0, 1], [5, 6]]).trajectories
    whole = draw(GEOMETRY, users=2, episodes=4, steps=6, speed_mps=30, interval_s=1e-3, seed=0)
    torch.testing.assert_close(draw(GEOMETRY, 2, range(2, 4), 6, 30), whole[2:], atol=0, rtol=1e-5)
    assert not torch.equal(draw(GEOMETRY, 2, 4, 6, 30, seed=1), whole)


@pytest.mark.parametrize("parent", [ChannelModel, Rayleigh])
def test_a_model_with_its_own_draw_has_to_say_how_it_moves(parent):
    class Mine(parent):
        def draw(self, geometry, users, draws):
            return draws.normal("mine", users, 4)

    class Moving(Mine):
        def draw_moving(self, geometry, users, draws, motion):
            return motion.fading(lambda some: self.draw(geometry, users, some), draws)

    with pytest.raises(InputError, match="Override draw_moving"):
        Mine().trajectories(GEOMETRY, 2, 1, 3)
    power = Moving().trajectories(GEOMETRY, 2, 500, 3).abs().square().mean()
    assert power.item() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("options", "said"),
    [({"speed_mps": -1}, "speed_mps"), ({"interval_s": 1e3}, "in seconds"), ({"seed": -1}, "seed")],
)
def test_bad_motion_is_refused(options, said):
    with pytest.raises(InputError, match=said):
        Rayleigh().trajectories(GEOMETRY, 2, 1, 3, **options)


@pytest.mark.parametrize("elements", [9, 169])
def test_batches_in_single_precision_are_those_in_double(elements):
    geometry = SIMStack(1, elements).geometry
    single, double = (
        next(Rician().batches(geometry, 2, 3, 0, t)) for t in (torch.cfloat, torch.cdouble)
    )
    assert (single - double).abs().max() < 1e-5 * double.abs().max()
