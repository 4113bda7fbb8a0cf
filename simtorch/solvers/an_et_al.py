"""The sum-rate schemes of An et al. (arXiv:2309.02687), as baselines.

These are our implementations. All take their powers from iterative water-filling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.errors import InputError, check_integer
from simtorch.metrics.instantaneous import capacity, split_gains, users_rates
from simtorch.metrics.water_filling import water_filling
from simtorch.nn.topology import LayerFields, Topology
from simtorch.physics.units import intensity
from simtorch.search.record import Trace
from simtorch.solvers.problem import Problem
from simtorch.solvers.scheme import Scheme
from simtorch.solvers.solution import Solution

TOLERANCE = 1e-6  # every loop stops once the sum rate changes by less than this share of it
FILLINGS, HALVINGS, HALVINGS_AT_ONCE = 100, 20, 10
FINEST_BITS = 8  # of the levels that refinement tries
ENTRIES_PER_ATOM, ENTRIES_AT_ONCE = 10, 16  # of a codebook


@dataclass(frozen=True, kw_only=True)
class Alternating(Scheme):
    """Gradient ascent from random phases, with new powers for each trial, and rounding at the end.

    A step's largest entry is pi at first, and is halved up to 20 times until the sum rate rises.

    Attributes:
        steps: The most gradient steps. The default is that of the authors' program.
    """

    steps: int = 50

    def __post_init__(self) -> None:
        check_integer("steps", self.steps)

    def __call__(self, problem: Problem) -> Solution:
        phases = problem.zero_phases()
        phases += problem.draws.phases("phases", *phases.shape[1:]).to(phases)
        shares, rates = iterative_water_filling(problem.gains(phases))
        history, converged = _repeat(_ascend, self.steps, problem, phases, shares, rates)
        return problem.solution(phases, _filled_shares, history, converged)


@dataclass(frozen=True, kw_only=True)
class SuccessiveRefinement(Scheme):
    """From random phases, each atom in turn takes its best level. New powers follow each sweep.

    Beyond 8 bits, and for continuous phases, it tries the levels of 8 bits.

    Attributes:
        sweeps: The most passes over all atoms.
    """

    sweeps: int = 100

    def __post_init__(self) -> None:
        check_integer("sweeps", self.sweeps)

    def check(self, topology: Topology) -> None:
        if not topology.has_derivatives:
            raise InputError(
                "refinement needs layers that only override response, and these have their own "
                "forward or hooks. Use alternating."
            )

    @torch.no_grad()
    def __call__(self, problem: Problem) -> Solution:
        phases, shares = problem.on_grid(problem.random_phases()), problem.equal_shares()
        rates = users_rates(problem.exact_gains(phases), shares)
        history, converged = _repeat(_sweep, self.sweeps, problem, phases, shares, rates)
        return problem.solution(phases, shares, history, converged)


@dataclass(frozen=True, kw_only=True)
class Codebook(Scheme):
    """The best of some random settings, each with its own powers.

    Attributes:
        size: How many. The default is ten for each atom of the stack. A larger codebook contains
            every smaller one.
    """

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            check_integer("size", self.size)

    @torch.no_grad()
    def __call__(self, problem: Problem) -> Solution:
        size = self.size or ENTRIES_PER_ATOM * sum(problem.topology.sizes)
        chosen = problem.zero_phases().double()
        best, rows = chosen.new_full((len(chosen),), -1), torch.arange(len(chosen))
        for first in range(0, size, ENTRIES_AT_ONCE):
            drawn = problem.draws.phases(f"codebook {first}", ENTRIES_AT_ONCE, *chosen.shape[1:])
            entries = problem.on_grid(drawn[:, : size - first].to(chosen))
            gains = torch.stack([problem.gains(each) for each in entries.unbind(1)], 1)
            _, rates = iterative_water_filling(gains.flatten(0, 1))
            rate, index = rates.sum(-1).view(len(rows), -1).max(1)
            chosen = entries[rows, index].where((rate > best)[:, None, None], chosen)
            best = best.maximum(rate)
            problem.progress(min(1, (first + ENTRIES_AT_ONCE) / size))
        return problem.solution(chosen, _filled_shares)


@torch.no_grad()
def iterative_water_filling(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shares and the rates, both ``[n, K]``, for ``gains [n, K, K]`` at a noise of 1.

    From equal powers, each update fills on the present interference and moves 1/K of the way.
    """
    wanted, leaked = split_gains(gains.double())
    served, users = (wanted > 0).double(), wanted.shape[-1]
    shares = served / served.sum(-1, keepdim=True).clamp(min=1)
    before, running = wanted.new_full((len(wanted), 1), torch.inf), served.any(-1, keepdim=True)
    for filling in range(FILLINGS + 1):
        snrs = wanted / (1 + (leaked * shares[:, None]).sum(-1))
        rates = capacity(snrs * shares)
        total = rates.sum(-1, keepdim=True)
        running, before = running & ((total - before).abs() > TOLERANCE * total), total
        if filling == FILLINGS or not running.any():
            break
        shares = shares.lerp(water_filling(snrs), 1 / users).where(running, shares)
    return shares, rates


