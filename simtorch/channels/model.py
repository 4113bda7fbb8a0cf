"""What every channel model offers, and the users' places that most of them share."""

import itertools
import math
import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, is_dataclass

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.covariance import Covariance
from simtorch.channels.draws import Draws
from simtorch.errors import (
    InputError,
    as_tensor,
    check_integer,
    check_memory,
    check_number,
    per_item,
)
from simtorch.physics.geometry import Geometry
from simtorch.physics.units import from_db

ENTRIES_AT_ONCE = 2**18
PAPER_SPACING_M = 10.0
FIRST_OF_BATCHES = 2**40  # far beyond the realisations that anyone samples to test on

_unseeded_calls: Counter[tuple[object, ...]] = Counter()


class ChannelModel(ABC):
    """Base of the channel models. A new one overrides ``draw``."""

    def sample(
        self,
        geometry: Geometry,
        users: int,
        realizations: int | range,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Channels ``[B, K, M]`` from the last layer to the users, path loss included.

        The same call gives the same channels, so that schemes are compared on the same draws. To
        train on fresh ones, use ``batches``.

        Args:
            geometry: A stack's ``geometry``.
            users: K.
            realizations: How many, or which ones. Each depends only on the seed and its index.
            seed: Picks the draws. Without one it is 0, and repeating the call draws a warning.
            dtype: Of the result. The draws are made in double precision either way.
        """
        if not isinstance(realizations, range):
            realizations = range(check_integer("realizations", realizations))
        if not realizations or realizations.step != 1 or realizations.start < 0:
            raise InputError(f"realizations must be consecutive indices, got {realizations}.")
        shape = (check_integer("K (users)", users), geometry.sizes[-1])
        if seed is None:
            seed = 0
            self._warn_if_repeated(geometry, users, realizations)
        size_bytes = len(realizations) * math.prod(shape) * dtype.itemsize
        check_memory(size_bytes, "These channels", "Draw fewer realisations or samples at a time.")
        channels = torch.empty(len(realizations), *shape, dtype=dtype)
        size = max(1, ENTRIES_AT_ONCE // math.prod(shape))
        for part, draws in zip(
            channels.split(size), Draws(seed, realizations).split(size), strict=True
        ):
            drawn = self.draw(geometry, users, draws)
            if drawn.shape != part.shape:
                raise InputError(
                    f"{type(self).__name__}.draw must return [B, K, M] = {list(part.shape)}, "
                    f"got {list(drawn.shape)}."
                )
            part.copy_(drawn)
        return channels

    def batches(
        self,
        geometry: Geometry,
        users: int,
        size: int,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Iterator[Tensor]:
        """Endless fresh channels ``[size, K, M]`` to train on, none of which ``sample`` gives.

        Without a ``seed`` it takes one from torch's generator, so ``torch.manual_seed`` fixes it.
        """
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        starts = itertools.count(FIRST_OF_BATCHES, check_integer("size", size))
        return (self.sample(geometry, users, range(at, at + size), seed, dtype) for at in starts)

    @abstractmethod
    def draw(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        """``[len(draws), K, M]``, with all randomness from ``draws.normal`` or ``.uniform``."""

    def covariance(self, geometry: Geometry, users: int) -> Covariance | None:
        """The covariances, if the channels are independent, zero-mean and Gaussian."""
        return None

    def _warn_if_repeated(self, geometry: Geometry, users: int, realizations: range) -> None:
        call = (repr(self) if is_dataclass(self) else type(self), geometry, users, realizations[0])
        _unseeded_calls[call] += 1
        if _unseeded_calls[call] == 2:
            warnings.warn(
                f"{type(self).__name__}.sample was called again without a seed, and gives the same "
                "channels as before. For fresh ones, use its batches method or another seed. If "
                "you want the same, pass seed=0.",
                stacklevel=3,
            )


@dataclass(frozen=True, kw_only=True)
class PlacedUsers(ChannelModel):
    """Base of the models in which a user's distance d gives the path gain C0 d^-alpha.

    Positions are (x, y, z) with the antennas at the origin and the stack along z. The default is
    the paper's: 10 m in front, and 10 m apart along y.

    Attributes:
        positions_m: One position for each user.
        region_m: Instead, (low, high) for each of x, y and z: a box in which the users are placed
            anew for each realisation.
        reference_gain_db: C0, the path gain at 1 m.
        path_loss_exponent: alpha.
    """

    positions_m: Sequence[Sequence[float]] | None = None
    region_m: Sequence[Sequence[float]] | None = None
    reference_gain_db: float = -30.0
    path_loss_exponent: float = 3.5

    def __post_init__(self) -> None:
        check_number("reference_gain_db", self.reference_gain_db, -300, 300)
        check_number("path_loss_exponent", self.path_loss_exponent, 0, 10)
        if self.positions_m is not None and self.region_m is not None:
            raise InputError("Give positions_m or region_m, not both.")

    def positions(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        """``[B, K, 3]`` in metres, with B = 1 unless the positions are random."""
        if self.region_m is not None:
            low, high = _table("region_m", self.region_m, (3, 2), "[low, high] for x, y and z").T
            places = low + (high - low) * draws.uniform("positions", users, 3)
            nearest = min(low[2], high[2])
        else:
            paper = [(0, PAPER_SPACING_M * k, PAPER_SPACING_M) for k in range(users)]
            given = paper if self.positions_m is None else self.positions_m
            places = _table("positions_m", given, (users, 3), f"[x, y, z] for K={users} users")[
                None
            ]
            nearest = places[..., 2].min()
        if nearest <= (depth := geometry.thickness_wl * geometry.wavelength_m):
            if geometry.wavelength_m > 1:
                raise InputError(
                    f"At frequency_hz={geometry.frequency_hz:g} the stack is {depth:.3g} m deep, "
                    "and a user is inside it. The key is in hertz: 28 GHz is 28e9."
                )
            raise InputError(
                f"Users must be in front of the last layer, at z above {depth:.3g} m, but one is "
                f"at z={nearest:g}. Change positions_m or region_m."
            )
        return places

    def path_gains(self, geometry: Geometry, positions_m: Tensor) -> Tensor:
        """``[..., K]``, by the distance from the centre of the last layer."""
        centre = positions_m.new_tensor([0, 0, geometry.thickness_wl * geometry.wavelength_m])
        distance = (positions_m - centre).norm(dim=-1)
        return from_db(self.reference_gain_db) * distance**-self.path_loss_exponent


def checked_channels(geometry: Geometry, channels: object) -> Tensor:
    """``channels`` as a tensor ``[..., K, M]``, if they fit that hardware."""
    fix = " Use a model's sample method, or load_channels for a file."
    channels, elements = as_tensor("channels", channels, fix), geometry.sizes[-1]
    if channels.ndim < 2 or channels.shape[-1] != elements:
        raise InputError(
            f"channels must have shape [..., K, M={elements}], got {list(channels.shape)}."
        )
    geometry.central_antennas(channels.shape[-2])
    return channels


def _table(name: str, rows: object, shape: tuple[int, int], meaning: str) -> Tensor:
    table = np.array(rows, dtype=object)
    if table.shape != shape:
        raise InputError(f"{name} must hold {meaning}, got shape {list(table.shape)}.")
    numbers = per_item(name, table.ravel(), table.size, "entry")
    return torch.tensor(numbers, dtype=torch.float64).view(shape)
