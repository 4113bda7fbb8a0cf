"""The same hardware at other frequencies."""

import pickle
from functools import partial

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

from simtorch import InputError, SIMStack
from simtorch.nn import Atom, StateLayer

BAND = [26e9, 28e9, 29.5e9]


@given(st.integers(1, 3), st.lists(st.floats(14e9, 28e9), min_size=1, max_size=3))
def test_lengths_stay_the_same_in_metres(layers, band):
    phases = torch.randn(2, layers, 9, dtype=torch.double)
    beams = SIMStack(layers, 9, 2).double().beamformer(phases, frequencies_hz=band)
    expected = [[reference.beamformer(each, 2, hz) for hz in band] for each in phases]
    np.testing.assert_allclose(beams, expected, atol=1e-6)


def test_the_compiled_gradient_is_that_of_finite_differences():
    stack, weights = SIMStack(2, 9, 2), torch.randn(3, 9, 2, dtype=torch.cdouble)
    (stack.beamformer(frequencies_hz=BAND) * weights).real.sum().backward()
    phases, step = np.array([layer.phase.tolist() for layer in stack.layers]), np.eye(2, 9) * 1e-6

    def value(at):
        return (weights.numpy() * [reference.beamformer(at, 2, hz) for hz in BAND]).real.sum()

    slope = sum(layer.phase.grad[index] for index, layer in enumerate(stack.layers))
    assert slope == pytest.approx((value(phases + step) - value(phases - step)) / 2e-6, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"return_loss_db": 15}, {"diffraction": "band_limited"}, {"propagation": "fft"}]
)
def test_other_hardware_is_like_a_stack_of_that_size_built_for_the_frequency(options):
    phases, size = torch.randn(2, 9, dtype=torch.double), {"thickness_wl": 4, "pitch_wl": 0.4}
    stack = SIMStack(2, 9, 1, **options).double()
    shrunk = SIMStack(2, 9, 1, **options, **size).double()
    beams = stack.beamformer(phases, frequencies_hz=[22.4e9])[0]
    torch.testing.assert_close(beams, shrunk.beamformer(phases))


def test_a_state_responds_as_its_data_say():
    through = np.array([[0.9, 0.8j], [-0.5, -0.7j]])
    layer = partial(StateLayer, atom=Atom(through, [27e9, 29e9]))
    stack = SIMStack(1, 4, 1, layer=layer).double()
    phases = stack.layers[0].levels()[[0, 1, 1, 0]][None]
    beams = stack.beamformer(phases, frequencies_hz=[27e9, 29e9])[..., 0]
    feeds = [reference.matrices(1, 2, 1, hz)[1][:, 0] for hz in (27e9, 29e9)]
    np.testing.assert_allclose(beams, through[[0, 1, 1, 0]].T * feeds)
    with pytest.raises(InputError, match="known from 27 to 29 GHz"):
        stack.beamformer(frequencies_hz=BAND)


def test_a_band_leaves_nothing_in_the_stack():
    stack = SIMStack(2, 9, 2)
    stack.beamformer()
    before = len(pickle.dumps(stack))
    stack.beamformer(frequencies_hz=BAND)
    assert len(pickle.dumps(stack)) == before


@pytest.mark.parametrize(
    ("band", "message"),
    [
        ([27.9, 28.1], "in hertz"),
        ([-1e8, 1e8], "add the carrier"),
        ([np.nan], "in hertz"),
        ([], "shape"),
        (np.full(4097, 28e9), "at most 4096"),
    ],
)
def test_bad_frequencies(band, message):
    with pytest.raises(InputError, match=message):
        SIMStack(2, 4, 2).beamformer(frequencies_hz=band)
