"""``simtorch.optimize`` against closed forms and brute force."""

import math

import numpy as np
import pytest
import reference
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from simtorch import InputError, SIMStack, Status, optimize
from simtorch.nn import FormulaLayer, quantize

STACK = SIMStack(2, 4, 2).double()


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))


def misfit(targets):
    return lambda V, rows: (V - targets[rows]).abs().square().sum((1, 2))


def aligned_power(H, side):
    """The most that one layer with one antenna can send along each row of H."""
    return (abs(H.numpy()) @ abs(reference.matrices(1, side, 1)[1][:, 0])) ** 2


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_one_layer_aligns_its_phases_at_any_scale_of_the_loss(scale):
    H = normal(3, 9)

    def loss(V, rows):
        return -scale * (H[rows] * V[..., 0]).sum(-1).abs().square()

    best = optimize(SIMStack(1, 9, 1).double(), loss, 3, bits=None, effort=0.1, chunk_size=2)
    np.testing.assert_allclose(-best.loss, scale * aligned_power(H, 3), rtol=1e-4)
    assert (best.status == Status.CONVERGED).all()
    assert best.history["loss"].shape == best.history["step"].shape
    np.testing.assert_allclose(best.history["loss"][:, -1], best.loss, rtol=1e-5)


@pytest.mark.parametrize(("layers", "bits"), [(3, 1), (1, 3)])
def test_a_coarse_grid_comes_near_brute_force(layers, bits):
    stack, H = SIMStack(layers, 4, 2).double(), normal(6, 2, 4)

    def loss(V, rows):
        return -torch.linalg.det(H[rows] @ V).abs() - (H[rows] @ V)[..., 0, 0].abs() ** 2

    every = reference.every_beamformer(layers, 4, 2, bits)
    least = torch.stack([loss(torch.from_numpy(every), row).min() for row in range(6)])
    found = optimize(stack, loss, 6, bits=bits, effort=0.3).loss
    assert (found >= least - 1e-12).all()
    assert (found / least).mean() > 0.99


@settings(max_examples=10)
@given(st.sampled_from([None, 1, 2, 8]), st.integers(0, 99), st.integers(1, 3))
def test_the_loss_is_that_of_the_phases_and_no_worse_than_a_warm_start(bits, seed, chunk_size):
    loss, rows = misfit(0.1 * normal(3, 4, 2, seed=seed)), torch.arange(3)
    warm = quantize(normal(3, 2, 4, seed=seed).angle(), bits)
    best = optimize(STACK, loss, 3, bits=bits, effort=0.01, warm_start=warm, chunk_size=chunk_size)
    beams = torch.from_numpy(np.array([reference.beamformer(own, 2) for own in best.phases]))
    torch.testing.assert_close(best.loss, loss(beams, rows))
    torch.testing.assert_close(quantize(best.phases, bits), best.phases)
    assert 0 <= best.phases.min() <= best.phases.max() < math.tau
    assert (best.loss <= loss(STACK.beamformer(warm), rows) + 1e-12).all()


def test_variables_are_fitted_to_the_phases_on_the_grid():
    targets = normal(2, 4, 1)

    def loss(V, rows, mix, level):
        return misfit(targets)(V @ (10 * mix), rows) + (level - rows - 1) ** 2

    start = {"mix": torch.ones(2, 2, 1, dtype=torch.cfloat), "level": np.zeros(2)}
    best = optimize(STACK, loss, 2, bits=2, variables=start, effort=0.3)
    fitted = torch.linalg.lstsq(STACK.beamformer(best.phases).detach(), targets).solution
    torch.testing.assert_close(10 * best.variables["mix"], fitted, rtol=0.02, atol=0)
    assert best.variables["level"].tolist() == pytest.approx([1, 2], abs=0.01)
    again = optimize(STACK, loss, 2, bits=2, effort=0.01, warm_start=best)
    assert (again.loss <= best.loss + 1e-12).all()


def test_two_stacks_of_different_sizes_each_get_their_own_phases():
    stacks, G = [SIMStack(1, size, 1).double() for size in (4, 9)], (normal(2, 4), normal(2, 9))

    def loss(beams, rows):
        near, far = ((H[rows] * V[..., 0]).sum(-1) for H, V in zip(G, beams, strict=True))
        return -(near * far).abs().square()

    best = optimize(stacks, loss, 2, effort=0.1)
    assert [tuple(phases.shape) for phases in best.phases] == [(2, 1, 4), (2, 1, 9)]
    expected = aligned_power(G[0], 2) * aligned_power(G[1], 3)
    np.testing.assert_allclose(-best.loss, expected, rtol=1e-3)
    assert (optimize(stacks, loss, 2, effort=0.01, warm_start=best).loss <= best.loss).all()


