"""What a scheme is about to be given."""

import math
from dataclasses import dataclass
from functools import cached_property

from simtorch.errors import InputError, check_memory
from simtorch.nn.band import check_room
from simtorch.nn.band_optics import optics_for
from simtorch.nn.optics import Optics
from simtorch.nn.stack import SIMStack
from simtorch.physics.band import Frequencies
from simtorch.physics.geometry import Geometry
from simtorch.search.size import check_working_memory, default_chunk_size

COPIES_OF_CHANNELS = 6  # as given, scaled, in both precisions, and for each start


@dataclass(frozen=True)
class Job:
    """``at_once`` of all the ``realizations`` at a time.

    Attributes:
        users: K, or between two stacks the streams.
        frequencies_hz: A band of two subcarriers or more.
        receive: The stack at the other end, if there is one.
    """

    stack: SIMStack
    users: int
    realizations: int = 1
    at_once: int = 1
    frequencies_hz: Frequencies | None = None
    receive: SIMStack | None = None

    def __post_init__(self) -> None:
        if len(carriers := {stack.geometry.frequency_hz for stack in self.stacks}) > 1:
            raise InputError(
                f"The two stacks are built for {min(carriers):g} and {max(carriers):g} Hz. Give "
                "both the same frequency_hz."
            )

    @property
    def stacks(self) -> list[SIMStack]:
        """One or both."""
        return [self.stack] if self.receive is None else [self.stack, self.receive]

    @cached_property
    def optics(self) -> Optics:
        """The first stack's, across any band."""
        return optics_for(self.stack, self.frequencies_hz)

    @property
    def subcarriers(self) -> int:
        """F."""
        return len(self.frequencies_hz or [0])

    @property
    def sizes(self) -> list[int]:
        """Of all the layers."""
        return [size for stack in self.stacks for size in stack.geometry.sizes]

    @property
    def other_end(self) -> Geometry | int:
        """What channels are drawn or loaded for: the receiving stack, or so many users."""
        return self.users if self.receive is None else self.receive.geometry

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """Of one realisation."""
        rows = self.users if self.receive is None else self.receive.geometry.sizes[-1]
        band = [self.subcarriers] if self.frequencies_hz else []
        return *band, rows, self.stack.geometry.sizes[-1]

    def default_chunk_size(self) -> int:
        """As many as keep the working memory small."""
        between = 0 if self.receive is None else self.channel_shape[0] // len(self.sizes)
        return default_chunk_size(self.sizes, self.users + between, self.subcarriers)

    def check_linear(self) -> None:
        """Refuse stacks for which no rate can be stated."""
        for stack in self.stacks:
            Optics(stack).check_linear()

    def check_memory(self, streams: int, starts: int = 1) -> None:
        """Refuses a job that clearly cannot fit."""
        check_working_memory(self.sizes, streams, self.at_once * starts, Optics(self.stack).dtype)
        check_memory(
            16 * COPIES_OF_CHANNELS * self.at_once * math.prod(self.channel_shape),
            f"Working on {self.at_once:,} channels of shape {list(self.channel_shape)} at once",
            "Lower chunk_size.",
        )
        if self.frequencies_hz:
            check_room(self.stack, self.subcarriers)
