"""Warnings about an atom that could be read, but perhaps not as it was meant."""

import warnings

import numpy as np

from simtorch.files.headers import Header, side
from simtorch.nn.atom import Atom

RECIPROCAL_WITHIN, OPAQUE_BELOW = 0.05, 0.1
LEAST_HERTZ = 1e8


def remark_on_reciprocity(onward: np.ndarray, back: np.ndarray | None) -> None:
    """The stack uses one transmission for both directions."""
    if back is not None and (gap := abs(onward - back).max()) > RECIPROCAL_WITHIN:
        warnings.warn(
            f"The atom's two transmissions differ by up to {gap:.2g}. It is taken as reciprocal, "
            "with the one from the front to the back.",
            stacklevel=3,
        )


def remark_on_ports(atom: Atom, ports: tuple[str, str], source: str) -> None:
    """The wrong pair is a reflection, or a weak coupling to the other polarisation."""
    name, peak = f"S({ports[1]},{ports[0]}) of {source}", abs(atom.transmission).max()
    if side(ports[0]) == side(ports[1]):
        warnings.warn(
            f"{name} is a reflection, and is taken as what the atoms pass. A stack needs "
            "transmissive atoms.",
            stacklevel=3,
        )
    if peak < OPAQUE_BELOW:
        warnings.warn(
            f"{name} has a magnitude of at most {peak:.2g}, so these atoms pass next to nothing. "
            "Check ports (atom.ports on the command line), and the units.",
            stacklevel=3,
        )


def remark_on_sign(atom: Atom, conjugated: bool) -> None:
    """An atom delays a wave, so its phase should rise with the frequency."""
    turns = np.angle(atom.transmission[:, 1:] * atom.transmission[:, :-1].conj())
    if turns.size and (turns.sum(1) < -1e-3).all() and abs(turns).max() < 1:
        warnings.warn(
            "In every state, the atom's phase now falls with the frequency, as if it advanced the "
            f"wave. Unless its ports were de-embedded, set conjugate={not conjugated}.",
            stacklevel=3,
        )


def remark_on_settings(atom: Atom) -> None:
    """Warn of a setting that no controller can choose, such as the angle of incidence."""
    for name, values in atom.settings.items():
        is_hertz = all(isinstance(value, float) and value >= LEAST_HERTZ for value in values)
        if len(atom.settings) > 1 and (is_hertz or Header(name).says("condition")):
            warnings.warn(
                f"{name} is taken as a setting, so solvers choose it for each atom. If it is the "
                "frequency, head it as in Freq [GHz]. If it is a condition such as the angle of "
                "incidence, export the states for one value of it.",
                stacklevel=3,
            )
