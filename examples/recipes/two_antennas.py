"""Users with two antennas each, who decode their two streams together: the log-determinant.

Rows 2u and 2u + 1 of H are user u's antennas, and those columns of Y = H V are its streams.

    python train.py --config-dir examples/recipes experiment=two_antennas
"""

import torch

import simtorch


def user_rates(Y, shares):
    """[n, K / 2]: log2 det(I + all that a user hears) - log2 det(I + the other users' part)."""
    heard = (Y * shares.sqrt()[:, None]).unflatten(1, (-1, 2)).to(torch.complex128)
    users = torch.arange(heard.shape[1])
    is_own = users[:, None, None] == users.repeat_interleave(2)

    def log2_det(fields):
        return torch.linalg.det(torch.eye(2) + fields @ fields.mH).real.log2()

    return log2_det(heard) - log2_det(heard.masked_fill(is_own, 0))


def log_det(problem, effort=1.0):
    """The best sum of the users' rates."""

    def loss(Y, rows, shares):
        return -user_rates(Y, shares).sum(-1)

    variables = {"shares": simtorch.Powers(problem.users)}
    best = problem.optimize(loss, receivers=problem.channels, variables=variables, effort=effort)
    shares = best.variables["shares"]
    return problem.solution(best, shares, rates=user_rates(best.received, shares), goal="sum_rate")
