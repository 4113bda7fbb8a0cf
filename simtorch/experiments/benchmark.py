"""``simtorch benchmark``: rate against time, for trained networks and ``joint`` at each effort."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, check_integer
from simtorch.experiments.output import report
from simtorch.experiments.output.console import wrapped
from simtorch.experiments.reopen import StoredRun
from simtorch.experiments.trained import Trained, load_scheme
from simtorch.kernels import threads
from simtorch.learning.scheme import Network, achieved_rates, as_scheme
from simtorch.nn.imperfections import Errors
from simtorch.nn.stack import SIMStack
from simtorch.nn.topology import Topology
from simtorch.plot.figures import save_rate_against_time
from simtorch.plot.labels import panel_label
from simtorch.progress import meter
from simtorch.runs.opened import Run
from simtorch.runs.recorded import creates_energy, run_title
from simtorch.runs.writing import write_csv
from simtorch.search.plan import LEAST_EFFORT
from simtorch.solvers import Solution, solve
from simtorch.solvers.fields import confidence, number
from simtorch.solvers.goal_schemes import Joint
from simtorch.solvers.problem import Link
from simtorch.solvers.scheme import Scheme

EFFORTS = LEAST_EFFORT, 0.015, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2, 0.3, 0.5, 1.0, 2.0, 4.0
REPEATS, TURNS = 3, 3
TIMES = {"seconds_per_channel": "ms each in a batch", "seconds_for_one_channel": "ms for one alone"}
COLUMNS = "effort", "min_rate", "min_rate_ci95", *TIMES
SAME_IN_ALL = "power_dbm", "noise_dbm", "gain_dbi", "bits"

Row = dict[str, float]


@dataclass(frozen=True)
class Timer:
    """Times whole calls of ``solve`` on fixed channels, with their powers and their scoring.

    With ``errors``, the network and ``joint`` design for them, and their rates are under them.
    """

    stack: SIMStack
    channels: Tensor
    link: Link
    bits: int | None
    errors: Errors | None
    seed: int
    chunk_size: int | None = None

    def network(self, network: Network) -> Row:
        """Return the network's mean rate and its times."""
        return self.measure(as_scheme(network, errors=self.errors))

    def joint(self, effort: float) -> Row:
        """Return those of the solver."""
        return {"effort": effort} | self.measure(Joint(effort=effort, errors=self.errors))

    def measure(self, scheme: Scheme, repeats: int = REPEATS) -> Row:
        """Return a scheme's mean rate, and the least times of so many calls."""
        together, solution = self._quickest(scheme, self.channels, repeats)
        rates = achieved_rates(solution)
        return {
            "min_rate": float(rates.mean()),
            "min_rate_ci95": confidence(rates),
            "seconds_per_channel": together / len(rates),
            "seconds_for_one_channel": self._quickest(scheme, self.channels[:1], repeats)[0],
        }

    def _quickest(self, scheme: Scheme, channels: Tensor, repeats: int) -> tuple[float, Solution]:
        keys: dict[str, Any] = {"bits": self.bits, "seed": self.seed, "chunk_size": self.chunk_size}
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            solution = solve(self.stack, channels, scheme, **keys, **vars(self.link))
            times.append(time.perf_counter() - start)
        return min(times), solution


def benchmark(paths: Sequence[Path], out: Path | None, count: int, trust: Collection[str]) -> None:
    """Write benchmark.csv, .png and .pdf, for these folders' networks on ``count`` threads."""
    torch.set_num_threads(check_integer("--threads", count))
    runs = [StoredRun(path).opened(trust) for path in paths]
    schemes = [load_scheme(path, trust=trust) for path in paths]
    (out := out or paths[0].expanduser()).mkdir(parents=True, exist_ok=True)
    first, config = runs[0], runs[0].config
    link = Link(config["power_dbm"], config["noise_dbm"], config["gain_dbi"])
    networks = {}
    for name, run, scheme in zip(_names(runs), runs, schemes, strict=True):
        assert isinstance(scheme, Trained)
        scheme.check(Topology((first.stack,)))
        _check_same_test(first, run)
        networks[name] = scheme.network(first.stack, link.snr, config["bits"])
    timer = Timer(first.stack, first.channels, link, config["bits"], _errors(first), config["seed"])
    measures = [(name, partial(timer.network, network)) for name, network in networks.items()]
    measures += [("joint", partial(timer.joint, effort)) for effort in EFFORTS]
    with threads.using(count):
        rows = _in_turns(measures)

    stem, too_high = out / "benchmark", creates_energy(first.results)
    cells = ([name, *(row.get(key, "") for key in COLUMNS)] for name, row in rows)
    write_csv(stem.with_suffix(".csv"), ["scheme", *COLUMNS], cells)
    bits = panel_label("bits", config["bits"]).lower()
    title = f"{run_title(config)}, {bits}, {count} thread{'s' * (count > 1)}"
    title += ", under errors" * bool(timer.errors)
    save_rate_against_time(rows, len(first.channels), title, too_high, stem)
    parts = [wrapped(f"{title}, on {len(first.channels)} channels. Rates are in bit/s/Hz.")]
    parts += [time_table(rows, "*" * too_high), *[wrapped(report.ENERGY)] * too_high]
    print("\n" + "\n\n".join(parts), end="\n\n")
    print(*(stem.with_suffix(suffix) for suffix in (".csv", ".png", ".pdf")), sep="\n")


def time_table(rows: Sequence[tuple[str, Row]], mark: str) -> str:
    """Return a table of each named row's rate and times. ``mark`` follows each rate."""
    times, lines = [key for key in TIMES if key in rows[0][1]], []
    for name, row in rows:
        effort = f", effort={row['effort']:g}" if "effort" in row else ""
        others = [row["min_rate_ci95"], *(1e3 * row[key] for key in times)]
        lines.append([name + effort, number(row["min_rate"]) + mark, *map(number, others)])
    return report.table(["scheme", "min rate", "+/- 95%", *(TIMES[key] for key in times)], lines)


def _in_turns(measures: Sequence[tuple[str, Callable[[], Row]]]) -> list[tuple[str, Row]]:
    """Return each one's least times over several turns, so that a slow spell biases none."""
    found: list[list[Row]] = [[] for _ in measures]
    with meter() as show:
        for done, (index, (name, measure)) in enumerate([*enumerate(measures)] * TURNS):
            show(name, done / (TURNS * len(measures)))
            found[index].append(measure())
    least = (own[0] | {key: min(row[key] for row in own) for key in TIMES} for own in found)
    return [(name, row) for (name, _), row in zip(measures, least, strict=True)]


def _names(runs: Sequence[Run]) -> list[str]:
    """Return the models' classes, and where those are the same also their folders."""
    kinds = [run.config["learn"]["model"]["_target_"].rpartition(".")[2] for run in runs]
    pairs = zip(kinds, runs, strict=True)
    return [kind if kinds.count(kind) == 1 else f"{kind} in {run.folder}" for kind, run in pairs]


def _errors(run: Run) -> Errors | None:
    return Errors(**run.config["errors"]) if run.config["learn"].get("errors") else None


def _check_same_test(first: Run, other: Run) -> None:
    differing = [key for key in SAME_IN_ALL if first.config[key] != other.config[key]]
    differing += ["errors"] * (_errors(first) != _errors(other))
    ours, theirs = first.channels, other.channels
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=1e-6, atol=0):
        differing.append("the test channels")
    if differing:
        raise InputError(
            f"{first.folder} and {other.folder} differ in {' and '.join(differing)}, so their "
            "networks cannot share a benchmark. Give each alone, or train with the same keys."
        )
