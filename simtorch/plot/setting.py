"""One realisation's phases and streams, from whatever a user hands to a picture of a stack."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_integer
from simtorch.nn.band import across
from simtorch.nn.optics import Optics
from simtorch.nn.setting import phases_in
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies
from simtorch.solvers.solution import Solution, is_policy


@dataclass(frozen=True)
class Setting:
    """``phases [L, M]``, and ``streams [K, N]``: what the antennas send for each user.

    In a band, the streams are ``[F, K, N]`` until a subcarrier is chosen.
    """

    stack: SIMStack
    phases: Tensor
    streams: Tensor
    band: Frequencies | None = None
    subcarrier: int | None = None
    solved_for: int | None = None  # so many realisations, unless it serves any

    @classmethod
    def of(cls, stack: SIMStack, solution: Any, realization: int) -> Self:
        """``solution`` is one, or phases, or ``None`` for the stack's own."""
        if not isinstance(stack, SIMStack):
            raise InputError(
                f"The first argument is the SIMStack, got {type(stack).__name__}. A solution "
                "comes second, as in (stack, solution)."
            )
        geometry, given = stack.geometry, phases_in(solution)
        given = Optics(stack).own_phases() if solution is None else as_tensor("phases", given)
        phases = _picked("phases", given, (len(geometry.shapes), max(geometry.sizes)), realization)
        streams = torch.eye(geometry.antennas)
        if not isinstance(solution, Solution):
            return cls(stack, phases, streams)
        band, users = solution.frequencies_hz, solution.rates.shape[-1]
        axes = (len(band),) if band else ()
        if solution.precoder is None:
            streams = streams[geometry.central_antennas(users)].expand(*axes, -1, -1)
        else:
            shape = (*axes, geometry.antennas, users)
            streams = _picked("precoder", solution.precoder, shape, realization).mT
        count = None if is_policy(solution) else solution.min_rate.numel()
        return cls(stack, phases, streams, band, solved_for=count)

    def on(self, subcarrier: int | None) -> Self:
        """At that one's frequency, or the middle one's."""
        if self.band is None:
            if subcarrier is not None:
                raise InputError("subcarrier needs a solution for a band. Leave it out.")
            return self
        chosen = len(self.band) // 2 if subcarrier is None else subcarrier
        check_integer("subcarrier", chosen, 0, len(self.band) - 1)
        (stack,) = across(self.stack, self.band[chosen : chosen + 1])
        return replace(self, stack=stack, streams=self.streams[chosen], subcarrier=chosen)

    def channels(self, channels: Any, realization: int) -> Tensor:
        """Its own ``[K, M]`` of those, on the CPU."""
        shape = (len(self.streams), self.stack.geometry.sizes[-1])
        axes = (len(self.band),) if self.band else ()
        given = as_tensor("channels", channels)
        own = _picked("channels", given, (*axes, *shape), realization)
        count = given.numel() // own.numel()
        if self.solved_for and count not in (1, self.solved_for):
            raise InputError(
                f"The channels have {count} realisations and the solution {self.solved_for}. "
                "Index both alike, as in (solution[3], H[3]), or neither, with realization=3."
            )
        return (own if self.subcarrier is None else own[self.subcarrier]).cpu()

    def field_at(self, points_wl: Tensor) -> Tensor:
        """``[K, P]``."""
        return self.stack.field_at(points_wl, self.streams, self.phases)


def _picked(name: str, values: Tensor, shape: tuple[int, ...], realization: int) -> Tensor:
    """What has no batch serves every realisation."""
    if values.shape[-len(shape) :] != shape or not values.numel():
        wanted = ", ".join(map(str, ["...", *shape]))
        raise InputError(f"Here, {name} must have shape [{wanted}], got {list(values.shape)}.")
    if values.ndim == len(shape):
        return values
    batch = values.reshape(-1, *shape)
    return batch[check_integer("realization", realization, 0, len(batch) - 1)]
