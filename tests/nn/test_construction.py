"""Stacks that deviate from their drawing, and lengths and atoms as parameters."""

import copy

import numpy as np
import pytest
import reference
import torch
from reference import WAVELENGTH
from torch import nn

from simtorch import InputError, SIMStack, solve
from simtorch.channels import Network, Rayleigh
from simtorch.metrics import digital_bound
from simtorch.nn import adjustable


def deviations(layers=3, atoms=6):
    source = np.random.default_rng(0)
    return {
        "gaps_wl": 1 + 0.1 * source.random(layers),
        "shifts_wl": 0.2 * source.normal(size=(layers, 2)),
        "antenna_positions_wl": np.array([[-0.3, 0.1], [0.2, 0]]),
        "phase_offsets_rad": source.normal(size=(layers, atoms)),
        "amplitudes": 1 - 0.3 * source.random((layers, atoms)),
    }


def expected_beams(phases, values, shapes):
    places, beams = np.pad(values["antenna_positions_wl"], ((0, 0), (0, 1))), np.eye(2)
    for at, (shape, depth) in enumerate(zip(shapes, values["gaps_wl"].cumsum(), strict=True)):
        before = places
        places = reference.atoms(*shape, depth) / WAVELENGTH + np.append(values["shifts_wl"][at], 0)
        own = values["amplitudes"][at] * np.exp(1j * (values["phase_offsets_rad"] + phases)[at])
        hop = reference.diffraction(WAVELENGTH * places, WAVELENGTH * before)
        beams = own[: len(places), None] * hop @ beams
    return beams


@pytest.mark.parametrize(
    "options",
    [{}, {"engine": "compiled"}, {"propagation": "fft"}, {"shape": [(2, 3), (2, 2), (1, 5)]}],
)
def test_the_beams_are_those_of_the_stack_as_built(options):
    stack, phases = SIMStack(3, **{"shape": (2, 3)} | options, **deviations()), 6 * torch.rand(3, 6)
    expected = expected_beams(phases.numpy(), deviations(), stack.geometry.shapes)
    np.testing.assert_allclose(stack.beamformer(phases), expected, atol=2e-6)
    np.testing.assert_allclose(stack.fields(torch.eye(2), phases)[-1].T, expected, atol=2e-6)


@pytest.mark.parametrize("return_loss_db", [None, 8])
def test_the_kernels_gradient_is_torchs_without_symmetry(return_loss_db):
    phases, slopes = (6 * torch.rand(3, 3, 6)).requires_grad_(), []
    for engine in "compiled", "torch":
        options = {"shape": (2, 3), "engine": engine, "return_loss_db": return_loss_db}
        beams = SIMStack(3, **options, **deviations()).beamformer(phases)
        slopes += torch.autograd.grad(beams.real.square().sum(), phases)
    torch.testing.assert_close(*slopes, atol=1e-4 * slopes[1].abs().max(), rtol=0)


@pytest.mark.parametrize("options", [{}, {"bits": 2}, {"scheme": "robust"}])
def test_the_compiled_search_serves_it(options):
    stack = SIMStack(3, 16, **deviations(3, 16))
    channels = Rayleigh().sample(stack.geometry, 2, 8, 0)
    quick, slow = (
        solve(stack, channels, effort=0.1, engine=e, **options) for e in ("auto", "torch")
    )
    assert quick.engine == "compiled"
    assert quick.min_rate.mean() > 0.93 * slow.min_rate.mean()
    assert (quick.min_rate < digital_bound(stack, channels, 0.0317, 1e-12)).all()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_its_own_feed_as_an_incident_channel_gives_its_rates(engine):
    stack, bare = SIMStack(3, 16, **deviations(3, 16)), deviations(3, 16)
    bare = SIMStack(
        1,
        16,
        gaps_wl=bare["gaps_wl"][0],
        shifts_wl=bare["shifts_wl"][:1],
        antenna_positions_wl=bare["antenna_positions_wl"],
    )
    channels = Rayleigh().sample(stack.geometry, 2, 8, 0)
    own = solve(stack, channels, effort=0.1)
    lit = solve(stack, channels, effort=0.1, engine=engine, incident=bare.beamformer().detach())
    assert lit.min_rate.mean() == pytest.approx(float(own.min_rate.mean()), rel=0.03)


def test_a_network_may_have_one_such_stack():
    stacks = [SIMStack(3, 16, **deviations(3, 16)), SIMStack(3, 16, 2)]
    channels = Network(2).sample(stacks[1].geometry, 2, 2, 0)
    assert solve(stacks, channels, effort=0.05).min_rate.min() > 5


