"""The compiled losses and their gradients, against plain formulas in double precision."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenarios import VARACTOR, observed

from simtorch import MetasurfaceLayer, SIMStack
from simtorch.kernels import calls
from simtorch.kernels.hardware import Hardware
from simtorch.nn import StateLayer
from simtorch.nn.propagation import Propagation
from simtorch.power.closed_form import max_min_power
from simtorch.power.precoding import best_beams, with_leaks

ROWS, ATOMS = 3, 15


def max_min(received, weights, _):
    """The logarithm of the Perron root, by LAPACK."""
    gains = received.abs().square()
    wanted = gains.diagonal(dim1=-2, dim2=-1)
    matrix = (weights / wanted)[..., None] * (1 + gains - wanted.diag_embed())
    return torch.linalg.eigvals(matrix).abs().amax(-1).log()


def precoded_max_min(received, weights, _, rounds=1):
    """The kernels balance the uplink's SINRs once, and then hold the beams constant."""
    beams = best_beams(received, lambda gains: max_min_power(gains, 1, 1, weights), rounds)
    return max_min(received @ beams, weights, None)


def sum_rate(received, _, logits):
    heard = received.abs().square() * logits.softmax(-1)[:, None]
    total = 1 + heard.sum(-1)
    return -(total / (total - heard.diagonal(dim1=-2, dim2=-1))).log().sum(-1).log()


def kernels_for(propagation, name, weights, streams, **options):
    hardware, kind = propagation.hardware(streams, propagation.grid(None)), name.split("precoded_")
    return calls.SearchKernels(hardware, kind[-1], weights, precoded=len(kind) > 1, **options)


def arguments(kind, users, streams, **options):
    stack = SIMStack(2, shape=(3, 5), antennas=streams, **options)
    weights = torch.ones(users) if kind == "sum_rate" else 0.5 + torch.rand(users) / 2
    search = kernels_for(Propagation(stack), kind, weights.double().numpy(), streams)
    channels = 10 * torch.randn(ROWS, users, ATOMS, dtype=torch.cfloat)
    return stack, search, channels, torch.randn(ROWS, search.size)


def assert_matches(found, expected, points, layer=MetasurfaceLayer):
    """To rounding error. The kernels' table of states has one slope for each small cell."""
    tolerance = 1e-4 if layer is MetasurfaceLayer else 1e-3
    (slopes,) = torch.autograd.grad(expected.sum(), points)
    missed = (slopes - torch.from_numpy(found.gradients)).norm(dim=1)
    np.testing.assert_allclose(found.losses, expected.detach(), atol=1e-4)
    assert (missed < tolerance * slopes.norm(dim=1)).all()


@pytest.mark.parametrize("goal", [max_min, sum_rate, precoded_max_min])
@given(users=st.integers(1, 7), spare=st.integers(1, 3), seed=st.integers(0, 99))
def test_losses_and_gradients(goal, users, spare, seed):
    torch.manual_seed(seed)
    streams = users + spare * (goal is precoded_max_min)
    stack, search, channels, points = arguments(goal.__name__, users, streams)
    found = search.score(
        channels.mT[:, None].contiguous().numpy(), points.numpy(), np.ones(ROWS), True
    )

    exact = points.double().requires_grad_()
    seen = channels.cdouble() @ stack.double().beamformer(exact[:, : 2 * ATOMS].view(ROWS, 2, -1))
    inputs = seen, torch.from_numpy(search.weights), exact[:, 2 * ATOMS :]
    np.testing.assert_allclose(
        found.received[:, 0], seen.detach(), atol=1e-5 * seen.abs().max().item()
    )
    assert_matches(found, goal(*inputs), exact)
    if goal is precoded_max_min:  # one round comes close to the optimum
        np.testing.assert_allclose(found.losses, goal(*inputs, rounds=50).detach(), atol=3e-2)


