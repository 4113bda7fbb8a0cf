"""The run folder, whose format docs/run-folder.md describes.

A chunk holds some of the realisations in a subfolder of the same layout. So chunks and shards are
joined by the same code.
"""

import json
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import DAMAGE, InputError
from simtorch.nn.topology import Channels, Topology
from simtorch.runs.identity import differences, refuse_differences
from simtorch.runs.recorded import STACK_FILES, Values, run_title
from simtorch.runs.writing import (
    StreamedArray,
    copy_file,
    locked,
    refuse_links,
    write_json,
    write_npy,
    write_npz,
)
from simtorch.solvers.checks import check_same_metrics
from simtorch.solvers.fields import METRICS, fields_from, metric_names
from simtorch.solvers.pilots import Pilots
from simtorch.solvers.solution import Solution

FORMAT = 1
RESULT_NAMES = (
    *("results.json", "channels.npy", "solutions", "history", "bounds.npz", "chunks"),
    *("tensorboard", "checkpoint.pt", "report.json", "sweep.json"),
)
WRITTEN_INTO = (".lock", ".busy", "solutions", "history", "chunks", "replaced", "tensorboard")
NOT_CURVES = ("phase_map", "min_rate_squared")  # among the arrays of a stored history
# channels.npy is written last, and so marks the others as whole.
CHANNEL_FILES = {"incident": "incident.npy", "direct": "direct.npy", "behind": "channels.npy"}
USER_POSITIONS, PILOTS = "user_positions.npy", "pilots.npz"
MARKS = ("uplink", "own_rates", "goal")  # of a solution, which are stored only if they are set

History = dict[str, np.ndarray]