def _filled_shares(gains: Tensor) -> Tensor:
    return iterative_water_filling(gains)[0]


def _repeat(
    improve: Callable[..., None], most: int, problem: Problem, *point: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Improve the phases, shares and rates in place. Return the history, and who came to rest."""
    rates = point[-1]
    trace, running = Trace(len(rates)), rates.any(-1)
    for step in range(1, most + 1):
        rows, before = running.nonzero()[:, 0], rates.sum(-1)
        if len(rows):
            improve(problem, rows, *point)
        running = rates.sum(-1) > (1 + TOLERANCE) * before
        trace.record(step, min_rate=rates.amin(-1), rates=rates)
        problem.progress(step / most)
    return trace.history(), ~running


def _ascend(problem: Problem, rows: Tensor, phases: Tensor, shares: Tensor, rates: Tensor) -> None:
    """Take one gradient step in those rows, in place. A row that no halving improves stays."""
    start = phases[rows].requires_grad_()
    total = users_rates(problem.gains(start, rows), shares[rows].to(start)).sum()
    (step,) = torch.autograd.grad(total, start)
    step = (math.pi * step / step.abs().amax((1, 2), keepdim=True)).nan_to_num(0, 0, 0)
    # Several halvings at once, since one water-filling takes as long for a few rows as for many.
    for factors in (0.5 ** torch.arange(HALVINGS).to(step)).split(HALVINGS_AT_ONCE):
        trials = phases[rows, None] + factors[:, None, None] * step[:, None]
        gains = problem.gains(trials.flatten(0, 1), rows.repeat_interleave(len(factors)))
        filled = (each.view(*trials.shape[:2], -1) for each in iterative_water_filling(gains))
        new_shares, new_rates = filled
        better, first = (new_rates.sum(-1) > rates[rows].sum(-1, keepdim=True)).max(1)
        for values, new in (phases, trials), (shares, new_shares), (rates, new_rates):
            values[rows[better]] = new[better, first[better]]
        rows, step = rows[~better], step[~better]
        if not len(rows):
            break


def _sweep(problem: Problem, rows: Tensor, phases: Tensor, shares: Tensor, rates: Tensor) -> None:
    """Refine every atom and then the powers of those rows, in place, where that gains anything."""
    topology, trial, kept = problem.topology.exact, phases[rows], shares[rows]
    grid, even = problem.grid, 2 ** min(problem.bits or FINEST_BITS, FINEST_BITS)
    layers = topology.layer_fields(trial, problem.all_channels[rows], problem.users)
    for layer, fields in enumerate(layers):
        levels = grid.levels.get(layer, torch.arange(even).double() * math.tau / even).to(trial)
        possible = topology.response(layer, levels[:, None].expand(-1, trial.shape[-1]))[:, 0]
        present = topology.response(layer, trial[:, layer])[:, 0]
        trial[:, layer, : present.shape[-1]] = levels[_best_levels(fields, present, possible, kept)]
    gains = intensity(topology.received(trial, problem.all_channels[rows], problem.users)[:, 0])
    # Water-filling ignores the harm to the others, so it can lower the sum rate.
    for new_shares, new_rates in (kept, users_rates(gains, kept)), iterative_water_filling(gains):
        better = new_rates.sum(-1) > rates[rows].sum(-1)
        for values, new in (phases, trial), (shares, new_shares), (rates, new_rates):
            values[rows[better]] = new[better]


def _best_levels(fields: LayerFields, present: Tensor, possible: Tensor, shares: Tensor) -> Tensor:
    """Return the number ``[n, M]`` of the level that each atom of one layer takes, in turn.

    ``present [n, M]`` are the atoms' responses, and ``possible [levels, M]`` those at each level.
    """
    amplitudes, chosen = shares.sqrt(), []
    received = fields.received[:, 0] * amplitudes[:, None]
    behind, arriving = fields.behind[:, 0], fields.arriving[:, 0] * amplitudes[..., None]
    others = 1 - torch.eye(shares.shape[-1]).to(shares)
    # A gain |rest + t own|^2 is linear in these four functions of the atom's response t.
    terms = [torch.ones_like(possible.real), possible.real, possible.imag, intensity(possible)]
    for atom, basis in enumerate(torch.stack(terms).unbind(-1)):
        own = behind[:, :, None, atom] * arriving[:, None, :, atom]
        rest = received - present[:, atom, None, None] * own
        mixed = 2 * rest * own.conj()
        parts = torch.stack([intensity(rest), mixed.real, mixed.imag, intensity(own)], -1)
        wanted = parts.diagonal(dim1=1, dim2=2).mT @ basis
        leaked = (parts * others[..., None]).sum(2) @ basis
        chosen.append(wanted.div_(leaked.add_(1)).add_(1).prod(1).argmax(-1))
        received = rest + possible[chosen[-1], atom, None, None] * own
    return torch.stack(chosen, -1)
