"""Plots of a stack: its phase maps, its beam patterns, and the field between its layers."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_integer, check_number, check_positive
from simtorch.nn.adjusting import construction_of
from simtorch.nn.propagation import own_phases, retuned
from simtorch.nn.stack import SIMStack, phases_in
from simtorch.physics.geometry import Geometry, Shape
from simtorch.plot.style import axes_or_new
from simtorch.solvers.solution import ENVIRONMENT, NO_FEED, STATISTICAL, Solution

FAR_WL = 1e6
ANGLES_DEG = torch.linspace(-89, 89, 713, dtype=torch.float64)
RANGE_DB = 40
MOST_NAMED_STREAMS = 10  # Matplotlib's colours repeat after that
CLOSE = np.array([0.25, 0.07])  # about the size of a user's label, as shares of the picture's
OUTLINE = [withStroke(linewidth=2, foreground="black")]
POINTS_A_WAVELENGTH, MOST_POINTS_ACROSS = 10, 240


@torch.no_grad()
def phases(
    stack: SIMStack, solution: Any = None, *, realization: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw a map of each layer's phases, numbered from the antennas outwards.

    Args:
        stack: The hardware.
        solution: A solution, or phases ``[..., L, M]``. The default is the stack's own.
        realization: Which realisation of a batch to draw.
        ax: Where to draw. The default is a new figure.
    """
    values = _Transmitter(stack, solution, realization).phases.numpy(force=True)
    shapes = stack.geometry.shapes
    columns, lines, across_x, down = _map_layout(shapes)
    inches = 1.4 * columns + 1.2, min(8, 1.4 * lines * down / across_x + 0.5)
    return draw_phases(values, shapes, axes_or_new(ax, inches))


def draw_phases(values: np.ndarray, shapes: Sequence[Shape], ax: Axes) -> Axes:
    """Draw a map of each layer's phases ``[L, M]``, for layers of the given shapes."""
    columns, lines, across_x, down = _map_layout(shapes)
    height = max(rows for rows, _ in shapes)
    for index, (row, shape) in enumerate(zip(values, shapes, strict=True)):
        x, y = index % columns * across_x, -(index // columns) * down
        box = (x - shape[1] / 2, x + shape[1] / 2, y - shape[0] / 2, y + shape[0] / 2)
        atoms = row[: math.prod(shape)].reshape(shape) % math.tau
        image = ax.imshow(atoms, "twilight", vmin=0, vmax=math.tau, origin="lower", extent=box)
        name = f"Layer {index + 1}" if columns <= 4 else str(index + 1)
        ax.annotate(name, (x, box[3]), (0, 2), textcoords="offset points", ha="center", va="bottom")
    ax.set_xlim(-across_x / 2, (columns - 0.5) * across_x)
    ax.set_ylim(-(lines - 1) * down - height / 2, down - height / 2)
    ax.set_axis_off()
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label="Phase (rad)")
    bar.set_ticks([0, math.pi, math.tau], labels=["0", r"$\pi$", r"$2\pi$"])
    return ax


