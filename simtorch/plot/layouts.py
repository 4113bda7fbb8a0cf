"""A map of a network's access points and users, seen from above."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simtorch.channels.network import Network
from simtorch.errors import InputError, as_tensor
from simtorch.plot.style import RC, axes_or_new, save

MOST_NUMBERED, MOST_DOTS, PANELS_IN_A_ROW = 16, 2000, 3
ARROW = 0.1  # the length of a horizontal direction, as a share of the map's size


def layout(network: Network, positions_m: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the access points from above, numbered from 1, with an arrow where one faces sideways.

    Args:
        network: The access points.
        positions_m: The users, ``[K, 3]``, or ``[B, K, 3]`` as ``user_positions`` gives them. The
            first realisation's then stand out.
        ax: Where to draw. The default is a new figure.
    """
    if not isinstance(network, Network):
        raise InputError(f"layout takes a channels.Network, got {type(network).__name__}.")
    given = np.zeros((0, 3)) if positions_m is None else positions_m
    users = as_tensor("positions_m", given).numpy(force=True)
    if users.ndim not in (2, 3) or users.shape[-1] != 3:
        raise InputError(f"positions_m must be [K, 3] or [B, K, 3], got {list(users.shape)}.")
    users, places = users if users.ndim == 3 else users[None], network.positions_m.numpy()[:, :2]
    ax = axes_or_new(ax, (4.8, 4.8))
    if len(others := users[1:].reshape(-1, 3)[:MOST_DOTS]) and (users != users[0]).any():
        ax.plot(*others.T[:2], ".", color="0.8", markersize=2, label="Users of other realisations")
    if users.size:
        ax.plot(*users[0].T[:2], "o", color="#D55E00", label="Users")
    ax.plot(*places.T, "^", color="#0072B2", markersize=6, label="Access points")
    every = np.concatenate([places, users.reshape(-1, 3)[:, :2]])
    centre, size = (every.min(0) + every.max(0)) / 2, max(1.0, np.ptp(every, axis=0).max())
    for number, (place, facing) in enumerate(zip(places, network.facing.numpy(), strict=True), 1):
        if np.hypot(*facing[:2]) > 0.1:
            tip, style = place + ARROW * size * facing[:2], {"arrowstyle": "->", "color": "#0072B2"}
            ax.annotate("", tip, place, arrowprops=style, annotation_clip=False)
        if len(places) <= MOST_NUMBERED:
            ax.annotate(str(number), place, (4, 3), textcoords="offset points")
    across, along = centre[:, None] + size * (0.5 + 1.2 * ARROW) * np.array([-1, 1])
    ax.set(xlabel="x (m)", ylabel="y (m)", xlim=across, ylim=along, aspect="equal")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, fontsize="small")
    return ax


@rc_context(RC)
def save_layouts(layouts: Sequence[tuple[Network, np.ndarray]], path: Path) -> None:
    """Write a figure with a map for each network and its users' positions."""
    columns = min(len(layouts), PANELS_IN_A_ROW)
    rows = -(-len(layouts) // columns)
    inches = max(3.5, 2.35 * columns), 2.4 * rows + 1 / columns
    figure = Figure(figsize=inches, layout="constrained")
    for index, (network, users) in enumerate(layouts, 1):
        ax, count = figure.add_subplot(rows, columns, index), len(network.positions_m)
        layout(network, users, ax=ax).set_title(f"{count} access point{'s' * (count > 1)}")
        ax.legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, path)
