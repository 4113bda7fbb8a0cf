"""The compiled Gauss-Newton step and trials, against torch's and against plain formulas."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenarios import VARACTOR, goal_objective

from simtorch import Errors, MetasurfaceLayer, SIMStack
from simtorch.channels.draws import Draws
from simtorch.kernels import calls, settings
from simtorch.kernels.hardware import Hardware
from simtorch.nn import StateLayer
from simtorch.nn.imperfections import EstimateErrors
from simtorch.nn.propagation import Propagation
from simtorch.search.annealing import Trials
from simtorch.search.engines import CompiledEngine, CompiledSteps, TorchEngine
from simtorch.search.newton import Motion
from simtorch.search.newton_search import step_settings
from simtorch.solvers.problem import Link, Problem
from simtorch.solvers.schemes import make_scheme

ROWS = torch.arange(3)
STATES = partial(StateLayer, atom=VARACTOR)


def small(users, antennas=None, band=None, layer=MetasurfaceLayer, scheme="joint", **options):
    stack = SIMStack(3, shape=(3, 5), antennas=antennas or users, layer=layer)
    channels = 10 * torch.randn(3, *[len(band)] if band else [], users, 15, dtype=torch.cdouble)
    return goal_objective(stack, channels, scheme, band, **options), torch.randn(3, 3, 15)


def moved(kind, objective, phases, schedule, bits=None):
    """The change of the phases in some steps of that engine, and what it has reached."""
    engine = kind(objective, objective.topology.grid(bits))
    motion = Motion.at_rest(phases, int(np.prod(engine.shape)), 3.0)
    noises = torch.linspace(1, 3, engine.shape[1]).expand(3, len(schedule), -1)
    variables = {name: values.float() for name, values in objective.variables.items()}

    def slopes_at(observed):
        return objective.slopes(observed, ROWS, variables, noises[:, 0])

    channels = engine.arranged(objective.channels)
    for row in schedule:
        reached = engine.descend(motion, channels, row[None], slopes_at, noises[:, :1], None)
    return motion.phases.view_as(phases) - phases, reached


def assert_same_steps(objective, phases, tolerance=2e-3):
    schedule = step_settings(3)
    schedule[:, settings.MOMENTUM] = 0.5
    schedule[:, settings.TOLERANCE] = 1e-8
    expected, _ = moved(TorchEngine, objective, phases, schedule)
    for kind in CompiledSteps, CompiledEngine:
        missed = moved(kind, objective, phases, schedule)[0] - expected
        assert (missed.norm(dim=(1, 2)) < tolerance * expected.norm(dim=(1, 2))).all(), kind


@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
@given(users=st.integers(1, 7), spare=st.integers(0, 2), seed=st.integers(0, 99))
def test_all_engines_take_the_same_steps(scheme, users, spare, seed):
    torch.manual_seed(seed)
    weights = {} if scheme == "sum_rate" else {"weights": 0.5 + torch.rand(users)}
    antennas = users + spare * (scheme == "hybrid")
    assert_same_steps(*small(users, antennas, scheme=scheme, **weights))


@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
@pytest.mark.parametrize("errors", [None, Errors(8), Errors(0, 0, -15), Errors(8, 0.01, -15)])
@pytest.mark.parametrize("layer", [MetasurfaceLayer, STATES])
@pytest.mark.parametrize("band", [None, (26e9, 28e9, 29e9)])
def test_and_so_they_do_under_errors_with_states_and_in_a_band(scheme, errors, layer, band):
    # The kernels' table of states has one slope for each small cell.
    tolerance = 2e-3 if layer is MetasurfaceLayer else 2e-2
    assert_same_steps(*small(3, 3, band, layer, scheme, errors=errors), tolerance)


def on_link(kind, scheme, layer=MetasurfaceLayer, errors=None):
    """An objective for 3 users in a network, in the environment, or from an estimate."""
    stack, normal = SIMStack(2, shape=(3, 5), antennas=3, layer=layer), partial(torch.randn, 3)
    given, mode = {"channels": 10 * normal(3, 15, dtype=torch.cdouble)}, "instantaneous"
    if kind == "network":
        other = SIMStack(2, shape=(3, 5), antennas=3, layer=layer, gaps_wl=[1, 2], loss_db=1)
        given = {"channels": 5 * normal(2, 3, 15, dtype=torch.cdouble)}
        given, mode = given | {"access_points": (stack, other)}, kind
    elif kind == "environment":
        incident, direct = (normal(rows, 4, dtype=torch.cdouble) for rows in (15, 3))
        stack = SIMStack(2, shape=(3, 5), layer=layer, loss_db=2)
        given, mode = given | {"incident": incident / 9, "direct": direct}, kind
    else:
        root = normal(15, 15, dtype=torch.cdouble) / Link().snr ** 0.5
        errors = EstimateErrors(**vars(errors or Errors()), covariance=root @ root.mH)
    problem = Problem(stack=stack, link=Link(), bits=None, draws=Draws(0, range(3)), **given)
    made = make_scheme(mode, scheme, {"errors": errors})
    objective = made.objective_for(*made.limited(problem))
    return objective, torch.randn_like(objective.topology.zero_phases(3))


@pytest.mark.parametrize("kind", ["network", "environment", "estimate"])
@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
@pytest.mark.parametrize(
    ("layer", "errors"), [(MetasurfaceLayer, None), (STATES, Errors(8, 0, -15))]
)
def test_and_on_every_kind_of_link(kind, scheme, layer, errors):
    assert_same_steps(*on_link(kind, scheme, layer, errors), 2e-3 if errors is None else 2e-2)


@pytest.mark.parametrize("engine", [TorchEngine, CompiledSteps, CompiledEngine])
@pytest.mark.parametrize("kind", ["network", "environment"])
@pytest.mark.parametrize("scheme", ["joint", "hybrid"])
def test_cold_trials_lower_the_loss_on_those_links(engine, kind, scheme):
    objective, phases = on_link(kind, scheme)
    engine, noises = engine(objective, objective.topology.grid(4)), torch.ones(3, 1, 3)
    phases = engine.grid.nearest(phases)
    variables = {name: values.float() for name, values in objective.variables.items()}
    slopes_at = partial(objective.slopes, rows=ROWS, variables=variables, noises=noises[:, 0])
    before = slopes_at(objective.observe(phases, objective.channels)).loss
    seeds, heat = 1e6 * (1 + ROWS[:, None].double()), torch.zeros(3, 1)
    trials = Trials(phases.view(3, -1), heat, seeds, torch.zeros(3, 1))
    channels = engine.arranged(objective.channels)
    reached = engine.anneal(trials, channels, 2, 0.5, slopes_at, noises, None)
    observed = objective.observe(phases, objective.channels)
    assert (slopes_at(observed).loss < before - 0.1).all()
    torch.testing.assert_close((reached.observed or observed)[0], observed[0], atol=1e-3, rtol=0)


@pytest.mark.parametrize("users", [2, 6])
def test_a_step_minimises_the_model_that_it_is_said_to(users):
    """By autograd's Jacobian and a dense solve, for the direct and the iterative correction."""
    objective, phases = small(users)
    schedule = step_settings(1)
    schedule[:, settings.DAMPING], schedule[:, settings.TOLERANCE] = 10, 1e-10
    found = moved(CompiledEngine, objective, phases, schedule)[0][0].flatten().double()

    stack, H = objective.topology.exact.stack, objective.channels.behind[0, 0].cdouble()
    point, noise = phases[0].double(), torch.linspace(1, 3, users)[:, None]
    Y = (H @ stack.beamformer(point)).detach()
    parts = torch.autograd.functional.jacobian(
        lambda p: torch.view_as_real(H @ stack.beamformer(p.view(3, 15))), point.flatten()
    )
    J, gains = torch.complex(parts[:, :, 0], parts[:, :, 1]), Y.abs().square().requires_grad_()
    wanted = gains.diagonal()
    matrix = (gains - wanted.diag_embed() + noise) / wanted[:, None]
    (w,) = torch.autograd.grad(torch.linalg.eigvals(matrix).abs().max().log(), gains)
    w = w / (w.abs() * gains.detach()).sum()
    terms = 2 * (w * Y.conj())[..., None] * J
    curvature = terms.diagonal().abs().sum(-1)
    curvature = 30 * (curvature + settings.CURVATURE_FLOOR * curvature.sum().clamp(min=1) / 45)
    whitening = (torch.eye(45) - 0.2 * torch.ones(30).diag(15)).double() * curvature.rsqrt()
    leaks = torch.einsum("rs,rsa,rsb->ab", 2 * w.clamp(min=0) + 0j, J.conj(), J).real
    hessian = torch.linalg.inv(whitening.T @ whitening) + leaks
    expected = -torch.linalg.solve(hessian, terms.real.sum((0, 1)))
    assert (found - expected).norm() < 5e-3 * expected.norm()


