"""The tables that a run and a sweep print at their end."""

import math
import os
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from shutil import which

from simtorch.experiments.output.console import for_shell, width, wrapped
from simtorch.runs.folder import RunFolder
from simtorch.runs.recorded import (
    STATE_LAYER,
    creates_energy,
    has_realizations,
    main_rate,
    run_title,
)
from simtorch.runs.results import (
    HOW_TO_ADD_BASELINES,
    Results,
    Row,
    all_means,
    featured_fields,
    lacks_baselines,
    reference_means,
    scheme_means,
)
from simtorch.runs.writing import shortened
from simtorch.solvers.fields import (
    CI95,
    FIELDS,
    OWN_BOUND,
    RATE_UNIT,
    REFERENCES,
    UNDER_ERRORS,
    Field,
    Output,
    fields_among,
    number,
    reference,
)

TIGHT_WITHIN = 1.15  # the paper's bound over the true rate
MOST_POINTS, LONGEST_VALUE = 50, 24  # in a sweep's summary
INTERVAL = "+/- 95%"
ENERGY = (
    "* This stack creates energy, so its rates and its bound are too high. The cure is "
    "hardware.diffraction=band_limited."
)
FURTHER_TABLES = {  # each with its explanation
    Output.FIT_TABLE: (
        "A fit is judged up to a complex factor, and An et al.'s rate lets that factor raise the "
        "signal but not the noise. The true rate is that of the stacks as they are."
    ),
    Output.POWER_TABLE: (
        "dBm spent is the mean total power of the realisations that reached their rates; those "
        "that did not are counted as unreachable. The baselines share out all of power_dbm among "
        "the users."
    ),
    Output.OTHER_TABLE: "",
}


def show(folder: RunFolder, files: dict[str, Path], alone: bool = True) -> None:
    """Print a run's tables, and where its files are.

    A run that is not ``alone`` is a point of a sweep, and leaves the explanations to the summary.
    """
    results = folder.results()
    config = results["config"]
    size = f", {len(folder.channels())} realisations" if has_realizations(config) else ""
    parts = [wrapped(f"{run_title(config)}{size}. Rates are in bit/s/Hz.")]
    parts.append(_rates_table(results, explained=alone))
    parts += map(wrapped, [ENERGY] * (alone and creates_energy(results)) + _caveats(results))
    for kind in _further_tables([results]):
        parts += [_further_table(results, kind), wrapped(FURTHER_TABLES[kind]) * alone]
    if "robustness" in results:
        parts.append(_robustness_table(results))
    if "engines" in results:
        parts.append(_engine_lines(results["engines"]))
    parts.append(locations(folder.path, files))
    _print_paragraphs(parts)


def show_sweep(points: Mapping[str, Results], name: str) -> None:
    """Print one field's mean for each point and scheme, and explain the points' tables.

    Args:
        points: Each point's results, by the name of its folder, such as ``L=2,bits=8``.
        name: The result field to show.
    """
    ordered = sorted(points, key=lambda point: list(map(_rank, _swept_values(point).values())))
    field, runs = FIELDS[name], [points[point] for point in ordered]
    heading = field.axis_label(of_mean=True).replace("$", "") + ", in millions" * field.in_millions
    if widest := max(row.get(name + CI95, 0) for run in runs for row in scheme_means(run).values()):
        heading += f". The schemes' 95% intervals are at most +/- {field.printed(widest)}"
    meanings = _ordered_references({each for run in runs for each in reference_means(run)})
    schemes = dict.fromkeys(scheme for run in runs for scheme in scheme_means(run))
    cells = [_summary_cells(run, field) for run in runs]
    columns = [[each, *(row.get(each, "") for row in cells)] for each in [*schemes, *meanings]]
    parts = ["== Summary ==\n" + wrapped(f"{heading}.")]
    parts += _tables_that_fit(_key_columns(ordered), [c for c in columns if any(c[1:])])
    if len(runs) > MOST_POINTS:
        parts.append(f"simtorch.load_dataframe gives all {len(runs)} points.")
    indent = max(map(len, meanings), default=0) + 2
    lines = (wrapped(each.ljust(indent) + text, " " * indent) for each, text in meanings.items())
    notes = [ENERGY] * any(map(creates_energy, runs))
    notes += [FURTHER_TABLES[kind] for kind in _further_tables(runs)]
    _print_paragraphs([*parts, "\n".join(lines), *map(wrapped, notes)])


