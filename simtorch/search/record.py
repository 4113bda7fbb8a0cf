"""What a solver reports beside its result: the history of its curves, and each problem's status."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum

import torch
from torch import Tensor

Watcher = Callable[[int, dict[str, Tensor]], None]  # takes a step, and the curves' points there

_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


class Status(IntEnum):
    """How a realisation ended.

    Attributes:
        CONVERGED: 0. The result is within 1% of a point at which the continuous problem has no
            gradient left. The paper's schemes have stopped by themselves, or do not iterate.
        STEP_LIMIT: 1. The solution is valid, but more steps or a finer grid may improve it.
        FAILED: 2. Its channel or its result was not finite. Phases, powers and rates are zero.
        UNREACHABLE: 3. The rates of ``min_power`` or ``least_rate`` were not reached within the
            budget. It has the nearest that were found.
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    FAILED = 2
    UNREACHABLE = 3


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Call the watcher with each new point of every ``Trace`` that is made inside the context."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


class Trace:
    """Collects the history of ``count`` problems, of which some may have stopped."""

    def __init__(self, count: int) -> None:
        self._count, self.watcher = count, _WATCHER.get()
        self._steps: list[int] = []
        self._points: dict[str, list[Tensor]] = {}

    def record(self, step: int, rows: Tensor | None = None, **values: Tensor) -> None:
        """Add a point to every curve. Problems not in ``rows`` repeat their last one."""
        self._steps.append(step)
        for points in self._points.values():
            points.append(points[-1])
        for name, value in values.items():
            if name not in self._points:
                blank = value.new_zeros(self._count, *value.shape[1:], dtype=torch.float32)
                self._points[name] = [blank] * len(self._steps)
            points, new = self._points[name], value.detach().to(torch.float32, copy=True)
            points[-1] = new if rows is None else points[-1].index_copy(0, rows, new)
        if self.watcher:
            self.watcher(step, {name: points[-1] for name, points in self._points.items()})

    def history(self) -> dict[str, Tensor]:
        """Return the curves, each ``[count, T, ...]``."""
        curves = {name: torch.stack(points, dim=1) for name, points in self._points.items()}
        if not curves:
            return {}
        steps = torch.tensor(self._steps, device=next(iter(curves.values())).device)
        return {"step": steps.expand(self._count, -1), **curves}
