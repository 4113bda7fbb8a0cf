"""Constants and decibel conversions."""

SPEED_OF_LIGHT = 3e8  # m/s, rounded as in the paper


def from_db(value_db: float) -> float:
    """A power ratio from decibels."""
    return float(10 ** (value_db / 10))


def watts(power_dbm: float) -> float:
    """A power from dBm."""
    return from_db(power_dbm - 30)
