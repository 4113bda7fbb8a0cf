"""The order that a matrix's header and row labels give, where it is not that of the file."""

import re
import warnings
from itertools import pairwise

import numpy as np

from simtorch.files.headers import Header


def row_order(labels: dict[str, list[str]], count: int) -> np.ndarray:
    """With each realisation's rows together. ``labels`` has the cells under each header."""
    trials, users = (
        [cells for name, cells in labels.items() if Header(name).says(axis)]
        for axis in ("realization", "user")
    )
    order = np.arange(count)
    if len(trials) == 1:
        rank = {label: at for at, label in enumerate(dict.fromkeys(trials[0]))}
        order = np.argsort([rank[label] for label in trials[0]], kind="stable")
    listed = [cells[at] for cells in users[:1] for at in order]
    if len(set(listed)) > 1 and any(a == b for a, b in pairwise(listed)):
        warnings.warn(
            "Rows that follow each other have the same user's label, and are taken as different "
            "users. Give each realisation's users in turn, or add a column named trial.",
            stacklevel=2,
        )
    return order


def column_order(header: list[str], matrix: np.ndarray) -> np.ndarray:
    """By the numbers in names such as atom1, atom10, atom2, which is how pandas sorts them.

    Beside such complex columns, real ones with other names are left out, such as a distance.
    """
    width = matrix.shape[1]
    names = enumerate(re.fullmatch(r"(\D*)(\d+)\D*", name) for name in header[:width])
    found = {at: name for at, name in names if name}
    numbers = [int(name[2]) for name in found.values()]
    series = len(set(numbers)) == len(found) > 1 and len({n[1] for n in found.values()}) == 1
    others = [at for at in range(width) if at not in found]
    real = [not column.imag.any() for column in matrix.T]
    beside = all(header[at] and real[at] and matrix[:, at].any() for at in others)
    if series and (not others or (beside and not all(real))):
        return np.array(list(found))[np.argsort(numbers)]
    return np.arange(width)