def locations(path: Path, files: dict[str, Path], kind: str = "Run folder") -> str:
    """Return lines with a folder, some of its files, and its TensorBoard command."""
    lines = {kind: _relative(path), **{name: _relative(file) for name, file in files.items()}}
    lines["TensorBoard"] = tensorboard_command(path)
    return "\n".join(f"{name + ':':14}{value}" for name, value in lines.items())


def tensorboard_command(path: Path) -> str:
    """Return the command that opens a folder in TensorBoard, even outside the environment."""
    beside = Path(sys.executable).with_name("tensorboard" + ".exe" * (sys.platform == "win32"))
    program = "tensorboard" if which("tensorboard") or not beside.exists() else _relative(beside)
    return for_shell([program, "--logdir", _relative(path)])


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns. In a row that is shorter than the header, the last cell is a note."""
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


def baseline_rows(rates: dict[str, float], mark: str, explained: bool = True) -> list[list[str]]:
    """Return the rows of a ``table`` for the mean rates of bounds and baselines, with meanings.

    ``mark`` follows each rate that depends on the stack.
    """
    return [
        [name, number(rates[name]) + mark * reference(name).needs_stack, meaning * explained]
        for name, meaning in _ordered_references(rates).items()
    ]


def _ordered_references(names: Collection[str]) -> dict[str, str]:
    """Return the one-line meaning of each bound and baseline, with schemes' own bounds first."""
    own = sorted(name for name in names if name.endswith(OWN_BOUND))
    ordered = map(reference, [*own, *(name for name in REFERENCES if name in names)])
    meanings = {each.name: f"{each.kind}: {each.meaning}" for each in ordered}
    if own and "digital" in meanings:
        meanings["digital"] = "upper bound: without a precoder, at power_dbm"
    return meanings


def _print_paragraphs(parts: Sequence[str]) -> None:
    print("\n" + "\n\n".join(filter(None, parts)), flush=True)


def _on_two_lines(title: str, letters: int) -> list[str]:
    """Break a title at a space or after an underscore, if it has more than so many letters."""
    splits = [(title[: at.end()].rstrip(), title[at.end() :]) for at in re.finditer("[ _]", title)]
    is_short_name = " " not in title and len(title) <= 8
    if len(title) <= letters or is_short_name or not splits:
        return [title]
    return list(min(splits, key=lambda lines: max(map(len, lines))))


def _engine_lines(notes: dict[str, str]) -> str:
    schemes = {note: [name for name in notes if notes[name] == note] for note in notes.values()}
    lines = (f"Engine of {', '.join(names)}: {note}." for note, names in schemes.items())
    return "\n".join(map(wrapped, lines))


def _relative(path: Path) -> str:
    absolute = Path(os.path.abspath(path))  # noqa: PTH100 - resolve would follow a venv's link
    return str(
        absolute.relative_to(Path.cwd()) if absolute.is_relative_to(Path.cwd()) else absolute
    )


def _fields_with_values(rows: Mapping[str, Row], output: Output) -> list[Field]:
    return fields_among({key for row in rows.values() for key in row}, output)


def _title(field: Field, results: Results) -> str:
    if field.heading:
        return field.heading.format(**results["config"]["statistical"])
    return f"M{field.unit}" if field.in_millions else field.axis_label(of_mean=False)


def _cell(field: Field, row: Row, suffix: str = "") -> str:
    return field.printed(row[field.name + suffix]) if field.name + suffix in row else ""


