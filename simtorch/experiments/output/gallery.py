"""TensorBoard at the end of a run or a sweep: final curves, distributions and pictures."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.experiments.output.board import FIRST_CARD, Board
from simtorch.experiments.output.events import Events
from simtorch.nn.imperfections import Errors
from simtorch.nn.stack import SIMStack
from simtorch.plot.figures import Curves, comparison
from simtorch.plot.stacks import beams, draw_phases
from simtorch.plot.style import Styling, card, picture
from simtorch.runs.folder import RunFolder
from simtorch.runs.opened import stored_solution
from simtorch.runs.recorded import band_of, has_realizations, main_rate, stored_shapes
from simtorch.runs.results import OWN_RATES, Results, reference_means
from simtorch.solvers.fields import FIELDS
from simtorch.solvers.solution import ENVIRONMENT, NETWORK, Solution

ALL_SCHEMES = "all-schemes"
TRAINING = "learned-training"  # the curves of simtorch learn, under a name that no scheme can have


@dataclass(frozen=True)
class Scene:
    """What TensorBoard's pictures need, apart from the run folder.

    Attributes:
        stack: The hardware, or ``None`` if building it would run a user's code unasked.
        channels: The first realisations, or samples of the fading.
        swept: The keys that the run's sweep varies.
        styling: The user's labels and colours.
    """

    stack: SIMStack | None
    channels: Tensor
    swept: Sequence[str] = ()
    styling: Styling = field(default_factory=Styling)


def write_run(folder: RunFolder, results: Results, scene: Scene) -> None:
    """Replace the curves logged during a run with the results of all its realisations."""
    with Board(folder.path, results["config"], scene.swept, results["schemes"]) as board:
        board.add_bounds(reference_means(results))
        for scheme in results["schemes"]:
            board.add(scheme, folder)
            events = board.runs[scheme]
            if len(rates := _rate_samples(folder, results, scheme, scene)) > 1:
                events.histogram(f"distribution/{board.rate}_histogram", rates)
                for percent, rate in enumerate(np.percentile(rates, range(101))):
                    events.scalar(f"distribution/{board.rate}_by_percentile", rate, percent)
            for tag, image in _pictures(folder, results["config"], scheme, scene).items():
                events.image(tag, image)
    for path in board.path.iterdir():
        if path.name not in (*board.runs, ALL_SCHEMES, TRAINING):
            shutil.rmtree(path, ignore_errors=True)
    if not scene.swept:
        # Beside the first card, whose legend shows only three names until it is opened.
        with Events(board.path / ALL_SCHEMES) as events:
            bars = picture(lambda: comparison(results, scene.styling, brief=True))
            events.image(f"{FIRST_CARD[board.rate]}_achieved", bars)


def write_sweep(path: Path, curves: Curves) -> None:
    """Add a sweep's figure as the first card, since its points' curves are too many to compare."""
    with Events(path / "tensorboard") as events:
        events.image("all_points", picture(curves.brief))


def _rate_samples(folder: RunFolder, results: Results, scheme: str, scene: Scene) -> np.ndarray:
    own_rates = results["schemes"][scheme].get(OWN_RATES)
    if not has_realizations(results["config"]) and scene.stack and not own_rates:
        policy = stored_solution(folder, results, scheme)
        score = policy.under_errors(scene.stack, scene.channels, Errors(), draws=1)
        return score.min_rate.numpy(force=True)
    rate = FIELDS[main_rate(results["config"], results["schemes"])]
    return rate.values(folder.tensors(scheme)).numpy()


def _pictures(
    folder: RunFolder, config: dict[str, Any], scheme: str, scene: Scene
) -> dict[str, np.ndarray]:
    """Return the first realisation's phase maps and beam pattern, by tag."""
    maps = {"phases": folder.history(scheme)["phase_map"]}
    if not maps["phases"].size:
        return {}
    maps |= {name: each[0] for name, each in folder.extras(scheme, "receive_phases").items()}
    pictures = {}
    for end, (tag, phases) in enumerate(maps.items()):
        shapes = stored_shapes(config, end)  # of a network, the first access point is drawn
        pictures[tag] = _on_a_card(draw_phases, phases[: len(shapes)], shapes)
    if scene.stack and config["mode"] not in (NETWORK, ENVIRONMENT):
        small = folder.extras(scheme, "power_w", "rates", "min_rate", "status", "precoder")
        first: dict[str, Any] = {name: torch.as_tensor(each[0]) for name, each in small.items()}
        first["phases"] = torch.from_numpy(maps["phases"])
        own_rates = bool(folder.extras(scheme, OWN_RATES))
        solution = Solution(bits=None, own_rates=own_rates, frequencies_hz=band_of(config), **first)
        users = scene.channels[0] if config["mode"] == "instantaneous" else None
        pictures["pattern/beams"] = _on_a_card(beams, scene.stack, solution, users)
    return pictures


def _on_a_card(draw: Callable[..., Any], *arguments: Any) -> np.ndarray:
    return picture(lambda: draw(*arguments, ax=card().add_subplot()).figure)
