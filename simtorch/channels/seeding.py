"""Seeding users' code that takes its randomness from the global generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from simtorch.channels.draws import Draws


@contextmanager
def seeded(draws: Draws, purpose: str, device: torch.device | None = None) -> Iterator[None]:
    """Inside, torch's, NumPy's and Python's generators follow ``draws``. Outside, they go on."""
    seed = int(Draws(draws.seed, draws.realizations[:1]).uniform(f"global {purpose}") * 2**32)
    devices = [] if device is None or device.type == "cpu" else [device]
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cpu"):
        try:
            (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


@contextmanager
def undisturbed(draws: Draws, purpose: str, device: torch.device) -> Iterator[None]:
    """``seeded``, with autograd on and in full precision, whatever the caller had set."""
    with (
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
        seeded(draws, purpose, device),
    ):
        yield
