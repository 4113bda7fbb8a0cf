"""More users than antennas: serve N of the K users, for the best sum rate.

python train.py --config-dir examples/recipes experiment=scheduling
"""

import torch
from torch.nn.functional import one_hot


def serving(problem, chosen, effort):
    """The solution in which antenna i serves user chosen[:, i], and the others get no power."""
    channels = problem.channels.take_along_dim(chosen[..., None], 1)
    found = problem.solve("sum_rate", channels, effort=effort)
    shares = 0 * problem.equal_shares()
    shares = shares.scatter(1, chosen, found.power_w / problem.budget_w)
    # The switch from users to antennas is a precoder, so simtorch can score the result.
    antennas = torch.arange(chosen.shape[1]).expand_as(chosen)
    antenna_of_user = torch.zeros_like(shares).long().scatter(1, chosen, antennas)
    switch = one_hot(antenna_of_user, chosen.shape[1]).mT
    return problem.solution(found.phases, shares, precoder=switch, goal="sum_rate")


def scheduled(problem, candidates=8, effort=1.0):
    """Rank the subsets by their digital capacity, and solve only the best few."""
    antennas = problem.stack.geometry.antennas
    subsets = torch.combinations(torch.arange(problem.users), antennas)
    H = problem.channels[:, subsets]
    capacities = torch.linalg.slogdet(torch.eye(antennas) + H @ H.mH / antennas).logabsdet
    ranked = subsets[capacities.argsort(1, descending=True)[:, :candidates]]
    rates = [serving(problem, chosen, effort).rates.sum(-1) for chosen in ranked.unbind(1)]
    return serving(problem, ranked[torch.arange(len(H)), torch.stack(rates).argmax(0)], effort)


def at_random(problem, effort=1.0):
    """The baseline, which on average is round robin."""
    order = problem.draws.uniform("users", problem.users).argsort(-1)
    return serving(problem, order[:, : problem.stack.geometry.antennas], effort)
