"""Estimates, before a search, of the SNR that each user can reach, and of which users to serve.

Neighbouring antennas light the first layer almost alike. Only the part of a feed that is orthogonal
to the other users' can be steered past them, so each further user costs all the others much power.
No descent from equal powers finds out whom best to leave out, so a search starts from several sets.
"""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
import torch
from torch import Tensor

from simtorch.nn.topology import Topology, side_by_side
from simtorch.physics.units import intensity

LEFT_OUT = 1e-4  # the share of its power that a user outside a start's set begins with
ALL_SETS_UP_TO_USERS, SETS_OF_EACH_SIZE = 8, 24
# The sets of the starts after the first: 0 to 2 are the best sets of the three most promising
# sizes, and 3 to 5 the second best of those sizes.
SIZES_TRIED, ORDER = 3, (0, 1, 2, 0, 3, 0, 4, 1, 5)


def channel_gains(topology: Topology, strengths: Tensor, phases: Tensor) -> Tensor:
    """Return ``[B, K]``: the channels' ``strengths [B, F, K]``, times the share that stacks pass.

    It is for one subcarrier with its part of the budget. That is the median one, since a faded
    subcarrier would be left out, and not made up for. A network's access points add up in phase.
    """
    gains = strengths * _passed_share(topology, phases)[..., None]
    if len(topology.senders) > 1:
        return gains.sqrt().sum(1).square()
    if topology.subcarriers == 1:
        return gains[:, 0]
    median = gains.where(gains > 0, torch.nan).nanmedian(1).values
    return median.nan_to_num(0) / topology.subcarriers


def perfect_gains(topology: Topology, strengths: Tensor, phases: Tensor) -> Tensor:
    """Estimate the power gains ``[B, F, K]`` that a search from these phases can reach.

    Each is the channel's power, ``strengths [B, F, K]``, times the power of the feed that is free
    of interference, times the share that the stacks pass.
    """
    gains = strengths * _passed_share(topology, phases)[..., None]
    for gram in _feed_grams(topology, topology.users):
        gains = gains * _steerable_power(gram)
    return gains


def headroom_db(snrs: Tensor) -> Tensor:
    """Return how far to raise each receiver's noise, for its ``snrs [..., K]`` in a perfect beam.

    A stronger user would draw the early beams to itself, so its noise is raised further.
    """
    needs = snrs.reciprocal().where(snrs > 0, 0)
    common = (snrs > 0).sum(-1, keepdim=True) / needs.sum(-1, keepdim=True)
    return 10 * snrs.maximum(common).clamp(min=1).log10()


