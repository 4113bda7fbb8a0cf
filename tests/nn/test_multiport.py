"""Multiport gaps, against scikit-rf's connection of the same networks."""

import pickle
from functools import partial

import numpy as np
import pytest
import skrf
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenarios import random_gaps, write_touchstone

from simtorch import Errors, InputError, SIMStack, plot, solve
from simtorch.channels import Rayleigh
from simtorch.nn import Atom, PassivityWarning, StateLayer, multiport
from simtorch.nn.propagation import Propagation

SHAPES, SIZES = [(2, 2), (2, 3), (1, 3)], [4, 6, 3]


def network(matrix):
    return skrf.Network(frequency=skrf.Frequency(28, 28, 1, "GHz"), s=matrix[None], z0=50)


def connected(gaps, ports, antennas=2):
    """V, from each layer's transmissions and its two reflections."""
    whole = None
    for gap, own in zip(gaps, ports, strict=True):
        (through, front, back), near = map(np.diag, own), len(gap) - own.shape[1]
        gap, layer = network(gap), network(np.block([[front, through], [through, back]]))
        whole = gap if whole is None else skrf.network.connect(whole, antennas, gap, 0, near)
        whole = skrf.network.connect(whole, antennas, layer, 0, len(through))
    return whole.s[0, antennas:, :antennas]


def two_ports(phases, sizes, rho=0):
    factors = [(1 - rho**2) ** 0.5, 1j * rho, 1j * rho]
    return [
        np.outer(factors, np.exp(1j * p[:m])) for p, m in zip(phases.numpy(), sizes, strict=True)
    ]


@pytest.mark.parametrize("rho", [0, 0.6])
@pytest.mark.parametrize("norm", [0.7, 1])
def test_the_beams_are_those_of_the_connected_networks(norm, rho):
    gaps, phases = random_gaps([2, *SIZES], norm), 6 * torch.rand(3, 6).double()
    options = {"shape": SHAPES, "return_loss_db": -20 * np.log10(rho) if rho else None}
    stack = SIMStack(3, antennas=2, networks=gaps, **options).double().set_phases(phases)
    expected = connected(gaps, two_ports(phases, SIZES, rho))
    np.testing.assert_allclose(stack.beamformer(phases), expected, atol=1e-11)
    np.testing.assert_allclose(stack(torch.eye(2)).detach().T, expected, atol=1e-11)
    np.testing.assert_allclose(
        stack.transfer_matrix(phases) @ gaps[0][2:, :2], expected, atol=1e-11
    )


@pytest.mark.parametrize(("layers", "loss_db"), [(1, None), (1, 6), (2, None), (4, None), (4, 6)])
def test_the_kernel_gives_torchs_waves(layers, loss_db):
    gaps, phases = random_gaps([2, *[6] * layers], 0.95), 6 * torch.rand(19, layers, 6)
    phases[1, 0, 0] = torch.nan
    stack = SIMStack(layers, antennas=2, shape=(2, 3), networks=gaps, return_loss_db=loss_db)
    receivers = torch.randn(19, 1, 3, 6, dtype=torch.cfloat)
    assert Propagation(stack).models[0].why_torch() is None
    quick = Propagation(stack).derivatives(phases, receivers, 2)
    exact = Propagation(stack.double()).derivatives(phases.double(), receivers.cdouble(), 2)
    torch.testing.assert_close(
        *(d.received[2:].cdouble() for d in (quick, exact)), atol=1e-4, rtol=0
    )
    for own, other in zip(quick.left + quick.right, exact.left + exact.right, strict=True):
        torch.testing.assert_close(own[2:].cdouble(), other[2:], atol=1e-4, rtol=0)
    assert quick.received.isnan().flatten(1).any(1).nonzero().tolist() == [[1]]