@torch.no_grad()
def beams(
    stack: SIMStack,
    solution: Any = None,
    channels: Any = None,
    *,
    positions_m: Any = None,
    plane_deg: float | None = None,
    realization: int = 0,
    subcarrier: int | None = None,
    total: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each stream's beam pattern at equal powers, in a plane through the z axis.

    Args:
        stack: The hardware.
        solution: A solution, which brings its precoder and its number of users, or phases
            ``[..., L, M]``. The default is the stack's own phases.
        channels: H, ``[..., K, M]``. Marks the angle at which each user's channel is strongest.
            With rich scattering that is one path of many, and the beam need not peak there.
        positions_m: The users' positions ``[K, 3]``, to mark in place of ``channels``. The pattern
            is then at the users' mean distance, and not in the far field. It comes from
            ``field_at``, whose nulls differ from a channel model's.
        plane_deg: 0 is the x-z plane and 90 the y-z plane. The default is the one nearest to
            ``positions_m``, or x-z.
        subcarrier: Which one to draw, of a solution for a band. The default is the middle one.
        total: Draws the streams at the solution's powers instead, and their sum.
    """
    transmitter = _Transmitter(stack, solution, realization, subcarrier)
    geometry, radius_wl, marks = transmitter.stack.geometry, FAR_WL, None
    centre = torch.tensor([0, 0, geometry.thickness_wl], dtype=torch.float64)
    if positions_m is not None:
        users = transmitter.positions_wl(positions_m) - centre
        plane_deg = _nearest_plane_deg(users) if plane_deg is None else plane_deg
        radius_wl = float(users.norm(dim=-1).mean())
        marks = (users @ _plane_axis(plane_deg) / users.norm(dim=-1)).asin().rad2deg()
    plane_deg, angles = plane_deg or 0.0, ANGLES_DEG.deg2rad()[:, None]
    directions = angles.sin() * _plane_axis(plane_deg) + angles.cos() * centre / centre.norm()
    if marks is None and channels is not None:
        marks = _strongest_deg(geometry, transmitter.channels(channels), plane_deg)
    fields = transmitter.field_at(centre + radius_wl * directions).abs().cpu()
    if total:
        fields = fields * transmitter.powers().sqrt()[:, None]
        fields = torch.cat([fields, fields.norm(dim=0, keepdim=True)])
    levels = _decibels(fields)

    ax = axes_or_new(ax)
    if total:
        ax.plot(ANGLES_DEG.numpy(), levels[-1], color="black", linewidth=2, label="Total")
    colors = {}
    for stream, level in enumerate(levels := levels[: len(transmitter.streams)]):
        label = f"Stream {stream + 1}" if len(levels) <= MOST_NAMED_STREAMS else None
        colors[stream] = ax.plot(ANGLES_DEG.numpy(), level, label=label)[0].get_color()
    for user, angle in enumerate([] if marks is None else marks.tolist()):
        if math.isfinite(angle):
            color = colors[user] if transmitter.serves_in_order else "0.4"
            ax.axvline(angle, ymax=0.98, color=color, linestyle=":", marker="v", markevery=[1])
    if positions_m is not None:
        ax.set_title("Diffracted field: its nulls differ from those of H V", fontsize="small")
    if marks is not None:
        meaning = "User" if positions_m is not None else "User's best path"
        ax.plot([], [], ":v", color="0.4", label=meaning)
    ax.set(xlim=(-90, 90), ylim=(-RANGE_DB - 10, 4), xticks=range(-90, 91, 30))
    ax.set(xlabel=f"Angle towards {_axis_name(plane_deg)} (degrees)", ylabel="Relative power (dB)")
    if ax.get_legend_handles_labels()[0]:
        narrow: dict[str, Any] = {"columnspacing": 0.8, "handlelength": 1.2, "fontsize": "small"}
        ax.legend(loc="lower center", ncols=3, frameon=True, framealpha=0.9, **narrow)
    return ax


@torch.no_grad()
def field(
    stack: SIMStack,
    solution: Any = None,
    channels: Any = None,
    *,
    positions_m: Any = None,
    stream: int = 0,
    plane_deg: float | None = None,
    depth_wl: float | None = None,
    realization: int = 0,
    subcarrier: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one stream's field on its way through the layers, whose atoms are shown as dots.

    The other arguments are those of ``beams``. The users of ``positions_m`` are projected into the
    plane. An arrow at the edge points to one beyond it, or along the best path of ``channels``.

    Args:
        stream: Which stream to draw, from 0.
        depth_wl: How far from the antennas to draw. The default is twice the stack's thickness.
    """
    transmitter = _Transmitter(stack, solution, realization, subcarrier)
    geometry, users = transmitter.stack.geometry, torch.zeros(0, 2)
    if positions_m is not None:
        places = transmitter.positions_wl(positions_m)
        plane_deg = _nearest_plane_deg(places) if plane_deg is None else plane_deg
    axis = _plane_axis(plane_deg := plane_deg or 0.0)
    if positions_m is not None:
        users = torch.stack([places[:, 2], places @ axis], -1)
    elif channels is not None:
        angles = _strongest_deg(geometry, transmitter.channels(channels), plane_deg).deg2rad()
        users = FAR_WL * torch.stack([angles.cos(), angles.sin()], -1)
    check_integer("stream", stream, 0, len(transmitter.streams) - 1)
    depth = 2 * geometry.thickness_wl if depth_wl is None else check_positive("depth_wl", depth_wl)
    layers = [geometry.atom_positions_wl(index) for index in range(len(geometry.shapes))]
    reach = max(float((each @ axis).abs().max()) for each in layers) + depth / 4
    sideways, along = _pixel_centres(-reach, reach), _pixel_centres(0, depth)
    points = sideways[:, None, None] * axis + along[:, None] * torch.tensor([0, 0, 1])
    is_multiport = construction_of(stack).is_multiport  # it has no field between its ports
    shown = along > is_multiport * geometry.thickness_wl * 1.001
    if not shown.any():
        raise InputError("A multiport stack has a field only behind it. Raise depth_wl.")
    levels = np.full(points.shape[:2], np.nan)
    fields = transmitter.field_at(points[:, shown].view(-1, 3), stream)
    levels[:, shown] = _decibels(fields, 0.995).reshape(len(points), -1)

    ax = axes_or_new(ax)
    box = (0, depth, -reach, reach)
    image = ax.imshow(levels, "magma", vmin=-RANGE_DB, vmax=0, origin="lower", extent=box)
    ax.set_facecolor("0.5")
    for atoms in layers:
        ax.plot(atoms[:, 2].numpy(), (atoms @ axis).numpy(), "w.", markersize=2)
    antennas = (geometry.feed_positions_wl() @ axis).numpy()
    ax.plot(0 * antennas, antennas, ">", color="white", markeredgecolor="black", clip_on=False)
    behind_stack = np.array([min(geometry.thickness_wl, depth / 2), 0])
    served = stream if transmitter.serves_in_order else None
    _mark_users(ax, users.numpy(), behind_stack, box, served)
    ax.set(xlim=box[:2], ylim=box[2:], aspect="auto", xlabel="z (wavelengths)")
    ax.set_ylabel(f"{_axis_name(plane_deg)} (wavelengths)")
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label=f"Stream {stream + 1}'s relative power (dB)")
    return ax


