"""What a loss sees of the stacks: their beams, or what some receivers get."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from simtorch.nn.band_optics import optics_for
from simtorch.nn.grid import Grid
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies
from simtorch.physics.units import intensity


class View(ABC):
    """Turns phases ``[n, L, M]`` into the first arguments of a loss.

    The layers of several stacks follow each other along L, and M is the largest layer's.

    Args:
        stacks: The hardware, all on one device and in one precision.
        streams: How many of a stack's central antennas are fed. The default is all.
        frequencies_hz: A band, for which all that is seen has an axis F after its first.
    """

    def __init__(
        self,
        stacks: Sequence[SIMStack],
        streams: int | None = None,
        frequencies_hz: Frequencies | None = None,
    ) -> None:
        self.stacks = tuple(stacks)
        self.all_optics = [optics_for(stack, frequencies_hz) for stack in stacks]
        self.optics, self.subcarriers = self.all_optics[0], len(frequencies_hz or [0])
        self.sizes = [size for stack in stacks for size in stack.geometry.sizes]
        self.streams = streams
        self.most_streams = streams or max(stack.geometry.antennas for stack in stacks)

    @abstractmethod
    def surroundings(self, problems: Tensor, noise_db: Tensor) -> Tensor:
        """``[n, ...]``, all that ``seen`` needs of those problems, with their noise so raised."""

    @abstractmethod
    def seen(self, phases: Tensor, surroundings: Tensor) -> tuple[Tensor, ...]:
        """Tensors ``[n, ...]``, differentiable in the phases."""

    def leverage(self, phases: Tensor, surroundings: Tensor) -> Tensor:
        """``[n, L, M]``, how much each atom matters, with a mean of about 1."""
        return torch.ones_like(phases)

    def grid(self, bits: int | None) -> Grid:
        """What the atoms of all the stacks can be set to."""
        return Grid([layer for stack in self.stacks for layer in stack.layers], bits)

    def split(self, phases: Tensor) -> list[Tensor]:
        """Each stack's own ``[..., L, M]``."""
        sizes = [stack.geometry.sizes for stack in self.stacks]
        parts = phases.split(list(map(len, sizes)), dim=-2)
        return [part[..., : max(own)] for part, own in zip(parts, sizes, strict=True)]


class Beams(View):
    """Each stack's V ``[n, M, streams]``, and then the decibels ``[n]`` to raise the noise by."""

    def surroundings(self, problems: Tensor, noise_db: Tensor) -> Tensor:
        return noise_db

    def seen(self, phases: Tensor, surroundings: Tensor) -> tuple[Tensor, ...]:
        pairs = zip(self.all_optics, self.split(phases), strict=True)
        return *(optics.beams(own, self.streams) for optics, own in pairs), surroundings


class Leaving(View):
    """One stack's V ``[n, M, streams]``, weakened in place of raising the noise."""

    def surroundings(self, problems: Tensor, noise_db: Tensor) -> Tensor:
        return amplitude(noise_db)

    def seen(self, phases: Tensor, surroundings: Tensor) -> tuple[Tensor, ...]:
        return (surroundings * self.optics.beams(phases, self.streams),)


class Side(NamedTuple):
    """One of the stacks, with the channels ``receivers`` behind it while the rest stays as it is.

    Attributes:
        first: Where its layers begin among all.
        sends: Whether its antennas are the columns of what is received, and not the rows.
    """

    optics: Optics
    first: int
    phases: Tensor
    receivers: Tensor
    sends: bool = True


