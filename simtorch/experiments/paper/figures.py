"""Regenerating the paper's figures."""

import os
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import yaml

from simtorch.errors import InputError, check_choice
from simtorch.experiments.config.defaults import CONF
from simtorch.experiments.plugins.targets import keep_children_out
from simtorch.runs.writing import copy_file, refuse_links

QUICK = (
    *("realizations=12", "effort=0.1"),
    *(
        "solvers.gp_gda.rounds=2",
        "solvers.gp_gda.steps=30",
        "solvers.gp_gd.rounds=2",
        "solvers.gp_gd.steps=30",
    ),
)
# Those keys go to every figure, and each has an effect on some of them.
UNREMARKED = "ignore:solvers.gp_gd,ignore:realizations has no effect"
SUFFIXES = (".png", ".pdf", ".csv")


def experiments() -> list[str]:
    """The names of the figures' experiment files, in the paper's order."""
    names = [path.stem for path in (CONF / "experiment").glob("fig*.yaml")]
    return sorted(names, key=lambda name: int(name.removeprefix("fig").partition("_")[0]))


def make_figures(out: Path, names: Sequence[str], overrides: Sequence[str]) -> None:
    """Runs or resumes each figure's sweep under ``out``, and puts its files into ``out``."""
    names = [check_choice("figure", name, experiments()) for name in names] or experiments()
    parallel = find_spec("hydra_plugins") and find_spec("hydra_plugins.hydra_joblib_launcher")
    if parallel and not any(override.startswith("hydra/launcher") for override in overrides):
        overrides = ["hydra/launcher=joblib", *overrides]
    keep_children_out()
    refuse_links(out, ["runs"], deep=False)
    failed, environment = [], dict(os.environ)
    if set(QUICK) <= set(overrides):
        environment["PYTHONWARNINGS"] = (
            f"{environment.get('PYTHONWARNINGS', '')},{UNREMARKED}".strip(",")
        )
    for name in names:
        figure = yaml.safe_load((CONF / "experiment" / f"{name}.yaml").read_text("utf-8"))["figure"]
        runs = out / "runs" / figure.get("same_runs_as", name)
        refuse_links(runs.parent, [runs.name], deep=False)
        command = [sys.executable, "-m", "simtorch", "train", f"experiment={name}"]
        print(f"\n==== {name} ====", flush=True)
        command += [f"hydra.sweep.dir={os.fspath(runs)}", *overrides]
        if subprocess.run(command, check=False, env=environment).returncode:
            failed.append(name)
            continue
        for suffix in SUFFIXES:
            copy_file(runs / f"{name}{suffix}", out / f"{name}{suffix}")
    if failed:
        raise InputError(f"{', '.join(failed)} failed; see above. The others are in {out}.")