@pytest.mark.parametrize("scheme", ["joint", "hybrid"])
def test_the_fused_loss_and_powers_are_the_goals(scheme):
    objective, phases = small(4, scheme=scheme, weights=[1, 2, 3, 4])
    change, reached = moved(CompiledEngine, objective, phases, step_settings(2))
    seen = objective.seen(objective.observe(phases + change, objective.channels))
    _, shares, _ = objective.allocation(seen, ROWS, {}, final=False)
    np.testing.assert_allclose(reached.loss, objective.loss(seen, ROWS, {}), atol=1e-4)
    np.testing.assert_allclose(reached.shares, shares[:, 0], atol=1e-3)


@pytest.mark.parametrize("kind", [TorchEngine, CompiledEngine])
@pytest.mark.parametrize("layer", [MetasurfaceLayer, STATES])
def test_freezing_puts_as_many_phases_on_the_grid_as_asked(kind, layer):
    objective, phases = small(3, layer=layer)
    schedule = step_settings(3)
    schedule[:, settings.FROZEN] = 10, 20, 0
    phases = phases + moved(kind, objective, phases, schedule, bits=3)[0]
    away = ((phases - objective.topology.grid(3).nearest(phases)) / 2).sin().abs()
    assert (away < 1e-6).sum((1, 2)).tolist() == [20] * 3


