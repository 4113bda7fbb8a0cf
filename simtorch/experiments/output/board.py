"""TensorBoard's curves during a run. Each scheme and bound is one of TensorBoard's runs."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor

from simtorch.experiments.config.defaults import usual_values
from simtorch.experiments.output.events import Events
from simtorch.runs.folder import NOT_CURVES, RunFolder
from simtorch.runs.identity import flattened
from simtorch.runs.recorded import has_realizations, main_rate
from simtorch.search.record import watched_by
from simtorch.solvers.fields import (
    BOTH,
    FIELDS,
    OWN_BOUND,
    STACK_BOUNDS,
    fields_from,
    metric_names,
    realization_means,
    reference,
    samples,
)

TAGS = {
    "noise_zeta": "convergence/noise_times_zeta",
    "phase_step": "step_size/phases",
    "lambda_step": "step_size/lambda",
    "rates": "rate",
    "lambda": "lambda",
}
# Cards come in the order of their tags, and this one has to be first.
FIRST_CARD = {"min_rate": "convergence/min_rate", "sum_rate": "comparison/sum_rate"}
SECONDS_BETWEEN_FLUSHES = 1.0
# The HParams tab needs the same keys in every run, so those that depend on a choice are left out.
HPARAMS_KEYS = (
    *("mode", "L", "M", "K", "N", "bits", "power_dbm", "noise_dbm", "gain_dbi", "effort"),
    *("realizations", "seed", "precision", "channel.file", "channel", "atom"),
    *("band.width_hz", "band.subcarriers"),
)
ALWAYS_NUMERIC = ("N", "bits", "realizations")  # their defaults may be null


class Board:
    """Writes the curves in a run folder's ``tensorboard/``.

    The first card has every scheme's rate against the step. A scheme that has ended stays at its
    result, and a bound at its value, for as long as any other goes on.
    ``config`` is the one that the folder records, and ``swept`` the keys that its sweep varies.
    ``entries`` are the schemes' in results.json, once those are known.
    """

    def __init__(
        self,
        path: Path,
        config: dict[str, Any],
        swept: Sequence[str] = (),
        entries: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.config, self.swept = path / "tensorboard", config, swept
        self.rate = main_rate(config, entries)
        self.runs: dict[str, Events] = {}
        self._held: dict[str, float] = {}  # the value at which each ended curve stays
        self._sums: dict[str, tuple[int, dict[str, Any]]] = {}  # each scheme's count and sums
        self._last_step, self._flushed, self._overhead = 0, 0.0, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for events in self.runs.values():
            events.close()

    def clock(self) -> float:
        """Return a time in seconds that leaves out the time spent on logging steps."""
        return time.perf_counter() - self._overhead

    def add_bounds(self, means: Mapping[str, float]) -> None:
        """Draw the upper bounds among these mean rates, or else the digital baselines."""
        means = {name: mean for name, mean in means.items() if reference(name).rate == self.rate}
        own = (name for name in means if name.endswith(OWN_BOUND))
        names = {name: f"upper-bound-{name.removesuffix(OWN_BOUND)}" for name in own}
        names |= {name: "upper-bound" for name in STACK_BOUNDS if name in means}
        baselines = {n: f"baseline-{n}" for n in means if not reference(n).needs_stack}
        for name, run in (names or baselines).items():
            self._restart(run)
            self._hold(run, means[name])

    @contextmanager
    def following(self, scheme: str) -> Iterator[None]:
        """Log each step of the scheme that is solved in the block. ``add`` replaces those steps."""
        events = self._restart_scheme(scheme, self.config["bits"])

        def show(step: int, points: dict[str, Tensor]) -> None:
            start = time.perf_counter()
            if events.is_due(FIRST_CARD[self.rate], step):
                means = {n: p.nan_to_num(0).mean(0).numpy(force=True) for n, p in points.items()}
                for tag, value in self._tagged(means, user_axis=0):
                    events.point(tag, float(value), step)
                self._extend_held(step)
            if start - self._flushed >= SECONDS_BETWEEN_FLUSHES:
                self._flush()
            self._overhead += time.perf_counter() - start

        with watched_by(show):
            yield

    def add(self, scheme: str, part: RunFolder) -> None:
        """Add a chunk's or a run's realisations. A scheme's first part gives its curves."""
        arrays = part.tensors(scheme)
        values = {n: realization_means(v).numpy() for n, v in samples(arrays, BOTH).items()}
        if scheme not in self._sums:
            events = self._restart_scheme(scheme, int(arrays["bits"]), metric_names(arrays))
            history = part.history(scheme)
            curves = {n: c for n, c in history.items() if n not in NOT_CURVES and len(c) > 1}
            curves.pop("step", None)
            for tag, curve in self._tagged(curves, user_axis=1):
                steps = history.get("step", np.arange(len(curve))).astype(int)
                events.curve(tag, curve.tolist(), steps.tolist())
            self._hold(scheme, float(values[self.rate].mean()))
        self._add_to_means(scheme, values)
        self._flush()

    def _add_to_means(self, scheme: str, values: dict[str, np.ndarray]) -> None:
        """Extend each field's running mean, drawn against the number of realisations in it."""
        before, sums = self._sums.get(scheme, (0, {}))
        counts = before + 1 + np.arange(len(values["min_rate"]))
        for name, each in values.items():
            finite = np.isfinite(each)  # a metric may lack some values
            running = sums.get(name, 0) + np.stack([np.where(finite, each, 0), finite]).cumsum(1)
            sums[name], (total, used) = running[:, -1:], running[:, running[1] > 0]
            if counts[-1] > 1 or name not in FIELDS:
                steps = counts[len(counts) - len(used) :].tolist()
                self.runs[scheme].curve(f"mean/{name}", (total / used).tolist(), steps)
        self._sums[scheme] = int(counts[-1]), sums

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

    def _restart(self, run: str) -> Events:
        if run in self.runs:
            self.runs[run].close()
        self.runs[run] = Events(self.path / run)
        return self.runs[run]

    def _restart_scheme(self, scheme: str, bits: int | None, own: Sequence[str] = ()) -> Events:
        has_means = has_realizations(self.config) and self.config["realizations"] > 1
        common = (field.name for field in fields_from(("min_rate", "rates"), BOTH))
        means = [f"mean/{name}" for name in common if has_means and name != self.rate]
        means += [f"mean/{name}" for name in own]
        row = _hparams_row(self.config | {"bits": bits or 0}, scheme, self.swept)
        events = self._restart(scheme)
        events.hparams(row, ["scheme", *self.swept], [FIRST_CARD[self.rate], *means])
        return events

    def _hold(self, run: str, value: float) -> None:
        self._held[run] = value
        self._extend_held(self.runs[run].settle(FIRST_CARD[self.rate], value), force=True)

    def _extend_held(self, step: int, force: bool = False) -> None:
        self._last_step, tag = max(self._last_step, step), FIRST_CARD[self.rate]
        for run, value in self._held.items():
            self.runs[run].hold(tag, value, self._last_step, force)

    def _flush(self) -> None:
        for events in self.runs.values():
            events.flush()
        self._flushed = time.perf_counter()


def _hparams_row(config: dict[str, Any], scheme: str, swept: Sequence[str]) -> dict[str, Any]:
    """Return a scheme's row in the HParams tab: its name, the swept keys and the main keys."""
    flat, usual = flattened(config) | {"N": config["N"] or config["K"]}, usual_values()
    shown: dict[str, Any] = {"scheme": scheme}
    for key in (*swept, *HPARAMS_KEYS):
        value = flat.get(key, flat.get(f"{key}._target_"))
        # A column has one type, so a key that may be null in another run is text in all.
        numeric = key in ALWAYS_NUMERIC or (_is_number(usual.get(key, value)) and _is_number(value))
        shown[key] = value if numeric else str("none" if value is None else value)
    shown.pop("schemes", None)
    return shown


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
