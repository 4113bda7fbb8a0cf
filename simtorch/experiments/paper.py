"""``simtorch figures``: regenerating the paper's figures, and checking its claims against them."""

import csv
import os
import re
import subprocess
import sys
from collections.abc import Collection, Iterator, Sequence
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import yaml

from simtorch.errors import InputError, check_choice
from simtorch.experiments.config.defaults import CONF
from simtorch.experiments.user_code import use_safe_path_in_subprocesses
from simtorch.runs.writing import copy_file, refuse_links, write_text

QUICK = (
    *("realizations=12", "effort=0.1"),
    *("solvers.gp_gda.rounds=2", "solvers.gp_gda.steps=30"),
    *("solvers.gp_gd.rounds=2", "solvers.gp_gd.steps=30"),
)
SUFFIXES = (".png", ".pdf", ".csv")
AGREES_WITHIN = 1.2  # a factor between the paper's number and ours
VERDICTS: dict[bool | str, str] = {True: "yes", False: "**no**"}
MARKERS = re.compile(r"(<!-- claims -->\n).*(<!-- /claims -->)", re.DOTALL)
BASELINES = {
    "equal_random": "equal power + random",
    "gp_random": "GP + random",
    "equal_gda": "equal power + GDA",
}

Claim = tuple[int, str, str, str, str]  # figure, claim, the paper's value, ours, verdict


def figure_names() -> list[str]:
    """Return the names of the figures' experiment files, in the paper's order."""
    names = [path.stem for path in (CONF / "experiment").glob("fig*.yaml")]
    return sorted(names, key=lambda name: int(name.removeprefix("fig").partition("_")[0]))


def make_figures(out: Path, names: Sequence[str], overrides: Sequence[str]) -> None:
    """Run or resume each figure's sweep under ``out``, and copy the figure's files into ``out``."""
    names = [check_choice("figure", name, figure_names()) for name in names] or figure_names()
    parallel = find_spec("hydra_plugins") and find_spec("hydra_plugins.hydra_joblib_launcher")
    if parallel and not any(override.startswith("hydra/launcher") for override in overrides):
        overrides = ["hydra/launcher=joblib", *overrides]
    use_safe_path_in_subprocesses()
    refuse_links(out, ["runs"], deep=False)
    failed = []
    for name in names:
        figure = yaml.safe_load((CONF / "experiment" / f"{name}.yaml").read_text("utf-8"))["figure"]
        runs = out / "runs" / figure.get("same_runs_as", name)
        refuse_links(runs.parent, [runs.name], deep=False)
        command = [sys.executable, "-m", "simtorch", "train", f"experiment={name}"]
        print(f"\n==== {name} ====", flush=True)
        command += [f"hydra.sweep.dir={os.fspath(runs)}", *overrides]
        if subprocess.run(command, check=False).returncode:
            failed.append(name)
            continue
        for suffix in SUFFIXES:
            copy_file(runs / f"{name}{suffix}", out / f"{name}{suffix}")
    if failed:
        raise InputError(f"{', '.join(failed)} failed; see above. The others are in {out}.")


def quick_keys(overrides: Collection[str]) -> list[str]:
    """Return the keys that ``--quick`` has set, if these are the overrides of a quick figure.

    Every figure gets all of those keys, so it is no mistake that some have no effect on it.
    """
    return [each.partition("=")[0] for each in QUICK] if set(QUICK) <= set(overrides) else []


def claims_table(folder: Path) -> str:
    """Return a Markdown table of every number and trend that the paper's results section states."""
    rows = [("Fig.", "Claim", "Paper", "Here", "Holds?"), ("---",) * 5]
    claims = [*rows, *_claims(folder)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in claims)


def write_claims(folder: Path, page: Path | None) -> None:
    """Write claims.md, and put its table between the ``claims`` comments of any ``page``."""
    table = claims_table(folder)
    write_text(folder / "claims.md", table)
    if page is not None:
        text, found = MARKERS.subn(lambda m: m[1] + table + m[2], page.read_text("utf-8"))
        if not found:
            raise InputError(f"{page} needs the lines <!-- claims --> and <!-- /claims -->.")
        write_text(page, text)


