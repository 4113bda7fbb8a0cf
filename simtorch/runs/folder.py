"""The run folder, whose format docs/run-folder.md describes.

A chunk is a small folder of the same layout. So chunks and shards are joined alike.
"""

import json
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simtorch.errors import DAMAGE, InputError
from simtorch.runs.history import mean_history
from simtorch.runs.identity import Values, differences, refuse_differences
from simtorch.runs.system import described
from simtorch.runs.writing import (
    Rows,
    locked,
    refuse_links,
    write_json,
    write_npy,
    write_npz,
)
from simtorch.solvers.solution import Solution

FORMAT = 1
SHARED_BY_REALIZATIONS = ("bits", "uplink")
OUR_NAMES = (
    *("results.json", "channels.npy", "solutions", "history", "bounds.npz", "chunks"),
    *("tensorboard", "checkpoint.pt", "report.json", "sweep.json"),
)
WRITTEN_INTO = (".lock", ".busy", "solutions", "history", "chunks", "replaced", "tensorboard")


@dataclass(frozen=True)
class RunFolder:
    """Reads and writes one run folder, or one chunk of it."""

    path: Path

    @property
    def finished(self) -> bool:
        """Whether results.json is there, which is written last."""
        return self.has("results.json")

    def is_complete(self, schemes: Sequence[str]) -> bool:
        """Whether it is finished, and with just those schemes."""
        return self.finished and list(self.results()["schemes"]) == list(schemes)

    def solved(self) -> list[str]:
        """The schemes of which it holds anything, if only on a chunk."""
        paths = [*self.path.glob("solutions/*.npz"), *self.path.glob("chunks/*/solutions/*.npz")]
        return sorted({path.stem for path in paths})

    def begun(self) -> list[str]:
        """The schemes that it has to keep as they are. Others may be added."""
        name = "results.json" if self.finished else "config.json"
        with self.reading(name):
            return list(dict.fromkeys([*self.read_json(name)["config"]["schemes"], *self.solved()]))

    @contextmanager
    def claim(self, identity: Values, usual: Values) -> Iterator[None]:
        """Holds the folder for the run that ``identity`` describes, unless it is another's.

        That run may have more schemes than the folder. Its results.json then stays as it is until
        they are solved, so that it can still be opened.
        """
        self._refuse_other(identity, usual)
        self.path.mkdir(parents=True, exist_ok=True)
        refuse_links(self.path, WRITTEN_INTO)
        with locked(self.path):
            self._refuse_other(identity, usual)
            if not self.has("config.json") or differences(
                self.read_json("config.json"), identity, usual
            ):
                write_json(self.path / "config.json", {"format": FORMAT, **identity})
            yield

    def chunk(self, indices: range) -> "RunFolder":
        """Where these realisations are kept until the run is finished."""
        return RunFolder(self.path / "chunks" / f"{indices.start:09d}-{indices.stop:09d}")

    def drop_chunks(self) -> None:
        """Frees the room that they take."""
        shutil.rmtree(self.path / "chunks", ignore_errors=True)

    def read_json(self, name: str) -> dict[str, Any]:
        """One of the folder's JSON files, if this release knows its format."""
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
        """The content of results.json."""
        if not self.path.is_dir():
            raise InputError(f"There is no run folder {self.path}. Check the path.")
        if not self.finished:
            raise InputError(self._why_no_results())
        results = self.read_json("results.json")
        with self.reading("results.json"):
            for section in ("config", "schemes", "bounds", "references"):
                results[section].keys()
            results.get("engines", {}).keys()
            for key in ("mode", "L", "M", "K", "realizations"):
                results["config"][key]
            described(results["config"])
            for figures in results["schemes"].values():
                float(figures["min_rate"])
            self.check_names([*results["schemes"], *results["config"]["schemes"]])
        return results

    def check_names(self, schemes: Iterable[str]) -> None:
        """Refuses stored names of schemes that would be paths, since files are named for them."""
        for name in schemes:
            if not name.isidentifier():
                raise InputError(
                    f"{self.path} has a scheme {name!r}, and such a name can only hold letters, "
                    "digits and underscores. The folder has been edited. Ask for the original."
                )

    def has_solution(self, scheme: str) -> bool:
        """Whether that scheme is done."""
        return self.has(f"solutions/{scheme}.npz") and self.has(f"history/{scheme}.npz")

    def has(self, name: str) -> bool:
        """Whether the folder holds that file."""
        return (self.path / name).exists()

    def has_bounds(self, names: Iterable[str]) -> bool:
        """Whether those bounds and baselines are done."""
        return self.has("bounds.npz") and set(names) <= set(self.names_in("bounds.npz"))

    def channels(self, *shape: int) -> np.ndarray:
        """``[B, ...]``, mapped from the disk, and checked against any shape that is given."""
        with self.reading("channels.npy") as path:
            array = np.load(path, mmap_mode="c")
            if shape and (array.shape != shape or array.dtype != np.complex128):
                raise ValueError
            return np.asarray(array)

    def arrays(self, name: str, *keys: str) -> dict[str, np.ndarray]:
        """Those arrays of an .npz file, or all of them."""
        with self.reading(name) as path, path.open("rb") as file, np.load(file) as archive:
            return {key: archive[key] for key in keys or archive.files}

    def names_in(self, name: str) -> list[str]:
        """Of an .npz file's arrays."""
        with self.reading(name) as path, path.open("rb") as file, np.load(file) as archive:
            return list(archive.files)

    def solution(self, scheme: str, *keys: str) -> dict[str, np.ndarray]:
        """Those arrays of a scheme's solution, or all of them."""
        return self.arrays(f"solutions/{scheme}.npz", *keys)

    def extras(self, scheme: str, *keys: str) -> dict[str, np.ndarray]:
        """Those of these arrays that the scheme's solution has, since not all schemes do."""
        present = [key for key in self.names_in(f"solutions/{scheme}.npz") if key in keys]
        return self.solution(scheme, *present) if present else {}

    def history(self, scheme: str) -> dict[str, np.ndarray]:
        """A scheme's mean curves, and its first realisation's ``phase_map``."""
        history = self.arrays(f"history/{scheme}.npz")
        with self.reading(f"history/{scheme}.npz"):
            if history["phase_map"].ndim != 2:
                raise ValueError
        return history

    def write_solution(self, scheme: str, solution: Solution, seconds: float) -> None:
        """The solution's own file comes last, so that it marks the scheme as done."""
        curves = {name: curve.double().mean(0) for name, curve in solution.history.items()}
        if "min_rate" in curves:
            curves["min_rate_squared"] = solution.history["min_rate"].double().square().mean(0)
        history = {name: curve.nan_to_num(0).numpy(force=True) for name, curve in curves.items()}
        history["phase_map"] = solution.phases[0].numpy(force=True)
        write_npz(self.path / "history" / f"{scheme}.npz", history)
        arrays = {name: tensor.numpy(force=True) for name, tensor in solution.arrays().items()}
        scalars = {"bits": solution.bits or 0, "seconds": seconds, **solution.figures}
        scalars |= {"uplink": True} if solution.uplink else {}
        write_npz(self.path / "solutions" / f"{scheme}.npz", arrays | scalars)

    def join_inputs(self, parts: Sequence["RunFolder"]) -> None:
        """Fills the folder with the parts' channels and bounds, in their order."""
        total = sum(len(part.channels()) for part in parts)
        write_npy(self.path / "channels.npy", Rows(total, (part.channels() for part in parts)))
        # Shards from different releases may not have the same baselines.
        first, *others = (part.names_in("bounds.npz") for part in parts)
        keys = [key for key in first if all(key in names for names in others)]
        write_npz(self.path / "bounds.npz", {k: _rows(parts, total, "bounds.npz", k) for k in keys})

    def join_solutions(self, parts: Sequence["RunFolder"], schemes: Sequence[str]) -> None:
        """Likewise, with their solutions and histories."""
        for scheme in schemes:
            counts = [len(part.solution(scheme, "status")["status"]) for part in parts]
            history = mean_history([part.history(scheme) for part in parts], counts)
            write_npz(self.path / "history" / f"{scheme}.npz", history)
            name, sample = f"solutions/{scheme}.npz", parts[0].solution(scheme)
            arrays: dict[str, Any] = {
                key: _rows(parts, sum(counts), name, key) for key in sample if sample[key].ndim
            }
            arrays["seconds"] = sum(
                float(part.arrays(name, "seconds")["seconds"]) for part in parts
            )
            write_npz(self.path / name, arrays | parts[0].extras(scheme, *SHARED_BY_REALIZATIONS))

    @contextmanager
    def reading(self, name: str) -> Iterator[Path]:
        """The file's path. Whatever goes wrong while it is read is reported as damage to it."""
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
        is_chunk = "chunks" in self.path.parts[-2:]
        return (
            "Delete it, and it is made again"
            if is_chunk
            else "Restore it, or run again into a new folder"
        )

    def _why_no_results(self) -> str:
        if self.has("sweep.json"):
            point = min((marker.parent for marker in self.path.glob("*/config.json")), default="")
            return f"{self.path} is a sweep. Give one of its runs, such as {point}."
        if self.has("checkpoint.pt"):
            return (
                f"{self.path} holds a trained network and no solutions. Its figures are in "
                "report.json, and its weights in checkpoint.pt."
            )
        resume = f", or resume this one with its command and hydra.run.dir={self.path}"
        return (
            f"{self.path} has no results.json, so it is no finished run. Give one run's "
            f"folder{resume * self.has('config.json')}."
        )

    def _refuse_other(self, identity: Values, usual: Values) -> None:
        if self.has("config.json"):
            stored = self.read_json("config.json")
            begun = None if identity["command"] == "learn" else self.begun()
            refuse_differences(self.path, stored, identity, usual, begun)
        elif any(map(self.has, OUR_NAMES)):
            raise InputError(
                f"{self.path} already holds other results, which were left untouched. "
                "Choose another folder with hydra.run.dir."
            )


def _rows(parts: Sequence[RunFolder], total: int, name: str, key: str) -> Rows:
    return Rows(total, (part.arrays(name, key)[key] for part in parts))
