"""Working out which axis is which.

A reading is a string with a letter for each axis that is longer than 1: B for realisations, K for
the users of one, U for a plain list of users, M for atoms, and C for real and imaginary parts.
"""

import math
import warnings
from itertools import permutations

import numpy as np

from simtorch.errors import InputError


def readings(array: np.ndarray, users: int, elements: int) -> list[str]:
    """The readings that fit, or only the usual one if that does."""
    shape = array.squeeze().shape
    atoms = "M" if elements > 1 else ""
    layouts = ["BK" + atoms, "U" + atoms, atoms]
    usual = layouts + [layout + "C" for layout in layouts] if np.isrealobj(array) else layouts
    fitting = [
        letters
        for layout in usual
        if len(layout) == len(shape)
        for letters in map("".join, permutations(layout))
        if _fits(letters, shape, users, elements)
    ]
    # A last axis of 2 in a real array is far more likely the two parts than two users.
    for preferred in (
        [letters for letters in fitting if letters in usual],
        [letters for letters in fitting if letters.endswith("C")],
    ):
        if preferred:
            return preferred
    return fitting


def choose_reading(array: np.ndarray, axes: str | None, users: int, elements: int) -> str:
    """The reading that ``axes`` gives, or else the only one that fits."""
    shape = array.squeeze().shape
    described = f"shape {list(array.shape)}"
    if axes is not None:
        letters = _given_reading(array, axes, users)
        if letters is None or not _fits(letters, shape, users, elements):
            raise InputError(
                f"channel.axes={axes} does not fit {described} with K={users} and M={elements}. "
                "Give a letter for each axis: B realisations, K users, U a list of users, M atoms, "
                "C real and imaginary parts."
            )
        return letters
    if _has_parts_in_rows(array, elements):
        raise InputError(
            f"Its {described} is real, with 2M values a row. Set channel.axes=UMC if real and "
            "imaginary parts alternate, or channel.axes=UCM if all real parts come first."
        )
    fitting = readings(array, users, elements)
    if not fitting:
        advice = _advice(array, users, elements)
        raise InputError(f"Its {described} does not fit K={users} and M={elements}. {advice}")
    # [36, 64] is 64 users if M is 36, but as likely a file for another M.
    if fitting == ["MU"] and shape[1] != users and math.isqrt(shape[1]) ** 2 == shape[1]:
        raise InputError(
            f"Its {described} is ambiguous. If the rows are users, set M={shape[1]}; if the "
            "columns are, set channel.axes=MU."
        )
    if len(fitting) > 1:
        options = " or ".join(f"channel.axes={letters}" for letters in fitting)
        raise InputError(f"Its {described} can be read in several ways. Set {options}.")
    if len(shape) > 1 and "C" not in fitting[0] and not fitting[0].endswith("M"):
        _remark_on_other_size(shape, fitting[0], users)
    return fitting[0]


def with_parts_apart(array: np.ndarray, axes: str | None, elements: int) -> np.ndarray:
    """A table with both parts in each row gets an axis for them, where ``axes`` has one."""
    ending = str(axes).upper()[-2:]
    if ending in ("MC", "CM") and _has_parts_in_rows(array, elements):
        return array.reshape((-1, elements, 2) if ending == "MC" else (-1, 2, elements))
    return array


def _has_parts_in_rows(array: np.ndarray, elements: int) -> bool:
    shape = array.squeeze().shape
    return np.isrealobj(array) and elements > 1 and len(shape) == 2 and shape[1] == 2 * elements


def _remark_on_other_size(shape: tuple[int, ...], letters: str, users: int) -> None:
    if shape[-1] > users and (
        len(shape) == 2 or (shape[1] == users and math.isqrt(shape[2]) ** 2 == shape[2])
    ):
        warnings.warn(
            f"Read shape {list(shape)} as {letters}. If its last axis is the atoms, set "
            f"M={shape[-1]}; if this is right, channel.axes={letters} says so.",
            stacklevel=4,
        )


def user_rows(array: np.ndarray, letters: str, elements: int) -> np.ndarray:
    """``[U, M]``, with the users of each realisation after each other."""
    arranged = array.squeeze().transpose(
        [letters.index(axis) for axis in "CBKUM" if axis in letters]
    )
    return (arranged[0] + 1j * arranged[1] if "C" in letters else arranged).reshape(-1, elements)


def _fits(letters: str, shape: tuple[int, ...], users: int, elements: int) -> bool:
    sizes = dict(zip(letters, shape, strict=True))
    listed = math.prod(sizes.get(axis, 1) for axis in "BKU")
    expected = sizes.get("K", users) == users and sizes.get("C", 2) == 2
    return expected and sizes.get("M", 1) == elements and listed >= users


def _given_reading(array: np.ndarray, axes: str, users: int) -> str | None:
    letters, long_axes = str(axes).upper(), array.squeeze().ndim
    if len(letters) == array.ndim:
        letters = "".join(axis for axis, size in zip(letters, array.shape, strict=True) if size > 1)
    for absent in "KB" if users == 1 else "B":  # MATLAB drops trailing axes of length 1
        if len(letters) > long_axes:
            letters = letters.replace(absent, "")
    if not {"B", "K"} <= set(letters):
        letters = letters.replace("B", "U").replace("K", "U")
    known = set(letters) <= set("BKUMC" if np.isrealobj(array) else "BKUM")
    one_list = "U" not in letters or "B" not in letters
    return (
        letters if known and one_list and len(set(letters)) == len(letters) == long_axes else None
    )


def _advice(array: np.ndarray, users: int, elements: int) -> str:
    """The K or M with which the array would fit: in the usual order, or in the one it suggests."""
    shape = array.squeeze().shape
    if np.isrealobj(array) and len(shape) > 2 and shape[-1] == 2:
        shape = shape[:-1]
    if not 1 <= len(shape) <= 3:
        return "Reduce it to [B, K, M]: pick one subcarrier, and flatten each layer's atoms."
    if len(shape) < 3:
        shape = (1, *shape)[-2:]
        pairs = [(min(users, listed), atoms) for listed, atoms in (shape, shape[::-1])]
    else:
        pairs = [(shape[1], shape[2]), *permutations(shape, 2)]
    nearer = [(k, m) for k, m in pairs if m == elements] or [(k, m) for k, m in pairs if k == users]
    usual_is_near = pairs[0] in nearer
    chosen = pairs[:1] if usual_is_near else nearer if elements in shape else pairs[:1] + nearer
    changes = (
        " and ".join([f"K={k}"] * (k != users) + [f"M={m}"] * (m != elements)) for k, m in chosen
    )
    return f"It would with {', or with '.join(dict.fromkeys(changes))}."
