"""A run's solutions for MATLAB, spreadsheets and controllers."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from simtorch.errors import InputError
from simtorch.experiments.config import shard_range
from simtorch.experiments.folder import RunFolder
from simtorch.experiments.storage import atomic, write_csv
from simtorch.physics.geometry import layer_shapes

LARGEST_MAT_VARIABLE = 2**31


def export(path: Path, out: Path | None, formats: Sequence[str]) -> list[Path]:
    """Writes run.mat, and two CSV files for each scheme. Returns their paths."""
    folder, out = RunFolder(path), out or path / "export"
    results = folder.results()
    solutions = {scheme: _solution(folder, scheme) for scheme in results["schemes"]}
    written = []
    if "csv" in formats:
        config = results["config"]
        shapes = layer_shapes(config["L"], config["M"], config["hardware"]["shape"])
        sizes = [math.prod(shape) for shape in shapes]
        first = shard_range(config["realizations"], config["shard"], config["shards"]).start
        for scheme, solution in solutions.items():
            written += _write_tables(out, scheme, solution, sizes, first)
    if "mat" in formats:
        channels = {"H": folder.channels()} if folder.has("channels.npy") else {}
        sizes = [
            sum(array.nbytes for array in part.values()) for part in (channels, *solutions.values())
        ]
        if max(sizes) >= LARGEST_MAT_VARIABLE:
            raise InputError("A .mat variable holds at most 2 GiB. Export with --format csv.")
        with atomic(out / "run.mat") as file:
            savemat(file, {**channels, **solutions, "results_json": json.dumps(results)})
        written.append(out / "run.mat")
    return written


def _solution(folder: RunFolder, scheme: str) -> dict[str, np.ndarray]:
    arrays = folder.solution(scheme, "phases", "power_w", "rates", "status", "bits")
    if bits := int(arrays["bits"]):
        arrays["levels"] = np.rint(arrays["phases"] / math.tau * 2**bits).astype(np.uint16)
    # As an integer, it would make MATLAB round 2*pi/2^bits.
    return arrays | {"bits": arrays["bits"].astype(float)}


def _write_tables(
    out: Path, scheme: str, solution: dict[str, Any], sizes: list[int], first: int
) -> list[Path]:
    kind = "levels" if "levels" in solution else "phases"
    atoms, users = out / f"{scheme}_{kind}.csv", out / f"{scheme}_users.csv"
    write_csv(
        atoms,
        ["realization", "layer", *(f"atom_{atom}" for atom in range(max(sizes)))],
        (
            [index, layer, *row[: sizes[layer]].tolist(), *[""] * (len(row) - sizes[layer])]
            for index, layers in enumerate(solution[kind], start=first)
            for layer, row in enumerate(layers)
        ),
    )
    write_csv(
        users,
        ["realization", "user", "power_w", "rate"],
        (
            [first + at[0], at[1], float(power), float(solution["rates"][at])]
            for at, power in np.ndenumerate(solution["power_w"])
        ),
    )
    return [atoms, users]
