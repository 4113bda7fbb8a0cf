"""Bringing a search onto the b-bit grid without losing its nulls."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.metrics.instantaneous import power_gains
from simtorch.nn.quantizer import TURN, quantize
from simtorch.solvers.search import Search

MOST_ATOMS_TRIED = 16
TRIED_UP_TO_ATOMS = 24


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
    # In a tiny stack one atom changes the gains too much for a gradient to price it.
    linearised = search.objective.is_bilinear and layers * width > TRIED_UP_TO_ATOMS
    visits = moves_per_layer(width)
    for index, (temperature, noise) in enumerate(schedule):
        pricer = (_Linearised if linearised else _Exact)(search, moves, noise, index)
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


class _Linearised:
    """Prices moves by their exact change of the gains, times the loss's gradient in the gains.

    Moving atom m adds a rank-one term to the received fields, so all prices take two small
    matrix products.
    """

    def __init__(self, search: Search, moves: Tensor, noise: float, index: int) -> None:
        self.search, self.objective = search, search.objective
        self.shifts = torch.nn.functional.pad(moves, (1, 0))[:, None]
        self.backs = self.objective.backward_fields(search.phases, search.receivers(noise))
        self.field = self.objective.feed().expand(len(search.phases), -1, -1)

    def enter(self, layer: int) -> Tensor:
        """Moves on to the layer, and returns the atoms that will be priced."""
        if layer:
            self.field = self.objective.onward(layer - 1, self.field, self.search.phases)
        self.lit, self.heard = power_gains(self.field), power_gains(self.backs[layer])
        return torch.arange(self.field.shape[-1], device=self.field.device)

    def prices(self, layer: int) -> tuple[Tensor, Tensor]:
        """The loss ``[n]``, and what each move would add to it, ``[n, moves, atoms]``."""
        search, back, field = self.search, self.backs[layer], self.field
        responses = self.objective.response(layer, search.phases[:, layer, None] + self.shifts)
        change = responses[:, 1:] - responses[:, :1]
        received = back @ (responses[:, :1] * field).mT
        with torch.enable_grad():
            gains = power_gains(received).requires_grad_()
            loss = self.objective.loss(gains, search.logits, search.owners)
            (slope,) = torch.autograd.grad(loss.sum(), gains)
        linear = (back * ((slope * received.conj()) @ field)).sum(1, keepdim=True)
        square = (self.heard * (slope @ self.lit)).sum(1, keepdim=True)
        return loss.detach(), 2 * (change * linear).real + power_gains(change) * square


class _Exact:
    """Prices moves by trying them, which works for any loss and any layer, a few atoms a pass."""

    def __init__(self, search: Search, moves: Tensor, noise: float, index: int) -> None:
        self.search, self.moves, self.index = search, moves, index
        self.receivers = search.receivers(noise)

    def enter(self, layer: int) -> Tensor:
        size = self.search.objective.stack.geometry.sizes[layer]
        count = min(size, MOST_ATOMS_TRIED)
        self.atoms = (self.index * count + torch.arange(count, device=self.moves.device)) % size
        return self.atoms

    def prices(self, layer: int) -> tuple[Tensor, Tensor]:
        search, objective = self.search, self.search.objective
        one_hot = torch.nn.functional.one_hot(self.atoms, search.phases.shape[-1])
        shifts = torch.nn.functional.pad(
            (self.moves[:, None, None] * one_hot).flatten(0, 1), (0, 0, 1, 0)
        )
        trials = search.phases[:, None].repeat(1, len(shifts), 1, 1)
        trials[:, :, layer] += shifts
        receivers, logits, owners = (
            each.repeat_interleave(len(shifts), 0)
            for each in (self.receivers, search.logits, search.owners)
        )
        seen = objective.seen(trials.flatten(0, 1), receivers)
        losses = objective.loss(seen, logits, owners).view(len(trials), -1)
        return losses[:, 0], (losses[:, 1:] - losses[:, :1]).unflatten(1, (len(self.moves), -1))
