"""Annealing for any loss, which is called for every move that is tried.

A move sets one atom to an adjacent level of the grid.
"""

from collections.abc import Iterable
from itertools import repeat

import torch
from torch import Tensor

from simtorch.channels.draws import Draws
from simtorch.nn.topology import Channels, LayerFields
from simtorch.search.objective import Observed, rows_of
from simtorch.search.state import Search

NOT_FINITE = 2.0**100  # stands for the loss change of a move whose loss is NaN or infinite
MOST_ATOMS_TRIED = 16  # in one layer and pass, if each move has to be propagated
MOST_ENTRIES_TRIED = 2**20  # of Y, over all the atoms that are tried at once


def anneal_once(
    search: Search,
    channels: Channels | None,
    index: int,
    temperature: float,
    noise: float,
    mean_changes: Tensor,
    draws: Draws,
) -> None:
    """Make pass number ``index`` through the layers.

    The loss changes of many moves in a layer are found at once, and one move, or none, is drawn
    with Boltzmann's weights. The temperature is relative to each layer's mean change, which is
    kept up to date in ``mean_changes [n, L]``, so it suits any size and resolution.
    """
    objective, phases, topology = search.objective, search.phases, search.objective.topology
    (count, layers, width), noises = phases.shape, search.noises(noise)
    visits = min(8, max(2, width // 18))
    uniform = draws.uniform(f"anneal {index}", search.plan.starts, layers, visits).to(phases)
    uniform = uniform[search.problems, search.starts]
    plain = topology.has_derivatives and not any(each.has_echoes for each in topology.propagations)
    fields_by_layer: Iterable[LayerFields | None] = repeat(None, layers)
    if channels is not None and plain and not (objective.has_errors or topology.is_network):
        fields_by_layer = topology.layer_fields(phases, channels, objective.streams)
    for layer, fields in enumerate(fields_by_layer):
        most = MOST_ENTRIES_TRIED // fields.received[0].numel() if fields else MOST_ATOMS_TRIED
        tried = max(1, min(most, topology.sizes[layer]))
        atoms = (index * tried + torch.arange(tried, device=phases.device)) % topology.sizes[layer]
        for visit in range(visits):
            moves = search.grid.moves(layer, phases[:, layer, atoms])
            observed = _observed_after(search, channels, layer, atoms, moves, fields)
            rows = torch.arange(count, device=phases.device).repeat_interleave(1 + moves[0].numel())
            seen = objective.seen(observed, noises[rows])
            variables = rows_of(search.variables, rows)
            losses = objective.loss(seen, search.problems[rows], variables).view(count, -1)
            changes = losses[:, 1:] - losses[:, :1]
            changes = changes.nan_to_num(NOT_FINITE, NOT_FINITE, -NOT_FINITE).to(moves)
            if noise == 0:  # the draw may pass over the best move
                least, choice = torch.nn.functional.pad(changes, (0, 1)).min(1)
                search.keep_best(_moved(phases, layer, atoms, moves, choice), losses[:, 0] + least)
            mean_changes[:, layer] = changes.abs().where(changes.abs() < NOT_FINITE, 0).mean(1)
            scale = mean_changes.sum(1) / (layers if index else layer + 1)
            choice = _draw(changes, temperature * scale, uniform[:, layer, visit])
            phases.copy_(_moved(phases, layer, atoms, moves, choice))
    phases.copy_(search.grid.nearest(phases))


def _observed_after(
    search: Search,
    channels: Channels | None,
    layer: int,
    atoms: Tensor,
    moves: Tensor,
    fields: LayerFields | None,
) -> Observed:
    """Return what each row observes now, and then after each of ``moves [n, 1 or 2, atoms]``."""
    objective, phases = search.objective, search.phases
    one_hot = torch.nn.functional.one_hot(atoms, phases.shape[-1])
    if fields is None:
        shifts = torch.nn.functional.pad((moves[..., None] * one_hot).flatten(1, 2), (0, 0, 1, 0))
        trials = phases[:, None].repeat(1, shifts.shape[1], 1, 1)
        trials[:, :, layer] += shifts
        rows = torch.arange(len(phases), device=phases.device).repeat_interleave(shifts.shape[1])
        repeated = None if channels is None else channels[rows]
        return objective.observe(trials.flatten(0, 1), repeated)
    # One atom's move adds a term of rank one to Y.
    shifts = torch.nn.functional.pad(moves @ one_hot.to(moves), (0, 0, 1, 0))
    responses = objective.topology.response(layer, phases[:, layer, None] + shifts)
    received = fields.behind @ (responses[:, :, :1] * fields.arriving).mT
    received = received if fields.direct is None else received + fields.direct
    steps = (responses[:, :, 1:] - responses[:, :, :1])[..., atoms].movedim(1, -1)
    behind, arriving = (each[..., atoms].movedim(-1, 1) for each in fields[1:3])
    terms = behind[..., None] * arriving[..., None, :]
    trials = torch.addcmul(received[:, None, None], steps[..., None, None], terms[:, None])
    return (torch.cat([received[:, None], trials.flatten(1, 2)], 1).flatten(0, 1),)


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
