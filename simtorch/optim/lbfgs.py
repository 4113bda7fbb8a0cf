"""L-BFGS for many independent problems at once."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from simtorch.errors import InputError, check_integer, check_number, check_positive
from simtorch.optim.batched import BatchedOptimizer, Closure

ARMIJO = 1e-4
PATIENCE = 8
IDLE_SHARE = 0.1  # finished problems are dropped in groups, since that copies the whole history
_PER_PROBLEM = (
    *("rows", "point", "value", "gradient", "length", "scale", "slow_steps"),
    *("moves", "changes", "curvatures", "inverse", "overlaps"),
)


class BatchedLBFGS(BatchedOptimizer):
    """Minimises B problems, each with its own history and step length.

    A step evaluates the closure once. A problem whose trial point is no better stays where it is
    and tries a shorter step next time, so none waits for another's line search, and the
    parameters always hold the best point so far. Changing them between steps starts the search
    afresh from there. See ``BatchedOptimizer`` for the closure.

    Args:
        params: The tensors to optimise.
        lr: The length of the first step, which follows the gradient. Later steps find their own,
            so a scheduler is refused.
        history_size: The number of curvature pairs kept.
        tolerance: A problem stops when eight steps in a row each gain no more than this.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float = 1.0,
        history_size: int = 8,
        tolerance: float = 1e-9,
    ) -> None:
        defaults = {
            "lr": check_positive("lr", lr),
            "history_size": check_integer("history_size", history_size),
            "tolerance": check_number("tolerance", tolerance, 0),
        }
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Try one new point for every active problem, and return all objectives, ``[B]``."""
        closure = self._begin(closure)
        memory = self._memory
        options = {name: self.param_groups[0][name] for name in ("lr", "history_size")}
        if memory.setdefault("options", options) != options or options["lr"] == 0:
            raise InputError(
                "BatchedLBFGS finds its own step lengths, so lr and history_size cannot change "
                "after the first step. Use it without a scheduler."
            )
        if "point" not in memory or self._was_moved():
            self._start(closure)
        running = self.active[memory["rows"]]
        if len(running) - int(running.sum()) > IDLE_SHARE * len(running):
            memory.update({name: memory[name][running] for name in _PER_PROBLEM})
        if len(memory["rows"]):
            self._advance(closure)
        return memory["best"].clone()

    def _start(self, closure: Closure) -> None:
        options = self.param_groups[0]
        rows = torch.arange(len(self.active), device=self.active.device)
        point = self._read(rows)
        value, gradient = self._value_and_gradient(closure, rows, point)
        norm = gradient.norm(dim=1)
        count, size, depth = *point.shape, options["history_size"]
        self._memory.update(
            active=(value + norm).isfinite() & (norm > 0),
            best=value.clone(),
            slot=0,
            rows=rows,
            point=point,
            value=value,
            gradient=gradient,
            length=torch.ones_like(value),
            scale=options["lr"] / norm,
            slow_steps=torch.zeros_like(rows),
            moves=point.new_zeros(count, depth, size),
            changes=point.new_zeros(count, depth, size),
            curvatures=point.new_zeros(count, 1, depth),
            overlaps=point.new_zeros(count, 1, depth),
            inverse=point.new_zeros(count, depth, depth),
        )

    def _was_moved(self) -> bool:
        """True if the caller has changed the parameters of a problem that is still in the state."""
        found, left = self._read(self._memory["rows"]), self._memory["point"]
        return not torch.equal(found, left) and not torch.equal(
            found.nan_to_num(), left.nan_to_num()
        )

    def _advance(self, closure: Closure) -> None:
        memory = self._memory
        rows, point, value, gradient = (memory[name] for name in _PER_PROBLEM[:4])
        running, slot = self.active[rows], memory["slot"]
        full_precision = partial(torch.autocast, point.device.type, enabled=False)
        with full_precision():
            move = self._next_move()
        trial = point + move
        new_value, new_gradient = self._value_and_gradient(closure, rows, trial)

        memory["moves"][:, slot] = move
        change = torch.sub(new_gradient, gradient, out=memory["changes"][:, slot])
        slope, gain, norm = (move * gradient).sum(1), value - new_value, change.norm(dim=1)
        finite = (gain + norm + slope).isfinite()
        accepted = running & finite & (gain >= -ARMIJO * slope) & (gain >= 0)
        rejected = (~accepted).nonzero()[:, 0]
        for new, old in ((trial, point), (new_value, value), (new_gradient, gradient)):
            new[rejected] = old[rejected]
        memory["moves"][rejected, slot] = memory["changes"][rejected, slot] = 0
        with full_precision():
            curved = self._store_pair(new_gradient, slope, norm, accepted)

        # A failed step is cut to the minimum of the parabola through what is known along it.
        cut = (slope / (2 * (slope + gain))).nan_to_num(0.1).clamp(0.1, 0.5)
        growth = torch.where(accepted, 2.0, cut)
        memory["length"] = torch.where(curved, 1.0, memory["length"] * growth)
        progress = accepted & (gain > self.param_groups[0]["tolerance"])
        memory["slow_steps"] = (memory["slow_steps"] + 1) * ~progress
        memory.update(point=trial, value=new_value, gradient=new_gradient)
        memory["active"][rows] = running & (memory["slow_steps"] < PATIENCE)
        memory["best"][rows] = new_value
        self._write(rows, trial)

    def _next_move(self) -> Tensor:
        """Return minus the step length times the inverse Hessian times the gradient.

        This is the two-loop recursion with each loop written as products with R^-1, where R is
        the upper triangle of S^T Y (Byrd, Nocedal and Schnabel's compact form).
        """
        memory = self._memory
        moves, changes, inverse = memory["moves"], memory["changes"], memory["inverse"]
        scale, length = memory["scale"][:, None, None], -memory["length"][:, None, None]
        alpha = torch.bmm(memory["overlaps"], inverse.mT)
        rest = torch.bmm(-alpha, changes).add_(memory["gradient"][:, None])
        beta = alpha * memory["curvatures"] - scale * torch.bmm(rest, changes.mT)
        move = torch.bmm(length * torch.bmm(beta, inverse), moves).addcmul_(rest, length * scale)
        return move[:, 0].nan_to_num_(0, 0, 0)

    def _store_pair(
        self, gradient: Tensor, slope: Tensor, norm: Tensor, accepted: Tensor
    ) -> Tensor:
        """Add the newest curvature pair to R^-1, and return the problems where it is usable."""
        memory = self._memory
        slot, inverse, before = memory["slot"], memory["inverse"], memory["overlaps"]
        # S^T y is the change in S^T g, which the next move needs anyway.
        memory["overlaps"] = torch.bmm(gradient[:, None], memory["moves"].mT)
        before[:, 0, slot] = slope.nan_to_num(0, 0, 0)
        column = memory["overlaps"] - before
        curvature = column[:, 0, slot]
        curved = accepted & (curvature > 1e-4 * slope.abs()) & (norm > 0)
        reciprocal = torch.where(curved, 1 / curvature, 0)
        memory["curvatures"][:, 0, slot] = torch.where(curved, curvature, 0)
        memory["scale"] = torch.where(curved, curvature / norm / norm, memory["scale"])
        # R^-1 loses the oldest pair's row, and gains a column. Its order does not matter.
        inverse[:, slot] = 0
        inverse[:, :, slot] = torch.bmm(column, inverse.mT)[:, 0] * -reciprocal[:, None]
        inverse[:, slot, slot] = reciprocal
        memory["slot"] = (slot + 1) % inverse.shape[1]
        return curved
