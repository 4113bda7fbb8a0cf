"""The stack as PyTorch modules."""

from simtorch.nn.atoms import FormulaLayer, TableLayer
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.quantizer import Quantizer, quantize
from simtorch.nn.stack import PassivityWarning, SIMStack

__all__ = [
    "FormulaLayer",
    "MetasurfaceLayer",
    "PassivityWarning",
    "Quantizer",
    "SIMStack",
    "TableLayer",
    "quantize",
]