def test_atoms_with_reflections_losses_and_deviations():
    ports = np.exp(6j * np.random.default_rng(0).random((3, 4))) * [[0.6], [0.3], [0.2]]
    layer = partial(StateLayer, atom=Atom(ports[0], reflection=ports[1], back_reflection=ports[2]))
    gaps, states = random_gaps([2, 4, 4]), np.arange(8).reshape(2, 4) % 3
    offsets, amplitudes = np.random.default_rng(1).random((2, 2, 4))
    options = {"loss_db": 2, "phase_offsets_rad": offsets, "amplitudes": amplitudes}
    stack = SIMStack(2, 4, 2, networks=gaps, layer=layer, **options).double()
    gains = 10**-0.1 * amplitudes * np.exp(1j * offsets)
    each = [ports[:, row] * [g, g**2, g**0] for row, g in zip(states, gains, strict=True)]
    beams = stack.beamformer(np.angle(ports[0])[states])
    np.testing.assert_allclose(beams, connected(gaps, each), atol=1e-11)


def test_reflections_are_the_case_without_coupling():
    swept, phases = SIMStack(3, 9, 2, return_loss_db=5).double(), 6 * torch.rand(3, 9).double()
    (model,) = Propagation(swept).models
    passed = model.feed(2).T, *(hop.matrix() for hop in model.gaps.onward)
    gaps = [torch.block_diag(each.T, each).roll(each.shape[1], 1) for each in passed]
    direct = SIMStack(3, 9, 2, return_loss_db=5, networks=gaps).double()
    torch.testing.assert_close(direct.beamformer(phases), swept.beamformer(phases))


