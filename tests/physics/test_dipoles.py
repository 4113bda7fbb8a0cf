"""The dipoles' impedances, against textbook values and adaptive quadrature."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from simtorch import SIMStack
from simtorch.nn.propagation import Propagation
from simtorch.physics.dipoles import impedances


@pytest.mark.parametrize(
    ("offset", "ohms"),
    [([0.5, 0, 0], -12.5 - 29.9j), ([0, 0, 1], 4.0 + 17.7j), ([0, 1, 0], -4.1 - 0.7j)],
)
def test_half_wave_dipoles_have_their_known_impedances(offset, ohms):
    found = 73.13 * impedances(torch.tensor(offset).double(), 0.5).conj()
    assert complex(found) == pytest.approx(ohms, abs=0.07)


@pytest.mark.parametrize("length", [0.1, 0.47])
@pytest.mark.parametrize("offset", [[0.01, 0, 0], [0.2, 0.1, 0.05], [1, -3, 2]])
def test_they_are_the_induced_emf(offset, length):
    def emf(rho, y, k=2 * np.pi, h=length / 2):
        def g(s):
            return -1j * np.exp(1j * k * np.hypot(rho, s)) / np.hypot(rho, s)

        def integrand(t):
            field = g(y + t - h) + g(y + t + h) - 2 * np.cos(k * h) * g(y + t)
            return field * np.sin(k * (h - abs(t)))

        return quad(integrand, -h, h, points=[0], complex_func=True, limit=200)[0]

    expected = emf(np.hypot(offset[0], offset[2]), offset[1]) / emf(1e-5, 0).real
    found = impedances(torch.tensor(offset, dtype=torch.float64), length)
    assert complex(found) == pytest.approx(expected, rel=1e-6)


@given(pitch=st.floats(0.01, 2), gap=st.floats(1e-4, 3), apart=st.floats(0, 1))
def test_the_gaps_are_passive_at_any_spacing(pitch, gap, apart):
    options = {"pitch_wl": pitch, "gaps_wl": gap, "antenna_positions_wl": [[0, 0], [0, apart]]}
    propagation = Propagation(SIMStack(2, 9, diffraction="dipole", **options))
    assert propagation.largest_norm <= 1 + 1e-7
    assert propagation.has_bound


def test_distant_dipoles_follow_friis():
    stack = SIMStack(1, 1, 1, diffraction="dipole", atom_size_wl=0.5, gaps_wl=50.25).double()
    found = complex(stack.beamformer().detach())
    assert abs(found) == pytest.approx(1.641 / (4 * np.pi * 50.25), rel=1e-3)
    later = SIMStack(1, 1, 1, diffraction="dipole", atom_size_wl=0.5, gaps_wl=50.35).beamformer()
    assert np.angle(complex(later.detach()) / found) == pytest.approx(0.2 * np.pi, abs=1e-3)
