"""The base classes of the channel models: seeded sampling, path loss and the users' positions."""

import itertools
import math
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.covariance import Covariance
from simtorch.channels.draws import Draws
from simtorch.channels.motion import UserMotion
from simtorch.errors import (
    InputError,
    as_numbers,
    as_tensor,
    check_integer,
    check_memory,
    check_number,
    check_positive,
    per_item,
    warn,
)
from simtorch.physics.band import checked_frequencies
from simtorch.physics.geometry import Geometry
from simtorch.physics.units import from_db

ENTRIES_PER_CHUNK = 2**18
PAPER_SPACING_M = 10.0
FIRST_FOR_TRAINING = 2**40  # training draws from this index on, and runs below it
WORKERS_PER_RANK, REALIZATIONS_PER_WORKER = 2**16, 2**48
REFERENCE_DISTANCE_M = 1.0

_unseeded_calls: Counter[tuple[object, ...]] = Counter()
# The users' placement and the end of the index range in the latest call of ``sample``
last_sampled: dict[tuple[object, ...], tuple[str | None, int]] = {}


class ChannelModel(ABC):
    """Base of the channel models. A new model overrides ``draw``."""

    def sample(
        self,
        geometry: Geometry,
        users: int,
        realizations: int | range,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
        *,
        frequencies_hz: Any = None,
    ) -> Tensor:
        """Draw channels ``[B, K, M]`` from the last layer to the users, path loss included.

        The same call gives the same channels, so that schemes are compared on the same draws. To
        train on fresh ones, use ``batches``. One seed also gives the same fading wherever the users
        stand, so draw several access points with a ``Network``.

        Args:
            geometry: A stack's ``geometry``.
            users: K.
            realizations: A count, or a range of indices. Each depends only on its index and seed.
            seed: Selects the draws. The default is 0, with a warning if the call is repeated.
            dtype: The result's complex type. Only training's ``batches`` are also drawn in it.
            frequencies_hz: ``[F]``, the subcarriers of a band. The result is ``[B, F, K, M]``.
        """
        shape = channel_shape("sample", geometry, users)
        draw, axes = partial(self.draw, geometry, users), "draw must return [B, K, M]"
        if frequencies_hz is not None:
            band = checked_frequencies(frequencies_hz, geometry.frequency_hz)
            frequencies = torch.tensor(band, dtype=torch.float64)
            draw_band = _method(type(self), "draw_band")
            draw = partial(draw_band, self, geometry, users, frequencies_hz=frequencies)
            shape, axes = (len(band), *shape), "draw_band must return [B, F, K, M]"
        draws = checked_draws(self, realizations, seed, geometry, shape)
        _warn_of_shared_fading(self._placement(), shape, draws)
        return draw_in_chunks(draw, draws, shape, dtype, f"{type(self).__name__}.{axes}")

    def batches(
        self,
        geometry: Geometry,
        users: int,
        size: int,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
        *,
        frequencies_hz: Any = None,
    ) -> Iterator[Tensor]:
        """Yield endless training channels ``[size, K, M]``, distinct from those of ``sample``.

        Without a ``seed``, one is taken from torch's generator, so ``torch.manual_seed`` fixes it.
        Each worker of a ``DataLoader``, and each rank, gets other channels from the same seed.
        """
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        band = {} if frequencies_hz is None else {"frequencies_hz": frequencies_hz}
        ranges = training_ranges(check_integer("size", size))
        return (self.sample(geometry, users, span, seed, dtype, **band) for span in ranges)

    def trajectories(
        self,
        geometry: Geometry,
        users: int,
        episodes: int | range,
        steps: int,
        speed_mps: float | Sequence[float] = 1.0,
        interval_s: float = 1e-3,
        seed: int = 0,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Draw the channels ``[episodes, steps, K, M]`` of moving users, path loss included.

        Fading has Jakes' correlation in time, J0(2 pi speed t / wavelength). Users with a position
        go straight from there, each in a random direction parallel to the stack, and their path
        loss and line of sight follow.

        Args:
            geometry: A stack's ``geometry``.
            users: K.
            episodes: A count, or a range of indices. Episodes are independent.
            steps: The channels in each.
            speed_mps: One speed, or one for each user.
            interval_s: The time between steps.
            seed: Selects the draws.
            dtype: The result's complex type.
        """
        shape = (check_integer("steps", steps), *channel_shape("trajectories", geometry, users))
        speeds = [
            check_number("speed_mps", v, 0) for v in per_item("speed_mps", speed_mps, users, "user")
        ]
        times = torch.arange(steps, dtype=torch.float64) * check_positive("interval_s", interval_s)
        motion = UserMotion(times, times.new_tensor(speeds), geometry.wavelength_m)
        episodes = episodes if isinstance(episodes, range) else check_integer("episodes", episodes)
        draws = checked_draws(self, episodes, check_integer("seed", seed, 0))
        draw = partial(_method(type(self), "draw_moving"), self, geometry, users, motion=motion)
        requirement = f"{type(self).__name__}.draw_moving must return [B, T, K, M]"
        return draw_in_chunks(draw, draws, shape, dtype, requirement)

    @abstractmethod
    def draw(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        """Return ``[len(draws), K, M]``. Take randomness only from ``draws``.

        ``draws.normal`` and ``draws.uniform`` give the random numbers.
        """

    def draw_band(
        self, geometry: Geometry, users: int, draws: Draws, frequencies_hz: Tensor
    ) -> Tensor:
        """Return ``[len(draws), F, K, M]``. The default repeats ``draw`` on all subcarriers."""
        warn(
            f"{type(self).__name__} has no draw_band of its own, so its channels are the same on "
            "all subcarriers. For others, override that method."
        )
        return self.draw(geometry, users, draws)[:, None].expand(-1, len(frequencies_hz), -1, -1)

    def draw_moving(
        self, geometry: Geometry, users: int, draws: Draws, motion: UserMotion
    ) -> Tensor:
        """Return ``[len(draws), T, K, M]``. The default is for models with a ``covariance``."""
        if _method(type(self), "covariance")(self, geometry, users) is None:
            raise InputError(
                f"{type(self).__name__} does not say how its channels change in time. Override "
                "draw_moving(geometry, users, draws, motion). For zero-mean Gaussian fading, it "
                "is: return motion.fading(lambda some: self.draw(geometry, users, some), draws)"
            )
        return motion.fading(partial(self.draw, geometry, users), draws)

    def covariance(self, geometry: Geometry, users: int) -> Covariance | None:
        """Return the covariances of independent, zero-mean Gaussian channels, or else ``None``."""
        return None

    def _placement(self) -> str | None:
        """Describe the users' positions, if a seed gives the same fading at any position."""
        return None


def _warn_of_shared_fading(placement: str | None, shape: tuple[int, ...], draws: Draws) -> None:
    """Warn if the previous ``sample`` drew the same fading for users at other positions."""
    span = draws.realizations
    stream = shape, draws.seed, span.start >= FIRST_FOR_TRAINING
    earlier, stop = last_sampled.get(stream, (None, 0))
    last_sampled.clear()
    last_sampled[stream] = placement, span.stop
    if placement and earlier not in (None, placement) and span.start < stop:
        warn(
            f"Users at other positions were just sampled with seed={draws.seed} too, and have the "
            "same fading. That suits a comparison. For several access points, use "
            "simtorch.channels.Network, and for groups of users give each a seed of its own."
        )


def process_rank() -> int:
    """Return this process's rank in distributed training, or 0."""
    parallel = torch.distributed
    if parallel.is_available() and parallel.is_initialized():
        return parallel.get_rank()
    return int(os.environ["RANK"]) if "TORCHELASTIC_RUN_ID" in os.environ else 0


def training_ranges(size: int, rank: int | None = None) -> Iterator[range]:
    """Yield this process's ranges of indices. The rank and worker are read at the first draw."""
    worker, rank = torch.utils.data.get_worker_info(), process_rank() if rank is None else rank
    process = rank * WORKERS_PER_RANK + (0 if worker is None else worker.id)
    for start in itertools.count(FIRST_FOR_TRAINING + process * REALIZATIONS_PER_WORKER, size):
        yield range(start, start + size)


def checked_model(model: object) -> ChannelModel:
    """Return ``model``, if it is a ``ChannelModel``."""
    if not isinstance(model, ChannelModel):
        raise InputError(
            "model must be a channel model, such as simtorch.channels.Rayleigh(), got "
            f"{type(model).__name__}."
        )
    return model


def channel_shape(method: str, geometry: Geometry, users: int) -> tuple[int, ...]:
    """Return (K, M), or refuse the arguments of that method."""
    if not isinstance(geometry, Geometry):
        raise InputError(f"{method} takes a stack's geometry first: pass stack.geometry.")
    return check_integer("K (users)", users), geometry.sizes[-1]


def _method(kind: type[ChannelModel], name: str) -> Callable[..., Any]:
    """Return the model's method of that name, or the default if ``draw`` is overridden later."""
    newest = next(each for each in kind.__mro__ if vars(each).keys() & {"draw", name})
    return getattr(kind if name in vars(newest) else ChannelModel, name)


def checked_draws(
    model: object, realizations: int | range, seed: int | None, *wanted: object
) -> Draws:
    """Return the ``Draws`` for a call of ``model.sample``, and warn if an unseeded call repeats."""
    if not isinstance(realizations, range):
        realizations = range(check_integer("realizations", realizations))
    if not realizations or realizations.step != 1 or realizations.start < 0:
        raise InputError(f"realizations must be consecutive indices, got {realizations}.")
    if seed is None:
        call = (repr(model) if is_dataclass(model) else type(model), *wanted, realizations[0])
        _unseeded_calls[call] += 1
        if _unseeded_calls[call] == 2:
            batches = "its batches method or " * hasattr(model, "batches")
            warn(
                f"{type(model).__name__}.sample was called again without a seed, and gives the "
                f"same channels as before. For fresh ones, use {batches}another seed. If you want "
                "the same, pass seed=0."
            )
    return Draws(0 if seed is None else seed, realizations)


def draw_in_chunks(
    draw: Callable[[Draws], Tensor],
    draws: Draws,
    shape: tuple[int, ...],
    dtype: torch.dtype,
    requirement: str,
) -> Tensor:
    """Return ``[B, *shape]``, drawn in chunks. ``requirement`` starts a wrong shape's error."""
    size_bytes = len(draws) * math.prod(shape) * dtype.itemsize
    check_memory(size_bytes, "These channels", "Draw fewer realisations or samples at a time.")
    channels = torch.empty(len(draws), *shape, dtype=dtype)
    if dtype == torch.complex64 and draws.realizations.start >= FIRST_FOR_TRAINING:
        draws = replace(draws, single=True)
    size = max(1, ENTRIES_PER_CHUNK // math.prod(shape))
    for part, some in zip(channels.split(size), draws.split(size), strict=True):
        if (values := draw(some)).shape != part.shape:
            raise InputError(f"{requirement} = {list(part.shape)}, got {list(values.shape)}.")
        part.copy_(values)
    return channels


@dataclass(frozen=True, kw_only=True)
class PathLoss:
    """The path gain C0 d^-alpha at a distance d.

    Attributes:
        reference_gain_db: C0, the path gain at 1 m.
        path_loss_exponent: alpha.
    """

    reference_gain_db: float = -30.0
    path_loss_exponent: float = 3.5

    def __post_init__(self) -> None:
        check_number("reference_gain_db", self.reference_gain_db, -300, 300)
        check_number("path_loss_exponent", self.path_loss_exponent, 0, 10)

    def _gain_at(self, distance_m: Any, atoms: int) -> Any:
        """Return the path gain from one atom, and warn if the distance is too short."""
        gain = from_db(self.reference_gain_db) * distance_m**-self.path_loss_exponent
        is_near = float(torch.as_tensor(distance_m).min()) < REFERENCE_DISTANCE_M
        if is_near and (self.path_loss_exponent > 2 or atoms * torch.as_tensor(gain).max() > 1):
            warn(
                "The path loss C0 d^-alpha is used below its reference distance of 1 m, where it "
                "does not hold, and can give a receiver more power than was sent. Keep 1 m away, "
                "or use free space: path_loss_exponent=2, and reference_gain_db=-61.4 at 28 GHz."
            )
        return gain


class Placement(NamedTuple):
    """Users' positions ``[B, K, 3]`` in one access point's axes, as a network gives its model."""

    positions_m: Tensor


@dataclass(frozen=True, kw_only=True)
class PlacedUsers(PathLoss, ChannelModel):
    """Base of the models in which a user's distance gives its ``PathLoss``.

    Positions are (x, y, z) with the antennas at the origin and the stack along z. The default is
    the paper's: 10 m in front, and 10 m apart along y.

    Attributes:
        positions_m: One position for each user.
        region_m: Instead, (low, high) for each of x, y and z: a box in which the users are placed
            anew for each realisation.
    """

    positions_m: Sequence[Sequence[float]] | None = None
    region_m: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positions_m is not None and self.region_m is not None:
            raise InputError("Give positions_m or region_m, not both.")

    def positions(self, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        """Return the users' positions ``[B, K, 3]`` in metres. B is 1 unless they are random."""
        if isinstance(self.positions_m, Placement):
            return self.positions_m.positions_m
        places = places_of(self, users, draws)
        nearest = places[..., 2].min() if self.region_m is None else region_of(self)[:, 2].min()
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
        """Return the path gains ``[..., K]``, by the distance from the centre of the last layer."""
        centre = positions_m.new_tensor([0, 0, geometry.thickness_wl * geometry.wavelength_m])
        return self._gain_at((positions_m - centre).norm(dim=-1), geometry.sizes[-1])


# These two are no methods, so that a user's subclass stays free to use any names.
def places_of(model: PlacedUsers, users: int, draws: Draws) -> Tensor:
    """Return the model's ``positions`` without regard to any stack."""
    if model.region_m is not None:
        low, high = region_of(model)
        return low + (high - low) * replace(draws, branch="").uniform("positions", users, 3)
    paper = [(0, PAPER_SPACING_M * k, PAPER_SPACING_M) for k in range(users)]
    given = paper if model.positions_m is None else model.positions_m
    return as_table("positions_m", given, (users, 3), f"[x, y, z] for K={users} users")[None]


def region_of(model: PlacedUsers) -> Tensor:
    """Return ``[2, 3]``, the two corners of the model's ``region_m``."""
    return as_table("region_m", model.region_m, (3, 2), "[low, high] for x, y and z").T


def checked_channels(
    geometry: Geometry, channels: object, subcarriers: int | None = None
) -> Tensor:
    """Return ``channels`` as a tensor, if the shape is ``[..., K, M]`` or ``[..., F, K, M]``."""
    fix = " Use a model's sample method, or load_channels for a file."
    channels, elements = as_tensor("channels", channels, fix), geometry.sizes[-1]
    if channels.ndim < 2 or channels.shape[-1] != elements:
        raise InputError(
            f"channels must have shape [..., K, M={elements}], got {list(channels.shape)}."
        )
    if subcarriers is not None and channels.shape[-3:-2] != (subcarriers,):
        raise InputError(
            f"With {subcarriers} frequencies_hz, channels must have shape [..., F={subcarriers}, "
            f"K, M={elements}], got {list(channels.shape)}. Give sample or load_channels the same "
            "frequencies_hz."
        )
    return channels


def as_table(name: str, rows: object, shape: tuple[int, int], meaning: str) -> Tensor:
    """Return a user's rows of numbers as doubles, or refuse them with their ``meaning``."""
    table = np.array(as_numbers(name, rows), dtype=object)
    if table.shape != shape:
        raise InputError(f"{name} must hold {meaning}, got shape {list(table.shape)}.")
    numbers = per_item(name, table.ravel(), table.size, "entry")
    return torch.tensor(numbers, dtype=torch.float64).view(shape)
