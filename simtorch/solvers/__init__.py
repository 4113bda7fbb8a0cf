"""The schemes: problem in, solution out. They are chosen by name, through ``solve``."""

from simtorch.solvers.api import solve, solve_mimo, solve_statistical
from simtorch.solvers.baselines import references
from simtorch.solvers.goal_schemes import proportional_fairness
from simtorch.solvers.problem import Problem
from simtorch.solvers.solution import Solution, Status
from simtorch.solvers.statistical.problem import StatisticalProblem

__all__ = [
    "Problem",
    "Solution",
    "StatisticalProblem",
    "Status",
    "proportional_fairness",
    "references",
    "solve",
    "solve_mimo",
    "solve_statistical",
]
