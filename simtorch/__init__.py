"""Wave-domain beamforming with stacked intelligent metasurfaces."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from simtorch import channels, learning, metrics, nn, optim, power, solvers
from simtorch.calibration.fitting import calibrate
from simtorch.errors import InputError
from simtorch.nn import MetasurfaceLayer, SIMStack
from simtorch.nn.imperfections import Errors
from simtorch.search.api import optimize
from simtorch.search.fit import fit
from simtorch.search.user_loss import Powers
from simtorch.solvers import Solution, Status, solve, solve_mimo, solve_statistical
from simtorch.solvers.pilots import design_pilots
from simtorch.solvers.tracker import Tracker

if TYPE_CHECKING:
    from simtorch import plot as plot
    from simtorch.experiments.loading import load_dataframe, load_run

__version__ = "0.1.0"

__all__ = [
    "Errors",
    "InputError",
    "MetasurfaceLayer",
    "Powers",
    "SIMStack",
    "Solution",
    "Status",
    "Tracker",
    "calibrate",
    "channels",
    "design_pilots",
    "fit",
    "learning",
    "load_dataframe",
    "load_run",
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


# These need Matplotlib, Hydra and pandas, so they are imported when they are first used.
_LAZY = ("plot", "load_dataframe", "load_run")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


if not TYPE_CHECKING:  # or a checker would take any mistyped name for one of them

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'simtorch' has no attribute {name!r}")
        if name == "plot":
            return import_module("simtorch.plot")
        return getattr(import_module("simtorch.experiments.loading"), name)
