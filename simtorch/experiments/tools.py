"""``simtorch COMMAND``: the entry point, and the commands that take flags and no Hydra config."""

import argparse
import sys
from pathlib import Path
from typing import Any

import simtorch
from simtorch.experiments import cli, paper
from simtorch.experiments.benchmark import benchmark
from simtorch.experiments.config.schema import FigureConfig
from simtorch.experiments.gather import gather
from simtorch.experiments.merge import merge
from simtorch.experiments.output.console import notices, plain_errors
from simtorch.experiments.reopen import StoredRun
from simtorch.runs.export import export

HYDRA_COMMANDS = {  # with their lines in --help
    "train": "Optimises and stores solutions.",
    "evaluate": "Compares solutions with the benchmarks and bounds.",
    "learn": "Trains a network from channels to phases.",
}


def main() -> None:
    """Run the command that the arguments name."""
    if len(sys.argv) > 1 and sys.argv[1] in HYDRA_COMMANDS:
        cli.launch(sys.argv.pop(1))
        return
    arguments = _parser().parse_args()
    elsewhere = (
        "give another folder with --out" if "out" in arguments else "work on a copy of the folder"
    )
    with plain_errors(elsewhere), notices():
        arguments.action(arguments)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="simtorch", description=simtorch.__doc__)
    parser.add_argument("--version", action="version", version=simtorch.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in HYDRA_COMMANDS.items():
        commands.add_parser(name, help=summary)

    command = commands.add_parser("gather", help="Collects a sweep or a run into a CSV and a plot.")
    command.add_argument("sweep", type=Path, help="the folder of the sweep or the run")
    command.add_argument("--x", help="the key or result along x; step for convergence; or cdf")
    command.add_argument("--y", nargs="+", help="the columns to draw")
    command.add_argument("--log-y", action="store_true", help="use a logarithmic y axis")
    command.add_argument("--name", default=FigureConfig.name, help="of the files that are written")
    for flag, value in {"--labels": "TEXT", "--colors": "COLOUR"}.items():
        pairs: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
        command.add_argument(flag, type=_scheme_and_value, metavar=f"SCHEME={value}", **pairs)
    command.add_argument("--order", nargs="+", metavar="SCHEME", help="those that come first")
    command.add_argument("--schemes", nargs="+", metavar="SCHEME", help="the only lines to draw")
    command.add_argument("--no-references", action="store_true", help="no bounds or baselines")
    command.set_defaults(action=_gather)

    command = commands.add_parser("merge", help="Joins the shards of a run.")
    command.add_argument("shards", type=Path, nargs="+", help="their folders, or their sweep's")
    command.add_argument("--out", type=Path, required=True, help="the run folder to make")
    command.set_defaults(action=lambda given: merge(given.shards, given.out))

    command = commands.add_parser("export", help="Writes a run as .mat and CSV.")
    command.add_argument("run", type=Path, help="the run's folder")
    command.add_argument("--out", type=Path, help="the folder to write to (default: RUN/export)")
    command.add_argument("--format", nargs="+", choices=["mat", "csv"], default=["mat", "csv"])
    command.set_defaults(action=_export)

    command = commands.add_parser("benchmark", help="Draws rate against time for trained networks.")
    command.add_argument("runs", type=Path, nargs="+", help="folders of simtorch learn")
    command.add_argument("--out", type=Path, help="the folder to write to (default: the first)")
    command.add_argument("--threads", type=int, default=1, help="for all schemes (default: 1)")
    command.add_argument("--trust", nargs="+", default=[], metavar="NAME", help="your own classes")
    command.set_defaults(action=lambda g: benchmark(g.runs, g.out, g.threads, g.trust))

    command = commands.add_parser("figures", help="Regenerates the paper's figures and claims.")
    command.add_argument("overrides", nargs="*", help="config keys for every run, as in seed=1")
    command.add_argument("--quick", action="store_true", help="use few realisations and steps")
    command.add_argument(
        "--only", action="append", default=[], metavar="NAME", help=", ".join(paper.figure_names())
    )
    command.add_argument(
        "--out", type=Path, help="default: outputs/figures, or outputs/figures-quick"
    )
    command.add_argument("--page", type=Path, help="a Markdown page whose claims table to replace")
    command.set_defaults(action=_figures)
    return parser


def _scheme_and_value(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} needs a scheme before it, as in joint={text}")
    return name, value


def _export(given: argparse.Namespace) -> None:
    StoredRun(given.run).warn_of_damage()
    print(*export(given.run, given.out, given.format), sep="\n")


def _gather(given: argparse.Namespace) -> None:
    styling = {"labels": dict(given.labels), "colors": dict(given.colors), "order": given.order}
    styling["only"] = given.schemes and {"scheme": given.schemes}
    styling["references"] = not given.no_references
    stem, _ = gather(
        given.sweep, FigureConfig(given.name, given.x, given.y, given.log_y, **styling)
    )
    print(*(f"{stem}.{suffix}" for suffix in ("csv", "png", "pdf")), sep="\n")


def _figures(given: argparse.Namespace) -> None:
    out = given.out or Path("outputs", "figures-quick" if given.quick else "figures")
    paper.make_figures(out, given.only, [*(paper.QUICK if given.quick else ()), *given.overrides])
    if all((out / f"{name}.csv").exists() for name in paper.figure_names()):
        paper.write_claims(out, given.page)
    print(f"\nThe figures are in {out}.")