@pytest.mark.parametrize("kind", [TorchEngine, CompiledSteps, CompiledEngine])
@pytest.mark.parametrize("scheme", ["joint", "hybrid", "sum_rate"])
def test_cold_trials_lower_the_loss_and_hot_ones_are_mostly_accepted(kind, scheme):
    objective, phases = small(3, scheme=scheme)
    engine, variables = kind(objective, objective.topology.grid(4)), objective.variables
    phases, noises = engine.grid.nearest(phases), torch.ones(3, 1, 3)

    def loss():
        seen = objective.seen(objective.observe(phases, objective.channels))
        return objective.loss(seen, ROWS, variables)

    def anneal(temperature):
        seeds, moves = 1e6 * (1 + ROWS[:, None].double()), torch.zeros(3, 1)
        trials = Trials(phases.view(3, -1), torch.full((3, 1), temperature), seeds, moves)
        slopes_at = partial(objective.slopes, rows=ROWS, variables=variables, noises=noises[:, 0])
        engine.anneal(trials, engine.arranged(objective.channels), 3, 0.5, slopes_at, noises, None)
        return moves / (3 * 45)

    before = loss()
    assert (anneal(0.0) > 0.05).all()
    assert (loss() < before - 0.1).all()
    assert (anneal(1e3) > 0.95).all()
    assert ((phases - engine.grid.nearest(phases)) / 2).sin().abs().max() < 1e-5


@pytest.mark.parametrize(
    "spoil",
    [
        lambda channels, noises, motion: (channels[:, :, 1:].copy(), noises, motion),
        lambda channels, noises, motion: (channels[1:], noises, motion),
        lambda channels, noises, motion: (channels.astype(complex), noises, motion),
        lambda channels, noises, motion: (channels, noises[:, 1:].copy(), motion),
        lambda channels, noises, motion: (channels, noises, [a[:, 1:].copy() for a in motion]),
        lambda channels, noises, motion: (channels, noises, map(np.asfortranarray, motion)),
    ],
)
def test_no_kernel_sees_a_wrong_shape(spoil):
    objective, phases = small(2)
    engine = CompiledEngine(objective, objective.topology.grid(None))
    motion = [each.numpy() for each in Motion.at_rest(phases, 4, 1.0)]
    behind = engine.arranged(objective.channels).behind.numpy()
    channels, noises, motion = spoil(behind, np.ones((3, 2, 2), np.float32), motion)
    with pytest.raises(ValueError, match="A kernel needs a contiguous"):
        engine.kernels.descend((channels, None, None), noises, (), motion, step_settings(2), 1.0)


def test_no_kernel_sees_an_index_out_of_range():
    parts = Propagation(SIMStack(2, 4, 3)).hardware(3)
    with pytest.raises(ValueError, match="do not fit"):
        calls.SearchKernels((1, 2, 3), np.zeros(2), 4, True, parts, ratios=np.ones(2))
    with pytest.raises(ValueError, match="do not fit"):
        calls.SearchKernels((1, 3, 3), np.ones(2), 4, True, parts)
    for hops, images in [(parts.hops + 1, parts.images), (parts.hops, parts.images + 1)]:
        with pytest.raises(ValueError, match="must point at"):
            Hardware(parts.feed, parts.blocks, hops, images, parts.table)
