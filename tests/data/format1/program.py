"""A user's program for the first release. program.json has the numbers that it gave there."""

import torch

import simtorch
from simtorch import channels, learning, metrics, power
from simtorch.solvers import Problem, Solution, Status, proportional_fairness


def flat(problem: Problem, phase=0.0) -> Solution:
    phases = problem.zero_phases() + phase
    return problem.solution(phases, lambda gains: power.max_min_power(gains, 1.0, 1.0))


def main():
    stack = simtorch.SIMStack(2, 4, 2, loss_db=0.5).double()
    model = channels.Rayleigh()
    H = model.sample(stack.geometry, 2, 3, seed=1, dtype=torch.cdouble)
    gains = metrics.power_gains(H @ stack.beamformer(torch.ones(2, 4).cumsum(1)))
    own = simtorch.solve(stack, H, flat, phase=1.0)
    by_hand = Solution(own.phases, own.power_w, own.rates, own.min_rate, own.status, 8, {}, {})
    assert (by_hand.status == Status.CONVERGED).all()
    solutions = [
        by_hand,
        simtorch.solve(stack, H, "gp_random"),
        simtorch.solve(stack, H, "exhaustive"),
        simtorch.solve(stack, H, "gp_gda", rounds=1, steps=3),
        simtorch.solve(stack, H, bits=1, effort=0.3, starts=4, weights=[1, 1]),
        simtorch.solve_statistical(stack, model, "gp_gd", rounds=1, steps=3),
    ]
    fair = simtorch.solve(stack, H, "maximize", effort=0.1, objective=proportional_fairness)
    return {
        "same": [
            *(solution.min_rate.mean().item() for solution in solutions),
            learning.max_min_loss(gains, 0.03, 1e-12).item(),
            metrics.digital_bound(stack, H, 0.03, 1e-12).mean().item(),
        ],
        "at_least": [proportional_fairness(fair.rates).mean().item()],
    }
