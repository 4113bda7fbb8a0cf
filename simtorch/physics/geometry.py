"""Where the antennas and atoms are. Lengths that end in ``_wl`` are in wavelengths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from simtorch.errors import (
    InputError,
    as_numbers,
    as_tensor,
    check_integer,
    check_positive,
    per_item,
)
from simtorch.physics.band import subcarriers_hz
from simtorch.physics.units import SPEED_OF_LIGHT

MAX_LAYERS = 64
MAX_ELEMENTS = 16_384
MAX_ANTENNAS = 64

Shape = tuple[int, int]
Pair = tuple[float, float]


@dataclass(frozen=True)
class Geometry:
    """A stack's layout: antennas in the plane z = 0, and layers centred on the positive z axis.

    Attributes:
        shapes: Rows (along y) and columns (along x) of each layer. Atoms are numbered with x
            running fastest.
        gaps_wl: The gap in front of each layer; the first begins at the antennas.
        antenna_positions_wl: (x, y) of each antenna.
        pitch_wl: Distance between atoms along x and y.
        atom_size_wl: Size of an atom along x and y.
        frequency_hz: Carrier frequency.
        diffraction: The name of the diffraction model for the gaps.
        shifts_wl: (x, y) by which each layer lies off the z axis, or () if none does.
    """

    shapes: tuple[Shape, ...]
    gaps_wl: tuple[float, ...]
    antenna_positions_wl: tuple[Pair, ...]
    pitch_wl: Pair
    atom_size_wl: Pair
    frequency_hz: float
    diffraction: str = "rayleigh_sommerfeld"
    shifts_wl: tuple[Pair, ...] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of atoms in each layer."""
        return tuple(rows * columns for rows, columns in self.shapes)

    @property
    def antennas(self) -> int:
        """N, the number of antennas."""
        return len(self.antenna_positions_wl)

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength."""
        return SPEED_OF_LIGHT / self.frequency_hz

    @property
    def thickness_wl(self) -> float:
        """The distance from the antennas to the last layer."""
        return math.fsum(self.gaps_wl)

    def at(self, frequency_hz: float) -> "Geometry":
        """Return this geometry at another frequency, with the same lengths in metres."""
        ratio = frequency_hz / self.frequency_hz

        def scaled(lengths: tuple[Any, ...]) -> Any:
            return tuple(scaled(x) if isinstance(x, tuple) else ratio * x for x in lengths)

        lengths = {name: scaled(x) for name, x in vars(self).items() if name.endswith("_wl")}
        return replace(self, frequency_hz=frequency_hz, **lengths)

    def subcarriers_hz(self, width_hz: float, count: int) -> Tensor:
        """Return the centres ``[F]`` of ``count`` equal parts of a band around the carrier."""
        return subcarriers_hz(self.frequency_hz, width_hz, count)

    def atom_positions_wl(self, layer: int = -1) -> Tensor:
        """Return the (x, y, z) of one layer's atoms, ``[M, 3]``."""
        depth = math.fsum(self.gaps_wl[: range(len(self.shapes))[layer] + 1])
        plane = grid(self.shapes[layer], self.pitch_wl).flatten(0, 1)
        if self.shifts_wl:
            plane = plane + plane.new_tensor(self.shifts_wl[layer])
        return torch.nn.functional.pad(plane, (0, 1), value=depth)

    def steering(self, angles_deg: Any, plane_deg: float | Tensor = 0.0) -> Tensor:
        """Return steering vectors ``[..., M]``: the rows of H for distant users, without path loss.

        Entry m is exp(-j 2 pi sin(angle) (x_m cos(plane) + y_m sin(plane))), for the last layer's
        atoms. It is complex128, and differentiable in both angles.

        Args:
            angles_deg: ``[...]``, from the z axis.
            plane_deg: The plane that they lie in: 0 is x-z, and 90 is y-z. It may be ``[...]`` too.
        """
        angles = as_tensor("angles_deg", angles_deg)
        plane = as_tensor("plane_deg", plane_deg).to(angles.device)
        if any(each.is_complex() or not each.isfinite().all() for each in (angles, plane)):
            raise InputError("angles_deg and plane_deg must be finite real numbers, in degrees.")
        if plane.numel() > 1 and angles.numel() > 1 and plane.shape != angles.shape:
            raise InputError(
                f"plane_deg must be one number, or have the angles' shape {list(angles.shape)}, "
                f"got {list(plane.shape)}."
            )
        x, y, _ = self.atom_positions_wl().to(angles.device).T
        angles, plane = (each.double().deg2rad()[..., None] for each in (angles, plane))
        return torch.exp(-2j * math.pi * angles.sin() * (x * plane.cos() + y * plane.sin()))

    def feed_positions_wl(self) -> Tensor:
        """Return the (x, y, z) of the antennas, ``[N, 3]``."""
        return torch.tensor([(x, y, 0) for x, y in self.antenna_positions_wl], dtype=torch.float64)

    def atoms_facing_antennas(self) -> Tensor:
        """Return the last layer's atoms nearest to the antennas' (x, y): min(N, M), none twice."""
        offsets = self.feed_positions_wl()[:, None, :2] - self.atom_positions_wl()[:, :2]
        # Ties go to the lower number, so that a row of antennas gets one row of atoms.
        cost = offsets.square().sum(-1) + 1e-9 * torch.arange(self.sizes[-1], dtype=torch.float64)
        return torch.from_numpy(linear_sum_assignment(cost.numpy())[1])

    def central_antennas(self, users: int) -> slice:
        """Return the central antennas, one for each user's stream."""
        return central_antennas(self.antennas, users)


