"""The kind of link: which stacks send and receive, to how many users, and at which frequencies.

This is the one place that knows how phases and channels give the end-to-end channel. Shapes use n
for the batch, F for subcarriers, K for users, L for layers, M for a layer's atoms, and N for a
stack's antennas. Of those, the S nearest to the centre are fed. V ``[M, S]`` is a stack's
beamformer: the field behind its last layer, for a unit signal on each fed antenna. Inside the
solvers a link's tensors always have the axis F, which is 1 for a narrowband link.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from simtorch.errors import InputError
from simtorch.nn.grid import Grid
from simtorch.nn.propagation import Propagation, doubled, nonlinearity
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies
from simtorch.physics.geometry import Geometry
from simtorch.physics.units import intensity

# Layers this small can hardly tell the feeds apart. The best phases then lie in narrow valleys
# that only a line search follows.
TOO_FEW_ATOMS = 4


class End(NamedTuple):
    """One stack of a link, seen alone while the other stacks stay as they are.

    Attributes:
        propagation: The stack's fields.
        phases: Its own, ``[n, L, M]``.
        streams: How many of its central antennas are used.
        channels: ``[n, F, R, M]``, from its last layer to the R users or antennas at the other end.
        sends: True for the transmitter, and False for a receiving stack.
    """

    propagation: Propagation
    phases: Tensor
    streams: int
    channels: Tensor
    sends: bool


class Jacobian(NamedTuple):
    """The end-to-end channel Y ``[n, F, R, S]``, and its derivatives in all P = L M phases.

    dY_rs / d phase_a = sum_t left[..., t, r, a] right[..., t, s, a], for one or two terms t.
    """

    received: Tensor
    left: Tensor
    right: Tensor

    @staticmethod
    def of_layers(received: Tensor, left: list[Tensor], right: list[Tensor]) -> "Jacobian":
        """Join each layer's factors ``[n, F, T, R or S, M_l]``, padded to the largest T and M."""
        terms, width = (max([each.shape[axis] for each in left]) for axis in (2, -1))

        def joined(layers: list[Tensor]) -> Tensor:
            sizes = ((0, width - x.shape[-1], 0, 0, 0, terms - x.shape[2]) for x in layers)
            pairs = zip(layers, sizes, strict=True)
            # The atoms come before the receivers in memory, as the kernels read them.
            return torch.cat([(pad(x, size) if any(size) else x).mT for x, size in pairs], -2).mT

        return Jacobian(received, joined(left), joined(right))


class LayerFields(NamedTuple):
    """Y, and the fields at one layer: a change c of atom m's response adds c b_rm x_sm to Y_rs.

    That leaves out the change's own echoes. ``behind [n, F, R, M]`` is b, and ``arriving`` is x.
    """

    received: Tensor
    behind: Tensor
    arriving: Tensor


