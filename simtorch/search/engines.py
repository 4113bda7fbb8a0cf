"""What takes the Gauss-Newton steps and the Metropolis trials: torch, or the compiled kernels.

All engines run the same algorithm. They differ in how much of it is compiled, and so in the time.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.kernels.settings import COLUMNS, FROZEN
from simtorch.nn.grid import Grid
from simtorch.nn.layer import is_ideal
from simtorch.nn.states import have_same_states
from simtorch.nn.topology import Channels, Jacobian, Topology
from simtorch.search import annealing, newton
from simtorch.search.annealing import Trials, Visit, model_weights
from simtorch.search.newton import Model, Motion
from simtorch.search.objective import Objective, Observed, Slopes
from simtorch.search.state import freeze_nearest

if TYPE_CHECKING:
    from simtorch.kernels.calls import SearchKernels

# Between an atom's phases in neighbouring layers of one shape: this over the gap, within limits.
COUPLING_WL, COUPLINGS = 0.18, (0.2, 0.7)
MOST_ATOMS_IN_LANES = 4096  # beyond it torch's step is as quick, and needs less memory

SlopesAt = Callable[[Observed], Slopes]


class Reached(NamedTuple):
    """What an engine knows of the point that it has reached. None stands for not computed.

    Attributes:
        observed: Y, and any leakage.
        loss: ``[n]``, from a fused goal, at the true noise.
        shares: ``[n, K]``, that goal's powers there.
    """

    observed: Observed | None = None
    loss: Tensor | None = None
    shares: Tensor | None = None


class TorchEngine:
    """The engine for any device and precision, and the reference for the others.

    Its methods get some rows' ``channels``, as ``arranged`` returns them. ``slopes_at`` evaluates
    the loss. Only an engine that ``is_fused`` does not call it, and takes ``noises [n, T, K]``.
    """

    is_fused = False

    def __init__(self, objective: Objective, grid: Grid) -> None:
        self.objective, self.topology, self.grid = objective, objective.topology, grid
        self.layout = len(self.topology.sizes), max(self.topology.sizes)
        self.shape = objective.model_shape
        coupling = []
        for geometry in (stack.geometry for stack in self.topology.stacks):
            alike = np.array([a == b for a, b in pairwise(geometry.shapes)], bool)
            by_gap = np.clip(COUPLING_WL / np.array(geometry.gaps_wl[1:]), *COUPLINGS)
            coupling += [*alike * by_gap, 0]
        self.coupling = np.array(coupling, float)

    def arranged(self, channels: Channels) -> Channels:
        """Return rows of the objective's channels in the layout that this engine reads."""
        return channels

    def observe(self, phases: Tensor, channels: Channels) -> Reached:
        """Return what is known at ``phases [n, L M]``."""
        return Reached(self.objective.observe(phases.view(-1, *self.layout), channels))

    def descend(
        self,
        motion: Motion,
        channels: Channels,
        schedule: np.ndarray,
        slopes_at: SlopesAt,
        noises: Tensor,
        observed: Observed | None,
    ) -> Reached:
        """Take the schedule's steps with one call of the loss. ``observed`` may save a pass."""
        phases, slopes = motion.phases.view(-1, *self.layout), None
        for settings in schedule:
            jacobian = self.topology.jacobian(phases, channels, self.objective.streams)
            leakage, of_errors = [], None
            if self.objective.has_errors:
                with torch.enable_grad():
                    point = phases.detach().requires_grad_()
                    _, *leakage = self.objective.observe(point, channels)
            slopes = slopes or slopes_at([jacobian.received, *map(Tensor.detach, leakage)])
            if leakage:
                of_errors = torch.autograd.grad(leakage, point, slopes.of_leakage)[0].flatten(1)
            if (model := Model.of(slopes)).basis is not None:
                jacobian = jacobian.in_basis(model.basis)
            self._step(jacobian, model, of_errors, motion, settings)
            if settings[FROZEN]:
                freeze_nearest(phases, motion.free.view_as(phases), self.grid, settings[FROZEN])
                motion.velocity.mul_(motion.free)
        return Reached()

    def anneal(
        self,
        trials: Trials,
        channels: Channels,
        passes: int,
        acceptance: float,
        slopes_at: SlopesAt,
        noises: Tensor,
        observed: Observed | None,
    ) -> Reached:
        """Give each atom so many trials. The errors' leakage is taken to be constant meanwhile."""
        phases, topology = trials.phases.view(-1, *self.layout), self.topology
        leakage = self.objective.observe(phases, channels)[1:] if self.objective.has_errors else ()
        # A pass through torch costs far more than a compiled one, so it makes fewer.
        made = min(passes, math.ceil(1.5 * math.sqrt(passes)))
        moves, streams = torch.zeros_like(trials.moves), self.objective.streams
        for _ in range(made):
            slopes = slopes_at([topology.received(phases, channels, streams), *leakage])
            layers = topology.layer_fields(phases, channels, streams, slopes.mixing)
            for layer, fields in enumerate(layers):
                now = phases[:, layer, : topology.sizes[layer]].contiguous()
                up = annealing.uniform(trials.seeds, now.shape[1]) < 0.5
                shifts = self.grid.moves(layer, now)
                others = now + shifts[:, 0].where(up, shifts[:, -1])
                responses = topology.response(layer, torch.stack([now, others], 1))
                changes = responses[:, :, 1] - responses[:, :, 0]
                visit = Visit(fields, changes, others, slopes, acceptance)
                self._visit(visit, trials._replace(phases=now))
                phases[:, layer, : now.shape[1]] = now
                moves += trials.moves
        trials.moves.copy_(moves * (passes / made))
        phases.copy_(self.grid.nearest(phases))
        return Reached()

    def _step(
        self,
        jacobian: Jacobian,
        model: Model,
        of_errors: Tensor | None,
        motion: Motion,
        settings: np.ndarray,
    ) -> None:
        coupling = motion.phases.new_tensor(self.coupling[:-1].repeat(self.layout[1]))
        newton.step(jacobian, model, of_errors, motion, coupling, settings)

    def _visit(self, visit: Visit, trials: Trials) -> None:
        annealing.visit(visit, trials)


