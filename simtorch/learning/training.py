"""Training a network from channels to phases, one resumable step at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from simtorch.channels.draws import Draws
from simtorch.channels.model import FIRST_FOR_TRAINING
from simtorch.errors import InputError, check_choice, check_integer, check_positive
from simtorch.learning.losses import max_min_loss, soft_min_loss, sum_rate_loss
from simtorch.metrics.instantaneous import power_gains
from simtorch.nn.propagation import Propagation
from simtorch.nn.stack import SIMStack

LOSSES: dict[str, Callable[[Tensor, float], Tensor]] = {
    "max_min": lambda gains, snr: max_min_loss(gains, snr, 1.0),
    "soft_min": lambda gains, snr: soft_min_loss(gains, _equal_powers(gains, snr), 1.0),
    "sum_rate": lambda gains, snr: sum_rate_loss(gains, _equal_powers(gains, snr), 1.0),
}
VALIDATION_SIZE = 100
CHECKPOINTED = "model", "optimizer", "schedule"  # the parts of a ``Trainer`` that have a state


@dataclass(frozen=True)
class Training:
    """The options of training: Adam with a cosine schedule, on one of ``LOSSES``."""

    loss: str = "max_min"
    iterations: int = 600
    batch_size: int = 64
    lr: float = 0.03
    checkpoint_every: int = 50

    def __post_init__(self) -> None:
        for name in ("iterations", "batch_size", "checkpoint_every"):
            check_integer(name, getattr(self, name))
        check_positive("lr", self.lr)
        check_choice("learn.loss", self.loss, LOSSES)


class Data:
    """Test, validation and training channels, which never overlap.

    From a channel model, the test channels are those that a run with the same seed solves. The
    other two sets are realisations that no run can ask for.

    Args:
        source: ``count`` channels, which are split at random into 20, 10 and 70%. Or a function
            from indices to a model's channels, which gives fresh ones for every batch.
        count: The number of channels in a tensor, or of test channels from a model.
        seed: The seed of the split and the batches.

    Attributes:
        tested: The indices of the test channels among the source's realisations.
    """

    def __init__(self, source: Tensor | Callable[[range], Tensor], count: int, seed: int) -> None:
        self.source, self.seed = source, seed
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

    def batch(self, iteration: int, size: int) -> Tensor:
        """Return a batch that depends on the iteration alone, so that resuming changes nothing."""
        if not isinstance(self.source, Tensor):
            start = self.first + iteration * size
            return self.source(range(start, start + size))
        picks = Draws(self.seed, range(iteration, iteration + 1)).uniform("batch", size)
        return self.source[(picks[0] * len(self.source)).long()]


class Trainer:
    """Trains ``model`` to set the phases of ``stack``. ``snr`` is radiated power over noise."""

    def __init__(
        self, model: nn.Module, stack: SIMStack, snr: float, bits: int | None, options: Training
    ) -> None:
        self.model, self.stack, self.snr, self.bits, self.options = model, stack, snr, bits, options
        self.optimizer = torch.optim.Adam(model.parameters(), options.lr)
        self.schedule = CosineAnnealingLR(self.optimizer, options.iterations)
        self.iteration = 0

    def step(self, data: Data) -> float:
        """Train on the next batch, and return its loss."""
        channels = data.batch(self.iteration, self.options.batch_size)
        self.iteration += 1
        loss = LOSSES[self.options.loss](self._gains(channels), self.snr)
        self.optimizer.zero_grad()
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            raise InputError(f"Training diverged at iteration {self.iteration}. Lower learn.lr.")
        self.optimizer.step()
        self.schedule.step()
        return loss.item()

    @torch.no_grad()
    def min_rate(self, channels: Tensor) -> float:
        """Return the model's mean minimum rate on the channels, with optimal powers."""
        self.model.eval()
        loss = max_min_loss(self._gains(channels), self.snr, 1.0)
        self.model.train()
        return -loss.item()

    def state_dict(self) -> dict[str, Any]:
        """Return all the state that is needed to resume training exactly."""
        states = {name: getattr(self, name).state_dict() for name in CHECKPOINTED}
        return {"iteration": self.iteration, "random": torch.get_rng_state(), **states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume from a ``state_dict``."""
        for name in CHECKPOINTED:
            getattr(self, name).load_state_dict(state[name])
        torch.set_rng_state(state["random"])
        self.iteration = int(state["iteration"])

    def _gains(self, channels: Tensor) -> Tensor:
        channels = Propagation(self.stack).cast(channels)
        phases = Propagation(self.stack).grid(self.bits).nearest(self.model(channels))
        return power_gains(channels @ self.stack.beamformer(phases, users=channels.shape[-2]))


def _equal_powers(gains: Tensor, budget_w: float) -> Tensor:
    return torch.full_like(gains[..., 0], budget_w / gains.shape[-1])