class Fields(View):
    """``receivers @ V``, ``[n, R, streams]``, weakened in place of raising the noise.

    Args:
        stack: The hardware.
        streams: How many of its central antennas are fed.
        receivers: ``[B, R, M]``, each problem's channels behind the stack.
        variances: Of random errors in each atom's response, and in each entry of a receiver's
            channel over their mean power. With any, their ``spread`` is seen too.
        frequencies_hz: Those of ``receivers [B, F, R, M]``.
    """

    streams: int

    def __init__(
        self,
        stack: SIMStack,
        streams: int,
        receivers: Tensor,
        variances: tuple[float, float] = (0, 0),
        frequencies_hz: Frequencies | None = None,
    ) -> None:
        super().__init__([stack], streams, frequencies_hz)
        self.receivers, self.variances = receivers, variances

    def surroundings(self, problems: Tensor, noise_db: Tensor) -> Tensor:
        return amplitude(noise_db, self.receivers.ndim) * self.receivers[problems]

    def sides(self, phases: Tensor, surroundings: Tensor) -> list[Side]:
        """One for each stack."""
        return [Side(self.optics, 0, phases, surroundings)]

    def received(self, phases: Tensor, surroundings: Tensor) -> Tensor:
        """The fields, before they are ``observed``."""
        return _received(self.optics.beams(phases, self.streams).mT, surroundings)

    def seen(self, phases: Tensor, surroundings: Tensor) -> tuple[Tensor, ...]:
        if not any(self.variances):
            return (self.observed(self.received(phases, surroundings)),)
        fields = self.optics.leaving_fields(phases, self.streams)
        of_atoms, of_channels = self.variances
        heard = of_channels * intensity(surroundings).mean(-1, keepdim=True).expand_as(surroundings)
        spread = self.spread(heard, fields[-1])
        if of_atoms:
            backs = torch.cat(self.optics.backward_fields(phases, surroundings), -1)
            spread = spread + self.spread(of_atoms * intensity(backs), torch.cat(fields, -1))
        return self.observed(_received(fields[-1], surroundings)), spread

    def spread(self, heard: Tensor, fields: Tensor) -> Tensor:
        """``[n, R, streams, streams]``: with Q_r, a beam u leaks u^H Q_r u more to receiver r.

        Each of A atoms scatters some of ``fields [n, streams, A]``, of which the receivers get the
        shares ``heard [n, R, A]`` of the power.
        """
        weighted = heard[..., None, :] * fields[..., None, :, :].conj()
        return (weighted.flatten(-3, -2) @ fields.mT).unflatten(-2, weighted.shape[-3:-1])

    def as_spread(self, columns: Tensor) -> Tensor:
        """From the kernels' ``[n, R, columns]``."""
        return columns.unflatten(-1, (self.streams, -1))

    def observed(self, received: Tensor) -> Tensor:
        """What is seen of each received field."""
        return received

    def leverage(self, phases: Tensor, surroundings: Tensor) -> Tensor:
        """sum_s |x_sm|^2 times sum_r |b_rm|^2, each over its mean: see ``Optics``."""
        leverage = torch.ones_like(phases)
        for optics, first, own, receivers, _ in self.sides(phases, surroundings):
            if not optics.is_diagonal:
                continue
            fields = optics.arriving_fields(own, self.streams)
            backs = optics.backward_fields(own, _unit_rows(receivers))
            for layer, (field, back) in enumerate(zip(fields, backs, strict=True), start=first):
                each = (_profile(field) * _profile(back)).reshape(len(own), -1, back.shape[-1])
                leverage[:, layer, : back.shape[-1]] = each.mean(1)
        return leverage.nan_to_num(1)


class Gains(Fields):
    """``|receivers @ V|^2``, likewise."""

    def observed(self, received: Tensor) -> Tensor:
        return intensity(received)

    def spread(self, heard: Tensor, fields: Tensor) -> Tensor:
        """Only the diagonals, ``[n, R, streams]``."""
        return heard @ intensity(fields).mT

    def as_spread(self, columns: Tensor) -> Tensor:
        return columns.real


class Facing(Fields):
    """V_rx^T G V_tx, ``[n, streams, streams]``, for two stacks and ``between [B, M_rx, M_tx]``."""

    def __init__(
        self, transmit: SIMStack, receive: SIMStack, streams: int, between: Tensor
    ) -> None:
        View.__init__(self, [transmit, receive], streams)
        self.receivers, self.variances = between, (0, 0)

    def sides(self, phases: Tensor, surroundings: Tensor) -> list[Side]:
        (transmit, receive), (sending, hearing) = self.all_optics, self.split(phases)
        heard = receive.beams(hearing, self.streams).mT @ surroundings
        lit = transmit.beams(sending, self.streams).mT @ surroundings.mT
        return [
            Side(transmit, 0, sending, heard),
            Side(receive, sending.shape[1], hearing, lit, False),
        ]

    def received(self, phases: Tensor, surroundings: Tensor) -> Tensor:
        sending, hearing = self.split(phases)
        heard = self.all_optics[1].beams(hearing, self.streams).mT @ surroundings
        return super().received(sending, heard)


class FacingGains(Facing, Gains):
    """Their squared magnitudes."""


def amplitude(noise_db: Tensor, axes: int = 3) -> Tensor:
    """``[n, 1, ...]``, the factor on a field that acts like so much more noise."""
    return 10 ** (-noise_db.view(-1, *[1] * (axes - 1)) / 20)


def _received(beams: Tensor, receivers: Tensor) -> Tensor:
    # Transposed, the gradient comes back with the atoms contiguous, as the stack has them.
    return (beams @ receivers.mT).mT


def _unit_rows(rows: Tensor) -> Tensor:
    return rows / rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)


def _profile(fields: Tensor) -> Tensor:
    power = intensity(fields).sum(-2)
    return power / power.mean(-1, keepdim=True)
