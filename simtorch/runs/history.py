"""One history from those of a run's parts."""

from collections.abc import Sequence

import numpy as np

History = dict[str, np.ndarray]


def mean_history(parts: Sequence[History], counts: Sequence[int]) -> History:
    """Each curve's mean over parts of so many realisations, at the first one's steps."""
    first = parts[0]
    return first | {
        key: np.average([_like(first, part, key) for part in parts], axis=0, weights=counts)
        for key in first.keys() - {"phase_map", "step"}
    }


def _like(first: History, part: History, key: str) -> np.ndarray:
    """Another engine or release takes other steps, so curves are matched by the share done."""
    if "step" not in first or np.array_equal(first["step"], part["step"]):
        return part[key]
    wanted, own = (each["step"] / each["step"][-1] for each in (first, part))
    return np.apply_along_axis(lambda curve: np.interp(wanted, own, curve), 0, part[key])
