"""The kind of link: which stacks send and receive, to how many users, and at which frequencies.

This is the one place that knows how phases and channels give the end-to-end channel. Shapes use n
for the batch, F for subcarriers, K for users, L for layers, M for a layer's atoms, and N for a
stack's antennas. Of those, the S nearest to the centre are fed. V ``[M, S]`` is a stack's
beamformer: the field behind its last layer, for a unit signal on each fed antenna. Inside the
solvers a link's tensors always have the axis F, which is 1 for a narrowband link.

A network has no band, and that axis holds its A access points. Each has phases of its own, and the
users receive the sum of their signals: see ``mixed``.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from simtorch.errors import InputError
from simtorch.nn.grid import Grid
from simtorch.nn.imperfections import MaskedPhases
from simtorch.nn.propagation import Propagation, Source, doubled, nonlinearity
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies
from simtorch.physics.geometry import Geometry, central_antennas
from simtorch.physics.units import intensity

# Layers this small can hardly tell the feeds apart. The best phases then lie in narrow valleys
# that only a line search follows.
TOO_FEW_ATOMS = 4


@dataclass(frozen=True)
class Channels:
    """All the channels of n realisations. The users receive D + H V. In a network, F is A.

    Attributes:
        behind: H ``[n, F, K, M]``, from the last layer to the users or to a receiving stack.
        incident: G ``[n, F, M, N]``, from N distant antennas to the first layer, if they take the
            place of the stack's own.
        direct: D ``[n, F, K, N]``, from those antennas to the users, past the stack.
    """

    behind: Tensor
    incident: Tensor | None = None
    direct: Tensor | None = None

    def __len__(self) -> int:
        return len(self.behind)

    def __getitem__(self, rows: Tensor | slice) -> "Channels":
        return self.map(lambda each: each[rows])

    def arrays(self) -> dict[str, Tensor]:
        """Return those that the link has, by name."""
        return {name: each for name, each in vars(self).items() if each is not None}

    def map(self, function: Callable[[Tensor], Tensor]) -> "Channels":
        """Return the function of each."""
        return Channels(**{name: function(each) for name, each in self.arrays().items()})

    def times(self, factor: float) -> "Channels":
        """Return the channels over which the users receive so many times the field."""
        direct = None if self.direct is None else self.direct * factor
        return Channels(self.behind * factor, self.incident, direct)

    def of_central(self, streams: int) -> "Channels":
        """Return the channels of so many central antennas."""
        if self.incident is None:
            return self
        fed = central_antennas(self.incident.shape[-1], streams)
        direct = None if self.direct is None else self.direct[..., fed]
        return Channels(self.behind, self.incident[..., fed], direct)

    def source(self, streams: int) -> Source:
        """Return what lights the first layer, as a ``Propagation`` takes it."""
        incident = self.of_central(streams).incident
        return streams if incident is None else incident.mT

    def received(self, beams: Tensor) -> Tensor:
        """Return D + H V ``[n, F, K, S]``, for V ``[n, F, M, S]``."""
        # Multiplying the transposes is faster: V's gradient then needs no copy in memory.
        return _plus((beams.mT @ self.behind.mT).mT, self.of_central(beams.shape[-1]).direct)

    def strengths(self) -> Tensor:
        """Return ``[n, F, K]``, the power of each user's channel.

        With an incident channel, it is what one average antenna brings if all paths are in phase.
        """
        powers = intensity(self.behind).sum(-1)
        if self.incident is None:
            return powers
        through = (powers * intensity(self.incident).sum(-2).mean(-1, keepdim=True)).sqrt()
        past = None if self.direct is None else intensity(self.direct).mean(-1).sqrt()
        return _plus(through, past).square()


class End(NamedTuple):
    """One stack of a link, seen alone while the other stacks stay as they are.

    Attributes:
        propagation: The stack's fields.
        phases: Its own, ``[n, L, M]``.
        source: What lights its first layer.
        channels: ``[n, F, R, M]``, from its last layer to the R users or antennas at the other end.
        sends: False for a receiving stack.
        direct: ``[n, F, R, S]``, any part of Y that passes this stack by.
    """

    propagation: Propagation
    phases: Tensor
    source: Source
    channels: Tensor
    sends: bool = True
    direct: Tensor | None = None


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

    def in_basis(self, basis: Tensor) -> "Jacobian":
        """Return the Jacobian of ``mixed(Y, basis)``, or in a band of each subcarrier's Y basis."""
        if (stacks := basis.shape[1] // self.right.shape[1]) == 1:
            return self._replace(right=basis.mT[:, :, None] @ self.right)
        by_stack = self.right[:, 0].unflatten(-1, (stacks, -1))
        right = torch.einsum("nask,ntsap->ntkap", basis, by_stack).flatten(-2)
        return Jacobian(mixed(self.received, basis), self.left, right[:, None])


class LayerFields(NamedTuple):
    """Y, and the fields at one layer: a change c of atom m's response adds c b_rm x_sm to Y_rs.

    That leaves out the change's own echoes. ``behind [n, F, R, M]`` is b, and ``arriving`` is x.
    ``direct`` is any part of Y that passes the stack by.
    """

    received: Tensor
    behind: Tensor
    arriving: Tensor
    direct: Tensor | None = None


@dataclass(frozen=True)
class Topology:
    """The hardware of a link, without its channels.

    The phases of all stacks are one tensor ``[n, L, M]``, in which their layers follow each other.
    Smaller layers are padded to the largest one's M.

    Attributes:
        senders: The transmitting stacks. Several that are no network have only their ``beams``.
        users: K, the receivers. With a receiving stack, they are its K central antennas.
        frequencies_hz: The subcarriers, or None for the carrier alone.
        receive: The receiving stack, if there is one.
        is_network: True if each sender is an access point, with a power limit of its own.
        distant_antennas: For a stack in the environment, how many antennas light it from afar.
    """

    senders: tuple[SIMStack, ...]
    users: int = 1
    frequencies_hz: Frequencies | None = None
    receive: SIMStack | None = None
    is_network: bool = False
    distant_antennas: int | None = None

    def __post_init__(self) -> None:
        if len({(each.device, each.dtype) for each in self.propagations}) > 1:
            raise InputError(
                "The stacks must share one device and precision. Move them with .to(...)."
            )
        carriers = sorted({stack.geometry.frequency_hz for stack in self.stacks})
        if (self.receive or self.is_network) and len(carriers) > 1:
            raise InputError(
                f"Two stacks are built for {carriers[0]:g} and {carriers[1]:g} Hz. Give both "
                "the same frequency_hz."
            )
        sizes = dict.fromkeys((s.geometry.sizes, s.geometry.antennas) for s in self.senders)
        if self.is_network and len(sizes) > 1:
            first, second = (f"layers of {list(m)} atoms and N={n}" for m, n in list(sizes)[:2])
            raise InputError(
                f"The access points' stacks must have one size, but one has {first}, and another "
                f"{second}. They may differ in all else, such as their gaps and atoms."
            )
        if self.distant_antennas and not self.propagation.takes_any_field:
            raise InputError(
                "This stack has its own beamformer, which takes no incident channel. Put your "
                "changes into the layers."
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
        each = {stack: Propagation(stack, self.frequencies_hz) for stack in self.stacks}
        return [each[stack] for stack in self.stacks]

    @property
    def propagation(self) -> Propagation:
        """The fields through ``stack``, which also has the link's device and precision."""
        return self.propagations[0]

    @cached_property
    def exact(self) -> "Topology":
        """The same link with copies of the stacks in double precision, for scoring."""
        return self.with_stacks(doubled)

    def with_stacks(self, changed: Callable[[SIMStack], SIMStack]) -> "Topology":
        """Return the same link, with ``changed(stack)`` in the place of each stack."""
        each = {stack: changed(stack) for stack in dict.fromkeys(self.stacks)}
        senders = tuple(each[stack] for stack in self.senders)
        return replace(self, senders=senders, receive=self.receive and each[self.receive])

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
    def antennas(self) -> int:
        """N, the antennas that light each transmitting stack."""
        return self.distant_antennas or self.stack.geometry.antennas

    @property
    def band_shape(self) -> tuple[int, ...]:
        """The axis F as the public API has it: (A,) in a network, (F,) in a band, or else ()."""
        if self.is_network:
            return (len(self.senders),)
        return (self.subcarriers,) * (self.subcarriers > 1)

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of one realisation's H, as in ``without_band_axis``."""
        rows = self.users if self.receive is None else self.receive.geometry.sizes[-1]
        return *self.band_shape, rows, self.stack.geometry.sizes[-1]

    @property
    def channel_shapes(self) -> dict[str, tuple[int, ...]]:
        """The same for each of the ``Channels`` that the link can have."""
        shapes = {"behind": self.channel_shape}
        if antennas := self.distant_antennas:
            rows = {"incident": self.sizes[0], "direct": self.users}
            shapes |= {name: (*self.band_shape, count, antennas) for name, count in rows.items()}
        return shapes

    @property
    def channel_entries(self) -> int:
        """How many complex numbers all those channels have together."""
        return sum(map(math.prod, self.channel_shapes.values()))

    def without_band_axis(self, values: Tensor) -> Tensor:
        """Return ``[n, F, ...]`` without its axis F if the public API has none."""
        return values if self.band_shape else values.squeeze(1)

    def with_band_axis(self, values: Tensor) -> Tensor:
        """Return ``[n, F, ...]``, the inverse of ``without_band_axis``."""
        return values if self.band_shape else values.unsqueeze(1)

    def streams(self, precoded: bool) -> int:
        """Return how many antennas send: all N with a precoder, and else one for each user."""
        return self.antennas if precoded else self.users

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

    def public_phases(self, phases: Tensor) -> Tensor:
        """Return the transmitter's ``[n, L, M]`` of all phases, or a network's ``[n, A, L, M]``."""
        if self.is_network:
            return phases.unflatten(1, (len(self.senders), -1))
        return self.split(phases)[0]

    def inner_phases(self, phases: Tensor) -> Tensor:
        """Return ``[n, L, M]`` of all stacks, also for a network's ``public_phases``."""
        return phases.flatten(1, 2) if self.is_network and phases.ndim == 4 else phases

    def join(self, parts: list[Tensor]) -> Tensor:
        """Return one tensor of phases from each stack's own: the inverse of ``split``."""
        width = max(self.sizes)
        return torch.cat([pad(p, (0, width - p.shape[-1])) for p in parts], -2)

    def beams(self, phases: Tensor, streams: int | None = None) -> list[Tensor]:
        """Return each stack's V ``[n, F, M, S]``, for that many central antennas or for all."""
        pairs = zip(self.propagations, self.split(phases), strict=True)
        return [propagation.beams(own, streams) for propagation, own in pairs]

    def sent(self, setting: MaskedPhases, source: Source) -> Tensor:
        """Return V ``[n, F, M, S]`` of the transmitting stacks, if ``source`` lights each."""
        phases = self.split(setting.phases)
        masks = [None] * len(phases) if setting.masks is None else self.split(setting.masks)
        each = zip(self.propagations[: len(self.senders)], phases, masks, strict=False)
        return side_by_side([one.masked_beams(MaskedPhases(p, m), source) for one, p, m in each])

    def received(self, phases: Tensor, channels: Channels, streams: int) -> Tensor:
        """Return the end-to-end channel Y ``[n, F, K, S]`` for S ``streams``.

        It is D + H V, or V_rx^T G V_tx for the channel G ``[n, F, M_rx, M_tx]`` between two stacks.
        """
        if self.receive is not None:
            combiner = self.propagations[-1].beams(self.split(phases)[-1], self.users)
            channels = Channels(combiner.mT @ channels.behind)
        return channels.received(self.sent(MaskedPhases(phases), channels.source(streams)))

    def ends(
        self, phases: Tensor, channels: Channels, streams: int, mixing: Tensor | None = None
    ) -> Iterator[End]:
        """Yield each stack as an ``End``, from the others' ``phases`` as they are by then.

        With a network's ``mixing``, each end's Y is the ``mixed`` one.
        """
        own, source = self.split(phases), channels.source(streams)
        if self.receive is not None:
            (sender, receiver), (sending, receiving) = self.propagations, own
            to_receiver = receiver.beams(receiving, self.users).mT @ channels.behind
            yield End(sender, sending, streams, to_receiver)
            from_sender = sender.beams(sending, streams).mT @ channels.behind.mT
            yield End(receiver, receiving, self.users, from_sender, sends=False)
            return
        direct = channels.of_central(streams).direct
        each = zip(self.propagations, own, channels.behind.chunk(len(own), 1), strict=True)
        ends = (End(one, part, source, behind, direct=direct) for one, part, behind in each)
        if mixing is None:
            yield from ends
            return
        parts = self.received(phases, channels, streams) @ mixing
        for at, end in enumerate(ends):
            weights, parts[:, at] = mixing[:, at, None], 0
            feed = weights.mT @ end.propagation.incident_of_feed(streams)
            yield end._replace(source=feed, direct=parts.sum(1, keepdim=True))
            parts[:, at, None] = end.channels @ end.propagation.beams(end.phases, streams) @ weights

    def jacobian(self, phases: Tensor, channels: Channels, streams: int) -> Jacobian:
        """Return Y and its derivatives, for the arguments of ``received``.

        In a network, the factors have one subcarrier, and a phase changes only its own stack's Y.
        """
        each, left, right = [], [], []
        for end in self.ends(phases, channels, streams):
            received, *sides = end.propagation.derivatives(end.phases, end.channels, end.source)
            each += [_plus(received, end.direct)] * end.sends
            left += sides[not end.sends]
            right += sides[end.sends]
        return Jacobian.of_layers(side_by_side(each), left, right)

    def layer_fields(
        self, phases: Tensor, channels: Channels, streams: int, mixing: Tensor | None = None
    ) -> Iterator[LayerFields]:
        """Yield each layer's fields in turn. The caller may then change that layer's ``phases``."""
        for end in self.ends(phases, channels, streams, mixing):
            propagation, own, source, receivers, sends, direct = end
            first = torch.stack(propagation.first_fields(source), -3)
            field = first.expand(len(own), -1, -1, -1)
            # Earlier layers change these only by their echoes.
            behind, echoes = propagation.backward_fields(own, receivers), propagation.has_echoes
            for layer in range(own.shape[1]):
                arriving = propagation.arriving_fields(own, source) if echoes else []
                field = arriving[layer] if arriving else field
                # With echoes, only the last layer's fields give all of Y.
                at, x = (own.shape[1] - 1, arriving[-1]) if arriving else (layer, field)
                received = behind[at] @ (x * propagation.response(at, own[:, at, None])).mT
                if sends:
                    yield LayerFields(_plus(received, direct), behind[layer], field, direct)
                else:
                    yield LayerFields(received.mT, field, behind[layer])
                if layer < own.shape[1] - 1 and not arriving:
                    leaving = field * propagation.response(layer, own[:, layer, None])
                    field = propagation.hop(layer, leaving)

    def response(self, layer: int, phases: Tensor) -> Tensor:
        """Return ``[n, F, ..., M_l]`` for ``phases [n, ..., M]`` of a layer among all stacks'."""
        depth = len(self.stack.layers)
        side = min(layer // depth, len(self.stacks) - 1)
        return self.propagations[side].response(layer - side * depth, phases)

    @cached_property
    def has_derivatives(self) -> bool:
        """True if ``jacobian`` and ``layer_fields`` hold for these stacks."""
        is_one_link = self.is_network or len(self.senders) == 1
        return is_one_link and all(each.has_derivatives for each in self.propagations)

    @property
    def suits_newton(self) -> bool:
        """True if Gauss-Newton steps can search these stacks, and do so better than L-BFGS."""
        return self.has_derivatives and max(self.sizes) * len(self.senders) > TOO_FEW_ATOMS

    def check_linear(self) -> None:
        """Refuse a stack that is not linear in the field, since it has no rate."""
        for cause in filter(None, map(nonlinearity, self.stacks)):
            raise InputError(
                f"{cause} Rates need linear layers. Train this one through stack(signals) instead."
            )


def mixed(received: Tensor, mixing: Tensor) -> Tensor:
    """Return ``[n, 1, K, K]``, what the users of a network get of each stream: sum_a Y_a B_a.

    ``received [n, A, K, S]`` has each access point's Y, and ``mixing [n, A, S, K]`` the weights B
    with which its S antennas send the streams.
    """
    return (received @ mixing).sum(1, keepdim=True)


def side_by_side(parts: list[Tensor]) -> Tensor:
    """Join the senders' tensors ``[n, F, ...]`` along that axis, without copying a single one."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _plus(values: Tensor, others: Tensor | None) -> Tensor:
    return values if others is None else values + others
