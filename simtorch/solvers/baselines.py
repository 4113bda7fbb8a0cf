"""What the schemes are compared with: the bound, and systems that have no stack."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from simtorch.metrics import digital_bound, digital_rate, no_stack_rate, zero_forcing_rate
from simtorch.nn import SIMStack
from simtorch.nn.optics import Optics
from simtorch.solvers.statistical.digital import digital_policy_rate
from simtorch.solvers.statistical.problem import StatisticalProblem
from simtorch.solvers.statistical.turns import time_division_rate

DIGITAL = ("full_digital", "no_stack")


def for_channels(stack: SIMStack, snr: float) -> dict[str, Callable[[Tensor], Tensor]]:
    """Each takes known channels ``[B, K, M]`` to minimum rates ``[B]``."""
    rates: dict[str, Callable[..., Tensor]] = {
        "full_digital": digital_rate,
        "no_stack": partial(no_stack_rate, stack),
    }
    if Optics(stack).has_bound:
        rates["digital"] = partial(digital_bound, stack)
        rates["zero_forcing"] = partial(zero_forcing_rate, stack)
    return {name: partial(rate, budget_w=snr, noise_w=1.0) for name, rate in rates.items()}


def for_fading(problem: StatisticalProblem) -> dict[str, float]:
    """Mean minimum rates with statistical CSI."""
    geometry = problem.stack.geometry
    return {
        "full_digital": digital_policy_rate(problem, torch.arange(geometry.sizes[-1])),
        "no_stack": digital_policy_rate(problem, geometry.atoms_facing_antennas()),
        "time_division": time_division_rate(problem),
    }
