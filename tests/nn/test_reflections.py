"""Reflections between the layers, against scikit-rf's connection of the same network."""

from functools import partial

import numpy as np
import pytest
import reference
import skrf
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenarios import compiled_scenario, scenario

from simtorch import InputError, MetasurfaceLayer, SIMStack, solve
from simtorch.metrics import digital_bound
from simtorch.nn import Atom, ConvergenceWarning, StateLayer, sweeps
from simtorch.nn.propagation import Propagation
from simtorch.nn.topology import Topology
from simtorch.search.engines import engine_note

SHAPES, GAP = [(2, 2), (2, 3), (1, 3)], 0.8


def two_sided(through, front=0, back=0):
    """A reciprocal network with ``through [out, in]``, and its input ports first."""
    outputs, inputs = through.shape
    matrix = np.block([[np.eye(inputs) * front, through.T], [through, np.eye(outputs) * back]])
    return skrf.Network(frequency=skrf.Frequency(28, 28, 1, "GHz"), s=matrix[None], z0=50)


def connected(ports, shapes=SHAPES, antennas=2):
    """V, from each layer's transmissions and its two reflections."""
    places, whole = reference.atoms(1, antennas), None
    for index, ((through, front, back), shape) in enumerate(zip(ports, shapes, strict=True)):
        places, before = reference.atoms(*shape, GAP * (index + 1)), places
        gap, layer = two_sided(reference.diffraction(places, before)), np.diag(through)
        whole = gap if whole is None else skrf.network.connect(whole, antennas, gap, 0, len(before))
        whole = skrf.network.connect(whole, antennas, two_sided(layer, front, back), 0, len(places))
    return whole.s[0, antennas:, :antennas]


def by_return_loss(phases, losses_db, shapes=SHAPES):
    for row, loss_db, shape in zip(phases.numpy(), losses_db, shapes, strict=True):
        rho, response = 10 ** (-loss_db / 20), np.exp(1j * row[: np.prod(shape)])
        yield np.outer([(1 - rho**2) ** 0.5, 1j * rho, 1j * rho], response)


def reflecting(loss_db, shapes=SHAPES, **options):
    options |= {"shape": shapes, "gaps_wl": GAP, "return_loss_db": loss_db}
    return SIMStack(len(shapes), antennas=2, **options).double()


@pytest.mark.parametrize("propagation", ["dense", "fft"])
@pytest.mark.parametrize("losses_db", [[15, 15, 15], [3, 20, 6], [0.3, 0.3, 0.3]])
def test_the_beams_are_those_of_the_connected_network(losses_db, propagation):
    stack, phases = reflecting(losses_db, propagation=propagation), 6 * torch.rand(3, 6).double()
    expected = connected(by_return_loss(phases, losses_db))
    np.testing.assert_allclose(stack.beamformer(phases), expected, atol=1e-9)
    with torch.no_grad():
        for layer, row in zip(stack.layers, phases, strict=True):
            layer.phase.copy_(row[: len(layer.phase)])
        np.testing.assert_allclose(stack(torch.eye(2)).T, expected, atol=1e-9)


@pytest.mark.parametrize("layers", [1, 2, 5])
@pytest.mark.parametrize("loss_db", [15, 2])
def test_so_are_the_compiled_sweeps(layers, loss_db):
    shapes, phases = [(2, 3)] * layers, 6 * torch.rand(layers, 6)
    stack = reflecting(loss_db, shapes).float()
    assert engine_note(Topology((stack,)), False).startswith("compiled pass")
    expected = connected(by_return_loss(phases, [loss_db] * layers, shapes), shapes)
    np.testing.assert_allclose(stack.beamformer(phases), expected, atol=3e-5)


def test_so_are_those_of_atoms_with_their_own_reflections():
    ports = np.exp(6j * np.random.default_rng(0).random((3, 4))) * [[0.6], [0.3], [0.2]]
    atom = Atom(ports[0], reflection=ports[1], back_reflection=ports[2])
    stack, states = reflecting(None, layer=partial(StateLayer, atom=atom)), np.arange(18) % 4
    states = states.reshape(3, 6)
    each = (ports[:, row[: np.prod(shape)]] for row, shape in zip(states, SHAPES, strict=True))
    beams = stack.beamformer(np.angle(ports[0])[states])
    np.testing.assert_allclose(beams, connected(each), atol=1e-9)