@dataclass(frozen=True)
class Topology:
    """The hardware of a link, without its channels.

    The phases of all stacks are one tensor ``[n, L, M]``, in which their layers follow each other.
    Smaller layers are padded to the largest one's M.

    Attributes:
        senders: The transmitting stacks. Only ``optimize`` has several, and it uses only their
            ``beams``. The methods that take channels are for a single one.
        users: K, the receivers. With a receiving stack, they are its K central antennas.
        frequencies_hz: The subcarriers, or None for the carrier alone.
        receive: The receiving stack, if there is one.
    """

    senders: tuple[SIMStack, ...]
    users: int = 1
    frequencies_hz: Frequencies | None = None
    receive: SIMStack | None = None

    def __post_init__(self) -> None:
        if len({(each.device, each.dtype) for each in self.propagations}) > 1:
            raise InputError(
                "The stacks must share one device and precision. Move them with .to(...)."
            )
        carriers = sorted({stack.geometry.frequency_hz for stack in self.stacks})
        if self.receive and len(carriers) > 1:
            raise InputError(
                f"The two stacks are built for {carriers[0]:g} and {carriers[1]:g} Hz. Give both "
                "the same frequency_hz."
            )

    @property
    def stack(self) -> SIMStack:
        """The first transmitting stack."""
        return self.senders[0]

    @property
    def stacks(self) -> tuple[SIMStack, ...]:
        """All the stacks, with any receiving one last."""
        return self.senders if self.receive is None else (*self.senders, self.receive)

    @cached_property
    def propagations(self) -> list[Propagation]:
        """The fields through each of ``stacks``."""
        return [Propagation(stack, self.frequencies_hz) for stack in self.stacks]

    @property
    def propagation(self) -> Propagation:
        """The fields through ``stack``, which also has the link's device and precision."""
        return self.propagations[0]

    @cached_property
    def exact(self) -> "Topology":
        """The same link with copies of the stacks in double precision, for scoring."""
        senders = tuple(doubled(stack) for stack in self.senders)
        receive = self.receive and doubled(self.receive)
        return replace(self, senders=senders, receive=receive)

    @cached_property
    def sizes(self) -> list[int]:
        """The atoms in each layer of all the stacks."""
        return [size for stack in self.stacks for size in stack.geometry.sizes]

    @property
    def subcarriers(self) -> int:
        """F, the number of frequencies."""
        return len(self.frequencies_hz) if self.frequencies_hz else 1

    @property
    def other_end(self) -> Geometry | int:
        """The receiving stack's geometry, or else K, as channel models and loaders take it."""
        return self.users if self.receive is None else self.receive.geometry

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of one realisation's channel, as in ``without_band_axis``."""
        rows = self.users if self.receive is None else self.receive.geometry.sizes[-1]
        band = [self.subcarriers] * (self.subcarriers > 1)
        return *band, rows, self.stack.geometry.sizes[-1]

    def without_band_axis(self, values: Tensor) -> Tensor:
        """Return ``[n, F, ...]`` without its axis F if that is 1, as the public API has it."""
        return values if self.subcarriers > 1 else values.squeeze(1)

    def with_band_axis(self, values: Tensor) -> Tensor:
        """Return ``[n, F, ...]``, the inverse of ``without_band_axis``."""
        return values if self.subcarriers > 1 else values.unsqueeze(1)

    def streams(self, precoded: bool) -> int:
        """Return how many antennas send: all N with a precoder, and else one for each user."""
        return self.stack.geometry.antennas if precoded else self.users

    def grid(self, bits: int | None) -> Grid:
        """Return the phases that the atoms can be set to. With None, they are continuous."""
        return Grid([layer for stack in self.stacks for layer in stack.layers], bits)

    def zero_phases(self, count: int) -> Tensor:
        """Return ``[count, L, M]``, in the stacks' precision and on their device."""
        like, shape = self.propagation, (count, len(self.sizes), max(self.sizes))
        return torch.zeros(shape, device=like.device, dtype=like.dtype)

    def split(self, phases: Tensor) -> list[Tensor]:
        """Return views ``[..., L, M]`` of each stack's own phases."""
        if len(self.propagations) == 1:
            return [phases]
        sizes = [stack.geometry.sizes for stack in self.stacks]
        parts = phases.split(list(map(len, sizes)), dim=-2)
        pairs = zip(parts, map(max, sizes), strict=True)
        # Even a slice of everything would cost a copy in the backward pass.
        return [part if width == part.shape[-1] else part[..., :width] for part, width in pairs]

    def join(self, parts: list[Tensor]) -> Tensor:
        """Return one tensor of phases from each stack's own: the inverse of ``split``."""
        width = max(self.sizes)
        return torch.cat([pad(p, (0, width - p.shape[-1])) for p in parts], -2)

    def beams(self, phases: Tensor, streams: int | None = None) -> list[Tensor]:
        """Return each stack's V ``[n, F, M, S]``, for that many central antennas or for all."""
        pairs = zip(self.propagations, self.split(phases), strict=True)
        return [propagation.beams(own, streams) for propagation, own in pairs]

    def received(self, phases: Tensor, channels: Tensor, streams: int) -> Tensor:
        """Return the end-to-end channel ``[n, F, K, S]`` for S ``streams``.

        It is H V for ``channels`` H ``[n, F, K, M]``, or V_rx^T G V_tx for the channel G
        ``[n, F, M_rx, M_tx]`` between two stacks.
        """
        own = self.split(phases)
        if self.receive is not None:
            channels = self.propagations[-1].beams(own[-1], self.users).mT @ channels
        # Multiplying the transposes is faster: V's gradient then needs no copy in memory.
        return (self.propagation.beams(own[0], streams).mT @ channels.mT).mT

    def ends(self, phases: Tensor, channels: Tensor, streams: int) -> Iterator[End]:
        """Yield each stack as an ``End``, from the other's ``phases`` as they are by then."""
        if self.receive is None:
            yield End(self.propagation, phases, streams, channels, True)
            return
        (sender, receiver), (sending, receiving) = self.propagations, self.split(phases)
        to_receiver = receiver.beams(receiving, self.users).mT @ channels
        yield End(sender, sending, streams, to_receiver, True)
        from_sender = sender.beams(sending, streams).mT @ channels.mT
        yield End(receiver, receiving, self.users, from_sender, False)

    def jacobian(self, phases: Tensor, channels: Tensor, streams: int) -> Jacobian:
        """Return Y and its derivatives, for the arguments of ``received``."""
        left, right = [], []
        for end in self.ends(phases, channels, streams):
            received, *sides = end.propagation.derivatives(end.phases, end.channels, end.streams)
            left += sides[not end.sends]
            right += sides[end.sends]
        return Jacobian.of_layers(received if end.sends else received.mT, left, right)

    def layer_fields(self, phases: Tensor, channels: Tensor, streams: int) -> Iterator[LayerFields]:
        """Yield each layer's fields in turn. The caller may then change that layer's ``phases``."""
        for propagation, own, count, receivers, sends in self.ends(phases, channels, streams):
            field = propagation.feed(count).expand(len(own), -1, -1, -1)
            # Earlier layers change these only by their echoes.
            behind = propagation.backward_fields(own, receivers)
            for layer in range(own.shape[1]):
                arriving = propagation.arriving_fields(own, count) if propagation.has_echoes else []
                field = arriving[layer] if arriving else field
                # With echoes, only the last layer's fields give all of Y.
                at, x = (own.shape[1] - 1, arriving[-1]) if arriving else (layer, field)
                received = behind[at] @ (x * propagation.response(at, own[:, at, None])).mT
                if sends:
                    yield LayerFields(received, behind[layer], field)
                else:
                    yield LayerFields(received.mT, field, behind[layer])
                if layer < own.shape[1] - 1 and not arriving:
                    leaving = field * propagation.response(layer, own[:, layer, None])
                    field = propagation.hop(layer, leaving)

    def response(self, layer: int, phases: Tensor) -> Tensor:
        """Return ``[n, F, ..., M_l]`` for ``phases [n, ..., M]`` of a layer among all stacks'."""
        first = len(self.stack.layers)
        side, own = (0, layer) if layer < first else (-1, layer - first)
        return self.propagations[side].response(own, phases)

    @cached_property
    def has_derivatives(self) -> bool:
        """True if ``jacobian`` and ``layer_fields`` hold for these stacks."""
        return len(self.senders) == 1 and all(each.has_derivatives for each in self.propagations)

    @property
    def suits_newton(self) -> bool:
        """True if Gauss-Newton steps can search these stacks, and do so better than L-BFGS."""
        return self.has_derivatives and max(self.sizes) > TOO_FEW_ATOMS

    def perfect_gains(self, phases: Tensor, strengths: Tensor) -> Tensor:
        """Estimate the power gains ``[n, F, K]`` that a search from these phases can reach.

        Each is the channel's power, ``strengths [n, F, K]``, times the power of the feed that is
        free of interference, times the ``passed_share``.
        """
        gains = strengths * self.passed_share(phases)[..., None]
        for propagation in self.propagations:
            gains = gains * steerable_power(propagation.feed_gram(self.users))
        return gains

    def passed_share(self, phases: Tensor) -> Tensor:
        """Return ``[n, F]``, the share of the K feeds' power that gets through all the stacks."""
        share = phases.new_ones(1, dtype=torch.float64)
        for own, beams in zip(self.propagations, self.beams(phases, self.users), strict=True):
            passed = intensity(beams.to(torch.complex128)).sum((-2, -1))
            share = share * passed / intensity(own.feed(self.users)).sum((-2, -1))
        return share

    @cached_property
    def why_no_kernels(self) -> str | None:
        """Why the search has to use the torch engine, or None."""
        return next(filter(None, (each.why_no_kernels for each in self.propagations)), None)

    @cached_property
    def why_torch_propagates(self) -> str | None:
        """Why the search's kernels have to be given the fields, or None."""
        two = "there are two stacks" if len(self.stacks) > 1 else None
        return self.propagation.why_torch_propagates or two

    def engine_note(self, has_steps: bool) -> str:
        """Say how much is compiled, and why no more. ``has_steps`` if the loss suits Newton."""
        if cause := self.why_no_kernels:
            return f"torch, since {cause}"
        if has_steps and self.suits_newton:
            cause = self.why_torch_propagates
            return f"compiled steps only, since {cause}" if cause else "compiled"
        causes = (each.models[0].why_pass_is_not_compiled() for each in self.propagations)
        cause = next(filter(None, causes), None)
        return (
            f"torch, since {cause}" if cause else "compiled pass only, since the rest has no kernel"
        )

    def check_linear(self) -> None:
        """Refuse a stack that is not linear in the field, since it has no rate."""
        for cause in filter(None, map(nonlinearity, self.stacks)):
            raise InputError(
                f"{cause} Rates need linear layers. Train this one through stack(signals) instead."
            )


def steerable_power(gram: Tensor) -> Tensor:
    """Return ``[..., K]``, the power of the part of each beam that is orthogonal to the others.

    Only that part can be steered past the other users. ``gram`` is the beams' Gram matrix.
    """
    ridge = 1e-9 * gram.abs().amax((-2, -1), keepdim=True) * torch.eye(gram.shape[-1]).to(gram)
    return 1 / torch.linalg.inv_ex(gram + ridge).inverse.diagonal(dim1=-2, dim2=-1).real