@pytest.mark.parametrize(
    "options",
    [{}, {"diffraction": "band_limited"}, {"diffraction": "dipole"}, {"return_loss_db": 9}],
    ids=str,
)
def test_gradients_against_finite_differences(options):
    values, phases = deviations(2, 2), 6 * torch.rand(2, 2).double()

    def loss(**given):
        stack = SIMStack(2, shape=(1, 2), **options, **given).double()
        beams = stack.beamformer(phases, frequencies_hz=[28e9, 30e9])
        field = stack.field_at([[1, 0, 6]], torch.ones(2), phases)
        return beams.real.sum() + field.imag.sum() + stack.propagate([1, 2], phases).real.sum()

    parameters = {name: nn.Parameter(torch.tensor(each)) for name, each in values.items()}
    loss(**parameters).backward()
    for name, each in values.items():
        step = 1e-6 * np.random.default_rng(1).normal(size=each.shape)
        change = loss(**values | {name: each + step}) - loss(**values | {name: each - step})
        slope = (parameters[name].grad.numpy() * step).sum()
        assert slope == pytest.approx(float(change) / 2, rel=1e-4), name


def test_parameters_are_trained_solved_and_saved_as_they_are_now(tmp_path):
    gaps = nn.Parameter(torch.tensor([1.0, 2.0]))
    stack, fresh = (
        SIMStack(2, 4, 2, gaps_wl=gaps),
        SIMStack(2, 4, 2, gaps_wl=nn.Parameter(torch.ones(2))),
    )
    channels, optimizer = Rayleigh().sample(stack.geometry, 2, 2, 0), torch.optim.Adam([gaps], 0.1)
    solve(stack, channels, effort=0.02)
    for _ in range(3):
        optimizer.zero_grad()
        (-stack(torch.ones(2)).abs().sum()).backward()
        optimizer.step()
    assert stack.geometry.gaps_wl == tuple(gaps.tolist())
    assert gaps[1] < 1.8
    plain = SIMStack(2, 4, 2, gaps_wl=gaps.tolist())
    stack.save(tmp_path / "a.npz")
    fresh.load_state_dict(stack.state_dict())
    for twin in stack, SIMStack.load(tmp_path / "a.npz"), copy.deepcopy(stack), fresh:
        with torch.no_grad():
            torch.testing.assert_close(twin.beamformer(), plain.beamformer())
    rates = (solve(each, channels, effort=0.02).rates for each in (stack, plain))
    torch.testing.assert_close(*rates)


def test_any_stack_can_be_made_adjustable():
    stack = SIMStack(3, shape=(2, 3), **deviations())
    twin = adjustable(stack, "amplitudes", "gaps_wl")
    np.testing.assert_allclose(twin.amplitudes.detach(), deviations()["amplitudes"], rtol=1e-6)
    torch.testing.assert_close(twin.beamformer(), stack.beamformer())
    twin.beamformer().abs().sum().backward()
    assert twin.gaps_wl.grad.all()
    assert len(list(twin.parameters())) == len(list(stack.parameters())) + 2


def test_torch_func_differentiates_them():
    stack = SIMStack(2, 4, 2, shifts_wl=nn.Parameter(torch.rand(2, 2) / 4))

    def power(shifts):
        field = torch.func.functional_call(stack, {"shifts_wl": shifts}, torch.ones(2))
        return field.abs().square().sum()

    power(stack.shifts_wl).backward()
    for derivative in torch.func.grad, torch.func.jacfwd:
        torch.testing.assert_close(
            derivative(power)(stack.shifts_wl.detach()), stack.shifts_wl.grad
        )


def test_a_subclass_may_use_the_new_names():
    class Mine(SIMStack):
        def __init__(self):
            super().__init__(2, 4)
            self.calibration, self.amplitudes = nn.Parameter(torch.ones(1)), nn.Linear(1, 1)

    torch.testing.assert_close(Mine().beamformer(), SIMStack(2, 4).beamformer())
    assert "calibrated" not in repr(Mine())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shifts_wl": [0.1, 0.2]}, r"one \[x, y\] for each"),
        ({"shifts_wl": [[0, 0], [0, np.nan]]}, "finite"),
        ({"amplitudes": np.ones(4)}, r"\[2, 4\]"),
        ({"amplitudes": -np.ones((2, 4))}, "not decibels"),
        ({"phase_offsets_rad": 1j * np.ones((2, 4))}, "real"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        SIMStack(2, 4, **options)
