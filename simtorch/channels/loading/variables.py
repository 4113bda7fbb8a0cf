"""Choosing the variable of a file that holds the channels.

Variables that belong together are joined first: real and imaginary parts, and the paths of users
that are stored one at a time, in numbered groups or in the entries of a cell array.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simtorch.channels.loading.axes import DELAYS, ChannelArray, WantedSizes
from simtorch.channels.loading.guess_axes import candidate_layouts
from simtorch.errors import InputError, suggestion
from simtorch.files.content import Content, Variables, check_size

_PART_NAMES = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"))
MAX_LISTED = 12

_NUMBER = re.compile(r"(?:^|[._ ])?(\d+)(?=\.|$)")  # at the end of a part of a dotted name
_SNAPSHOT = re.compile(r"\.Snap_(\d+)(?=\.)")  # quadriga-lib's groups within a user's
# quadriga-lib's arrays, whose axes are stored in reverse
_REVERSED = re.compile(r"channel_\d+\.(Snap_\d+\.)?(coeff_re|coeff_im|delay)")

GroupIndex = tuple[int, ...]


def choose_variable(
    content: Content, wanted: WantedSizes, variable: str | Sequence[str] | None, axes: str | None
) -> ChannelArray:
    """Return the ``variable``, else the only array, the one named H, or the only one that fits.

    An array fits by its shape. If none does, the user's ``axes`` decide, or else the names of path
    gains. Two names in ``variable`` are a real and an imaginary part.
    """
    if isinstance(variable, list | tuple):
        parts = [content.arrays[find_variable(content.arrays, str(n), content)] for n in variable]
        if len(parts) != 2 or not _are_parts(*parts):
            raise InputError(
                "channel.variable=[REAL,IMAG] takes two real arrays of the same shape."
            )
        return ChannelArray("+".join(variable), parts[0] + 1j * parts[1], content, wanted)
    joined, aliases = with_parts_joined(content.arrays)
    each = {name: ChannelArray(name, array, content, wanted) for name, array in joined.items()}
    if variable is not None:
        return each[find_variable(joined, aliases.get(str(variable), str(variable)), content)]
    if not (named_h := [name for name in joined if name.split(".")[-1] == "H"]):
        _refuse_skipped(content, "H")
    named_h = [n for n in named_h if len(each[n].sizes) > 1 or candidate_layouts(each[n])]
    others = [name for name in joined if not (each[name].is_real and DELAYS.search(name))]
    fitting = (
        [name for name in others if candidate_layouts(each[name])]
        or [name for name in others if axes and each[name].with_axes(axes)]
        or [name for name in others if each[name].has_paths]
    )
    for names in (list(joined), [name for name in named_h if name == "H"], named_h, fitting):
        if len(names) == 1:
            _refuse_one_user(found := each[names[0]])
            return replace(found, alternatives=_alternatives(found, fitting, joined))
    users_key = wanted.users_key
    if fitting:
        raise InputError(
            f"Several variables could be the channels: {_listed(joined, fitting)}. Choose one with "
            f"channel.variable=NAME, or two parts with channel.variable=[REAL,IMAG]."
            + content.why_skipped()
        )
    if any(skipped.may_be_data for skipped in content.skipped.values()):
        raise InputError(f"No variable fits {users_key} and M.{content.why_skipped()}")
    receivers = "receiving atoms" if wanted.between_stacks else "K users"
    raise InputError(
        f"No variable fits {users_key} and M: {_listed(joined, list(joined))}. Set {users_key} and "
        "M to match, and name the variable with channel.variable=NAME. It must hold all "
        f"{receivers}.{content.why_skipped()}"
    )


def _alternatives(found: ChannelArray, fitting: list[str], variables: Variables) -> str | None:
    """Return sentences on the other fitting or skipped variables that could be the channels."""
    # Beside complex channels, a real array without an axis for the two parts is something else.
    alternatives = [
        other
        for other in fitting
        if not np.array_equal(array := variables[other], found.array, equal_nan=True)
        and (found.is_real or np.iscomplexobj(array) or 2 in array.shape)
    ]
    sentences = []
    if alternatives:
        keys = " or ".join(f"channel.variable={other}" for other in alternatives[:MAX_LISTED])
        listed = _listed(variables, alternatives)
        sentences.append(f"{found.wanted.users_key} and M also fit {listed}: for that, set {keys}.")
    if found.name.split(".")[-1] != "H":
        skipped = found.content.skipped.items()
        sentences += [f"{name} {why.reason}" for name, why in skipped if why.may_be_data][:3]
    return " ".join(sentences) or None


def _refuse_skipped(content: Content, wanted: str) -> None:
    for name, skipped in content.skipped.items():
        if wanted in (name, name.rpartition(".")[2]) or wanted.startswith(f"{name}."):
            raise InputError(f"{name} {skipped.reason}")


def with_parts_joined(variables: Variables) -> tuple[Variables, dict[str, str]]:
    """Join pairs such as H_re and H_im into a complex H. Also map each old name to the new one."""
    joined = dict(variables)
    aliases: dict[str, str] = {}
    by_lower = {name.lower(): name for name in variables}
    for name, real in variables.items():
        for word, other in _PART_NAMES:
            for match in re.finditer(word, name, re.IGNORECASE):
                before, after = name[: match.start()], name[match.end() :]
                twin = by_lower.get(f"{before}{other}{after}".lower(), "")
                if name in joined and twin in joined and _are_parts(real, variables[twin]):
                    stem = (before.rstrip("_.") + after).strip("_.")
                    stem = stem if stem and stem not in joined else f"{name}+{twin}"
                    joined[stem] = joined.pop(name) + 1j * joined.pop(twin)
                    aliases |= {name: stem, twin: stem}
        for twin in (by_lower.get(f"{name.lower()}{end}", "") for end in ("_imag", "_im", "imag")):
            if name in joined and twin in joined and _are_parts(real, variables[twin]):
                joined[name], aliases[twin] = real + 1j * joined.pop(twin), name
    return joined, aliases


def _are_parts(real: np.ndarray, imaginary: np.ndarray) -> bool:
    return real.shape == imaginary.shape and np.isrealobj(real) and np.isrealobj(imaginary)


def find_variable(
    variables: Variables, wanted: str, content: Content, key: str = "variable"
) -> str:
    """Return the full name of the one variable that ``channel.<key>=<wanted>`` refers to."""
    path = wanted.strip("/").replace("/", ".")
    if not any(name == path or name.endswith(f".{path}") for name in variables):
        _refuse_skipped(content, path)
    matches = [name for name in variables if name == path] or [
        name for name in variables if name.endswith(f".{path}") or name.startswith(f"{path}.")
    ]
    if len(matches) != 1:
        raise InputError(
            f"channel.{key}={wanted} names no single array.{suggestion(wanted, variables)} "
            f"The file has: {_listed(variables, matches or list(variables))}."
        )
    return matches[0]


def _listed(variables: Variables, names: list[str]) -> str:
    if len(names) > MAX_LISTED:
        names = sorted(names, key=lambda name: -variables[name].size)
    shown = ", ".join(f"{name} {list(variables[name].shape)}" for name in names[:MAX_LISTED])
    return shown + (f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else "")


def with_users_joined(content: Content, elements: int, axes: str | None) -> Content:
    """Stack the numbered groups' arrays along a first axis, with zeros for the absent paths.

    This applies if the groups hold delays, or if the user's ``axes`` mark one as paths. So
    ``user.1.coeff`` and ``user.2.coeff`` become ``user.coeff``.
    """
    parsed = {name: _parse_name(name) for name in (*content.arrays, *content.empty)}
    variables: dict[str, dict[GroupIndex, str]] = defaultdict(dict)
    for name in content.arrays:
        if parsed[name].place[1:]:
            variables[parsed[name].plain][parsed[name].place] = name
    arrays, skipped, paths = dict(content.arrays), dict(content.skipped), set[str]()
    for plain, members in variables.items():
        group = parsed[next(iter(members.values()))].group
        siblings = [each for each in parsed.values() if each.group == group]
        places = sorted({each.place for each in siblings})  # a blocked user's group may be empty
        parts = {
            place: arrays[name].T if _REVERSED.fullmatch(name) else arrays[name]
            for place, name in members.items()
        }
        is_delay = bool(DELAYS.search(plain))
        stacked = _stack_padded(parts, places, None if is_delay else elements)
        if plain in skipped and all(elements not in part.shape for part in parts.values()):
            skipped[plain] = replace(skipped[plain], may_be_data=False)  # such as the paths' angles
        is_alone = len(places) < 2 and not any(map(_REVERSED.fullmatch, members.values()))
        if stacked is None or is_alone or plain in arrays:
            continue
        if "P" in str(axes).upper() or any(DELAYS.search(each.plain) for each in siblings):
            arrays = {n: a for n, a in arrays.items() if n not in members.values()}
            arrays[plain] = stacked
            skipped.pop(plain, None)
            paths |= set() if is_delay else {plain}
    return replace(content, arrays=arrays, skipped=skipped, paths=frozenset(paths))


def _refuse_one_user(found: ChannelArray) -> None:
    """Refuse to take one user's array for all channels, which would read its paths as users."""
    name, plain = found.name, _parse_name(found.name).plain
    dotted = ((_parse_name(n), array) for n, array in found.content.arrays.items() if "." in n)
    others = {each.place: array for each, array in dotted if each.place[1:] and each.plain == plain}
    lengths = {array.shape for array in others.values()}
    if len(lengths) > 1 and _stack_padded(others, list(others), found.wanted.elements) is not None:
        raise InputError(
            f"{name} is one of {len(others)} arrays that differ in the length of one axis. If each "
            "holds a user's paths, set channel.axes=UMP. To use this one alone, set "
            f"channel.variable={name}."
        )


class _NumberedName(NamedTuple):
    group: str  # the name up to its last number, with # for each number
    plain: str  # the name without those numbers
    place: GroupIndex  # the snapshot, by which groups are sorted first, and then the numbers


def _parse_name(name: str) -> _NumberedName:
    snapshot, name = _SNAPSHOT.search(name), _SNAPSHOT.sub("", name)
    ends = [found.end() for found in _NUMBER.finditer(name)]
    # A number that ends the whole name is a cell's entry, or else part of a variable's own name.
    ends = [end for end in ends if end < len(name) or name.rpartition(".")[2].isdigit()]
    numbered = name[: max(ends, default=0)]
    plain = (_NUMBER.sub("", numbered) + name[len(numbered) :]).lstrip(".")
    place = int(snapshot[1]) if snapshot else 0, *map(int, _NUMBER.findall(numbered))
    return _NumberedName(_NUMBER.sub("#", numbered), plain, place)


def _stack_padded(
    parts: dict[GroupIndex, np.ndarray], places: list[GroupIndex], elements: int | None
) -> np.ndarray | None:
    """Stack the users' arrays as ``[users, ...]``, padded with zeros.

    Return ``None`` if the arrays differ in more than one axis, or share no axis of ``elements``.
    """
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
