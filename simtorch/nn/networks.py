"""Reading, checking and interpolating the scattering matrices that a user gives for the gaps."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simtorch.errors import InputError, as_tensor, warn, warn_of_gradient
from simtorch.files.formats import read_content, reading
from simtorch.files.touchstone import SAME_OHMS, is_touchstone, read_touchstone
from simtorch.physics.geometry import Geometry

SAME_FREQUENCY = 1e-6  # relative
RECIPROCAL_WITHIN = 0.01  # of the transmission, in the Frobenius norm
COARSE_FROM = 0.5  # the relative change between two frequencies; interpolation then loses 3%


@dataclass(frozen=True, eq=False)
class Scattering:
    """The S-parameters of P ports at F frequencies, in simtorch's sign of the phase.

    Attributes:
        frequencies_hz: ``[F]``, rising.
        matrices: ``[F, P, P]``.
        source: What a message calls these data.
        ohms: ``[F, P]``, the ports' reference impedances, if they are known.
    """

    frequencies_hz: np.ndarray
    matrices: np.ndarray
    source: str
    ohms: np.ndarray | None = None

    def at(self, frequency_hz: float) -> np.ndarray:
        """Return ``[P, P]``, interpolated linearly, which keeps it passive and reciprocal."""
        known = self.frequencies_hz
        if not known[0] * (1 - SAME_FREQUENCY) <= frequency_hz <= known[-1] * (1 + SAME_FREQUENCY):
            low, high = known[[0, -1]] / 1e9
            span = f"only at {low:.9g}" if low == high else f"from {low:.9g} to {high:.9g}"
            unit = " Its frequencies must be in hertz." * bool(known[-1] < 1e-3 * frequency_hz)
            raise InputError(
                f"{self.source} is known {span} GHz, and not at {frequency_hz / 1e9:.9g} GHz. Set "
                "frequency_hz (hardware.frequency_hz on the command line), and any band, to lie "
                f"within its data, or give data for more frequencies.{unit}"
            )
        place = float(np.interp(frequency_hz, known, np.arange(len(known))))
        below, above = self.matrices[[int(place), int(np.ceil(place))]]
        share = place % 1
        change = np.linalg.norm(above - below)
        if 1e-3 < share < 1 - 1e-3 and change > COARSE_FROM * np.linalg.norm(below):
            warn(
                f"{self.source} changes too much from one frequency to the next to be interpolated "
                "well. Give data in finer steps, or at the very frequencies that are used."
            )
        return below + share * (above - below)


Networks = tuple[Scattering | None, ...]


def checked_networks(given: Any, geometry: Geometry) -> Networks:
    """Return each gap's data from ``SIMStack``'s argument. Equal entries become one object."""
    if given is None:
        return ()
    sides = geometry.antennas, *geometry.sizes
    if not isinstance(given, list | tuple) or len(given) != len(sides) - 1:
        got = len(given) if isinstance(given, list | tuple) else f"a {type(given).__name__}"
        raise InputError(
            f"networks must list the gap in front of each of the L={len(sides) - 1} layers, as in "
            f"[feed, gap, gap] for L=3, got {got}."
        )
    if any(entry is None for entry in given[1:]):
        raise InputError("Only the first of the networks, which is the feed, may be None.")
    read: dict[Any, Scattering] = {}
    networks: list[Scattering | None] = []
    for index, entry in enumerate(given):
        key = os.fspath(entry) if isinstance(entry, str | os.PathLike) else id(entry)
        if entry is not None and key not in read:
            read[key] = scattering_of(entry, f"networks[{index}]", geometry.frequency_hz)
        networks.append(network := read.get(key))
        if network:
            _check_ports(network, index, *sides[index : index + 2])
    _check_impedances(networks, geometry)
    return tuple(networks)


def scattering_of(given: Any, name: str, carrier_hz: float) -> Scattering:
    """Return the data of a file, a scikit-rf ``Network``, a pair of F and S, or the carrier's S."""
    if isinstance(given, str | os.PathLike):
        with reading(given) as path:
            if is_touchstone(path):
                frequencies, matrices, ohms, _ = read_touchstone(path)
                return _checked(frequencies, matrices.conj(), str(path), ohms)
            return _from_arrays(read_content(path).arrays, str(path), carrier_hz)
    if is_scikit_rf(given):
        return _checked(given.f, np.conj(given.s), name, given.z0)
    if isinstance(given, tuple) and len(given) == 2 and as_tensor(name, given[1]).ndim == 3:
        return _checked(*given, name)
    fix = " Give a matrix, a scikit-rf Network, or a Touchstone file."
    if (matrix := as_tensor(name, given, fix)).ndim != 2:
        raise InputError(
            f"{name} must be a matrix [P, P], got shape {list(matrix.shape)}. For several "
            "frequencies, give the pair (frequencies_hz, matrices)."
        )
    return _checked([carrier_hz], matrix[None], name)


