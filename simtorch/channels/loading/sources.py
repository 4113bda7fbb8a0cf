"""The programs that channel files come from: their conventions, and how to recognise their files.

All these programs put a planar array in their y-z plane, facing along x. Their (y, z, x) is
simtorch's (x, y, z). docs/channels.md has a table of the conventions.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simtorch.errors import check_choice
from simtorch.files.content import Content

DELAYS = re.compile(r"(^|[._])(taus?|toa)($|_)|delay", re.IGNORECASE)
DEEPMIMO_SUBCARRIERS = 512  # DeepMIMO's default


class Source(NamedTuple):
    """The conventions of a program that makes channels.

    Attributes:
        title: The program's name in messages.
        conjugate: True if a delay lowers the phase in that program.
        order: How the program numbers the elements of a planar array.
        offsets: Takes F to the subcarriers' offsets ``[F]`` from the carrier, in bandwidths.
        divides: True if a frequency response's power is divided by the number of subcarriers.
    """

    title: str
    conjugate: bool
    order: str
    offsets: Callable[[int], np.ndarray]
    divides: bool = False


SOURCES = {
    "sionna": Source("Sionna", True, "sionna", lambda n: (np.arange(n) - n // 2) / n),
    "deepmimo": Source("DeepMIMO", True, "row", lambda n: np.arange(n) / n, divides=True),
    "quadriga": Source("QuaDRiGa", True, "column", lambda n: np.arange(n) / n),
    "quadriga_lib": Source("quadriga-lib", True, "column", lambda n: np.linspace(0, 1, n)),
    "simtorch": Source("simtorch", False, "row", lambda n: (np.arange(n) - (n - 1) / 2) / n),
}


def sign_and_order(source: object, conjugate: object, order: object) -> tuple[object, object]:
    """Return ``conjugate`` and ``order``, with the source's values for those that are ``None``."""
    own = SOURCES["simtorch" if source is None else check_choice("channel.source", source, SOURCES)]
    return own.conjugate if conjugate is None else conjugate, own.order if order is None else order


def holds_paths(name: str, content: Content) -> bool:
    """True if the variable's name, or delays in its group, mark the variable as path gains."""
    in_parts = any(f"{name}_{part}" in content.paths for part in ("re", "real"))
    return name in content.paths or in_parts or has_name_of_paths(name, content)


def has_name_of_paths(name: str, content: Content) -> bool:
    """True if the variable is named as Sionna's, QuaDRiGa's or DeepMIMO's path gains are."""
    group, dot, own = name.rpartition(".")
    return own in ("a", "coeff") or (own == "channel" and f"{group}{dot}ToA" in content.arrays)


def likely_sources(name: str, array: np.ndarray, content: Content, elements: int) -> list[str]:
    """Return the programs that the variable's name, or else its axes of length 1, point to."""
    own, shape = name.rpartition(".")[2], array.shape
    has_delays = any(map(DELAYS.search, content.arrays))
    if (own == "a" and has_delays) or own.endswith("cfr") or "sionna" in name.lower():
        return ["sionna"]
    if (own == "coeff" and has_delays) or own == "hmat" or "quadriga" in name.lower():
        return ["quadriga"]
    if name.endswith("user.channel") or "deepmimo" in name.lower():
        return ["deepmimo"]
    if len(shape) < 4 or np.isrealobj(array):
        return []
    found = []
    # A receiver's one antenna is an axis of length 1 before the transmitter's. More axes follow.
    for at in range(1, len(shape) - 1):
        if shape[at] == elements > 1 and shape[at - 1] == 1:
            found += ["sionna"] * (at >= 3) + ["deepmimo", "quadriga"] * (len(shape) <= 5)
    return list(dict.fromkeys(found))


def lacks_carrier_phase(array: np.ndarray, content: Content) -> bool:
    """True if Sionna's path gains look like ``Paths.a``, which lacks exp(-j 2 pi f0 tau).

    The gains of ``cir()`` have that factor. They have a sixth axis, for time, and by default
    their delays count from the first path.
    """
    shape = array.shape[1:] if np.isrealobj(array) and len(array) == 2 else array.shape
    delays = (each for name, each in content.arrays.items() if DELAYS.search(name))
    return len(shape) == 5 and any(each.shape[-1:] == shape[-1:] and each.all() for each in delays)
