"""What a scheme returns."""

from dataclasses import dataclass, field
from enum import IntEnum

import torch
from torch import Tensor

from simtorch.physics.units import from_db


class Status(IntEnum):
    """How a realisation ended."""

    CONVERGED = 0
    """It stopped by itself, or the scheme does not iterate."""
    STEP_LIMIT = 1
    """The solution is valid, but was still improving when its steps ran out."""
    FAILED = 2
    """Its channel or its result was not finite. Phases, powers and rates are zero."""


@dataclass(frozen=True)
class Solution:
    """Phases and powers, scored in double precision after quantisation.

    Attributes:
        phases: ``[..., L, M]`` in [0, 2 pi), on the grid of ``bits``.
        power_w: ``[..., K]``, fed to the antennas. The metrics take ``radiated_w`` instead.
        rates: ``[..., K]`` in bit/s/Hz; with statistical CSI, each user's mean.
        min_rate: ``[...]``, the worst user's rate; with statistical CSI, its true mean.
        status: ``[...]``, values of ``Status``.
        bits: The phases' resolution, or ``None`` if they are continuous.
        history: Curves ``[..., T]`` or ``[..., T, K]`` by name, such as ``min_rate``, and ``step``,
            the step at which each point was taken. One that has stopped repeats its last value.
        figures: With statistical CSI: ``min_rate_ci95``, ``outage_probability``, ``outage_rate``
            and, for ``gp_gd``, the paper's ``upper_bound``.
        gain_dbi: The antenna gain that it was solved with.
    """

    phases: Tensor = field(repr=False)
    power_w: Tensor = field(repr=False)
    rates: Tensor = field(repr=False)
    min_rate: Tensor
    status: Tensor
    bits: int | None
    history: dict[str, Tensor] = field(default_factory=dict, repr=False)
    figures: dict[str, float] = field(default_factory=dict)
    gain_dbi: float = field(default=0.0, repr=False)

    @property
    def radiated_w(self) -> Tensor:
        """``[..., K]``, the powers with the antenna gain, as ``simtorch.metrics`` takes them."""
        return self.power_w * from_db(self.gain_dbi)


class Trace:
    """Collects the history of ``count`` problems, of which some may have stopped."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._steps: list[int] = []
        self._points: dict[str, list[Tensor]] = {}

    def record(self, step: int, rows: Tensor | None = None, **values: Tensor) -> None:
        """Adds a point to every curve. Problems not in ``rows`` repeat their last one."""
        self._steps.append(step)
        for points in self._points.values():
            points.append(points[-1])
        for name, value in values.items():
            blank = value.new_zeros(self._count, *value.shape[1:], dtype=torch.float32)
            points = self._points.setdefault(name, [blank] * len(self._steps))
            new = value.detach().to(torch.float32, copy=True)
            points[-1] = new if rows is None else points[-1].index_copy(0, rows, new)

    def history(self) -> dict[str, Tensor]:
        """The curves, each ``[count, T, ...]``."""
        curves = {name: torch.stack(points, dim=1) for name, points in self._points.items()}
        if not curves:
            return {}
        steps = torch.tensor(self._steps, device=next(iter(curves.values())).device)
        return {"step": steps.expand(self._count, -1), **curves}