class CompiledSteps(TorchEngine):
    """The engine in which torch propagates, and kernels take the steps and make the trials."""

    def __init__(self, objective: Objective, grid: Grid) -> None:
        super().__init__(objective, grid)
        self.kernels = _kernels(self)

    def _step(
        self,
        jacobian: Jacobian,
        model: Model,
        of_errors: Tensor | None,
        motion: Motion,
        settings: np.ndarray,
    ) -> None:
        if motion.phases.shape[1] > MOST_ATOMS_IN_LANES:
            return super()._step(jacobian, model, of_errors, motion, settings)
        given = _arrays(jacobian.received, model.weights, model.gradient, None, of_errors)
        factors = _arrays(jacobian.left.mT, jacobian.right.mT)
        return self.kernels.step(factors, given, _arrays(*motion), settings)

    def _visit(self, visit: Visit, trials: Trials) -> None:
        fields, changes, others, slopes, _ = visit
        # Behind a precoder the model is not fitted to a Y, and the slopes' has another shape.
        fitted = slopes.received if slopes.precoding is None else fields.received
        layer = _arrays(fields.behind.mT, fields.arriving.mT, changes, others)
        model = _arrays(model_weights(slopes), fitted, fields.received)
        self.kernels.visit(layer, model, _arrays(*trials))


