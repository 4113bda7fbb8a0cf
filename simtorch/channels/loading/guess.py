"""The reading of an array whose axes the user has not named, and what is doubtful about it."""

import math
import re
from itertools import combinations, permutations

import numpy as np

from simtorch.channels.loading.axes import Wanted, has_parts_in_rows, likeliest, readings
from simtorch.channels.loading.sources import DELAYS, holds_paths
from simtorch.errors import InputError
from simtorch.files.content import Content

FREQUENCIES = re.compile(r"freq|subcarrier", re.IGNORECASE)
USUAL_BANDS = ("BFKM", "FUM", "UMF", "BKMF")  # ours, and that of ray tracers
SMALLEST_LAYER = 9


def fitting_readings(name: str, array: np.ndarray, content: Content, wanted: Wanted) -> list[str]:
    """All that fit. Path gains that come with their delays are summed."""
    shape, real = array.squeeze().shape, np.isrealobj(array)
    if places := _path_axes(name, array, content, wanted):
        each = (_with_letters("P", [at], shape, real, wanted) for at in places)
        after_atoms = ([r for r in own if "MP" in r or "M" not in r] for own in each)
        return next(filter(None, after_atoms), [])
    places = [at for at, size in enumerate(shape) if size == wanted.subcarriers]
    in_band = [each for at in places for each in _with_letters("F", [at], shape, real, wanted)]
    return in_band or readings(shape, real, wanted)


def guessed_reading(
    name: str, array: np.ndarray, content: Content, wanted: Wanted, source_is_known: bool
) -> tuple[str, list[str]]:
    """The likeliest reading, and a sentence for each doubt. Refuses where none is likeliest."""
    shape, described = array.squeeze().shape, f"shape {list(array.shape)}"
    if has_parts_in_rows(array, wanted.elements):
        raise InputError(
            f"Its {described} is real, with 2M values a row. Set channel.axes=UMC if real and "
            "imaginary parts alternate, or channel.axes=UCM if all real parts come first."
        )
    fitting = fitting_readings(name, array, content, wanted)
    has_paths = holds_paths(name, content) and any(map(DELAYS.search, content.arrays))
    in_band = wanted.subcarriers > 1
    if in_band and "F" not in "".join(fitting) and not (fitting and has_paths):
        raise _no_band(array, wanted, fitting)
    if not fitting:
        raise InputError(
            f"Its {described} does not fit K={wanted.users} and M={wanted.elements}. "
            + _advice(array, wanted)
        )
    plain = {letters: re.sub("[FP]", "", letters) for letters in fitting}
    likely = likeliest(list(dict.fromkeys(plain.values())))
    pool = [letters for letters in fitting if plain[letters] in likely]
    letters, *equals = [each for each in pool if each.strip("C") in USUAL_BANDS][:1] or pool
    if equals:
        meanings = filter(None, (_other_meaning(name, each, array, content) for each in fitting))
        raise InputError(
            f"Its {described} can be read in several ways. Set {_keys(fitting)}. "
            + next(meanings, "")
        )
    # [36, 64] is 64 users if M is 36, and [4, 4, 36] is 36 pictures if M is 16. But they are as
    # likely files for another M.
    columns = letters == "MU" and shape[1] != wanted.users
    pictures = letters in ("UMM", "MMU") and shape[1] == wanted.users
    if (columns or pictures) and _is_square(shape[-1]):
        meaning = "its columns are users" if columns else "each user is a picture"
        raise InputError(
            f"Its {described} is ambiguous. If its last axis is the atoms, set M={shape[-1]}. If "
            f"{meaning}, set channel.axes={letters}."
        )
    doubts = [
        _other_order(letters, fitting),
        None if "F" in letters else _other_size(letters, shape, wanted, content.from_matlab),
    ]
    if "P" in letters and not (in_band or source_is_known):
        doubts.append(
            "Their sum is the channel at the carrier, if the gains hold their delays' phases."
        )
    doubts.append(_other_meaning(name, letters, array, content))
    if "F" in letters and not _beside(content, FREQUENCIES, wanted.subcarriers):
        doubts.append(_if_flat(array, wanted))
    if "MM" in letters and content.from_matlab:
        doubts.append("If the pictures came from MATLAB's reshape, set channel.order=column.")
    return letters, [doubt for doubt in doubts if doubt]


