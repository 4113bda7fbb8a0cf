"""Gradient ascent with a backtracking line search."""

from collections.abc import Iterable

import torch
from torch import Tensor

from simtorch.errors import check_number, check_positive
from simtorch.optim.batched import BatchedOptimizer, Closure, takes_rows

MOST_SIZES_AT_ONCE = 12
ENTRIES_AT_ONCE = 2**15


class LineSearchAscent(BatchedOptimizer):
    """Maximises f by x <- x + mu g, with mu shrunk until f gains at least ``slope`` mu |g|^2.

    Each problem has its own mu, which carries over from step to step. A problem stops when a step
    gains less than ``tolerance`` times the objective three times in a row, or when the gain
    asked for is below rounding error, or when its objective is not finite.
    See ``BatchedOptimizer`` for the closure.

    Args:
        params: The tensors to optimise.
        lr: The first step size. A scheduler that changes it scales every problem's mu alike.
        shrink: What a step size that fails is multiplied by (the paper's kappa).
        slope: The share of the first-order gain that a step has to deliver (the paper's nu).
        grow: What the step size is multiplied by after a step. With 1, as in the paper, it only
            ever shrinks.
        tolerance: Relative gain below which a problem counts as converged.
    """

    PATIENCE = 3

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float = 1.0,
        shrink: float = 0.8,
        slope: float = 0.3,
        grow: float = 1.0,
        tolerance: float = 1e-6,
    ) -> None:
        defaults = {
            "lr": check_positive("lr", lr),
            "shrink": check_number("shrink", shrink, 0.01, 0.99),
            "slope": check_number("slope", slope, 0, 0.99),
            "grow": check_number("grow", grow, 1),
            "tolerance": check_number("tolerance", tolerance, 0),
        }
        super().__init__(params, defaults)

    @property
    def step_size(self) -> Tensor:
        """Each problem's mu, ``[B]``. Before the first step, ``lr`` as a scalar."""
        first = self._params[0].new_tensor(self.param_groups[0]["lr"])
        return self._memory.get("step_size", first)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Move every active problem once, and return all the objectives, ``[B]``."""
        closure = self._begin(closure)
        memory, options = self._memory, self.param_groups[0]
        if options["lr"] == 0:  # as at the start of a warm-up, or the end of a cosine
            rows = torch.arange(len(self.active), device=self.active.device)
            return self._value(closure, rows, self._read(rows))
        if "step_size" not in memory:
            memory["step_size"] = self.step_size.repeat(len(self.active))
            memory["value"] = torch.zeros_like(memory["step_size"])
            memory["slow_steps"] = torch.zeros_like(memory["step_size"], dtype=torch.long)
        if memory.setdefault("lr", options["lr"]) != options["lr"]:
            memory["step_size"] *= options["lr"] / memory["lr"]
            memory["lr"] = options["lr"]
        rows = self.active.nonzero()[:, 0]
        if len(rows):
            point = self._read(rows)
            before, gradient = self._value_and_gradient(closure, rows, point)
            after, moved = self._backtrack(closure, rows, point, before, gradient)
            self._write(rows, point)
            slow = after - before <= options["tolerance"] * before.abs()
            memory["slow_steps"][rows] = slow_steps = (memory["slow_steps"][rows] + 1) * slow
            memory["active"][rows] = moved & (slow_steps < self.PATIENCE)
            memory["value"][rows] = after
            memory["step_size"][rows] *= options["grow"]
        return memory["value"].clone()

    def _backtrack(
        self, closure: Closure, rows: Tensor, point: Tensor, before: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Move ``point`` in place. Return the new objectives, and which problems moved."""
        options, step_size = self.param_groups[0], self._memory["step_size"]
        norm = gradient.norm(dim=1)
        rounding, tiny = torch.finfo(point.dtype).eps * before.abs(), torch.finfo(point.dtype).tiny
        after, moved = before.clone(), torch.zeros_like(before, dtype=torch.bool)
        pending = (norm + before).isfinite().nonzero()[:, 0]
        tried, count = 0, 1
        while len(pending):
            # Few problems backtrack at a time, so several of their next sizes share one call.
            # The sizes tried, and the one taken, do not depend on how many share it.
            factors = point.new_tensor([options["shrink"] ** (tried + i) for i in range(count)])
            owners, slopes = rows[pending], norm[pending, None]
            sizes = step_size[owners, None] * factors
            start, ahead = (each.index_select(0, pending)[:, None] for each in (point, gradient))
            trials = (sizes[..., None] * ahead).add_(start).flatten(0, 1)
            values = self._value(closure, owners.repeat_interleave(count), trials)
            values, promised = values.view(-1, count), sizes * slopes * slopes
            enough = values >= before[pending, None] + options["slope"] * promised
            enough &= values.isfinite()
            resolvable = (promised > rounding[pending, None]) & (sizes > tiny)
            ended, last = (enough | ~resolvable).max(1)
            step_size[owners[ended]] = sizes[ended, last[ended]]
            good = enough.gather(1, last[:, None])[:, 0].nonzero()[:, 0]
            done, taken = pending[good], good * count + last[good]
            point.index_copy_(0, done, trials.index_select(0, taken))
            after[done], moved[done] = values.flatten()[taken], True
            pending, tried = pending[~ended], tried + count
            if takes_rows(closure) and len(pending):
                fitting = ENTRIES_AT_ONCE // point[0].numel() // len(pending)
                count = min(MOST_SIZES_AT_ONCE, max(1, fitting))
        return after, moved
