"""Reading an atom's states from the files that its designer saved."""

import glob
import logging
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simtorch.channels.loading import doubts
from simtorch.channels.loading.traces import Settings, Trace, read_traces
from simtorch.errors import InputError
from simtorch.files.headers import side
from simtorch.files.touchstone import is_touchstone
from simtorch.nn.atom import Atom

log = logging.getLogger(__name__)

SAME_FREQUENCY, SAME_OHMS = 1e-6, 0.02

File = str | os.PathLike[str]
Ports = tuple[str, str]
State = dict[tuple[Ports, str], Trace]  # by ports and part


def load_atom(
    files: File | Sequence[File],
    *,
    ports: Sequence[str | int] | None = None,
    reflections: bool = True,
    conjugate: bool = True,
    allow_gain: bool = False,
) -> Atom:
    """The states for a ``StateLayer``, from Touchstone files, CST's text export or HFSS's CSV.

    Those tools let a delay lower the phase, and simtorch lets it raise the phase, so all values
    are conjugated. docs/hardware.md describes the files.

    Args:
        files: One or several, a pattern such as ``cell_*.s2p``, or a folder of Touchstone files.
            Magnitudes and phases may be in different files.
        ports: The one that faces the antennas, and the other, where the files have more than two.
        reflections: Whether to keep those that the files have.
        conjugate: False for data that are in simtorch's convention already.
        allow_gain: Lets a state give out more power than it takes in.
    """
    for name, value in {"reflections": reflections, "conjugate": conjugate}.items():
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, got {value!r}.")
    paths = _paths(files)
    traces = [trace for path in paths for trace in read_traces(path)]
    source = str(paths[0]) + (f" and {len(paths) - 1} more" if paths[1:] else "")
    try:
        front, back = _chosen_ports(traces, ports)
        wanted = [(back, front)] + [(front, front), (back, back)] * (reflections and front != back)
        used = [trace for trace in traces if {*trace.ports} <= {front, back}]
        frequencies = _common_frequencies(used)
        _check_references(used)
        settings, states = _states(used)
        through, *echoes = (
            _parameter(settings, states, pair, pair == wanted[0]) for pair in wanted
        )
        assert through is not None
        doubts.remark_on_reciprocity(through, _parameter(settings, states, (front, back), False))
        ours = np.conj if conjugate else np.asarray
        at_front, at_back, *_ = (
            *(None if echo is None else ours(echo) for echo in echoes),
            None,
            None,
        )
        atom = Atom(
            ours(through),
            frequencies,
            reflection=at_front,
            back_reflection=at_back,
            settings={name: _numbers([own[name] for own in settings]) for name in settings[0]},
            allow_gain=allow_gain,
        )
    except InputError as error:
        raise InputError(f"Cannot use {source}: {error}") from None
    doubts.remark_on_ports(atom, (front, back), source)
    doubts.remark_on_settings(atom)
    doubts.remark_on_sign(atom, conjugate)
    log.info(
        "Read %r from %s: S(%s,%s) as what it passes, %s reflections. %s",
        *(atom, source, back, front, "with" if atom.reflects else "without"),
        "The phases were negated, since here a delay raises the phase."
        if conjugate
        else "The phases were taken as they are.",
    )
    return atom


def _paths(files: File | Sequence[File]) -> list[Path]:
    """As listed, and within a pattern or a folder by the numbers in their names."""
    paths: list[Path] = []
    for given in files if isinstance(files, list | tuple) else [files]:
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"An atom's files must be paths, got {given!r}.")
        path = Path(given).expanduser()
        if path.is_dir():
            found = [each for each in path.iterdir() if is_touchstone(each) and each.name[0] != "."]
        else:
            found = [path] if path.exists() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        paths += sorted(found, key=lambda each: _natural(str(each))) or [path]
    if not paths or len(set(paths)) < len(paths):
        raise InputError("Name each of an atom's files once.")
    return paths


def _natural(text: str) -> list[Any]:
    parts = re.split(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)", text)  # cell_-5 is negative, cell-5 not
    return [float(part) if at % 2 else part for at, part in enumerate(parts)]


def _chosen_ports(traces: list[Trace], asked: Sequence[str | int] | None) -> Ports:
    """The front and the back."""
    pairs = sorted({trace.ports[::-1] for trace in traces}, key=lambda p: _natural(" ".join(p)))
    across = [pair for pair in pairs if side(pair[0]) != side(pair[1])]
    listed = ", ".join(f"[{into},{out}]" for into, out in (across or pairs)[:16])
    if asked is not None:
        named = tuple(map(str, asked)) if isinstance(asked, list | tuple) else asked
        if named not in pairs:
            raise InputError(f"ports={asked} are not in it. Choose from: {listed}.")
        return named[0], named[1]
    if len({frozenset(pair) for pair in across or pairs}) > 1:
        raise InputError(
            "It has several ports or modes. Set ports (atom.ports on the command line) to the one "
            f"that faces the antennas and the other, among: {listed}."
        )
    return (across or pairs)[0]


