"""Constants, and conversions between fields, powers and decibels."""

import torch
from torch import Tensor

SPEED_OF_LIGHT = 3e8  # m/s, rounded as in the paper


def from_db(value_db: float) -> float:
    """Convert decibels to a power ratio."""
    return float(10 ** (value_db / 10))


def watts(power_dbm: float) -> float:
    """Convert dBm to watts."""
    return from_db(power_dbm - 30)


def intensity(field: Tensor) -> Tensor:
    """Return |field|^2, with a gradient that is finite at 0."""
    if not (isinstance(field, Tensor) and field.is_complex()):
        return (field * field.conj()).real
    # Torch's complex product would round an entry differently according to its place in the batch.
    real, imag = torch.view_as_real(field.resolve_conj()).square().unbind(-1)
    return real + imag


def matrix_root(matrices: Tensor) -> Tensor:
    """Return the Hermitian square root. Cholesky would fail on nearly singular correlations."""
    values, vectors = torch.linalg.eigh(matrices)
    return (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mH
