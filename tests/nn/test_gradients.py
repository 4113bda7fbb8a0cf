"""The torch path's gradients: right, and no loss of anything that autograd offers."""

import sys

import numpy as np
import pytest
import reference
import torch
from torch.autograd import gradcheck, gradgradcheck

from simtorch import SIMStack
from simtorch.channels import Rayleigh
from simtorch.metrics import power_gains, sinr, zeta
from simtorch.nn import FormulaLayer

STACKS = {
    "one layer": {"layers": 1, "elements": 4},
    "dense": {"layers": 3, "elements": 9},
    "rectangular": {"layers": 2, "shape": (8, 9)},
    "fft": {"layers": 3, "shape": (2, 3), "propagation": "fft"},
    "uneven": {"layers": 2, "shape": [(2, 3), (2, 2)], "gaps_wl": [1, 2]},
    "lossy": {"layers": 2, "elements": 4, "layer": FormulaLayer, "loss_db": [1, 2]},
}


def phases_for(stack, *batch):
    shape = (*batch, len(stack.layers), max(stack.geometry.sizes))
    return (6 * torch.rand(shape, dtype=torch.float64)).requires_grad_()


@pytest.mark.parametrize("options", STACKS.values(), ids=STACKS)
def test_derivatives_equal_finite_differences(options):
    stack = SIMStack(antennas=2, **options).double()
    phases = phases_for(stack, 2)
    checks = {"fast_mode": True, "check_batched_grad": True}
    assert gradcheck(stack.beamformer, phases, check_forward_ad=True, **checks)
    assert gradgradcheck(stack.beamformer, phases, **checks)


def lemma_terms(phases, vectors):
    """2 Im[exp(-j theta) w_j^H a b^H x x^H G w_j] as [l, m, x, j], and x^H G w_j."""
    between, feed = reference.matrices(len(phases), 3, 2)
    shifts = [np.diag(np.exp(1j * row)) for row in phases]
    effective, terms = vectors.conj() @ reference.beamformer(phases, 2), []
    for layer, row in enumerate(phases):
        before = after = np.eye(9)
        for shift in shifts[:layer]:
            before = between @ shift @ before
        for shift in shifts[layer + 1 :]:
            after = shift @ between @ after
        product = np.einsum(
            "m,mj,mx,xj->mxj",
            np.exp(-1j * row),
            (before @ feed).conj(),
            after.conj().T @ vectors.T,
            effective,
        )
        terms.append(2 * product.imag)
    return np.array(terms), effective


def test_autograd_equals_lemma_one():
    stack, weights, power = SIMStack(3, 9, 2).double(), np.array([0.3, 0.7]), np.array([0.01, 0.02])
    phases, channels = (
        phases_for(stack),
        Rayleigh().sample(stack.geometry, 2, 1, seed=0, dtype=torch.cdouble)[0],
    )
    gamma = sinr(power_gains(channels @ stack.beamformer(phases)), torch.tensor(power), 1e-12)
    (found,) = torch.autograd.grad(gamma @ torch.tensor(weights), phases)

    delta, effective = lemma_terms(phases.detach().numpy(), channels.numpy().conj())
    expected = 0
    for k, j in [(0, 1), (1, 0)]:
        omega = 1 / (abs(effective[k, j]) ** 2 * power[j] + 1e-12)
        bracket = power[k] * delta[..., k, k] - gamma[k].item() * power[j] * delta[..., k, j]
        expected = expected + weights[k] * omega * bracket
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_autograd_equals_lemma_two():
    stack, power = SIMStack(3, 9, 2).double(), np.array([0.01, 0.02])
    phases, covariance = phases_for(stack), Rayleigh().covariance(stack.geometry, 2)
    (found,) = torch.autograd.grad(
        zeta(covariance(stack.beamformer(phases)), torch.tensor(power)), phases
    )

    rho, vectors = np.linalg.eigh(reference.correlation(reference.atoms(3, 3)))
    terms, effective = lemma_terms(phases.detach().numpy(), vectors.T)
    c, gains = np.einsum("i,lmik->lmk", rho, terms), rho @ abs(effective) ** 2
    expected = (-c / (reference.path_gains(2) * power * gains**2)).sum(-1)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.fixture(params=["dense", "fft"])
def case(request):
    """A scalar function of the phases, a batch of them, and its gradient there."""
    stack = SIMStack(antennas=2, **STACKS[request.param]).double()
    phases = phases_for(stack, 3)

    def function(values):
        return stack.beamformer(values)[..., 1:, :].sum((-2, -1)).abs().sum()

    return stack, function, phases, torch.autograd.grad(function(phases), phases)[0]


def test_vmap_and_grad(case):
    _, function, phases, gradient = case
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(function))(phases), gradient)


@pytest.mark.filterwarnings("ignore")
def test_compiles_as_one_graph(case):
    _, function, phases, gradient = case
    torch.compiler.reset()
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(torch.autograd.grad(compiled(phases), phases)[0], gradient)


def test_hooks_are_called_and_obeyed(case):
    stack, function, phases, gradient = case
    stack.layers[1].register_forward_hook(lambda layer, inputs, field: 2 * field)
    torch.testing.assert_close(torch.autograd.grad(function(phases), phases)[0], 2 * gradient)


def test_the_result_may_be_changed_in_place_and_the_graph_reused(case):
    stack, _, phases, gradient = case
    value = stack.beamformer(phases).mul_(2)[..., 1:, :].sum((-2, -1)).abs().sum()
    for _ in range(2):
        torch.testing.assert_close(
            torch.autograd.grad(value, phases, retain_graph=True)[0], 2 * gradient
        )


def _train_replica(rank, meeting, signals):
    torch.distributed.init_process_group("gloo", f"file://{meeting}", rank=rank, world_size=2)
    model = torch.nn.parallel.DistributedDataParallel(SIMStack(2, 9, 2))
    for _ in range(2):
        model(signals[rank]).sum(-1).abs().mean().backward()
    torch.save([parameter.grad for parameter in model.parameters()], f"{meeting}.{rank}")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_distributed_replicas_share_the_gradient_of_the_whole_batch(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    signals, stack = torch.randn(2, 5, 2, dtype=torch.cfloat), SIMStack(2, 9, 2)
    torch.multiprocessing.spawn(_train_replica, (tmp_path / "meeting", signals), nprocs=2)
    expected = torch.autograd.grad(
        2 * stack(signals).sum(-1).abs().mean(), list(stack.parameters())
    )
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"meeting.{rank}"), list(expected))
