"""Guessing the layout of a channel array whose axes the user has not named.

A layout has a letter for each axis longer than 1: B for realisations, K for the users of one, U for
a flat list of users, M for atoms (MM for their rows and columns), F for subcarriers, P for paths, C
for real and imaginary parts, and I for an axis of which one index is taken. A caveat is a sentence
for a warning, on another way to read the array. The caller puts the array's name before a message.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, permutations

from simtorch.channels.loading.axes import DELAYS, ChannelArray, WantedSizes
from simtorch.errors import InputError

FREQUENCIES = re.compile(r"freq|subcarrier", re.IGNORECASE)
USUAL_BANDS = ("BFKM", "FUM", "UMF", "BKMF")  # simtorch's layouts, then ray tracers'
SMALLEST_LAYER = 9  # atoms; a shorter axis is not suggested as the atoms


def candidate_layouts(found: ChannelArray) -> list[str]:
    """Return all layouts that fit the array. Path gains that come with delays get an axis P."""
    if found.wanted.access_points:
        return [each.letters for each in _network_layouts(found)]
    if places := _path_axes(found):
        each = (_fitting(found, "P", [at]) for at in places)
        after_atoms = ([r for r in own if "MP" in r or "M" not in r] for own in each)
        return next(filter(None, after_atoms), [])
    places = [at for at, size in enumerate(found.sizes) if size == found.wanted.subcarriers]
    return [each for at in places for each in _fitting(found, "F", [at])] or _fitting(found)


def _fitting(found: ChannelArray, letter: str = "", places: Sequence[int] = ()) -> list[str]:
    """Return the fitting layouts with ``letter`` on the axes ``places``, and else no F, P or I."""
    atoms = "M" if found.wanted.elements > 1 else ""
    forms = ("", "C") if found.is_real else ("",)
    orders = [users + atoms + parts for users in ("BK", "U", "") for parts in forms]
    layouts = ["".join(order) for layout in orders for order in permutations(layout)]
    layouts += [letters.replace("M", "MM") for letters in layouts if "M" in letters]
    rest = tuple(size for at, size in enumerate(found.sizes) if at not in places)
    layouts = [each for each in layouts if len(each) == len(rest) and found.wanted.fits(each, rest)]
    for at in places:
        layouts = [letters[:at] + letter + letters[at:] for letters in layouts]
    return layouts


def _likeliest(fitting: list[str]) -> list[str]:
    """Return the usual layout if it is among the ``fitting``, or else all equally likely ones."""
    usual = ("BKM", "UM", "M", "BK", "U", "")
    for pool in ([letters for letters in fitting if "MM" not in letters], fitting):
        plain = {letters: letters.replace("MM", "M") for letters in pool}
        # In a real array, an outer axis of 2 is far more likely the two parts than anything else.
        for preferred in (
            [letters for letters in pool if letters[-1:] == "C" and plain[letters][:-1] in usual],
            [letters for letters in pool if letters[:1] == "C" and plain[letters][1:] in usual],
            [letters for letters in pool if plain[letters] in usual],
            [letters for letters in pool if letters.endswith("C")],
            pool,
        ):
            if preferred:
                return preferred
    return []


def with_guessed_axes(found: ChannelArray, source_is_known: bool) -> ChannelArray:
    """Apply the likeliest layout, with its caveats, or refuse an ambiguous or misfitting array."""
    shape, wanted, described = found.sizes, found.wanted, f"shape {list(found.array.shape)}"
    if found.is_real and wanted.elements > 1 and shape[1:] == (2 * wanted.elements,):
        raise InputError(
            f"Its {described} is real, with 2M values a row. Set channel.axes=UMC if real and "
            "imaginary parts alternate, or channel.axes=UCM if all real parts come first."
        )
    fitting = candidate_layouts(found)
    has_paths = found.has_paths and found.content.named(DELAYS)
    in_band = wanted.subcarriers > 1
    if in_band and "F" not in "".join(fitting) and not (fitting and has_paths):
        raise _no_band_error(found, fitting)
    if not fitting:
        raise InputError(
            f"Its {described} does not fit {wanted.users_key}={wanted.users} and "
            f"M={wanted.elements}. {_advice(found)}"
        )
    plain = {letters: re.sub("[FP]", "", letters) for letters in fitting}
    likely = _likeliest(list(dict.fromkeys(plain.values())))
    pool = [letters for letters in fitting if plain[letters] in likely]
    letters, *ties = [each for each in pool if each.strip("C") in USUAL_BANDS][:1] or pool
    if ties:
        meanings = filter(None, (_meaning_caveat(found, each) for each in fitting))
        raise InputError(
            f"Its {described} can be read in several ways. Set {_axes_options(fitting)}. "
            + next(meanings, "")
        )
    # With M=36, [36, 64] fits as 64 users. With K=4 and M=16, [4, 4, 36] fits as 36 grids of
    # atoms. But either is as likely to be a file for another M.
    columns = letters == "MU" and shape[1] != wanted.users
    grids = letters in ("UMM", "MMU") and shape[1] == wanted.users
    if (columns or grids) and _is_square(shape[-1]):
        meaning = f"its columns are {wanted.meaning('K')}" if columns else "each user is a 2-D grid"
        raise InputError(
            f"Its {described} is ambiguous. If its last axis is the atoms, set M={shape[-1]}. If "
            f"{meaning}, set channel.axes={letters}."
        )
    caveats: list[str | None] = []
    parts_last = letters.endswith("C")  # then a reading as real channels is not worth a caveat
    if others := [each for each in fitting if each != letters and ("C" in each or not parts_last)]:
        caveats.append(f"Its lengths also fit {_axes_options(others)}.")
    if "F" not in letters:
        caveats.append(_size_caveat(found, letters))
    if "P" in letters and not (in_band or source_is_known):
        caveats.append(
            "The paths' sum is the channel at the carrier, if the gains hold their delays' phases."
        )
    caveats.append(_meaning_caveat(found, letters))
    # A variable of frequencies shows that this is a band. So do axes of length 1, which ray tracers
    # write for their single antennas and transmitters.
    is_marked = _has_variable(found, FREQUENCIES, wanted.subcarriers) or 1 in found.array.shape
    if "F" in letters and not is_marked and (flat := _axes_options(_likeliest(_fitting(found)))):
        caveats.append(f"If it holds realisations of flat fading and no subcarriers, set {flat}.")
    if "MM" in letters and found.content.from_matlab:
        caveats.append("If the grids came from MATLAB's reshape, set channel.order=column.")
    return replace(found, letters=letters, caveats=list(filter(None, caveats)))


def with_network_axes(found: ChannelArray) -> ChannelArray:
    """Apply simtorch's or Sionna's layout for several access points, or refuse any other."""
    wanted, shape = found.wanted, list(found.array.shape)
    if not (fitting := _network_layouts(found)):
        raise InputError(
            f"Its shape {shape} is not [B, A={wanted.access_points}, K={wanted.users}, "
            f"M={wanted.elements}]. Set those sizes, or name its axes with channel.axes, where A "
            "marks the access points."
        )
    lengths = shape[:-1] if len(shape) <= 4 else []
    is_ambiguous = wanted.access_points != 1 and lengths.count(wanted.access_points or 0) > 1
    caveat = f"Another axis has the length {wanted.access_points} of the access points' too."
    return replace(fitting[0], caveats=[caveat] * is_ambiguous)


def _network_layouts(found: ChannelArray) -> list[ChannelArray]:
    shape = found.array.shape
    axes = "BAKM"[-len(shape) :] if len(shape) in (3, 4) else ""
    if len(shape) in (5, 6) and shape[1] == math.prod(shape[4 + found.has_paths :]) == 1:
        axes = "UIAMPI"[: len(shape)]  # Sionna's, with one antenna for each user and one time
    fitting = found.with_axes(axes) if axes else None
    return [] if fitting is None else [fitting]


def _no_band_error(found: ChannelArray, fitting: list[str]) -> InputError:
    wanted = found.wanted
    spare = [size for at, size in enumerate(found.sizes) if _fitting(found, "I", [at])]
    counts = [size for size in spare if size != wanted.subcarriers]
    fixes = [f"If it has {size} subcarriers, set band.subcarriers={size}." for size in counts[-1:]]
    fixes += [f"If it is flat, set channel.axes={letters}." for letters in _likeliest(fitting)[:1]]
    fixes.append(
        "If it holds paths, mark their axis P in channel.axes, and name their delays with "
        "channel.delays."
    )
    return InputError(
        f"Its shape {list(found.array.shape)} does not fit K={wanted.users}, M={wanted.elements} "
        f"and F={wanted.subcarriers} subcarriers. {' '.join(fixes)}"
    )


def _path_axes(found: ChannelArray) -> list[int]:
    """Return the squeezed axes that may hold paths, which ray tracers put after the atoms."""
    shape, elements = found.array.shape, found.wanted.elements
    first = 2 if shape[:2] == (elements, elements) else 1  # as many receivers as atoms
    return [
        sum(earlier > 1 for earlier in shape[:at])
        for at, size in enumerate(shape[first:] if found.has_paths else (), first)
        if shape[at - 1] == elements and size > 1 and _has_variable(found, DELAYS, size)
    ]


def _has_variable(found: ChannelArray, pattern: re.Pattern[str], size: int) -> bool:
    """True if a variable whose name matches ``pattern`` has an axis of length ``size``."""
    return any(size in array.shape for array in found.content.named(pattern).values())


def _size_caveat(found: ChannelArray, letters: str) -> str | None:
    """Return a caveat if the array could as well be meant for another number of atoms M."""
    shape, wanted = found.sizes, found.wanted
    if found.content.from_matlab and letters == "BKM" and shape[0] != shape[2]:
        if shape[0] >= SMALLEST_LAYER and _is_square(shape[0]):
            return f"MATLAB files often end in the trials: then set M={shape[0]} channel.axes=MKB."
    elif len(shape) > 1 and letters[-1] in "BKU" and "C" not in letters:
        for_other = len(shape) == 2 or (shape[1] == wanted.users and _is_square(shape[2]))
        if for_other and shape[-1] > wanted.users and shape[-1] != wanted.elements:
            return f"If its last axis is the atoms, set M={shape[-1]}."
    return None


def _meaning_caveat(found: ChannelArray, letters: str) -> str | None:
    """Return a caveat if an axis taken as users or realisations may be paths or subcarriers."""
    shape, ndim, content = found.sizes, found.array.ndim, found.content
    # Ray tracers put paths and subcarriers after the antennas, where MATLAB scripts put trials.
    is_from_a_script = ndim < 3 or (content.from_matlab and ndim == 3 and letters[-1:] == "B")
    suspect = not is_from_a_script or found.has_paths or found.name.endswith(("cir", "taps"))
    # An axis as long as the file's delays or frequencies is suspect, but not in path gains, whose
    # delays have the users' and the snapshots' axes too.
    has_paths = "P" in letters or found.has_paths
    lists = (content.named(DELAYS) | content.named(FREQUENCIES)).values()
    list_lengths = {size for each in lists for size in each.squeeze().shape[-1:]}
    for at, axis in reversed(list(enumerate(letters))):
        after_the_atoms = suspect and axis in "BKU" and "M" in letters[:at] and "P" not in letters
        named = axis in "BU" and not has_paths and shape[at] in list_lengths
        # Between the users and the atoms stand a user's antennas, and other transmitters.
        between = ndim > 3 and "K" in letters[:at] and "M" in letters[at:]
        extra = axis == "B" and (between or ndim > 4) and "MM" not in letters
        if after_the_atoms or named or extra:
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


def _advice(found: ChannelArray) -> str:
    """Return sentences on the config keys with which the array would fit."""
    shape, wanted = found.sizes, found.wanted
    without_parts = shape[:-1] if found.is_real and shape[2:] and shape[-1] == 2 else shape
    sentences = [_suggest_counts(without_parts, wanted)]
    backwards = range(len(shape) - 1, -1, -1)  # try to drop few axes before many, late ones first
    for spare in (sorted(axes) for size in (1, 2, 3) for axes in combinations(backwards, size)):
        plain = {letters.replace("I", ""): letters for letters in _fitting(found, "I", spare)}
        letters = plain[_likeliest(list(plain))[0]] if plain else ""
        if letters and (len(shape) > 3 or "M" in letters[: spare[0]]):
            sentences.insert(0, _how_to_reduce([shape[at] for at in spare], letters))
            break
    general = (
        f"Set {wanted.users_key} and M to match it, and name its axes with channel.axes, as "
        "docs/channels.md shows."
    )
    return " ".join(filter(None, sentences)) or general


def _suggest_counts(shape: tuple[int, ...], wanted: WantedSizes) -> str | None:
    """Return a sentence on the K or M with which the shape would fit, usual axis order first."""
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
    one_change = [(k, m) for k, m in pairs if m == elements] or [
        (k, m) for k, m in pairs if k == users
    ]
    usual_needs_one_change = pairs[0] in one_change
    chosen = (
        pairs[:1]
        if usual_needs_one_change
        else one_change
        if elements in shape
        else pairs[:1] + one_change
    )
    changes = (
        " and ".join([f"{wanted.users_key}={k}"] * (k != users) + [f"M={m}"] * (m != elements))
        for k, m in chosen
    )
    offers = ", or with ".join(filter(None, dict.fromkeys(changes)))
    return f"As it is, it would fit with {offers}." if offers else None


def _axes_options(options: list[str]) -> str:
    return " or ".join(f"channel.axes={letters}" for letters in options)


def _is_square(size: int) -> bool:
    return math.isqrt(size) ** 2 == size
