"""One design of atom: what each of its states passes and reflects, against frequency."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simtorch.errors import InputError, as_tensor, check_positive, warn, warn_of_gradient
from simtorch.nn.atoms import RIPPLE_DB

PORTS = ("transmission", "reflection", "back_reflection")
MOST_STATES = 4096
SAME_FREQUENCY = 1e-9


class Atom:
    """S states at F frequencies, in simtorch's convention: a delay raises the phase.

    ``load_atom`` reads one from a simulator's or an analyser's files, and converts their sign.

    Args:
        transmission: Complex, ``[S, F]``; or ``[S]`` for one frequency, or for any.
        frequencies_hz: ``[F]``, rising. Without them, the states hold at any frequency.
        reflection: At the front, which faces the antennas, in the same shape.
        back_reflection: At the back. Given only one r, the other is -r* t / t*, as without loss.
        settings: What makes each state, such as ``{"bias_v": [0, 5]}``, for the export.
        allow_gain: Lets a state give out more power than it takes in.
    """

    def __init__(
        self,
        transmission: ArrayLike,
        frequencies_hz: ArrayLike | None = None,
        *,
        reflection: ArrayLike | None = None,
        back_reflection: ArrayLike | None = None,
        settings: Mapping[str, Sequence[Any]] | None = None,
        allow_gain: bool = False,
    ) -> None:
        self.transmission = _table("transmission", transmission)
        shape = self.transmission.shape
        if not 2 <= len(self) <= MOST_STATES:
            raise InputError(f"An atom needs 2 to {MOST_STATES} states, got {len(self)}.")
        if not isinstance(allow_gain, bool):
            raise InputError(f"allow_gain must be true or false, got {allow_gain!r}.")
        self.frequencies_hz, self.allow_gain = _frequencies(frequencies_hz, shape[1]), allow_gain
        self.reflection, self.back_reflection = (
            None if given is None else _table(name, given, shape)
            for name, given in (("reflection", reflection), ("back_reflection", back_reflection))
        )
        self.settings = {str(key): np.asarray(v).tolist() for key, v in (settings or {}).items()}
        for key, values in self.settings.items():
            if np.shape(values) != (len(self),):
                raise InputError(
                    f"settings[{key!r}] needs one value for each of {len(self)} states."
                )

    def __len__(self) -> int:
        return len(self.transmission)

    def __repr__(self) -> str:
        return f"Atom({len(self)} states, {self._range_text()}, settings={list(self.settings)})"

    @property
    def reflects(self) -> bool:
        """True if the atom has data on its reflections."""
        return self.reflection is not None or self.back_reflection is not None

    def ports(self, frequency_hz: float | None = None) -> np.ndarray:
        """Return ``[3, S]``: each state's transmission, and its front and back reflections.

        Between the frequencies of the data, magnitude and phase are interpolated.
        """
        through, front, back = (
            None if table is None else self._interpolated(table, frequency_hz)
            for table in (self.transmission, self.reflection, self.back_reflection)
        )
        assert through is not None
        twice = np.exp(2j * np.angle(through))
        if front is None:
            front = 0 * through if back is None else -back.conj() * twice
        back = -front.conj() * twice if back is None else back
        return self._checked_passive(np.stack([through, front, back]))

    def _interpolated(self, table: np.ndarray, frequency_hz: float | None) -> np.ndarray:
        known = self.frequencies_hz
        if known is None or (frequency_hz is None and len(known) == 1):
            return table[:, 0]
        wanted = check_positive("frequency_hz", frequency_hz)
        if not known[0] * (1 - SAME_FREQUENCY) <= wanted <= known[-1] * (1 + SAME_FREQUENCY):
            raise InputError(
                f"The atom is known {self._range_text()}, and not at {wanted / 1e9:.9g} GHz. Set "
                "frequency_hz (hardware.frequency_hz on the command line), and any band, to lie "
                "within its data."
            )
        place = float(np.interp(wanted, known, np.arange(len(known))))
        low, high, share = table[:, int(place)], table[:, int(np.ceil(place))], place % 1
        turn = np.exp(1j * (np.angle(low) + share * np.angle(high * low.conj())))
        return (abs(low) + share * (abs(high) - abs(low))) * turn

    def _checked_passive(self, ports: np.ndarray) -> np.ndarray:
        gains = np.linalg.norm(ports[[[1, 0], [0, 2]]].transpose(2, 0, 1), 2, axis=(1, 2))
        if self.allow_gain or gains.max() <= 1 + 1e-9:
            return ports
        state, excess_db = int(gains.argmax()), 20 * np.log10(gains.max())
        if excess_db > RIPPLE_DB:
            named = "".join(f", {key}={values[state]}" for key, values in self.settings.items())
            raise InputError(
                f"The atom's state {state} (from 0{named}) is active: it gives out up to "
                f"{excess_db:.2f} dB more than it takes in. Check the data and their units. For "
                "atoms that amplify, set allow_gain (atom.allow_gain=true on the command line)."
            )
        if excess_db > 1e-3:  # less comes from the digits that a file has
            warn(
                f"{(gains > 1).sum()} of the atom's states give out up to {excess_db:.2g} dB more "
                "than they take in, and were scaled down. To keep the gain, set allow_gain."
            )
        return ports / gains.clip(1)

    def _range_text(self) -> str:
        if self.frequencies_hz is None:
            return "at any frequency"
        low, high = self.frequencies_hz[[0, -1]] / 1e9
        return f"at {low:.9g} GHz" if low == high else f"from {low:.9g} to {high:.9g} GHz"


def varies_with_frequency(atom: Atom) -> bool:
    """True if the atom has data at several frequencies."""
    return atom.transmission.shape[1] > 1


def _table(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    warn_of_gradient(name, values)
    table = as_tensor(name, values).numpy(force=True).astype(complex)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or shape not in (None, table.shape) or not np.isfinite(table).all():
        wanted = "[states] or [states, frequencies]" if shape is None else list(shape)
        raise InputError(f"{name} must be finite, of shape {wanted}, got {list(table.shape)}.")
    return table


def _frequencies(values: ArrayLike | None, count: int) -> np.ndarray | None:
    if values is None and count == 1:
        return None
    known = as_tensor("frequencies_hz", [] if values is None else values).numpy(force=True).ravel()
    usable = not np.iscomplexobj(known) and np.isfinite(known).all() and (known >= 0).all()
    if len(known) != count or not usable or (np.diff(known) <= 0).any():
        raise InputError(
            f"frequencies_hz must be {count} rising numbers, one for each column of transmission."
        )
    return known.astype(float)