@pytest.mark.parametrize("goal", [max_min, sum_rate])
@pytest.mark.parametrize("variances", [(0, 0), (0.02, 0), (0, 0.03), (0.02, 0.03)])
@pytest.mark.parametrize("layer", [MetasurfaceLayer, partial(StateLayer, atom=VARACTOR)])
def test_losses_and_gradients_under_errors_and_with_states(goal, variances, layer):
    stack, ideal, channels, points = arguments(goal.__name__, 3, 3, layer=layer)
    search = replace(ideal, variances=variances)
    found = search.score(
        channels.mT[:, None].contiguous().numpy(), points.numpy(), np.ones(ROWS), True
    )

    exact = points.double().requires_grad_()
    phases = exact[:, : 2 * ATOMS].view(ROWS, 2, -1)
    gains, *spread = observed(stack, channels, phases, variances, sees_gains=True)
    gains = with_leaks(gains, *spread) if spread else gains
    expected = goal(gains.sqrt(), torch.from_numpy(search.weights), exact[:, 2 * ATOMS :])
    assert_matches(found, expected, exact, layer)


@pytest.mark.parametrize("kind", ["sum_rate", "least_rate", "precoded_least_rate"])
@pytest.mark.parametrize("layer", [MetasurfaceLayer, partial(StateLayer, atom=VARACTOR)])
def test_losses_and_gradients_in_a_band(kind, layer):
    stack, band = SIMStack(2, shape=(3, 5), antennas=3, layer=layer), (26e9, 27e9, 28e9, 29e9)
    search = kernels_for(Propagation(stack, band), kind, np.ones(3), 3, sharpness=5.0)
    channels = 10 * torch.randn(ROWS, 4, 3, ATOMS, dtype=torch.cfloat)
    points = torch.randn(ROWS, search.size)
    found = search.score(channels.mT.contiguous().numpy(), points.numpy(), np.ones(ROWS), True)

    exact = points.double().requires_grad_()
    phases, shares = (
        exact[:, : 2 * ATOMS].view(ROWS, 2, -1),
        (2 * exact[:, 2 * ATOMS :]).softmax(-1),
    )
    seen = channels.cdouble() @ stack.double().beamformer(phases, frequencies_hz=band)
    heard = seen.abs().square() * shares.view(ROWS, 4, 1, 3)
    nats = -(1 - heard.diagonal(dim1=-2, dim2=-1) / (1 + heard.sum(-1))).log()
    if kind.startswith("precoded"):  # the dual uplink's MMSE receivers
        weighted = seen * shares.view(ROWS, 4, 3, 1).sqrt()
        errors = torch.linalg.inv(torch.eye(3) + weighted @ weighted.mH)
        nats = -errors.diagonal(dim1=-2, dim2=-1).real.log()
    power = 1 if kind == "sum_rate" else -5
    expected = -(nats.sum(1) ** power).sum(-1).log() / power
    assert_matches(found, expected, exact, layer)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda receivers, points, noises: (receivers[:, 1:].copy(), points, noises),
        lambda receivers, points, noises: (receivers[1:], points, noises),
        lambda receivers, points, noises: (receivers.astype(complex), points, noises),
        lambda receivers, points, noises: (receivers, points[:, 1:].copy(), noises),
        lambda receivers, points, noises: (receivers, np.asfortranarray(points), noises),
        lambda receivers, points, noises: (receivers, points, noises[1:]),
    ],
)
def test_no_kernel_sees_a_wrong_shape(spoil):
    _, search, channels, points = arguments("max_min", 2, 2)
    spoilt = spoil(channels.mT[:, None].contiguous().numpy(), points.numpy(), np.ones(ROWS))
    with pytest.raises(ValueError, match="A kernel needs a contiguous"):
        search.score(*spoilt)
    with pytest.raises(ValueError, match="A kernel needs a contiguous"):
        search.descend(*spoilt, [(5, 0.0, 0, False)], 1.0, [5], print)


def test_no_kernel_sees_an_index_out_of_range():
    stack, search, channels, points = arguments("max_min", 2, 3)
    with pytest.raises(ValueError, match="2 users and 3 streams"):
        search.score(channels.mT[:, None].contiguous().numpy(), points.numpy(), np.ones(ROWS))
    parts = Propagation(stack).hardware(2)
    for hops, images in [(parts.hops + 1, parts.images), (parts.hops, parts.images + 1)]:
        with pytest.raises(ValueError, match="must point at"):
            Hardware(parts.feed, parts.blocks, hops, images, parts.table)