def test_the_noise_falls_from_each_problems_headroom_to_the_true_one():
    fit, seen = misfit(normal(2, 4, 2)), [set(), set()]

    def loss(V, rows, noise):
        for row, value in zip(rows.tolist(), noise.tolist(), strict=True):
            seen[row].add(value)
        return fit(V, rows) * noise

    best = optimize(STACK, loss, 2, headroom_db=[10, 30], effort=0.02, chunk_size=1)
    np.testing.assert_allclose([(min(own), max(own)) for own in seen], [(1, 10), (1, 1000)])
    assert len(seen[1]) > 4
    torch.testing.assert_close(best.loss, fit(STACK.beamformer(best.phases), [0, 1]))


@pytest.mark.parametrize("bits", [None, 2])
def test_a_nan_fails_only_its_own_problem(bits):
    targets = normal(3, 4, 2)
    clean = optimize(STACK, misfit(targets), 3, bits=bits, effort=0.02)
    targets[1, 0, 0] = torch.nan
    with pytest.warns(UserWarning, match="1 of 3"):
        best = optimize(STACK, misfit(targets), 3, bits=bits, effort=0.02)
    assert (best.status == Status.FAILED).tolist() == [False, True, False]
    assert best.loss[1] == math.inf
    torch.testing.assert_close(best.phases[[0, 2]], clean.phases[[0, 2]])


def test_a_region_where_the_loss_is_nan_is_kept_out_of():
    def loss(V, rows, x):
        return V.abs().sum((1, 2)) * 0 + x - x.log() / 10

    best = optimize(STACK, loss, variables={"x": [0.7]}, bits=None, effort=0.05)
    assert best.variables["x"].item() == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_stack_is_left_alone_and_gradients_may_be_off(mode):
    stack, loss = SIMStack(2, 4, 2, layer=FormulaLayer).double(), misfit(normal(1, 4, 2))
    expected = optimize(stack, loss, effort=0.01).loss
    with mode():
        assert optimize(stack, loss, effort=0.01).loss == expected
    assert not any(layer.phase.any() or layer.phase.grad is not None for layer in stack.layers)


def power(V, rows, **_):
    return V[:, 0, 0].abs()


@pytest.mark.parametrize("row", range(4))
def test_a_minimum_over_all_rows_is_refused_whichever_row_has_it(row):
    def loss(V, rows):
        own = power(V, rows)
        return own + (own + (torch.arange(len(rows)) != row)).min()

    with pytest.raises(InputError, match="depends on other rows"):
        optimize(STACK, loss, 3, effort=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": lambda V, rows: V.abs().sum()}, r"real tensor \[n\]"),
        ({"loss": lambda V, rows: V[:, 0, 0]}, "got torch.complex128"),
        ({"loss": lambda V, rows: power(V, rows).detach()}, "no gradient in V"),
        ({"loss": lambda V, rows: power(V, rows) / V.norm()}, "depends on other rows"),
        ({"loss": lambda V, rows: power(V, rows) * torch.nan}, "for every problem"),
        ({"loss": lambda V, rows: (normal(2, 1, 4) @ V).abs().sum((1, 2))}, r"H\[rows\] @ V"),
        ({"loss": lambda V: V}, r"loss\(V, rows\) failed.*It gets V, rows"),
        ({"loss": lambda V, rows: power(V)}, "missing.*V is torch.complex128"),
        ({"loss": lambda V, rows, noise: V}, "noise if headroom_db is set"),
        ({"loss": lambda V, rows: V, "headroom_db": 10}, "noise if headroom_db is set"),
        ({"loss": lambda V, rows: power(V[0], rows), "stack": [STACK] * 2}, r"gradient in V\[1\]"),
        ({"variables": {"x": torch.zeros(2)}}, "no gradient in the variable x"),
        ({"variables": {"x": torch.zeros(3)}}, "problems=2"),
        ({"variables": {"noise": torch.zeros(2)}}, "cannot be named"),
        ({"headroom_db": [1, 2, 3]}, "each problem"),
        ({"warm_start": torch.zeros(3, 4)}, r"\[2, 2, 4\]"),
        ({"stack": [STACK, SIMStack(2, 4, 2)]}, "one device and precision"),
        ({"stack": STACK.layers[0]}, "must be a SIMStack"),
        ({"problems": 0}, "problems"),
        ({"effort": 100}, "effort"),
    ],
)
def test_slips_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        optimize(**{"stack": STACK, "loss": power, "problems": 2, "effort": 0.01, **arguments})