def test_derivatives_against_finite_differences():
    stack = SIMStack(3, antennas=2, shape=(1, 2), networks=random_gaps([2] * 4), return_loss_db=9)
    stack, phases = stack.double(), (6 * torch.rand(3, 2)).double().requires_grad_()
    assert torch.autograd.gradcheck(stack.beamformer, phases, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(stack.beamformer, phases, fast_mode=True)
    batch, receivers = 6 * torch.rand(2, 3, 2).double(), torch.randn(2, 1, 1, 2).cdouble()
    torch.testing.assert_close(torch.func.vmap(stack.beamformer)(batch), stack.beamformer(batch))
    _, left, right = Propagation(stack).derivatives(batch, receivers, 2)
    moved = batch + 1e-7 * torch.eye(6)[2].view(3, 2).double()
    change = receivers[:, 0] @ (stack.beamformer(moved) - stack.beamformer(batch)) / 1e-7
    slope = (left[1][..., 0] * right[1][..., 0]).sum(2)
    torch.testing.assert_close(slope, change, atol=1e-5, rtol=0)


def test_blocks_of_rows_and_single_solves_change_nothing(monkeypatch):
    stack = SIMStack(3, 4, 2, networks=random_gaps([2, 4, 4, 4])).double()
    whole = stack.beamformer(phases := 6 * torch.rand(2, 3, 3, 4))
    monkeypatch.setattr(multiport, "ENTRIES_AT_ONCE", 200)
    monkeypatch.setattr(multiport, "MOST_ATOMS_BATCHED", 2)
    torch.testing.assert_close(stack.beamformer(phases), whole)
    assert stack.beamformer(phases[:0]).shape == (0, 3, 4, 2)


@given(norm=st.floats(0.2, 1), seed=st.integers(0, 99), loss_db=st.sampled_from([None, 3]))
def test_the_stack_passes_no_more_than_its_bound_assumes(norm, seed, loss_db):
    gaps = random_gaps([2, 1, 1, 1], norm, seed)
    stack = SIMStack(3, 1, 2, networks=gaps, return_loss_db=loss_db).double()
    beams, propagation = stack.beamformer(7 * torch.rand(500, 3, 1)), Propagation(stack)
    (feed,), (peak,) = propagation.available_feed(None), propagation.peak_gains()
    assert torch.linalg.eigvalsh(peak * (feed @ feed.mH).T - beams.mH @ beams).min() > -1e-9
    assert peak * torch.linalg.matrix_norm(feed, 2) ** 2 < 1 + 1e-5


def test_without_coupling_the_bound_is_the_plain_one():
    plain = Propagation(SIMStack(3, 9, 2))
    passed = plain.available_feed(2)[0].T, *(hop.matrix() for hop in plain.models[0].gaps.onward)
    gaps = [torch.block_diag(each.T, each).roll(each.shape[1], 1) for each in passed]
    peaks = Propagation(SIMStack(3, 9, 2, networks=gaps)).peak_gains()
    assert peaks == pytest.approx(plain.peak_gains(), rel=1e-3)


def test_a_design_for_the_coupling_beats_one_without():
    stack = SIMStack(3, 9, 2, diffraction="dipole", gaps_wl=0.5)
    channels = Rayleigh().sample(stack.geometry, 2, 4, 0)
    aware = solve(stack, channels, effort=0.1)
    ignorant = solve(SIMStack(3, 9, 2, gaps_wl=0.5), channels, effort=0.1)
    left = ignorant.under_errors(stack, channels, Errors(), draws=1).min_rate
    assert aware.min_rate.mean() > left.mean() + 2


def test_the_search_finds_the_best_of_a_tiny_stack():
    stack = SIMStack(2, 4, 2, networks=random_gaps([2, 4, 4], 0.9))
    channels = Rayleigh().sample(stack.geometry, 2, 3, 0)
    best = solve(stack, channels, "exhaustive").min_rate
    torch.testing.assert_close(solve(stack, channels, bits=1, effort=0.1, starts=8).min_rate, best)


def test_files_and_scikit_rf_are_conjugated_and_arrays_are_not(tmp_path):
    gaps, phases = random_gaps([2, 4, 4]), 6 * torch.rand(2, 4)
    files = [write_touchstone(tmp_path / f"gap{at}", gap) for at, gap in enumerate(gaps)]
    np.save(tmp_path / "gap.npy", gaps[1])
    expected = SIMStack(2, 4, 2, networks=gaps).beamformer(phases)
    for given_as in files, [network(gap.conj()) for gap in gaps], [files[0], tmp_path / "gap.npy"]:
        torch.testing.assert_close(
            SIMStack(2, 4, 2, networks=given_as).beamformer(phases), expected
        )


def test_a_band_follows_the_data(tmp_path):
    low, hertz, phases = random_gaps([2, 4, 4]), [27e9, 30e9], 6 * torch.rand(2, 4)
    sweeps = [np.stack([gap, gap * np.exp(0.3j)]) for gap in low]
    stack = SIMStack(
        2,
        4,
        2,
        networks=[write_touchstone(tmp_path / "feed", sweeps[0], hertz), (hertz, sweeps[1])],
    )
    for share, beams in zip(
        [0, 1 / 3, 1], stack.beamformer(phases, frequencies_hz=[27e9, 28e9, 30e9]), strict=True
    ):
        gaps = [(1 - share) * below + share * above for below, above in sweeps]
        np.testing.assert_allclose(beams, connected(gaps, two_ports(phases, [4, 4])), atol=1e-5)
    with pytest.raises(InputError, match=r"feed.s6p is known from 27 to 30 GHz, and not at 31"):
        stack.beamformer(frequencies_hz=[28e9, 31e9])
    with pytest.raises(InputError, match="only at 28 GHz"):
        SIMStack(2, 4, 2, networks=low).beamformer(frequencies_hz=[28e9, 29e9])
    with pytest.warns(UserWarning, match="finer steps"):
        SIMStack(1, 4, 2, networks=[(hertz, np.stack([low[0], -1j * low[0]]))])


def test_only_the_frequencies_in_use_are_checked():
    (feed, gap), hertz = random_gaps([2, 4, 4]), {"f": [0, 28e9], "f_unit": "Hz"}
    data = np.stack([np.tril(gap), gap])
    usual, other = (
        skrf.Network(s=data, z0=np.outer(z, np.ones(8)), **hertz) for z in ([9, 50], [80, 20])
    )
    feed = skrf.Network(s=np.stack([feed, feed]), z0=50, **hertz)
    stack = SIMStack(2, 4, 2, networks=[feed, usual])
    with pytest.raises(InputError, match=r"At 14 GHz, .* is not reciprocal"):
        stack.beamformer(frequencies_hz=[14e9])
    with pytest.raises(InputError, match="one of 20 ohms"):
        SIMStack(2, 4, 2, networks=[feed, other])


def test_without_a_feed_it_needs_an_incident_field():
    gap, phases = random_gaps([4, 4])[0], 6 * torch.rand(2, 4).double()
    stack, incident = SIMStack(2, 4, 2, networks=[None, gap]).double(), torch.randn(4, 2).cdouble()
    feed = torch.block_diag(incident.T, incident).roll(2, 1).numpy()
    expected = connected([feed, gap], two_ports(phases, [4, 4]))
    np.testing.assert_allclose(stack.transfer_matrix(phases) @ incident, expected, atol=1e-11)
    channels = Rayleigh().sample(stack.geometry, 2, 1, 0)
    assert solve(stack, channels, incident=incident, effort=0.02).min_rate > 1
    for use in stack.beamformer, lambda: stack(torch.ones(2)), lambda: solve(stack, channels):
        with pytest.raises(InputError, match="has no feed"):
            use()


@pytest.mark.parametrize("first", [0, None])
def test_it_is_saved_and_pickled_whole(first, tmp_path):
    feed, gap = random_gaps([2, 4, 4])
    sweep = [27e9, 29e9], np.stack([gap, 0.9 * gap])
    stack = SIMStack(3, 4, 2, networks=[None if first is None else feed, sweep, sweep])
    stack.set_phases(6 * torch.rand(3, 4)).save(tmp_path / "a.npz")
    assert sum("matrices" in name for name in np.load(tmp_path / "a.npz")) == 1 + (first == 0)
    for twin in SIMStack.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(stack)):
        assert repr(twin) == repr(stack)
        torch.testing.assert_close(twin.transfer_matrix(), stack.transfer_matrix())
        norms = [
            Propagation(each, (29e9,)).largest_norm if first is None else 0
            for each in (twin, stack)
        ]
        assert norms[0] == norms[1]


