"""Columns of phases and of amplitudes, from whatever unit they are in.

Each function also returns a sentence on what it had to assume, if anything.
"""

import re

import numpy as np

from simtorch.errors import InputError
from simtorch.files.columns import Column

DEGREES_IN = {"deg": 1.0, "rad": 180 / np.pi, "pi": 180.0}
AMPLITUDE_UNITS = ("db", "loss_db", "linear", "power")
MOST_RADIANS = 15  # a wider span can only be degrees
MOST_STATED_RADIANS = 60
MOST_LINEAR = 1.06


def phases_deg(column: Column, fix: str, unit: str | None = None) -> tuple[np.ndarray, str | None]:
    """The phases in degrees. ``fix`` says how the user can give the unit."""
    values, header, doubt = _real(column, column.numbers()), column.header, None
    if unit is None:
        if header.says("deg") and header.says("rad"):
            raise InputError(f"{_title(column)} mixes degrees and radians. Use one of them.")
        if header.says("pi"):
            raise InputError(f"{_title(column)} may be in radians, or in multiples of pi. {fix}")
        wide = np.ptp(values) >= MOST_RADIANS
        unit = "deg" if header.says("deg") or (wide and not header.says("rad")) else "rad"
        if unit == "rad" and np.ptp(values) > MOST_STATED_RADIANS:
            raise InputError(f"{_title(column)} spans {np.ptp(values):g}, like degrees. {fix}")
        if unit == "rad" and not header.phase_rank:
            raise InputError(
                f"{_title(column)} spans only {np.ptp(values):g}, and has no unit. {fix}"
            )
        if unit == "rad" and not header.says("rad"):
            doubt = f"{_title(column)} has no unit, and its values look like radians."
    return values * DEGREES_IN[unit], doubt


def amplitudes_db(
    column: Column, fix: str, unit: str | None = None
) -> tuple[np.ndarray, str | None]:
    """20 log10 of the amplitudes, which is -inf for a null."""
    values, doubt = _real(column, column.numbers(allowed=-np.inf)), None
    if unit is None:
        unit, doubt = _amplitude_unit(column, values, fix)
        if re.match(r"\s*db10\w*\(", column.name.lower()):  # HFSS's 10 log10 |S|
            values = 2 * values
        if re.search(r"(?<!re)normali[sz]e", column.name.lower()):
            doubt = f"{_title(column)} is relative to its peak, which is taken to have no loss."
    if unit in ("db", "loss_db"):
        return values if unit == "db" else 0 - values, doubt
    column.require(values >= 0, "is negative, which only decibels can be")
    values = values / 100 if column.header.says("percent") else values
    with np.errstate(divide="ignore"):
        return (20 if unit == "linear" else 10) * np.log10(values), doubt


def _amplitude_unit(column: Column, values: np.ndarray, fix: str) -> tuple[str, str | None]:
    header, title = column.header, _title(column)
    if header.says("percent"):
        raise InputError(f"{title} may be a percentage of the amplitude or of the power. {fix}")
    if header.says("watts"):
        raise InputError(f"{title} is a power, and not a ratio to the power that was sent. {fix}")
    if header.says("neper") or (header.says("linear") and header.says("loss", "db")):
        raise InputError(f"The unit of {title} is not clear. Give dB, or ratios from 0 to 1. {fix}")
    if header.says("loss"):  # some write a loss as a negative number
        unclear = not header.says("db") and 0 < values.max() <= 1
        doubt = f"{title} has no unit, and may be a loss in dB." if unclear else None
        return "loss_db" if values.mean() > 0 else "db", doubt
    if header.says("db") or (not header.says("linear") and (values.min() < 0 or not values.any())):
        unclear = header.says("power") and not header.says("db")  # ray tracers mean dBm
        return "db", f"{title} has no unit, and its values look like dB." if unclear else None
    if header.says("power"):
        return "power", None
    if header.says("magnitude", "linear"):
        return "linear", None
    if header.amplitude_rank and values.max() <= MOST_LINEAR:
        return "linear", f"{title} has no unit, and its values look like linear magnitudes."
    raise InputError(
        f"{title} has no unit, and its values, {values.min():g} to {values.max():g}, may be losses "
        f"in dB, magnitudes or powers. {fix}"
    )


def _real(column: Column, values: np.ndarray) -> np.ndarray:
    column.require(values.imag == 0, "is complex")
    return values.real


def _title(column: Column) -> str:
    return repr(column.name) if column.name else "A column"
