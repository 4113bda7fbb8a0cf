"""What a run prints at its end."""

import os
import sys
import textwrap
from collections.abc import Callable, Sequence
from itertools import count, zip_longest
from pathlib import Path
from shutil import which
from typing import Any

from simtorch.experiments.output.console import for_shell, width, wrapped
from simtorch.runs.atom import STATE_LAYER
from simtorch.runs.folder import RunFolder
from simtorch.runs.passivity import creates_energy
from simtorch.runs.rows import (
    HOW_TO_ADD,
    MEANINGS,
    MIMO_MEANINGS,
    OF_A_FIT,
    OWN_BOUND,
    UNDER_ERRORS,
    compared,
    figures_of,
    number,
    telling_figures,
)
from simtorch.runs.system import described, has_realizations, headline, subcarriers
from simtorch.solvers.baselines import WITHOUT_STACK

TIGHT_WITHIN = 1.15
PRECODERS = {
    "instantaneous": "with the optimal linear precoder for each realisation",
    "band": "with optimised powers and a linear precoder for each subcarrier",
    "statistical": "with one optimised precoder for all fading",
}
TIME_DIVISION = (
    "time_division gives each user the whole power for 1/K of every fading block, and assumes that "
    "the stack switches phases between slots at no cost."
)
ENERGY = (
    "* This stack creates energy, so its rates and its bound are too high. The cure is "
    "hardware.diffraction=band_limited."
)
FREE_GAIN = (
    "A fit is judged up to a complex factor, and An et al.'s rate lets that factor raise the "
    "signal but not the noise. The true rate is that of the stacks as they are."
)
SPENDING = (
    "dBm spent is the mean total power of the realisations that reached their rates; those that "
    "did not are counted as unreachable. The baselines share out all of power_dbm among the users."
)


def show(folder: RunFolder, files: dict[str, Path]) -> None:
    """Prints the folder's table, and where to find the rest."""
    results = folder.results()
    config = results["config"]
    size = f", {len(folder.channels())} realisations" if has_realizations(config) else ""
    heading = f"{described(config)}{size}. Rates are in bit/s/Hz."
    parts = [wrapped(heading), _schemes(results), *map(wrapped, _notes(results))]
    if "nmse" in (telling := telling_figures([results])):
        parts += [_fits(results), wrapped(FREE_GAIN)]
    if set(telling) - {headline(config), UNDER_ERRORS, "nmse"}:
        parts += [_spending(results), wrapped(SPENDING)]
    if "robustness" in results:
        parts.append(_robustness(results))
    if "engines" in results:
        parts.append(_engines(results["engines"]))
    parts.append(locations(folder.path, files))
    print("\n" + "\n\n".join(parts), flush=True)


def locations(path: Path, files: dict[str, Path], kind: str = "Run folder") -> str:
    """The folder, some of its files, and the command that opens it in TensorBoard."""
    lines = {kind: _short(path), **{name: _short(file) for name, file in files.items()}}
    lines["TensorBoard"] = tensorboard_command(path)
    return "\n".join(f"{name + ':':14}{value}" for name, value in lines.items())


