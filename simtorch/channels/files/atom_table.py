"""Reading a measured atom response."""

import os

import numpy as np

from simtorch.channels.files.formats import read_variables
from simtorch.errors import InputError


def load_atom_table(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """The phases in degrees and the amplitudes in dB for a ``TableLayer``.

    The file holds them as two columns in that order, or as two variables with ``deg`` and ``db``
    in their names.
    """
    variables = {name: array.squeeze() for name, array in read_variables(path).items()}
    table, *others = variables.values()
    if not others and table.ndim == 2 and table.shape[1] == 2:
        phase_deg, amplitude_db = table.T
    else:
        found = [[a for n, a in variables.items() if unit in n.lower()] for unit in ("deg", "db")]
        if [len(arrays) for arrays in found] != [1, 1]:
            raise InputError(
                f"{path} must hold two columns, phase in degrees and amplitude in dB, or two "
                f"variables with deg and db in their names. It has: {', '.join(variables)}."
            )
        (phase_deg,), (amplitude_db,) = found
    return phase_deg, amplitude_db
