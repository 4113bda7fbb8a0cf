"""Hydra multiruns: naming the points, sharing out the cores, and reporting on the whole."""

import hashlib
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from simtorch.errors import InputError
from simtorch.experiments.config.checking import parsed, with_nulls
from simtorch.experiments.config.defaults import usual_values, with_conventions
from simtorch.experiments.config.hydra_setup import swept_keys
from simtorch.experiments.config.schema import (
    GENERAL_MODEL,
    INPUT_KEYS,
    MODEL_KEY,
    USUAL_MODEL,
    FigureConfig,
)
from simtorch.experiments.gather import (
    check_figure,
    check_names,
    draw_layouts,
    gather,
    summary_field,
)
from simtorch.experiments.loading import FinishedRuns
from simtorch.experiments.output import report
from simtorch.experiments.output.console import explanation, notices, plain_errors, repeat_warnings
from simtorch.experiments.output.gallery import write_sweep
from simtorch.experiments.user_code import use_safe_path_in_subprocesses
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.identity import file_hash, flattened, refuse_differences
from simtorch.runs.writing import printable, refuse_links, write_json, write_text

LONGEST_VALUE = 48
NOTES = ("failures", "warnings")  # subfolders with the points' messages for the end of the sweep


class SweepCallback(Callback):
    """Hydra's hooks before and after a sweep.

    Hydra turns a callback's exceptions into warnings, so the hooks end the process themselves.
    """

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Claim the sweep's folder, and refuse it if it holds another sweep."""
        with plain_errors():
            folder = RunFolder(Path(config.hydra.sweep.dir))
            use_safe_path_in_subprocesses()
            refuse_links(folder.path, ["multirun.yaml", ".submitit", "tensorboard", *NOTES])
            fixed = with_nulls(cast(dict[str, Any], OmegaConf.to_container(config)))
            fixed["channel"] = with_conventions(fixed["channel"])
            check_figure(figure := parsed(FigureConfig, fixed["figure"], "figure."))
            check_names(figure, fixed["solvers"])
            if folder.has("config.json"):
                raise InputError(
                    f"{folder.path} holds a different configuration, a single run, and was left "
                    "untouched. Choose another folder."
                )
            in_use = folder.has("sweep.json") and any(folder.path.glob("*/config.json"))
            stored = folder.read_json("sweep.json") if in_use else {"swept": []}
            swept = sorted({*swept_keys(config), *stored["swept"]})
            settings = {
                key: value
                for key, value in flattened(fixed).items()
                if key.split(".")[0] not in ("hydra", "figure", "threads", *swept)
                and key not in swept
            }
            begun_with = stored.get("config", {}).get(MODEL_KEY)
            if (begun_with, settings.get(MODEL_KEY)) == (GENERAL_MODEL, USUAL_MODEL):
                settings[MODEL_KEY] = begun_with  # the default when the sweep was begun
            identity = {"swept": swept, "config": settings, "data": _file_hashes(settings)}
            if in_use:
                begun, command = _begun_schemes(folder.path)
                old, new = ({**each, "command": command} for each in (stored, identity))
                refuse_differences(folder.path, old, new, usual_values(), begun)
            for notes in NOTES if folder.has("sweep.json") else ():
                shutil.rmtree(folder.path / notes, ignore_errors=True)
            write_json(folder.path / "sweep.json", {"format": FORMAT, **identity})
            print(f"To watch: {report.tensorboard_command(folder.path)}", flush=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        """Print the summary of the finished points, draw their figure, and report failures."""
        path, files = Path(config.hydra.sweep.dir), {}
        failures = _read_notes(path / "failures", lines=slice(1))
        notes = _read_notes(path / "warnings")
        warned = [f"{_abridged(who)}: {what}" for what, who in notes.items()]
        try:
            if any(path.glob("*/results.json")):
                values = with_nulls({"figure": OmegaConf.to_container(config.figure)})["figure"]
                figure = parsed(FigureConfig, values)
                with notices() as in_gathering:
                    finished = FinishedRuns(path)
                    points = {folder.path.name: run for folder, run in finished.runs.items()}
                    report.show_sweep(points, summary_field(figure, list(points.values())))
                    stem, curves = gather(path, figure, finished)
                warned += in_gathering
                files = {"Numbers": Path(f"{stem}.csv"), "Plot": Path(f"{stem}.png")}
                files |= draw_layouts(path, finished.runs)
                write_sweep(path, curves)
        except Exception as error:
            failures[explanation(error) or repr(error)] = ["Gathering"]
        if any(path.glob("*/config.json")):
            print("\n" + report.locations(path, files, "Sweep folder"), flush=True)
        repeat_warnings(warned)
        if failures:
            lines = (f"Error: {' and '.join(who)} failed: {why}" for why, who in failures.items())
            raise SystemExit("\n".join(lines))


def point_name(*, _root_: DictConfig) -> str:
    """Return the folder name of a sweep's point, from its swept keys, such as ``L=2,bits=8``."""
    swept = swept_in(Path(_root_.hydra.sweep.dir))
    values = dict(item.lstrip("+").partition("=")[::2] for item in _root_.hydra.overrides.task)
    parts = (f"{key}={_for_file_name(values[key])}" for key in swept if key in values)
    return ",".join(parts) or "run"


def record_failure(sweep: Path, point: Path, message: str) -> None:
    """Store a point's error for the end of the sweep, which may run on another machine."""
    write_text(sweep / "failures" / f"{point.name}.txt", message + "\n")


def record_warnings(sweep: Path, point: Path, messages: list[str]) -> None:
    """Store a point's warnings for the end of the sweep."""
    if messages:
        lines = (printable(message) + "\n" for message in messages)
        write_text(sweep / "warnings" / f"{point.name}.txt", "".join(lines))


def swept_in(sweep: Path) -> list[str]:
    """Return the config keys that the sweep in this folder varies."""
    return list(RunFolder(sweep).read_json("sweep.json")["swept"])


def threads_for(launcher: DictConfig) -> int | None:
    """Return how many threads a parallel job may use, or ``None`` if jobs run in series."""
    target = str(launcher.get("_target_"))
    if "joblib" in target:
        from joblib import cpu_count

        jobs = launcher.n_jobs if launcher.n_jobs > 0 else cpu_count() + 1 + launcher.n_jobs
        return max(1, int(cpu_count()) // max(1, jobs))
    if "submitit" in target:
        return int(launcher.cpus_per_task or os.environ.get("SLURM_CPUS_PER_TASK", "1"))
    return None


def _read_notes(folder: Path, lines: slice = slice(None)) -> dict[str, list[str]]:
    """Return each line of the points' messages in a subfolder, with the points that wrote it."""
    points: dict[str, list[str]] = {}
    for note in sorted(folder.glob("*.txt")):
        for line in note.read_text("utf-8").splitlines()[lines]:
            points.setdefault(line, []).append(note.stem)
    return points


def _abridged(points: list[str]) -> str:
    return " and ".join(points) if len(points) < 3 else f"{points[0]} and {len(points) - 1} more"


def _begun_schemes(sweep: Path) -> tuple[list[str], str | None]:
    """Return the schemes of all points, and their command. A damaged point reports itself later."""
    schemes, command = list[str](), None
    for marker in sorted(sweep.glob("*/config.json")):
        with suppress(InputError):
            schemes += RunFolder(marker.parent).begun()
            command = RunFolder(marker.parent).read_json(marker.name).get("command")
    return list(dict.fromkeys(schemes)), command


def _file_hashes(settings: dict[str, Any]) -> list[str] | None:
    """Return the hashes of the input files that all points share."""
    paths = (str(settings[key]) for key in INPUT_KEYS if settings.get(key))
    return [file_hash(path) for path in paths if os.path.isfile(path)] or None  # noqa: PTH113


def _for_file_name(value: str) -> str:
    """Make a value safe in a file name. If that changes it, a hash keeps it distinct."""
    plain = value.strip("'\"")
    safe = re.sub(r"[^\w.+-]+", "_", plain).strip("_.")[-LONGEST_VALUE:]
    return safe if safe == plain else f"{safe}-{hashlib.sha256(plain.encode()).hexdigest()[:4]}"
