"""Choosing the channels among a file's variables."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from simtorch.channels.loading.sources import DELAYS
from simtorch.errors import InputError, suggestion
from simtorch.files.content import Content, Variables

_PART_NAMES = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"))
MOST_LISTED = 12

Fits = Callable[[str, np.ndarray], bool]


def choose(
    content: Content, wanted: str | Sequence[str] | None, fits: Fits, *otherwise: Fits
) -> tuple[str, np.ndarray, str | None]:
    """The ``wanted`` variable, else the only one, the one named H, or the only one that fits.

    Two names in ``wanted`` are a real and an imaginary part. The last result is a sentence on the
    other variables that might have been meant, if there are any. Where nothing ``fits``, the
    tests ``otherwise`` are tried in turn.
    """
    if isinstance(wanted, list | tuple):
        return *_named_pair(content, list(wanted)), None
    joined, aliases = _with_parts_joined(content.arrays)
    if wanted is not None:
        name = find(joined, aliases.get(str(wanted), str(wanted)), content)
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
            return names[0], joined[names[0]], _rivals(names[0], fitting, joined, content)
    if fitting:
        raise InputError(
            f"Several variables could be the channels: {_listed(joined, fitting)}. Choose one with "
            f"channel.variable=NAME, or two parts with channel.variable=[REAL,IMAG]."
            + content.why_skipped()
        )
    if any(skipped.may_be_data for skipped in content.skipped.values()):
        raise InputError(f"No variable fits K and M.{content.why_skipped()}")
    raise InputError(
        f"No variable fits K and M: {_listed(joined, list(joined))}. Set K and M to match, and "
        "name the variable with channel.variable=NAME. It must hold all K users."
        + content.why_skipped()
    )


def _rivals(name: str, fitting: list[str], variables: Variables, content: Content) -> str | None:
    """Beside complex channels, a real array without an axis for the parts is something else."""
    chosen = variables[name]
    rivals = [
        other
        for other in fitting
        if not np.array_equal(array := variables[other], chosen, equal_nan=True)
        and (np.isrealobj(chosen) or np.iscomplexobj(array) or 2 in array.shape)
    ]
    sentences = []
    if rivals:
        keys = " or ".join(f"channel.variable={other}" for other in rivals[:MOST_LISTED])
        sentences.append(f"K and M also fit {_listed(variables, rivals)}: for that, set {keys}.")
    if name.split(".")[-1] != "H":
        sentences += [f"{n} {s.reason}" for n, s in content.skipped.items() if s.may_be_data][:3]
    return " ".join(sentences) or None


def _refuse_skipped(content: Content, wanted: str) -> None:
    for name, skipped in content.skipped.items():
        if wanted in (name, name.rpartition(".")[2]) or wanted.startswith(f"{name}."):
            raise InputError(f"{name} {skipped.reason}")


def _with_parts_joined(variables: Variables) -> tuple[Variables, dict[str, str]]:
    """Pairs such as H_re and H_im as one complex H, and which names went into which."""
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
    parts = [content.arrays[find(content.arrays, str(name), content)] for name in names]
    if len(parts) != 2 or not _are_parts(*parts):
        raise InputError("channel.variable=[REAL,IMAG] takes two real arrays of the same shape.")
    return "+".join(names), parts[0] + 1j * parts[1]


def find(variables: Variables, wanted: str, content: Content, key: str = "variable") -> str:
    """The whole name of the one that the user means with that key."""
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
    if len(names) > MOST_LISTED:
        names = sorted(names, key=lambda name: -variables[name].size)
    shown = ", ".join(f"{name} {list(variables[name].shape)}" for name in names[:MOST_LISTED])
    return shown + (f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else "")
