import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from simtorch import InputError
from simtorch.optim import BatchedLBFGS, LineSearchAscent, SimplexDescent, project_simplex


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def run(kind, start, objective, steps, **options):
    x = start.clone().requires_grad_()
    optimizer = kind([x], **options)
    values = [optimizer.step(lambda rows, point: objective(point)) for _ in range(steps)]
    return x.detach(), torch.stack(values), optimizer


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=9))
def test_simplex_projection_meets_its_optimality_conditions(values):
    point = torch.tensor(values, dtype=torch.float64)
    nearest = project_simplex(point)
    assert nearest.min() >= 0
    assert nearest.sum().item() == pytest.approx(1)
    # The multiplier is the same wherever the entry is positive, and no lower elsewhere.
    pull = point - nearest
    assert (pull.max() - pull[nearest > 0]).max() < 1e-9


def test_simplex_projection_of_huge_entries():
    assert project_simplex(torch.tensor([-3e9, -1e9, -2e9])).tolist() == [0, 1, 0]


def test_simplex_descent_takes_a_step_size_for_each_problem():
    weights = torch.full((3, 2), 0.5, requires_grad=True)
    costs = torch.tensor([[1.0, 0], [1, 0], [torch.nan, 0]])
    SimplexDescent([weights]).step(lambda: (weights * costs).sum(-1), lr=torch.tensor([0.2, 5, 1]))
    torch.testing.assert_close(weights.detach(), torch.tensor([[0.4, 0.6], [0, 1], [0.5, 0.5]]))


def test_gda_finds_the_centre_of_the_smallest_enclosing_circle():
    corners = torch.tensor([[0.0, 0], [4, 0], [1, 3], [2, 1]], dtype=torch.float64)
    centre = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    weights = torch.full((4,), 0.25, dtype=torch.float64, requires_grad=True)
    descent = SimplexDescent([weights], lr=0.02)
    ascent = LineSearchAscent([centre], tolerance=0)

    def payoff():
        return -weights @ (corners - centre).square().sum(-1)

    for _ in range(200):
        descent.step(payoff)
        ascent.step(payoff)
    assert centre.tolist() == pytest.approx([2, 1], abs=1e-4)
    assert weights[3] == 0


@pytest.mark.parametrize("with_rows", [True, False])
def test_each_problem_backtracks_to_the_first_step_that_passes(with_rows):
    curvature = torch.tensor([0.1, 3.0, 700.0], dtype=torch.float64)
    x = torch.ones(3, dtype=torch.float64, requires_grad=True)
    ascent = LineSearchAscent([x])
    ascent.step(
        (lambda rows, at: -curvature[rows] * at**2) if with_rows else lambda: -curvature * x**2
    )
    # On -c x^2, Armijo's condition is mu <= (1 - slope) / c.
    expected = [next(0.8**n for n in range(99) if 0.8**n <= 0.7 / c) for c in curvature]
    assert ascent.step_size.tolist() == pytest.approx(expected)
    torch.testing.assert_close(x.detach(), 1 - 2 * curvature * ascent.step_size)


def test_lbfgs_solves_rosenbrock_and_never_goes_uphill():
    x, values, optimizer = run(
        BatchedLBFGS, torch.rand(6, 5).double() * 2, rosenbrock, 200, tolerance=1e-16
    )
    torch.testing.assert_close(x, torch.ones_like(x), atol=1e-5, rtol=0)
    assert (values.diff(dim=0) <= 0).all()
    assert not optimizer.active.any()


