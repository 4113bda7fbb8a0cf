"""Atoms that have a set of states, against brute force in NumPy."""

import itertools
import warnings
from functools import partial

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenarios import VARACTOR, compiled_scenario, scenario

from simtorch import (
    Errors,
    InputError,
    MetasurfaceLayer,
    SIMStack,
    Status,
    optimize,
    solve,
    solve_statistical,
)
from simtorch.channels import Rayleigh
from simtorch.nn import Atom, StateLayer

ONE_BIT = Atom([0.9 * np.exp(0.4j), 0.6 * np.exp(2.9j)])
TWO_BITS = Atom(np.array([0.95, 0.7, 0.85, 0.6]) * np.exp(1j * np.radians([200, 15, 80, 310])))


def of(atom):
    return {"layer": partial(StateLayer, atom=atom)}


def beams_of(atom, states, users):
    """V ``[..., M, users]`` for ``states [..., L, M]``, from the atom's own numbers."""
    responses = np.moveaxis(atom.transmission[:, 0][np.asarray(states)], -2, 0)
    between, beams = reference.matrices(len(responses), round(states.shape[-1] ** 0.5), users)
    for index, response in enumerate(responses):
        beams = response[..., None] * (between @ beams if index else beams)
    return beams


def rates_of(atom, found, channels):
    streams = channels.shape[-2] if found.precoder is None else found.precoder.shape[-2]
    effective = channels.numpy() @ beams_of(atom, found.states, streams)
    effective = effective if found.precoder is None else effective @ found.precoder.numpy()
    return np.log2(1 + reference.sinr(effective, found.radiated_w))


@given(count=st.integers(2, 40), seed=st.integers(0, 999))
def test_a_layer_has_its_states_and_nothing_stronger(count, seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0.2, 1, count) * np.exp(1j * (np.arange(count) * 6 / count + seed))
    layer, anywhere = StateLayer(50, Atom(values)).double(), 30 * torch.randn(50).double()
    landed = layer.quantize(anywhere)
    np.testing.assert_allclose(layer.response(landed), values[layer.states(landed)], atol=1e-12)
    assert layer.response(anywhere).abs().max() <= abs(values).max() + 1e-12
    assert abs(values).argmax() in layer.states(layer.levels())


def test_a_network_trains_through_the_states():
    layer, phase = StateLayer(5, TWO_BITS).double(), (6 * torch.rand(5)).double().requires_grad_()
    assert torch.autograd.gradcheck(layer.response, phase)
    layer.quantize(phase).sum().backward()
    assert (phase.grad == 1).all()


def test_a_weak_state_between_strong_ones_is_not_offered():
    atom = Atom([1, 0.3, 1, 1] * np.exp(1j * np.radians([0, 365, 10, 180])))
    layer = StateLayer(1, atom)
    assert layer.states(layer.levels()).tolist() == [0, 2, 3]


def test_states_are_taken_at_the_stacks_frequency():
    atom = Atom([[1, 0.5j], [-0.2, 0.6 * np.exp(-2.5j)]], [27e9, 29e9])
    layer = SIMStack(1, 4, 1, frequency_hz=27.5e9, **of(atom)).double().layers[0]
    expected = [0.875 * np.exp(1j * np.pi / 8), 0.3 * np.exp(1j * (np.pi + (np.pi - 2.5) / 4))]
    np.testing.assert_allclose(layer.response(layer.levels()), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("joint", {}),
        ("joint", {"engine": "torch"}),
        ("joint", {"bits": None}),
        ("hybrid", {}),
        ("sum_rate", {}),
        ("robust", {}),
        ("min_power", {"rate": 0.5}),
        ("gp_gda", {"rounds": 1, "steps": 5}),
        ("equal_random", {}),
    ],
)
@pytest.mark.parametrize("atom", [TWO_BITS, VARACTOR])
def test_the_states_give_the_reported_rates(atom, scheme, options):
    stack, channels = compiled_scenario(2, 9, 2, 2, **of(atom))
    effort = {} if scheme in ("gp_gda", "equal_random") else {"effort": 0.05}
    found = solve(stack, channels, scheme, **effort, **options)
    np.testing.assert_allclose(found.rates, rates_of(atom, found, channels), rtol=1e-6, atol=1e-12)
    assert (found.engine == "compiled") == (
        scheme in ("joint", "hybrid", "sum_rate", "robust", "min_power") and "engine" not in options
    )


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.parametrize(("atom", "layers"), [(ONE_BIT, 2), (TWO_BITS, 1)])
def test_the_search_finds_the_best_states(atom, layers, engine):
    stack, channels = compiled_scenario(layers, 4, 1, 4, **of(atom))
    every = np.array(list(itertools.product(range(len(atom)), repeat=4 * layers)))
    effective = channels.numpy()[:, None] @ beams_of(atom, every.reshape(-1, layers, 4), 1)
    best = np.log2(1 + abs(effective).max((1, 2, 3)) ** 2 * reference.BUDGET_W / reference.NOISE_W)
    found = solve(stack, channels, effort=0.2, starts=8, engine=engine)
    np.testing.assert_allclose(found.min_rate, best, rtol=1e-6)
    tried = solve(stack, channels, "exhaustive", search_bits=2)
    np.testing.assert_allclose(tried.min_rate, best, rtol=1e-6)


