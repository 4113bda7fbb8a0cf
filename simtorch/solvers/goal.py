"""What a scheme wants of the users' gains, and how those follow from what the search sees."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from simtorch.metrics.instantaneous import users_rates
from simtorch.power.precoding import beam_gains, with_leaks
from simtorch.search.objective import SOFT, Variables
from simtorch.search.plan import Plan


class Goal(ABC):
    """What a scheme wants of the users' gains ``[n, K, K]``, where noise and budget are 1.

    ``rows [n]`` says which realisation each belongs to. A band adds an axis F after the first.

    Attributes:
        variables: Where those that it has beside the phases start, each ``[B, ...]``.
        weights: ``[K]``, if the users do not all count alike.
        warm_variables: Those of an earlier solution that is the warm start.
        spent_db: ``[B]``, the part of the budget that it starts with.
        headroom: The share of the usual headroom by which the noise is raised.
        sharpness: Of its smooth minimum, if it has one.
        plan: In place of the scheme's.
        has_duality: Whether its loss is the same in both directions. Both then search on the
            downlink's, so that rounding does not lead them to different optima.
    """

    variables: Variables
    weights: Tensor | None = None
    warm_variables: Variables | None = None
    spent_db: Tensor | float = 0.0
    headroom, sharpness = 1.0, 0.0
    plan: Plan | None = None
    has_duality = False

    @abstractmethod
    def loss(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """``[n]``, on a logarithmic scale."""

    @abstractmethod
    def shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """The users' powers ``[n, K]``."""

    @abstractmethod
    def beams(
        self,
        received: Tensor,
        spread: Tensor | None,
        rows: Tensor,
        variables: Variables,
        final: bool,
    ) -> Tensor:
        """The precoder ``[n, N, K]`` for H V ``[n, K, N]``; unless ``final``, a quick one.

        ``spread`` is that of any errors, as in ``power.precoding``.
        """

    def quick_shares(self, gains: Tensor, rows: Tensor, variables: Variables) -> Tensor:
        """``shares``, exact enough for the history."""
        return self.shares(gains, rows, variables)

    def curves(self, achieved: Tensor, shares: Tensor, rows: Tensor) -> dict[str, Tensor]:
        """Its own curves for the history, from the rates and the powers."""
        return {}


@dataclass(frozen=True)
class Pursuit:
    """A goal in one system. ``loss`` and ``curves`` are those of an ``Objective``.

    Attributes:
        goal: What is wanted.
        precoded: Whether H V is seen, and not its gains. The spread of any errors follows it.
        uplink: Whether the gains are transposed.
        kept: The share of the gains that errors leave, and so the share that is seen.
    """

    goal: Goal
    precoded: bool
    uplink: bool
    kept: float

    def gains(
        self, seen: Sequence[Tensor], rows: Tensor, variables: Variables, final: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """The mean gains ``[n, K, K]``, and any precoder that goes with them."""
        received, spread, *_ = *seen, None
        beams = None
        if self.precoded:
            beams = self.goal.beams(received, spread, rows, variables, final)
        return self._through(beams, received, spread), beams

    def loss(self, *arguments: Any) -> Tensor:
        """``[n]``."""
        *seen, rows, variables = arguments
        return self.goal.loss(self.gains(seen, rows, variables)[0], rows, variables)

    def soft_loss(self, *arguments: Any) -> Tensor:
        """The same with a ``SOFT`` minimum."""
        softened = copy(self.goal)
        softened.sharpness = SOFT
        return replace(self, goal=softened).loss(*arguments)

    def curves(self, *arguments: Any) -> dict[str, Tensor]:
        """Like a solution's rates, they are those without errors, but for one."""
        *seen, rows, variables = arguments
        gains, beams = self.gains(seen, rows, variables)
        shares, curves = self.goal.quick_shares(gains, rows, variables), {}
        if len(seen) > 1:
            curves["min_rate_at_mean_gains"] = users_rates(gains.to(shares), shares).amin(-1)
            gains = self._through(beams, seen[0], None) / self.kept
        achieved = users_rates(gains.to(shares), shares)
        curves |= {"min_rate": achieved.amin(-1), "rates": achieved}
        return self.goal.curves(achieved, shares, rows) | curves

    def _through(self, beams: Tensor | None, seen: Tensor, spread: Tensor | None) -> Tensor:
        if beams is not None:
            seen = beam_gains(seen, beams, spread)
        elif spread is not None:
            seen = with_leaks(seen, spread)
        return seen.mT if self.uplink else seen
