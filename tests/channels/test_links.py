"""The channels of networks and of stacks in the environment, drawn and loaded."""

import numpy as np
import pytest
import reference
import torch
from scipy.io import savemat

from simtorch import InputError, SIMStack
from simtorch.channels import (
    Environment,
    LineOfSight,
    Network,
    Rayleigh,
    load_channels,
    load_environment,
)

GEOMETRY = SIMStack(2, 9, 2).geometry


def power(values, *axes):
    return values.abs().square().mean(axes)


def test_four_access_points_stand_at_the_corners_and_fade_independently():
    network = Network(4, Rayleigh(positions_m=[[0, 0, 0], [10, 5, 0]]))
    corners = np.array([[25, 25, 10], [-25, 25, 10], [-25, -25, 10], [25, -25, 10]])
    np.testing.assert_allclose(network.positions_m, corners)
    channels = network.sample(GEOMETRY, 2, 2000, seed=0)
    distances = np.linalg.norm(corners[:, None] - [[0, 0, 0], [10, 5, 0]], axis=-1)
    np.testing.assert_allclose(power(channels, 0, 3), 1e-3 * distances**-3.5, rtol=0.05)
    correlation = np.corrcoef(channels[:, :, 0, 0].T)
    assert abs(correlation - np.eye(4)).max() < 0.06


def test_all_access_points_see_the_same_random_users_in_any_chunk():
    network = Network(3, LineOfSight())
    channels, users = network.sample(GEOMETRY, 2, range(5, 9), 1), network.user_positions(2, 9, 1)
    distances = (users[5:, None] - network.positions_m[:, None]).norm(dim=-1)
    np.testing.assert_allclose(power(channels, 3), 1e-3 * distances**-3.5, rtol=0.02)
    assert users.abs().amax((0, 1)).tolist() == pytest.approx([25, 25, 0], abs=6)


def test_a_subclass_may_have_an_attribute_named_places():
    class InRooms(Rayleigh):
        places = ("office", "hall")

    own, usual = InRooms(), Rayleigh()
    assert own.sample(GEOMETRY, 2, 3, 0).equal(usual.sample(GEOMETRY, 2, 3, 0))
    assert Network(2, own).user_positions(2, 3).equal(Network(2, usual).user_positions(2, 3))


def test_a_stack_looks_where_it_faces_and_not_behind():
    """Facing along x with z up, the world's (y, z, x) is the stack's (x, y, z)."""
    model = LineOfSight(positions_m=[[31, 14, -4], [-5, 0, 0]])
    channels = Network([[1, 2, 3]], model, facing=[2, 0, 0]).sample(GEOMETRY, 2, 1, 0)[0, 0]
    expected = LineOfSight(positions_m=[[12, -7, 30]]).sample(GEOMETRY, 1, 1, 0)[0, 0]
    torch.testing.assert_close(channels[0], expected, rtol=1e-4, atol=0)
    assert not channels[1].any()


def test_the_environment_has_the_stated_powers_and_correlation():
    behind, incident, direct = Environment(antennas=3).sample(GEOMETRY, 2, 3000, seed=0)
    assert torch.equal(behind, Rayleigh().sample(GEOMETRY, 2, 3000, seed=0))
    columns = incident.mT.flatten(0, 1) / 0.03
    expected = reference.correlation(reference.atoms(3, 3))
    np.testing.assert_allclose(columns.mH @ columns / 9000, expected, atol=0.05)
    np.testing.assert_allclose(power(direct, 0, 2), 0.01 * reference.path_gains(2), rtol=0.05)
    assert Environment(direct_loss_db=None).sample(GEOMETRY, 2, 1, 0).direct is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Network(10**9), "from 1 to 256"),
        (lambda: Network([[0, 0]]), r"\[x, y, z\] for each"),
        (lambda: Network(2, facing=[0, 0, 0]), "not all zeros"),
        (lambda: Network(2, facing=[[1, 0, 0]] * 3), "each of the 2"),
        (lambda: Environment(incident_gain_db=30), "from -300 to 0"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("count", "users", "antennas"), [(5, 2, 3), (1, 1, 1), (9, 4, 4)])