def tensorboard_command(path: Path) -> str:
    """As the user can type it, also without the environment active."""
    beside = Path(sys.executable).with_name("tensorboard" + ".exe" * (sys.platform == "win32"))
    program = "tensorboard" if which("tensorboard") or not beside.exists() else _short(beside)
    return for_shell([program, "--logdir", _short(path)])


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns. A row that is shorter than the header ends in a remark."""
    cells = [row if len(row) == len(header) else row[:-1] for row in rows]
    needed = [max(len(row[i]) for row in cells if i < len(row)) for i in range(len(header))]
    titles = [[title] for title in header]
    if sum(map(max, needed, map(len, header))) + 2 * len(header) - 2 > width():
        titles = list(map(_on_two_lines, header, needed))
    widths = [max(own, *map(len, title)) for own, title in zip(needed, titles, strict=True)]

    def aligned(row: Sequence[str]) -> str:
        numbers = (cell.rjust(own) for cell, own in zip(row[1:], widths[1:], strict=False))
        return "  ".join([row[0].ljust(widths[0]), *numbers])

    above = [aligned(line) for line in zip_longest(*map(reversed, titles), fillvalue="")][::-1]
    lines = [*above, "-" * len(above[-1])]
    for row, line in zip(rows, map(aligned, cells), strict=True):
        remarked = wrapped(f"{line}  {row[-1]}", " " * (len(line) + 2))
        lines.append(line if len(row) == len(header) else remarked)
    return "\n".join(line.rstrip() for line in lines)


def baseline_rows(rates: dict[str, float], mark: str) -> list[list[str]]:
    """For a ``table``: each bound's or baseline's rate, and what it is.

    Those that depend on the stack get its ``mark``.
    """
    own = [name for name in rates if name.endswith(OWN_BOUND)]
    notes = {name: f"upper bound for {name.removesuffix(OWN_BOUND)}" for name in own}
    notes |= MEANINGS | MIMO_MEANINGS
    if own:
        notes["digital"] = "upper bound without a precoder, at power_dbm"
    return [
        [name, number(rates[name]) + mark * (name not in WITHOUT_STACK), note]
        for name, note in notes.items()
        if name in rates
    ]


def _on_two_lines(title: str, room: int) -> list[str]:
    tries = (textwrap.wrap(title, letters, break_long_words=False) for letters in count(room or 1))
    return next(lines for lines in tries if len(lines) <= 2)


def _engines(notes: dict[str, str]) -> str:
    schemes = {note: [name for name in notes if notes[name] == note] for note in notes.values()}
    lines = (f"Engine of {', '.join(names)}: {note}." for note, names in schemes.items())
    return "\n".join(map(wrapped, lines))


def _digital_note(kind: str) -> str:
    return (
        f"The digital antennas stand in the last layer's plane, {PRECODERS[kind]}. full_digital "
        "sees the channels of all M atoms, and no_stack those of the N nearest to the antennas."
    )


def _short(path: Path) -> str:
    absolute = Path(os.path.abspath(path))  # noqa: PTH100 - resolve would follow a venv's link
    return str(
        absolute.relative_to(Path.cwd()) if absolute.is_relative_to(Path.cwd()) else absolute
    )


def _schemes(results: dict[str, Any]) -> str:
    config = results["config"]
    first, second = sorted(("min_rate", "sum_rate"), key=lambda rate: rate != headline(config))
    header = [name.replace("_", " ") for name in ("scheme", first, "+/- 95%", second)]
    header += ["Jain", "bits", "seconds"]
    if statistical := config["mode"] == "statistical":
        levels = config["statistical"]
        header[3:5] = [
            "paper's bound",
            f"P(min < {levels['target_rate']:g})",
            f"{levels['outage_level']:.0%} outage rate",
        ]
    else:
        header.append("failed")
    header[3:3] = ["under errors"] * ("robustness" in results)
    mark, has_states = "*" * creates_energy(results), config["atom"].get("_target_") == STATE_LAYER
    rows, (schemes, others) = [], compared(results)
    for name, scheme in schemes.items():
        figures = figures_of(results, scheme)
        error = round(figures[f"{first}_ci95"], 12)  # where all meet a target, rounding is left
        middle = [number(figures[second]), number(figures["fairness"]["jain"])]
        if statistical:
            keys = ("upper_bound", "outage_probability", "outage_rate")
            middle = [number(figures[key]) if key in figures else "" for key in keys]
        middle[:0] = [number(figures[UNDER_ERRORS]) + mark] if UNDER_ERRORS in figures else []
        rows.append(
            [name, number(figures[first]) + mark, number(error), *middle]
            + [
                "states" if has_states else str(figures["bits"] or "cont."),
                f"{figures['seconds']:.1f}",
            ]
            + ([] if statistical else [str(figures["failed"])])
        )
    return table(header, rows + baseline_rows(others, mark))


def _fits(results: dict[str, Any]) -> str:
    rows = [
        [name, *(number(own[key]) for key in (*OF_A_FIT, "sum_rate"))]
        for name, own in results["schemes"].items()
        if "nmse" in own
    ]
    return table(["scheme", "NMSE", "rate with free gain", "that gain (dB)", "true rate"], rows)


def _spending(results: dict[str, Any]) -> str:
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "spent_dbm": ("dBm spent", "{:.2f}".format),
        "spent_dbm_ci95": ("+/- 95%", "{:.2f}".format),
        "unreachable": ("unreachable", str),
    }
    if "bits_per_joule" in telling_figures([results]):
        columns["bits_per_joule"] = "Mbit/J", lambda value: number(value / 1e6)
        columns["bits_per_joule_ci95"] = "+/- 95%", lambda value: number(value / 1e6)
    rows = [
        [name, *(text(own[key]) if key in own else "" for key, (_, text) in columns.items())]
        for name, own in results["schemes"].items()
    ]
    return table(["scheme", *(title for title, _ in columns.values())], rows)


def _notes(results: dict[str, Any]) -> list[str]:
    config = results["config"]
    absent = f"This folder has no digital baselines. {HOW_TO_ADD}"
    kind = "band" if subcarriers(config) > 1 else config["mode"]
    notes = [_digital_note(kind) if "no_stack" in results["references"] else absent]
    notes = [ENERGY] * creates_energy(results) + notes * (config["mode"] != "mimo")
    if config["mode"] != "statistical":
        return notes
    sampled = any(figures["min_rate_ci95"] for figures in results["schemes"].values())
    sampled |= config["channel"]["file"] is not None
    if sampled:
        notes.append(
            "This fading is not zero-mean Gaussian, so policies were optimised on samples and "
            "scored on others. The paper's bound assumes such fading, and need not hold here."
        )
    elif (true_rate := results["schemes"].get("gp_gd", {}).get("min_rate", 0)) > 0:
        ratio = results["bounds"]["paper"] / true_rate
        verdict = "tight" if ratio < TIGHT_WITHIN else "not tight"
        notes.append(
            f"The paper's bound is {verdict} here: {ratio:.3g} times gp_gd's true rate. It leaves "
            "out interference, so it is tight only at powers so low that noise dominates."
        )
    return [*notes, TIME_DIVISION]


def _robustness(results: dict[str, Any]) -> str:
    errors = results["config"]["errors"]
    titles = {
        "phase_errors": f"{errors['phase_std_deg']:g} deg phase error",
        "dead_atoms": f"{100 * errors['dead_fraction']:g}% dead atoms",
        "estimation_error": f"{errors['estimation_nmse_db'] or 0:g} dB CSI error",
        "all": "all together",
    }
    kinds, mark = list(next(iter(results["robustness"].values()))), "*" * creates_energy(results)
    rows = [
        [
            name + mark,
            number(results["schemes"][name]["min_rate"]),
            *(number(under[kind]) for kind in kinds),
        ]
        for name, under in results["robustness"].items()
    ]
    return table(["min rate with", "no errors", *(titles[kind] for kind in kinds)], rows)
