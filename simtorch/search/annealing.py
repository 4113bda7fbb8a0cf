"""Simulated annealing on the grid, in torch."""

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.search.prices import pricer_for
from simtorch.search.state import Search

UNKNOWN = 2.0**100  # the price of a move whose loss is not finite


def anneal_once(
    search: Search, index: int, temperature: float, noise: float, mean_prices: Tensor, draws: Draws
) -> None:
    """One pass through the layers, which moves one atom by one level at a time.

    All moves in a layer are priced at once, and one of them, or none, is drawn with Boltzmann's
    weights. Temperatures are relative to the ``mean_prices [n, L]``, which are kept up to date, so
    they suit any size and resolution.
    """
    rows, layers, width = search.phases.shape
    visits = moves_per_layer(width)
    pricer = pricer_for(search)(search, noise, index)
    shape = (rows // len(draws), layers, visits)
    luck = draws.uniform(f"anneal {index}", *shape).flatten(0, 1).to(search.phases)
    for layer in range(layers):
        atoms = pricer.enter(layer)
        for visit in range(visits):
            moves = search.grid.moves(layer, search.phases[:, layer, atoms])
            loss, prices = pricer.prices(layer, moves)
            prices = prices.flatten(1).nan_to_num(UNKNOWN, UNKNOWN, -UNKNOWN).to(moves)
            if noise == 0:
                search.offer(search.phases, loss if pricer.knows_loss else None)
            if noise == 0 and pricer.is_exact:  # the draw may pass over the best that was tried
                least, choice = prices.min(1)
                search.offer(_moved(search.phases, layer, atoms, moves, choice), loss + least)
            mean_prices[:, layer] = prices.abs().where(prices.abs() < UNKNOWN, 0).mean(1)
            scale = mean_prices.sum(1) / (layers if index else layer + 1)
            choice = _draw(prices, temperature * scale, luck[:, layer, visit])
            search.phases = _moved(search.phases, layer, atoms, moves, choice)
    search.phases = search.grid.nearest(search.phases)


def moves_per_layer(atoms: int) -> int:
    """How many moves a pass makes in each layer."""
    return min(8, max(2, atoms // 18))


def _moved(phases: Tensor, layer: int, atoms: Tensor, moves: Tensor, choice: Tensor) -> Tensor:
    """With each row's ``choice`` of the flattened prices made. One past their end is no move."""
    steps = torch.nn.functional.pad(moves.flatten(1), (0, 1)).gather(1, choice[:, None])[:, 0]
    rows = torch.arange(len(phases), device=phases.device)
    place = rows, torch.full_like(rows, layer), atoms[choice % len(atoms)]
    return phases.index_put(place, steps, accumulate=True)


def _draw(prices: Tensor, temperature: Tensor, luck: Tensor) -> Tensor:
    """The index of the move drawn, or the number of moves for none."""
    prices = torch.nn.functional.pad(prices, (0, 1))
    excess = (prices - prices.amin(1, keepdim=True)) / temperature[:, None].clamp(min=1e-30)
    cumulative = excess.clamp(max=50).neg().exp().cumsum(1)
    chosen = torch.searchsorted(cumulative, luck[:, None] * cumulative[:, -1:])
    return chosen[:, 0].clamp(max=prices.shape[1] - 1)