@pytest.mark.parametrize("atom", [TWO_BITS, VARACTOR])
def test_choosing_among_them_beats_rounding_to_them(atom):
    stack, channels = compiled_scenario(3, 16, 2, 4, **of(atom))
    ideal = solve(SIMStack(3, 16, 2), channels, effort=0.2)
    effective = channels.numpy() @ beams_of(atom, stack.layers[0].states(ideal.phases), 2)
    rounded = np.log2(1 + reference.sinr(effective, ideal.radiated_w)).min(1)
    scored = ideal.under_errors(stack, channels, Errors(), draws=1)
    np.testing.assert_allclose(scored.min_rate, rounded, rtol=1e-6)
    assert solve(stack, channels, effort=0.2).min_rate.mean() > rounded.mean() + 1


def test_bits_limit_how_many_are_used():
    stack, channels = compiled_scenario(2, 16, 2, 4, **of(VARACTOR))
    assert len(solve(stack, channels, bits=2, effort=0.05).states.unique()) == 4


def test_layers_with_states_mix_with_others():
    layers = iter([StateLayer(4, ONE_BIT), MetasurfaceLayer(4), StateLayer(4, TWO_BITS)])
    stack, channels = compiled_scenario(3, 4, 2, 2, layer=lambda _: next(layers))
    found = solve(stack, channels, bits=3, effort=0.05)
    assert (found.states[:, 1] == -1).all()
    for at, atom in (0, ONE_BIT), (2, TWO_BITS):
        wanted = np.angle(atom.transmission[found.states[:, at], 0]) % (2 * np.pi)
        np.testing.assert_allclose(found.phases[:, at], wanted)


def test_a_policy_and_any_loss_land_on_states():
    stack, levels = scenario(2, 4, 2, 1, **of(TWO_BITS))[0], StateLayer(1, TWO_BITS).levels()
    policy = solve_statistical(stack, Rayleigh(), effort=0.05)
    best = optimize(stack, lambda beams, _: -beams[:, 0].abs().sum(1), problems=2, effort=0.05)
    for phases in policy.phases, best.phases:
        assert ((phases[..., None] - levels).abs().amin(-1) < 1e-12).all()
    beams = beams_of(TWO_BITS, stack.layers[0].states(best.phases), 2)
    np.testing.assert_allclose(best.loss, -abs(beams[:, 0]).sum(1))


def test_a_bad_realisation_stays_alone_and_has_states():
    stack, channels = compiled_scenario(2, 9, 2, 3, **of(TWO_BITS))
    good = solve(stack, channels, effort=0.05, errors=Errors(5))
    channels[0, 0, 0] = torch.nan
    with pytest.warns(UserWarning):  # noqa: PT030
        found = solve(stack, channels, effort=0.05, errors=Errors(5))
    assert found.status[0] == Status.FAILED
    assert torch.equal(found.states[1:], good.states[1:])
    assert (found.states[0] == 1).all()  # the nearest to the zeros of a failed one


def test_a_little_gain_is_scaled_down_unless_it_is_meant():
    with pytest.warns(UserWarning, match="scaled down"):
        assert abs(Atom([1.02, -0.5]).ports()[0]).tolist() == pytest.approx([1, 0.5])
    assert Atom([2, -0.5], allow_gain=True).ports()[0, 0] == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Atom([1]), "2 to 4096 states"),
        (lambda: Atom([1, np.nan]), "must be finite"),
        (lambda: Atom(np.ones((2, 3)), [1e9, 2e9]), "3 rising numbers"),
        (lambda: Atom([1, -1], reflection=[0, 0, 0]), "reflection must"),
        (lambda: Atom([1, -1], settings={"bias": [0]}), "each of 2 states"),
        (lambda: Atom([1, -1.2], settings={"bias": [0, 5]}), "state 1 .*bias=5.* is active"),
        (lambda: Atom([0.9, -0.9], reflection=[0.6, 0]), "state 0 .* is active"),
        (lambda: Atom([1, 0.5]), "same phase"),
        (lambda: Atom([[1, 1], [-1, -1]], [5e9, 6e9]), "from 5 to 6 GHz, and not at 28 GHz"),
        (lambda: [1, -1], "must be an Atom"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        SIMStack(1, 4, 1, **of(make()))


def test_states_that_are_never_chosen_are_counted():
    phases = np.exp(0.5j * np.pi * np.arange(4))
    with pytest.warns(UserWarning, match="8 of the atom's 12 states are never chosen"):
        StateLayer(4, Atom(np.outer([0.3, 0.9, 0.6], phases).ravel()))
    with warnings.catch_warnings(action="error"):
        StateLayer(4, Atom([*phases, np.exp(2j * np.pi)]))
