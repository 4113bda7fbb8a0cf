"""The processes that ``torchrun`` starts for one training. Only the first prints and writes."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from io import StringIO
from typing import TypeVar

import torch
from torch import distributed

from simtorch.channels.model import process_rank
from simtorch.errors import InputError

Value = TypeVar("Value")


def count() -> int:
    """Return the number of processes, which is 1 without ``torchrun``."""
    return int(os.environ.get("WORLD_SIZE", 1)) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def is_first() -> bool:
    """True for the process that reads and writes the run folder."""
    return count() == 1 or process_rank() == 0


def check_launch(command: str, sweeping: bool) -> None:
    """Refuse a command whose processes would each do all the work, in the same folder."""
    if count() > 1 and (command != "learn" or sweeping):
        raise InputError(
            "torchrun is for a single run of simtorch learn. To spread other work over machines, "
            "use shards or a launcher: see docs/sweeps.md."
        )


@contextmanager
def joined(device: str) -> Iterator[None]:
    """Join the process group, if there are several processes, and silence all but the first."""
    with ExitStack() as stack:
        if count() > 1:
            on_cpu = device == "cpu" or not torch.accelerator.is_available()
            if not on_cpu:
                torch.accelerator.set_device_index(int(os.environ["LOCAL_RANK"]))
            distributed.init_process_group("gloo" if on_cpu else None)
            stack.callback(leave, together=False)
        if not is_first():
            stack.enter_context(redirect_stdout(StringIO()))
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            logging.disable(logging.INFO)
        yield


def leave(together: bool = True) -> None:
    """Leave the process group, if still in one. After an error, it cannot be ``together``."""
    if count() > 1 and distributed.is_initialized():
        if together:  # a process that ends while a message is under way may abort
            distributed.barrier()
        distributed.destroy_process_group()


def from_first(find: Callable[[], Value]) -> Value:
    """Return what ``find`` gives in the first process. The others need not see the same files.

    If it fails, they end quietly, so that its message is the only one.
    """
    found: list[list[Value]] = [[]]
    try:
        if is_first():
            found[0].append(find())
    finally:
        if count() > 1:
            distributed.broadcast_object_list(found)
    if not found[0]:
        raise SystemExit(0)
    return found[0][0]