def test_a_gap_that_is_not_passive_is_marked_and_has_no_bound():
    feed, gap = random_gaps([2, 4, 4], 1)
    with pytest.warns(PassivityWarning, match=r"networks\[1\] has norm 1.200"):
        stack = SIMStack(2, 4, 2, networks=[feed, 1.2 * gap])
    assert not Propagation(stack).has_bound


def test_the_field_is_known_only_behind_it():
    stack = SIMStack(2, 4, 2, diffraction="dipole", gaps_wl=0.5)
    with pytest.raises(InputError, match="z above 1"):
        stack.field_at([[0, 0, 0.7]], torch.ones(2))
    image = plot.field(stack).images[0].get_array()
    assert image.mask[:, 0].all()
    assert not image.mask[:, -1].any()


FEED, GAP = random_gaps([2, 4, 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"networks": [FEED]}, "each of the L=2 layers"),
        ({"networks": GAP}, "got a ndarray"),
        ({"networks": [GAP, GAP]}, "has 8 ports, but gap 0 .* needs 6: the N=2 antennas"),
        ({"networks": [FEED, None]}, "Only the first"),
        ({"networks": [FEED, GAP[:4]]}, "square"),
        ({"networks": [FEED, GAP * np.nan]}, "finite"),
        ({"networks": [FEED, GAP[None]]}, "give the pair"),
        ({"networks": [FEED, ([2e9, 1e9], np.stack([GAP, GAP]))]}, "rising"),
        ({"networks": [FEED, np.tril(GAP)]}, "not reciprocal"),
        ({"networks": [FEED, np.eye(8) / 2]}, "passes nothing"),
        ({"networks": [FEED, "absent.s8p"]}, "no such file"),
        ({"networks": [FEED, object()]}, "scikit-rf Network"),
        (
            {"networks": [network(FEED), skrf.Network(f=[28e9], f_unit="Hz", s=GAP[None], z0=73)]},
            "73 ohms",
        ),
        ({"networks": [network(FEED), GAP], "frequency_hz": 5e9}, "not at 5 GHz"),
        ({"networks": [FEED, GAP], "diffraction": "dipole"}, "diffraction has no effect"),
        ({"networks": [FEED, GAP], "shifts_wl": [[0, 0], [0, 1]]}, "shifts_wl has no effect"),
        ({"networks": [FEED, GAP], "gaps_wl": torch.ones(2, requires_grad=True)}, "in gaps_wl"),
        ({"diffraction": "dipole", "propagation": "fft"}, "dense"),
        ({"diffraction": "dipole", "atom_size_wl": 0.6}, "at most the pitch"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        SIMStack(2, 4, 2, **options)
