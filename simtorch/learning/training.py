"""Training a network from channels to phases, one resumable step at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from simtorch.channels.draws import Draws, seeded
from simtorch.channels.model import FIRST_FOR_TRAINING
from simtorch.errors import InputError, check_choice, check_integer, check_positive
from simtorch.learning.losses import max_min_loss, soft_min_loss, sum_rate_loss
from simtorch.learning.models import EquivariantNetwork, UnrolledNewton
from simtorch.learning.scheme import achieved_rates, as_scheme, checked_output, fair_shares
from simtorch.metrics.instantaneous import power_gains, rates
from simtorch.nn.gumbel import GumbelQuantizer
from simtorch.nn.imperfections import Errors, MaskedPhases, with_atom_errors
from simtorch.nn.topology import Topology
from simtorch.solvers import Status, solve
from simtorch.solvers.problem import Link, Problem

LOSSES = "max_min", "soft_min", "sum_rate"
QUANTIZERS = "auto", "gumbel", "straight_through"
GUMBEL_UP_TO_BITS = 2  # with the quantizer auto
VALIDATION_SIZE = 100
CHECKPOINTED = "model", "optimizer", "schedule"  # the parts of a ``Trainer`` that have a state


@dataclass(frozen=True)
class Training:
    """The options of training: Adam with a cosine schedule, on one of ``LOSSES``."""

    loss: str = "max_min"
    quantizer: str = "auto"
    iterations: int = 600
    batch_size: int = 64
    lr: float = 0.03
    checkpoint_every: int = 50

    def __post_init__(self) -> None:
        for name in ("iterations", "batch_size", "checkpoint_every"):
            check_integer(name, getattr(self, name))
        check_positive("lr", self.lr)
        check_choice("learn.loss", self.loss, LOSSES)
        check_choice("learn.quantizer", self.quantizer, QUANTIZERS)


class Data:
    """Test, validation and training channels, which never overlap.

    From a channel model, the test channels are those that a run with the same seed solves. The
    other two sets are realisations that no run can ask for.

    Args:
        source: ``count`` channels, which are split at random into 20, 10 and 70%. Or a function
            from indices and a type to a model's channels, which gives fresh ones for every batch.
        count: The number of channels in a tensor, or of test channels from a model.
        seed: The seed of the split and the batches.
        dtype: The type in which batches are drawn.

    Attributes:
        tested: The indices of the test channels among the source's realisations.
    """

    def __init__(
        self, source: Tensor | Callable[..., Tensor], count: int, seed: int, dtype: torch.dtype
    ) -> None:
        self.source, self.seed, self.dtype = source, seed, dtype
        if not isinstance(source, Tensor):
            self.first, self.tested = FIRST_FOR_TRAINING + VALIDATION_SIZE, list(range(count))
            self.test = source(range(count))
            self.validation = source(range(FIRST_FOR_TRAINING, self.first))
        elif count < 10:
            raise InputError(f"Training needs a file with at least 10 realisations, got {count}.")
        else:
            order = Draws(seed, range(count)).shuffled()
            parts = source[order].tensor_split([count // 5, count // 5 + count // 10])
            self.test, self.validation, self.source = parts
            self.tested = order[: count // 5].tolist()

    @cached_property
    def repeated(self) -> int:
        """The number of test channels that also occur in training. Without fading, all do."""
        training = self.source if isinstance(self.source, Tensor) else self.validation
        seen = {hash(each.numpy().tobytes()) for each in training if each.any()}
        return sum(hash(each.numpy().tobytes()) in seen for each in self.test)

    def batch(self, iteration: int, size: int, part: slice = slice(None)) -> Tensor:
        """Return a part of a batch that depends on the iteration alone, as resuming needs."""
        if not isinstance(self.source, Tensor):
            start = self.first + iteration * size
            return self.source(range(start, start + size)[part], self.dtype)
        picks = Draws(self.seed, range(iteration, iteration + 1)).uniform("batch", size)
        return self.source[(picks[0, part] * len(self.source)).long()]


class Trainer:
    """Trains ``model`` to set the phases of a link, at so many ``bits`` and under any ``errors``.

    In a process group, each rank takes its part of every batch, and all keep the same weights.
    """

    def __init__(
        self,
        model: nn.Module,
        topology: Topology,
        link: Link,
        bits: int | None,
        errors: Errors | None,
        options: Training,
    ) -> None:
        self.model, self.topology, self.link, self.bits = model, topology, link, bits
        self.errors, self.options, self.iteration = errors, options, 0
        if not any(weight.requires_grad for weight in model.parameters()):
            raise InputError(f"{type(model).__name__} has no parameters to train.")
        as_scheme(model, errors=errors).check(topology)
        self.optimizer = torch.optim.Adam(model.parameters(), options.lr)
        self.schedule = CosineAnnealingLR(self.optimizer, options.iterations)
        self.grid = topology.grid(bits)
        self.quantizer: Callable[[Tensor], Any] = self.grid.nearest
        if self._uses_gumbel():
            self.quantizer = GumbelQuantizer(bits, topology.stack)

    def step(self, data: Data) -> float:
        """Train on the next batch, and return its loss. One that is not finite changes nothing."""
        (rank, ranks), size = _rank_and_count(), self.options.batch_size
        part = slice(size * rank // ranks, size * (rank + 1) // ranks)
        channels = self.topology.propagation.cast(data.batch(self.iteration, size, part))
        draws = Draws(data.seed, range(self.iteration, self.iteration + 1), f"rank {rank} ")
        with seeded(draws, "training", channels.device):
            loss = self._loss(channels) * (len(channels) * ranks / size)
        if not loss.requires_grad:
            raise InputError(
                f"The output of {type(self.model).__name__} has no gradient in its parameters. "
                "Take any detach or no_grad out of its forward."
            )
        self.optimizer.zero_grad()
        loss.backward()
        mean = loss.detach() / ranks
        if ranks > 1:
            distributed.all_reduce(mean)
        norm = nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self.iteration += 1
        self._check_finite("loss", float(mean))
        self._check_finite("gradient", float(norm))
        self.optimizer.step()
        self.schedule.step()
        return float(mean)

    def min_rate(self, channels: Tensor) -> float:
        """Return the model's mean minimum rate on the channels, under any errors."""
        scheme, link = as_scheme(self.model, errors=self.errors), vars(self.link)
        solution = solve(self.topology.stack, channels, scheme, bits=self.bits, **link)
        if (solution.status == Status.FAILED).all():
            self._check_finite("rate on the validation channels", math.nan)
        return float(achieved_rates(solution).mean())

    def state_dict(self) -> dict[str, Any]:
        """Return all the state that is needed to resume training exactly."""
        states = {name: getattr(self, name).state_dict() for name in CHECKPOINTED}
        return {"iteration": self.iteration, **states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume from a ``state_dict``."""
        for name in CHECKPOINTED:
            getattr(self, name).load_state_dict(state[name])
        self.iteration = int(state["iteration"])

    @cached_property
    def _network(self) -> nn.Module:
        """The model, wrapped at the first step so that the ranks average their gradients."""
        if _rank_and_count()[1] == 1:
            return self.model
        # A user's model need not use all its weights, such as the phases of its stack.
        unknown = type(self.model) not in (UnrolledNewton, EquivariantNetwork)
        return nn.parallel.DistributedDataParallel(self.model, find_unused_parameters=unknown)

    def _uses_gumbel(self) -> bool:
        if self.grid.bits is None:
            return False
        if self.options.quantizer != "auto":
            return self.options.quantizer == "gumbel"
        # UnrolledNewton puts its phases on the levels, where Gumbel's gradient is only noise.
        return self.grid.bits <= GUMBEL_UP_TO_BITS and not isinstance(self.model, UnrolledNewton)

    def _loss(self, channels: Tensor) -> Tensor:
        phases, shares = checked_output(self._network(channels), self.topology, len(channels))
        gains, name = self._true_gains(phases, channels), self.options.loss
        if shares is None and name == "max_min":
            if self.errors is None:
                return max_min_loss(gains, 1.0, 1.0)
            shares = self._shares_before_errors(phases.detach(), channels)
        elif shares is None:
            shares = torch.full_like(gains[..., 0], 1 / gains.shape[-1])
        shares = shares.to(gains)
        if name != "max_min":
            return (soft_min_loss if name == "soft_min" else sum_rate_loss)(gains, shares, 1.0)
        served = rates(gains, shares, 1.0).masked_fill((channels == 0).all(-1), math.inf)
        return -served.amin(-1).nan_to_num(math.nan, posinf=0).mean()

    def _true_gains(self, phases: Tensor, channels: Tensor) -> Tensor:
        """Return the gains at a budget and a noise of 1, through the quantiser and the errors."""
        setting = self.quantizer(phases.to(channels.real))
        setting = setting if isinstance(setting, MaskedPhases) else MaskedPhases(setting)
        if self.errors is not None:
            setting = with_atom_errors(self.errors, setting)
            channels = self.errors.true_channels(channels)
        beams = self.topology.propagation.masked_beams(setting, self.topology.users)
        return power_gains(channels @ beams[:, 0]) * self.link.snr

    def _shares_before_errors(self, phases: Tensor, channels: Tensor) -> Tensor:
        """Return the scheme's powers, which cannot depend on the errors that will be drawn."""
        problem = Problem(
            stack=self.topology.stack,
            link=self.link,
            bits=self.bits,
            draws=Draws(0, range(len(channels))),
            channels=self.link.scaled(channels, self.topology),
        )
        return fair_shares(problem, self.grid.nearest(phases), self.errors)

    def _check_finite(self, name: str, value: float) -> None:
        if not math.isfinite(value):
            raise DivergedError(f"The {name} is {value} at iteration {self.iteration}.")


class DivergedError(InputError):
    """Training has led to NaN or infinity."""


def _rank_and_count() -> tuple[int, int]:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1
