"""``simtorch.optimize`` with ``receivers`` and ``Powers``."""

import pickle

import numpy as np
import pytest
import reference
import torch

from simtorch import InputError, Powers, SIMStack, Status, optimize, solve
from simtorch.channels import Rayleigh
from simtorch.metrics import power_gains, rates

STACK = SIMStack()
H = Rayleigh().sample(STACK.geometry, 4, 8, seed=0)
G = H * 10 ** (105 / 20)
SHARES = {"shares": Powers(4)}


def sum_rate(Y, rows, shares):
    return -rates(power_gains(Y), shares, 1.0).sum(-1)


@pytest.mark.parametrize(("bits", "effort", "share"), [(8, 1, 0.99), (1, 1, 0.96)])
def test_an_own_sum_rate_is_as_good_as_the_built_in_one(bits, effort, share):
    best = optimize(STACK, sum_rate, 8, receivers=G, variables=SHARES, bits=bits, effort=effort)
    shares = best.variables["shares"]
    built_in = solve(STACK, H, "sum_rate", bits=bits, effort=effort).rates.sum(-1)
    assert -best.loss.mean() > share * built_in.mean()
    np.testing.assert_allclose(shares.sum(-1), 1, rtol=1e-6)
    expected = reference.rates(H, best.phases, 0.01 * shares.double()).sum(-1)
    np.testing.assert_allclose(-best.loss, expected, rtol=1e-4)


def test_the_number_of_problems_is_that_of_the_receivers():
    options = {"variables": SHARES, "effort": 0.01}
    assert optimize(STACK, sum_rate, receivers=G, **options).loss.shape == (8,)
    assert optimize(STACK, sum_rate, receivers=G[0], **options).loss.shape == (1,)
    band = {"frequencies_hz": [27.9e9, 28.1e9], "effort": 0.01}
    found = optimize(STACK, lambda Y, _: -power_gains(Y).sum((1, 2, 3)), receivers=G[:2], **band)
    assert found.loss.shape == (1,)


def test_a_precoder_that_starts_diagonal_does_not_pass_for_a_loss_of_the_gains():
    def loss(Y, rows, precoder):
        return sum_rate(Y @ precoder / precoder.norm(dim=(1, 2), keepdim=True), rows, torch.ones(4))

    start = {"precoder": torch.eye(4, dtype=torch.cfloat).expand(8, 4, 4)}
    assert "pass only" in optimize(STACK, loss, receivers=G, variables=start, effort=0.01).engine


def test_all_chunks_get_the_same_method():
    def loss(Y, rows, shares):
        return sum_rate(Y, rows, shares) + (rows == 0) * Y[:, 0, 0].angle().square()

    best = optimize(STACK, loss, receivers=G, variables=SHARES, effort=0.01, chunk_size=4)
    assert "pass only" in best.engine


def test_a_loss_without_a_slope_is_named_and_has_not_converged():
    def loss(Y, rows, shares):
        return -(rates(power_gains(Y), shares, 1.0) - 20).relu().sum(-1)

    with pytest.warns(UserWarning, match="8 of 8 problems is flat at the start"):
        best = optimize(STACK, loss, receivers=G, variables=SHARES, effort=0.01)
    assert (best.status == Status.STEP_LIMIT).all()


def test_an_own_sum_rate_of_many_users_chooses_whom_to_serve():
    stack = SIMStack(antennas=8)
    channels = Rayleigh().sample(stack.geometry, 8, 8, seed=0)
    options = {"receivers": channels * 10 ** (105 / 20), "variables": {"shares": Powers(8)}}
    built_in = solve(stack, channels, "sum_rate").rates.sum(-1)
    assert -optimize(stack, sum_rate, 8, **options).loss.mean() > 0.98 * built_in.mean()


@pytest.mark.parametrize("start", [Powers(4), torch.zeros(8, 4)])
def test_powers_do_not_collapse_in_a_loss_of_the_beamformer_either(start):
    def loss(V, rows, x, noise):
        shares = x if isinstance(start, Powers) else x.softmax(-1)
        return sum_rate(G[rows] @ V / noise[:, None, None].sqrt(), rows, shares)

    best = optimize(STACK, loss, 8, variables={"x": start}, headroom_db=25, effort=0.25, bits=None)
    assert -best.loss.mean() > 34


