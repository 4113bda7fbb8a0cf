"""A torch optimizer that is quick to start."""

import inspect
from typing import Any

import torch


class Optimizer(torch.optim.Optimizer):
    """Torch's own, without two decorators that import ``torch.compile``, which takes seconds."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds tensors to optimise, with their options."""
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clears the tensors' gradients."""
        inspect.unwrap(torch.optim.Optimizer.zero_grad)(self, set_to_none)
