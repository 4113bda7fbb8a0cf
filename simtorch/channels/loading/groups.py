"""Users whose paths are stored one user at a time, in numbered groups or the entries of a cell."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from simtorch.channels.loading.sources import DELAYS
from simtorch.errors import InputError
from simtorch.files.content import Content, check_size

_NUMBER = re.compile(r"(?:^|[._ ])?(\d+)(?=\.|$)")  # at the end of a part of a dotted name
_SNAPSHOT = re.compile(r"\.Snap_(\d+)(?=\.)")  # quadriga-lib's groups within a user's
_REVERSED = re.compile(r"channel_\d+\.(Snap_\d+\.)?(coeff_re|coeff_im|delay)")  # and its axes

Place = tuple[int, ...]


def with_users_joined(content: Content, elements: int, marked_as_paths: bool) -> Content:
    """Stack the numbered groups' arrays along a first axis, with zeros for the absent paths.

    That is done where the groups hold delays, or where the user has marked an axis as paths. So
    ``user.1.coeff`` and ``user.2.coeff`` become ``user.coeff``.
    """
    families: dict[str, dict[Place, str]] = defaultdict(dict)
    for name in content.arrays:
        if _place(name)[1:]:
            families[_plain(name)][_place(name)] = name
    arrays, skipped, paths = dict(content.arrays), dict(content.skipped), set[str]()
    for plain, members in families.items():
        group = _group(next(iter(members.values())))
        beside = [name for name in (*content.arrays, *content.empty) if _group(name) == group]
        places = sorted(set(map(_place, beside)))  # a blocked user's group may be empty
        parts = {place: _oriented(name, arrays[name]) for place, name in members.items()}
        is_delay = bool(DELAYS.search(plain))
        stacked = _padded(parts, places, None if is_delay else elements)
        if plain in skipped and all(elements not in part.shape for part in parts.values()):
            skipped[plain] = replace(skipped[plain], may_be_data=False)  # such as the paths' angles
        is_alone = len(places) < 2 and not any(map(_REVERSED.fullmatch, members.values()))
        if stacked is None or is_alone or plain in arrays:
            continue
        if marked_as_paths or any(DELAYS.search(_plain(name)) for name in beside):
            arrays = {n: a for n, a in arrays.items() if n not in members.values()}
            arrays[plain] = stacked
            skipped.pop(plain, None)
            paths |= set() if is_delay else {plain}
    return replace(content, arrays=arrays, skipped=skipped, paths=frozenset(paths))


def refuse_one_user(name: str, content: Content, elements: int) -> None:
    """Refuse to take one of several such arrays for all channels, with its paths as the users."""
    others = {_place(n): array for n, array in content.arrays.items() if _same(n, name)}
    lengths = {array.shape for array in others.values()}
    if len(lengths) > 1 and _padded(others, list(others), elements) is not None:
        raise InputError(
            f"{name} is one of {len(others)} arrays that differ in the length of one axis. If each "
            "holds a user's paths, set channel.axes=UMP. To use this one alone, set "
            f"channel.variable={name}."
        )


def _same(name: str, other: str) -> bool:
    return "." in name and bool(_place(name)[1:]) and _plain(name) == _plain(other)


def _group(name: str) -> str:
    """Return the name up to its last number, with # for each number."""
    return _NUMBER.sub("#", _numbered_part(name))


def _numbered_part(name: str) -> str:
    name = _SNAPSHOT.sub("", name)
    ends = [found.end() for found in _NUMBER.finditer(name)]
    # A number that ends the whole name is a cell's entry, or else part of a variable's own name.
    ends = [end for end in ends if end < len(name) or name.rpartition(".")[2].isdigit()]
    return name[: max(ends, default=0)]


def _plain(name: str) -> str:
    """Return the name without its numbers."""
    numbered = _numbered_part(name)
    return (_NUMBER.sub("", numbered) + _SNAPSHOT.sub("", name)[len(numbered) :]).lstrip(".")


def _place(name: str) -> Place:
    """Return the snapshot and then the other numbers, so that each snapshot lists all users."""
    snapshot = _SNAPSHOT.search(name)
    return int(snapshot[1]) if snapshot else 0, *map(int, _NUMBER.findall(_numbered_part(name)))


def _oriented(name: str, array: np.ndarray) -> np.ndarray:
    return array.T if _REVERSED.fullmatch(name) else array


def _padded(
    parts: dict[Place, np.ndarray], places: list[Place], elements: int | None
) -> np.ndarray | None:
    """Return ``[users, ...]``, if the parts differ in one axis at most, and share one of M."""
    axes = max(part.ndim for part in parts.values())
    # MATLAB drops the last axis of a user with one path.
    shapes = np.array([part.shape + (1,) * (axes - part.ndim) for part in parts.values()], int)
    shared = (shapes == shapes[0]).all(0)
    if (~shared).sum() > 1 or (elements is not None and elements not in shapes[0, shared]):
        return None
    shape, dtype = (len(places), *shapes.max(0).tolist()), np.result_type(*parts.values())
    check_size(int(np.prod(shape, dtype=object)) * dtype.itemsize)
    whole, rows = np.zeros(shape, dtype), {place: at for at, place in enumerate(places)}
    for (place, part), own in zip(parts.items(), shapes, strict=True):
        whole[rows[place]][tuple(slice(size) for size in own)] = part.reshape(own)
    return whole