def test_lbfgs_takes_the_steps_of_textbook_bfgs():
    curvature = torch.linspace(1, 2, 6, dtype=torch.float64)
    start = torch.randn(1, 6, dtype=torch.float64)
    found, _, _ = run(
        BatchedLBFGS, start, lambda x: (curvature * x**2).sum(-1) / 2, 6, history_size=3
    )
    x, pairs, identity = start[0], [], torch.eye(6, dtype=torch.float64)
    inverse = identity / (curvature * x).norm()
    for _ in range(6):
        move = -inverse @ (curvature * x)
        x, pairs = x + move, [*pairs[-2:], (move, curvature * move)]
        inverse = identity * (move @ pairs[-1][1]) / pairs[-1][1].square().sum()
        for s, y in pairs:
            left = identity - s.outer(y) / (s @ y)
            inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    torch.testing.assert_close(found[0], x, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(("kind", "sign"), [(BatchedLBFGS, 1), (LineSearchAscent, -1)])
def test_problems_are_independent(kind, sign):
    start = torch.rand(4, 3, dtype=torch.float64)
    start[1], start[2] = torch.nan, 1
    together, _, optimizer = run(kind, start, lambda x: sign * rosenbrock(x), 15)
    alone, _, _ = run(kind, start[3:], lambda x: sign * rosenbrock(x), 15)
    torch.testing.assert_close(together[3:], alone)
    assert optimizer.active.tolist() == [True, False, False, True]


@pytest.mark.parametrize(("kind", "sign"), [(BatchedLBFGS, 1), (LineSearchAscent, -1)])
def test_finished_problems_are_no_longer_evaluated(kind, sign):
    sizes = []

    def objective(x):
        sizes.append(len(x) if x.requires_grad else 0)
        return sign * rosenbrock(x)

    run(kind, torch.tensor([[1.0, 1], [1, 1], [-1, 2]]), objective, 10)
    assert sizes[0] == 3
    assert max(sizes[-8:]) == 1


@pytest.mark.parametrize(("kind", "sign"), [(BatchedLBFGS, 1), (LineSearchAscent, -1)])
def test_resumes_from_a_state_dict(kind, sign):
    start = torch.rand(3, 4, dtype=torch.float64)
    expected, _, _ = run(kind, start, lambda x: sign * rosenbrock(x), 12)
    x, _, first = run(kind, start, lambda x: sign * rosenbrock(x), 7)
    second = kind([x.requires_grad_()])
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for _ in range(5):
        second.step(lambda: sign * rosenbrock(x))
    torch.testing.assert_close(x.detach(), expected)


def test_lbfgs_backs_out_of_where_the_objective_is_undefined():
    x, _, _ = run(BatchedLBFGS, torch.tensor([[3.0]]), lambda x: (x - x.log()).sum(-1), 40, lr=100)
    assert x.item() == pytest.approx(1, abs=1e-2)


def test_a_wrong_closure_is_named():
    x = torch.zeros(3, 2, requires_grad=True)
    with pytest.raises(InputError, match="first axis"):
        BatchedLBFGS([x]).step(lambda: x.sum(0))
    with pytest.raises(InputError, match="needs a closure"):
        LineSearchAscent([x]).step()


BOTH = pytest.mark.parametrize(("kind", "sign"), [(BatchedLBFGS, 1), (LineSearchAscent, -1)])


@BOTH
def test_a_second_group_is_refused(kind, sign):
    optimizer = kind([torch.zeros(2, requires_grad=True)])
    with pytest.raises(InputError, match="one group"):
        optimizer.add_param_group({"params": [torch.zeros(2, requires_grad=True)]})
    assert len(optimizer.param_groups) == 1


def test_a_scheduler_scales_the_steps_or_is_refused():
    x = torch.zeros(1, requires_grad=True)
    ascent = LineSearchAscent([x], lr=2)
    factors = [0, 1, 0.25, 0, 0.5]
    schedule = torch.optim.lr_scheduler.LambdaLR(ascent, lambda step: factors[step % 5])
    for _ in factors:
        ascent.step(lambda: x.sum())
        schedule.step()
    assert x.item() == 2 * sum(factors)

    lbfgs = BatchedLBFGS([x])
    schedule = torch.optim.lr_scheduler.ExponentialLR(lbfgs, 0.5)
    lbfgs.step(lambda: x.square().sum())
    schedule.step()
    with pytest.raises(InputError, match="without a scheduler"):
        lbfgs.step(lambda: x.square().sum())


@BOTH
def test_a_state_loads_into_another_precision(kind, sign):
    x, _, first = run(kind, torch.zeros(3, 2), lambda p: sign * rosenbrock(p), 5)
    wider = x.double().requires_grad_()
    second = kind([wider])
    second.load_state_dict(first.state_dict())
    for _ in range(3):
        values = [o.step(lambda rows, p: sign * rosenbrock(p)) for o in (first, second)]
    torch.testing.assert_close(values[0].double(), values[1], rtol=1e-3, atol=0)


@BOTH
def test_a_parameter_may_be_frozen_released_or_moved_between_steps(kind, sign):
    a, b = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = kind([a, b], lr=0.3)

    def steps(count):
        for _ in range(count):
            optimizer.step(lambda: sign * ((a - b).square() + (b - 1).square()).sum())

    steps(2)
    held = b.requires_grad_(False).clone()
    steps(40)
    assert torch.equal(b, held)
    torch.testing.assert_close(a, held, atol=1e-2, rtol=0)
    b.requires_grad_()
    steps(2)
    a.data.fill_(-5)
    steps(1)
    assert a.max() < -1
    steps(100)
    assert torch.cat([a, b]).tolist() == pytest.approx([1] * 4, abs=1e-2)


def test_a_closure_that_calls_backward():
    weights = torch.full((2,), 0.5, requires_grad=True)

    def closure():
        loss = weights[0] * 1
        loss.backward()
        return loss

    SimplexDescent([weights], lr=0.2).step(closure)
    assert weights.tolist() == pytest.approx([0.4, 0.6])
    with pytest.raises(InputError, match="not call backward"):
        BatchedLBFGS([weights]).step(closure)
