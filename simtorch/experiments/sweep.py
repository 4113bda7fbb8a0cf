"""Hydra multiruns: naming the points, sharing out the cores, and reporting on the whole."""

import hashlib
import os
import re
import shutil
from pathlib import Path
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from simtorch.errors import InputError
from simtorch.experiments.config.arguments import INPUT_KEYS
from simtorch.experiments.config.checking import parsed, with_nulls
from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.config.schema import Figure
from simtorch.experiments.gather import check_figure, gather
from simtorch.experiments.output import report
from simtorch.experiments.output.console import explanation, notices, plain_errors
from simtorch.experiments.plugins.targets import keep_children_out
from simtorch.runs.folder import FORMAT, RunFolder
from simtorch.runs.identity import file_hash, flattened, refuse_differences
from simtorch.runs.writing import refuse_links, write_json, write_text

LONGEST_VALUE = 48


class SweepCallback(Callback):
    """Hydra turns a callback's exceptions into warnings, so these end the process themselves."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Claims the sweep's folder, unless it holds another sweep."""
        with plain_errors():
            folder = RunFolder(Path(config.hydra.sweep.dir))
            keep_children_out()
            refuse_links(folder.path, ["multirun.yaml", ".submitit", "failures"])
            fixed = with_nulls(cast(dict[str, Any], OmegaConf.to_container(config)))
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
                refuse_differences(folder.path, stored, identity, usual_values())
            if folder.has("sweep.json"):
                shutil.rmtree(folder.path / "failures", ignore_errors=True)
            write_json(folder.path / "sweep.json", {"format": FORMAT, **identity})

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        """Gathers the finished points, and reports the failed ones."""
        path, files = Path(config.hydra.sweep.dir), {}
        failures: dict[str, list[str]] = {}
        for note in sorted(path.glob("failures/*.txt")):
            failures.setdefault(note.read_text("utf-8").partition("\n")[0], []).append(note.stem)
        try:
            if any(path.glob("*/results.json")):
                figure = with_nulls({"figure": OmegaConf.to_container(config.figure)})["figure"]
                with notices():
                    stem = gather(path, parsed(Figure, figure))
                files = {"Numbers": Path(f"{stem}.csv"), "Plot": Path(f"{stem}.png")}
        except Exception as error:
            failures[explanation(error) or repr(error)] = ["Gathering"]
        if any(path.glob("*/config.json")):
            print("\n" + report.locations(path, files, "Sweep folder"), flush=True)
        if failures:
            lines = (f"Error: {' and '.join(who)} failed: {why}" for why, who in failures.items())
            raise SystemExit("\n".join(lines))


def point_name(*, _root_: DictConfig) -> str:
    """The folder name of a sweep's point, such as ``L=2,bits=8``: only what differs."""
    swept = RunFolder(Path(_root_.hydra.sweep.dir)).read_json("sweep.json")["swept"]
    values = dict(item.lstrip("+").partition("=")[::2] for item in _root_.hydra.overrides.task)
    return ",".join(f"{key}={_safe(values[key])}" for key in swept if key in values) or "run"


def record_failure(sweep: Path, point: Path, message: str) -> None:
    """Leaves a note for ``on_multirun_end``, which may run on another machine."""
    write_text(sweep / "failures" / f"{point.name}.txt", message + "\n")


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
