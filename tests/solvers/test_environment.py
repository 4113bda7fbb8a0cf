"""A stack between a distant base station and the users, against NumPy and closed forms."""

import numpy as np
import pytest
import reference
import torch
from reference import BUDGET_W, NOISE_W

from simtorch import Errors, InputError, SIMStack, Status, plot, solve
from simtorch.channels import Environment
from simtorch.learning import as_scheme
from simtorch.metrics import digital_rate
from simtorch.solvers import references, schemes

STACK = SIMStack(2, 9, 2)
H, G, D = Environment().sample(STACK.geometry, 2, 3, seed=0, dtype=torch.cdouble)
LINK = {"incident": G, "direct": D}
OPTIONS = {
    schemes.PRECODER: {"precoder": "digital"},
    schemes.UPLINK: {"direction": "uplink"},
    schemes.USER_LIMITS: {"direction": "uplink", "user_power_dbm": [0, 5]},
    schemes.ERRORS: {"errors": Errors(5, 0.01, -20)},
    None: {},
}
NEEDED = {"maximize": {"objective": lambda rates: rates.amin(-1)}, "min_power": {"rate": 0.01}}
NEEDED |= {"gp_gda": {"rounds": 1, "steps": 3}}
CELLS = [
    (next(iter(family.schemes)), feature)
    for family in schemes.FAMILIES
    for feature in OPTIONS
    if "environment" in family.modes and (feature in family.features or not family.features)
    if bool(feature) == bool(family.features)
]


def true_rates(found, behind=H, incident=G, direct=D, hz=28e9, noise_w=NOISE_W):
    transfer = np.array([reference.through_layers(each, hz) for each in found.phases])
    effective = 10**0.25 * (direct.numpy() + behind.numpy() @ transfer @ incident.numpy())
    effective = effective if found.precoder is None else effective @ found.precoder.numpy()
    effective = effective.swapaxes(1, 2) if found.uplink else effective
    return np.log2(1 + reference.sinr(effective, found.power_w, noise_w))


@pytest.mark.parametrize(("name", "feature"), CELLS)
def test_each_scheme_gives_true_rates(name, feature):
    effort = {"effort": 0.01, "bits": None} if feature else {}
    found = solve(STACK, H, name, **LINK, **effort, **OPTIONS[feature], **NEEDED.get(name, {}))
    np.testing.assert_allclose(found.rates, true_rates(found), rtol=1e-5, atol=1e-9)
    assert found.mode == "environment"
    assert (found.rates.sum(-1) > 0).all()


@pytest.mark.parametrize(("atoms", "engine"), [(36, "auto"), (36, "torch"), (1024, "auto")])
def test_one_surface_brings_one_users_paths_into_phase_with_the_direct_link(atoms, engine):
    stack = SIMStack(1, atoms, loss_db=1)
    h, g, d = Environment(antennas=1, direct_loss_db=10).sample(stack.geometry, 1, 3, 1)
    amplitude = d.abs() + 10**-0.05 * h.abs() @ g.abs()
    found = solve(stack, h, incident=g, direct=d, bits=None, engine=engine)
    expected = (1 + amplitude.flatten().double() ** 2 * BUDGET_W / NOISE_W).log2()
    torch.testing.assert_close(found.min_rate, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("options", [{}, {"return_loss_db": 10}, {"loss_db": 2}])
def test_the_feed_as_the_incident_channel_is_the_usual_stack(options):
    stack = SIMStack(2, 9, 2, **options)
    feed = torch.from_numpy(reference.matrices(2, 3, 2)[1])
    usual, lit = (solve(stack, H, "equal_random", **given) for given in ({}, {"incident": feed}))
    torch.testing.assert_close(lit.rates, usual.rates, rtol=1e-5, atol=0)
    assert solve(stack, H, incident=feed).min_rate.mean() > 0.97 * solve(stack, H).min_rate.mean()


def test_a_band_has_its_own_three_channels_on_each_subcarrier():
    band = [27e9, 29e9]
    behind, incident, direct = (torch.stack([each, each.flip(0)], 1) for each in (H, G, D))
    found = solve(STACK, behind, incident=incident, direct=direct, frequencies_hz=band, effort=0.1)
    rates = []
    for f, hz in enumerate(band):
        transfer = np.array([reference.through_layers(each, hz) for each in found.phases])
        effective = direct[:, f].numpy() + behind[:, f].numpy() @ transfer @ incident[:, f].numpy()
        rates.append(np.log2(1 + reference.sinr(effective, found.radiated_w[:, f], NOISE_W / 2)))
    np.testing.assert_allclose(found.rates, np.mean(rates, 0), rtol=1e-5)


def test_the_reference_is_the_direct_link_alone_and_a_precoded_stack_passes_it():
    direct = references(STACK, H, **LINK)["direct"]
    torch.testing.assert_close(direct, digital_rate(D, BUDGET_W, NOISE_W))
    assert (solve(STACK, H, "hybrid", **LINK).min_rate > direct).all()
    nothing = solve(STACK, 0 * H, "hybrid", **LINK, effort=0.1)
    torch.testing.assert_close(nothing.min_rate, direct, atol=1e-3, rtol=0)
    assert references(STACK, H, incident=G)["direct"].tolist() == [0, 0, 0]


def test_dead_atoms_leave_the_direct_link():
    found = solve(STACK, H, **LINK, effort=0.1)
    dead = found.under_errors(STACK, H, Errors(dead_fraction=1), draws=1, **LINK)
    np.testing.assert_allclose(dead.rates, true_rates(found, 0 * H), rtol=1e-6)
    for forgetful in {}, {"incident": G}:
        with pytest.raises(InputError, match="any incident and direct"):
            found.under_errors(STACK, H, Errors(), **forgetful)


@pytest.mark.parametrize("name", LINK)
def test_a_bad_realisation_fails_alone(name):
    spoiled = LINK[name].clone()
    spoiled[1, 0, 0] = torch.nan
    with pytest.warns(UserWarning, match="1 of 3"):
        found = solve(STACK, H, effort=0.1, **LINK | {name: spoiled})
    assert (found.status == Status.FAILED).tolist() == [False, True, False]
    torch.testing.assert_close(found.rates[::2], solve(STACK, H, effort=0.1, **LINK).rates[::2])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"incident": G.mT}, r"incident must have shape \[3, M=9, N\]"),
        ({"incident": G[:2]}, r"got \[2, 9, 2\]"),
        ({"incident": G, "direct": D[..., :1]}, r"direct must have shape \[3, K=2, N=2\]"),
        ({"direct": D}, "direct needs incident"),
        ({"incident": G[..., :1]}, "only N=1"),
        ({"incident": G, "scheme": as_scheme(torch.nn.Identity())}, "maps one stack's H"),
        ({"incident": G, "scheme": "exhaustive"}, "With mode=environment, choose from"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        solve(STACK, H, **given)


def test_no_beam_is_drawn_from_antennas_that_take_no_part():
    found = solve(STACK, H, "equal_random", **LINK)
    assert len(plot.phases(STACK, found).images) == 2
    for call in (lambda: plot.beams(STACK, found), lambda: found.beam_pattern(STACK, [0])):
        with pytest.raises(InputError, match="own antennas do not light"):
            call()


def test_an_older_scheme_keeps_an_option_of_the_same_name():
    def scheme(problem, direct):
        assert direct == "mine"
        return problem.solution(problem.zero_phases(), problem.equal_shares())

    with pytest.warns(UserWarning, match="takes direct as an option"):
        assert solve(STACK, H, scheme, direct="mine").mode == "instantaneous"
