"""Training channels as a torch dataset."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from simtorch.channels.model import ChannelModel, checked_model, process_rank, training_ranges
from simtorch.errors import InputError, check_integer
from simtorch.nn.propagation import Propagation
from simtorch.nn.stack import SIMStack
from simtorch.physics.units import watts
from simtorch.solvers import Solution, solve
from simtorch.solvers.problem import Link

BLOCK = 64  # channels that are drawn, and solved, at once


class ChannelDataset(IterableDataset[Any]):
    """A stream of channels ``[K, M]``, which differ between workers and between ranks.

    They are never those of ``model.sample``, so those can serve as the test set. Each pass over
    the dataset begins with the same channels. For fresh ones, keep one endless iterator.

    Args:
        stack: The hardware.
        model: The channel model.
        users: K. The default is one for each antenna.
        length: How many channels each rank gets in a pass. None never ends.
        labels: A scheme of ``solve``. Each item is then the channel, that scheme's phases
            ``[L, M]``, and its shares ``[K]`` of the power. They are solved anew in every pass.
        seed: Selects the draws. The default comes from torch's generator.
        frequencies_hz: ``[F]``, which puts that axis in front of the channels and the shares.
        **options: For ``solve``, such as ``bits``, ``power_dbm`` or ``effort``.
    """

    def __init__(
        self,
        stack: SIMStack,
        model: ChannelModel,
        users: int | None = None,
        *,
        length: int | None = None,
        labels: str | Callable[..., Solution] | None = None,
        seed: int | None = None,
        frequencies_hz: Any = None,
        **options: Any,
    ) -> None:
        if options and labels is None:
            raise InputError(f"{', '.join(options)} can only be for labels. Add labels='joint'.")
        self._dtype = Propagation(stack).dtype
        self._stack, self._model, self._labels = stack, checked_model(model), labels
        self._users = stack.geometry.antennas if users is None else users
        self._length = None if length is None else check_integer("length", length)
        self._seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        self._band = {} if frequencies_hz is None else {"frequencies_hz": frequencies_hz}
        self._options, self._rank = options, 0
        # So that bad input shows here, and not in a worker.
        stack.geometry.central_antennas(self._users)
        self._items(next(training_ranges(1, 0)))

    def __len__(self) -> int:
        if self._length is None:
            raise TypeError("This ChannelDataset never ends. Give it a length.")
        return self._length

    def __iter__(self) -> Iterator[Any]:
        worker, count = get_worker_info(), self._length
        if worker is not None and count is not None:
            count = len(range(worker.id, count, worker.num_workers))
        ranges = training_ranges(BLOCK, process_rank() or self._rank)
        return islice((item for span in ranges for item in self._items(span)), count)

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker is in no process group, so it takes its rank along.
        return vars(self) | {"_rank": process_rank() or self._rank}

    def _channels(self, span: range) -> Tensor:
        geometry, dtype = self._stack.geometry, self._dtype.to_complex()
        return self._model.sample(geometry, self._users, span, self._seed, dtype, **self._band)

    def _items(self, span: range) -> Iterator[Any]:
        channels = self._channels(span)
        if self._labels is None:
            return iter(channels)
        options = {"seed": self._seed + span.start, **self._band, **self._options}
        solution = solve(self._stack, channels, self._labels, **options)
        shares = solution.power_w / watts(self._options.get("power_dbm", Link.power_dbm))
        labels = (each.to("cpu", self._dtype) for each in (solution.phases, shares))
        return zip(channels, *labels, strict=True)
