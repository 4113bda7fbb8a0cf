"""The stack as PyTorch modules."""

from simtorch.nn.adjusting import adjustable
from simtorch.nn.atom import Atom
from simtorch.nn.atoms import FormulaLayer, TableLayer
from simtorch.nn.gaps import PassivityWarning
from simtorch.nn.gumbel import GumbelQuantizer
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.quantizer import Quantizer, quantize
from simtorch.nn.stack import SIMStack
from simtorch.nn.states import StateLayer
from simtorch.nn.sweeps import ConvergenceWarning

__all__ = [
    "Atom",
    "ConvergenceWarning",
    "FormulaLayer",
    "GumbelQuantizer",
    "MetasurfaceLayer",
    "PassivityWarning",
    "Quantizer",
    "SIMStack",
    "StateLayer",
    "TableLayer",
    "adjustable",
    "quantize",
]
