"""Reading an atom's states, each with S-parameters against frequency, into an ``Atom``."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simtorch.atom_files.traces import AtomTrace, read_traces
from simtorch.errors import InputError, warn
from simtorch.files.columns import Header, port_side
from simtorch.files.formats import using
from simtorch.files.touchstone import SAME_OHMS, File, expand_paths, is_touchstone, natural_key
from simtorch.nn.atom import Atom

log = logging.getLogger(__name__)

SAME_FREQUENCY = 1e-6  # relative
RECIPROCAL_WITHIN, OPAQUE_BELOW = 0.05, 0.1
LEAST_HERTZ = 1e8  # a setting with values above this is probably a frequency

Ports = tuple[str, str]
StateTraces = dict[tuple[Ports, str], AtomTrace]  # one state's traces, by their ports and part
States = dict[tuple[tuple[str, str], ...], StateTraces]  # by the settings' names and values


def load_atom(
    files: File | Sequence[File],
    *,
    ports: Sequence[str | int] | None = None,
    reflections: bool = True,
    conjugate: bool = True,
    allow_gain: bool = False,
) -> Atom:
    """Read the states for a ``StateLayer`` from Touchstone files, CST's text export or HFSS's CSV.

    These tools let a delay lower the phase, and simtorch lets it raise the phase, so all values
    are conjugated. docs/hardware.md describes the files.

    Args:
        files: One path or several, a pattern such as ``cell_*.s2p``, or a folder of Touchstone
            files. Magnitudes and phases may be in different files.
        ports: The port that faces the antennas, then the other. Needed if there are more than two.
        reflections: True to keep the reflection coefficients that the files have.
        conjugate: False for data that are in simtorch's convention already.
        allow_gain: Lets a state give out more power than it takes in.
    """
    for name, value in {"reflections": reflections, "conjugate": conjugate}.items():
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, got {value!r}.")
    paths = expand_paths(files)
    traces = [trace for path in paths for trace in read_traces(path)]
    source = str(paths[0]) + (f" and {len(paths) - 1} more" if paths[1:] else "")
    with using(source):
        front, back = _chosen_ports(traces, ports)
        used = [trace for trace in traces if {*trace.ports} <= {front, back}]
        frequencies = _common_frequencies(used)
        _check_reference_impedances(used)
        states = _group_into_states(used)
        transmission = _s_parameter(states, (back, front), needed=True)
        assert transmission is not None
        reflects = reflections and front != back
        at_front = _s_parameter(states, (front, front)) if reflects else None
        at_back = _s_parameter(states, (back, back)) if reflects else None
        reverse = _s_parameter(states, (front, back))
        if reverse is not None and (gap := abs(transmission - reverse).max()) > RECIPROCAL_WITHIN:
            warn(
                f"The atom's two transmissions differ by up to {gap:.2g}. It is taken as "
                "reciprocal, with the one from the front to the back."
            )
        convert = np.conj if conjugate else np.asarray
        settings = list(map(dict, states))
        atom = Atom(
            convert(transmission),
            frequencies,
            reflection=None if at_front is None else convert(at_front),
            back_reflection=None if at_back is None else convert(at_back),
            settings={key: _as_floats([own[key] for own in settings]) for key in settings[0]},
            allow_gain=allow_gain,
        )
    _warn_if_implausible(atom, (front, back), source, conjugate)
    log.info(
        "Read %r from %s: S(%s,%s) as what it passes, %s reflections. %s",
        *(atom, source, back, front, "with" if atom.reflects else "without"),
        "The phases were negated, since here a delay raises the phase."
        if conjugate
        else "The phases were taken as they are.",
    )
    return atom


def _chosen_ports(traces: list[AtomTrace], asked: Sequence[str | int] | None) -> Ports:
    """Return the front port, which faces the antennas, and the back port."""
    pairs = sorted({trace.ports[::-1] for trace in traces}, key=lambda p: natural_key(" ".join(p)))
    across = [pair for pair in pairs if port_side(pair[0]) != port_side(pair[1])]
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


def _common_frequencies(traces: list[AtomTrace]) -> np.ndarray | None:
    """Return the sorted frequencies that all traces must share, or ``None`` if none are named."""

    def described(trace: AtomTrace) -> str:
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


def _check_reference_impedances(traces: list[AtomTrace]) -> None:
    firsts: dict[str, tuple[Path, float]] = {}
    for trace in traces:
        if trace.ohms is not None:
            file, ohms = firsts.setdefault(trace.ports[0], (trace.file, trace.ohms))
            if abs(trace.ohms - ohms) > SAME_OHMS * ohms:
                raise InputError(
                    f"The references do not match: at port {trace.ports[0]}, {file} has {ohms:.4g} "
                    f"ohms, and {trace.file} has {trace.ohms:.4g}. Renormalise them to one."
                )


def _group_into_states(traces: list[AtomTrace]) -> States:
    """Group the traces by their settings. If settings are equal, each file is a state."""
    if all(trace.part == "complex" for trace in traces):
        shared = set.intersection(*(set(trace.settings) for trace in traces))
    else:  # a magnitude and a phase belong together only if all their settings agree
        shared = {name for trace in traces for name in trace.settings}
    every = dict.fromkeys(name for trace in traces for name in trace.settings if name in shared)
    names = [name for name in every if len({trace.settings.get(name) for trace in traces}) > 1]
    keys = [tuple((name, trace.settings.get(name, "")) for name in names) for trace in traces]
    curves = {(key, t.ports, t.part, t.file) for key, t in zip(keys, traces, strict=True)}
    files_overlap = len({curve[:3] for curve in curves}) < len(curves)
    files = {trace.file for trace in traces}
    # A file with only half of a state, such as its phases, cannot be a state of its own.
    parts = ({trace.part for trace in traces if trace.file == file} for file in files)
    if all(map(_give_complex_values, parts)) and (files_overlap or all(map(is_touchstone, files))):
        names_differ = len({file.name for file in files}) == len(files)
        labels = [trace.file.name if names_differ else str(trace.file) for trace in traces]
        keys = [(("file", label), *key) for label, key in zip(labels, keys, strict=True)]
    states: States = {}
    for key, trace in zip(keys, traces, strict=True):
        earlier = states.setdefault(key, {}).setdefault((trace.ports, trace.part), trace)
        if not np.allclose(earlier.values, trace.values):
            one, other = earlier.file, trace.file
            where = f"{one} has" if one == other else f"{one} and {other} have"
            raise InputError(
                f"{where} the {trace.part} of S({','.join(trace.ports)}) twice for one state, with "
                "different values. Keep one of them, or add a setting that tells the states apart."
            )
    return states


def _give_complex_values(parts: set[str]) -> bool:
    return "complex" in parts or {"real", "imaginary"} <= parts or {"magnitude", "phase"} <= parts


def _s_parameter(states: States, ports: Ports, needed: bool = False) -> np.ndarray | None:
    """Return S ``[states, F]`` at ``ports``, or ``None`` if it is absent and not ``needed``."""
    rows = [_complex_values(state, ports) for state in states.values()]
    whole = [row for row in rows if row is not None]
    if len(whole) == len(rows):
        return np.stack(whole) if needed or np.any(whole) else None
    name, at = f"S({','.join(ports)})", [row is None for row in rows].index(True)
    settings, state = list(states.items())[at]
    parts = {part for pair, part in state if pair == ports}
    if whole or needed:
        own = ", ".join(f"{key}={value}" for key, value in list(dict(settings).items())[:8])
        raise InputError(
            f"Of {name}, state {at} (from 0{own and ', '}{own}) has "
            f"{' and '.join(f'only the {part}' for part in parts) or 'nothing'}. Give a magnitude "
            "and a phase, or a real and an imaginary part, of the same states in all files."
        )
    if parts and ports[0] == ports[1]:
        warn(
            f"The reflection {name} has only its {parts.pop()}, and is left out. Export both "
            "parts, or set return_loss_db."
        )
    return None


def _complex_values(state: StateTraces, ports: Ports) -> np.ndarray | None:
    """Combine the parts of one S-parameter, sorted by frequency. Return ``None`` if incomplete."""
    values = {
        name: t.values if t.frequencies_hz is None else t.values[t.frequencies_hz.argsort()]
        for (at, name), t in state.items()
        if at == ports
    }
    if {"real", "imaginary"} <= values.keys():
        return values["real"] + 1j * values["imaginary"]
    if {"magnitude", "phase"} <= values.keys():
        return values["magnitude"] * np.exp(1j * np.radians(values["phase"]))
    return values.get("complex")


def _as_floats(texts: list[str]) -> list[Any]:
    """Return a setting's values as floats, unless any is text or a bit pattern such as 01."""
    try:
        values = list(map(float, texts))
    except ValueError:
        return texts
    is_code = any(re.fullmatch(r"0\d+", text) for text in texts)
    return texts if is_code or not np.isfinite(values).all() else values


