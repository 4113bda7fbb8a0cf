"""What the search minimises."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from simtorch.search.views import Fields, View

Variables = dict[str, Tensor]

SOFT = 2.0  # the sharpness of a smooth minimum while annealing


class Kernel(NamedTuple):
    """A loss on ``Fields`` that ``kernels.losses`` has too, with each receiver's weight."""

    name: str
    weights: np.ndarray
    sharpness: float = 0.0

    @property
    def needs_exact_prices(self) -> bool:
        """Whether annealing has to work out the loss for each trial: a precoder follows it."""
        return self.name.startswith("precoded")


@dataclass(frozen=True)
class Objective:
    """A loss for each of B problems.

    ``loss`` and ``curves`` are called with what the view sees, the problem ``[n]`` that each row
    belongs to, and the rows' ``Variables``.

    Attributes:
        view: What they see of the stacks.
        loss: Gives ``[n]``, on a logarithmic scale, since the search's tolerance is absolute.
        curves: Gives the history's curves by name, each ``[n, ...]``.
        variables: Where the real variables beside the phases start, each ``[B, ...]``.
        headroom_db: From the phases ``[B, L, M]`` that the search starts at, to the decibels
            ``[B]`` by which it raises the noise at first.
        warm_variables: Those that go with a warm start's phases, if the search starts from others.
        kernel: The same loss compiled, up to a constant, which is used where the stack allows.
        has_steep_prices: Whether one atom's move changes the loss too much for a gradient to tell.
        soft_loss: If the loss is a sharp minimum, a ``SOFT`` one for annealing to price moves by.
            The sharp one's gradient sees only the least term, so moves would ruin the others.
    """

    view: View
    loss: Callable[..., Tensor]
    curves: Callable[..., dict[str, Tensor]] = lambda *_: {}
    variables: Variables = field(default_factory=dict)
    headroom_db: Callable[[Tensor], Tensor] = lambda phases: phases.new_zeros(len(phases))
    warm_variables: Variables | None = None
    kernel: Kernel | None = None
    has_steep_prices: bool = False
    soft_loss: Callable[..., Tensor] | None = None

    @property
    def has_errors(self) -> bool:
        """Whether it sees their spread."""
        return isinstance(self.view, Fields) and any(self.view.variances)


def picked(variables: Variables, rows: Tensor | slice) -> Variables:
    """Those rows of each."""
    return {name: values[rows] for name, values in variables.items()}


def logarithmic(value: Tensor) -> Tensor:
    """Rising with ``value``, and its logarithm at both signs, so that its scale does not matter."""
    return (1e12 * value).asinh()
