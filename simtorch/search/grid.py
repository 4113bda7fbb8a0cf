"""Bringing a search onto the b-bit grid without losing its nulls."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.nn.quantizer import TURN, quantize
from simtorch.search.prices import pricer_for
from simtorch.search.state import Search


def freeze(search: Search, noises: Sequence[float], steps: int) -> None:
    """Fixes the phases that are nearest to the grid, a share at a time, and re-optimises the rest.

    The shares shrink, because ever fewer phases are left to make up for each one's error.
    """
    free = torch.ones_like(search.phases, dtype=torch.bool)
    for index, noise in enumerate(noises, start=1):
        rounded = quantize(search.phases, search.bits)
        distance = ((search.phases - rounded + math.pi) % TURN - math.pi).abs().where(free, -1)
        frozen = round(free[0].numel() * (1 - (1 - index / (len(noises) + 1)) ** 2))
        nearest = distance.flatten(1).argsort(dim=1, stable=True)[:, :frozen]
        free = free.flatten(1).scatter(1, nearest, False).view_as(free)
        search.phases = search.phases.where(free, rounded)
        search.descend(steps, noise, free)
    search.phases = quantize(search.phases, search.bits)
    search.offer()


def anneal(search: Search, schedule: Sequence[tuple[float, float]], draws: Draws) -> None:
    """Simulated annealing that moves one atom by one level at a time.

    Each (temperature, noise) of the schedule is one pass through the layers. All moves in a layer
    are priced at once, and one of them, or none, is drawn with Boltzmann's weights. Temperatures
    are relative to the mean price, so they suit any size and resolution.
    """
    assert search.bits is not None
    spacing = TURN / 2**search.bits
    moves = search.phases.new_tensor([spacing] if search.bits == 1 else [spacing, -spacing])
    rows, layers, width = search.phases.shape
    every = torch.arange(rows, device=moves.device)
    mean_prices = search.phases.new_zeros(rows, layers)
    visits = moves_per_layer(width)
    for index, (temperature, noise) in enumerate(schedule):
        pricer = pricer_for(search)(search, moves, noise, index)
        shape = (rows // len(draws), layers, visits)
        luck = draws.uniform(f"anneal {index}", *shape).flatten(0, 1).to(moves)
        for layer in range(layers):
            atoms = pricer.enter(layer)
            for visit in range(visits):
                loss, prices = pricer.prices(layer)
                if noise == 0:
                    search.offer(loss)
                prices = prices.flatten(1).nan_to_num(1e30).to(moves)
                mean_prices[:, layer] = prices.abs().mean(1)
                scale = mean_prices.sum(1) / (layers if index else layer + 1)
                choice = _draw(prices, temperature * scale, luck[:, layer, visit])
                taken, choice = choice < prices.shape[1], choice % prices.shape[1]
                atom, move = atoms[choice % len(atoms)], moves[choice // len(atoms)]
                search.phases[every, layer, atom] += taken * move
        search.phases = quantize(search.phases, search.bits)
        search.tick()
    search.offer()


def moves_per_layer(atoms: int) -> int:
    """How many moves a pass makes in each layer."""
    return min(8, max(2, atoms // 18))


def _draw(prices: Tensor, temperature: Tensor, luck: Tensor) -> Tensor:
    """The index of the move drawn, or the number of moves for none."""
    prices = torch.nn.functional.pad(prices, (0, 1))
    excess = (prices - prices.amin(1, keepdim=True)) / temperature[:, None].clamp(min=1e-30)
    cumulative = excess.clamp(max=50).neg().exp().cumsum(1)
    chosen = torch.searchsorted(cumulative, luck[:, None] * cumulative[:, -1:])
    return chosen[:, 0].clamp(max=prices.shape[1] - 1)
