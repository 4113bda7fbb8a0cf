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
    """Goes through the layers in order, and prices adding each of ``moves`` to an atom's phase."""

    is_exact, knows_loss = False, True

    def __init__(self, search: Search, moves: Tensor, noise: float, passes_done: int) -> None:
        self.search, self.moves, self.passes_done = search, moves, passes_done
        self.view, self.surroundings = search.objective.view, search.surroundings(noise)

    @abstractmethod
    def enter(self, layer: int) -> Tensor:
        """Moves on to the layer, and returns the atoms that will be priced."""

    @abstractmethod
    def prices(self, layer: int) -> tuple[Tensor, Tensor]:
        """The loss ``[n]``, and what each move would add to it, ``[n, moves, atoms]``."""


def pricer_for(search: Search) -> type[Pricer]:
    """The quickest that suits its view and its stacks."""
    view, tiny = search.objective.view, search.phases[0].numel() <= TRIED_UP_TO_ATOMS
    return (
        _Linearised if isinstance(view, Fields) and view.optics.is_diagonal and not tiny else _Tried
    )


class _Linearised(Pricer):
    """Prices moves by their exact change of what the loss sees, times its gradient in that.

    Moving atom m adds a rank-one term to the received fields, so all prices take two small
    matrix products.
    """

    view: Fields

    def enter(self, layer: int) -> Tensor:
        optics, phases = self.view.optics, self.search.phases
        if layer == 0:
            self.backs = optics.backward_fields(phases, self.surroundings)
            self.field = optics.feed(self.view.streams).expand(len(phases), -1, -1)
            self.spread = self._spread()
            self.knows_loss = not self.spread
        else:
            self.field = optics.onward(layer - 1, self.field, phases)
        self.lit, self.heard = intensity(self.field), intensity(self.backs[layer])
        return torch.arange(self.field.shape[-1], device=self.field.device)

    def prices(self, layer: int) -> tuple[Tensor, Tensor]:
        search, back, field = self.search, self.backs[layer], self.field
        shifts = torch.nn.functional.pad(self.moves, (1, 0))[:, None]
        responses = self.view.optics.response(layer, search.phases[:, layer, None] + shifts)
        change = responses[:, 1:] - responses[:, :1]
        received = back @ (responses[:, :1] * field).mT
        with torch.enable_grad():
            seen = self.view.observed(received).requires_grad_()
            loss = search.objective.loss(seen, *self.spread, search.problems, search.variables)
            (slope,) = torch.autograd.grad(loss.sum(), seen)
        if not isinstance(self.view, Gains):
            return loss.detach(), (change * (back * (slope.conj() @ field)).sum(1, True)).real
        linear = (back * ((slope * received.conj()) @ field)).sum(1, keepdim=True)
        square = (self.heard * (slope @ self.lit)).sum(1, keepdim=True)
        return loss.detach(), 2 * (change * linear).real + intensity(change) * square

    def _spread(self) -> tuple[Tensor, ...]:
        """What any errors leak, which is taken to be constant for a pass."""
        if not any(self.view.variances):
            return ()
        return self.view.seen(self.search.phases, self.surroundings)[1:]


class _Tried(Pricer):
    """Prices moves by trying them, which works for any loss and any layer, a few atoms a pass."""

    is_exact = True

    def enter(self, layer: int) -> Tensor:
        size = self.view.sizes[layer]
        count = min(size, MOST_ATOMS_TRIED)
        self.atoms = (self.passes_done * count + torch.arange(count).to(self.moves.device)) % size
        return self.atoms

    def prices(self, layer: int) -> tuple[Tensor, Tensor]:
        search = self.search
        one_hot = torch.nn.functional.one_hot(self.atoms, search.phases.shape[-1])
        shifts = torch.nn.functional.pad(
            (self.moves[:, None, None] * one_hot).flatten(0, 1), (0, 0, 1, 0)
        )
        trials = search.phases[:, None].repeat(1, len(shifts), 1, 1)
        trials[:, :, layer] += shifts
        rows = torch.arange(len(trials), device=trials.device).repeat_interleave(len(shifts))
        seen = self.view.seen(trials.flatten(0, 1), self.surroundings[rows])
        losses = search.objective.loss(*seen, search.problems[rows], picked(search.variables, rows))
        losses = losses.view(len(trials), -1)
        return losses[:, 0], (losses[:, 1:] - losses[:, :1]).unflatten(1, (len(self.moves), -1))
