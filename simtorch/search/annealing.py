"""Simulated annealing on the phase grid, in torch. A move sets one atom to an adjacent level."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.nn.topology import End
from simtorch.physics.units import intensity
from simtorch.search.objective import Observed, rows_of
from simtorch.search.state import Search

NOT_FINITE = 2.0**100  # stands for the loss change of a move whose loss is NaN or infinite
MOST_ATOMS_TRIED = 16  # in one layer and pass, where each move has to be tried
TRIED_UP_TO_ATOMS = 24  # in so tiny a stack, a move is too large for a gradient to predict


def anneal_once(
    search: Search, index: int, temperature: float, noise: float, mean_changes: Tensor, draws: Draws
) -> None:
    """Make pass number ``index`` through the layers.

    The loss changes of all moves in a layer are found at once, and one move, or none, is drawn
    with Boltzmann's weights. The temperature is relative to each layer's mean change, which is
    kept up to date in ``mean_changes [n, L]``, so it suits any size and resolution.
    """
    rows, layers, width = search.phases.shape
    visits = min(8, max(2, width // 18))
    evaluator = _evaluator_for(search)(search, noise, index)
    shape = (rows // len(draws), layers, visits)
    uniform = draws.uniform(f"anneal {index}", *shape).flatten(0, 1).to(search.phases)
    for layer in range(layers):
        atoms = evaluator.enter(layer)
        for visit in range(visits):
            moves = search.grid.moves(layer, search.phases[:, layer, atoms])
            loss, changes = evaluator.loss_changes(layer, moves)
            changes = changes.flatten(1).nan_to_num(NOT_FINITE, NOT_FINITE, -NOT_FINITE).to(moves)
            if noise == 0:
                search.keep_best(search.phases, loss if evaluator.has_true_loss else None)
            if noise == 0 and evaluator.is_exact:  # the draw may pass over the best move
                least, choice = changes.min(1)
                search.keep_best(_moved(search.phases, layer, atoms, moves, choice), loss + least)
            mean_changes[:, layer] = changes.abs().where(changes.abs() < NOT_FINITE, 0).mean(1)
            scale = mean_changes.sum(1) / (layers if index else layer + 1)
            choice = _draw(changes, temperature * scale, uniform[:, layer, visit])
            search.phases = _moved(search.phases, layer, atoms, moves, choice)
    search.phases = search.grid.nearest(search.phases)


def _moved(phases: Tensor, layer: int, atoms: Tensor, moves: Tensor, choice: Tensor) -> Tensor:
    """Return the phases after each row's ``choice`` of its flattened moves. One more is no move."""
    steps = torch.nn.functional.pad(moves.flatten(1), (0, 1)).gather(1, choice[:, None])[:, 0]
    rows = torch.arange(len(phases), device=phases.device)
    place = rows, torch.full_like(rows, layer), atoms[choice % len(atoms)]
    return phases.index_put(place, steps, accumulate=True)


def _draw(changes: Tensor, temperature: Tensor, uniform: Tensor) -> Tensor:
    """Return the index of the move that is drawn, or the number of moves for none."""
    changes = torch.nn.functional.pad(changes, (0, 1))
    excess = (changes - changes.amin(1, keepdim=True)) / temperature[:, None].clamp(min=1e-30)
    cumulative = excess.clamp(max=50).neg().exp().cumsum(1)
    chosen = torch.searchsorted(cumulative, uniform[:, None] * cumulative[:, -1:])
    return chosen[:, 0].clamp(max=changes.shape[1] - 1)


