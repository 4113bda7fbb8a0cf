"""``Tracker`` on moving channels, against ``solve`` and the NumPy model."""

import threading
from functools import partial

import numpy as np
import pytest
import reference
import torch
from scenarios import VARACTOR

from simtorch import InputError, MetasurfaceLayer, SIMStack, Status, Tracker, solve
from simtorch.channels import Rayleigh
from simtorch.kernels import calls, threads
from simtorch.metrics import power_gains, rates
from simtorch.nn import StateLayer, quantize

STACK = SIMStack()


def moving(count, steps, correlation=0.99, stack=STACK):
    users = stack.geometry.antennas
    fresh = (
        Rayleigh().sample(stack.geometry, users, steps * count, seed=0).unflatten(0, (steps, -1))
    )
    for step in range(1, steps):
        fresh[step] = correlation * fresh[step - 1] + (1 - correlation**2) ** 0.5 * fresh[step]
    return fresh


def followed(channels, *arguments, stack=STACK, **options):
    tracker = Tracker(stack, *arguments, **options)
    return [tracker.step(each) for each in channels]


@pytest.mark.parametrize(
    ("bits", "share"), [(None, 0.97), (8, 0.96), (4, 0.94), (2, 0.88), (1, 0.8)]
)
def test_it_keeps_most_of_what_a_whole_search_finds(bits, share):
    channels = moving(8, 30)
    last = followed(channels, bits=bits)[-1]
    assert last.min_rate.mean() > share * solve(STACK, channels[-1], bits=bits).min_rate.mean()
    torch.testing.assert_close(quantize(last.phases, bits), last.phases)
    np.testing.assert_allclose(last.power_w.sum(-1), 0.01)
    expected = reference.rates(channels[-1], last.phases, last.power_w)
    np.testing.assert_allclose(last.rates, expected, rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{"power_dbm": 30}, {"scheme": "maximize", "objective": lambda r: r.amin(-1)}]
)
def test_the_first_call_is_the_whole_search_and_the_next_keeps_most_of_it(options):
    channels, tracker = moving(8, 1)[0], Tracker(STACK, **options)
    whole = solve(STACK, channels, **options).min_rate
    torch.testing.assert_close(tracker.step(channels).min_rate, whole, rtol=0.01, atol=0)
    assert tracker.step(channels).min_rate.mean() > 0.93 * whole.mean()


def test_the_least_power_reaches_its_rates():
    for step in followed(moving(8, 3), scheme="min_power"):
        assert (step.rates >= 3).all()
        assert (step.status != Status.UNREACHABLE).all()


def test_a_channel_of_zeros_has_no_rate_and_has_not_failed():
    channels = moving(2, 3)
    channels[:, 0] = 0
    for step in followed(channels):
        assert step.min_rate[0] == 0
        assert (step.status != Status.FAILED).all()


