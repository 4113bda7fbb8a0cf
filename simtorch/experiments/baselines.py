"""What the schemes are compared with: the bound, and systems that have no stack."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from simtorch.metrics import digital_bound, digital_rate, no_stack_rate, zero_forcing_rate
from simtorch.nn import SIMStack
from simtorch.nn.layer import is_diagonal
from simtorch.solvers import StatisticalProblem
from simtorch.solvers.digital_policy import digital_policy_rate
from simtorch.solvers.turns import time_division_rate

DIGITAL = ("full_digital", "no_stack")
MEANINGS = {
    "digital": "upper bound: no phases and powers of this stack do better",
    "full_digital": "baseline: M digital antennas at the full power",
    "no_stack": "baseline: the N antennas, digital, with no stack",
    "zero_forcing": "reference: zero-forcing with only the power that the stack passes",
    "time_division": "reference: users served in turn",
}
HOW_TO_ADD = "evaluate.py run=DIR computes them for the stored solutions."


class Compared(NamedTuple):
    """A run's rows for a table or a figure."""

    schemes: dict[str, str]  # each row's name, and the stored scheme behind it
    others: dict[str, float]  # the mean rates of the bounds and baselines


def for_channels(stack: SIMStack, snr: float) -> dict[str, Callable[[Tensor], Tensor]]:
    """Each takes known channels ``[B, K, M]`` to minimum rates ``[B]``."""
    rates: dict[str, Callable[..., Tensor]] = {
        "full_digital": digital_rate,
        "no_stack": partial(no_stack_rate, stack),
    }
    if all(map(is_diagonal, stack.layers)):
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


def compared(results: dict[str, Any]) -> Compared:
    """The rows of results.json. A user's scheme with a baseline's name is not taken for it."""
    taken = {*MEANINGS, "paper"}
    schemes = {f"{name} (scheme)" if name in taken else name: name for name in results["schemes"]}
    return Compared(schemes, results["bounds"] | results["references"])
