"""Choosing the variable of a file that holds the channels.

Variables that belong together are joined first: real and imaginary parts, and the paths of users
that are stored one at a time, in numbered groups or in the entries of a cell array.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from simtorch.channels.loading.sources import DELAYS
from simtorch.errors import InputError, suggestion
from simtorch.files.content import Content, Variables, check_size

_PART_NAMES = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"))
MAX_LISTED = 12

Fits = Callable[[str, np.ndarray], bool]

_NUMBER = re.compile(r"(?:^|[._ ])?(\d+)(?=\.|$)")  # at the end of a part of a dotted name
_SNAPSHOT = re.compile(r"\.Snap_(\d+)(?=\.)")  # quadriga-lib's groups within a user's
# quadriga-lib's arrays, whose axes are stored in reverse
_REVERSED = re.compile(r"channel_\d+\.(Snap_\d+\.)?(coeff_re|coeff_im|delay)")

GroupIndex = tuple[int, ...]


def choose_variable(
    content: Content,
    wanted: str | Sequence[str] | None,
    users_key: str,
    fits: Fits,
    *otherwise: Fits,
) -> tuple[str, np.ndarray, str | None]:
    """Return the name and array of the channels, and a sentence on any other candidates.

    The choice is the ``wanted`` variable, else the only one, the one named H, or the only one that
    ``fits``. If none fits, the tests ``otherwise`` are tried in turn. Two names in ``wanted`` are a
    real and an imaginary part. ``users_key`` is the config key for K, for messages.
    """
    if isinstance(wanted, list | tuple):
        return *_named_pair(content, list(wanted)), None
    joined, aliases = _with_parts_joined(content.arrays)
    if wanted is not None:
        name = find_variable(joined, aliases.get(str(wanted), str(wanted)), content)
        return name, joined[name], None
    if not any(name.split(".")[-1] == "H" for name in joined):
        _refuse_skipped(content, "H")
    named_h = [
        name
        for name, array in joined.items()
        if name.split(".")[-1] == "H" and (array.squeeze().ndim > 1 or fits(name, array))
    ]
    others = {n: a for n, a in joined.items() if not (np.isrealobj(a) and DELAYS.search(n))}
    passing = ([n for n, a in others.items() if test(n, a)] for test in (fits, *otherwise))
    fitting = next(filter(None, passing), list[str]())
    for names in (list(joined), [name for name in named_h if name == "H"], named_h, fitting):
        if len(names) == 1:
            (name,) = names
            return name, joined[name], _alternatives(name, fitting, joined, content, users_key)
    if fitting:
        raise InputError(
            f"Several variables could be the channels: {_listed(joined, fitting)}. Choose one with "
            f"channel.variable=NAME, or two parts with channel.variable=[REAL,IMAG]."
            + content.why_skipped()
        )
    if any(skipped.may_be_data for skipped in content.skipped.values()):
        raise InputError(f"No variable fits {users_key} and M.{content.why_skipped()}")
    receivers = "K users" if users_key == "K" else "receiving atoms"
    raise InputError(
        f"No variable fits {users_key} and M: {_listed(joined, list(joined))}. Set {users_key} and "
        "M to match, and name the variable with channel.variable=NAME. It must hold all "
        f"{receivers}.{content.why_skipped()}"
    )


def _alternatives(
    name: str, fitting: list[str], variables: Variables, content: Content, users_key: str
) -> str | None:
    """Return sentences on the other fitting or skipped variables that could be the channels."""
    chosen = variables[name]
    # Beside complex channels, a real array without an axis for the two parts is something else.
    alternatives = [
        other
        for other in fitting
        if not np.array_equal(array := variables[other], chosen, equal_nan=True)
        and (np.isrealobj(chosen) or np.iscomplexobj(array) or 2 in array.shape)
    ]
    sentences = []
    if alternatives:
        keys = " or ".join(f"channel.variable={other}" for other in alternatives[:MAX_LISTED])
        sentences.append(
            f"{users_key} and M also fit {_listed(variables, alternatives)}: for that, set {keys}."
        )
    if name.split(".")[-1] != "H":
        sentences += [f"{n} {s.reason}" for n, s in content.skipped.items() if s.may_be_data][:3]
    return " ".join(sentences) or None


def _refuse_skipped(content: Content, wanted: str) -> None:
    for name, skipped in content.skipped.items():
        if wanted in (name, name.rpartition(".")[2]) or wanted.startswith(f"{name}."):
            raise InputError(f"{name} {skipped.reason}")


def _with_parts_joined(variables: Variables) -> tuple[Variables, dict[str, str]]:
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


def _named_pair(content: Content, names: list[str]) -> tuple[str, np.ndarray]:
    parts = [content.arrays[find_variable(content.arrays, str(name), content)] for name in names]
    if len(parts) != 2 or not _are_parts(*parts):
        raise InputError("channel.variable=[REAL,IMAG] takes two real arrays of the same shape.")
    return "+".join(names), parts[0] + 1j * parts[1]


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


def with_users_joined(content: Content, elements: int, marked_as_paths: bool) -> Content:
    """Stack the numbered groups' arrays along a first axis, with zeros for the absent paths.

    This applies if the groups hold delays, or if the user has marked an axis as paths. So
    ``user.1.coeff`` and ``user.2.coeff`` become ``user.coeff``.
    """
    variables: dict[str, dict[GroupIndex, str]] = defaultdict(dict)
    for name in content.arrays:
        if _group_index(name)[1:]:
            variables[_without_numbers(name)][_group_index(name)] = name
    arrays, skipped, paths = dict(content.arrays), dict(content.skipped), set[str]()
    for plain, members in variables.items():
        group = _group_pattern(next(iter(members.values())))
        siblings = [
            name for name in (*content.arrays, *content.empty) if _group_pattern(name) == group
        ]
        places = sorted(set(map(_group_index, siblings)))  # a blocked user's group may be empty
        parts = {place: _in_quadriga_order(name, arrays[name]) for place, name in members.items()}
        is_delay = bool(DELAYS.search(plain))
        stacked = _stack_padded(parts, places, None if is_delay else elements)
        if plain in skipped and all(elements not in part.shape for part in parts.values()):
            skipped[plain] = replace(skipped[plain], may_be_data=False)  # such as the paths' angles
        is_alone = len(places) < 2 and not any(map(_REVERSED.fullmatch, members.values()))
        if stacked is None or is_alone or plain in arrays:
            continue
        if marked_as_paths or any(DELAYS.search(_without_numbers(name)) for name in siblings):
            arrays = {n: a for n, a in arrays.items() if n not in members.values()}
            arrays[plain] = stacked
            skipped.pop(plain, None)
            paths |= set() if is_delay else {plain}
    return replace(content, arrays=arrays, skipped=skipped, paths=frozenset(paths))


def refuse_one_user(name: str, content: Content, elements: int) -> None:
    """Refuse to take one user's array for all channels, which would read its paths as users."""
    numbered = (n for n in content.arrays if "." in n and _group_index(n)[1:])
    plain = _without_numbers(name)
    others = {_group_index(n): content.arrays[n] for n in numbered if _without_numbers(n) == plain}
    lengths = {array.shape for array in others.values()}
    if len(lengths) > 1 and _stack_padded(others, list(others), elements) is not None:
        raise InputError(
            f"{name} is one of {len(others)} arrays that differ in the length of one axis. If each "
            "holds a user's paths, set channel.axes=UMP. To use this one alone, set "
            f"channel.variable={name}."
        )


def _group_pattern(name: str) -> str:
    """Return the name up to its last number, with # for each number."""
    return _NUMBER.sub("#", _numbered_part(name))


def _numbered_part(name: str) -> str:
    name = _SNAPSHOT.sub("", name)
    ends = [found.end() for found in _NUMBER.finditer(name)]
    # A number that ends the whole name is a cell's entry, or else part of a variable's own name.
    ends = [end for end in ends if end < len(name) or name.rpartition(".")[2].isdigit()]
    return name[: max(ends, default=0)]


def _without_numbers(name: str) -> str:
    numbered = _numbered_part(name)
    return (_NUMBER.sub("", numbered) + _SNAPSHOT.sub("", name)[len(numbered) :]).lstrip(".")


def _group_index(name: str) -> GroupIndex:
    """Return the snapshot and then the name's other numbers, so that sorting groups by snapshot."""
    snapshot = _SNAPSHOT.search(name)
    return int(snapshot[1]) if snapshot else 0, *map(int, _NUMBER.findall(_numbered_part(name)))


def _in_quadriga_order(name: str, array: np.ndarray) -> np.ndarray:
    return array.T if _REVERSED.fullmatch(name) else array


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