def _rates_table(results: Results, explained: bool) -> str:
    config, means, mark = results["config"], scheme_means(results), "*" * creates_energy(results)
    main, is_policy = FIELDS[main_rate(config)], not has_realizations(config)
    shown = _fields_with_values(means, Output.POLICY_TABLE if is_policy else Output.RATES_TABLE)
    others = [field for field in shown if field is not main]
    last = fields_among(["seconds"] if is_policy else ["seconds", "failed"])
    has_states = config["atom"].get("_target_") == STATE_LAYER
    rows = [
        [
            name,
            _cell(main, row) + mark,
            number(round(row[main.name + CI95], 12)),  # where all meet a target, rounding is left
            *(_cell(field, row) + mark * (field.name == UNDER_ERRORS) for field in others),
            "states" if has_states else str(row["bits"] or "cont."),
            *(_cell(field, row) for field in last),
        ]
        for name, row in means.items()
    ]
    first, *rest = (_title(field, results) for field in (main, *others, *last))
    header = ["scheme", first, INTERVAL, *rest[: len(others)], "bits", *rest[len(others) :]]
    return table(header, rows + baseline_rows(reference_means(results), mark, explained))


def _further_tables(runs: Sequence[Results]) -> list[Output]:
    featured = featured_fields(runs)
    return [kind for kind in FURTHER_TABLES if fields_among(featured, kind)]


def _further_table(results: Results, kind: Output) -> str:
    means = {name: row for name, row in scheme_means(results).items() if fields_among(row, kind)}
    columns = [["scheme", *means]]
    for field in _fields_with_values(means, kind):
        for suffix, title in {"": _title(field, results), CI95: INTERVAL}.items():
            if any(cells := [_cell(field, row, suffix) for row in means.values()]):
                columns.append([title, *cells])
    if kind == Output.FIT_TABLE:
        columns.append(["true rate", *(number(row["sum_rate"]) for row in means.values())])
    header, *rows = zip(*columns, strict=True)
    return table(header, rows)


def _caveats(results: Results) -> list[str]:
    """Return what this run's reader must know of missing baselines and of the paper's bound."""
    config = results["config"]
    notes = [f"This folder has no digital baselines. {HOW_TO_ADD_BASELINES}"]
    notes *= lacks_baselines(results)
    if has_realizations(config):
        return notes
    sampled = any(means["min_rate_ci95"] for means in results["schemes"].values())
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
    return notes


def _robustness_table(results: Results) -> str:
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


def _summary_cells(results: Results, field: Field) -> dict[str, str]:
    mark = "*" * (field.unit == RATE_UNIT and creates_energy(results))
    rows = {name: row for name, row in all_means(results).items() if field.name in row}
    return {n: _cell(field, row) + mark * reference(n).needs_stack for n, row in rows.items()}


def _swept_values(point: str) -> dict[str, str]:
    """Return the keys and values, as the user typed them, in a folder name like ``L=2,bits=8``."""
    values = dict(part.partition("=")[::2] for part in point.split(","))
    return values if all(values.values()) else {"point": point}


def _rank(value: str) -> tuple[float, str]:
    try:
        return float(value), ""
    except ValueError:
        return math.inf, value


def _key_columns(points: Sequence[str]) -> list[list[str]]:
    """Return a column for each swept key: its name, and then its value at each point."""
    values = [_swept_values(point) for point in points]
    keys = dict.fromkeys(key for point in values for key in point)
    return [
        [key, *(shortened(point.get(key, ""), LONGEST_VALUE) for point in values)] for key in keys
    ]


def _tables_that_fit(keys: list[list[str]], columns: list[list[str]]) -> Iterator[str]:
    """Yield the columns, each with its title first, as one table or as several that fit.

    Every table starts with the ``keys``. Of too many rows, those in the middle are left out.
    """

    def as_table(chosen: list[list[str]]) -> str:
        header, *rows = zip(*keys, *chosen, strict=True)
        if len(rows) > MOST_POINTS:
            rows[MOST_POINTS // 2 : -MOST_POINTS // 2] = [("...",) * len(header)]
        return table(header, rows)

    taken: list[list[str]] = []
    for column in columns:
        if taken and max(map(len, as_table([*taken, column]).splitlines())) > width():
            yield as_table(taken)
            taken = []
        taken.append(column)
    yield as_table(taken)