def central_antennas(antennas: int, users: int) -> slice:
    """Return the central ones of so many antennas, one for each user's stream."""
    if check_integer("K (users)", users) > antennas:
        raise InputError(
            f"K={users} users need an antenna each, but there are only N={antennas}. "
            f"Raise N (antennas) to {users} or serve fewer users."
        )
    first = (antennas - users) // 2
    return slice(first, first + users)


def grid(shape: Shape, pitch_wl: Pair) -> Tensor:
    """Return the (x, y) of a centred grid, ``[rows, columns, 2]``."""
    y, x = (torch.arange(count, dtype=torch.float64) - (count - 1) / 2 for count in shape)
    return torch.stack(torch.meshgrid(x * pitch_wl[0], y * pitch_wl[1], indexing="xy"), dim=-1)


def grid_offsets(source: Shape, target: Shape, pitch_wl: Pair) -> Tensor:
    """Return every (x, y) offset between an atom of one centred grid and an atom of another."""
    return grid((source[0] + target[0] - 1, source[1] + target[1] - 1), pitch_wl)


def displaced(plane: Tensor, offsets_wl: Tensor) -> Tensor:
    """Return ``[..., rows, columns, 3]``: a ``grid``, moved by each of ``offsets_wl [..., 3]``."""
    return torch.nn.functional.pad(plane, (0, 1)) + offsets_wl[..., None, None, :]


def between_grids(kernel: Tensor, source: Shape, target: Shape) -> Tensor:
    """Return the matrix ``[M_target, M_source]`` that has the kernel's entry for each offset."""
    rows, columns = (
        torch.arange(there)[:, None] - torch.arange(here) + here - 1
        for here, there in zip(source, target, strict=True)
    )
    entries = kernel[rows[:, None, :, None], columns[None, :, None, :]]
    return entries.reshape(math.prod(target), math.prod(source))


