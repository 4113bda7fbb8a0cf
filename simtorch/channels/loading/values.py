"""Values that show that a channel file was spoilt, or means something else."""

import os
import warnings

import numpy as np

from simtorch.errors import InputError

TELLING_SIZE = 32  # fewer values may have been typed by hand
MOST_ROUNDING_ERROR = 0.03


def check_finite(name: str, array: np.ndarray) -> None:
    """Names the first value that is not."""
    bad = ~np.isfinite(array)
    if bad.any():
        first = np.unravel_index(bad.argmax(), array.shape)
        fault = "NaN" if np.isnan(array[first]) else "infinity"
        raise InputError(
            f"{name} holds {fault} at index {[int(at) for at in first]}, counting from 0 "
            f"({bad.sum()} such values in all). Remove them, or write zeros for a blocked user."
        )


def check_plausible(rows: np.ndarray, name: str, path: str | os.PathLike[str]) -> None:
    """Refuses users' ``rows [U, M]`` if all are zero, and warns of what is doubtful."""
    if not rows.any():
        raise InputError(
            f"Cannot use {path}: {name} is all zeros. Was it rounded when it was saved?"
        )
    for doubt in filter(None, (_meaning(rows), _rounding(rows))):
        warnings.warn(f"The channels in {path} {doubt}", stacklevel=3)


def _meaning(rows: np.ndarray) -> str | None:
    if np.isrealobj(rows):
        return (
            "are real. Was the imaginary part lost? If an axis holds the two parts, mark it C in "
            "channel.axes."
        )
    if rows.size >= TELLING_SIZE and rows.real.min() >= 0 and 2 < abs(rows.imag).max() <= 360:
        return (
            "look like magnitudes and phases that were read as real and imaginary parts. If so, "
            "save them as complex numbers."
        )
    return None


def _rounding(rows: np.ndarray) -> str | None:
    """Of a fixed number of decimals, which leaves little of a weak channel."""
    parts = abs(np.stack([rows.real, rows.imag]))
    least = parts[parts > 0].min()
    decimals = round(-np.log10(least))
    if rows.size < TELLING_SIZE or not 0 < decimals < 30 or len(np.unique(parts[:, :9])) < 3:
        return None
    steps = parts * 10.0**decimals
    strengths = np.sqrt(2 * (steps**2).mean((0, 2)))
    error = 6**-0.5 / strengths[strengths > 0].min()
    if error < MOST_ROUNDING_ERROR or abs(steps - steps.round()).max() > 1e-6:
        return None
    return (
        f"have only {decimals} decimals, an error of about {error:.0%} for the weakest user. Save "
        "them with an exponent, as %.8e does."
    )
