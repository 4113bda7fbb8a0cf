"""Losses for training networks that contain a stack, and one worked model."""

from simtorch.learning.losses import max_min_loss, soft_min_loss, sum_rate_loss
from simtorch.learning.unrolled import UnrolledSolver

__all__ = ["UnrolledSolver", "max_min_loss", "soft_min_loss", "sum_rate_loss"]