def _warn_if_implausible(atom: Atom, ports: Ports, source: str, conjugated: bool) -> None:
    """Warn if the ports, the settings or the sign of the phase look wrong."""
    name, peak = f"S({ports[1]},{ports[0]}) of {source}", abs(atom.transmission).max()
    if port_side(ports[0]) == port_side(ports[1]):
        warn(
            f"{name} is a reflection, and is taken as what the atoms pass. A stack needs "
            "transmissive atoms."
        )
    if peak < OPAQUE_BELOW:  # as weak as a cross-polar transmission
        warn(
            f"{name} has a magnitude of at most {peak:.2g}, so these atoms pass next to nothing. "
            "Check ports (atom.ports on the command line), and the units."
        )
    for name, values in atom.settings.items():
        is_hertz = all(isinstance(value, float) and value >= LEAST_HERTZ for value in values)
        if len(atom.settings) > 1 and (is_hertz or Header(name).says("condition")):
            warn(
                f"{name} is taken as a setting, so solvers choose it for each atom. If it is the "
                "frequency, head it as in Freq [GHz]. If it is a condition such as the angle of "
                "incidence, export the states for one value of it."
            )
    # An atom delays a wave, so its phase should rise with frequency.
    phase_steps = np.angle(atom.transmission[:, 1:] * atom.transmission[:, :-1].conj())
    if phase_steps.size and (phase_steps.sum(1) < -1e-3).all() and abs(phase_steps).max() < 1:
        warn(
            "In every state, the atom's phase now falls with the frequency, as if it advanced the "
            f"wave. Unless its ports were de-embedded, set conjugate={not conjugated}."
        )