@dataclass(frozen=True)
class RunFolder:
    """Reads and writes one run folder, or one chunk of it."""

    path: Path
    # The content of results.json, by the file's inode, size and time, which tell if it changed.
    _parsed: dict[Any, dict[str, Any]] = field(default_factory=dict, compare=False, repr=False)

    @property
    def finished(self) -> bool:
        """True if the folder has results.json, which is written last."""
        return self.has("results.json")

    def is_complete(self, schemes: Sequence[str]) -> bool:
        """True if the run is finished, and has exactly these schemes."""
        return self.finished and list(self.results()["schemes"]) == list(schemes)

    def solved(self) -> list[str]:
        """Return the schemes that have a stored solution, if only for one chunk."""
        paths = [*self.path.glob("solutions/*.npz"), *self.path.glob("chunks/*/solutions/*.npz")]
        return sorted({path.stem for path in paths})

    def begun(self) -> list[str]:
        """Return the schemes that a resumed run must keep unchanged. It may add others."""
        name = "results.json" if self.finished else "config.json"
        with self.reading(name):
            return list(dict.fromkeys([*self.read_json(name)["config"]["schemes"], *self.solved()]))

    @contextmanager
    def claim(self, identity: Values, usual: Values) -> Iterator[None]:
        """Lock the folder for the run that ``identity`` describes. Refuse another run's folder.

        The run may have more schemes than the folder. The old results.json then stays until they
        are solved, so that the folder can still be opened. ``usual`` is each key's default.
        """
        self._refuse_other_run(identity, usual)
        self.path.mkdir(parents=True, exist_ok=True)
        refuse_links(self.path, WRITTEN_INTO)
        with locked(self.path):
            self._refuse_other_run(identity, usual)
            stored = self.read_json("config.json") if self.has("config.json") else None
            if stored is None or differences(stored, identity, usual):
                write_json(self.path / "config.json", {"format": FORMAT, **identity})
            yield

    def chunk(self, indices: range) -> "RunFolder":
        """Return the subfolder that keeps these realisations until the run is finished."""
        return RunFolder(self.path / "chunks" / f"{indices.start:09d}-{indices.stop:09d}")

    def drop_chunks(self) -> None:
        """Delete the chunks, once they are joined."""
        shutil.rmtree(self.path / "chunks", ignore_errors=True)

    def read_json(self, name: str) -> dict[str, Any]:
        """Return the content of a JSON file. Refuse a format that is newer than this release."""
        with self.reading(name) as path:
            content = json.loads(path.read_text(encoding="utf-8-sig"))
            newer = content["format"] > FORMAT
        if newer:
            raise InputError(
                f"{self.path} has format {content['format']}, which is newer than this release's "
                f"format {FORMAT}. Upgrade simtorch to open it."
            )
        return dict(content)

    def results(self) -> dict[str, Any]:
        """Return the checked content of results.json. Callers share it, and must not edit it."""
        if not self.path.is_dir():
            raise InputError(f"There is no run folder {self.path}. Check the path.")
        if not self.finished:
            raise InputError(self._why_no_results())
        with self.reading("results.json") as path:
            stat = path.stat()
        if (version := (stat.st_ino, stat.st_size, stat.st_mtime_ns)) in self._parsed:
            return self._parsed[version]
        results = self.read_json("results.json")
        with self.reading("results.json"):
            for section in ("config", "schemes", "bounds", "references"):
                results[section].keys()
            results.get("engines", {}).keys()
            results["config"]["realizations"]
            run_title(results["config"])  # which needs the other main keys
            for means in results["schemes"].values():
                float(means["min_rate"])
                if not "".join([means.get("goal", ""), *means.get(METRICS, {})]).isprintable():
                    raise ValueError
            self.check_names([*results["schemes"], *results["config"]["schemes"]])
        self._parsed[version] = results
        return results

    def check_names(self, schemes: Iterable[str]) -> None:
        """Refuse a stored scheme name that could be a path, since files are named after it."""
        for name in schemes:
            if not name.isidentifier():
                raise InputError(
                    f"{self.path} has a scheme {name!r}, and such a name can only hold letters, "
                    "digits and underscores. The folder has been edited. Ask for the original."
                )

    def has_solution(self, scheme: str) -> bool:
        """True if the scheme's solution and history are both stored."""
        return self.has(f"solutions/{scheme}.npz") and self.has(f"history/{scheme}.npz")

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def has_bounds(self, names: Iterable[str]) -> bool:
        return self.has("bounds.npz") and set(names) <= set(self.array_names("bounds.npz"))

    def channels(self) -> np.ndarray:
        """Return H ``[B, ...]``, memory-mapped."""
        return self.mapped(CHANNEL_FILES["behind"])

    def all_channels(self, count: int, topology: Topology) -> Channels:
        """Return so many realisations of all the channels of that link."""
        shapes = topology.channel_shapes
        names = (name for name in shapes if name != "direct" or self.has(CHANNEL_FILES[name]))
        arrays = {name: self.mapped(CHANNEL_FILES[name], count, *shapes[name]) for name in names}
        return Channels(**{name: torch.from_numpy(each) for name, each in arrays.items()})

    def mapped(self, name: str, *shape: int) -> np.ndarray:
        """Return an .npy file's array, memory-mapped. With a ``shape``, it must be channels."""
        with self.reading(name) as path:
            array = np.load(path, mmap_mode="c")
            if shape and (array.shape != shape or array.dtype != np.complex128):
                raise ValueError
            return np.asarray(array)

    def write_channels(self, channels: Channels, user_positions: Tensor | None = None) -> None:
        """Store all the channels of the folder's realisations."""
        arrays = {file: getattr(channels, name) for name, file in CHANNEL_FILES.items()}
        for name, array in ({USER_POSITIONS: user_positions} | arrays).items():
            if array is not None:
                write_npy(self.path / name, array.contiguous().numpy())

    def pilots(self) -> Pilots | None:
        """Return the run's pilots, if it has any."""
        with self.reading(PILOTS):
            return Pilots.of(self.arrays(PILOTS)) if self.has(PILOTS) else None

    def arrays(self, name: str, *keys: str) -> dict[str, np.ndarray]:
        """Return the named arrays of an .npz file, or all its arrays."""
        with self.reading(name) as path, path.open("rb") as file, np.load(file) as archive:
            return {key: archive[key] for key in keys or archive.files}

    def array_names(self, name: str) -> list[str]:
        with self.reading(name) as path, path.open("rb") as file, np.load(file) as archive:
            return list(archive.files)

    def solution(self, scheme: str, *keys: str) -> dict[str, np.ndarray]:
        """Return the named arrays of a scheme's solution, or all its arrays."""
        return self.arrays(f"solutions/{scheme}.npz", *keys)

    def extras(self, scheme: str, *keys: str) -> dict[str, np.ndarray]:
        """Return the named arrays of a scheme's solution, skipping any that it lacks."""
        present = [key for key in self.array_names(f"solutions/{scheme}.npz") if key in keys]
        return self.solution(scheme, *present) if present else {}

    def tensors(self, scheme: str) -> dict[str, Tensor]:
        """Return the arrays that a scheme's results come from, and not its phases or precoder."""
        name = f"solutions/{scheme}.npz"
        fields = fields_from(self.array_names(name))
        sources = [each.source for each in fields if each.outputs or each.average]
        arrays = self.arrays(name, *dict.fromkeys(["rates", "min_rate", "status", *sources]))
        with self.reading(name):
            return {key: torch.from_numpy(array) for key, array in arrays.items()}

    def history(self, scheme: str) -> History:
        """Return a scheme's mean curves, and its first realisation's ``phase_map``."""
        history = self.arrays(f"history/{scheme}.npz")
        with self.reading(f"history/{scheme}.npz"):
            if history["phase_map"].ndim != 2:
                raise ValueError
        return history

    def write_solution(self, scheme: str, solution: Solution, seconds: float) -> None:
        """Store the mean history and then the solution, whose file marks the scheme as done."""
        curves = {name: curve.double().mean(0) for name, curve in solution.history.items()}
        if "min_rate" in curves:
            curves["min_rate_squared"] = solution.history["min_rate"].double().square().mean(0)
        history = {name: curve.nan_to_num(0).numpy(force=True) for name, curve in curves.items()}
        history["phase_map"] = solution.phases[0].flatten(0, -2).numpy(force=True)
        write_npz(self.path / "history" / f"{scheme}.npz", history)
        arrays = {name: tensor.numpy(force=True) for name, tensor in solution.arrays().items()}
        scalars = {"bits": solution.bits or 0, "seconds": seconds, **solution.figures}
        marks = {key: value for key in MARKS if (value := getattr(solution, key))}
        write_npz(self.path / "solutions" / f"{scheme}.npz", arrays | scalars | marks)

    def join_inputs(self, parts: Sequence["RunFolder"]) -> None:
        """Store the concatenated channels and bounds of chunks or shards."""
        count = sum(len(part.channels()) for part in parts)
        for name in filter(parts[0].has, [USER_POSITIONS, *CHANNEL_FILES.values()]):
            write_npy(self.path / name, StreamedArray(count, (part.mapped(name) for part in parts)))
        self.copy_from(parts[0], PILOTS, *STACK_FILES)
        # Shards from different releases may not have the same baselines.
        first, *others = (part.array_names("bounds.npz") for part in parts)
        keys = [key for key in first if all(key in names for names in others)]
        bounds = {key: _concatenated(parts, count, "bounds.npz", key) for key in keys}
        write_npz(self.path / "bounds.npz", bounds)

    def copy_from(self, other: "RunFolder", *names: str) -> None:
        """Copy those of the named files that another folder has."""
        for name in filter(other.has, names):
            copy_file(other.path / name, self.path / name)

    def join_solutions(self, parts: Sequence["RunFolder"], schemes: Sequence[str]) -> None:
        """Store the concatenated solutions and the mean histories of chunks or shards."""
        for scheme in schemes:
            name, sample = f"solutions/{scheme}.npz", parts[0].solution(scheme)
            check_same_metrics([metric_names(part.array_names(name)) for part in parts])
            counts = [len(part.solution(scheme, "status")["status"]) for part in parts]
            history = mean_history([part.history(scheme) for part in parts], counts)
            write_npz(self.path / "history" / f"{scheme}.npz", history)
            arrays: dict[str, Any] = {
                key: _concatenated(parts, sum(counts), name, key) if array.ndim else array
                for key, array in sample.items()
            }
            arrays["seconds"] = sum(part.arrays(name, "seconds")["seconds"] for part in parts)
            write_npz(self.path / name, arrays)

    @contextmanager
    def reading(self, name: str) -> Iterator[Path]:
        """Yield a file's path, and report any error in the block as damage to that file."""
        try:
            yield self.path / name
        except (InputError, PermissionError):
            raise
        except DAMAGE as error:
            fault = "missing" if isinstance(error, FileNotFoundError) else "damaged"
            raise InputError(f"{self.path / name} is {fault}. {self.remedy}.") from None

    @property
    def remedy(self) -> str:
        """The advice for a user who finds this folder damaged."""
        if "chunks" in self.path.parts[-2:]:
            return "Delete it, and it is made again"
        return "Restore it, or run again into a new folder"

    def _why_no_results(self) -> str:
        if self.has("sweep.json"):
            point = min((marker.parent for marker in self.path.glob("*/config.json")), default="")
            return f"{self.path} is a sweep. Give one of its runs, such as {point}."
        if self.has("checkpoint.pt"):
            return (
                f"{self.path} holds a network's checkpoint, and no solutions yet. To add them, "
                f"repeat its simtorch learn command with hydra.run.dir={self.path}."
            )
        resume = f", or resume this one with its command and hydra.run.dir={self.path}"
        return (
            f"{self.path} has no results.json, so it is no finished run. Give one run's "
            f"folder{resume * self.has('config.json')}."
        )

    def _refuse_other_run(self, identity: Values, usual: Values) -> None:
        if self.has("config.json"):
            stored = self.read_json("config.json")
            begun = [] if identity["command"] == "learn" else self.begun()
            refuse_differences(self.path, stored, identity, usual, begun)
        elif any(map(self.has, RESULT_NAMES)):
            raise InputError(
                f"{self.path} already holds other results, which were left untouched. "
                "Choose another folder with hydra.run.dir."
            )


def mean_history(parts: Sequence[History], counts: Sequence[int]) -> History:
    """Average histories of ``counts`` realisations each, at the steps of the first history.

    Parts from different releases may not have the same curves, and only the common ones are kept.
    """
    first = {key: curve for key, curve in parts[0].items() if all(key in part for part in parts)}
    return first | {
        key: np.average([_resampled(part, key, first) for part in parts], axis=0, weights=counts)
        for key in first.keys() - {"phase_map", "step"}
    }


def _resampled(part: History, key: str, first: History) -> np.ndarray:
    # Another engine or release takes other steps, so curves are matched by the share done.
    if "step" not in first or np.array_equal(first["step"], part["step"]):
        return part[key]
    wanted, own = (each["step"] / each["step"][-1] for each in (first, part))
    return np.apply_along_axis(lambda curve: np.interp(wanted, own, curve), 0, part[key])


def _concatenated(parts: Sequence[RunFolder], count: int, name: str, key: str) -> StreamedArray:
    return StreamedArray(count, (part.arrays(name, key)[key] for part in parts))
