"""The programs that channel files come from: their conventions, and how to recognise their files.

All these programs put a planar array in their y-z plane, facing along x. Their (y, z, x) is
simtorch's (x, y, z). docs/channels.md has a table of the conventions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simtorch.channels.loading.axes import DELAYS, ChannelArray
from simtorch.errors import check_choice


class Source(NamedTuple):
    """The conventions of a program that makes channels."""

    title: str  # the program's name in messages
    conjugate: bool  # True if a delay lowers the phase
    order: str  # how the elements of a planar array are numbered
    offsets: Callable[[int], np.ndarray]  # of F subcarriers from the carrier, in bandwidths
    divides: bool = False  # True if a band's power is divided by the number of subcarriers


SOURCES = {
    "sionna": Source("Sionna", True, "sionna", lambda n: (np.arange(n) - n // 2) / n),
    "deepmimo": Source("DeepMIMO", True, "row", lambda n: np.arange(n) / n, divides=True),
    "quadriga": Source("QuaDRiGa", True, "column", lambda n: np.arange(n) / n),
    "quadriga_lib": Source("quadriga-lib", True, "column", lambda n: np.linspace(0, 1, n)),
    "simris": Source("SimRIS", False, "row", np.zeros),  # only ``load_environment`` reads it
    "simtorch": Source("simtorch", False, "row", lambda n: (np.arange(n) - (n - 1) / 2) / n),
}


def sign_and_order(source: object, conjugate: object, order: object) -> tuple[object, object]:
    """Return ``conjugate`` and ``order``, with the source's values for those that are ``None``."""
    own = SOURCES["simtorch" if source is None else check_choice("channel.source", source, SOURCES)]
    return own.conjugate if conjugate is None else conjugate, own.order if order is None else order


def likely_sources(found: ChannelArray) -> list[str]:
    """Return the programs that the variable's name, or else its axes of length 1, point to."""
    name, shape = found.name, found.array.shape
    own, has_delays = name.rpartition(".")[2], bool(found.content.named(DELAYS))
    if (own == "a" and has_delays) or own.endswith("cfr") or "sionna" in name.lower():
        return ["sionna"]
    if (own == "coeff" and has_delays) or own == "hmat" or "quadriga" in name.lower():
        return ["quadriga"]
    if name.endswith("user.channel") or "deepmimo" in name.lower():
        return ["deepmimo"]
    if len(shape) < 4 or found.is_real:
        return []
    sources = []
    # A receiver's one antenna is an axis of length 1 before the transmitter's. More axes follow.
    for at in range(1, len(shape) - 1):
        if shape[at] == found.wanted.elements > 1 and shape[at - 1] == 1:
            sources += ["sionna"] * (at >= 3) + ["deepmimo", "quadriga"] * (len(shape) <= 5)
    return list(dict.fromkeys(sources))


def lacks_carrier_phase(found: ChannelArray) -> bool:
    """True if Sionna's path gains look like ``Paths.a``, which lacks exp(-j 2 pi f0 tau).

    The gains of ``cir()`` have that factor. They have a sixth axis, for time, and by default
    their delays count from the first path.
    """
    shape = found.array.shape[1:] if found.is_real and len(found.array) == 2 else found.array.shape
    delays = found.content.named(DELAYS).values()
    are_absolute = any(each.shape[-1:] == shape[-1:] and each.all() for each in delays)
    return found.has_paths and len(shape) == 5 and are_absolute