def own_power(topology: Topology, sets: Tensor, precoded: bool) -> Tensor:
    """Return ``[C, K]``, the feeds' power that each user of the ``sets [C, K]`` has to itself.

    It is for an equal share of the budget, and 0 for a user outside the set.
    """
    power = sets / sets.sum(-1, keepdim=True).clamp(min=1).double()
    for side, grams in enumerate(_feed_grams(topology, topology.streams(precoded))):
        mixes, gram = precoded and not side, grams[topology.subcarriers // 2]
        if mixes:  # zero-forcing within the feed's strongest modes
            modes = torch.linalg.eigvalsh(gram).flip(0).clamp(min=1e-9 * gram.abs().max())
            sums, sizes = modes.reciprocal().cumsum(0), sets.sum(-1, keepdim=True)
            power = power * sizes / sums[sizes - 1]
        else:
            power = power * _steerable_power(gram * (sets[:, None] & sets[..., None]))
    return power


def sets_to_try(
    topology: Topology,
    gains: Tensor,
    precoded: bool,
    value: Callable[[Tensor, Tensor], Tensor],
    count: int,
) -> tuple[Tensor, Tensor]:
    """Return ``count`` sets of users ``[B, count, K]``, and their ``own_power``.

    The first set is everyone. The others are the two most promising sets of each of a few sizes, by
    ``value(snrs, sets)``, both ``[B, C, K]``, for the ``gains [B, K]`` and no interference.
    """
    sets = _candidates(users := gains.shape[-1]).to(gains.device)
    power, sizes, best, scores = own_power(topology, sets, precoded), sets.sum(-1), [], []
    for size in range(users, 0, -1):
        own = (sizes == size).nonzero()[:, 0]
        snrs = gains[:, None] * power[own]
        values = value(snrs, sets[own].expand_as(snrs)).nan_to_num(-torch.inf).float()
        ranked = values.argsort(dim=1, descending=True, stable=True)
        best.append(own[ranked[:, [0, min(1, len(own) - 1)]]])
        scores.append(values.amax(1))
    order = torch.stack(scores, 1).argsort(dim=1, descending=True, stable=True)[:, :SIZES_TRIED]
    promising = torch.stack(best, 1).take_along_dim(order[..., None], 1).mT.flatten(1)
    # If there are only two starts, the second must not repeat the first.
    repeats = (promising[:, :1] == best[0][:, :1]) & (count == 2)
    promising = promising.roll(-1, 1).where(repeats, promising)
    others = promising[:, torch.tensor(ORDER).repeat(count)[: count - 1] % promising.shape[1]]
    chosen = torch.cat([best[0][:, :1], others], 1)
    return sets[chosen], power[chosen]


def _passed_share(topology: Topology, phases: Tensor) -> Tensor:
    """Return ``[B, F]``, the share of the K feeds' power that gets through to the other end."""
    if topology.distant_antennas:  # a plane wave stands in for their field
        wave = phases.new_ones(1, topology.subcarriers, 1, atoms := topology.sizes[0])
        passed = intensity(topology.propagation.beams(phases, wave).to(torch.complex128))
        return passed.sum((-2, -1)) / atoms
    feeds, shares = min(topology.users, topology.antennas), []
    for own, beams in zip(topology.propagations, topology.beams(phases, feeds), strict=True):
        passed = intensity(beams.to(torch.complex128)).sum((-2, -1))
        shares.append(passed / intensity(own.feed(feeds)).sum((-2, -1)))
    return shares[0] * shares[1] if topology.receive else side_by_side(shares)


def _feed_grams(topology: Topology, streams: int) -> list[Tensor]:
    """Return ``[F, S, S]`` for each end of the link: the inner products of its feeds.

    The end that receives has K feeds. Distant antennas count as orthonormal, since their powers
    are in the channels' ``strengths``. The feeds of several access points count as orthogonal,
    since one can cancel what another leaks.
    """
    first, senders, users = topology.propagation, len(topology.senders), topology.users
    if topology.distant_antennas or senders > 1:
        power = 1 if topology.distant_antennas else intensity(first.feed(None)).sum(-1).mean()
        gram = power * torch.eye(max(streams, users)).to(first.device, torch.complex128)
        return [gram.expand(topology.subcarriers, -1, -1)]
    others = (each.feed_gram(users) for each in topology.propagations[senders:])
    return [first.feed_gram(streams), *others]


def _steerable_power(gram: Tensor) -> Tensor:
    """Return ``[..., K]``, the power of the part of each beam that is orthogonal to the others.

    Only that part can be steered past the other users. ``gram`` is the beams' Gram matrix.
    """
    ridge = 1e-9 * gram.abs().amax((-2, -1), keepdim=True) * torch.eye(gram.shape[-1]).to(gram)
    return 1 / torch.linalg.inv_ex(gram + ridge).inverse.diagonal(dim1=-2, dim2=-1).real


@cache
def _candidates(users: int) -> Tensor:
    """Return ``[C, K]``: all sets of a few users, and of many some whose antennas lie far apart."""
    if users <= ALL_SETS_UP_TO_USERS:
        return torch.tensor(list(product([False, True], repeat=users))[1:], device="cpu")
    sets, source = [np.tri(users, dtype=bool)], np.random.default_rng(0)
    for size in range(1, users):
        first, last = source.uniform(-0.5, users / size, (2, SETS_OF_EACH_SIZE, 1))
        places = first + (users - 1 - first - last) * np.linspace(0, 1, size)
        sets.append((places.round()[..., None] == np.arange(users)).any(1))
    unique = np.unique(np.concatenate(sets), axis=0)
    return torch.from_numpy(unique[unique.any(1)])
