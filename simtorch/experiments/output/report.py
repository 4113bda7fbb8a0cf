"""The tables that a run and a sweep print at their end."""

import math
import os
import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from pathlib import Path
from shutil import which

from simtorch.experiments.output.console import for_shell, width, wrapped
from simtorch.runs.folder import RunFolder
from simtorch.runs.recorded import (
    STATE_LAYER,
    creates_energy,
    goals,
    has_realizations,
    main_rate,
    run_title,
)
from simtorch.runs.results import (
    HOW_TO_ADD_BASELINES,
    OWN_RATES,
    WITHOUT_PHASES,
    Results,
    Row,
    all_means,
    featured_fields,
    lacks_baselines,
    reference_means,
    run_fields,
    scheme_means,
)
from simtorch.runs.writing import shortened
from simtorch.solvers.fields import (
    CI95,
    FIELDS,
    OWN_BOUND,
    RATE_UNIT,
    RATES,
    REFERENCES,
    Field,
    Output,
    field_named,
    number,
    reference,
)

TIGHT_WITHIN = 1.15  # the paper's bound over the true rate
MOST_POINTS, LONGEST_VALUE = 50, 24  # in a sweep's summary
ENERGY = (
    "* This stack creates energy, so its rates and its bound are too high. The cure is "
    "hardware.diffraction=band_limited, or passive hardware.networks."
)
OWN = " (own)"
OWN_FORMULA = (
    "(own) These rates are by the scheme's own formula. simtorch cannot check them, and its upper "
    "bounds need not hold for them."
)
FURTHER_TABLES = {  # each with its explanation
    Output.PILOT_TABLE: (
        "The schemes saw only the estimate, and are scored on the true channels. The net rates "
        "leave out the pilots' share of pilots.coherence_symbols, and the others do not. The NMSE "
        "is the weakest user's. Bounds and baselines know the channels, and send no pilots."
    ),
    Output.FIT_TABLE: (
        "A fit is judged up to a complex factor, and An et al.'s rate lets that factor raise the "
        "signal but not the noise. The sum rate above is that of the stacks as they are."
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
    mark, tables = "*" * creates_energy(results), [_rate_tables(results, alone)]
    lead = field_named(featured_fields([results])[0])
    for kind in _further_tables([results]):
        names, *columns = map(list, zip(*_scheme_lines(results, kind, mark), strict=True))
        own = [*_tables_that_fit([names], columns), wrapped(FURTHER_TABLES[kind]) * alone]
        tables.insert(0 if kind in lead.outputs else len(tables), own)
    parts += chain(*tables)
    if results.get("robustness"):
        parts.append(_robustness_table(results, mark))
    if "engines" in results:
        parts.append(_engine_lines(results["engines"]))
    parts.append(locations(folder.path, files))
    _print_paragraphs(parts)


def show_sweep(points: Mapping[str, Results], name: str) -> None:
    """Print the named field's mean for each point and scheme, and explain the points' tables.

    ``points`` has each point's results by the name of its folder, such as ``L=2,bits=8``.
    """
    swept = {point: _swept_values(point) for point in points}
    ordered = sorted(points, key=lambda point: list(map(_rank, swept[point].values())))
    field, runs = field_named(name), [points[point] for point in ordered]
    heading = field.axis_label(of_mean=True).replace("$", "")
    if widest := max(row.get(name + CI95, 0) for run in runs for row in scheme_means(run).values()):
        heading += f". The schemes' 95% intervals are at most +/- {field.printed(widest)}"
    names = {each for run in runs for each in reference_means(run) if reference(each).rate == name}
    meanings, cells = _ordered_references(names), [_summary_cells(run, field) for run in runs]
    titles = {n: _title(n, row) for run in runs for n, row in scheme_means(run).items()}
    titles |= {each: each for each in meanings}
    columns = [[title, *(row.get(each, "") for row in cells)] for each, title in titles.items()]
    keys = [
        [key, *(shortened(swept[point].get(key, ""), LONGEST_VALUE) for point in ordered)]
        for key in dict.fromkeys(key for point in ordered for key in swept[point])
    ]
    parts = ["== Summary ==\n" + wrapped(f"{heading}.")]
    parts += _tables_that_fit(keys, [c for c in columns if any(c[1:])])
    if len(runs) > MOST_POINTS:
        parts.append(f"simtorch.load_dataframe gives all {len(runs)} points.")
    notes = [ENERGY] * any(map(creates_energy, runs))
    rows = {point: scheme_means(points[point]).values() for point in ordered}
    if missed := [point for point in rows if any(row.get("unreachable") for row in rows[point])]:
        listed = shortened("; ".join(missed), 5 * LONGEST_VALUE)
        notes.append(f"Some realisations did not reach their rates, at {listed}.")
    notes += [OWN_FORMULA] * any(title.endswith(OWN) for title in titles.values())
    notes += [FURTHER_TABLES[kind] for kind in _further_tables(runs)]
    _print_paragraphs([*parts, _explained(meanings), *map(wrapped, notes)])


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


def _rate_tables(results: Results, explained: bool) -> list[str]:
    """Return the schemes' rates, the references of each rate that is pursued, and the caveats."""
    config, mark = results["config"], "*" * creates_energy(results)
    kind = Output.RATES_TABLE if has_realizations(config) else Output.POLICY_TABLE
    header, *rows = _scheme_lines(results, kind, mark)
    tables, means = [(header, rows)], reference_means(results).items()
    for rate in (name for name in goals(config, results["schemes"]) if name in RATES):
        own = {name: mean for name, mean in means if reference(name).rate == rate}
        if own and FIELDS[rate].heading != header[1]:
            tables.append((["reference", str(FIELDS[rate].heading)], []))
        tables[-1][1].extend(_baseline_rows(own, mark, explained))
    notes = [ENERGY] * bool(mark) + [OWN_FORMULA] * any(row[0].endswith(OWN) for row in rows)
    remarks = map(wrapped, notes * explained + _caveats(results))
    return [*(table(*each) for each in tables), *remarks]


def _title(scheme: str, means: Row) -> str:
    return scheme + OWN * bool(means.get(OWN_RATES))


def _baseline_rows(rates: dict[str, float], mark: str, explained: bool = True) -> list[list[str]]:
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


def _explained(meanings: dict[str, str]) -> str:
    indent = max(map(len, meanings), default=0) + 2
    lines = (wrapped(name.ljust(indent) + text, " " * indent) for name, text in meanings.items())
    return "\n".join(lines)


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
    here = Path.cwd()
    return str(absolute.relative_to(here) if absolute.is_relative_to(here) else absolute)


def _cell(field: Field, row: Row, mark: str) -> str:
    """Return a row's mean of a field, if it has one. ``mark`` follows a rate."""
    if field.name not in row or (field.name == "bits" and row.get(WITHOUT_PHASES)):
        return ""
    return field.printed(row[field.name]) + mark * (field.unit == RATE_UNIT)


def _scheme_lines(results: Results, kind: Output, mark: str) -> list[Sequence[str]]:
    """Return the header of one kind of table, and a row for each scheme that has its fields."""
    config, main = results["config"], main_rate(results["config"], results["schemes"])
    every, featured = run_fields([results], kind), featured_fields([results])
    every |= {main: FIELDS[main]} if kind is Output.POLICY_TABLE else {}
    means = {name: row for name, row in scheme_means(results).items() if every.keys() & row}
    if config["atom"].get("_target_") == STATE_LAYER:
        means = {name: row | {"bits": "states"} for name, row in means.items()}
    columns, rows = [["scheme", *map(_title, means, means.values())]], means.values()
    fields = [field for name, field in every.items() if any(name in row for row in rows)]
    for field in sorted(fields, key=lambda each: each.name not in (main, featured[0])):
        title = field.heading or field.axis_label()
        title = title.format(**config["statistical"]) if field.per == "policy" else title
        columns.append([title, *(_cell(field, row, mark) for row in rows)])
        key = field.name + CI95
        if (field.name == main or kind in FURTHER_TABLES) and any(key in row for row in rows):
            # Where all realisations meet a target, the interval is only rounding.
            cells = (field.printed(round(row[key], 12)) if key in row else "" for row in rows)
            columns.append(["+/- 95%", *cells])
    return list(zip(*columns, strict=True))


def _further_tables(runs: Sequence[Results]) -> list[Output]:
    featured = featured_fields(runs)
    return [kind for kind in FURTHER_TABLES if run_fields(runs, kind).keys() & featured]


def _caveats(results: Results) -> list[str]:
    """Return what this run's reader must know of missing baselines and of the paper's bound."""
    config = results["config"]
    notes = [f"This folder has no digital baselines. {HOW_TO_ADD_BASELINES}"]
    notes *= lacks_baselines(results)
    if has_realizations(config):
        return notes
    ours = (means for means in results["schemes"].values() if not means.get(OWN_RATES))
    sampled = any(means["min_rate_ci95"] for means in ours)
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


def _robustness_table(results: Results, mark: str) -> str:
    errors = results["config"]["errors"]
    titles = {
        "phase_errors": f"{errors['phase_std_deg']:g} deg phase error",
        "dead_atoms": f"{100 * errors['dead_fraction']:g}% dead atoms",
        "estimation_error": f"{errors['estimation_nmse_db'] or 0:g} dB CSI error",
        "all": "all together",
    }
    rows = []
    for name, under in results["robustness"].items():
        rates = results["schemes"][name]["min_rate"], *under.values()
        rows.append([name + mark, *map(number, rates)])
    kinds = next(iter(results["robustness"].values()))
    return table(["min rate with", "no errors", *(titles[kind] for kind in kinds)], rows)


def _summary_cells(results: Results, field: Field) -> dict[str, str]:
    mark, rows = "*" * creates_energy(results), all_means(results).items()
    return {name: _cell(field, row, mark * reference(name).needs_stack) for name, row in rows}


def _swept_values(point: str) -> dict[str, str]:
    """Return the keys and values, as the user typed them, in a folder name like ``L=2,bits=8``."""
    values = dict(part.partition("=")[::2] for part in point.split(","))
    return values if all(values.values()) else {"point": point}


def _rank(value: str) -> tuple[float, str]:
    try:
        return float(value), ""
    except ValueError:
        return math.inf, value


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
