"""What a loss sees of the stacks: their beams, or what some receivers get."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from simtorch.nn.grid import Grid
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.physics.units import intensity


class View(ABC):
    """Turns phases ``[n, L, M]`` into the first arguments of a loss.

    The layers of several stacks follow each other along L, and M is the largest layer's.

    Args:
        stacks: The hardware, all on one device and in one precision.
        streams: How many of a stack's central antennas are fed. The default is all.
    """

    def __init__(self, stacks: Sequence[SIMStack], streams: int | None = None) -> None:
        self.stacks, self.optics = tuple(stacks), Optics(stacks[0])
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
        pairs = zip(self.stacks, self.split(phases), strict=True)
        return *(stack.beamformer(own, users=self.streams) for stack, own in pairs), surroundings


class Fields(View):
    """``receivers @ V``, ``[n, R, streams]``, weakened in place of raising the noise.

    Args:
        stack: The hardware.
        streams: How many of its central antennas are fed.
        receivers: ``[B, R, M]``, each problem's channels behind the stack.
        variances: Of random errors in each atom's response, and in each entry of a receiver's
            channel over their mean power. With any, their ``spread`` is seen too.
    """

    streams: int

    def __init__(
        self,
        stack: SIMStack,
        streams: int,
        receivers: Tensor,
        variances: tuple[float, float] = (0, 0),
    ) -> None:
        super().__init__([stack], streams)
        self.receivers, self.variances = receivers, variances

    def surroundings(self, problems: Tensor, noise_db: Tensor) -> Tensor:
        return amplitude(noise_db) * self.receivers[problems]

    def seen(self, phases: Tensor, surroundings: Tensor) -> tuple[Tensor, ...]:
        if not any(self.variances):
            return (
                self._observed(
                    self.stacks[0].beamformer(phases, users=self.streams).mT, surroundings
                ),
            )
        fields = self.optics.leaving_fields(phases, self.streams)
        of_atoms, of_channels = self.variances
        heard = of_channels * intensity(surroundings).mean(-1, keepdim=True).expand_as(surroundings)
        spread = self.spread(heard, fields[-1])
        if of_atoms:
            backs = torch.cat(self.optics.backward_fields(phases, surroundings), -1)
            spread = spread + self.spread(of_atoms * intensity(backs), torch.cat(fields, -1))
        return self._observed(fields[-1], surroundings), spread

    def spread(self, heard: Tensor, fields: Tensor) -> Tensor:
        """``[n, R, streams, streams]``: with Q_r, a beam u leaks u^H Q_r u more to receiver r.

        Each of A atoms scatters some of ``fields [n, streams, A]``, of which the receivers get the
        shares ``heard [n, R, A]`` of the power.
        """
        weighted = heard[:, :, None] * fields[:, None].conj()
        return (weighted.flatten(1, 2) @ fields.mT).unflatten(1, weighted.shape[1:3])

    def as_spread(self, columns: Tensor) -> Tensor:
        """From the kernels' ``[n, R, columns]``."""
        return columns.unflatten(-1, (self.streams, -1))

    def _observed(self, beams: Tensor, receivers: Tensor) -> Tensor:
        # Transposed, the gradient comes back with the atoms contiguous, as the stack has them.
        return self.observed(torch.bmm(beams, receivers.mT)).mT

    def observed(self, received: Tensor) -> Tensor:
        """What is seen of each received field."""
        return received

    def leverage(self, phases: Tensor, surroundings: Tensor) -> Tensor:
        """sum_s |x_sm|^2 times sum_r |b_rm|^2, each over its mean: see ``Optics``."""
        leverage = torch.ones_like(phases)
        if not self.optics.is_diagonal:
            return leverage
        fields = self.optics.arriving_fields(phases, self.streams)
        backs = self.optics.backward_fields(phases, _unit_rows(surroundings))
        for layer, (field, back) in enumerate(zip(fields, backs, strict=True)):
            leverage[:, layer, : back.shape[-1]] = _profile(field) * _profile(back)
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


def amplitude(noise_db: Tensor) -> Tensor:
    """``[n, 1, 1]``, the factor on a field that acts like so much more noise."""
    return 10 ** (-noise_db[:, None, None] / 20)


def _unit_rows(rows: Tensor) -> Tensor:
    return rows / rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)


def _profile(fields: Tensor) -> Tensor:
    power = intensity(fields).sum(-2)
    return power / power.mean(-1, keepdim=True)