def _map_layout(shapes: Sequence[Shape]) -> tuple[int, int, float, float]:
    """Return the numbers of columns and rows of phase maps, and their x and y spacing in atoms."""
    height, width = np.max(shapes, axis=0)
    columns = min(len(shapes), max(4, math.isqrt(len(shapes))))
    lines = math.ceil(len(shapes) / columns)
    return columns, lines, 1.12 * width, height + 0.3 * max(height, width)


def _mark_users(
    ax: Axes, users: np.ndarray, origin: np.ndarray, box: Sequence[float], served: int | None
) -> None:
    """Mark ``users [K, 2]`` in the box, and point at the others from where they leave it."""
    low, high = np.reshape(box, (2, 2)).T
    labels: list[Annotation] = []
    for user, place in enumerate(users):
        if not np.isfinite(place).all():  # a blocked user has no path
            continue
        way = place - origin
        edge = (np.where(way > 0, high, low) - origin)[way != 0] / way[way != 0]
        style: dict[str, Any] = {"color": "white", "path_effects": OUTLINE}
        style |= {"color": "cyan"} if user == served else {}
        if (share := edge.min(initial=1)) < 1:
            tip, place = (origin + part * share * way for part in (0.99, 0.75))
            ax.annotate("", tip, place, arrowprops={"arrowstyle": "-|>", **style})
        else:
            ax.plot(*place, "o", markerfacecolor="none", **style)
        # Users that are too close for a label each share one.
        if near := [each for each in labels if (abs(each.xy - place) < CLOSE * (high - low)).all()]:
            near[0].set_text(f"{near[0].get_text().replace('User ', 'Users ')}, {user + 1}")
        else:
            style |= {"textcoords": "offset points", "ha": "right", "va": "center"}
            labels.append(ax.annotate(f"User {user + 1}", place, (-4, 0), **style))


def _nearest_plane_deg(places: Tensor) -> float:
    x, y = places[:, :2].T
    return math.degrees(math.atan2(2 * x @ y, x @ x - y @ y) / 2)


def _strongest_deg(geometry: Geometry, channels: Tensor, plane_deg: float) -> Tensor:
    """Return ``[K]``: the angle of the plane wave most like each row of H, or NaN if it is zero."""
    steering = geometry.steering(ANGLES_DEG, plane_deg)
    strength, best = (channels.to(steering) @ steering.mH).abs().max(-1)
    return ANGLES_DEG[best].where(strength > 0, torch.nan)


def _plane_axis(plane_deg: float) -> Tensor:
    """Return the unit vector along which the drawn plane meets the layers."""
    angle = math.radians(check_number("plane_deg", plane_deg))
    return torch.tensor([math.cos(angle), math.sin(angle), 0], dtype=torch.float64)


def _axis_name(plane_deg: float) -> str:
    return {0: "x", 90: "y"}.get(round(plane_deg), f"x turned by {plane_deg:.0f}°")


def _pixel_centres(low: float, high: float) -> Tensor:
    count = min(math.ceil((high - low) * POINTS_A_WAVELENGTH), MOST_POINTS_ACROSS)
    return low + (high - low) * (torch.arange(count, dtype=torch.float64) + 0.5) / count


def _decibels(values: Tensor, top: float = 1.0) -> np.ndarray:
    """Return dB relative to the quantile ``top``, since the field is unbounded near an atom."""
    levels = 20 * values.abs().double().clamp(min=1e-300).log10().numpy(force=True)
    return levels - np.quantile(levels, top)