class CompiledEngine(TorchEngine):
    """The engine in which kernels do all but evaluate the loss. For max-min they do that too."""

    def __init__(self, objective: Objective, grid: Grid) -> None:
        super().__init__(objective, grid)
        from simtorch.kernels.hardware import side_by_side

        assert objective.channels is not None
        streams, ratios, stacks = objective.streams, objective.max_min_ratios, self.topology.stacks
        source = objective.channels[:1].source(streams)
        own = dict(zip(stacks, self.topology.propagations, strict=True))
        each = {stack: propagation.hardware(source, grid) for stack, propagation in own.items()}
        hardware = side_by_side([each[stack] for stack in stacks])
        width = objective.has_errors * streams ** (1 if objective.sees_gains else 2)
        errors = objective.error_variances, width, ratios, *_arrays(objective.channel_errors)
        self.kernels = _kernels(self, hardware, *errors)
        self.is_fused = ratios is not None

    def arranged(self, channels: Channels) -> Channels:
        fed = channels.of_central(self.objective.streams)
        incident = fed.incident
        incident = None if incident is None else self.topology.propagation.entering(incident.mT).mT
        return Channels(fed.behind.mT, incident, fed.direct).map(Tensor.contiguous)

    def observe(self, phases: Tensor, channels: Channels) -> Reached:
        motion = _arrays(*Motion.at_rest(phases, math.prod(self.shape), 1.0))
        noises = np.empty((len(phases), 0, self.shape[1]), np.float32)
        steps = np.empty((0, COLUMNS))
        given = _as_tables(channels)
        return self._reached(*self.kernels.descend(given, noises, (), motion, steps, 1.0))

    def descend(
        self,
        motion: Motion,
        channels: Channels,
        schedule: np.ndarray,
        slopes_at: SlopesAt,
        noises: Tensor,
        observed: Observed | None,
    ) -> Reached:
        model = []
        if not self.is_fused:
            observed = observed or self.observe(motion.phases, channels).observed or ()
            slopes = slopes_at(observed)
            of_leakage = slopes.of_leakage + 0j if self.objective.has_errors else None
            model = _arrays(*Model.of(slopes), of_leakage)
        given = _as_tables(channels), noises.contiguous().numpy(), model, _arrays(*motion)
        return self._reached(*self.kernels.descend(*given, schedule, self.grid.spacing))

    def anneal(
        self,
        trials: Trials,
        channels: Channels,
        passes: int,
        acceptance: float,
        slopes_at: SlopesAt,
        noises: Tensor,
        observed: Observed | None,
    ) -> Reached:
        model = []
        if not self.is_fused:
            observed = observed or self.observe(trials.phases, channels).observed or ()
            model = _arrays(model_weights(slopes := slopes_at(observed)), slopes.mixing)
        given = _as_tables(channels), noises.contiguous().numpy(), model, _arrays(*trials)
        return self._reached(*self.kernels.anneal(*given, passes, self.grid.spacing))

    def _observed(self, received: np.ndarray, leakage: np.ndarray) -> Observed:
        if not leakage.size:
            return (torch.from_numpy(received),)
        square = (*leakage.shape[:-1], self.objective.streams, -1)
        own = leakage.real if self.objective.sees_gains else leakage.reshape(square)
        return torch.from_numpy(received), torch.from_numpy(own)

    def _reached(self, received: np.ndarray, leakage: np.ndarray, scores: np.ndarray) -> Reached:
        fused = map(torch.from_numpy, (scores[:, 0], scores[:, 1:]) if self.is_fused else ())
        return Reached(self._observed(received, leakage), *fused)


def why_no_kernels(topology: Topology) -> str | None:
    """Return why the search has to use the torch engine, or None."""
    return next(filter(None, (each.why_no_kernels for each in topology.propagations)), None)


def why_torch_propagates(topology: Topology) -> str | None:
    """Return why the search's kernels have to be given the fields, or None."""
    senders, propagations = topology.senders, topology.propagations
    causes = [each.why_torch_propagates for each in propagations[: len(senders)]]
    layers = [layer for stack in dict.fromkeys(senders) for layer in stack.layers]
    if topology.receive or (len(senders) > 1 and not topology.is_network):
        causes.append("there are two stacks")
    elif len({stack.geometry.shapes for stack in senders}) > 1:
        causes.append("the stacks differ in shape")
    elif len({each.is_mirrored for each in propagations}) > 1:
        causes.append("only some of the stacks are calibrated")
    elif not (all(map(is_ideal, layers)) or have_same_states(layers)):
        causes.append("the stacks differ in their atoms")
    return next(filter(None, causes), None)


def engine_note(topology: Topology, has_steps: bool) -> str:
    """Say how much is compiled, and why no more. ``has_steps`` if the loss suits Newton."""
    if cause := why_no_kernels(topology):
        return f"torch, since {cause}"
    if has_steps and topology.suits_newton:
        cause = why_torch_propagates(topology)
        return f"compiled steps only, since {cause}" if cause else "compiled"
    causes = (each.models[0].why_pass_is_not_compiled() for each in topology.propagations)
    cause = next(filter(None, causes), None)
    return f"torch, since {cause}" if cause else "compiled pass only, since the rest has no kernel"


def engine_for(objective: Objective, grid: Grid) -> TorchEngine:
    """Return the quickest engine that serves the objective's stacks."""
    if why_no_kernels(objective.topology):
        return TorchEngine(objective, grid)
    kind = CompiledSteps if why_torch_propagates(objective.topology) else CompiledEngine
    return kind(objective, grid)


def _kernels(engine: TorchEngine, *arguments: Any) -> "SearchKernels":
    from simtorch.kernels.calls import SearchKernels

    return SearchKernels(
        engine.shape, engine.coupling, engine.layout[1], not engine.objective.precoded, *arguments
    )


def _as_tables(channels: Channels) -> list[Any]:
    return _arrays(channels.behind, channels.incident, channels.direct)


def _arrays(*tensors: Tensor | None) -> list[Any]:
    """Return NumPy's views of the tensors. Only one that is not contiguous is copied."""
    return [None if each is None else each.contiguous().numpy(force=True) for each in tensors]