def _no_band(array: np.ndarray, wanted: Wanted, fitting: list[str]) -> InputError:
    shape, real = array.squeeze().shape, np.isrealobj(array)
    counts = [
        size
        for at, size in enumerate(shape)
        if _with_letters("I", [at], shape, real, wanted) and size != wanted.subcarriers
    ]
    fixes = [f"If it has {size} subcarriers, set band.subcarriers={size}." for size in counts[-1:]]
    fixes += [f"If it is flat, set channel.axes={letters}." for letters in likeliest(fitting)[:1]]
    fixes.append(
        "If it holds paths, mark their axis P in channel.axes, and name their delays with "
        "channel.delays."
    )
    return InputError(
        f"Its shape {list(array.shape)} does not fit K={wanted.users}, M={wanted.elements} and "
        f"F={wanted.subcarriers} subcarriers. {' '.join(fixes)}"
    )


def _path_axes(name: str, array: np.ndarray, content: Content, wanted: Wanted) -> list[int]:
    """Return the long axes that may hold paths. Ray tracers put those after the transmitter's."""
    shape, elements = array.shape, wanted.elements
    first = 2 if shape[:2] == (elements, elements) else 1  # as many receivers as atoms
    return [
        sum(earlier > 1 for earlier in shape[:at])
        for at, size in enumerate(shape[first:] if holds_paths(name, content) else (), first)
        if shape[at - 1] == elements and size > 1 and _beside(content, DELAYS, size)
    ]


def _beside(content: Content, pattern: re.Pattern[str], size: int) -> str | None:
    """A variable of such a name that has an axis of that length."""
    names = (name for name, array in content.arrays.items() if size in array.shape)
    return next(filter(pattern.search, names), None)


def _ends_in(content: Content, size: int) -> bool:
    """Return whether some delays or frequencies have a last axis of that length."""
    named = (a for n, a in content.arrays.items() if DELAYS.search(n) or FREQUENCIES.search(n))
    return any(array.squeeze().shape[-1:] == (size,) for array in named)


def _if_flat(array: np.ndarray, wanted: Wanted) -> str | None:
    """Where it is as well a narrowband file. Those of ray tracers have axes of length 1."""
    flat = likeliest(readings(array.shape, np.isrealobj(array), wanted))
    if not flat or 1 in array.shape:
        return None
    return f"If it holds realisations of flat fading and no subcarriers, set {_keys(flat)}."


def _other_order(letters: str, fitting: list[str]) -> str | None:
    parts_last = letters.endswith("C")  # then it is hardly meant as real channels
    others = [other for other in fitting if other != letters and ("C" in other or not parts_last)]
    return f"Its lengths also fit {_keys(others)}." if others else None


def _other_size(
    letters: str, shape: tuple[int, ...], wanted: Wanted, from_matlab: bool
) -> str | None:
    """Where the file would as well be one for another M."""
    if from_matlab and letters == "BKM" and shape[0] != shape[2]:
        if shape[0] >= SMALLEST_LAYER and _is_square(shape[0]):
            return f"MATLAB files often end in the trials: then set M={shape[0]} channel.axes=MKB."
    elif len(shape) > 1 and letters[-1] in "BKU" and "C" not in letters:
        for_other = len(shape) == 2 or (shape[1] == wanted.users and _is_square(shape[2]))
        if for_other and shape[-1] > wanted.users and shape[-1] != wanted.elements:
            return f"If its last axis is the atoms, set M={shape[-1]}."
    return None


