"""What must hold between the searches' mean results, on random scenarios and on hard ones."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scenarios import goal_objective

from simtorch import SIMStack, Status, solve
from simtorch.channels import Rayleigh
from simtorch.optim import BatchedLBFGS

pytestmark = pytest.mark.filterwarnings("ignore:A mean SNR", "ignore:.*did not reach the rates")
SLACK = 0.98
SCHEMES = st.sampled_from(["joint", "sum_rate"])


@st.composite
def scenarios(draw):
    """A stack, channels with users up to 20 dB apart beyond their path loss, and a power."""
    users, seed = draw(st.integers(2, 4)), draw(st.integers(0, 999))
    stack = SIMStack(draw(st.integers(1, 4)), draw(st.sampled_from([16, 25, 36])), users)
    spread = 10 ** -torch.rand(users, 1, generator=torch.Generator().manual_seed(seed))
    channels = spread * Rayleigh().sample(stack.geometry, users, 16, seed=seed)
    return stack, channels, draw(st.sampled_from([0, 15, 30]))


def mean(stack, channels, scheme="joint", **options):
    found = solve(stack, channels, scheme, **options)
    return float((found.rates.sum(-1) if scheme == "sum_rate" else found.min_rate).mean())


def paper(count, users=4, seed=0, **options):
    stack = SIMStack(antennas=users, **options)
    return stack, Rayleigh().sample(stack.geometry, users, count, seed=seed)


@pytest.mark.slow
@settings(max_examples=12)
@given(scenarios(), SCHEMES, st.sampled_from([3, 8]), st.sampled_from([3, 30]), st.integers(0, 3))
def test_a_stronger_user_never_harms(scenario, scheme, bits, amplitude, user):
    stack, channels, dbm = scenario
    stronger, options = channels.clone(), {"bits": bits, "power_dbm": dbm}
    stronger[:, user % channels.shape[1]] *= amplitude
    assert mean(stack, stronger, scheme, **options) > SLACK * mean(
        stack, channels, scheme, **options
    )


@settings(max_examples=10)
@given(scenarios(), SCHEMES, st.sampled_from([4, 8, None]))
def test_more_power_or_a_precoder_never_harms(scenario, scheme, bits):
    stack, channels, dbm = scenario
    least = SLACK * mean(stack, channels, scheme, bits=bits, power_dbm=dbm)
    assert mean(stack, channels, scheme, bits=bits, power_dbm=dbm + 20) > least
    assert mean(stack, channels, scheme, bits=bits, power_dbm=dbm, precoder="digital") > least


@settings(max_examples=5)
@given(scenarios(), SCHEMES)
def test_more_bits_never_harm(scenario, scheme):
    stack, channels, dbm = scenario
    found = [mean(stack, channels, scheme, bits=b, power_dbm=dbm) for b in (1, 2, 3, 5, 6, 8, None)]
    assert all(finer > SLACK * coarser for coarser, finer in itertools.combinations(found, 2))


@settings(max_examples=6)
@given(scenarios(), SCHEMES)
def test_a_looser_limit_never_harms(scenario, scheme):
    stack, channels, dbm = scenario
    options = {"direction": "uplink", "power_dbm": dbm}
    least = SLACK * mean(stack, channels, scheme, user_power_dbm="equal", **options)
    one_looser = [dbm + 10] + [dbm] * (channels.shape[1] - 1)
    assert mean(stack, channels, scheme, **options) > least
    assert mean(stack, channels, scheme, user_power_dbm=one_looser, **options) > least


@settings(max_examples=6)
@given(scenarios())
def test_no_fixed_subset_of_the_users_beats_the_sum_rate(scenario):
    stack, channels, dbm = scenario
    subsets = torch.tensor(list(itertools.product([0, 1], repeat=channels.shape[1]))[1:])
    found = solve(stack, subsets[:, None, :, None] * channels, "sum_rate", power_dbm=dbm)
    *others, everyone = found.rates.sum(-1).mean(1).tolist()
    assert everyone > 0.99 * max(others)  # a subset alone has more starts, and so more luck


@pytest.mark.parametrize(("users", "dbm"), [(10, 10), (8, 30)])
def test_nor_does_every_other_one_of_many_users(users, dbm):
    stack, channels = paper(8, users)
    every_other = channels * (torch.arange(users) % 2 == 0)[:, None]
    options = {"scheme": "sum_rate", "power_dbm": dbm}
    assert mean(stack, channels, **options) > mean(stack, every_other, **options)


@pytest.mark.parametrize(("users", "bits"), [(8, 8), (4, 1)])
def test_even_a_low_effort_chooses_whom_to_serve(users, bits):
    stack, channels = paper(16, users)
    options = {"scheme": "sum_rate", "bits": bits}
    assert mean(stack, channels, effort=0.1, **options) > 0.88 * mean(stack, channels, **options)


@pytest.mark.parametrize("bits", [8, 1])
def test_behind_a_precoder_other_goals_are_as_good_as_hybrid(bits):
    stack, channels = paper(16)
    hybrid, options = (
        mean(stack, channels, "hybrid", bits=bits),
        {"precoder": "digital", "bits": bits},
    )
    own = mean(stack, channels, "maximize", objective=lambda rates: rates.amin(-1), **options)
    # With the whole budget for each user, the uplink can do all that it can with one for all.
    uplink = mean(stack, channels, "uplink", user_power_dbm=10, **options)
    assert min(own, uplink) > 0.96 * hybrid


def test_at_one_bit_a_band_with_a_precoder_is_as_good_as_its_carriers_phases():
    stack = SIMStack()
    band = {"frequencies_hz": stack.geometry.subcarriers_hz(400e6, 4)}
    channels = Rayleigh().sample(stack.geometry, 4, 8, seed=0, **band)
    carrier = mean(stack, channels, "carrier", precoder="digital", refit=True, bits=1, **band)
    assert mean(stack, channels, "hybrid", bits=1, **band) > SLACK * carrier


def test_identical_users_take_different_subcarriers():
    stack = SIMStack()
    band = stack.geometry.subcarriers_hz(400e6, 4)
    channels = Rayleigh().sample(stack.geometry, 4, 4, seed=0, frequencies_hz=band)
    channels[:, :, 1] = channels[:, :, 0]
    joint, hybrid = (mean(stack, channels, s, frequencies_hz=band) for s in ("joint", "hybrid"))
    assert hybrid > joint > 6  # on the same subcarriers, they could not pass 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stack", "options"),
    [
        ({}, {"scheme": "uplink", "user_power_dbm": 10}),
        ({}, {"scheme": "maximize", "objective": lambda rates: rates.amin(-1)}),
        ({"return_loss_db": 100}, {}),
        ({"propagation": "fft"}, {}),
        ({"engine": "torch"}, {}),
    ],
)
def test_one_bit_is_as_good_off_the_papers_path(stack, options):
    plain, channels = paper(24)
    expected = mean(plain, channels, bits=1, effort=0.25)
    assert mean(SIMStack(**stack), channels, bits=1, effort=0.25, **options) > 0.92 * expected


@pytest.mark.parametrize(("bits", "least"), [(2, 5), (1, 3.5)])
def test_a_penalty_on_low_rates_keeps_every_user_on_a_coarse_grid(bits, least):
    def objective(rates):
        return rates.sum(-1) - 10 * (least - rates).relu().sum(-1)

    found = solve(*paper(8), "maximize", objective=objective, bits=bits)
    assert (found.min_rate > least - 0.5).all()


def test_the_least_power_reaches_at_one_bit_what_joint_does():
    stack, channels = paper(8)
    assert (solve(stack, channels, bits=1).min_rate > 4.3).all()
    assert (
        solve(stack, channels, "min_power", bits=1, rate=4.3).status != Status.UNREACHABLE
    ).all()


@pytest.mark.parametrize("sharpness", [None, 20])
def test_an_own_minimum_is_as_good_as_the_built_in_one(sharpness):
    def objective(rates):
        return -(-sharpness * rates).logsumexp(-1) if sharpness else rates.amin(-1)

    stack, channels = paper(16)
    assert mean(stack, channels, "maximize", objective=objective) > SLACK * mean(stack, channels)


@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
@pytest.mark.parametrize("dbm", [-10, 10])
def test_what_has_converged_has_no_gradient_left(scheme, dbm):
    stack, channels = paper(16, layers=2, elements=16)
    channels[:, 0] *= 17
    options = {"bits": None, "power_dbm": dbm}
    assert (solve(stack, channels, scheme, effort=0.01, **options).status != 0).all()
    found = solve(stack, channels, scheme, effort=8, **options)
    converged = found.status == Status.CONVERGED
    assert converged.sum() > 3 or dbm > 0

    # Another method goes on from there: L-BFGS on autograd's gradient, in double precision.
    objective = goal_objective(stack.double(), channels * 10 ** ((dbm + 95) / 20), scheme)
    variables = objective.goal.variables_for(objective.problem.design_of(found), None) or {}

    def loss(rows, phases):
        seen = objective.seen(objective.observe(phases, objective.channels[rows]))
        return objective.loss(seen, rows, {name: v[rows] for name, v in variables.items()})

    optimizer = BatchedLBFGS([found.phases.clone().requires_grad_()], lr=1e-3)
    losses = [optimizer.step(loss) for _ in range(60)]
    assert ((losses[0] - losses[-1])[converged] < 0.005).all()


def test_nothing_on_a_coarse_grid_is_said_to_have_converged():
    assert (solve(*paper(4), bits=2, effort=0.1).status == Status.STEP_LIMIT).all()


@pytest.mark.parametrize("bits", [6, 8])
def test_rounding_after_a_long_search_costs_every_realisation_little(bits):
    stack, channels = paper(24, layers=8)
    smooth, rounded = (solve(stack, channels, effort=8, bits=b).min_rate for b in (None, bits))
    assert (smooth - rounded).max() < 0.05