def test_simris_and_our_own_files_give_the_same_three_matrices(tmp_path, count, users, antennas):
    drawn = Environment(antennas=antennas).sample(GEOMETRY, users, count, seed=0)
    behind, incident, direct = (np.moveaxis(each.numpy(), 0, -1) for each in drawn)
    last = slice(None) if count > 1 else 0  # MATLAB drops a last axis of 1
    savemat(tmp_path / "s.mat", {"H": incident[..., last], "G": behind[..., last], "D": direct})
    np.savez(tmp_path / "own.npz", **dict(zip("HGD", drawn, strict=True)))
    np.savez(tmp_path / "named.npz", **dict(zip("abc", drawn, strict=True)))
    files = {"s.mat": {}, "own.npz": {}, "named.npz": {"variables": ["a", "b", "c"]}}
    for name, keys in files.items():
        for found, expected in zip(
            load_environment(tmp_path / name, GEOMETRY, **keys), drawn, strict=True
        ):
            assert torch.equal(found, expected)


def test_the_realisations_may_be_on_either_end_and_the_sign_may_be_the_engineers(tmp_path):
    drawn = Environment(antennas=3).sample(GEOMETRY, 2, 5, seed=0)
    savemat(tmp_path / "first.mat", {n: v.numpy() for n, v in zip("HGD", drawn, strict=True)})
    last = {n: v.movedim(0, -1).numpy().conj() for n, v in zip("GHD", drawn, strict=True)}
    np.savez(tmp_path / "last.npz", **last)
    for name, conjugate in ("first.mat", False), ("last.npz", True):
        found = load_environment(tmp_path / name, GEOMETRY, conjugate=conjugate)
        assert all(map(torch.equal, found, drawn))


def test_access_points_that_face_away_are_named():
    with pytest.warns(UserWarning, match="2 of the 4 access points face away"):
        Network(4, facing=[1, 0, 0]).sample(GEOMETRY, 2, 1, seed=0)


def test_matrices_that_fit_both_ways_or_neither_are_refused(tmp_path):
    square = np.ones((9, 9, 2), complex)
    savemat(path := tmp_path / "s.mat", {"H": square, "G": 2 * square, "D": 3 * square})
    with pytest.raises(InputError, match="either may be the incident channel"):
        load_environment(path, GEOMETRY)
    assert load_environment(path, GEOMETRY, source="simris").channels[0, 0, 0] == 2
    with pytest.raises(InputError, match=r"H \[9, 9, 2\].*M=4"):
        load_environment(path, SIMStack(1, 4).geometry)
    with pytest.raises(InputError, match="Use load_environment"):
        load_channels(path, GEOMETRY, 9, source="simris")
    savemat(path, {"H": square[:, :2], "G": square[:3]})
    with pytest.warns(UserWarning, match="no direct link"):
        assert load_environment(path, GEOMETRY).direct is None


@pytest.mark.filterwarnings("error")
def test_a_networks_file_has_an_axis_of_access_points(tmp_path):
    channels = Network(3).sample(GEOMETRY, 2, 5, seed=0)
    listed = channels.transpose(1, 2).flatten(0, 1).numpy()  # [users, A, M]
    in_sionnas_order = listed.reshape(10, 3, 3, 3)[:, :, ::-1].swapaxes(2, 3).reshape(10, 3, 9)
    files = [
        (channels.numpy(), {}),
        (channels.numpy().T, {"axes": "MKAB"}),
        (listed, {"axes": "UAM"}),
        (in_sionnas_order.conj()[:, None, :, :, None, None], {"source": "sionna"}),
    ]
    for array, keys in files:
        np.save(path := tmp_path / "h.npy", array)
        assert torch.equal(load_channels(path, GEOMETRY, 2, access_points=3, **keys), channels)
    with pytest.raises(InputError, match=r"is not \[B, A=4, K=2, M=9\]"):
        load_channels(path, GEOMETRY, 2, access_points=4)
    with pytest.raises(InputError, match="axis A of 4"):
        load_channels(path, GEOMETRY, 2, access_points=4, axes="UAM")