class _Figure:
    """The rows of one figure's CSV file, and the kinds of claim that are checked against them."""

    def __init__(self, folder: Path, number: int) -> None:
        self.number = number
        path = next(folder.glob(f"fig{number}_*.csv"))
        self.rows = list(csv.DictReader(path.read_text("utf-8").splitlines()))

    def series(self, scheme: str, column: str = "min_rate", /, **where: float) -> list[float]:
        """Return a scheme's values in the order of the swept keys."""
        rows = [row for row in self.rows if row["scheme"] == scheme]
        rows = [row for row in rows if all(float(row.get(k, "nan")) == where[k] for k in where)]
        if not rows:
            raise InputError(f"The claims need {scheme} at {where}, which the figures do not have.")
        return [float(row[column]) for row in rows]

    def at(self, scheme: str, column: str = "min_rate", /, **where: float) -> float:
        return self.series(scheme, column, **where)[-1]

    def rounding_losses(self, **where: float) -> list[float]:
        continuous = self.series("gp_gda_continuous", **where)
        return [a - b for a, b in zip(continuous, self.series("gp_gda", **where), strict=True)]

    def claim(self, text: str, paper: str, ours: str, holds: bool | str) -> Claim:
        """Return a row of the table. ``holds`` is text for a verdict other than yes or no."""
        return self.number, text, paper, ours, VERDICTS.get(holds, str(holds))

    def gain(self, baseline: str, paper: float, key: str, value: float) -> Claim:
        ours = self.at("gp_gda", **{key: value}) / self.at(baseline, **{key: value})
        return self.ratio(f"Gain over {BASELINES[baseline]} at {key}={value}", paper, ours)

    def ratio(self, text: str, paper: float, ours: float) -> Claim:
        """Judge a ratio by its excess over 1, so that 1.0 does not pass for 1.2."""
        share = (ours - 1) / (paper - 1)
        holds = "yes, and more" if share > AGREES_WITHIN else share > 1 / AGREES_WITHIN
        return self.claim(text, f"{paper:g}x", f"{ours:.3g}x", holds)

    def loss(self, text: str, paper: float, ours: float) -> Claim:
        holds = "yes, and less" if ours < paper / AGREES_WITHIN else ours < paper * AGREES_WITHIN
        return self.claim(f"{text} (bit/s/Hz)", f"{paper:g}", f"{ours:.2g}", holds)

    def trend(self, text: str, values: list[float]) -> Claim:
        """Check that the values rise or fall, whichever the ``text`` says."""
        verb, sign = ("falls", -1) if " falls " in text else ("rises", 1)
        always = all(sign * (after - before) > 1e-6 for before, after in pairwise(values))
        overall = sign * (values[-1] - values[0]) > 1e-6
        return self.claim(text, verb, _listed(values), always or (overall and "not at every point"))

    def convergence(self, what: str, curve: list[float]) -> Claim:
        late = curve[-1] / curve[len(curve) // 2] - 1
        text = f"{what} gained in the second half of the steps"
        return self.claim(text, "converges", f"{late:.1%}", late < 0.02 or "slowly")


def _claims(folder: Path) -> Iterator[Claim]:
    layers, atoms, power, bits, users, fair, steps = (_Figure(folder, n) for n in range(1, 8))
    for figure, key, value, gains, loss in [
        (layers, "L", 8, (50, 20, 1.2), 0.35),
        (atoms, "M", 100, (45, 20, 1.2), 0.35),
        (power, "power_dbm", 30, (60, 25, 1.3), 0.1),
    ]:
        yield figure.trend(f"The rate rises with {key}", figure.series("gp_gda"))
        for baseline, gain in zip(BASELINES, gains, strict=True):
            yield figure.gain(baseline, gain, key, value)
        yield figure.loss("Largest loss to 8-bit rounding", loss, max(figure.rounding_losses()))
        if figure is not power:
            yield figure.trend(f"That loss rises with {key}", figure.rounding_losses())
        if figure is layers:
            ratio = layers.at("gp_gda", L=8) / layers.at("gp_gda", L=1)
            yield layers.ratio("L=8 over L=1", 4, ratio)

    yield bits.loss("Loss at 8 bits", 0.1, bits.rounding_losses(bits=8)[0])
    shares = [bits.rounding_losses(bits=b)[0] / bits.at("gp_gda_continuous") for b in (1, 5)]
    yield bits.claim("Loss at 1 and at 5 bits", "high", _listed(shares, ".0%"), min(shares) > 0.1)
    yield users.trend("The rate falls with K", users.series("gp_gda"))
    crowded = [users.at("gp_gda", K=k) for k in (6, 10)]
    is_low = crowded[0] < users.at("gp_gda", K=4) / 2
    yield users.claim("Rate at K=6 and K=10", "very low", _listed(crowded), is_low)
    yield users.gain("equal_random", 15, "K", 10)
    indices = [fair.at("gp_gda", index, K=10) for index in ("min_max", "jain", "one_minus_gini")]
    is_fair = min(indices) > 0.99
    yield fair.claim("The three indices at K=10", "about 1", _listed(indices, ".3f"), is_fair)
    for scheme, label in BASELINES.items():
        yield fair.trend(f"Min-max index of {label} falls with K", fair.series(scheme, "min_max"))
    yield steps.convergence("Rate", steps.series("gp_gda", L=8))

    small, large, steps = (_Figure(folder, n) for n in (8, 9, 10))
    for dbm, paper in [(-30, "tight"), (30, "loose")]:
        ratio = small.at("paper", L=2, power_dbm=dbm) / small.at("exhaustive", L=2, power_dbm=dbm)
        text = f"Bound over exhaustive search at L=2, {dbm} dBm"
        holds = (ratio < AGREES_WITHIN) == (paper == "tight")
        yield small.claim(text, paper, f"{ratio:.2f}x", holds)
    yield large.trend("The bound rises with power", large.series("paper", L=4, M=36))
    yield large.trend("The bound rises with L", large.series("paper", M=36, power_dbm=10))
    yield large.trend("The bound rises with M", large.series("paper", L=4, power_dbm=10))
    yield steps.convergence("Bound", steps.series("paper", M=36))


def _listed(values: list[float], style: str = ".3g") -> str:
    return ", ".join(format(value, style) for value in values)
