"""The compiled pass gives what the torch path gives, and loses nothing that autograd offers."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from simtorch import SIMStack
from simtorch.nn import operator
from simtorch.nn.propagation import Propagation, with_engine


def close(found, expected, tolerance=2e-5):
    error = (found - expected).abs().max()
    assert error <= tolerance * expected.abs().max() + 1e-9


def value_and_gradient(stack, phases, upstream):
    phases = phases.to(stack.layers[0].phase).requires_grad_()
    beams = stack.beamformer(phases)
    return beams, torch.autograd.grad(beams, phases, upstream.to(beams))[0]


@given(
    layers=st.integers(1, 4),
    shape=st.tuples(st.integers(1, 7), st.integers(1, 7)),
    antennas=st.integers(1, 9),
    count=st.integers(1, 35),
    turns=st.sampled_from([1, 100]),
)
@pytest.mark.filterwarnings("ignore:This stack is not passive")
def test_values_and_gradients_equal_the_double_reference(layers, shape, antennas, count, turns):
    torch.manual_seed(0)
    gaps = [0.8 + 0.3 * (index % 3) for index in range(layers)]
    options = {"antennas": antennas, "shape": shape, "gaps_wl": gaps, "loss_db": 0.5}
    stack = SIMStack(layers, engine="compiled", **options)
    phases = turns * 6 * (torch.rand(count, layers, shape[0] * shape[1]) - 0.5)
    upstream = torch.randn_like(stack.beamformer(phases))
    expected = value_and_gradient(SIMStack(layers, **options).double(), phases, upstream)
    for found, wanted in zip(value_and_gradient(stack, phases, upstream), expected, strict=True):
        close(found, wanted)


@pytest.fixture
def case():
    stack, phases = SIMStack(3, shape=(3, 4), antennas=2), 6 * torch.rand(5, 3, 12)
    return stack, copy.deepcopy(stack).double(), phases.requires_grad_()


def power(stack):
    return lambda phases: 1e3 * stack.beamformer(phases)[..., 1:, :].sum(-2).abs().square().sum()


def gradient_of(function, phases, **options):
    return torch.autograd.grad(function(phases), phases, **options)[0]


def test_the_default_pass_is_the_operator(case):
    stack, exact, phases = case
    asked = with_engine(stack, "torch")
    for each, expected in [(stack, True), (exact, False), (asked, False)]:
        with torch.profiler.profile() as profile:
            gradient_of(power(each), phases)
        names = {event.name for event in profile.events()}
        assert ({"simtorch::beams", "simtorch::beams_gradient"} <= names) == expected


@pytest.mark.filterwarnings("ignore")
def test_the_operator_keeps_torchs_rules(case):
    stack, _, phases = case
    (model,) = Propagation(stack).models
    fixed = model.feed(2), *operator.factors(model.gaps)
    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    results = torch.library.opcheck(
        torch.ops.simtorch.beams.default, (phases, *fixed), test_utils=checks
    )
    assert set(results.values()) == {"SUCCESS"}


def test_second_derivatives(case):
    stack, exact, phases = case
    direction = torch.randn_like(phases)

    def curvature(each):
        def slope(values):
            return (gradient_of(power(each), values, create_graph=True) * direction).sum()

        return gradient_of(slope, phases)

    close(curvature(stack), curvature(exact))


@pytest.mark.filterwarnings("ignore")
def test_transforms(case):
    stack, exact, phases = case
    function, expected = power(stack), gradient_of(power(exact), phases)
    close(torch.func.vmap(torch.func.grad(function))(phases), expected)
    close(torch.func.jacfwd(function)(phases), expected)
    close(torch.autograd.functional.jacobian(function, phases, vectorize=True), expected)
    torch.compiler.reset()
    close(
        gradient_of(torch.compile(function, backend="aot_eager", fullgraph=True), phases), expected
    )


def test_hooks_are_obeyed(case):
    stack, exact, phases = case
    stack.layers[1].register_forward_hook(lambda layer, inputs, field: 2 * field)
    close(gradient_of(power(stack), phases), 4 * gradient_of(power(exact), phases))


def test_the_result_may_be_changed_in_place_and_the_graph_reused(case):
    stack, exact, phases = case
    expected = gradient_of(lambda values: exact.beamformer(values).conj().imag.sum(), phases)
    value = stack.beamformer(phases).mul_(2).conj().imag.sum()
    for _ in range(2):
        close(torch.autograd.grad(value, phases, retain_graph=True)[0], 2 * expected)


def test_phases_need_not_be_contiguous(case):
    stack, _, phases = case
    strided = phases.detach().mT.contiguous().mT
    assert torch.equal(stack.beamformer(strided), stack.beamformer(phases))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_nan_stays_in_its_lane(case, bad):
    stack, _, phases = case
    spoilt, others = phases.detach().index_fill(0, torch.tensor(2), bad), [0, 1, 3, 4]
    upstream = torch.randn(5, 12, 2, dtype=torch.cfloat)
    results = (value_and_gradient(stack, each, upstream) for each in (spoilt, phases))
    for found, expected in zip(*results, strict=True):
        assert found[2].isnan().all()
        assert torch.equal(found[others], expected[others])


def test_a_pickle_needs_neither_the_kernels_nor_an_engine(case):
    stack, _, phases = case
    expected = stack.beamformer(phases)
    del stack.engine  # as in a stack from before there was a choice
    saved = pickle.dumps(stack)
    assert b"kernels" not in saved
    assert torch.equal(pickle.loads(saved).beamformer(phases), expected)