def layer_shapes(layers: int, elements: int | None, shape: Any) -> tuple[Shape, ...]:
    """Return each layer's (rows, columns), from one shape, a shape for each layer, or a square."""
    check_integer("L (layers)", layers, 1, MAX_LAYERS)
    if elements is not None:
        check_integer("M (elements)", elements, 1, MAX_ELEMENTS)
    given = np.array(_square(elements or 36) if shape is None else shape, dtype=object)
    if given.shape not in ((2,), (layers, 2)):
        raise InputError(
            f"shape must be [rows, columns], or one such pair for each of the L={layers} layers, "
            f"got {shape}."
        )
    shapes = tuple(
        (check_integer("shape's rows", rows), check_integer("shape's columns", columns))
        for rows, columns in np.broadcast_to(given, (layers, 2))
    )
    check_integer("The atoms in a layer", max(map(math.prod, shapes)), 1, MAX_ELEMENTS)
    if elements not in (None, last := math.prod(shapes[-1])):
        raise InputError(
            f"M={elements} does not fit the last layer's shape {list(shapes[-1])}. Set M={last}."
        )
    return shapes


def layer_gaps(layers: int, thickness_wl: float | None, gaps_wl: Any) -> tuple[float, ...]:
    """Return each layer's gap: as given, or an equal share of the thickness (by default 5)."""
    if thickness_wl is not None:
        thickness_wl = check_positive("thickness_wl", thickness_wl)
    if gaps_wl is None:
        return ((thickness_wl or 5.0) / layers,) * layers
    gaps = tuple(
        check_positive("gaps_wl", g) for g in per_item("gaps_wl", gaps_wl, layers, "layer")
    )
    if thickness_wl is not None and not math.isclose(thickness_wl, sum(gaps)):
        raise InputError(
            f"gaps_wl adds up to {sum(gaps):g}, not thickness_wl={thickness_wl}. Give only one."
        )
    return gaps


def antenna_positions(antennas: int | None, positions_wl: Any) -> tuple[Pair, ...]:
    """Return each antenna's (x, y): as given, or half a wavelength apart on the x axis."""
    if positions_wl is None:
        count = check_integer("N (antennas)", 4 if antennas is None else antennas, 1, MAX_ANTENNAS)
        return tuple(((index - (count - 1) / 2) / 2, 0.0) for index in range(count))
    given = np.array(as_numbers("antenna_positions_wl", positions_wl), dtype=object)
    if given.ndim != 2 or given.shape[1] != 2 or antennas not in (None, len(given)):
        raise InputError(
            f"antenna_positions_wl must hold one [x, y] for each of the N={antennas} antennas, "
            f"got shape {list(given.shape)}."
        )
    check_integer("N (antennas)", len(given), 1, MAX_ANTENNAS)
    rows = (per_item("antenna_positions_wl", row, 2, "axis") for row in given)
    return tuple((x, y) for x, y in rows)


def layer_shifts(layers: int, shifts_wl: Any) -> tuple[Pair, ...]:
    """Return each layer's (x, y) off the axis."""
    given = np.array(as_numbers("shifts_wl", shifts_wl), dtype=object)
    if given.shape != (layers, 2):
        raise InputError(
            f"shifts_wl must hold one [x, y] for each of the L={layers} layers, got shape "
            f"{list(given.shape)}."
        )
    return tuple((x, y) for x, y in (per_item("shifts_wl", row, 2, "axis") for row in given))


def length_pair(name: str, value: float | Sequence[float]) -> Pair:
    """Return a length along x and y, from a pair or from one number for both."""
    x, y = (check_positive(name, length) for length in per_item(name, value, 2, "axis"))
    return x, y


def _square(elements: int) -> Shape:
    side = math.isqrt(elements)
    if side**2 != elements:
        rows = max(n for n in range(1, side + 1) if elements % n == 0)
        raise InputError(
            f"M={elements} atoms make no square layer. Use M={side**2} or M={(side + 1) ** 2}, "
            f"or give the rows and columns: shape=[{rows},{elements // rows}] "
            "(hardware.shape on the command line)."
        )
    return side, side