@pytest.mark.parametrize(
    ("scheme", "options", "hardware"),
    [
        ("hybrid", {}, {}),
        ("sum_rate", {}, {}),
        ("uplink", {"user_power_dbm": [0, 3, 6]}, {}),
        ("robust", {}, {}),
        ("min_power", {}, {}),
        ("energy_efficiency", {}, {}),
        ("maximize", {"objective": lambda each: each.log().sum(-1)}, {}),
        ("joint", {"weights": [1, 2, 4], "power_dbm": 0, "gain_dbi": 0}, {}),
        ("joint", {"engine": "torch"}, {}),
        ("joint", {}, {"return_loss_db": 15}),
        ("joint", {}, {"layer": partial(StateLayer, atom=VARACTOR)}),
    ],
)
def test_it_follows_any_goal_on_any_hardware(scheme, options, hardware):
    stack = SIMStack(3, 25, 3, **hardware)
    channels = moving(4, 8, stack=stack)
    last = followed(channels, scheme, stack=stack, **options)[-1]
    whole = solve(stack, channels[-1], scheme, **options)
    assert last.rates.sum() > 0.93 * whole.rates.sum()
    assert last.power_w.sum() < 1.3 * whole.power_w.sum()
    assert (last.states is None) == (whole.states is None)
    assert (last.bits_per_joule is None) == (whole.bits_per_joule is None)
    received = channels[-1].cdouble() @ stack.double().beamformer(last.phases).detach()
    gains = power_gains(received if last.precoder is None else received @ last.precoder)
    expected = rates(gains.mT if last.uplink else gains, last.radiated_w, 1e-12)
    np.testing.assert_allclose(last.rates, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_it_follows_a_band(subcarriers):
    band = STACK.geometry.subcarriers_hz(100e6, subcarriers)
    channels = moving(2, 6)[:, :, None].expand(-1, -1, subcarriers, -1, -1)
    last = followed(channels, frequencies_hz=band)[-1]
    whole = solve(STACK, channels[-1], frequencies_hz=band)
    assert last.power_w.shape == whole.power_w.shape
    assert last.min_rate.mean() > 0.95 * whole.min_rate.mean()


@pytest.mark.parametrize(("scheme", "bits"), [("joint", 8), ("joint", 2), ("uplink", 8)])
@pytest.mark.parametrize("event", ["jump", "nan", "huge", "blocked", "first nan"])
def test_it_recovers_by_itself_and_no_other_channel_notices(event, scheme, bits, recwarn):
    clean = moving(3, 6)
    channels = clean.clone()
    if event == "jump":
        channels[3:, 1] = clean[3:, 1].flip(-1)
    elif event == "blocked":
        channels[3, 1, 2] = 0
    else:
        channels[0 if event == "first nan" else 3, 1, 2] *= 1e20 if event == "huge" else torch.nan
    options = {"bits": bits, "effort": 0.3}
    found, expected = followed(channels, scheme, **options), followed(clean, scheme, **options)
    failed = [each for each in found if each.status[1] == Status.FAILED]
    assert len(failed) == (event not in ("jump", "blocked"))
    assert all(not each.power_w[1].any() and not each.rates[1].any() for each in failed)
    assert sum("hold NaN" in str(each.message) for each in recwarn) == len(failed)
    for step in 3 + (event != "jump"), 5:
        assert found[step].min_rate[1] > 0.85 * expected[step].min_rate[1]
    assert torch.equal(found[-1].phases[[0, 2]], expected[-1].phases[[0, 2]])


def test_one_channel_has_no_batch_axis_and_no_later_step_changes_its_solution():
    tracker, channels = Tracker(STACK), moving(1, 3)[:, 0].numpy()
    with torch.inference_mode():
        first = tracker.step(channels[0])
    kept = first.phases.clone()
    assert tracker.step(channels[1]).power_w.shape == (4,)
    assert torch.equal(first.phases, kept)
    assert kept.shape == (4, 36)


def test_after_the_first_step_it_makes_no_workspace_and_it_never_starts_a_thread(monkeypatch):
    channels, tracker = moving(64, 3), Tracker(STACK, steps=20)
    monkeypatch.setattr(threading.Thread, "start", None)
    with threads.using(4):
        tracker.step(channels[0])
        monkeypatch.setattr(calls.SearchKernels, "_link", None)
        assert tracker.step(channels[1]).min_rate.mean() > 8


class Coupled(MetasurfaceLayer):
    def forward(self, field):
        return super().forward(field.roll(1, -1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheme": "gp_gda"}, "cannot follow the scheme"),
        ({"scheme": "carrier"}, "cannot follow the scheme"),
        ({"warm_start": torch.zeros(4, 36)}, "Leave warm_start out"),
        ({"steps": 0}, "steps"),
        ({"efort": 1}, "efort"),
        ({"stack": SIMStack(layer=Coupled)}, "only override response"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        Tracker(**{"stack": STACK} | arguments)


def test_another_shape_needs_a_reset():
    tracker, (channels,) = Tracker(STACK), moving(2, 1)
    with pytest.raises(InputError, match="M=36"):
        tracker.step(channels.mT)
    tracker.step(channels)
    with pytest.raises(InputError, match=r"reset\(\)"):
        tracker.step(channels[0])
    tracker.reset()
    assert tracker.step(channels[0]).min_rate > 7