def is_scikit_rf(given: Any) -> bool:
    """True for a ``skrf.Network``, without importing that slow module."""
    return all(hasattr(given, name) for name in ("f", "s", "z0"))


def gap_matrix(network: Scattering, frequency_hz: float, near: int) -> np.ndarray:
    """Return S at a frequency. Refuse one that is no reciprocal gap behind ``near`` ports."""
    matrix, where = network.at(frequency_hz), f"At {frequency_hz / 1e9:.9g} GHz, {network.source}"
    if not (passed := np.linalg.norm(matrix[near:, :near])):
        raise InputError(
            f"{where} passes nothing from its first {near} ports to the others. Put the ports on "
            "the antennas' side first."
        )
    if (skew := np.linalg.norm(matrix - matrix.T) / passed) > RECIPROCAL_WITHIN:
        raise InputError(
            f"{where} is not reciprocal: it differs from its transpose by {skew:.1%} of what it "
            "passes. Check that both directions were simulated. If that is noise, replace S by "
            "(S + S.T) / 2."
        )
    return matrix


def _from_arrays(arrays: dict[str, np.ndarray], name: str, carrier_hz: float) -> Scattering:
    if len(arrays) != 1 or (matrix := next(iter(arrays.values()))).ndim != 2:
        raise InputError(
            "A gap's file must be a Touchstone file (.sNp or .ts), or a NumPy, MATLAB, HDF5 or "
            "PyTorch file with one array: the scattering matrix at the carrier."
        )
    return _checked([carrier_hz], matrix[None], name)


def _checked(frequencies: Any, matrices: Any, name: str, ohms: Any = None) -> Scattering:
    warn_of_gradient(name, matrices)
    hertz = as_tensor(f"{name}'s frequencies", frequencies).numpy(force=True).ravel()
    values = as_tensor(name, matrices).numpy(force=True).astype(complex)
    if values.shape[1] != values.shape[2] or not np.isfinite(values).all():
        raise InputError(f"{name} must be square and finite, got shape {list(values.shape[1:])}.")
    is_real = not np.iscomplexobj(hertz) and np.isfinite(hertz).all()
    if not is_real or not 0 < len(hertz) == len(values):
        raise InputError(f"{name} needs {len(values)} real frequencies, one for each matrix.")
    if (np.diff(hertz) <= 0).any():
        raise InputError(f"{name}'s frequencies must be rising. Sort them, and give each once.")
    return Scattering(hertz.astype(float), values, name, ohms)


def _check_ports(network: Scattering, index: int, near: int, far: int) -> None:
    if (ports := network.matrices.shape[1]) != near + far:
        first = f"the N={near} antennas" if index == 0 else f"the {near} atoms of layer {index - 1}"
        raise InputError(
            f"{network.source} has {ports} ports, but gap {index} (from 0) needs {near + far}: "
            f"{first}, and then the {far} atoms of layer {index}. Check M, N and the order of the "
            "networks."
        )


def _check_impedances(networks: Sequence[Scattering | None], geometry: Geometry) -> None:
    """Refuse an atom whose two ports have different reference impedances at the carrier."""
    for front, back, size in zip(networks, networks[1:], geometry.sizes, strict=False):
        if front and back and front.ohms is not None and back.ohms is not None:
            before, behind = (
                np.array([np.interp(geometry.frequency_hz, each.frequencies_hz, z) for z in ports])
                for each, ports in ((front, front.ohms.T[-size:]), (back, back.ohms.T[:size]))
            )
            worst = abs(before - behind).argmax()
            one, other = np.real_if_close([before[worst], behind[worst]])
            if abs(one - other) > SAME_OHMS * abs(one):
                raise InputError(
                    f"An atom joins a port of {one:.4g} ohms in {front.source} to one of "
                    f"{other:.4g} ohms in {back.source}. Renormalise both to the atoms' reference "
                    "impedance."
                )