class _Transmitter:
    """One realisation of a solution or of phases, at one subcarrier, by default the middle one.

    It has ``phases [L, M]``, and ``streams [K, N]``, whose row k the antennas send for user k.
    """

    def __init__(
        self, stack: SIMStack, solution: Any, realization: int, subcarrier: int | None = None
    ) -> None:
        if not isinstance(stack, SIMStack):
            raise InputError(
                f"The first argument is the SIMStack, got {type(stack).__name__}. A solution "
                "comes second, as in (stack, solution)."
            )
        self._stack, self._realization, geometry = stack, realization, stack.geometry
        self._solution = own = solution if isinstance(solution, Solution) else None
        self._band = (own and own.frequencies_hz) or ()
        given = own_phases(stack) if solution is None else as_tensor("phases", phases_in(solution))
        self.phases = self._of_realization(
            "phases", given, len(geometry.sizes), max(geometry.sizes)
        )
        self._subcarrier = len(self._band) // 2 if subcarrier is None else subcarrier
        if self._band:
            check_integer("subcarrier", self._subcarrier, 0, len(self._band) - 1)
        elif subcarrier is not None:
            raise InputError("subcarrier needs a solution for a band. Leave it out.")
        self.streams = torch.eye(geometry.antennas)
        if own and own.mode == ENVIRONMENT:  # only its phases can be drawn
            return
        if own and own.precoder is not None:
            shape = geometry.antennas, own.power_w.shape[-1]
            self.streams = self._of_subcarrier("precoder", own.precoder, *shape).T
        elif own and 0 < (count := own.power_w.shape[-1]) < geometry.antennas:
            self.streams = self.streams[geometry.central_antennas(count)]

    def powers(self) -> Tensor:
        """Return each stream's power ``[K]``, on the CPU. Without a solution they are equal."""
        if self._solution is None or not self._solution.power_w.shape[-1]:
            return torch.ones(len(self.streams))
        if self._solution.uplink:
            raise InputError("In the uplink the stack sends no power. Leave total out.")
        return self._of_subcarrier("power_w", self._solution.power_w, len(self.streams)).cpu()

    @cached_property
    def stack(self) -> SIMStack:
        """The stack at the subcarrier's frequency."""
        return retuned(self._stack, self._band[self._subcarrier]) if self._band else self._stack

    @property
    def serves_in_order(self) -> bool:
        """True if stream k is user k's. With own rates, there may be any number of users."""
        return not (self._solution and self._solution.own_rates)

    def positions_wl(self, positions_m: Any) -> Tensor:
        """Return the users' checked positions ``[K, 3]`` in wavelengths."""
        places = as_tensor("positions_m", positions_m)
        users = self._users(places)
        if places.shape != (users, 3) or places.is_complex() or not (places[:, 2] > 0).all():
            raise InputError(
                f"positions_m must hold (x, y, z), with z above 0, for each of {users} streams, "
                f"got {places.dtype} {list(places.shape)}."
            )
        return places.cpu().double() / self.stack.geometry.wavelength_m

    def _users(self, given: Tensor) -> int:
        return len(self.streams) if self.serves_in_order or given.ndim < 2 else given.shape[-2]

    def channels(self, channels: Any) -> Tensor:
        """Return the realisation's and subcarrier's channels ``[K, M]``, on the CPU."""
        given, atoms = as_tensor("channels", channels), self.stack.geometry.sizes[-1]
        own = self._of_subcarrier("channels", given, self._users(given), atoms)
        count, solution = given.numel() // own.numel() // (len(self._band) or 1), self._solution
        solved = solution.min_rate.numel() if solution and solution.mode != STATISTICAL else count
        if count not in (1, solved):
            raise InputError(
                f"The channels have {count} realisations and the solution {solved}. "
                "Index both alike, as in (solution[3], H[3]), or neither, with realization=3."
            )
        return own.cpu()

    def field_at(self, points_wl: Tensor, streams: int | slice = slice(None)) -> Tensor:
        """Return the streams' fields ``[K, P]``, or one's ``[P]``, at the points ``[P, 3]``."""
        if self._solution and self._solution.mode == ENVIRONMENT:
            raise InputError(NO_FEED)
        return self.stack.field_at(points_wl, self.streams[streams], self.phases)

    def _of_subcarrier(self, name: str, values: Tensor, *shape: int) -> Tensor:
        if not self._band:
            return self._of_realization(name, values, *shape)
        return self._of_realization(name, values, len(self._band), *shape)[self._subcarrier]

    def _of_realization(self, name: str, values: Tensor, *shape: int) -> Tensor:
        """Return one entry of the batch. Values without batch axes serve every realisation."""
        if values.shape[-len(shape) :] != shape or not values.numel():
            wanted = ", ".join(map(str, ["...", *shape]))
            raise InputError(f"Here, {name} must have shape [{wanted}], got {list(values.shape)}.")
        if values.ndim == len(shape):
            return values
        batch = values.reshape(-1, *shape)
        return batch[check_integer("realization", self._realization, 0, len(batch) - 1)]