def test_more_receivers_than_streams_and_one_set_of_them_for_all():
    """One layer and one antenna: the phases align for one receiver, or spare the other."""
    stack, receivers = SIMStack(1, 16, 1), 30 * torch.randn(2, 16, dtype=torch.cdouble)
    weights = torch.tensor([0.0, 100.0])

    def loss(Y, rows):
        wanted, overheard = power_gains(Y[..., 0]).T
        return (1 + weights[rows] * overheard).log() - wanted.log()

    best = optimize(stack, loss, 2, receivers=receivers, bits=None)
    heard = power_gains(receivers @ stack.double().beamformer(best.phases))[..., 0].detach()
    aligned = (abs(receivers[0].numpy()) @ abs(reference.matrices(1, 4, 1)[1][:, 0])) ** 2
    assert heard[0, 0] == pytest.approx(aligned, rel=1e-4)
    assert heard[1, 0] > 0.7 * aligned > 1e4 * heard[1, 1]
    assert best.status[0] == Status.CONVERGED


def test_a_loss_that_needs_the_phases_of_y_is_minimised_too():
    target = (G[:2] @ STACK.beamformer(0.3 * torch.randn(4, 36))).detach()

    def loss(Y, rows):
        return power_gains(Y - target[rows]).sum((1, 2)) / power_gains(target[rows]).sum((1, 2))

    best = optimize(STACK, loss, 2, receivers=G[:2], headroom_db=0, bits=None, effort=0.3)
    assert (best.loss < 1e-4).all()
    assert best.engine.startswith("compiled pass only")


def test_a_band_has_shares_for_each_subcarrier():
    band = STACK.geometry.subcarriers_hz(400e6, 3)
    wide = Rayleigh(delay_spread_s=1e-9).sample(STACK.geometry, 4, 4, seed=0, frequencies_hz=band)
    given = {"receivers": wide * 10**5.25 * 3**0.5, "variables": {"shares": Powers(3, 4)}}
    best = optimize(
        STACK, lambda *a, **k: sum_rate(*a, **k).mean(1), 4, frequencies_hz=band, **given
    )
    np.testing.assert_allclose(best.variables["shares"].sum((1, 2)), 1, rtol=1e-6)
    built_in = solve(STACK, wide, "sum_rate", frequencies_hz=band).rates.sum(-1)
    assert -best.loss.mean() > 0.97 * built_in.mean()


@pytest.mark.parametrize("variables", [None, SHARES])
def test_a_warm_start_keeps_its_powers_as_shares_and_is_never_made_worse(variables):
    first = optimize(STACK, sum_rate, 8, receivers=G, variables=SHARES, bits=3, effort=0.2)
    first = pickle.loads(pickle.dumps(first))
    options = {"variables": variables, "warm_start": first, "bits": 3, "effort": 0.01}
    again = optimize(STACK, sum_rate, 8, receivers=G, **options)
    assert (again.loss < first.loss + 1e-3).all()
    np.testing.assert_allclose(again.variables["shares"].sum(-1), 1, rtol=1e-6)


def test_a_nan_in_the_receivers_fails_only_its_own_problem():
    options, spoilt = {"variables": SHARES, "effort": 0.05}, G.clone()
    spoilt[1, 2, 3] = torch.nan
    with pytest.warns(UserWarning, match="1 of 8"):
        best = optimize(STACK, sum_rate, 8, receivers=spoilt, **options)
    clean = optimize(STACK, sum_rate, 8, receivers=G, **options)
    assert best.status[1] == Status.FAILED
    assert torch.equal(best.phases[2:], clean.phases[2:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"receivers": G.mT}, r"\[B, R, M\] = \[8, R, 36\]"),
        ({"problems": 3}, r"for problems=3.*got \[8, 4, 36\]"),
        ({"frequencies_hz": [27e9, 29e9]}, r"\[B, F, R, M\]"),
        ({"stack": [STACK, STACK]}, "for one stack"),
        ({"loss": lambda Y, rows, shares, noise: Y}, "It gets Y, rows.*no noise"),
        ({"loss": lambda Y, rows, shares: G[rows] @ Y}, r"Y is torch.complex64 \[n, R, N\]"),
        ({"loss": lambda Y, rows, shares: shares[:, 0]}, "no gradient in Y"),
        ({"variables": {"shares": Powers}}, r"Powers\(K\)"),
    ],
)
def test_slips_are_named(arguments, message):
    usual = {"stack": STACK, "loss": sum_rate, "problems": 8, "receivers": G, "variables": SHARES}
    with pytest.raises(InputError, match=message):
        optimize(**usual | arguments)


@pytest.mark.parametrize("shape", [(), (0,), (2.5,), (3, -1)])
def test_powers_need_a_size(shape):
    with pytest.raises(InputError, match="size of Powers"):
        Powers(*shape)
