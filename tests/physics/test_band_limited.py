"""The diffraction that creates no energy."""

import warnings

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenarios import compiled_scenario

from simtorch import InputError, SIMStack, solve
from simtorch.metrics import digital_bound
from simtorch.nn import PassivityWarning
from simtorch.nn.propagation import Propagation


def passive(*sizes, **options):
    return SIMStack(*sizes, diffraction="band_limited", **options).double()


def hop(stack):
    """W, from what the stack does to each atom's field."""
    eye = torch.eye(stack.geometry.sizes[0], dtype=torch.cdouble)
    return Propagation(stack).hop(0, eye[None, None])[0, 0].T.numpy()


def plane_waves(targets, sources, pitch, nodes=1200):
    """The defining integral, by the midpoint rule. Places are in metres, as the reference's."""
    u, v = ((np.arange(nodes) + 0.5 - nodes / 2) / (nodes * p) for p in pitch)
    x, y, z = ((targets[:, None] - sources) / reference.WAVELENGTH).reshape(-1, 3).T
    onward = np.exp(2j * np.pi * z[0] * np.sqrt(1 - u[:, None] ** 2 - v**2 + 0j))
    along_u, along_v = (np.exp(2j * np.pi * np.outer(a, b)) for a, b in [(x, u), (y, v)])
    return ((along_u @ onward) * along_v).sum(1).reshape(len(targets), -1) / nodes**2


@pytest.mark.parametrize(
    ("gap", "pitch"), [(0.3, (0.5, 0.5)), (1.25, (0.25, 0.4)), (4.0, (0.9, 0.45))]
)
def test_both_matrices_are_the_integral(gap, pitch):
    places = [[0.0, 0.0], [pitch[0], -pitch[1]]]
    options = {"gaps_wl": gap, "pitch_wl": pitch, "antenna_positions_wl": places}
    stack = passive(2, shape=[(2, 3), (3, 2)], **options)
    first, second = reference.atoms(2, 3, gap, pitch), reference.atoms(3, 2, 2 * gap, pitch)
    antennas = reference.WAVELENGTH * np.pad(places, ((0, 0), (0, 1)))
    np.testing.assert_allclose(hop(stack), plane_waves(second, first, pitch), atol=3e-5)
    np.testing.assert_allclose(
        Propagation(stack).feed(2)[0].T, plane_waves(first, antennas, pitch), atol=3e-5
    )


def test_it_is_the_papers_formula_where_nothing_folds():
    options = {"shape": (3, 3), "gaps_wl": 2.0, "pitch_wl": 0.2}
    np.testing.assert_allclose(
        hop(passive(2, **options)), hop(SIMStack(2, **options).double()), atol=1e-9
    )


@given(
    gap=st.floats(-3, 1.2).map(lambda power: 10**power),
    pitch=st.tuples(st.floats(0.05, 1.5), st.floats(0.05, 1.5)),
    shapes=st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=2, max_size=2),
    antennas=st.integers(1, 8),
)
def test_no_matrix_creates_energy(gap, pitch, shapes, antennas):
    with warnings.catch_warnings(action="error"):
        stack = passive(2, None, antennas, shape=shapes, gaps_wl=gap, pitch_wl=pitch)
    norms = [
        np.linalg.norm(matrix, 2) for matrix in (hop(stack), Propagation(stack).feed(antennas)[0])
    ]
    assert max(norms) <= 1 + 1e-6
    assert Propagation(stack).hop_norms == pytest.approx(norms[:1], rel=1e-3)


def test_nor_does_a_wide_layer():
    assert 0.99 < Propagation(passive(2, 4096, gaps_wl=0.3)).largest_norm <= 1 + 1e-6


def test_every_path_gives_the_same_beams():
    phases = 6 * torch.rand(2, 16, 36)
    dense = passive(16, propagation="dense").beamformer(phases.double())
    for other in passive(16, propagation="fft"), passive(16, engine="auto").float():
        np.testing.assert_allclose(other.beamformer(phases), dense, atol=1e-5)


def test_the_warning_names_the_cure_and_the_cure_works():
    with pytest.warns(PassivityWarning, match="band_limited"):
        active = SIMStack(16)
    stack, channels = compiled_scenario(16, 36, 4, 2, diffraction="band_limited")
    link = channels, reference.BUDGET_W, reference.NOISE_W
    found, bound = solve(stack, channels, effort=0.1), digital_bound(stack, *link)
    assert found.engine == "compiled"
    assert (0.8 * bound < found.min_rate).all()
    assert (found.min_rate < bound).all()
    assert (bound + 10 < digital_bound(active, *link)).all()


def test_the_field_at_a_layer_is_the_one_that_arrives_there():
    stack, signals = passive(3, 9, 2, gaps_wl=0.3), torch.tensor([1, 1j], dtype=torch.cdouble)
    flat = torch.zeros(3, 9, dtype=torch.double)
    for layer, leaving in enumerate(stack.fields(signals, flat)):
        points = stack.geometry.atom_positions_wl(layer) - torch.tensor([0, 0, 1e-9])
        np.testing.assert_allclose(stack.field_at(points, signals, flat), leaving, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffraction": "bandlimited"}, "band_limited"),
        ({"diffraction": "band_limited", "atom_size_wl": 0.6}, "overlap"),
        ({"diffraction": "band_limited", "gaps_wl": 1e5}, "in wavelengths"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        SIMStack(**options)
