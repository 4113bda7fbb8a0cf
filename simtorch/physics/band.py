"""The frequencies of a band."""

import math
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, as_tensor, check_integer, check_number, check_positive

MAX_SUBCARRIERS = 4096
MOST_OCTAVES = 4  # a frequency further from the carrier must be an offset, or in another unit
WIDEST = 1.5  # the largest bandwidth, over the carrier frequency
SINGLE_PRECISION = 1e-7

Frequencies = tuple[float, ...]


def checked_frequencies(given: Any, carrier_hz: float) -> Frequencies:
    """Return the frequencies in hertz, from a list, an array or one number. Refuse bad ones."""
    values = as_tensor("frequencies_hz", given)
    if values.requires_grad:
        raise InputError("There is no gradient in frequencies_hz. Pass them detached.")
    if values.squeeze().ndim > 1 or values.is_complex() or not values.numel():
        raise InputError(
            f"frequencies_hz must be real, of shape [F], got {values.dtype} {list(values.shape)}."
        )
    check_subcarriers(values.numel())
    each = values.flatten().double().tolist()
    for value in each:
        if not carrier_hz / 2**MOST_OCTAVES <= value <= carrier_hz * 2**MOST_OCTAVES:
            raise InputError(
                f"frequencies_hz holds {value:g}, and the stack is built for {carrier_hz:g} Hz. "
                f"Give them in hertz, within {MOST_OCTAVES} octaves of that. To baseband offsets, "
                "add the carrier."
            )
    return tuple(
        carrier_hz if math.isclose(value, carrier_hz, rel_tol=SINGLE_PRECISION) else value
        for value in each
    )


def subcarriers_hz(carrier_hz: float, width_hz: float, count: int) -> Tensor:
    """Return the centres ``[F]`` of ``count`` equal parts of a band around the carrier."""
    check_subcarriers(check_integer("subcarriers", count))
    widest = WIDEST * check_positive("frequency_hz", carrier_hz)
    spacing = check_number("width_hz", width_hz, 0, widest) / count
    places = torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2
    return carrier_hz + spacing * places


def check_subcarriers(count: int) -> None:
    if count > MAX_SUBCARRIERS:
        raise InputError(
            f"A band can have at most {MAX_SUBCARRIERS} subcarriers, got {count:,}. Take every "
            "n-th: a few for each coherence bandwidth give the same rates."
        )
