"""One stack fitted to a matrix."""

import numpy as np
import pytest
import reference
import torch

from simtorch import InputError, SIMStack, Status, fit


def errors(matrices, target):
    overlap = abs((matrices.conj() * target).sum((-2, -1))) ** 2
    return 1 - overlap / (abs(matrices) ** 2).sum((-2, -1)) / (abs(target) ** 2).sum()


@pytest.mark.parametrize("atoms", [9, 169])
def test_a_matrix_that_the_stack_can_be_is_found_with_its_gain(atoms):
    beams = reference.beamformer(np.random.default_rng(0).uniform(0, 6, (1, atoms)), 2)
    found = fit(SIMStack(1, atoms, 2), 1e-30j * beams, bits=None, effort=0.3)
    assert found.nmse < 1e-10
    assert found.gain_db == pytest.approx(20 * np.log10(np.linalg.norm(beams, 2)))
    response = found.factor.item() * reference.beamformer(found.phases, 2)
    np.testing.assert_allclose(response, 1e-30j * beams, 1e-4)


def test_a_poor_fit_claims_no_gain_that_is_not_there():
    target = torch.randn(9, 1, dtype=torch.cdouble).numpy()
    found = fit(SIMStack(1, 9, 1), target, bits=1, effort=0.02)
    passed = abs(np.vdot(target, reference.beamformer(found.phases, 1))) / np.linalg.norm(target)
    assert found.nmse > 0.2
    assert found.gain_db == pytest.approx(20 * np.log10(passed))


def test_one_bit_behind_channels_finds_the_optimum_of_brute_force():
    channels, target = torch.randn(2, 4, dtype=torch.cdouble).numpy(), np.array([[1, 1], [1, -1]])
    found = fit(SIMStack(2, 4, 2), target, channels, bits=1, effort=0.2)
    best = errors(channels @ reference.every_beamformer(2, 4, 2, 1), target).min()
    assert found.nmse == pytest.approx(best)


def test_a_bad_target_fails_alone():
    targets = torch.stack([torch.eye(4, 2), torch.zeros(4, 2), torch.full((4, 2), torch.nan)])
    with pytest.warns(UserWarning, match="2 of 3"):
        found = fit(SIMStack(2, 4, 2), targets, effort=0.02)
    assert (found.status == Status.FAILED).tolist() == [False, True, True]
    beams = reference.beamformer(found.phases[0], 2)
    assert found.nmse.tolist() == pytest.approx([errors(beams, np.eye(4, 2)), 1, 1])


@pytest.mark.parametrize(
    ("target", "message"), [(np.eye(2, 4), r"\[\.\.\., 4, 2\]"), (np.zeros((4, 2)), "are zero")]
)
def test_refusals(target, message):
    with pytest.raises(InputError, match=message):
        fit(SIMStack(2, 4, 2), target, effort=0.01)