def _other_meaning(name: str, letters: str, array: np.ndarray, content: Content) -> str | None:
    """Where an axis that counts as users or realisations may be paths, subcarriers or the like."""
    shape = array.squeeze().shape
    # Ray tracers put paths and subcarriers after the antennas, where MATLAB's users put trials.
    by_hand = array.ndim < 3 or (content.from_matlab and array.ndim == 3 and letters[-1:] == "B")
    suspect = not by_hand or holds_paths(name, content) or name.endswith(("cir", "taps"))
    for at, axis in reversed(list(enumerate(letters))):
        # Path gains end in their snapshots, and have delays for each user.
        has_paths = "P" in letters or holds_paths(name, content)
        trailing = suspect and axis in "BKU" and "M" in letters[:at] and "P" not in letters
        named = axis in "BU" and not has_paths and _ends_in(content, shape[at])
        # Between the users and the atoms stand a user's antennas, and other transmitters.
        between = array.ndim > 3 and "K" in letters[:at] and "M" in letters[at:]
        if (
            trailing
            or named
            or (axis == "B" and (between or array.ndim > 4) and "MM" not in letters)
        ):
            others = letters.replace("B", "U").replace("K", "U")
            return _how_to_reduce([shape[at]], others[:at] + "I" + others[at + 1 :])
    return None


def _how_to_reduce(sizes: list[int], letters: str) -> str:
    lengths = " and ".join(map(str, sizes))
    summed = letters.replace("I", "P", 1)
    return (
        f"If the axis of {lengths} holds subcarriers, times, antennas or transmitters, pick one "
        f"with channel.axes={letters} channel.index=0; if it holds paths, sum them with "
        f"channel.axes={summed}. To use all subcarriers, see docs/wideband.md."
    )


def _advice(array: np.ndarray, wanted: Wanted) -> str:
    """The keys with which the array would fit."""
    shape, real = array.squeeze().shape, np.isrealobj(array)
    sentences = [
        _other_counts(shape[:-1] if real and shape[2:] and shape[-1] == 2 else shape, wanted)
    ]
    for spare in _spare_axes(len(shape)):
        found = _with_letters("I", spare, shape, real, wanted)
        plain = {letters.replace("I", ""): letters for letters in found}
        letters = plain[likeliest(list(plain))[0]] if found else ""
        if letters and (len(shape) > 3 or "M" in letters[: spare[0]]):
            sentences.insert(0, _how_to_reduce([shape[at] for at in spare], letters))
            break
    general = (
        "Set K and M to match it, and name its axes with channel.axes, as docs/channels.md shows."
    )
    return " ".join(filter(None, sentences)) or general


def _spare_axes(count: int) -> list[list[int]]:
    """Sets of axes that might be left out: few before many, and late ones first."""
    backwards = range(count - 1, -1, -1)
    return [sorted(axes) for size in (1, 2, 3) for axes in combinations(backwards, size)]


def _other_counts(shape: tuple[int, ...], wanted: Wanted) -> str | None:
    """The K or M with which it would fit: in the usual order, or in the one that it suggests."""
    users, elements = wanted.users, wanted.elements
    if not 1 <= len(shape) <= 3:
        return None
    if len(shape) < 3:
        shape = (1, *shape)[-2:]
        pairs = [(min(users, listed), atoms) for listed, atoms in (shape, shape[::-1])]
    else:
        # The last axis is never offered as the users: it is more often subcarriers or trials.
        pairs = [(shape[1], shape[2])]
        pairs += [(shape[k], shape[m]) for k, m in permutations(range(3), 2) if k != 2]
    nearer = [(k, m) for k, m in pairs if m == elements] or [(k, m) for k, m in pairs if k == users]
    usual_is_near = pairs[0] in nearer
    chosen = pairs[:1] if usual_is_near else nearer if elements in shape else pairs[:1] + nearer
    changes = (
        " and ".join([f"K={k}"] * (k != users) + [f"M={m}"] * (m != elements)) for k, m in chosen
    )
    offers = ", or with ".join(filter(None, dict.fromkeys(changes)))
    return f"As it is, it would fit with {offers}." if offers else None


def _with_letters(
    letter: str, places: list[int], shape: tuple[int, ...], real: bool, wanted: Wanted
) -> list[str]:
    """The readings that have that letter at those places."""
    rest = tuple(size for at, size in enumerate(shape) if at not in places)
    return [
        "".join(letter if at in places else next(others) for at in range(len(shape)))
        for others in map(iter, readings(rest, real, wanted))
    ]


def _keys(options: list[str]) -> str:
    return " or ".join(f"channel.axes={letters}" for letters in options)


def _is_square(size: int) -> bool:
    return math.isqrt(size) ** 2 == size
