"""Wave-domain beamforming with stacked intelligent metasurfaces."""

from simtorch import channels, learning, metrics, nn, optim, power, solvers
from simtorch.errors import InputError
from simtorch.metrics.under_errors import Errors
from simtorch.nn import MetasurfaceLayer, SIMStack
from simtorch.search.api import optimize
from simtorch.search.fit import fit
from simtorch.solvers import Solution, Status, solve, solve_mimo, solve_statistical

__version__ = "0.1.0"

__all__ = [
    "Errors",
    "InputError",
    "MetasurfaceLayer",
    "SIMStack",
    "Solution",
    "Status",
    "channels",
    "fit",
    "learning",
    "metrics",
    "nn",
    "optim",
    "optimize",
    "power",
    "solve",
    "solve_mimo",
    "solve_statistical",
    "solvers",
]
