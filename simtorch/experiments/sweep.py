"""Hydra multiruns: naming the points, sharing out the cores, and reporting on the whole."""

import hashlib
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from simtorch.errors import InputError
from simtorch.experiments.config.arguments import INPUT_KEYS
from simtorch.experiments.config.checking import parsed, with_nulls
from simtorch.experiments.config.defaults import usual_values, with_conventions
from simtorch.experiments.config.schema import Figure
from simtorch.experiments.gather import check_figure, gather
from simtorch.experiments.output import report
from simtorch.experiments.output.console import explanation, notices, plain_errors, repeat_warnings
from simtorch.experiments.output.gallery import write_sweep
from simtorch.experiments.plugins.targets import keep_children_out
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.identity import file_hash, flattened, refuse_differences
from simtorch.runs.writing import printable, refuse_links, write_json, write_text

LONGEST_VALUE = 48
NOTES = ("failures", "warnings")  # folders in which points leave them for the end of the sweep


class SweepCallback(Callback):
    """Hydra turns a callback's exceptions into warnings, so these end the process themselves."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Claims the sweep's folder, unless it holds another sweep."""
        with plain_errors():
            folder = RunFolder(Path(config.hydra.sweep.dir))
            keep_children_out()
            refuse_links(folder.path, ["multirun.yaml", ".submitit", "tensorboard", *NOTES])
            fixed = with_nulls(cast(dict[str, Any], OmegaConf.to_container(config)))
            fixed["channel"] = with_conventions(fixed["channel"])
            check_figure(parsed(Figure, fixed["figure"], "figure."))
            if folder.has("config.json"):
                raise InputError(
                    f"{folder.path} holds a different configuration, a single run, and was left "
                    "untouched. Choose another folder."
                )
            in_use = folder.has("sweep.json") and any(folder.path.glob("*/config.json"))
            stored = folder.read_json("sweep.json") if in_use else {"swept": []}
            swept = sorted({*_swept_keys(config), *stored["swept"]})
            settings = {
                key: value
                for key, value in flattened(fixed).items()
                if key.split(".")[0] not in ("hydra", "figure", "threads", *swept)
                and key not in swept
            }
            identity = {"swept": swept, "config": settings, "data": _file_hashes(settings)}
            if in_use:
                begun, command = _begun(folder.path)
                old, new = ({**each, "command": command} for each in (stored, identity))
                refuse_differences(folder.path, old, new, usual_values(), begun)
            for notes in NOTES if folder.has("sweep.json") else ():
                shutil.rmtree(folder.path / notes, ignore_errors=True)
            write_json(folder.path / "sweep.json", {"format": FORMAT, **identity})
            print(f"To watch: {report.tensorboard_command(folder.path)}", flush=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        """Gathers the finished points, and reports the failed ones."""
        path, files = Path(config.hydra.sweep.dir), {}
        failures = _notes(path / "failures", lines=slice(1))
        warned = [f"{_some(who)}: {what}" for what, who in _notes(path / "warnings").items()]
        try:
            if any(path.glob("*/results.json")):
                figure = with_nulls({"figure": OmegaConf.to_container(config.figure)})["figure"]
                with notices() as in_gathering:
                    stem, curves = gather(path, parsed(Figure, figure))
                warned += in_gathering
                files = {"Numbers": Path(f"{stem}.csv"), "Plot": Path(f"{stem}.png")}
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
    """The folder name of a sweep's point, such as ``L=2,bits=8``: only what differs."""
    swept = swept_in(Path(_root_.hydra.sweep.dir))
    values = dict(item.lstrip("+").partition("=")[::2] for item in _root_.hydra.overrides.task)
    return ",".join(f"{key}={_safe(values[key])}" for key in swept if key in values) or "run"


def record_failure(sweep: Path, point: Path, message: str) -> None:
    """Leaves a note for ``on_multirun_end``, which may run on another machine."""
    write_text(sweep / "failures" / f"{point.name}.txt", message + "\n")


def record_warnings(sweep: Path, point: Path, messages: list[str]) -> None:
    """Likewise."""
    if messages:
        lines = (printable(message) + "\n" for message in messages)
        write_text(sweep / "warnings" / f"{point.name}.txt", "".join(lines))


def swept_in(sweep: Path) -> list[str]:
    """The keys that it varies."""
    return list(RunFolder(sweep).read_json("sweep.json")["swept"])


def threads_for(launcher: DictConfig) -> int | None:
    """How many threads a parallel job may use, or ``None`` if jobs run one after another."""
    target = str(launcher.get("_target_"))
    if "joblib" in target:
        from joblib import cpu_count

        jobs = launcher.n_jobs if launcher.n_jobs > 0 else cpu_count() + 1 + launcher.n_jobs
        return max(1, int(cpu_count()) // max(1, jobs))
    if "submitit" in target:
        return int(launcher.cpus_per_task or os.environ.get("SLURM_CPUS_PER_TASK", "1"))
    return None


def _notes(folder: Path, lines: slice = slice(None)) -> dict[str, list[str]]:
    """Each line that points have left there, and those points."""
    points: dict[str, list[str]] = {}
    for note in sorted(folder.glob("*.txt")):
        for line in note.read_text("utf-8").splitlines()[lines]:
            points.setdefault(line, []).append(note.stem)
    return points


def _some(points: list[str]) -> str:
    return " and ".join(points) if len(points) < 3 else f"{points[0]} and {len(points) - 1} more"


def _begun(sweep: Path) -> tuple[list[str], str | None]:
    """The schemes of all its points, and their command. A damaged one is left to say so itself."""
    schemes, command = list[str](), None
    for marker in sorted(sweep.glob("*/config.json")):
        with suppress(InputError):
            schemes += RunFolder(marker.parent).begun()
            command = RunFolder(marker.parent).read_json(marker.name).get("command")
    return list(dict.fromkeys(schemes)), command


def _file_hashes(settings: dict[str, Any]) -> list[str] | None:
    """Of the input files that all points share."""
    paths = (str(settings[key]) for key in INPUT_KEYS if settings.get(key))
    return [file_hash(path) for path in paths if os.path.isfile(path)] or None  # noqa: PTH113


def _swept_keys(config: DictConfig) -> list[str]:
    from_file = OmegaConf.select(config, "hydra.sweeper.params") or {}
    given = [f"{key}={value}" for key, value in from_file.items()] + list(
        config.hydra.overrides.task
    )
    overrides = OverridesParser.create().parse_overrides(given)
    return sorted({override.key_or_group for override in overrides if override.is_sweep_override()})


def _safe(value: str) -> str:
    """The value as part of a file name. One that had to change gets a hash, to stay distinct."""
    plain = value.strip("'\"")
    safe = re.sub(r"[^\w.+-]+", "_", plain).strip("_.")[-LONGEST_VALUE:]
    return safe if safe == plain else f"{safe}-{hashlib.sha256(plain.encode()).hexdigest()[:4]}"
