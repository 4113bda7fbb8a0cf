"""The channels of several access points, each with a position and a direction that it faces."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from simtorch.channels.draws import Draws
from simtorch.channels.model import (
    ChannelModel,
    PlacedUsers,
    Placement,
    as_table,
    channel_shape,
    checked_draws,
    checked_model,
    draw_in_chunks,
    places_of,
    region_of,
)
from simtorch.channels.scattering import Rayleigh
from simtorch.errors import InputError, as_numbers, check_integer, check_number, warn
from simtorch.physics.geometry import Geometry

MAX_ACCESS_POINTS = 256
RADIUS_M, HEIGHT_M = 25 * math.sqrt(2), 10.0  # four then stand at the corners of SQUARE_M
SQUARE_M = (-25.0, 25.0), (-25.0, 25.0), (0.0, 0.0)
DOWN = 0.0, 0.0, -1.0


class Network:
    """A access points that serve the same users, each with fading of its own.

    Positions are (x, y, z) in metres, with z upwards. So are the model's ``positions_m`` or
    ``region_m`` here. Without either, the users lie anew in a square of 50 m on the ground for each
    realisation. An access point has no channel to a user who is behind its last layer.

    Args:
        access_points: Their positions ``[A, 3]``. Or their number, for a ring that is 10 m high,
            and through the corners of that square.
        model: The channel model of each. The default is ``Rayleigh()``.
        facing: The direction of each stack's z axis, ``[A, 3]`` or one for all. The default is
            down. A stack's x axis is horizontal, and its y axis points upwards if it can.

    Attributes:
        positions_m: ``[A, 3]``.
        facing: ``[A, 3]``, unit vectors.
    """

    def __init__(
        self, access_points: Any = 4, model: ChannelModel | None = None, facing: Any = None
    ) -> None:
        given = as_numbers("access_points", access_points)
        places = given if isinstance(given, list) else ring(given)
        count = check_access_points(len(places))
        self.positions_m = as_table("access_points", places, (count, 3), "[x, y, z] for each")
        given = DOWN if facing is None else as_numbers("facing", facing)
        each = [given] * count if np.array(given, dtype=object).shape == (3,) else given
        meaning = f"one [x, y, z], or one for each of the {count} access points"
        self.facing = normalize(as_table("facing", each, (count, 3), meaning), dim=-1)
        if not self.facing.any(-1).all():
            raise InputError("facing must be a direction, such as [1, 0, 0], and not all zeros.")
        self.model = Rayleigh() if model is None else checked_model(model)
        if isinstance(own := self.model, PlacedUsers) and own.positions_m is own.region_m is None:
            self.model = _with(own, region_m=SQUARE_M)

    def sample(
        self,
        geometry: Geometry,
        users: int,
        realizations: int | range,
        seed: int | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Draw channels ``[B, A, K, M]``. The arguments are those of ``ChannelModel.sample``."""
        shape = len(self.positions_m), *channel_shape("sample", geometry, users)
        draws = checked_draws(self, realizations, seed, geometry, shape)

        self._warn_of_idle(geometry, users)

        def draw(some: Draws) -> Tensor:
            return torch.stack([self._draw(at, geometry, users, some) for at in range(shape[0])], 1)

        requirement = f"{type(self.model).__name__}.draw must give [B, A, K, M]"
        return draw_in_chunks(draw, draws, shape, dtype, requirement)

    def user_positions(self, users: int, realizations: int | range, seed: int = 0) -> Tensor:
        """Return where the users of those realisations are, ``[B, K, 3]`` in metres."""
        if not isinstance(self.model, PlacedUsers):
            raise InputError(f"The users of {type(self.model).__name__} have no positions.")
        draws = checked_draws(self, realizations, seed)
        places = places_of(self.model, check_integer("K (users)", users), draws)
        return places.expand(len(draws), -1, -1)

    def _warn_of_idle(self, geometry: Geometry, users: int) -> None:
        """Warn of access points that have every place of the users behind them."""
        if not isinstance(model := self.model, PlacedUsers):
            return
        places = places_of(model, users, Draws(0, range(1)))[0]
        if model.region_m is not None:
            places = torch.cartesian_prod(*region_of(model).T)
        ahead = ((places[:, None] - self.positions_m) * self.facing).sum(-1).amax(0)
        if idle := int((ahead <= geometry.thickness_wl * geometry.wavelength_m).sum()):
            warn(
                f"{idle} of the {len(ahead)} access points face away from all users, and so reach "
                "none. Change their facing, which is down by default, or their height."
            )

    def _draw(self, index: int, geometry: Geometry, users: int, draws: Draws) -> Tensor:
        model, own = self.model, replace(draws, branch=f"access point {index} ")
        if not isinstance(model, PlacedUsers):
            return model.draw(geometry, users, own)
        local = (places_of(model, users, draws) - self.positions_m[index]) @ _axes(
            self.facing[index]
        ).T
        in_front = local[..., 2:] > (depth := geometry.thickness_wl * geometry.wavelength_m)
        anywhere_in_front = local.new_tensor([0, 0, depth + 10])
        placed = _with(model, positions_m=Placement(local.where(in_front, anywhere_in_front)))
        return placed.draw(geometry, users, own) * in_front


def ring(count: int, radius_m: float = RADIUS_M, height_m: float = HEIGHT_M) -> list[list[float]]:
    """Return the positions of access points that stand evenly on a circle around the z axis."""
    radius, height = check_number("radius_m", radius_m, 0), check_number("height_m", height_m)
    angles = (math.tau * (1 / 8 + at / count) for at in range(check_access_points(count)))
    return [[radius * math.cos(angle), radius * math.sin(angle), height] for angle in angles]


def check_access_points(count: object) -> int:
    """Return the number of access points, or refuse one beyond the limit."""
    return check_integer("The number of access points", count, 1, MAX_ACCESS_POINTS)


def _axes(facing: Tensor) -> Tensor:
    """Return a stack's x, y and z axes, as the rows of ``[3, 3]``."""
    across = torch.linalg.cross(facing.new_tensor([0, 0, 1]), facing)
    across = normalize(across, dim=0) if across.norm() > 1e-9 else facing.new_tensor([1, 0, 0])
    return torch.stack([across, torch.linalg.cross(facing, across), facing])


def _with(model: PlacedUsers, **fields: Any) -> PlacedUsers:
    """Return a copy with other fields. A user's subclass may have any constructor."""
    changed = copy.copy(model)
    vars(changed).update(fields)
    return changed
