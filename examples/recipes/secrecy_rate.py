"""The worst user's secrecy rate, against an eavesdropper whose channel is known.

Row 0 of H is the eavesdropper's, so K is one more than the users, who have an antenna each.

    python train.py --config-dir examples/recipes experiment=secrecy_rate
"""

import simtorch
from simtorch.metrics import power_gains, rates


def secrecy_rates(Y, shares):
    """[n, K - 1], before the [.]+, which would leave the loss flat at the start."""
    gains = power_gains(Y)
    overheard = (1 + gains[:, 0] * shares).log2()  # it cancels all other streams: the worst case
    return rates(gains[:, 1:], shares, 1.0) - overheard


def scored(problem, phases, shares):
    Y = problem.received(phases, precoded=True)  # from all N antennas
    metrics = {"secrecy_rate": secrecy_rates(Y, shares).amin(-1).clamp(min=0)}
    of_users = rates(power_gains(Y[:, 1:]), shares, 1.0)
    return problem.solution(phases, shares, rates=of_users, metrics=metrics, goal="secrecy_rate")


def secret(problem, effort=1.0):
    """The best minimum secrecy rate."""

    def loss(Y, rows, shares):
        return (-10 * secrecy_rates(Y, shares)).logsumexp(-1)  # a smooth minimum

    variables = {"shares": simtorch.Powers(problem.users - 1)}
    best = problem.optimize(loss, receivers=problem.channels, variables=variables, effort=effort)
    return scored(problem, best.phases, best.variables["shares"])


def unaware(problem, effort=1.0):
    """The baseline: joint, which ignores the eavesdropper."""
    joint = problem.solve("joint", problem.channels[:, 1:], effort=effort)
    return scored(problem, joint.phases, joint.power_w / problem.budget_w)
