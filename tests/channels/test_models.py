import numpy as np
import pytest
import reference
import torch

from simtorch import InputError, SIMStack
from simtorch.channels import Gaussian, LineOfSight, LocalScattering, Rayleigh, Rician

GEOMETRY = SIMStack(shape=(2, 3)).geometry
REGION = [[-5, 5], [-5, 5], [5, 20]]
FACTORS = torch.randn(2, 6, 2, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
GAUSSIAN = [Rayleigh(), LocalScattering(elevation_deg=20), Gaussian(FACTORS @ FACTORS.mH)]


def written_out(model, geometry, users):
    """Each user's E[h h^H], ``[K, M, M]``."""
    return model.covariance(geometry, users)(torch.eye(geometry.sizes[-1])).numpy()


@pytest.mark.parametrize(("shape", "pitch"), [((6, 6), 0.5), ((1, 7), 1.3), ((30, 31), 0.5)])
def test_the_papers_covariance(shape, pitch):
    geometry = SIMStack(1, shape=shape, pitch_wl=pitch, atom_size_wl=0.3).geometry
    found = written_out(Rayleigh(), geometry, 2) / reference.path_gains(2)[:, None, None]
    expected = reference.correlation(reference.atoms(*shape, pitch=(pitch, pitch)))
    np.testing.assert_allclose(found, [expected] * 2, atol=1e-10)


@pytest.mark.parametrize("model", GAUSSIAN)
def test_samples_have_the_stated_covariance_and_users_are_independent(model):
    channels = model.sample(GEOMETRY, 2, 20_000, dtype=torch.cdouble).numpy()
    expected = written_out(model, GEOMETRY, 2)
    scale = abs(expected).max((1, 2))
    moments = np.einsum("ski,slj->klij", channels.conj(), channels) / len(channels)
    for user in range(2):
        np.testing.assert_allclose(moments[user, user], expected[user], atol=0.03 * scale[user])
    assert abs(moments[0, 1]).max() < 0.03 * scale.prod() ** 0.5
    assert abs((channels[:, 0] ** 2).mean()) < 0.03 * scale[0]


def test_local_scattering_equals_an_average_over_random_directions():
    azimuth, elevation = np.radians(
        [[35], [-10]] + 15 * np.random.default_rng(0).normal(size=(2, 200_000))
    )
    directions = np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    h = np.exp(2j * np.pi * reference.atoms(2, 3)[:, :2] @ directions / reference.WAVELENGTH)
    model = LocalScattering(azimuth_deg=35, elevation_deg=-10, spread_deg=15)
    found = written_out(model, GEOMETRY, 1)[0] / reference.path_gains(1)
    np.testing.assert_allclose(found, h @ h.conj().T / h.shape[1], atol=0.01)


def test_a_distant_line_of_sight_is_a_cluster_without_spread():
    row = LineOfSight(positions_m=[[500, 0, 500 * 3**0.5]]).sample(GEOMETRY, 1, 1)[0].numpy()
    cluster = written_out(LocalScattering(azimuth_deg=30, spread_deg=0), GEOMETRY, 1)[0]
    np.testing.assert_allclose(
        row.conj().T @ row / abs(row[0, 0]) ** 2, cluster / cluster[0, 0], atol=1e-3
    )


def test_near_field_line_of_sight_is_a_spherical_wave():
    user = np.array([0.01, -0.02, 0.08])
    distances = np.linalg.norm(user - reference.atoms(2, 3, 5), axis=1)
    found = LineOfSight(positions_m=[user], path_loss_exponent=2).sample(
        GEOMETRY, 1, 1, dtype=torch.cdouble
    )
    expected = 1e-3**0.5 * np.exp(2j * np.pi * distances / reference.WAVELENGTH) / distances
    np.testing.assert_allclose(found[0, 0], expected, rtol=1e-9)


def test_rician_splits_the_power_by_its_factor():
    channels = Rician(k_factor_db=6).sample(GEOMETRY, 2, 20_000)
    direct, share = LineOfSight().sample(GEOMETRY, 2, 1)[0], 10**0.6 / (1 + 10**0.6)
    np.testing.assert_allclose(channels.mean(0) / direct, share**0.5, atol=0.02)
    np.testing.assert_allclose(channels.var(0) / direct.abs() ** 2, 1 - share, rtol=0.05)


def test_random_positions_fill_their_box():
    model = LineOfSight(region_m=[[0, 0], [0, 0], [10, 20]], path_loss_exponent=2)
    distances = (
        1e-3**0.5 / model.sample(GEOMETRY, 2, 2000).abs().mean(-1) + 5 * reference.WAVELENGTH
    )
    np.testing.assert_allclose(
        np.quantile(distances, [0, 0.25, 0.5, 1]), [10, 12.5, 15, 20], atol=0.3
    )
    assert Rayleigh(region_m=REGION).covariance(GEOMETRY, 2) is None


@pytest.mark.parametrize("model", [*GAUSSIAN, Rician(region_m=REGION)])
def test_a_realisation_depends_only_on_the_seed_and_its_index(model):
    whole = model.sample(GEOMETRY, 2, 9, seed=3)
    torch.testing.assert_close(
        model.sample(GEOMETRY, 2, range(4, 7), seed=3), whole[4:7], rtol=1e-6, atol=0
    )
    assert (model.sample(GEOMETRY, 2, 9, seed=4) != whole).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Rayleigh(positions_m=[[0, 0, 10]]), "K=2"),
        (lambda: Rayleigh(positions_m=[[0, 0, 10], [1, 1, 0]]), "in front"),
        (lambda: LocalScattering(azimuth_deg=[1, 2, 3]), "each user"),
        (lambda: Gaussian(np.eye(5)), "M=6"),
        (lambda: Gaussian(-np.eye(6)), "negative"),
        (lambda: Gaussian(np.tri(6)), "Hermitian"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make().sample(GEOMETRY, 2, 1, seed=0)
