"""The optimizers' base classes: closures, flattened parameters, and which problems are active."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError

Closure = Callable[..., Tensor]


class Optimizer(torch.optim.Optimizer):
    """Torch's optimizer without two decorators whose import of ``torch.compile`` takes seconds."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add tensors to optimise, with their options."""
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the tensors' gradients."""
        inspect.unwrap(torch.optim.Optimizer.zero_grad)(self, set_to_none)


class BatchedOptimizer(Optimizer):
    """Base for optimizers whose parameters hold B independent problems along their first axis.

    ``step`` takes a closure that returns each problem's objective and does not call ``backward``.
    It comes in two forms:

    - ``closure()`` reads the parameters and returns ``[B]``. If it returns a scalar, the
      parameters are one problem and may have any shapes.
    - ``closure(rows, *points)`` gets indices of problems, which may repeat, and each parameter's
      values for them. It returns ``[len(rows)]``. Problems that are done then cost nothing.

    Freezing or releasing a parameter between steps starts the search afresh from where it is.
    """

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse a second group, since a problem's parameters share one line search."""
        if self.param_groups:
            raise InputError(
                f"{type(self).__name__} takes one group of parameters. Make a new optimizer, and "
                "give it all of them in one list."
            )
        super().add_param_group(param_group)
        if any(p.is_complex() for p in self._params):
            raise InputError(f"{type(self).__name__} takes real parameters. Use view_as_real.")

    @property
    def active(self) -> Tensor:
        """A mask ``[B]`` of the problems that have not stopped. Set by the first step."""
        return self._memory["active"].bool()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state in the parameters' precision. Masks and indices keep their types."""
        super().load_state_dict(state_dict)
        like = self.param_groups[0]["params"][0]
        for name, value in next(iter(state_dict["state"].values()), {}).items():
            if isinstance(value, Tensor):
                dtype = like.dtype if value.is_floating_point() else value.dtype
                value = value.to(like.device, dtype, copy=True)
            self._memory[name] = value

    @property
    def _params(self) -> list[Tensor]:
        """The parameters that are not frozen."""
        params = [p for p in self.param_groups[0]["params"] if p.requires_grad]
        if not params:
            raise InputError(
                "No parameter has requires_grad=True, so there is nothing to optimise."
            )
        return params

    @property
    def _memory(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]

    def _begin(self, closure: Closure | None) -> Closure:
        """Check the closure, and on the first step find the number of problems."""
        if closure is None:
            raise InputError("step needs a closure that returns each problem's objective.")
        trained = [p.requires_grad for p in self.param_groups[0]["params"]]
        if self._memory.setdefault("trained", trained) != trained:
            self._memory.clear()  # other parameters make another problem
            self._memory["trained"] = trained
        if "active" not in self._memory:
            batch = self._params[0].shape[:1] if takes_rows(closure) else _result_shape(closure)
            if len(batch) > 1 or any(p.shape[: len(batch)] != batch for p in self._params):
                raise InputError(
                    f"The closure returns shape {list(batch)}. It must return a scalar, or [B] "
                    "with B the first axis of every parameter."
                )
            device = self._params[0].device
            self._memory["active"] = torch.ones(batch.numel(), dtype=torch.bool, device=device)
        return closure

    def _read(self, rows: Tensor) -> Tensor:
        """Return all parameters of the problems ``rows``, flattened to ``[len(rows), n]``."""
        count = len(self.active)
        return _joined([p.detach().reshape(count, -1).index_select(0, rows) for p in self._params])

    def _write(self, rows: Tensor, point: Tensor) -> None:
        for param, part in zip(self._params, self._split(point), strict=True):
            if len(rows) == len(self.active):
                param.copy_(part.reshape(param.shape))
            elif len(rows):
                param.index_copy_(0, rows, part.reshape(len(rows), *param.shape[1:]))

    def _split(self, point: Tensor) -> tuple[Tensor, ...]:
        return point.split([p.numel() // len(self.active) for p in self._params], dim=1)

    def _value(self, closure: Closure, rows: Tensor, point: Tensor) -> Tensor:
        return self._call(closure, rows, point)[0].to(point.dtype)

    def _value_and_gradient(
        self, closure: Closure, rows: Tensor, point: Tensor
    ) -> tuple[Tensor, Tensor]:
        value, inputs = self._call(closure, rows, point, differentiate=True)
        with torch.enable_grad():
            parts = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
        if takes_rows(closure):
            gradient = _joined([part.reshape(len(rows), -1) for part in parts])
        else:
            gradient = _joined([part.reshape(len(self.active), -1)[rows] for part in parts])
        return value.detach().to(point.dtype), gradient

    def _call(
        self, closure: Closure, rows: Tensor, point: Tensor, differentiate: bool = False
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the objective at ``point``, and the tensors that it was computed from."""
        if not takes_rows(closure):
            self._write(rows, point)
            with torch.set_grad_enabled(differentiate):
                return closure().reshape(-1)[rows], self._params
        inputs = [
            part.reshape(len(rows), *param.shape[1:]).detach().requires_grad_(differentiate)
            for param, part in zip(self._params, self._split(point), strict=True)
        ]
        with torch.set_grad_enabled(differentiate):
            return closure(rows, *inputs), inputs


def takes_rows(closure: Closure) -> bool:
    """True if the closure has the form ``closure(rows, *points)``."""
    is_function = inspect.isfunction(closure)
    if is_function and closure.__code__.co_argcount > len(closure.__defaults__ or ()):
        return True  # the common case, a hundred times faster than a signature
    parameters = inspect.signature(closure).parameters.values()
    return any(parameter.default is parameter.empty for parameter in parameters)


def _result_shape(closure: Closure) -> torch.Size:
    """Return the shape of the closure's result. Refuse a closure that calls ``backward``."""
    try:
        value = closure()
    except RuntimeError as error:
        if "does not require grad" not in str(error):
            raise
        value = None
    if not isinstance(value, Tensor):
        raise InputError(
            "The closure must return the objectives as a tensor, and not call backward."
        )
    return value.shape


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
