"""Rate splitting for the minimum rate, from a cold start.

The last of N = K + 1 antennas sends a common stream. Each user decodes and removes it, and then
decodes its own. The common stream's rate is shared out among the weakest users.

    python train.py --config-dir examples/recipes experiment=rate_splitting
"""

import torch

import simtorch
from simtorch.metrics import power_gains, rates


def soft_min(values):
    return -(-20 * values).logsumexp(-1) / 20


def rates_and_level(Y, shares, least=lambda values: values.amin(-1)):
    """The private rates [n, K], and the level [n] to which the common rate lifts the lowest."""
    gains, users = power_gains(Y), Y.shape[1]
    private = rates(gains[..., :-1], shares[:, :-1], 1.0)
    heard = gains * shares[:, None]
    common = least((1 + heard[..., -1] / (1 + heard[..., :-1].sum(-1))).log2())
    # Shared among the m weakest users, it gives each their mean. The lowest such mean is the level.
    means = (common[:, None] + private.sort(-1).values.cumsum(-1)) / torch.arange(1, users + 1)
    return private, least(means)


def splitting(problem, effort=1.0):
    """The best minimum rate, with each user's part of the common stream."""

    def loss(Y, rows, shares):
        return -rates_and_level(Y, shares, soft_min)[1]

    variables = {"shares": simtorch.Powers(problem.users + 1)}
    best = problem.optimize(loss, receivers=problem.channels, variables=variables, effort=effort)
    shares = best.variables["shares"]
    private, level = rates_and_level(best.received, shares)
    return problem.solution(best, shares, rates=private.maximum(level[:, None]), goal="min_rate")
