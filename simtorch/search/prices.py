"""What moving single atoms would add to the loss, for one pass of annealing."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from simtorch.physics.units import intensity
from simtorch.search.objective import picked
from simtorch.search.state import Search
from simtorch.search.views import Fields, Gains

MOST_ATOMS_TRIED = 16
TRIED_UP_TO_ATOMS = 24  # in so tiny a stack, one atom changes too much for a gradient to price it


class Pricer(ABC):
    """Goes through the layers in order, and prices shifts of single atoms' phases."""

    is_exact, knows_loss = False, True

    def __init__(self, search: Search, noise: float, passes_done: int) -> None:
        self.search, self.passes_done = search, passes_done
        self.view, self.surroundings = search.objective.view, search.surroundings(noise)

    @abstractmethod
    def enter(self, layer: int) -> Tensor:
        """Moves on to the layer, and returns the atoms that will be priced."""

    @abstractmethod
    def prices(self, layer: int, moves: Tensor) -> tuple[Tensor, Tensor]:
        """The loss ``[n]``, and what each of the ``moves [n, moves, atoms]`` would add to it."""


def pricer_for(search: Search) -> type[Pricer]:
    """The quickest that suits its view and its stacks."""
    view, tiny = search.objective.view, search.phases[0].numel() <= TRIED_UP_TO_ATOMS
    if tiny or not isinstance(view, Fields) or not view.optics.is_diagonal:
        return _Tried
    return _Reflected if view.optics.reflects else _Linearised


class _Linearised(Pricer):
    """Prices moves by their exact change of what the loss sees, times its gradient in that.

    Moving atom m adds a rank-one term to the received fields, so all prices take two small
    matrix products.
    """

    view: Fields

    def enter(self, layer: int) -> Tensor:
        if layer == 0:
            self.spread = self._spread()
            self.knows_loss = not self.spread
        self._find_fields(layer)
        self.lit, self.heard = intensity(self.field), intensity(self.backs[layer])
        return torch.arange(self.field.shape[-1], device=self.field.device)

    def prices(self, layer: int, moves: Tensor) -> tuple[Tensor, Tensor]:
        search, back, field = self.search, self.backs[layer], self.field
        now = search.phases[:, layer, None, : moves.shape[-1]]
        responses = self.view.optics.response(layer, torch.cat([now, now + moves], 1))
        change = responses[:, 1:] - responses[:, :1]
        received = self._received(back, responses[:, :1] * field)
        with torch.enable_grad():
            seen = self.view.observed(received).requires_grad_()
            loss = search.objective.loss(seen, *self.spread, search.problems, search.variables)
            (slope,) = torch.autograd.grad(loss.sum(), seen)
        if not isinstance(self.view, Gains):
            return loss.detach(), (change * (back * (slope.conj() @ field)).sum(1, True)).real
        linear = (back * ((slope * received.conj()) @ field)).sum(1, keepdim=True)
        square = (self.heard * (slope @ self.lit)).sum(1, keepdim=True)
        return loss.detach(), 2 * (change * linear).real + intensity(change) * square

    def _find_fields(self, layer: int) -> None:
        optics, phases = self.view.optics, self.search.phases
        if layer == 0:
            self.backs = optics.backward_fields(phases, self.surroundings)
            self.field = optics.feed(self.view.streams).expand(len(phases), -1, -1)
        else:
            self.field = optics.onward(layer - 1, self.field, phases)

    def _received(self, back: Tensor, leaving: Tensor) -> Tensor:
        return back @ leaving.mT

    def _spread(self) -> tuple[Tensor, ...]:
        """What any errors leak, which is taken to be constant for a pass."""
        if not self.search.objective.has_errors:
            return ()
        return self.view.seen(self.search.phases, self.surroundings)[1:]


class _Reflected(_Linearised):
    """The same, where it leaves out the echoes of a move. The loss itself stays exact."""

    def _find_fields(self, layer: int) -> None:
        optics, phases = self.view.optics, self.search.phases
        self.backs = optics.backward_fields(phases, self.surroundings)
        self.field = optics.arriving_fields(phases, self.view.streams)[layer]

    def _received(self, back: Tensor, leaving: Tensor) -> Tensor:
        beams = self.view.stacks[0].beamformer(self.search.phases, users=self.view.streams)
        return self.surroundings @ beams


class _Tried(Pricer):
    """Prices moves by trying them, which works for any loss and any layer, a few atoms a pass."""

    is_exact = True

    def enter(self, layer: int) -> Tensor:
        size = self.view.sizes[layer]
        count = min(size, MOST_ATOMS_TRIED)
        self.atoms = (
            self.passes_done * count + torch.arange(count).to(self.search.phases.device)
        ) % size
        return self.atoms

    def prices(self, layer: int, moves: Tensor) -> tuple[Tensor, Tensor]:
        search = self.search
        one_hot = torch.nn.functional.one_hot(self.atoms, search.phases.shape[-1])
        shifts = torch.nn.functional.pad((moves[..., None] * one_hot).flatten(1, 2), (0, 0, 1, 0))
        trials = search.phases[:, None].repeat(1, shifts.shape[1], 1, 1)
        trials[:, :, layer] += shifts
        rows = torch.arange(len(trials), device=trials.device).repeat_interleave(shifts.shape[1])
        seen = self.view.seen(trials.flatten(0, 1), self.surroundings[rows])
        losses = search.objective.loss(*seen, search.problems[rows], picked(search.variables, rows))
        losses = losses.view(len(trials), -1)
        return losses[:, 0], (losses[:, 1:] - losses[:, :1]).view_as(moves)
