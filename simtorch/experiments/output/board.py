"""TensorBoard's curves: a run for each scheme and bound, from the first step on."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from simtorch.experiments.output.columns import columns
from simtorch.experiments.output.events import Events
from simtorch.metrics import fairness
from simtorch.runs.folder import RunFolder
from simtorch.runs.opened import NO_CURVES
from simtorch.runs.rows import OF_SOME_SCHEMES, OWN_BOUND
from simtorch.runs.system import has_realizations, headline
from simtorch.search.record import watched_by

TAGS = {
    "noise_zeta": "convergence/noise_times_zeta",
    "phase_step": "step_size/phases",
    "lambda_step": "step_size/lambda",
    "rates": "rate",
    "lambda": "lambda",
}
# Cards come in the order of their tags, and this one has to be first.
FIRST_CARD = {"min_rate": "convergence/min_rate", "sum_rate": "comparison/sum_rate"}
IN_HPARAMS = ("min_rate", "sum_rate", "jain")
SECONDS_BETWEEN_FLUSHES = 1.0


class Board:
    """A run folder's ``tensorboard/``.

    Its first card has every scheme's rate against the step. A scheme that has ended stays at its
    result, and a bound at its value, for as long as any other goes on.

    Args:
        path: Of the run folder.
        config: The recorded one.
        swept: The keys that its sweep varies.
    """

    def __init__(self, path: Path, config: dict[str, Any], swept: Sequence[str] = ()) -> None:
        self.path, self.config, self.swept = path / "tensorboard", config, swept
        self.rate = headline(config)
        self.runs: dict[str, Events] = {}
        self._held: dict[str, float] = {}
        self._sums: dict[str, tuple[int, dict[str, float]]] = {}  # of so many realisations
        self._end, self._flushed, self._spent = 0, 0.0, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for events in self.runs.values():
            events.close()

    def clock(self) -> float:
        """Seconds, without those that following a scheme has taken."""
        return time.perf_counter() - self._spent

    def add_bounds(self, means: Mapping[str, float]) -> None:
        """Draws those of these that are bounds, or else the baseline that is hardest to beat."""
        own = (name for name in means if name.endswith(OWN_BOUND))
        names = {name: f"upper-bound-{name.removesuffix(OWN_BOUND)}" for name in own}
        names |= {"digital": "upper-bound"} if "digital" in means else {}
        baselines = {n: f"baseline-{n}" for n in ("full_digital", "water_filling") if n in means}
        for name, run in (names or baselines).items():
            self._begin(run)
            self._hold(run, means[name])

    @contextmanager
    def following(self, scheme: str) -> Iterator[None]:
        """Shows what is solved inside, step by step, until ``add`` replaces that."""
        events = self._begin_scheme(scheme, self.config["bits"])

        def show(step: int, points: dict[str, Tensor]) -> None:
            start = time.perf_counter()
            if events.is_due(FIRST_CARD[self.rate], step):
                means = {n: p.nan_to_num(0).mean(0).numpy(force=True) for n, p in points.items()}
                for tag, value in self._tagged(means, user_axis=0):
                    events.point(tag, float(value), step)
                self._reach(step)
            if start - self._flushed >= SECONDS_BETWEEN_FLUSHES:
                self._flush()
            self._spent += time.perf_counter() - start

        with watched_by(show):
            yield

    def add(self, scheme: str, part: RunFolder) -> None:
        """Adds the realisations of a chunk or a run. The first that is added gives the curves."""
        stored = part.solution(scheme, "min_rate", "rates", "bits")
        rates = torch.from_numpy(stored["rates"])
        values = {
            "min_rate": stored["min_rate"],
            "sum_rate": rates.sum(-1).numpy(),
            "jain": fairness(rates)["jain"].numpy(),
            **part.extras(scheme, *OF_SOME_SCHEMES),
        }
        if scheme not in self._sums:
            events, history = self._begin_scheme(scheme, int(stored["bits"])), part.history(scheme)
            curves = {
                n: c for n, c in history.items() if n not in (*NO_CURVES, "step") and len(c) > 1
            }
            for tag, curve in self._tagged(curves, user_axis=1):
                steps = history.get("step", np.arange(len(curve))).astype(int)
                events.curve(tag, curve.tolist(), steps.tolist())
            self._hold(scheme, float(values[self.rate].mean()))
        self._add_to_means(scheme, values)
        self._flush()

    def _add_to_means(self, scheme: str, values: dict[str, np.ndarray]) -> None:
        """Each against the number of realisations that it is the mean of."""
        before, sums = self._sums.get(scheme, (0, {}))
        counts = before + 1 + np.arange(len(values["min_rate"]))
        running = {name: sums.get(name, 0) + each.cumsum() for name, each in values.items()}
        self._sums[scheme] = int(counts[-1]), {name: each[-1] for name, each in running.items()}
        if counts[-1] > 1:
            for name, each in running.items():
                self.runs[scheme].curve(f"mean/{name}", (each / counts).tolist(), counts.tolist())

    def _tagged(
        self, curves: dict[str, np.ndarray], user_axis: int
    ) -> Iterator[tuple[str, np.ndarray]]:
        if self.rate == "sum_rate" and "rates" in curves:
            curves = curves | {"sum_rate": curves["rates"].sum(-1)}
        for name, values in curves.items():
            tag = FIRST_CARD[name] if name == self.rate else TAGS.get(name, f"convergence/{name}")
            if values.ndim > user_axis:
                users = enumerate(np.moveaxis(values, user_axis, 0), start=1)
                yield from ((f"{tag}/user_{user}", own) for user, own in users)
            else:
                yield tag, values

    def _begin(self, run: str) -> Events:
        if run in self.runs:
            self.runs[run].close()
        self.runs[run] = Events(self.path / run)
        return self.runs[run]

    def _begin_scheme(self, scheme: str, bits: int | None) -> Events:
        has_means = has_realizations(self.config) and self.config["realizations"] > 1
        means = [f"mean/{name}" for name in IN_HPARAMS if has_means and name != self.rate]
        row = columns(self.config | {"bits": bits or 0}, scheme, self.swept)
        events = self._begin(scheme)
        events.describe(row, ["scheme", *self.swept], [FIRST_CARD[self.rate], *means])
        return events

    def _hold(self, run: str, value: float) -> None:
        self._held[run] = value
        self._reach(self.runs[run].settle(FIRST_CARD[self.rate], value), needed=True)

    def _reach(self, step: int, needed: bool = False) -> None:
        self._end, tag = max(self._end, step), FIRST_CARD[self.rate]
        for run, value in self._held.items():
            self.runs[run].hold(tag, value, self._end, needed)

    def _flush(self) -> None:
        for events in self.runs.values():
            events.flush()
        self._flushed = time.perf_counter()