@given(loss_db=st.floats(0.5, 30), layers=st.integers(1, 5), seed=st.integers(0, 99))
def test_power_is_conserved(loss_db, layers, seed):
    """Across a vanishing gap, band-limited diffraction loses nothing."""
    torch.manual_seed(seed)
    options = {"gaps_wl": 1e-9, "diffraction": "band_limited", "return_loss_db": loss_db}
    stack, phases = (
        SIMStack(layers, 4, 1, **options).double(),
        6 * torch.rand(1, layers, 4).double(),
    )
    (model,) = Propagation(stack).models
    feed, first = model.feed(1), model.ports(0, phases[:, 0])
    behind = model.leaving(feed, phases)[0] - first[:, 0] * feed  # reflected once more
    returned = first[:, 1] * feed + first[:, 0] * behind / first[:, 2]
    leaving = returned.norm() ** 2 + stack.beamformer(phases).norm() ** 2
    assert float(leaving) == pytest.approx(float(feed.norm() ** 2), rel=1e-5)


@given(loss_db=st.floats(1, 30), gap=st.floats(0.1, 2), seed=st.integers(0, 99))
def test_the_stack_passes_no_more_than_its_bound_assumes(loss_db, gap, seed):
    torch.manual_seed(seed)
    options = {"gaps_wl": gap, "diffraction": "band_limited", "return_loss_db": loss_db}
    stack = SIMStack(3, 1, 1, **options).double()
    passed = (
        stack.beamformer(7 * torch.rand(200, 3, 1)).abs().max() / Propagation(stack).feed(1).norm()
    )
    assert passed**2 <= Propagation(stack).peak_gains()[0] * (1 + 1e-9) <= 1 + 1e-6


def test_derivatives_against_finite_differences():
    stack = reflecting(6, [(1, 2)] * 3)
    phases = (6 * torch.rand(3, 2)).double().requires_grad_()
    assert torch.autograd.gradcheck(stack.beamformer, phases, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(stack.beamformer, phases, fast_mode=True)
    batch = 6 * torch.rand(2, 3, 2).double()
    torch.testing.assert_close(torch.func.vmap(stack.beamformer)(batch), stack.beamformer(batch))


def test_the_compiled_gradient_is_torchs():
    phases, slopes = (6 * torch.rand(3, 4, 9)).requires_grad_(), []
    for engine in ("auto", "torch"):
        beams = SIMStack(4, 9, return_loss_db=10, engine=engine).beamformer(phases)
        slopes += torch.autograd.grad(beams.real.square().sum(), phases)
    torch.testing.assert_close(*slopes, atol=1e-4 * slopes[1].abs().max(), rtol=0)


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_bad_row_stays_alone(engine):
    stack, phases = SIMStack(3, 9, return_loss_db=8, engine=engine), 6 * torch.rand(3, 3, 9)
    phases[1, 1, 0] = torch.nan
    beams = stack.beamformer(phases)
    assert beams[1].isnan().any()
    torch.testing.assert_close(beams[2], stack.beamformer(phases[2]))


def test_sweeps_that_do_not_converge_say_so(monkeypatch):
    monkeypatch.setattr(sweeps, "SWEEPS_IN_CYCLE", 2)
    monkeypatch.setattr(sweeps, "CYCLES", 2)
    stack = SIMStack(8, return_loss_db=1, diffraction="band_limited")
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert stack.beamformer(6 * torch.rand(8, 36)).isnan().all()


@pytest.mark.parametrize("bits", [None, 2])
def test_a_design_for_them_beats_one_without(bits):
    plain, channels = compiled_scenario(3, 16, 2, 4)
    stack = SIMStack(3, 16, 2, return_loss_db=8)
    aware = solve(stack, channels, bits=bits, effort=0.1)
    ignorant = solve(plain, channels, bits=bits, effort=0.1)
    beams = stack.beamformer(ignorant.phases).cdouble()
    left = np.log2(1 + reference.sinr((channels @ beams).numpy(), ignorant.radiated_w)).min(1)
    assert aware.min_rate.mean() > left.mean() + 1
    assert (aware.min_rate < digital_bound(stack, channels, 0.0317, 1e-12)).all()


def test_the_search_finds_the_best_of_a_tiny_stack():
    stack, channels = scenario(2, 4, 2, 3, return_loss_db=5)
    best = solve(stack, channels, "exhaustive").min_rate
    torch.testing.assert_close(solve(stack, channels, bits=1, effort=0.1, starts=8).min_rate, best)


class Coupled(MetasurfaceLayer):
    def forward(self, field):
        return super().forward(field).roll(1, -1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"return_loss_db": -15}, "return_loss_db"),
        ({"return_loss_db": [15, 15]}, "each layer"),
        ({"return_loss_db": 15, "layer": Coupled}, "own forward"),
        (
            {
                "return_loss_db": 15,
                "layer": partial(StateLayer, atom=Atom([0.9, -0.9], reflection=[0.1, 0.1])),
            },
            "reflections of their own",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        SIMStack(**options)