def _common_frequencies(traces: list[Trace]) -> np.ndarray | None:
    def described(trace: Trace) -> str:
        hertz, own = trace.frequencies_hz, list(trace.settings.items())[:3]
        where = f"{trace.file}{''.join(f', {key}={value}' for key, value in own)}"
        if hertz is None:
            return f"{where} has no frequency"
        return f"{where} has {len(hertz)} from {hertz.min():.9g} to {hertz.max():.9g} Hz"

    first = traces[0]
    wanted = np.sort([0.0] if first.frequencies_hz is None else first.frequencies_hz)
    for trace in traces:
        own = np.sort([0.0] if trace.frequencies_hz is None else trace.frequencies_hz)
        if len(own) < len(trace.values) or (np.diff(own) == 0).any():
            raise InputError(
                f"{trace.file} has several values for one state and frequency. Add a column for "
                "the variable that tells them apart."
            )
        if own.shape != wanted.shape or not np.allclose(own, wanted, SAME_FREQUENCY, 0):
            raise InputError(
                f"The curves' frequencies do not match: {described(first)}, and "
                f"{described(trace)}. Export all states on one sweep."
            )
    return None if first.frequencies_hz is None else wanted


def _check_references(traces: list[Trace]) -> None:
    firsts: dict[str, tuple[Path, float]] = {}
    for trace in traces:
        if trace.ohms is not None:
            file, ohms = firsts.setdefault(trace.ports[0], (trace.file, trace.ohms))
            if abs(trace.ohms - ohms) > SAME_OHMS * ohms:
                raise InputError(
                    f"The references do not match: at port {trace.ports[0]}, {file} has {ohms:.4g} "
                    f"ohms, and {trace.file} has {trace.ohms:.4g}. Renormalise them to one."
                )


def _states(traces: list[Trace]) -> tuple[list[Settings], list[State]]:
    """Each state's settings and curves. Where settings do not tell them apart, their files do."""
    if all(trace.part == "complex" for trace in traces):
        shared = set.intersection(*(set(trace.settings) for trace in traces))
    else:  # the halves of a state have to agree in all
        shared = {name for trace in traces for name in trace.settings}
    names = [
        name
        for name in dict.fromkeys(name for trace in traces for name in trace.settings)
        if name in shared and len({trace.settings.get(name) for trace in traces}) > 1
    ]
    stems = {trace.file: trace.file.name for trace in traces}
    stems = stems if len({*stems.values()}) == len(stems) else {file: str(file) for file in stems}
    states, clash, repeats = _grouped(traces, names, None)
    # A file with only half of a state, such as its phases, cannot be a state of its own.
    files = ({trace.part for trace in traces if trace.file == file} for file in stems)
    if all(map(_is_whole, files)) and (repeats or all(map(is_touchstone, stems))):
        states, clash, _ = _grouped(traces, names, stems)
    if clash:
        one, other = clash
        where = f"{one.file} has" if one.file == other.file else f"{one.file} and {other.file} have"
        raise InputError(
            f"{where} the {one.part} of S({','.join(one.ports)}) twice for one state, with "
            "different values. Keep one of them, or add a setting that tells the states apart."
        )
    return list(map(dict, states)), list(states.values())


def _grouped(
    traces: list[Trace], names: list[str], files: dict[Path, str] | None
) -> tuple[dict[tuple[tuple[str, str], ...], State], tuple[Trace, Trace] | None, bool]:
    """Group the curves by those settings, and by their ``files`` if these are given.

    Also return two different curves that claim one place, and whether any two files do.
    """
    states: dict[tuple[tuple[str, str], ...], State] = {}
    clash, repeats = None, False
    for trace in traces:
        key = [("file", files[trace.file])] if files else []
        key += [(name, trace.settings.get(name, "")) for name in names]
        earlier = states.setdefault(tuple(key), {}).setdefault((trace.ports, trace.part), trace)
        repeats |= earlier.file != trace.file
        if not np.allclose(earlier.values, trace.values):
            clash = clash or (earlier, trace)
    return states, clash, repeats


def _is_whole(parts: set[str]) -> bool:
    return any(
        pair <= parts for pair in ({"complex"}, {"real", "imaginary"}, {"magnitude", "phase"})
    )


def _parameter(
    settings: list[Settings], states: list[State], ports: Ports, needed: bool
) -> np.ndarray | None:
    """``[S, F]``, or ``None`` if it is not ``needed`` and was not measured."""
    rows = [
        _joined({part: t for (at, part), t in state.items() if at == ports}) for state in states
    ]
    whole = [row for row in rows if row is not None]
    if len(whole) == len(rows):
        return np.stack(whole) if needed or np.any(whole) else None
    name, at = f"S({','.join(ports)})", [row is None for row in rows].index(True)
    parts = {part for pair, part in states[at] if pair == ports}
    if whole or needed:
        own = ", ".join(f"{key}={value}" for key, value in list(settings[at].items())[:8])
        raise InputError(
            f"Of {name}, state {at} (from 0{own and ', '}{own}) has "
            f"{' and '.join(f'only the {part}' for part in parts) or 'nothing'}. Give a magnitude "
            "and a phase, or a real and an imaginary part, of the same states in all files."
        )
    if parts and ports[0] == ports[1]:
        warnings.warn(
            f"The reflection {name} has only its {parts.pop()}, and is left out. Export both "
            "parts, or set return_loss_db.",
            stacklevel=1,
        )
    return None


def _joined(parts: dict[str, Trace]) -> np.ndarray | None:
    values = {
        name: t.values if t.frequencies_hz is None else t.values[t.frequencies_hz.argsort()]
        for name, t in parts.items()
    }
    if {"real", "imaginary"} <= values.keys():
        return values["real"] + 1j * values["imaginary"]
    if {"magnitude", "phase"} <= values.keys():
        return values["magnitude"] * np.exp(1j * np.radians(values["phase"]))
    return values.get("complex")


def _numbers(texts: list[str]) -> list[Any]:
    try:
        values = list(map(float, texts))
    except ValueError:
        return texts
    is_code = any(re.fullmatch(r"0\d+", text) for text in texts)
    return texts if is_code or not np.isfinite(values).all() else values
