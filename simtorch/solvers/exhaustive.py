"""Trying every setting, which only tiny stacks allow."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simtorch.errors import InputError, check_integer
from simtorch.metrics.instantaneous import power_gains, sinr
from simtorch.nn.layer import is_ideal
from simtorch.nn.quantizer import MAX_BITS
from simtorch.nn.topology import Topology
from simtorch.power import max_min_power
from simtorch.solvers.problem import BaseProblem, Problem
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.solution import Solution
from simtorch.solvers.statistical.problem import StatisticalProblem

POWER_STEPS = 100
MOST_TRIALS = 2**27  # of one K = 2 power allocation each: about ten minutes
MOST_POLICIES = 2**21  # of one mean rate each: about as long
ENTRIES_AT_ONCE = 2**18


@dataclass(frozen=True, kw_only=True)
class Enumerating(Scheme):
    """Tries every setting of the phases at ``search_bits``, which it uses instead of ``bits``."""

    search_bits: int = 1

    def __post_init__(self) -> None:
        check_integer("search_bits", self.search_bits, 1, MAX_BITS)

    def _check_count(self, topology: Topology, each: int, limit: int, scope: str, key: str) -> None:
        grid, atoms = topology.grid(self.search_bits), _searched(topology).sum(1).tolist()
        exponent = sum(count * math.log2(grid.count(layer)) for layer, count in enumerate(atoms))
        if math.log2(each) + exponent > math.log2(limit):
            raise InputError(
                f"An exhaustive search over 2^{exponent:.0f} phase settings times {scope} would "
                f"not finish. Lower L, M or {key}: L=2 M=4 K=2 takes seconds."
            )


class Exhaustive(Enumerating):
    """The exhaustive search with known channels. Each setting gets its optimal powers."""

    def check_size(self, topology: Topology, realizations: int, chunk_size: int) -> None:
        each = realizations * math.ceil(topology.users**2 / 4)
        scope = f"{realizations:,} realisations"
        self._check_count(topology, each, MOST_TRIALS, scope, "realizations")

    @torch.no_grad()
    def __call__(self, problem: Problem) -> Solution:
        count, users, _ = problem.channels.shape
        problem = replace(problem, bits=self.search_bits)
        best_phases, best = problem.zero_phases(), problem.channels.real.new_full((count,), -1)
        for phases in _all_phases(problem, max(1, ENTRIES_AT_ONCE // (count * users**2))):
            beams = problem.topology.exact.propagation.beams(phases, users).squeeze(1)
            gains = power_gains(problem.channels[:, None] @ beams)
            level = sinr(gains, max_min_power(gains, 1.0, 1.0), 1.0)
            level, index = level.where(problem.served[:, None], torch.inf).amin(-1).max(1)
            better = level > best
            best[better], best_phases[better] = level[better], phases[index[better]]
        return problem.solution(best_phases, lambda gains: max_min_power(gains, 1.0, 1.0))


class ExhaustivePolicy(Enumerating):
    """The exhaustive search with statistical CSI, over powers in hundredths of the budget too."""

    def check_size(self, topology: Topology, realizations: int, chunk_size: int) -> None:
        each = math.comb(POWER_STEPS - 1, topology.users - 1)
        self._check_count(topology, each, MOST_POLICIES, f"{each:,} power splits", "K")

    @torch.no_grad()
    def __call__(self, problem: StatisticalProblem) -> Solution:
        problem = replace(problem, bits=self.search_bits)
        splits = _all_splits(problem.users).to(problem.zero_phases().device)
        cost = 256 if problem.training is None else len(problem.training)
        at_once = max(1, ENTRIES_AT_ONCE // (cost * problem.users**2))
        best = (-1.0, problem.zero_phases(), splits[:1])
        for phases in _all_phases(problem, max(1, at_once // len(splits))):
            beams = problem.beams(phases)[:, None]
            for shares in splits.split(at_once):
                rate, index = problem.min_rate(beams, shares, 1e-4).flatten().max(0)
                if rate > best[0]:
                    setting, split = divmod(int(index), len(shares))
                    best = (float(rate), phases[setting, None], shares[split, None])
        return problem.solution(*best[1:])


def _searched(topology: Topology) -> Tensor:
    """Return a mask ``[L, M]`` of the atoms whose phases are enumerated.

    Without echoes, a phase common to an ideal layer changes no gain, so one atom is left out.
    """
    sizes, has_echoes = torch.tensor(topology.sizes)[:, None], topology.propagation.has_echoes
    first = torch.tensor([[is_ideal(layer) and not has_echoes] for layer in topology.stack.layers])
    atoms = torch.arange(int(sizes.max()))
    return (first <= atoms) & (atoms < sizes)


def _all_phases(problem: BaseProblem, at_once: int) -> Iterator[Tensor]:
    zeros, grid = problem.zero_phases(), problem.grid
    searched = _searched(problem.topology).to(zeros.device)
    counts = [grid.count(layer) for layer in searched.nonzero()[:, 0].tolist()]
    radices, total = torch.tensor(counts, dtype=torch.long).to(zeros.device), math.prod(counts)
    places = radices.cumprod(0) // radices
    for first in range(0, total, at_once):
        numbers = torch.arange(first, min(first + at_once, total), device=zeros.device)
        digits = numbers.new_zeros(len(numbers), *searched.shape)
        digits[:, searched] = numbers[:, None] // places % radices
        yield torch.stack([grid.level(*each) for each in enumerate(digits.unbind(1))], 1).to(zeros)
        problem.progress((first + len(numbers)) / total)


def _all_splits(users: int) -> Tensor:
    """Return all splits ``[n, K]`` of the whole budget, since more power for all lowers no SINR."""
    cuts = itertools.combinations(range(1, POWER_STEPS), users - 1)
    edges = torch.tensor([(0, *cut, POWER_STEPS) for cut in cuts], dtype=torch.float64)
    return edges.diff(dim=1) / POWER_STEPS
