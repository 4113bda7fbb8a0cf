"""Projected gradient descent on the probability simplex."""

from collections.abc import Iterable

import torch
from torch import Tensor

from simtorch.errors import check_positive
from simtorch.optim.batched import Closure, Optimizer


def project_simplex(points: Tensor) -> Tensor:
    """Return the nearest point with non-negative entries that sum to 1, along the last axis.

    Sorting finds exactly the threshold that the paper finds by bisection.
    """
    # The projection ignores a common shift, and large entries would swallow the 1.
    shifted = points - points.amax(-1, keepdim=True)
    counts = torch.arange(1, points.shape[-1] + 1, device=points.device)
    thresholds = (shifted.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
    return (shifted - thresholds.amax(-1, keepdim=True)).clamp(min=0)


class SimplexDescent(Optimizer):
    """Minimises by x <- project_simplex(x - lr g). The last axis is the simplex.

    The other axes are independent problems. One whose gradient is not finite stays where it is.

    Args:
        params: The tensors to optimise, each ``[..., K]``.
        lr: The step size, unless ``step`` is given another.
    """

    def __init__(self, params: Iterable[Tensor], lr: float = 1.0) -> None:
        super().__init__(params, {"lr": check_positive("lr", lr)})

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Closure | None = None, lr: Tensor | float | None = None
    ) -> Tensor | None:
        """Move every problem once.

        Args:
            closure: Returns each problem's objective, and need not call ``backward``. Without
                one, the parameters' ``.grad`` is used, as in any torch optimizer.
            lr: A step size for each problem, ``[...]``. Zero leaves a problem alone.

        Returns:
            The closure's value before the step.
        """
        value = None
        if closure is not None:
            params = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
            self.zero_grad()
            with torch.enable_grad():
                value = closure()
                if all(p.grad is None for p in params):
                    value.sum().backward(inputs=params)
        for group in self.param_groups:
            for param in (p for p in group["params"] if p.grad is not None):
                size = torch.as_tensor(group["lr"] if lr is None else lr).to(param)[..., None]
                moved = project_simplex(param - size * param.grad)
                usable = moved.isfinite().all(-1, keepdim=True) & (size > 0)
                param.copy_(torch.where(usable, moved, param))
        return None if value is None else value.detach()
