"""Optimizers for batches of independent problems. They know nothing of metasurfaces."""

from simtorch.optim.ascent import LineSearchAscent
from simtorch.optim.lbfgs import BatchedLBFGS
from simtorch.optim.simplex import SimplexDescent, project_simplex

__all__ = ["BatchedLBFGS", "LineSearchAscent", "SimplexDescent", "project_simplex"]