class _MoveEvaluator(ABC):
    """Goes through the layers in order, and finds what each move would add to the loss.

    Attributes:
        is_exact: True if those changes are exact, and not predicted.
        has_true_loss: True if the loss that comes with them is the objective's own.
    """

    is_exact, has_true_loss = False, True

    def __init__(self, search: Search, noise: float, passes_done: int) -> None:
        self.search, self.objective, self.passes_done = search, search.objective, passes_done
        self.channels = search.scaled_channels(noise)

    @abstractmethod
    def enter(self, layer: int) -> Tensor:
        """Go on to the layer, and return the indices of the atoms that may move."""

    @abstractmethod
    def loss_changes(self, layer: int, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss ``[n]``, and its change by each of the ``moves [n, 1 or 2, atoms]``."""

    def _losses(self, observed: Observed) -> Tensor:
        """Return ``[n, T]``, from what is observed in T trials of each row."""
        problems = self.search.problems
        rows = torch.arange(len(problems), device=problems.device)
        rows = rows.repeat_interleave(len(observed[0]) // len(rows))
        losses = self.objective.loss(observed, problems[rows], rows_of(self.search.variables, rows))
        return losses.view(len(problems), -1)


def _evaluator_for(search: Search) -> type[_MoveEvaluator]:
    objective, tiny = search.objective, search.phases[0].numel() <= TRIED_UP_TO_ATOMS
    diagonal = all(each.is_diagonal for each in objective.topology.propagations)
    return _RankOne if diagonal and objective.channels is not None and not tiny else _ByTrial


class _RankOne(_MoveEvaluator):
    """Moving one atom adds a rank-one term to the end-to-end channel, up to any echoes of it.

    That term times the loss's gradient predicts all changes, in two small matrix products. If the
    objective ``needs_exact_moves``, the loss is computed for each move instead.
    """

    def enter(self, layer: int) -> Tensor:
        objective, phases = self.objective, self.search.phases
        if layer == 0:  # the errors' leakage is taken to be constant for a pass
            self.leakage = (
                objective.observe(phases, self.channels)[1:] if objective.has_errors else ()
            )
            self.has_true_loss = not (objective.has_errors or objective.has_soft_loss)
            self.has_echoes = any(each.has_echoes for each in objective.topology.propagations)
        ends = objective.topology.ends(phases, self.channels, objective.streams)
        self.end = end = [each for each in ends if each.first_layer <= layer][-1]
        self._update_fields(end, layer - end.first_layer)
        both = self.backward[layer - end.first_layer], self.forward
        self.rows, self.columns = both if end.sends else both[::-1]
        self.row_powers, self.column_powers = intensity(self.rows), intensity(self.columns)
        return torch.arange(self.forward.shape[-1], device=self.forward.device)

    def loss_changes(self, layer: int, moves: Tensor) -> tuple[Tensor, Tensor]:
        search, objective, rows, columns = self.search, self.objective, self.rows, self.columns
        now = search.phases[:, layer, None, : moves.shape[-1]]
        phases = torch.cat([now, now + moves], 1)
        responses = self.end.propagation.response(layer - self.end.first_layer, phases)
        step = responses[..., 1:, :] - responses[..., :1, :]
        if self.has_echoes:
            received = objective.topology.received(search.phases, self.channels, objective.streams)
        else:
            received = rows @ (responses[..., :1, :] * columns).mT
        if objective.needs_exact_moves:
            return self._exact_changes(received, step)
        with torch.enable_grad():
            detected = objective.fields_or_gains(received).requires_grad_()
            observed = detected, *self.leakage
            loss = objective.soft_loss(observed, search.problems, search.variables)
            (slope,) = torch.autograd.grad(loss.sum(), detected)
        if objective.sees_gains:
            linear = (rows * ((slope * received.conj()) @ columns)).sum(-2, keepdim=True)
            square = (self.row_powers * (slope @ self.column_powers)).sum(-2, keepdim=True)
            changes = 2 * (step * linear).real + intensity(step) * square
        else:
            changes = (step * (rows * (slope.conj() @ columns)).sum(-2, keepdim=True)).real
        return loss.detach(), changes.sum(1)

    def _exact_changes(self, received: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        terms = (self.rows.mT[..., None] * self.columns.mT[..., None, :]).transpose(1, 2)
        step = step.movedim(1, -1)  # [n, moves, atoms, F]
        trials = torch.addcmul(received[:, None, None], step[..., None, None], terms[:, None])
        loss = self._losses([self.objective.fields_or_gains(received)])
        losses = self._losses([self.objective.fields_or_gains(trials.flatten(0, 2))])
        return loss[:, 0], (losses - loss).view(step.shape[:-1])

    def _update_fields(self, end: End, layer: int) -> None:
        """Without echoes, moves in earlier layers leave the backward fields as they are."""
        propagation, phases = end.propagation, end.phases
        if layer == 0 or self.has_echoes:
            self.backward = propagation.backward_fields(phases, end.channels)
        if self.has_echoes:
            self.forward = propagation.arriving_fields(phases, end.streams)[layer]
        elif layer == 0:
            self.forward = propagation.feed(end.streams).expand(len(phases), -1, -1, -1)
        else:
            response = propagation.response(layer - 1, phases[:, layer - 1, None])
            self.forward = propagation.hop(layer - 1, self.forward * response)


class _ByTrial(_MoveEvaluator):
    """Propagates each move through the stacks. That suits any loss and layer, but few atoms."""

    is_exact = True

    def enter(self, layer: int) -> Tensor:
        size = self.objective.topology.sizes[layer]
        count = min(size, MOST_ATOMS_TRIED)
        offsets = torch.arange(count, device=self.search.phases.device)
        self.atoms = (self.passes_done * count + offsets) % size
        return self.atoms

    def loss_changes(self, layer: int, moves: Tensor) -> tuple[Tensor, Tensor]:
        phases = self.search.phases
        one_hot = torch.nn.functional.one_hot(self.atoms, phases.shape[-1])
        shifts = torch.nn.functional.pad((moves[..., None] * one_hot).flatten(1, 2), (0, 0, 1, 0))
        trials = phases[:, None].repeat(1, shifts.shape[1], 1, 1)
        trials[:, :, layer] += shifts
        channels = self.channels.repeat_interleave(shifts.shape[1], 0)
        losses = self._losses(self.objective.observe(trials.flatten(0, 1), channels))
        return losses[:, 0], (losses[:, 1:] - losses[:, :1]).view_as(moves)
