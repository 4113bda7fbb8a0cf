"""What makes Gauss-Newton steps safe on a loss that torch evaluates, whatever its shape.

Each of n rows has its own state. Nothing here depends on the scale of the loss.
"""

import torch
from torch import Tensor

from simtorch.physics.units import intensity
from simtorch.search.objective import Slopes, Variables, rows_of

LEAST_SHARE = 0.06  # of the newest value in a mean
FIRST, SHORTEST, LONGEST = 0.05, 0.001, 0.3  # a variable's strides
GROWTH, CUT = 1.2, 0.5


class Averages:
    """Running means of a loss's derivatives in the gains.

    A minimum over the users, or a steep penalty, gives all weight to one user at a time, and a step
    for that one would ruin the others. The means tend to the Lagrange multipliers instead. They are
    taken in units that change slowly: a wanted gain's relative to itself, a leak's to the noise.
    """

    def __init__(self) -> None:
        self.means: Tensor | None = None
        self.count, self.least_share = 0, LEAST_SHARE

    def keep_rows(self, rows: Tensor) -> None:
        """Go on with only these rows."""
        self.means = None if self.means is None else self.means[..., rows]

    def settle(self, phases: Tensor, shape: tuple[int, ...]) -> None:
        """Begin with means of 0 for gains of that shape. All later values get the same share."""
        self.means, self.count = phases.new_zeros(2, *shape, len(phases)), 2**62

    def applied(self, slopes: Slopes, noises: Tensor) -> Slopes:
        """Add the slopes to the means, and return them with those in place."""
        # With the rows last, torch vectorises over them.
        weights, noises = slopes.weights.movedim(0, -1).contiguous(), noises.T[:, None]
        gains = intensity(slopes.received).movedim(0, -1).contiguous()
        relative = weights * gains.clamp_(min=torch.finfo(weights.dtype).tiny)
        size = relative.abs().sum((0, 1, 2), dtype=torch.float64).to(weights)
        parts = relative.clamp_(max=0), weights.clamp(min=0).mul_(noises)
        new, self.count = torch.stack(parts).div_(size).nan_to_num_(0, 0, 0), self.count + 1
        if self.means is not None:
            share = max(self.least_share, 2 / (self.count + 2))
            new = new.sub_(self.means).mul_(share).add_(self.means)
        self.means, (wanted, leaked) = new, new * size
        return slopes._replace(weights=wanted.div_(gains).add_(leaked.div_(noises)).movedim(-1, 0))


class SignSteps:
    """Steps for the variables beside the phases, by the signs of their slopes alone (Rprop).

    Each variable's stride grows while its sign stays, and is cut when that changes.
    """

    def __init__(self, variables: Variables, scale: float) -> None:
        self.scale = scale
        self.last = {name: torch.zeros_like(values) for name, values in variables.items()}

    def keep_rows(self, rows: Tensor) -> None:
        """Go on with only these rows."""
        self.last = rows_of(self.last, rows)

    def moved(self, variables: Variables, slopes: Variables) -> Variables:
        """Return the variables, after a step against the slopes of those that have any."""
        for name, slope in slopes.items():
            sign, last = slope.sign().nan_to_num_(0), self.last[name]
            stride = last.abs().mul_(torch.where(sign * last < 0, CUT, GROWTH))
            stride.clamp_(SHORTEST * self.scale, LONGEST * self.scale)
            self.last[name] = sign * stride.masked_fill_(last == 0, FIRST * self.scale)
        return variables | {name: variables[name] - self.last[name] for name in slopes}
