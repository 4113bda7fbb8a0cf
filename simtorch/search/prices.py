"""What moving single atoms would add to the loss, for one pass of annealing."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from simtorch.physics.units import intensity
from simtorch.search.objective import picked
from simtorch.search.state import Search
from simtorch.search.views import Fields, Gains, Side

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

    def _losses(self, *seen: Tensor) -> Tensor:
        """``[n, T]``, for what is seen in T trials of each row."""
        search = self.search
        rows = torch.arange(len(search.problems), device=search.problems.device)
        rows = rows.repeat_interleave(len(seen[0]) // len(rows))
        losses = search.objective.loss(*seen, search.problems[rows], picked(search.variables, rows))
        return losses.view(len(search.problems), -1)


def pricer_for(search: Search) -> type[Pricer]:
    """The quickest that suits its view and its stacks."""
    view, tiny = search.objective.view, search.phases[0].numel() <= TRIED_UP_TO_ATOMS
    if tiny or not isinstance(view, Fields) or not all(o.is_diagonal for o in view.all_optics):
        return _Tried
    return _Reflected if any(optics.reflects for optics in view.all_optics) else _RankOne


class _RankOne(Pricer):
    """Prices moves by their exact change of what the loss sees, times its gradient in that.

    Moving atom m adds a rank-one term to the received fields, so all prices take two small
    matrix products. If the objective ``has_steep_prices``, the loss is worked out for each.
    """

    view: Fields

    def enter(self, layer: int) -> Tensor:
        if layer == 0:
            self.spread = self._spread()
            self.knows_loss = not self.spread and not self.search.objective.soft_loss
        sides = self.view.sides(self.search.phases, self.surroundings)
        self.side = side = [each for each in sides if each.first <= layer][-1]
        self._find_fields(side, layer - side.first)
        ends = self.backs[layer - side.first], self.field
        self.rows, self.columns = ends if side.sends else ends[::-1]
        self.heard, self.lit = intensity(self.rows), intensity(self.columns)
        return torch.arange(self.field.shape[-1], device=self.field.device)

    def prices(self, layer: int, moves: Tensor) -> tuple[Tensor, Tensor]:
        search, back, field = self.search, self.rows, self.columns
        now = search.phases[:, layer, None, : moves.shape[-1]]
        phases = torch.cat([now, now + moves], 1)
        responses = self.side.optics.response(layer - self.side.first, phases)
        change = responses[..., 1:, :] - responses[..., :1, :]
        received = self._received(back, responses[..., :1, :] * field)
        if search.objective.has_steep_prices:
            return self._worked_out(received, change)
        with torch.enable_grad():
            seen = self.view.observed(received).requires_grad_()
            priced = search.objective.soft_loss or search.objective.loss
            loss = priced(seen, *self.spread, search.problems, search.variables)
            (slope,) = torch.autograd.grad(loss.sum(), seen)
        if isinstance(self.view, Gains):
            linear = (back * ((slope * received.conj()) @ field)).sum(-2, keepdim=True)
            square = (self.heard * (slope @ self.lit)).sum(-2, keepdim=True)
            prices = 2 * (change * linear).real + intensity(change) * square
        else:
            prices = (change * (back * (slope.conj() @ field)).sum(-2, keepdim=True)).real
        return loss.detach(), prices.reshape(len(moves), -1, *moves.shape[1:]).sum(1)

    def _worked_out(self, received: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        terms = self.rows.mT[..., None] * self.columns.mT[..., None, :]
        trials = torch.addcmul(received[:, None, None], change[..., None, None], terms[:, None])
        loss = self._losses(self.view.observed(received))
        losses = self._losses(self.view.observed(trials.flatten(0, 2)))
        return loss[:, 0], (losses - loss).view(change.shape)

    def _find_fields(self, side: Side, layer: int) -> None:
        if layer == 0:
            self.backs = side.optics.backward_fields(side.phases, side.receivers)
            feed = side.optics.feed(self.view.streams)
            self.field = feed.expand(len(side.phases), *feed.shape)
        else:
            self.field = side.optics.onward(layer - 1, self.field, side.phases)

    def _received(self, back: Tensor, leaving: Tensor) -> Tensor:
        return back @ leaving.mT

    def _spread(self) -> tuple[Tensor, ...]:
        """What any errors leak, which is taken to be constant for a pass."""
        if not self.search.objective.has_errors:
            return ()
        return self.view.seen(self.search.phases, self.surroundings)[1:]


class _Reflected(_RankOne):
    """The same, where it leaves out the echoes of a move. The loss itself stays exact."""

    def _find_fields(self, side: Side, layer: int) -> None:
        self.backs = side.optics.backward_fields(side.phases, side.receivers)
        self.field = side.optics.arriving_fields(side.phases, self.view.streams)[layer]

    def _received(self, back: Tensor, leaving: Tensor) -> Tensor:
        return self.view.received(self.search.phases, self.surroundings)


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
        surroundings = self.surroundings.repeat_interleave(shifts.shape[1], 0)
        losses = self._losses(*self.view.seen(trials.flatten(0, 1), surroundings))
        return losses[:, 0], (losses[:, 1:] - losses[:, :1]).view_as(moves)
