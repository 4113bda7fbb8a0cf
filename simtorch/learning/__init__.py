"""Learned beamforming: losses, models, data, an environment, and networks as schemes."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from simtorch.learning.dataset import ChannelDataset
from simtorch.learning.losses import max_min_loss, soft_min_loss, sum_rate_loss
from simtorch.learning.models import EquivariantNetwork, UnrolledNewton
from simtorch.learning.scheme import as_scheme
from simtorch.learning.unrolled import UnrolledSolver

if TYPE_CHECKING:
    from simtorch.experiments.trained import load_scheme
    from simtorch.learning.environment import BeamformingEnv as BeamformingEnv

# Without BeamformingEnv, so that "import *" works without Gymnasium.
__all__ = [
    "ChannelDataset",
    "EquivariantNetwork",
    "UnrolledNewton",
    "UnrolledSolver",
    "as_scheme",
    "load_scheme",
    "max_min_loss",
    "soft_min_loss",
    "sum_rate_loss",
]

# These need Hydra and Gymnasium, so they are imported when they are first used.
_LAZY = {"load_scheme": "experiments.trained", "BeamformingEnv": "learning.environment"}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *(_LAZY if find_spec("gymnasium") else ())})


if not TYPE_CHECKING:  # or a checker would take any mistyped name for one of them

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'simtorch.learning' has no attribute {name!r}")
        if name == "BeamformingEnv" and not find_spec("gymnasium"):
            raise ImportError(
                'BeamformingEnv needs Gymnasium. In simtorch\'s folder, run: pip install ".[rl]"'
            )
        return getattr(import_module(f"simtorch.{_LAZY[name]}"), name)
