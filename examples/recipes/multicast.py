"""More users than antennas: N multicast groups, for the best minimum rate.

User k wants stream k mod N, and hears the others as interference.

    python train.py --config-dir examples/recipes experiment=multicast
"""

import torch

import simtorch
from simtorch.metrics import power_gains


def sinrs(Y, shares):
    """[n, K], each user's for its group's stream."""
    heard, (users, groups) = power_gains(Y) * shares[:, None], Y.shape[1:]
    wants = torch.arange(users)[:, None] % groups == torch.arange(groups)
    return (heard * wants).sum(-1) / (1 + (heard * ~wants).sum(-1))


def groups(problem, effort=1.0):
    """All groups at once. Each user's rate is that of the weakest in its group."""
    count = problem.stack.geometry.antennas

    def loss(Y, rows, shares):
        return (-20 * sinrs(Y, shares).log()).logsumexp(-1)  # a smooth minimum

    variables = {"shares": simtorch.Powers(count)}
    best = problem.optimize(loss, receivers=problem.channels, variables=variables, effort=effort)
    shares = best.variables["shares"]
    rates, group = (1 + sinrs(best.received, shares)).log2(), torch.arange(problem.users) % count
    weakest = rates[:, None].where(group[:, None] == group, torch.inf).amin(-1)
    return problem.solution(best, shares, rates=weakest)


def in_turn(problem, effort=1.0):
    """The baseline: joint serves N users at a time, in slots whose lengths even out the rates."""
    slots = problem.channels.split(problem.stack.geometry.antennas, dim=1)
    alone = torch.stack([problem.solve("joint", H, effort=effort).min_rate for H in slots], 1)
    rate = 1 / (1 / alone).sum(1, keepdim=True)
    return problem.solution(rates=rate.expand(-1, problem.users))  # no single set of phases
